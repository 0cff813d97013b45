//! Reads an object in ranges, ahead of its reader, pinned to the ETag with which it was listed.
//!
//! A *lane* is a stretch of the object that is read front to back: a Parquet column chunk, or a
//! piece of text. Several are read in turn.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use object_store::GetOptions;
use thresher_base::{Error, Result};

use super::{Object, Pending, failure};
use crate::FileRef;

const SEGMENT_BYTES: u64 = 4 << 20;
/// The first segment of a lane that nobody announced. Most of those are a look at a header or a footer.
const GLANCE_BYTES: u64 = 128 << 10;
const GLANCES: usize = 4;
/// What the announced lanes together fetch ahead.
const AHEAD_BYTES: u64 = 48 << 20;
/// Announced ranges this near each other are fetched as one, if they are small.
const GAP_BYTES: u64 = 64 << 10;

pub struct Download {
    object: Object,
    size: u64,
    version: Option<String>,
    announced: Vec<Lane>,
    glances: VecDeque<Lane>,
}

struct Lane {
    segments: VecDeque<Segment>,
    /// What is not yet asked for.
    rest: Range<u64>,
    segment_bytes: u64,
}

struct Segment {
    range: Range<u64>,
    pending: Option<Pending<Bytes>>,
    bytes: Result<Bytes>,
}

impl Download {
    pub fn open(file: &FileRef) -> Result<Self> {
        let (announced, glances) = Default::default();
        Ok(Self {
            object: Object::at(&file.location)?,
            size: file.size,
            version: file.version.clone(),
            announced,
            glances,
        })
    }

    /// Starts to fetch ranges that are about to be read, in place of those announced before.
    pub fn prefetch(&mut self, mut ranges: Vec<Range<u64>>) {
        ranges.sort_by_key(|range| range.start);
        let segment_bytes = (AHEAD_BYTES / 3 / ranges.len().max(1) as u64).clamp(GLANCE_BYTES, SEGMENT_BYTES);
        let mut lanes: Vec<Lane> = Vec::new();
        for range in
            ranges.into_iter().map(|range| range.start..range.end.min(self.size)).filter(|range| !range.is_empty())
        {
            match lanes.last_mut() {
                Some(lane)
                    if range.start <= lane.rest.end + GAP_BYTES && range.end - lane.rest.start <= SEGMENT_BYTES =>
                {
                    lane.rest.end = lane.rest.end.max(range.end);
                    lane.segment_bytes = SEGMENT_BYTES;
                }
                _ => lanes.push(Lane { segments: VecDeque::new(), rest: range, segment_bytes }),
            }
        }
        lanes.iter_mut().for_each(|lane| lane.fetch(&self.object, &self.version, 1));
        self.announced = lanes;
    }

    /// Some bytes from `offset` on, which must lie in the object.
    pub fn read(&mut self, offset: u64) -> Result<Bytes> {
        let Self { object, version, announced, glances, size } = self;
        if let Some(lane) = announced.iter_mut().find(|lane| lane.holds(offset)) {
            lane.skip_to(offset);
            lane.fetch(object, version, 3);
            return lane.bytes(offset);
        }
        // Only a reader that goes straight on makes a lane grow.
        let follows = |lane: &Lane| lane.holds(offset) && offset <= lane.rest.start;
        let mut lane =
            glances.iter().position(follows).and_then(|index| glances.remove(index)).unwrap_or_else(|| Lane {
                segments: VecDeque::new(),
                rest: offset.min(size.saturating_sub(GLANCE_BYTES))..*size,
                segment_bytes: GLANCE_BYTES,
            });
        if lane.skip_to(offset) {
            lane.segment_bytes = (lane.segment_bytes * 2).min(SEGMENT_BYTES);
        }
        lane.fetch(object, version, if lane.segment_bytes < SEGMENT_BYTES { 1 } else { 3 });
        let bytes = lane.bytes(offset);
        glances.push_front(lane);
        glances.truncate(GLANCES);
        bytes
    }
}

impl Lane {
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

    fn fetch(&mut self, object: &Object, version: &Option<String>, segments: usize) {
        while self.segments.len() < segments && !self.rest.is_empty() {
            let range = self.rest.start..self.rest.end.min(self.rest.start + self.segment_bytes);
            self.rest.start = range.end;
            let pending = Pending::start(get(object.clone(), version.clone(), range.clone()));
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

async fn get(object: Object, version: Option<String>, range: Range<u64>) -> Result<Bytes> {
    let options = GetOptions { range: Some(range.clone().into()), if_match: version.clone(), ..GetOptions::default() };
    match super::repeated(|| async { object.store.get_opts(&object.path, options.clone()).await?.bytes().await }).await
    {
        Ok(bytes) if bytes.len() as u64 == range.end - range.start => Ok(bytes),
        Ok(_) | Err(object_store::Error::Precondition { .. }) => Err(Error::changed(&object.location)),
        Err(object_store::Error::NotFound { .. }) if version.is_some() => Err(Error::changed(&object.location)),
        Err(error) => Err(failure::of_request("read", &object.location, &error)),
    }
}
