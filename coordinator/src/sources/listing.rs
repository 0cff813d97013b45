//! Lists a source's files and finds out what each is. A file that the manifest knows is not opened.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use chrono::NaiveDate;
use parking_lot::Mutex;
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_formats::input::{FileRange, Probe, probe, probe_in_table, refuse_table_formats};
use thresher_job::{Job, Partitioning, Source};
use thresher_storage::{FileRef, capabilities, digest_of};

use super::{connector, markers, selection};
use crate::allow::Allowed;
use crate::delta::Snapshot;
use crate::manifest::{InputFile, StoredSource};
use crate::plan::folders::{self, NamedDay};
use crate::plan::listing::{Marker, Place, SourceFile, SourceListing, folders_above};
use crate::plan::splits::SplitSizing;
use crate::store::CapturedFile;

pub struct Lister<'a> {
    pub job: &'a Job,
    pub sizing: &'a SplitSizing,
    pub allowed: &'a Allowed,
    /// Whether every file is opened, even one that the manifest knows.
    pub reads_all: bool,
    /// The Delta tables that it has listed.
    pub snapshots: Mutex<HashMap<Location, Arc<Snapshot>>>,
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
    /// The files of days before `pruned_before` are not opened.
    pub fn list(
        &self,
        source: &Source,
        rules: &Digest,
        stored: &StoredSource,
        pruned_before: Option<NaiveDate>,
    ) -> Result<SourceListing> {
        if source.is_delta {
            return self.list_delta(source, stored, pruned_before);
        }
        let mut listed = connector(source).list(&self.job.output, stored)?;
        listed.links.iter().try_for_each(|link| self.allowed.check(link))?;
        let mut listing = SourceListing::default();
        selection::apply_pattern(source, stored, &mut listed)?;
        listing.warnings.extend(refuse_table_formats(&source.location, &listed)?);
        if stored.delta.is_some() && !self.reads_all {
            return Err(Error::input(
                &source.location,
                "this was a Delta table and has no log now, so its files may hold rows that were deleted",
                "restore its `_delta_log`; if it has become a folder of plain files, run once with --full-refresh",
            ));
        }
        for file in listed.files.extract_if(.., |file| markers::is_spare(source, &file.location)) {
            listed.skipped.push((file.location, "it is named as an unfinished or a spare copy"));
        }
        selection::skip_unpacked(&mut listed);
        for (location, why) in &listed.skipped {
            listing.warnings.push(format!("{} was skipped: {why}", self.relative_path(location)));
        }
        let inputs =
            stored.partitions.values().flat_map(|partition| &partition.inputs).chain(stored.dropped.values().flatten());
        let inputs = inputs.chain(stored.undated.iter().map(|(file, _)| file));
        let undated = inputs.filter(|file| file.content.is_some()).map(|file| file.path.as_str()).collect();
        for marker in markers::take_markers(source, &mut listed)? {
            let SourceFile { input, place, .. } = self.read_path(source, marker, &undated, &mut Vec::new())?;
            let marker = Marker { stamp: input.version, is_in_partition: place != Place::Nowhere };
            listing.markers.insert(folders_above(&input.path).next().unwrap_or_default().to_owned(), marker);
        }
        listing.versions_are_times = capabilities(&source.location).modification_times;
        listing.is_in_output = markers::is_table_of_output(&source.location, listed.files.iter());

        let mut files = Vec::new();
        for file in listed.files {
            let file = self.read_path(source, file, &undated, &mut listing.warnings)?;
            match file.day() {
                Some(day) if Some(day) < pruned_before => listing.pruned.push(file.input),
                _ => files.push(file),
            }
        }
        let nothing = StoredSource::default();
        let known = KnownFiles::new(if self.reads_all { &nothing } else { stored });
        if source.history.ready.is_some() {
            let is_ready = markers::ready_test(&listing.markers);
            listing.waiting = files.extract_if(.., |file| !is_ready(&file.input.path)).collect();
            for file in &mut listing.waiting {
                file.input.content = known.get(&file.input).and_then(|known| known.content.clone());
            }
        }
        // Under other rules a file may be read in another way, or skipped for another reason.
        let remembered = (stored.rules == *rules && !self.reads_all).then_some((&known, &stored.skipped[..]));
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
        let sizes = files.iter().map(|file| (file.file.location.clone(), file.file.size)).collect();
        for mut file in files {
            let skipped = skipped.get(&file.input).map(|why| Ok(Probe::Skipped { reason: (*why).clone() }));
            let probed = probes.remove(&file.input.path).map(|probed| match probed? {
                Probe::Ranges(ranges) => {
                    selection::examine_archive(source, &file, ranges, &sizes, &mut listing.warnings)
                }
                skipped => Ok(skipped),
            });
            file.ranges = match probed.or(skipped) {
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

    /// The copy of an undated file, as if the file were still there and in its day's folder.
    pub fn captured(&self, source: &Source, captured: &CapturedFile) -> SourceFile {
        let key = folders::day_key(source, captured.day);
        SourceFile {
            file: captured.copy(&self.job.output),
            input: captured.input.clone(),
            path_values: folders::stored_path_values(source, &captured.input.path, &key),
            place: Place::Day(captured.day),
            ranges: captured.check(&self.job.output).err().map(Err),
            in_delta: None,
        }
    }

    pub(super) fn relative_path<'a>(&self, location: &'a Location) -> &'a str {
        match location.relative_to(&self.job.input) {
            Some("") => location.name(),
            below => below.unwrap_or(location.as_str()),
        }
    }

    /// Takes a file's partition and column values from its path. One that has been read as `undated` stays so, since
    /// its rows are stored under the day of that run.
    fn read_path(
        &self,
        source: &Source,
        file: FileRef,
        undated: &HashSet<&str>,
        warnings: &mut Vec<String>,
    ) -> Result<SourceFile> {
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
                let day = day.or_else(|| match folders::named_day(&folders, file.location.name()) {
                    NamedDay::Day(day) if !undated.contains(path.as_str()) => Some(day),
                    NamedDay::Unclear(text) if folders::date_in(&folders, &source.partition_names()).is_ok() => {
                        warnings.push(format!(
                            "{path} counts as undated: `{text}` in its path is not taken for its day. That must be a folder, \
                             or the only date in the file's name, and be written like 2024-03-05 or 20240305"
                        ));
                        None
                    }
                    _ => None,
                });
                // An undated file's values are set once its day is known.
                path_values.extend(folders::day_values(source, day.unwrap_or_default()));
                day.map_or(Place::Nowhere, Place::Day)
            }
        };
        let input = InputFile {
            path,
            size: file.size,
            version: file.version.clone().unwrap_or_default(),
            content: None,
            rows_version: None,
        };
        Ok(SourceFile { file, input, path_values, place, ranges: None, in_delta: None })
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
    match &file.in_delta {
        Some(in_delta) => {
            probe_in_table(source, &file.file, &in_delta.in_table()?, &path_columns, split_bytes).map(Probe::Ranges)
        }
        None => probe(source, &file.file, &path_columns, split_bytes),
    }
}
