//! Work stealing: the tasks of one process take over each other's queued splits.
//!
//! Tasks with equally many bytes do not take equally long: some rows cost more than others, and some cores are slower.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::union::UnionExec;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::lookup::LookupJoinExec;
use super::{Plan, StepExec};

/// A task that runs out of work sooner than this steals none. Stealing would gain little, and would cut a small table
/// into more files.
const STEAL_AFTER: Duration = Duration::from_millis(30);

/// Gives shared work queues to each step that reads splits, in a plan that is about to run once in this process.
pub fn enable_work_stealing(plan: &Plan) {
    let step = plan.downcast_ref::<StepExec>();
    if let Some(step) = step {
        step.enable_work_stealing();
    }
    // Other operators may run their input twice, and the two runs must not take each other's splits.
    let runs_input_once = step.is_some()
        || plan.is::<ProjectionExec>()
        || plan.is::<FilterExec>()
        || plan.is::<LookupJoinExec>()
        || plan.is::<SortExec>()
        || plan.is::<SortPreservingMergeExec>()
        || plan.is::<AggregateExec>()
        || plan.is::<RepartitionExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<UnionExec>();
    if runs_input_once {
        plan.children().into_iter().for_each(enable_work_stealing);
    }
}

/// For each task, the items of a work list that have not been started.
#[derive(Debug)]
pub(super) struct WorkQueues<T = RecordBatch>(Mutex<BTreeMap<usize, VecDeque<T>>>);

impl<T> WorkQueues<T> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    fn add(&self, task: usize, items: impl Iterator<Item = T>) {
        self.0.lock().entry(task).or_default().extend(items);
    }

    /// A task whose queue is empty steals the later half of the longest queue, so that neighbouring items stay
    /// together.
    fn next(&self, task: usize, may_steal: bool) -> Option<T> {
        let mut queues = self.0.lock();
        if may_steal && queues.get(&task).is_none_or(VecDeque::is_empty) {
            let longest = queues.values_mut().max_by_key(|queue| queue.len())?;
            let stolen = longest.split_off(longest.len() / 2);
            queues.insert(task, stolen);
        }
        queues.get_mut(&task)?.pop_front()
    }
}

impl WorkQueues {
    /// Queues the items that were assigned to a task, and streams that task one item at a time.
    pub fn stream_for(self: Arc<Self>, task: usize, assigned: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let schema = assigned.schema();
        let items = async move {
            for batch in assigned.try_collect::<Vec<_>>().await? {
                self.add(task, (0..batch.num_rows()).map(|row| batch.slice(row, 1)));
            }
            let started = Instant::now();
            let items = std::iter::from_fn(move || self.next(task, started.elapsed() >= STEAL_AFTER));
            Ok::<_, DataFusionError>(stream::iter(items).map(Ok))
        };
        Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(items).try_flatten()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn an_idle_task_steals_the_later_half_of_the_longest_queue() {
        let queues = WorkQueues::new();
        [0..1, 1..3, 3..9].into_iter().enumerate().for_each(|(task, items)| queues.add(task, items));
        let items = [false, false, true, false, false, false].map(|may_steal| queues.next(0, may_steal));
        assert_eq!(items, [Some(0), None, Some(6), Some(7), Some(8), None]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_item_is_delivered_once(lengths in vec(0..20usize, 4), turns in vec((0..4usize, any::<bool>()), 0..100)) {
            let (queues, mut delivered) = (WorkQueues::new(), Vec::new());
            let (mut begun, mut ended) = ([false; 4], [false; 4]);
            let items = |task: usize| (0..lengths[task]).map(move |item| (task, item));
            for (task, may_steal) in turns.into_iter().chain((0..400).map(|turn| (turn % 4, false))) {
                if !std::mem::replace(&mut begun[task], true) {
                    queues.add(task, items(task));
                } else if !ended[task] {
                    let item = queues.next(task, may_steal);
                    ended[task] = item.is_none();
                    delivered.extend(item);
                }
            }
            delivered.sort_unstable();
            prop_assert_eq!(delivered, (0..4).flat_map(items).collect::<Vec<_>>());
        }
    }
}
