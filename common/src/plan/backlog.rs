//! Lets the tasks of one process take over each other's waiting splits.
//!
//! Shares of equal bytes do not take equally long: some rows cost more than others, and some cores are slower.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::union::UnionExec;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::{Plan, StepExec};

/// A task that ends sooner helps no other. That would gain little, and cut a small table into more files.
const WORTH_HELPING: Duration = Duration::from_millis(30);

/// Gives a backlog to each step that reads splits, in a plan that is about to run once in this process.
pub fn enable_work_stealing(plan: &Plan) {
    let step = plan.downcast_ref::<StepExec>();
    step.inspect(|step| step.share_backlog());
    // Other operators may run their input twice, and the two runs must not take each other's splits.
    let runs_input_once = step.is_some()
        || plan.is::<ProjectionExec>()
        || plan.is::<FilterExec>()
        || plan.is::<HashJoinExec>()
        || plan.is::<AggregateExec>()
        || plan.is::<RepartitionExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<UnionExec>();
    if runs_input_once {
        plan.children().into_iter().for_each(enable_work_stealing);
    }
}

/// By task, the items of a work list that are not begun.
#[derive(Debug)]
pub(super) struct Backlog<T = RecordBatch>(Mutex<BTreeMap<usize, VecDeque<T>>>);

impl<T> Backlog<T> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    fn add(&self, task: usize, items: impl Iterator<Item = T>) {
        self.0.lock().entry(task).or_default().extend(items);
    }

    /// A task without items takes the later half of the longest share, so that neighbours stay together.
    fn next(&self, task: usize, may_help: bool) -> Option<T> {
        let mut shares = self.0.lock();
        if may_help && shares.get(&task).is_none_or(VecDeque::is_empty) {
            let longest = shares.values_mut().max_by_key(|share| share.len())?;
            let taken = longest.split_off(longest.len() / 2);
            shares.insert(task, taken);
        }
        shares.get_mut(&task)?.pop_front()
    }
}

impl Backlog {
    /// Takes in a task's share of the work list, and gives that task one item at a time.
    pub fn serve(self: Arc<Self>, task: usize, share: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let schema = share.schema();
        let items = async move {
            for batch in share.try_collect::<Vec<_>>().await? {
                self.add(task, (0..batch.num_rows()).map(|row| batch.slice(row, 1)));
            }
            let started = Instant::now();
            let items = std::iter::from_fn(move || self.next(task, started.elapsed() >= WORTH_HELPING));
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
    fn a_task_that_may_help_takes_the_later_half_of_the_longest_share() {
        let backlog = Backlog::new();
        [0..1, 1..3, 3..9].into_iter().enumerate().for_each(|(task, items)| backlog.add(task, items));
        let taken = [false, false, true, false, false, false].map(|may_help| backlog.next(0, may_help));
        assert_eq!(taken, [Some(0), None, Some(6), Some(7), Some(8), None]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_item_is_given_once(lengths in vec(0..20usize, 4), turns in vec((0..4usize, any::<bool>()), 0..100)) {
            let (backlog, mut given) = (Backlog::new(), Vec::new());
            let (mut begun, mut ended) = ([false; 4], [false; 4]);
            let items = |task: usize| (0..lengths[task]).map(move |item| (task, item));
            for (task, may_help) in turns.into_iter().chain((0..400).map(|turn| (turn % 4, false))) {
                if !std::mem::replace(&mut begun[task], true) {
                    backlog.add(task, items(task));
                } else if !ended[task] {
                    let item = backlog.next(task, may_help);
                    ended[task] = item.is_none();
                    given.extend(item);
                }
            }
            given.sort_unstable();
            prop_assert_eq!(given, (0..4).flat_map(items).collect::<Vec<_>>());
        }
    }
}
