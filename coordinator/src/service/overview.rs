//! Gives the web pages their view of the service.

use thresher_base::Location;

use super::run_handle::RunHandle;
use super::{Role, Service};
use crate::pages::site::{ClusterView, LiveRun, Overview};
use crate::report::{Report, Status};
use crate::store::history;

fn live_run(run: &RunHandle) -> LiveRun {
    let state = run.state.borrow();
    let steps = if state.has_ended() { Vec::new() } else { state.progress.clone() };
    let step = if state.report.status == Status::Queued { steps.last() } else { state.step.as_ref() };
    let (step, losses) = (step.map_or("starting", String::as_str).to_owned(), state.losses.clone());
    LiveRun { report: state.report.clone(), step, steps, losses, progress: run.meter.read() }
}

#[tonic::async_trait]
impl ClusterView for Service {
    async fn overview(&self) -> Result<Overview, Option<String>> {
        let runs = self.runs().ok_or_else(|| match &*self.role.borrow() {
            Role::Following(leader) => leader.clone(),
            Role::Leading(_) => None,
        })?;
        let pending_tasks = self.scheduler.pending_tasks();
        let runs = runs.all().iter().map(|run| live_run(run)).collect();
        let workers = self.scheduler.workers().into_iter().map(Into::into).collect();
        let (lost_workers, has_a_worker_left) = (self.scheduler.lost_workers(), self.scheduler.has_a_worker_left());
        Ok(Overview { runs, workers, lost_workers, has_a_worker_left, pending_tasks })
    }

    fn run(&self, name: &str) -> Option<LiveRun> {
        self.runs()?.find(name).ok().map(|run| live_run(&run))
    }

    fn stored_page(&self, report: &Report) -> Option<String> {
        // Only a run that held its output has a page. Any other may name an output that it was refused.
        let page = Location::from_argument(&report.output).ok()?.join(report.page.as_ref()?);
        self.allowed.check(&page).ok()?;
        history::read_page(&page)
    }
}
