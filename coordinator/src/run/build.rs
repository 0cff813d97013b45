//! Builds what one table's plan calls for, into the staging folder.

use std::collections::{BTreeMap, BTreeSet};

use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::executor::block_on;
use thresher_base::digest::Digest;
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Result};
use thresher_common::plan::{Estimate, InputProvider, Plan, Step, StepExec, exchange, exchange_by};
use thresher_common::quality::CompareKeys;
use thresher_common::step::message::{Message, MessageKind, messages};
use thresher_common::table::{WriteTable, WrittenFile};
use thresher_formats::output::PartitionKey;
use thresher_sql::{Method, Query, Subplan};
use thresher_storage::FileRef;

use super::Context;
use super::checks::Observed;
use super::incremental::Work;
use super::keeper::{Providers, providers};
use crate::manifest::{BuiltWith, Columns, StoredFile, StoredTable, TablePartition};
use crate::plan::tables::{Strategy, TablePlan};
use crate::report::Report;

/// Rows are exchanged by their partition if there are this many partitions for each slot. Otherwise each task would
/// write a file for each.
const MANY_PARTITIONS_PER_SLOT: f64 = 16.0;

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

pub(super) struct Build<'a> {
    context: &'a Context<'a>,
    query: &'a Query,
    /// Where its Parquet files go. Those of a table with `file` are only for the tables that read it.
    folder: String,
    columns: Columns,
    columns_digest: Digest,
    /// The targets that stay. Their input may be read for the sake of others.
    skipped: BTreeSet<PartitionKey>,
    rows: Rows<'a>,
    inputs: Providers,
    input_bytes: u64,
    measures_input: bool,
    observed: Observed,
}

/// Where a build's rows come from.
enum Rows<'a> {
    Query,
    /// What is left of the query once its aggregates are merged.
    Rest(&'a Subplan),
    /// Changes were folded into these files.
    Folded(Vec<(PartitionKey, StoredFile)>),
}

#[derive(Default)]
pub(super) struct Written {
    files: Vec<WrittenFile>,
    /// Whether two rows may have the same observed key.
    has_duplicates: bool,
}

impl<'a> Build<'a> {
    /// Does all that must precede [`Self::run`], which needs nothing that another table changes. `kept` has the
    /// partitions that stay.
    pub fn prepare(
        work: &mut Work<'_, 'a>,
        plan: &TablePlan,
        (old, kept): (Option<&StoredTable>, &StoredTable),
        report: &mut Report,
    ) -> Result<Self> {
        let (context, query) = (work.keeper.context, work.query);
        let mut build = Self::new(context, query, plan);
        let mut inputs = Vec::new();
        match &query.method {
            Method::Changes(changes) => {
                context.begin_stage(&build.stage(), 0);
                build.rows = Rows::Folded(work.fold_changes(changes, old, report)?);
                return Ok(build);
            }
            Method::Merged(merges, rest) if work.can_merge(merges) => {
                context.begin_stage(&build.stage(), 0);
                build.rows = Rows::Rest(rest);
                inputs = work.all_rows(query.reads.iter().filter(|name| rest.scans(name)))?;
                for (index, merge) in merges.iter().enumerate() {
                    inputs.push((merge.name.clone(), work.merge(index, merge)?));
                }
            }
            _ => {
                for (name, keys) in &plan.reads {
                    inputs.push((name.clone(), work.rows(name, keys.iter())?));
                }
            }
        }
        build.input_bytes = inputs.iter().map(|(_, rows)| rows.bytes()).sum();
        build.measures_input = inputs.iter().any(|(_, rows)| rows.measure.is_some());
        Ok(Self { inputs: providers(inputs), observed: work.measurements.of_table(context, query, kept), ..build })
    }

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
            rows: Rows::Query,
            inputs: Providers::new(),
            input_bytes: 0,
            measures_input: false,
            observed: Observed::default(),
        }
    }

    pub fn stage(&self) -> String {
        format!("building {}", self.query.table.name)
    }

    pub fn input_bytes(&self) -> u64 {
        self.input_bytes
    }

    pub fn measures_input(&self) -> bool {
        self.measures_input
    }

    pub fn run(&self) -> Result<Written> {
        let Self { context, query, inputs, .. } = self;
        if let Rows::Query = self.rows {
            context.continue_stage(&self.stage());
        }
        let write = |rows| self.write(rows, &self.observed, &self.skipped);
        context.with_session(|session| match &self.rows {
            Rows::Query => write(block_on(query.plan(session, inputs, context.now))?),
            Rows::Rest(rest) => write(block_on(query.plan_rest(rest, session, inputs))?),
            Rows::Folded(files) if files.is_empty() => self.write_no_rows(),
            Rows::Folded(_) => Ok(Written::default()),
        })
    }

    /// Memory may suffice once no other table is being built.
    pub fn may_recover_from(&self, error: &Error) -> bool {
        matches!(error, Error::Memory { .. }) || self.may_lack_input(error)
    }

    /// The rows of a skipped partition may be wrong for lack of input, and so divide by zero, say.
    fn may_lack_input(&self, error: &Error) -> bool {
        matches!((error, &self.rows), (Error::Query { .. }, Rows::Query)) && !self.skipped.is_empty()
    }

    /// Runs again after `error`, if more input could help.
    pub fn run_on_all_input(&mut self, work: &mut Work, error: Error) -> Result<Written> {
        if !self.may_lack_input(&error) {
            return Err(error);
        }
        let inputs = work.all_rows(&self.query.reads)?;
        self.context.host.meter.begin(&self.stage(), inputs.iter().map(|(_, rows)| rows.bytes()).sum());
        self.inputs = providers(inputs);
        self.run()
    }

    /// For a table without partitions, the file in which readers find its columns.
    fn write_no_rows(&self) -> Result<Written> {
        let rows = InputProvider::table(&self.query.table.name, &self.query.schema, &[], &self.context.parallelism())?;
        self.write(rows.read((0..self.columns.len()).collect())?, &Observed::default(), &self.skipped)
    }

    fn write(&self, rows: Plan, observed: &Observed, skipped: &BTreeSet<PartitionKey>) -> Result<Written> {
        let Self { context, query, .. } = *self;
        let (table, schema) = (&query.table, rows.schema());
        let write = |rows: Plan| {
            let step = WriteTable {
                export: table.export.as_ref().map(|export| export.format),
                delta_encoding: table.delta_encoding,
                is_read_again: context.program.queries.iter().any(|other| other.reads.contains(&table.name)),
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
            Ok(Written {
                files: files.iter().map(Message::json).collect::<Result<_>>()?,
                has_duplicates: !failed.is_empty(),
            })
        };
        match write(self.grouped_by_partition(rows)?)? {
            Written { files, .. } if files.is_empty() && table.partition_by.is_empty() => write(
                InputProvider::table(&table.name, &schema, &[], &context.parallelism())?
                    .read((0..schema.fields().len()).collect())?,
            ),
            written => Ok(written),
        }
    }

    fn grouped_by_partition(&self, rows: Plan) -> Result<Plan> {
        let (columns, slots) = (&self.query.partition_columns, self.context.parallelism().slots);
        let is_many = |partitions| partitions >= MANY_PARTITIONS_PER_SLOT * slots as f64;
        match rows.output_partitioning().partition_count() > 2
            && Estimate::of(&rows).sketched_values(columns).is_some_and(is_many)
        {
            true => exchange_by(rows, columns, slots),
            false => Ok(rows),
        }
    }

    /// Adds the built targets to the table, and returns their number of rows.
    pub fn add(&mut self, work: &mut Work, table: &mut StoredTable, plan: &TablePlan, written: Written) -> Result<u64> {
        let Written { files: mut written, has_duplicates } = written;
        match std::mem::replace(&mut self.rows, Rows::Query) {
            Rows::Folded(files) if files.is_empty() => {}
            Rows::Folded(files) => return self.add_files(table, plan, files),
            Rows::Query | Rows::Rest(_) => work.measurements.add_table(self.query, table, &written, has_duplicates),
        }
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
    pub fn rewrite_kept_partitions(&self, table: &mut StoredTable, report: &mut Report) -> Result<()> {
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
        let written =
            self.write(rows.read((0..self.columns.len()).collect())?, &Observed::default(), &BTreeSet::new())?.files;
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
