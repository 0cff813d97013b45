//! A source whose files others write.

use thresher_base::{Error, Location, Result};
use thresher_job::{Job, Source};
use thresher_storage::{self as storage, Listing};
use tokio_util::sync::CancellationToken;

use super::{Connector, Feed};
use crate::allow::Allowed;
use crate::manifest::StoredSource;

pub(super) struct FileConnector<'a> {
    pub source: &'a Source,
}

impl<'a> Connector<'a> for FileConnector<'a> {
    fn check_allowed(&self, _: &Allowed) -> Result<()> {
        Ok(())
    }

    fn connect(&self, _: &Job, _: &CancellationToken) -> Result<Option<Box<dyn Feed + 'a>>> {
        Ok(None)
    }

    fn list(&self, output: &Location, stored: &StoredSource) -> Result<Listing> {
        let Source { name, location, history, .. } = self.source;
        // In an object store, a folder whose files have all expired is gone too.
        let may_have_expired = !storage::capabilities(location).empty_folders && !stored.partitions.is_empty();
        match storage::list(location, output)? {
            Some(listing) => Ok(listing),
            None if may_have_expired || history.allow_empty => Ok(Listing::default()),
            None => Err(Error::input(
                location,
                format!("the source `{name}` is missing: there is no such file or folder"),
                "check --input, and `input` and the source's `path` in the job file",
            )),
        }
    }

    fn is_filled_by_runs(&self) -> bool {
        false
    }

    fn explain_warning(&self) -> Option<String> {
        None
    }
}
