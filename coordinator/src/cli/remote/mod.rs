//! The commands that talk to `coordinator serve`.

mod connection;

use std::time::Duration;

use thresher_base::{Error, Result};
use thresher_common::plan::{Progress, ProgressMeter};
use thresher_common::trace::Span;
use thresher_node::process::on_interrupt;
use thresher_proto::run_event::Event;
use thresher_proto::{Empty, Gauge, RunId};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use self::connection::{Connection, PATIENCE};
use super::args::{Ask, ClusterArgs};
use super::{print, submit, summary, tell};
use crate::alert;
use crate::report::Report;
use crate::request::Request;
use crate::service::wire::{decode_report, encode_request};

/// How long a client that follows a run waits for a leader.
const OUTAGE: Duration = Duration::from_secs(600);
const REFRESH: Duration = Duration::from_secs(2);

fn connected<T>(args: &ClusterArgs, talk: impl AsyncFnOnce(&mut Connection) -> Result<T>) -> Result<T> {
    let mut connection = Connection::new(&args.cluster, args.security.load()?);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::internal)?;
    runtime.block_on(talk(&mut connection))
}

async fn stop(connection: &mut Connection, run: &str) -> Result<Report> {
    connection.patience = PATIENCE;
    decode_report(&connection.call(async |client| client.cancel(RunId { run: run.to_owned() }).await).await?)
}

async fn watch(connection: &mut Connection, run: &str, meter: &ProgressMeter) -> Result<Report> {
    connection.patience = OUTAGE;
    loop {
        let events = connection.call(async |client| client.watch(RunId { run: run.to_owned() }).await).await;
        let mut events = events.map_err(|error| match error {
            // It accepted this run, so the caller made no mistake.
            Error::Usage { .. } => Error::cluster(
                format!("the cluster no longer knows run {run}, as when etcd has lost its data"),
                "`coordinator runs JOB` shows whether it ended; submitting again is always safe",
            ),
            error => error,
        })?;
        let mut refresh = Instant::now() + REFRESH;
        loop {
            match timeout_at(refresh, events.message()).await {
                Ok(Ok(Some(event))) => match event.event {
                    Some(Event::Progress(line)) => tell(&line),
                    Some(Event::Gauge(Gauge { stage, rows, bytes, total })) => {
                        meter.set(Progress { stage, rows, bytes, total })
                    }
                    Some(Event::Ended(run)) => return decode_report(&run),
                    None => {}
                },
                Err(_) if connection.refresh().await.is_ok() => refresh = Instant::now() + REFRESH,
                _ => break,
            }
        }
        if !connection.has_failover {
            return Err(Error::cluster(
                format!("the connection to the coordinator at {} was lost during run {run}", connection.url()),
                format!(
                    "`coordinator status {run}` shows whether it goes on; if the coordinator died, submit again, which is always safe"
                ),
            ));
        }
        tell("the leader is lost; waiting for the next");
        connection.give_up().await;
    }
}

/// Starts a run, and unless `detach` follows it to its end. `report` is kept as current as it is known.
pub fn run(mut request: Request, args: &ClusterArgs, detach: bool, meter: &ProgressMeter, report: &mut Report) {
    let span = Span::start("submit", request.traceparent.as_deref());
    (request.traceparent, report.trace_id) = (span.traceparent(), span.trace_id());
    let (interrupted, submitted) = (CancellationToken::new(), encode_request(&request));
    let followed = connected(args, async |connection| {
        on_interrupt(interrupted.clone())?;
        *report = decode_report(&connection.call(async |client| client.submit(submitted.clone()).await).await?)?;
        let _log = thresher_node::telemetry::in_run(&report.run, report.trace_id.as_deref()).entered();
        if report.exit_code.is_none() && !detach {
            *report = match interrupted.run_until_cancelled(watch(connection, &report.run, meter)).await {
                Some(ended) => ended?,
                None => stop(connection, &report.run).await?,
            };
        }
        Ok(())
    });
    if let Err(error) = followed {
        report.end(Some(&error));
        // No coordinator will tell of this failure.
        alert::raise_for(&request, report);
    }
    report.describe(&span);
}

pub fn status(run: Option<String>, args: &Ask) -> Result<u8> {
    connected(&args.cluster, async |connection| {
        if let Some(run) = run {
            submit::show(
                &decode_report(
                    &connection.call(async |client| client.get_run(RunId { run: run.clone() }).await).await?,
                )?,
                args.json,
            );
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

pub fn cancel(run: &str, args: &Ask) -> Result<u8> {
    let report = connected(&args.cluster, async |connection| stop(connection, run).await)?;
    print(&match report.status {
        _ if args.json => report.json(),
        crate::report::Status::Cancelled => format!("run {run} is cancelled, and published nothing\n"),
        status => format!("run {run} had already ended: {status}\n"),
    });
    Ok(0)
}

pub fn workers(args: &Ask) -> Result<u8> {
    let list = connected(&args.cluster, async |connection| {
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
