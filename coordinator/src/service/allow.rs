//! `--allow`: the folders that jobs may touch.

use thresher_common::storage::Location;
use thresher_common::{Error, Result};

/// Without any folder, all is allowed.
pub struct Allowed(Vec<Location>);

impl Allowed {
    pub fn new(prefixes: &[String]) -> Result<Self> {
        let folder = |prefix: &String| match prefix.as_str() {
            "" => Err(Error::usage("--allow is empty", "give a folder")),
            _ => Ok(Location::from_argument(prefix)?.real()),
        };
        prefixes.iter().map(folder).collect::<Result<_>>().map(Self)
    }

    /// A location has no `..` in it, and is judged by where its symbolic links lead.
    pub fn check(&self, location: &Location) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let real = location.real();
        // Writing through a link that leads nowhere would create its target, wherever that is.
        let dangling = !real.is_remote() && real.path().ancestors().any(|path| path.is_symlink());
        if !dangling && self.0.iter().any(|folder| real.below(folder).is_some()) {
            return Ok(());
        }
        let how = if real == *location && !dangling { "is" } else { "leads, by a symbolic link," };
        Err(Error::usage(
            format!("{location} {how} outside the folders that this cluster may use"),
            format!(
                "keep the job's files under {}, or start the coordinator with another --allow",
                thresher_common::wording::some_of(self.0.iter().map(Location::as_str))
            ),
        ))
    }
}
