//! Recognises Delta Lake, Iceberg and Hudi tables, in order not to read them as plain files.
//!
//! Only a table's log says which of its files and rows are current. Read as plain files, it would give deleted rows
//! and the old versions of updated ones.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::Regex;
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{FileRef, Listing, names};

const DELTA: &str = "a Delta Lake table";
const ICEBERG: &str = "an Iceberg table";
const HUDI: &str = "a Hudi table";
/// Folders in the root of a table.
const LOG_FOLDERS: [(&str, &str); 2] = [("_delta_log", DELTA), (".hoodie", HUDI)];

/// Fails if `source`, whose files are in `listing`, is such a table, contains one, or is inside one. Returns a warning
/// if a parent folder may not be listed, as with credentials for one prefix of a bucket.
pub fn refuse_table_formats(source: &Location, listing: &Listing) -> Result<Option<String>> {
    let refuse = |table: &Location, format: &str| {
        if format == DELTA {
            return Err(Error::input(
                table,
                format!(
                    "this is {DELTA}, which cannot be read as plain files: they also hold rows that were deleted or replaced"
                ),
                format!("read it as a source whose `path` is this very folder, and not {source}"),
            ));
        }
        Err(Error::input(
            table,
            format!(
                "this is {format}, which Thresher does not read: its files also hold rows that were deleted or replaced"
            ),
            format!(
                "export its current rows as plain Parquet files, and read those; {source} must neither hold the table nor lie in it"
            ),
        ))
    };
    if let Some((table, format)) = table_within(listing) {
        return refuse(&table, format);
    }
    if !listing.files.iter().any(may_be_table_data) {
        return Ok(None);
    }
    let starts = listing.links.iter().chain([source]).map(Location::canonical).chain([source.clone()]);
    let ancestors: BTreeSet<_> =
        starts.flat_map(|start| std::iter::successors(Some(start), Location::parent)).collect();
    // All that matters about a child is whether it is named `data`, so a folder of many links is listed only once.
    let parents: BTreeSet<_> =
        ancestors.iter().filter_map(|path| Some((path.parent()?, path.name() == "data"))).collect();
    let parents = Vec::from_iter(parents);
    let formats = try_map(&parents, |(folder, through_data)| Ok(format_of(folder, *through_data)))?;
    let mut warning = None;
    for ((folder, _), format) in parents.iter().zip(formats) {
        match format {
            Ok(None) => {}
            Ok(Some(format)) => return refuse(folder, format),
            Err(error) if !is_refusal_to_list(&error) => return Err(error),
            Err(_) => {
                warning = Some(format!(
                    "{source} is read as plain files. Whether it is part of a Delta Lake, Iceberg or Hudi table \
                     is not known, because {folder} may not be listed"
                ));
            }
        }
    }
    Ok(warning)
}

/// Whether an error means that a folder may not be listed, as opposed to a transient error or a bug of ours.
fn is_refusal_to_list(error: &Error) -> bool {
    !error.is_retryable() && !matches!(error, Error::Internal(_) | Error::Cancelled)
}

fn table_within(listing: &Listing) -> Option<(Location, &'static str)> {
    let by_log = listing.hidden.iter().find_map(|hidden| {
        let (_, format) = LOG_FOLDERS.iter().find(|(name, _)| *name == hidden.name())?;
        Some((hidden.parent()?, *format))
    });
    by_log.or_else(|| {
        let metadata = listing.files.iter().filter(|file| is_iceberg_metadata(file.location.name()));
        let folder = metadata.filter_map(|file| file.location.parent()).find(|folder| folder.name() == "metadata")?;
        Some((folder.parent()?, ICEBERG))
    })
}

/// Some writers give their Parquet files no extension.
fn may_be_table_data(file: &FileRef) -> bool {
    file.location.name().rsplit_once('.').is_none_or(|(_, extension)| extension == "parquet")
}

/// `v3.metadata.json` or `00003-UUID.metadata.json`, either of which may be compressed.
fn is_iceberg_metadata(name: &str) -> bool {
    static NAME: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^(v[0-9]+|[0-9]+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?$").expect("the pattern is valid")
    });
    name.contains(".metadata.json") && NAME.is_match(name)
}

/// The format of the table whose root `folder` is. An Iceberg table has its rows under `data`.
fn format_of(folder: &Location, through_data: bool) -> Result<Option<&'static str>> {
    for (name, format) in LOG_FOLDERS {
        if !names(&folder.join(name))?.is_empty() {
            return Ok(Some(format));
        }
    }
    let is_iceberg = through_data && names(&folder.join("metadata"))?.iter().any(|name| is_iceberg_metadata(name));
    Ok(is_iceberg.then_some(ICEBERG))
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind;

    use super::*;

    #[test]
    fn only_a_permanent_storage_error_becomes_a_warning() {
        let storage_error = |kind: ErrorKind| Error::io("list", "/data", kind.into());
        assert!(is_refusal_to_list(&storage_error(ErrorKind::PermissionDenied)));
        for error in [storage_error(ErrorKind::TimedOut), Error::internal("a bug"), Error::Cancelled] {
            assert!(!is_refusal_to_list(&error), "{error}");
        }
    }
}
