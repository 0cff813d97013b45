//! What is proven to be aligned, and that building it by partition gives the whole table.

use arrow::array::AsArray;
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int64Type;

use super::*;
use crate::Unaligned;

/// A query that is partitioned by `y`, and the inputs that it restricts.
const BY_YEAR: &[(&str, &str)] = &[
    ("SELECT * FROM a", "a[0]"),
    ("SELECT m AS y, v FROM a WHERE y > 0 ORDER BY v", "a[1]"),
    ("SELECT y, now() AS loaded FROM b", "b[1]"),
    ("SELECT DISTINCT y, k FROM a", "a[0]"),
    ("SELECT DISTINCT ON (y, k) y, v FROM a ORDER BY y, k, v", ""),
    ("SELECT k, y, sum(v), count(DISTINCT s) FROM a GROUP BY k, y HAVING count(*) > 1", "a[0]"),
    ("SELECT y, last_value(v ORDER BY m) FROM a GROUP BY y", "a[0]"),
    ("SELECT y, v, rank() OVER (PARTITION BY k, y ORDER BY v), row_number() OVER (PARTITION BY y) FROM a", "a[0]"),
    ("SELECT y, unnest([k, v]) AS n FROM a", "a[0]"),
    ("SELECT y, v FROM a UNION ALL SELECT y, w FROM b", "a[0] b[1]"),
    ("SELECT y, v FROM a UNION SELECT y, w FROM b", "a[0] b[1]"),
    ("SELECT y, v FROM a EXCEPT SELECT y, w FROM b", "a[0] b[1]"),
    ("SELECT y, v FROM a INTERSECT SELECT y, w FROM b", "a[0] b[1]"),
    ("SELECT a.y, v, w FROM a JOIN b ON a.y = b.y AND a.k = b.k", "a[0] b[1]"),
    ("SELECT b.y, v, w FROM a, b WHERE a.y = b.y AND v < w", "a[0] b[1]"),
    ("SELECT y, v, w FROM a JOIN b USING (y, k)", "a[0] b[1]"),
    ("SELECT a.y, v, w FROM a JOIN b ON a.y IS NOT DISTINCT FROM b.y", "a[0]"),
    ("SELECT a.y, v, w FROM a JOIN b ON a.y = b.m", "a[0] b[0]"),
    ("SELECT a.y, v, w FROM a JOIN b ON a.y = b.y + 1", "a[0]"),
    ("SELECT c.y, v, label FROM c JOIN a ON a.y = c.y", "a[0]"),
    ("SELECT a.y, label FROM a CROSS JOIN c", "a[0]"),
    ("SELECT a.y, v, w FROM a LEFT JOIN b ON a.y = b.y AND a.k = b.k AND w > 2", "a[0] b[1]"),
    ("SELECT a.y, v, w FROM a LEFT JOIN b ON a.k = b.k", "a[0]"),
    ("SELECT b.y, v, w FROM a RIGHT JOIN b ON a.y = b.y AND a.k = b.k", "a[0] b[1]"),
    ("SELECT y, v FROM a WHERE k IN (SELECT k FROM b WHERE w = 1)", "a[0]"),
    ("SELECT y, v FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE a.y = b.y AND a.k = b.k)", "a[0] b[1]"),
    ("SELECT y, v FROM a WHERE v = 1 OR EXISTS (SELECT 1 FROM b WHERE a.y = b.y AND a.k = b.k)", "a[0] b[1]"),
    // The proof does not see through the rewrite that keeps NOT IN right with nulls.
    ("SELECT y, v FROM a WHERE y NOT IN (SELECT y FROM b WHERE w = 1 AND k = 1)", ""),
    ("SELECT y, v FROM a WHERE v > (SELECT avg(w) FROM b)", "a[0]"),
    ("SELECT y, (SELECT count(*) FROM b WHERE b.y = a.y AND b.k = a.k) AS n FROM a", "a[0] b[1]"),
    ("SELECT p.y, p.v, q.v AS other FROM a p JOIN a q ON p.y = q.y AND p.k = q.k", "a[0]"),
    ("WITH b AS (SELECT * FROM a) SELECT y, v FROM b", "a[0]"),
    ("SELECT y, value FROM a CROSS JOIN range(2)", "a[0]"),
    // Built whole.
    ("SELECT p.y, p.v - q.v AS growth FROM a p JOIN a q ON p.y = q.y + 1 AND p.k = q.k", ""),
    ("SELECT p.y, q.v FROM a p JOIN a q ON p.y = q.m", ""),
    ("SELECT y, rank() OVER (ORDER BY v) FROM a", ""),
    ("SELECT y, sum(v) OVER (PARTITION BY y), lag(v) OVER (PARTITION BY k ORDER BY y) FROM a", ""),
    ("SELECT y + 1 AS y, v FROM a", ""),
    ("SELECT k AS y, v FROM a", ""),
    ("SELECT y, label FROM c", ""),
    ("SELECT max(y) AS y, k FROM a GROUP BY k", ""),
    ("SELECT y, sum(v) FROM a GROUP BY ROLLUP (y)", ""),
    ("SELECT y, k, sum(v) FROM a GROUP BY y, CUBE (k)", ""),
    ("SELECT y, v FROM a ORDER BY v LIMIT 5", ""),
    ("SELECT y, v FROM (SELECT * FROM a LIMIT 5)", ""),
    ("SELECT y, v FROM a OFFSET 5", ""),
    ("SELECT y, v FROM a WHERE v > (SELECT avg(v) FROM a)", ""),
    ("SELECT y, v FROM a UNION ALL SELECT y, k FROM c", ""),
    ("SELECT y, v FROM a UNION ALL SELECT m, v FROM a", ""),
    ("SELECT y, v FROM a UNION ALL SELECT 1, 1", ""),
    ("SELECT y, v FROM a UNION ALL SELECT y, k FROM c WHERE now() > '2200-01-01'", ""),
    ("SELECT y, v FROM a UNION ALL SELECT y, k FROM c WHERE current_date > '2200-01-01'", ""),
    ("SELECT b.y, v FROM a LEFT JOIN b ON a.y = b.y AND a.k = b.k", ""),
    ("SELECT a.y, label FROM c LEFT JOIN a ON a.y = c.y", ""),
    ("SELECT c.y, v FROM c LEFT JOIN a ON a.y = c.y", ""),
    ("SELECT y, k FROM c WHERE NOT EXISTS (SELECT 1 FROM a WHERE a.y = c.y)", ""),
    ("SELECT a.y, w FROM a FULL JOIN b ON a.y = b.y", ""),
    ("SELECT unnest([y, m]) AS y, v FROM a", ""),
    ("WITH RECURSIVE r AS (SELECT y, v FROM a UNION ALL SELECT y, v + 1 FROM r WHERE v < 3) SELECT * FROM r", ""),
];

const BY_MONTH: &[(&str, &str)] = &[
    ("SELECT m, v, y FROM a", "a[0, 1]"),
    ("SELECT a.y, b.m, v, w FROM a JOIN b ON a.y = b.y AND a.m = b.m", "a[0, 1] b[1, 0]"),
    ("SELECT a.y, a.m, v, w FROM a LEFT JOIN b ON a.y = b.y AND a.k = b.k", "a[0, 1]"),
    ("SELECT a.y, b.m, v, w FROM a JOIN b ON a.y = b.y", "b[1, 0]"),
    ("SELECT a.y, b.m, v, w FROM a JOIN b ON a.k = b.k", ""),
    ("SELECT y, m, sum(v) OVER (PARTITION BY y) FROM a", ""),
    ("SELECT y, y AS m, v FROM a", ""),
];

fn describe_alignment(query: &Query) -> String {
    let inputs = query.alignment.iter().flatten().map(|(name, positions)| format!("{name}{positions:?}"));
    inputs.collect::<Vec<_>>().join(" ")
}

fn rows_with(batch: &RecordBatch, columns: &[usize], values: &[Option<i64>]) -> RecordBatch {
    let value = |column: usize, row| {
        let numbers = batch.column(column).as_primitive::<Int64Type>();
        batch.column(column).is_valid(row).then(|| numbers.value(row))
    };
    let wanted = |row| Some(columns.iter().map(|&column| value(column, row)).eq(values.iter().copied()));
    filter_record_batch(batch, &(0..batch.num_rows()).map(wanted).collect()).unwrap()
}

async fn check(cases: &[(&str, &str)], keys: &str, partitions: &[Vec<Option<i64>>]) {
    let job = parse(SOURCES).unwrap();
    for (seed, (sql, expected)) in cases.iter().enumerate() {
        let query = compile(sql, keys).await;
        assert_eq!(describe_alignment(&query), *expected, "{sql}");
        let Ok(aligned) = &query.alignment else { continue };
        let data = sample(seed as u64, 40);
        let whole = run(&query, &data).await;
        for values in partitions {
            let mut restricted = data.clone();
            for (name, positions) in aligned {
                let source = job.source(name).unwrap();
                let columns: Vec<usize> = positions.iter().map(|&at| source.partition_columns[at]).collect();
                restricted.insert(name.clone(), rows_with(&data[name], &columns, values));
            }
            let expected = rows_with(&whole, &query.partition_columns, values);
            assert_eq!(sorted_lines(&run(&query, &restricted).await), sorted_lines(&expected), "{sql} for {values:?}");
        }
    }
}

const VALUES: [Option<i64>; 4] = [None, Some(0), Some(1), Some(2)];

#[tokio::test]
async fn a_table_built_by_year_equals_the_whole() {
    check(BY_YEAR, "partition_by = 'y'", &VALUES.map(|year| vec![year])).await;
}

#[tokio::test]
async fn a_table_built_by_month_equals_the_whole() {
    let months: Vec<_> = VALUES.iter().flat_map(|&year| VALUES.map(|month| vec![year, month])).collect();
    check(BY_MONTH, "partition_by = ['y', 'm']", &months).await;
}

#[tokio::test]
async fn the_examples_are_built_by_partition() {
    let mut found = Vec::new();
    for text in EXAMPLES {
        let program = Program::compile(&parse(text).unwrap()).unwrap();
        found
            .extend(program.queries.iter().map(|query| format!("{}: {}", query.table.name, describe_alignment(query))));
    }
    let expected = [
        "field_level_production: county_crop_abandonment[0] crop_yield[0]",
        "county_rollup: field_level_production[0]",
        "recipes: recipe_changes[0, 1, 2]",
        "current_recipes: ",
        "report: ",
    ];
    assert_eq!(found, expected);
}

#[tokio::test]
async fn a_table_that_is_built_whole_names_the_operator_or_column() {
    let cases = [
        ("SELECT y + 1 AS y, v FROM a", "`y` is computed by an expression"),
        ("SELECT k AS y, v FROM a", "`y` comes from `k`, by which `a` is not partitioned"),
        ("SELECT max(y) AS y, k FROM a GROUP BY k", "`y` is not a plain column of GROUP BY"),
        ("SELECT y, rank() OVER (ORDER BY v) FROM a", "the window function `rank` has no PARTITION BY `y`"),
        ("SELECT y, sum(v) OVER (PARTITION BY k) FROM a", "the window function `sum` has no PARTITION BY `y`"),
        ("SELECT y, sum(v) FROM a GROUP BY ROLLUP (y)", "it has ROLLUP, CUBE or GROUPING SETS"),
        ("SELECT DISTINCT ON (y, k) y, v FROM a ORDER BY y, k, v", "it has DISTINCT ON"),
        ("SELECT y, v FROM a ORDER BY v LIMIT 5", "it has a LIMIT or an OFFSET"),
        ("SELECT a.y, w FROM a FULL JOIN b ON a.y = b.y", "it has a FULL JOIN"),
        ("SELECT unnest([y, m]) AS y, v FROM a", "`y` comes from `unnest`"),
        ("SELECT value AS y, 1 AS v FROM range(3)", "`y` comes from no source or table"),
        ("SELECT p.y, q.v FROM a p JOIN a q ON p.y = q.m", "`a` is read twice, for different partitions"),
        (
            "SELECT b.y, v FROM a LEFT JOIN b ON a.y = b.y AND a.k = b.k",
            "`y` comes from the side of an outer join that is null where nothing matches",
        ),
        (
            "WITH RECURSIVE r AS (SELECT y, v FROM a UNION ALL SELECT y, v + 1 FROM r WHERE v < 3) SELECT * FROM r",
            "it has a recursive query",
        ),
    ];
    for (sql, cause) in cases {
        assert_eq!(compile(sql, "partition_by = 'y'").await.alignment.unwrap_err().to_string(), cause, "{sql}");
    }
    let by_month = [
        ("SELECT y, y AS m, v FROM a", Unaligned::Repeated { column: "m".into() }),
        ("SELECT a.y, b.m, v, w FROM a JOIN b ON a.k = b.k", Unaligned::NotJoinKey { column: "m".into() }),
    ];
    for (sql, cause) in by_month {
        assert_eq!(compile(sql, "partition_by = ['y', 'm']").await.alignment, Err(cause), "{sql}");
    }
}
