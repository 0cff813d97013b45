//! Reads column values from a file's path: `name=value` folders and dates.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use chrono::{Datelike, NaiveDate};
use regex::Regex;
use thresher_base::Result;
use thresher_common::quality::parse_path_value;
use thresher_formats::input::folded;
use thresher_formats::output::{PartitionKey, unescape, value_text};
use thresher_job::{Partitioning, Source};

use crate::manifest::InputFile;

/// The columns that `name=value` folders give, with their text. The deepest folder of a name wins.
/// The date columns of a dated source are left to [`date_in`].
pub fn named_values(source: &Source, folders: &[&str]) -> Vec<(usize, String)> {
    let pairs: Vec<(String, &str)> = (folders.iter().rev())
        .filter_map(|folder| folder.split_once('='))
        .filter_map(|(name, value)| Some((folded(&unescape(name)?), value)))
        .collect();
    if pairs.is_empty() {
        return Vec::new();
    }
    let is_date = |index: &usize| source.partitioning == Partitioning::Date && source.partition_columns.contains(index);
    let value = |index: usize| {
        let column = &source.columns[index];
        let mut names = [&column.name].into_iter().chain(&column.from).map(|name| folded(name));
        let (_, value) = names.find_map(|name| pairs.iter().find(|(folder, _)| *folder == name))?;
        Some((index, unescape(value).unwrap_or_default()))
    };
    (0..source.columns.len()).filter(|index| !is_date(index)).filter_map(value).collect()
}

/// The columns that the folders of a stored input gave it, with their text. `key` is its partition.
pub fn stored_path_values(source: &Source, path: &str, key: &PartitionKey) -> Vec<(usize, String)> {
    // A path outside the job's input is whole, and only its part below the source counts.
    let mut folders: Vec<&str> = path.strip_prefix(source.location.as_str()).unwrap_or(path).split('/').collect();
    folders.pop();
    let mut values = named_values(source, &folders);
    if let Some(day) = day_of(key).filter(|_| source.partitioning == Partitioning::Date) {
        values.extend(day_values(source, day));
    }
    values
}

/// The key that the present rules give a stored partition with these inputs. `case` or a type may spell it in another way.
pub fn present_key(source: &Source, key: &PartitionKey, inputs: &[InputFile]) -> PartitionKey {
    let first = inputs.first().filter(|_| source.partitioning == Partitioning::Columns && !key.is_whole());
    let present = first.and_then(|file| partition_of(source, &stored_path_values(source, &file.path, key)).ok()?);
    present.unwrap_or_else(|| key.clone())
}

/// A folder's text as output folders have it, so that `01` and `1` are one partition.
pub fn canonical(source: &Source, column: usize, text: &str) -> Result<Option<String>> {
    value_text(&parse_path_value(source, column, text).array, 0)
}

/// The partition that `path_values` name, if they have every partition column.
pub fn partition_of(source: &Source, path_values: &[(usize, String)]) -> Result<Option<PartitionKey>> {
    let mut values = Vec::new();
    for &column in &source.partition_columns {
        let Some((_, text)) = path_values.iter().find(|(index, _)| *index == column) else { return Ok(None) };
        values.push((source.columns[column].name.as_str(), canonical(source, column, text)?));
    }
    Ok(Some(PartitionKey::new(values.iter().map(|(name, value)| (*name, value.as_deref())))))
}

/// The deepest date among the folders. One that has the form of a date but is in no calendar is an error.
pub fn date_in(folders: &[&str], names: &[String]) -> Result<Option<NaiveDate>, String> {
    let number = |text: &str, digits: std::ops::RangeInclusive<usize>| {
        (digits.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
    };
    let parts = |year, month, day| Some((number(year, 4..=4)?, number(month, 1..=2)?, number(day, 1..=2)?));
    let value = |folder: usize, place: usize| match folders[folder].split_once('=') {
        Some((name, value)) if [["year", "month", "day"][place], &folded(&names[place])].contains(&&*folded(name)) => {
            value
        }
        _ => folders[folder],
    };
    let found = (0..folders.len()).rev().find_map(|last| {
        let text = folders[last].split_once('=').map_or(folders[last], |(_, value)| value);
        match text.split('-').collect::<Vec<_>>()[..] {
            [year, month, day] => parts(year, month, day),
            _ => last.checked_sub(2).and_then(|first| parts(value(first, 0), value(first + 1, 1), value(last, 2))),
        }
    });
    let date = |(year, month, day): (u32, u32, u32)| {
        NaiveDate::from_ymd_opt(year as i32, month, day).ok_or_else(|| format!("{year}-{month:02}-{day:02}"))
    };
    found.map(date).transpose()
}

pub enum NamedDay {
    Day(NaiveDate),
    /// It looks like a date, and is not clearly one.
    Unclear(String),
    None,
}

/// The day in the deepest folder such as `20240305` or `dt=20240305`, or else in the file's name.
pub fn named_day(folders: &[&str], file: &str) -> NamedDay {
    static DAY: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^((?:19|20)\d\d)(?:(\d\d)(\d\d)(?:\d{4}|\d{6})?|[-_.](\d\d)[-_.](\d\d))$")
            .expect("the pattern is valid")
    });
    static DIGITS: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?-u)(?:19|20)\d\d[-_.]\d\d?[-_.]\d\d?|\d\d?[-_.]\d\d?[-_.](?:19|20)\d\d|\d+")
            .expect("the pattern is valid")
    });
    static UUID: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new("(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{24,}").expect("the pattern is valid")
    });
    let day = |text: &str| {
        let parts = DAY.captures(text)?;
        let mut numbers = parts.iter().skip(1).flatten().filter_map(|number| number.as_str().parse::<u32>().ok());
        NaiveDate::from_ymd_opt(numbers.next()? as i32, numbers.next()?, numbers.next()?)
    };
    let is_like_date = |text: &&str| {
        let has_year = |at: usize| matches!(text.get(at..at + 2), Some("19" | "20"));
        text.contains(['-', '_', '.']) || text.len() == 8 && (has_year(0) || has_year(4))
    };
    let values = folders.iter().rev().map(|folder| folder.split_once('=').map_or(*folder, |(_, value)| value));
    let in_folder = values.clone().filter(|value| value.len() <= 10).find_map(day);
    let name = UUID.replace_all(file, "");
    let in_name = Vec::from_iter(DIGITS.find_iter(&name).map(|found| found.as_str()));
    let days = BTreeSet::from_iter(in_name.iter().filter_map(|text| day(text)));
    match (in_folder, days.first().filter(|_| days.len() == 1)) {
        (Some(day), _) | (_, Some(&day)) => NamedDay::Day(day),
        _ => {
            let in_folders = values.flat_map(|value| DIGITS.find_iter(value).map(|found| found.as_str()));
            let unclear = in_name.iter().copied().chain(in_folders).find(is_like_date);
            // In `2024/03/15.csv`, 15 is as likely the number of a part.
            let last = format!("{}/{file}", folders[folders.len().saturating_sub(2)..].join("/"));
            let spread = last.split('.').next().filter(|path| day(&path.replace('/', "-")).is_some());
            unclear.or(spread).map_or(NamedDay::None, |text| NamedDay::Unclear(text.to_owned()))
        }
    }
}

/// A day as the values of a source's three date columns.
pub fn day_values(source: &Source, day: NaiveDate) -> impl Iterator<Item = (usize, String)> {
    source.partition_columns.iter().copied().zip([
        day.year().to_string(),
        day.month().to_string(),
        day.day().to_string(),
    ])
}

pub fn day_key(source: &Source, day: NaiveDate) -> PartitionKey {
    let values: Vec<_> = day_values(source, day).collect();
    PartitionKey::new(
        values.iter().map(|(column, value)| (source.columns[*column].name.as_str(), Some(value.as_str()))),
    )
}

/// The day of a dated source's partition.
pub fn day_of(key: &PartitionKey) -> Option<NaiveDate> {
    let mut numbers = key.as_str().split('/').map(|folder| folder.rsplit('=').next()?.parse::<u32>().ok());
    let mut next = || numbers.next().flatten();
    NaiveDate::from_ymd_opt(next()? as i32, next()?, next()?)
}

/// A source's partition as `--partition` names it.
pub fn partition_label(source: &Source, key: &PartitionKey) -> String {
    match day_of(key).filter(|_| source.partitioning == Partitioning::Date) {
        Some(day) => format!("date={day}"),
        None if key.is_whole() => "its only partition".into(),
        None => key.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_may_be_packed_or_in_the_files_name() {
        for (path, expected) in [
            ("20240305/a.csv", "2024-03-05"),
            ("dt=20240305/20240101.csv", "2024-03-05"),
            ("orders_2024-03-05.csv", "2024-03-05"),
            ("x/orders2024_03_05-1.csv.gz", "2024-03-05"),
            ("dump-20240305T101500Z.json", "2024-03-05"),
            ("20240305101500.json", "2024-03-05"),
            ("2024-03-01_2024-03-31.csv", "? 2024-03-01"),
            ("05-03-2024.csv", "? 05-03-2024"),
            ("05032024/a.csv", "? 05032024"),
            ("export_2024-03-05/a.csv", "? 2024-03-05"),
            ("a-20241305.csv", "? 20241305"),
            ("part-00000-20240305-09f5-4d3d-8ea9-823b1a351fc6.parquet", ""),
            ("v1.2.3/12345678.csv", ""),
        ] {
            let mut folders = Vec::from_iter(path.split('/'));
            let file = folders.pop().unwrap();
            let found = match named_day(&folders, file) {
                NamedDay::Day(day) => day.to_string(),
                NamedDay::Unclear(text) => format!("? {text}"),
                NamedDay::None => String::new(),
            };
            assert_eq!(found, expected, "{path}");
        }
    }

    #[test]
    fn dates_are_found_at_any_depth() {
        let names = ["y", "m", "d"].map(String::from);
        for (path, expected) in [
            ("2019/11/29", Ok(Some("2019-11-29"))),
            ("eu/2019/1/2/10", Ok(Some("2019-01-02"))),
            ("2019-11-29/late", Ok(Some("2019-11-29"))),
            ("date=2019-11-29", Ok(Some("2019-11-29"))),
            ("year=2019/month=01/day=09", Ok(Some("2019-01-09"))),
            ("y=2019/m=1/d=9", Ok(Some("2019-01-09"))),
            ("2024-01-01/2019/11/29", Ok(Some("2019-11-29"))),
            ("year=2019/day=01/month=09", Ok(None)),
            ("2019/11", Ok(None)),
            ("19/11/29", Ok(None)),
            ("2019/02/30", Err("2019-02-30".to_owned())),
        ] {
            let found = date_in(&path.split('/').collect::<Vec<_>>(), &names);
            assert_eq!(found, expected.map(|day| day.map(|day| day.parse().unwrap())), "{path}");
        }
    }
}
