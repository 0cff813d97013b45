//! Lists a source's files and finds out what each is. A file that the manifest knows is not opened.

use std::collections::{HashMap, HashSet};

use chrono::NaiveDate;
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_common::quality::PartitionedFile;
use thresher_formats::input::{FileRange, Probe, probe, refuse_table_formats};
use thresher_formats::output::PartitionKey;
use thresher_job::{Job, Partitioning, Source};
use thresher_storage::{self as storage, FileRef};

use super::folders;
use super::splits::Sizing;
use crate::allow::Allowed;
use crate::store::manifest::{InputFile, StoredSource};

/// A file of a source.
#[derive(Debug, Clone)]
pub struct Found {
    pub file: FileRef,
    pub input: InputFile,
    /// The columns that its folders give.
    pub given: Vec<(usize, String)>,
    pub place: Place,
    /// Set if it was opened. A file that cannot be read fails only a run that needs it.
    pub file_ranges: Option<Result<Vec<FileRange>>>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Place {
    Partition(PartitionKey),
    Day(NaiveDate),
    /// Its folders name no partition, or no day.
    Nowhere,
}

#[derive(Debug, Default)]
pub struct Survey {
    /// Ordered by path.
    pub files: Vec<Found>,
    pub skipped: Vec<(InputFile, String)>,
    pub warnings: Vec<String>,
}

pub struct Surveyor<'a> {
    pub job: &'a Job,
    pub sizing: &'a Sizing,
    pub pruned_before: Option<NaiveDate>,
    pub allowed: &'a Allowed,
}

impl Surveyor<'_> {
    pub fn survey(&self, source: &Source, rules: &Digest, stored: &StoredSource) -> Result<Survey> {
        // In an object store, a folder whose files have all expired is gone too. A topic's is made by its first drain.
        let may_be_gone = source.kafka.is_some() || source.location.is_remote() && !stored.partitions.is_empty();
        let expired = || may_be_gone.then(Default::default);
        let listing = storage::list(&source.location, &self.job.output)?.or_else(expired).ok_or_else(|| {
            let cause = format!("the source `{}` is missing: there is no such file or folder", source.name);
            Error::input(&source.location, cause, "check --input, and `input` and the source's `path` in the job file")
        })?;
        listing.links.iter().try_for_each(|link| self.allowed.check(link))?;
        let mut survey = Survey::default();
        survey.warnings.extend(refuse_table_formats(&source.location, &listing)?);
        survey.warnings.extend(listing.skipped.iter().map(|(at, why)| format!("{} was skipped: {why}", self.name(at))));

        let mut files = Vec::new();
        for file in listing.files {
            let found = self.place(source, file, &mut survey.warnings)?;
            if !matches!(found.place, Place::Day(day) if Some(day) < self.pruned_before) {
                files.push(found);
            }
        }

        let same_rules = stored.rules == *rules;
        let skipped: HashMap<_, _> =
            stored.skipped.iter().filter(|_| same_rules).map(|(file, why)| (file, why)).collect();
        let read = stored.partitions.values().flat_map(|partition| &partition.inputs);
        let read = read.chain(stored.undated.iter().map(|(file, _)| file));
        let known: HashMap<_, _> = read.map(|file| ((&file.path, file.size, &file.stamp), &file.content)).collect();
        let known =
            |file: &InputFile| known.get(&(&file.path, file.size, &file.stamp)).map(|content| (*content).clone());
        let new = |found: &Found| !(skipped.contains_key(&found.input) || same_rules && known(&found.input).is_some());

        let new: Vec<&Found> = files.iter().filter(|found| new(found)).collect();
        let target = self.sizing.target(new.iter().map(|found| found.file.size).sum());
        let probes = try_map(&new, |found| Ok((found.input.path.clone(), found.probe(source, target))))?;
        let mut probes: HashMap<_, _> = probes.into_iter().collect();
        for mut found in files {
            let skipped = skipped.get(&found.input).map(|why| Ok(Probe::Skipped { reason: (*why).clone() }));
            found.file_ranges = match probes.remove(&found.input.path).or(skipped) {
                Some(Ok(Probe::Skipped { reason })) => {
                    survey.warnings.push(format!("{} was skipped: {reason}", found.input.path));
                    survey.skipped.push((found.input, reason));
                    continue;
                }
                Some(Ok(Probe::Ranges(file_ranges))) => Some(Ok(file_ranges)),
                Some(Err(error)) => Some(Err(error)),
                None => None,
            };
            survey.files.push(found);
        }

        if source.partitioning == Partitioning::Date {
            let contents = try_map(
                &survey.files.iter().filter(|found| found.place == Place::Nowhere).collect::<Vec<_>>(),
                |found| known(&found.input).flatten().map_or_else(|| storage::digest_of(&found.file), Ok),
            )?;
            for (found, content) in survey.files.iter_mut().filter(|found| found.place == Place::Nowhere).zip(contents)
            {
                found.input.content = Some(content);
            }
        }
        let mut seen = HashSet::new();
        survey.warnings.retain(|warning| seen.insert(warning.clone()));
        Ok(survey)
    }

    fn name<'a>(&self, location: &'a Location) -> &'a str {
        match location.below(&self.job.input) {
            Some("") => location.name(),
            below => below.unwrap_or(location.as_str()),
        }
    }

    fn place(&self, source: &Source, file: FileRef, warnings: &mut Vec<String>) -> Result<Found> {
        let path = self.name(&file.location).to_owned();
        let below = file.location.below(&self.job.input).or(file.location.below(&source.location)).unwrap_or_default();
        let mut folders: Vec<&str> = below.split('/').collect();
        folders.pop();
        let mut given = folders::named_values(source, &folders);
        let place = match source.partitioning {
            Partitioning::Columns => folders::partition_of(source, &given)?.map_or(Place::Nowhere, Place::Partition),
            Partitioning::Date => {
                let day = folders::date_in(&folders, &source.partition_names()).unwrap_or_else(|text| {
                    warnings.push(format!("the files in {} count as undated: {text} is no date", folders.join("/")));
                    None
                });
                // An undated file's values are set once its day is known.
                given.extend(folders::day_values(source, day.unwrap_or_default()));
                day.map_or(Place::Nowhere, Place::Day)
            }
        };
        let input = InputFile { path, size: file.size, stamp: file.version.clone().unwrap_or_default(), content: None };
        Ok(Found { file, input, given, place, file_ranges: None })
    }
}

impl Found {
    /// Opens it now, if the survey did not.
    pub fn file_ranges(&self, source: &Source, target: u64) -> Result<Vec<FileRange>> {
        self.file_ranges.clone().unwrap_or_else(|| match self.probe(source, target)? {
            Probe::Ranges(file_ranges) => Ok(file_ranges),
            Probe::Skipped { .. } => Err(Error::changed(&self.file.location)),
        })
    }

    pub fn parts(&self, file_ranges: &[FileRange]) -> impl Iterator<Item = PartitionedFile> {
        let (name, given) = (&self.input.path, &self.given);
        file_ranges.iter().map(|file_range| PartitionedFile {
            file_range: file_range.clone(),
            name: name.clone(),
            given: given.clone(),
            rows: 0,
            first_line: 0,
        })
    }

    fn probe(&self, source: &Source, target: u64) -> Result<Probe> {
        probe(source, &self.file, &self.given.iter().map(|(column, _)| *column).collect::<Vec<_>>(), target)
    }
}
