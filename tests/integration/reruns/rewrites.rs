//! Input that is rewritten, unfinished, cut short or gone, and the keys that say what that means.

use serde_json::json;
use thresher_tests::program::run;
use thresher_tests::{Backend, Project, scenarios};

use super::daily::{JOB, numbers, stored, three_days, total, with_keys};
use super::state::{processed, warns};

scenarios! {
    [local]:
        a_rewrite_without_evidence_is_a_gate,
        a_file_that_moves_to_another_day_counts_once,
        a_move_is_a_gate_before_its_destination_is_read,
        a_move_takes_only_its_own_rows_along,
        a_name_that_is_used_again_says_what_it_drops,
        a_source_without_partitions_keeps_its_expired_rows,
        one_drop_gives_up_all_that_a_gate_names,
        the_way_past_a_rewrite_undoes_no_drop_in_another_source,
        a_ready_file_with_a_plain_name_is_no_input,
        an_unfinished_copy_is_skipped,
        retain_prunes_on_every_run,
        an_empty_source_may_be_allowed,
        the_command_in_a_gate_runs_as_it_is;
    [local, cluster] because "a worker finds the cut": a_file_that_is_cut_short_is_a_gate;
    [local; extended: s3] because "a store lists markers, and lost folders, in another way":
        a_new_marker_shows_a_rewrite,
        a_folder_waits_until_it_is_ready,
        a_mirror_follows_its_input,
        a_dimension_without_its_file_is_a_gate,
        a_job_follows_the_rewrites_of_the_job_that_feeds_it;
}

fn rewrite_first_day(project: &Project) {
    project.remove("data/s/2020/03/01").input("s/2020/03/01/new.jsonl", numbers(&[10]));
}

fn a_rewrite_without_evidence_is_a_gate(backend: &Backend) {
    for (action, expected) in [("replace", 15), ("add", 116)] {
        let project = three_days(backend, &with_keys("history = 'keep'"));
        let before = project.output().snapshot();
        rewrite_first_day(&project);
        let ways = ["date=2020-03-01", "2 accepted rows", "on_rewrite = \"replace\"", "on_rewrite = \"add\""];
        assert_eq!(project.submit(&[]).exits(3).says(&ways).report()["status"], "gated");
        let forecast = project.run_alone(&["explain", "job.toml"], "").succeeds().stdout;
        assert!(ways.iter().all(|way| forecast.contains(way)), "{forecast}");
        project.output().assert_unchanged(&before);
        project.job(&with_keys(&format!("history = 'keep'\non_rewrite = '{action}'"))).submit(&[]).succeeds();
        assert_eq!(total(&project), expected);
    }
}

fn a_file_that_moves_to_another_day_counts_once(backend: &Backend) {
    let project = three_days(backend, JOB);
    std::fs::rename(project.path("data/s/2020/03/02"), project.path("data/s/2020/03/04")).unwrap();
    confirm_move(&project, &[], "2020-03-02");
    assert_eq!(stored(&project), json!([[1, 1], [1, 100], [3, 3], [4, 2]]));
}

/// Expects the gate on a move out of this day, and takes the way on that it gives.
#[track_caller]
fn confirm_move(project: &Project, flags: &[&str], day: &str) {
    let command = format!("coordinator submit job.toml --partition date={day}");
    project.submit(flags).exits(3).says(&["would count twice if it was moved", &command]);
    project.submit(&["--partition", &format!("date={day}")]).succeeds();
    project.submit(&[]).succeeds();
}

fn a_move_is_a_gate_before_its_destination_is_read(backend: &Backend) {
    let move_day = |project: &Project| {
        std::fs::rename(project.path("data/s/2020/03/02"), project.path("data/s/2020/03/04")).unwrap();
    };
    for keys in ["", "on_rewrite = 'replace'"] {
        let project = three_days(backend, &with_keys(keys));
        move_day(&project);
        confirm_move(&project, &["--partition", "date=2020-03-04"], "2020-03-02");
        assert_eq!(total(&project), 106);
    }
    let project = three_days(backend, JOB);
    move_day(&project);
    project.job(&with_keys("ready = '_SUCCESS'"));
    confirm_move(&project, &[], "2020-03-02");
    project.input("s/2020/03/04/_SUCCESS", "").submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1], [1, 100], [3, 3], [4, 2]]));
}

fn a_move_takes_only_its_own_rows_along(backend: &Backend) {
    let project = three_days(backend, &with_keys("history = 'keep'"));
    project.remove("data/s/2020/03/01/a.jsonl").submit(&[]).succeeds();
    std::fs::rename(project.path("data/s/2020/03/01/b.jsonl"), project.path("data/s/2020/03/02/b.jsonl")).unwrap();
    confirm_move(&project, &[], "2020-03-01");
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [2, 100], [3, 3]]));
}

fn a_name_that_is_used_again_says_what_it_drops(backend: &Backend) {
    let project = three_days(backend, &with_keys("history = 'keep'"));
    project.remove("data/s/2020/03/02").submit(&[]).succeeds();
    warns(
        &project.input("s/2020/03/02/a.jsonl", numbers(&[20])).submit(&[]).succeeds(),
        &["drops 1 row", "2020-03-02"],
    );
}

fn a_source_without_partitions_keeps_its_expired_rows(backend: &Backend) {
    let job = |name: &str, keys: &str| {
        format!(
            "[sources.{name}]\npath = 's'\nhistory = 'keep'\n{keys}\ncolumns = {{ p = 'int', n = 'int' }}\n\
             [tables.t]\nsql = 'SELECT * FROM {name}'"
        )
    };
    let project = Project::new(backend, &job("s", ""));
    project.input("s/a.csv", "p,n\n1,1\n").input("s/b.csv", "p,n\n2,2\n").submit(&[]).succeeds();
    project.remove("data/s/a.csv").submit(&[]).succeeds();
    project.job(&job("renamed", "")).submit(&[]).exits(2).says(&["its stored rows", "--full-refresh"]);
    project.job(&job("s", "partition_by = ['p']")).submit(&[]).exits(1).says(&["its stored rows", "--full-refresh"]);

    project.job(&job("s", "")).remove("data/s/b.csv").input("s/c.csv", "p,n\n3,30\n");
    project.submit(&["--full-refresh"]).exits(3).says(&["on_rewrite"]);
    assert_eq!(project.output().table("t").column("n"), json!([1, 2]));
    project.job(&job("s", "on_rewrite = 'replace'")).submit(&[]).succeeds();
    assert_eq!(project.output().table("t").column("n"), json!([30]));

    // The job stays as it is, and the files come to lie in partitions' folders.
    project.job(&job("s", "partition_by = ['p']")).submit(&[]).succeeds();
    project.remove("data/s/c.csv").submit(&[]).succeeds();
    project.input("s/p=4/a.csv", "n\n4\n").submit(&[]).exits(1).says(&["it was one partition"]);
}

fn one_drop_gives_up_all_that_a_gate_names(backend: &Backend) {
    let job = |more: &str| {
        format!(
            "[sources.s]\npartition_by = ['a', 'b']\ncolumns = {{ a = 'int', b = 'int', n = 'int'{more} }}\n\
             [tables.t]\nsql = 'SELECT sum(n) AS n FROM s'"
        )
    };
    let project = Project::new(backend, &job(""));
    for (folder, n) in [("a=1/b=1", 1), ("a=1/b=2", 10), ("a=2/b=2", 100)] {
        project.input(&format!("s/{folder}/a.csv"), format!("n,m\n{n},1\n"));
    }
    project.submit(&[]).succeeds();
    project.remove("data/s/a=1/b=1").remove("data/s/a=2").job(&job(", m = 'int'"));
    let command = "coordinator drop job.toml --source s --partition a=1/b=1 --partition a=2/b=2";
    project.submit(&[]).exits(3).says(&[command]);
    project.run(&Vec::from_iter(command.split(' ').skip(1).take(6)), &[]).exits(3).says(&["its 1 accepted row"]);
    project.run(&Vec::from_iter(command.split(' ').skip(1)), &[]).succeeds();
    project.submit(&[]).succeeds();
    assert_eq!(project.output().table("t").column("n"), json!([10]));
}

fn the_way_past_a_rewrite_undoes_no_drop_in_another_source(backend: &Backend) {
    let other = "[sources.other]\npartition_by_date = ['year', 'month', 'day']\ncolumns.n = 'int'\n\
                 [tables.others]\nsql = 'SELECT n FROM other'";
    let project = three_days(backend, JOB);
    project.input("other/2020/03/01/a.jsonl", numbers(&[7])).input("other/2020/03/02/a.jsonl", numbers(&[8]));
    project.job(&format!("{JOB}{other}")).submit(&[]).succeeds();
    let day = ["--partition", "date=2020-03-01"];
    project.run(&["drop", "job.toml", "--source", "other"], &day).succeeds();
    rewrite_first_day(&project);
    project.submit(&day).exits(3).says(&["other: date=2020-03-01 was dropped"]);
    project.job(&format!("{}{other}", with_keys("on_rewrite = 'replace'"))).submit(&[]).succeeds();
    assert_eq!((total(&project), project.output().table("others").column("n")), (15, json!([8])));
    project.submit(&day).succeeds();
    assert_eq!(project.output().table("others").column("n"), json!([7, 8]));
}

fn a_new_marker_shows_a_rewrite(backend: &Backend) {
    let project = three_days(backend, JOB);
    rewrite_first_day(&project);
    assert_eq!(project.input("s/2020/03/01/_SUCCESS", "").submit(&[]).succeeds().warnings(), "");
    assert_eq!(total(&project), 15);
    // The same marker is no evidence of a second rewrite.
    project.remove("data/s/2020/03/01/new.jsonl").input("s/2020/03/01/other.jsonl", numbers(&[200]));
    project.submit(&[]).exits(3);
}

fn a_job_follows_the_rewrites_of_the_job_that_feeds_it(backend: &Backend) {
    let project = three_days(backend, JOB);
    let source = "[sources.each]\npartition_by_date = ['year', 'month', 'day']\ncolumns.n = 'int'";
    project.write(
        "b.toml",
        format!("name = 'b'\n{source}\n[tables.t]\nfile = 't.csv'\nsql = 'SELECT sum(n) AS n FROM each'"),
    );
    let second_total = || {
        project.run(&["submit", "b.toml"], &["--input", "output", "--output", "b"]).succeeds();
        std::fs::read_to_string(project.path("b/t.csv")).unwrap()
    };
    assert_eq!(second_total(), "n\n106\n");
    project.input("s/2020/03/01/late.jsonl", numbers(&[500])).submit(&[]).succeeds();
    assert_eq!(second_total(), "n\n606\n");

    let inferred = |data| run(&mut project.coordinator(&["init", data])).succeeds().stdout;
    assert!(inferred("output/each").contains("\nhistory = \"mirror\""));
    assert!(inferred("data").contains("\n# history = \"keep\""));
}

fn a_mirror_follows_its_input(backend: &Backend) {
    let project = three_days(backend, &with_keys("history = 'mirror'"));
    project.remove("data/s/2020/03/01/a.jsonl").remove("data/s/2020/03/02");
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
    assert_eq!(stored(&project), json!([[1, 100], [3, 3]]));
    assert!(project.output().rejected("s").is_empty());

    project.remove("data/s/2020").submit(&[]).exits(3).says(&["allow_empty"]);
    assert_eq!(total(&project), 103);
}

fn a_folder_waits_until_it_is_ready(backend: &Backend) {
    let project = Project::new(backend, &with_keys("ready = '_SUCCESS'"));
    project.input("s/2020/03/01/a.jsonl", numbers(&[1])).input("s/2020/03/01/_SUCCESS", "");
    project.input("s/2020/03/02/a.jsonl", "{\"n\": 2}\n{\"n").input("s/_SUCCESS", "");
    warns(&project.submit(&[]).succeeds(), &["s/2020/03/02", "_SUCCESS"]);
    assert_eq!(stored(&project), json!([[1, 1]]));

    // The first day is being written again.
    project.remove("data/s/2020/03/01").input("s/2020/03/01/half.jsonl", numbers(&[10]));
    project.input("s/2020/03/02/a.jsonl", numbers(&[2, 3])).input("s/2020/03/02/_SUCCESS", "").submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [2, 3]]));
    project.input("s/2020/03/01/rest.jsonl", numbers(&[11])).input("s/2020/03/01/_SUCCESS", "").submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, 10], [1, 11], [2, 2], [2, 3]]));
}

fn a_ready_file_with_a_plain_name_is_no_input(backend: &Backend) {
    let project = Project::new(backend, &with_keys("ready = 'done.json'"));
    project.input("s/2020/03/01/a.jsonl", numbers(&[1])).input("s/2020/03/01/done.json", numbers(&[50]));
    assert_eq!((project.submit(&[]).succeeds().warnings(), total(&project)), (String::new(), 1));
}

fn an_unfinished_copy_is_skipped(backend: &Backend) {
    let project = three_days(backend, JOB);
    let names = ["b.jsonl.part", "b.jsonl.tmp", "b.jsonl.crdownload", "a.jsonl.BAK", "a.jsonl~", "old.bak/a.jsonl"];
    for name in names {
        project.input(&format!("s/2020/03/02/{name}"), numbers(&[20]));
    }
    let outcome = project.submit(&[]).succeeds();
    names.iter().for_each(|name| warns(&outcome, &[name, "skipped"]));
    assert_eq!(processed(&outcome), 0);
    project.remove("data/s/2020/03/02/b.jsonl.part").input("s/2020/03/02/b.jsonl", numbers(&[20, 21]));
    project.submit(&[]).succeeds();
    assert_eq!(total(&project), 147);
}

fn a_file_that_is_cut_short_is_a_gate(backend: &Backend) {
    let project = Project::new(backend, &with_keys("max_rejected_percent = 5"));
    let whole = json!(Vec::from_iter((1..=99).map(|n| json!({"n": n})))).to_string();
    project.input("s/dump.json", "[{\"n\": 1}]").submit(&["--date", "2020-03-01"]).succeeds();
    for length in [whole.len() / 2, whole.len() / 2 + 3, whole.len() - 1] {
        project.input("s/dump.json", &whole[..length]);
        project.submit(&["--date", "2020-03-02"]).exits(3).says(&["s/dump.json is cut short", "--ignore-gates"]);
    }
    assert_eq!(project.input("s/dump.json", &whole).submit(&["--date", "2020-03-03"]).succeeds().warnings(), "");
    assert_eq!(total(&project), 4951);
}

fn a_dimension_without_its_file_is_a_gate(backend: &Backend) {
    let joined = "[sources.d.columns]\nn = 'int'\n[tables.joined]\npartition_by = ['year', 'month', 'day']\n\
                  sql = 'SELECT year, month, day, n FROM s JOIN d USING (n)'";
    let project = Project::new(backend, &format!("{JOB}{joined}"));
    project.input("s/2020/03/01/a.jsonl", numbers(&[1])).input("d/a.jsonl", numbers(&[1, 2])).submit(&[]).succeeds();
    let before = project.output().snapshot();
    project.remove("data/d/a.jsonl").submit_plain(&["-q"]).succeeds().says(&["warning: d: there is no file"]);
    project.input("s/2020/03/02/a.jsonl", numbers(&[2]));
    project.submit(&[]).exits(3).says(&["2 accepted rows and now has none", "`joined`", "allow_empty = true"]);
    project.output().assert_unchanged(&before);
    project.input("d/a.jsonl", numbers(&[1, 2])).submit(&[]).succeeds();
    assert_eq!(project.output().table("joined").column("n"), json!([1, 2]));
}

fn an_empty_source_may_be_allowed(backend: &Backend) {
    let project = Project::new(backend, &with_keys("allow_empty = true"));
    warns(&project.submit(&[]).succeeds(), &["there is no file"]);
    assert_eq!(project.input("s/2020/03/01/a.jsonl", numbers(&[-1])).submit(&[]).succeeds().counts("s"), [1, 0, 1, 0]);
    assert_eq!(project.output().text("total.csv").lines().next(), Some("total"));
}

fn retain_prunes_on_every_run(backend: &Backend) {
    let project = three_days(backend, &with_keys("retain = 'P2D'"));
    let outcome = project.remove("data/s/2020/03/01").submit(&["--date", "2020-03-04"]).succeeds();
    warns(&outcome, &["pruning drops 3 rows", "date=2020-03-01"]);
    assert_eq!(stored(&project), json!([[2, 2], [3, 3]]));
    assert_eq!(project.submit(&["--date", "2020-03-05"]).succeeds().warnings(), "");
    project.submit(&["--date", "2020-03-03"]).succeeds();
    assert_eq!(stored(&project), json!([[3, 3]]));
}

fn the_command_in_a_gate_runs_as_it_is(backend: &Backend) {
    let (project, output) = (three_days(backend, JOB), "it's $HOME; here");
    project.submit_to(output, &[]);
    project.remove("data/s/2020/03/01").job(&format!("{JOB}[tables.direct]\nsql = 'SELECT sum(n) AS n FROM s'"));
    let gated =
        project.submit(&["--output", output]).exits(3).says(&["`direct` would be published without 2 accepted rows"]);
    let command = gated.stderr.split('`').find_map(|part| part.strip_prefix("coordinator drop")).unwrap();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &format!("\"$0\" drop{command}")]).arg(project.coordinator(&[]).get_program());
    run(shell.current_dir(project.root())).succeeds();
    assert_eq!(project.submit_to(output, &[]).1.table("direct").column("n"), json!([5]));
}
