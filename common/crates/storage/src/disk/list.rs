//! Lists the files under a folder of a disk.

use std::collections::HashSet;
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use rustix::io::Errno;
use thresher_base::{Error, Location, Result};

use super::file::version;
use super::{metadata_of, unless_absent};
use crate::backend::{FileRef, Listing, may_be_marker};

/// Symbolic links are followed after everything else, and never into a folder that was already listed.
pub(super) fn list(root: &Location, excluded: &Location) -> Result<Option<Listing>> {
    let Some(metadata) = metadata_of("list", root)? else { return Ok(None) };
    let mut walk = Walk::default();
    let (real_root, real_excluded) = (root.canonical(), excluded.canonical());
    walk.folders.extend(metadata_of("list", excluded)?.as_ref().map(inode));
    walk.visit(root.clone(), &metadata)?;
    while let Some(link) = walk.pending_links.pop() {
        let target = link.canonical();
        let found = match fs::metadata(link.path()) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::LOOP) => None,
            found => unless_absent(found).map_err(|error| Error::io("list", &link, error))?,
        };
        match found {
            Some(_) if target.relative_to(&real_excluded).is_some() => {}
            Some(metadata) if metadata.is_dir() && real_root.relative_to(&target).is_some() => {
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
        } else if self.folders.insert(inode(metadata)) {
            for (child, metadata) in children(&location, &mut self.listing)? {
                self.visit(child, &metadata)?;
            }
        }
        Ok(())
    }
}

fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

/// Collected before any is visited, so that only one folder is open at a time.
fn children(folder: &Location, listing: &mut Listing) -> Result<Vec<(Location, Metadata)>> {
    let failed = |error| Error::io("list", folder, error);
    let mut children = Vec::new();
    for entry in fs::read_dir(folder.path()).map_err(failed)? {
        let entry = entry.map_err(failed)?;
        let name = entry.file_name();
        if matches!(name.as_encoded_bytes().first(), Some(b'.' | b'_')) {
            let Some(name) = name.to_str() else { continue };
            if may_be_marker(name)
                && let Some(metadata) = fs::metadata(entry.path()).ok().filter(Metadata::is_file)
            {
                listing.markers.insert(folder.join(name), version(&metadata));
            }
            listing.hidden.insert(folder.join(name));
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
