//! An object store (`s3://`, `gs://` or `az://`) as a [`Storage`], and the calls that only such a store has.

mod cache;
mod client;
mod copy;
mod download;
pub(crate) mod error;
pub(crate) mod repeating;
pub(crate) mod request;
mod transport;
mod upload;
mod vendor;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io::ErrorKind;

use bytes::Bytes;
use thresher_base::{Error, Location, Result};

pub use self::cache::{clear_cache_unused_for, enable_cache};
pub use self::copy::{copy, copy_to_new_name};
use self::download::ObjectReader;
pub use self::request::{Version, get, list, put_if, requests};
use self::request::{head, list_with_times, put, remove};
use self::upload::Upload;
use crate::backend::{Capabilities, FileRef, FolderFilter, Listing, ReadHandle, Storage, WriteHandle, may_be_marker};
use crate::fault;

pub(crate) struct Objects;

impl Storage for Objects {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            atomic_rename: false,
            empty_folders: false,
            symbolic_links: false,
            modification_times: false,
            file_handles: false,
            definite_writes: false,
        }
    }

    fn list(&self, root: &Location, excluded: &Location) -> Result<Option<Listing>> {
        list_source(root, excluded)
    }

    fn names(&self, folder: &Location) -> Result<Vec<String>> {
        Ok(BTreeSet::from_iter(request::names(folder)?).into_iter().collect())
    }

    fn subfolders(&self, folder: &Location) -> Result<BTreeSet<String>> {
        let first_name = |file: &FileRef| Some(file.location.relative_to(folder)?.split_once('/')?.0.to_owned());
        Ok(list(folder)?.iter().filter_map(first_name).collect())
    }

    fn find(&self, root: &Location, is_wanted: fn(&str) -> bool, descends: FolderFilter) -> Result<Vec<String>> {
        let wanted = |file: &FileRef| {
            let path = file.location.relative_to(root)?;
            let mut names = path.split('/');
            let is_found =
                is_wanted(names.next_back()?) && names.enumerate().all(|(depth, name)| descends(depth, name));
            is_found.then(|| path.to_owned())
        };
        Ok(list(root)?.iter().filter_map(wanted).collect())
    }

    fn size_of(&self, file: &Location) -> Result<Option<u64>> {
        Ok(head(file)?.map(|file| file.size))
    }

    /// One listing is cheaper than a request for each file.
    fn sizes_of(&self, folder: &Location, paths: &[&str]) -> Result<Vec<Option<u64>>> {
        if paths.is_empty() {
            return Ok(Vec::new());
        }
        let sizes: HashMap<_, _> = list(folder)?.into_iter().map(|file| (file.location, file.size)).collect();
        Ok(paths.iter().map(|path| sizes.get(&folder.join(path)).copied()).collect())
    }

    fn open(&self, file: &FileRef) -> Result<Box<dyn ReadHandle>> {
        Ok(Box::new(ObjectReader::open(file)?))
    }

    fn read_all(&self, file: &Location) -> Result<Bytes> {
        let (bytes, _) = get(file)?.ok_or_else(|| Error::io("read", file, ErrorKind::NotFound.into()))?;
        Ok(bytes)
    }

    fn create(&self, file: &Location) -> Result<Box<dyn WriteHandle>> {
        Ok(Box::new(Upload::create(file)?))
    }

    fn write_temporary(&self, file: &Location, bytes: &[u8]) -> Result<()> {
        put(file, bytes)?;
        if bytes.len() as u64 <= cache::TAIL_BYTES {
            cache::insert(file, None, bytes);
        } else {
            (0..)
                .zip(bytes.chunks(cache::BLOCK_BYTES as usize))
                .for_each(|(block, bytes)| cache::insert(file, Some(block), bytes));
        }
        Ok(())
    }

    fn write(&self, file: &Location, bytes: &[u8]) -> Result<()> {
        fault::before_change("write", file)?;
        put(file, bytes)
    }

    fn write_atomically(&self, _temporary: &Location, file: &Location, bytes: &[u8]) -> Result<()> {
        self.write(file, bytes)
    }

    fn write_if_absent(&self, _temporary: &Location, file: &Location, bytes: &[u8]) -> Result<bool> {
        fault::before_change("write", file)?;
        Ok(put_if(file, bytes, None)?.is_some())
    }

    fn rename(&self, from: &Location, to: &Location) -> Result<()> {
        fault::before_change("write", to)?;
        if !copy(from, to, None)? {
            return Err(Error::output(from, "this was removed while the run needed it", "run again"));
        }
        Ok(())
    }

    fn duplicate(&self, from: &Location, to: &Location) -> Result<bool> {
        fault::before_change("write", to)?;
        copy(from, to, None)
    }

    /// A folder is only a prefix of keys.
    fn create_folder(&self, _: &Location) -> Result<()> {
        Ok(())
    }

    fn flush_folder(&self, _: &Location) -> Result<()> {
        Ok(())
    }

    fn remove_files(&self, files: &[Location]) -> Result<()> {
        let Some(first) = files.first() else { return Ok(()) };
        fault::before_change("remove", first)?;
        remove(files)
    }

    fn remove_matching(
        &self,
        root: &Location,
        is_ours: fn(&str) -> bool,
        guard: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let mut files = locations_under(root)?;
        guard()?;
        files.retain(|file| is_ours(file.name()));
        self.remove_files(&files)
    }

    fn discard(&self, folder: &Location, _in_use: &Location) {
        let _ = locations_under(folder).and_then(|files| remove(&files));
    }
}

fn locations_under(folder: &Location) -> Result<Vec<Location>> {
    Ok(list(folder)?.into_iter().map(|file| file.location).collect())
}

/// A store has no empty folders, so a folder whose objects have all expired is `None` too.
fn list_source(root: &Location, excluded: &Location) -> Result<Option<Listing>> {
    let mut files = list_with_times(root)?;
    if files.is_empty() {
        let is_bucket = root.bucket_and_key().is_some_and(|(_, key)| key.is_empty());
        let file = if is_bucket { None } else { head(root)? };
        return Ok(file.map(|file| Listing { files: vec![file], ..Listing::default() }));
    }
    // Consoles mark a folder with an empty object of its name.
    let folders: HashSet<String> = (files.iter().map(|(_, file)| file.location.as_str()))
        .flat_map(|key| key.match_indices('/').map(|(end, _)| key[..end].to_owned()))
        .collect();
    let (mut hidden, mut markers) = (BTreeSet::new(), BTreeMap::new());
    files.retain(|(written, file)| {
        let below = file.location.relative_to(root).unwrap_or_default();
        let is_folder = file.size == 0
            && (below.is_empty() || below.ends_with("_$folder$") || folders.contains(file.location.as_str()));
        let is_output = root.relative_to(excluded).is_none() && file.location.relative_to(excluded).is_some();
        let names: Vec<&str> = below.split('/').collect();
        let first_hidden = names.iter().position(|name| name.starts_with(['.', '_']));
        hidden.extend(first_hidden.filter(|_| !is_output).map(|last| root.join(&names[..=last].join("/"))));
        if first_hidden == Some(names.len() - 1) && !is_output && !is_folder && may_be_marker(file.location.name()) {
            markers.insert(file.location.clone(), written.to_string());
        }
        !is_folder && !is_output && first_hidden.is_none()
    });
    Ok(Some(Listing {
        files: files.into_iter().map(|(_, file)| file).collect(),
        hidden,
        markers,
        ..Listing::default()
    }))
}
