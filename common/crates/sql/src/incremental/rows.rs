//! Follows values down a plan to where they come from, and carries an input's partition columns up it.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::plan_datafusion_err;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, Join, LogicalPlan, TableScan, TableScanBuilder};

use super::Catalog;
use super::subplan::{Subplan, column, columns_of, numbered, project};
use crate::catalog::refers_to;
use crate::input::Input;

/// A plan each of whose rows comes from one partition of `input`. It has that partition's values as further columns.
pub(super) struct Carrying<'a> {
    pub input: &'a String,
    pub plan: LogicalPlan,
    pub partition: Vec<Expr>,
}

impl<'a> Catalog<'a> {
    pub(super) fn input(self, scan: &TableScan) -> Option<&'a (String, Input)> {
        self.inputs.iter().find(|(name, _)| refers_to(&scan.table_name, name))
    }

    /// The input of each scan.
    pub(super) fn scans(self, plan: &LogicalPlan) -> Vec<&'a String> {
        let mut names = Vec::new();
        let _ = plan.apply_with_subqueries(|node| {
            if let LogicalPlan::TableScan(scan) = node {
                names.extend(self.input(scan).map(|(name, _)| name));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        names
    }

    /// `None` unless the plan over all partitions of an input that `is_wanted` is the union of the plan over each.
    pub(super) fn carry(
        self,
        plan: &LogicalPlan,
        with_joins: bool,
        is_wanted: &dyn Fn(&Input) -> bool,
    ) -> Option<Carrying<'a>> {
        let through = |side: usize| {
            let Carrying { input, plan: child, partition } = self.carry(plan.inputs()[side], with_joins, is_wanted)?;
            let rebuilt = match plan {
                LogicalPlan::Projection(node) => project(child, node.expr.iter().chain(&partition).cloned()),
                _ => with_input(plan, side, child).and_then(LogicalPlan::recompute_schema),
            };
            Some(Carrying { input, plan: rebuilt.ok()?, partition })
        };
        match plan {
            _ if has_subquery(plan) => None,
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() && scan.filters.is_empty() => {
                let (name, input) =
                    self.input(scan).filter(|(_, input)| input.has_exact_partitions() && is_wanted(input))?;
                let partition =
                    Vec::from_iter((0..input.partition_columns.len()).map(|index| format!("_partition {index}")));
                let mut read = scan.projection.clone().unwrap_or_else(|| (0..input.schema.fields().len()).collect());
                read.extend(&input.partition_columns);
                read.sort_unstable();
                read.dedup();
                let wider = TableScanBuilder::new(scan.table_name.clone(), Arc::clone(&scan.source))
                    .with_projection(Some(read))
                    .build();
                let carried = input
                    .partition_columns
                    .iter()
                    .zip(&partition)
                    .map(|(&index, name)| column(input.schema.field(index).name()).alias(name));
                let plan =
                    project(LogicalPlan::TableScan(wider.ok()?), columns_of(plan).into_iter().chain(carried)).ok()?;
                Some(Carrying { input: name, plan, partition: partition.iter().map(column).collect() })
            }
            LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Unnest(_) => through(0),
            LogicalPlan::Join(join) if with_joins => driving_sides(join)
                .iter()
                .filter_map(|&side| through(side))
                .find(|carrying| self.scans(plan).iter().filter(|name| **name == carrying.input).count() == 1),
            _ => None,
        }
    }
}

impl Carrying<'_> {
    /// The distinct combinations of a partition's values and these.
    pub fn distinct(self, values: &[Expr]) -> Option<Subplan> {
        let rows = project(self.plan, self.partition.into_iter().chain(numbered(values.iter().cloned()))).ok()?;
        let distinct = Aggregate::try_new(Arc::new(rows.clone()), columns_of(&rows), Vec::new()).ok()?;
        Some(Subplan(LogicalPlan::Aggregate(distinct)))
    }
}

pub(super) fn has_subquery(node: &LogicalPlan) -> bool {
    !matches!(node.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop)), Ok(TreeNodeRecursion::Continue))
}

pub(super) fn with_input(node: &LogicalPlan, side: usize, input: LogicalPlan) -> Result<LogicalPlan> {
    let mut sides = 0..;
    let replace = |child| Ok(Transformed::yes(if sides.next() == Some(side) { input.clone() } else { child }));
    node.clone().map_children(replace).data()
}

/// The sides of which each row of the join has exactly one row, whatever other rows that side has.
pub(super) fn driving_sides(join: &Join) -> &'static [usize] {
    use JoinType::*;
    match join.join_type {
        // Whether NOT IN holds depends on all rows of the other side.
        _ if join.null_aware => &[],
        Inner => &[0, 1],
        Left | LeftSemi | LeftAnti | LeftMark => &[0],
        Right | RightSemi | RightAnti | RightMark => &[1],
        Full => &[],
    }
}

/// The join's keys, each as it is on this side and on the other.
pub(super) fn keys_from(join: &Join, side: usize) -> impl Iterator<Item = (&Expr, &Expr)> {
    join.on.iter().map(move |(left, right)| if side == 0 { (left, right) } else { (right, left) })
}

/// Rewrites values of a node's rows as values of the rows of its input `side`. `None` unless the node passes on, or
/// computes from one row, all that they are made of.
pub(super) fn lower(values: &[Expr], node: &LogicalPlan, side: usize) -> Option<Vec<Expr>> {
    let input = *node.inputs().get(side)?;
    let passed = |index: usize| input.schema().iter().nth(index).map(Expr::from);
    let origin = |index: usize| match node {
        LogicalPlan::Projection(node) => node.expr.get(index).cloned(),
        LogicalPlan::Aggregate(node) if node.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) => None,
        LogicalPlan::Aggregate(node) => node.group_expr.get(index).cloned(),
        LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Union(_) => passed(index),
        LogicalPlan::Unnest(unnest) => {
            let origin = *unnest.dependency_indices.get(index)?;
            passed(origin).filter(|_| !input.schema().field(origin).data_type().is_nested())
        }
        LogicalPlan::Join(join) => match (join.join_type, side) {
            (JoinType::Inner | JoinType::Left | JoinType::Right, 1) => {
                passed(index.checked_sub(join.left.schema().fields().len())?)
            }
            _ => passed(index),
        },
        _ => None,
    };
    replace_columns(values, |own| origin(node.schema().maybe_index_of_column(own)?))
}

pub(super) fn replace_columns(
    values: &[Expr],
    with: impl Fn(&datafusion::common::Column) -> Option<Expr>,
) -> Option<Vec<Expr>> {
    let replace = |part: Expr| match &part {
        Expr::Column(own) => Ok(Transformed::yes(
            with(own).ok_or_else(|| plan_datafusion_err!("it has no origin"))?.unalias_nested().data,
        )),
        _ => Ok(Transformed::no(part)),
    };
    values.iter().map(|value| value.clone().transform_up(replace).data().ok()).collect()
}

/// Whether all columns of `value` are columns of `plan`.
pub(super) fn is_of(value: &Expr, plan: &LogicalPlan) -> bool {
    value.column_refs().iter().all(|own| plan.schema().has_column(own))
}
