//! Stores the rows of the processed partitions, so that they outlive their files.

use std::collections::BTreeMap;

use thresher_base::digest::Digest;
use thresher_base::{Error, Result};
use thresher_common::plan::{Step, StepExec, work_list};
use thresher_common::quality::{JudgedSplit, RowsToStore};
use thresher_common::step::message::parse_json_messages;
use thresher_common::table::{WriteTable, WrittenFile};
use thresher_formats::input::stored::RowSchema;
use thresher_formats::output::PartitionKey;

use super::Context;
use super::build::staged_file;
use super::judge::Verdicts;
use super::review::Judged;
use crate::manifest::{Manifest, STORED_ROWS, StoredFile, StoredRows};
use crate::plan::sources::{PartitionInput, SourcePlan};

/// Stages the rows, and adds them to the partitions that `new` already has.
pub fn store(context: &Context, verdicts: &Verdicts, new: &mut Manifest) -> Result<()> {
    for (index, plan) in verdicts.plans.iter().enumerate() {
        let partitions: Vec<_> = verdicts.processed(index).filter(|(key, _)| plan.stores_rows_of(key)).collect();
        let mut files = write(context, plan, &partitions)?;
        let lost = || {
            Error::internal(format!("the rows of {} that were stored are not those that were read", plan.source.name))
        };
        let stored = new.sources.get_mut(&plan.source.name).ok_or_else(lost)?;
        let schema = RowSchema::of(&plan.source);
        let schema_digest = Digest::of(&schema);
        for (key, judged) in partitions {
            let files = files.remove(key).unwrap_or_default();
            let rows = describe(plan, key, judged, schema_digest.clone(), files).ok_or_else(lost)?;
            stored.partitions.get_mut(key).ok_or_else(lost)?.rows = Some(rows);
            stored.layouts.extend(judged.layouts.clone());
        }
        stored.schemas.insert(schema_digest, schema);
        stored.remove_unused_layouts();
    }
    Ok(())
}

/// `None` unless the files have as many rows as the inputs, and as were judged.
fn describe(
    plan: &SourcePlan,
    key: &PartitionKey,
    judged: &Judged,
    schema: Digest,
    files: Vec<StoredFile>,
) -> Option<StoredRows> {
    let before = plan.stored.partitions.get(key).and_then(|stored| stored.rows.as_ref());
    let input = |input| match input {
        PartitionInput::Listed(file) => judged.inputs.get(&file.input.path).cloned(),
        PartitionInput::Expired(index, _) => before?.inputs.get(index).cloned(),
    };
    let inputs: Vec<(u64, Digest)> = plan.inputs(key).into_iter().map(input).collect::<Option<_>>()?;
    let counts = [inputs.iter().map(|(rows, _)| rows).sum::<u64>(), files.iter().map(|file| file.rows).sum()];
    let had_all_raw = plan.partitions[key].expired.is_empty() || before?.all_raw;
    let all_raw = plan.source.raw.is_all() && had_all_raw && judged.counts.accepted == judged.counts.warned;
    (counts == [judged.counts.read; 2]).then_some(StoredRows { schema, files, inputs, all_raw })
}

/// Returns each partition's files, in the order of its rows.
fn write<'k>(
    context: &Context,
    plan: &SourcePlan,
    partitions: &[(&'k PartitionKey, &Judged)],
) -> Result<BTreeMap<&'k PartitionKey, Vec<StoredFile>>> {
    let (mut splits, mut keys): (Vec<JudgedSplit>, Vec<&PartitionKey>) = Default::default();
    for (key, judged) in partitions {
        for judged in judged.splits.iter().filter(|split| split.counts.read > 0) {
            // Splits were numbered within their round.
            let mut judged = judged.clone();
            judged.split.id = splits.len() as u32;
            splits.push(judged);
            keys.push(key);
        }
    }
    let mut files: BTreeMap<&PartitionKey, Vec<StoredFile>> = BTreeMap::new();
    if splits.is_empty() {
        return Ok(files);
    }
    let (name, rows) = (&plan.source.name, RowsToStore { source: plan.source.clone() });
    let (folder, stage) = (format!("{STORED_ROWS}/{name}"), format!("store {name}"));
    let write =
        WriteTable { delta_encoding: true, ..WriteTable::new(&folder, &context.staged, &[rows.split_column()]) };
    context
        .begin_stage(&format!("storing the rows of {name}"), splits.iter().map(|judged| judged.split.weight()).sum());
    let work = work_list(&splits, |judged| judged.split.weight(), &context.parallelism())?;
    let plan = StepExec::plan(&stage, Step::WriteTable(write), StepExec::plan(&stage, Step::RowsToStore(rows), work));
    let written = parse_json_messages::<WrittenFile>(&context.execute(&format!("storing {name}"), plan)?)?;

    let split_of = |file: &WrittenFile| file.partition.values().pop()?.1?.parse::<usize>().ok();
    let mut written: Vec<_> = written.into_iter().map(|file| (split_of(&file), file)).collect();
    // One task writes a split, and reports its files in order.
    written.sort_by_key(|(split, _)| *split);
    for (split, file) in written {
        let key =
            *split.and_then(|split| keys.get(split)).ok_or_else(|| Error::internal("rows of no split were stored"))?;
        files.entry(key).or_default().push(staged_file(&folder, &WrittenFile { partition: key.clone(), ..file }));
    }
    Ok(files)
}
