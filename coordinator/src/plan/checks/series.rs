//! Puts partitions in order, and finds the days that are missing between them.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use chrono::{Datelike, Days, NaiveDate};
use thresher_formats::output::PartitionKey;
use thresher_sql::Calendar;

/// Of a longer gap only the last days count, so that one stray date cannot make a million.
const MAX_GAP_DAYS: u64 = 366;

#[derive(Debug, Clone, PartialEq)]
pub struct Slot {
    pub key: PartitionKey,
    pub day: Option<NaiveDate>,
}

pub fn day_in(calendar: Option<Calendar>, key: &PartitionKey) -> Option<NaiveDate> {
    let values = key.values();
    let text = |position: usize| values.get(position)?.1.as_deref();
    match calendar? {
        Calendar::Date(position) => text(position)?.parse().ok(),
        Calendar::Parts([year, month, day]) => {
            NaiveDate::from_ymd_opt(text(year)?.parse().ok()?, text(month)?.parse().ok()?, text(day)?.parse().ok()?)
        }
    }
}

/// The sequences in which partitions are compared, each from the earliest on.
///
/// With a calendar, the partitions that differ only in their day are one, and it also has each day between two of them
/// that is not `excused`. The sequences that have the newest day go on to `last_day`. Without a calendar, all partitions
/// are in the order of their values.
pub fn series<'a>(
    calendar: Option<Calendar>,
    keys: impl Iterator<Item = &'a PartitionKey>,
    last_day: Option<NaiveDate>,
    is_excused: impl Fn(NaiveDate) -> bool,
) -> Vec<Vec<Slot>> {
    let (mut dated, mut undated) = (BTreeMap::<_, BTreeMap<NaiveDate, &PartitionKey>>::new(), Vec::new());
    for key in keys {
        match calendar.zip(day_in(calendar, key)) {
            Some((calendar, day)) => {
                dated.entry(with_day(calendar, key, NaiveDate::default())).or_default().insert(day, key);
            }
            None => undated.push((key.values(), key)),
        }
    }
    undated.sort_by(|(one, _), (other, _)| {
        let orders = one.iter().zip(other).map(|((_, one), (_, other))| compare(one.as_deref(), other.as_deref()));
        orders.fold(Ordering::Equal, Ordering::then)
    });
    let undated = Vec::from_iter(undated.into_iter().map(|(_, key)| Slot { key: key.clone(), day: None }));
    let Some(calendar) = calendar else { return vec![undated] };

    let newest = dated.values().flat_map(|days| days.keys()).max().copied();
    let missing = |key: &PartitionKey, after: Option<NaiveDate>, before: Option<NaiveDate>| {
        let earliest = before.and_then(|day| day.checked_sub_days(Days::new(MAX_GAP_DAYS)));
        let first = after.and_then(|day| day.succ_opt().max(earliest));
        let gap = first.into_iter().flat_map(|first| first.iter_days()).take_while(|day| Some(*day) < before);
        let slot = |day| Slot { key: with_day(calendar, key, day), day: Some(day) };
        Vec::from_iter(gap.filter(|day| !is_excused(*day)).map(slot))
    };
    let filled = |days: BTreeMap<NaiveDate, &PartitionKey>| {
        let (mut slots, mut previous) = (Vec::new(), None);
        for (day, key) in days {
            slots.extend(missing(key, previous.replace(day), Some(day)));
            slots.push(Slot { key: key.clone(), day: Some(day) });
            if previous == newest {
                slots.extend(missing(key, previous, last_day.and_then(|day| day.succ_opt())));
            }
        }
        slots
    };
    dated.into_values().map(filled).chain([undated]).filter(|slots| !slots.is_empty()).collect()
}

fn with_day(calendar: Calendar, key: &PartitionKey, day: NaiveDate) -> PartitionKey {
    let texts = match calendar {
        Calendar::Date(_) => vec![day.to_string()],
        Calendar::Parts(_) => vec![day.year().to_string(), day.month().to_string(), day.day().to_string()],
    };
    let mut values = key.values();
    calendar.positions().iter().zip(texts).for_each(|(&position, text)| values[position].1 = Some(text));
    PartitionKey::new(values.iter().map(|(name, value)| (name.as_str(), value.as_deref())))
}

/// Null comes first, then numbers by their size, then other text.
fn compare(one: Option<&str>, other: Option<&str>) -> Ordering {
    let number = |text: Option<&str>| text.map_or(f64::NEG_INFINITY, |text| text.parse().unwrap_or(f64::INFINITY));
    number(one).total_cmp(&number(other)).then(one.cmp(&other))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A space separates keys, and ` | ` sequences.
    fn arranged(calendar: Option<Calendar>, keys: &str) -> String {
        let keys: Vec<_> = keys.split(' ').filter_map(|key| PartitionKey::from_folders(&format!("/{key}"))).collect();
        let all = series(calendar, keys.iter(), None, |day| day.day() == 13);
        let text = |slots: &Vec<Slot>| Vec::from_iter(slots.iter().map(|slot| slot.key.as_str())).join(" ");
        Vec::from_iter(all.iter().map(text)).join(" | ")
    }

    #[test]
    fn partitions_are_in_the_order_of_their_values() {
        assert_eq!(arranged(None, "n=10 n=b n=-1 n=9 n=a"), "n=-1 n=9 n=10 n=a n=b");
    }

    #[test]
    fn a_day_between_two_others_is_missing_unless_it_is_excused() {
        let days = Some(Calendar::Parts([0, 1, 2]));
        assert_eq!(arranged(days, "y=2024/m=3/d=1 y=2024/m=2/d=28"), "y=2024/m=2/d=28 y=2024/m=2/d=29 y=2024/m=3/d=1");
        assert_eq!(arranged(days, "y=2024/m=3/d=14 y=2024/m=3/d=12"), "y=2024/m=3/d=12 y=2024/m=3/d=14");
        assert_eq!(arranged(days, "y=1/m=1/d=1 y=2024/m=3/d=1").split(' ').count(), 2 + 366 - 12);
    }

    #[test]
    fn each_value_of_the_other_columns_has_days_of_its_own() {
        assert_eq!(
            arranged(Some(Calendar::Date(1)), "c=b/d=2024-01-02 c=a/d=2024-01-01 c=a/d=2024-01-03 c=a/d=x"),
            "c=a/d=2024-01-01 c=a/d=2024-01-02 c=a/d=2024-01-03 | c=b/d=2024-01-02 | c=a/d=x"
        );
    }
}
