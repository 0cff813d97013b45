//! The commands that talk to `coordinator serve`.

use thresher_common::cluster::Security;
use thresher_common::process::on_interrupt;
use thresher_common::{Error, Result};
use thresher_proto::coordinator_client::CoordinatorClient;
use thresher_proto::run_event::Event;
use thresher_proto::{Empty, MAX_MESSAGE_BYTES, RunId};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use tonic::{Response, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::args::{Ask, ClusterArgs};
use super::{print, submit, summary, tell};
use crate::report::Report;
use crate::request::Request;
use crate::service::wire::{decode_error, decode_report, encode_request};

struct Connection {
    client: CoordinatorClient<Channel>,
    url: String,
    security: Security,
}

/// Calls `talk` with the first of the coordinators that answers.
fn connected<T>(args: &ClusterArgs, talk: impl AsyncFnOnce(Connection) -> Result<T>) -> Result<T> {
    let security = args.security.load()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::internal)?;
    runtime.block_on(async {
        let mut failure = Error::usage("no coordinator is named", "give --cluster URL");
        for url in &args.cluster {
            // A frozen coordinator still accepts connections, so it must answer a question too.
            let answered = async {
                let channel = security.connect(url).await?;
                let health = HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await;
                health.map(|_| channel).map_err(|status| security.unreachable(url, &status))
            };
            match answered.await {
                Ok(channel) => {
                    let client = CoordinatorClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
                    return talk(Connection { client, url: url.clone(), security }).await;
                }
                Err(error @ Error::Usage { .. }) => return Err(error),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    })
}

impl Connection {
    async fn call<T>(
        &self,
        call: impl AsyncFnOnce(&mut CoordinatorClient<Channel>) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        let answer = call(&mut self.client.clone()).await.map(Response::into_inner);
        answer.map_err(|status| decode_error(&status).unwrap_or_else(|| self.security.unreachable(&self.url, &status)))
    }

    async fn cancel(&self, run: &str) -> Result<Report> {
        decode_report(&self.call(async |client| client.cancel(RunId { run: run.to_owned() }).await).await?)
    }

    async fn watch(&self, run: &str) -> Result<Report> {
        let mut events = self.call(async |client| client.watch(RunId { run: run.to_owned() }).await).await?;
        while let Ok(Some(event)) = events.message().await {
            match event.event {
                Some(Event::Progress(line)) => tell(&line),
                Some(Event::Ended(run)) => return decode_report(&run),
                None => {}
            }
        }
        Err(Error::cluster(
            format!("the connection to the coordinator at {} was lost during run {run}", self.url),
            format!(
                "`coordinator status {run}` shows whether it goes on; if the coordinator died, submit again, which is always safe"
            ),
        ))
    }
}

/// Starts a run, and unless `detach` follows it to its end. `report` is kept as current as it is known.
pub fn run(request: &Request, args: &ClusterArgs, detach: bool, report: &mut Report) -> Result<()> {
    let interrupted = CancellationToken::new();
    on_interrupt(interrupted.clone())?;
    connected(args, async |connection| {
        *report = decode_report(&connection.call(async |client| client.submit(encode_request(request)).await).await?)?;
        if report.exit_code.is_none() && !detach {
            *report = match interrupted.run_until_cancelled(connection.watch(&report.run)).await {
                Some(ended) => ended?,
                None => connection.cancel(&report.run).await?,
            };
        }
        Ok(())
    })
}

pub fn status(run: Option<String>, args: &Ask) -> Result<u8> {
    connected(&args.cluster, async |connection| {
        if let Some(run) = run {
            submit::show(
                &decode_report(&connection.call(async |client| client.get_run(RunId { run }).await).await?)?,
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
    let report = connected(&args.cluster, async |connection| connection.cancel(run).await)?;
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
            .map(thresher_common::wording::grouped);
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
