//! Follows sensitive columns through a query's plan.
//!
//! A value that is computed from a sensitive one is sensitive too, whatever the function: a hash, a part or a sum may
//! all give it away. Only a count and a test, such as `card IS NULL`, are not. What the plan does in a way that is not
//! known here counts as sensitive.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchemaRef};
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Operator};

use super::catalog::refers_to;
use super::input::Input;

const COUNTS: [&str; 2] = ["count", "approx_distinct"];

#[derive(Debug, Clone, Default)]
pub struct Sensitivity {
    /// For each column of the result, whether it is sensitive.
    pub columns: Vec<bool>,
    /// Whether any expression takes a sensitive value, which an error might then quote.
    pub is_read: bool,
}

impl Sensitivity {
    /// `plan` is analyzed, and not optimized.
    pub(super) fn of(plan: &LogicalPlan, inputs: &[(String, Input)]) -> Self {
        let mut tracer = Tracer { inputs, scope: Vec::new(), reads: 0 };
        let columns = tracer.node(plan);
        Self { is_read: tracer.reads > 0 || columns.contains(&true), columns }
    }
}

struct Tracer<'a> {
    inputs: &'a [(String, Input)],
    /// The columns that expressions can name, with their sensitivity. Those of enclosing queries come first.
    scope: Vec<(DFSchemaRef, Vec<bool>)>,
    /// How often an expression has named a sensitive column.
    reads: usize,
}

impl Tracer<'_> {
    fn node(&mut self, plan: &LogicalPlan) -> Vec<bool> {
        let (depth, reads_before, width) = (self.scope.len(), self.reads, plan.schema().fields().len());
        let children: Vec<Vec<bool>> = plan.inputs().into_iter().map(|input| self.node(input)).collect();
        self.scope.extend(plan.inputs().into_iter().map(|input| input.schema().clone()).zip(children.clone()));
        self.count_reads(plan);
        let columns = self.columns_of(plan, &children).filter(|columns| columns.len() == width);
        self.scope.truncate(depth);
        columns.unwrap_or_else(|| vec![self.reads > reads_before || children.concat().contains(&true); width])
    }

    /// `None` for a node that is not known.
    fn columns_of(&mut self, plan: &LogicalPlan, children: &[Vec<bool>]) -> Option<Vec<bool>> {
        use LogicalPlan::*;
        let first = children.first().cloned().unwrap_or_default();
        Some(match plan {
            TableScan(scan) => {
                let (_, input) = self.inputs.iter().find(|(name, _)| refers_to(&scan.table_name, name))?;
                let is_sensitive = |name| input.schema.index_of(name).map_or(true, |index| input.sensitive[index]);
                plan.schema().fields().iter().map(|field| is_sensitive(field.name())).collect()
            }
            Projection(projection) => self.all(&projection.expr),
            Distinct(self::Distinct::On(distinct)) => self.all(&distinct.select_expr),
            Window(window) => [first, self.all(&window.window_expr)].concat(),
            Aggregate(aggregate) => {
                let mut columns = self.all(grouping_set_to_exprlist(&aggregate.group_expr).ok()?);
                // Grouping sets add a column that numbers them.
                columns.resize(plan.schema().fields().len() - aggregate.aggr_expr.len(), false);
                [columns, self.all(&aggregate.aggr_expr)].concat()
            }
            Join(_) => self.all(&Vec::from_iter(plan.schema().columns().into_iter().map(Expr::Column))),
            Union(_) => {
                (0..first.len()).map(|index| children.iter().any(|child| child.get(index) != Some(&false))).collect()
            }
            Unnest(unnest) => unnest.dependency_indices.iter().map(|&index| first.get(index) != Some(&false)).collect(),
            Filter(_) | Sort(_) | Limit(_) | SubqueryAlias(_) | Subquery(_) | Distinct(self::Distinct::All(_)) => first,
            _ => return None,
        })
    }

    fn count_reads(&mut self, plan: &LogicalPlan) {
        for expr in plan.expressions() {
            self.reads += self.sensitive_types(&expr).len();
        }
        let _ = plan.apply_subqueries(|subquery| {
            self.reads += usize::from(self.node(subquery).contains(&true));
            Ok(TreeNodeRecursion::Continue)
        });
    }

    fn all<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Vec<bool> {
        exprs.into_iter().map(|expr| self.is_sensitive(expr)).collect()
    }

    fn is_sensitive(&mut self, expr: &Expr) -> bool {
        match expr {
            Expr::Column(column) | Expr::OuterReferenceColumn(_, column) => self.sensitive_type(column).is_some(),
            Expr::ScalarSubquery(subquery) => self.node(&subquery.subquery).contains(&true),
            Expr::AggregateFunction(call) => {
                !COUNTS.contains(&call.func.name()) && self.all(&call.params.args).contains(&true)
            }
            Expr::WindowFunction(call) => {
                !COUNTS.contains(&call.fun.name()) && self.all(&call.params.args).contains(&true)
            }
            Expr::IsNull(_) | Expr::IsNotNull(_) => false,
            // A test of a value that is true or false gives that value.
            _ if is_test(expr) => self.sensitive_types(expr).contains(&DataType::Boolean),
            _ => {
                let mut any = false;
                let _ = expr.apply_children(|child| {
                    any |= self.is_sensitive(child);
                    Ok(TreeNodeRecursion::Continue)
                });
                any
            }
        }
    }

    /// The type of each sensitive column that an expression names.
    fn sensitive_types(&self, expr: &Expr) -> Vec<DataType> {
        let mut types = Vec::new();
        let _ = expr.apply(|part| {
            if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) = part {
                types.extend(self.sensitive_type(column));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        types
    }

    /// The column's type, if any column in scope that it may mean is sensitive.
    fn sensitive_type(&self, column: &Column) -> Option<DataType> {
        let columns = self.scope.iter().flat_map(|(schema, sensitive)| schema.iter().zip(sensitive));
        columns.filter(|(_, sensitive)| **sensitive).find_map(|((table, field), _)| {
            let is_of_table = column.relation.as_ref().zip(table).is_none_or(|(named, table)| named.resolved_eq(table));
            (is_of_table && *field.name() == column.name).then(|| field.data_type().clone())
        })
    }
}

fn is_test(expr: &Expr) -> bool {
    use Operator::*;
    match expr {
        Expr::BinaryExpr(binary) => matches!(
            binary.op,
            Eq | NotEq
                | Lt
                | LtEq
                | Gt
                | GtEq
                | IsDistinctFrom
                | IsNotDistinctFrom
                | RegexMatch
                | RegexIMatch
                | RegexNotMatch
                | RegexNotIMatch
        ),
        other => matches!(other, Expr::Like(_) | Expr::SimilarTo(_) | Expr::Between(_) | Expr::InList(_)),
    }
}
