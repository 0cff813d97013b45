//! With our workarounds, each query that DataFusion gets wrong has the right answer.

use datafusion::execution::SessionStateBuilder;
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};

use super::*;
use crate::catalog::Providers;
use crate::workarounds::canaries::{CANARIES, Canary, Setup, TABLES, default_config, format_rows, plain_datafusion};
use crate::{AdHocQuery, aggregate_functions, plain_message, scalar_functions, window_aggregates, window_functions};

async fn run_canary(canary: &Canary, job: &Job, inputs: &Providers) -> Result<String, String> {
    let mut session = session_with_threads(2);
    let query = AdHocQuery::new(job, canary.sql, TABLES.map(|(name, _)| name).to_vec());
    let mut plan = query.plan(&session, inputs, &[], now()).await.map_err(|error| error.to_string())?.plan;
    if canary.setup == Setup::Serialized {
        session = SessionStateBuilder::new_with_default_features()
            .with_scalar_functions(scalar_functions())
            .with_aggregate_functions([aggregate_functions(), window_aggregates()].concat())
            .with_window_functions(window_functions())
            .build();
        plan = physical_plan_from_bytes(&physical_plan_to_bytes(plan).unwrap(), &session.task_ctx()).unwrap();
    }
    let batches = collect(plan, session.task_ctx()).await.map_err(|error| plain_message(&error))?;
    Ok(format_rows(&batches))
}

#[tokio::test]
async fn each_canary_has_its_right_answer() {
    let job = parse(SOURCES).unwrap();
    let context = plain_datafusion(default_config()).await;
    let mut inputs = Providers::new();
    for (name, _) in TABLES {
        inputs.insert(name.to_owned(), context.table_provider(name).await.unwrap());
    }

    let mut wrong = Vec::new();
    for canary in CANARIES {
        let outcome = run_canary(canary, &job, &inputs).await;
        if !canary.right.matches(&outcome) {
            wrong.push(format!("{}\n  gave {outcome:?}\n  not  {:?}", canary.sql, canary.right));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
