//! The plan that sorts events for a [`Fold`].

use std::sync::Arc;

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::Partitioning;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use thresher_base::{Error, OrInternal, Result};
use thresher_sql::ChangeTable;

use super::{Plan, Step, StepExec};
use crate::table::fold::{DAY, KEY_HASH, KIND, VALUES_HASH};
use crate::table::{Fold, HashRows, Snapshot, WriteTable};

impl Fold {
    /// `events` is the plan of [`ChangeTable::events`]. The messages are written files, and a `Verdict` with each task's
    /// [`crate::table::Tally`].
    pub fn plan(
        table: &ChangeTable,
        events: Plan,
        snapshots: Vec<Snapshot>,
        mut write: WriteTable,
        tasks: usize,
    ) -> Result<Plan> {
        let (stage, width) = (format!("build {}", write.table), events.schema().fields().len() - 2);
        let is_value =
            |column: &usize| ![&table.key, &table.order_by, &table.arrival].iter().any(|own| own.contains(column));
        let values = Vec::from_iter((0..table.columns.len()).filter(is_value));
        let (order, tie_breaks) = match table.declared.of_snapshots {
            true => (vec![width + DAY], vec![width + KIND, width + VALUES_HASH]),
            false => (table.order_by.clone(), [&[width + VALUES_HASH], &table.arrival[..], &[width + KIND]].concat()),
        };
        let groups = [("_key", &table.key[..]), ("_order", &order), ("_values", &values), ("_tracked", &table.track)];
        let hashed = StepExec::plan(
            &stage,
            Step::HashRows(HashRows::new(&events.schema(), (0..width + 2).collect(), &groups)),
            events,
        );

        let schema = hashed.schema();
        let column = |index: usize| Arc::new(Column::new(schema.field(index).name(), index));
        let by_key = RepartitionExec::try_new(hashed, Partitioning::Hash(vec![column(width + KEY_HASH)], tasks))
            .or_internal()?;
        let keys = [width + KEY_HASH]
            .into_iter()
            .chain(order)
            .chain(tie_breaks)
            .map(|index| PhysicalSortExpr::new_default(column(index)));
        let keys = LexOrdering::new(keys).ok_or_else(|| Error::internal("events have no order"))?;
        let sorted = SortExec::new(keys, Arc::new(by_key)).with_preserve_partitioning(true);

        write.partition_columns.insert(0, width + KIND);
        let (key, order_by, has_all_versions) = (table.key.clone(), table.order_by.clone(), table.has_all_versions());
        Ok(StepExec::plan(
            stage,
            Step::Fold(Self { write, width, key, order_by, has_all_versions, snapshots }),
            Arc::new(sorted),
        ))
    }
}
