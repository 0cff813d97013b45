//! Spark's `hash`: MurmurHash3 of 32 bits, except that it takes each of the last bytes as a word of its own.

use super::{Definition, Outcome, Row, ok};

pub(super) const ALL: &[Definition] = &[
    ("hash_int", "Ii>i", |row| hash(row, &(row.int(0) as i32).to_le_bytes())),
    ("hash_long", "Ii>i", |row| hash(row, &row.int(0).to_le_bytes())),
    ("hash_double", "Fi>i", |row| {
        hash(row, &if row.double(0).is_nan() { f64::NAN } else { row.double(0) + 0.0 }.to_le_bytes())
    }),
    ("hash_text", "Ti>i", |row| hash(row, if row.is_null(0) { &[] } else { row.text(0).as_bytes() })),
];

/// The row has the value, and the hash of those before it.
fn hash(row: &Row, bytes: &[u8]) -> Outcome {
    if row.is_null(0) {
        return ok(row.int(1));
    }
    let (words, rest) = bytes.as_chunks::<4>();
    let words = words.iter().map(|word| u32::from_le_bytes(*word)).chain(rest.iter().map(|byte| *byte as i8 as u32));
    let mut hash = words.fold(row.int(1) as u32, |hash, word| {
        let word = word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
        (hash ^ word).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
    });
    hash ^= bytes.len() as u32;
    hash = (hash ^ hash >> 16).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ hash >> 13).wrapping_mul(0xc2b2_ae35);
    ok(i64::from((hash ^ hash >> 16) as i32))
}
