//! One table's query: what is known about it before a run, and its physical plan during one.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::{DateTime, Utc};
use datafusion::catalog::TableProvider;
use datafusion::error::Result as PlanResult;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::sql::sqlparser::ast;
use thresher_base::Result;
use thresher_base::digest::Digest;
use thresher_base::wording::did_you_mean;
use thresher_job::{Job, JobFile, Param, Sql, Table};

use super::alignment::{self, Alignment, Unaligned};
use super::blocking::block_on;
use super::catalog::Providers;
use super::column_use::ColumnUse;
use super::incremental::{ChangeTable, Method, Subplan, Target};
use super::input::{Input, bind, empty_providers};
use super::message::type_name;
use super::outline::Outline;
use super::prepare::{analyze, analyze_in, datafusion_types, optimize, physical_plan, with_start_time};
use super::sensitivity::Sensitivity;
use super::session::planning_session;
use super::spelling::Spellings;
use super::sql_error::SqlError;
use super::syntax::Tokens;
use super::workarounds::changed_column_types;
use super::{calendar, stored, ties, time_zone, views, whole_division};
use crate::plan_error;

#[derive(Debug, Clone)]
pub struct Query {
    pub table: Table,
    /// The sources and stored tables that it reads, itself or through views, by their names in the job file, each once.
    pub reads: Vec<String>,
    /// The sources, tables and views that its own SQL names.
    pub names: Vec<String>,
    /// The columns as they are stored: all nullable, partition columns included, in the query's order.
    pub schema: SchemaRef,
    /// Indices into `schema`, in the order of `partition_by`.
    pub partition_columns: Vec<usize>,
    /// A digest of the SQL text, the values of the parameters that it uses, `partition_by` and `file`.
    pub rules: Digest,
    /// Whether it calls a function such as `now()` or `random()`.
    pub volatile: bool,
    /// Whether it uses `$date`.
    pub reads_execution_day: bool,
    pub sensitivity: Sensitivity,
    /// The proof that the table can be built one partition at a time, or why there is none.
    pub alignment: Result<Alignment, Unaligned>,
    pub method: Method,
    /// A digest of the plan that `method` is derived from, which a release or an input's types may change.
    pub method_digest: Digest,
    /// The inputs whose partitions are days, each of which gives the rows of the same day of the table.
    pub days_from: Vec<String>,
    /// Whether it only joins its inputs and computes columns, with no filter, aggregate or window.
    pub only_joins: bool,
    /// What its SQL does that its author may not mean.
    pub warnings: Vec<String>,
    params: BTreeMap<String, Param>,
    /// How many views there are on the longest way to a source or a stored table.
    pub(super) view_depth: usize,
    tree: Arc<ast::Query>,
    /// An empty table for each name in `reads`.
    inputs: Providers,
    /// It scans `inputs`, as `optimized` does.
    analyzed: LogicalPlan,
    /// What `now()` gives in those two.
    compiled_at: DateTime<Utc>,
    optimized: OnceLock<Result<Optimized>>,
}

#[derive(Debug, Clone)]
pub(super) struct Optimized {
    plan: LogicalPlan,
    /// One for each of [`Query::reads`].
    pub column_uses: Vec<ColumnUse>,
}

/// When the plans of tables are optimized, which takes longer than all else that compiling does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Optimize {
    Now,
    /// A table that can only be built whole waits until a run has something to do. Its [`Method`] gives no reason.
    WhenNeeded,
}

/// What a query reads.
pub(super) struct Reads<'a> {
    /// As [`Query::names`].
    pub names: &'a [&'a str],
    pub views: Vec<&'a Query>,
    /// As [`Query::reads`].
    pub inputs: Vec<(String, Input)>,
}

impl Query {
    /// `others` are all the names that the query could have read.
    pub(super) fn compile(job: &Job, table: &Table, reads: Reads, others: &[&str], when: Optimize) -> Result<Self> {
        let Some((declared, (_, input))) = table.changes.as_ref().zip(reads.inputs.first()) else {
            return Self::compile_sql(job, table, reads, others, when);
        };
        let changes = ChangeTable::compile(job, table, declared, input)?;
        let query = Self::compile_sql(job, &Table { sql: changes.as_sql(), ..table.clone() }, reads, others, when)?;
        Ok(Self {
            rules: changes.rules.clone(),
            reads_execution_day: changes.reads_execution_day,
            alignment: Err(Unaligned::Operator("versions of keys")),
            days_from: Vec::new(),
            only_joins: false,
            method: Method::Changes(Box::new(changes)),
            ..query
        })
    }

    fn compile_sql(job: &Job, table: &Table, reads: Reads, others: &[&str], when: Optimize) -> Result<Self> {
        let in_file = |error: SqlError| error.in_file(&job.file, &table.sql);
        let tokens = Tokens::of(&table.sql).map_err(in_file)?;
        let planning = |error| in_file(SqlError::planning(&error, &tokens, others));

        let Reads { names, views, inputs } = reads;
        let named = inputs.iter().filter(|(name, _)| names.contains(&name.as_str())).map(|(_, input)| &input.schema);
        let columns = named.chain(views.iter().map(|view| &view.schema)).flat_map(|schema| schema.fields());
        let spellings = Spellings::of_columns(columns).with_fallback(tokens.quoted_names());
        let mut parsed = tokens.query(&spellings, &job.params).map_err(in_file)?;
        views::inline(&mut parsed, &Self::as_views(&views), &table.name);
        let providers = empty_providers(&inputs);
        let now = Utc::now();

        let plan = analyze_in(table.sql.dialect, &parsed.tree, &providers, now).map_err(planning)?;
        let schema = stored_schema(&plan, &tokens, &parsed.tree).map_err(in_file)?;
        let schema = stored::with_datafusion_scales(schema, || datafusion_types(&parsed.tree, &providers, now));
        let sensitivity = Sensitivity::of(&plan, &inputs);
        let partition_columns = partition_columns(&job.file, table, &schema, &sensitivity)?;
        let mut query = Self {
            table: table.clone(),
            reads: inputs.iter().map(|(name, _)| name.clone()).collect(),
            schema,
            partition_columns,
            names: names.iter().map(|name| name.to_string()).collect(),
            rules: Digest::of(&(identity(&table.sql, &views), &parsed.params, &table.partition_by, &table.export)),
            view_depth: views.iter().map(|view| view.view_depth + 1).max().unwrap_or(0),
            volatile: parsed.volatile,
            reads_execution_day: job.params.has_execution_day(&parsed.params),
            sensitivity,
            alignment: Err(Unaligned::Unexamined),
            method: Method::Whole(None),
            method_digest: Digest::default(),
            days_from: Vec::new(),
            warnings: time_zone::warnings(&table.name, &plan),
            only_joins: only_joins(&plan),
            params: parsed.params,
            tree: Arc::new(parsed.tree),
            inputs: providers,
            analyzed: plan.clone(),
            compiled_at: now,
            optimized: OnceLock::new(),
        };
        let has_partitions = |(_, input): &(String, Input)| !input.partition_columns.is_empty();
        if when == Optimize::WhenNeeded && query.partition_columns.is_empty() && !inputs.iter().any(has_partitions) {
            return Ok(Self { alignment: Err(Unaligned::Unpartitioned), ..query });
        }
        let optimized = query.optimized(&job.file)?.plan.clone();
        let plan = stored::cast_to_schema(plan, &query.schema).map_err(planning)?;
        query.days_from =
            calendar::inputs_with_same_days(job, &plan, (&query.schema, &query.partition_columns), &inputs);
        query.alignment = alignment::prove(plan, &query.partition_columns, &inputs);
        query.method_digest = Digest::of(&optimized.display_indent_schema().to_string());
        let target = Target {
            schema: &query.schema,
            partition_columns: &query.partition_columns,
            alignment: query.alignment.as_ref().ok(),
            reads_sensitive: query.sensitivity.is_read,
            volatile: query.volatile,
        };
        query.method = Method::choose(job, &target, &optimized, &inputs);
        Ok(query)
    }

    /// Fails for SQL that only the optimizer or the physical planner refuses.
    pub(super) fn optimized(&self, file: &JobFile) -> Result<&Optimized> {
        let optimize = || {
            let session = with_start_time(planning_session(), self.compiled_at);
            let plan = self.optimize(self.analyzed.clone(), &session)?;
            block_on(self.physical_plan(&plan, &session))?;
            Ok(Optimized { column_uses: ColumnUse::of(&plan, &self.reads, &self.table.partition_by)?, plan })
        };
        let in_file = |error| {
            let error = Tokens::of(&self.table.sql)
                .map_or_else(|error| error, |tokens| SqlError::planning(&error, &tokens, &[]));
            error.in_file(file, &self.table.sql)
        };
        self.optimized.get_or_init(|| optimize().map_err(in_file)).as_ref().map_err(Clone::clone)
    }

    /// The physical plan over one provider for each name in `reads`. Its output has the types of `schema`; for a
    /// table with `file` it is one partition, in an order that depends on the rows alone. `now` is what `now()` gives.
    pub async fn plan(
        &self,
        session: &SessionState,
        inputs: &HashMap<String, Arc<dyn TableProvider>>,
        now: DateTime<Utc>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let session = with_start_time(session, now);
        let plan = async { self.physical_plan(&self.logical_plan(&session, inputs, now)?, &session).await };
        plan.await.map_err(|error| plan_error(&self.stage(), &error))
    }

    /// The same for what is left of it once some aggregates are merged.
    pub async fn plan_rest(
        &self,
        rest: &Subplan,
        session: &SessionState,
        inputs: &Providers,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.finish(rest.plan(&self.stage(), session, inputs).await?).map_err(|error| plan_error(&self.stage(), &error))
    }

    pub(super) fn as_views<'a>(queries: &[&'a Self]) -> Vec<views::View<'a>> {
        let view = |&own: &&'a Self| views::View {
            name: &own.table.name,
            schema: &own.schema,
            tree: &own.tree,
            params: &own.params,
            volatile: own.volatile,
        };
        queries.iter().map(view).collect()
    }

    /// What its SQL does that is often a mistake, and may be meant all the same.
    pub fn remarks(&self) -> impl Iterator<Item = String> + use<> {
        let is_whole = self.table.sql.dialect.is_default();
        is_whole.then(|| whole_division::warnings(&self.table.name, &self.analyzed)).into_iter().flatten()
    }

    /// How errors name it.
    pub fn stage(&self) -> String {
        format!("table `{}`", self.table.name)
    }

    pub fn outline(&self) -> Result<Outline> {
        let now = Utc::now();
        let outline = self
            .logical_plan(&with_start_time(planning_session(), now), &self.inputs, now)
            .and_then(|plan| Outline::of(&plan))
            .map(|outline| match &self.method {
                // Its query only gives the columns their types.
                Method::Changes(table) => Outline { plan: vec![table.description()], ..outline },
                _ => outline,
            });
        outline.map_err(|error| plan_error(&self.stage(), &error))
    }

    fn logical_plan(&self, session: &SessionState, inputs: &Providers, now: DateTime<Utc>) -> PlanResult<LogicalPlan> {
        match self.optimized.get() {
            Some(Ok(optimized)) if !self.volatile => bind(optimized.plan.clone(), inputs),
            _ => self.optimize(analyze(&self.tree, inputs, now)?, session),
        }
    }

    fn optimize(&self, analyzed: LogicalPlan, session: &SessionState) -> PlanResult<LogicalPlan> {
        let plan = ties::break_ties_in_sorts(analyzed, self.table.export.is_some())?;
        optimize(stored::cast_to_schema(plan, &self.schema)?, session)
    }

    async fn physical_plan(&self, plan: &LogicalPlan, session: &SessionState) -> PlanResult<Arc<dyn ExecutionPlan>> {
        self.finish(physical_plan(plan.clone(), session).await?)
    }

    fn finish(&self, plan: Arc<dyn ExecutionPlan>) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let one_file = self.table.export.is_some();
        let plan = changed_column_types::restore(plan, &self.schema)?;
        // A sort ends in one partition, unless it was dropped because no two rows can differ.
        Ok(match one_file && plan.output_partitioning().partition_count() != 1 {
            true => Arc::new(CoalescePartitionsExec::new(plan)),
            false => plan,
        })
    }
}

/// What a digest of rules has for SQL that reads these views.
pub(super) fn identity(sql: &Sql, views: &[&Query]) -> String {
    views.iter().fold(sql.identity(), |text, view| format!("{text}\0{} {}", view.table.name, view.rules))
}

fn only_joins(plan: &LogicalPlan) -> bool {
    use LogicalPlan::{Join, Projection, Sort, SubqueryAlias, TableScan};
    matches!(plan, Projection(_) | SubqueryAlias(_) | Join(_) | Sort(_) | TableScan(_))
        && plan.inputs().into_iter().all(only_joins)
}

fn stored_schema(plan: &LogicalPlan, tokens: &Tokens, tree: &ast::Query) -> Result<SchemaRef, SqlError> {
    let aliases: HashMap<String, String> = tokens.aliases(tree).into_iter().collect();
    let mut seen = HashSet::new();
    let mut fields = Vec::new();
    for field in plan.schema().fields() {
        let name = aliases.get(field.name()).unwrap_or(field.name());
        // Spark and DuckDB ignore letter case.
        if !seen.insert(name.to_lowercase()) {
            let cause = format!("the query gives two columns named `{name}`");
            return Err(SqlError::new(tokens.find(name), cause, "rename one with AS, or leave it out"));
        }
        let data_type = stored::stored_type(field.data_type()).map_err(|remedy| {
            let cause = format!("column `{name}` is of type {}, which cannot be stored", type_name(field.data_type()));
            SqlError::new(tokens.find(name), cause, remedy)
        })?;
        fields.push(Field::new(name, data_type, true));
    }
    if fields.is_empty() {
        return Err(SqlError::no_column());
    }
    Ok(Arc::new(Schema::new(fields)))
}

fn partition_columns(file: &JobFile, table: &Table, schema: &Schema, sensitivity: &Sensitivity) -> Result<Vec<usize>> {
    let names = || schema.fields().iter().map(|field| field.name().as_str());
    let mut columns = Vec::new();
    for (name, span) in table.partition_by.iter().zip(&table.partition_spans) {
        let Some(index) = names().position(|column| column == name) else {
            let cause = format!("`partition_by` names `{name}`, which is not a column of the query");
            return Err(file.error(span, cause, did_you_mean(name, names())));
        };
        if name.starts_with(['_', '.']) {
            let cause = format!("`{name}` cannot name a folder: readers skip those that start with `_` or `.`");
            return Err(file.error(span, cause, "rename the column with AS"));
        }
        let data_type = schema.field(index).data_type();
        if data_type.is_nested() || *data_type == DataType::Binary {
            let cause = format!("`{name}` is of type {}, which cannot name a folder", type_name(data_type));
            return Err(file.error(span, cause, "partition by text, a number or a date"));
        }
        if sensitivity.columns[index] {
            let cause = format!("`{name}` is sensitive, so it cannot name folders, which logs and reports show");
            return Err(file.error(span, cause, "partition by a column that is not made from a sensitive one"));
        }
        columns.push(index);
        if columns.len() == schema.fields().len() {
            let remedy =
                "select another column, or partition by fewer; partition values are stored in folder names only";
            return Err(file.error(span, "`partition_by` leaves no column for the files", remedy));
        }
    }
    Ok(columns)
}
