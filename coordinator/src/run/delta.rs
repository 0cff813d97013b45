//! Which of a run's folders are Delta tables, and how their files are written.

use std::collections::BTreeMap;

use arrow::datatypes::Schema;
use thresher_base::Result;
use thresher_common::quality::failed_rows_schema;
use thresher_common::table::{DeltaFiles, failing_rows_schema};
use thresher_job::Job;
use thresher_sql::Program;
use thresher_storage as storage;

use super::Context;
use crate::delta::Layout;
use crate::manifest::{DeltaTable, Manifest};

/// The folders in which a run writes its files in place. Folder readers must not see them, so a stored table that only
/// now becomes Delta is not among them.
pub fn folders_written_in_place(job: &Job, old: &Manifest) -> Vec<String> {
    let of_sources =
        job.sources.iter().flat_map(|source| ["rejected", "warned"].map(|kind| format!("{kind}/{}", source.name)));
    let of_tables = job.tables.iter().flat_map(|table| {
        [table.name.clone()].into_iter().chain((!table.checks.is_empty()).then(|| format!("warned/{}", table.name)))
    });
    let is_in_place = |folder: &String| {
        job.format_of(folder).is_delta
            && !storage::capabilities(&job.output).atomic_rename
            && (old.delta.contains_key(folder) || old.files_in(folder).is_empty())
    };
    of_sources.chain(of_tables).filter(is_in_place).collect()
}

/// Refuses a table that Delta cannot describe.
pub fn check_columns(job: &Job, program: &Program) -> Result<()> {
    for query in program.queries.iter().filter(|query| query.table.format.is_delta) {
        if let Some(column) = Layout::new(query.schema.fields(), Vec::new()).column_with_twin_fields() {
            let cause =
                format!("`{column}` has two fields that differ only in their case, which a Delta table cannot have");
            return Err(job.file.error(&query.table.sql.span, cause, "rename one of them"));
        }
    }
    Ok(())
}

impl Context<'_> {
    /// `None` unless the folder is that of a Delta table.
    pub(super) fn delta_files(&self, folder: &str) -> Option<DeltaFiles> {
        self.job.format_of(folder).is_delta.then(|| DeltaFiles {
            in_place: self.in_place.iter().any(|own| own == folder).then(|| self.job.output.join(folder)),
            ending: self.attempt.file_ending(),
            prefixes: Vec::new(),
        })
    }

    /// The Delta tables that `new` is to have, as far as the job file describes them.
    pub(super) fn delta_tables(&self, old: &Manifest, new: &Manifest) -> BTreeMap<String, DeltaTable> {
        let (job, mut tables) = (self.job, BTreeMap::new());
        let mut add = |folder: String, schema: &Schema, partition_by: &[String]| {
            if let Some(keep_versions) = job.format_of(&folder).delta() {
                let layout = Layout::new(schema.fields(), partition_by.to_vec());
                tables.insert(
                    folder,
                    DeltaTable { layout, keep_seconds: keep_versions.as_secs(), ..DeltaTable::default() },
                );
            }
        };
        for source in &job.sources {
            for kind in ["rejected", "warned"] {
                add(format!("{kind}/{}", source.name), &failed_rows_schema(source), &source.partition_names());
            }
        }
        for query in self.queries() {
            let (table, warned) = (&query.table, format!("warned/{}", query.table.name));
            add(table.name.clone(), &query.schema, &table.partition_by);
            if !table.checks.is_empty() || !new.files_in(&warned).is_empty() {
                add(warned, &failing_rows_schema(&query.schema), &table.partition_by);
            }
        }
        // A table that stays although it has left the job, and all that `--select` leaves out.
        let is_retired = |folder: &String| match self.request.select.is_empty() {
            true => new.tables.contains_key(folder) && job.tables.iter().all(|table| table.name != *folder),
            false => !job.has(folder.rsplit('/').next().unwrap_or(folder)),
        };
        tables.extend(
            old.delta.iter().filter(|(name, _)| is_retired(name)).map(|(name, table)| (name.clone(), table.clone())),
        );
        tables
    }
}
