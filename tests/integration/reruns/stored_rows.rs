//! Stored rows stand in for input that has expired.

use serde_json::json;
use thresher_tests::input::{gzip, parquet};
use thresher_tests::{Backend, Output, Project, scenarios};

use super::daily::{JOB, numbers, stored, three_days, total, with_keys};
use super::state::processed;

scenarios! {
    [local]:
        a_full_refresh_keeps_them_only_if_told,
        a_column_that_was_not_stored_is_a_gate,
        a_wider_type_reaches_them,
        text_gets_a_type_only_where_its_file_would_give_the_same,
        a_new_spelling_of_their_folder_is_a_gate,
        the_examples_store_no_rows,
        a_query_reads_them;
    [local; extended: s3] because "a store shows in its own way that a file is not read": old_text_is_not_read_again;
    [local, cluster] because "workers write and read them, in many splits": they_keep_their_order_in_every_format;
    [local, cluster; extended: s3, s3_cluster] because "they are written, read and replaced on every back end":
        a_whole_table_keeps_expired_days,
        a_late_file_a_check_and_a_query_reach_an_expired_day;
}

const KEEP: &str = "history = 'keep'";

fn stored_files(project: &Project) -> Vec<String> {
    Output::at(project.path("output/_thresher/rows")).published()
}

fn a_whole_table_keeps_expired_days(backend: &Backend) {
    let first = "[tables.first]\nsql = 'SELECT n, min(day) AS day FROM s GROUP BY n'";
    let project = three_days(backend, &format!("{JOB}{first}"));
    project.remove("data/s/2020/03/01").input("s/2020/03/04/a.jsonl", numbers(&[1, 4]));
    let outcome = project.submit(&[]).succeeds();
    assert_eq!((outcome.warnings(), &outcome.report()["partitions"]["frozen"]), (String::new(), &json!(0)));
    assert_eq!(project.output().table("first").select("n, day"), json!([[1, 1], [2, 2], [3, 3], [4, 4], [100, 1]]));
}

fn a_late_file_a_check_and_a_query_reach_an_expired_day(backend: &Backend) {
    let job = with_keys(KEEP);
    let project = three_days(backend, &job);
    assert_eq!(processed(&project.remove("data/s/2020/03/01").submit(&[]).succeeds()), 0);

    let outcome = project.input("s/2020/03/01/late.jsonl", numbers(&[7])).submit(&[]).succeeds();
    assert_eq!((outcome.counts("s"), total(&project)), ([4, 3, 1, 1], 113));

    // The rejected row comes back, and an accepted one is rejected.
    let job = job.replace("n > 0", "n <> 1");
    project.remove("data/s/2020/03/01").job(&job).submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, -1], [1, 7], [1, 100], [2, 2], [3, 3]]));
    let rejected = project.output().rejected("s").select("n, _file, _row, _raw");
    assert_eq!(rejected, json!([[1, "s/2020/03/01/a.jsonl", 1, "{\"n\":1}"]]));

    let job = job.replace("SELECT * FROM s", "SELECT year, month, day, n * 10 AS n FROM s");
    let outcome = project.job(&job).submit(&[]).succeeds();
    assert_eq!((processed(&outcome), outcome.warnings(), total(&project)), (0, String::new(), 1110));
}

fn old_text_is_not_read_again(backend: &Backend) {
    let project = three_days(backend, &with_keys(KEEP));
    project.spoil("data");
    project
        .job(&format!("{}[tables.later]\nsql = 'SELECT sum(n) AS n FROM s'", with_keys(KEEP)))
        .submit(&[])
        .succeeds();
    assert_eq!(project.output().table("later").column("n"), json!([106]));
}

/// Which row of a key stays depends on the order of all rows, so any change in it shows.
fn they_keep_their_order_in_every_format(backend: &Backend) {
    let job = |rest: &str| {
        format!(
            "[sources.s]\npartition_by_date = ['year', 'month', 'day']\n{KEEP}\n{rest}\n\
             [tables.each]\npartition_by = ['year', 'month', 'day']\nsql = 'SELECT * FROM s'"
        )
    };
    let rows = |file: u32| {
        (0..3000).map(move |row| {
            (row * 7 % 500, if row % 97 == 0 { "none".into() } else { (file * 3000 + row).to_string() })
        })
    };
    let csv = |file| format!("id;n\n{}", String::from_iter(rows(file).map(|(id, n)| format!("{id};{n}\n"))));
    let records = |file| json!(Vec::from_iter(rows(file).map(|(id, n)| json!({"id": id, "n": n}))));
    let project = Project::new(backend, &job("columns = { id = 'int', n = 'int' }"));
    project
        .input("s/2020/03/01/a.csv", csv(0))
        .input("s/2020/03/01/b.json", serde_json::to_string_pretty(&records(1)).unwrap());
    project
        .input("s/2020/03/01/c.parquet", parquet(records(2)))
        .input("s/2020/03/01/d.csv.gz", gzip(&(csv(3) + "1;2;3\n")));
    project.submit(&["--split-size", "8KiB"]).succeeds();
    assert!(stored_files(&project).len() > 8);
    std::fs::rename(project.path("data"), project.path("archive")).unwrap();
    project.input("s/2020/03/02/a.csv", "id;n\n1;1\n").write("archive/s/2020/03/02/a.csv", "id;n\n1;1\n");

    for keep in ["first", "last"] {
        let columns = "columns = { id = 'int', n = { type = 'int', optional = true } }\nmissing = ['none']";
        project.job(&job(&format!("{columns}\nkey = ['year', 'month', 'day', 'id']\nkeep = '{keep}'")));
        project.submit(&["--split-size", "8KiB"]).succeeds();
        let (_, fresh) = project.submit_to(keep, &["--input", "archive"]);
        assert_eq!(project.output().table("each").sorted(), fresh.table("each").sorted());
        let rejected = |output: &Output| output.rejected("s").select("_file, _row, id, n, _errors");
        assert!(rejected(&project.output()) == rejected(&fresh), "the rejected rows differ with keep = {keep}");
    }
}

fn a_full_refresh_keeps_them_only_if_told(backend: &Backend) {
    for (keys, expected, lost) in [(KEEP, 106, json!(null)), ("on_rewrite = 'add'", 5, json!(3))] {
        let project = three_days(backend, &with_keys(keys));
        let outcome = project.remove("data/s/2020/03/01").submit(&["--full-refresh"]).succeeds();
        assert_eq!((total(&project), &outcome.report()["losses"][0]["rows"]), (expected, &lost));
    }
}

fn a_column_that_was_not_stored_is_a_gate(backend: &Backend) {
    let job = with_keys(KEEP);
    let project = Project::new(backend, &job);
    project.input("s/2020/03/01/a.csv", "n,note\n1,one\n").input("s/2020/03/02/a.csv", "n\n2\n").submit(&[]).succeeds();
    let (before, with) = (project.output().snapshot(), |column: &str| {
        job.replace(r#"n = "int""#, &format!("n = 'int', {column} = {{ type = 'text', optional = true }}"))
    });
    project.remove("data/s/2020/03/01").job(&with("note"));
    project.submit(&[]).exits(3).says(&["date=2020-03-01", "1 accepted row", "`note` was in the files"]);
    project.output().assert_unchanged(&before);

    project.job(&with("other")).submit(&[]).succeeds();
    assert_eq!(project.output().table("each").select("n, other"), json!([[1, null], [2, null]]));
}

fn a_wider_type_reaches_them(backend: &Backend) {
    let job = with_keys(KEEP);
    let project = Project::new(backend, &job);
    project.input("s/2020/03/01/a.csv", "n\n1\n2.5\n").input("s/2020/03/02/a.csv", "n\n3\n").submit(&[]).succeeds();
    project.remove("data/s/2020/03/01").job(&job.replace(r#""int""#, "'double'")).submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1.0], [1, 2.5], [2, 3.0]]));
    assert!(project.output().rejected("s").is_empty());
}

fn text_gets_a_type_only_where_its_file_would_give_the_same(backend: &Backend) {
    for (keys, name, content, expected) in [
        ("decimal = ','", "a.csv", "v\n\"2,5\"\n", Some(2.5)),
        ("", "a.csv", "v\n1.234\n", None),
        ("decimal = ','", "a.jsonl", "{\"v\": 1.234}\n", None),
    ] {
        let job = format!(
            "[sources.s]\n{KEEP}\nallow_empty = true\n{keys}\ncolumns.v = 'text'\n[tables.t]\nsql = 'SELECT v FROM s'"
        );
        let project = Project::new(backend, &job);
        project.input(&format!("s/{name}"), content).submit(&[]).succeeds();
        let outcome = project.remove("data/s").job(&job.replace("'text'", "'double'")).submit(&[]);
        outcome.exits(if expected.is_some() { 0 } else { 3 });
        assert!(expected.is_none_or(|value| project.output().table("t").column("v") == json!([value])));
    }
}

fn a_new_spelling_of_their_folder_is_a_gate(backend: &Backend) {
    let job = format!(
        "[sources.s]\n{KEEP}\npartition_by = ['r']\ncolumns = {{ n = 'int', r = 'text' }}\n[tables.t]\nsql = 'SELECT * FROM s'"
    );
    let upper = job.replace("'text'", "{ type = 'text', case = 'upper' }");
    let drop_x = ["drop", "job.toml", "--source", "s", "--partition", "r=x"];
    for (expired, changed) in
        [("r=x", job.replace("'text'", "'int'")), ("r=x", upper.clone()), ("r=x/a.jsonl", upper.clone())]
    {
        let project = Project::new(backend, &job);
        project
            .input("s/r=x/a.jsonl", numbers(&[1]))
            .input("s/r=x/b.jsonl", numbers(&[2]))
            .input("s/r=7/a.jsonl", numbers(&[3]));
        project.submit(&[]).succeeds();
        project.remove(&format!("data/s/{expired}")).job(&changed).submit(&[]).exits(3).says(&["r=x", "another value"]);

        // What was dropped stays so under its new spelling.
        project.job(&job).run(&drop_x, &[]).succeeds();
        project.job(&upper).submit(&[]).succeeds();
        assert_eq!(project.output().table("t").column("n"), json!([3]));
    }
}

fn the_examples_store_no_rows(backend: &Backend) {
    for name in ["crops", "recipes"] {
        let project = Project::example(backend, name);
        project.submit(&[]).succeeds();
        let own = Output::at(project.path("output/_thresher")).published();
        assert!(own.iter().all(|file| !file.starts_with("rows/")), "{own:?}");
    }
}

fn a_query_reads_them(backend: &Backend) {
    let query = ["query", "job.toml", "SELECT day, n FROM stored.s ORDER BY day, n", "--format", "csv"];
    let project = three_days(backend, JOB);
    project.run_alone(&query, "").exits(2).says(&["date=2020-03-01", "history = \"keep\""]);
    project.job(&with_keys(KEEP)).submit(&[]).succeeds();
    assert_eq!(project.remove("data").run_alone(&query, "").succeeds().stdout, "day,n\n1,1\n1,100\n2,2\n3,3\n");
}
