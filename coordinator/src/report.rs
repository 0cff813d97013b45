//! The run report: what `--json` prints and `_runs/RUN/report.json` holds.

use std::collections::BTreeMap;
use std::fmt;

use chrono::{DateTime, NaiveDate, TimeDelta, Utc};
use indexmap::IndexMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use thresher_base::Error;
use thresher_base::wording::{abbreviated_list, grouped};
use thresher_common::plan::TaskRecord;
use thresher_common::quality::Counts;
use thresher_common::trace::Span;
use thresher_formats::input::SkippedLines;
use thresher_formats::output::Preview;
use thresher_job::built_in;

use crate::check_result::CheckResult;
use crate::plan::gates::LossCause;

const FORMAT_VERSION: u32 = 1;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Report {
    pub format: u32,
    pub job: String,
    pub run: String,
    pub status: Status,
    /// Whether it was to commit nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The command's exit code, once the run has ended.
    pub exit_code: Option<u8>,
    pub started: DateTime<Utc>,
    pub millis: u64,
    /// The execution day.
    pub date: NaiveDate,
    pub output: String,
    pub sources: IndexMap<String, SourceReport>,
    pub tables: IndexMap<String, TableReport>,
    pub partitions: PartitionCounts,
    /// What this run has judged.
    #[serde(default)]
    pub checks: Vec<CheckResult>,
    pub tasks: Vec<TaskRecord>,
    pub warnings: Vec<String>,
    /// The rows that it dropped, and that existed nowhere else.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<LossReport>,
    /// The run whose commit the output had once this one succeeded: itself, unless it changed no file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<String>,
    /// The run whose commit a rollback restored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored: Option<String>,
    /// Calls to object stores, in a local run that made any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage_requests: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<String>,
    /// Where `report.html` is, relative to the output, if it was stored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
    Gated,
    Cancelled,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SourceReport {
    #[serde(flatten)]
    pub counts: Counts,
    pub files: u64,
    /// Each file format that was detected, with the number of such files and the name of one.
    pub detected: Vec<serde_json::Value>,
    pub undeclared_columns: Vec<String>,
    /// The lines of its files that are neither a header nor a row, by why.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub skipped_lines: SkippedLines,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kafka: Option<KafkaReport>,
    /// The version at which a Delta table was read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delta_version: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LossReport {
    pub source: String,
    pub cause: LossCause,
    /// Accepted or not.
    pub rows: u64,
    pub partitions: Vec<String>,
    pub message: String,
}

/// What a run landed from a source's topic.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct KafkaReport {
    pub topic: String,
    pub landed: u64,
    pub tombstones: u64,
    pub bytes: u64,
    pub millis: u64,
    /// For each partition, the offset that the next run starts from.
    pub offsets: BTreeMap<i32, i64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct TableReport {
    /// The rows that this run wrote.
    pub rows: u64,
    pub stored_rows: u64,
    pub rebuilt: bool,
    /// Relative to the output.
    pub path: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub preview: Option<Preview>,
    /// Only in a dry run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub diff: Option<TableDiff>,
}

/// How a table would change. Rows are compared in the columns that it has both before and after.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TableDiff {
    pub added: u64,
    pub removed: u64,
    /// Only for a table with a key. These rows count neither as added nor as removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changed: Option<u64>,
    /// The columns whose values change, each with the number of rows.
    pub columns: IndexMap<String, u64>,
    pub columns_added: Vec<String>,
    pub columns_removed: Vec<String>,
    pub columns_retyped: Vec<String>,
    /// The first column has `-` for a row that goes, and `+` for one that comes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub samples: Option<Preview>,
}

impl TableDiff {
    /// What changes about the columns, in words.
    pub fn describe_columns(&self) -> String {
        let values = Vec::from_iter(self.columns.iter().map(|(name, rows)| format!("{name} ({})", grouped(*rows))));
        let kinds = [
            ("values of", &values),
            ("adds", &self.columns_added),
            ("removes", &self.columns_removed),
            ("retypes", &self.columns_retyped),
        ];
        let kinds = kinds.into_iter().filter(|(_, names)| !names.is_empty());
        Vec::from_iter(kinds.map(|(kind, names)| format!("{kind} {}", abbreviated_list(names)))).join("; ")
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PartitionCounts {
    pub processed: u64,
    pub skipped: u64,
    /// How many of the skipped partitions are frozen.
    pub frozen: u64,
    /// Those that were removed, for any reason.
    pub pruned: u64,
}

/// The part of a report that the pages of later runs need.
#[derive(Clone, Deserialize)]
pub struct PastRun {
    format: u32,
    pub job: String,
    pub run: String,
    pub status: Status,
    pub started: DateTime<Utc>,
    /// The execution day.
    pub date: NaiveDate,
    pub sources: BTreeMap<String, Counts>,
    #[serde(default)]
    dry_run: bool,
}

impl PastRun {
    pub fn of(report: &Report) -> Self {
        let Report { format, job, run, status, started, date, .. } = report;
        let sources = report.sources.iter().map(|(name, source)| (name.clone(), source.counts.clone())).collect();
        Self {
            format: *format,
            job: job.clone(),
            run: run.clone(),
            status: *status,
            started: *started,
            date: *date,
            sources,
            dry_run: report.dry_run,
        }
    }

    /// `None` for a dry run too.
    pub fn parse(json: &[u8]) -> Option<Self> {
        serde_json::from_slice::<Self>(json).ok().filter(|run| run.format <= FORMAT_VERSION && !run.dry_run)
    }
}

impl Report {
    pub fn new(date: NaiveDate) -> Self {
        let started = unique_start_time();
        let fraction = (u64::from(started.timestamp_subsec_nanos()) << 16) / 1_000_000_000;
        Self {
            format: FORMAT_VERSION,
            job: String::new(),
            run: format!("{}-{fraction:04x}", started.format("%Y%m%dT%H%M%SZ")),
            status: Status::Queued,
            dry_run: false,
            error: None,
            exit_code: None,
            started,
            millis: 0,
            date,
            output: String::new(),
            sources: IndexMap::new(),
            tables: IndexMap::new(),
            partitions: PartitionCounts::default(),
            checks: Vec::new(),
            tasks: Vec::new(),
            warnings: Vec::new(),
            losses: Vec::new(),
            commit: None,
            restored: None,
            storage_requests: None,
            trace_id: None,
            page: None,
        }
    }

    pub fn end(&mut self, error: Option<&Error>) {
        self.millis = (Utc::now() - self.started).num_milliseconds().max(0) as u64;
        self.error = error.map(Error::to_string);
        self.exit_code = Some(error.map_or(0, Error::exit_code));
        self.commit.take_if(|_| error.is_some());
        self.status = match error {
            None => Status::Succeeded,
            Some(Error::Gated { .. } | Error::HistoryGated { .. }) => Status::Gated,
            Some(Error::Cancelled) => Status::Cancelled,
            Some(_) => Status::Failed,
        };
    }

    /// What kind of gate stopped a gated run.
    pub fn gate_kind(&self) -> &'static str {
        let is_on_history = |result: &CheckResult| result.stops_run() && result.name == built_in::HISTORY;
        if self.checks.iter().any(is_on_history) { "a gate on history" } else { "a quality gate" }
    }

    /// Whether a run with [`crate::request::Request::confirm`] has stopped so that its user can be asked.
    pub fn awaits_consent(&self) -> bool {
        self.status == Status::Cancelled && !self.losses.is_empty()
    }

    /// Records the job, the run and its outcome as attributes of a span.
    pub fn annotate_span(&self, span: &Span) {
        span.text("thresher.job", &self.job);
        span.text("thresher.run", &self.run);
        span.text("thresher.status", &self.status.to_string());
        if let Some(error) = &self.error {
            span.fail(error);
        }
    }

    pub fn ended(&self) -> DateTime<Utc> {
        let duration = TimeDelta::try_milliseconds(self.millis as i64).unwrap_or_default();
        self.started.checked_add_signed(duration).unwrap_or(self.started)
    }

    /// The largest ratio, over all stages, of the slowest task's time to the median.
    /// Times under a second are noise, and count as one second.
    pub fn skew(&self) -> Option<f64> {
        let mut stages: BTreeMap<&str, Vec<u64>> = BTreeMap::new();
        self.tasks.iter().for_each(|task| stages.entry(&task.stage).or_default().push(task.millis.max(1000)));
        let ratio = |mut times: Vec<u64>| {
            times.sort_unstable();
            times[times.len() - 1] as f64 / times[(times.len() - 1) / 2] as f64
        };
        stages.into_values().map(ratio).reduce(f64::max)
    }

    /// Returns `None` for a report that is damaged or in a newer format.
    pub fn parse(json: &[u8]) -> Option<Self> {
        serde_json::from_slice::<Self>(json).ok().filter(|report| report.format <= FORMAT_VERSION)
    }

    pub fn json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a report has only string keys") + "\n"
    }
}

/// Runs are named by their start time, so that names sort in order of time. A name resolves 1/65,536 s, so no two
/// runs of one process start less than 16 µs apart.
fn unique_start_time() -> DateTime<Utc> {
    static LAST: Mutex<DateTime<Utc>> = Mutex::new(DateTime::UNIX_EPOCH);
    let mut last = LAST.lock();
    *last = Utc::now().max(*last + TimeDelta::microseconds(16));
    *last
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{self:?}").to_lowercase())
    }
}
