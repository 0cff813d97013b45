//! A run redoes what changed, all of that, and nothing else.

use std::fs;
use std::time::{Duration, SystemTime};

use serde_json::json;
use thresher_tests::input::jsonl;
use thresher_tests::{Backend, Output, Project, scenarios};

use super::daily::{self, numbers, stored, three_days, total};
use super::state::{Stamps, copy, processed, set_modified, warns};

scenarios! {
    [local]:
        a_parameter_rebuilds_only_the_tables_that_it_reaches,
        a_year_under_new_file_names_replaces_the_old,
        the_look_of_a_job_file_is_no_change,
        a_reference_without_the_partition_columns_depends_on_everything,
        input_dated_later_waits_and_nothing_stored_is_hidden;
    [local, cluster] because "--partition, volatile functions and these plan shapes cross gRPC":
        queries_across_years_see_every_year,
        a_query_of_time_or_chance_is_never_unchanged,
        one_partition_is_processed_on_request;
    [local; extended: s3] because "a store shows a change by its listing and ETags":
        with_nothing_changed_no_data_is_read_or_written,
        a_late_file_in_an_old_day_is_picked_up,
        size_time_or_name_alone_is_a_change,
        a_copied_or_moved_output_stays_usable,
        a_moved_input_is_no_change;
    [local, cluster; extended: s3, s3_cluster, minio, azurite] because "it is a whole rerun, which reads and replaces one partition":
        a_corrected_year_redoes_that_year_alone;
}

const YEARS: &str = r#"
    [sources.s]
    partition_by = ["year"]
    columns = { year = "int", n = "int" }
    [tables.each]
    partition_by = ["year"]
    sql = "SELECT * FROM s"
"#;

fn years<'a>(backend: &'a Backend, more: &str) -> Project<'a> {
    let project = Project::new(backend, &format!("{YEARS}{more}"));
    for year in 1..=3 {
        project.input(&format!("s/year={year}/a.jsonl"), numbers(&[year * 10]));
    }
    project
}

fn with_nothing_changed_no_data_is_read_or_written(backend: &Backend) {
    for (example, partitions) in [("crops", 2), ("recipes", 3)] {
        let project = Project::example(backend, example);
        project.submit(&[]).succeeds();
        let output = project.output();
        project.spoil("data");
        output.published().iter().for_each(|file| project.spoil(&format!("output/{file}")));
        let stamps = Stamps::of(&output);

        let report = project.submit(&[]).succeeds().report();
        assert_eq!(report["partitions"]["processed"], 0);
        assert_eq!(report["partitions"]["skipped"], partitions);
        assert_eq!(report["tasks"], json!([]));
        assert_eq!(stamps.rewritten(&output), [""; 0]);
    }
}

fn a_parameter_rebuilds_only_the_tables_that_it_reaches(backend: &Backend) {
    let project = Project::example(backend, "recipes");
    project.submit(&[]).succeeds();
    let (_, fresh) = project.submit_to("fresh", &["--set", "ingredient=ham"]);
    let stamps = Stamps::of(&project.output());
    project.spoil("data");

    assert_eq!(project.submit(&["--set", "ingredient=ham"]).succeeds().counts("recipe_changes"), [0; 4]);
    assert_eq!(stamps.rewritten(&project.output()), ["current_recipes", "report.csv"]);
    project.output().assert_same_as(&fresh);
}

fn a_corrected_year_redoes_that_year_alone(backend: &Backend) {
    let project = Project::example(backend, "crops");
    project.submit(&[]).succeeds();
    let output = project.output();
    let fields = output.table("field_level_production/harvest_year=2024").select("fips_cd, crop_name");
    let corrected = json!([{"fips_cd": fields[0][0], "crop_name": fields[0][1], "abandonment_percent": 12.5}]);
    project.remove("data/county_crop_abandonment/harvest_year=2024");
    project.input("county_crop_abandonment/harvest_year=2024/corrected.jsonl", jsonl(corrected));
    let (_, fresh) = project.submit_to("fresh", &[]);
    project.spoil("data/county_crop_abandonment/harvest_year=2023");
    project.spoil("data/crop_yield/harvest_year=2023");
    let stamps = Stamps::of(&output);

    assert_eq!(processed(&project.submit(&[]).succeeds()), 1);
    let redone = ["county_rollup", "field_level_production", "rejected/county_crop_abandonment", "rejected/crop_yield"];
    assert_eq!(stamps.rewritten(&output), redone.map(|folder| format!("{folder}/harvest_year=2024")));
    assert!(!output.path("rejected/county_crop_abandonment/harvest_year=2024").exists());
    output.assert_same_as(&fresh);
}

fn a_late_file_in_an_old_day_is_picked_up(backend: &Backend) {
    let project = three_days(backend, daily::JOB);
    let stamps = Stamps::of(&project.output());
    let outcome = project.input("s/2020/03/02/late.jsonl", numbers(&[20])).submit(&[]).succeeds();
    assert_eq!((processed(&outcome), outcome.counts("s")), (1, [2, 2, 0, 0]));
    assert_eq!(stamps.rewritten(&project.output()), ["each/year=2020/month=3/day=2", "total.csv"]);
    assert_eq!(total(&project), 126);
}

fn size_time_or_name_alone_is_a_change(backend: &Backend) {
    let project = years(backend, "");
    let (file, time) = ("data/s/year=1/a.jsonl", SystemTime::UNIX_EPOCH + Duration::from_secs(1_600_000_000));
    let earlier = time - Duration::from_millis(1);
    for (n, time) in [(11, time), (12, earlier), (130, earlier)] {
        set_modified(&project.write(file, numbers(&[n])).path(file), time);
        project.submit(&[]).succeeds();
        assert_eq!(project.output().table("each/year=1").column("n"), json!([n]));
    }
    fs::rename(project.path(file), project.path("data/s/year=1/b.jsonl")).unwrap();
    assert_eq!(processed(&project.submit(&[]).succeeds()), 1);
}

fn a_year_under_new_file_names_replaces_the_old(backend: &Backend) {
    let project = years(backend, "");
    project.submit(&[]).succeeds();
    project.remove("data/s/year=2/a.jsonl").input("s/year=2/b.jsonl", numbers(&[21]));
    assert_eq!(project.input("s/year=2/c.jsonl", numbers(&[22])).submit(&[]).succeeds().warnings(), "");
    assert_eq!(project.output().table("each").column("n"), json!([10, 21, 22, 30]));
}

fn the_look_of_a_job_file_is_no_change(backend: &Backend) {
    let project = years(backend, "");
    project.submit(&[]).succeeds();
    let stamps = Stamps::of(&project.output());
    project.job(&format!("# A comment.\n[params]\nunused = 1\n{}", YEARS.replace("    ", "")));
    assert_eq!(processed(&project.submit(&["--threads", "1"]).succeeds()), 0);
    assert_eq!(stamps.rewritten(&project.output()), [""; 0]);
}

fn a_reference_without_the_partition_columns_depends_on_everything(backend: &Backend) {
    let known = r#"
        [sources.known]
        partition_by = ["year"]
        columns = { year = "int", n = "int" }
        [sources.s.checks]
        is_known = { references = "known", on = ["n"] }
    "#;
    let project = years(backend, known);
    project.input("known/year=1/a.jsonl", numbers(&[20])).input("known/year=2/a.jsonl", numbers(&[10]));
    project.submit(&[]).succeeds();
    project.input("known/year=1/a.jsonl", numbers(&[30])).submit(&[]).succeeds();
    assert_eq!(project.output().table("each").column("n"), json!([10, 30]));
    assert_eq!(project.output().rejected("s").column("n"), json!([20]));
}

fn queries_across_years_see_every_year(backend: &Backend) {
    let queries = [
        "SELECT a.year, a.n - b.n AS n FROM each a JOIN each b ON a.year = b.year + 1",
        "SELECT a.year, b.n FROM s a JOIN s b ON a.year = b.year OR a.n > b.n",
        "SELECT a.year, b.n FROM s a LEFT JOIN s b ON a.year > b.year",
        "SELECT b.year, a.n FROM s a LEFT JOIN (SELECT * FROM s WHERE n > 25) b ON a.year = b.year",
        "SELECT a.year, b.n FROM s a CROSS JOIN s b",
        "SELECT year, rank() OVER (ORDER BY n) AS n FROM each",
        "SELECT year, sum(n) OVER (ORDER BY year) AS n FROM s",
        "SELECT year, n FROM s ORDER BY n DESC LIMIT 1",
        "SELECT year, n FROM s WHERE n > (SELECT avg(n) FROM s)",
        "SELECT year, n FROM s WHERE n + 20 IN (SELECT n FROM each)",
        "SELECT year, n FROM s a WHERE NOT EXISTS (SELECT 1 FROM s b WHERE b.n > a.n)",
        "SELECT year, n FROM s WHERE year NOT IN (SELECT year + 1 FROM s WHERE n > 45)",
        "SELECT year + 1 AS year, n FROM s",
        "SELECT n AS year, year AS n FROM s",
        "SELECT max(year) AS year, sum(n) AS n FROM s",
        "SELECT year, sum(n) AS n FROM s GROUP BY ROLLUP (year)",
        "SELECT year, n FROM s UNION ALL SELECT 2 AS year, n FROM s",
        "SELECT year, n FROM s UNION ALL SELECT 9, 9",
        "SELECT year, n FROM s EXCEPT SELECT year + 1, n - 30 FROM s",
        "SELECT DISTINCT ON (n > 0) year, n FROM s ORDER BY n > 0, n",
    ];
    let table = |(at, sql)| format!("[tables.t{at}]\npartition_by = ['year']\nsql = '{sql}'\n");
    let project = years(backend, &queries.iter().enumerate().map(table).collect::<String>());
    project.submit(&[]).succeeds();
    project.input("s/year=1/a.jsonl", numbers(&[50])).submit(&[]).succeeds();
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
}

fn a_query_of_time_or_chance_is_never_unchanged(backend: &Backend) {
    let tables = r#"
        [tables.chance]
        partition_by = ["year"]
        sql = "SELECT year, random() AS r FROM s"
        [tables.from_chance]
        partition_by = ["year"]
        sql = "SELECT * FROM chance"
        [tables.clock]
        sql = "SELECT n FROM each WHERE n < (SELECT date_part('year', now()))"
    "#;
    let project = years(backend, tables);
    project.submit(&[]).succeeds();
    let output = project.output();
    let (stamps, before) = (Stamps::of(&output), output.table("chance").column("r"));
    project.submit(&[]).succeeds();
    assert_ne!(output.table("chance").column("r"), before);
    assert_eq!(output.table("from_chance").column("r"), output.table("chance").column("r"));
    assert!(stamps.rewritten(&output).contains(&"clock".to_owned()));
}

fn input_dated_later_waits_and_nothing_stored_is_hidden(backend: &Backend) {
    let project = three_days(backend, daily::JOB);
    project.input("s/2020/03/04/a.jsonl", numbers(&[4])).input("s/2999/01/01/a.jsonl", numbers(&[9]));
    project.input("s/2020/03/03/a.jsonl", numbers(&[30])).input("s/2020/03/02/a.jsonl", numbers(&[20]));
    project.submit(&["--date", "2020-03-02"]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1], [1, 100], [2, 20], [3, 3]]));
    assert_eq!(total(&project), 124);
    project.submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1], [1, 100], [2, 20], [3, 30], [4, 4]]));
}

fn one_partition_is_processed_on_request(backend: &Backend) {
    let project = years(backend, "[tables.total]\nfile = 'total.csv'\nsql = 'SELECT sum(n) FROM each'");
    project.submit(&[]).succeeds();
    let outcome = project.submit(&["--partition", "year=2"]).succeeds();
    assert_eq!((processed(&outcome), outcome.counts("s"), outcome.warnings()), (1, [1, 1, 0, 0], String::new()));

    for year in 1..=3 {
        project.input(&format!("s/year={year}/a.jsonl"), numbers(&[year]));
    }
    warns(&project.submit(&["--partition", "year=2"]).succeeds(), &["2 partitions", "out of date"]);
    assert_eq!(total(&project), 42);
    assert_eq!(processed(&project.submit(&[]).succeeds()), 2);
    assert_eq!(total(&project), 6);

    for wrong in ["year", "yaer=2", "year=two", "date=2020-03-01"] {
        project.submit(&["--partition", wrong]).exits(2);
    }
}

fn a_copied_or_moved_output_stays_usable(backend: &Backend) {
    let project = three_days(backend, daily::JOB);
    project.remove("data/s/2020/03/01");
    copy(&project.path("output"), &project.path("copy"));
    fs::rename(project.path("output"), project.path("moved")).unwrap();
    assert_eq!(processed(&project.submit_to("copy", &[]).0), 0);

    let untouched = Output::at(project.path("moved")).snapshot();
    project.input("s/2020/03/02/a.jsonl", numbers(&[20]));
    let (outcome, copied) = project.submit_to("copy", &[]);
    assert_eq!((processed(&outcome), copied.text("total.csv")), (1, "total\n124\n".to_owned()));
    Output::at(project.path("moved")).assert_unchanged(&untouched);
    project.submit_to("moved", &[]).1.assert_same_as(&copied);
}

fn a_moved_input_is_no_change(backend: &Backend) {
    let project = three_days(backend, daily::JOB);
    fs::rename(project.path("data"), project.path("elsewhere")).unwrap();
    let outcome = project.submit(&["--input", "elsewhere"]).succeeds();
    assert_eq!((processed(&outcome), outcome.warnings()), (0, String::new()));
}
