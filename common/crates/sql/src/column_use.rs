//! How a query uses the columns of its inputs, which decides what a run learns and keeps of them.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;

use super::catalog::refers_to;

#[derive(Debug, Clone, Default)]
pub struct ColumnUse {
    /// For each column that is read, by how many scans.
    scans: BTreeMap<usize, usize>,
    /// The columns whose statistics could change the plan, or let a scan skip rows.
    pub estimated: BTreeSet<usize>,
}

impl ColumnUse {
    /// The columns that several scans read, in ascending order.
    pub fn shared(&self) -> Vec<usize> {
        self.scans.iter().filter(|(_, count)| **count > 1).map(|(column, _)| *column).collect()
    }

    pub(super) fn add(&mut self, other: Self) {
        other.scans.into_iter().for_each(|(column, count)| *self.scans.entry(column).or_default() += count);
        self.estimated.extend(other.estimated);
    }

    /// One for each of `inputs`. `plan` is optimized, and its result is partitioned by `partition_by`.
    pub(super) fn of(plan: &LogicalPlan, inputs: &[String], partition_by: &[String]) -> Result<Vec<Self>> {
        let (mut scans, mut deciding, mut joins, mut has_filter) = (Vec::new(), HashSet::new(), 0, false);
        plan.apply_with_subqueries(|node| {
            let exprs = match node {
                LogicalPlan::Filter(_) | LogicalPlan::Join(_) => node.expressions(),
                LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.clone(),
                _ => Vec::new(),
            };
            deciding.extend(exprs.iter().flat_map(|expr| expr.column_refs()).map(|column| column.name.clone()));
            match node {
                LogicalPlan::Filter(_) => has_filter = true,
                LogicalPlan::Join(_) => joins += 1,
                LogicalPlan::TableScan(scan) => scans.push(scan.clone()),
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        // Counts of rows alone decide the sides of a single join.
        let needs_statistics = has_filter || joins > 1;
        let of_input = |input: &String| {
            let mut usage = Self::default();
            for scan in scans.iter().filter(|scan| refers_to(&scan.table_name, input)) {
                let schema = scan.source.schema();
                for column in scan.projection.clone().unwrap_or_else(|| (0..schema.fields().len()).collect()) {
                    *usage.scans.entry(column).or_default() += 1;
                    let field = schema.field(column);
                    // A key may be joined under another name.
                    let may_decide =
                        deciding.contains(field.name()) || joins > 1 && *field.data_type() == DataType::Int64;
                    if needs_statistics && may_decide || partition_by.contains(field.name()) {
                        usage.estimated.insert(column);
                    }
                }
            }
            usage
        };
        Ok(inputs.iter().map(of_input).collect())
    }
}
