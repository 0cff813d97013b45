//! Partition values from `name=value` folders, from date folders and from the files.

use serde_json::json;
use thresher_tests::input::{jsonl, parquet};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]:
        folders_nest_in_any_order,
        two_spellings_of_a_value_are_one_partition,
        input_dated_later_waits;
    [local, cluster] because "partition values and the execution day are sent over gRPC":
        folders_win_over_files,
        values_come_from_the_files_without_folders,
        an_undated_file_belongs_to_the_execution_day,
        the_execution_day_is_today_by_default;
    [local; extended: s3] because "folders are parsed from the keys of a listing": every_form_of_date_folder_is_read;
    [local, cluster; extended: s3] because "escaped and null values pass through object keys and tasks":
        a_folder_value_is_judged_like_any_other;
}

const BY_NAME: &str = r#"
    [sources.s]
    partition_by = ["year", "region"]
    key = ["year", "region", "n"]
    columns = { year = "int", region = { type = "text", case = "lower", optional = true }, n = "int" }
    [tables.t]
    sql = "SELECT * FROM s"
"#;

const BY_DATE: &str = r#"
    [sources.s]
    partition_by_date = ["y", "m", "d"]
    columns = { n = "int" }
    [tables.t]
    partition_by = ["y", "m", "d"]
    sql = "SELECT * FROM s"
"#;

fn one(n: usize) -> String {
    jsonl(json!([{"n": n}]))
}

fn folders_win_over_files(backend: &Backend) {
    let project = Project::new(backend, BY_NAME);
    project.input("s/year=2023/region=north/a.jsonl", jsonl(json!([{"n": 1, "year": "unknown", "region": "south"}])));
    project.input("s/year=2024/region=north/a.parquet", parquet(json!([{"n": 2, "year": 1999}])));
    assert_eq!(project.submit(&[]).succeeds().report()["partitions"]["processed"], 2);
    assert_eq!(project.output().table("t").select("n, year, region"), json!([[1, 2023, "north"], [2, 2024, "north"]]));
}

fn values_come_from_the_files_without_folders(backend: &Backend) {
    let project = Project::new(backend, BY_NAME);
    project.input("s/a.jsonl", jsonl(json!([{"n": 1, "year": 2023, "region": "a"}, {"n": 1, "year": 2024}, {"n": 2}])));
    project.input("s/year=2023/b.jsonl", jsonl(json!([{"n": 1, "region": "a"}, {"n": 1, "region": "b"}])));
    assert_eq!(project.submit(&[]).succeeds().report()["partitions"]["processed"], 1);
    assert_eq!(project.output().table("t").select("year, region"), json!([[2023, "a"], [2023, "b"], [2024, null]]));
    assert_eq!(
        project.output().rejected("s").reasons("_file"),
        json!([["s/a.jsonl", "year.missing"], ["s/year=2023/b.jsonl", "duplicate_key"]])
    );
}

fn folders_nest_in_any_order(backend: &Backend) {
    let project = Project::new(backend, BY_NAME);
    project.input("s/region=a/export/year=1/batch=9/a.jsonl", one(1)).input("s/year=2/region=b/a.jsonl", one(2));
    project.submit(&[]).succeeds();
    assert_eq!(project.output().table("t").select("n, year, region"), json!([[1, 1, "a"], [2, 2, "b"]]));
}

fn a_folder_value_is_judged_like_any_other(backend: &Backend) {
    let project = Project::new(backend, BY_NAME);
    project.input("s/year=1/region=North%2FEast/a.jsonl", one(1));
    project.input("s/year=1/region=__HIVE_DEFAULT_PARTITION__/a.jsonl", one(2));
    project.input("s/year=soon/region=a/a.jsonl", one(3));
    project.input("s/year=__HIVE_DEFAULT_PARTITION__/region=a/a.jsonl", one(4)).submit(&[]).succeeds();
    assert_eq!(project.output().table("t").select("n, region"), json!([[1, "north/east"], [2, null]]));
    assert_eq!(project.output().rejected("s").reasons("n"), json!([[3, "year.invalid"], [4, "year.missing"]]));
}

fn two_spellings_of_a_value_are_one_partition(backend: &Backend) {
    let project = Project::new(backend, BY_NAME);
    project.input("s/year=07/region=a/a.jsonl", one(1)).input("s/year=7/region=A/a.jsonl", one(1));
    assert_eq!(project.submit(&[]).succeeds().checks("s"), json!({"duplicate_key": 1}));
}

fn every_form_of_date_folder_is_read(backend: &Backend) {
    let project = Project::new(backend, BY_DATE);
    let folders = [
        "2019/11/01",
        "2019-11-02",
        "date=2019-11-03",
        "year=2019/month=11/day=4",
        "deep/er/2019/11/05/late",
        "2019-11-01",
    ];
    for (n, folder) in folders.iter().enumerate() {
        project.input(&format!("s/{folder}/a.jsonl"), one(n));
    }
    assert_eq!(project.submit(&[]).succeeds().report()["partitions"]["processed"], 5);
    assert_eq!(project.output().table("t").select("n, d"), json!([[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 1]]));
    assert_eq!(project.output().partitions("t"), [1, 2, 3, 4, 5].map(|day| format!("y=2019/m=11/d={day}")));
}

fn an_undated_file_belongs_to_the_execution_day(backend: &Backend) {
    let project = Project::new(backend, BY_DATE);
    project.input("s/dump.jsonl", one(1)).input("s/2020/01/01/a.jsonl", one(2));
    project.submit(&["--date", "2020-02-29"]).succeeds();
    assert_eq!(project.output().table("t").select("n, y, m, d"), json!([[1, 2020, 2, 29], [2, 2020, 1, 1]]));
}

fn the_execution_day_is_today_by_default(backend: &Backend) {
    let today = || json!([chrono::Utc::now().date_naive()]);
    let project = Project::new(backend, &BY_DATE.replace("SELECT *", "SELECT *, make_date(y, m, d) AS date"));
    let before = today();
    project.input("s/dump.jsonl", one(1)).submit(&[]).succeeds();
    let stored = project.output().table("t").column("date");
    assert!(stored == before || stored == today(), "{stored}");
}

fn input_dated_later_waits(backend: &Backend) {
    let project = Project::new(backend, BY_DATE);
    project.input("s/2020/01/01/a.jsonl", one(1)).input("s/2020/01/02/a.jsonl", one(2));
    for (date, stored) in [("2020-01-01", json!([1])), ("2020-01-02", json!([1, 2])), ("2020-01-01", json!([1, 2]))] {
        project.submit(&["--date", date]).succeeds();
        assert_eq!(project.output().table("t").column("n"), stored, "{date}");
    }
}
