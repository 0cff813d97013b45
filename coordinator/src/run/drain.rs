//! A run's first step: the topics of its sources are drained.

use thresher_base::Result;

use super::Context;
use crate::kafka::{Drain, Topic};
use crate::report::Report;
use crate::store::manifest::Manifest;

/// Moves the positions in `new` on.
pub fn topics(context: &Context, new: &mut Manifest, report: &mut Report) -> Result<()> {
    let Context { job, host, request, .. } = context;
    // Every end is noted before any topic is read, so that the sources end at one moment.
    let sources = job.sources.iter().filter_map(|source| Some((source, source.kafka.as_ref()?)));
    let topics = sources.map(|(source, kafka)| Topic::connect(job, source, kafka, host.cancel));
    let drain = Drain {
        attempt: &context.attempt,
        output: &job.output,
        allowed: host.allowed,
        pruned_before: new.pruned_before,
        batch_bytes: request.tuning.split_size,
    };
    for topic in topics.collect::<Result<Vec<_>>>()? {
        let name = topic.source.name.clone();
        let stage = format!("draining {name} from Kafka");
        let _span = context.stage(&stage);
        (host.progress)(&stage);
        let positions = new.topics.entry(name.clone()).or_default().entry(topic.label()).or_default();
        let drained = topic.drain(&drain, positions)?;
        *positions = drained.positions;
        report.warnings.extend(drained.warnings);
        report.sources.entry(name).or_default().kafka = Some(drained.report);
    }
    Ok(())
}
