//! The commands that talk to `coordinator serve`.

mod connection;

use std::time::Duration;

use thresher_base::{Error, Result};
use thresher_common::plan::{Progress, ProgressMeter};
use thresher_common::trace::Span;
use thresher_node::process::was_terminated;
use thresher_proto::run_event::Event;
use thresher_proto::{Empty, Gauge, RunId};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use self::connection::{ClusterConnection, LEADER_TIMEOUT};
use super::args::{ClusterArgs, ClusterCommand, RunArgs};
use super::terminal::log_progress;
use super::{print, submit, summary};
use crate::alert;
use crate::report::Report;
use crate::request::Request;
use crate::service::encoding::{decode_report, encode_request};

/// How long a client that watches a run waits for a leader.
const WATCH_LEADER_TIMEOUT: Duration = Duration::from_secs(600);
/// How often such a client updates its list of coordinators.
const REFRESH_INTERVAL: Duration = Duration::from_secs(2);

fn with_connection<T>(
    args: &ClusterArgs,
    use_connection: impl AsyncFnOnce(&mut ClusterConnection) -> Result<T>,
) -> Result<T> {
    let mut connection = ClusterConnection::new(&args.cluster, args.security.load()?);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::internal)?;
    runtime.block_on(use_connection(&mut connection))
}

async fn cancel_run(connection: &mut ClusterConnection, run: &str) -> Result<Report> {
    connection.leader_timeout = LEADER_TIMEOUT;
    decode_report(&connection.call(async |client| client.cancel(RunId { run: run.to_owned() }).await).await?)
}

async fn watch_run(connection: &mut ClusterConnection, run: &str, meter: &ProgressMeter) -> Result<Report> {
    connection.leader_timeout = WATCH_LEADER_TIMEOUT;
    loop {
        let events = connection.call(async |client| client.watch(RunId { run: run.to_owned() }).await).await;
        let mut events = events.map_err(|error| match error {
            // The cluster had accepted this run, so an unknown name is not the user's error.
            Error::Usage { .. } => Error::cluster(
                format!("the cluster no longer knows run {run}, as when etcd has lost its data"),
                "`coordinator runs JOB` shows whether it ended; submitting again is always safe",
            ),
            error => error,
        })?;
        let mut next_refresh = Instant::now() + REFRESH_INTERVAL;
        loop {
            match timeout_at(next_refresh, events.message()).await {
                Ok(Ok(Some(event))) => match event.event {
                    Some(Event::Progress(line)) => log_progress(&line),
                    Some(Event::Gauge(Gauge { stage, rows, bytes, total })) => {
                        meter.set(Progress { stage, rows, bytes, total })
                    }
                    Some(Event::Ended(run)) => return decode_report(&run),
                    None => {}
                },
                Err(_) if connection.refresh_coordinators().await.is_ok() => {
                    next_refresh = Instant::now() + REFRESH_INTERVAL
                }
                _ => break,
            }
        }
        if !connection.has_failover {
            return Err(Error::cluster(
                format!("the connection to the coordinator at {} was lost during run {run}", connection.url()),
                format!(
                    "`coordinator status {run}` shows whether it is still running; if the coordinator died, \
                     submit again, which is always safe"
                ),
            ));
        }
        log_progress("the connection to the leader was lost; waiting for a new leader");
        connection.switch_coordinator().await;
    }
}

/// Submits a run and, unless --detach is given, waits for it to end. `report` is updated with each reply.
pub fn run(
    mut request: Request,
    args: &RunArgs,
    interrupted: &CancellationToken,
    meter: &ProgressMeter,
    report: &mut Report,
) {
    let span = Span::start("submit", request.traceparent.as_deref());
    request.traceparent = span.traceparent();
    report.trace_id = span.trace_id();
    let encoded = encode_request(&request);
    let result = with_connection(&args.cluster, async |connection| {
        *report = decode_report(&connection.call(async |client| client.submit(encoded.clone()).await).await?)?;
        let _log = thresher_node::telemetry::run_span(&report.run, report.trace_id.as_deref()).entered();
        if report.exit_code.is_none() && !args.detach {
            *report = match interrupted.run_until_cancelled(watch_run(connection, &report.run, meter)).await {
                Some(ended) => ended?,
                None if args.detach_on_sigterm && was_terminated() => return Ok(()),
                None => cancel_run(connection, &report.run).await?,
            };
        }
        Ok(())
    });
    if let Err(error) = result {
        report.end(Some(&error));
        // No coordinator will send an alert for this failure.
        alert::notify_for_request(&request, report);
    }
    report.annotate_span(&span);
}

pub fn status(run: Option<String>, args: &ClusterCommand) -> Result<u8> {
    with_connection(&args.cluster, async |connection| {
        if let Some(run) = run {
            let found = connection.call(async |client| client.get_run(RunId { run: run.clone() }).await).await?;
            submit::print_report(&decode_report(&found)?, args.json);
            return Ok(0);
        }
        let runs = connection.call(async |client| client.list_runs(Empty {}).await).await?.runs;
        let reports = runs.iter().map(decode_report).collect::<Result<Vec<_>>>()?;
        let row = |report: &Report| {
            vec![report.run.clone(), report.job.clone(), report.status.to_string(), report.output.clone()]
        };
        let table =
            || summary::printable(&summary::table(&["run", "job", "status", "output"], 0..0, reports.iter().map(row)));
        print(&if args.json { super::json(&reports) } else { table() });
        Ok(0)
    })
}

pub fn cancel(run: &str, args: &ClusterCommand) -> Result<u8> {
    let report = with_connection(&args.cluster, async |connection| cancel_run(connection, run).await)?;
    print(&match report.status {
        _ if args.json => super::json(&report),
        crate::report::Status::Cancelled => format!("run {run} is cancelled, and published nothing\n"),
        status => format!("run {run} had already ended: {status}\n"),
    });
    Ok(0)
}

pub fn workers(args: &ClusterCommand) -> Result<u8> {
    let list = with_connection(&args.cluster, async |connection| {
        connection.call(async |client| client.list_workers(Empty {}).await).await
    })?;
    let rows = list.workers.iter().map(|worker| {
        let numbers = [worker.slots.into(), worker.running.into(), worker.tasks_done, worker.memory >> 20]
            .map(thresher_base::wording::grouped);
        [&worker.id, &worker.address, &worker.state].into_iter().cloned().chain(numbers).collect()
    });
    print(&match list.workers.len() {
        _ if args.json => super::json(&list.workers),
        0 => "no worker has joined; start one with `worker --coordinator URL`\n".into(),
        _ => {
            summary::table(&["worker", "address", "state", "slots", "running", "tasks done", "memory, MiB"], 3..7, rows)
        }
    });
    Ok(0)
}
