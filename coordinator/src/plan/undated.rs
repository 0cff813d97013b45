//! Gives each file in no date folder the day on which its content was new.

use std::collections::{BTreeMap, HashMap, HashSet};

use chrono::NaiveDate;
use thresher_job::Source;

use super::folders::{day_of, day_values};
use super::listing::{Place, SourceFile};
use crate::manifest::{InputFile, StoredSource};

pub struct DatedFiles {
    /// The files that are input, each with its day. Copies of stored content and files that wait are left out.
    pub files: Vec<SourceFile>,
    /// What the manifest remembers of the undated files.
    pub undated: Vec<(InputFile, NaiveDate)>,
    pub warnings: Vec<String>,
}

pub fn assign_days(source: &Source, files: Vec<SourceFile>, stored: &StoredSource, today: NaiveDate) -> DatedFiles {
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
        files.iter().map(|listed| (listed.input.path.clone(), listed.input.content.clone())).collect();
    let mut replaced = HashSet::new();
    let mut dated = DatedFiles { files: Vec::new(), undated: Vec::new(), warnings: Vec::new() };
    for mut listed in files {
        if listed.place != Place::Nowhere {
            dated.files.push(listed);
            continue;
        }
        let known = known_day(&listed.input);
        if let Some(newest) = newest.filter(|newest| known.is_none() && today < *newest) {
            dated.warnings.push(format!(
                "{} waits: it is in no date folder, and --date {today} is before the newest stored day, {newest}",
                listed.input.path
            ));
            continue;
        }
        let day = known.unwrap_or(today);
        dated.undated.push((listed.input.clone(), day));
        if let Some(originals) = known.and_then(|day| days.get(&day)) {
            let mut same = originals.iter().filter(|original| original.content == listed.input.content);
            // A renamed file replaces the one that is gone. A copy is not input.
            let is_input = same.any(|original| {
                original.path == listed.input.path
                    || !present.contains(&(original.path.clone(), original.content.clone()))
                        && replaced.insert((day, original))
            });
            if !is_input {
                continue;
            }
        }
        listed.path_values.retain(|(column, _)| !source.partition_columns.contains(column));
        listed.path_values.extend(day_values(source, day));
        dated.files.push(SourceFile { place: Place::Day(day), ..listed });
    }
    dated
}
