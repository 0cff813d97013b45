//! Copies an object within its store, and confirms that the copy is there.
//!
//! A successful answer does not show that. S3 may answer 200 with an error in the body, which the library notices for
//! two error codes only, and Azure may answer while the copy is still pending.

use std::thread::sleep;
use std::time::{Duration, Instant};

use object_store::ObjectStoreExt;
use thresher_base::resources::retry_time;
use thresher_base::{Location, Result};

use super::error;
use super::request::{Object, head, optional};
use crate::{FileRef, digest_of};

const ATTEMPTS: usize = 3;
/// How long a copy may leave no trace before it is asked for again.
const TIMEOUT: Duration = Duration::from_secs(1);

/// Returns once `to` is known to hold the copy, or with `false` if `from` does not exist. An object of another size
/// than `size`, if that is given, is not the one to copy and counts as not existing.
pub fn copy(from: &Location, to: &Location, size: Option<u64>) -> Result<bool> {
    let Some(source) = head(from)?.filter(|source| size.is_none_or(|size| size == source.size)) else {
        return Ok(false);
    };
    copy_over(&source, to, head(to)?)
}

/// The same, in two requests and not four, for a listed object and a name that no other content ever has.
pub fn copy_to_new_name(source: &FileRef, to: &Location) -> Result<bool> {
    copy_over(source, to, None)
}

fn copy_over(source: &FileRef, to: &Location, before: Option<FileRef>) -> Result<bool> {
    for _ in 0..ATTEMPTS {
        if !request_copy(&source.location, to)? {
            return Ok(false);
        }
        if wait_for_copy(source, to, before.as_ref())? {
            return Ok(true);
        }
    }
    Err(error::of_unconfirmed_copy(to, source.size))
}

fn request_copy(from: &Location, to: &Location) -> Result<bool> {
    let from = Object::at(from)?.path;
    let copy = move |to: Object| {
        let from = from.clone();
        async move { Ok(optional(to.store().copy(&from, &to.path).await)?.is_some()) }
    };
    Object::at(to)?.start_repeatable("write", copy).wait()
}

/// `before` is what lay at `to` before the copy was asked for.
fn wait_for_copy(source: &FileRef, to: &Location, before: Option<&FileRef>) -> Result<bool> {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(50));
    loop {
        let found = head(to)?;
        let is_new = found.as_ref() != before;
        let timeout = match &found {
            Some(found) if found.size == source.size && (is_new || found.version == source.version) => return Ok(true),
            // Either the copy failed, or it had the same bytes: equal objects need not have equal ETags.
            Some(found) if found.size == source.size => return Ok(digest_of(found)? == digest_of(source)?),
            // The target of a pending copy exists, without its content.
            Some(found) if is_new && found.size < source.size => retry_time()?,
            _ => TIMEOUT,
        };
        if started.elapsed() >= timeout {
            return Ok(false);
        }
        sleep(pause);
        pause = (pause * 2).min(timeout / 4).min(Duration::from_secs(2));
    }
}
