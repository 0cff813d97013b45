//! Tests that run DataFusion without any code of ours, and assert that each bug that we work around is still there.
//!
//! When one fails after an upgrade, check that DataFusion now gives the right answer, and delete the workaround that
//! the message names, with its canaries. If a module has several canaries, delete the part that the failing one covers.

mod cases;

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result;
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};
use tracing_subscriber::filter::LevelFilter;

pub use self::cases::{CANARIES, TABLES};

/// One query that DataFusion gets wrong.
pub struct Canary {
    /// The module in `workarounds/`.
    pub workaround: &'static str,
    pub sql: &'static str,
    pub setup: Setup,
    /// What DataFusion gives.
    pub wrong: Answer,
    /// What we give. `tests/workarounds.rs` checks this.
    pub right: Answer,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    Default,
    /// The physical plan is serialized and read back, as on its way to a worker.
    Serialized,
    /// This option of DataFusion's is off, as it must be on a cluster.
    Without(&'static str),
}

#[derive(Debug)]
pub enum Answer {
    /// The rows, as [`format_rows`] gives them.
    Rows(&'static str),
    /// An error whose message has this text.
    Fails(&'static str),
}

impl Answer {
    pub fn matches(&self, outcome: &Result<String, String>) -> bool {
        match (self, outcome) {
            (Self::Rows(expected), Ok(rows)) => rows == expected,
            (Self::Fails(expected), Err(message)) => message.contains(expected),
            _ => false,
        }
    }
}

/// The workarounds whose bug does not show in a query's result. Each has a test of its own, below or in `tests`.
const EXCHANGE_SPILL_DEADLOCK: &str = "exchange_spill_deadlock";
const SINGLE_PARTITION_HASH_JOIN: &str = "single_partition_hash_join";
const TOPK_PRINTS_TO_STDOUT: &str = "topk_prints_to_stdout";

/// DataFusion's defaults, but with a number of partitions that does not depend on the machine.
pub fn default_config() -> SessionConfig {
    SessionConfig::new().with_target_partitions(2)
}

/// A session that has [`TABLES`].
pub async fn plain_datafusion(config: SessionConfig) -> SessionContext {
    let context = SessionContext::new_with_config(config);
    for (name, sql) in TABLES {
        let mut batches = context.sql(sql).await.unwrap().collect().await.unwrap();
        context.register_batch(name, batches.remove(0)).unwrap();
    }
    context
}

/// The rows in sorted order, with a space between rows and `|` between values.
pub fn format_rows(batches: &[RecordBatch]) -> String {
    let options = FormatOptions::new().with_null("null");
    let mut rows = Vec::new();
    for batch in batches {
        let columns: Vec<_> =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
        for row in 0..batch.num_rows() {
            let values: Vec<String> = columns.iter().map(|column| column.value(row).to_string()).collect();
            rows.push(if values.is_empty() { "(no column)".to_owned() } else { values.join("|") });
        }
    }
    rows.sort();
    rows.join(" ")
}

async fn physical_plan(context: &SessionContext, sql: &str) -> Result<Arc<dyn ExecutionPlan>> {
    context.sql(sql).await?.create_physical_plan().await
}

async fn run(canary: &Canary, default_context: &SessionContext) -> Result<String> {
    let context = match canary.setup {
        Setup::Without(option) => &plain_datafusion(default_config().set_bool(option, false)).await,
        Setup::Default | Setup::Serialized => default_context,
    };
    let mut plan = physical_plan(context, canary.sql).await?;
    if canary.setup == Setup::Serialized {
        plan = physical_plan_from_bytes(&physical_plan_to_bytes(plan)?, &context.task_ctx())?;
    }
    Ok(format_rows(&collect(plan, context.task_ctx()).await?))
}

fn advice(workaround: &str) -> String {
    format!("DataFusion has changed. If it is right now, delete the workaround `workarounds::{workaround}`")
}

#[tokio::test]
async fn datafusion_still_gives_each_wrong_answer() {
    let context = plain_datafusion(default_config()).await;
    let mut changed = Vec::new();
    for canary @ Canary { workaround, sql, wrong, right, .. } in CANARIES {
        let outcome = run(canary, &context).await.map_err(|error| error.to_string());
        if !wrong.matches(&outcome) {
            let advice = advice(workaround);
            changed.push(format!("{advice}\n  {sql}\n  was:   {wrong:?}\n  now:   {outcome:?}\n  right: {right:?}"));
        }
    }
    assert!(changed.is_empty(), "{}", changed.join("\n"));
}

#[tokio::test]
async fn datafusion_still_plans_a_hash_join_for_one_partition() {
    let plan_for = async |partitions| {
        let config = default_config()
            .with_target_partitions(partitions)
            .set_bool("datafusion.optimizer.prefer_hash_join", false);
        let plan = physical_plan(&plain_datafusion(config).await, "SELECT * FROM t JOIN u USING (id)").await.unwrap();
        displayable(plan.as_ref()).indent(false).to_string()
    };
    assert!(plan_for(2).await.contains("SortMergeJoinExec"));
    assert!(plan_for(1).await.contains("HashJoinExec"), "{}", advice(SINGLE_PARTITION_HASH_JOIN));
}

/// The logger and stdout belong to the whole process, so this test runs itself again as a child process.
#[tokio::test]
async fn datafusion_still_prints_top_k_batches_to_stdout() {
    const IS_CHILD: &str = "THRESHER_TEST_TOPK_CHILD";
    if std::env::var_os(IS_CHILD).is_some() {
        let context = plain_datafusion(default_config()).await;
        let plan = physical_plan(&context, "SELECT DISTINCT g FROM t ORDER BY g LIMIT 10").await.unwrap();
        tracing_subscriber::fmt().with_max_level(LevelFilter::TRACE).with_writer(std::io::sink).init();
        collect(plan, context.task_ctx()).await.unwrap();
        return;
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["datafusion_still_prints_top_k_batches_to_stdout", "--nocapture"]).env(IS_CHILD, "1");
    let output = child.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(stdout.contains("| g |\n+---+\n| a |"), "{}\n{stdout}", advice(TOPK_PRINTS_TO_STDOUT));
}

#[test]
fn every_workaround_has_a_canary_and_is_in_the_index() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/workarounds");
    let mut modules = BTreeSet::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        modules.insert(entry.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned());
    }
    for not_a_workaround in ["mod", "canaries", "optimizer_barrier"] {
        assert!(modules.remove(not_a_workaround), "{not_a_workaround}");
    }

    let with_own_test = [EXCHANGE_SPILL_DEADLOCK, SINGLE_PARTITION_HASH_JOIN, TOPK_PRINTS_TO_STDOUT];
    let with_canary = CANARIES.iter().map(|canary| canary.workaround).chain(with_own_test);
    assert_eq!(modules, with_canary.map(String::from).collect(), "the modules, and those that have a canary");

    let index_rows = include_str!("../mod.rs").lines().filter_map(|line| line.strip_prefix("//! | [`"));
    let indexed = index_rows.map(|row| row.split('`').next().unwrap().to_owned());
    assert_eq!(modules, indexed.collect(), "the modules, and those in the index");
}
