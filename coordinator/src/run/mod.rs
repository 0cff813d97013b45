//! A run, from the job file to the report. [`flow`] has its six steps.

mod build;
pub mod capture;
mod checks;
mod delta;
mod dry_run;
pub mod explain;
mod flow;
mod gate;
mod incremental;
mod inspect;
mod judge;
mod keeper;
mod land;
pub mod losses;
pub mod physical_plans;
mod planning;
mod prediction;
mod prepare;
mod publish;
mod ranking;
mod refine;
mod rejects;
mod remedy;
mod review;
mod rollback;
mod rows;
pub mod subset;
mod tables;

use std::sync::Arc;

use arrow::array::RecordBatch;
use chrono::{DateTime, Utc};
use datafusion::execution::SessionState;
use thresher_base::wording::counted;
use thresher_base::{Error, Location, Result};
use thresher_common::plan::{Parallelism, Plan, ProgressMeter, TaskRecord, planning_session};
use thresher_common::trace::Span;
use thresher_job::Job;
use thresher_node::telemetry;
use thresher_sql::{Joins, Program, Query, Subject, without_values};
use tokio_util::sync::CancellationToken;

pub use self::inspect::with_accepted_rows;
use self::planning::Planning;
pub use self::prepare::{examine_sources, prepare};
use crate::allow::Allowed;
use crate::delta::LOG_FOLDER;
use crate::manifest::Manifest;
use crate::pages::{self, Details};
use crate::report::{Report, Status};
use crate::request::{Request, Scope};
use crate::runner::{Local, Runner, Stage};
use crate::store::{Attempt, Store, history};
use crate::{alert, output};

/// A report lists no more warnings than this, and counts the rest.
const MAX_WARNINGS: usize = 1000;

/// What the process in which a run takes place provides: a local `submit`, or a serving coordinator.
pub struct Host<'a> {
    pub runner: &'a dyn Runner,
    pub cancel: &'a CancellationToken,
    pub allowed: &'a Allowed,
    /// Called with the name of each stage that begins.
    pub progress: &'a (dyn Fn(&str) + Sync),
    pub meter: &'a Arc<ProgressMeter>,
    /// Called once the job is valid and the run holds its output.
    pub begun: &'a (dyn Fn(&Report) + Sync),
    pub leadership: Option<Leadership<'a>>,
}

/// Where coordinators elect a leader, the term in which this one carries a run out.
pub struct Leadership<'a> {
    pub term: u64,
    /// Whether an earlier leader had begun it.
    pub resumed: bool,
    /// Set if the run is not to be tried again. It then only fences the earlier leader, and fails unless that had committed.
    pub gives_up: Option<Error>,
    /// Fails once the term is over.
    pub confirm: &'a (dyn Fn() -> Result<()> + Sync),
}

impl<'a> Host<'a> {
    /// This process, which reports no progress.
    fn local(runner: &'a Local, allowed: &'a Allowed) -> Self {
        let (cancel, meter) = (&runner.cancel, &runner.meter);
        Self { runner, cancel, allowed, progress: &|_| {}, meter, begun: &|_| {}, leadership: None }
    }

    fn confirm(&self) -> Result<()> {
        self.leadership.as_ref().map_or(Ok(()), |leadership| (leadership.confirm)())
    }
}

/// Runs a job to its end, which the returned report describes.
pub fn run(request: &Request, mut report: Report, host: &Host) -> Report {
    let span = Span::start("run", request.traceparent.as_deref());
    (report.status, report.trace_id, report.dry_run) = (Status::Running, span.trace_id(), request.dry_run);
    let _log = telemetry::run_span(&report.run, report.trace_id.as_deref()).entered();
    match request.job() {
        Ok(job) => run_job(&job, request, &mut report, host, &span),
        Err(error) => report.end(Some(&error)),
    }
    report.annotate_span(&span);
    report
}

/// Runs a job in this process.
pub fn run_here(request: &Request, report: Report, runner: &Local, progress: &(dyn Fn(&str) + Sync)) -> Report {
    run(request, report, &Host { progress, ..Host::local(runner, &Allowed::default()) })
}

/// The same for a job that is made from the request's, and with `now()` at this time.
pub fn run_derived(job: &Job, request: &Request, now: DateTime<Utc>, runner: &Local) -> Report {
    let mut report = Report { started: now, ..Report::new(request.date) };
    run_job(job, request, &mut report, &Host::local(runner, &Allowed::default()), &Span::start("test", None));
    report
}

fn run_job(job: &Job, request: &Request, report: &mut Report, host: &Host, span: &Span) {
    report.job.clone_from(&job.name);
    report.output = job.output.to_string();
    let resumed = host.leadership.as_ref().is_some_and(|leadership| leadership.resumed);
    let term = host.leadership.as_ref().map(|leadership| leadership.term);
    let attempt = Attempt { run: report.run.clone(), term, resumed };
    let program = match prepare(job, request, host.allowed, prepare::when_to_optimize(job, host.allowed)) {
        Ok(program) => program,
        Err(error) => return fail_before_start(job, report, host, &error),
    };
    let selected = match subset::selected(job, &program, request) {
        Ok(selected) => selected,
        Err(error) => return fail_before_start(job, report, host, &error),
    };
    let opened = host.confirm().and_then(|()| output::open_for_run(job, &attempt, &request.scope));
    // An earlier leader may have got as far as the commit. Its files were then published just now, or else by the run
    // that holds the output.
    if resumed && let Some(ended) = history::report(&job.output, &report.run) {
        *report = ended;
        return;
    }
    let (mut store, old) = match opened {
        Ok(opened) => opened,
        Err(error) => return fail_before_start(job, report, host, &error),
    };
    let adjusted = match adjusted_job(request, job, &old, host.allowed) {
        Ok(adjusted) => adjusted,
        Err(error) => return fail_before_start(job, report, host, &error),
    };
    let (job, program) = adjusted.as_ref().map_or((job, &program), |(job, program)| (job, program));
    let mut details = Details::new(job, program, history::past_runs(&job.output, &job.name));
    let selected = selected.map(|names| job.narrowed(&names));
    let job = selected.as_ref().unwrap_or(job);
    (host.begun)(report);
    let in_place = if request.dry_run { Vec::new() } else { delta::folders_written_in_place(job, &old) };
    let staged = store.files();
    let stop = host.cancel.child_token();
    let context = Context { job, program, request, host, attempt, now: report.started, staged, in_place, span, stop };
    let result = context.resume_and_run(&mut store, &old, report, &mut details);
    if result.is_err() {
        store.discard_files_in_place(&context.in_place, &context.attempt);
    }
    context.end_report(report, result.as_ref().err());
    // A leader that was replaced leaves the alert and the report to its successor.
    if host.confirm().is_ok() && !(request.confirm && report.awaits_consent()) {
        alert::notify(job, report);
        store_report(&store, report, &details);
    }
}

/// The job as its input and output make it, if that differs: with the sources that are Delta tables, and for a command
/// that takes in no input with the `$date` of the last `submit`. Removing a day must not move what is left to another.
fn adjusted_job(
    request: &Request,
    declared: &Job,
    old: &Manifest,
    allowed: &Allowed,
) -> Result<Option<(Job, Program)>> {
    let (day, sources) =
        (old.execution_day.filter(|_| !request.scope.reads_new_input()), examine_sources(declared, allowed)?);
    if day.is_none() && !sources.iter().any(|source| source.is_delta) {
        return Ok(None);
    }
    let mut job = request.job()?;
    (job.params.execution_day, job.sources) = (day.unwrap_or(job.params.execution_day), sources);
    let program = Program::compile(&job)?;
    Ok(Some((job, program)))
}

fn fail_before_start(job: &Job, report: &mut Report, host: &Host, error: &Error) {
    report.end(Some(error));
    if host.confirm().is_ok() {
        alert::notify(job, report);
    }
}

fn store_report(store: &Store, report: &mut Report, details: &Details) {
    match pages::render_run(report, details).and_then(|page| history::record_page(store, &report.run, &page)) {
        Ok(()) => report.page = Some(history::page_path(&report.run)),
        Err(error) => report.warnings.push(format!("report.html was not stored: {}", error.one_line())),
    }
    if let Err(error) = history::record(store, report) {
        report.warnings.push(format!("the run report was not stored: {}", error.one_line()));
    }
}

/// What every step of a run shares.
struct Context<'a> {
    job: &'a Job,
    program: &'a Program,
    request: &'a Request,
    host: &'a Host<'a>,
    attempt: Attempt,
    span: &'a Span,
    /// What `now()` gives.
    now: DateTime<Utc>,
    /// The folder in which tasks stage their files.
    staged: Location,
    /// The Delta tables in whose folders they write instead.
    in_place: Vec<String>,
    /// Cancelled with the run, and once one of several plans that run at once has failed for good.
    stop: CancellationToken,
}

impl<'a> Context<'a> {
    /// Those of the run. With `--select` the program has others too.
    fn queries(&self) -> impl Iterator<Item = &'a Query> + use<'a> {
        let job = self.job;
        self.program.queries.iter().filter(move |query| job.has(&query.table.name))
    }

    fn subjects(&self) -> impl Iterator<Item = &'a Subject> + use<'a> {
        let job = self.job;
        self.program.subjects.iter().filter(move |subject| job.has(&subject.name))
    }

    fn stage_span(&self, name: &str) -> Span {
        let span = Span::start(name, self.span.traceparent().as_deref());
        span.text("thresher.stage", name);
        span
    }

    /// Runs one plan to its end, and gives its messages.
    fn execute(&self, name: &str, plan: Plan) -> Result<Vec<RecordBatch>> {
        self.execute_sql(name, plan, false)
    }

    /// For a plan with SQL in it, whose errors may quote a value unless it `reads_sensitive` columns.
    fn execute_sql(&self, name: &str, plan: Plan, reads_sensitive: bool) -> Result<Vec<RecordBatch>> {
        let span = self.stage_span(name);
        let stage = Stage {
            name: name.to_owned(),
            run: self.attempt.run.clone(),
            traceparent: span.traceparent(),
            meter: self.host.meter.clone(),
            reads_sensitive,
            cancel: self.stop.clone(),
        };
        let result = self.host.runner.run(&stage, plan);
        result
            .map_err(|error| if reads_sensitive { without_values(error) } else { error })
            .inspect_err(|error| span.fail(&error.one_line()))
    }

    /// Calls `attempt` with a session to plan SQL in, and again with joins that can spill if it ran out of memory.
    fn with_session<T>(&self, attempt: impl Fn(&SessionState) -> Result<T>) -> Result<T> {
        let attempt = |joins| attempt(&planning_session(&self.parallelism(), joins));
        match attempt(Joins::Hash) {
            Err(Error::Memory { in_window: false, .. }) => attempt(Joins::SortMerge),
            result => result,
        }
    }

    fn parallelism(&self) -> Parallelism {
        let parallelism = self.host.runner.parallelism();
        Parallelism {
            task_bytes: parallelism.task_bytes.map(|bytes| self.request.tuning.split_size.unwrap_or(bytes)),
            ..parallelism
        }
    }

    fn planning(&self) -> Planning<'_> {
        let Self { job, program, request, .. } = *self;
        Planning {
            job,
            program,
            request,
            allowed: self.host.allowed,
            run: &self.attempt.run,
            slots: self.parallelism().slots,
        }
    }

    /// Reports the start of a stage that reads this many bytes.
    fn begin_stage(&self, stage: &str, bytes: u64) {
        self.host.meter.begin(stage, bytes);
        (self.host.progress)(stage);
    }

    /// The same for one of several stages that share the progress of the first.
    fn continue_stage(&self, stage: &str) {
        self.host.meter.rename(stage);
        (self.host.progress)(stage);
    }

    fn resume_and_run(
        &self,
        store: &mut Store,
        old: &Manifest,
        report: &mut Report,
        details: &mut Details,
    ) -> Result<()> {
        if let Some(leadership) = self.host.leadership.as_ref().filter(|leadership| leadership.resumed) {
            history::remove_gated_rows(store, &self.attempt.run)?;
            if let Some(error) = &leadership.gives_up {
                return Err(error.clone());
            }
        }
        if old.run.is_empty() && capture::drop_unpublished(self, store, old, report)? {
            return Ok(());
        }
        self.planning().check_scope(old)?;
        self.check_files_allowed(old)?;
        report.warnings.extend_from_slice(store.warnings());
        match &self.request.scope {
            Scope::Rollback(run) => rollback::rollback(self, store, old, run.as_deref(), report, details),
            _ => flow::flow(self, store, old, report, details),
        }
    }

    /// Refuses a manifest with a file that lies, through a symbolic link, where this process may not write.
    fn check_files_allowed(&self, manifest: &Manifest) -> Result<()> {
        let logs = manifest.delta.keys().map(|folder| self.job.output.join(folder).join(LOG_FOLDER));
        let files = manifest.all_files().map(|file| self.job.output.join(&file.path));
        files.chain(logs).try_for_each(|location| self.host.allowed.check(&location))
    }

    fn add_activity(&self, report: &mut Report) {
        let activity = self.host.runner.take_activity();
        let started = self.now.timestamp_millis() as u64;
        report.tasks.extend(
            activity.tasks.into_iter().map(|task| TaskRecord { start: task.start.saturating_sub(started), ..task }),
        );
        report.warnings.extend(activity.warnings);
        report.storage_requests = activity.storage_requests;
    }

    fn end_report(&self, report: &mut Report, error: Option<&Error>) {
        self.add_activity(report);
        if report.warnings.len() > MAX_WARNINGS {
            let more = report.warnings.split_off(MAX_WARNINGS).len();
            report.warnings.push(format!("{} not listed", counted(more, "further warning")));
        }
        report.end(error);
    }
}
