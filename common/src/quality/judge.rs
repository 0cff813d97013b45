//! The step that reads splits and applies a source's columns and checks to every row.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use arrow::array::{Array, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_formats::input::{Batch, Findings, Need};
use thresher_job::{Params, Rule, Source};
use thresher_sql::Checks;
use thresher_storage::FileRef;

use super::compare::resolve;
use super::hash::{Hasher, complete};
use super::keys::KeySet;
use super::pairs::{Position, Sender, position, send_failed};
use super::reason::{Reason, Reasons};
use super::split::{PartitionedFileReader, Split, arrays, needs};
use super::verdict::{PackedMarks, Verdict, VerdictBuilder};
use crate::step::message::{Kind, Outbox, parsed};
use crate::step::{Pull, StepTask, TaskMetrics};

/// How many recent keys a task compares among themselves, so that a much-repeated key is not all
/// sent to one other task.
const RECENT: usize = 512;

#[derive(Debug, Serialize, Deserialize)]
pub struct Judge {
    source: Arc<Source>,
    params: Params,
    now: DateTime<Utc>,
    purpose: Purpose,
    #[serde(skip)]
    key_sets: OnceLock<Result<Vec<(usize, KeySet)>>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Purpose {
    /// Judge the rows. Holds, by check, the staged keys of each reference that is broadcast.
    Verdict(Vec<(usize, Vec<FileRef>)>),
    /// Only send the hashes of these columns, for a reference that is joined.
    Probe(Vec<usize>),
}

impl Judge {
    pub fn new(source: Arc<Source>, params: Params, now: DateTime<Utc>, purpose: Purpose) -> Self {
        Self { source, params, now, purpose, key_sets: OnceLock::new() }
    }

    pub(crate) fn start(self: &Arc<Self>) -> Result<impl StepTask + use<>> {
        let checks = Checks::compile(&self.source, &self.params, self.now)?;
        let rules = Rules {
            judge: self.clone(),
            reasons: Reasons::of(&self.source),
            check_schema: Arc::new(self.source.schema().project(checks.columns()).or_internal()?),
            needs: self.needs(&checks),
            checks,
        };
        Ok(Judging {
            rules,
            waiting: VecDeque::new(),
            current: None,
            hasher: Hasher::default(),
            recent: vec![None; RECENT],
            duplicates: Vec::new(),
            sender: Sender::new(),
            outbox: Outbox::default(),
            rows: 0,
            metrics: TaskMetrics::default(),
        })
    }

    fn needs(&self, checks: &Checks) -> Vec<Need> {
        let source = &self.source;
        if let Purpose::Probe(columns) = &self.purpose {
            return needs(source, columns.iter().copied());
        }
        let referring = source.references().flat_map(|(_, _, on)| source.column_indices(on));
        let mut needs = needs(source, referring.chain(checks.valued_columns().iter().chain(&source.key).copied()));
        for (index, column) in source.columns.iter().enumerate() {
            needs[index] = match needs[index] {
                Need::Nothing if !column.takes_any_text() => Need::Values,
                Need::Nothing if column.optional && !checks.columns().contains(&index) => Need::Validity,
                Need::Nothing => Need::Presence,
                need => need,
            };
        }
        needs
    }

    fn key_set(&self, check: usize) -> Result<Option<&KeySet>> {
        let sets = self.key_sets.get_or_init(|| match &self.purpose {
            Purpose::Verdict(staged) => {
                staged.iter().map(|(check, files)| Ok((*check, KeySet::load(files)?))).collect()
            }
            Purpose::Probe(_) => Ok(Vec::new()),
        });
        Ok(sets.as_ref().map_err(Clone::clone)?.iter().find(|(index, _)| *index == check).map(|(_, set)| set))
    }
}

struct Rules {
    judge: Arc<Judge>,
    reasons: Reasons,
    checks: Checks,
    check_schema: SchemaRef,
    needs: Vec<Need>,
}

/// A row of a batch, and one reason for which it fails.
type Failure = (u32, Reason);

impl Rules {
    /// Every failure in a batch, in order, apart from duplicates.
    fn failures(&self, batch: &Batch, split: &mut Progress, hasher: &mut Hasher) -> Result<Vec<Failure>> {
        let mut failures = self.column_failures(batch);
        let options = RecordBatchOptions::new().with_row_count(Some(batch.rows));
        let checked = arrays(batch, self.checks.columns());
        let checked = RecordBatch::try_new_with_options(self.check_schema.clone(), checked, &options).or_internal()?;
        let source = &self.judge.source;
        for (index, check) in source.checks.iter().enumerate() {
            let reason = self.reasons.check(index);
            match (&check.rule, self.judge.key_set(index)?) {
                (Rule::Expect(_), _) => {
                    failures.extend(self.checks.failures(index, &checked).set_indices_u32().map(|row| (row, reason)));
                }
                (Rule::References { on, .. }, Some(keys)) => {
                    let columns = arrays(batch, &source.column_indices(on));
                    let complete = complete(&columns);
                    let unmatched = (0..).zip(hasher.hash(&columns, batch.rows)?).filter(|(row, hash)| {
                        !keys.contains(**hash) && complete.as_ref().is_none_or(|rows| rows.is_valid(*row as usize))
                    });
                    failures.extend(unmatched.map(|(row, _)| (row, reason)));
                }
                (Rule::References { .. }, None) => {}
            }
        }
        for (check, verdict) in &mut split.joined {
            while let Some((row, _)) = verdict.next_before(split.rows + batch.rows as u64) {
                failures.push(((row - split.rows) as u32, self.reasons.check(*check)));
            }
        }
        if !batch.malformed.is_empty() {
            failures.retain(|(row, _)| batch.malformed.binary_search(row).is_err());
            failures.extend(batch.malformed.iter().map(|&row| (row, Reasons::MALFORMED)));
        }
        failures.sort();
        Ok(failures)
    }

    fn column_failures(&self, batch: &Batch) -> Vec<Failure> {
        let mut failures = Vec::new();
        for (index, (column, values)) in self.judge.source.columns.iter().zip(&batch.columns).enumerate() {
            let Some(values) = values else { continue };
            failures.extend(values.invalid.iter().map(|&row| (row, Reasons::invalid(index))));
            if let Some(nulls) = values.array.nulls().filter(|nulls| !column.optional && nulls.null_count() > 0) {
                let absent = !nulls.inner();
                let missing = absent.set_indices_u32().filter(|row| values.invalid.binary_search(row).is_err());
                failures.extend(missing.map(|row| (row, Reasons::missing(index))));
            }
        }
        failures
    }
}

/// A split that is being judged.
struct Progress {
    split: Split,
    reader: Option<PartitionedFileReader>,
    /// One for each part that is done.
    findings: Vec<Findings>,
    joined: Vec<(usize, Verdict)>,
    verdict: VerdictBuilder,
    rows: u64,
}

struct Judging {
    rules: Rules,
    waiting: VecDeque<Split>,
    current: Option<Progress>,
    hasher: Hasher,
    recent: Vec<Option<(u128, Position)>>,
    duplicates: Vec<Position>,
    sender: Sender,
    outbox: Outbox,
    rows: u64,
    metrics: TaskMetrics,
}

impl Judging {
    /// Reads one batch. Gives the split back unless it is done.
    fn advance(&mut self, mut split: Progress) -> Result<Option<Progress>> {
        let judge = self.rules.judge.clone();
        let mut reader = match (split.reader.take(), split.split.files.get(split.findings.len())) {
            (Some(reader), _) => reader,
            (None, Some(part)) => PartitionedFileReader::open(&judge.source, part, &self.rules.needs, None)?,
            (None, None) => {
                self.outbox.send(split.split.id, Kind::Verdict, &split.verdict.encode(split.rows));
                self.outbox.send_json(split.split.id, Kind::Outcome, &split.findings)?;
                return Ok(None);
            }
        };
        let Some(batch) = reader.next_batch()? else {
            split.verdict.marks.push(reader.marks().map(|marks| PackedMarks::new(marks)).unwrap_or_default());
            split.findings.push(reader.finish()?);
            return Ok(Some(split));
        };
        match &judge.purpose {
            Purpose::Verdict(_) => self.judge(&batch, &mut split)?,
            Purpose::Probe(columns) => self.probe(&batch, columns, position(split.split.id, split.rows))?,
        }
        split.rows += batch.rows as u64;
        self.rows += batch.rows as u64;
        Ok(Some(Progress { reader: Some(reader), ..split }))
    }

    fn judge(&mut self, batch: &Batch, split: &mut Progress) -> Result<()> {
        let failures = self.rules.failures(batch, split, &mut self.hasher)?;
        let mut rejected = vec![false; batch.rows];
        let mut reasons = Vec::new();
        for same_row in failures.chunk_by(|a, b| a.0 == b.0) {
            reasons.clear();
            reasons.extend(same_row.iter().map(|(_, reason)| reason));
            split.verdict.push(split.rows + u64::from(same_row[0].0), &reasons);
            rejected[same_row[0].0 as usize] = self.rules.reasons.reject(&reasons);
        }

        let source = &self.rules.judge.source;
        if source.key.is_empty() {
            return Ok(());
        }
        let hashes = self.hasher.hash(&arrays(batch, &source.key), batch.rows)?;
        let rows = (position(split.split.id, split.rows)..).zip(hashes).zip(rejected);
        for ((at, &hash), _) in rows.filter(|(_, rejected)| !rejected) {
            match &mut self.recent[(hash >> 96) as usize % RECENT] {
                Some((known, held)) if *known == hash => resolve(source.keep, held, at, &mut self.duplicates),
                slot => {
                    if let Some((evicted, at)) = slot.replace((hash, at)) {
                        self.sender.send(evicted, at, &mut self.outbox);
                    }
                }
            }
        }
        if self.duplicates.len() >= 1 << 16 {
            send_failed(&mut self.duplicates, &mut self.outbox);
        }
        Ok(())
    }

    fn probe(&mut self, batch: &Batch, columns: &[usize], first: Position) -> Result<()> {
        let columns = arrays(batch, columns);
        let complete = complete(&columns);
        for (row, &hash) in self.hasher.hash(&columns, batch.rows)?.iter().enumerate() {
            if complete.as_ref().is_none_or(|rows| rows.is_valid(row)) {
                self.sender.send(hash, first + row as u64, &mut self.outbox);
            }
        }
        Ok(())
    }
}

impl StepTask for Judging {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.waiting.extend(parsed::<Split>(&[batch])?);
        Ok(())
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        if let Some(split) = self.current.take() {
            self.current = self.advance(split)?;
        } else if let Some(split) = self.waiting.pop_front() {
            self.metrics.add_split(&self.rules.judge.source, &split);
            let joined = split.joined.iter().map(|(check, file)| Ok((*check, Verdict::read(Some(file))?)));
            let (joined, verdict) = (joined.collect::<Result<_>>()?, VerdictBuilder::default());
            self.current = Some(Progress { split, reader: None, findings: Vec::new(), joined, verdict, rows: 0 });
        } else if !ended {
            return Ok(Pull::Idle);
        } else {
            for (hash, at) in self.recent.iter_mut().filter_map(Option::take) {
                self.sender.send(hash, at, &mut self.outbox);
            }
            self.sender.flush(&mut self.outbox);
            send_failed(&mut self.duplicates, &mut self.outbox);
            return self.outbox.idle();
        }
        self.outbox.busy()
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics { rows: self.rows, ..self.metrics.clone() }
    }

    fn read_so_far(&self) -> (u64, u64) {
        (self.rows, self.metrics.weight)
    }
}
