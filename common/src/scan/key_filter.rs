//! The values of a join's key on its build side, by which a scan of the other side drops rows that cannot match.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::Result;
use datafusion::common::hash_utils::{QualityRandomState, create_hashes};

use super::bounds::{Bound, number_range};

/// A bitmap of this size is made however few keys there are. It still fits the processor's cache.
const MIN_BITMAP_BITS: i128 = 1 << 23;
const BITMAP_BITS_PER_KEY: i128 = 64;
const BLOOM_BITS_PER_KEY: usize = 16;

#[derive(Debug)]
pub struct KeyFilter {
    is_empty: bool,
    range: Option<(i128, i128)>,
    members: Members,
}

#[derive(Debug)]
enum Members {
    /// A bit for each integer from `first` on.
    Bitmap { first: i64, words: Vec<u64> },
    /// A Bloom filter that sets three bits of one word for each key.
    Bloom(Vec<u64>),
}

impl KeyFilter {
    /// Whether values of this type are equal exactly when their bytes are.
    pub fn supports(key: &DataType) -> bool {
        use DataType::*;
        key.is_integer() || matches!(key, Utf8View | Boolean | Date32 | Timestamp(..) | Decimal128(..))
    }

    pub fn new(keys: &ArrayRef) -> Result<Self> {
        let range = number_range(keys);
        let max_bits = MIN_BITMAP_BITS.max(keys.len() as i128 * BITMAP_BITS_PER_KEY);
        let members = match keys.as_primitive_opt::<Int64Type>().zip(range) {
            Some((integers, (least, most))) if most - least < max_bits => {
                let (first, mut words) = (least as i64, vec![0; (most - least) as usize / 64 + 1]);
                let bits = integers.iter().flatten().map(|key| (key - first) as usize);
                bits.for_each(|bit| words[bit / 64] |= 1 << (bit % 64));
                Members::Bitmap { first, words }
            }
            _ => {
                let mut words = vec![0; (keys.len() * BLOOM_BITS_PER_KEY / 64).next_power_of_two()];
                for hash in hashes(keys)? {
                    let (word, bits) = bloom_bits(&words, hash);
                    words[word] |= bits;
                }
                Members::Bloom(words)
            }
        };
        Ok(Self { is_empty: keys.null_count() == keys.len(), range, members })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// Whether a key may lie between these two, inclusive.
    pub(super) fn may_overlap(&self, least: &Bound, most: &Bound) -> bool {
        let (Some(own), Some(least), Some(most)) = (self.range, least.as_number(), most.as_number()) else {
            return true;
        };
        let (least, most) = (least.max(own.0), most.min(own.1));
        match &self.members {
            _ if least > most => false,
            Members::Bitmap { words, .. } => {
                words[(least - own.0) as usize / 64..=(most - own.0) as usize / 64].iter().any(|word| *word != 0)
            }
            Members::Bloom(_) => true,
        }
    }

    /// Sets the bit of each value that is a key, and of a few that are not. `values` have the type of the keys.
    pub(super) fn test(&self, values: &ArrayRef) -> Result<BooleanBuffer> {
        let found = match &self.members {
            Members::Bitmap { first, words } => {
                let values = &values.as_primitive::<Int64Type>().values()[..];
                BooleanBuffer::collect_bool(values.len(), |row| {
                    let bit = values[row].wrapping_sub(*first) as usize;
                    words.get(bit / 64).copied().unwrap_or(0) >> (bit % 64) & 1 == 1
                })
            }
            Members::Bloom(words) => {
                let hashes = hashes(values)?;
                BooleanBuffer::collect_bool(hashes.len(), |row| {
                    let (word, bits) = bloom_bits(words, hashes[row]);
                    words[word] & bits == bits
                })
            }
        };
        Ok(values.nulls().map_or_else(|| found.clone(), |nulls| &found & nulls.inner()))
    }
}

fn hashes(values: &ArrayRef) -> Result<Vec<u64>> {
    let mut hashes = vec![0; values.len()];
    create_hashes([values], &QualityRandomState::with_seed(1), &mut hashes)?;
    Ok(hashes)
}

#[inline]
fn bloom_bits(words: &[u64], hash: u64) -> (usize, u64) {
    ((hash >> 32) as usize & (words.len() - 1), 1 << (hash % 64) | 1 << (hash / 64 % 64) | 1 << (hash / 4096 % 64))
}
