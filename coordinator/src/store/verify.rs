//! Reads every stored file, and compares it with the manifest.

use std::collections::{BTreeMap, HashSet};

use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_formats::input::StoredFileReader;
use thresher_storage::{self as storage, FileRef};

use super::commits;
use crate::manifest::{Manifest, StoredFile, is_part};

/// What is not as it was written.
#[derive(Default)]
pub struct Damage {
    /// The manifest's files, by their path, each with what is wrong.
    pub files: BTreeMap<String, String>,
    /// The earlier commits that cannot be restored for a fault in what is kept only for them, each with that fault.
    pub commits: BTreeMap<String, String>,
}

pub fn find_damage(output: &Location, manifest: &Manifest) -> Result<Damage> {
    let files: Vec<&StoredFile> = manifest.all_files().collect();
    let faults =
        try_map(&files, |file| Ok(fault_of(&output.join(&file.path), file)?.map(|fault| (file.path.clone(), fault))))?;
    let mut damage = Damage { files: faults.into_iter().flatten().collect(), commits: BTreeMap::new() };
    let mut intact = HashSet::new();
    for commit in &manifest.earlier {
        let fault = match commits::load_restorable(output, commit, manifest) {
            Ok(earlier) => fault_of_retired(output, &earlier, manifest, &mut intact)?,
            Err(Error::Output { cause, .. }) => Some(cause),
            Err(error) => return Err(error),
        };
        damage.commits.extend(fault.map(|fault| (commit.clone(), fault)));
    }
    Ok(damage)
}

/// The first fault in the files that `earlier` has and `current` has not, but for those of states. Those in
/// `intact` are not read again.
pub fn fault_of_retired(
    output: &Location,
    earlier: &Manifest,
    current: &Manifest,
    intact: &mut HashSet<String>,
) -> Result<Option<String>> {
    let files = commits::files_not_in(earlier, current).into_iter();
    let files = Vec::from_iter(files.filter(|(name, file)| !intact.contains(name) && !file.is_state()));
    let faults = try_map(&files, |(name, file)| fault_of(&commits::retired_file(output, current, name, file)?, file))?;
    let mut first = None;
    for ((name, file), fault) in files.into_iter().zip(faults) {
        match fault {
            Some(fault) => first = first.or(Some(format!("its copy of {}: {fault}", file.path))),
            None => drop(intact.insert(name)),
        }
    }
    Ok(first)
}

/// The paths of the files of states that `earlier` has, `current` has not, and that have a fault.
pub fn lost_states(output: &Location, earlier: &Manifest, current: &Manifest) -> Result<Vec<String>> {
    let files = Vec::from_iter(commits::files_not_in(earlier, current).into_iter().filter(|(_, file)| file.is_state()));
    let lost = try_map(&files, |(name, file)| {
        Ok(fault_of(&commits::retired_file(output, current, name, file)?, file)?.map(|_| file.path.clone()))
    })?;
    Ok(lost.into_iter().flatten().collect())
}

/// How the file at `location` differs from `expected`. Fails if the storage does, which says nothing about the file.
fn fault_of(location: &Location, expected: &StoredFile) -> Result<Option<String>> {
    let file = FileRef { location: location.clone(), size: expected.size, version: None };
    match storage::size_of(location)? {
        None => Ok(Some("it is gone".into())),
        Some(size) if size != expected.size => Ok(Some(format!("it has {size} bytes, and had {}", expected.size))),
        Some(_) if is_part(expected.folder_and_name().1) => {
            match StoredFileReader::verify(&file, &expected.fingerprint()) {
                Err(Error::Output { cause, .. }) => Ok(Some(cause)),
                result => result.map(|()| None),
            }
        }
        Some(_) => match &expected.checksum {
            Some(checksum) if storage::digest_of(&file)? != *checksum => {
                Ok(Some("it does not match its checksum".into()))
            }
            _ => Ok(None),
        },
    }
}
