//! Proves from a query's plan that its partitions never meet, so that a table can be built one partition at a time.
//!
//! The proof follows the table's partition columns from the root to the scans. What holds for each node that it
//! passes: for any values `v`, nulls included, the node over the narrowed inputs gives exactly those rows of the node
//! over the whole inputs that have `v` in these columns. A wrong proof would corrupt tables in silence, so whatever is
//! not understood here ends it.

use std::collections::BTreeMap;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, JoinType};
use datafusion::error::Result;
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan, TableScan, Volatility};

use super::catalog::refers_to;
use super::query::Input;
use super::session::template;

/// How each input is read: narrowed by the partition columns at these positions, or whole.
type Reads = BTreeMap<String, Option<Vec<usize>>>;

/// The inputs to narrow, for the analyzed `plan` of a table that is partitioned by its `columns`.
pub fn prove(plan: LogicalPlan, columns: &[usize], inputs: &[(String, Input)]) -> Option<BTreeMap<String, Vec<usize>>> {
    if columns.is_empty() {
        return None;
    }
    let plan = template().optimizer().optimize(hide_clock(plan).ok()?, template(), |_, _| {}).ok()?;
    if plan.exists(|node| Ok(!is_understood(node))).ok()? {
        return None;
    }
    let reads = Prover { inputs }.narrowed(&plan, columns)?;
    Some(reads.into_iter().filter_map(|(name, positions)| Some((name, positions?))).collect())
}

/// The optimizer would fold `now()` and drop the branches that are dead at this moment, but not at a later one.
fn hide_clock(plan: LogicalPlan) -> Result<LogicalPlan> {
    let hide = |expr: Expr| match &expr {
        Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Stable => {
            let (_, field) = expr.to_field(&DFSchema::empty())?;
            Ok(Transformed::yes(Expr::Placeholder(Placeholder::new_with_field(format!("${expr}"), Some(field)))))
        }
        _ => Ok(Transformed::no(expr)),
    };
    let hidden = plan.transform_up_with_subqueries(|node| {
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(hide)?.update_data(|expr| name.restore(expr)))
        })
    });
    hidden.data()
}

fn is_understood(node: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let has_subquery =
        !matches!(node.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop)), Ok(TreeNodeRecursion::Continue));
    !has_subquery
        && match node {
            TableScan(scan) => scan.fetch.is_none(),
            Sort(sort) => sort.fetch.is_none(),
            Projection(_) | Filter(_) | SubqueryAlias(_) | Aggregate(_) | Window(_) | Join(_) | Union(_) => true,
            Unnest(_) | Values(_) | EmptyRelation(_) => true,
            _ => false,
        }
}

struct Prover<'a> {
    inputs: &'a [(String, Input)],
}

impl Prover<'_> {
    fn narrowed(&self, plan: &LogicalPlan, columns: &[usize]) -> Option<Reads> {
        let through = |input: &LogicalPlan, source: &dyn Fn(usize) -> Option<usize>| {
            self.narrowed(input, &columns.iter().map(|&column| source(column)).collect::<Option<Vec<_>>>()?)
        };
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan, columns),
            LogicalPlan::Filter(filter) => self.narrowed(&filter.input, columns),
            LogicalPlan::Sort(sort) => self.narrowed(&sort.input, columns),
            LogicalPlan::SubqueryAlias(alias) => self.narrowed(&alias.input, columns),
            LogicalPlan::Projection(node) => through(&node.input, &|column| plain(node.expr.get(column)?, &node.input)),
            // A grouping set is no plain column, and comes alone.
            LogicalPlan::Aggregate(node) if !node.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) => {
                through(&node.input, &|column| plain(node.group_expr.get(column)?, &node.input))
            }
            LogicalPlan::Window(node) => through(&node.input, &|column| {
                let keeps_apart = |function: &Expr| match unaliased(function) {
                    Expr::WindowFunction(call) => {
                        call.params.partition_by.iter().any(|key| plain(key, &node.input) == Some(column))
                    }
                    _ => false,
                };
                node.window_expr.iter().all(keeps_apart).then_some(column)
            }),
            // What is unnested is a list or a struct, and so never comes down to a partition column.
            LogicalPlan::Unnest(node) => through(&node.input, &|column| {
                node.dependency_indices.get(column).copied().filter(|&source| {
                    node.input.schema().fields().get(source).is_some_and(|field| !field.data_type().is_nested())
                })
            }),
            LogicalPlan::Union(union) => {
                union.inputs.iter().try_fold(Reads::new(), |reads, input| merged(reads, self.narrowed(input, columns)?))
            }
            LogicalPlan::Join(join) => self.join(join, columns),
            _ => None,
        }
    }

    fn scan(&self, scan: &TableScan, columns: &[usize]) -> Option<Reads> {
        let (name, input) = self.input(scan)?;
        let mut positions = Vec::new();
        for &column in columns {
            let column = scan.projection.as_ref().map_or(Some(column), |kept| kept.get(column).copied())?;
            let position = input.partition_columns.iter().position(|&partition| partition == column)?;
            // Zero and minus zero are equal in SQL, but name two folders.
            if input.schema.field(column).data_type().is_floating() || positions.contains(&position) {
                return None;
            }
            positions.push(position);
        }
        Some(Reads::from([(name.clone(), Some(positions))]))
    }

    fn join(&self, join: &Join, columns: &[usize]) -> Option<Reads> {
        use JoinType::*;
        let sides = [join.left.as_ref(), join.right.as_ref()];
        let widths = sides.map(|side| side.schema().fields().len());
        let keys: Vec<[usize; 2]> = join
            .on
            .iter()
            .filter_map(|(left, right)| Some([plain(left, sides[0])?, plain(right, sides[1])?]))
            .collect();
        // The side from which an output column comes, and its index there.
        let origin = |column: usize| match join.join_type {
            Inner | Left | Right | Full if column >= widths[0] => Some((1, column - widths[0])),
            Inner | Left | Right | Full | LeftSemi | LeftAnti | LeftMark => (column < widths[0]).then_some((0, column)),
            RightSemi | RightAnti | RightMark => (column < widths[1]).then_some((1, column)),
        };
        let origins = columns.iter().map(|&column| origin(column)).collect::<Option<Vec<(usize, usize)>>>()?;
        // A side is narrowed by the columns that are the output's, or are equated with them.
        let narrowed = |side: usize| {
            let on_side = |&(from, column): &(usize, usize)| match from == side {
                true => Some(column),
                false => keys.iter().find(|key| key[from] == column).map(|key| key[side]),
            };
            self.narrowed(sides[side], &origins.iter().map(on_side).collect::<Option<Vec<_>>>()?)
        };

        // Each output row stems from a row of the leading side. The other may be whole, as it makes no row by itself.
        let leading = match join.join_type {
            Inner => {
                return match (narrowed(0), narrowed(1)) {
                    (Some(left), Some(right)) => merged(left, right),
                    (Some(left), None) => merged(left, self.whole(sides[1])?),
                    (None, right) => merged(right?, self.whole(sides[0])?),
                };
            }
            Left | LeftSemi | LeftAnti | LeftMark => 0,
            Right | RightSemi | RightAnti | RightMark => 1,
            Full => return None,
        };
        // The other side's columns are null in an unmatched row, whichever partition that is from.
        if origins.iter().any(|&(side, _)| side != leading) {
            return None;
        }
        // For NOT IN, a null in any partition of the other side counts.
        let other = if join.null_aware { None } else { narrowed(1 - leading) };
        merged(narrowed(leading)?, other.or_else(|| self.whole(sides[1 - leading]))?)
    }

    fn whole(&self, plan: &LogicalPlan) -> Option<Reads> {
        let mut reads = Reads::new();
        let walk = plan.apply(|node| {
            if let LogicalPlan::TableScan(scan) = node {
                reads.extend(self.input(scan).map(|(name, _)| (name.clone(), None)));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        walk.ok().map(|_| reads)
    }

    /// None for a table function.
    fn input(&self, scan: &TableScan) -> Option<&(String, Input)> {
        self.inputs.iter().find(|(name, _)| refers_to(&scan.table_name, name))
    }
}

/// An input has one provider, so it cannot be read in two ways.
fn merged(mut reads: Reads, more: Reads) -> Option<Reads> {
    for (name, way) in more {
        if *reads.entry(name).or_insert_with(|| way.clone()) != way {
            return None;
        }
    }
    Some(reads)
}

/// The index of the input's column that `expr` is, unchanged.
fn plain(expr: &Expr, input: &LogicalPlan) -> Option<usize> {
    match unaliased(expr) {
        Expr::Column(column) => {
            // An unqualified name must not be taken for the first of several columns that have it.
            let (table, field) = input.schema().qualified_field_from_column(column).ok()?;
            input.schema().iter().position(|(other, candidate)| other == table && candidate.name() == field.name())
        }
        _ => None,
    }
}

fn unaliased(mut expr: &Expr) -> &Expr {
    while let Expr::Alias(alias) = expr {
        expr = &alias.expr;
    }
    expr
}
