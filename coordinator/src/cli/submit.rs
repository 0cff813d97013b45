//! `coordinator submit` and `rollback`, and how any command runs a request.

use chrono::{NaiveDate, Utc};
use thresher_base::panic::catch_panics;
use thresher_base::{Error, Result};
use thresher_common::plan::ProgressMeter;
use thresher_node::process::on_interrupt;
use tokio_util::sync::CancellationToken;

use super::args::{Rollback, RunArgs, Submit};
use super::terminal::{self, log_error, log_progress, log_warning};
use super::{print, remote, summary, warn};
use crate::report::Report;
use crate::request::{Request, RunKey, Scope};
use crate::run;

pub fn submit(args: &Submit) -> u8 {
    let (select, dry_run, forget) = (args.select.clone(), args.dry_run, args.forget.forget);
    let key = args.run_key.clone().map(|name| RunKey { name, date: args.scope.date });
    let request = args.scope.request(&args.job).map(|request| Request { select, dry_run, forget, key, ..request });
    let date = request.as_ref().map_or(args.scope.day(), |request| request.date);
    run_and_print(request, date, &args.run)
}

pub fn rollback(args: &Rollback) -> u8 {
    run_and_print(args.job.request(Scope::Rollback(args.commit.clone())), Utc::now().date_naive(), &args.run)
}

/// Runs a request and prints its report, even if the request is an error. Returns the exit code.
pub fn run_and_print(request: Result<Request>, date: NaiveDate, args: &RunArgs) -> u8 {
    let report = request.and_then(|request| run_with_consent(request, args)).unwrap_or_else(|error| {
        let mut report = Report::new(date);
        report.end(Some(&error));
        report
    });
    if report.exit_code.is_some() {
        return print_report(&report, args.json);
    }
    match args.json {
        true => drop(print_report(&report, true)),
        false => print(&format!("{}\n", report.run)),
    }
    if args.detach {
        return 0;
    }
    let left = Error::cluster(
        format!("run {} goes on without this process, which got SIGTERM", report.run),
        format!("if it has a --run-key, the same command follows it; `coordinator cancel {}` stops it", report.run),
    );
    log_error(&left);
    left.exit_code()
}

/// On a terminal, a run that would drop rows which exist nowhere else stops first, and starts again if the user agrees.
fn run_with_consent(request: Request, args: &RunArgs) -> Result<Report> {
    let confirm = !args.yes && !request.dry_run && !args.detach && terminal::can_ask();
    let (tuning, traceparent) = (args.tuning.clone(), thresher_common::trace::caller());
    let request = Request {
        ignore_gates: args.ignore_gates,
        ignore_gate: args.ignore_gate.clone(),
        confirm,
        tuning,
        traceparent,
        ..request
    };
    if !args.cluster.cluster.is_empty() && (args.resources.threads.is_some() || args.resources.memory.is_some()) {
        log_warning("--threads and --memory have no effect with --cluster; each worker has --slots and --memory");
    }
    let interrupted = CancellationToken::new();
    on_interrupt(interrupted.clone())?;
    let report = run_once(&request, args, &interrupted)?;
    if !confirm || !report.awaits_consent() {
        return Ok(report);
    }
    report.losses.iter().for_each(|loss| log_warning(&loss.message));
    match terminal::ask("These rows exist nowhere else. Drop them?", &interrupted) {
        true => run_once(&Request { confirm: false, ..request }, args, &interrupted),
        false => Ok(report),
    }
}

fn run_once(request: &Request, args: &RunArgs, interrupted: &CancellationToken) -> Result<Report> {
    let mut report = Report::new(request.date);
    if args.cluster.cluster.is_empty() {
        let runner = args.resources.runner(interrupted.clone())?;
        return catch_panics(|| {
            Ok(terminal::with_progress_bar(&runner.meter, || run::run_here(request, report, &runner, &log_progress)))
        });
    }
    let meter = ProgressMeter::default();
    terminal::with_progress_bar(&meter, || remote::run(request.clone(), args, interrupted, &meter, &mut report));
    Ok(report)
}

/// Returns the run's exit code.
pub fn print_report(report: &Report, json: bool) -> u8 {
    let _log = thresher_node::telemetry::run_span(&report.run, report.trace_id.as_deref()).entered();
    if json {
        terminal::print_apart_from_log(&super::json(report));
    } else if !terminal::is_quiet() {
        print(&summary::render(report));
    }
    warn(&report.warnings, "are in the run report");
    if let Some(error) = &report.error {
        log_error(error);
    }
    report.exit_code.unwrap_or(0)
}
