//! Decodes a Parquet file that Thresher wrote, and fails unless it is what the manifest describes.

use std::collections::VecDeque;
use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData};
use serde::{Deserialize, Serialize};
use thresher_base::digest::Digest;
use thresher_base::limits::BATCH_ROWS;
use thresher_base::{Error, Location, Result};
use thresher_storage::{FileRef, Reader};

use crate::input::parquet::{PageHeaders, ParquetFile, RowGroupReader, Selection, call_parquet_crate, decoded_schema};

/// The footer's length and `PAR1`.
const TAIL_BYTES: u64 = 8;

/// What the manifest says of a file.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub rows: u64,
    /// The digest of its footer. Files of release 0.1 have none.
    pub checksum: Option<Digest>,
}

pub struct StoredFileReader {
    file: ParquetFile,
    metadata: ArrowReaderMetadata,
    /// Whether the footer had a checksum to match.
    is_verified: bool,
    projection: ProjectionMask,
    /// The row groups after the current one, each with the rows to read of it.
    groups: VecDeque<(usize, VecDeque<Range<usize>>)>,
    /// The current row group, and how many of its rows are still to be read.
    current: Option<(RowGroupReader, usize)>,
}

fn damaged(file: &Location, cause: impl Display) -> Error {
    Error::output(
        file,
        format!("this stored file is damaged: {cause}"),
        "restore it from a backup; or run `verify --repair`, or remove it and `submit`, to build it again from its input",
    )
}

/// Storage reports a file of another size as input that has changed.
fn storage_error(file: &Location, error: Error) -> Error {
    match error {
        Error::Input { .. } => damaged(file, "it does not have the size that was written"),
        other => other,
    }
}

/// The error for a file that could not be decoded. It is damaged, unless storage or our own code has failed.
fn decode_error(file: &ParquetFile, cause: impl Display) -> Error {
    let location = file.reader().location();
    file.failure().map_or_else(|| damaged(location, cause), |error| storage_error(location, error))
}

/// Runs a call into the `parquet` crate that parses the file's metadata.
fn parse<T>(file: &ParquetFile, call: impl FnOnce() -> Result<T, ParquetError>) -> Result<T> {
    call_parquet_crate(call).map_err(|cause| decode_error(file, cause))
}

fn verified_footer(file: &mut ParquetFile, stored: &FileRef, expected: &Fingerprint) -> Result<ParquetMetaData> {
    let (location, size) = (&stored.location, stored.size);
    let read_tail = |bytes: u64| {
        let start = size.checked_sub(bytes).ok_or_else(|| damaged(location, "its footer cannot be found"))?;
        file.reader().range(start..size).map_err(|error| storage_error(location, error))
    };
    let length = read_tail(TAIL_BYTES)?.first_chunk().map_or(0, |length| u32::from_le_bytes(*length));
    let bytes = read_tail(u64::from(length) + TAIL_BYTES)?;
    if expected.checksum.as_ref().is_some_and(|checksum| *checksum != Digest::of_bytes(&bytes)) {
        return Err(damaged(location, "its footer does not match the checksum in the manifest"));
    }
    let footer = parse(file, || ParquetMetaDataReader::decode_metadata(&bytes[..length as usize]))?;
    let mut rows = footer.row_groups().iter().map(|group| u64::try_from(group.num_rows()).ok());
    if rows.try_fold(0u64, |sum, rows| sum.checked_add(rows?)) != Some(expected.rows) {
        return Err(damaged(location, "it does not have the number of rows that was written"));
    }
    if let Some(headers) = PageHeaders::from_footer(footer.file_metadata()) {
        file.verify_page_headers(headers);
    }
    Ok(footer)
}

impl StoredFileReader {
    /// Reads those of the `wanted` columns that the file has. Its row groups are divided into `count` splits, and
    /// only the one at `index` is read.
    pub fn open(stored: &FileRef, expected: &Fingerprint, wanted: &Schema, index: u64, count: u64) -> Result<Self> {
        let mut reader = Self::open_all(stored, expected, &|name| wanted.index_of(name).is_ok())?;
        let groups = reader.groups.len() as u64;
        reader.groups.truncate((groups * (index + 1) / count) as usize);
        reader.groups.drain(..(groups * index / count) as usize);
        Ok(reader)
    }

    /// The file's columns and row groups.
    pub fn footer(stored: &FileRef, expected: &Fingerprint) -> Result<(SchemaRef, Vec<RowGroupMetaData>)> {
        let Self { metadata, .. } = Self::open_all(stored, expected, &|_| false)?;
        Ok((metadata.schema().clone(), metadata.metadata().row_groups().to_vec()))
    }

    /// Decodes the whole file, and so checks all of it.
    pub fn verify(stored: &FileRef, expected: &Fingerprint) -> Result<()> {
        let mut reader = Self::open_all(stored, expected, &|_| true)?;
        while reader.next_batch()?.is_some() {}
        Ok(())
    }

    /// Reads these rows, which are in ascending order, of the columns with these names.
    pub(super) fn open_rows(
        stored: &FileRef,
        expected: &Fingerprint,
        names: &[&str],
        rows: &[Range<usize>],
    ) -> Result<Self> {
        let mut reader = Self::open_all(stored, expected, &|name| names.contains(&name))?;
        let mut start = 0;
        for (_, selected) in &mut reader.groups {
            let end = start + selected[0].end;
            let overlapping = rows.iter().filter(|range| range.start < end && range.end > start);
            *selected = overlapping.map(|range| range.start.max(start) - start..range.end.min(end) - start).collect();
            start = end;
        }
        reader.groups.retain(|(_, selected)| !selected.is_empty());
        Ok(reader)
    }

    fn open_all(stored: &FileRef, expected: &Fingerprint, is_wanted: &dyn Fn(&str) -> bool) -> Result<Self> {
        let reader = Reader::open(stored).map_err(|error| storage_error(&stored.location, error))?;
        let mut file = ParquetFile::new(&reader);
        let footer = Arc::new(verified_footer(&mut file, stored, expected)?);
        let found = parse(&file, || ArrowReaderMetadata::try_new(footer.clone(), ArrowReaderOptions::new()))?;
        let with_views = decoded_schema(&found);
        let options = ArrowReaderOptions::new().with_schema(with_views.clone());
        let metadata = parse(&file, || ArrowReaderMetadata::try_new(footer.clone(), options))?;

        let roots = (0..with_views.fields().len()).filter(|&index| is_wanted(with_views.field(index).name()));
        let projection = ProjectionMask::roots(metadata.parquet_schema(), roots);
        let all_rows = footer.row_groups().iter().map(|group| std::iter::once(0..group.num_rows() as usize).collect());
        let groups = all_rows.enumerate().collect();
        Ok(Self { file, metadata, is_verified: expected.checksum.is_some(), projection, groups, current: None })
    }

    /// Skips the row groups that `may_match` refuses. That can ask for the least and the greatest value of a column.
    ///
    /// Statistics are trusted only in a footer that has its checksum, since some writers get them wrong.
    pub fn retain_groups(&mut self, may_match: impl Fn(&dyn Fn(&Field) -> Option<[ArrayRef; 2]>) -> bool) {
        let (schema, footer) = (self.metadata.schema(), &self.metadata);
        self.groups.retain(|(group, _)| {
            let group = footer.metadata().row_group(*group);
            may_match(&|field| {
                let stored = schema.field_with_name(field.name()).ok().filter(|_| self.is_verified)?;
                (stored.data_type() == field.data_type()).then_some(())?;
                let statistics = StatisticsConverter::try_new(field.name(), schema, footer.parquet_schema()).ok()?;
                Some([statistics.row_group_mins([group]).ok()?, statistics.row_group_maxes([group]).ok()?])
            })
        });
    }

    pub fn location(&self) -> &Location {
        self.file.reader().location()
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some((batches, rows_left)) = &mut self.current {
                match batches.next_batch().map_err(|cause| decode_error(&self.file, cause))? {
                    Some(batch) if batch.num_rows() <= *rows_left => {
                        *rows_left -= batch.num_rows();
                        return Ok(Some(batch));
                    }
                    None if *rows_left == 0 => self.current = None,
                    _ => return Err(damaged(self.location(), "its pages do not have the rows that its footer counts")),
                }
            }
            let Some((group, selected)) = self.groups.pop_front() else { return Ok(None) };
            let stored = self.metadata.metadata().row_group(group);
            let leaves = (0..stored.num_columns()).filter(|&leaf| self.projection.leaf_included(leaf)).collect();
            let rows = selected.iter().map(Range::len).sum();
            let selection = Selection { group, leaves, rows: selected, batch_rows: BATCH_ROWS };
            let batches = RowGroupReader::new(&self.file, self.metadata.clone(), selection);
            self.current = Some((batches.map_err(|cause| decode_error(&self.file, cause))?, rows));
        }
    }
}
