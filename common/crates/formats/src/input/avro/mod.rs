//! Avro, in container files and in single messages. It is decoded to JSON Lines, and then read as those are.
//!
//! `arrow-avro` cannot do that job: a message must land as a line of JSON, a bad one must fail alone, a record may
//! contain itself, and what a block expands to must be limited.

mod datum;
mod schema;

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::ops::Range;

use memchr::memmem;
use thresher_base::error::find_wrapped_error;
use thresher_base::{Error, Result};
use thresher_job::Source;
use thresher_storage::Reader;

pub use self::datum::hex;
use self::datum::{counted_bytes, each_item, long};
pub use self::schema::AvroSchema;
use super::expansion::{Generated, Limited, MAX_UNPACKED_BYTES, too_large_to_hold};
use super::legacy_calendar::LegacyCalendar;
use super::names::Names;
use super::text::Compression;
use super::{MAX_RECORD_BYTES, Notes};

pub const MAGIC: &[u8] = b"Obj\x01";
const SYNC_BYTES: usize = 16;
const MAX_BLOCK_BYTES: u64 = MAX_UNPACKED_BYTES / 2;
/// About how much larger JSON is, since it repeats the names of fields.
const JSON_RATIO: u64 = 5;
const SEARCH_BYTES: u64 = 256 << 10;

pub struct Container {
    reader: Reader,
    pub schema: AvroSchema,
    codec: Codec,
    calendar: Option<LegacyCalendar>,
    sync: Vec<u8>,
    first_block: u64,
}

#[derive(Clone, Copy)]
enum Codec {
    Null,
    Deflate,
    Snappy,
    Stream(Compression),
}

fn corrupt(reader: &Reader, why: &str) -> Error {
    let (cause, remedy) = (
        format!("this Avro file is corrupt or cut short: {why}"),
        "write or copy it again, or move it out of the source",
    );
    reader.check_unchanged().err().unwrap_or_else(|| Error::input(reader.location(), cause, remedy))
}

type Metadata = HashMap<String, String>;

/// The metadata, the sync marker and the header's length.
fn parse_header(head: &[u8]) -> Option<(Metadata, Vec<u8>, usize)> {
    let (mut bytes, mut metadata) = (head.strip_prefix(MAGIC)?, Metadata::new());
    each_item(&mut bytes, |bytes| {
        let mut text = || counted_bytes(bytes).map(|text| String::from_utf8_lossy(text).into_owned());
        metadata.insert(text()?, text()?);
        Some(())
    })?;
    let sync = bytes.split_off(..SYNC_BYTES)?.to_vec();
    Some((metadata, sync, head.len() - bytes.len()))
}

impl Container {
    pub fn open(reader: &Reader) -> Result<Self> {
        let mut header = parse_header(&reader.range(0..64 << 10)?);
        if header.is_none() {
            header = parse_header(&reader.range(0..16 << 20)?);
        }
        let (metadata, sync, length) = header.ok_or_else(|| corrupt(reader, "its header cannot be read"))?;
        let get = |key: &str| metadata.get(key).map(String::as_str);
        let schema = AvroSchema::parse(get("avro.schema").unwrap_or_default(), &[])
            .map_err(|why| corrupt(reader, &format!("its schema is not valid, because {why}")))?;
        let codec = match get("avro.codec").unwrap_or("null") {
            "null" => Codec::Null,
            "deflate" => Codec::Deflate,
            "snappy" => Codec::Snappy,
            "zstandard" => Codec::Stream(Compression::Zstd),
            "bzip2" => Codec::Stream(Compression::Bzip2),
            "xz" => Codec::Stream(Compression::Xz),
            other => {
                let cause = format!("its codec `{}` is not one of Avro's", other.escape_default());
                return Err(Error::input(
                    reader.location(),
                    cause,
                    "write it with deflate, snappy, zstandard, bzip2 or xz",
                ));
            }
        };
        let calendar = LegacyCalendar::of(get, "org.apache.spark.legacyDateTime");
        Ok(Self { reader: reader.clone(), schema, codec, calendar, sync, first_block: length as u64 })
    }

    /// Checks the schema's fields against the source's columns.
    pub fn notes(&self, source: &Source, path_columns: &[usize]) -> Result<Notes> {
        let location = self.reader.location();
        let names = self.schema.field_names().ok_or_else(|| {
            Error::input(location, "its values are not records", "write it with a schema of the type `record`")
        })?;
        let names = Names::new(names).for_columns(&source.columns);
        let has = |column: usize| {
            let from = source.columns[column].from.iter();
            from.flat_map(|name| name.split('.').take(1).chain([&**name]))
                .any(|name| names.find_by_name(name).is_some())
        };
        if self.first_block < self.reader.size() {
            names.require(source, location, path_columns, has)?;
        }
        // The reader of JSON finds the rest.
        Ok(Notes { has_file_column: names.has_file_column(), ..Notes::default() })
    }

    /// Divides the blocks into ranges of bytes, each with its weight.
    pub fn ranges(&self, target_weight: u64) -> Result<Vec<(Range<u64>, u64)>> {
        let ratio = if matches!(self.codec, Codec::Null) { JSON_RATIO } else { 2 * JSON_RATIO };
        let (mut ranges, mut start, size) = (Vec::new(), self.first_block, self.reader.size());
        while start < size || ranges.is_empty() {
            let end = self.next_block(start.saturating_add((target_weight / ratio).max(1)))?;
            ranges.push((start..end, ((end - start) * ratio).max(1)));
            start = end;
        }
        Ok(ranges)
    }

    /// Where the block after the next sync marker starts, or else the file's end.
    fn next_block(&self, mut offset: u64) -> Result<u64> {
        while offset < self.reader.size() {
            let bytes = self.reader.range(offset..offset + SEARCH_BYTES + SYNC_BYTES as u64)?;
            if let Some(at) = memmem::find(&bytes, &self.sync) {
                return Ok(offset + (at + SYNC_BYTES) as u64);
            }
            offset += SEARCH_BYTES;
        }
        Ok(self.reader.size())
    }

    /// The records of the blocks in this range, as JSON Lines.
    pub fn into_lines(self, range: Range<u64>) -> impl Read + Send {
        let (location, length) = (self.reader.location().clone(), range.end - range.start);
        self.reader.prefetch([range.clone()]);
        let mut stored = BufReader::with_capacity(64 << 10, self.reader.stream(range.start).take(length));
        let (mut block, mut at, mut records_left) = (Vec::new(), 0, 0);
        let lines = Generated::new(move |json: &mut Vec<u8>| {
            while records_left == 0 {
                if at < block.len() {
                    return Err(corrupt(&self.reader, "a block is longer than its records"));
                }
                let Some(next) = self.read_block(&mut stored)? else { return Ok(false) };
                ((records_left, block), at) = (next, 0);
            }
            let mut rest = &block[at..];
            self.schema.write_next(&mut rest, self.calendar, json).ok_or_else(|| {
                let why =
                    format!("a record does not fit its schema, or is over the limit of {} MiB", MAX_RECORD_BYTES >> 20);
                corrupt(&self.reader, &why)
            })?;
            json.push(b'\n');
            (at, records_left) = (block.len() - rest.len(), records_left - 1);
            Ok(true)
        });
        Limited::new(lines, length.saturating_mul(JSON_RATIO), &location)
    }

    /// The number of a block's records, and their bytes.
    fn read_block(&self, stored: &mut impl BufRead) -> Result<Option<(u64, Vec<u8>)>> {
        let damaged = || corrupt(&self.reader, "a block cannot be read");
        let failure = |error: std::io::Error| find_wrapped_error(&error).unwrap_or_else(damaged);
        if stored.fill_buf().map_err(failure)?.is_empty() {
            return Ok(None);
        }
        let mut number = || {
            let mut bytes = Vec::new();
            while bytes.last().is_none_or(|last| *last >= 0x80) && bytes.len() < 10 {
                let mut byte = [0];
                stored.read_exact(&mut byte).map_err(failure)?;
                bytes.extend(byte);
            }
            long(&mut &bytes[..]).and_then(|number| u64::try_from(number).ok()).ok_or_else(damaged)
        };
        let (count, length) = (number()?, number()?);
        let too_large = || too_large_to_hold(self.reader.location(), "a block of it is", MAX_BLOCK_BYTES);
        let limited = |stream: &mut dyn Read| {
            let mut bytes = Vec::new();
            let length = stream.take(MAX_BLOCK_BYTES + 1).read_to_end(&mut bytes).map_err(failure)?;
            if length as u64 > MAX_BLOCK_BYTES { Err(too_large()) } else { Ok(bytes) }
        };
        let (packed, mut sync) = (limited(&mut stored.take(length))?, [0; SYNC_BYTES]);
        stored.read_exact(&mut sync).map_err(failure)?;
        if self.sync != sync {
            return Err(damaged());
        }
        let block = match self.codec {
            Codec::Null => packed,
            Codec::Deflate => limited(&mut flate2::bufread::DeflateDecoder::new(&packed[..]))?,
            Codec::Stream(compression) => limited(&mut compression.decompress(std::io::Cursor::new(packed))?)?,
            Codec::Snappy => {
                let (packed, crc) = packed.split_last_chunk().ok_or_else(damaged)?;
                if snap::raw::decompress_len(packed).map_err(|_| damaged())? as u64 > MAX_BLOCK_BYTES {
                    return Err(too_large());
                }
                let block = snap::raw::Decoder::new().decompress_vec(packed).ok();
                block.filter(|block| crc32fast::hash(block) == u32::from_be_bytes(*crc)).ok_or_else(damaged)?
            }
        };
        Ok(Some((count, block)))
    }
}
