//! Reads and writes the numbered files that hold the [`Manifest`].
//!
//! Each has a copy with the same number, which is used if it is damaged or gone. A manifest with a lower number never
//! is: it describes files that have been replaced.

use serde::Deserialize;
use thresher_base::digest::Digest;
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage};

use super::Attempt;
use crate::manifest::{FORMAT, Manifest, StoredFile};

const ORIGINAL: &str = "manifest-";
const COPY: &str = "copy-of-manifest-";
/// The temporary file by which either is repaired.
const TEMPORARY: &str = "draft-";
/// The copy, in a run's staging folder.
const STAGED_COPY: &str = "copy.json";

pub struct Loaded {
    /// 0 if there is no manifest.
    pub number: u64,
    pub manifest: Manifest,
    /// Set if it was read from its copy.
    pub warning: Option<String>,
    json: Vec<u8>,
}

enum Unreadable {
    /// Its copy must not be used either.
    OtherFormat(u32),
    Damaged(String),
    Storage(Error),
}

fn location(state: &Location, kind: &str, number: u64) -> Location {
    state.join(&format!("{kind}{number:08}.json"))
}

fn number_of(name: &str, kinds: &[&str]) -> Option<u64> {
    kinds.iter().find_map(|kind| name.strip_prefix(kind))?.strip_suffix(".json")?.parse().ok()
}

fn numbers(state: &Location) -> Result<Vec<u64>> {
    Ok(storage::names(state)?.iter().filter_map(|name| number_of(name, &[ORIGINAL, COPY])).collect())
}

/// The JSON ends with this. The checksum is of all bytes before it.
fn ending(checksum: &Digest) -> String {
    format!(",\"checksum\":\"{checksum}\"}}")
}

pub fn encode(manifest: &Manifest) -> Result<Vec<u8>> {
    let mut json = serde_json::to_vec(manifest).map_err(Error::internal)?;
    // The closing brace.
    json.pop();
    let ending = ending(&Digest::of_bytes(&json));
    json.extend(ending.bytes());
    Ok(json)
}

fn decode(json: &[u8]) -> Result<Manifest, Unreadable> {
    #[derive(Deserialize)]
    struct Envelope {
        format: u32,
        checksum: Option<Digest>,
    }
    let malformed = |error: serde_json::Error| {
        Unreadable::Damaged(format!("it cannot be read from line {}, column {}", error.line(), error.column()))
    };
    let Envelope { format, checksum } = serde_json::from_slice(json).map_err(malformed)?;
    if format > FORMAT {
        return Err(Unreadable::OtherFormat(format));
    }
    let manifest: Manifest = serde_json::from_slice(json).map_err(malformed)?;
    let is_intact = match checksum {
        Some(checksum) => {
            let content = json.trim_ascii_end().strip_suffix(ending(&checksum).as_bytes());
            content.is_some_and(|content| Digest::of_bytes(content) == checksum)
        }
        // Release 0.1 wrote neither a checksum nor an epoch.
        None => format == 1 && manifest.epoch == 0,
    };
    if !is_intact {
        return Err(Unreadable::Damaged("it does not match its checksum".into()));
    }
    let is_outside = |file: &&StoredFile| file.path.split('/').any(|name| matches!(name, "" | "." | ".."));
    if let Some(file) = manifest.all_files().find(is_outside) {
        return Err(Unreadable::Damaged(format!("`{}` is not inside the output", file.path)));
    }
    let manifest = manifest.migrate();
    if let Some(commit) = manifest.earlier.iter().chain([&manifest.commit]).find(|commit| commit.contains('/')) {
        return Err(Unreadable::Damaged(format!("`{commit}` is not the name of a run")));
    }
    Ok(manifest)
}

fn read(file: &Location) -> Result<(Manifest, Vec<u8>), Unreadable> {
    let json = storage::read_all(file).map_err(Unreadable::Storage)?;
    Ok((decode(&json)?, json.into()))
}

impl Unreadable {
    fn into_error(self, file: &Location) -> Error {
        match self {
            Self::OtherFormat(format) => Error::output(
                file,
                format!("the manifest has format {format}, and this release reads formats up to {FORMAT}"),
                "use the release of Thresher that wrote it, or a later one",
            ),
            Self::Damaged(cause) => Error::output(
                file,
                format!("the manifest is damaged, and has no intact copy: {cause}"),
                "restore the output from a backup, or write to a new one",
            ),
            Self::Storage(error) => error,
        }
    }
}

/// The newest manifest, or an empty one.
pub fn load(output: &Location, state: &Location, job: &str) -> Result<Loaded> {
    let Some(number) = numbers(state)?.into_iter().max() else {
        return Ok(Loaded { number: 0, manifest: Manifest::empty(job), warning: None, json: Vec::new() });
    };
    let (original, copy) = (location(state, ORIGINAL, number), location(state, COPY, number));
    let ((manifest, json), warning) = match read(&original) {
        Ok(found) => (found, None),
        Err(failure @ Unreadable::OtherFormat(_)) => return Err(failure.into_error(&original)),
        Err(failure) => {
            let from_copy = read(&copy);
            // A reader holds no lock, so a run may have replaced both since the listing.
            if numbers(state)?.iter().any(|&other| other > number) {
                return load(output, state, job);
            }
            let warning = format!("{original} is damaged or cannot be read, so its copy was used; check the storage");
            (from_copy.map_err(|_| failure.into_error(&original))?, Some(warning))
        }
    };
    if manifest.run.is_empty() {
        return Ok(Loaded { number, manifest: Manifest::empty(job), warning, json });
    }
    if manifest.job != job {
        return Err(Error::usage(
            format!("{output} belongs to the job `{}`, not to `{job}`", manifest.job),
            "give this job an output of its own, with `output` or --output",
        ));
    }
    Ok(Loaded { number, manifest, warning, json })
}

/// The manifest of an earlier commit, which has no copy.
pub fn load_earlier(file: &Location) -> Result<Manifest> {
    let unusable = |cause: String| {
        Error::output(file, cause, "restore it from a backup; or `verify --repair` gives that commit up")
    };
    if storage::size_of(file)?.is_none() {
        return Err(unusable("the manifest of this commit is gone".into()));
    }
    read(file).map(|(manifest, _)| manifest).map_err(|failure| match failure {
        Unreadable::Damaged(cause) => unusable(format!("the manifest of this commit is damaged: {cause}")),
        failure => failure.into_error(file),
    })
}

/// Writes again whichever of the manifest and its copy is not as it should be. The caller holds the lock.
pub fn repair(state: &Location, loaded: &Loaded) -> Result<()> {
    let copy = location(state, COPY, loaded.number);
    let target = match loaded.warning {
        Some(_) => location(state, ORIGINAL, loaded.number),
        None if loaded.manifest.run.is_empty() || storage::read_all(&copy).is_ok_and(|json| json == loaded.json) => {
            return Ok(());
        }
        None => copy,
    };
    storage::of(state).write_atomically(&location(state, TEMPORARY, loaded.number), &target, &loaded.json)
}

pub fn commit(output: &Location, state: &Location, staging: &Location, number: u64, manifest: &Manifest) -> Result<()> {
    let json = encode(manifest)?;
    // The copy is written now, while a full disk still leaves the output untouched. It gets its name once
    // the number is known to be ours.
    storage::write(&staging.join(STAGED_COPY), &json)?;
    // Old manifests are removed, so a free name does not show that no later one exists. Runs of one disk never overlap.
    let is_latest = || Ok::<_, Error>(numbers(state)?.iter().all(|&other| other <= number));
    let original = location(state, ORIGINAL, number);
    let written =
        is_latest()? && storage::of(state).write_if_absent(&staging.join("manifest.json"), &original, &json)?;
    // Where a write may land late, a later manifest may exist by now. If it is a fence, it has this one's content.
    let is_in_effect = || -> Result<bool> {
        Ok(storage::capabilities(state).definite_writes
            || is_latest()?
            || Attempt::of(&load(output, state, &manifest.job)?.manifest) == Attempt::of(manifest))
    };
    if !written || !is_in_effect()? {
        let cause =
            "another run committed to this output meanwhile, so this one published nothing that is still in effect";
        return Err(Error::output(
            output,
            cause,
            "run again; on a disk, check first that its file system supports locks",
        ));
    }
    Ok(())
}

/// Follows [`commit`].
pub fn place_copy(state: &Location, staging: &Location, number: u64) -> Result<()> {
    storage::rename(&staging.join(STAGED_COPY), &location(state, COPY, number))
}

/// Takes the next number, with the same content. A run that has lost its lease then cannot commit.
pub fn fence(output: &Location, state: &Location, job: &str) -> Result<()> {
    loop {
        let Loaded { number, manifest, .. } = load(output, state, job)?;
        let next = location(state, ORIGINAL, number + 1);
        if storage::of(state).write_if_absent(&state.join("fence.json"), &next, &encode(&manifest)?)? {
            return Ok(());
        }
    }
}

/// The files of manifests with a lower number.
pub fn earlier(state: &Location, number: u64) -> Result<Vec<Location>> {
    let is_earlier = |name: &String| number_of(name, &[ORIGINAL, COPY, TEMPORARY]).is_some_and(|other| other < number);
    Ok(storage::names(state)?.into_iter().filter(is_earlier).map(|name| state.join(&name)).collect())
}
