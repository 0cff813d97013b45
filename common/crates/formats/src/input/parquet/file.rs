//! Gives the `parquet` crate access to a stored file, and turns its failures into ours.

use std::cell::Cell;
use std::io::{self, BufReader, Read};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Once, OnceLock};

use bytes::Bytes;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetStatisticsPolicy;
use parquet::file::reader::{ChunkReader, Length};
use parquet::schema::types::SchemaDescriptor;
use thresher_base::error::find_own;
use thresher_base::{Error, Location, Result};
use thresher_storage::Reader;

use super::PageHeaders;

const REMEDY: &str = "write or copy it again, or move it out of the source";
/// Enough for a page's header, which is all that is read as a stream.
const HEADER_BYTES: usize = 1024;

#[derive(Clone)]
pub struct ParquetFile {
    reader: Reader,
    /// The crate passes errors on as text, so the storage's own is kept here.
    failure: Arc<OnceLock<Error>>,
    page_headers: Option<Arc<PageHeaders>>,
}

impl ParquetFile {
    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    pub fn new(reader: &Reader) -> Self {
        Self { reader: reader.clone(), failure: Arc::default(), page_headers: None }
    }

    /// From now on, a page header that is not one of these cannot be read.
    pub fn verify_page_headers(&mut self, headers: PageHeaders) {
        self.page_headers = Some(Arc::new(headers));
    }

    /// `schema` takes the place of the file's own.
    pub fn footer(&self, schema: Option<SchemaDescriptor>) -> Result<ArrowReaderMetadata> {
        let mut options = ArrowReaderOptions::new()
            .with_encoding_stats_as_mask(true)
            .with_column_stats_policy(ParquetStatisticsPolicy::SkipAll)
            .with_size_stats_policy(ParquetStatisticsPolicy::SkipAll);
        if let Some(schema) = schema {
            options = options.with_parquet_schema(Arc::new(schema));
        }
        // A writer's note of Arrow types may name one that is unknown here; the data does without it.
        let load = |options| guarded(|| ArrowReaderMetadata::load(self, options).ok());
        let footer = load(options.clone()).or_else(|| load(options.with_skip_arrow_metadata(true)));
        let countable = |footer: &ArrowReaderMetadata| {
            let mut rows = footer.metadata().row_groups().iter().map(|group| group.num_rows());
            rows.try_fold(0i64, |sum, rows| sum.checked_add(rows).filter(|_| rows >= 0)).is_some()
        };
        footer.filter(countable).ok_or_else(|| self.blame(no_footer(self.reader.location())))
    }

    /// Runs a call that decodes the row group with this index. Its `None` means that the group is corrupt.
    pub fn decode<T>(&self, group: usize, call: impl FnOnce() -> Option<T>) -> Result<T> {
        guarded(call).ok_or_else(|| {
            let cause = format!(
                "row group {} of this Parquet file is corrupt: a page fails its checksum, or cannot be decoded",
                group + 1
            );
            self.blame(Error::input(self.reader.location(), cause, REMEDY))
        })
    }

    /// What went wrong in storage, if that is why the crate failed.
    pub fn failure(&self) -> Option<Error> {
        self.failure.get().cloned().or(self.reader.check_unchanged().err())
    }

    fn blame(&self, corrupt: Error) -> Error {
        self.failure().unwrap_or(corrupt)
    }
}

pub fn no_footer(file: &Location) -> Error {
    Error::input(file, "this Parquet file is corrupt or cut short: its footer cannot be read", REMEDY)
}

/// The crate panics on some corrupt pages. That is the file's fault, so no panic is printed.
pub fn guarded<T>(call: impl FnOnce() -> Option<T>) -> Option<T> {
    thread_local!(static GUARDED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !GUARDED.get() {
                print(panic);
            }
        }));
    });
    GUARDED.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(call));
    GUARDED.set(false);
    result.ok().flatten()
}

impl Length for ParquetFile {
    fn len(&self) -> u64 {
        self.reader.size()
    }
}

impl ChunkReader for ParquetFile {
    type T = BufReader<Watched>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        let stream: Box<dyn Read + Send> = match self.page_headers.as_ref().map(|headers| headers.at(start)) {
            None => Box::new(self.reader.stream(start)),
            // The crate also asks for a stream after a header that it has read already, and then leaves it unread.
            Some(None) => Box::new(io::empty()),
            Some(Some(header)) => {
                let bytes = self.get_bytes(start, (header.range.end - start) as usize)?;
                if !header.matches(&bytes) {
                    return Err(ParquetError::General("a page header does not match its checksum".into()));
                }
                Box::new(io::Cursor::new(bytes))
            }
        };
        let stream = Watched { stream, failure: self.failure.clone() };
        Ok(BufReader::with_capacity(HEADER_BYTES, stream))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let end = start.checked_add(length as u64).filter(|end| *end <= self.len());
        let end = end.ok_or_else(|| ParquetError::EOF("a range lies outside the file".into()))?;
        self.reader
            .range(start..end)
            .map_err(|error| ParquetError::General(self.failure.get_or_init(|| error).to_string()))
    }
}

pub struct Watched {
    stream: Box<dyn Read + Send>,
    failure: Arc<OnceLock<Error>>,
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer).inspect_err(|error| {
            if let Some(own) = find_own(error) {
                self.failure.get_or_init(|| own);
            }
        })
    }
}
