//! The gRPC service for clients.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use thresher_proto::coordinator_server::Coordinator;
use thresher_proto::run_event::Event;
use thresher_proto::{Empty, Run, RunEvent, RunId, RunList, SubmitRequest, WorkerList};
use tokio_stream::wrappers::WatchStream;
use tonic::{Request, Response, Status};

use super::runs::Runs;
use super::scheduler::Scheduler;
use super::wire::{decode_request, encode_error, encode_report};
use crate::report::Report;

pub struct Api {
    pub runs: Arc<Runs>,
    pub scheduler: Arc<Scheduler>,
}

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Coordinator for Api {
    type WatchStream = BoxStream<'static, Result<RunEvent, Status>>;

    async fn submit(&self, request: Request<SubmitRequest>) -> Answer<Run> {
        let request = decode_request(request.into_inner()).map_err(encode_error)?;
        let report = self.runs.start(request).await.map_err(encode_error)?;
        Ok(Response::new(encode_report(&report)))
    }

    async fn watch(&self, id: Request<RunId>) -> Answer<Self::WatchStream> {
        let run = self.runs.find(&id.get_ref().run).map_err(encode_error)?;
        let mut told = 0;
        let events = WatchStream::new(run.state.subscribe()).flat_map(move |state| {
            let progress = state.progress[std::mem::replace(&mut told, state.progress.len())..].iter().cloned();
            let ended = state.has_ended().then(|| Event::Ended(encode_report(&state.report)));
            // `None` ends the stream.
            let last = ended.into_iter().flat_map(|ended| [Some(ended), None]);
            stream::iter(progress.map(|line| Some(Event::Progress(line))).chain(last).collect::<Vec<_>>())
        });
        let events = events.take_while(|event| std::future::ready(event.is_some()));
        Ok(Response::new(events.map(|event| Ok(RunEvent { event })).boxed()))
    }

    async fn get_run(&self, id: Request<RunId>) -> Answer<Run> {
        let run = self.runs.find(&id.get_ref().run).map_err(encode_error)?;
        Ok(Response::new(encode_report(&run.state.borrow().report)))
    }

    async fn cancel(&self, id: Request<RunId>) -> Answer<Run> {
        let run = self.runs.find(&id.get_ref().run).map_err(encode_error)?;
        run.stop().await;
        Ok(Response::new(encode_report(&run.state.borrow().report)))
    }

    async fn list_runs(&self, _: Request<Empty>) -> Answer<RunList> {
        let without_tasks = |report: &Report| encode_report(&Report { tasks: Vec::new(), ..report.clone() });
        let runs = self.runs.all().iter().map(|run| without_tasks(&run.state.borrow().report)).collect();
        Ok(Response::new(RunList { runs }))
    }

    async fn list_workers(&self, _: Request<Empty>) -> Answer<WorkerList> {
        Ok(Response::new(WorkerList { workers: self.scheduler.workers() }))
    }
}
