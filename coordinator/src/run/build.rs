//! Builds what each table's plan calls for, into the staging folder.

use std::collections::{BTreeMap, BTreeSet};

use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::executor::block_on;
use thresher_base::digest::Digest;
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Result};
use thresher_common::plan::{InputProvider, Plan, Step, StepExec, exchange};
use thresher_common::quality::CompareKeys;
use thresher_common::step::message::{Message, MessageKind, messages};
use thresher_common::table::{WriteTable, WrittenFile};
use thresher_formats::output::{PartitionKey, withhold};
use thresher_sql::{Method, Query};
use thresher_storage::FileRef;

use super::checks::{Checker, Observed};
use super::incremental::Work;
use super::judge::Verdicts;
use super::keeper::{Keeper, providers};
use super::planning::Baseline;
use super::{Context, gate};
use crate::manifest::{BuiltWith, Columns, Manifest, StoredFile, StoredTable, TablePartition};
use crate::pages::Details;
use crate::plan::tables::{Strategy, TablePlan, TablePlanner};
use crate::report::{Report, TableReport};

pub fn staged_file(table_folder: &str, file: &WrittenFile) -> StoredFile {
    let path = format!("{}/{}", file.partition.within(table_folder), file.name);
    StoredFile {
        path,
        rows: file.rows,
        size: file.size,
        checksum: Some(file.checksum.clone()),
        staged: Some(file.name.clone()),
        is_in_place: file.is_in_place,
        statistics: file.statistics.clone(),
        partition: None,
    }
}

/// Plans and builds each table in turn, and adds it to `new`. Returns the planner, which has then recorded them all.
pub fn build_tables<'a>(
    context: &'a Context,
    baseline: &'a Baseline,
    verdicts: &mut Verdicts<'a>,
    checker: &mut Checker,
    new: &mut Manifest,
    report: &mut Report,
    details: &mut Details,
) -> Result<TablePlanner<'a>> {
    let mut planner = context.planning().table_planner(baseline, verdicts.plans);
    for query in &context.program.queries {
        let (name, old, plans) = (&query.table.name, baseline.manifest.tables.get(&query.table.name), verdicts.plans);
        let keeper = Keeper::new(context, baseline, name, query.sensitivity.is_read);
        let mut work =
            Work { query, keeper, planner: &planner, verdicts, measurements: &mut checker.measurements, new };
        let mut plan = planner.plan(query, old, &work.examine()?)?;
        gate::check_history(context, baseline, plans, std::mem::take(&mut plan.gates), report)?;
        report.warnings.extend(query.warnings.iter().cloned().chain(plan.warnings.drain(..)));
        let table = build_table(&mut work, &plan, old, report)?;
        let states = work.into_states(!plan.build.is_empty());
        details.add_table(query, &table, |file| locate(context, file));
        planner.record(query, &plan, &table, old);
        new.tables.insert(name.clone(), table);
        new.states.extend((!states.is_empty()).then(|| (name.clone(), states)));
    }
    Ok(planner)
}

/// Returns the table as the manifest will have it.
fn build_table(
    work: &mut Work,
    plan: &TablePlan,
    old: Option<&StoredTable>,
    report: &mut Report,
) -> Result<StoredTable> {
    let (context, query) = (work.keeper.context, work.query);
    let (mut table, mut rows) = (plan.kept_table(query, old), 0);
    if !plan.build.is_empty() {
        let build = Build::new(context, query, plan);
        rows = match &query.method {
            Method::Changes(changes) => {
                context.begin_stage(&build.stage(), 0);
                let files = work.fold_changes(changes, old, report)?;
                if files.is_empty() {
                    build.add(&mut table, plan, build.write_no_rows()?)?
                } else {
                    build.add_files(&mut table, plan, files)?
                }
            }
            _ => {
                let observed = work.measurements.of_table(context, query, &table);
                let (written, has_duplicates) = build.run(work, plan, &observed)?;
                work.measurements.add_table(query, &table, &written, has_duplicates);
                build.add(&mut table, plan, written)?
            }
        };
        work.measurements.add_sources(context, work.verdicts)?;
        build.rewrite_kept_partitions(&mut table, report)?;
        old.map(|old| work.mark_same_rows(&mut table, old)).transpose()?;
    }
    table.preview.iter_mut().for_each(|preview| withhold(&mut preview.rows, &query.sensitivity.columns));
    let used: BTreeSet<&Digest> = table.partitions.values().map(|partition| &partition.columns).collect();
    table.columns.retain(|digest, _| used.contains(digest));

    let entry = TableReport {
        rows,
        stored_rows: table.files().map(|file| file.rows).sum(),
        rebuilt: !plan.build.is_empty(),
        path: query.table.export.as_ref().map_or(&query.table.name, |export| &export.path).clone(),
        preview: table.preview.clone(),
    };
    report.tables.insert(query.table.name.clone(), entry);
    Ok(table)
}

/// A file where it lies now: in staging, or in the output.
pub(super) fn locate(context: &Context, file: &StoredFile) -> FileRef {
    let staged = file.staged.as_ref().filter(|_| !file.is_in_place);
    let location = staged.map_or_else(|| context.job.output.join(&file.path), |name| context.staged.join(name));
    FileRef { location, size: file.size, version: None }
}

pub(super) fn stored_rows<'a>(
    context: &Context,
    name: &str,
    schema: &SchemaRef,
    partitions: impl Iterator<Item = (&'a PartitionKey, &'a TablePartition)>,
) -> Result<InputProvider> {
    let mut files = Vec::new();
    for (key, partition) in partitions {
        let file = |file: &StoredFile| file.readable_at(locate(context, file), key.clone());
        files.extend(partition.files.iter().map(file));
    }
    InputProvider::table(name, schema, &files, &context.parallelism())
}

struct Build<'a> {
    context: &'a Context<'a>,
    query: &'a Query,
    /// Where its Parquet files go. Those of a table with `file` are only for the tables that read it.
    folder: String,
    columns: Columns,
    columns_digest: Digest,
    /// The targets that stay. Their input may be read for the sake of others.
    skipped: BTreeSet<PartitionKey>,
}

impl<'a> Build<'a> {
    fn new(context: &'a Context, query: &'a Query, plan: &TablePlan) -> Self {
        let name = &query.table.name;
        let folder = if query.table.export.is_some() { format!("_thresher/tables/{name}") } else { name.clone() };
        let columns: Columns =
            query.schema.fields().iter().map(|field| (field.name().clone(), field.data_type().to_string())).collect();
        let skipped =
            plan.decisions.keys().filter(|key| plan.strategy == Strategy::ByLineage && !plan.build.contains_key(key));
        Self {
            context,
            query,
            folder,
            columns_digest: Digest::of(&columns),
            columns,
            skipped: skipped.cloned().collect(),
        }
    }

    fn stage(&self) -> String {
        format!("building {}", self.query.table.name)
    }

    /// Returns the files, and whether two of their rows may have the same `observed` key.
    fn run(&self, work: &mut Work, plan: &TablePlan, observed: &Observed) -> Result<(Vec<WrittenFile>, bool)> {
        let Self { context, query, .. } = *self;
        if let Method::Merged(merges, rest) = &query.method
            && work.can_merge(merges)
        {
            context.begin_stage(&self.stage(), 0);
            let mut inputs = work.all_rows(query.reads.iter().filter(|name| rest.scans(name)))?;
            for (index, merge) in merges.iter().enumerate() {
                inputs.push((merge.name.clone(), work.merge(index, merge)?));
            }
            let inputs = providers(inputs);
            return context.with_session(|session| {
                self.write(block_on(query.plan_rest(rest, session, &inputs))?, observed, &self.skipped)
            });
        }
        let run = |inputs: Vec<(String, InputProvider)>| {
            context.begin_stage(&self.stage(), inputs.iter().map(|(_, rows)| rows.bytes()).sum());
            let inputs = providers(inputs);
            context.with_session(|session| {
                self.write(block_on(query.plan(session, &inputs, context.now))?, observed, &self.skipped)
            })
        };
        match run(plan
            .reads
            .iter()
            .map(|(name, keys)| Ok((name.clone(), work.rows(name, keys.iter())?)))
            .collect::<Result<_>>()?)
        {
            // The rows of a skipped partition may be wrong for lack of input, and so divide by zero, say.
            Err(Error::Query { .. }) if !self.skipped.is_empty() => run(work.all_rows(&query.reads)?),
            result => result,
        }
    }

    /// For a table without partitions, the file in which readers find its columns.
    fn write_no_rows(&self) -> Result<Vec<WrittenFile>> {
        let rows = InputProvider::table(&self.query.table.name, &self.query.schema, &[], &self.context.parallelism())?;
        Ok(self.write(rows.read((0..self.columns.len()).collect())?, &Observed::default(), &self.skipped)?.0)
    }

    fn write(
        &self,
        rows: Plan,
        observed: &Observed,
        skipped: &BTreeSet<PartitionKey>,
    ) -> Result<(Vec<WrittenFile>, bool)> {
        let Self { context, query, .. } = *self;
        let (table, schema) = (&query.table, rows.schema());
        let write = |rows: Plan| {
            let step = WriteTable {
                export: table.export.as_ref().map(|export| export.format),
                delta_encoding: table.delta_encoding,
                even_empty: table.partition_by.is_empty() && rows.output_partitioning().partition_count() == 1,
                measure: observed.measure.clone(),
                key: observed.key.clone(),
                skipped: skipped.clone(),
                delta: context.delta_files(&self.folder),
                ..WriteTable::new(&table.name, &context.staged, &query.partition_columns)
            };
            let mut plan = StepExec::plan(format!("build {}", table.name), Step::WriteTable(step), rows);
            if !observed.key.is_empty() {
                let (stage, step) =
                    (format!("find duplicates in {}", table.name), Step::CompareKeys(CompareKeys::AnyDuplicate));
                // Below an exchange, a cluster may split the one task that writes sorted rows.
                if plan.output_partitioning().partition_count() > 1 {
                    plan = exchange(plan, context.parallelism().slots)?;
                }
                plan = StepExec::plan(stage, step, plan);
            }
            let batches = context.execute_sql(&self.stage(), plan, query.sensitivity.is_read)?;
            let (failed, files): (Vec<_>, Vec<_>) =
                batches.iter().flat_map(messages).partition(|message| message.kind == MessageKind::Failed);
            Ok((files.iter().map(Message::json).collect::<Result<Vec<WrittenFile>>>()?, !failed.is_empty()))
        };
        match write(rows)? {
            (written, _) if written.is_empty() && table.partition_by.is_empty() => write(
                InputProvider::table(&table.name, &schema, &[], &context.parallelism())?
                    .read((0..schema.fields().len()).collect())?,
            ),
            written => Ok(written),
        }
    }

    /// Adds the built targets to the table, and returns their number of rows.
    fn add(&self, table: &mut StoredTable, plan: &TablePlan, mut written: Vec<WrittenFile>) -> Result<u64> {
        let files = written.iter().map(|file| (file.partition.clone(), staged_file(&self.folder, file))).collect();
        if let [only] = &mut written[..] {
            table.preview = only.preview.take();
        }
        if let Some((export, file)) = self.query.table.export.as_ref().zip(written.pop()) {
            table.export = file.export.map(|staged| StoredFile {
                path: export.path.clone(),
                rows: file.rows,
                size: staged.size,
                checksum: staged.checksum,
                staged: Some(staged.name),
                ..StoredFile::default()
            });
        }
        self.add_files(table, plan, files)
    }

    fn add_files(
        &self,
        table: &mut StoredTable,
        plan: &TablePlan,
        files: Vec<(PartitionKey, StoredFile)>,
    ) -> Result<u64> {
        let (targets, whole) = (&plan.build, plan.strategy.is_whole());
        let built_with = BuiltWith::now(&self.query.table);
        if whole {
            table.built_with = built_with;
        }
        let empty = |version: &Digest| TablePartition {
            version: version.clone(),
            built_with,
            columns: self.columns_digest.clone(),
            ..TablePartition::default()
        };
        table.whole = targets.get(&PartitionKey::default()).filter(|_| whole).cloned();
        let mut built: BTreeMap<_, _> =
            targets.iter().filter(|_| !whole).map(|(key, version)| (key.clone(), empty(version))).collect();
        let mut rows = 0;
        // A whole build has only some of the rows of a frozen partition, so the stored partition stays.
        for (key, file) in files.into_iter().filter(|(key, _)| !(whole && table.partitions.contains_key(key))) {
            let unplanned =
                || Error::internal(format!("building {} by partition gave rows of {key}", self.query.table.name));
            let partition = match &table.whole {
                Some(version) => built.entry(key.clone()).or_insert_with(|| empty(version)),
                None => built.get_mut(&key).ok_or_else(unplanned)?,
            };
            rows += file.staged.as_ref().map_or(0, |_| file.rows);
            partition.files.push(file);
        }
        table.partitions.append(&mut built);
        table.columns.insert(self.columns_digest.clone(), self.columns.clone());
        Ok(rows)
    }

    /// Gives kept partitions the table's present columns where that loses nothing, since readers
    /// expect all files of a folder to have the same.
    fn rewrite_kept_partitions(&self, table: &mut StoredTable, report: &mut Report) -> Result<()> {
        let name = &self.query.table.name;
        let other = table
            .partitions
            .iter()
            .filter(|(_, partition)| partition.columns != self.columns_digest && !partition.files.is_empty());
        let fits = |partition: &TablePartition| {
            table
                .columns
                .get(&partition.columns)
                .is_some_and(|old| old.iter().all(|column| self.columns.contains(column)))
        };
        let (fitting, unfit): (Vec<_>, Vec<_>) = other.partition(|(_, partition)| fits(partition));
        let listed =
            |partitions: &[(&PartitionKey, _)]| abbreviated_list(partitions.iter().map(|(key, _)| key.as_str()));
        // The commit of a Delta table refuses another type.
        if !unfit.is_empty() && self.query.table.format.is_delta {
            report.warnings.push(format!(
                "{name}: a column was removed or renamed, but these partitions could not be built again. They have null in \
                 any new column, and keep the old one only until someone compacts them: {}",
                listed(&unfit)
            ));
        } else if !unfit.is_empty() {
            report.warnings.push(format!(
                "{name}: a column was removed or has another type, but these partitions could not be built again and keep their \
                 old columns: {}. Tables built from it cast the old values; if one cannot be cast, keep the column's \
                 old type and add a new column. Other readers must merge columns by name (`union_by_name` in DuckDB, \
                 `mergeSchema` in Spark)",
                listed(&unfit)
            ));
        }
        if fitting.is_empty() {
            return Ok(());
        }
        report.warnings.push(format!(
            "{name}: its columns have changed, but these partitions could not be built again, so they keep their rows and have \
             null in the new columns: {}",
            listed(&fitting)
        ));
        let rows = stored_rows(self.context, name, &self.query.schema, fitting.iter().copied())?;
        let (written, _) =
            self.write(rows.read((0..self.columns.len()).collect())?, &Observed::default(), &BTreeSet::new())?;
        let mut files: BTreeMap<PartitionKey, Vec<StoredFile>> = BTreeMap::new();
        written
            .iter()
            .for_each(|file| files.entry(file.partition.clone()).or_default().push(staged_file(&self.folder, file)));
        for (key, files) in files {
            let count = |files: &[StoredFile]| files.iter().map(|file| file.rows).sum::<u64>();
            let partition = table.partitions.get_mut(&key).filter(|partition| count(&partition.files) == count(&files));
            let partition =
                partition.ok_or_else(|| Error::internal(format!("rewriting {key} of {name} changed its rows")))?;
            (partition.files, partition.columns) = (files, self.columns_digest.clone());
            (partition.same_rows_as, partition.content) = (None, None);
        }
        Ok(())
    }
}
