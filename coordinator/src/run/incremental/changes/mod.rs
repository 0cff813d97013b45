//! Builds a table of change events or of snapshots.
//!
//! Its state is a checkpoint: the outcome of all partitions of the input but the newest, which may yet change. A run
//! folds into it the partitions that it lacks, and folds the newest into a copy. Versions that have ended by the
//! checkpoint are *settled*: their files stay in the table. Late events write all of those again. If the newest
//! partition has any, the table itself becomes the checkpoint, so that the next run need not do so too.

mod gates;

use std::collections::BTreeSet;

use arrow::datatypes::Date32Type;
use thresher_base::digest::Digest;
use thresher_base::{Error, Result};
use thresher_common::plan::InputProvider;
use thresher_common::step::message::{Message, MessageKind, messages};
use thresher_common::table::{DeltaFiles, Fold, Snapshot, Tally, WriteTable, WrittenFile};
use thresher_formats::output::PartitionKey;
use thresher_sql::{ChangeTable, EventKind, FoldInputs, quoted};

use super::Work;
use crate::manifest::{BuiltWith, State, StatePart, StoredFile, StoredTable};
use crate::plan::checks::{Slot, day_in, series};
use crate::report::Report;
use crate::run::build::staged_file;
use crate::run::keeper::{Keeper, column_list, providers};

const STATE: &str = "versions";
/// The key in [`State::versions`] of the newest partition.
const NEWEST: &str = "newest";
/// The key that it has instead, if the table is the checkpoint.
const NEWEST_FOLDED: &str = "newest-folded";
/// About this many rows of snapshots are sorted at once.
const CHUNK_ROWS: u64 = 500_000;
/// With more settled files, the smaller half is written again.
const MAX_SETTLED_FILES: usize = 32;

/// Each file with its partition of the table.
pub type Files = Vec<(PartitionKey, StoredFile)>;

/// The outcome of some partitions.
#[derive(Clone, Default)]
struct Checkpoint<'k> {
    partitions: Vec<&'k PartitionKey>,
    open: Files,
    /// The last event of each deleted key, so that an earlier one cannot bring it back.
    deleted: Files,
    closed: Files,
    /// Whether the last fold into it had to read earlier events.
    had_late_events: bool,
}

struct Folder<'w, 'r, 'a> {
    work: &'w mut Work<'r, 'a>,
    table: &'a ChangeTable,
    /// The partitions that no published run has folded as they are now. Only these can stop a run.
    unseen: BTreeSet<&'r PartitionKey>,
    report: &'w mut Report,
}

impl<'r, 'a> Work<'r, 'a> {
    /// Returns all files of the table.
    pub fn fold_changes(
        &mut self,
        table: &'a ChangeTable,
        old: Option<&StoredTable>,
        report: &mut Report,
    ) -> Result<Files> {
        let (input, state) = (self.planner.partitions(&table.declared.input), self.keeper.old(STATE, &self.rules()));
        let calendar = self.keeper.context.program.subject(&table.declared.input).and_then(|subject| subject.calendar);
        let readable = input.iter().filter(|(_, partition)| !partition.is_frozen).map(|(key, _)| key);
        let slots = series(None, readable, None, |_| true).concat();
        let mut partitions =
            Vec::from_iter(slots.iter().filter_map(|Slot { key, .. }| Some(input.get_key_value(key)?.0)));
        partitions.sort_by_cached_key(|key| day_in(calendar, key));
        let newest = |key: &PartitionKey| Digest::of(&(key, &input[key].version));
        let is_seen = |key: &PartitionKey| {
            state.parts.get(key).is_some_and(|part| part.version == input[key].version)
                || state.versions.get(NEWEST) == Some(&newest(key))
        };
        let unseen = partitions.iter().copied().filter(|key| !is_seen(key)).collect();
        let (settling, last) = partitions.split_at(partitions.len().saturating_sub(1));

        let mut checkpoint = self.stored_checkpoint(table, &state, old, settling).unwrap_or_default();
        let mut folder = Folder { work: self, table, unseen, report };
        let is_folded = BTreeSet::from_iter(checkpoint.partitions.iter().copied());
        let mut chunks = folder.chunks(settling.iter().copied().filter(|key| !is_folded.contains(key)))?;
        // The table's files of open versions are about to be replaced, so the state needs its own.
        chunks.extend((chunks.is_empty() && state.versions.contains_key(NEWEST_FOLDED)).then(Vec::new));
        for chunk in chunks {
            checkpoint = folder.fold(checkpoint, &chunk, false)?;
        }
        let outcome = folder.fold(checkpoint.clone(), last, true)?;
        let files = [&outcome.closed[..], &outcome.open].concat();
        if let Some(old) = old.filter(|_| !state.versions.is_empty()) {
            folder.gate_deleted_events(old, &files)?;
        }

        let part = |key: &&PartitionKey| {
            (PartitionKey::clone(key), StatePart { version: input[*key].version.clone(), ..StatePart::default() })
        };
        let (kept, newest_key) = match outcome.had_late_events {
            true => (Checkpoint { open: Files::new(), ..outcome }, NEWEST_FOLDED),
            false => (checkpoint, NEWEST),
        };
        let state = State {
            parts: kept.partitions.iter().map(part).collect(),
            files: Some(kept.open.into_iter().chain(kept.deleted).map(|(_, file)| file).collect()),
            versions: last.iter().map(|key| (newest_key.to_owned(), newest(key))).collect(),
            settled: kept.closed.into_iter().map(|(_, file)| file.path).collect(),
            rules: state.rules,
        };
        self.keeper.new.insert(STATE.to_owned(), state);
        Ok(files)
    }

    /// `None` unless it is the outcome of some of these partitions, as they are now.
    fn stored_checkpoint(
        &self,
        table: &ChangeTable,
        state: &State,
        old: Option<&StoredTable>,
        partitions: &[&'r PartitionKey],
    ) -> Option<Checkpoint<'r>> {
        let (input, old) = (self.planner.partitions(&table.declared.input), old?);
        let is_folded =
            |key: &&PartitionKey| state.parts.get(key).is_some_and(|part| input[*key].still_is(&part.version));
        let folded = Vec::from_iter(partitions.iter().copied().filter(is_folded));
        let of_kind = |kind: EventKind| {
            let folder = kind_folder(&self.keeper, kind);
            let partition =
                |file: &StoredFile| PartitionKey::from_folders(file.folder_and_name().0.strip_prefix(&folder)?);
            state
                .files
                .as_ref()
                .map(|files| files.iter().filter_map(|file| Some((partition(file)?, file.clone()))).collect())
        };
        let (closed, in_table): (Files, Files) =
            files_of(old).into_iter().partition(|(_, file)| state.settled.contains(&file.path));
        let open = if state.versions.contains_key(NEWEST_FOLDED) { in_table } else { of_kind(EventKind::Open)? };
        let is_valid = (folded.len(), closed.len()) == (state.parts.len(), state.settled.len())
            && (!table.declared.of_snapshots || partitions.starts_with(&folded))
            && !closed.iter().chain(&open).any(|(_, file)| self.keeper.baseline.missing.contains(&file.path))
            && old.built_with == BuiltWith::now(&self.query.table);
        is_valid.then_some(Checkpoint {
            partitions: folded,
            open,
            deleted: of_kind(EventKind::Deleted)?,
            closed,
            had_late_events: false,
        })
    }
}

fn kind_folder(keeper: &Keeper, kind: EventKind) -> String {
    format!("{}/kind={}", keeper.folder(STATE), format!("{kind:?}").to_lowercase())
}

fn files_of(table: &StoredTable) -> Files {
    table
        .partitions
        .iter()
        .flat_map(|(key, partition)| partition.files.iter().map(|file| (key.clone(), file.clone())))
        .collect()
}

impl<'r> Folder<'_, 'r, '_> {
    /// Events are folded at once, since any may come before those of an earlier chunk.
    fn chunks(&mut self, partitions: impl Iterator<Item = &'r PartitionKey>) -> Result<Vec<Vec<&'r PartitionKey>>> {
        let (mut chunks, mut rows) = (Vec::<Vec<_>>::new(), 0);
        for key in partitions {
            if self.table.declared.of_snapshots {
                rows += self.work.rows(&self.table.declared.input, [key].into_iter())?.rows();
            }
            match chunks.last_mut().filter(|_| rows <= CHUNK_ROWS) {
                Some(chunk) => chunk.push(key),
                None => {
                    rows %= CHUNK_ROWS;
                    chunks.push(vec![key]);
                }
            }
        }
        Ok(chunks)
    }

    /// With `is_final`, the open versions become files of the table, and not of the state.
    fn fold(
        &mut self,
        mut before: Checkpoint<'r>,
        partitions: &[&'r PartitionKey],
        is_final: bool,
    ) -> Result<Checkpoint<'r>> {
        let (snapshots, rejected) = self.snapshots(partitions)?;
        let mut compacted = Files::new();
        if !is_final
            && before.closed.len()
                > MAX_SETTLED_FILES * BTreeSet::from_iter(before.closed.iter().map(|(key, _)| key)).len()
        {
            before.closed.sort_by_key(|(_, file)| std::cmp::Reverse(file.size));
            compacted = before.closed.split_off(before.closed.len() / 2);
        }
        let (mut written, mut tally) =
            self.run(&before, &compacted, (partitions, is_final), (&snapshots, &rejected), &[])?;
        let late = std::mem::take(&mut written[EventKind::Upsert as usize]);
        if !late.is_empty() {
            compacted.append(&mut before.closed);
            let late = Vec::from_iter(late.iter().map(|file| (file.partition.clone(), staged_file("", file))));
            (written, tally) = self.run(&before, &compacted, (partitions, is_final), (&snapshots, &rejected), &late)?;
        }
        if partitions.iter().any(|key| self.unseen.contains(key)) {
            self.gate_faults(&tally);
        }
        self.gate_deleted_snapshots(&before, partitions, &tally);

        let mut take = |kind: EventKind, is_in_table: bool| {
            let folder =
                if is_in_table { self.work.query.table.name.clone() } else { kind_folder(&self.work.keeper, kind) };
            Vec::from_iter(
                std::mem::take(&mut written[kind as usize])
                    .iter()
                    .map(|file| (file.partition.clone(), staged_file(&folder, file))),
            )
        };
        Ok(Checkpoint {
            partitions: [&before.partitions, partitions].concat(),
            open: take(EventKind::Open, is_final),
            deleted: take(EventKind::Deleted, false),
            closed: [before.closed, take(EventKind::Closed, true)].concat(),
            had_late_events: !late.is_empty(),
        })
    }

    /// Returns the written files by their kind. The `late` keys are folded from all their events.
    fn run(
        &mut self,
        before: &Checkpoint,
        closed: &Files,
        (partitions, is_final): (&[&PartitionKey], bool),
        (snapshots, rejected): (&[Snapshot], &Files),
        late: &[(PartitionKey, StoredFile)],
    ) -> Result<([Vec<WrittenFile>; EventKind::ALL.len()], Tally)> {
        let (query, input, context) = (self.work.query, &self.table.declared.input, self.work.keeper.context);
        let earlier = before.partitions.iter().copied().filter(|_| !late.is_empty());
        let (new, earlier) = (self.work.rows(input, partitions.iter().copied())?, self.work.rows(input, earlier)?);
        context.host.meter.expect(new.bytes() + earlier.bytes());
        let (keeper, input_schema) = (&self.work.keeper, datafusion::catalog::TableProvider::schema(&new));
        let inputs = providers([
            (FoldInputs::NEW, new),
            (FoldInputs::EARLIER, earlier),
            (FoldInputs::REJECTED, read(keeper, &input_schema, rejected)?),
            (FoldInputs::OPEN, read(keeper, &query.schema, &before.open)?),
            (FoldInputs::DELETED, read(keeper, &query.schema, &before.deleted)?),
            (FoldInputs::CLOSED, read(keeper, &query.schema, closed)?),
            (FoldInputs::LATE, read(keeper, &query.schema, late)?),
        ]);
        let (events, name) = (self.table.events(&query.schema, !late.is_empty())?, &query.table.name);
        let in_table = [EventKind::Closed].into_iter().chain(is_final.then_some(EventKind::Open)).map(Fold::folder_of);
        let write = WriteTable {
            delta_encoding: query.table.delta_encoding,
            delta: context.delta_files(name).map(|files| DeltaFiles { prefixes: in_table.collect(), ..files }),
            ..WriteTable::new(name, &context.staged, &query.partition_columns)
        };
        let batches = context.with_session(|session| {
            let plan = Fold::plan(
                self.table,
                keeper.plan(&events, session, &inputs)?,
                snapshots.to_vec(),
                write.clone(),
                context.parallelism().slots,
            )?;
            context.execute_sql(&format!("building {name}"), plan, query.sensitivity.is_read)
        })?;

        let (mut written, mut tally): ([Vec<WrittenFile>; _], Tally) = Default::default();
        for message in batches.iter().flat_map(messages) {
            if message.kind == MessageKind::Verdict {
                tally.add(message.json()?);
                continue;
            }
            let file: WrittenFile = Message::json(&message)?;
            let values = file.partition.values();
            let kind = values.first().and_then(|(_, kind)| written.get_mut(kind.as_ref()?.parse::<usize>().ok()?));
            let partition =
                PartitionKey::new(values.iter().skip(1).map(|(name, value)| (name.as_str(), value.as_deref())));
            kind.ok_or_else(|| Error::internal("versions of no kind were written"))?
                .push(WrittenFile { partition, ..file });
        }
        if !late.is_empty() && !written[EventKind::Upsert as usize].is_empty() {
            return Err(Error::internal(format!("events of {name} are late although they were folded from the start")));
        }
        Ok((written, tally))
    }

    /// The days of these partitions, if they are snapshots, and the files of their rejected rows.
    fn snapshots(&mut self, partitions: &[&PartitionKey]) -> Result<(Vec<Snapshot>, Files)> {
        let input = &self.table.declared.input;
        let Some(source) = self.work.verdicts.index_of(input).filter(|_| self.table.declared.of_snapshots) else {
            return Ok(Default::default());
        };
        let (rejected, source) =
            (self.work.verdicts.rejected(source, partitions)?, &self.work.verdicts.plans[source].source);
        let mut without_key = Vec::new();
        if !rejected.is_empty() {
            let nulls =
                Vec::from_iter(self.table.declared.key.iter().map(|(name, _)| format!("{} IS NULL", quoted(name))));
            let day = column_list(&source.schema(), source.partition_columns.iter().copied());
            let sql = format!("SELECT DISTINCT {day} FROM r WHERE {}", nulls.join(" OR "));
            let (query, inputs) =
                Keeper::generated(&sql, [("r", read(&self.work.keeper, &source.schema(), &rejected)?)])?;
            without_key = self.work.keeper.collect(&query, &inputs, partitions.len())?.rows;
        }
        let mut snapshots = Vec::new();
        for key in partitions {
            let day =
                crate::plan::day_of(key).ok_or_else(|| Error::internal(format!("the snapshot {key} has no day")))?;
            let deletes = !without_key.contains(&key.texts());
            if !deletes && self.unseen.contains(key) {
                self.report.warnings.push(format!(
                    "{}: the snapshot of {day} deletes nothing, because a row of `{input}` was rejected whose key cannot be read; \
                     correct that row, or wait for the next snapshot",
                    self.work.query.table.name
                ));
            }
            snapshots.push(Snapshot { day: Date32Type::from_naive_date(day), deletes });
        }
        Ok((snapshots, rejected))
    }
}

fn read(
    keeper: &Keeper,
    schema: &arrow::datatypes::SchemaRef,
    files: &[(PartitionKey, StoredFile)],
) -> Result<InputProvider> {
    keeper.read_partitioned(schema, files.iter().map(|(key, file)| (key.clone(), file)))
}
