//! Gives each file in no date folder the day on which its content was new.

use std::collections::{BTreeMap, HashMap, HashSet};

use chrono::NaiveDate;
use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;
use thresher_job::Source;

use super::folders::{day_key, day_of, day_values, stored_path_values};
use super::listing::{Place, SourceFile};
use crate::manifest::{InputFile, StoredSource};

/// The two days that a run knows.
#[derive(Debug, Clone, Copy)]
pub struct Today {
    /// The execution day, which `--date` may set.
    pub execution: NaiveDate,
    /// The day in UTC by the machine's clock.
    pub clock: NaiveDate,
}

impl Today {
    /// No content has arrived later than this, in any time zone.
    pub fn tomorrow(self) -> NaiveDate {
        self.clock.succ_opt().unwrap_or(self.clock)
    }

    /// The execution day, unless it cannot have come yet.
    pub fn plausible(self) -> NaiveDate {
        if self.execution > self.tomorrow() { self.clock } else { self.execution }
    }
}

pub struct DatedFiles {
    /// The files that are input, each with its day. Copies of stored content and files that wait are left out.
    pub files: Vec<SourceFile>,
    /// What the manifest remembers of the undated files.
    pub undated: Vec<(InputFile, NaiveDate)>,
    pub warnings: Vec<String>,
}

/// `captured` is what earlier runs saw and did not publish. It is input where no listed file has its content any more.
pub fn assign_days(
    source: &Source,
    files: Vec<SourceFile>,
    captured: &[SourceFile],
    stored: &StoredSource,
    today: Today,
) -> DatedFiles {
    let stored_days: BTreeMap<NaiveDate, &[InputFile]> =
        stored.partitions.iter().filter_map(|(key, partition)| Some((day_of(key)?, &*partition.inputs))).collect();
    let filing_day = today.plausible();
    let present: HashSet<_> =
        files.iter().map(|listed| (listed.input.path.clone(), listed.input.content.clone())).collect();
    let is_present = |file: &InputFile| present.contains(&(file.path.clone(), file.content.clone()));
    // A run that was stopped does not bind one with an earlier --date, as long as the file is there.
    let captured: Vec<_> = captured
        .iter()
        .filter_map(|file| Some((file, file.day()?)))
        .filter(|(file, day)| *day <= filing_day || !is_present(&file.input))
        .collect();

    let in_days = stored_days.iter().flat_map(|(day, files)| files.iter().map(move |file| (file, *day)));
    let last_listed = stored.undated.iter().map(|(file, day)| (file, *day));
    let seen =
        SeenContent::new(source, in_days, last_listed.chain(captured.iter().map(|(file, day)| (&file.input, *day))));
    // One run with a mistaken --date must not keep all later content waiting.
    let newest = stored_days.range(..=today.tomorrow()).next_back().map(|(day, _)| *day);

    let mut replaced = HashSet::new();
    let mut dated = DatedFiles { files: Vec::new(), undated: Vec::new(), warnings: Vec::new() };
    for mut listed in files {
        if listed.place != Place::Nowhere {
            dated.files.push(listed);
            continue;
        }
        let (known, path) = (seen.day_of(&listed.input), &listed.input.path);
        if let Some(newest) = newest.filter(|newest| known.is_none() && filing_day < *newest) {
            dated.warnings.push(format!(
                "{path} waits: it is in no date folder, and --date {filing_day} is before the newest stored day, {newest}"
            ));
            continue;
        }
        if known.is_none() && filing_day != today.execution {
            dated.warnings.push(format!(
                "{path} is filed under today, {filing_day}: it is in no date folder, and --date {} has not come yet",
                today.execution
            ));
        }
        let day = known.unwrap_or(filing_day);
        dated.undated.push((listed.input.clone(), day));
        if known.is_some() {
            let copies = captured.iter().filter(|(_, own)| *own == day).map(|(file, _)| &file.input);
            let originals = stored_days.get(&day).copied().unwrap_or_default().iter().chain(copies);
            let mut same = originals.filter(|original| has_same_rows(source, original, &listed.input)).peekable();
            // A renamed file replaces the one that is gone. A copy is not input.
            let is_input = same.peek().is_none() && !stored_days.contains_key(&day)
                || same.any(|original| {
                    original.path == *path || !is_present(original) && replaced.insert((day, original))
                });
            if !is_input {
                if !stored.undated.iter().any(|(file, _)| *file == listed.input) {
                    dated.warnings.push(format!("{path} is not read: it is a copy of a file of {day}"));
                }
                continue;
            }
        }
        listed.path_values.retain(|(column, _)| !source.partition_columns.contains(column));
        listed.path_values.extend(day_values(source, day));
        dated.files.push(SourceFile { place: Place::Day(day), ..listed });
    }

    for (copy, day) in &captured {
        let stands_for_it = |file: &SourceFile| {
            file.day() == Some(*day) && (file.input.path == copy.input.path || replaced.contains(&(*day, &copy.input)))
        };
        if !dated.files.iter().any(stands_for_it) {
            dated.files.push((*copy).clone());
        }
    }
    if !captured.is_empty() {
        dated.files.sort_by(|a, b| a.input.path.cmp(&b.input.path));
    }
    dated
}

/// What decides the rows of an undated file: its bytes, and the columns that its folders give.
type Content<'a> = (&'a Digest, Vec<(usize, String)>);

fn content_of<'a>(source: &Source, file: &'a InputFile) -> Option<Content<'a>> {
    Some((file.content.as_ref()?, stored_path_values(source, &file.path, &PartitionKey::default())))
}

pub fn has_same_rows(source: &Source, one: &InputFile, other: &InputFile) -> bool {
    one.content == other.content && content_of(source, one) == content_of(source, other)
}

/// The undated content that earlier runs have given a day.
struct SeenContent<'a> {
    source: &'a Source,
    /// Only what a file could be a copy of: the newest day's content, and that which the last run listed.
    day_of_content: HashMap<Content<'a>, NaiveDate>,
    last_of_path: HashMap<&'a String, (&'a Digest, NaiveDate)>,
}

impl<'a> SeenContent<'a> {
    /// `stored` is in the order of its days. Of several files with one path or content, the last counts.
    fn new(
        source: &'a Source,
        stored: impl Iterator<Item = (&'a InputFile, NaiveDate)>,
        last_listed: impl Iterator<Item = (&'a InputFile, NaiveDate)>,
    ) -> Self {
        let stored: Vec<_> = stored.filter(|(file, _)| file.content.is_some()).collect();
        let newest = stored.last().map(|(_, day)| *day);
        let stored = stored.into_iter().map(|(file, day)| (file, day, Some(day) == newest));
        let mut seen = Self { source, day_of_content: HashMap::new(), last_of_path: HashMap::new() };
        for (file, day, is_recent) in stored.chain(last_listed.map(|(file, day)| (file, day, true))) {
            let Some(content) = content_of(source, file) else { continue };
            seen.last_of_path.insert(&file.path, (content.0, day));
            seen.day_of_content.extend(is_recent.then_some((content, day)));
        }
        seen
    }

    fn day_of(&self, file: &InputFile) -> Option<NaiveDate> {
        let content = content_of(self.source, file)?;
        let of_content = self.day_of_content.get(&content).copied();
        match self.last_of_path.get(&file.path) {
            Some((last, day)) if *last == content.0 => Some(*day),
            // A dump that goes back to an earlier state has changed, like any other.
            Some((_, changed)) => of_content.filter(|day| day >= changed),
            None => of_content,
        }
    }
}

/// Whether the day's partition has this content.
fn is_published(source: &Source, stored: &StoredSource, file: &InputFile, day: NaiveDate) -> bool {
    let partition = stored.partitions.get(&day_key(source, day));
    partition.is_some_and(|partition| partition.inputs.iter().any(|input| has_same_rows(source, input, file)))
}

/// Whether the manifest has dealt with this content of a day: it is published, dropped or pruned.
pub fn is_settled(
    source: &Source,
    stored: &StoredSource,
    pruned_before: Option<NaiveDate>,
    file: &InputFile,
    day: NaiveDate,
) -> bool {
    let dropped = stored.dropped.get(&day_key(source, day));
    Some(day) < pruned_before.max(stored.pruned_before)
        || is_published(source, stored, file, day)
        || dropped.is_some_and(|inputs| inputs.iter().any(|input| has_same_rows(source, input, file)))
}
