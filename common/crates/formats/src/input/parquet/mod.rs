//! Reads Parquet. A file range of such a file is a range of its rows.

mod failure;
#[cfg(test)]
pub mod faults;
mod file;
mod flat;
mod footer;
mod group;
mod in_table;
mod logical_types;
mod page_headers;
mod reader;
mod rebase;
mod repair;
mod repetition;
mod schema;

use std::ops::Range;

use parquet::arrow::arrow_reader::ArrowReaderMetadata;

pub use self::failure::call_parquet_crate;
pub use self::file::{ParquetFile, unreadable_footer};
pub use self::footer::ParquetFooter;
pub(super) use self::footer::decoded_schema;
pub use self::group::{RowGroupReader, Selection};
pub use self::in_table::{FieldIdentity, InTable, Shape, TableField};
pub use self::logical_types::{format_interval, format_uuid};
pub use self::page_headers::PageHeaders;
pub use self::reader::ParquetReader;
pub use self::repair::varint;
use self::schema::FieldIndex;
use super::names::{Names, too_many_columns};
use super::{MAX_COLUMNS, Notes, folded};
use thresher_base::{Error, Result};
use thresher_job::Source;
use thresher_storage::Reader;

/// Ranges of rows, with their weights.
type WeightedRanges = Vec<(Range<u64>, u64)>;

struct RowGroupSize {
    rows: u64,
    /// As stored, after compression.
    bytes: u64,
}

/// Checks the file's columns against the source's, and divides its rows into ranges of about `target_weight`.
pub fn probe(
    source: &Source,
    reader: &Reader,
    table: Option<&InTable>,
    path_columns: &[usize],
    target_weight: u64,
) -> Result<(Notes, WeightedRanges)> {
    let file = ParquetFile::new(reader);
    let footer = table.map_or_else(|| file.footer(None), |table| table.footer(&file))?;
    if footer.schema().fields().len() > MAX_COLUMNS {
        return Err(too_many_columns(reader.location()));
    }
    let fields = FieldIndex::new(footer.schema().fields(), 0).for_columns(&source.columns);
    let groups = footer.metadata().row_groups().iter().filter(|group| group.num_rows() > 0);
    let groups: Vec<RowGroupSize> = groups
        .map(|group| {
            let sizes = group.columns().iter().map(|chunk| chunk.compressed_size().max(0) as u64);
            RowGroupSize { rows: group.num_rows() as u64, bytes: sizes.fold(0, u64::saturating_add).min(reader.size()) }
        })
        .collect();
    // A data frame without rows is often written without its columns too.
    let is_in_file = |column: usize| groups.is_empty() || fields.locate(&source.columns[column]).is_some();
    // A table's column is null in the files from before it was added.
    let of_table = Names::new(table.iter().flat_map(|table| table.fields.iter().map(|field| &*field.name)));
    let is_in_table =
        |name: &String| name.split('.').take(1).chain([&**name]).any(|name| of_table.find(name).is_some());
    let is_stored = |column: usize| is_in_file(column) || source.columns[column].from.iter().any(is_in_table);
    if !groups.is_empty() {
        if let Some(index) = pandas_range_index(&footer) {
            let absent =
                (0..source.columns.len()).filter(|column| !path_columns.contains(column) && !is_stored(*column));
            if absent.flat_map(|column| &source.columns[column].from).any(|name| folded(name) == folded(&index)) {
                let cause = format!("`{index}` was its index in pandas, which did not store it as a column");
                return Err(Error::input(reader.location(), cause, "save it again with `to_parquet(index=True)`"));
            }
        }
        fields.names.require(source, reader.location(), path_columns, is_stored)?;
    }
    let is_current = |field: usize| table.is_none() || !footer.schema().field(field).name().is_empty();
    let columns = footer.parquet_schema().num_columns();
    Ok((fields.names.notes(source, is_stored, is_current), divide_rows(&groups, columns, target_weight)))
}

/// The name of a `RangeIndex`, of which pandas stores only the start and the step, in the key-value metadata.
fn pandas_range_index(footer: &ArrowReaderMetadata) -> Option<String> {
    let entries = footer.metadata().file_metadata().key_value_metadata()?;
    let pandas = entries.iter().find(|entry| entry.key == "pandas")?.value.as_ref()?;
    let pandas: serde_json::Value = serde_json::from_str(pandas).ok()?;
    pandas["index_columns"][0]["name"].as_str().map(str::to_owned)
}

const NARROW_COLUMNS: usize = 32;

/// Joins small row groups, and divides those that are far over `target_weight`.
fn divide_rows(groups: &[RowGroupSize], columns: usize, target_weight: u64) -> WeightedRanges {
    // Each part of a row group decodes a dictionary and a page of every column, so wide files have larger parts.
    let part_weight = target_weight.saturating_mul(columns.div_ceil(NARROW_COLUMNS).max(1) as u64);
    let mut ranges = WeightedRanges::new();
    let mut start = 0;
    for &RowGroupSize { rows, bytes } in groups {
        // Rows that compress to nothing are still work. The bound is for footers that overstate them.
        let weight = bytes.max(rows.min(bytes.saturating_mul(1000))).max(1);
        let end = start + rows;
        match ranges.last_mut() {
            Some((last, last_weight)) if last_weight.saturating_add(weight) <= target_weight => {
                last.end = end;
                *last_weight += weight;
            }
            _ => {
                let count = if weight / 2 > part_weight { weight.div_ceil(part_weight).min(rows) } else { 1 };
                let step = rows.div_ceil(count);
                let starts = (start..end).step_by(step as usize);
                ranges.extend(starts.map(|first| (first..end.min(first + step), weight.div_ceil(count))));
            }
        }
        start = end;
    }
    if ranges.is_empty() {
        ranges.push((0..0, 1));
    }
    ranges
}
