//! A file in no date folder belongs to the day on which its content was new.

use serde_json::json;
use thresher_tests::{Backend, Outcome, Output, Project, scenarios};

use super::daily::{JOB, numbers, prune, stored, with_keys};
use super::state::{processed, warns};

scenarios! {
    [local]:
        a_dump_that_is_replaced_on_its_day_replaces_it,
        a_dump_waits_while_the_date_is_in_the_past,
        a_dump_shares_its_day_with_dated_files,
        a_dump_that_stays_beside_one_that_changes_counts_once,
        a_pruned_dump_does_not_come_back,
        a_mistaken_date_files_nothing_in_the_future,
        the_same_bytes_under_another_folder_value_are_other_rows,
        a_damaged_copy_is_not_published,
        a_bad_dump_that_was_kept_can_be_dropped,
        a_bad_first_dump_can_be_dropped_before_any_commit,
        a_kept_dump_that_is_moved_into_a_date_folder_counts_once,
        a_published_dump_that_is_moved_to_another_day_is_a_gate,
        a_kept_dump_is_not_published_beside_its_correction,
        the_loss_of_a_kept_dump_is_announced_and_can_be_undone,
        a_kept_dump_is_not_forgotten_by_accident;
    [local, cluster; extended: s3, s3_cluster, minio, azurite] because "the copy is written to the output, and workers read it":
        a_stopped_run_loses_no_dump;
    [local; extended: s3] because "a store shows a change by its ETags": a_dump_that_is_replaced_daily_builds_a_history;
    [local, cluster; extended: s3] because "the content is read from storage, by the service too":
        a_dump_that_is_touched_or_renamed_is_not_new;
}

#[track_caller]
fn on(project: &Project, day: u32) -> Outcome {
    project.submit(&["--date", &format!("2020-03-{day:02}")]).succeeds()
}

fn dumped(backend: &Backend) -> Project<'_> {
    let project = Project::new(backend, JOB);
    on(project.input("s/dump.jsonl", numbers(&[1])), 1);
    project
}

fn a_dump_that_is_replaced_daily_builds_a_history(backend: &Backend) {
    let project = dumped(backend);
    for (day, n) in [(2, 2), (4, 1)] {
        let outcome = on(project.input("s/dump.jsonl", numbers(&[n])), day);
        assert_eq!((processed(&outcome), outcome.warnings()), (1, String::new()));
    }
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [4, 1]]));
}

fn a_dump_that_is_touched_or_renamed_is_not_new(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/dump.jsonl", numbers(&[1])), 2);
    assert_eq!(stored(&project), json!([[1, 1]]));

    // The new modification time is remembered, so the content is not read each day.
    project.spoil("data");
    assert_eq!(processed(&on(&project, 3)), 0);

    on(project.remove("data/s/dump.jsonl").input("s/renamed.jsonl", numbers(&[1])), 4);
    assert_eq!(stored(&project), json!([[1, 1]]));
}

fn a_dump_that_is_replaced_on_its_day_replaces_it(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/dump.jsonl", numbers(&[2])), 1);
    assert_eq!(stored(&project), json!([[1, 2]]));
}

fn a_dump_waits_while_the_date_is_in_the_past(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/dump.jsonl", numbers(&[3])), 3);
    project.input("s/dump.jsonl", numbers(&[4])).input("s/2020/03/02/a.jsonl", numbers(&[2]));
    warns(&on(&project, 2), &["dump.jsonl", "2020-03-03"]);
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [3, 3]]));
    on(&project, 4);
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [3, 3], [4, 4]]));
}

fn a_dump_shares_its_day_with_dated_files(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/2020/03/01/late.jsonl", numbers(&[10])), 2);
    assert_eq!(stored(&project), json!([[1, 1], [1, 10]]));

    project.input("s/dump.jsonl", numbers(&[3])).input("s/2020/03/01/later.jsonl", numbers(&[11]));
    project.submit(&["--date", "2020-03-03"]).exits(3).says(&["2020-03-01", "--partition"]);
    assert_eq!(stored(&project), json!([[1, 1], [1, 10]]));
}

fn a_dump_that_stays_beside_one_that_changes_counts_once(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/other.jsonl", numbers(&[10])), 1);
    for day in [2, 3] {
        on(project.input("s/dump.jsonl", numbers(&[day as i32])), day);
    }
    assert_eq!(stored(&project), json!([[1, 1], [1, 10], [2, 2], [3, 3]]));
}

fn a_pruned_dump_does_not_come_back(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/2020/03/02/a.jsonl", numbers(&[2])), 2);
    prune(&project, "2020-03-02", &[]).succeeds();
    for day in [3, 4] {
        on(&project, day);
        assert_eq!(stored(&project), json!([[2, 2]]));
    }
}

fn a_stopped_run_loses_no_dump(backend: &Backend) {
    let other = "[sources.other]\ncolumns.n = 'int'\nchecks.fine = { expect = 'n > 0', on_fail = 'fail' }";
    let project = Project::new(backend, &format!("{JOB}{other}"));
    on(project.input("s/dump.jsonl", numbers(&[1])).input("other/a.jsonl", numbers(&[1])), 1);
    project.input("s/dump.jsonl", numbers(&[2])).input("other/a.jsonl", numbers(&[-1]));
    project.submit(&["--date", "2020-03-02"]).exits(3);
    project.input("s/dump.jsonl", numbers(&[3])).input("other/a.parquet", "PAR1 broken");
    project.submit(&["--date", "2020-03-03"]).exits(1);
    project.input("s/dump.jsonl", numbers(&[4])).remove("data/other/a.parquet").input("other/a.jsonl", numbers(&[2]));
    warns(&on(&project, 4), &["date=2020-03-02 is read from the copy of s/dump.jsonl"]);
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [3, 3], [4, 4]]));
    project.run(&["rollback", "job.toml"], &[]).succeeds();
    on(&project, 4);
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [3, 3], [4, 4]]));
    // The copies go with the commit that lacked them.
    on(project.input("s/dump.jsonl", numbers(&[5])), 5);
    assert_eq!(Output::at(project.path("output/_thresher/captured")).published(), ["index.json"]);
}

fn a_bad_dump_that_was_kept_can_be_dropped(backend: &Backend) {
    let project = Project::new(backend, &with_keys("max_rejected_percent = 0"));
    on(project.input("s/dump.jsonl", numbers(&[1])), 1);
    project.input("s/dump.jsonl", numbers(&[-2])).submit(&["--date", "2020-03-02"]).exits(3);
    let command = "coordinator drop job.toml --source s --partition date=2020-03-02";
    project.input("s/dump.jsonl", numbers(&[3])).submit(&["--date", "2020-03-03"]).exits(3).says(&[command]);
    project.run(&Vec::from_iter(command.split(' ').skip(1)), &[]).succeeds();
    on(&project, 4);
    assert_eq!(stored(&project), json!([[1, 1], [3, 3]]));
}

fn a_bad_first_dump_can_be_dropped_before_any_commit(backend: &Backend) {
    let project = Project::new(backend, &with_keys("max_rejected_percent = 0"));
    project.input("s/dump.jsonl", numbers(&[-1])).submit(&["--date", "2020-03-01"]).exits(3);
    let command = "coordinator drop job.toml --source s --partition date=2020-03-01";
    project.input("s/dump.jsonl", numbers(&[2])).submit(&["--date", "2020-03-02"]).exits(3).says(&[command]);
    project.run(&Vec::from_iter(command.split(' ').skip(1)), &[]).succeeds().says(&["1 unpublished file"]);
    on(project.input("s/dump.jsonl", numbers(&[3])), 3);
    assert_eq!(stored(&project), json!([[2, 2], [3, 3]]));
}

fn a_mistaken_date_files_nothing_in_the_future(backend: &Backend) {
    let project = dumped(backend);
    warns(
        &project.input("s/dump.jsonl", numbers(&[2])).submit(&["--date", "9062-01-02"]).succeeds(),
        &["has not come yet"],
    );
    project.input("s/next.jsonl", numbers(&[3])).submit(&[]).succeeds();
    assert_eq!(project.output().table("each").column("n"), json!([1, 2, 3]));
    assert!(!project.output().path("each/year=9062").exists());
}

fn the_same_bytes_under_another_folder_value_are_other_rows(backend: &Backend) {
    let project = Project::new(backend, &JOB.replace(r#"n = "int""#, "n = 'int', shop = 'text'"));
    on(project.input("s/shop=a/dump.jsonl", numbers(&[1])), 1);
    let outcome =
        on(project.input("s/shop=b/dump.jsonl", numbers(&[1])).input("s/shop=a/copy.jsonl", numbers(&[1])), 2);
    warns(&outcome, &["shop=a/copy.jsonl is not read"]);
    assert_eq!(project.output().table("each").select("day, shop"), json!([[1, "a"], [2, "b"]]));
    assert_eq!(on(&project, 3).warnings(), "");
}

fn a_damaged_copy_is_not_published(backend: &Backend) {
    let project = Project::new(backend, &with_keys("max_rejected_percent = 0"));
    on(project.input("s/dump.jsonl", numbers(&[1])), 1);
    project.input("s/dump.jsonl", numbers(&[-2])).submit(&["--date", "2020-03-02"]).exits(3);
    let copy = Output::at(project.path("output/_thresher/captured"))
        .published()
        .into_iter()
        .find(|name| name.ends_with("dump.jsonl"));
    project.write(&format!("output/_thresher/captured/{}", copy.unwrap()), numbers(&[92]));
    project
        .input("s/dump.jsonl", numbers(&[3]))
        .submit(&["--date", "2020-03-03"])
        .exits(1)
        .says(&["gone or damaged", "drop"]);
    project.run_alone(&["verify", "job.toml"], "").exits(1);
}

/// The dump of the first day is published. That of the second was kept by a run which a gate stopped.
fn kept(backend: &Backend) -> Project<'_> {
    let project = dumped(backend);
    project.job(&with_keys("max_rejected_percent = 0")).input("s/dump.jsonl", numbers(&[2, -2]));
    project.submit(&["--date", "2020-03-02"]).exits(3);
    project.job(JOB);
    project
}

fn move_dump(project: &Project, day: u32) {
    let folder = project.path(&format!("data/s/2020/03/{day:02}"));
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::rename(project.path("data/s/dump.jsonl"), folder.join("dump.jsonl")).unwrap();
}

fn a_kept_dump_that_is_moved_into_a_date_folder_counts_once(backend: &Backend) {
    for day in [2, 3] {
        let project = kept(backend);
        move_dump(&project, day);
        on(&project, 3);
        on(project.remove("data/s/2020"), 4);
        assert_eq!(stored(&project), json!([[1, 1], [day, 2]]));
    }
}

fn a_published_dump_that_is_moved_to_another_day_is_a_gate(backend: &Backend) {
    let project = dumped(backend);
    move_dump(&project, 2);
    project.submit(&[]).exits(3).says(&["would count twice if it was moved"]);
}

fn a_kept_dump_is_not_published_beside_its_correction(backend: &Backend) {
    let (replaced, added) = (json!([[1, 1], [2, 20]]), json!([[1, 1], [2, 2], [2, 20]]));
    for (keys, flags, expected) in [
        ("on_rewrite = 'replace'", &[][..], &replaced),
        ("", &["--partition", "date=2020-03-02"], &replaced),
        ("on_rewrite = 'add'", &[], &added),
    ] {
        let project = kept(backend);
        project.remove("data/s/dump.jsonl").input("s/corrected.jsonl", numbers(&[20]));
        for _ in 0..2 {
            project.submit(&["--date", "2020-03-02"]).exits(3).says(&["has lost s/dump.jsonl", "s/corrected.jsonl"]);
        }
        project.job(&with_keys(keys)).submit(flags).succeeds();
        on(&project, 3);
        assert_eq!(&stored(&project), expected);
    }

    // A copy that stays for a rollback does not return once its day is replaced.
    let project = kept(backend);
    on(project.job(&format!("keep_commits = 5\n{}", with_keys("on_rewrite = 'replace'"))), 2);
    on(project.remove("data/s/dump.jsonl").input("s/2020/03/02/corrected.jsonl", numbers(&[20])), 3);
    assert_eq!((on(&project, 3).warnings(), stored(&project)), (String::new(), replaced));

    // Files that arrived together do not replace each other.
    let project = Project::new(backend, &with_keys("max_rejected_percent = 0"));
    project.input("s/a.jsonl", numbers(&[1, -1])).input("s/b.jsonl", numbers(&[2]));
    project.input("s/2020/03/01/c.jsonl", numbers(&[3])).submit(&["--date", "2020-03-01"]).exits(3);
    on(project.job(JOB).remove("data/s/a.jsonl"), 2);
    assert_eq!(stored(&project), json!([[1, 1], [1, 2], [1, 3]]));
}

fn the_loss_of_a_kept_dump_is_announced_and_can_be_undone(backend: &Backend) {
    for command in [
        &["drop", "job.toml", "--source", "s", "--partition", "date=2020-03-02"][..],
        &["prune", "job.toml", "--before", "2020-03-03"],
    ] {
        let project = kept(backend);
        project.input("s/dump.jsonl", numbers(&[3]));
        let forecast = project.run_alone(&[command, &["--dry-run"]].concat(), "").succeeds().stdout;
        assert!(forecast.contains("1 unpublished file"), "{forecast}");
        project.run(command, &[]).succeeds().says(&["1 unpublished file", "date=2020-03-02"]);
        project.run(&["rollback", "job.toml"], &[]).succeeds();
        on(&project, 3);
        assert_eq!(stored(&project), json!([[1, 1], [2, 2], [3, 3]]));
    }
    let drop_day = ["drop", "job.toml", "--source", "s", "--partition", "date=2020-03-02"];
    let project = kept(backend);
    project
        .job(&format!("keep_commits = 5\n{JOB}"))
        .input("s/dump.jsonl", numbers(&[3]))
        .run(&drop_day, &[])
        .succeeds();
    on(project.input("s/2020/03/02/corrected.jsonl", numbers(&[20])), 3);
    on(&project, 3);
    assert_eq!(stored(&project), json!([[1, 1], [2, 20], [3, 3]]));

    let project = kept(backend);
    project.input("s/dump.jsonl", numbers(&[3])).run(&drop_day, &["--forget"]).succeeds();
    assert_eq!(Output::at(project.path("output/_thresher/captured")).published(), ["index.json"]);
}

fn a_kept_dump_is_not_forgotten_by_accident(backend: &Backend) {
    let project = Project::new(backend, &with_keys("max_rejected_percent = 0"));
    project.input("s/dump.jsonl", numbers(&[2, -2])).submit(&["--date", "2020-03-02"]).exits(3);
    let renamed = with_keys("path = 's'").replace("sources.s", "sources.t").replace("FROM s", "FROM t");
    project.input("s/dump.jsonl", numbers(&[3])).job(&renamed);
    project.submit(&["--date", "2020-03-03"]).exits(2).says(&["the only copy of s/dump.jsonl", "2020-03-02"]);
    on(project.job(JOB), 3);
    assert_eq!(stored(&project), json!([[2, 2], [3, 3]]));

    let project = kept(backend);
    project.remove("output/_thresher/captured/index.json").input("s/dump.jsonl", numbers(&[3]));
    project.submit(&["--date", "2020-03-03"]).exits(1).says(&["index.json", "is gone"]);
    project.run_alone(&["verify", "job.toml"], "").exits(1);
}
