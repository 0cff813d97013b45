//! Where a source's files come from: a folder that others fill, or a Kafka topic that a run lands in one.
//!
//! All that differs between the kinds of source is behind [`Connector`]. Once its files are listed, every source is
//! planned, judged and read in the same way.

mod delta;
mod files;
mod kafka;
mod listing;
mod markers;
mod selection;

use std::collections::BTreeMap;

use chrono::NaiveDate;
use thresher_base::{Location, Result};
use thresher_job::{Job, Source};
use thresher_storage::Listing;
use tokio_util::sync::CancellationToken;

pub use self::listing::{Lister, ranges_of};
pub use self::markers::is_table_of_output;
pub use self::selection::skip_unpacked;
use crate::allow::Allowed;
use crate::manifest::{Manifest, StoredSource};
use crate::report::Report;
use crate::store::Attempt;

pub trait Connector<'a> {
    /// Refuses a service that this process may not connect to. The source's folder is checked for every kind.
    fn check_allowed(&self, allowed: &Allowed) -> Result<()>;

    /// Fixes how much this run will land, if the source has anything to land.
    fn connect(&self, job: &Job, cancel: &CancellationToken) -> Result<Option<Box<dyn Feed + 'a>>>;

    /// The source's files, leaving out the job's `output`. Fails if the source is missing.
    fn list(&self, output: &Location, stored: &StoredSource) -> Result<Listing>;

    /// Whether a run creates and fills the source's folder. It may then be absent or empty without being a mistake.
    fn is_filled_by_runs(&self) -> bool;

    /// What `explain`, which lands nothing, must say about the source.
    fn explain_warning(&self) -> Option<String>;
}

/// Data that is waiting to be landed in a source's folder.
pub trait Feed {
    fn stage_name(&self) -> String;

    /// Lands it, and records in `new` how far it got.
    fn land(self: Box<Self>, options: &LandingOptions, new: &mut Manifest, report: &mut Report) -> Result<()>;
}

/// What a [`Feed`] needs to know of its run.
pub struct LandingOptions<'a> {
    pub attempt: &'a Attempt,
    pub output: &'a Location,
    pub allowed: &'a Allowed,
    /// For all sources.
    pub pruned_before: Option<NaiveDate>,
    pub sources: &'a BTreeMap<String, StoredSource>,
    pub batch_bytes: Option<u64>,
}

pub fn connector(source: &Source) -> Box<dyn Connector<'_> + '_> {
    match &source.kafka {
        Some(kafka) => Box::new(kafka::KafkaConnector { source, kafka }),
        None => Box::new(files::FileConnector { source }),
    }
}
