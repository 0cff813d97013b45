//! Parquet's hybrid of run-length encoding and bit packing, for dictionary indices and definition levels.

use arrow::buffer::BooleanBuffer;
use prost::encoding::encode_varint;

/// Shorter runs are bit-packed.
const MIN_RUN: usize = 24;
/// Older readers take no more groups of eight values in one packed run.
const MAX_GROUPS: usize = 63;

/// Appends a byte that gives the bit width, and then the indices, which are below `count`.
pub fn encode_indices(indices: &[u16], count: usize, out: &mut Vec<u8>) {
    let width = (usize::BITS - count.saturating_sub(1).leading_zeros()).max(1) as usize;
    out.push(width as u8);
    let (mut packed_from, mut at) = (0, 0);
    while at < indices.len() {
        let first = indices[at];
        // No early exit, so that the comparison is vectorised.
        let same = |block: &[u16; MIN_RUN]| block.iter().fold(true, |all, index| all & (*index == first));
        if !indices[at..].first_chunk().is_some_and(same) {
            at += 8;
            continue;
        }
        bit_pack(&indices[packed_from..at], width, out);
        let whole = indices[at..].as_chunks().0.iter().take_while(|block| same(block)).count() * MIN_RUN;
        let length = whole + indices[at + whole..].iter().take_while(|index| **index == first).count();
        encode_varint((length as u64) << 1, out);
        out.extend(&first.to_le_bytes()[..width.div_ceil(8)]);
        at += length;
        packed_from = at;
    }
    bit_pack(&indices[packed_from..], width, out);
}

fn bit_pack(indices: &[u16], width: usize, out: &mut Vec<u8>) {
    for run in indices.chunks(MAX_GROUPS * 8) {
        encode_varint((run.len().div_ceil(8) as u64) << 1 | 1, out);
        let (groups, rest) = run.as_chunks::<8>();
        let mut padded = [0; 8];
        padded[..rest.len()].copy_from_slice(rest);
        for group in groups.iter().chain((!rest.is_empty()).then_some(&padded)) {
            let half = |half: &[u16]| half.iter().rev().fold(0u64, |bits, index| bits << width | u64::from(*index));
            let bits = u128::from(half(&group[..4])) | u128::from(half(&group[4..])) << (4 * width);
            // Eight values take `width` bytes. Writing all sixteen is quicker than a copy of varying length.
            out.extend_from_slice(&bits.to_le_bytes());
            out.truncate(out.len() - 16 + width);
        }
    }
}

/// Appends the length of a page's definition levels, and then the levels. `validity` starts at a byte boundary.
pub fn encode_levels(validity: &BooleanBuffer, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([0; 4]);
    match validity.count_set_bits() {
        set if set == 0 || set == validity.len() => {
            encode_varint((validity.len() as u64) << 1, out);
            out.push(u8::from(set > 0));
        }
        _ => {
            for run in validity.values()[..validity.len().div_ceil(8)].chunks(MAX_GROUPS) {
                encode_varint((run.len() as u64) << 1 | 1, out);
                out.extend(run);
            }
        }
    }
    let length = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
}
