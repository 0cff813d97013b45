//! A run, from the job file to the report: drain, plan, judge, gate, build, publish.

mod build;
mod drain;
pub mod forecast;
mod gate;
mod judge;
mod planning;
mod prepare;
mod rejects;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::RecordBatch;
use chrono::{DateTime, Utc};
use thresher_base::wording::counted;
use thresher_base::{Error, Location, Result};
use thresher_common::plan::{Parallelism, Plan, ProgressMeter, TaskRecord};
use thresher_common::trace::Span;
use thresher_job::Job;
use thresher_node::telemetry;
use thresher_sql::Program;
use tokio_util::sync::CancellationToken;

use self::judge::Verdicts;
use self::planning::{Planning, newest_day};
pub use self::prepare::prepare;
use crate::alert;
use crate::allow::Allowed;
use crate::pages::{self, Details};
use crate::plan::sources::SourcePlan;
use crate::plan::{tables, upgrade};
use crate::report::{Report, Status};
use crate::request::{Request, Scope};
use crate::runner::{Local, Runner, Stage};
use crate::store::manifest::Manifest;
use crate::store::{Attempt, Store, history};

/// A report lists no more warnings than this, and counts the rest.
const MAX_WARNINGS: usize = 1000;

/// What surrounds a run.
pub struct Host<'a> {
    pub runner: &'a dyn Runner,
    pub cancel: &'a CancellationToken,
    pub allowed: &'a Allowed,
    /// Told what the run begins next.
    pub progress: &'a dyn Fn(&str),
    pub meter: &'a Arc<ProgressMeter>,
    /// Told once the job is valid and the run holds its output.
    pub begun: &'a dyn Fn(&Report),
    pub leadership: Option<Leadership<'a>>,
}

/// Where coordinators elect a leader, the term in which this one carries a run out.
pub struct Leadership<'a> {
    pub term: u64,
    /// Whether an earlier leader had begun it.
    pub resumed: bool,
    /// Why it is not tried again. It then only shuts the earlier leader out, and fails unless that had committed.
    pub gives_up: Option<Error>,
    /// Fails once the term is over.
    pub confirm: &'a dyn Fn() -> Result<()>,
}

impl Host<'_> {
    fn confirm(&self) -> Result<()> {
        self.leadership.as_ref().map_or(Ok(()), |leadership| (leadership.confirm)())
    }
}

/// Runs a job to its end, which the returned report describes.
pub fn run(request: &Request, mut report: Report, host: &Host) -> Report {
    let span = Span::start("run", request.traceparent.as_deref());
    (report.status, report.trace_id) = (Status::Running, span.trace_id());
    let _log = telemetry::in_run(&report.run, report.trace_id.as_deref()).entered();
    match Job::parse(request.file.clone(), &request.overrides) {
        Ok(job) => run_job(&job, request, &mut report, host, &span),
        Err(error) => report.end(Some(&error)),
    }
    report.describe(&span);
    report
}

/// The same, in this process.
pub fn run_here(request: &Request, report: Report, runner: &Local, progress: &dyn Fn(&str)) -> Report {
    let (cancel, meter, allowed) = (&runner.cancel, &runner.meter, &Allowed::default());
    run(request, report, &Host { runner, cancel, allowed, progress, meter, begun: &|_| {}, leadership: None })
}

fn run_job(job: &Job, request: &Request, report: &mut Report, host: &Host, span: &Span) {
    report.job.clone_from(&job.name);
    report.output = job.output.to_string();
    let resumed = host.leadership.as_ref().is_some_and(|leadership| leadership.resumed);
    let term = host.leadership.as_ref().map(|leadership| leadership.term);
    let attempt = Attempt { run: report.run.clone(), term, resumed };
    let opened = prepare(job, request, host.allowed)
        .map(|program| (program, host.confirm().and_then(|()| Store::open(job, &attempt))));
    // An earlier leader may have got as far as the commit. Opening the store has then published it, or else
    // the run that holds the store now.
    if let Some(ended) = (resumed && opened.is_ok()).then(|| history::report(&job.output, &report.run)).flatten() {
        return *report = ended;
    }
    let (program, (mut store, old)) = match opened.and_then(|(program, store)| Ok((program, store?))) {
        Ok(opened) => opened,
        Err(error) => {
            report.end(Some(&error));
            return host.confirm().map_or((), |()| alert::raise(job, report));
        }
    };
    (host.begun)(report);
    let context =
        Context { job, program: &program, request, host, attempt, now: report.started, staged: store.files(), span };
    let mut details = Details::new(&job.sources, history::past_runs(&job.output, &job.name));
    let result = context.flow(&mut store, &old, report, &mut details);
    context.conclude(report, result.as_ref().err());
    // Otherwise its end is the next leader's to tell.
    if host.confirm().is_ok() {
        alert::raise(job, report);
        match pages::of_run(report, &details).and_then(|page| history::record_page(&store, &report.run, &page)) {
            Ok(()) => report.page = Some(history::page_path(&report.run)),
            Err(error) => report.warnings.push(format!("report.html was not stored: {}", error.one_line())),
        }
        if let Err(error) = history::record(&store, report) {
            report.warnings.push(format!("the run report was not stored: {}", error.one_line()));
        }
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
}

impl Context<'_> {
    fn stage(&self, name: &str) -> Span {
        let span = Span::start(name, self.span.traceparent().as_deref());
        span.text("thresher.stage", name);
        span
    }

    /// Runs one plan to its end, and gives its messages.
    fn execute(&self, name: &str, plan: Plan) -> Result<Vec<RecordBatch>> {
        let span = self.stage(name);
        let stage = Stage {
            name: name.to_owned(),
            run: self.attempt.run.clone(),
            traceparent: span.traceparent(),
            meter: self.host.meter.clone(),
        };
        self.host.runner.run(&stage, plan).inspect_err(|error| span.fail(&error.one_line()))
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

    /// Tells of a stage that reads this many bytes.
    fn begin(&self, stage: &str, bytes: u64) {
        self.host.meter.begin(stage, bytes);
        (self.host.progress)(stage);
    }

    fn flow(&self, store: &mut Store, old: &Manifest, report: &mut Report, details: &mut Details) -> Result<()> {
        if let Some(leadership) = self.host.leadership.as_ref().filter(|leadership| leadership.resumed) {
            history::forget_rows(store, &self.attempt.run)?;
            leadership.gives_up.clone().map_or(Ok(()), Err)?;
        }
        let mut new = Manifest::empty(&self.job.name);
        let nothing = new.clone();
        let base = if self.request.scope == Scope::FullRefresh { &nothing } else { old };
        self.planning().check_scope(old)?;
        new.pruned_before = match self.request.scope {
            // A day in the future would keep all new input out until then.
            Scope::Prune(before) => {
                let latest = newest_day(old).and_then(|day| day.succ_opt()).max(Some(self.request.date));
                base.pruned_before.max(Some(before).min(latest))
            }
            _ => base.pruned_before,
        };
        old.files()
            .chain(old.exports())
            .try_for_each(|file| self.host.allowed.check(&self.job.output.join(&file.path)))?;
        report.warnings.extend(store.warning().cloned());
        let missing = self.planning().missing_files(base, store.lost_files(), report)?;
        // Even a full refresh keeps these, or else messages whose files have expired would land again.
        new.topics.clone_from(&old.topics);
        if !matches!(self.request.scope, Scope::Prune(_)) {
            drain::topics(self, &mut new, report)?;
        }

        let span = self.stage("planning");
        let plans = self.planning().sources(base, new.pruned_before, &missing, report)?;
        drop(span);
        let mut verdicts = Verdicts::new(self, &plans);
        verdicts.judge_changed(report)?;
        new.sources = rejects::write(self, &verdicts, details)?;
        let pruning = matches!(self.request.scope, Scope::Prune(_));
        self.apply_gates(gate::breaches(&verdicts, &new.sources, pruning), &new, report)?;

        let mut inputs: BTreeMap<_, _> =
            plans.iter().map(|plan| (plan.source.name.clone(), tables::Input::of_source(plan))).collect();
        let (mut out_of_date, mut not_upgraded) = (0, Vec::new());
        for query in &self.program.queries {
            let (name, stored) = (&query.table.name, base.tables.get(&query.table.name));
            let mut plan = self.planning().tables(&inputs, &missing).plan(query, stored)?;
            report.warnings.append(&mut plan.warnings);
            out_of_date += plan.out_of_date;
            let upgrade = std::mem::take(&mut plan.upgrade);
            not_upgraded.extend(upgrade.is_incomplete.then_some(name));
            let table = build::table(self, query, plan, stored, &new, &mut verdicts, report)?;
            details.add_table(query, &table, |file| build::located(self, file));
            inputs.insert(name.clone(), tables::Input::of_table(&table, stored, &upgrade));
            new.tables.insert(name.clone(), table);
        }
        self.apply_gates(gate::late_breaches(&verdicts), &new, report)?;
        self.keep_retired(base, &mut new, &self.planning().tables(&inputs, &missing), report);
        self.warn_out_of_date(&plans, out_of_date, report);
        self.planning().check_restored(&new, &missing, store.lost_files())?;
        if !self.planning().takes_all_changes() {
            new.epoch = base.epoch;
        } else if new.epoch != base.epoch {
            report.warnings.extend(upgrade::warning(&plans, &not_upgraded));
        }

        if self.host.cancel.is_cancelled() {
            return Err(Error::Cancelled);
        }
        (new.run, new.term) = (old.run.clone(), old.term);
        if new == *old && !old.run.is_empty() {
            return Ok(());
        }
        new.files()
            .chain(new.exports())
            .try_for_each(|file| self.host.allowed.check(&self.job.output.join(&file.path)))?;
        (new.run, new.term) = (self.attempt.run.clone(), self.attempt.term);
        self.add_activity(report);
        let mut as_committed = report.clone();
        self.conclude(&mut as_committed, None);
        let page = pages::of_run(&as_committed, details).and_then(|page| store.stage_page(&page));
        as_committed.page = page.ok().map(|()| history::page_path(&report.run));
        self.host.runner.flush()?;
        self.host.confirm()?;
        let _span = self.stage("publishing");
        store.commit(old, &new, &as_committed)?.publish()
    }

    fn apply_gates(&self, breaches: Vec<String>, new: &Manifest, report: &mut Report) -> Result<()> {
        if self.request.ignore_gates || breaches.is_empty() {
            report.warnings.extend(breaches.iter().map(|breach| format!("a gate was ignored: {breach}")));
            return Ok(());
        }
        let partitions = new.sources.values().flat_map(|source| source.partitions.values());
        let rows = partitions.flat_map(|partition| &partition.files).filter(|file| file.staged.is_some());
        self.host.runner.flush()?;
        history::keep_rows(&self.job.output, &self.attempt.run, &self.staged, rows)?;
        report.tables.clear();
        let rejected = history::folder(&self.job.output, &self.attempt.run).join("rejected").to_string();
        Err(Error::Gated { breaches: gate::abridged(breaches), rejected })
    }

    /// A table that the job no longer has is removed, unless it could not be built again.
    fn keep_retired(&self, old: &Manifest, new: &mut Manifest, planner: &tables::Planner, report: &mut Report) {
        for (name, table) in old.tables.iter().filter(|(name, _)| !planner.inputs.contains_key(*name)) {
            let path = table.export.as_ref().map(|file| &file.path);
            let mut table = table.clone();
            if new.exports().any(|file| Some(&file.path) == path) {
                table.export = None;
            }
            for read in table.reads.iter().filter_map(|name| planner.inputs.get(name)) {
                table.partitions.retain(|key, _| !read.removed.contains(key));
            }
            report.warnings.push(match planner.frozen_source(&table).filter(|_| !self.is_folder_taken(name)) {
                Some(source) => {
                    let warning = format!(
                        "{name} is no longer in the job, but stays as it is: it holds rows of {source} whose input is gone. \
                         --full-refresh removes it, with all frozen partitions"
                    );
                    new.tables.insert(name.clone(), table);
                    warning
                }
                None => format!("{name} is no longer in the job, and was removed"),
            });
        }
    }

    fn is_folder_taken(&self, name: &str) -> bool {
        let exports = self.job.tables.iter().filter_map(|table| table.export.as_ref());
        exports.into_iter().any(|export| export.path.split('/').next() == Some(name))
    }

    fn warn_out_of_date(&self, plans: &[SourcePlan], table_units: usize, report: &mut Report) {
        let partitions = plans.iter().flat_map(|plan| &plan.out_of_date).collect::<BTreeSet<_>>().len();
        let left = match (partitions, table_units) {
            (0, 0) => return,
            (0, units) => counted(units, "table partition"),
            (partitions, _) => counted(partitions, "partition"),
        };
        let verb = if left.starts_with("1 ") { "remains" } else { "remain" };
        report.warnings.push(format!("{left} {verb} out of date; `submit` without --partition brings all up to date"));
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

    fn conclude(&self, report: &mut Report, error: Option<&Error>) {
        self.add_activity(report);
        if report.warnings.len() > MAX_WARNINGS {
            let more = report.warnings.split_off(MAX_WARNINGS).len();
            report.warnings.push(format!("{} not listed", counted(more, "further warning")));
        }
        report.end(error);
    }
}
