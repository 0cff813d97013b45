//! What a source's folders say about its files: that they are complete, spare copies, or a table of another job.

use std::collections::BTreeMap;

use thresher_base::{Location, Result};
use thresher_job::{ColumnType, Source};
use thresher_storage::{self as storage, FileRef, Listing};

use crate::manifest::is_part;
use crate::plan::folders::named_values;
use crate::plan::listing::{Marker, folders_above, is_spare_name};
use crate::store::is_output;

/// Takes the files that mark a folder as complete out of a listing. Each has the time of its writing as its version.
pub(super) fn take_markers(source: &Source, listed: &mut Listing) -> Result<Vec<FileRef>> {
    let name = source.history.ready.as_deref().unwrap_or("_SUCCESS");
    let hidden = std::mem::take(&mut listed.markers).into_iter().filter(|(location, _)| location.name() == name);
    let mut markers: Vec<_> =
        hidden.map(|(location, stamp)| FileRef { location, size: 0, version: Some(stamp) }).collect();
    let is_one_file = listed.files.first().is_some_and(|file| file.location == source.location);
    if !is_one_file {
        markers.extend(listed.files.extract_if(.., |file| file.location.name() == name));
    } else if let Some(folder) = source.location.parent().filter(|_| source.history.ready.is_some()) {
        let location = folder.join(name);
        markers.extend(storage::size_of(&location)?.map(|size| FileRef { location, size, version: None }));
    }
    Ok(markers)
}

/// Tells by a file's path whether a marker covers it.
///
/// Spark writes one marker above all partitions. That counts only where no partition has one of its own, since it would
/// otherwise stand for those that are still being written.
pub(super) fn ready_test(markers: &BTreeMap<String, Marker>) -> impl Fn(&str) -> bool {
    let partitions_have_markers = markers.values().any(|marker| marker.is_in_partition);
    move |path| {
        let mut above =
            folders_above(path).enumerate().filter_map(|(level, folder)| Some((level, markers.get(folder)?)));
        above.any(|(level, marker)| level == 0 || marker.is_in_partition || !partitions_have_markers)
    }
}

/// Whether a file, or a folder between it and its source, is named as an unfinished or a spare copy.
pub(super) fn is_spare(source: &Source, file: &Location) -> bool {
    // `extension=.tmp` is a value.
    let gives_text = |folder: &str| {
        named_values(source, &[folder]).iter().any(|(column, _)| source.columns[*column].kind == ColumnType::Text)
    };
    let mut names = file.relative_to(&source.location).unwrap_or_default().rsplit('/');
    names.next().is_some_and(is_spare_name) || names.any(|folder| is_spare_name(folder) && !gives_text(folder))
}

/// Whether a folder with these files is a table of a Thresher output, or a part of one.
pub fn is_table_of_output<'a>(folder: &Location, mut files: impl Iterator<Item = &'a FileRef>) -> bool {
    files.any(|file| is_part(file.location.name()))
        && std::iter::successors(Some(folder.canonical()), Location::parent).any(|above| is_output(&above))
}
