//! The `expect` checks of a source or a table, compiled to expressions over the columns that they read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{AsArray, BooleanBufferBuilder, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, SchemaRef};
use chrono::{DateTime, Utc};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::datasource::empty::EmptyTable;
use datafusion::error::DataFusionError;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::physical_expr::PhysicalExpr;
use thresher_base::{Error, OrInternal, Result};
use thresher_job::{Check, Job, JobFile, Param, Params, Rule, Sql};

use super::catalog::{Catalog, Providers};
use super::elements::Elements;
use super::fields::is_qualified;
use super::message::{plain_message, type_name};
use super::prepare::analyze_in;
use super::session::planning_session;
use super::spelling::Spellings;
use super::sql_error::SqlError;
use super::syntax::{Parsed, Scope, Tokens, select_from};

#[derive(Debug)]
pub struct Checks {
    columns: Vec<usize>,
    valued_columns: Vec<usize>,
    /// One for each check; none for a `references`.
    conditions: Vec<Option<Condition>>,
}

#[derive(Debug)]
struct Condition {
    expr: Arc<dyn PhysicalExpr>,
    /// Set if it is about each element of a list.
    elements: Option<Elements>,
}

/// What a source's verdicts depend on, besides its rows and its part of the job file.
#[derive(Debug, Default)]
pub(super) struct CheckDependencies {
    pub params: BTreeMap<String, Param>,
    pub volatile: bool,
}

impl Checks {
    /// Compiles checks that [`super::Program`] has accepted, for rows with this name and schema.
    pub fn compile(rows: (&str, &SchemaRef), checks: &[Check], params: &Params, now: DateTime<Utc>) -> Result<Self> {
        let column_index = |name: &str| rows.1.index_of(name).ok();
        let mut parsed = Vec::new();
        for check in checks {
            parsed.push(match &check.rule {
                Rule::Expect(sql) => {
                    let invalid = |error: SqlError| Error::internal(format!("check `{}`: {}", check.name, error.cause));
                    Some(Compiler::new(rows, &check.each, params, now)?.condition(sql).map_err(invalid)?.tree)
                }
                Rule::References(_) => None,
            });
        }

        let lists = || checks.iter().filter_map(|check| check.each.first().map(String::as_str));
        let read = parsed.iter().flatten().flat_map(Expr::column_refs).map(|column| column.name.as_str());
        let columns = Vec::from_iter(BTreeSet::from_iter(read.chain(lists()).filter_map(column_index)));
        let names = parsed.iter().flatten().flat_map(columns_read_by_value).chain(lists());
        let valued_columns = names.filter_map(column_index).collect();
        let schema = Arc::new(rows.1.project(&columns).or_internal()?);
        let compile = |(check, condition): (&Check, Expr)| {
            let names = condition.column_refs().into_iter().map(|column| column.name.clone()).collect();
            let elements = (!check.each.is_empty()).then(|| Elements { path: check.each.clone(), names: Some(names) });
            let schema = elements.as_ref().map_or_else(|| Ok(schema.clone()), |elements| elements.schema(&schema))?;
            let schema = DFSchema::try_from(schema).map_err(internal)?;
            Ok(Condition {
                expr: planning_session().create_physical_expr(condition, &schema).map_err(internal)?,
                elements,
            })
        };
        let conditions =
            checks.iter().zip(parsed).map(|(check, condition)| Some(check).zip(condition).map(compile).transpose());
        Ok(Self { columns, valued_columns, conditions: conditions.collect::<Result<_>>()? })
    }

    pub(super) fn validate(
        rows: (&str, &SchemaRef),
        checks: &[Check],
        params: &Params,
        file: &JobFile,
    ) -> Result<CheckDependencies> {
        let validate = |check: &Check, sql: &Sql| {
            let compiler = Compiler::new(rows, &check.each, params, Utc::now())?;
            let condition = compiler.condition(sql).map_err(|error| error.in_file(file, sql))?;
            if let Err(error) = planning_session().create_physical_expr(condition.tree.clone(), &compiler.schema) {
                let remedy = "write a condition on one row, such as `amount >= 0`";
                return Err(SqlError::new(None, plain_message(&error), remedy).in_file(file, sql));
            }
            Ok(condition)
        };
        let conditions = Error::gather(checks.iter().filter_map(|check| match &check.rule {
            Rule::Expect(sql) => Some(validate(check, sql)),
            Rule::References(_) => None,
        }))?;
        let volatile = conditions.iter().any(|condition| condition.volatile);
        Ok(CheckDependencies {
            params: conditions.into_iter().flat_map(|condition| condition.params).collect(),
            volatile,
        })
    }

    /// The columns that any check reads, ascending.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// The columns whose values a check needs: those that it does not only test for null.
    pub fn valued_columns(&self) -> &[usize] {
        &self.valued_columns
    }

    /// The rows for which the check at index `check` is false or raises an error. Null passes.
    /// `batch` has exactly [`Self::columns`].
    pub fn failures(&self, check: usize, batch: &RecordBatch) -> Result<BooleanBuffer> {
        let Some(Some(Condition { expr, elements })) = self.conditions.get(check) else {
            return Ok(BooleanBuffer::new_unset(batch.num_rows()));
        };
        let Some(elements) = elements else { return Ok(failing_rows(expr.as_ref(), batch)) };
        let (flattened, rows) = elements.flatten(batch)?;
        let mut failures = BooleanBufferBuilder::new(batch.num_rows());
        failures.append_n(batch.num_rows(), false);
        failing_rows(expr.as_ref(), &flattened)
            .set_indices()
            .for_each(|element| failures.set_bit(rows[element] as usize, true));
        Ok(failures.finish())
    }
}

fn failing_rows(condition: &dyn PhysicalExpr, batch: &RecordBatch) -> BooleanBuffer {
    false_rows(condition, batch).unwrap_or_else(|| {
        let mut failures = BooleanBufferBuilder::new(batch.num_rows());
        bisect(condition, batch, &mut failures);
        failures.finish()
    })
}

fn columns_read_by_value(condition: &Expr) -> Vec<&str> {
    let mut names = Vec::new();
    let _ = condition.apply(|subexpr| {
        Ok(match subexpr {
            Expr::IsNull(tested) | Expr::IsNotNull(tested) if tested.try_as_col().is_some() => TreeNodeRecursion::Jump,
            _ => {
                names.extend(subexpr.try_as_col().map(|column| column.name.as_str()));
                TreeNodeRecursion::Continue
            }
        })
    });
    names
}

/// The rows for which the condition is false. `None` if it raises an error for any row.
fn false_rows(condition: &dyn PhysicalExpr, batch: &RecordBatch) -> Option<BooleanBuffer> {
    let answers = condition.evaluate(batch).ok()?.into_array(batch.num_rows()).ok()?;
    let falses = !answers.as_boolean_opt()?.values();
    Some(match answers.nulls() {
        Some(nulls) => &falses & nulls.inner(),
        None => falses,
    })
}

/// Arrow's kernels fail for a whole batch, so the rows that raise an error are found by halving it.
fn bisect(condition: &dyn PhysicalExpr, batch: &RecordBatch, failures: &mut BooleanBufferBuilder) {
    let rows = batch.num_rows();
    if rows <= 1 {
        return failures.append_n(rows, true);
    }
    for half in [batch.slice(0, rows / 2), batch.slice(rows / 2, rows - rows / 2)] {
        match false_rows(condition, &half) {
            Some(falses) => failures.append_buffer(&falses),
            None => bisect(condition, &half, failures),
        }
    }
}

fn internal(error: DataFusionError) -> Error {
    Error::internal(plain_message(&error))
}

/// A condition on one row that is no check.
pub(super) fn row_condition(rows: (&str, &SchemaRef), sql: &Sql, job: &Job) -> Result<Parsed<Expr>> {
    Compiler::new(rows, &[], &job.params, Utc::now())?.condition(sql).map_err(|error| error.in_file(&job.file, sql))
}

struct Compiler<'a> {
    subject: &'a str,
    sees_elements: bool,
    /// An empty table for the subject, and no other.
    inputs: Providers,
    schema: DFSchemaRef,
    spellings: Spellings,
    params: &'a Params,
    now: DateTime<Utc>,
}

impl<'a> Compiler<'a> {
    fn new(
        (subject, schema): (&'a str, &SchemaRef),
        each: &[String],
        params: &'a Params,
        now: DateTime<Utc>,
    ) -> Result<Self> {
        let schema = &if each.is_empty() {
            schema.clone()
        } else {
            Elements { path: each.to_vec(), names: None }.schema(schema)?
        };
        Ok(Self {
            subject,
            sees_elements: !each.is_empty(),
            inputs: Providers::from([(subject.to_owned(), Arc::new(EmptyTable::new(schema.clone())) as _)]),
            schema: Arc::new(DFSchema::try_from(schema.clone()).map_err(internal)?),
            spellings: Spellings::of_columns(schema.fields()),
            params,
            now,
        })
    }

    fn condition(&self, sql: &Sql) -> Result<Parsed<Expr>, SqlError> {
        let tokens = Tokens::of(sql)?;
        let Parsed { tree, params, volatile } = tokens.expression(Scope::Row, &self.spellings, self.params)?;
        if self.sees_elements
            && !self.schema.has_column_with_unqualified_name(self.subject)
            && is_qualified(&tree, self.subject)
        {
            let cause = "a check with `each` cannot name a column by its source, since a field may have taken its name";
            let remedy =
                "write the name alone; if a field has it too, rename one of them, and keep its input name in `from`";
            return Err(SqlError::new(tokens.find(self.subject), cause, remedy));
        }
        let tree = select_from(self.subject, vec![tree]);
        let planning = |error| SqlError::planning(&error, &tokens, &[]);
        let plan = analyze_in(sql.dialect, &tree, &self.inputs, self.now).map_err(planning)?;
        let LogicalPlan::Projection(select) = plan else {
            return Err(SqlError::new(None, "this is not a condition on one row", "write one such as `amount >= 0`"));
        };
        let expr = unnormalize_col(select.expr[0].clone().unalias_nested().data);
        let simplifier = Catalog::new(&self.inputs, self.now).simplifier(Arc::clone(&self.schema));
        match expr.get_type(&self.schema).map_err(planning)? {
            DataType::Boolean => Ok(Parsed { tree: simplifier.simplify(expr).map_err(planning)?, params, volatile }),
            other => {
                let cause = format!("a check must be true or false, but this gives {}", type_name(&other));
                Err(SqlError::new(None, cause, "compare it with something, as in `amount >= 0` or `name IS NOT NULL`"))
            }
        }
    }
}
