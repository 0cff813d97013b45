//! Parquet. A piece is a range of the file's rows.

mod file;
mod flat;
mod group;
mod packed;
mod page_headers;
mod raw;
mod reader;
mod schema;

use std::ops::Range;

use parquet::arrow::arrow_reader::ArrowReaderMetadata;

pub use self::file::{ParquetFile, guarded, no_footer};
pub use self::group::{GroupReader, Selection};
pub use self::page_headers::PageHeaders;
pub use self::reader::ParquetReader;
use self::schema::Level;
use super::names::too_many_columns;
use super::{MAX_COLUMNS, Notes, folded};
use thresher_base::{Error, Result};
use thresher_job::Source;
use thresher_storage::Reader;

/// Ranges of rows, with their weights.
type Cuts = Vec<(Range<u64>, u64)>;

pub fn probe(source: &Source, reader: &Reader, given: &[usize], target: u64) -> Result<(Option<Notes>, Cuts)> {
    let footer = ParquetFile::new(reader).footer(None)?;
    if footer.schema().fields().len() > MAX_COLUMNS {
        return Err(too_many_columns(reader.location()));
    }
    let top = Level::new(footer.schema().fields(), 0);
    let groups = footer.metadata().row_groups().iter().filter(|group| group.num_rows() > 0);
    let groups: Vec<(u64, u64)> = groups
        .map(|group| {
            let sizes = group.columns().iter().map(|chunk| chunk.compressed_size().max(0) as u64);
            (group.num_rows() as u64, sizes.fold(0, u64::saturating_add).min(reader.size()))
        })
        .collect();
    // A frame without rows is often written without its columns too.
    if !groups.is_empty() {
        if let Some(index) = range_index(&footer) {
            let lacking = source
                .columns
                .iter()
                .enumerate()
                .filter(|(at, column)| !given.contains(at) && top.place(column).is_none());
            if lacking.flat_map(|(_, column)| &column.from).any(|name| folded(name) == folded(&index)) {
                let cause = format!("`{index}` was its index in pandas, which did not store it as a column");
                return Err(Error::input(reader.location(), cause, "save it again with `to_parquet(index=True)`"));
            }
        }
        top.names.require(source, reader.location(), given, |column| top.place(&source.columns[column]).is_some())?;
    }
    Ok((top.names.notes(source), cut(&groups, target)))
}

/// The name of an index of evenly spaced numbers, of which pandas notes only the start and the step.
fn range_index(footer: &ArrowReaderMetadata) -> Option<String> {
    let notes = footer.metadata().file_metadata().key_value_metadata()?;
    let note = notes.iter().find(|note| note.key == "pandas")?.value.as_ref()?;
    let note: serde_json::Value = serde_json::from_str(note).ok()?;
    note["index_columns"][0]["name"].as_str().map(str::to_owned)
}

/// Joins small row groups and divides those far over `target`. Each is given as rows and stored bytes.
fn cut(groups: &[(u64, u64)], target: u64) -> Cuts {
    let mut cuts = Cuts::new();
    let mut start = 0;
    for &(rows, bytes) in groups {
        // Rows that compress to nothing are still work. The bound is for footers that overstate them.
        let weight = bytes.max(rows.min(bytes.saturating_mul(1000))).max(1);
        let end = start + rows;
        match cuts.last_mut() {
            Some((range, joined)) if joined.saturating_add(weight) <= target => {
                (range.end, *joined) = (end, *joined + weight)
            }
            _ => {
                let parts = if weight / 2 > target { weight.div_ceil(target).min(rows) } else { 1 };
                let step = rows.div_ceil(parts);
                let firsts = (start..end).step_by(step as usize);
                cuts.extend(firsts.map(|first| (first..end.min(first + step), weight.div_ceil(parts))));
            }
        }
        start = end;
    }
    if cuts.is_empty() {
        cuts.push((0..0, 1));
    }
    cuts
}
