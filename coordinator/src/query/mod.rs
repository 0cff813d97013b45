//! Answers SQL from a job's input, and from one committed state of its output.

mod catalog;
mod runs;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use chrono::Utc;
use datafusion::catalog::TableProvider;
use futures::executor::block_on;
use thresher_base::{Error, Location, OrInternal, Result};
use thresher_common::plan::{InputProvider, planning_session};
use thresher_common::quality::failed_rows_schema;
use thresher_common::table::failing_rows_schema;
use thresher_formats::output::PartitionKey;
use thresher_job::{Job, Source};
use thresher_sql::{self as sql, AdHocPlan, AdHocQuery, Joins, Program};

use crate::manifest::{Manifest, StoredFile, StoredTable};
use crate::output;
use crate::plan::partition_label;
use crate::plan::stored_rows::as_judged;
use crate::request::Request;
use crate::run;
use crate::runner::{Local, Runner};
use crate::store::Snapshot;

/// How often a query starts again because runs replaced what it read.
const ATTEMPTS: u32 = 20;

/// Takes a query's rows.
pub trait Sink {
    /// Comes first, and again if the query starts again. Unless `is_final`, no row may be shown before [`answer`] returns.
    fn begin(&mut self, schema: &SchemaRef, is_final: bool) -> Result<()>;

    fn write(&mut self, batch: &RecordBatch) -> Result<()>;

    /// Whether rows were shown, so that it is too late to start again.
    fn has_shown(&self) -> bool;
}

pub struct Question<'a> {
    pub request: &'a Request,
    pub job: &'a Job,
    pub sql: &'a str,
    /// The rejected and warned rows are those that this run has kept.
    pub gated_run: Option<&'a str>,
}

/// Keeps all rows of a small answer.
#[derive(Default)]
pub struct Collector {
    pub batches: Vec<RecordBatch>,
}

impl Sink for Collector {
    fn begin(&mut self, schema: &SchemaRef, _: bool) -> Result<()> {
        self.batches = vec![RecordBatch::new_empty(schema.clone())];
        Ok(())
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.batches.push(batch.clone());
        Ok(())
    }

    fn has_shown(&self) -> bool {
        false
    }
}

pub fn answer(question: &Question, runner: &Local, sink: &mut dyn Sink) -> Result<()> {
    let Question { job, sql, gated_run, .. } = *question;
    if let Some(rows) = catalog::answer(job, sql)? {
        return sink.begin(&rows.schema(), true).and_then(|()| sink.write(&rows));
    }
    let gated = gated_run.map(|run| runs::folder_of_gated(job, run)).transpose()?;
    let (mut joins, mut attempts) = (Joins::Hash, 1);
    loop {
        let mut snapshot = output::snapshot(job)?;
        match run_once(question, gated.as_ref(), &mut snapshot, runner, joins, sink) {
            // A hash join cannot spill.
            Err(Error::Memory { .. }) if joins == Joins::Hash && !sink.has_shown() => joins = Joins::SortMerge,
            Err(Error::Output { .. } | Error::Input { .. } | Error::Storage { .. })
                if !sink.has_shown() && attempts < ATTEMPTS && snapshot.is_stale()? =>
            {
                attempts += 1;
            }
            result => return result.map_err(|error| snapshot.name_pinned_file(error)),
        }
    }
}

fn run_once(
    question: &Question,
    gated: Option<&Location>,
    snapshot: &mut Snapshot,
    runner: &Local,
    joins: Joins,
    sink: &mut dyn Sink,
) -> Result<()> {
    let Question { request, job, sql, .. } = *question;
    // A table that has become a view or a source may still be stored.
    let is_view = |name: &str| job.views.iter().any(|view| view.name == name);
    let is_stored = |name: &&String| !is_view(name) && job.source(name).is_none();
    let mut names: Vec<String> = snapshot.manifest.tables.keys().filter(is_stored).cloned().collect();
    names.extend(
        job.sources
            .iter()
            .flat_map(|source| ["rejected", "warned", "stored"].map(|kind| format!("{kind}.{}", source.name))),
    );
    let checked = job.tables.iter().map(|table| &table.name).filter(|name| gated.is_some() || names.contains(name));
    names.extend(Vec::from_iter(checked.map(|name| format!("warned.{name}"))));
    names.push(runs::CHECKS.to_owned());
    let tables = job.tables.iter().chain(&job.views).map(|table| &table.name);
    let declared = job.sources.iter().map(|source| &source.name).chain(tables);
    names.extend(Vec::from_iter(declared.filter(|name| !names.contains(name)).cloned()));
    let query = AdHocQuery::new(job, sql, names.iter().map(String::as_str).collect());
    let named = query.named()?;
    let program = named.iter().any(|name| is_view(name)).then(|| Program::compile(job)).transpose()?;
    let views = program.iter().flat_map(|program| &program.views).filter(|view| named.contains(&&*view.table.name));
    let views = Vec::from_iter(views);
    let of_views = views.iter().flat_map(|view| &view.reads).map(String::as_str);
    let reads = BTreeSet::from_iter(named.iter().copied().filter(|name| !is_view(name)).chain(of_views));
    let (sources, reads): (Vec<_>, Vec<_>) = reads.into_iter().partition(|name| job.source(name).is_some());
    let is_of_runs = |name: &&str| {
        *name == runs::CHECKS || gated.is_some() && (name.starts_with("rejected.") || name.starts_with("warned."))
    };
    // A first run that was gated has published nothing, but has its rows and its report.
    if !reads.iter().all(is_of_runs) {
        snapshot.require_commit(job)?;
    }

    let mut inputs: HashMap<String, Arc<dyn TableProvider>> = HashMap::new();
    for name in reads {
        if is_of_runs(&name) {
            let rows: Arc<dyn TableProvider> = match gated.filter(|_| name != runs::CHECKS) {
                Some(folder) => Arc::new(runs::kept_rows(job, folder, name, runner)?),
                None => Arc::new(runs::checks(job)?),
            };
            inputs.insert(name.to_owned(), rows);
            continue;
        }
        if let Some(source) = name.strip_prefix("stored.").and_then(|source| job.source(source)) {
            inputs.insert(name.to_owned(), Arc::new(stored_rows(source, snapshot, runner)?));
            continue;
        }
        let (schema, partitions, files) = contents(job, &snapshot.manifest, name)?;
        let located = snapshot.locate(&files)?.into_iter().zip(partitions).zip(&files);
        let files: Vec<_> = located.map(|((file, partition), stored)| stored.readable_at(file, partition)).collect();
        inputs.insert(name.to_owned(), Arc::new(InputProvider::table(name, &schema, &files, &runner.parallelism())?));
    }
    let streamed = run::with_accepted_rows(job, request, runner, &sources, |of_sources| {
        inputs.extend(of_sources);
        let session = planning_session(&runner.parallelism(), joins);
        stream(block_on(query.plan(&session, &inputs, &views, Utc::now()))?, runner, snapshot.is_pinned, sink)
    });
    streamed.map_err(|error| if reads_sensitive(job, inputs.keys()) { sql::without_values(error) } else { error })
}

fn stream(planned_query: AdHocPlan, runner: &Local, is_final: bool, sink: &mut dyn Sink) -> Result<()> {
    let planned = planned_query.plan.schema();
    let fields = planned
        .fields()
        .iter()
        .zip(planned_query.columns)
        .map(|(field, name)| Field::new(name, field.data_type().clone(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    sink.begin(&schema, is_final)?;
    runner.stream("the query", planned_query.plan, |batch| {
        let options = arrow::array::RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        sink.write(
            &RecordBatch::try_new_with_options(schema.clone(), batch.columns().to_vec(), &options).or_internal()?,
        )
    })
}

/// Whether any of these tables or stored sources has a sensitive column, or may have.
fn reads_sensitive<'a>(job: &Job, mut names: impl Iterator<Item = &'a String>) -> bool {
    if !job.sources.iter().any(|source| source.has_sensitive_column()) {
        return false;
    }
    let Ok(program) = Program::compile(job) else { return true };
    names.any(|name| match program.subject(name.strip_prefix("stored.").unwrap_or(name)) {
        Some(subject) => subject.sensitive.contains(&true),
        None => !name.contains('.'),
    })
}

/// A source's accepted rows. Fails unless all of them are stored, since an answer from some would mislead.
fn stored_rows(source: &Arc<Source>, snapshot: &mut Snapshot, runner: &Local) -> Result<InputProvider> {
    let (mut files, mut rows) = (Vec::new(), 0);
    let partitions = snapshot.manifest.sources.get(&source.name).into_iter().flat_map(|stored| &stored.partitions);
    for (key, partition) in partitions.filter(|(_, partition)| partition.counts.accepted > 0) {
        let stored = partition.rows.as_ref().ok_or_else(|| {
            Error::usage(
                format!("the rows of `{}` are not stored for {}", source.name, partition_label(source, key)),
                "read a table that holds them; or set `history = \"keep\"` in the source, and `submit`",
            )
        })?;
        files.extend_from_slice(&stored.files);
        rows += partition.counts.accepted;
    }
    let splits: Vec<_> =
        files.iter().zip(snapshot.locate(&files)?).map(|(stored, file)| as_judged(stored, file)).collect();
    InputProvider::accepted(source, &Vec::from_iter(&splits), rows, &runner.parallelism())
}

/// The schema of what a name stands for, and its files, each with its partition.
fn contents(job: &Job, manifest: &Manifest, name: &str) -> Result<(SchemaRef, Vec<PartitionKey>, Vec<StoredFile>)> {
    if let Some((name, table)) = name.strip_prefix("warned.").and_then(|name| manifest.tables.get_key_value(name)) {
        let warned = manifest.checks.get(name).into_iter().flat_map(|checks| &checks.warned);
        let (partitions, files) =
            warned.flat_map(|(key, files)| files.iter().map(|file| (key.clone(), file.clone()))).unzip();
        return Ok((failing_rows_schema(&*table_schema(job, name, table)?), partitions, files));
    }
    let Some((kind, source)) = name.split_once('.').and_then(|(kind, source)| Some((kind, job.source(source)?))) else {
        let unbuilt = || Error::usage(format!("no run has published the table `{name}` yet"), "`submit` the job first");
        let table = manifest.tables.get(name).ok_or_else(unbuilt)?;
        let files = table
            .partitions
            .iter()
            .flat_map(|(key, partition)| partition.files.iter().map(|file| (key.clone(), file.clone())));
        let (partitions, files) = files.unzip();
        return Ok((table_schema(job, name, table)?, partitions, files));
    };
    let folder = format!("{kind}/{}", source.name);
    let stored = manifest.sources.get(&source.name).into_iter().flat_map(|stored| stored.partitions.values());
    // Where partition values lie in the input's files, the manifest has one partition and the folders have many.
    let own = |file: &StoredFile| Some((file.partition_in(&folder)?, file.clone()));
    let (partitions, files) = stored.flat_map(|partition| &partition.files).filter_map(own).unzip();
    Ok((failed_rows_schema(source), partitions, files))
}

/// As it was stored, whatever the job file says by now. That decides only where the partitions do not.
fn table_schema(job: &Job, name: &str, table: &StoredTable) -> Result<SchemaRef> {
    let stored = table.widest_schema();
    if let Some(schema) = stored.clone().filter(|_| table.columns.len() == 1) {
        return Ok(schema);
    }
    let declared = Program::compile(job)?.queries.into_iter().find(|query| query.table.name == name);
    declared.map(|query| query.schema).or(stored).ok_or_else(|| {
        Error::usage(format!("the table `{name}` is empty, and no longer in the job"), "leave it out of the query")
    })
}
