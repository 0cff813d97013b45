//! The gates of a table of changes: events that have no order among themselves, and too many deletions at once.

use thresher_base::Result;
use thresher_base::wording::{counted, grouped};
use thresher_common::table::{Faults, Tally};
use thresher_formats::output::{PartitionKey, Preview, withhold};
use thresher_job::{OnFail, built_in};

use super::{Checkpoint, Files, Folder, files_of, read};
use crate::check_result::{CheckResult, number_text};
use crate::manifest::StoredTable;
use crate::plan::day_of;
use crate::run::keeper::{Keeper, column_list};

impl Folder<'_, '_, '_> {
    pub(super) fn gate_faults(&mut self, Tally { conflicts, nulls, .. }: &Tally) {
        let (table, query) = (self.table, self.work.query);
        let (row, order, remedy) = match table.declared.of_snapshots {
            true => ("row", "day", "give the source a `key` of its day and these columns, which rejects all but one"),
            false => ("event", "`order_by`", "add a column to `order_by` that tells them apart"),
        };
        let shown = Vec::from_iter(table.key.iter().chain(&table.order_by).copied());
        let mut fail = |name: &str, Faults { count, example }: &Faults, cause: String| {
            let mut columns = Vec::from_iter(shown.iter().map(|&column| table.columns[column].clone()));
            columns.extend(table.declared.of_snapshots.then(|| "date".to_owned()));
            let mut rows = Vec::from_iter(example.clone());
            withhold(&mut rows, &Vec::from_iter(shown.iter().map(|&column| query.sensitivity.columns[column])));
            let result = CheckResult {
                value: Some(*count as f64),
                max: Some(0.0),
                samples: Some(Preview { columns, rows }),
                ..CheckResult::passed(&query.table.name, name, None)
            };
            let message =
                format!("`{name}` failed for {} of `{}`: {cause}", counted(*count, row), table.declared.input);
            self.report.checks.extend((*count > 0).then(|| result.failing(OnFail::Fail, message)));
        };
        fail(
            built_in::DUPLICATE_KEY,
            conflicts,
            format!("another has the same key and {order}, and other values; {remedy}"),
        );
        fail(
            built_in::MISSING_KEY,
            nulls,
            format!("the key or the {order} has a null; make those columns required, so that such rows are rejected"),
        );
    }

    pub(super) fn gate_deleted_snapshots(&mut self, before: &Checkpoint, partitions: &[&PartitionKey], tally: &Tally) {
        let mut rows: u64 = before.open.iter().map(|(_, file)| file.rows).sum();
        let mut follows_unseen = before.partitions.last().is_some_and(|key| self.unseen.contains(key));
        for (key, (added, deleted)) in partitions.iter().zip(&tally.snapshots) {
            let is_unseen = self.unseen.contains(key);
            if is_unseen || follows_unseen {
                self.gate_deleted(day_of(key).map(|day| format!("date={day}")), *deleted, rows);
            }
            (rows, follows_unseen) = (rows + added - deleted, is_unseen);
        }
    }

    /// For events, the share is of the rows that were published before this run.
    pub(super) fn gate_deleted_events(&mut self, old: &StoredTable, new: &Files) -> Result<()> {
        let (keeper, schema, old) = (&self.work.keeper, &self.work.query.schema, files_of(old));
        let is_damaged = old.iter().any(|(_, file)| keeper.baseline.missing.contains(&file.path));
        if self.table.declared.of_snapshots || self.table.declared.max_deleted_percent.is_none() || is_damaged {
            return Ok(());
        }
        let (key, current) = (
            column_list(schema, self.table.key.iter().copied()),
            if self.table.has_all_versions() { "valid_to IS NULL" } else { "true" },
        );
        let count = |sql: String| {
            let (query, inputs) =
                Keeper::generated(&sql, [("old", read(keeper, schema, &old)?), ("new", read(keeper, schema, new)?)])?;
            keeper.collect(&query, &inputs, 0).map(|found| found.count)
        };
        let keys = |table: &str| format!("SELECT {key} FROM {table} WHERE {current}");
        let (deleted, rows) = (count(format!("{} EXCEPT {}", keys("old"), keys("new")))?, count(keys("old"))?);
        self.gate_deleted(None, deleted, rows);
        Ok(())
    }

    fn gate_deleted(&mut self, partition: Option<String>, deleted: u64, rows: u64) {
        let Some(limit) = self.table.declared.max_deleted_percent.filter(|_| rows > 0) else { return };
        let (name, percent) = (built_in::MAX_DELETED_PERCENT, deleted as f64 * 100.0 / rows as f64);
        let result = CheckResult {
            value: Some(percent),
            max: Some(limit),
            ..CheckResult::passed(&self.work.query.table.name, name, partition)
        };
        let message = format!(
            "{} of {} would be deleted, which is over `{name} = {}`; see whether `{}` is complete",
            grouped(deleted),
            counted(rows, "row"),
            number_text(limit),
            self.table.declared.input
        );
        self.report.checks.push(if percent > limit { result.failing(OnFail::Fail, message) } else { result });
    }
}
