//! `query` over sources and views, and its prompt.

use std::fs::File;

use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project};

use super::shop;

fn csv(project: &Project, sql: &str) -> String {
    project.run_alone(&["query", "job.toml", sql, "--format=csv"], "").succeeds().stdout.replace('\r', "")
}

#[test]
fn a_source_gives_its_accepted_rows_before_any_run_and_while_a_table_is_wrong() {
    let project = shop(&Backend::Local, "[tables.unfinished]\nsql = 'SELECT nothing FROM orders'");
    project.remove("data/shops");
    assert_eq!(csv(&project, "SELECT id, day FROM orders ORDER BY id"), "id,day\n1,1\n2,1\n");
    assert!(!project.path("output").exists());
}

#[test]
fn sources_views_and_tables_can_be_joined_and_described() {
    let project = shop(
        &Backend::Local,
        "[tables.big]\nview = true\nsql = 'SELECT * FROM totals JOIN shops USING (shop) WHERE total > 30'",
    );
    project.submit(&[]).succeeds();
    project.input("orders/2024-01-02/a.csv", "id,shop,cents\n4,b,5\n");
    assert_eq!(
        csv(&project, "SELECT town, count(*) AS n FROM big JOIN orders USING (shop) GROUP BY 1"),
        "town,n\nPau,2\n"
    );
    assert!(csv(&project, "show tables;").contains("orders,source,Orders <b>as sent</b>\nshops,source,\n"));
    assert!(csv(&project, "DESCRIBE orders").contains("cents,int,Before tax\n"));
    assert_eq!(
        csv(&project, "DESCRIBE big"),
        "column_name,data_type,description\ntotal,int,\nshop,text,\ntown,text,\n"
    );

    assert_eq!(
        csv(project.remove("data/orders/2024-01-01"), "SELECT count(*) AS n FROM orders"),
        "n\n3\n",
        "they are stored"
    );
}

#[test]
fn a_source_is_not_read_without_the_rows_whose_input_is_gone() {
    let job = "sources.s = { partition_by = 'p', columns = { p = 'int', n = 'int' } }
        tables.t = { partition_by = 'p', sql = 'SELECT * FROM s' }";
    let project = Project::new(&Backend::Local, job);
    project.input("s/p=1/a.csv", "n\n1\n").input("s/p=2/a.csv", "n\n2\n").submit(&[]).succeeds();
    let outcome = project.remove("data/s/p=1").run_alone(&["query", "job.toml", "SELECT * FROM s"], "");
    outcome.exits(2).says(&["input of `s` is gone", "p=1"]);
}

#[test]
fn the_prompt_outlasts_an_error_and_keeps_a_history() {
    let project = shop(&Backend::Local, "");
    let query = project.coordinator(&["query", "job.toml", "--format=csv"]);
    let mut terminal = python("tests/integration/commands/at_terminal.py");
    terminal.arg(query.get_program()).args(query.get_args()).current_dir(project.root());
    terminal.env("TERM", "dumb").env("XDG_STATE_HOME", project.path("state"));
    let screen = run(terminal.env("TYPED", "SELECT one;\nSELECT\ntwo FROM shops;\nexit\n")).succeeds().stdout;
    assert!(screen.contains("unknown column `one`") && screen.contains("unknown column `two`"), "{screen}");
    assert!(std::fs::read_to_string(project.path("state/thresher/query-history")).unwrap().contains("two FROM shops;"));

    project.write("script.sql", "SELECT ';' AS a; -- b;\nSELECT count(*) AS n FROM shops");
    let piped = project
        .coordinator(&["query", "job.toml", "--format=csv"])
        .stdin(File::open(project.path("script.sql")).unwrap())
        .output();
    assert_eq!(String::from_utf8(piped.unwrap().stdout).unwrap().replace('\r', ""), "a\n;\nn\n2\n");
}
