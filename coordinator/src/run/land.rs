//! A run's first step: sources such as Kafka topics land their new data as files.

use thresher_base::Result;

use super::Context;
use crate::manifest::Manifest;
use crate::report::Report;
use crate::sources::{LandingOptions, connector};

/// Records in `new` how far each source has landed. Only `submit` lands anything.
pub fn land(context: &Context, old: &Manifest, new: &mut Manifest, report: &mut Report) -> Result<()> {
    let Context { job, host, request, .. } = context;
    if !request.scope.reads_new_input() {
        return Ok(());
    }
    if request.dry_run {
        let unlanded = job.sources.iter().filter(|source| source.kafka.is_some());
        report.warnings.extend(
            unlanded.map(|source| format!("{}: a dry run reads only the messages that have landed", source.name)),
        );
        return Ok(());
    }
    // All connect before any lands, so that the sources end at one moment.
    let feeds = job.sources.iter().map(|source| connector(source).connect(job, host.cancel));
    let feeds = feeds.collect::<Result<Vec<_>>>()?;
    let options = LandingOptions {
        attempt: &context.attempt,
        output: &job.output,
        allowed: host.allowed,
        pruned_before: new.pruned_before,
        sources: &old.sources,
        batch_bytes: request.tuning.split_size,
    };
    for feed in feeds.into_iter().flatten() {
        let stage = feed.stage_name();
        let _span = context.stage_span(&stage);
        (host.progress)(&stage);
        feed.land(&options, new, report)?;
    }
    Ok(())
}
