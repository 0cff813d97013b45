//! Reads an object in ranges, ahead of its reader, pinned to the ETag with which it was listed.
//!
//! A [`ReadAhead`] is a range of the object that is read from front to back, such as a Parquet column chunk or a range
//! of text. Several are read in turn.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use object_store::GetOptions;
use parking_lot::Mutex;
use thresher_base::{Error, Result};

use super::cache::{self, BLOCK_BYTES, Key, TAIL_BYTES};
use super::error;
use super::request::{Object, Pending, count_request};
use crate::backend::{FileRef, ReadHandle};

const SEGMENT_BYTES: u64 = 4 << 20;
/// The first request for a range that was not prefetched. Most such reads are of a header or a footer.
const FIRST_SEGMENT_BYTES: u64 = TAIL_BYTES;
const MAX_ON_DEMAND: usize = 4;
/// How far all prefetched ranges together are fetched ahead.
const AHEAD_BYTES: u64 = 48 << 20;
/// Prefetched ranges this near each other are fetched as one, if they are small.
const GAP_BYTES: u64 = 64 << 10;

pub struct ObjectReader(Mutex<Download>);

impl ObjectReader {
    pub fn open(file: &FileRef) -> Result<Self> {
        Ok(Self(Mutex::new(Download::open(file)?)))
    }
}

impl ReadHandle for ObjectReader {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let bytes = self.0.lock().read(offset)?;
        let length = bytes.len().min(buffer.len());
        buffer[..length].copy_from_slice(&bytes[..length]);
        Ok(length)
    }

    fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        let (mut bytes, mut filled) = (vec![0; (range.end - range.start) as usize], 0);
        while filled < bytes.len() {
            filled += self.read_at(range.start + filled as u64, &mut bytes[filled..])?;
        }
        Ok(bytes.into())
    }

    /// Each request checks the ETag.
    fn check_unchanged(&self) -> Result<()> {
        Ok(())
    }

    fn prefetch(&self, ranges: &mut dyn Iterator<Item = Range<u64>>) {
        self.0.lock().prefetch(ranges.collect());
    }

    fn seeks_cheaply(&self) -> bool {
        false
    }
}

/// An object as it was listed.
#[derive(Clone)]
struct Pinned {
    object: Object,
    size: u64,
    version: Option<String>,
}

struct Download {
    source: Pinned,
    prefetched: Vec<ReadAhead>,
    on_demand: VecDeque<ReadAhead>,
}

struct ReadAhead {
    segments: VecDeque<Segment>,
    /// The part that is not yet requested.
    rest: Range<u64>,
    segment_bytes: u64,
    /// Whether the bytes around it are read too, so that whole blocks are worth downloading.
    is_dense: bool,
}

struct Segment {
    range: Range<u64>,
    pending: Option<Pending<Bytes>>,
    bytes: Result<Bytes>,
}

impl Download {
    fn open(file: &FileRef) -> Result<Self> {
        let (prefetched, on_demand) = Default::default();
        let source = Pinned { object: Object::at(&file.location)?, size: file.size, version: file.version.clone() };
        Ok(Self { source, prefetched, on_demand })
    }

    /// Starts to fetch ranges that are about to be read, in place of those prefetched before.
    fn prefetch(&mut self, mut ranges: Vec<Range<u64>>) {
        ranges.sort_by_key(|range| range.start);
        let segment_bytes = (AHEAD_BYTES / 3 / ranges.len().max(1) as u64).clamp(FIRST_SEGMENT_BYTES, SEGMENT_BYTES);
        let span = ranges.last().zip(ranges.first()).map_or(0, |(last, first)| last.end.saturating_sub(first.start));
        let bytes =
            ranges.iter().fold(0u64, |bytes, range| bytes.saturating_add(range.end.saturating_sub(range.start)));
        let is_dense = bytes >= span / 2 && bytes > TAIL_BYTES;
        let mut read_aheads: Vec<ReadAhead> = Vec::new();
        for range in ranges
            .into_iter()
            .map(|range| range.start..range.end.min(self.source.size))
            .filter(|range| !range.is_empty())
        {
            match read_aheads.last_mut() {
                Some(read_ahead)
                    if range.start <= read_ahead.rest.end + GAP_BYTES
                        && range.end - read_ahead.rest.start <= SEGMENT_BYTES =>
                {
                    read_ahead.rest.end = read_ahead.rest.end.max(range.end);
                    read_ahead.segment_bytes = SEGMENT_BYTES;
                }
                _ => read_aheads.push(ReadAhead { segments: VecDeque::new(), rest: range, segment_bytes, is_dense }),
            }
        }
        read_aheads.iter_mut().for_each(|read_ahead| read_ahead.fetch(&self.source, 1));
        self.prefetched = read_aheads;
    }

    /// Some bytes from `offset` on, which must lie in the object.
    fn read(&mut self, offset: u64) -> Result<Bytes> {
        let Self { source, prefetched, on_demand } = self;
        if let Some(read_ahead) = prefetched.iter_mut().find(|read_ahead| read_ahead.holds(offset)) {
            read_ahead.skip_to(offset);
            read_ahead.fetch(source, 3);
            return read_ahead.bytes(offset);
        }
        // Only a reader that goes straight on gets larger requests.
        let follows = |read_ahead: &ReadAhead| read_ahead.holds(offset) && offset <= read_ahead.rest.start;
        let mut read_ahead =
            on_demand.iter().position(follows).and_then(|index| on_demand.remove(index)).unwrap_or_else(|| ReadAhead {
                segments: VecDeque::new(),
                rest: offset.min(source.size.saturating_sub(TAIL_BYTES))..source.size,
                segment_bytes: FIRST_SEGMENT_BYTES,
                is_dense: false,
            });
        if read_ahead.skip_to(offset) {
            read_ahead.segment_bytes = (read_ahead.segment_bytes * 2).min(SEGMENT_BYTES);
        }
        read_ahead.fetch(source, if read_ahead.segment_bytes < SEGMENT_BYTES { 1 } else { 3 });
        let bytes = read_ahead.bytes(offset);
        on_demand.push_front(read_ahead);
        on_demand.truncate(MAX_ON_DEMAND);
        bytes
    }
}

impl ReadAhead {
    fn holds(&self, offset: u64) -> bool {
        (self.segments.front().map_or(self.rest.start, |segment| segment.range.start)..self.rest.end).contains(&offset)
    }

    /// Drops the segments before `offset`, and says whether there were any.
    fn skip_to(&mut self, offset: u64) -> bool {
        let before = self.segments.len();
        self.segments.retain(|segment| segment.range.end > offset);
        if before > 0 && self.segments.is_empty() {
            self.rest.start = offset;
        }
        self.segments.len() < before
    }

    fn fetch(&mut self, source: &Pinned, segments: usize) {
        while self.segments.len() < segments && !self.rest.is_empty() {
            let range = self.rest.start..self.rest.end.min(self.rest.start + self.segment_bytes);
            self.rest.start = range.end;
            let pending = Pending::start(source.clone().read(range.clone(), self.is_dense));
            self.segments.push_back(Segment { range, pending: Some(pending), bytes: Ok(Bytes::new()) });
        }
    }

    fn bytes(&mut self, offset: u64) -> Result<Bytes> {
        let segment = self.segments.front_mut().ok_or_else(|| Error::internal("a read lies outside its object"))?;
        if let Some(pending) = segment.pending.take() {
            segment.bytes = pending.wait();
        }
        Ok(segment.bytes.clone()?.slice((offset - segment.range.start) as usize..))
    }
}

impl Pinned {
    async fn read(self, range: Range<u64>, is_dense: bool) -> Result<Bytes> {
        let tail = self.size.saturating_sub(TAIL_BYTES)..self.size;
        if range.start >= tail.start
            && let Some(bytes) = self.cached(None, tail, &range, true).await?
        {
            return Ok(bytes);
        }
        let mut parts = Vec::new();
        for block in range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES) {
            let whole = block * BLOCK_BYTES..self.size.min((block + 1) * BLOCK_BYTES);
            match self.cached(Some(block), whole, &range, is_dense).await? {
                Some(part) => parts.push(part),
                None => return self.get(range).await,
            }
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// What a block or the tail, which lies at `whole`, has of `range`. With `may_add`, a listed object's is downloaded.
    async fn cached(
        &self,
        block: Option<u64>,
        whole: Range<u64>,
        range: &Range<u64>,
        may_add: bool,
    ) -> Result<Option<Bytes>> {
        let key = Key { location: self.object.location.clone(), version: self.version.clone(), block };
        let entry = match may_add && self.version.is_some() {
            true => cache::find_or_add(&key, whole.end - whole.start),
            false => cache::find(&key),
        };
        let Some(entry) = entry else { return Ok(None) };
        let part = range.start.max(whole.start) - whole.start..range.end.min(whole.end) - whole.start;
        Ok(cache::filled(&entry, &key, self.get(whole)).await?.and_then(|content| content.read(part)))
    }

    async fn get(&self, range: Range<u64>) -> Result<Bytes> {
        let Self { object, version, .. } = self;
        let options =
            GetOptions { range: Some(range.clone().into()), if_match: version.clone(), ..GetOptions::default() };
        count_request();
        match object
            .repeated(|| async { object.store().get_opts(&object.path, options.clone()).await?.bytes().await })
            .await
        {
            Ok(bytes) if bytes.len() as u64 == range.end - range.start => Ok(bytes),
            Ok(_) | Err(object_store::Error::Precondition { .. }) => Err(Error::changed(&object.location)),
            Err(object_store::Error::NotFound { .. }) if version.is_some() => Err(Error::changed(&object.location)),
            Err(error) => Err(error::of_request("read", &object.location, &error)),
        }
    }
}
