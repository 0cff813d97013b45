//! A source whose folder a run fills from a Kafka topic. From there on the source is an ordinary one.

mod client;
mod cursor;
mod message;
mod registry;
mod settings;
mod topic;
mod transactions;

use thresher_base::{Location, Result};
use thresher_job::{Job, Kafka, Source};
use thresher_storage::{self as storage, Listing};
use tokio_util::sync::CancellationToken;

use self::topic::Topic;
use super::{Connector, Feed, LandingOptions};
use crate::allow::Allowed;
use crate::manifest::{Manifest, StoredSource};
use crate::report::Report;

pub(super) struct KafkaConnector<'a> {
    pub source: &'a Source,
    pub kafka: &'a Kafka,
}

impl<'a> Connector<'a> for KafkaConnector<'a> {
    fn check_allowed(&self, allowed: &Allowed) -> Result<()> {
        let registry = self.kafka.schema_registry.as_deref().map(registry::address).transpose()?;
        self.kafka.brokers.iter().chain(&registry).try_for_each(|broker| allowed.check_broker(broker))
    }

    fn connect(&self, job: &Job, cancel: &CancellationToken) -> Result<Option<Box<dyn Feed + 'a>>> {
        Ok(Some(Box::new(Topic::connect(job, self.source, self.kafka, cancel)?)))
    }

    /// The folder does not exist until the first message has landed.
    fn list(&self, output: &Location, _: &StoredSource) -> Result<Listing> {
        Ok(storage::list(&self.source.location, output)?.unwrap_or_default())
    }

    fn is_filled_by_runs(&self) -> bool {
        true
    }

    fn explain_warning(&self) -> Option<String> {
        Some(format!("a run would first drain the topic {}, which was not asked", self.kafka.topic))
    }
}

impl Feed for Topic<'_> {
    fn stage_name(&self) -> String {
        format!("draining {} from Kafka", self.source.name)
    }

    fn land(self: Box<Self>, options: &LandingOptions, new: &mut Manifest, report: &mut Report) -> Result<()> {
        let source = self.source.name.clone();
        let positions = new.topics.entry(source.clone()).or_default().entry(self.label()).or_default();
        let pruned_before =
            options.pruned_before.max(options.sources.get(&source).and_then(|stored| stored.pruned_before));
        let drained = self.drain(&LandingOptions { pruned_before, ..*options }, positions)?;
        *positions = drained.positions;
        report.warnings.extend(drained.warnings);
        report.sources.entry(source).or_default().kafka = Some(drained.report);
        Ok(())
    }
}
