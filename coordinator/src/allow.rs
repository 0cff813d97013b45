//! `--allow`: the folders and Kafka brokers that jobs may touch.

use thresher_base::{Error, Location, Result};

/// Without any prefix, all is allowed.
#[derive(Default, PartialEq)]
pub struct Allowed {
    folders: Vec<Location>,
    brokers: Vec<String>,
}

impl Allowed {
    pub fn new(prefixes: &[String]) -> Result<Self> {
        let mut allowed = Self::default();
        for prefix in prefixes {
            match prefix.strip_prefix("kafka://") {
                Some(broker) => allowed.brokers.push(broker.trim_end_matches('/').to_owned()),
                None if prefix.is_empty() => return Err(Error::usage("--allow is empty", "give a folder")),
                None => allowed.folders.push(Location::from_argument(prefix)?.canonical()),
            }
        }
        Ok(allowed)
    }

    /// A job's broker is given this process's Kafka credentials.
    pub fn check_broker(&self, broker: &str) -> Result<()> {
        if *self == Self::default() || self.brokers.iter().any(|allowed| allowed.eq_ignore_ascii_case(broker)) {
            return Ok(());
        }
        Err(Error::usage(
            format!("{broker} is not among the Kafka brokers that this cluster may use"),
            format!("start the coordinator with --allow kafka://{broker}"),
        ))
    }

    /// A location has no `..` in it, and is judged by where its symbolic links lead.
    pub fn check(&self, location: &Location) -> Result<()> {
        if *self == Self::default() {
            return Ok(());
        }
        let real = location.canonical();
        // Writing through a link that leads nowhere would create its target, wherever that is.
        let dangling = thresher_storage::capabilities(&real).symbolic_links
            && real.path().ancestors().any(|path| path.is_symlink());
        if !dangling && self.folders.iter().any(|folder| real.relative_to(folder).is_some()) {
            return Ok(());
        }
        let how = if real == *location && !dangling { "is" } else { "leads, by a symbolic link," };
        Err(Error::usage(
            format!("{location} {how} outside the folders that this cluster may use"),
            format!(
                "keep the job's files under {}, or start the coordinator with another --allow",
                thresher_base::wording::abbreviated_list(self.folders.iter().map(Location::as_str))
            ),
        ))
    }
}
