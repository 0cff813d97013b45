//! A number that is computed from the rows of one partition.

mod mergeable;

use std::ops::ControlFlow;

use arrow::datatypes::{DataType, SchemaRef};
use chrono::{DateTime, Utc};
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{self, Expr, GroupByExpr, Ident, SelectItem, SetExpr, visit_expressions_mut};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use serde::{Deserialize, Serialize};
use thresher_base::{Error, Result};
use thresher_job::{Dialect, Params};

pub use self::mergeable::{MergeableMetric, PartialMetric};
use super::input::{Input, empty_providers};
use super::message::type_name;
use super::prepare::analyze_in;
use super::sensitivity::Sensitivity;
use super::spelling::Spellings;
use super::sql_error::SqlError;
use super::statement::{Statement, quoted};
use super::syntax::{Parsed, Scope, Tokens, select_from};

/// A metric as a worker is sent it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MetricSpec {
    pub kind: MetricKind,
    pub sql: String,
    #[serde(default, skip_serializing_if = "Dialect::is_default")]
    pub dialect: Dialect,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum MetricKind {
    /// The SQL is the metric.
    Aggregate,
    /// The greatest value of a time, in seconds since 1970.
    Newest,
    /// The number of rows for which a condition is false.
    FailingRows,
}

#[derive(Debug, Clone)]
pub struct Metric {
    pub spec: MetricSpec,
    pub sensitivity: Sensitivity,
    /// Whether the SQL gives an integer or a decimal, whose value does not depend on the order of the rows.
    pub is_exact: bool,
    subject: (String, Input),
    /// It gives a double.
    expr: Expr,
}

impl MetricKind {
    /// SQL in which `x` stands for the user's.
    fn template(self) -> &'static str {
        match self {
            Self::Aggregate => "CAST(x AS DOUBLE)",
            Self::Newest => "CAST(date_part('epoch', max(x)) AS DOUBLE)",
            Self::FailingRows => "CAST(count(*) FILTER (WHERE NOT (x)) AS DOUBLE)",
        }
    }

    fn check(self, plan: &LogicalPlan) -> Result<(), SqlError> {
        let data_type = plan.schema().field(0).data_type();
        let has = |test: fn(&LogicalPlan) -> bool| plan.exists(|node| Ok(test(node))).unwrap_or(false);
        let is_aggregate = has(|node| matches!(node, LogicalPlan::Aggregate(_)))
            && !has(|node| matches!(node, LogicalPlan::Window(_) | LogicalPlan::Unnest(_)));
        let (cause, remedy) = match self {
            Self::Aggregate if !is_aggregate => (
                "a metric must be one value for all rows of a partition".to_owned(),
                "write an aggregate, such as `count(*)` or `sum(amount)`",
            ),
            Self::Aggregate if !data_type.is_numeric() => (
                format!("a metric must be a number, but this gives {}", type_name(data_type)),
                "count or measure it; for the latest time, write `{ newest = \"column\", within = \"P1D\" }`",
            ),
            Self::Newest if !matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)) => (
                format!("`newest` needs a date or a timestamp, but this is {}", type_name(data_type)),
                "name such a column, or make one, as in `make_date(year, month, day)`",
            ),
            _ => return Ok(()),
        };
        Err(SqlError::new(None, cause, remedy))
    }
}

impl Metric {
    pub(super) fn parse(
        mut spec: MetricSpec,
        subject: (String, Input),
        params: &Params,
    ) -> Result<Parsed<Self>, SqlError> {
        let schema = &subject.1.schema;
        if spec.kind == MetricKind::Newest && schema.index_of(&spec.sql).is_ok() {
            (spec.sql, spec.dialect) = (quoted(&spec.sql), Dialect::default());
        }
        let tokens = Tokens::new(&spec.sql, spec.dialect)?;
        let spellings = Spellings::of_columns(schema.fields());
        let scope = if spec.kind == MetricKind::Aggregate { Scope::Partition } else { Scope::Row };
        let Parsed { tree: written, params, volatile } = tokens.expression(scope, &spellings, params)?;

        let inputs = [subject];
        let plan = |expr: &Expr| {
            analyze_in(
                spec.dialect,
                &select_from(&inputs[0].0, vec![expr.clone()]),
                &empty_providers(&inputs),
                Utc::now(),
            )
            .map_err(|error| SqlError::planning(&error, &tokens, &[]))
        };
        let as_written = plan(&written)?;
        spec.kind.check(&as_written)?;
        let is_exact = !as_written.schema().field(0).data_type().is_floating();
        let expr = fill(spec.kind.template(), &written);
        let sensitivity = Sensitivity::of(&plan(&expr)?, &inputs);
        let [subject] = inputs;
        Ok(Parsed { tree: Self { spec, sensitivity, is_exact, subject, expr }, params, volatile })
    }

    /// Compiles a metric that [`super::Program`] has accepted.
    pub fn compile(spec: &MetricSpec, subject: &str, schema: &SchemaRef, params: &Params) -> Result<Self> {
        let parsed = Self::parse(spec.clone(), (subject.to_owned(), Input::plain(schema.clone())), params);
        parsed.map(|parsed| parsed.tree).map_err(|error| Error::internal(format!("`{}`: {}", spec.sql, error.cause)))
    }

    /// Whether its value gives a sensitive one away.
    pub fn is_sensitive(&self) -> bool {
        self.sensitivity.columns.contains(&true)
    }

    /// `None` unless tasks can each compute a small part of it. `now` is what `now()` gives.
    pub fn mergeable(&self, now: DateTime<Utc>) -> Option<MergeableMetric> {
        let inputs = empty_providers(std::slice::from_ref(&self.subject));
        MergeableMetric::of(&Self::query(&self.subject.0, &[self], &[]), &inputs, now)
    }

    /// A query that gives the columns of `group_by`, and then these metrics of `subject`.
    pub fn query(subject: &str, metrics: &[&Self], group_by: &[String]) -> Statement {
        let groups: Vec<Expr> = group_by.iter().map(|name| Expr::Identifier(Ident::with_quote('"', name))).collect();
        let mut tree = select_from(subject, groups.clone());
        if let SetExpr::Select(select) = tree.body.as_mut() {
            let item = |(index, metric): (usize, &&Self)| SelectItem::ExprWithAlias {
                expr: metric.expr.clone(),
                // No partition column starts with `_`.
                alias: Ident::with_quote('"', format!("_metric {index}")),
            };
            select.projection.extend(metrics.iter().enumerate().map(item));
            select.group_by = GroupByExpr::Expressions(groups, Vec::new());
        }
        Statement::of_tree(tree)
    }
}

fn fill(template: &str, with: &Expr) -> Expr {
    let parsed = Parser::new(&GenericDialect).try_with_sql(template).and_then(|mut parser| parser.parse_expr());
    let mut filled = parsed.expect("the templates are fixed");
    // Each expression is visited after its parts, so what is filled in is not visited.
    let _ = visit_expressions_mut(&mut filled, |expr| {
        if matches!(expr, ast::Expr::Identifier(_)) {
            *expr = with.clone();
        }
        ControlFlow::<()>::Continue(())
    });
    filled
}
