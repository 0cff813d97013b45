//! Chooses among the rows of one key by their values, for a source with `order_by` and for a Delta table.

use std::collections::BTreeMap;
use std::sync::Arc;

use thresher_base::{Error, Result};
use thresher_common::plan::{InputProvider, Step, StepExec};
use thresher_common::quality::KEY_HASH;
use thresher_common::step::message::parse_json_messages;
use thresher_common::table::{HashRows, WriteTable, WrittenFile};
use thresher_formats::output::{PartitionKey, TableFile};
use thresher_job::{Keep, Source};

use super::Context;
use super::build::{locate, staged_file};
use super::keeper::{Keeper, column_list};
use super::review::Judged;
use crate::plan::sources::SourcePlan;

/// Stages for each partition the hashes that [`thresher_common::quality::Split::outranked`] has. The partitions were
/// judged by `rules`, which are the source's without its key.
pub(super) fn outranked_rows<'k>(
    context: &Context,
    plan: &SourcePlan,
    rules: &Arc<Source>,
    partitions: &[(&'k PartitionKey, &Judged)],
) -> Result<Vec<(&'k PartitionKey, Vec<TableFile>)>> {
    if partitions.is_empty() {
        return Ok(Vec::new());
    }
    let source = &plan.source;
    let apart_by = if plan.is_whole() { &[][..] } else { &source.partition_columns };
    let (kept, deciding) = ([apart_by, &source.order_by].concat(), source.deciding_columns());
    let stage = format!("ranking the rows of {}", source.name);
    let write = |rows, partition_columns: usize| {
        let step = WriteTable::new(&source.name, &context.staged, &Vec::from_iter(0..partition_columns));
        let plan = StepExec::plan(&stage, Step::WriteTable(step), rows);
        let written: Vec<WrittenFile> =
            parse_json_messages(&context.execute_sql(&stage, plan, source.has_sensitive_column())?)?;
        let readable = |file: &WrittenFile| {
            let stored = staged_file("", file);
            stored.readable_at(locate(context, &stored), file.partition.clone())
        };
        Ok::<_, Error>(Vec::from_iter(written.iter().map(readable)))
    };

    let splits = Vec::from_iter(partitions.iter().flat_map(|(_, judged)| judged.splits_with_accepted_rows()));
    let count = partitions.iter().map(|(_, judged)| judged.counts.accepted).sum();
    let mut columns = [&kept[..], &deciding].concat();
    columns.sort_unstable();
    columns.dedup();
    let positions =
        |wanted: &[usize]| Vec::from_iter(wanted.iter().filter_map(|column| columns.binary_search(column).ok()));
    let rows = InputProvider::accepted(rules, &splits, count, &context.parallelism())?.read(columns.clone())?;
    let hash = HashRows::new(
        &rows.schema(),
        positions(&kept),
        &[("_key hash", &positions(&source.key)), ("_row hash", &positions(&deciding))],
    );
    let hashes = StepExec::plan(&stage, Step::HashRows(hash), rows);
    let schema = hashes.schema();
    let hashes = InputProvider::table(&stage, &schema, &write(hashes, apart_by.len())?, &context.parallelism())?;

    // Rows that tie in all that decides are left to the order of the files.
    let (key, row, direction) = (kept.len(), kept.len() + 1, if source.keep == Keep::Last { "DESC" } else { "ASC" });
    let order = (apart_by.len()..key).chain(source.is_delta.then_some(row));
    let order =
        Vec::from_iter(order.map(|column| format!("{} {direction} NULLS LAST", column_list(&schema, [column]))));
    let order = if order.is_empty() { String::new() } else { format!("ORDER BY {}", order.join(", ")) };
    let outer = String::from_iter((0..apart_by.len()).map(|column| column_list(&schema, [column]) + ", "));
    let sql = format!(
        "SELECT {outer}\"_row hash\" AS \"{KEY_HASH}\" \
         FROM (SELECT *, rank() OVER (PARTITION BY {outer}\"_key hash\" {order}) AS \"_place\" FROM hashes) WHERE \"_place\" > 1"
    );
    let (query, inputs) = Keeper::generated(&sql, [("hashes", hashes)])?;
    let files = context.with_session(|session| {
        write(futures::executor::block_on(query.plan(&stage, session, &inputs))?, apart_by.len())
    })?;
    let mut by_partition: BTreeMap<_, Vec<_>> = BTreeMap::new();
    files.into_iter().for_each(|file| by_partition.entry(file.partition.texts()).or_default().push(file));
    Ok(partitions.iter().map(|(key, _)| (*key, by_partition.remove(&key.texts()).unwrap_or_default())).collect())
}
