//! Lists the files of a source.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;

use rustix::io::Errno;
use thresher_base::{Error, Location, Result};

use super::{FileRef, remote, version};

#[derive(Debug, Default)]
pub struct Listing {
    /// Ordered by path.
    pub files: Vec<FileRef>,
    /// What could not be listed, and why.
    pub skipped: Vec<(Location, &'static str)>,
    /// The symbolic links that were followed.
    pub links: Vec<Location>,
    /// The files and folders that were left out because their names start with `.` or `_`.
    pub hidden: BTreeSet<Location>,
}

/// `None` where a call failed because there is no such file. Any other failure says nothing about that.
pub fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        result => result.map(Some),
    }
}

/// Follows symbolic links.
fn stat(action: &str, location: &Location) -> Result<Option<Metadata>> {
    unless_absent(fs::metadata(location.path())).map_err(|error| Error::io(action, location, error))
}

/// The files at or under `root`, or `None` if there is no such thing.
///
/// Names that start with `.` or `_` are left out, and so is the folder `excluded`. Symbolic links
/// are followed after everything else, and never into a folder that was already listed.
pub fn list(root: &Location, excluded: &Location) -> Result<Option<Listing>> {
    if root.is_remote() {
        return list_objects(root, excluded);
    }
    let Some(metadata) = stat("list", root)? else { return Ok(None) };
    let mut walk = Walk::default();
    let (real_root, real_excluded) = (root.real(), excluded.real());
    walk.folders.extend(stat("list", excluded)?.as_ref().map(identity));
    walk.visit(root.clone(), &metadata)?;
    while let Some(link) = walk.pending_links.pop() {
        let target = link.real();
        let found = match fs::metadata(link.path()) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::LOOP) => None,
            found => unless_absent(found).map_err(|error| Error::io("list", &link, error))?,
        };
        match found {
            Some(_) if target.below(&real_excluded).is_some() => {}
            Some(metadata) if metadata.is_dir() && real_root.below(&target).is_some() => {
                walk.listing.skipped.push((link, "it is a symbolic link that loops back"));
            }
            Some(metadata) => {
                walk.listing.links.push(link.clone());
                walk.visit(link, &metadata)?;
            }
            None => walk.listing.skipped.push((link, "it is a symbolic link that leads nowhere")),
        }
    }
    walk.listing.files.sort_by(|a, b| a.location.cmp(&b.location));
    Ok(Some(walk.listing))
}

/// A store has no empty folders, so a source whose objects have all expired is `None` too.
fn list_objects(root: &Location, excluded: &Location) -> Result<Option<Listing>> {
    let mut files = remote::list(root)?;
    if files.is_empty() {
        let is_bucket = root.bucket_and_key().is_some_and(|(_, key)| key.is_empty());
        let file = if is_bucket { None } else { remote::head(root)? };
        return Ok(file.map(|file| Listing { files: vec![file], ..Listing::default() }));
    }
    // Consoles mark a folder with an empty object of its name.
    let folders: HashSet<String> = (files.iter().map(|file| file.location.as_str()))
        .flat_map(|key| key.match_indices('/').map(|(end, _)| key[..end].to_owned()))
        .collect();
    let mut hidden = BTreeSet::new();
    files.retain(|file| {
        let below = file.location.below(root).unwrap_or_default();
        let is_marker = file.size == 0
            && (below.is_empty() || below.ends_with("_$folder$") || folders.contains(file.location.as_str()));
        let is_output = root.below(excluded).is_none() && file.location.below(excluded).is_some();
        let names: Vec<&str> = below.split('/').collect();
        let first_hidden = names.iter().position(|name| name.starts_with(['.', '_']));
        hidden.extend(first_hidden.filter(|_| !is_output).map(|last| root.join(&names[..=last].join("/"))));
        !is_marker && !is_output && first_hidden.is_none()
    });
    Ok(Some(Listing { files, hidden, ..Listing::default() }))
}

/// The names in a folder, sorted. A folder that does not exist has none.
pub fn names(folder: &Location) -> Result<Vec<String>> {
    if folder.is_remote() {
        return Ok(BTreeSet::from_iter(remote::names(folder)?).into_iter().collect());
    }
    let entries = unless_absent(fs::read_dir(folder.path()).and_then(Iterator::collect::<io::Result<Vec<_>>>));
    let entries = entries.map_err(|error| Error::io("list", folder, error))?.unwrap_or_default();
    let mut names: Vec<String> = entries.iter().filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    Ok(names)
}

/// The size of one file, if it exists.
pub fn size_of(file: &Location) -> Result<Option<u64>> {
    if file.is_remote() {
        return Ok(remote::head(file)?.map(|file| file.size));
    }
    Ok(stat("read", file)?.map(|found| found.len()))
}

#[derive(Default)]
struct Walk {
    listing: Listing,
    folders: HashSet<(u64, u64)>,
    pending_links: Vec<Location>,
}

impl Walk {
    fn visit(&mut self, location: Location, metadata: &Metadata) -> Result<()> {
        if metadata.is_file() {
            self.listing.files.push(FileRef { location, size: metadata.len(), version: Some(version(metadata)) });
        } else if metadata.is_symlink() {
            self.pending_links.push(location);
        } else if !metadata.is_dir() {
            self.listing.skipped.push((location, "it is not a regular file"));
        } else if self.folders.insert(identity(metadata)) {
            for (child, metadata) in children(&location, &mut self.listing.hidden)? {
                self.visit(child, &metadata)?;
            }
        }
        Ok(())
    }
}

fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

/// Collected before any is visited, so that only one folder is open at a time.
fn children(folder: &Location, hidden: &mut BTreeSet<Location>) -> Result<Vec<(Location, Metadata)>> {
    let failed = |error| Error::io("list", folder, error);
    let mut children = Vec::new();
    for entry in fs::read_dir(folder.path()).map_err(failed)? {
        let entry = entry.map_err(failed)?;
        let name = entry.file_name();
        if matches!(name.as_encoded_bytes().first(), Some(b'.' | b'_')) {
            hidden.extend(name.to_str().map(|name| folder.join(name)));
            continue;
        }
        let Some(name) = name.to_str() else {
            return Err(Error::input(entry.path().display(), "the name is not valid UTF-8", "rename it"));
        };
        match entry.metadata() {
            Ok(metadata) => children.push((folder.join(name), metadata)),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(failed(error)),
        }
    }
    children.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(children)
}
