//! The ranges in which a partition's stored rows are read.

use std::ops::Range;

use thresher_base::{Error, Location, Result};
use thresher_common::quality::{Counts, JudgedSplit, PartitionedFile, Split};
use thresher_formats::input::FileRange;
use thresher_formats::input::stored::{RowSchema, StoredFormat, StoredMode};
use thresher_formats::output::PartitionKey;
use thresher_storage::FileRef;

use super::folders::stored_path_values;
use super::sources::SourcePlan;
use crate::manifest::{StoredFile, StoredRows};

/// Expired inputs of one partition that are judged again like one file.
pub struct ExpiredInputs {
    /// The path of the first.
    pub name: String,
    pub path_values: Vec<(usize, String)>,
    pub ranges: Vec<FileRange>,
}

/// A file of stored rows as a split that gives the accepted ones. It has no counts.
pub fn as_judged(stored: &StoredFile, file: FileRef) -> JudgedSplit {
    let format = StoredFormat { fingerprint: stored.fingerprint(), mode: StoredMode::AsJudged };
    let file_range = FileRange::of_stored_rows(file, 0..stored.rows, format, Vec::new());
    let file = PartitionedFile {
        file_range,
        name: stored.path.clone(),
        path_values: Vec::new(),
        rows: stored.rows,
        first_line: 0,
    };
    JudgedSplit::new(Split { id: 0, files: vec![file], ..Split::default() }, None, Counts::default())
}

/// The rows of the stored inputs at these indices, in this order.
pub fn as_input(
    output: &Location,
    plan: &SourcePlan,
    key: &PartitionKey,
    inputs: &[usize],
) -> Result<Vec<ExpiredInputs>> {
    let inconsistent =
        || Error::internal(format!("the manifest does not describe the stored rows of {}", plan.source.name));
    let stored = &plan.stored.partitions[key];
    let rows = stored.rows.as_ref().filter(|rows| rows.inputs.len() == stored.inputs.len()).ok_or_else(inconsistent)?;
    let schema = plan.stored.schemas.get(&rows.schema).ok_or_else(inconsistent)?;
    let spans = spans(rows.inputs.iter().map(|(rows, _)| *rows));
    let path_values = |input: usize| stored_path_values(&plan.source, &stored.inputs[input].path, key);

    let with_rows: Vec<usize> = inputs.iter().copied().filter(|&input| !spans[input].is_empty()).collect();
    // What is parsed again shows a decimal mark or an order of dates for its own file alone.
    let is_read_as_stored = *schema == RowSchema::of(&plan.source);
    let continues = |&one: &usize, &next: &usize| {
        is_read_as_stored
            && spans[one].end == spans[next].start
            && rows.inputs[one].1 == rows.inputs[next].1
            && path_values(one) == path_values(next)
    };
    let group = |inputs: &[usize]| {
        let (first, last) = (inputs[0], inputs[inputs.len() - 1]);
        let layout = plan.stored.layouts.get(&rows.inputs[first].1).ok_or_else(inconsistent)?;
        let mode = StoredMode::AsInput { schema: Box::new(schema.clone()), layout: layout.clone() };
        let path_values = path_values(first);
        let ranges = ranges(output, rows, spans[first].start..spans[last].end, &mode, &path_values);
        Ok(ExpiredInputs { name: stored.inputs[first].path.clone(), path_values, ranges })
    };
    with_rows.chunk_by(continues).map(group).collect()
}

/// One for each file that has some of the `wanted` rows.
fn ranges(
    output: &Location,
    rows: &StoredRows,
    wanted: Range<u64>,
    mode: &StoredMode,
    path_values: &[(usize, String)],
) -> Vec<FileRange> {
    let files = rows.files.iter().zip(spans(rows.files.iter().map(|file| file.rows)));
    let range = |(stored, span): (&StoredFile, Range<u64>)| {
        let own = wanted.start.max(span.start) - span.start..wanted.end.min(span.end) - span.start;
        let format = StoredFormat { fingerprint: stored.fingerprint(), mode: mode.clone() };
        FileRange::of_stored_rows(
            stored.in_output(output),
            own,
            format,
            path_values.iter().map(|(column, _)| *column).collect(),
        )
    };
    files.filter(|(_, span)| span.start < wanted.end && wanted.start < span.end).map(range).collect()
}

/// Where each of several lengths lies, if they follow each other from 0.
fn spans(lengths: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
    let mut end = 0;
    let span = |length| {
        end += length;
        end - length..end
    };
    lengths.map(span).collect()
}
