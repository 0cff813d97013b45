//! Looks for the fewest columns that tell the sampled rows of a partition apart.

use std::collections::{HashMap, HashSet};

use thresher_job::ColumnType;

use super::sample::LONGEST;
use super::types::Fitted;

const CANDIDATES: usize = 8;
const MOST_COLUMNS: usize = 3;
/// Up to this many in a hundred rows may repeat a key, and count as faults.
const REPEATS: usize = 3;
const IDENTIFYING: [&str; 12] = ["id", "key", "uuid", "guid", "oid", "code", "cd", "no", "nr", "sku", "isbn", "url"];

pub struct Key {
    /// Without the partition columns.
    pub columns: Vec<String>,
    /// The sampled rows that repeat it.
    pub repeats: usize,
    /// Whether names and values agree so well that the job declares it, and does not only suggest it.
    pub is_convincing: bool,
}

fn identifies(fitted: &Fitted) -> bool {
    fitted.column.digits.is_some()
        || fitted.column.name.rsplit('_').next().is_some_and(|word| IDENTIFYING.contains(&word))
}

/// Each value as a number, so that combinations are cheap to count, and how many differ.
fn numbered(fitted: &Fitted) -> (Vec<usize>, usize) {
    let mut numbers = HashMap::new();
    let number = |value| {
        let next = numbers.len();
        *numbers.entry(value).or_insert(next)
    };
    let values = fitted.values.iter().map(number).collect();
    (values, numbers.len())
}

pub fn likely(columns: &[Fitted], partitions: &[usize]) -> Option<Key> {
    use ColumnType::{Date, Int, Text, Timestamp};
    let rows = partitions.len();
    let usable = |fitted: &&Fitted| {
        let is_label = |text: &str| text.len() <= LONGEST && !text.contains('\n');
        matches!(fitted.column.kind, Text | Int | Date | Timestamp)
            && fitted.present().count() * 100 >= rows * (100 - REPEATS)
            && fitted.present().all(is_label)
    };
    let mut candidates: Vec<_> = Vec::new();
    for (place, fitted) in columns.iter().enumerate().filter(|(_, fitted)| usable(fitted)) {
        candidates.push((place, fitted, numbered(fitted)));
    }
    candidates.retain(|(_, _, (_, distinct))| *distinct > 1);
    candidates.sort_by_key(|(_, fitted, (_, distinct))| (!identifies(fitted), usize::MAX - distinct));
    candidates.truncate(CANDIDATES);
    candidates.sort_by_key(|(place, ..)| *place);

    let sets = (1..1usize << candidates.len()).filter(|set| set.count_ones() as usize <= MOST_COLUMNS);
    let tried = sets.filter_map(|set| {
        let chosen: Vec<_> =
            candidates.iter().enumerate().filter(|(bit, _)| set >> bit & 1 == 1).map(|(_, own)| own).collect();
        let mut seen = HashSet::new();
        let key = |row: usize| {
            let values: [usize; MOST_COLUMNS] =
                std::array::from_fn(|at| chosen.get(at).map_or(0, |(_, _, (values, _))| values[row]));
            (partitions[row], values)
        };
        // Most sets fail within a few rows more than are allowed.
        let repeats = (0..rows).filter(|&row| !seen.insert(key(row))).take(rows * REPEATS / 100 + 1).count();
        let named = chosen.iter().filter(|(_, fitted, _)| identifies(fitted)).count();
        // A number that names nothing, such as an amount, is unique by chance.
        let by_chance = chosen.iter().any(|(_, fitted, _)| fitted.column.kind == Int && !identifies(fitted));
        (repeats * 100 <= rows * REPEATS)
            .then_some(((named == 0, by_chance, chosen.len(), repeats, chosen[0].0), chosen))
    });
    let ((unnamed, by_chance, width, repeats, _), chosen) = tried.min_by_key(|(rank, _)| *rank)?;
    let has_enough = rows >= 20 || width == 1;
    Some(Key {
        columns: chosen.iter().map(|(_, fitted, _)| fitted.column.name.clone()).collect(),
        repeats,
        is_convincing: !unnamed
            && !by_chance
            && has_enough
            && repeats * 100 <= rows
            && chosen.iter().all(|(_, fitted, _)| !fitted.column.optional),
    })
}
