//! Infers a key: the fewest columns that are unique among the sampled rows of each partition.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use thresher_job::{Column, ColumnType};

use super::sample::MAX_VALUE_BYTES;
use super::types::InferredColumn;

const MAX_CANDIDATES: usize = 8;
const MAX_KEY_COLUMNS: usize = 3;
/// Columns are still a key if this percentage of rows repeats it. Those rows count as bad data.
const MAX_DUPLICATE_PERCENT: usize = 3;
/// The last words of names that mark a column as an identifier.
const IDENTIFIER_SUFFIXES: [&str; 12] =
    ["id", "key", "uuid", "guid", "oid", "code", "cd", "no", "nr", "sku", "isbn", "url"];

pub struct InferredKey {
    /// Without the partition columns.
    pub columns: Vec<String>,
    /// The number of sampled rows that repeat the key.
    pub duplicates: usize,
    /// Whether the evidence is strong enough to declare the key. Otherwise it is only suggested in a comment.
    pub is_declared: bool,
}

fn is_identifier(inferred: &InferredColumn) -> bool {
    inferred.column.digits.is_some()
        || inferred.column.name.rsplit('_').next().is_some_and(|word| IDENTIFIER_SUFFIXES.contains(&word))
}

/// Whether a column may be part of a key: it is nearly always filled, with short values of an exact type.
fn is_eligible(inferred: &InferredColumn, rows: usize) -> bool {
    use ColumnType::{Date, Int, Text, Timestamp, TimestampTz};
    let is_short = |text: &str| text.len() <= MAX_VALUE_BYTES && !text.contains('\n');
    matches!(inferred.column.kind, Text | Int | Date | Timestamp | TimestampTz)
        && inferred.non_null_values().count() * 100 >= rows * (100 - MAX_DUPLICATE_PERCENT)
        && inferred.non_null_values().all(is_short)
}

/// A column that may be part of the key.
struct KeyCandidate<'a> {
    /// Its index among the columns.
    index: usize,
    column: &'a Column,
    is_identifier: bool,
    /// Each row's value, dictionary-encoded so that combinations are cheap to count.
    codes: Vec<usize>,
    distinct: usize,
}

impl<'a> KeyCandidate<'a> {
    fn new(index: usize, inferred: &'a InferredColumn) -> Self {
        let mut dictionary = HashMap::new();
        let encode = |value| {
            let next = dictionary.len();
            *dictionary.entry(value).or_insert(next)
        };
        let codes = inferred.values.iter().map(encode).collect();
        Self {
            index,
            column: &inferred.column,
            is_identifier: is_identifier(inferred),
            codes,
            distinct: dictionary.len(),
        }
    }
}

/// How good a key is. The least rank is the best, and the fields are compared in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    lacks_identifier: bool,
    /// An integer that is not an identifier, such as an amount, is unique only by chance.
    is_unique_by_chance: bool,
    column_count: usize,
    duplicates: usize,
    first_column: usize,
}

/// The most promising columns, in their own order.
fn candidates(columns: &[InferredColumn], rows: usize) -> Vec<KeyCandidate<'_>> {
    let eligible = columns.iter().enumerate().filter(|(_, inferred)| is_eligible(inferred, rows));
    let mut candidates: Vec<_> = eligible.map(|(index, inferred)| KeyCandidate::new(index, inferred)).collect();
    candidates.retain(|candidate| candidate.distinct > 1);
    candidates.sort_by_key(|candidate| (!candidate.is_identifier, Reverse(candidate.distinct)));
    candidates.truncate(MAX_CANDIDATES);
    candidates.sort_by_key(|candidate| candidate.index);
    candidates
}

/// Returns `None` if these columns have too many duplicates to be a key.
fn rank(key: &[&KeyCandidate], partitions: &[usize]) -> Option<Rank> {
    let rows = partitions.len();
    let value = |row: usize| {
        let codes: [usize; MAX_KEY_COLUMNS] = std::array::from_fn(|at| key.get(at).map_or(0, |part| part.codes[row]));
        (partitions[row], codes)
    };
    let max_duplicates = rows * MAX_DUPLICATE_PERCENT / 100;
    let mut seen = HashSet::new();
    // Most combinations are not keys, so counting stops at the first duplicate too many.
    let duplicates = (0..rows).filter(|&row| !seen.insert(value(row))).take(max_duplicates + 1).count();
    (duplicates <= max_duplicates).then(|| Rank {
        lacks_identifier: !key.iter().any(|part| part.is_identifier),
        is_unique_by_chance: key.iter().any(|part| part.column.kind == ColumnType::Int && !part.is_identifier),
        column_count: key.len(),
        duplicates,
        first_column: key[0].index,
    })
}

/// `partitions` has a number for each sampled row, which stands for its partition.
pub fn infer_key(columns: &[InferredColumn], partitions: &[usize]) -> Option<InferredKey> {
    let rows = partitions.len();
    let candidates = candidates(columns, rows);
    // Each combination of candidates is a bit mask.
    let masks = (1..1usize << candidates.len()).filter(|mask| mask.count_ones() as usize <= MAX_KEY_COLUMNS);
    let keys = masks.filter_map(|mask| {
        let key: Vec<_> =
            (0..candidates.len()).filter(|bit| mask >> bit & 1 == 1).map(|bit| &candidates[bit]).collect();
        Some((rank(&key, partitions)?, key))
    });
    let (rank, key) = keys.min_by_key(|(rank, _)| *rank)?;

    let looks_like_a_key = !rank.lacks_identifier && !rank.is_unique_by_chance;
    let has_enough_rows = rows >= 20 || rank.column_count == 1;
    let is_clean = rank.duplicates == 0 && key.iter().all(|part| !part.column.optional);
    Some(InferredKey {
        columns: key.iter().map(|part| part.column.name.clone()).collect(),
        duplicates: rank.duplicates,
        is_declared: looks_like_a_key && has_enough_rows && is_clean,
    })
}
