//! Each type and each column option.

use std::sync::Arc;

use arrow::array::{
    Date32Array, Decimal128Array, DictionaryArray, Float32Array, Float64Array, Int8Array, Int64Array, LargeStringArray,
    TimestampMillisecondArray, UInt64Array,
};
use arrow::datatypes::Int32Type;
use serde_json::{Value, json};
use thresher_tests::input::{jsonl, parquet, parquet_columns};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]:
        text_is_trimmed,
        int_is_whole,
        double_is_finite,
        date_is_a_day_of_the_calendar,
        parquet_values_are_judged_like_text;
    [local, cluster] because "each type and each option is sent to the workers":
        decimal_is_exact,
        bool_is_true_or_false,
        timestamp_is_an_instant,
        duration_is_iso_8601,
        case_changes_letters,
        digits_pad_a_code,
        format_reads_other_dates,
        an_optional_column_may_be_empty_but_not_invalid,
        on_invalid_warn_keeps_the_row,
        from_takes_the_first_that_is_present,
        missing_lists_further_empty_texts,
        parquet_types_become_the_declared_ones;
}

const MISSING: &str = "v.missing";
const INVALID: &str = "v.invalid";

fn project<'a>(backend: &'a Backend, column: &str) -> Project<'a> {
    Project::new(backend, &format!("[sources.s.columns]\nv = {column}\n[tables.t]\nsql = 'SELECT * FROM s'"))
}

/// Reads `[given, wanted]` pairs into a column. What is wanted is the stored value, or the reason for rejection.
#[track_caller]
fn assert_reads(backend: &Backend, column: &str, cases: Value) {
    let cases = cases.as_array().unwrap();
    let job = format!("[sources.s.columns]\nn = 'int'\nv = {column}\n[tables.t]\nsql = 'SELECT * FROM s'");
    let project = Project::new(backend, &job);
    project
        .input("s/a.jsonl", jsonl(cases.iter().enumerate().map(|(n, case)| json!({"n": n, "v": case[0]})).collect()));
    project.submit(&[]).succeeds();

    let (accepted, rejected) =
        (project.output().table("t").select("n, v"), project.output().rejected("s").reasons("n"));
    let rows = [accepted.as_array().unwrap().clone(), rejected.as_array().unwrap().clone()].concat();
    assert_eq!(rows.len(), cases.len());
    let wrong: Vec<_> = rows
        .iter()
        .map(|row| (&cases[row[0].as_u64().unwrap() as usize], &row.as_array().unwrap()[1..]))
        .filter(|(case, got)| *got != [case[1].clone()])
        .map(|(case, got)| format!("{} gave {}, not {}", case[0], json!(got), case[1]))
        .collect();
    assert!(wrong.is_empty(), "{column}: {wrong:#?}");
}

fn text_is_trimmed(backend: &Backend) {
    let cases = json!([
        ["plain", "plain"],
        [" \t two  words\r\n", "two  words"],
        ["Crème \"brûlée\" 🍮", "Crème \"brûlée\" 🍮"],
        [12, "12"],
        [["one", "two"], "one\ntwo"],
        ["", MISSING],
        ["   ", MISSING],
        [null, MISSING],
    ]);
    assert_reads(backend, "'text'", cases);
}

fn int_is_whole(backend: &Backend) {
    let cases = json!([
        [7, 7],
        [" -7 ", -7],
        [2023.0, 2023],
        ["2023.0", 2023],
        [i64::MAX, i64::MAX],
        [i64::MIN, i64::MIN],
        ["9007199254740993", 9_007_199_254_740_993_i64],
        [u64::MAX, INVALID],
        [2.5, INVALID],
        ["2.5", INVALID],
        ["seven", INVALID],
        ["7 kg", INVALID],
        ["NaN", INVALID],
        [{"a": 1}, INVALID],
        ["", MISSING],
    ]);
    assert_reads(backend, "'int'", cases);
}

fn double_is_finite(backend: &Backend) {
    let cases = json!([
        [0.1, 0.1],
        [3, 3.0],
        [" -2.5 ", -2.5],
        ["1e3", 1000.0],
        ["NaN", INVALID],
        ["inf", INVALID],
        ["-Infinity", INVALID],
        ["1e999", INVALID],
        ["much", INVALID],
        [null, MISSING],
    ]);
    assert_reads(backend, "'double'", cases);
}

fn decimal_is_exact(backend: &Backend) {
    let cases = json!([[1.25, 1.25], ["-999.99", -999.99], [7, 7.0], [1000, INVALID], ["NaN", INVALID], ["", MISSING]]);
    assert_reads(backend, "'decimal(5,2)'", cases);

    let job = "[sources.s.columns]\nv = 'decimal(30,2)'\n[tables.t]\nsql = 'SELECT sum(v)::text AS v FROM s'";
    let project = Project::new(backend, job);
    project.input("s/a.jsonl", "{\"v\": 12345678901234567890.10}\n{\"v\": 0.2}\n").submit(&[]).succeeds();
    assert_eq!(project.output().table("t").column("v"), json!(["12345678901234567890.30"]));
}

fn bool_is_true_or_false(backend: &Backend) {
    let cases =
        json!([[true, true], [false, false], ["true", true], [" FALSE ", false], ["maybe", INVALID], [7, INVALID]]);
    assert_reads(backend, "'bool'", cases);
}

fn date_is_a_day_of_the_calendar(backend: &Backend) {
    let cases = json!([
        ["2024-02-29", "2024-02-29"],
        [" 1969-12-31 ", "1969-12-31"],
        ["2023-02-29", INVALID],
        ["2023-13-01", INVALID],
        ["yesterday", INVALID],
        ["", MISSING],
    ]);
    assert_reads(backend, "'date'", cases);
}

fn timestamp_is_an_instant(backend: &Backend) {
    let job = "[sources.s.columns]\nv = 'timestamp'\n[tables.t]\nsql = \"SELECT to_char(v, '%F %T%.6f') AS v FROM s\"";
    let given =
        ["2024-03-01T10:00:00Z", "2024-03-01 11:00:00.123456", "2024-03-01T01:30:00+02:00", "2024-03-01T25:00:00"];
    let project = Project::new(backend, job);
    project.input("s/a.jsonl", jsonl(given.iter().map(|v| json!({"v": v})).collect())).submit(&[]).succeeds();
    assert_eq!(
        project.output().table("t").column("v"),
        json!(["2024-02-29 23:30:00.000000", "2024-03-01 10:00:00.000000", "2024-03-01 11:00:00.123456"])
    );
    assert_eq!(project.output().rejected("s").reasons("_row"), json!([[4, INVALID]]));
}

fn duration_is_iso_8601(backend: &Backend) {
    let cases = json!([
        ["PT1H30M", 5400.0],
        ["PT950M", 57000.0],
        ["P1DT2H", 93600.0],
        ["P1W", 604800.0],
        ["PT1.5H", 5400.0],
        ["P0Y0M0DT0H35M0.000S", 2100.0],
        [" pt1h30m ", 5400.0],
        ["PT0S", 0.0],
        ["", MISSING],
        ["P", MISSING],
        ["PT", MISSING],
        ["pt", MISSING],
        ["P1M", INVALID],
        ["P1Y", INVALID],
        ["-PT5M", INVALID],
        ["PT-5M", INVALID],
        ["PT5", INVALID],
        ["PTM", INVALID],
        ["P1H", INVALID],
        ["PT5M1H", INVALID],
        ["PT5M or so", INVALID],
        ["20 minutes", INVALID],
        ["30", INVALID],
    ]);
    assert_reads(backend, "'duration'", cases);
}

fn case_changes_letters(backend: &Backend) {
    assert_reads(backend, "{ type = 'text', case = 'lower' }", json!([[" MiXed ", "mixed"], ["ÉCLAIR", "éclair"]]));
    assert_reads(backend, "{ type = 'text', case = 'upper' }", json!([[" MiXed ", "MIXED"], ["éclair", "ÉCLAIR"]]));
}

fn digits_pad_a_code(backend: &Backend) {
    let cases = json!([
        [1001, "01001"],
        ["1001", "01001"],
        [1001.0, "01001"],
        [" 01001 ", "01001"],
        [0, "00000"],
        [123456, INVALID],
        [-1001, INVALID],
        [1001.5, INVALID],
        ["10A1", INVALID],
        ["", MISSING],
    ]);
    assert_reads(backend, "{ type = 'text', digits = 5 }", cases);
}

fn format_reads_other_dates(backend: &Backend) {
    let cases = json!([["03/04/2021", "2021-04-03"], ["31/12/1999", "1999-12-31"], ["12/31/1999", INVALID]]);
    assert_reads(backend, "{ type = 'date', format = '%d/%m/%Y' }", cases);
}

fn an_optional_column_may_be_empty_but_not_invalid(backend: &Backend) {
    assert_reads(
        backend,
        "{ type = 'int', optional = true }",
        json!([[1, 1], [null, null], [" ", null], ["x", INVALID]]),
    );
}

fn on_invalid_warn_keeps_the_row(backend: &Backend) {
    let project = project(backend, "{ type = 'int', on_invalid = 'warn' }");
    project.input("s/a.jsonl", jsonl(json!([{"v": 1}, {"v": "x"}, {"v": null}])));
    let outcome = project.submit(&[]).succeeds();
    assert_eq!(outcome.counts("s"), [3, 2, 1, 1]);
    assert_eq!(project.output().table("t").column("v"), json!([null, 1]));
    assert_eq!(project.output().warned("s").reasons("_row"), json!([[2, INVALID]]));
    assert_eq!(project.output().rejected("s").reasons("_row"), json!([[3, MISSING]]));
}

fn from_takes_the_first_that_is_present(backend: &Backend) {
    let project = project(backend, "{ type = 'int', from = ['new', 'old.inner.value'] }");
    let records = json!([
        {"new": 1},
        {"old": {"inner": {"value": 2}}},
        {"old": {"inner": {"value": -1}}, "new": 3},
        {"v": -1, "old": {"value": -1}},
    ]);
    project.input("s/a.jsonl", jsonl(records));
    project.input("s/b.parquet", parquet(json!([{"old": {"inner": {"value": 4}}}])));
    project.input("s/c.csv", "other,new\n-1,5\n").submit(&[]).succeeds();
    assert_eq!(project.output().table("t").column("v"), json!([1, 2, 3, 4, 5]));
    assert_eq!(project.output().rejected("s").reasons("_row"), json!([[4, MISSING]]));
}

fn missing_lists_further_empty_texts(backend: &Backend) {
    let job = r#"
        [sources.s]
        missing = ["(D)", "n.a."]
        columns = { amount = "double", note = { type = "text", optional = true } }
        [tables.t]
        sql = "SELECT * FROM s"
    "#;
    let records = json!([{"amount": " (D) ", "note": "a"}, {"amount": "1", "note": "n.a."}, {"amount": "(Z)"}]);
    let project = Project::new(backend, job);
    project.input("s/a.jsonl", jsonl(records.clone())).input("s/b.parquet", parquet(records));
    assert_eq!(project.submit(&[]).succeeds().checks("s"), json!({"amount.missing": 2, "amount.invalid": 2}));
    assert_eq!(project.output().table("t").select("amount, note"), json!([[1.0, null], [1.0, null]]));
}

fn parquet_types_become_the_declared_ones(backend: &Backend) {
    let job = r#"
        [sources.s.columns]
        small = "int"
        single = "double"
        money = "decimal(10,2)"
        label = "text"
        long = "text"
        code = { type = "text", digits = 5 }
        day = "date"
        at = "timestamp"
        [tables.t]
        sql = "SELECT * EXCLUDE (at), to_unixtime(at) AS at FROM s"
    "#;
    let file = parquet_columns(vec![
        ("small", Arc::new(Int8Array::from(vec![-5]))),
        ("single", Arc::new(Float32Array::from(vec![1.5]))),
        ("money", Arc::new(Decimal128Array::from(vec![125]).with_precision_and_scale(5, 1).unwrap())),
        ("label", Arc::new(DictionaryArray::<Int32Type>::from_iter([" a "]))),
        ("long", Arc::new(LargeStringArray::from(vec!["b "]))),
        ("code", Arc::new(Float64Array::from(vec![1001.0]))),
        ("day", Arc::new(Date32Array::from(vec![31]))),
        ("at", Arc::new(TimestampMillisecondArray::from(vec![60_000]).with_timezone("+02:00"))),
    ]);
    let project = Project::new(backend, job);
    project.input("s/a.parquet", file).submit(&[]).succeeds();
    assert_eq!(
        project.output().table("t").select("small, single, money, label, long, code, day, at"),
        json!([[-5, 1.5, 12.5, "a", "b", "01001", "1970-02-01", 60]])
    );
}

fn parquet_values_are_judged_like_text(backend: &Backend) {
    let project = Project::new(backend, "[sources.s.columns]\nn = 'int'\nx = 'double'\nwhole = 'int'\nbig = 'int'");
    let file = parquet_columns(vec![
        ("n", Arc::new(Int64Array::from(vec![1, 2, 3, 4]))),
        ("x", Arc::new(Float64Array::from(vec![Some(1.0), Some(f64::NAN), Some(f64::NEG_INFINITY), None]))),
        ("whole", Arc::new(Float64Array::from(vec![1.0, 2.5, 3.0, 1e30]))),
        ("big", Arc::new(UInt64Array::from(vec![1, 2, u64::MAX, 4]))),
    ]);
    project.input("s/a.parquet", file).submit(&[]).succeeds();
    assert_eq!(
        project.output().rejected("s").reasons("n"),
        json!([[2, "whole.invalid", "x.invalid"], [3, "big.invalid", "x.invalid"], [4, "whole.invalid", "x.missing"]])
    );
}
