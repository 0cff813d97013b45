//! A table's optimised plan, for a person to read.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, LogicalPlan};
use serde::Serialize;

use super::workarounds::nan_sign::CLEAR_SIGN;
use super::workarounds::optimizer_barrier::OPAQUE;

/// The functions that workarounds put around a value, and that say nothing to a reader.
const WRAPPERS: [&str; 2] = [OPAQUE, CLEAR_SIGN];

#[derive(Debug, Serialize)]
pub struct Outline {
    pub scans: Vec<Scan>,
    /// One operator a line, each indented under the one that reads it.
    pub plan: Vec<String>,
}

/// One scan of a source or a table.
#[derive(Debug, Serialize)]
pub struct Scan {
    pub name: String,
    /// The columns that the scan decodes.
    pub columns: Vec<String>,
    /// How many columns the source or table has.
    pub all_columns: usize,
    /// The condition that is applied as the rows are read, before any join or aggregate.
    pub filter: Option<String>,
}

impl Outline {
    pub(super) fn of(plan: &LogicalPlan) -> Result<Self> {
        let mut scans = Vec::new();
        let mut filter: Option<Expr> = None;
        // A filter is visited just before its only input.
        plan.apply_with_subqueries(|node| {
            let parent_filter = filter.take();
            match node {
                LogicalPlan::Filter(node_filter) => filter = Some(node_filter.predicate.clone()),
                LogicalPlan::TableScan(scan) => scans.push(Scan {
                    name: scan.table_name.to_string(),
                    columns: scan.projected_schema.fields().iter().map(|field| field.name().clone()).collect(),
                    all_columns: scan.source.schema().fields().len(),
                    filter: parent_filter.map(|filter| as_sql(&without_wrappers(unnormalize_col(filter)))),
                }),
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        let text = WRAPPERS
            .iter()
            .fold(plan.display_indent().to_string(), |text, name| text.replace(&format!("{name}("), "("));
        Ok(Self { scans, plan: text.lines().map(String::from).collect() })
    }
}

fn without_wrappers(expr: Expr) -> Expr {
    let unwrap = |subexpr: Expr| match subexpr {
        Expr::ScalarFunction(mut call) if WRAPPERS.contains(&call.name()) => Ok(Transformed::yes(call.args.remove(0))),
        other => Ok(Transformed::no(other)),
    };
    expr.clone().transform_up(unwrap).data().unwrap_or(expr)
}

fn as_sql(filter: &Expr) -> String {
    let unparser = datafusion::sql::unparser::Unparser::default().with_pretty(true);
    unparser.expr_to_sql(filter).map_or_else(|_| filter.to_string(), |sql| sql.to_string())
}
