//! The one operator that runs any [`Step`].

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arrow::array::RecordBatch;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
    SendableRecordBatchStream,
};
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use thresher_sql::external;

use super::progress::ProgressReporter;
use super::work_stealing::WorkQueues;
use super::{Estimate, Plan, StageTrace, Step, TaskLog, TaskMetricsTotal, TaskRecord, epoch_millis};
use crate::scan::ScanFilter;
use crate::step::{Pull, StepTask, TaskMetrics};
use crate::trace::Span;

/// All that a worker needs to rebuild a [`StepExec`], apart from its input.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StepDescription {
    stage: String,
    step: Step,
    /// The estimated rows and bytes, by which Ballista decides whether to broadcast the side of a join.
    size: Option<(u64, u64)>,
    /// Of a scan's rows. Only planning needs it.
    #[serde(skip)]
    estimate: Option<Estimate>,
}

#[derive(Debug, Clone)]
pub struct StepExec {
    pub description: Arc<StepDescription>,
    input: Plan,
    properties: Arc<PlanProperties>,
    filter: Arc<ScanFilter>,
    /// It is set only where work stealing is enabled.
    queues: OnceLock<Arc<WorkQueues>>,
}

impl StepExec {
    /// `stage` names its tasks in the run report.
    pub fn plan(stage: impl Into<String>, step: Step, input: Plan) -> Plan {
        Self::from_description(
            Arc::new(StepDescription { stage: stage.into(), step, size: None, estimate: None }),
            input,
        )
    }

    pub(super) fn scan(stage: String, step: Step, input: Plan, estimate: Estimate) -> Plan {
        let size = Some((estimate.rows as u64, estimate.bytes(&step.schema()) as u64));
        Self::from_description(Arc::new(StepDescription { stage, step, size, estimate: Some(estimate) }), input)
    }

    pub fn from_description(description: Arc<StepDescription>, input: Plan) -> Plan {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(description.step.schema()),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Arc::new(Self {
            description,
            input,
            properties: Arc::new(properties),
            filter: Arc::default(),
            queues: OnceLock::new(),
        })
    }

    pub(super) fn takes_filter(&self) -> bool {
        self.description.step.takes_filter()
    }

    /// Only for a plan that is about to run. `properties` are those of the rows that pass.
    pub(super) fn with_filter(&self, filter: ScanFilter, properties: Arc<PlanProperties>) -> Plan {
        Arc::new(Self { filter: Arc::new(filter), properties, ..self.clone() })
    }

    pub(super) fn estimate(&self) -> Option<&Estimate> {
        self.description.estimate.as_ref()
    }

    pub fn is_scan(&self) -> bool {
        self.description.step.is_scan()
    }

    pub fn writes_table(&self) -> bool {
        matches!(self.description.step, Step::WriteTable(_))
    }

    /// Whether its input is a list of splits, and not another plan.
    pub fn reads_splits(&self) -> bool {
        self.is_scan() || matches!(self.description.step, Step::Judge(_))
    }

    pub(super) fn enable_work_stealing(&self) {
        if self.reads_splits() {
            self.queues.get_or_init(|| Arc::new(WorkQueues::new()));
        }
    }

    pub fn stage(&self) -> &str {
        &self.description.stage
    }
}

/// The stage name of the plan's lowest step that is not a scan. If all steps are scans, that of the last one.
pub fn stage_name(plan: &Plan) -> Option<String> {
    fn steps(plan: &Plan) -> Vec<&StepExec> {
        plan.children().into_iter().flat_map(steps).chain(plan.downcast_ref::<StepExec>()).collect()
    }
    let steps = steps(plan);
    steps.iter().find(|step| !step.is_scan()).or(steps.last()).map(|step| step.stage().to_owned())
}

impl DisplayAs for StepExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}: {}", self.name(), self.stage())
    }
}

impl ExecutionPlan for StepExec {
    fn name(&self) -> &str {
        self.description.step.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    /// A table's `ORDER BY` must survive below its writer.
    fn maintains_input_order(&self) -> Vec<bool> {
        vec![self.writes_table()]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let input = children.pop().ok_or_else(|| internal_datafusion_err!("a step has one input"))?;
        // A scan's input is its list of splits, which has other partitions in a task than in its stage.
        let is_same_list = self.is_scan()
            && self.input.output_partitioning().partition_count() == input.output_partitioning().partition_count();
        Ok(match is_same_list {
            true => Arc::new(Self { input, queues: OnceLock::new(), ..Self::clone(&self) }),
            false => Self::from_description(self.description.clone(), input),
        })
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let mut statistics = Statistics::new_unknown(&self.schema());
        if let Some((rows, bytes)) = self.description.size {
            let partitions = args.partition().map_or(1, |_| self.properties.partitioning.partition_count());
            statistics.num_rows = Precision::Inexact(rows as usize / partitions);
            statistics.total_byte_size = Precision::Inexact(bytes as usize / partitions);
        }
        Ok(Arc::new(statistics))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut input = self.input.execute(partition, context.clone())?;
        if let Some(queues) = self.queues.get() {
            input = queues.clone().stream_for(partition, input);
        }
        let task = TaskDriver {
            step_task: self.description.step.start(self.input.schema(), &self.filter, &context).map_err(external)?,
            input: Some(input),
            description: self.description.clone(),
            // A scan runs within the task of whatever reads it.
            log: context.session_config().get_extension().filter(|_| !self.is_scan()),
            total: context.session_config().get_extension(),
            progress: context.session_config().get_extension().map(ProgressReporter::new),
            parent: context.session_config().get_extension(),
            started: None,
        };
        let batches = stream::try_unfold(task, |mut task| async { Ok(task.next().await?.map(|batch| (batch, task))) });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// The worker's name in the task records of a local run.
const LOCAL_WORKER: &str = "local";

/// Drives one partition of a step, and records its metrics.
struct TaskDriver {
    step_task: Box<dyn StepTask>,
    /// `None` once the input has ended.
    input: Option<SendableRecordBatchStream>,
    description: Arc<StepDescription>,
    log: Option<Arc<TaskLog>>,
    total: Option<Arc<TaskMetricsTotal>>,
    progress: Option<ProgressReporter>,
    parent: Option<Arc<StageTrace>>,
    started: Option<(Instant, Option<Span>)>,
}

impl TaskDriver {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        // A query's joins and aggregates have no task record of their own, so their time counts for the writer above
        // them.
        if matches!(self.description.step, Step::WriteTable(_) | Step::Collect(_) | Step::Fold(_)) {
            self.start_clock();
        }
        loop {
            // Yielding lets other tasks run, and lets a cancellation take effect.
            tokio::task::yield_now().await;
            let pulled = self.step_task.pull(self.input.is_none()).map_err(external)?;
            if let Some(progress) = &mut self.progress {
                progress.update(self.step_task.read_progress(), matches!(pulled, Pull::Idle));
            }
            match (pulled, &mut self.input) {
                (Pull::Batch(batch), _) => return Ok(Some(batch)),
                (Pull::Busy, _) => {}
                (Pull::Idle, Some(input)) => match input.next().await.transpose()? {
                    Some(batch) => {
                        self.start_clock();
                        self.step_task.push(batch).map_err(external)?;
                    }
                    None => self.input = None,
                },
                (Pull::Idle, None) => {
                    self.record_metrics();
                    return Ok(None);
                }
            }
        }
    }

    /// Starts the clock and the span, unless they are running. Except for a writer, that happens at the first batch of
    /// input, so waiting for it does not count.
    fn start_clock(&mut self) {
        self.started.get_or_insert_with(|| {
            let parent = self.log.as_ref().and(self.parent.as_ref()).and_then(|stage| stage.0.clone());
            (Instant::now(), parent.map(|parent| Span::start("task", Some(&parent))))
        });
    }

    fn record_metrics(&mut self) {
        self.start_clock();
        let (metrics, stage) = (self.step_task.metrics(), &self.description.stage);
        let (started, span) = self.started.take().unzip();
        if let Some(span) = span.flatten() {
            metrics.add_to_span(&span, stage, LOCAL_WORKER, 1);
        }
        if let Some(log) = &self.log {
            let millis = started.map_or(0, |started| started.elapsed().as_millis() as u64);
            let (rows, start) = (metrics.rows, epoch_millis().saturating_sub(millis));
            log.tasks.lock().push(TaskRecord {
                stage: stage.clone(),
                worker: LOCAL_WORKER.into(),
                rows,
                millis,
                attempt: 1,
                start,
            });
        }
        if let Some(total) = &self.total {
            total.0.lock().merge(metrics);
        }
    }
}

impl Drop for TaskDriver {
    fn drop(&mut self) {
        if let Some((_, Some(span))) = &self.started {
            TaskMetrics::default().add_to_span(span, &self.description.stage, LOCAL_WORKER, 1);
            span.fail("the task did not finish");
        }
    }
}
