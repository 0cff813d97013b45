//! Which of the files in a source's folder are its input: those that its pattern names, and each of them once.

use std::collections::{BTreeSet, HashSet};

use thresher_base::{Error, Location, Result};
use thresher_formats::input::FileRange;
use thresher_job::Source;
use thresher_storage::{FileRef, Listing};

use crate::manifest::StoredSource;

pub(super) const UNPACKED: &str = "it seems to lie unpacked or exported beside itself, and would count twice; to read it, move the other away or name it in `path`";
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

/// Whether a file is an archive, and one of the files in it lies beside it too.
pub(super) fn is_unpacked_among(file: &FileRef, ranges: &[FileRange], listed: &HashSet<Location>) -> bool {
    let mut members = ranges.iter().filter_map(|range| range.suffix().strip_prefix('/'));
    file.location.parent().is_some_and(|folder| members.any(|member| listed.contains(&folder.join(member))))
}
