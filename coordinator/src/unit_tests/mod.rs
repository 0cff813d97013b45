//! A job's `[tests]`. Each is a real run of the tables that it needs, from and to a temporary folder.

mod compare;
mod given;
mod values;

use chrono::{NaiveDate, NaiveTime};
use serde::Serialize;
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Location, Result, resources};
use thresher_job::{Job, JobFile, Overrides, TableFormat, UnitTest};
use thresher_sql::{Program, quoted};
use tokio_util::sync::CancellationToken;

use crate::query::{self, Collector, Question};
use crate::report::Report;
use crate::request::{Request, Scope};
use crate::run::{self, subset};
use crate::runner::Local;

/// The execution day of a test that names none, and is given no day.
const DEFAULT_DAY: NaiveDate = NaiveDate::from_ymd_opt(2000, 1, 1).unwrap();

/// How one of a job's tests has ended.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TestResult {
    pub name: String,
    pub passed: bool,
    /// Why it has failed: the rows that differ, or the error of its run.
    pub message: Option<String>,
}

/// Runs the test with this name, or all.
pub fn run(file: JobFile, env: Option<String>, name: Option<&str>) -> Result<Vec<TestResult>> {
    let overrides = Overrides { input: Some(Location::root()), output: Some(Location::root()), env, set: Vec::new() };
    let request = Request::new((file.with_any_locations(), overrides), DEFAULT_DAY, Scope::Changed);
    let mut job = request.job()?;
    Program::compile(&job)?;
    job.dataset_checks.clear();
    for table in &mut job.tables {
        (table.key, table.checks, table.format) = (Vec::new(), Vec::new(), TableFormat::default());
    }
    (job.alert, job.format) = (None, TableFormat::default());
    let program = Program::compile(&job)?;

    let tests = Vec::from_iter(job.tests.iter().filter(|test| name.is_none_or(|name| name == test.name)));
    match name {
        _ if !tests.is_empty() => {}
        Some(name) => {
            let remedy = did_you_mean(name, job.tests.iter().map(|test| test.name.as_str()));
            return Err(Error::usage(format!("the job has no test `{name}`"), remedy));
        }
        None => return Err(Error::usage("the job has no test", "add `[tests.NAME]`, with `given` and `expect`")),
    }
    Error::gather(tests.iter().map(|test| values::check(&job, &program, test)))?;
    let result = |test: &UnitTest| {
        let message = run_one(&job, &program, &request, test)?;
        Ok(TestResult { name: test.name.clone(), passed: message.is_none(), message })
    };
    tests.into_iter().map(result).collect()
}

/// Why the test fails, if it does.
fn run_one(job: &Job, program: &Program, request: &Request, test: &UnitTest) -> Result<Option<String>> {
    let temporary = tempfile::tempdir().map_err(|error| Error::io("write", std::env::temp_dir().display(), error))?;
    let folder = Location::from_path(temporary.path())?;
    let expected = Vec::from_iter(test.expected.iter().map(|rows| rows.name.rsplit('.').next().unwrap_or_default()));
    let is_given = |name: &str| job.source(name).is_none() && test.given.iter().any(|rows| rows.name == name);
    let mut job = job.narrowed(&subset::needed(job, Some(program), expected.iter().copied(), is_given));
    job.other_sources.clear();
    job.tables.extend(job.views.extract_if(.., |view| expected.contains(&view.name.as_str())));
    job.tables.iter_mut().for_each(|table| table.is_view = false);
    (job.input, job.output, job.params) = (folder.join("input"), folder.join("output"), test.params.clone());
    let date = test.date.or_else(|| given::latest_day(&job, test)).unwrap_or(DEFAULT_DAY);
    job.params.execution_day = date;
    given::substitute(&mut job, program, test)?;

    let request = Request { date, ignore_gates: true, ..request.clone() };
    let runner = Local::new(1, resources::default_memory(), CancellationToken::new())?;
    let report = run::run_derived(&job, &request, date.and_time(NaiveTime::MIN).and_utc(), &runner);
    if report.error.is_some() {
        return Ok(report.error);
    }
    let mut differences = Vec::new();
    for rows in &test.expected {
        let sql = format!("SELECT * FROM {}", Vec::from_iter(rows.name.split('.').map(quoted)).join("."));
        let (job, mut found) = (Job { dialect: Default::default(), ..job.clone() }, Collector::default());
        query::answer(&Question { request: &request, job: &job, sql: &sql, gated_run: None }, &runner, &mut found)?;
        differences.extend(compare::differences(&job.file, rows, &found.batches)?);
    }
    Ok((!differences.is_empty()).then(|| differences.concat() + &rejections(&report)))
}

/// A row that is missing from a table was often rejected.
fn rejections(report: &Report) -> String {
    let lines = report.sources.iter().filter(|(_, source)| source.counts.rejected > 0).map(|(name, source)| {
        let reasons = Vec::from_iter(
            source.counts.leading_reasons().into_iter().map(|(reason, rows)| format!("{reason} {rows}")),
        );
        format!(
            "note: {} of the {} given rows of `{name}` were rejected: {}\n",
            source.counts.rejected,
            source.counts.read,
            reasons.join(", ")
        )
    });
    lines.collect()
}
