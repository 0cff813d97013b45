//! Plans all tables without building any.

use thresher_base::Result;
use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;
use thresher_sql::{Method, Query};

use super::planning::{Baseline, Planning};
use crate::manifest::{StoredFile, StoredTable, TablePartition};
use crate::plan::sources::SourcePlan;
use crate::plan::tables::{Findings, Lineage, TablePlan, TablePlanner};

/// Calls `visit` with each table's plan, in order, and with whether that needs no row to be read. Returns the planner, which has then recorded them all.
pub fn plan_tables<'a>(
    planning: &Planning<'a>,
    baseline: &'a Baseline,
    sources: &'a [SourcePlan],
    mut visit: impl FnMut(&'a Query, &mut TablePlan, bool),
) -> Result<TablePlanner<'a>> {
    let mut planner = planning.table_planner(baseline, sources);
    for query in &planning.program.queries {
        let stored = baseline.manifest.tables.get(&query.table.name);
        let lineage = match &query.method {
            Method::Traced(reads, _) => {
                Lineage::known(&planner, query, reads, baseline.manifest.states.get(&query.table.name))
            }
            _ => None,
        };
        let reach = lineage.as_ref().and_then(|all| Lineage::reach(all, query));
        let mut plan = planner.plan(query, stored, &Findings { reach, ..Findings::default() })?;
        visit(query, &mut plan, lineage.iter().flatten().all(|lineage| lineage.unknown.is_empty()));
        planner.record(query, &plan, &predicted_table(query, &plan, stored, planning.run), stored);
    }
    Ok(planner)
}

/// The table as its readers would find it. One that is built whole is taken to get the partitions that it has.
fn predicted_table(query: &Query, plan: &TablePlan, stored: Option<&StoredTable>, run: &str) -> StoredTable {
    let built = |version: &Digest| TablePartition {
        version: version.clone(),
        files: vec![StoredFile { path: run.to_owned(), ..StoredFile::default() }],
        ..TablePartition::default()
    };
    let mut table = plan.kept_table(query, stored);
    match plan.build.get(&PartitionKey::default()).filter(|_| !query.partition_columns.is_empty()) {
        Some(version) => {
            for key in stored.iter().flat_map(|stored| stored.partitions.keys()) {
                table.partitions.entry(key.clone()).or_insert_with(|| built(version));
            }
        }
        None => table.partitions.extend(plan.build.iter().map(|(key, version)| (key.clone(), built(version)))),
    }
    table
}
