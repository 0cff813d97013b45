//! The first run after a release with another epoch makes everything again, as far as that loses no row.

use std::fs;

use serde_json::{Value, json};
use thresher_tests::{Backend, Output, Project, scenarios};

use super::daily::{JOB, numbers, stored, three_days, total};
use super::state::{Stamps, processed, warns};

scenarios! {
    [local]: frozen_rows_stay_in_every_table;
    [local; extended: s3] because "it replaces every stored file": everything_is_judged_and_built_once_more;
}

/// Takes from the output all that release 0.1 did not write.
fn as_of_the_first_release(project: &Project) {
    const LATER_FIELDS: [&str; 7] = ["epoch", "built_with", "checksum", "commit", "earlier", "schemas", "layouts"];
    fn strip(value: &mut Value) {
        if let Some(fields) = value.as_object_mut() {
            fields.retain(|name, _| !LATER_FIELDS.contains(&name.as_str()));
            // A file's `rows` is a number.
            fields.retain(|name, value| name != "rows" || !value.is_object());
            fields.values_mut().for_each(strip);
        }
        value.as_array_mut().into_iter().flatten().for_each(strip);
    }
    let state = Output::at(project.path("output/_thresher"));
    for file in state.published() {
        if ["copy-of-manifest-", "rows/", "commits/", "retired/"].iter().any(|start| file.starts_with(start)) {
            fs::remove_file(state.path(&file)).unwrap();
        } else if file.starts_with("manifest-") {
            let mut manifest: Value = serde_json::from_str(&state.text(&file)).unwrap();
            strip(&mut manifest);
            manifest["format"] = json!(1);
            fs::write(state.path(&file), manifest.to_string()).unwrap();
        }
    }
}

#[track_caller]
fn assert_settled(project: &Project, flags: &[&str]) {
    let outcome = project.submit(flags).succeeds();
    assert_eq!((&outcome.report()["tasks"], outcome.warnings()), (&json!([]), String::new()), "{outcome}");
}

fn everything_is_judged_and_built_once_more(backend: &Backend) {
    let project = three_days(backend, JOB);
    as_of_the_first_release(&project);
    let before = project.output().published();
    let forecast = project.run_alone(&["explain", "job.toml"], "").succeeds();
    assert!(forecast.stdout.contains("another release judged it"), "{forecast}");

    let outcome = project.submit(&[]).succeeds();
    assert_eq!((processed(&outcome), outcome.counts("s"), outcome.warnings()), (3, [5, 4, 1, 1], String::new()));
    assert_eq!(outcome.report()["tables"]["total"]["rebuilt"], true);
    assert_eq!(Vec::from_iter(project.output().published().iter().filter(|file| before.contains(file))), ["total.csv"]);
    assert_eq!(total(&project), 106);
    assert_settled(&project, &[]);
}

/// Each of these reads the source, and would lose its frozen days. `mixed` also reads a table that is built again.
const OF_THE_SOURCE: &str = "
    [tables.direct]
    sql = 'SELECT sum(n) AS n FROM s'
    [tables.months]
    partition_by = ['year', 'month']
    sql = 'SELECT year, month, n FROM s'
    [tables.mixed]
    sql = 'SELECT sum(n) + (SELECT total FROM total) AS n FROM s'
    [tables.mixed_months]
    partition_by = ['year', 'month']
    sql = 'SELECT year, month, s.n FROM s JOIN each USING (year, month, day, n)'
";

fn frozen_rows_stay_in_every_table(backend: &Backend) {
    let project = three_days(backend, &format!("{JOB}{OF_THE_SOURCE}"));
    project.input("s/2020/04/01/a.jsonl", numbers(&[4])).submit(&[]).succeeds();
    as_of_the_first_release(&project);
    let (output, stamps) = (project.output(), Stamps::of(&project.output()));
    let outcome = project.remove("data/s/2020/03/01").submit(&[]).succeeds();
    assert_eq!(outcome.warnings().lines().count(), 1, "{outcome}");
    warns(&outcome, &["date=2020-03-01", "direct", "months", "mixed", "restore the input"]);
    let rebuilt = [
        "each/year=2020/month=3/day=2",
        "each/year=2020/month=3/day=3",
        "each/year=2020/month=4/day=1",
        "mixed_months/year=2020/month=4",
        "months/year=2020/month=4",
        "total.csv",
    ];
    assert_eq!(stamps.rewritten(&output), rebuilt);
    assert_settled(&project, &[]);
    let columns = ["direct", "mixed", "months", "mixed_months"].map(|table| output.table(table).column("n"));
    assert_eq!(json!(columns), json!([[110], [220], [1, 2, 3, 4, 100], [1, 2, 3, 4, 100]]));
    assert_eq!((total(&project), output.rejected("s").column("n")), (110, json!([-1])));
}

#[test]
fn the_earlier_days_of_a_dump_stay_and_pass_no_gate() {
    let job = JOB.replace("columns =", "max_rejected_percent = 10\ncolumns =") + OF_THE_SOURCE;
    let project = Project::new(&Backend::Local, &job);
    project.input("s/2020/03/02/a.jsonl", numbers(&[2]));
    project.input("s/dump.jsonl", numbers(&[3, -3])).submit(&["--date", "2020-03-03", "--ignore-gates"]).succeeds();
    as_of_the_first_release(&project);
    project.remove("data/s/dump.jsonl");
    warns(&project.submit(&["--date", "2020-03-04"]).succeeds(), &["date=2020-03-03", "earlier release"]);
    assert_eq!((stored(&project), project.output().table("direct").column("n")), (json!([[2, 2], [3, 3]]), json!([5])));
    assert_settled(&project, &["--date", "2020-03-04"]);
}

#[test]
fn a_table_that_joins_a_source_whose_only_file_is_gone_stays() {
    let joined = "[sources.d.columns]\nn = 'int'\n[tables.joined]\nsql = 'SELECT n FROM each JOIN d USING (n)'";
    let project = Project::new(&Backend::Local, &format!("{JOB}{joined}"));
    project.input("s/2020/03/02/a.jsonl", numbers(&[2, 3])).input("d/a.jsonl", numbers(&[3])).submit(&[]).succeeds();
    as_of_the_first_release(&project);
    let outcome = project.remove("data/d/a.jsonl").submit(&[]).succeeds();
    assert_eq!(outcome.warnings().lines().count(), 2, "{outcome}");
    warns(&outcome, &["of the source d", "joined"]);
    let again = project.submit(&[]).succeeds();
    assert_eq!((&again.report()["tasks"], again.warnings().lines().count()), (&json!([]), 1), "{again}");
    warns(&again, &["d: there is no file"]);
    assert_eq!(project.output().table("joined").column("n"), json!([3]));
}

#[test]
fn a_frozen_day_is_made_again_once_its_input_is_back() {
    let project = three_days(&Backend::Local, &format!("{JOB}{OF_THE_SOURCE}"));
    as_of_the_first_release(&project);
    let (day, away) = (project.path("data/s/2020/03/01"), project.path("away"));
    fs::rename(&day, &away).unwrap();
    project.submit(&[]).succeeds();
    fs::rename(&away, &day).unwrap();
    let outcome = project.submit(&[]).succeeds();
    assert_eq!((processed(&outcome), outcome.warnings()), (1, String::new()));
    // The day has the rows that it had, so what reads only `each` stays.
    for (name, table) in outcome.report()["tables"].as_object().unwrap() {
        assert_eq!(table["rebuilt"], name != "total", "{name}\n{outcome}");
    }
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
}

#[test]
fn a_run_of_one_partition_leaves_the_rest_to_the_next() {
    let project = three_days(&Backend::Local, JOB);
    as_of_the_first_release(&project);
    warns(&project.submit(&["--partition", "date=2020-03-02"]).succeeds(), &["2 partitions remain out of date"]);
    let outcome = project.submit(&[]).succeeds();
    assert_eq!((processed(&outcome), &outcome.report()["tables"]["total"]["rebuilt"]), (2, &json!(true)));
    assert_settled(&project, &[]);
}
