//! What a query reads from `_runs`: the results of checks, and the rows that a gated run has kept.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Date32Array, Float64Array, RecordBatch, StringViewArray};
use arrow::datatypes::Date32Type;
use datafusion::datasource::MemTable;
use thresher_base::parallel::try_map;
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Location, OrInternal, Result};
use thresher_common::plan::InputProvider;
use thresher_common::quality::failed_rows_schema;
use thresher_common::table::failing_rows_schema;
use thresher_formats::input::ParquetFooter;
use thresher_formats::output::{PartitionKey, TableFile};
use thresher_job::Job;
use thresher_sql::Program;
use thresher_storage::{self as storage, FileRef};

use crate::check_result::CheckResult;
use crate::manifest::is_part;
use crate::report::{Report, Status};
use crate::runner::{Local, Runner};
use crate::store::history;

pub const CHECKS: &str = "quality.checks";

/// Every result of every kept run.
pub fn checks(job: &Job) -> Result<MemTable> {
    let mut reports = history::reports(&job.output)?;
    reports.retain(|report| !report.dry_run);
    if reports.is_empty() {
        let remedy = "`submit` the job first; or check --output, and `output` in the job file";
        return Err(Error::output(&job.output, "no run has left a report here", remedy));
    }
    let rows = || reports.iter().flat_map(|report| report.checks.iter().map(move |result| (report, result)));
    let text = |value: for<'a> fn(&'a Report, &'a CheckResult) -> Option<&'a str>| -> ArrayRef {
        Arc::new(StringViewArray::from_iter(rows().map(|(report, result)| value(report, result))))
    };
    let number = |value: fn(&CheckResult) -> Option<f64>| -> ArrayRef {
        Arc::new(Float64Array::from_iter(rows().map(|(_, result)| value(result))))
    };
    let days = Date32Array::from_iter_values(rows().map(|(report, _)| Date32Type::from_naive_date(report.date)));
    let columns = [
        ("run", text(|report, _| Some(&report.run))),
        ("date", Arc::new(days)),
        ("subject", text(|_, result| Some(&result.subject))),
        ("name", text(|_, result| Some(&result.name))),
        ("partition", text(|_, result| result.partition.as_deref())),
        ("status", text(|_, result| Some(result.status.name()))),
        ("value", number(|result| result.value)),
        ("min", number(|result| result.min)),
        ("max", number(|result| result.max)),
        ("ignored", Arc::new(BooleanArray::from_iter(rows().map(|(_, result)| Some(result.ignored))))),
        ("message", text(|_, result| result.message.as_deref())),
    ];
    let batch =
        RecordBatch::try_from_iter_with_nullable(columns.map(|(name, values)| (name, values, true))).or_internal()?;
    MemTable::try_new(batch.schema(), vec![vec![batch]]).or_internal()
}

pub fn folder_of_gated(job: &Job, run: &str) -> Result<Location> {
    let reports = history::reports(&job.output)?;
    let cause = match reports.iter().find(|report| report.run == run) {
        Some(report) if report.status == Status::Gated => return Ok(history::folder(&job.output, run)),
        Some(report) => {
            format!("--run {run}: only a gated run keeps rows of its own, and this one has {}", report.status)
        }
        None => format!("--run {run}: {} keeps no such run", job.output),
    };
    let gated =
        Vec::from_iter(reports.iter().rev().filter(|report| report.status == Status::Gated).map(|report| &report.run));
    Err(match gated.is_empty() {
        true => Error::usage(cause, "leave --run out to read the published rows"),
        false => Error::usage(
            cause,
            format!("leave --run out to read the published rows, or name one of {}", abbreviated_list(gated)),
        ),
    })
}

/// `name` is `rejected.SOURCE`, `warned.SOURCE` or `warned.TABLE`.
pub fn kept_rows(job: &Job, run_folder: &Location, name: &str, runner: &Local) -> Result<InputProvider> {
    let (kind, subject) = name.split_once('.').unwrap_or_default();
    let schema = match job.source(subject) {
        Some(source) => failed_rows_schema(source),
        None => {
            let program = Program::compile(job)?;
            failing_rows_schema(
                &program.subject(subject).ok_or_else(|| Error::internal("an unknown table was read"))?.schema,
            )
        }
    };
    let folder = run_folder.join(kind).join(subject);
    let paths = storage::of(&folder).find(&folder, is_part, &|_, name| name.contains('='))?;
    let open = |path: &String| {
        let location = folder.join(path);
        let size = storage::size_of(&location)?.ok_or_else(|| Error::changed(&location))?;
        let (file, folders) = (
            FileRef { location, size, version: None },
            path.rsplit_once('/').map(|(folders, _)| format!("/{folders}")),
        );
        let partition = folders.and_then(|folders| PartitionKey::from_folders(&folders)).unwrap_or_default();
        Ok(TableFile { rows: ParquetFooter::read(&file)?.rows, file, partition, checksum: None })
    };
    InputProvider::table(name, &schema, &try_map(&paths, open)?, &runner.parallelism())
}
