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

use super::backlog::Backlog;
use super::meter::{ProgressMeter, Told};
use super::{Plan, Step, TaskLog, TaskRecord, TaskTotal, epoch_millis};
use crate::step::{Pull, StepTask, TaskMetrics};
use crate::trace::Span;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Description {
    stage: String,
    step: Step,
    /// Rows and bytes, by which DataFusion chooses the sides of a join.
    estimate: Option<(u64, u64)>,
}

#[derive(Debug, Clone)]
pub struct StepExec {
    pub description: Arc<Description>,
    input: Plan,
    properties: Arc<PlanProperties>,
    backlog: OnceLock<Arc<Backlog>>,
}

impl StepExec {
    /// `stage` names its tasks in the run report.
    pub fn plan(stage: impl Into<String>, step: Step, input: Plan) -> Plan {
        Self::described(Arc::new(Description { stage: stage.into(), step, estimate: None }), input)
    }

    pub(super) fn scan(stage: String, step: Step, input: Plan, rows: u64, bytes: u64) -> Plan {
        Self::described(Arc::new(Description { stage, step, estimate: Some((rows, bytes)) }), input)
    }

    pub fn described(description: Arc<Description>, input: Plan) -> Plan {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(description.step.schema()),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Arc::new(Self { description, input, properties: Arc::new(properties), backlog: OnceLock::new() })
    }

    pub fn is_scan(&self) -> bool {
        self.description.step.row_schema().is_some()
    }

    /// Whether its input is a list of splits, and not another plan.
    pub(super) fn reads_splits(&self) -> bool {
        self.is_scan() || matches!(self.description.step, Step::Judge(_))
    }

    pub(super) fn share_backlog(&self) {
        if self.reads_splits() {
            self.backlog.get_or_init(|| Arc::new(Backlog::new()));
        }
    }

    pub fn stage(&self) -> &str {
        &self.description.stage
    }
}

/// The stage of the first step that does more than read, or else of the last that reads.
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
        vec![matches!(self.description.step, Step::WriteTable(_))]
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
        Ok(Self::described(self.description.clone(), input))
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let mut statistics = Statistics::new_unknown(&self.schema());
        if let Some((rows, bytes)) = self.description.estimate {
            let shares = args.partition().map_or(1, |_| self.properties.partitioning.partition_count());
            statistics.num_rows = Precision::Inexact(rows as usize / shares);
            statistics.total_byte_size = Precision::Inexact(bytes as usize / shares);
        }
        Ok(Arc::new(statistics))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut input = self.input.execute(partition, context.clone())?;
        if let Some(backlog) = self.backlog.get() {
            input = backlog.clone().serve(partition, input);
        }
        let task = Task {
            work: self.description.step.start(self.input.schema(), &context).map_err(external)?,
            input: Some(input),
            description: self.description.clone(),
            // A scan runs within the task of whatever reads it.
            log: context.session_config().get_extension().filter(|_| !self.is_scan()),
            total: context.session_config().get_extension(),
            meter: context.session_config().get_extension().map(|meter| (meter, Told::default())),
            started: None,
        };
        let batches = stream::try_unfold(task, |mut task| async { Ok(task.next().await?.map(|batch| (batch, task))) });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

const HERE: &str = "local";

struct Task {
    work: Box<dyn StepTask>,
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    description: Arc<Description>,
    log: Option<Arc<TaskLog>>,
    total: Option<Arc<TaskTotal>>,
    meter: Option<(Arc<ProgressMeter>, Told)>,
    started: Option<(Instant, Option<Span>)>,
}

impl Task {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        // A query's joins and aggregates are no task of their own, so their time counts for its writer.
        if matches!(self.description.step, Step::WriteTable(_)) {
            self.begin();
        }
        loop {
            // Gives other tasks, and a cancellation, their turn.
            tokio::task::yield_now().await;
            let pulled = self.work.pull(self.input.is_none()).map_err(external)?;
            if let Some((meter, told)) = &mut self.meter {
                told.tell(meter, self.work.read_so_far(), matches!(pulled, Pull::Idle));
            }
            match (pulled, &mut self.input) {
                (Pull::Batch(batch), _) => return Ok(Some(batch)),
                (Pull::Busy, _) => {}
                (Pull::Idle, Some(input)) => match input.next().await.transpose()? {
                    Some(batch) => {
                        self.begin();
                        self.work.push(batch).map_err(external)?;
                    }
                    None => self.input = None,
                },
                (Pull::Idle, None) => {
                    self.record();
                    return Ok(None);
                }
            }
        }
    }

    /// Any but a writer's time starts at its first input, and not while it waits for that.
    fn begin(&mut self) {
        self.started.get_or_insert_with(|| {
            let stage = self.log.as_ref().and_then(|log| log.traceparent.lock().clone());
            (Instant::now(), stage.map(|stage| Span::start("task", Some(&stage))))
        });
    }

    fn record(&mut self) {
        self.begin();
        let (metrics, stage) = (self.work.metrics(), &self.description.stage);
        let (started, span) = self.started.take().unzip();
        if let Some(span) = span.flatten() {
            metrics.describe(&span, stage, HERE, 1);
        }
        if let Some(log) = &self.log {
            let millis = started.map_or(0, |started| started.elapsed().as_millis() as u64);
            let (rows, start) = (metrics.rows, epoch_millis().saturating_sub(millis));
            log.tasks.lock().push(TaskRecord {
                stage: stage.clone(),
                worker: HERE.into(),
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

impl Drop for Task {
    fn drop(&mut self) {
        if let Some((_, Some(span))) = &self.started {
            TaskMetrics::default().describe(span, &self.description.stage, HERE, 1);
            span.fail("the task did not finish");
        }
    }
}
