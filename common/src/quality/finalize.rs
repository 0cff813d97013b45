//! The step that completes each split's verdict: it adds the rows that `CompareKeys` failed, counts the rows, and
//! stages the verdict.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{BooleanBufferBuilder, RecordBatch};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, Result};
use thresher_formats::input::Findings;
use thresher_job::Source;
use thresher_storage::stage;

use super::reason::{Counts, Reasons};
use super::verdict::{StagedVerdict, Verdict, VerdictBuilder};
use crate::scan::ColumnSketch;
use crate::step::message::{MessageKind, Outbox, messages};
use crate::step::{Pull, StepTask, TaskMetrics};

/// Verdicts share a file up to this size, since an object store takes a request for each file.
const FILE_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Finalize {
    pub source: Arc<Source>,
    /// The index of the check that the rows of `Failed` messages did not pass. `None` means that they are duplicates.
    pub check: Option<usize>,
    pub folder: Location,
}

/// The outcome for one split.
#[derive(Debug, Serialize, Deserialize)]
pub struct SplitOutcome {
    pub split: u32,
    /// The findings of each of the split's files.
    pub findings: Vec<Findings>,
    /// Of all its rows, the rejected ones too.
    pub sketches: Vec<(usize, ColumnSketch)>,
    pub verdict: Option<StagedVerdict>,
    pub counts: Counts,
}

impl Finalize {
    pub(crate) fn start(&self) -> impl StepTask + use<> {
        let reasons = Reasons::of(&self.source);
        FinalizeTask {
            step: self.clone(),
            reasons,
            splits: BTreeMap::new(),
            finalized: Vec::new(),
            encoded: Vec::new(),
            outbox: Outbox::default(),
            rows: 0,
        }
    }
}

struct FinalizeTask {
    step: Finalize,
    reasons: Reasons,
    splits: BTreeMap<u32, SplitMessages>,
    /// The outcomes whose verdicts are not staged yet, each with its range of `encoded`.
    finalized: Vec<(SplitOutcome, Range<u64>)>,
    encoded: Vec<u8>,
    outbox: Outbox,
    rows: u64,
}

/// The messages that have arrived for one split.
struct SplitMessages {
    verdict: Option<Verdict>,
    findings: Vec<Findings>,
    sketches: Vec<(usize, ColumnSketch)>,
    failed: BooleanBufferBuilder,
}

impl FinalizeTask {
    fn finalize_split(&mut self, split: u32, mut received: SplitMessages) -> Result<()> {
        let mut judged = received.verdict.ok_or_else(|| Error::internal("a split's verdict was lost"))?;
        let added_reason = self.step.check.map_or(self.reasons.duplicate(), |check| self.reasons.check(check));
        let mut verdict = VerdictBuilder::default();
        verdict.marks = std::mem::take(&mut judged.marks);
        let mut rows_by_set = Vec::new();
        let mut push = |row, reasons: &[_]| {
            let set = verdict.push(row, reasons);
            rows_by_set.resize(rows_by_set.len().max(set + 1), 0);
            rows_by_set[set] += 1;
        };
        let mut reasons = Vec::new();
        let failed = received.failed.finish();
        for failed in failed.set_indices().map(|row| row as u64).chain([u64::MAX]) {
            while let Some((row, set)) = judged.next_before(failed) {
                push(row, &judged.sets[set]);
            }
            if failed != u64::MAX {
                reasons.clear();
                reasons.extend(judged.next_before(failed + 1).iter().flat_map(|(_, set)| &judged.sets[*set]));
                reasons.push(added_reason);
                push(failed, &reasons);
            }
        }

        let mut counts = Counts { read: judged.rows, ..Counts::default() };
        for (reasons, rows) in verdict.sets().zip(&rows_by_set) {
            if self.reasons.reject(reasons) {
                counts.rejected += rows;
            } else {
                counts.warned += rows;
            }
            for &reason in reasons {
                *counts.checks.entry(self.reasons.name(reason).to_owned()).or_default() += rows;
            }
        }
        counts.accepted = counts.read - counts.rejected;
        let start = self.encoded.len() as u64;
        if !rows_by_set.is_empty() {
            self.encoded.extend(verdict.encode(counts.read));
        }
        self.rows += counts.read;
        let outcome =
            SplitOutcome { split, findings: received.findings, sketches: received.sketches, verdict: None, counts };
        self.finalized.push((outcome, start..self.encoded.len() as u64));
        Ok(())
    }

    fn stage_verdicts(&mut self) -> Result<()> {
        let encoded = std::mem::take(&mut self.encoded);
        let file = (!encoded.is_empty()).then(|| stage(&self.step.folder, "verdict", &encoded)).transpose()?;
        for (outcome, range) in self.finalized.drain(..) {
            let verdict = file.clone().filter(|_| !range.is_empty()).map(|file| StagedVerdict { file, range });
            self.outbox.send_json(outcome.split, MessageKind::Outcome, &SplitOutcome { verdict, ..outcome })?;
        }
        Ok(())
    }
}

impl StepTask for FinalizeTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        for message in messages(&batch) {
            let empty = || SplitMessages {
                verdict: None,
                findings: Vec::new(),
                sketches: Vec::new(),
                failed: BooleanBufferBuilder::new(0),
            };
            let split = self.splits.entry(message.route).or_insert_with(empty);
            match message.kind {
                MessageKind::Verdict => split.verdict = Some(Verdict::decode(Bytes::copy_from_slice(&message.body))?),
                MessageKind::Outcome => (split.findings, split.sketches) = message.json()?,
                MessageKind::Failed => {
                    for row in message.body.as_chunks().0.iter().map(|row| u64::from_le_bytes(*row) as usize) {
                        split.failed.resize(split.failed.len().max(row + 1));
                        split.failed.set_bit(row, true);
                    }
                }
                MessageKind::Work | MessageKind::Pairs => {
                    return Err(Error::internal("a message reached the wrong step"));
                }
            }
        }
        Ok(())
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        if !ended {
            return self.outbox.idle();
        }
        let Some((split, received)) = self.splits.pop_first() else { return self.outbox.idle() };
        self.finalize_split(split, received)?;
        if self.splits.is_empty() || self.encoded.len() >= FILE_BYTES {
            self.stage_verdicts()?;
        }
        self.outbox.busy()
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics::rows(self.rows)
    }
}
