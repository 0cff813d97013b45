//! Reads a file that lies in a zip archive, or in a compressed file, as if it lay in a folder.

use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use thresher_base::error::find_wrapped_error;
use thresher_base::{Error, Location, Result};
use thresher_storage::{FileRef, ReadHandle, Reader};
use zip::ZipArchive;

use super::expansion::{MAX_UNPACKED_BYTES, expands_too_far, limit_for, too_large_to_hold};
use super::text::{Compression, classify_read_error};

const BUFFER_BYTES: usize = 64 << 10;
const MAX_ENTRIES: usize = 100_000;
/// The numbers that the format gives its compression methods.
const STORED: u16 = 0;
const DEFLATE: u16 = 8;
const OTHER_METHODS: [(u16, Compression); 3] =
    [(12, Compression::Bzip2), (93, Compression::Zstd), (95, Compression::Xz)];

/// A file in a zip archive.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    stored: Range<u64>,
    method: u16,
    size: u64,
    crc: u32,
}

/// One step from a stored file to the bytes that are parsed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Unpacking {
    Entry(Entry),
    /// Reads it all into memory, for a format that is not read from front to back.
    Load(Option<Compression>),
}

fn corrupt(archive: &Location, why: &str) -> Error {
    Error::input(
        archive,
        format!("this zip archive is corrupt or cut short: {why}"),
        "copy or write it again, or move it out of the source",
    )
}

/// The archive's files, in the order of their names.
pub fn entries(archive: &Reader) -> Result<Vec<Entry>> {
    let location = archive.location();
    let failure = |error: zip::result::ZipError| {
        let own = if let zip::result::ZipError::Io(error) = &error { find_wrapped_error(error) } else { None };
        own.unwrap_or_else(|| corrupt(location, "its list of files cannot be read"))
    };
    let mut zip = ZipArchive::new(BufReader::new(Seeker { reader: archive.clone(), offset: 0 })).map_err(failure)?;
    if zip.len() > MAX_ENTRIES {
        return Err(Error::input(location, "it is over the limit of 100,000 files", "unpack it"));
    }
    if listed_count(archive, zip.central_directory_start()) > zip.len() {
        return Err(Error::input(
            location,
            "several files in it have the same name",
            "unpack it, and keep those that are meant",
        ));
    }
    let mut entries = Vec::new();
    for index in 0..zip.len() {
        let file = zip.by_index_raw(index).map_err(failure)?;
        if file.encrypted() {
            return Err(Error::input(
                location,
                "it is encrypted",
                "unpack it with its password, or pack it without one",
            ));
        }
        let (name, start) = (file.name().map_err(failure)?.replace('\\', "/"), file.data_start().unwrap_or(0));
        #[expect(deprecated, reason = "nothing else gives the number of a method that the crate is built without")]
        let method = file.compression().to_u16();
        let stored = start..start.saturating_add(file.compressed_size());
        entries.extend((!file.is_dir()).then(|| Entry { name, stored, method, size: file.size(), crc: file.crc32() }));
    }
    if entries.iter().map(|entry| entry.size).fold(0, u64::saturating_add) > limit_for(archive.size()) {
        return Err(expands_too_far(location));
    }
    entries.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(entries)
}

/// How many files the archive's directory lists. The `zip` crate keeps only the last of each name.
fn listed_count(archive: &Reader, directory: u64) -> usize {
    let (mut stream, mut header, mut count) = (BufReader::new(archive.stream(directory)), [0; 46], 0);
    while stream.read_exact(&mut header).is_ok() && header.starts_with(b"PK\x01\x02") {
        // The lengths of its name, its extra field and its comment.
        let rest = [28, 30, 32].map(|at| u64::from(u16::from_le_bytes([header[at], header[at + 1]])));
        count += usize::from(io::copy(&mut stream.by_ref().take(rest.iter().sum()), &mut io::sink()).is_ok());
    }
    count
}

impl Entry {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether a folder's listing would leave it out, as it does `__MACOSX/` and `.DS_Store`.
    pub fn is_hidden(&self) -> bool {
        self.name
            .split('/')
            .any(|name| name.starts_with(['.', '_']) && !name.contains('=') && !matches!(name, "." | ".."))
    }

    /// Its bytes. The stream fails unless they have the size and the checksum that the archive lists.
    pub fn stream(&self, archive: &Reader) -> Result<EntryStream> {
        let stored = archive.stream(self.stored.start).take(self.stored.end - self.stored.start);
        let stream: Box<dyn Read + Send> =
            match (self.method, OTHER_METHODS.iter().find(|(own, _)| *own == self.method)) {
                (STORED, _) => Box::new(stored),
                (DEFLATE, _) => {
                    Box::new(flate2::bufread::DeflateDecoder::new(BufReader::with_capacity(BUFFER_BYTES, stored)))
                }
                (_, Some((_, compression))) => compression.decompress(stored)?,
                (method, None) => {
                    let cause =
                        format!("`{}` in it is packed by method {method}, which Thresher cannot unpack", self.name);
                    return Err(Error::input(
                        archive.location(),
                        cause,
                        "unpack it, or pack it again with plain deflate",
                    ));
                }
            };
        Ok(EntryStream {
            stream,
            archive: archive.clone(),
            entry: self.clone(),
            offset: 0,
            crc: crc32fast::Hasher::new(),
        })
    }
}

pub struct EntryStream {
    stream: Box<dyn Read + Send>,
    archive: Reader,
    entry: Entry,
    offset: u64,
    crc: crc32fast::Hasher,
}

impl EntryStream {
    fn read_checked(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let wanted = (self.entry.size - self.offset).min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        let read = self.stream.read(&mut buffer[..wanted]);
        let failure = |own: Option<Error>| {
            own.or(self.archive.check_unchanged().err())
                .unwrap_or_else(|| corrupt(self.archive.location(), &format!("`{}` in it is damaged", self.entry.name)))
        };
        let length = read.map_err(|error| failure(find_wrapped_error(&error)))?;
        self.crc.update(&buffer[..length]);
        self.offset += length as u64;
        if length == 0 || self.offset == self.entry.size && self.crc.clone().finalize() != self.entry.crc {
            return Err(failure(None));
        }
        Ok(length)
    }
}

impl Read for EntryStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.read_checked(buffer)?)
    }
}

impl Unpacking {
    pub fn apply(&self, outer: &Reader) -> Result<Reader> {
        let named = |location, size| FileRef { location, size, version: None };
        match self {
            Self::Entry(entry) => {
                let handle = Sequential { archive: outer.clone(), stream: Mutex::new(entry.stream(outer)?) };
                Ok(Reader::of_part(named(outer.location().join(&entry.name), entry.size), handle))
            }
            Self::Load(compression) => {
                let stream = match compression {
                    Some(compression) => compression.decompress(outer.stream(0))?,
                    None => Box::new(outer.stream(0)),
                };
                let mut bytes = Vec::new();
                let read = stream.take(MAX_UNPACKED_BYTES + 1).read_to_end(&mut bytes);
                if read.map_err(|error| classify_read_error(outer, *compression, error))? as u64 > MAX_UNPACKED_BYTES {
                    let what = "it must be unpacked in memory, and is";
                    return Err(too_large_to_hold(outer.location(), what, MAX_UNPACKED_BYTES));
                }
                outer.check_unchanged()?;
                Ok(in_memory(outer.location(), bytes.into()))
            }
        }
    }
}

pub fn in_memory(location: &Location, bytes: Bytes) -> Reader {
    Reader::of_part(FileRef { location: location.clone(), size: bytes.len() as u64, version: None }, Loaded(bytes))
}

/// An entry that is unpacked from its start again whenever a read goes back.
struct Sequential {
    archive: Reader,
    stream: Mutex<EntryStream>,
}

impl ReadHandle for Sequential {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut stream = self.stream.lock();
        if stream.offset > offset {
            *stream = stream.entry.stream(&self.archive)?;
        }
        let mut skipped = vec![0; (offset - stream.offset).min(BUFFER_BYTES as u64) as usize];
        while stream.offset < offset {
            let length = (offset - stream.offset).min(skipped.len() as u64) as usize;
            stream.read_checked(&mut skipped[..length])?;
        }
        stream.read_checked(buffer)
    }

    fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        let (mut bytes, mut filled) = (vec![0; (range.end - range.start) as usize], 0);
        while filled < bytes.len() {
            filled += self.read_at(range.start + filled as u64, &mut bytes[filled..])?;
        }
        Ok(bytes.into())
    }

    fn check_unchanged(&self) -> Result<()> {
        self.archive.check_unchanged()
    }

    fn prefetch(&self, _: &mut dyn Iterator<Item = Range<u64>>) {
        self.archive.prefetch([self.stream.lock().entry.stored.clone()]);
    }

    fn seeks_cheaply(&self) -> bool {
        false
    }
}

struct Loaded(Bytes);

impl ReadHandle for Loaded {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        buffer.copy_from_slice(&self.0[offset as usize..][..buffer.len()]);
        Ok(buffer.len())
    }

    fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(if range.is_empty() { Bytes::new() } else { self.0.slice(range.start as usize..range.end as usize) })
    }

    fn check_unchanged(&self) -> Result<()> {
        Ok(())
    }

    fn prefetch(&self, _: &mut dyn Iterator<Item = Range<u64>>) {}

    fn seeks_cheaply(&self) -> bool {
        true
    }
}

struct Seeker {
    reader: Reader,
    offset: u64,
}

impl Read for Seeker {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.reader.stream(self.offset).read(buffer)?;
        self.offset += length as u64;
        Ok(length)
    }
}

impl Seek for Seeker {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let offset = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(distance) => self.reader.size().checked_add_signed(distance),
            SeekFrom::Current(distance) => self.offset.checked_add_signed(distance),
        };
        self.offset = offset.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.offset)
    }
}
