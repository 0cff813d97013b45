//! Names, parameters, stored types, and plans that can be sent to a worker.

use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::displayable;
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};
use thresher_base::limits::STACK_BYTES;

use super::*;
use crate::syntax::MAX_CHAIN;
use crate::{aggregate_functions, scalar_functions};

#[tokio::test]
async fn values_are_stored_in_types_that_other_tools_read() {
    let cases = [
        ("$floor", "Int64", "2"),
        ("$rate / 4", "Float64", "0.5"),
        ("$word", "Utf8View", "it's"),
        ("'$word'", "Utf8View", "$word"),
        ("$flag", "Boolean", "true"),
        ("$day", "Date32", "2024-02-29"),
        ("$at", "Timestamp(µs)", "2024-02-29T12:00:00"),
        ("now()", "Timestamp(µs)", "2026-03-04T05:06:07"),
        ("(SELECT count(*) FROM generate_series(DATE '2026-03-01', current_date, INTERVAL '1 day'))", "Int64", "4"),
        ("(SELECT count(*) FROM (SELECT * FROM range(9) LIMIT $floor))", "Int64", "2"),
        ("NULL", "Utf8View", "null"),
        ("row_number() OVER ()", "Int64", "1"),
        ("arrow_cast('x', 'Dictionary(Int32, Utf8)')", "Utf8View", "x"),
        ("TIME '12:30:00'", "Utf8View", "12:30:00"),
        ("$at - TIMESTAMP '2024-02-29 11:58:29.5'", "Float64", "90.5"),
        ("CAST(1.5 AS DECIMAL(5, 2))", "Decimal128(5, 2)", "1.50"),
        ("['a', NULL]", "List(Utf8View)", "[a, null]"),
        ("[]", "List(Utf8View)", "[]"),
        ("named_struct('at', now())", "Struct(\"at\": Timestamp(µs))", "{at: 2026-03-04T05:06:07}"),
        ("map_values(MAP {'a': 1})", "List(Int64)", "[1]"),
    ];
    for (value, data_type, shown) in cases {
        let query = compile(&format!("SELECT {value} AS x"), "").await;
        assert_eq!(query.schema.field(0).data_type().to_string(), data_type, "{value}");
        assert_eq!(lines(&run(&query, &Data::new()).await), [shown], "{value}");
    }
    assert_eq!(lines(&run(&compile("SELECT MAP {'a': 'b'} AS x", "").await, &Data::new()).await), ["{a: b}"]);
}

#[tokio::test]
async fn names_with_capitals_need_no_quotes() {
    let cases: &[(&str, &[&str])] = &[
        ("SELECT price, PRICE + 1 AS Dearer, \"Unit Cost\" FROM shop", &["Price", "Dearer", "Unit Cost"]),
        ("SELECT Shop.Price AS price FROM SHOP ORDER BY Price", &["price"]),
        ("SELECT shop.count FROM \"Shop\"", &["Count"]),
        ("SELECT date, COUNT(count) AS n FROM Shop WHERE TRY_CAST(Date AS Date) IS NULL GROUP BY Date", &["Date", "n"]),
        ("WITH Big AS (SELECT Price AS \"Top\" FROM Shop) SELECT B.top FROM BIG b", &["Top"]),
        ("SELECT * EXCLUDE (price, date) FROM shop", &["Count", "Unit Cost"]),
        ("SELECT K, SUM(V) OVER W AS Total FROM A WINDOW w AS (PARTITION BY Y)", &["k", "Total"]),
        ("SELECT sum(price) OVER Price AS n FROM shop WINDOW Price AS ()", &["n"]),
        ("SELECT p.price FROM shop p JOIN shop q USING (count)", &["Price"]),
        ("SELECT price FROM (VALUES (1)) AS v(price) UNION ALL SELECT price FROM shop", &["Price"]),
    ];
    let data = sample(0, 5);
    for (sql, names) in cases {
        let query = compile(sql, "").await;
        assert_eq!(query.schema.fields().iter().map(|field| field.name()).collect::<Vec<_>>(), *names, "{sql}");
        assert!(run(&query, &data).await.num_rows() > 0, "{sql}");
    }
}

#[tokio::test]
async fn a_table_is_built_after_those_that_it_reads() {
    let tables = "[tables]\n\
        last.sql = 'SELECT k FROM Middle WHERE k IN (SELECT k FROM b) AND k > (SELECT min(k) FROM middle)'\n\
        middle.sql = 'WITH last AS (SELECT k FROM c), a AS (SELECT k FROM a) SELECT k FROM last JOIN a USING (k)'";
    let program = Program::compile(&parse(&format!("{SOURCES}{tables}")).unwrap()).unwrap();
    let reads: Vec<_> = program.queries.iter().map(|query| format!("{} {:?}", query.table.name, query.reads)).collect();
    assert_eq!(reads, [r#"middle ["a", "c"]"#, r#"last ["b", "middle"]"#]);
}

#[tokio::test]
async fn the_rules_digest_changes_with_what_the_query_uses_and_nothing_else() {
    let text = format!("{SOURCES}[tables.t]\nsql = 'SELECT y, v FROM a WHERE v > $floor'\n");
    let query = async |text: &str| Program::compile(&parse(text).unwrap()).unwrap().queries.remove(0);
    let original = query(&text).await;
    assert!(!original.volatile);
    assert!(query(&text.replace("$floor", "random()")).await.volatile);
    for (from, to, changes) in [
        ("floor = 2", "floor = 3", true),
        ("v >", "v <", true),
        ("[tables.t]", "[tables.t]\npartition_by = 'y'", true),
        ("[tables.t]", "[tables.t]\nfile = 't.csv'", true),
        ("rate = 2.0", "rate = 3.0", false),
        ("[tables.t]", "# moved\n[tables.t]", false),
    ] {
        assert_eq!(query(&text.replace(from, to)).await.rules != original.rules, changes, "{to}");
    }
}

#[tokio::test]
async fn a_plan_gives_the_same_rows_after_serialization() {
    let worker = SessionStateBuilder::new_with_default_features()
        .with_scalar_functions(scalar_functions())
        .with_aggregate_functions(aggregate_functions())
        .build();
    let data = sample(3, 60);
    for sql in [
        "SELECT k, last_value(has_word(s, 'ab') ORDER BY y, m DESC), first_value(s ORDER BY d) IGNORE NULLS FROM a GROUP BY k",
        "SELECT last_value([v] ORDER BY y) FILTER (WHERE f), any_value(to_timestamp(v)), array_agg(v) FROM a",
        "SELECT v, w, now() FROM a JOIN b USING (k, y) WHERE v > (SELECT avg(w) FROM b) ORDER BY w LIMIT 9",
        "SELECT value, count(v) FROM range(3) LEFT JOIN a ON k = value GROUP BY value",
        "SELECT v, row_number() OVER (PARTITION BY k ORDER BY y) AS n FROM a WHERE s IN ('ab', $word, 'c', 'd', 'é')",
    ] {
        let query = compile(sql, "file = 't.json'").await;
        let plan = query.plan(&session_with_threads(2), &providers(&data, 0), now()).await.unwrap();
        let shown = displayable(plan.as_ref()).indent(false).to_string();
        for local_only in ["RoundRobin", "DynamicFilter", "ScalarSubquery"] {
            assert!(!shown.contains(local_only), "{shown}");
        }
        let received = physical_plan_from_bytes(&physical_plan_to_bytes(plan).unwrap(), &worker.task_ctx()).unwrap();
        let batches = collect(received, worker.task_ctx()).await.unwrap();
        assert_eq!(batches.iter().flat_map(lines).collect::<Vec<_>>(), lines(&run(&query, &data).await), "{sql}");
    }
}

#[tokio::test]
async fn the_second_attempt_joins_by_sorting_even_on_one_thread() {
    let query = compile("SELECT v, w FROM a JOIN b USING (k)", "").await;
    for (joins, operator) in [(Joins::Hash, "mode=CollectLeft"), (Joins::SortMerge, "SortMergeJoin")] {
        let plan = query.plan(&session(1, Arc::default(), joins), &providers(&sample(0, 9), 0), now()).await.unwrap();
        assert!(displayable(plan.as_ref()).indent(false).to_string().contains(operator), "{joins:?}");
    }
}

#[test]
fn the_deepest_queries_that_are_allowed_fit_a_thread_s_stack() {
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_stack_size(STACK_BYTES).build().unwrap();
    let deep = runtime.spawn(async {
        let data = sample(0, 3);
        let sum = vec!["v"; MAX_CHAIN - 1].join(" + ");
        let nested = (0..23).fold("a".to_owned(), |inner, _| format!("(SELECT * FROM {inner})"));
        let unions = vec!["SELECT y, v FROM a"; 51].join(" UNION ALL ");
        for (sql, rows) in
            [(format!("SELECT y, {sum} AS n FROM a"), 3), (format!("SELECT y, v FROM {nested}"), 3), (unions, 153)]
        {
            assert_eq!(run(&compile(&sql, "partition_by = 'y'").await, &data).await.num_rows(), rows);
        }
    });
    runtime.block_on(deep).unwrap();
}

#[tokio::test]
async fn the_example_in_the_job_file_reference_is_a_valid_job() {
    let reference = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../docs/job-file.md"));
    let example = reference.split("```toml\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let file = JobFile::new("job.toml".into(), Location::root(), example.into());
    let program = Program::compile(&Job::parse(file, &Overrides::default()).unwrap()).unwrap();
    assert_eq!(program.queries.iter().map(|query| query.alignment.is_ok()).collect::<Vec<_>>(), [true, false]);
}
