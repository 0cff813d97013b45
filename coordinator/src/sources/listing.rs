//! Lists a source's files and finds out what each is. A file that the manifest knows is not opened.

use std::collections::{HashMap, HashSet};

use chrono::NaiveDate;
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_formats::input::{FileRange, Probe, probe, refuse_table_formats};
use thresher_job::{Job, Partitioning, Source};
use thresher_storage::{FileRef, digest_of};

use super::connector;
use crate::allow::Allowed;
use crate::manifest::{InputFile, StoredSource};
use crate::plan::folders;
use crate::plan::listing::{Place, SourceFile, SourceListing};
use crate::plan::splits::SplitSizing;

pub struct Lister<'a> {
    pub job: &'a Job,
    pub sizing: &'a SplitSizing,
    pub pruned_before: Option<NaiveDate>,
    pub allowed: &'a Allowed,
}

/// The files that the manifest says were read, by path, size and version.
struct KnownFiles<'a>(HashMap<(&'a str, u64, &'a str), &'a InputFile>);

impl<'a> KnownFiles<'a> {
    fn new(stored: &'a StoredSource) -> Self {
        let in_partitions = stored.partitions.values().flat_map(|partition| &partition.inputs);
        let files = in_partitions.chain(stored.undated.iter().map(|(file, _)| file));
        Self(files.map(|file| ((file.path.as_str(), file.size, file.version.as_str()), file)).collect())
    }

    fn get(&self, file: &InputFile) -> Option<&'a InputFile> {
        self.0.get(&(file.path.as_str(), file.size, file.version.as_str())).copied()
    }
}

impl Lister<'_> {
    pub fn list(&self, source: &Source, rules: &Digest, stored: &StoredSource) -> Result<SourceListing> {
        let listed = connector(source).list(&self.job.output, stored)?;
        listed.links.iter().try_for_each(|link| self.allowed.check(link))?;
        let mut listing = SourceListing::default();
        listing.warnings.extend(refuse_table_formats(&source.location, &listed)?);
        for (location, why) in &listed.skipped {
            listing.warnings.push(format!("{} was skipped: {why}", self.relative_path(location)));
        }

        let mut files = Vec::new();
        for file in listed.files {
            let file = self.read_path(source, file, &mut listing.warnings)?;
            if !matches!(file.place, Place::Day(day) if Some(day) < self.pruned_before) {
                files.push(file);
            }
        }
        let known = KnownFiles::new(stored);
        // Under other rules a file may be read in another way, or skipped for another reason.
        let remembered = (stored.rules == *rules).then_some((&known, &stored.skipped[..]));
        self.probe_new_files(source, files, remembered, &mut listing)?;
        if source.partitioning == Partitioning::Date {
            digest_undated_files(&mut listing.files, &known)?;
        }
        let mut seen = HashSet::new();
        listing.warnings.retain(|warning| seen.insert(warning.clone()));
        Ok(listing)
    }

    /// Sorts `files` into those of `listing` and its skipped ones. `remembered` has the files that an earlier run read,
    /// and those that it skipped.
    fn probe_new_files(
        &self,
        source: &Source,
        files: Vec<SourceFile>,
        remembered: Option<(&KnownFiles, &[(InputFile, String)])>,
        listing: &mut SourceListing,
    ) -> Result<()> {
        let skipped: HashMap<_, _> =
            remembered.into_iter().flat_map(|(_, skipped)| skipped).map(|(file, why)| (file, why)).collect();
        let was_read = |file: &InputFile| remembered.is_some_and(|(known, _)| known.get(file).is_some());
        let new: Vec<&SourceFile> =
            files.iter().filter(|file| !skipped.contains_key(&file.input) && !was_read(&file.input)).collect();
        let split_bytes = self.sizing.split_bytes(new.iter().map(|file| file.file.size).sum());
        let probes = try_map(&new, |file| Ok((file.input.path.clone(), probe_file(source, file, split_bytes))))?;
        let mut probes: HashMap<_, _> = probes.into_iter().collect();
        for mut file in files {
            let skipped = skipped.get(&file.input).map(|why| Ok(Probe::Skipped { reason: (*why).clone() }));
            file.ranges = match probes.remove(&file.input.path).or(skipped) {
                Some(Ok(Probe::Skipped { reason })) => {
                    listing.warnings.push(format!("{} was skipped: {reason}", file.input.path));
                    listing.skipped.push((file.input, reason));
                    continue;
                }
                Some(Ok(Probe::Ranges(ranges))) => Some(Ok(ranges)),
                Some(Err(error)) => Some(Err(error)),
                None => None,
            };
            listing.files.push(file);
        }
        Ok(())
    }

    fn relative_path<'a>(&self, location: &'a Location) -> &'a str {
        match location.relative_to(&self.job.input) {
            Some("") => location.name(),
            below => below.unwrap_or(location.as_str()),
        }
    }

    /// Takes a file's partition and column values from its folders.
    fn read_path(&self, source: &Source, file: FileRef, warnings: &mut Vec<String>) -> Result<SourceFile> {
        let path = self.relative_path(&file.location).to_owned();
        let below = file
            .location
            .relative_to(&self.job.input)
            .or(file.location.relative_to(&source.location))
            .unwrap_or_default();
        let mut folders: Vec<&str> = below.split('/').collect();
        folders.pop();
        let mut path_values = folders::named_values(source, &folders);
        let place = match source.partitioning {
            Partitioning::Columns => {
                folders::partition_of(source, &path_values)?.map_or(Place::Nowhere, Place::Partition)
            }
            Partitioning::Date => {
                let day = folders::date_in(&folders, &source.partition_names()).unwrap_or_else(|text| {
                    warnings.push(format!("the files in {} count as undated: {text} is no date", folders.join("/")));
                    None
                });
                // An undated file's values are set once its day is known.
                path_values.extend(folders::day_values(source, day.unwrap_or_default()));
                day.map_or(Place::Nowhere, Place::Day)
            }
        };
        let input =
            InputFile { path, size: file.size, version: file.version.clone().unwrap_or_default(), content: None };
        Ok(SourceFile { file, input, path_values, place, ranges: None })
    }
}

/// A file in no date folder is known by its content. That is read only if the file has changed.
fn digest_undated_files(files: &mut [SourceFile], known: &KnownFiles) -> Result<()> {
    let mut undated: Vec<&mut SourceFile> = files.iter_mut().filter(|file| file.place == Place::Nowhere).collect();
    let contents = try_map(&undated, |file| match known.get(&file.input).and_then(|known| known.content.clone()) {
        Some(content) => Ok(content),
        None => digest_of(&file.file),
    })?;
    for (file, content) in undated.iter_mut().zip(contents) {
        file.input.content = Some(content);
    }
    Ok(())
}

/// A listed file's ranges. It is opened now, if it was not while it was listed.
pub fn ranges_of(source: &Source, file: &SourceFile, split_bytes: u64) -> Result<Vec<FileRange>> {
    file.ranges.clone().unwrap_or_else(|| match probe_file(source, file, split_bytes)? {
        Probe::Ranges(ranges) => Ok(ranges),
        Probe::Skipped { .. } => Err(Error::changed(&file.file.location)),
    })
}

fn probe_file(source: &Source, file: &SourceFile, split_bytes: u64) -> Result<Probe> {
    let path_columns: Vec<usize> = file.path_values.iter().map(|(column, _)| *column).collect();
    probe(source, &file.file, &path_columns, split_bytes)
}
