//! The rewrite of `first_value` and `last_value`, against DataFusion's own answer.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::displayable;
use datafusion::prelude::SessionContext;

use super::*;

/// Each order ends in the value itself, so that DataFusion's answer is fixed too.
const AGGREGATES: &[&str] = &[
    "last_value(v ORDER BY y, m, v)",
    "first_value(v ORDER BY y, m, v)",
    "last_value(s ORDER BY y DESC, m NULLS FIRST, s)",
    "first_value(s ORDER BY y DESC NULLS LAST, s DESC)",
    "last_value(f ORDER BY s DESC, d, f), count(*), first_value(d ORDER BY f NULLS FIRST, d)",
    "last_value(v ORDER BY (y - 1) * 4611686018427387904 - m * 255 + v, v NULLS FIRST)",
    "first_value(v ORDER BY (m - 1) * 128 * v DESC NULLS LAST, v)",
    "last_value(v ORDER BY y, s, v), last_value(s ORDER BY y, s, v), last_value(v + 1 ORDER BY y, s, v)",
    "last_value(v ORDER BY y, m, v) FILTER (WHERE f), last_value(v ORDER BY y, m, v) FILTER (WHERE v > 9)",
    "last_value(v ORDER BY y, m, v) IGNORE NULLS, first_value(s ORDER BY y, s NULLS FIRST) IGNORE NULLS",
    "last_value(CAST(d AS DECIMAL(5, 2)) ORDER BY y, d), last_value(to_timestamp(v) ORDER BY m, v)",
    "last_value([v, y] ORDER BY v, y), last_value(named_struct('s', s) ORDER BY s)",
];

async fn datafusion_answer(sql: &str, query: &Query, data: &Data) -> Vec<String> {
    let context = SessionContext::new();
    context.register_batch("a", data["a"].clone()).unwrap();
    let batches = context.sql(sql).await.unwrap().collect().await.unwrap();
    let mut answer: Vec<String> = batches.iter().flat_map(lines).collect();
    answer.sort();
    assert!(batches.iter().all(|batch| batch.num_columns() == query.schema.fields().len()));
    answer
}

#[tokio::test]
async fn packing_gives_what_datafusion_gives() {
    // Partial aggregation is skipped after the first batch, as it does when most keys are distinct.
    let mut skipping = session_with_threads(3);
    skipping.config_mut().options_mut().execution.skip_partial_aggregation_probe_rows_threshold = 1;
    skipping.config_mut().options_mut().execution.skip_partial_aggregation_probe_ratio_threshold = 0.0;
    for (seed, aggregates) in AGGREGATES.iter().enumerate() {
        let data = sample(seed as u64, 200);
        for sql in [format!("SELECT k, {aggregates} FROM a GROUP BY k"), format!("SELECT {aggregates} FROM a")] {
            let query = compile(&sql, "").await;
            let plan = query.plan(&skipping, &providers(&data, 0), now()).await.unwrap();
            assert!(displayable(plan.as_ref()).indent(false).to_string().contains("thresher_greatest"), "{sql}");
            let expected = datafusion_answer(&sql, &query, &data).await;
            assert_eq!(sorted_lines(&run(&query, &data).await), expected, "{sql}");
            assert_eq!(sorted_lines(&run_in(&skipping, &query, &data, 1).await), expected, "{sql}");
        }
    }
}

#[tokio::test]
async fn other_forms_of_aggregate_give_what_datafusion_gives() {
    let data = sample(1, 200);
    for sql in [
        "SELECT last_value(v ORDER BY y) FROM a WHERE k > 9",
        "SELECT k, m, last_value(v ORDER BY y, v) FROM a GROUP BY ROLLUP (k, m)",
        "SELECT k, first_value(DISTINCT v ORDER BY v) FROM a GROUP BY k",
        "SELECT k, last_value(NULL ORDER BY y) FROM a GROUP BY k",
        "SELECT k FROM a GROUP BY k HAVING first_value(v ORDER BY y, m, v) < 2",
        "SELECT DISTINCT ON (k) k, v, s FROM a ORDER BY k, y DESC, v, s",
        "SELECT k, last_value(v ORDER BY y, v) FROM (SELECT * FROM a ORDER BY k LIMIT 999) GROUP BY k",
        "SELECT k, any_value(v) FROM a WHERE v = 1 OR v IS NULL GROUP BY k",
    ] {
        let query = compile(sql, "").await;
        assert_eq!(sorted_lines(&run(&query, &data).await), datafusion_answer(sql, &query, &data).await, "{sql}");
    }
}

#[tokio::test]
async fn tied_rows_are_not_mixed() {
    let sql =
        "SELECT last_value(p ORDER BY o), last_value(q ORDER BY o) FROM (VALUES (1, 1, 9), (1, 9, 1)) AS v(o, p, q)";
    assert_eq!(lines(&run(&compile(sql, "").await, &Data::new()).await), ["9|1"]);
}

#[tokio::test]
async fn groups_that_do_not_fit_in_memory_spill() {
    let latest = "SELECT value % 40000 AS k, last_value(repeat('x', 100) || value ORDER BY value) AS s \
                  FROM range(80000) GROUP BY 1";
    let sql = format!("SELECT count(*) FROM ({latest}) WHERE s = repeat('x', 100) || (k + 40000)");
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(5 << 20, 1.0).build_arc().unwrap();
    let mut small = session(1, runtime, Joins::Hash);
    *small.config_mut() = small.config().clone().with_batch_size(512);
    assert_eq!(lines(&run_in(&small, &compile(&sql, "").await, &Data::new(), 0).await), ["40000"]);
}
