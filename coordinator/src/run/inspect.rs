//! Judges a job's sources outside a run. Verdicts go to a temporary folder, and the output is only read.

use std::collections::BTreeSet;

use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Location, Result};
use thresher_common::resources::ScratchFolder;
use thresher_common::trace::Span;
use thresher_job::Job;
use thresher_sql::{Optimize, Program};

use super::judge::Verdicts;
use super::keeper::{Providers, providers};
use super::{Context, Host, capture, examine_sources, subset};
use crate::allow::Allowed;
use crate::manifest::Manifest;
use crate::output;
use crate::plan::partition_label;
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
    let host = Host::local(runner, &allowed);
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
        stop: runner.cancel.child_token(),
    };
    let (planning, snapshot) = (context.planning(), output::snapshot(job)?);
    let baseline = planning.baseline(&snapshot.manifest, BTreeSet::new(), &mut report)?;
    let captured = capture::pending(job, &snapshot.manifest, &CapturedFile::load(&job.output)?);
    let (listings, refinements) =
        (planning.list_sources(&baseline, &captured), Refinements::stored(job, &baseline.manifest, &baseline.missing));
    let plans = planning.plan_sources(&baseline, listings, &refinements, &mut report)?;
    inspect(&context, &mut Verdicts::new(&context, &plans), &snapshot.manifest)
}

/// Calls `read` with the rows that a run would accept of these sources. No other source is looked at, unless one of
/// them references it.
pub fn with_accepted_rows<T>(
    job: &Job,
    request: &Request,
    runner: &Local,
    sources: &[&str],
    read: impl FnOnce(Providers) -> Result<T>,
) -> Result<T> {
    if sources.is_empty() {
        return read(Providers::new());
    }
    let mut needed = job.narrowed(&subset::needed(job, None, sources.iter().copied(), |_| false));
    needed.sources = examine_sources(&needed, &Allowed::default())?;
    needed.dataset_checks.clear();
    // A source can be read while the tables over it are still wrong.
    let program = Program::compile_with(job, Optimize::WhenNeeded).or_else(|_| Program::compile(&needed))?;
    let request = Request { select: sources.iter().map(|name| name.to_string()).collect(), ..request.clone() };
    with_sources((&needed, &program, &request), runner, |_, verdicts, _| {
        let mut inputs = Vec::new();
        for (index, plan) in verdicts.plans.iter().enumerate().filter(|(_, plan)| sources.contains(&&*plan.source.name))
        {
            let frozen = Vec::from_iter(plan.frozen().map(|key| partition_label(&plan.source, key)));
            if !frozen.is_empty() {
                let (name, frozen) = (&plan.source.name, abbreviated_list(frozen));
                let cause = format!("the input of `{name}` is gone, and its rows are not stored, for {frozen}");
                return Err(Error::usage(cause, "read a table that holds them"));
            }
            inputs.push((&plan.source.name, verdicts.accepted(index, plan.partitions.keys())?));
        }
        read(providers(inputs))
    })
}
