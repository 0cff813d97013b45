//! Lists, structs and JSON values, and records that lie under a key.

use serde_json::{Value, json};
use thresher_tests::input::jsonl;
use thresher_tests::{Backend, Project, scenarios};

use super::{job, project, rows, write};

scenarios! {
    [local]:
        a_bad_element_rejects_its_row,
        fields_take_the_options_of_columns,
        each_sees_the_element_and_its_row,
        a_sensitive_field_hides_its_column,
        stored_rows_keep_what_failed_in_them,
        fields_and_paths_are_written_as_elsewhere,
        missing_and_new_fields_are_noticed,
        a_csv_file_keeps_lists_apart,
        a_broken_envelope_stops_the_run;
    [local, cluster] because "workers decode nested values, and run the functions on them":
        every_format_gives_the_same_lines,
        json_values_are_kept_and_queried,
        records_under_a_key_are_split_like_any;
}

const ITEMS: &str = "id = 'int'\nitems = { type = 'list', columns = { sku = 'text', qty = 'int' } }";

fn every_format_gives_the_same_lines(backend: &Backend) {
    let columns = format!(
        "{ITEMS}\ntags = 'list<text>'\naddress = {{ type = 'struct', optional = true, columns = {{ Town = 'text' }} }}
         prices = {{ type = 'list', columns = {{ key = 'text', value = 'int' }} }}
         price = {{ type = 'struct', from = 'prices', columns = {{ eur = 'int' }} }}
         all = {{ type = 'json', from = 'prices' }}"
    );
    let lines = "[tables.lines]\nsql = '''SELECT id, item.sku AS sku, item.qty AS qty, town, tag, total AS price FROM (
        SELECT id, unnest(items) AS item, address.town AS town, tags[2] AS tag,
               prices[1].value + price.eur + json_get_int(\"all\", 'eur') AS total FROM t)'''";
    let project = Project::new(backend, &(job("", &columns) + lines));
    write(&project, "orders");
    let outcome = project.submit(&["--split-size", "300"]).succeeds();
    assert_eq!((outcome.counts("s"), outcome.checks("s")), ([120, 117, 3, 0], json!({"items.qty.invalid": 3})));

    let line = |id: i64, k: i64| {
        json!([
            id,
            format!("s{k}"),
            id + k,
            (id % 3 > 0).then(|| format!("T{id}")),
            (id % 2 == 1).then_some("b"),
            3 * id
        ])
    };
    let expected = (1..=40).filter(|id| *id != 7).flat_map(|id| (0..id % 4).flat_map(move |k| vec![line(id, k); 3]));
    assert_eq!(project.output().table("lines").select("id, sku, qty, Town, tag, price"), Value::from_iter(expected));
}

fn a_bad_element_rejects_its_row(backend: &Backend) {
    let project = project(backend, "", &format!("{ITEMS}\nmarks = {{ type = 'list<list<int>>', optional = true }}"));
    let item = json!({"sku": "a", "qty": 1});
    let records = json!([
        {"id": 1, "items": [], "marks": [[1, null], []]},
        {"id": 2, "items": [item, {"sku": "b", "qty": "many"}, {"qty": 1.5}]},
        {"id": 3, "items": [item, null]},
        {"id": 4, "items": item},
        {"id": 5},
        {"id": 6, "items": [item], "marks": [[1], ["x"]]},
        {"id": 7, "items": json!([item]).to_string()},
    ]);
    project
        .input("s/a.jsonl", jsonl(records))
        .input("s/b.csv", "id,items\n8,\"[{\"\"sku\"\":\"\"a\"\",\"\"qty\"\":1}]\"\n9,a\n");
    project.submit(&[]).succeeds();
    let expected = json!([
        [2, ["items.sku.missing", "items.qty.invalid"]],
        [3, ["items.invalid"]],
        [4, ["items.invalid"]],
        [5, ["items.missing"]],
        [6, ["marks.invalid"]],
        [9, ["items.invalid"]]
    ]);
    assert_eq!(project.output().rejected("s").select("id, _errors"), expected);
    assert_eq!(
        rows(&project, "SELECT * FROM t"),
        json!([[1, [], [[1, null], []]], [7, [item], null], [8, [item], null]])
    );
}

fn fields_take_the_options_of_columns(backend: &Backend) {
    let columns = "[sources.s.columns.box]\ntype = 'struct'\n[sources.s.columns.box.columns]
        code = { type = 'text', digits = 4, from = ['zip', 'place.zip'] }
        days = 'list<date>'
        parts = { type = 'list', columns = { weight = 'double', n = { type = 'int', on_invalid = 'warn' } } }
        price = { type = 'decimal(9,2)', symbols = ['$'], missing = ['-'], optional = true }";
    let project = project(backend, "", columns);
    let first = json!({"zip": 12, "days": ["03/04/2024"], "parts": [{"weight": "1.234", "n": "x"}], "price": "($5)"});
    let second =
        json!({"place": {"ZIP": "7"}, "days": ["25/04/2024"], "parts": [{"weight": "2,5", "n": 1}], "price": "-"});
    let outcome = project.input("s/a.jsonl", jsonl(json!([{"box": first}, {"box": second}]))).submit(&[]).succeeds();
    assert_eq!((outcome.counts("s"), outcome.checks("s")), ([2, 2, 0, 1], json!({"box.parts.n.invalid": 1})));
    let found = rows(
        &project,
        "SELECT box.code AS code, box.days AS days, box.parts AS parts, CAST(box.price AS DOUBLE) AS price FROM t",
    );
    let expected = json!([
        ["0007", ["2024-04-25"], [{"weight": 2.5, "n": 1}], null],
        ["0012", ["2024-04-03"], [{"weight": 1234.0, "n": null}], -5.0]
    ]);
    assert_eq!(found, expected);
}

fn each_sees_the_element_and_its_row(backend: &Backend) {
    let columns = "id = 'int'\nmost = 'int'
        items = { type = 'list', columns = { id = 'int', sizes = { type = 'list<int>', optional = true } } }
        [sources.s.checks]
        within = { each = 'items', expect = 'id <= most' }
        sized = { each = 'items.sizes', expect = '10 / sizes >= id' }";
    let project = project(backend, "", columns);
    let records = json!([
        {"id": 100, "most": 5, "items": [{"id": 5, "sizes": [1, 2]}, {"id": 1}]},
        {"id": 2, "most": 5, "items": []},
        {"id": 3, "most": 5, "items": [{"id": 1}, {"id": 6, "sizes": [1]}]},
        {"id": 4, "most": 5, "items": [{"id": 1, "sizes": [5]}, {"id": 5, "sizes": [1, 5]}]},
        {"id": 5, "most": 5, "items": [{"id": 1, "sizes": [0]}]},
    ]);
    project.input("s/a.jsonl", jsonl(records)).submit(&[]).succeeds();
    assert_eq!(
        project.output().rejected("s").select("id, _errors"),
        json!([[3, ["within"]], [4, ["sized"]], [5, ["sized"]]])
    );
    project
        .job(&job("", &columns.replace("id <= most", "items.id <= s.id")))
        .submit(&[])
        .exits(2)
        .says(&["by its source"]);
}

fn json_values_are_kept_and_queried(backend: &Backend) {
    let sql = "SELECT id, payload, payload ->> 'a' AS a, json_get_int(payload, 'b', 0) AS b FROM s";
    let project = Project::new(
        backend,
        &job("", "id = 'int'\npayload = 'json'").replace("'SELECT * FROM s'", &format!("\"{sql}\"")),
    );
    let lines = [r#"{"a": "x", "b": [1.10, 2]}"#, r#"{"b": [7]}"#, r#"" text ""#, "1e400", "[NaN]"];
    project.input(
        "s/a.jsonl",
        String::from_iter((1..).zip(lines).map(|(id, json)| format!("{{\"id\": {id}, \"payload\": {json}}}\n"))),
    );
    assert_eq!(project.submit(&[]).succeeds().checks("s"), json!({"payload.invalid": 1}));
    let expected =
        json!([[1, lines[0], "x", null], [2, lines[1], null, 7], [3, lines[2], null, null], [4, lines[3], null, null]]);
    assert_eq!(project.output().table("t").select("id, payload, a, b"), expected);
}

fn a_sensitive_field_hides_its_column(backend: &Backend) {
    let columns = "id = 'int'\ncards = { type = 'list', columns = { number = { type = 'int', sensitive = true } } }";
    let project = project(backend, "max_rejected_percent = 0", columns);
    project.input("s/a.jsonl", jsonl(json!([{"id": 1, "cards": [{"number": 4111_2222}, {"number": "$41112222"}]}])));
    let gated = project.submit(&[]).exits(3).says(&["cards.number.invalid"]);
    assert!(!gated.to_string().contains("41112222"), "{gated}");
    project.submit(&["--ignore-gates"]).succeeds();
    assert_eq!(project.output().rejected("s").select("cards, _raw"), json!([[null, "{\"id\":1}"]]));
}

fn stored_rows_keep_what_failed_in_them(backend: &Backend) {
    let settings = "partition_by_date = ['year', 'month', 'day']\nhistory = 'keep'";
    let project = project(backend, settings, ITEMS);
    let order = |id, sku: Value, qty: Value| json!({"id": id, "items": [{"sku": sku, "qty": qty}]});
    let day = json!([
        order(1, json!("a"), json!(1)),
        order(2, json!("b"), json!("x")),
        order(3, json!(null), json!(3)),
        order(4, json!("d"), json!(-4))
    ]);
    project.input("s/2024-03-01/a.jsonl", jsonl(day)).submit(&[]).succeeds();
    project.remove("data/s/2024-03-01").input("s/2024-03-02/a.jsonl", jsonl(json!([order(5, json!("e"), json!(5))])));

    // The new column gives every nested field another number.
    let columns = format!(
        "note = {{ type = 'list<text>', optional = true }}\n{ITEMS}\n[sources.s.checks]\nsome = {{ each = 'items', expect = 'qty > 0' }}"
    );
    project.job(&job(settings, &columns)).submit(&[]).succeeds();
    let expected = json!([[2, ["items.qty.invalid"]], [3, ["items.sku.missing"]], [4, ["some"]]]);
    assert_eq!(project.output().rejected("s").select("id, _errors"), expected);
    assert_eq!(rows(&project, "SELECT id, items[1].sku AS sku FROM t"), json!([[1, "a"], [5, "e"]]));
    project
        .job(&job(settings, &columns.replace("qty = 'int'", "qty = 'text'").replace("qty > 0", "true")))
        .submit(&[])
        .exits(3)
        .says(&["`items`"]);
}

/// The objects before and after the records look like them.
fn envelope(ids: std::ops::Range<i64>) -> Value {
    let decoys = Value::from_iter((0..30).map(|_| json!({"id": -1, "items": []})));
    let records =
        Value::from_iter(ids.map(|id| json!({"id": id, "items": [{"sku": "]}", "qty": 1}, {"sku": "\"{", "qty": 2}]})));
    json!({"before": decoys, "result": {"count": 1, "data": records, "more": decoys}, "trailer": {"data": decoys}})
}

fn records_under_a_key_are_split_like_any(backend: &Backend) {
    let project = project(backend, "records = 'result.data'", ITEMS);
    project.input("s/a.json", envelope(0..200).to_string()).input("s/b.json", format!("{:#}", envelope(200..400)));
    project.input("s/c.jsonl", jsonl(json!([envelope(400..450), envelope(0..0), envelope(450..500)])));
    let outcome = project.submit(&["--split-size", "2KiB"]).succeeds();
    assert_eq!(outcome.counts("s"), [500, 500, 0, 0]);
    assert_eq!(project.output().table("t").column("id"), Value::from_iter(0..500));
    let tasks = outcome.report()["tasks"].as_array().unwrap().iter().filter(|task| task["stage"] == "build t").count();
    assert!(tasks > 1, "{outcome}");
}

fn a_broken_envelope_stops_the_run(backend: &Backend) {
    let (project, whole) = (project(backend, "records = 'result.data'", ITEMS), envelope(0..50).to_string());
    let middle = whole.find("{\"id\":25").unwrap();
    for cut in [middle - 1, middle + 9, whole.len() - 1] {
        project.input("s/a.json", &whole[..cut]).submit(&[]).exits(3).says(&["cut short"]);
    }
    project
        .input("s/a.json", format!("{whole}\n{{\"error\": 429}}"))
        .submit(&[])
        .exits(1)
        .says(&["1 object in it without an array"]);
    project.input("s/a.json", whole.replace("\"id\":25,", "\"id\":2x5,"));
    assert_eq!(project.submit(&[]).succeeds().counts("s"), [50, 49, 1, 0]);
    project.job(&job("", ITEMS)).input("s/a.json", json!({"n": 1, "data": [{"id": 1, "items": []}]}).to_string());
    project.submit(&[]).exits(1).says(&["set `records = \"data\"`"]);
}

fn fields_and_paths_are_written_as_elsewhere(backend: &Backend) {
    let lines = "[tables.lines]\nsql = 'SELECT id, item.qty FROM (SELECT id, unnest(items) AS item FROM t)'";
    let project = Project::new(backend, &(job("", &format!("{ITEMS}\nj = 'json'")) + lines));
    let record = json!({"id": 1, "items": [{"sku": "a", "qty": 2}], "j": {"a": "x", "b": {"c": [5, 6]}, "d.e": 7}});
    project.input("s/a.jsonl", jsonl(json!([record]))).submit(&[]).succeeds();
    assert_eq!(project.output().table("lines").select("id, qty"), json!([[1, 2]]));
    for (expression, expected) in [
        ("j->>'a' || '1'", json!("x1")),
        ("'1' || j->>'a'", json!("1x")),
        ("j->>'a' = 'x' AND 'x' = t.j->>lower('A') AND j->>'z' IS NULL", json!(true)),
        ("j->'b'->'c'", json!("[5,6]")),
        ("CAST(j->'b'->'c'->>1 AS INT) + 1", json!(7)),
        ("json_get_int(j, '$.b.c[0]')", json!(5)),
        ("j->>'$.\"d.e\"'", json!("7")),
        ("items[1].sku", json!("a")),
        ("unnest(items).qty", json!(2)),
    ] {
        assert_eq!(rows(&project, &format!("SELECT {expression} AS x FROM t")), json!([[expected]]), "{expression}");
    }
    for (sql, said) in [
        ("SELECT j->>'$.b.c[*]' FROM t", "the JSON path"),
        ("SELECT j #>> '{b,c}' FROM t", "#>>"),
        ("SELECT * FROM t CROSS JOIN unnest(items)", "unnest(items) AS item"),
        ("SELECT items[1].qnty FROM t", "no field `qnty`"),
    ] {
        project.run_alone(&["query", "job.toml", sql], "").exits(2).says(&[said]);
    }
}

fn missing_and_new_fields_are_noticed(backend: &Backend) {
    let columns = "items = { type = 'list', columns = { sku = 'text', amount = { type = 'int', optional = true } } }
        eur = { type = 'int', from = 'prices.eur' }\nid = 'int'";
    for kept in ["a.jsonl", "a.parquet", "a.avro"] {
        let project = project(backend, &format!("path = 's/{kept}'\non_missing_column = 'fail'"), columns);
        write(&project, "orders");
        project.submit(&[]).exits(3).says(&["1 declared column: `items.amount`"]);
        let report = project.submit(&["--ignore-gates"]).succeeds().report();
        assert!(
            report["sources"]["s"]["undeclared_columns"].as_array().unwrap().contains(&json!("items.qty")),
            "{report}"
        );
        assert_eq!(rows(&project, "SELECT eur FROM t WHERE id = 9"), json!([[9]]));
    }
}

fn a_csv_file_keeps_lists_apart(backend: &Backend) {
    let project = Project::new(backend, &(job("", &format!("tags = 'list<text>'\n{ITEMS}")) + "file = 't.csv'"));
    let record = json!({"id": 1, "tags": ["a", "b, c", null, "null"], "items": [{"sku": "x", "qty": 1}]});
    project.input("s/a.jsonl", jsonl(json!([record]))).submit(&[]).succeeds();
    let row = r#""[a, ""b, c"", null, ""null""]",1,"[{""sku"":""x"",""qty"":1}]""#;
    assert_eq!(std::fs::read_to_string(project.path("output/t.csv")).unwrap(), format!("tags,id,items\n{row}\n"));
}
