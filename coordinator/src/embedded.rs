//! Runs a job inside another Rust program.

use std::path::PathBuf;
use std::{error, fmt};

use chrono::{NaiveDate, Utc};
use thresher_base::panic::with_deep_stack;
use thresher_base::{Error, Location, resources};
use thresher_job::{JobFile, Overrides};
use tokio_util::sync::CancellationToken;

use crate::report::{Report, Status};
use crate::request::{Request, Scope};
use crate::run::run_here;
use crate::runner::Local;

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

impl Submission {
    /// The job file is read by [`run`](Self::run).
    pub fn new(job: impl Into<PathBuf>) -> Self {
        Self { job: job.into(), input: None, output: None, set: Vec::new(), date: None, threads: None }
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

    /// Blocks until the run has ended. It uses its own threads, prints nothing and handles no signal.
    pub fn run(&self) -> Result<Outcome, Failure> {
        let today = Utc::now().date_naive();
        let report = with_deep_stack(|| self.execute(today)).unwrap_or_else(|error| {
            let mut report = Report::new(today);
            report.end(Some(&error));
            report
        });
        let outcome = Outcome(Box::new(report));
        if outcome.0.status == Status::Succeeded { Ok(outcome) } else { Err(Failure(outcome)) }
    }

    fn execute(&self, today: NaiveDate) -> thresher_base::Result<Report> {
        let invalid = |what: &'static str| move |remedy| Error::usage(format!("the {what} is not valid"), remedy);
        let location = |text: &Option<String>| text.as_deref().map(Location::from_argument).transpose();
        let file = JobFile::read(&self.job)?;
        let overrides =
            Overrides { input: location(&self.input)?, output: location(&self.output)?, set: self.set.clone() };
        let date = self.date.as_deref().map_or(Ok(today), crate::request::parse_day).map_err(invalid("date"))?;
        let request = Request::new((file, overrides), date, Scope::Changed);
        let threads = self.threads.unwrap_or_else(resources::default_threads);
        let threads = resources::parse_threads(&threads.to_string()).map_err(invalid("number of threads"))?;
        let runner = Local::new(threads, resources::default_memory(), CancellationToken::new())?;
        Ok(run_here(&request, Report::new(request.date), &runner, &|_| {}))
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

    /// The whole run report, as `--json` prints it.
    pub fn json(&self) -> String {
        self.0.json()
    }
}

impl Failure {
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
