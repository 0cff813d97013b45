//! A source that is now partitioned in another way is made afresh, unless that would lose history.

use std::collections::HashSet;

use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Result};
use thresher_formats::output::PartitionKey;
use thresher_job::{History, OnRewrite, Source};

use crate::manifest::{InputFile, SourcePartition, StoredSource};
use crate::plan::listing::{Place, SourceFile};

/// Whether the partitions of `old` still mean the same under `new`. `whole` says that the listed `files` make the
/// source one partition. Fails if they do not, and some cannot be made again.
pub(super) fn is_partitioned_alike(
    source: &Source,
    old: &StoredSource,
    new: &StoredSource,
    whole: bool,
    files: &[SourceFile],
) -> Result<bool> {
    let was_whole = old.partitions.keys().any(PartitionKey::is_whole);
    let same_columns = (&old.partition_by, old.dated) == (&new.partition_by, new.dated);
    if same_columns && (files.is_empty() || was_whole == (whole || new.partition_by.is_empty())) {
        return Ok(true);
    }
    let was_read: HashSet<_> =
        old.partitions.values().flat_map(|stored| &stored.inputs).map(|input| &input.path).collect();
    let keeps_expired = match source.history.on_rewrite {
        Some(OnRewrite::Add) => true,
        Some(OnRewrite::Replace) => files.iter().all(|file| was_read.contains(&file.input.path)),
        None => source.history.mode == History::Keep,
    };
    // Otherwise a source that was one partition is replaced by whatever files it has now.
    if was_whole && !files.is_empty() && !keeps_expired {
        return Ok(false);
    }
    let listed: HashSet<_> = files.iter().map(|file| &file.input.path).collect();
    let is_gone = |input: &InputFile| !listed.contains(&input.path);
    let is_overwritten = |input: &InputFile| input.content.is_some() && files.iter().all(|file| file.input != *input);
    let is_lost = |partition: &SourcePartition| match old.dated {
        true => partition.inputs.iter().any(|input| is_gone(input) || is_overwritten(input)),
        false if keeps_expired => partition.inputs.iter().any(is_gone),
        false => partition.inputs.iter().all(is_gone),
    };
    let lost: Vec<_> = old.partitions.iter().filter(|(_, partition)| is_lost(partition)).map(|(key, _)| key).collect();
    if lost.is_empty() {
        return Ok(false);
    }
    let change = match files.iter().find(|file| file.place == Place::Nowhere) {
        Some(file) if same_columns => {
            format!("{} is in no partition's folder, which makes the source one partition", file.input.path)
        }
        None if same_columns => "it was one partition, and all its files are now in partitions' folders".into(),
        _ => "its partition columns have changed".into(),
    };
    Err(Error::input(
        &source.location,
        format!(
            "the source `{}` cannot be partitioned afresh: {change}, but the input of {} is gone",
            source.name,
            abbreviated_list(lost.iter().map(|key| if key.is_whole() { "its stored rows" } else { key.as_str() }))
        ),
        "undo the change, or give that history up with --full-refresh",
    ))
}
