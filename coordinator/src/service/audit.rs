//! Verifies, before a plan's result is used, that the output of every task of every stage reached it exactly once.
//!
//! It does not rely on the [`graph`](super::graph)'s record of which attempts count. It starts from the blocks that
//! were fetched as the result, and follows what the workers say that each attempt wrote and read, back to the scans.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;

use ballista_core::serde::protobuf::ShuffleWritePartition;
use thresher_proto::{ShuffleBlock, ShuffleRead};

use super::graph::{Slice, StageTask, TaskAttempt};

#[derive(Debug, PartialEq, Eq)]
pub enum AuditError {
    UnknownAttempt {
        stage: usize,
    },
    TaskTwice(StageTask),
    TaskMissing(StageTask),
    /// The partition was not read exactly once, or not with exactly the blocks that were written.
    Partition {
        stage: usize,
        partition: u32,
    },
}

impl fmt::Display for AuditError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::UnknownAttempt { stage } => write!(out, "output of its stage {stage} came from no finished task"),
            Self::TaskTwice(StageTask { stage, index }) => {
                write!(out, "task {index} of its stage {stage} counted twice")
            }
            Self::TaskMissing(StageTask { stage, index }) => {
                write!(out, "task {index} of its stage {stage} did not count")
            }
            Self::Partition { stage, partition } => {
                write!(out, "partition {partition} of its stage {stage} was not read exactly once")
            }
        }
    }
}

/// What each attempt of one plan wrote and read, including the attempts that were superseded.
#[derive(Default)]
pub struct AuditLog {
    started: HashMap<u32, (StageTask, Option<Slice>)>,
    /// How many tasks each stage has.
    task_counts: HashMap<usize, usize>,
    finished: BTreeMap<u32, FinishedAttempt>,
}

struct FinishedAttempt {
    task: StageTask,
    slice: Option<Slice>,
    written: Vec<ShuffleBlock>,
    reads: Vec<ShuffleRead>,
}

/// For each partition that has rows, its blocks in order: the attempt that wrote each, and its rows.
type BlocksByPartition = BTreeMap<u32, Vec<(u32, u64)>>;

impl AuditLog {
    pub fn record_start(&mut self, attempt: &TaskAttempt) {
        self.started.insert(attempt.id, (attempt.task, attempt.slice.clone()));
        self.task_counts.insert(attempt.task.stage, attempt.stage_tasks);
    }

    pub fn record_finish(&mut self, attempt: u32, written: &[ShuffleWritePartition], reads: Vec<ShuffleRead>) {
        let block = |block: &ShuffleWritePartition| ShuffleBlock {
            task: attempt,
            partition: block.partition_id as u32,
            rows: block.num_rows,
        };
        if let Some((task, slice)) = self.started.remove(&attempt) {
            self.finished
                .insert(attempt, FinishedAttempt { task, slice, written: written.iter().map(block).collect(), reads });
        }
    }

    pub fn audit(&self, result: &ShuffleRead) -> Result<(), AuditError> {
        self.audit_stage(result.stage as usize, &[result], false)
    }

    /// `reads` are all reads of this stage's output by the stage above it. If it `is_replicated`, that stage has divided
    /// some partitions of a join's other side.
    fn audit_stage(&self, stage: usize, reads: &[&ShuffleRead], is_replicated: bool) -> Result<(), AuditError> {
        let attempts = self.counted_attempts(stage, reads)?;
        let written = by_partition(attempts.iter().flat_map(|finished_attempt| &finished_attempt.written));
        let mismatch = |&partition: &u32| Err(AuditError::Partition { stage, partition });
        let mut read_partitions = BTreeSet::new();
        for read in reads.iter().map(|read| by_partition(&read.blocks)) {
            // One side of a join may be broadcast to every task.
            let is_broadcast = read.len() == written.len();
            for (partition, blocks) in &read {
                let is_first_read = read_partitions.insert(*partition);
                if written.get(partition) != Some(blocks) || (!is_first_read && !is_broadcast && !is_replicated) {
                    return mismatch(partition);
                }
            }
        }
        if let Some(unread) = written.keys().find(|partition| !read_partitions.contains(partition)) {
            return mismatch(unread);
        }

        let mut inputs: BTreeMap<u32, Vec<&ShuffleRead>> = BTreeMap::new();
        for read in attempts.iter().flat_map(|finished_attempt| &finished_attempt.reads) {
            inputs.entry(read.stage).or_default().push(read);
        }
        let slice = attempts.iter().find_map(|finished_attempt| finished_attempt.slice.as_ref());
        inputs.iter().try_for_each(|(&input, reads)| match slice {
            // Together, the slices must be one read of every block.
            Some(slice) if slice.divided == input as usize => {
                let blocks = reads.iter().flat_map(|read| &read.blocks).cloned().collect();
                self.audit_stage(slice.divided, &[&ShuffleRead { stage: input, blocks }], false)
            }
            _ => self.audit_stage(input as usize, reads, slice.is_some_and(|slice| slice.replicated == input as usize)),
        })
    }

    /// For each task of a stage, the one attempt whose blocks were read. If none were read, the task must have written
    /// no row.
    fn counted_attempts(&self, stage: usize, reads: &[&ShuffleRead]) -> Result<Vec<&FinishedAttempt>, AuditError> {
        let task_count = *self.task_counts.get(&stage).ok_or(AuditError::UnknownAttempt { stage })?;
        let attempts: BTreeSet<u32> = reads.iter().flat_map(|read| &read.blocks).map(|block| block.task).collect();
        let mut read = HashMap::new();
        for attempt in attempts {
            let finished_attempt =
                self.finished.get(&attempt).filter(|finished_attempt| finished_attempt.task.stage == stage);
            let finished_attempt = finished_attempt.ok_or(AuditError::UnknownAttempt { stage })?;
            if read.insert(finished_attempt.task, finished_attempt).is_some() {
                return Err(AuditError::TaskTwice(finished_attempt.task));
            }
        }
        let latest: HashMap<StageTask, &FinishedAttempt> =
            self.finished.values().map(|finished_attempt| (finished_attempt.task, finished_attempt)).collect();
        let is_empty =
            |finished_attempt: &&&FinishedAttempt| finished_attempt.written.iter().all(|block| block.rows == 0);
        let finished_attempt = |task: StageTask| {
            read.get(&task).or(latest.get(&task).filter(is_empty)).copied().ok_or(AuditError::TaskMissing(task))
        };
        (0..task_count).map(|index| finished_attempt(StageTask { stage, index })).collect()
    }
}

fn by_partition<'a>(blocks: impl IntoIterator<Item = &'a ShuffleBlock>) -> BlocksByPartition {
    let mut partitions = BlocksByPartition::new();
    for block in blocks.into_iter().filter(|block| block.rows > 0) {
        partitions.entry(block.partition).or_default().push((block.task, block.rows));
    }
    partitions.values_mut().for_each(|blocks| blocks.sort_unstable());
    partitions
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Blocks of one row, as `(attempt, partition)`.
    type Blocks = &'static [(u32, u32)];

    fn read(stage: u32, blocks: Blocks) -> ShuffleRead {
        let blocks = blocks.iter().map(|&(task, partition)| ShuffleBlock { task, partition, rows: 1 }).collect();
        ShuffleRead { stage, blocks }
    }

    /// Stage 1 has three tasks: attempts 1 and 4 are of the first, 2 of the second, and 3, with no rows, of the third.
    /// Stage 2 has two, attempts 5 and 6, which read these blocks.
    fn audit(first: Blocks, second: Blocks, result: Blocks) -> Result<(), AuditError> {
        let mut log = AuditLog { task_counts: [(1, 3), (2, 2)].into(), ..AuditLog::default() };
        let mut add = |attempt, stage, index, written: Blocks, reads| {
            let finished_attempt = FinishedAttempt {
                task: StageTask { stage, index },
                slice: None,
                written: read(0, written).blocks,
                reads,
            };
            log.finished.insert(attempt, finished_attempt);
        };
        add(1, 1, 0, &[(1, 0), (1, 1)], Vec::new());
        add(2, 1, 1, &[(2, 0), (2, 1)], Vec::new());
        add(3, 1, 2, &[], Vec::new());
        add(4, 1, 0, &[(4, 0), (4, 1)], Vec::new());
        add(5, 2, 0, &[(5, 0)], vec![read(1, first)]);
        add(6, 2, 1, &[(6, 1)], vec![read(1, second)]);
        log.audit(&read(2, result))
    }

    #[test]
    fn only_a_result_with_every_block_once_passes() {
        let (first, second, result): (Blocks, Blocks, Blocks) =
            (&[(4, 0), (2, 0)], &[(2, 1), (4, 1)], &[(5, 0), (6, 1)]);
        let all: Blocks = &[(4, 0), (2, 0), (4, 1), (2, 1)];
        let partition = |stage, partition| Err(AuditError::Partition { stage, partition });
        let twice = || Err(AuditError::TaskTwice(StageTask { stage: 1, index: 0 }));
        let missing = |stage, index| Err(AuditError::TaskMissing(StageTask { stage, index }));
        let cases: [(Blocks, Blocks, Blocks, _); 11] = [
            (first, second, result, Ok(())),
            (all, all, result, Ok(())),
            (first, second, &[(5, 0), (5, 0), (6, 1)], partition(2, 0)),
            (first, second, &[(5, 0)], missing(2, 1)),
            (first, second, &[(5, 0), (7, 1)], Err(AuditError::UnknownAttempt { stage: 2 })),
            (&[(1, 0), (4, 0), (2, 0)], second, result, twice()),
            (&[(1, 0), (2, 0)], second, result, twice()),
            (&[(4, 0)], second, result, partition(1, 0)),
            (&[(4, 0)], &[(4, 1)], result, missing(1, 1)),
            (first, first, result, partition(1, 0)),
            (first, &[], result, partition(1, 1)),
        ];
        for (first, second, result, expected) in cases {
            assert_eq!(audit(first, second, result), expected, "{first:?} {second:?} {result:?}");
        }
    }

    #[test]
    fn the_slices_of_a_partition_must_together_read_each_block_once() {
        // Stage 3 has two slices of partition 0, which divide stage 1 and each read all of stage 2.
        let audit = |first: Blocks, second: Blocks| {
            let mut log = AuditLog { task_counts: [(1, 2), (2, 1), (3, 2)].into(), ..AuditLog::default() };
            let mut add = |attempt, stage, index, written: Blocks, reads: Vec<ShuffleRead>| {
                let slice = (stage == 3).then_some(Slice { divided: 1, blocks: 0..0, replicated: 2 });
                let (task, written) = (StageTask { stage, index }, read(0, written).blocks);
                log.finished.insert(attempt, FinishedAttempt { task, slice, written, reads });
            };
            add(1, 1, 0, &[(1, 0)], Vec::new());
            add(2, 1, 1, &[(2, 0)], Vec::new());
            add(3, 2, 0, &[(3, 0)], Vec::new());
            add(4, 3, 0, &[(4, 0)], vec![read(1, first), read(2, &[(3, 0)])]);
            add(5, 3, 1, &[(5, 0)], vec![read(1, second), read(2, &[(3, 0)])]);
            log.audit(&read(3, &[(4, 0), (5, 0)]))
        };
        assert_eq!(audit(&[(1, 0)], &[(2, 0)]), Ok(()));
        assert_eq!(audit(&[(1, 0), (2, 0)], &[(2, 0)]), Err(AuditError::Partition { stage: 1, partition: 0 }));
        assert_eq!(audit(&[(1, 0)], &[]), Err(AuditError::TaskMissing(StageTask { stage: 1, index: 1 })));
    }
}
