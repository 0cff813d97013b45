//! Tests of the SQL layer through its public interface, on small jobs over seeded rows in memory.

mod alignment;
mod checks;
mod errors;
mod exchange_spills;
mod has_word;
mod latest;
mod queries;
mod sensitivity;
mod ties;
mod workarounds;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringViewArray, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::DataType;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use chrono::{DateTime, Utc};
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use datafusion::execution::SessionState;
use datafusion::physical_plan::collect;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use thresher_base::{Location, Result};
use thresher_job::{Job, JobFile, Overrides};

use super::{Joins, Program, Query, session};

const SOURCES: &str = r#"name = "test"
input = "in"
output = "out"
params = { floor = 2, word = "it's", rate = 2.0, flag = true, day = 2024-02-29, at = 2024-02-29T12:00:00Z }
[sources.a]
partition_by = ["y", "m"]
columns = { k = "int", y = "int", m = "int", v = "int", s = "text", d = "double", f = "bool" }
[sources.b]
partition_by = ["m", "y"]
columns = { y = "int", m = "int", k = "int", w = "int" }
[sources.c]
columns = { y = "int", k = "int", label = "text" }
[sources.Shop]
columns = { Price = "int", Count = "int", Date = "text", "Unit Cost" = "int" }
"#;

const EXAMPLES: [&str; 2] = [
    include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../examples/crops/job.toml")),
    include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../examples/recipes/job.toml")),
];

type Data = HashMap<String, RecordBatch>;

fn now() -> DateTime<Utc> {
    "2026-03-04T05:06:07Z".parse().unwrap()
}

fn parse(text: &str) -> Result<Job> {
    let file = JobFile::new("job.toml".into(), Location::from_argument("/jobs")?, text.into());
    Job::parse(file, &Overrides::default())
}

/// A job with [`SOURCES`], and a table `t` that has further `keys`.
fn job_with(sql: &str, keys: &str) -> Job {
    parse(&format!("{SOURCES}[tables.t]\n{keys}\nsql = '''\n{sql}\n'''")).unwrap()
}

async fn compile(sql: &str, keys: &str) -> Query {
    let program = Program::compile(&job_with(sql, keys));
    program.unwrap_or_else(|error| panic!("{error}")).queries.remove(0)
}

/// Rows for every source, from so few values that keys match, orders tie and nulls are everywhere.
fn random_data(job: &Job, seed: u64, rows: usize) -> Data {
    let mut random = StdRng::seed_from_u64(seed);
    let long = "long ".repeat(80);
    let texts = ["", "ab", "abc", "é", &long];
    let mut column = |data_type: &DataType, name: &str| -> ArrayRef {
        let spread = if ["y", "m"].contains(&name) { 3 } else { 5 };
        let picks = (0..rows).map(|_| random.random_bool(0.85).then(|| random.random_range(0..spread)));
        match data_type {
            DataType::Int64 => Arc::new(Int64Array::from_iter(picks)),
            DataType::Float64 => Arc::new(Float64Array::from_iter(picks.map(|pick| Some(pick? as f64 - 1.5)))),
            DataType::Boolean => Arc::new(BooleanArray::from_iter(picks.map(|pick| Some(pick? > 1)))),
            _ => Arc::new(StringViewArray::from_iter(picks.map(|pick| Some(texts[pick? as usize])))),
        }
    };
    let batches = job.sources.iter().map(|source| {
        let columns = source.schema().fields().iter().map(|field| column(field.data_type(), field.name())).collect();
        (source.name.clone(), RecordBatch::try_new(source.schema(), columns).unwrap())
    });
    batches.collect()
}

fn sample(seed: u64, rows: usize) -> Data {
    random_data(&parse(SOURCES).unwrap(), seed, rows)
}

/// The rows in an order that `seed` picks, in small batches over three partitions.
fn providers(data: &Data, seed: u64) -> HashMap<String, Arc<dyn TableProvider>> {
    let provider = |batch: &RecordBatch| {
        let mut order: Vec<u32> = (0..batch.num_rows() as u32).collect();
        order.shuffle(&mut StdRng::seed_from_u64(seed));
        let mut partitions = vec![Vec::new(); 3];
        for (index, rows) in order.chunks(16).enumerate() {
            partitions[index % 3].push(take_record_batch(batch, &UInt32Array::from(rows.to_vec())).unwrap());
        }
        Arc::new(MemTable::try_new(batch.schema(), partitions).unwrap()) as Arc<dyn TableProvider>
    };
    data.iter().map(|(name, batch)| (name.clone(), provider(batch))).collect()
}

fn session_with_threads(count: usize) -> SessionState {
    session(count, Arc::default(), Joins::Hash)
}

async fn run_in(session: &SessionState, query: &Query, data: &Data, seed: u64) -> RecordBatch {
    let sql = &query.table.sql.text;
    let plan = query.plan(session, &providers(data, seed), now()).await.unwrap_or_else(|error| panic!("{sql}{error}"));
    let batches = collect(plan, session.task_ctx()).await.unwrap_or_else(|error| panic!("{sql}{error}"));
    concat_batches(&query.schema, &batches).unwrap()
}

async fn run(query: &Query, data: &Data) -> RecordBatch {
    run_in(&session_with_threads(2), query, data, 0).await
}

fn lines(batch: &RecordBatch) -> Vec<String> {
    let options = FormatOptions::new().with_null("null");
    let columns: Vec<_> =
        batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
    let line = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join("|");
    (0..batch.num_rows()).map(line).collect()
}

fn sorted_lines(batch: &RecordBatch) -> Vec<String> {
    let mut lines = lines(batch);
    lines.sort();
    lines
}
