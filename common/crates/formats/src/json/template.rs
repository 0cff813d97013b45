//! A fast path that scans a record by the pattern of an earlier one.
//!
//! One program writes a whole file, so its records mostly have the same bytes between their values. One comparison then
//! checks a comma, a key, a colon and the spaces around them.

use std::mem::replace;
use std::ops::Range;

use fearless_simd::{Level, Simd, dispatch};

use super::keys::ValueSpan;
use super::scan;
use crate::block::{BLOCK, Block};

#[derive(Default)]
pub struct Template {
    /// The record from which the template was learnt, without its values, followed by a block of padding.
    bytes: Vec<u8>,
    members: Vec<Member>,
    /// What follows the last value.
    suffix: Range<usize>,
    /// The count of consecutive records that did not match.
    misses: u64,
}

struct Member {
    /// What comes before the value.
    prefix: Range<usize>,
    sink: Option<usize>,
}

impl Template {
    /// Returns the end of the object at the start of `within`, if it is well-formed and matches. Only then are `spans`
    /// valid.
    #[inline]
    pub fn scan(&mut self, bytes: &[u8], within: Range<usize>, spans: &mut [ValueSpan]) -> Option<usize> {
        // Exponential backoff: the template is tried only when the count of misses is zero or a power of two.
        let is_tried = !self.members.is_empty() && self.misses.count_ones() <= 1;
        // Whole blocks are faster to load than padded ones, so the slice extends a little past the record.
        let bytes = &bytes[..bytes.len().min(within.end + 2 * BLOCK)];
        let end =
            is_tried.then(|| dispatch!(Level::new(), simd => self.match_record(simd, bytes, within.start, spans)));
        let end = end.flatten().filter(|end| *end <= within.end);
        self.misses = if end.is_some() { 0 } else { self.misses + 1 };
        end
    }

    /// Whether to relearn the template from the record that has just missed. A single unusual record changes nothing.
    pub fn is_stale(&self) -> bool {
        self.misses > 1 && self.misses.is_power_of_two()
    }

    pub fn width(&self) -> usize {
        self.members.len()
    }

    /// Makes `object` the template. `values` are the spans of all its values, and `spans` are those that the sinks
    /// take.
    pub fn learn(&mut self, bytes: &[u8], object: Range<usize>, values: &[Range<usize>], spans: &[ValueSpan]) {
        self.bytes.clear();
        let mut keep = |gap: Range<usize>| {
            self.bytes.extend_from_slice(&bytes[gap.clone()]);
            self.bytes.len() - gap.len()..self.bytes.len()
        };
        let mut after = object.start;
        let member =
            |value: &Range<usize>| Member { prefix: keep(replace(&mut after, value.end)..value.start), sink: None };
        self.members = values.iter().map(member).collect();
        self.suffix = keep(after..object.end);
        self.bytes.extend([0; BLOCK]);
        for (sink, span) in spans.iter().enumerate() {
            if let Ok(member) = values.binary_search_by_key(&span.start, |value| value.start)
                && self.members[member].sink.replace(sink).is_some()
            {
                // Two columns take the same value, which is too rare to provide for.
                return self.members.clear();
            }
        }
    }

    #[inline(always)]
    fn match_record(&self, simd: impl Simd, bytes: &[u8], mut at: usize, spans: &mut [ValueSpan]) -> Option<usize> {
        for member in &self.members {
            let start = self.match_gap(simd, &member.prefix, bytes, at)?;
            let (end, kind) = match bytes.get(start)? {
                b'"' => scan::string_from(simd, bytes, start + 1).ok()?,
                b'0'..=b'9' => (scan::number(bytes, start).ok()?, scan::Kind::Number),
                _ => scan::unquoted(bytes, start, 1).ok()?,
            };
            if let Some(sink) = member.sink {
                (spans[sink].start, spans[sink].end, spans[sink].kind) = (start, end, kind);
            }
            at = end;
        }
        self.match_gap(simd, &self.suffix, bytes, at)
    }

    /// If `bytes` have the template's bytes `gap` at `at`, returns the offset after them.
    #[inline(always)]
    fn match_gap(&self, simd: impl Simd, gap: &Range<usize>, bytes: &[u8], at: usize) -> Option<usize> {
        let length = gap.end - gap.start;
        let (text, expected) = (&bytes[at..], &self.bytes[gap.start..]);
        if length > BLOCK || text.len() < BLOCK {
            return text.starts_with(&expected[..length]).then_some(at + length);
        }
        let matches =
            Block::load(simd, text)?.difference_mask(Block::load(simd, expected)?).trailing_zeros() as usize >= length;
        matches.then_some(at + length)
    }
}
