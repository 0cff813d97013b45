//! Decodes Parquet's hybrid of run-length encoding and bit packing, a few values at a time.

use arrow::array::BooleanBufferBuilder;
use arrow::util::bit_chunk_iterator::UnalignedBitChunk;
use bytes::Bytes;
use prost::encoding::decode_varint;

#[derive(Default)]
pub struct RleDecoder {
    bytes: Bytes,
    width: usize,
    next_header: usize,
    run: Run,
    /// How many values of `run` are still unread.
    run_remaining: usize,
}

#[derive(Clone, Copy)]
enum Run {
    Repeated(u32),
    BitPacked { bit: usize },
}

impl Default for Run {
    fn default() -> Self {
        Self::Repeated(0)
    }
}

impl RleDecoder {
    pub fn new(bytes: Bytes, width: u8) -> Option<Self> {
        (width <= 32).then(|| Self { bytes, width: width.into(), ..Self::default() })
    }

    fn start_run(&mut self) -> Option<()> {
        let mut rest = self.bytes.get(self.next_header..)?;
        let header = u32::try_from(decode_varint(&mut rest).ok()?).ok()? as usize;
        let (start, count) = (self.bytes.len() - rest.len(), header / 2);
        (self.run, self.run_remaining, self.next_header) = match (header % 2, self.width) {
            (0, width) => {
                let value = rest.get(..width.div_ceil(8))?.iter().rfold(0, |value, byte| value << 8 | u32::from(*byte));
                (Run::Repeated(value), count, start + width.div_ceil(8))
            }
            (_, 0) => (Run::Repeated(0), 8 * count, start),
            // Some writers leave out the padding of a page's last run.
            (_, width) => {
                (Run::BitPacked { bit: 8 * start }, (8 * count).min(8 * rest.len() / width), start + count * width)
            }
        };
        Some(())
    }

    /// Moves past `count` values, and calls `visit` for each run that they lie in, with how many of them it holds.
    #[inline]
    fn advance(&mut self, mut count: usize, mut visit: impl FnMut(&[u8], Run, usize)) -> Option<()> {
        while count > 0 {
            while self.run_remaining == 0 {
                self.start_run()?;
            }
            let length = count.min(self.run_remaining);
            visit(&self.bytes, self.run, length);
            if let Run::BitPacked { bit } = &mut self.run {
                *bit += length * self.width;
            }
            self.run_remaining -= length;
            count -= length;
        }
        Some(())
    }

    /// Whether it has `count` values. As in the `parquet` crate, a header of zero is padding, and ends the values.
    pub fn has_values(mut self, mut count: usize) -> bool {
        while count > 0 {
            if self.start_run().is_none() || matches!((self.run, self.run_remaining), (Run::Repeated(_), 0)) {
                return false;
            }
            count = count.saturating_sub(self.run_remaining);
        }
        true
    }

    pub fn skip(&mut self, count: usize) -> Option<()> {
        self.advance(count, |_, _, _| {})
    }

    pub fn read(&mut self, count: usize, out: &mut Vec<u32>) -> Option<()> {
        let width = self.width;
        self.advance(count, |bytes, run, count| match (run, width) {
            (Run::Repeated(value), _) => out.resize(out.len() + count, value),
            (Run::BitPacked { bit }, ..=7) => unpack::<8>(bytes, bit, width, count, out),
            (Run::BitPacked { bit }, ..=14) => unpack::<4>(bytes, bit, width, count, out),
            (Run::BitPacked { bit }, ..=19) => unpack::<3>(bytes, bit, width, count, out),
            (Run::BitPacked { bit }, _) => unpack::<1>(bytes, bit, width, count, out),
        })
    }

    /// Moves past values of one bit, appends them to `out` if there is one, and counts those that are set.
    pub fn read_bits(&mut self, count: usize, mut out: Option<&mut BooleanBufferBuilder>) -> Option<usize> {
        let mut set = 0;
        self.advance(count, |bytes, run, count| match run {
            Run::Repeated(value) => {
                out.iter_mut().for_each(|out| out.append_n(count, value != 0));
                set += if value != 0 { count } else { 0 };
            }
            Run::BitPacked { bit } => {
                out.iter_mut().for_each(|out| out.append_packed_range(bit..bit + count, bytes));
                set += UnalignedBitChunk::new(bytes, bit, count).count_ones();
            }
        })?;
        Some(set)
    }
}

/// `AT_ONCE` values must fit in the 57 bits that a load is sure to hold.
#[inline]
fn unpack<const AT_ONCE: usize>(bytes: &[u8], mut bit: usize, width: usize, count: usize, out: &mut Vec<u32>) {
    let (start, mask) = (out.len(), u32::MAX >> (32 - width));
    out.resize(start + count.next_multiple_of(AT_ONCE), 0);
    for values in out[start..].as_chunks_mut::<AT_ONCE>().0 {
        let mut word = u64::from_le_bytes(super::load_padded(bytes, bit / 8)) >> (bit % 8);
        for value in values {
            (*value, word) = (word as u32 & mask, word >> width);
        }
        bit += AT_ONCE * width;
    }
    out.truncate(start + count);
}
