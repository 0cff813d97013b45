//! The `snap` crate decompresses what our compressor writes, and that is the same for any instruction set.

use snap::raw::{Decoder, max_compress_len};
use thresher_formats::fuzzing::{ROUND_BYTES, TextCompressor};

use crate::choices::Choices;

pub fn check(bytes: &[u8]) {
    let mut choices = Choices(bytes);
    let head = choices.one_of(&[0, 0, 9, 60, 61, 300, 65_537]);
    // Few inputs are long, since those are slow. They end near the end of a lane or of a round.
    let length = match choices.byte() {
        255 => Some(ROUND_BYTES * choices.one_of(&[1, 4, 8]) / 4 + choices.below(64) - 32),
        240.. => Some(choices.below(1 << 16)),
        _ => None,
    };
    let rest = choices.rest();
    let page = match length {
        Some(length) => repeated(rest, head + length),
        None => rest.to_vec(),
    };
    let (head, text) = page.split_at(head.min(page.len()));

    // The second call finds what the first left in the compressor's buffers.
    let mut compressor = TextCompressor::default();
    let (mut best, mut baseline) = (vec![0; max_compress_len(page.len())], vec![0xff; max_compress_len(page.len())]);
    let length = compressor.compress(head, text, &mut best);
    assert!(Decoder::new().decompress_vec(&best[..length]).unwrap() == page);
    let baseline_length = compressor.compress_with_baseline_simd(head, text, &mut baseline);
    assert!(best[..length] == baseline[..baseline_length]);
}

/// Repeats the bytes up to `length`. Each copy differs from the one before in one byte, so that matches end.
fn repeated(bytes: &[u8], length: usize) -> Vec<u8> {
    let mut copy = [bytes, &[0]].concat();
    let mut repeated = Vec::new();
    while repeated.len() < length {
        repeated.extend(&copy);
        let hash = xxhash_rust::xxh3::xxh3_64(&repeated.len().to_le_bytes()) as usize;
        let at = (hash >> 8) % copy.len();
        copy[at] = hash as u8;
    }
    repeated.truncate(length);
    repeated
}
