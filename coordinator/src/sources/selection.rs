//! Which of the files in a source's folder are its input: those that its pattern names, and each of them once.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use thresher_base::{Error, Location, Result};
use thresher_formats::input::{FileRange, Probe};
use thresher_job::{Partitioning, Source};
use thresher_storage::{FileRef, Listing};

use crate::manifest::StoredSource;
use crate::plan::folders::{NamedDay, date_in, named_day, named_values};
use crate::plan::listing::{Place, SourceFile};

const UNPACKED: &str = "it seems to lie unpacked or exported beside itself, and would count twice; to read it, move the other away or name it in `path`";
const PACKED: [&str; 5] = [".zip", ".xz", ".xlsx", ".xlsm", ".ods"];

/// Leaves out what the pattern in the source's `path` does not name, but for the files that mark a folder as ready.
pub(super) fn apply_pattern(source: &Source, stored: &StoredSource, listed: &mut Listing) -> Result<()> {
    let Some(pattern) = &source.pattern else { return Ok(()) };
    let matcher = pattern.matcher();
    let fits = |location: &Location| location.relative_to(&source.location).is_some_and(&matcher);
    if !listed.files.iter().any(|file| fits(&file.location))
        && stored.partitions.is_empty()
        && !source.history.allow_empty
    {
        let cause = format!("the source `{}` is missing: no file here fits `{}`", source.name, pattern.as_str());
        return Err(Error::input(
            &source.location,
            cause,
            "check the source's `path`, in which `*` never matches a `/` and `**/` any folders",
        ));
    }
    listed.files.retain(|file| fits(&file.location) || source.history.ready.as_deref() == Some(file.location.name()));
    listed.skipped.retain(|(location, _)| fits(location));
    // A table's log matters only if a file of that table is read.
    let files = BTreeSet::from_iter(listed.files.iter().map(|file| file.location.as_str()));
    let has_files = |folder: Location| {
        let start = format!("{folder}/");
        files.range(start.as_str()..).next().is_some_and(|file| file.starts_with(&start))
    };
    listed.hidden.retain(|hidden| hidden.parent().is_some_and(has_files));
    Ok(())
}

/// Skips `a.xlsx` beside `a.csv`, `a.csv.xz` beside `a.csv`, and `a.zip` beside either or a folder `a`.
pub fn skip_unpacked(listed: &mut Listing) {
    let stem = |location: &Location| {
        let path = location.as_str();
        PACKED
            .iter()
            .find_map(|ending| {
                path.len()
                    .checked_sub(ending.len())
                    .filter(|&at| path.get(at..).is_some_and(|own| own.eq_ignore_ascii_case(ending)))
            })
            .map(|at| path[..at].to_owned())
    };
    if listed.files.iter().all(|file| stem(&file.location).is_none()) {
        return;
    }
    let paths = BTreeSet::from_iter(listed.files.iter().map(|file| file.location.as_str().to_owned()));
    let has_copy = |file: &mut FileRef| {
        let Some(stem) = stem(&file.location) else { return false };
        let is_zip = file.location.as_str().to_lowercase().ends_with(".zip");
        let folder = format!("{stem}/");
        paths.contains(&stem)
            || [".csv", ".tsv", ".txt", ".json", ".jsonl", ".parquet"]
                .iter()
                .any(|ending| paths.contains(&format!("{stem}{ending}")))
            || is_zip && paths.range(folder.clone()..).next().is_some_and(|path| path.starts_with(&folder))
    };
    let copies = Vec::from_iter(listed.files.extract_if(.., has_copy));
    listed.skipped.extend(copies.into_iter().map(|file| (file.location, UNPACKED)));
}

/// Holds the files in an archive against those beside it, which are `listed` with their sizes, and against the source's
/// partitions. Those are taken from the archive's own path.
pub(super) fn examine_archive(
    source: &Source,
    file: &SourceFile,
    ranges: Vec<FileRange>,
    listed: &HashMap<Location, u64>,
    warnings: &mut Vec<String>,
) -> Result<Probe> {
    let (members, archive) = (BTreeMap::from_iter(ranges.iter().filter_map(FileRange::member)), &file.file.location);
    let size_beside = |path: &str| listed.get(&archive.parent()?.join(path));
    if let Some(twin) = members.keys().find(|path| size_beside(path).is_some()) {
        if members.iter().all(|(path, size)| size_beside(path) == Some(size)) {
            return Ok(Probe::Skipped { reason: UNPACKED.to_owned() });
        }
        let cause = format!("`{twin}` lies both in it and beside it, and yet the archive is not merely unpacked there");
        return Err(Error::input(
            archive,
            cause,
            "move away what is a copy, or rename it if it is none; or choose with `path`",
        ));
    }
    let mut dated = None;
    for path in members.keys() {
        let mut folders = Vec::from_iter(path.split('/'));
        let name = folders.pop().unwrap_or_default();
        if let Some((column, _)) = named_values(source, &folders).first() {
            let cause = format!(
                "`{path}` in it has the column `{}` in its path, which is not read there",
                source.columns[*column].name
            );
            return Err(Error::input(archive, cause, "unpack it, or pack each folder's files by themselves"));
        } else if source.partitioning == Partitioning::Date && file.place == Place::Nowhere {
            let has_date = date_in(&folders, &source.partition_names()) != Ok(None)
                || !matches!(named_day(&folders, name), NamedDay::None);
            dated = dated.or(has_date.then_some(path));
        }
    }
    warnings.extend(dated.map(|path| {
        format!(
            "{} counts as undated: the date in `{path}` is inside the archive. Unpack it, or name it by its day",
            file.input.path
        )
    }));
    Ok(Probe::Ranges(ranges))
}
