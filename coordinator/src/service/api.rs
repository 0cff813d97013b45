//! The gRPC service for clients. A coordinator that does not lead forwards each call to the leader.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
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

use super::encoding::{encode_error, encode_report, unavailable};
use super::error::CallError;
use super::runs::Runs;
use super::{Role, Service};
use crate::report::Report;

/// Marks a call that was forwarded, so that two coordinators never forward it back and forth.
const FORWARDED_HEADER: &str = "thresher-passed-on";

pub struct ClientApi(pub Arc<Service>);

type RpcResult<T> = Result<Response<T>, Status>;

impl ClientApi {
    /// Answers a call with `handle` if this coordinator leads, and otherwise with `forward`, which gets a client of the
    /// leader.
    async fn handle_or_forward<Q, T, H, F>(
        &self,
        request: Request<Q>,
        handle: impl FnOnce(Arc<Runs>, Q) -> H,
        forward: impl FnOnce(CoordinatorClient<Channel>, Request<Q>) -> F,
    ) -> RpcResult<T>
    where
        H: Future<Output = Result<T, CallError>>,
        F: Future<Output = RpcResult<T>>,
    {
        let mut roles = self.0.role.subscribe();
        let role = roles.borrow_and_update().clone();
        match role {
            Role::Leading(runs) if !runs.has_term_ended() => {
                handle(runs, request.into_inner()).await.map(Response::new).map_err(encode_error)
            }
            Role::Following(Some(leader)) if !request.metadata().contains_key(FORWARDED_HEADER) => {
                let mut request = Request::new(request.into_inner());
                request.metadata_mut().insert(FORWARDED_HEADER, 1.into());
                let forwarding = async {
                    let channel = self.0.security.connect(&leader).await;
                    let client = CoordinatorClient::new(channel.map_err(|error| unavailable(&error))?);
                    forward(client.max_decoding_message_size(MAX_MESSAGE_BYTES), request).await
                };
                tokio::select! {
                    response = forwarding => response,
                    _ = roles.changed() => Err(encode_error(CallError::NoLeader)),
                }
            }
            _ => Err(encode_error(CallError::NoLeader)),
        }
    }
}

/// A run's progress from its start, and then its report.
fn watch_events(runs: &Runs, run: &str) -> Result<BoxStream<'static, Result<RunEvent, Status>>, CallError> {
    let run = runs.find(run)?;
    let mut sent_lines = 0;
    let events = WatchStream::new(run.state.subscribe()).flat_map(move |state| {
        let new_lines = state.progress[sent_lines..].iter().cloned();
        let mut events: Vec<_> = new_lines.map(|line| Some(Event::Progress(line))).collect();
        sent_lines = state.progress.len();
        if state.has_ended() {
            // `None` ends the stream.
            events.extend([Some(Event::Ended(encode_report(&state.report))), None]);
        }
        stream::iter(events)
    });
    let events = stream::select(events, gauge_events(run.meter.clone()).map(Some))
        .take_while(|event| std::future::ready(event.is_some()));
    Ok(events.map(|event| Ok(RunEvent { event })).take_until(runs.term_ended().cancelled_owned()).boxed())
}

/// An event whenever a meter's progress has changed. The meter is polled four times a second.
fn gauge_events(meter: Arc<ProgressMeter>) -> impl futures::Stream<Item = Event> {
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
impl Coordinator for ClientApi {
    type WatchStream = BoxStream<'static, Result<RunEvent, Status>>;

    async fn submit(&self, request: Request<SubmitRequest>) -> RpcResult<Run> {
        let handle = |runs: Arc<Runs>, request| async { Ok(encode_report(&*runs.start(request).await?)) };
        self.handle_or_forward(request, handle, |mut leader, request| async move { leader.submit(request).await }).await
    }

    async fn watch(&self, id: Request<RunId>) -> RpcResult<Self::WatchStream> {
        let handle = |runs: Arc<Runs>, id: RunId| async move { watch_events(&runs, &id.run) };
        let forward = |mut leader: CoordinatorClient<Channel>, id| async move {
            let events = leader.watch(id).await?;
            // Without its client a connection counts as idle, and no ping would detect an unresponsive leader.
            let with_client = move |event| {
                let _kept = &leader;
                event
            };
            Ok(events.map(|events| events.map(with_client).boxed()))
        };
        self.handle_or_forward(id, handle, forward).await
    }

    async fn get_run(&self, id: Request<RunId>) -> RpcResult<Run> {
        let handle = |runs: Arc<Runs>, id: RunId| async move { Ok(encode_report(&runs.find(&id.run)?.report())) };
        self.handle_or_forward(id, handle, |mut leader, id| async move { leader.get_run(id).await }).await
    }

    async fn cancel(&self, id: Request<RunId>) -> RpcResult<Run> {
        let handle = |runs: Arc<Runs>, id: RunId| async move { Ok(encode_report(&*runs.cancel(&id.run).await?)) };
        self.handle_or_forward(id, handle, |mut leader, id| async move { leader.cancel(id).await }).await
    }

    async fn list_runs(&self, request: Request<Empty>) -> RpcResult<RunList> {
        let handle = |runs: Arc<Runs>, _| async move {
            let without_tasks = |report: &Report| encode_report(&Report { tasks: Vec::new(), ..report.clone() });
            Ok(RunList { runs: runs.all().iter().map(|run| without_tasks(&run.report())).collect() })
        };
        self.handle_or_forward(request, handle, |mut leader, request| async move { leader.list_runs(request).await })
            .await
    }

    async fn list_workers(&self, request: Request<Empty>) -> RpcResult<WorkerList> {
        let handle = |_, _| async {
            Ok(WorkerList { workers: self.0.scheduler.workers().into_iter().map(Into::into).collect() })
        };
        self.handle_or_forward(request, handle, |mut leader, request| async move { leader.list_workers(request).await })
            .await
    }

    async fn list_coordinators(&self, _: Request<Empty>) -> RpcResult<CoordinatorList> {
        Ok(Response::new(CoordinatorList { urls: self.0.coordinators().await }))
    }
}
