//! `coordinator runs`: a job's past runs, with quality over time.

use thresher_base::Result;
use thresher_base::wording::grouped;
use thresher_common::quality::Counts;
use thresher_job::Job;

use super::args::JobArgs;
use super::{json, print, summary};
use crate::output;
use crate::report::Report;
use crate::store::history;

const HEADER: [&str; 9] =
    ["run", "status", "date", "partitions", "read", "rejected", "% rejected", "warned", "leading reason"];

pub fn runs(args: &JobArgs, as_json: bool) -> Result<u8> {
    let (file, overrides) = args.read()?;
    let job = Job::parse(file, &overrides)?;
    output::inspect(&job)?;
    let reports = history::reports(&job.output)?;
    print(&match reports.len() {
        _ if as_json => json(&reports),
        0 => format!("{} has no run in {}\n", job.name, job.output),
        _ => summary::printable(&summary::table(&HEADER, 3..8, reports.iter().map(row))),
    });
    Ok(0)
}

fn row(report: &Report) -> Vec<String> {
    let counts = Counts::sum(report.sources.values().map(|source| &source.counts));
    let share = (counts.read > 0).then(|| format!("{:.2}", counts.rejected as f64 * 100.0 / counts.read as f64));
    let leading = counts.leading_reasons().first().map(|(reason, rows)| format!("{reason} {}", grouped(*rows)));
    vec![
        report.run.clone(),
        format!("{}{}", report.status, if report.dry_run { " (dry run)" } else { "" }),
        report.date.to_string(),
        grouped(report.partitions.processed),
        grouped(counts.read),
        grouped(counts.rejected),
        share.unwrap_or_default(),
        grouped(counts.warned),
        leading.unwrap_or_default(),
    ]
}
