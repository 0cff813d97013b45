//! Announces the rows that a run drops, and that exist nowhere else.

use thresher_base::parallel::try_map;
use thresher_base::wording::{abbreviated_list, counted};
use thresher_base::{Error, Result};
use thresher_formats::output::PartitionKey;
use thresher_job::Job;
use thresher_storage::{FileRef, digest_of, size_of};

use super::Context;
use crate::manifest::{InputFile, Manifest, SourcePartition};
use crate::plan::day_of;
use crate::plan::gates::{Loss, LossCause};
use crate::report::{LossReport, Report};
use crate::request::Scope;
use crate::store::CapturedFile;

/// Whether the input still has a file. An undated one must have the same content.
pub fn is_in_input(job: &Job, file: &InputFile) -> Result<bool> {
    let Ok(location) = job.input.resolve(&file.path) else { return Ok(false) };
    Ok(match (size_of(&location)?, &file.content) {
        (Some(size), Some(content)) => {
            size == file.size && digest_of(&FileRef { location, size, version: None })? == *content
        }
        (size, _) => size.is_some(),
    })
}

/// The loss if the inputs that `is_dropped` selects leave these partitions. Input that cannot be reached counts as gone.
pub fn of_partitions<'a>(
    job: &Job,
    (source, cause): (&str, LossCause),
    partitions: impl Iterator<Item = (&'a PartitionKey, &'a SourcePartition)>,
    is_dropped: impl Fn(&PartitionKey, &InputFile) -> bool + Sync,
) -> Vec<Loss> {
    let of_partition = |&(key, stored): &(&PartitionKey, &SourcePartition)| {
        let is_lost = |input: &InputFile| is_dropped(key, input) && !is_in_input(job, input).unwrap_or(false);
        let lost: Vec<usize> = (0..stored.inputs.len()).filter(|&index| is_lost(&stored.inputs[index])).collect();
        Ok(Loss::of_inputs(source, cause, key, stored, &lost))
    };
    let mut losses = Vec::new();
    for loss in try_map(&Vec::from_iter(partitions), of_partition).unwrap_or_default() {
        loss.add_to(&mut losses);
    }
    losses
}

/// What goes with the sources that the job no longer has.
pub fn of_retired_sources(job: &Job, scope: &Scope, old: &Manifest) -> Vec<Loss> {
    let cause = if *scope == Scope::FullRefresh { LossCause::FullRefresh } else { LossCause::Replaced };
    let retired = old.sources.iter().filter(|(name, stored)| job.source(name).is_none() && !stored.mirror);
    retired
        .flat_map(|(name, stored)| of_partitions(job, (name, cause), stored.partitions.iter(), |_, _| true))
        .collect()
}

/// The loss if these captured files go.
pub fn of_copies<'a>(job: &Job, copies: impl Iterator<Item = (&'a CapturedFile, LossCause)>) -> Vec<Loss> {
    let mut losses: Vec<Loss> = Vec::new();
    for (copy, cause) in copies.filter(|(copy, _)| !is_in_input(job, &copy.input).unwrap_or(false)) {
        let key = PartitionKey::new([("date", Some(copy.day.to_string().as_str()))]);
        match losses.iter_mut().find(|loss| (&loss.source, loss.cause) == (&copy.source, cause)) {
            Some(loss) => *loss.partitions.entry(key).or_default() += 1,
            None => losses.push(Loss {
                source: copy.source.clone(),
                cause,
                partitions: [(key, 1)].into(),
                is_upper_bound: false,
                is_of_copies: true,
            }),
        }
    }
    losses
}

/// `old` is the manifest that has the rows.
pub fn describe(loss: &Loss, old: &Manifest) -> LossReport {
    let is_dated = old.sources.get(&loss.source).is_some_and(|stored| stored.dated);
    let label = |key: &PartitionKey| match day_of(key).filter(|_| is_dated) {
        Some(day) => format!("date={day}"),
        None if key.is_whole() => "its only partition".into(),
        None => key.to_string(),
    };
    let mut partitions: Vec<String> = loss.partitions.keys().map(label).collect();
    partitions.sort();
    let count = loss.partitions.values().sum();
    let (rows, what) = match loss.is_of_copies {
        true => (0, format!("{} that an earlier run kept, and", counted(count, "unpublished file"))),
        false if loss.is_upper_bound => (count, format!("up to {}", counted(count, "row"))),
        false => (count, counted(count, "row")),
    };
    let action = match loss.cause {
        LossCause::Pruned => "pruning drops",
        LossCause::Dropped => "`drop` removes",
        LossCause::FullRefresh => "--full-refresh drops",
        LossCause::Replaced => "following the input drops",
        LossCause::Rollback => "the rollback drops",
    };
    let message =
        format!("{}: {action} {what} that the input no longer has: {}", loss.source, abbreviated_list(&partitions));
    LossReport { source: loss.source.clone(), cause: loss.cause, rows, partitions, message }
}

/// Stops a run whose user is to be asked first. Its report then has the losses.
pub(super) fn confirm(context: &Context, losses: &[Loss], old: &Manifest, report: &mut Report) -> Result<()> {
    if losses.is_empty() || !context.request.confirm {
        return Ok(());
    }
    report.losses = losses.iter().map(|loss| describe(loss, old)).collect();
    Err(Error::Cancelled)
}

/// For a run that is about to commit. They come first, since only the first warnings are shown.
pub fn announce(losses: &[Loss], old: &Manifest, report: &mut Report) {
    report.losses = losses.iter().map(|loss| describe(loss, old)).collect();
    report.warnings.splice(..0, report.losses.iter().map(|loss| loss.message.clone()));
}
