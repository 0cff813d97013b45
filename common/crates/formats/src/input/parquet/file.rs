//! Gives the `parquet` crate access to a stored file, and keeps the errors that are not the file's fault.

use std::io::{self, BufReader, Read};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaDataOptions, ParquetMetaDataReader, ParquetStatisticsPolicy};
use parquet::file::reader::{ChunkReader, Length};
use parquet::schema::types::SchemaDescriptor;
use thresher_base::error::find_wrapped_error;
use thresher_base::{Error, Location, Result};
use thresher_storage::Reader;

use super::PageHeaders;
use super::failure::{DecodeError, Report, call_parquet_crate, catch_panic};
use super::repair::{self, Repaired};

#[cfg(test)]
use super::faults::{self, Fault};

const REMEDY: &str = "write or copy it again, or move it out of the source";
/// Enough for a page header, which is all that the crate reads as a stream.
const HEADER_BYTES: usize = 1024;

#[derive(Clone)]
pub struct ParquetFile {
    reader: Reader,
    /// The first error of storage or of our own code. The crate passes errors on as text, so it is kept here.
    failure: Arc<OnceLock<Error>>,
    page_headers: Option<Arc<PageHeaders>>,
}

impl ParquetFile {
    pub fn new(reader: &Reader) -> Self {
        Self { reader: reader.clone(), failure: Arc::default(), page_headers: None }
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// From now on, reading a page header fails unless it is one of these.
    pub fn verify_page_headers(&mut self, headers: PageHeaders) {
        self.page_headers = Some(Arc::new(headers));
    }

    /// Reads the file's metadata. `schema` takes the place of the file's own.
    pub fn footer(&self, schema: Option<SchemaDescriptor>) -> Result<ArrowReaderMetadata> {
        let mut options = ArrowReaderOptions::new()
            .with_encoding_stats_as_mask(true)
            .with_column_stats_policy(ParquetStatisticsPolicy::SkipAll)
            .with_size_stats_policy(ParquetStatisticsPolicy::SkipAll);
        let schema = schema.map(Arc::new);
        if let Some(schema) = &schema {
            options = options.with_parquet_schema(schema.clone());
        }
        // The Arrow schema in the metadata may name a type that is unknown here. The data can be read without it.
        let load = |options| call_parquet_crate(|| ArrowReaderMetadata::load(self, options)).ok();
        let mut footer = load(options.clone()).or_else(|| load(options.clone().with_skip_arrow_metadata(true)));
        if self.failure.get().is_none() && footer.as_ref().is_none_or(|footer| repair::is_faulty(footer.metadata())) {
            footer = self.repaired_footer(schema, options.with_skip_arrow_metadata(true)).or(footer);
        }
        let failure = || self.failure().or_else(|| self.encryption_error());
        footer
            .filter(has_valid_row_counts)
            .ok_or_else(|| failure().unwrap_or_else(|| unreadable_footer(self.location())))
    }

    /// The footer, and the offset at which it starts.
    fn read_repaired(&self) -> Option<(Repaired, u64)> {
        let end = self.len().checked_sub(8)?;
        let length =
            u32::from_le_bytes(*self.read_bytes(end, 8).ok().filter(|tail| tail.ends_with(b"PAR1"))?.first_chunk()?);
        let start = end.checked_sub(length.into())?;
        Some((repair::without_foreign_fields(&self.read_bytes(start, length as usize).ok()?)?, start))
    }

    fn repaired_footer(
        &self,
        schema: Option<Arc<SchemaDescriptor>>,
        options: ArrowReaderOptions,
    ) -> Option<ArrowReaderMetadata> {
        let (repaired, start) = self.read_repaired().filter(|(repaired, _)| !repaired.is_encrypted)?;
        let mut decoding = ParquetMetaDataOptions::new().with_encoding_stats_as_mask(true);
        schema.into_iter().for_each(|schema| decoding.set_schema(schema));
        let metadata = call_parquet_crate(|| {
            ParquetMetaDataReader::decode_metadata_with_options(&repaired.footer, Some(&decoding))
        });
        let metadata = repair::with_whole_chunks(metadata.ok()?, start as i64).ok()?;
        call_parquet_crate(|| ArrowReaderMetadata::try_new(Arc::new(metadata), options)).ok()
    }

    fn encryption_error(&self) -> Option<Error> {
        let has_encrypted_footer = self.read_bytes(self.len().checked_sub(4)?, 4).ok()?.starts_with(b"PARE");
        (has_encrypted_footer || self.read_repaired()?.0.is_encrypted).then(|| {
            let remedy = "Thresher has no keys; write a copy that is not encrypted, with a program that has them";
            Error::input(self.location(), "this Parquet file is encrypted", remedy)
        })
    }

    /// The error for an input file whose row group with this index could not be decoded.
    pub(super) fn row_group_error(&self, group: usize) -> Error {
        self.failure().or_else(|| self.encryption_error()).unwrap_or_else(|| {
            let cause = format!(
                "row group {} of this Parquet file is corrupt: a page fails its checksum, or cannot be decoded",
                group + 1
            );
            Error::input(self.location(), cause, REMEDY)
        })
    }

    /// What went wrong in storage or in our own code. If there is such an error, the file is not to blame.
    pub fn failure(&self) -> Option<Error> {
        self.failure.get().cloned().or(self.reader.check_unchanged().err())
    }

    /// Runs code of ours in the midst of decoding. If it panics, that becomes the file's [`Self::failure`].
    pub(super) fn run_own_code<T>(&self, call: impl FnOnce() -> T) -> Result<T, DecodeError> {
        catch_panic(Report::ToHook, call).map_err(|error| DecodeError::new(self.record_failure(error)))
    }

    fn record_failure(&self, error: Error) -> &Error {
        self.failure.get_or_init(|| error)
    }

    fn location(&self) -> &Location {
        self.reader.location()
    }

    fn open_stream(&self, start: u64) -> Result<Box<dyn Read + Send>, ParquetError> {
        let Some(headers) = &self.page_headers else { return Ok(Box::new(self.reader.stream(start))) };
        // The crate also asks for a stream after a header that it has read already, and then leaves it unread.
        let Some(header) = headers.at(start) else { return Ok(Box::new(io::empty())) };
        let bytes = self.read_bytes(start, (header.range.end - start) as usize)?;
        if !header.matches(&bytes) {
            return Err(ParquetError::General("a page header does not match its checksum".into()));
        }
        Ok(Box::new(io::Cursor::new(bytes)))
    }

    fn read_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        #[cfg(test)]
        faults::panic_if_injected(Fault::StoragePanic);
        let end = start.checked_add(length as u64).filter(|end| *end <= self.len());
        let end = end.ok_or_else(|| ParquetError::EOF("a range lies outside the file".into()))?;
        self.reader.range(start..end).map_err(|error| ParquetError::General(self.record_failure(error).to_string()))
    }
}

/// Whether no row group has a negative number of rows, and their sum does not overflow.
fn has_valid_row_counts(footer: &ArrowReaderMetadata) -> bool {
    let mut counts = footer.metadata().row_groups().iter().map(|group| group.num_rows());
    counts.try_fold(0i64, |sum, rows| sum.checked_add(rows).filter(|_| rows >= 0)).is_some()
}

pub fn unreadable_footer(file: &Location) -> Error {
    Error::input(file, "this Parquet file is corrupt or cut short: its footer cannot be read", REMEDY)
}

impl Length for ParquetFile {
    fn len(&self) -> u64 {
        self.reader.size()
    }
}

/// The crate calls these from inside [`call_parquet_crate`], where a panic of ours would be taken for one of the crate's.
impl ChunkReader for ParquetFile {
    type T = BufReader<PageHeaderStream>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        let stream = self.run_own_code(|| self.open_stream(start)).map_err(as_parquet_error)??;
        Ok(BufReader::with_capacity(HEADER_BYTES, PageHeaderStream { stream, file: self.clone() }))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.run_own_code(|| self.read_bytes(start, length)).map_err(as_parquet_error)?
    }
}

fn as_parquet_error(error: DecodeError) -> ParquetError {
    ParquetError::General(error.to_string())
}

/// A stream of the file's bytes, which records its errors in the file.
pub struct PageHeaderStream {
    stream: Box<dyn Read + Send>,
    file: ParquetFile,
}

impl Read for PageHeaderStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = self.file.run_own_code(|| self.stream.read(buffer)).map_err(as_parquet_error)?;
        result.inspect_err(|error| {
            if let Some(own) = find_wrapped_error(error) {
                self.file.record_failure(own);
            }
        })
    }
}
