//! Proves from a query's plan that no row of one partition depends on another partition, so that a table can be built
//! one partition at a time.
//!
//! The proof follows the table's partition columns from the root to the scans. To *restrict* an input is to read only
//! its partitions that have given values `v`. The invariant for each node on the way is this: for any `v`, nulls
//! included, the node over the restricted inputs gives exactly those rows of the node over the whole inputs that have
//! `v` in these columns. A wrong proof would corrupt tables silently, so the proof fails at whatever it does not
//! understand.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, JoinType};
use datafusion::error::Result;
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, Join, LogicalPlan, TableScan, Volatility};

use super::catalog::refers_to;
use super::input::Input;
use super::session::planning_session;

/// For each input that is read by partition: the positions, among its partition columns, of those that give the
/// table's.
///
/// The table's partition with values `v` is the query over just those partitions of each listed input that have `v[i]`
/// at position `list[i]`, with the other inputs whole. That gives no row of another partition.
pub type Alignment = BTreeMap<String, Vec<usize>>;

/// Why the proof fails, so that the table is built whole. `column` is one of the table's partition columns.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unaligned {
    #[error("it has no partition column")]
    Unpartitioned,
    #[error("its plan could not be examined")]
    Unexamined,
    #[error("it has {0}")]
    Operator(&'static str),
    #[error("`{column}` is computed by an expression")]
    Computed { column: String },
    #[error("`{column}` is not a plain column of GROUP BY")]
    NotGroupedBy { column: String },
    #[error("the window function `{function}` has no PARTITION BY `{column}`")]
    WindowSpansPartitions { function: String, column: String },
    #[error("`{column}` comes from `unnest`")]
    Unnested { column: String },
    #[error("`{column}` comes from no source or table")]
    NotFromInput { column: String },
    #[error("`{column}` comes from `{origin}`, by which `{input}` is not partitioned")]
    NotPartitionColumn { column: String, origin: String, input: String },
    /// Zero and minus zero are equal in SQL, but name two folders.
    #[error("`{column}` is a floating-point column")]
    FloatingPoint { column: String },
    #[error("`{column}` repeats another partition column")]
    Repeated { column: String },
    #[error("`{column}` comes from another side of a join than the other partition columns, and is not a join key")]
    NotJoinKey { column: String },
    #[error("`{column}` comes from the side of an outer join that is null where nothing matches")]
    NullableSide { column: String },
    #[error("`{input}` is read twice, for different partitions")]
    ReadTwice { input: String },
}

/// How each input is read: restricted by the partition columns at these positions, or whole if `None`.
type Reads = BTreeMap<String, Option<Vec<usize>>>;

type Proof<T> = std::result::Result<T, Unaligned>;

/// `plan` is the analyzed plan of a table that is partitioned by its `columns`.
pub fn prove(plan: LogicalPlan, columns: &[usize], inputs: &[(String, Input)]) -> Proof<Alignment> {
    if columns.is_empty() {
        return Err(Unaligned::Unpartitioned);
    }
    let names = columns.iter().map(|&column| plan.schema().field(column).name().clone()).collect();
    let has_distinct_on =
        plan.exists(|node| Ok(matches!(node, LogicalPlan::Distinct(Distinct::On(_))))).unwrap_or(false);
    let plan = hide_current_time(plan)
        .and_then(|plan| planning_session().optimizer().optimize(plan, planning_session(), |_, _| {}));
    let plan = plan.map_err(|_| Unaligned::Unexamined)?;
    check_operators(&plan)?;
    let reads = Prover { inputs, names }.restrict(&plan, columns).map_err(|cause| match cause {
        // The optimizer has made an aggregate of each of its columns, which the user did not write.
        Unaligned::Computed { .. } | Unaligned::NotGroupedBy { .. } if has_distinct_on => {
            Unaligned::Operator("DISTINCT ON")
        }
        cause => cause,
    })?;
    Ok(reads.into_iter().filter_map(|(name, positions)| Some((name, positions?))).collect())
}

/// The optimizer would fold `now()` and drop the branches that are dead at this moment, but not at a later one.
fn hide_current_time(plan: LogicalPlan) -> Result<LogicalPlan> {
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

/// Fails at an operator whose rows depend on all partitions, wherever it stands.
fn check_operators(plan: &LogicalPlan) -> Proof<()> {
    use LogicalPlan::*;
    const LIMIT: &str = "a LIMIT or an OFFSET";
    if !matches!(plan.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop)), Ok(TreeNodeRecursion::Continue)) {
        return Err(Unaligned::Operator("a subquery that does not become a join"));
    }
    let refused = match plan {
        TableScan(scan) => scan.fetch.map(|_| LIMIT),
        Sort(sort) => sort.fetch.map(|_| LIMIT),
        Projection(_) | Filter(_) | SubqueryAlias(_) | Aggregate(_) | Window(_) | Join(_) | Union(_) => None,
        Unnest(_) | Values(_) | EmptyRelation(_) => None,
        Limit(_) => Some(LIMIT),
        RecursiveQuery(_) => Some("a recursive query"),
        Distinct(_) => Some("a DISTINCT that does not become a GROUP BY"),
        _ => Some("an operator that the proof does not know"),
    };
    match refused {
        Some(operator) => Err(Unaligned::Operator(operator)),
        None => plan.inputs().into_iter().try_for_each(check_operators),
    }
}

struct Prover<'a> {
    inputs: &'a [(String, Input)],
    /// The names of the table's partition columns. Every list of `columns` below is in this order.
    names: Vec<String>,
}

impl Prover<'_> {
    /// Calls `map` with each of `columns` and the name of the partition column that it becomes.
    fn map<T>(&self, columns: &[usize], mut map: impl FnMut(usize, String) -> Proof<T>) -> Proof<Vec<T>> {
        columns.iter().zip(&self.names).map(|(&index, name)| map(index, name.clone())).collect()
    }

    /// How the inputs must be read for `plan` to give only the rows with given values in `columns`.
    fn restrict(&self, plan: &LogicalPlan, columns: &[usize]) -> Proof<Reads> {
        let through = |input: &LogicalPlan, origin: &dyn Fn(usize, String) -> Proof<usize>| {
            self.restrict(input, &self.map(columns, origin)?)
        };
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan, columns),
            LogicalPlan::Filter(filter) => self.restrict(&filter.input, columns),
            LogicalPlan::Sort(sort) => self.restrict(&sort.input, columns),
            LogicalPlan::SubqueryAlias(alias) => self.restrict(&alias.input, columns),
            LogicalPlan::Projection(node) => through(&node.input, &|index, column| {
                node.expr
                    .get(index)
                    .and_then(|expr| column_index(expr, &node.input))
                    .ok_or(Unaligned::Computed { column })
            }),
            LogicalPlan::Aggregate(node) if node.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) => {
                Err(Unaligned::Operator("ROLLUP, CUBE or GROUPING SETS"))
            }
            LogicalPlan::Aggregate(node) => through(&node.input, &|index, column| {
                let key = node.group_expr.get(index);
                key.and_then(|key| column_index(key, &node.input)).ok_or(Unaligned::NotGroupedBy { column })
            }),
            LogicalPlan::Window(node) => through(&node.input, &|index, column| {
                let spanning = |function: &Expr| match unaliased(function) {
                    Expr::WindowFunction(call) => {
                        let mut keys = call.params.partition_by.iter();
                        let is_partitioned = keys.any(|key| column_index(key, &node.input) == Some(index));
                        if is_partitioned { None } else { Some(call.fun.name().to_owned()) }
                    }
                    other => Some(other.to_string()),
                };
                match node.window_expr.iter().find_map(spanning) {
                    Some(function) => Err(Unaligned::WindowSpansPartitions { function, column }),
                    None => Ok(index),
                }
            }),
            // An unnested column is a list or a struct, and so never comes from a partition column.
            LogicalPlan::Unnest(node) => through(&node.input, &|index, column| {
                let is_flat = |origin: &usize| {
                    node.input.schema().fields().get(*origin).is_some_and(|field| !field.data_type().is_nested())
                };
                node.dependency_indices.get(index).copied().filter(is_flat).ok_or(Unaligned::Unnested { column })
            }),
            LogicalPlan::Union(union) => union
                .inputs
                .iter()
                .try_fold(Reads::new(), |reads, input| merge_reads(reads, self.restrict(input, columns)?)),
            LogicalPlan::Join(join) => self.join(join, columns),
            _ => Err(self.not_from_input()),
        }
    }

    fn not_from_input(&self) -> Unaligned {
        Unaligned::NotFromInput { column: self.names[0].clone() }
    }

    fn scan(&self, scan: &TableScan, columns: &[usize]) -> Proof<Reads> {
        let (name, input) = self.input(scan).ok_or_else(|| self.not_from_input())?;
        let mut seen = BTreeSet::new();
        let positions = self.map(columns, |index, column| {
            let index = scan.projection.as_ref().map_or(Some(index), |kept| kept.get(index).copied());
            let index = index.ok_or(Unaligned::Unexamined)?;
            let field = input.schema.field(index);
            match input.partition_columns.iter().position(|&partition| partition == index) {
                None => {
                    Err(Unaligned::NotPartitionColumn { column, origin: field.name().clone(), input: name.clone() })
                }
                Some(_) if field.data_type().is_floating() => Err(Unaligned::FloatingPoint { column }),
                Some(position) if !seen.insert(position) => Err(Unaligned::Repeated { column }),
                Some(position) => Ok(position),
            }
        })?;
        Ok(Reads::from([(name.clone(), Some(positions))]))
    }

    fn join(&self, join: &Join, columns: &[usize]) -> Proof<Reads> {
        use JoinType::*;
        let sides = [join.left.as_ref(), join.right.as_ref()];
        let widths = sides.map(|side| side.schema().fields().len());
        let keys: Vec<[usize; 2]> = join
            .on
            .iter()
            .filter_map(|(left, right)| Some([column_index(left, sides[0])?, column_index(right, sides[1])?]))
            .collect();
        // The side from which an output column comes, and its index there. The mark of a mark join comes from neither.
        let origin = |index: usize, column: &str| {
            let origin = match join.join_type {
                Inner | Left | Right | Full if index >= widths[0] => Some((1, index - widths[0])),
                Inner | Left | Right | Full | LeftSemi | LeftAnti | LeftMark => {
                    (index < widths[0]).then_some((0, index))
                }
                RightSemi | RightAnti | RightMark => (index < widths[1]).then_some((1, index)),
            };
            origin.ok_or_else(|| Unaligned::Computed { column: column.to_owned() })
        };
        let origins: Vec<(usize, usize)> = self.map(columns, |index, column| origin(index, &column))?;
        // A side is restricted by its columns that are in the output, or that a join key equates with those.
        let restrict = |side: usize| {
            let on_side = self.map(columns, |index, column| match origin(index, &column)? {
                (from, index) if from == side => Ok(index),
                (from, index) => {
                    let key = keys.iter().find(|key| key[from] == index);
                    key.map(|key| key[side]).ok_or(Unaligned::NotJoinKey { column })
                }
            });
            self.restrict(sides[side], &on_side?)
        };

        // Each output row comes from a row of the preserved side. The other side may be read whole, as it makes no row
        // by itself.
        let preserved = match join.join_type {
            Inner => {
                return match (restrict(0), restrict(1)) {
                    (Ok(left), Ok(right)) => merge_reads(left, right),
                    (Ok(left), Err(_)) => merge_reads(left, self.read_whole(sides[1])?),
                    (Err(_), Ok(right)) => merge_reads(right, self.read_whole(sides[0])?),
                    // The side from which the columns come says best what is wrong.
                    (Err(left), Err(right)) => Err(if origins[0].0 == 0 { left } else { right }),
                };
            }
            Left | LeftSemi | LeftAnti | LeftMark => 0,
            Right | RightSemi | RightAnti | RightMark => 1,
            Full => return Err(Unaligned::Operator("a FULL JOIN")),
        };
        // The other side's columns are null in an unmatched row, whichever partition that row is from.
        if let Some(position) = origins.iter().position(|&(side, _)| side != preserved) {
            return Err(Unaligned::NullableSide { column: self.names[position].clone() });
        }
        // For NOT IN, a null in any partition of the other side counts.
        let other = if join.null_aware { None } else { restrict(1 - preserved).ok() };
        let preserved_reads = restrict(preserved)?;
        match other {
            Some(other_reads) => merge_reads(preserved_reads, other_reads),
            None => merge_reads(preserved_reads, self.read_whole(sides[1 - preserved])?),
        }
    }

    /// Reads every input of `plan` whole.
    fn read_whole(&self, plan: &LogicalPlan) -> Proof<Reads> {
        let mut reads = Reads::new();
        let walk = plan.apply(|node| {
            if let LogicalPlan::TableScan(scan) = node {
                reads.extend(self.input(scan).map(|(name, _)| (name.clone(), None)));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        walk.map(|_| reads).map_err(|_| Unaligned::Unexamined)
    }

    /// The input that a scan reads. `None` for a table function.
    fn input(&self, scan: &TableScan) -> Option<&(String, Input)> {
        self.inputs.iter().find(|(name, _)| refers_to(&scan.table_name, name))
    }
}

/// Combines the reads of two branches. An input has one provider, so it cannot be read in two ways.
fn merge_reads(mut reads: Reads, more: Reads) -> Proof<Reads> {
    for (input, positions) in more {
        if *reads.entry(input.clone()).or_insert_with(|| positions.clone()) != positions {
            return Err(Unaligned::ReadTwice { input });
        }
    }
    Ok(reads)
}

/// The index of the input's column that `expr` is, unchanged.
fn column_index(expr: &Expr, input: &LogicalPlan) -> Option<usize> {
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
