//! `init` loses and changes no value, and its job rejects no row of the sample.

use serde_json::{Value, json};
use thresher_tests::{Backend, Project, scenarios};

use super::{rows, write};

scenarios! {
    [local]:
        text_files_keep_every_value,
        nested_values_are_kept_in_every_format,
        each_sheet_is_a_source;
}

/// Infers a job, runs it, and returns its text.
#[track_caller]
fn infer_and_run(project: &Project) -> String {
    let job = project.run_alone(&["init", "data"], "").succeeds().stdout;
    let report = project.write("job.toml", &job).submit(&[]).succeeds().report();
    assert!(report["sources"].as_object().unwrap().values().all(|source| source["rejected"] == 0), "{job}\n{report}");
    job
}

fn text_files_keep_every_value(backend: &Backend) {
    let mostly =
        |last: &str| format!("id,v\n{}99,{last}\n", String::from_iter((1..30).map(|id| format!("{id},{id}\n"))));
    let (word, nan) = (mostly("At-Large"), mostly("NaN"));
    let numbered = |value: fn(i32) -> Value, last: Value| {
        Value::from_iter((1..30).map(|id| json!([id, value(id)])).chain([json!([99, last])]))
    };
    for (name, content, expected, note) in [
        (
            "a.csv",
            "id,Year,year\n1,2021,2019\n2,2020,\n",
            json!([[1, 2021, 2019], [2, 2020, null]]),
            "from = [\"Year\"]",
        ),
        ("a.jsonl", "{\"a b\": 1, \"a_b\": 2}\n{\"a b\": 3}\n", json!([[1, 2], [3, null]]), "from = [\"a b\"]"),
        ("a.csv", ",n,n\nNorth,1,2\n", json!([["North", 1, 2]]), "\"#3\""),
        ("a.csv", "1001,Ada\n1002,Bo\n", json!([[1001, "Ada"], [1002, "Bo"]]), "header = false"),
        (
            "a.csv",
            "# Station 12, Leeds\n# units: mm, daily\nday,rain\n1,1.5\n# gap\n2,2.5\n",
            json!([[1, 1.5], [2, 2.5]]),
            "comment = \"#\"",
        ),
        ("a.csv", "id,rain\n,mm\n1,1.5\n2,2.5\n", json!([[1, "1.5"], [2, "2.5"], [null, "mm"]]), "a line of units"),
        ("a.csv", "region,n\nNorth,10\nSouth,20\nTotal,30\n", json!([["North", 10], ["South", 20]]), "skip_footer = 1"),
        ("a.csv", "id,n\n1,10\n2,20\n(2 rows)\n", json!([[1, 10], [2, 20]]), "skip_footer = 1"),
        ("a.csv", "strand,x\n+,1.5\n-,-\n", json!([["+", 1.5], ["-", null]]), "missing = [\"-\"]"),
        (
            "a.csv",
            "phone,code,host\n+4915100000001,018.82,192.168.100.200\n",
            json!([["+4915100000001", "018.82", "192.168.100.200"]]),
            "may be \"int\"",
        ),
        ("a.csv", "id,x\n1,$5\n2,($7.50)\n", json!([[1, "$5"], [2, "($7.50)"]]), "symbols = [\"$\"]"),
        ("a.csv", "firm,land,n\nBP,UK,20\nTotal,FR,27\n", json!([["BP", "UK", 20], ["Total", "FR", 27]]), "firm = "),
        ("a.csv", "firm,n\nBP,20\nShell,30\nTotal,17\n", json!([["BP", 20], ["Shell", 30], ["Total", 17]]), "firm = "),
        (
            "a.csv",
            "x,sizes\n1.234,\"1,2\"\n2.345,\"3,4\"\n",
            json!([[1.234, "1,2"], [2.345, "3,4"]]),
            "decimal = \".\"",
        ),
        ("a.csv", "cc,version,ids\n+49,1.10,\"101,102\"\n", json!([["+49", "1.10", "101,102"]]), "dialling codes"),
        ("a.csv", "Sales,,\nid,a,b\n1,x,y\n", json!([[1, "x", "y"]]), "from \"Sales\" on"),
        ("a.json", "{\"no\": \"A1\", \"items\": [{\"n\": 1}]}", json!([["A1", [{"n": 1}]]]), "\"list\""),
        ("a.jsonl", "{\"o\": {\"a\": 1}, \"o.a\": 2}\n", json!([[{"a": 1}, 2]]), "\"struct\""),
        ("a.csv", &word, numbered(|id| id.to_string().into(), json!("At-Large")), "as \"int\", 1 would be rejected"),
        ("a.csv", &nan, numbered(Value::from, json!(null)), "missing = [\"NaN\"]"),
        ("a.json", "{\"count\": 2, \"data\": [{\"id\": 1}, {\"id\": 2}]}", json!([[1], [2]]), "records = \"data\""),
        (
            "a.jsonl",
            "{\"id\": 1, \"v\": \" a\", \"w\": {\"x\": 1}}\n{\"id\": 2, \"v\": \"b\", \"w\": 5}\n",
            json!([[1, " a", "{\"x\": 1}"], [2, "b", "5"]]),
            "trim = false",
        ),
    ] {
        let project = Project::empty(backend);
        let job = infer_and_run(project.input(&format!("s/{name}"), content));
        assert!(job.contains(note), "{job}");
        assert_eq!(rows(&project, "SELECT * FROM clean_s"), expected, "{job}");
    }
}

fn nested_values_are_kept_in_every_format(backend: &Backend) {
    for kept in ["a.jsonl", "a.parquet", "a.avro"] {
        let project = Project::empty(backend);
        write(&project, "orders");
        ["a.jsonl", "a.parquet", "a.avro"]
            .iter()
            .filter(|name| **name != kept)
            .for_each(|name| _ = project.remove(&format!("data/s/{name}")));
        let job = infer_and_run(&project);
        let items = json!([{"sku": "s0", "qty": "x"}, {"sku": "s1", "qty": "x"}, {"sku": "s2", "qty": "x"}]);
        let found = rows(&project, "SELECT tags, address_town, items FROM clean_s WHERE id = 7");
        assert_eq!(found, json!([[["a", " b "], "T7", items]]), "{job}");
    }
}

fn each_sheet_is_a_source(backend: &Backend) {
    let project = Project::empty(backend);
    write(&project, "sheets");
    let job = infer_and_run(&project);
    assert_eq!(rows(&project, "SELECT id, n FROM clean_jan"), json!([[1, 10]]), "{job}");
    assert_eq!(rows(&project, "SELECT id, n FROM clean_feb"), json!([[2, 20], [3, null]]), "{job}");
}
