//! `coordinator submit`.

use chrono::NaiveDate;
use thresher_base::Result;
use thresher_base::panic::catch_panics;
use thresher_common::plan::ProgressMeter;
use thresher_node::process::on_interrupt;
use tokio_util::sync::CancellationToken;

use super::args::{RunArgs, Submit};
use super::terminal::{self, log_error, log_progress, log_warning};
use super::{print, remote, summary, warn};
use crate::report::Report;
use crate::request::Request;
use crate::run;

pub fn submit(args: Submit) -> Result<u8> {
    let request = args.scope.request(&args.job, args.run.ignore_gates, &args.run.tuning);
    let date = request.as_ref().map_or(args.scope.day(), |request| request.date);
    Ok(run_and_print(request, date, &args.run))
}

/// Runs a request and prints its report, even if the request is an error. Returns the exit code.
pub fn run_and_print(request: Result<Request>, date: NaiveDate, args: &RunArgs) -> u8 {
    let mut report = Report::new(date);
    let result = request.and_then(|request| {
        if args.cluster.cluster.is_empty() {
            return catch_panics(|| run_locally(&request, report.clone(), args)).map(|ended| report = ended);
        }
        if args.resources.threads.is_some() || args.resources.memory.is_some() {
            log_warning("--threads and --memory have no effect with --cluster; each worker has --slots and --memory");
        }
        let meter = ProgressMeter::default();
        terminal::with_progress_bar(&meter, || remote::run(request, &args.cluster, args.detach, &meter, &mut report));
        Ok(())
    });
    if let Err(error) = result {
        report.end(Some(&error));
    }
    // With --detach, the run has not ended.
    if report.exit_code.is_none() && !args.json {
        print(&format!("{}\n", report.run));
        return 0;
    }
    print_report(&report, args.json)
}

fn run_locally(request: &Request, report: Report, args: &RunArgs) -> Result<Report> {
    let cancel = CancellationToken::new();
    on_interrupt(cancel.clone())?;
    let runner = args.resources.runner(cancel)?;
    Ok(terminal::with_progress_bar(&runner.meter, || run::run_here(request, report, &runner, &log_progress)))
}

/// Returns the run's exit code.
pub fn print_report(report: &Report, json: bool) -> u8 {
    let _log = thresher_node::telemetry::run_span(&report.run, report.trace_id.as_deref()).entered();
    if json {
        print(&report.json());
    } else if !terminal::is_quiet() {
        print(&summary::render(report));
    }
    warn(&report.warnings, "are in the run report");
    if let Some(error) = &report.error {
        log_error(error);
    }
    report.exit_code.unwrap_or(0)
}
