//! Gives each file in no date folder the day on which its content was new.

use std::collections::{BTreeMap, HashMap, HashSet};

use chrono::NaiveDate;
use thresher_job::Source;

use super::folders::{day_of, day_values};
use super::survey::{Found, Place};
use crate::store::manifest::{InputFile, StoredSource};

pub struct Dated {
    /// The files that are input, each with its day. Copies of stored content and files that wait are left out.
    pub files: Vec<Found>,
    /// What the manifest remembers of the undated files.
    pub undated: Vec<(InputFile, NaiveDate)>,
    pub warnings: Vec<String>,
}

pub fn assign_days(source: &Source, files: Vec<Found>, stored: &StoredSource, today: NaiveDate) -> Dated {
    let days: BTreeMap<NaiveDate, &[InputFile]> =
        stored.partitions.iter().filter_map(|(key, partition)| Some((day_of(key)?, &*partition.inputs))).collect();
    let newest = days.keys().next_back().copied();
    let in_days = days.iter().flat_map(|(day, files)| files.iter().map(move |file| (file, *day)));
    let mut day_of_content = HashMap::new();
    let mut last_of_path = HashMap::new();
    for (file, day) in in_days.chain(stored.undated.iter().map(|(file, day)| (file, *day))) {
        if let Some(content) = &file.content {
            day_of_content.insert(content, day);
            last_of_path.insert(&file.path, (content, day));
        }
    }
    let known_day = |file: &InputFile| {
        let content = file.content.as_ref()?;
        match last_of_path.get(&file.path) {
            Some((last, day)) if *last == content => Some(*day),
            // A dump that goes back to an earlier state has changed, like any other.
            Some((_, changed)) => day_of_content.get(content).copied().filter(|day| day >= changed),
            None => day_of_content.get(content).copied(),
        }
    };

    let present: HashSet<_> =
        files.iter().map(|found| (found.input.path.clone(), found.input.content.clone())).collect();
    let mut stood_in_for = HashSet::new();
    let mut dated = Dated { files: Vec::new(), undated: Vec::new(), warnings: Vec::new() };
    for mut found in files {
        if found.place != Place::Nowhere {
            dated.files.push(found);
            continue;
        }
        let known = known_day(&found.input);
        if let Some(newest) = newest.filter(|newest| known.is_none() && today < *newest) {
            dated.warnings.push(format!(
                "{} waits: it is in no date folder, and --date {today} is before the newest stored day, {newest}",
                found.input.path
            ));
            continue;
        }
        let day = known.unwrap_or(today);
        dated.undated.push((found.input.clone(), day));
        if let Some(originals) = known.and_then(|day| days.get(&day)) {
            let mut same = originals.iter().filter(|original| original.content == found.input.content);
            // A renamed file stands in for the one that is gone. A mere copy is no input.
            let is_input = same.any(|original| {
                original.path == found.input.path
                    || !present.contains(&(original.path.clone(), original.content.clone()))
                        && stood_in_for.insert((day, original))
            });
            if !is_input {
                continue;
            }
        }
        found.given.retain(|(column, _)| !source.partition_columns.contains(column));
        found.given.extend(day_values(source, day));
        dated.files.push(Found { place: Place::Day(day), ..found });
    }
    dated
}
