//! A source or a table, with the checks that are judged once its rows are known.

use arrow::datatypes::{DataType, SchemaRef};
use chrono::Utc;
use serde::Serialize;
use thresher_base::Result;
use thresher_base::digest::Digest;
use thresher_base::wording::did_you_mean;
use thresher_job::{
    Bounds, Check, DatasetCheck, DatasetRule, Job, MaxAge, OnFail, Reference, Rule, Span, Sql, Table, built_in,
};

use super::calendar::Calendar;
use super::checks::Checks;
use super::input::{Input, empty_providers};
use super::message::type_name;
use super::metric::{Metric, MetricKind, MetricSpec};
use super::program::{names_read, through_views};
use super::query::{Query, identity};
use super::session::planning_session;
use super::sql_error::SqlError;
use super::statement::Statement;
use super::syntax::{Parsed, Tokens};

/// Generated SQL has a few operators for each column of a key or a reference, and a join for each of those checks.
const MAX_COMPARED_COLUMNS: usize = 16;
const MAX_REFERENCES: usize = 24;

#[derive(Debug)]
pub struct Subject {
    pub name: String,
    pub schema: SchemaRef,
    /// Indices into `schema`, as `key` has them.
    pub partition_columns: Vec<usize>,
    pub key: Vec<usize>,
    /// Set if its partitions are days.
    pub calendar: Option<Calendar>,
    /// For each column, whether it is sensitive.
    pub sensitive: Vec<bool>,
    /// A table's key and row checks. Those of a source are judged as its rows are read, and are not among these.
    pub row_checks: Vec<Compiled<RowRule>>,
    pub checks: Vec<Compiled<Assertion>>,
}

#[derive(Debug)]
pub struct Compiled<R> {
    pub name: String,
    pub on_fail: OnFail,
    pub max_percent: Option<f64>,
    pub rule: R,
    /// A digest of what it computes: its SQL with the parameters that this uses, or the columns that it compares.
    pub digest: Digest,
    /// Whether it calls a function such as `now()`.
    pub volatile: bool,
    /// Whether it uses `$date`.
    pub reads_execution_day: bool,
}

#[derive(Debug)]
pub enum RowRule {
    Key,
    /// The metric counts the rows that fail it.
    Expect(Box<Metric>),
    References(Reference),
}

#[derive(Debug)]
pub enum Assertion {
    Metric(Box<Metric>, Bounds),
    Newest(Box<Metric>, MaxAge),
    /// With the sources and tables that it reads.
    NoRows(Statement, Vec<String>),
    Equals {
        location: thresher_base::Location,
        tolerance: f64,
    },
}

impl Assertion {
    pub fn metric(&self) -> Option<&Metric> {
        match self {
            Self::Metric(metric, _) | Self::Newest(metric, _) => Some(metric),
            Self::NoRows(..) | Self::Equals { .. } => None,
        }
    }
}

impl Subject {
    /// `all` has every source and table of the job.
    pub(super) async fn compile(
        job: &Job,
        (name, input): &(String, Input),
        all: &[(String, Input)],
        views: &[Query],
    ) -> Result<Self> {
        let compiler = Compiler { job, name, input, all, views };
        let (key, row_checks) = match job.tables.iter().find(|table| table.name == *name) {
            Some(table) => compiler.key_and_row_checks(table)?,
            None => (job.source(name).map(|source| source.key.clone()).unwrap_or_default(), Vec::new()),
        };
        let mut checks = Vec::new();
        for check in job.dataset_checks.iter().filter(|check| check.subject == *name) {
            checks.push(compiler.dataset_check(check).await?);
        }
        let Input { schema, partition_columns, sensitive } = input.clone();
        let calendar = Calendar::of(job, &schema, &partition_columns);
        Ok(Self { name: name.clone(), schema, partition_columns, key, calendar, sensitive, row_checks, checks })
    }

    pub fn column_names(&self, columns: &[usize]) -> Vec<String> {
        columns.iter().map(|&column| self.schema.field(column).name().clone()).collect()
    }

    pub fn has_checks(&self) -> bool {
        !self.row_checks.is_empty() || !self.checks.is_empty()
    }

    /// The sources and tables whose rows a check may read again after the run that took them in.
    pub fn read_again(&self) -> impl Iterator<Item = &String> {
        let referenced = self.row_checks.iter().filter_map(|check| match &check.rule {
            RowRule::References(reference) => Some(&reference.target),
            RowRule::Key | RowRule::Expect(_) => None,
        });
        referenced.chain(self.checks.iter().flat_map(|check| match &check.rule {
            Assertion::NoRows(_, reads) => &reads[..],
            // Other metrics are computed once for each partition, and stored.
            Assertion::Metric(metric, _) | Assertion::Newest(metric, _)
                if !check.volatile && !check.reads_execution_day && !metric.is_sensitive() =>
            {
                &[]
            }
            _ => std::slice::from_ref(&self.name),
        }))
    }
}

struct Compiler<'a> {
    job: &'a Job,
    name: &'a String,
    input: &'a Input,
    all: &'a [(String, Input)],
    views: &'a [Query],
}

impl Compiler<'_> {
    fn key_and_row_checks(&self, table: &Table) -> Result<(Vec<usize>, Vec<Compiled<RowRule>>)> {
        let key = table.key.iter().map(|(name, span)| self.column((self.name, self.input), name, span));
        let key: Vec<usize> = key.collect::<Result<_>>()?;
        let spans = || table.key.iter().map(|(_, span)| span).chain(table.checks.iter().map(|check| &check.span));
        let has_errors_column =
            self.input.schema.fields().iter().any(|field| field.name().eq_ignore_ascii_case("_errors"));
        if let Some(span) = spans().next().filter(|_| has_errors_column) {
            let cause =
                format!("`{}` has a column `_errors`, which its failing rows need for their reasons", self.name);
            return Err(self.job.file.error(span, cause, "rename the column with AS"));
        }
        let mut checks = Vec::new();
        if let Some((_, span)) = table.key.last() {
            self.check_limit(key.len(), MAX_COMPARED_COLUMNS, "columns in a table's key", span)?;
            let rule = without_sql(RowRule::Key);
            checks.push(self.compiled(built_in::DUPLICATE_KEY, OnFail::Fail, &self.column_names(&key), rule));
        }
        Checks::validate((self.name, &self.input.schema), &table.checks, &self.job.params, &self.job.file)?;
        for check in &table.checks {
            checks.push(Compiled { max_percent: check.max_percent, ..self.row_check(check)? });
            let references = checks.iter().filter(|check| matches!(check.rule, RowRule::References(_)));
            self.check_limit(references.count(), MAX_REFERENCES, "references of one table", &check.span)?;
        }
        Ok((key, checks))
    }

    fn row_check(&self, check: &Check) -> Result<Compiled<RowRule>> {
        let rule = match &check.rule {
            Rule::Expect(sql) => self.metric(MetricKind::FailingRows, sql)?.map(RowRule::Expect),
            Rule::References(reference) => {
                self.check_reference(reference, &check.span)?;
                without_sql(RowRule::References(reference.clone()))
            }
        };
        Ok(self.compiled(&check.name, check.on_fail, &check.rule, rule))
    }

    fn check_reference(&self, reference: &Reference, span: &Span) -> Result<()> {
        if self.views.iter().any(|view| view.table.name == reference.target) {
            let cause = format!("`{}` is a view, and `references` looks rows up in what is stored", reference.target);
            return Err(self.job.file.error(span, cause, "remove its `view`, or write the check as `no_rows`"));
        }
        let Some((target, input)) = self.all.iter().find(|(name, _)| *name == reference.target) else {
            let remedy = did_you_mean(&reference.target, self.all.iter().map(|(name, _)| name.as_str()));
            return Err(self.job.file.error(span, format!("unknown source or table `{}`", reference.target), remedy));
        };
        self.check_limit(reference.on.len(), MAX_COMPARED_COLUMNS, "columns in a table's reference", span)?;
        for (name, their_name) in reference.pairs() {
            let ours = self.input.schema.field(self.column((self.name, self.input), name, span)?).data_type();
            let theirs = input.schema.field(self.column((target, input), their_name, span)?).data_type();
            let both = |test: fn(&DataType) -> bool| test(ours) && test(theirs);
            if ours != theirs && !both(DataType::is_integer) && !both(DataType::is_decimal) {
                let (ours, theirs) = (type_name(ours), type_name(theirs));
                let cause =
                    format!("`{name}` is {ours} in `{}`, but `{their_name}` is {theirs} in `{target}`", self.name);
                return Err(self.job.file.error(span, cause, "CAST one to the type of the other"));
            }
        }
        Ok(())
    }

    async fn dataset_check(&self, check: &DatasetCheck) -> Result<Compiled<Assertion>> {
        let (text, rule) = match &check.rule {
            DatasetRule::Metric { sql, bounds } => {
                self.check_has_history(bounds, &check.span)?;
                (
                    sql.identity(),
                    self.metric(MetricKind::Aggregate, sql)?.map(|metric| Assertion::Metric(metric, *bounds)),
                )
            }
            DatasetRule::Newest { sql, within } => {
                let metric = self.metric(MetricKind::Newest, sql)?;
                (sql.identity(), metric.map(|metric| Assertion::Newest(metric, within.clone())))
            }
            DatasetRule::NoRows(sql) => self.no_rows(sql).await.map_err(|error| error.in_file(&self.job.file, sql))?,
            DatasetRule::Equals { location, tolerance } => {
                (String::new(), without_sql(Assertion::Equals { location: location.clone(), tolerance: *tolerance }))
            }
        };
        if let (Some(metric), DatasetRule::Metric { sql, .. } | DatasetRule::Newest { sql, .. }) =
            (rule.tree.metric(), &check.rule)
        {
            let query = Metric::query(self.name, &[metric], &[]);
            self.check_plan(&query, sql).await.map_err(|error| error.in_file(&self.job.file, sql))?;
        }
        let kind = rule.tree.metric().map(|metric| metric.spec.kind);
        Ok(self.compiled(&check.name, check.on_fail, &(kind, text), rule))
    }

    fn check_has_history(&self, bounds: &Bounds, span: &Span) -> Result<()> {
        let has_days = Calendar::of(self.job, &self.input.schema, &self.input.partition_columns).is_some();
        let (cause, remedy) = match bounds.like_previous {
            Some(_) if self.input.partition_columns.is_empty() => {
                ("`like_previous` compares partitions, and `{}` has none", "partition it, or give `min` and `max`")
            }
            Some(previous) if previous.same_weekday && !has_days => (
                "`same_weekday` needs days, and the partitions of `{}` are none",
                "partition it by a date, or by year, month and day; or remove `same_weekday`",
            ),
            _ => return Ok(()),
        };
        Err(self.job.file.error(span, cause.replace("{}", self.name), remedy))
    }

    /// Also gives what its digest has for the SQL.
    async fn no_rows(&self, sql: &Sql) -> Result<(String, Parsed<Assertion>), SqlError> {
        let names = self.all.iter().map(|(name, _)| name).chain(self.views.iter().map(|view| &view.table.name));
        let (names, tokens) = (Vec::from_iter(names.map(String::as_str)), Tokens::of(sql)?);
        let named = names_read(&tokens, &self.job.params, &names)?;
        let (views, reads) = through_views(&named, self.views, &names);
        let inputs: Vec<_> = self.all.iter().filter(|(name, _)| reads.contains(&name.as_str())).cloned().collect();
        let parsed = Statement::parse(&tokens, &inputs, &Query::as_views(&views), &self.job.params, &names)?;
        self.check_plan(&parsed.tree, sql).await?;
        let reads = reads.into_iter().map(String::from).collect();
        Ok((identity(sql, &views), parsed.map(|statement| Assertion::NoRows(statement, reads))))
    }

    /// Some SQL is refused only by the optimizer or the physical planner.
    async fn check_plan(&self, statement: &Statement, sql: &Sql) -> Result<(), SqlError> {
        let tokens = Tokens::of(sql)?;
        let plan = statement.physical_plan(planning_session(), &empty_providers(self.all), Utc::now()).await;
        plan.map(drop).map_err(|error| SqlError::planning(&error, &tokens, &[]))
    }

    fn metric(&self, kind: MetricKind, sql: &Sql) -> Result<Parsed<Box<Metric>>> {
        let spec = MetricSpec { kind, sql: sql.text.clone(), dialect: sql.dialect };
        let parsed = Metric::parse(spec, (self.name.clone(), self.input.clone()), &self.job.params);
        Ok(parsed.map_err(|error| error.in_file(&self.job.file, sql))?.map(Box::new))
    }

    fn compiled<R>(&self, name: &str, on_fail: OnFail, written: &impl Serialize, rule: Parsed<R>) -> Compiled<R> {
        Compiled {
            name: name.to_owned(),
            on_fail,
            max_percent: None,
            digest: Digest::of(&(written, &rule.params)),
            volatile: rule.volatile,
            reads_execution_day: self.job.params.has_execution_day(&rule.params),
            rule: rule.tree,
        }
    }

    fn column_names(&self, columns: &[usize]) -> Vec<&String> {
        columns.iter().map(|&column| self.input.schema.field(column).name()).collect()
    }

    /// The index of a column whose values can be compared.
    fn column(&self, (owner, input): (&String, &Input), name: &str, span: &Span) -> Result<usize> {
        let Ok(index) = input.schema.index_of(name) else {
            let known = input.schema.fields().iter().map(|field| field.name().as_str());
            return Err(self.job.file.error(
                span,
                format!("unknown column `{name}` in `{owner}`"),
                did_you_mean(name, known),
            ));
        };
        match input.schema.field(index).data_type() {
            nested if nested.is_nested() => {
                let cause = format!("`{name}` is of type {}, which cannot be a key", type_name(nested));
                Err(self.job.file.error(span, cause, "select its parts as columns, and name those"))
            }
            _ => Ok(index),
        }
    }

    fn check_limit(&self, count: usize, limit: usize, what: &str, span: &Span) -> Result<()> {
        if count <= limit {
            return Ok(());
        }
        Err(self.job.file.error(span, format!("this is over the limit of {limit} {what}"), "write it as `no_rows`"))
    }
}

fn without_sql<R>(rule: R) -> Parsed<R> {
    Parsed { tree: rule, params: Default::default(), volatile: false }
}
