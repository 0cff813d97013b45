//! Writes the rejected and warned rows of the processed partitions, and verifies that none is lost.

use std::collections::BTreeMap;
use std::sync::Arc;

use thresher_base::{Error, Result};
use thresher_common::plan::{Step, StepExec, work_list};
use thresher_common::quality::{Counts, JudgedSplit, Rows, View};
use thresher_common::step::message::parse_json_messages;
use thresher_common::table::{SampleSpec, WriteTable, WrittenFile};
use thresher_formats::output::PartitionKey;
use thresher_job::Source;

use super::build::staged_file;
use super::judge::Verdicts;
use super::{Context, checks};
use crate::manifest::{SourcePartition, StoredSource};
use crate::pages::Details;

/// Returns the sources as the manifest will have them.
pub fn write(context: &Context, verdicts: &Verdicts, details: &mut Details) -> Result<BTreeMap<String, StoredSource>> {
    let mut sources = BTreeMap::new();
    for (index, plan) in verdicts.plans.iter().enumerate() {
        let mut processed: BTreeMap<PartitionKey, SourcePartition> = BTreeMap::new();
        for (key, judged) in verdicts.processed(index) {
            processed.insert(key.clone(), plan.manifest_entry(key, judged.counts.clone()));
        }
        let counts = processed.iter().map(|(key, partition)| (key, &partition.counts));
        let tripping = checks::tripping_reasons(&plan.source, counts.clone());
        let sampled =
            details.choose_sampled_reasons(&plan.source, &Counts::sum(counts.map(|(_, counts)| counts)), &tripping);
        let mut write = |kind| write_rows(context, verdicts, index, kind, &sampled, &mut processed, details);
        write(("rejected", Rows::Rejected, |counts| counts.read - counts.accepted))?;
        write(("warned", Rows::Warned, |counts| counts.warned))?;
        let mut stored = plan.stored.clone();
        stored.partitions.append(&mut processed);
        let is_processed =
            |key: &_| plan.partitions.get(key).is_some_and(|partition| partition.decision.is_processed());
        details.add_partitions(&plan.source.name, &stored, is_processed);
        sources.insert(plan.source.name.clone(), stored);
    }
    Ok(sources)
}

fn write_rows(
    context: &Context,
    verdicts: &Verdicts,
    index: usize,
    (kind, rows, count): (&str, Rows, fn(&Counts) -> u64),
    sampled: &[SampleSpec],
    processed: &mut BTreeMap<PartitionKey, SourcePartition>,
    details: &mut Details,
) -> Result<()> {
    let plan = &verdicts.plans[index];
    let source = &plan.source;
    let splits = verdicts.processed(index).flat_map(|(_, judged)| &judged.splits);
    let splits: Vec<_> = splits.filter(|split| count(&split.counts) > 0).collect();
    if splits.is_empty() {
        return Ok(());
    }
    let (folder, files) =
        (format!("{kind}/{}", source.name), stage(context, source, (kind, rows), &splits, Some(sampled))?);
    let lost = || {
        Error::internal(format!("the {kind} rows of {} that were written are not those that were counted", source.name))
    };
    let mut written: BTreeMap<PartitionKey, u64> = BTreeMap::new();
    for file in files {
        let key = if plan.is_whole() { PartitionKey::default() } else { file.partition.clone() };
        processed.get_mut(&key).ok_or_else(lost)?.files.push(staged_file(&folder, &file));
        *written.entry(key).or_default() += file.rows;
        details.add_samples(&source.name, file.samples);
    }
    let exact =
        processed.iter().all(|(key, partition)| written.get(key).copied().unwrap_or(0) == count(&partition.counts));
    if exact { Ok(()) } else { Err(lost()) }
}

/// Stages the rejected or the warned rows of these splits. Those that are to be published are also `sampled`.
pub fn stage(
    context: &Context,
    source: &Arc<Source>,
    (kind, rows): (&str, Rows),
    splits: &[&JudgedSplit],
    sampled: Option<&[SampleSpec]>,
) -> Result<Vec<WrittenFile>> {
    if splits.is_empty() {
        return Ok(Vec::new());
    }
    let folder = format!("{kind}/{}", source.name);
    let stage = format!("write {folder}");
    // Files need a column besides those in their path, and `_errors` is always one.
    let write = WriteTable {
        sampled: Some(sampled.unwrap_or_default().to_vec()),
        delta: sampled.and_then(|_| context.delta_files(&folder)),
        ..WriteTable::new(&folder, &context.staged, &source.partition_columns)
    };
    context.host.meter.begin(&stage, splits.iter().map(|split| split.split.weight()).sum());
    let work = work_list(splits, |split| split.split.weight(), &context.parallelism())?;
    let view =
        StepExec::plan(&stage, Step::View(View { source: source.clone(), rows, measure: None, sharing: None }), work);
    parse_json_messages(
        &context.execute(&format!("writing {folder}"), StepExec::plan(&stage, Step::WriteTable(write), view))?,
    )
}
