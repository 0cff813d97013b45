//! Runs a job inside another Rust program.

use std::path::PathBuf;
use std::{error, fmt};

use chrono::Utc;
use thresher_base::panic::with_deep_stack;
use thresher_base::{Error, Location, OrInternal, resources};
use thresher_formats::output::Printer;
use thresher_job::{JobFile, Overrides};
use tokio_util::sync::CancellationToken;

use crate::query::{self, Collector, Question};
use crate::report::{Report, Status};
use crate::request::{Request, Scope, parse_day};
use crate::run::run_here;
use crate::runner::Local;
use crate::unit_tests::{self, TestResult};

/// A job to run in this process, as `coordinator submit` does.
///
/// ```
/// use thresher_coordinator::Submission;
///
/// # let folder = tempfile::tempdir()?;
/// # let output = folder.path().to_str().unwrap();
/// let job = Submission::new("../examples/crops/job.toml").output(output);
/// let outcome = job.run()?;
/// let rows = outcome.rows("crop_yield").unwrap();
/// assert_eq!((rows.read, rows.accepted, rows.rejected), (24, 10, 14));
///
/// let failure = job.set("no_such_parameter", "1").run().unwrap_err();
/// assert_eq!(failure.exit_code(), 2);
/// assert!(failure.to_string().contains("no_such_parameter"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Submission {
    job: PathBuf,
    input: Option<String>,
    output: Option<String>,
    set: Vec<(String, String)>,
    date: Option<String>,
    threads: Option<usize>,
    env: Option<String>,
    select: Vec<String>,
    ignore_gate: Vec<String>,
    dry_run: bool,
    forget: bool,
}

/// A run that has ended.
#[derive(Debug, Clone)]
pub struct Outcome(Box<Report>);

/// A run that published nothing, or did not finish publishing. It displays as the command's error message.
#[derive(Debug, Clone)]
pub struct Failure(Outcome);

/// A source's rows in the partitions that a run processed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rows {
    pub read: u64,
    pub accepted: u64,
    pub rejected: u64,
    /// The accepted rows that have a warning.
    pub warned: u64,
}

/// How a dry run has found that a table would change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableChange {
    pub added: u64,
    pub removed: u64,
    /// `None` for a table without a key.
    pub changed: Option<u64>,
}

fn invalid(what: &'static str) -> impl Fn(&'static str) -> Error {
    move |remedy| Error::usage(format!("the {what} is not valid"), remedy)
}

impl Submission {
    /// The job file is read by [`run`](Self::run).
    pub fn new(job: impl Into<PathBuf>) -> Self {
        let (input, output, set, date, threads, env, select, ignore_gate, dry_run, forget) = Default::default();
        Self { job: job.into(), input, output, set, date, threads, env, select, ignore_gate, dry_run, forget }
    }

    /// As `--input`: a path or a URL.
    pub fn input(self, location: impl Into<String>) -> Self {
        Self { input: Some(location.into()), ..self }
    }

    /// As `--output`: a path or a URL.
    pub fn output(self, location: impl Into<String>) -> Self {
        Self { output: Some(location.into()), ..self }
    }

    /// As `--set`: overrides one of the job's parameters.
    pub fn set(mut self, name: impl Into<String>, value: impl ToString) -> Self {
        self.set.push((name.into(), value.to_string()));
        self
    }

    /// As `--date`: the execution day, written YYYY-MM-DD.
    pub fn date(self, day: impl ToString) -> Self {
        Self { date: Some(day.to_string()), ..self }
    }

    /// As `--threads`.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// As `--env`.
    pub fn env(self, name: impl Into<String>) -> Self {
        Self { env: Some(name.into()), ..self }
    }

    /// As `--select`: a table, or `TABLE+`. It may be called several times.
    pub fn select(mut self, table: impl Into<String>) -> Self {
        self.select.push(table.into());
        self
    }

    /// As `--ignore-gate`: `NAME` or `SUBJECT.NAME`. It may be called several times.
    pub fn ignore_gate(mut self, name: impl Into<String>) -> Self {
        self.ignore_gate.push(name.into());
        self
    }

    /// As `submit --dry-run`. [`Outcome::change`] then says how a table would change.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    /// As `--forget`.
    pub fn forget(self) -> Self {
        Self { forget: true, ..self }
    }

    /// Blocks until the run has ended. It uses its own threads, prints nothing and handles no signal.
    pub fn run(&self) -> Result<Outcome, Failure> {
        self.run_in(|| Ok(Scope::Changed))
    }

    /// As `prune --before`, with a day that is written YYYY-MM-DD.
    pub fn prune(&self, before: &str) -> Result<Outcome, Failure> {
        self.run_in(|| Ok(Scope::Prune { before: parse_day(before).map_err(invalid("date"))?, sources: Vec::new() }))
    }

    /// As `drop --source SOURCE --partition NAME=VALUE`.
    pub fn drop_partition(&self, source: &str, name: &str, value: &str) -> Result<Outcome, Failure> {
        self.run_in(|| Ok(Scope::Drop { source: source.into(), partitions: vec![(name.into(), value.into())] }))
    }

    /// As `rollback`: to the commit of this run, or to the previous one.
    pub fn rollback(&self, run: Option<&str>) -> Result<Outcome, Failure> {
        self.run_in(|| Ok(Scope::Rollback(run.map(str::to_owned))))
    }

    /// As `verify --repair`.
    pub fn repair(&self) -> Result<Outcome, Failure> {
        self.run_in(|| Ok(Scope::Repair))
    }

    /// As `test`: runs the job's test of this name, or all. A test that fails is no error.
    pub fn test(&self, name: Option<&str>) -> Result<Vec<TestResult>, Failure> {
        with_deep_stack(|| unit_tests::run(JobFile::read(&self.job)?, self.env.clone(), name)).map_err(Failure::of)
    }

    /// As `query --format json`: gives the rows as a JSON array of objects.
    pub fn query(&self, sql: &str) -> Result<String, Failure> {
        let answer = || {
            let (request, mut rows, mut json) = (self.request(Scope::Changed)?, Collector::default(), Vec::new());
            query::answer(
                &Question { request: &request, job: &request.job()?, sql, gated_run: None },
                &self.runner()?,
                &mut rows,
            )?;
            let mut printer = Printer::json(&mut json);
            rows.batches.iter().filter(|batch| batch.num_rows() > 0).try_for_each(|batch| printer.write(batch))?;
            printer.finish()?;
            String::from_utf8(json).or_internal()
        };
        with_deep_stack(answer).map_err(Failure::of)
    }

    fn run_in(&self, scope: impl FnOnce() -> thresher_base::Result<Scope> + Send) -> Result<Outcome, Failure> {
        let execute = || {
            let request = self.request(scope()?)?;
            Ok(run_here(&request, Report::new(request.date), &self.runner()?, &|_| {}))
        };
        let outcome = Outcome(Box::new(with_deep_stack(execute).map_err(Failure::of)?));
        if outcome.0.status == Status::Succeeded { Ok(outcome) } else { Err(Failure(outcome)) }
    }

    fn request(&self, scope: Scope) -> thresher_base::Result<Request> {
        let Self { set, env, select, ignore_gate, dry_run, forget, .. } = self.clone();
        let location = |text: &Option<String>| text.as_deref().map(Location::from_argument).transpose();
        let file = JobFile::read(&self.job)?;
        let overrides = Overrides { input: location(&self.input)?, output: location(&self.output)?, set, env };
        let date = self.date.as_deref().map_or(Ok(Utc::now().date_naive()), parse_day).map_err(invalid("date"))?;
        Ok(Request { select, ignore_gate, dry_run, forget, ..Request::new((file, overrides), date, scope) })
    }

    fn runner(&self) -> thresher_base::Result<Local> {
        let threads = self.threads.unwrap_or_else(resources::default_threads);
        let threads = resources::parse_threads(&threads.to_string()).map_err(invalid("number of threads"))?;
        Local::new(threads, resources::default_memory(), CancellationToken::new())
    }
}

impl Outcome {
    /// The run's name, as in `_runs/RUN`.
    pub fn run(&self) -> &str {
        &self.0.run
    }

    /// `None` if the job has no such source, or the run ended before it reached the source.
    pub fn rows(&self, source: &str) -> Option<Rows> {
        let counts = &self.0.sources.get(source)?.counts;
        Some(Rows { read: counts.read, accepted: counts.accepted, rejected: counts.rejected, warned: counts.warned })
    }

    /// `None` unless this was a dry run of the table.
    pub fn change(&self, table: &str) -> Option<TableChange> {
        let diff = self.0.tables.get(table)?.diff.as_ref()?;
        Some(TableChange { added: diff.added, removed: diff.removed, changed: diff.changed })
    }

    /// The whole run report, as `--json` prints it.
    pub fn json(&self) -> String {
        self.0.json()
    }
}

impl Failure {
    fn of(error: Error) -> Self {
        let mut report = Report::new(Utc::now().date_naive());
        report.end(Some(&error));
        Self(Outcome(Box::new(report)))
    }

    /// The command's exit code: 1 failed; 2 invalid arguments or job file; 3 stopped by a quality gate.
    pub fn exit_code(&self) -> u8 {
        self.0.0.exit_code.unwrap_or(1)
    }

    /// The report of the run up to its failure.
    pub fn outcome(&self) -> &Outcome {
        &self.0
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0.0.error.as_deref().unwrap_or_default())
    }
}

impl error::Error for Failure {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_can_be_tested_previewed_asked_and_rolled_back() {
        let output = tempfile::tempdir().unwrap();
        let job = Submission::new("../examples/recipes/job.toml").output(output.path().to_str().unwrap());
        assert!(job.test(None).unwrap().iter().map(|result| result.passed).eq([true, true]));
        let easy = || job.query("SELECT count(*) AS n FROM current_recipes WHERE difficulty = 'easy'").unwrap();
        job.run().unwrap();
        let before = easy();

        let none_easy = job.clone().set("easy_below", 0).select("current_recipes");
        let preview = none_easy.clone().dry_run().run().unwrap();
        assert!(preview.change("current_recipes").unwrap().added > 0 && preview.change("report").is_none());
        assert_eq!(easy(), before);
        none_easy.run().unwrap();
        assert_ne!(easy(), before);
        job.rollback(None).unwrap();
        assert_eq!(easy(), before);
        assert_eq!(job.env("none").run().unwrap_err().exit_code(), 2);
    }
}
