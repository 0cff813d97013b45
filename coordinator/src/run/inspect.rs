//! Judges a job's sources outside a run. Verdicts go to a temporary folder, and the output is only read.

use std::collections::BTreeSet;

use thresher_base::{Error, Location, Result};
use thresher_common::resources::ScratchFolder;
use thresher_common::trace::Span;
use thresher_job::Job;
use thresher_sql::Program;

use super::judge::Verdicts;
use super::{Context, Host, capture};
use crate::allow::Allowed;
use crate::manifest::Manifest;
use crate::output;
use crate::plan::sources::Refinements;
use crate::report::Report;
use crate::request::Request;
use crate::runner::Local;
use crate::store::{Attempt, CapturedFile};

const SCRATCH_PREFIX: &str = "thresher-verdicts-";

/// Calls `inspect` with the sources as a run would plan them, and with the output's manifest. A partition is judged once
/// its rows are asked for.
pub(super) fn with_sources<T>(
    (job, program, request): (&Job, &Program, &Request),
    runner: &Local,
    inspect: impl FnOnce(&Context, &mut Verdicts, &Manifest) -> Result<T>,
) -> Result<T> {
    let temporary = std::env::temp_dir();
    ScratchFolder::remove_abandoned(&temporary, SCRATCH_PREFIX);
    let scratch = ScratchFolder::create(&temporary, SCRATCH_PREFIX)
        .map_err(|error| Error::io("write", temporary.display(), error))?;
    let (mut report, allowed, span) = (Report::new(request.date), Allowed::default(), Span::start("inspect", None));
    let (cancel, meter) = (&runner.cancel, &runner.meter);
    let host = Host { runner, cancel, allowed: &allowed, progress: &|_| {}, meter, begun: &|_| {}, leadership: None };
    let context = Context {
        job,
        program,
        request,
        host: &host,
        attempt: Attempt { run: report.run.clone(), term: None, resumed: false },
        span: &span,
        now: report.started,
        staged: Location::from_argument(&scratch.path().to_string_lossy())?,
        in_place: Vec::new(),
        stop: cancel.child_token(),
    };
    let (planning, snapshot) = (context.planning(), output::snapshot(job)?);
    let baseline = planning.baseline(&snapshot.manifest, BTreeSet::new(), &mut report)?;
    let captured = capture::pending(job, &snapshot.manifest, &CapturedFile::load(&job.output)?);
    let (listings, refinements) =
        (planning.list_sources(&baseline, &captured), Refinements::stored(job, &baseline.manifest, &baseline.missing));
    let plans = planning.plan_sources(&baseline, listings, &refinements, &mut report)?;
    inspect(&context, &mut Verdicts::new(&context, &plans), &snapshot.manifest)
}
