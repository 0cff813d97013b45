//! `include`, `sql_file`, environments, and errors in them.

use serde_json::json;
use thresher_tests::program::run;
use thresher_tests::{Backend, Project, scenarios};

use super::shop;

scenarios! {
    [local, cluster] because "files and variables travel with the job": a_job_is_read_where_it_is_submitted;
}

fn a_job_is_read_where_it_is_submitted(backend: &Backend) {
    let job = "include = ['**/*.toml']\nparams.rate = 1.5\nenv.prod = { output = '${PLACE}/out', params.rate = 3 }\nenv.other.input = '${UNSET}'";
    let project = Project::new(backend, job);
    project.write("models/in.toml", "sources.s = { path = '${PLACE}*.csv', columns.n = 'int' }");
    project.write("models/marts/t.toml", "tables.t.sql_file = '../sql/t.sql'");
    project
        .write("models/sql/t.sql", "-- It's \"quoted\" \\\r\nSELECT n * $rate AS v FROM s;\n")
        .input("here.csv", "n\n2\n");
    let submit = || project.submission("job.toml", &["--env=prod", "--json"]);
    run(&mut submit()).exits(2).says(&["job.toml, line", "models/in.toml, line 1: the variable `PLACE` is not set"]);
    run(submit().env("PLACE", "here")).succeeds();
    let rows = || thresher_tests::Output::at(project.path("here/out")).table("t").column("v");
    assert_eq!(rows(), json!([6.0]));

    project.write("models/sql/t.sql", "SELECT n + $rate AS v FROM s");
    run(submit().env("PLACE", "here").arg("--set=rate=10")).succeeds();
    assert_eq!(rows(), json!([12.0]));
    project.write("models/sql/t.sql", "SELECT 1,\n  m FROM s");
    run(submit().env("PLACE", "here")).exits(2).says(&["models/marts/../sql/t.sql:2:3", "unknown column `m`"]);
}

#[test]
fn all_errors_are_reported_at_once_and_none_that_follows_from_another() {
    let job = "include = 'more.toml'
        sources.a.columns = { n = 'integer', m = 'txet' }
        sources.b = { columns.n = 'int', checks = { one = 'x > 0', two = 'y > 0' } }
        tables.of_a.sql = 'SELECT nothing FROM a'
        tables.wrong.sql = 'SELECT z FROM b'
        tables.of_wrong.sql = 'SELECT nothing FROM wrong'
        tables.checked = { sql = 'SELECT n FROM b', checks.c.no_rows = 'SELECT * FROM wrong' }";
    let project = Project::new(&Backend::Local, job);
    project.write("more.toml", "[tables.t]\nsql = 'SELECT 1'\nparition_by = 'n'\n[tests.u]\nexpect.nobody = []");
    let outcome = project.submit_plain(&[]).exits(2);
    let outcome = outcome.says(&["`integer`", "`txet`", "`x`", "`y`", "`z`", "more.toml, line 3", "more.toml, line 5"]);
    assert_eq!(outcome.stderr.matches("error: ").count(), 7, "{}", outcome.stderr);
}

#[test]
fn a_mistake_in_naming_a_file_or_an_environment_is_an_error() {
    let project = Project::empty(&Backend::Local);
    project.write("twice.toml", "sources.s.columns.n = 'int'").write("top.toml", "output = 'elsewhere'");
    for (job, flags, message) in [
        ("include = 'model/*.toml'", &[][..], "no file fits `model/*.toml`"),
        ("include = 'twice.toml'", &[], "twice.toml, line 1: the name `s` is taken"),
        ("include = 'top.toml'", &[], "top.toml, line 1: unknown key `output`"),
        ("tables.t.sql_file = 't.sql'", &[], "cannot read t.sql"),
        ("env.prod = {}", &["--env=pord"], "did you mean `prod`?"),
        ("params.rate = 1\nenv.prod.params.rate = 1.5", &[], "must be a whole number"),
        ("tables.t = { view = true, sql = 'SELECT 1', key = 'a' }", &[], "a view is never stored"),
    ] {
        project.job(&format!("{job}\nsources.s.columns.n = 'int'")).submit_plain(flags).exits(2).says(&[message]);
    }
}

#[test]
fn thresher_run_is_coordinator_submit_and_its_page_draws_the_job() {
    let project = shop(&Backend::Local, "");
    let mut command = thresher_tests::program::thresher("thresher");
    let report = run(command.args(["run", "job.toml", "--json"]).current_dir(project.root())).succeeds().report();
    let page = project.output().text(report["page"].as_str().unwrap());
    let graph = page.split_once("class=\"graph\"").unwrap().1.split_once("</svg>").unwrap().0;
    assert_eq!([graph.matches("<rect").count(), graph.matches("<path").count()], [5, 3]);
    assert!(
        graph.contains("Orders &lt;b&gt;as sent") && graph.contains("2 rows · 1 check") && page.contains("Before tax")
    );
    run(thresher_tests::program::thresher("thresher").arg("rnu")).exits(2).says(&["Usage: thresher"]);
}
