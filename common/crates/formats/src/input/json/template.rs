//! Scans a record by the pattern of an earlier one.
//!
//! One program has written a whole file, so between their values its records mostly have the very same bytes. One
//! comparison then does for a comma, a key, a colon and the spaces around them.

use std::mem::replace;
use std::ops::Range;

use fearless_simd::{Level, Simd, dispatch};

use super::keys::Found;
use super::scan;
use crate::input::text::{BLOCK, Block};

#[derive(Default)]
pub struct Template {
    /// The record from which it was learnt, without its values, and then a block of padding.
    bytes: Vec<u8>,
    members: Vec<Member>,
    /// What follows the last value.
    close: Range<usize>,
    /// The records in a row that did not fit.
    misses: u64,
}

struct Member {
    /// What comes before the value.
    lead: Range<usize>,
    sink: Option<usize>,
}

impl Template {
    /// The end of the object that opens `within`, if it is sound and fits. Only then does `found` have its values.
    #[inline]
    pub fn scan(&mut self, bytes: &[u8], within: Range<usize>, found: &mut [Found]) -> Option<usize> {
        // Where records keep differing, it is tried ever more seldom.
        let is_tried = !self.members.is_empty() && self.misses.count_ones() <= 1;
        // Whole blocks are quicker to load than padded ones, so it looks a little further.
        let bytes = &bytes[..bytes.len().min(within.end + 2 * BLOCK)];
        let end = is_tried.then(|| dispatch!(Level::new(), simd => self.follow(simd, bytes, within.start, found)));
        let end = end.flatten().filter(|end| *end <= within.end);
        self.misses = if end.is_some() { 0 } else { self.misses + 1 };
        end
    }

    /// Whether to learn from the record that has just missed. One odd record changes nothing.
    pub fn is_stale(&self) -> bool {
        self.misses > 1 && self.misses.is_power_of_two()
    }

    pub fn width(&self) -> usize {
        self.members.len()
    }

    /// `values` are the places in `bytes` of all values of `object`, which `found` shares out among the sinks.
    pub fn learn(&mut self, bytes: &[u8], object: Range<usize>, values: &[Range<usize>], found: &[Found]) {
        self.bytes.clear();
        let mut keep = |gap: Range<usize>| {
            self.bytes.extend_from_slice(&bytes[gap.clone()]);
            self.bytes.len() - gap.len()..self.bytes.len()
        };
        let mut after = object.start;
        let member =
            |value: &Range<usize>| Member { lead: keep(replace(&mut after, value.end)..value.start), sink: None };
        self.members = values.iter().map(member).collect();
        self.close = keep(after..object.end);
        self.bytes.extend([0; BLOCK]);
        for (sink, found) in found.iter().enumerate() {
            if let Ok(member) = values.binary_search_by_key(&found.start, |value| value.start)
                && self.members[member].sink.replace(sink).is_some()
            {
                // Two columns take the same value, which is too rare to provide for.
                return self.members.clear();
            }
        }
    }

    #[inline(always)]
    fn follow(&self, simd: impl Simd, bytes: &[u8], mut at: usize, found: &mut [Found]) -> Option<usize> {
        for member in &self.members {
            let start = self.pass(simd, &member.lead, bytes, at)?;
            let (end, kind) = match bytes.get(start)? {
                b'"' => scan::string_from(simd, bytes, start + 1).ok()?,
                _ => scan::unquoted(bytes, start, 1).ok()?,
            };
            if let Some(sink) = member.sink {
                (found[sink].start, found[sink].end, found[sink].kind) = (start, end, kind);
            }
            at = end;
        }
        self.pass(simd, &self.close, bytes, at)
    }

    /// The end of `gap`, if `bytes` have it at `at`.
    #[inline(always)]
    fn pass(&self, simd: impl Simd, gap: &Range<usize>, bytes: &[u8], at: usize) -> Option<usize> {
        let length = gap.end - gap.start;
        let (text, known) = (&bytes[at..], &self.bytes[gap.start..]);
        if length > BLOCK || text.len() < BLOCK {
            return text.starts_with(&known[..length]).then_some(at + length);
        }
        let is_there =
            Block::whole(simd, text)?.differences(Block::whole(simd, known)?).trailing_zeros() as usize >= length;
        is_there.then_some(at + length)
    }
}
