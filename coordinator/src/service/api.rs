//! The gRPC service for clients. A coordinator that does not lead passes each call on.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use thresher_base::Error;
use thresher_common::plan::{Progress, ProgressMeter};
use thresher_proto::coordinator_client::CoordinatorClient;
use thresher_proto::coordinator_server::Coordinator;
use thresher_proto::run_event::Event;
use thresher_proto::{
    CoordinatorList, Empty, MAX_MESSAGE_BYTES, Run, RunEvent, RunId, RunList, SubmitRequest, WorkerList,
};
use tokio_stream::wrappers::WatchStream;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::runs::Runs;
use super::term::deposed;
use super::wire::{encode_error, encode_report};
use super::{Role, Service};
use crate::report::Report;

/// Marks a call that was passed on, so that two coordinators never pass it back and forth.
const PASSED_ON: &str = "thresher-passed-on";

pub struct Api(pub Arc<Service>);

type Answer<T> = Result<Response<T>, Status>;

impl Api {
    /// Answers a call `here` as the leader, or `there` with a client of the leader.
    async fn answer<Q, T, H, F>(
        &self,
        request: Request<Q>,
        here: impl FnOnce(Arc<Runs>, Q) -> H,
        there: impl FnOnce(CoordinatorClient<Channel>, Request<Q>) -> F,
    ) -> Answer<T>
    where
        H: Future<Output = Result<T, Error>>,
        F: Future<Output = Answer<T>>,
    {
        let mut roles = self.0.role.subscribe();
        let role = roles.borrow_and_update().clone();
        match role {
            Role::Leading(runs) if !runs.is_handed_over() => {
                here(runs, request.into_inner()).await.map(Response::new).map_err(encode_error)
            }
            Role::Following(Some(leader)) if !request.metadata().contains_key(PASSED_ON) => {
                let mut request = Request::new(request.into_inner());
                request.metadata_mut().insert(PASSED_ON, 1.into());
                let passing = async {
                    let channel = self.0.security.connect(&leader).await;
                    let client = CoordinatorClient::new(channel.map_err(|error| super::wire::unavailable(&error))?);
                    there(client.max_decoding_message_size(MAX_MESSAGE_BYTES), request).await
                };
                tokio::select! {
                    answer = passing => answer,
                    _ = roles.changed() => Err(encode_error(deposed())),
                }
            }
            _ => Err(encode_error(deposed())),
        }
    }
}

fn events(runs: &Runs, run: &str) -> Result<BoxStream<'static, Result<RunEvent, Status>>, Error> {
    let mut told = 0;
    let run = runs.find(run)?;
    let events = WatchStream::new(run.state.subscribe()).flat_map(move |state| {
        let progress = state.progress[std::mem::replace(&mut told, state.progress.len())..].iter().cloned();
        let ended = state.has_ended().then(|| Event::Ended(encode_report(&state.report)));
        // `None` ends the stream.
        let last = ended.into_iter().flat_map(|ended| [Some(ended), None]);
        stream::iter(progress.map(|line| Some(Event::Progress(line))).chain(last).collect::<Vec<_>>())
    });
    let events = stream::select(events, gauges(run.meter.clone()).map(Some))
        .take_while(|event| std::future::ready(event.is_some()));
    Ok(events.map(|event| Ok(RunEvent { event })).take_until(runs.handed_over().cancelled_owned()).boxed())
}

/// Each new reading of a meter, a few times a second at most.
fn gauges(meter: Arc<ProgressMeter>) -> impl futures::Stream<Item = Event> {
    stream::unfold((meter, Progress::default()), |(meter, last)| async move {
        while meter.read() == last {
            tokio::time::sleep(std::time::Duration::from_millis(250)).await;
        }
        let now = meter.read();
        let Progress { stage, rows, bytes, total } = now.clone();
        Some((Event::Gauge(thresher_proto::Gauge { stage, rows, bytes, total }), (meter, now)))
    })
}

#[tonic::async_trait]
impl Coordinator for Api {
    type WatchStream = BoxStream<'static, Result<RunEvent, Status>>;

    async fn submit(&self, request: Request<SubmitRequest>) -> Answer<Run> {
        let here = |runs: Arc<Runs>, request| async { Ok(encode_report(&*runs.start(request).await?)) };
        self.answer(request, here, |mut leader, request| async move { leader.submit(request).await }).await
    }

    async fn watch(&self, id: Request<RunId>) -> Answer<Self::WatchStream> {
        let here = |runs: Arc<Runs>, id: RunId| async move { events(&runs, &id.run) };
        let there = |mut leader: CoordinatorClient<Channel>, id| async move {
            let events = leader.watch(id).await?;
            // Without its client a connection counts as idle, and no ping would find a frozen leader.
            let with_client = move |event| {
                let _kept = &leader;
                event
            };
            Ok(events.map(|events| events.map(with_client).boxed()))
        };
        self.answer(id, here, there).await
    }

    async fn get_run(&self, id: Request<RunId>) -> Answer<Run> {
        let here = |runs: Arc<Runs>, id: RunId| async move { Ok(encode_report(&runs.find(&id.run)?.report())) };
        self.answer(id, here, |mut leader, id| async move { leader.get_run(id).await }).await
    }

    async fn cancel(&self, id: Request<RunId>) -> Answer<Run> {
        let here = |runs: Arc<Runs>, id: RunId| async move { Ok(encode_report(&*runs.cancel(&id.run).await?)) };
        self.answer(id, here, |mut leader, id| async move { leader.cancel(id).await }).await
    }

    async fn list_runs(&self, request: Request<Empty>) -> Answer<RunList> {
        let here = |runs: Arc<Runs>, _| async move {
            let without_tasks = |report: &Report| encode_report(&Report { tasks: Vec::new(), ..report.clone() });
            Ok(RunList { runs: runs.all().iter().map(|run| without_tasks(&run.report())).collect() })
        };
        self.answer(request, here, |mut leader, request| async move { leader.list_runs(request).await }).await
    }

    async fn list_workers(&self, request: Request<Empty>) -> Answer<WorkerList> {
        let here = |_, _| async { Ok(WorkerList { workers: self.0.scheduler.workers() }) };
        self.answer(request, here, |mut leader, request| async move { leader.list_workers(request).await }).await
    }

    async fn list_coordinators(&self, _: Request<Empty>) -> Answer<CoordinatorList> {
        Ok(Response::new(CoordinatorList { urls: self.0.coordinators().await }))
    }
}
