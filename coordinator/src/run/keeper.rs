//! Reads and writes the states of one source or table, and runs the small queries that those need.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use thresher_base::digest::Digest;
use thresher_base::{Error, Result};
use thresher_common::plan::{InputProvider, Plan, Step, StepExec};
use thresher_common::step::message::parse_json_messages;
use thresher_common::table::{Collect, Collected, HashSums, WriteTable, WrittenFile};
use thresher_formats::output::PartitionKey;
use thresher_sql::{Subplan, quoted};

use super::Context;
use super::build::{locate, staged_file};
use super::planning::Baseline;
use crate::manifest::{STATE_FOLDER, State, States, StoredFile};

pub type Providers = HashMap<String, Arc<dyn TableProvider>>;

/// The column in which [`Keeper::numbered`] gives each file's number.
pub const NUMBER: &str = "_number";

pub struct Keeper<'a> {
    pub context: &'a Context<'a>,
    pub baseline: &'a Baseline<'a>,
    subject: &'a str,
    reads_sensitive: bool,
    /// What the manifest will have.
    pub new: States,
}

pub fn providers<N: Into<String>>(inputs: impl IntoIterator<Item = (N, InputProvider)>) -> Providers {
    inputs.into_iter().map(|(name, input)| (name.into(), Arc::new(input) as _)).collect()
}

/// The names of these columns, for generated SQL.
pub fn column_list(schema: &Schema, columns: impl IntoIterator<Item = usize>) -> String {
    Vec::from_iter(columns.into_iter().map(|column| quoted(schema.field(column).name()))).join(", ")
}

impl<'a> Keeper<'a> {
    pub fn new(context: &'a Context<'a>, baseline: &'a Baseline<'a>, subject: &'a str, reads_sensitive: bool) -> Self {
        Self { context, baseline, subject, reads_sensitive, new: States::new() }
    }

    pub fn old_states(&self) -> Option<&'a States> {
        self.baseline.manifest.states.get(self.subject)
    }

    pub fn old(&self, name: &str, rules: &Digest) -> State {
        State::find(self.old_states(), name, rules.clone(), &self.baseline.missing)
    }

    pub fn folder(&self, state: &str) -> String {
        format!("{STATE_FOLDER}/{}/state={state}", self.subject)
    }

    /// The files of a state's part, or with `None` those of the state as a whole.
    pub fn stored(&self, state: &str, part: Option<&PartitionKey>, files: Vec<WrittenFile>) -> Vec<StoredFile> {
        let (folder, partition) =
            (self.folder(state), part.cloned().unwrap_or_else(|| PartitionKey::new([("parts", Some("all"))])));
        files
            .into_iter()
            .map(|file| staged_file(&folder, &WrittenFile { partition: partition.clone(), ..file }))
            .collect()
    }

    /// Divides files that were written by the partition columns of an input among these partitions of it.
    pub fn stored_by_partition<'k>(
        &self,
        state: &str,
        keys: impl IntoIterator<Item = &'k PartitionKey>,
        files: Vec<WrittenFile>,
    ) -> Result<BTreeMap<&'k PartitionKey, Vec<StoredFile>>> {
        let mut by_values: BTreeMap<_, _> = keys.into_iter().map(|key| (key.texts(), (key, Vec::new()))).collect();
        for file in files {
            let unread = || {
                Error::internal(format!(
                    "a state of {} has rows of {}, which was not read",
                    self.subject, file.partition
                ))
            };
            by_values.get_mut(&file.partition.texts()).ok_or_else(unread)?.1.push(file);
        }
        Ok(by_values.into_values().map(|(key, files)| (key, self.stored(state, Some(key), files))).collect())
    }

    pub fn read<'f>(
        &self,
        schema: &SchemaRef,
        files: impl IntoIterator<Item = &'f StoredFile>,
    ) -> Result<InputProvider> {
        self.read_partitioned(schema, files.into_iter().map(|file| (PartitionKey::default(), file)))
    }

    pub fn read_partitioned<'f>(
        &self,
        schema: &SchemaRef,
        files: impl IntoIterator<Item = (PartitionKey, &'f StoredFile)>,
    ) -> Result<InputProvider> {
        let files =
            Vec::from_iter(files.into_iter().map(|(key, file)| file.readable_at(locate(self.context, file), key)));
        InputProvider::table(&format!("the state of {}", self.subject), schema, &files, &self.context.parallelism())
    }

    /// The rows of files that each have a number. That is their first column, [`NUMBER`].
    pub fn numbered<'f>(
        &self,
        schema: &Schema,
        files: impl IntoIterator<Item = (i64, &'f StoredFile)>,
    ) -> Result<InputProvider> {
        let fields =
            [Arc::new(Field::new(NUMBER, DataType::Int64, true))].into_iter().chain(schema.fields().iter().cloned());
        let files =
            files.into_iter().map(|(number, file)| (PartitionKey::new([(NUMBER, Some(&*number.to_string()))]), file));
        self.read_partitioned(&Arc::new(Schema::new(Vec::from_iter(fields))), files)
    }

    /// SQL over these inputs, and the inputs as [`Self::write`] and [`Self::collect`] take them.
    pub fn generated<const N: usize>(sql: &str, inputs: [(&str, InputProvider); N]) -> Result<(Subplan, Providers)> {
        let schemas = inputs.each_ref().map(|(name, input)| (*name, input.schema()));
        Ok((Subplan::generated(sql, &schemas.each_ref().map(|(name, schema)| (*name, schema)))?, providers(inputs)))
    }

    pub fn plan(&self, query: &Subplan, session: &SessionState, inputs: &Providers) -> Result<Plan> {
        futures::executor::block_on(query.plan(&format!("`{}`", self.subject), session, inputs))
    }

    /// Stages a query's rows, in files by its first `partition_columns` columns.
    pub fn write(&self, query: &Subplan, inputs: &Providers, partition_columns: usize) -> Result<Vec<WrittenFile>> {
        self.context.with_session(|session| self.write_rows(self.plan(query, session, inputs)?, partition_columns))
    }

    pub fn write_rows(&self, rows: Plan, partition_columns: usize) -> Result<Vec<WrittenFile>> {
        let write = WriteTable::new(self.subject, &self.context.staged, &Vec::from_iter(0..partition_columns));
        self.run(Step::WriteTable(WriteTable { delta_encoding: true, is_read_again: true, ..write }), rows)
    }

    /// Counts a query's rows, and gives up to `limit` of them.
    pub fn collect(&self, query: &Subplan, inputs: &Providers, limit: usize) -> Result<Collected> {
        self.context.with_session(|session| {
            let mut rows = self.plan(query, session, inputs)?;
            if rows.output_partitioning().partition_count() != 1 {
                rows = Arc::new(CoalescePartitionsExec::new(rows));
            }
            let outcome = <[Collected; 1]>::try_from(self.run(Step::Collect(Collect { limit }), rows)?);
            outcome.map(|[collected]| collected).map_err(|_| Error::internal("a query's rows were not counted once"))
        })
    }

    /// The numbers that a query of one column gives.
    pub fn collect_numbers(&self, (query, inputs): &(Subplan, Providers)) -> Result<Vec<i64>> {
        let number = |row: &Vec<Option<String>>| row.first()?.as_ref()?.parse().ok();
        let rows = self.collect(query, inputs, usize::MAX)?.rows;
        rows.iter().map(number).collect::<Option<_>>().ok_or_else(|| Error::internal("a query gave no numbers"))
    }

    /// For each list of files, a digest of its rows that does not depend on their order.
    pub fn contents(&self, schema: &Schema, lists: &[&[StoredFile]]) -> Result<Vec<Digest>> {
        let files = (0..).zip(lists).flat_map(|(number, files)| files.iter().map(move |file| (number, file)));
        let (rows, mut sums) = (self.numbered(schema, files)?, HashSums::default());
        if rows.rows() > 0 {
            let of_tasks: Vec<HashSums> =
                self.run(Step::HashSums, rows.read((0..=schema.fields().len()).collect())?)?;
            of_tasks.into_iter().flat_map(|own| own.0).for_each(|(number, sum)| sums.add(number, sum));
        }
        Ok((0..lists.len() as i64).map(|number| Digest::of(&sums.0.get(&number))).collect())
    }

    /// Stages the distinct first `key_columns` columns of the rows that differ between two lists of files.
    pub fn changed_keys(
        &self,
        schema: &SchemaRef,
        key_columns: usize,
        old: &[StoredFile],
        new: &[StoredFile],
    ) -> Result<InputProvider> {
        let (keys, all) = (column_list(schema, 0..key_columns), column_list(schema, 0..schema.fields().len()));
        // Only its text tells -0.0 from 0.0.
        let floats = schema.fields().iter().filter(|field| field.data_type().is_floating());
        let all = floats.fold(all, |all, field| format!("{all}, CAST({} AS TEXT) || ''", quoted(field.name())));
        let sql = format!(
            "SELECT DISTINCT {keys} FROM (SELECT {keys} FROM (SELECT *, -1 AS _sign FROM old UNION ALL SELECT *, 1 AS _sign FROM new) \
             GROUP BY {all} HAVING sum(_sign) <> 0)"
        );
        let (query, inputs) =
            Self::generated(&sql, [("old", self.read(schema, old)?), ("new", self.read(schema, new)?)])?;
        self.read(&query.schema(), &self.stored("changed", None, self.write(&query, &inputs, 0)?))
    }

    fn run<T: serde::de::DeserializeOwned>(&self, step: Step, rows: Plan) -> Result<Vec<T>> {
        let plan = StepExec::plan(format!("track {}", self.subject), step, rows);
        parse_json_messages(&self.context.execute_sql(
            &format!("tracking {}", self.subject),
            plan,
            self.reads_sensitive,
        )?)
    }
}
