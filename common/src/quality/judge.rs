//! The step that reads splits and applies a source's columns and checks to every row.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use arrow::array::{Array, AsArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_formats::input::{Batch, Findings, Need};
use thresher_job::{Params, Rule, Source};
use thresher_sql::Checks;
use thresher_storage::FileRef;

use super::compare::resolve_duplicate;
use super::hash::{KeyHasher, rows_without_nulls};
use super::keys::{KeySet, StoredHashes};
use super::pairs::{PairSender, Position, position, send_failed};
use super::reason::{Reason, Reasons};
use super::split::{PartitionedFileReader, Split, column_arrays, need_values};
use super::verdict::{PackedMarks, Verdict, VerdictBuilder};
use crate::scan::ColumnSketch;
use crate::step::message::{MessageKind, Outbox, parse_json_messages};
use crate::step::{Pull, ReadProgress, StepTask, TaskMetrics};

/// How many recent keys a task compares among themselves, so that a much-repeated key is not all
/// sent to one other task.
const RECENT_KEYS: usize = 512;

#[derive(Debug, Serialize, Deserialize)]
pub struct Judge {
    source: Arc<Source>,
    params: Params,
    now: DateTime<Utc>,
    purpose: JudgeMode,
    /// The partition columns that the key lacks. Here rows are compared only within their partition.
    apart_by: Vec<usize>,
    /// The columns of [`Split::outranked`], if any split has that.
    deciding: Vec<usize>,
    /// The columns that each split gets a [`ColumnSketch`] of.
    sketched: Vec<usize>,
    #[serde(skip)]
    key_sets: OnceLock<Result<Vec<(usize, KeySet)>>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum JudgeMode {
    /// Judge the rows. For each reference that is broadcast, it holds the index of the check and the staged keys.
    Verdict(Vec<(usize, Vec<FileRef>)>),
    /// Only send the hashes of these columns, for a reference that is joined.
    Probe(Vec<usize>),
}

impl Judge {
    /// `is_whole` says that the source is one partition, whatever its partition columns are.
    pub fn new(source: Arc<Source>, is_whole: bool, params: Params, now: DateTime<Utc>, purpose: JudgeMode) -> Self {
        let mut apart_by = source.partition_columns.clone();
        apart_by.retain(|column| !is_whole && source.has_key_across_partitions() && !source.key.contains(column));
        Self {
            source,
            params,
            now,
            purpose,
            apart_by,
            deciding: Vec::new(),
            sketched: Vec::new(),
            key_sets: OnceLock::new(),
        }
    }

    pub fn sketching(mut self, columns: impl Iterator<Item = usize>) -> Self {
        self.sketched =
            columns.filter(|&column| ColumnSketch::supports(&self.source.columns[column].data_type())).collect();
        self
    }

    pub fn for_splits(mut self, splits: &[Split]) -> Self {
        if splits.iter().any(|split| !split.outranked.is_empty()) {
            self.deciding = self.source.deciding_columns();
        }
        self
    }

    pub(crate) fn start(self: &Arc<Self>) -> Result<impl StepTask + use<>> {
        let checks =
            Checks::compile((&self.source.name, &self.source.schema()), &self.source.checks, &self.params, self.now)?;
        let rules = CompiledRules {
            judge: self.clone(),
            reasons: Reasons::of(&self.source),
            check_schema: Arc::new(self.source.schema().project(checks.columns()).or_internal()?),
            needs: self.column_needs(&checks),
            checks,
        };
        Ok(JudgeTask {
            rules,
            queued: VecDeque::new(),
            current: None,
            hasher: KeyHasher::default(),
            recent: vec![None; RECENT_KEYS],
            duplicates: Vec::new(),
            sender: PairSender::new(),
            outbox: Outbox::default(),
            rows: 0,
            metrics: TaskMetrics::default(),
        })
    }

    /// How much of each column the reader must decode.
    fn column_needs(&self, checks: &Checks) -> Vec<Need> {
        let source = &self.source;
        if let JudgeMode::Probe(columns) = &self.purpose {
            return need_values(source, columns.iter().copied());
        }
        let referring = source.references().flat_map(|(_, reference)| source.column_indices(&reference.on));
        let others = [checks.valued_columns(), &source.key, &self.apart_by, &self.deciding, &self.sketched];
        let mut needs = need_values(source, referring.chain(others.concat()));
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
            JudgeMode::Verdict(staged) => {
                staged.iter().map(|(check, files)| Ok((*check, KeySet::load(files)?))).collect()
            }
            JudgeMode::Probe(_) => Ok(Vec::new()),
        });
        Ok(sets.as_ref().map_err(Clone::clone)?.iter().find(|(index, _)| *index == check).map(|(_, set)| set))
    }
}

struct CompiledRules {
    judge: Arc<Judge>,
    reasons: Reasons,
    checks: Checks,
    check_schema: SchemaRef,
    needs: Vec<Need>,
}

/// A row of a batch, and one reason for which it fails.
type FailedRow = (u32, Reason);

impl CompiledRules {
    /// Every failed row of a batch with each of its reasons, sorted. Duplicates are not found here.
    fn failures(&self, batch: &Batch, open: &mut OpenSplit, hasher: &mut KeyHasher) -> Result<Vec<FailedRow>> {
        let mut failures = self.column_failures(batch);
        let options = RecordBatchOptions::new().with_row_count(Some(batch.rows));
        let checked = column_arrays(batch, self.checks.columns());
        let checked = RecordBatch::try_new_with_options(self.check_schema.clone(), checked, &options).or_internal()?;
        let source = &self.judge.source;
        for (index, check) in source.checks.iter().enumerate() {
            let reason = self.reasons.check(index);
            match (&check.rule, self.judge.key_set(index)?) {
                (Rule::Expect(_), _) => {
                    failures.extend(self.checks.failures(index, &checked)?.set_indices_u32().map(|row| (row, reason)));
                }
                (Rule::References(reference), Some(keys)) => {
                    let columns = column_arrays(batch, &source.column_indices(&reference.on));
                    let non_null = rows_without_nulls(&columns);
                    let unmatched = (0..).zip(hasher.hash(&columns, batch.rows)?).filter(|(row, hash)| {
                        !keys.contains(**hash) && non_null.as_ref().is_none_or(|rows| rows.is_valid(*row as usize))
                    });
                    failures.extend(unmatched.map(|(row, _)| (row, reason)));
                }
                (Rule::References(_), None) => {}
            }
        }
        for (check, verdict) in &mut open.joined {
            while let Some((row, _)) = verdict.next_before(open.rows + batch.rows as u64) {
                failures.push(((row - open.rows) as u32, self.reasons.check(*check)));
            }
        }
        if !batch.malformed.is_empty() {
            failures.retain(|(row, _)| batch.malformed.binary_search(row).is_err());
            failures.extend(batch.malformed.iter().map(|&row| (row, Reasons::MALFORMED)));
        }
        failures.sort();
        failures.dedup();
        Ok(failures)
    }

    fn column_failures(&self, batch: &Batch) -> Vec<FailedRow> {
        let (source, mut failures) = (&self.judge.source, Vec::new());
        let tombstones =
            source.tombstone_column().and_then(|column| batch.columns[column].as_ref()?.array.as_boolean_opt());
        for (index, (column, values)) in source.columns.iter().zip(&batch.columns).enumerate() {
            let Some(values) = values else { continue };
            failures.extend(values.invalid.iter().map(|&row| (row, Reasons::invalid(index))));
            if let Some(nulls) = values.array.nulls().filter(|nulls| !column.optional && nulls.null_count() > 0) {
                let absent = !nulls.inner();
                // A tombstone has no value, and only what tells which record it deletes.
                let excused = tombstones.filter(|_| !column.reads_kafka_field() && !source.key.contains(&index));
                let is_excused = |row: usize| excused.is_some_and(|flags| flags.is_valid(row) && flags.value(row));
                let missing = absent
                    .set_indices_u32()
                    .filter(|row| values.invalid.binary_search(row).is_err() && !is_excused(*row as usize));
                failures.extend(missing.map(|row| (row, Reasons::missing(index))));
            }
            failures.extend(values.nested.iter().map(|failure| {
                (
                    failure.row,
                    if failure.is_missing { Reasons::missing(failure.field) } else { Reasons::invalid(failure.field) },
                )
            }));
        }
        failures
    }
}

/// A split that is being judged.
struct OpenSplit {
    split: Split,
    reader: Option<PartitionedFileReader>,
    /// The findings of each of the split's files that has been read.
    findings: Vec<Findings>,
    sketches: Vec<(usize, ColumnSketch)>,
    /// The verdicts of [`Split::joined`], by the index of their check.
    joined: Vec<(usize, Verdict)>,
    displaced: StoredHashes,
    outranked: StoredHashes,
    verdict: VerdictBuilder,
    rows: u64,
}

struct JudgeTask {
    rules: CompiledRules,
    queued: VecDeque<Split>,
    current: Option<OpenSplit>,
    hasher: KeyHasher,
    recent: Vec<Option<(u128, Position)>>,
    duplicates: Vec<Position>,
    sender: PairSender,
    outbox: Outbox,
    rows: u64,
    metrics: TaskMetrics,
}

impl JudgeTask {
    /// Reads and judges one batch. Returns the split unless it is finished.
    fn advance(&mut self, mut open: OpenSplit) -> Result<Option<OpenSplit>> {
        let judge = self.rules.judge.clone();
        let mut reader = match (open.reader.take(), open.split.files.get(open.findings.len())) {
            (Some(reader), _) => reader,
            (None, Some(file)) => PartitionedFileReader::open(&judge.source, file, &self.rules.needs, None)?,
            (None, None) => {
                self.outbox.send(open.split.id, MessageKind::Verdict, &open.verdict.encode(open.rows));
                self.outbox.send_json(open.split.id, MessageKind::Outcome, &(open.findings, open.sketches))?;
                return Ok(None);
            }
        };
        let Some(batch) = reader.next_batch()? else {
            open.verdict.marks.push(reader.marks().map(|marks| PackedMarks::new(marks)).unwrap_or_default());
            open.findings.push(reader.finish()?);
            return Ok(Some(open));
        };
        match &judge.purpose {
            JudgeMode::Verdict(_) => self.judge(&batch, &mut open)?,
            JudgeMode::Probe(columns) => self.probe(&batch, columns, position(open.split.id, open.rows))?,
        }
        open.rows += batch.rows as u64;
        self.rows += batch.rows as u64;
        Ok(Some(OpenSplit { reader: Some(reader), ..open }))
    }

    fn judge(&mut self, batch: &Batch, open: &mut OpenSplit) -> Result<()> {
        for (column, sketch) in &mut open.sketches {
            batch.columns[*column].iter().try_for_each(|values| sketch.add(&values.array))?;
        }
        let failures = self.rules.failures(batch, open, &mut self.hasher)?;
        let mut rejected = vec![false; batch.rows];
        let mut reasons = Vec::new();
        for same_row in failures.chunk_by(|a, b| a.0 == b.0) {
            reasons.clear();
            reasons.extend(same_row.iter().map(|(_, reason)| reason));
            open.verdict.push(open.rows + u64::from(same_row[0].0), &reasons);
            rejected[same_row[0].0 as usize] = self.rules.reasons.reject(&reasons);
        }

        let source = &self.rules.judge.source;
        if source.key.is_empty() {
            return Ok(());
        }
        for (columns, losers) in [(&source.key, &open.displaced), (&self.rules.judge.deciding, &open.outranked)] {
            if losers.is_empty() {
                continue;
            }
            let hashes = self.hasher.hash(&column_arrays(batch, columns), batch.rows)?;
            let rows = (position(open.split.id, open.rows)..).zip(hashes).zip(&mut rejected);
            for ((row_position, _), rejected) in
                rows.filter(|((_, hash), rejected)| !**rejected && losers.contains(**hash))
            {
                self.duplicates.push(row_position);
                *rejected = true;
            }
        }
        let mut key = column_arrays(batch, &source.key);
        key.extend(column_arrays(batch, &self.rules.judge.apart_by));
        let hashes = self.hasher.hash(&key, batch.rows)?;
        let rows = (position(open.split.id, open.rows)..).zip(hashes).zip(rejected);
        for ((row_position, &hash), _) in rows.filter(|(_, rejected)| !rejected) {
            match &mut self.recent[(hash >> 96) as usize % RECENT_KEYS] {
                Some((known, held)) if *known == hash => {
                    resolve_duplicate(source.keep, held, row_position, &mut self.duplicates)
                }
                slot => {
                    if let Some((evicted, row_position)) = slot.replace((hash, row_position)) {
                        self.sender.send(evicted, row_position, &mut self.outbox);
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
        let columns = column_arrays(batch, columns);
        let non_null = rows_without_nulls(&columns);
        for (row, &hash) in self.hasher.hash(&columns, batch.rows)?.iter().enumerate() {
            if non_null.as_ref().is_none_or(|rows| rows.is_valid(row)) {
                self.sender.send(hash, first + row as u64, &mut self.outbox);
            }
        }
        Ok(())
    }
}

impl StepTask for JudgeTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.queued.extend(parse_json_messages::<Split>(&[batch])?);
        Ok(())
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        if let Some(open) = self.current.take() {
            self.current = self.advance(open)?;
        } else if let Some(split) = self.queued.pop_front() {
            split.add_to_metrics(&self.rules.judge.source, &mut self.metrics);
            let joined = split.joined.iter().map(|(check, file)| Ok((*check, Verdict::read(Some(file))?)));
            let joined = joined.collect::<Result<_>>()?;
            let (displaced, outranked) = (StoredHashes::load(&split.displaced)?, StoredHashes::load(&split.outranked)?);
            let (findings, verdict) = Default::default();
            let sketches = self.rules.judge.sketched.iter().map(|&column| (column, ColumnSketch::default())).collect();
            self.current = Some(OpenSplit {
                split,
                reader: None,
                findings,
                sketches,
                joined,
                displaced,
                outranked,
                verdict,
                rows: 0,
            });
        } else if !ended {
            return Ok(Pull::Idle);
        } else {
            for (hash, row_position) in self.recent.iter_mut().filter_map(Option::take) {
                self.sender.send(hash, row_position, &mut self.outbox);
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

    fn read_progress(&self) -> ReadProgress {
        ReadProgress { rows: self.rows, started_weight: self.metrics.weight }
    }
}
