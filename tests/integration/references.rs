//! Checks against another source. Each holds whether the other source's keys are broadcast or joined.

use serde_json::json;
use thresher_tests::input::jsonl;
use thresher_tests::{Backend, Outcome, Output, Project, scenarios};

scenarios! {
    [local]:
        a_row_without_all_its_values_passes,
        several_matches_do_not_multiply_a_row,
        a_row_with_a_failed_reference_displaces_none;
    [local, cluster] because "keys are broadcast to the workers, or joined by a shuffle":
        only_an_accepted_row_can_be_referred_to,
        a_failed_reference_is_one_reason_among_others,
        a_reference_may_warn_or_stop_the_run,
        rejection_follows_a_chain_of_references,
        a_reference_crosses_partitions_unless_on_names_them;
}

const BROADCAST: &[&str] = &[];
const JOINED: &[&str] = &["--broadcast-keys", "0"];

/// Runs the job in both ways, which must agree.
#[track_caller]
fn submit(project: &Project) -> (Outcome, Output) {
    let (broadcast, joined) = (project.submit_to("broadcast", BROADCAST), project.submit_to("joined", JOINED));
    assert_eq!(broadcast.0.report()["sources"], joined.0.report()["sources"]);
    broadcast.1.assert_same_as(&joined.1);
    joined
}

/// The source that refers comes first, so that the order in the file cannot be the order of work.
fn project<'a>(backend: &'a Backend, on_fail: &str) -> Project<'a> {
    let job = format!(
        r#"
        [sources.child]
        key = ["id"]
        columns = {{ id = "int", a = {{ type = "int", optional = true }}, b = {{ type = "text", optional = true }} }}
        [sources.child.checks]
        positive = "id > 0"
        known = {{ references = "parent", on = ["a", "b"], on_fail = "{on_fail}" }}

        [sources.parent]
        key = ["id"]
        columns = {{ id = "int", a = "int", b = "text" }}
        checks = {{ positive = "id > 0", small = {{ expect = "id < 100", on_fail = "warn" }} }}

        [tables.t]
        sql = "SELECT * FROM child"
        "#
    );
    let parents = json!([
        {"id": 1, "a": 1, "b": "twice"},
        {"id": 2, "a": 1, "b": "twice"},
        {"id": -3, "a": 3, "b": "failed"},
        {"id": 1, "a": 4, "b": "displaced"},
        {"id": 500, "a": 5, "b": "warned"},
    ]);
    let project = Project::new(backend, &job);
    project.input("parent/a.jsonl", jsonl(parents));
    project
}

fn only_an_accepted_row_can_be_referred_to(backend: &Backend) {
    let children = json!([
        {"id": 1, "a": 3, "b": "failed"},
        {"id": 2, "a": 4, "b": "displaced"},
        {"id": 3, "a": 5, "b": "warned"},
        {"id": 4, "a": 1, "b": "warned"},
    ]);
    let project = project(backend, "reject");
    let (outcome, output) = submit(project.input("child/a.jsonl", jsonl(children)));
    assert_eq!(outcome.checks("child"), json!({"known": 3}));
    assert_eq!(output.table("t").column("id"), json!([3]));
}

fn a_row_without_all_its_values_passes(backend: &Backend) {
    let children = json!([{"id": 1}, {"id": 2, "a": 9}, {"id": 3, "b": "z"}, {"id": 4, "a": "x", "b": "z"}]);
    let project = project(backend, "reject");
    let (_, output) = submit(project.input("child/a.jsonl", jsonl(children)));
    assert_eq!(output.rejected("child").reasons("id"), json!([[4, "a.invalid"]]));
}

fn several_matches_do_not_multiply_a_row(backend: &Backend) {
    let project = project(backend, "reject");
    let (outcome, output) = submit(project.input("child/a.jsonl", jsonl(json!([{"id": 1, "a": 1, "b": "twice"}]))));
    assert_eq!(outcome.counts("child"), [1, 1, 0, 0]);
    assert_eq!(output.table("t").len(), 1);
}

fn a_failed_reference_is_one_reason_among_others(backend: &Backend) {
    let children = json!([{"id": 1}, {"id": -2, "a": 9, "b": "z"}, {"a": 9, "b": "z"}]);
    let project = project(backend, "reject");
    let (_, output) = submit(project.input("child/a.jsonl", jsonl(children) + "{broken\n"));
    assert_eq!(
        output.rejected("child").reasons("_row"),
        json!([[2, "known", "positive"], [3, "id.missing", "known"], [4, "malformed"]])
    );
}

fn a_row_with_a_failed_reference_displaces_none(backend: &Backend) {
    let children = json!([{"id": 1, "a": 9, "b": "z"}, {"id": 1, "a": 1, "b": "twice"}, {"id": 1}]);
    let project = project(backend, "reject");
    let (_, output) = submit(project.input("child/a.jsonl", jsonl(children)));
    assert_eq!(output.rejected("child").reasons("_row"), json!([[1, "known"], [3, "duplicate_key"]]));
}

fn a_reference_may_warn_or_stop_the_run(backend: &Backend) {
    let children = jsonl(json!([{"id": 1}, {"id": 2, "a": 9, "b": "z"}]));
    let (warning, failing) = (project(backend, "warn"), project(backend, "fail"));
    let (outcome, output) = submit(warning.input("child/a.jsonl", &children));
    assert_eq!(outcome.counts("child"), [2, 2, 0, 1]);
    assert_eq!(output.warned("child").reasons("id"), json!([[2, "known"]]));
    for flags in [BROADCAST, JOINED] {
        failing.input("child/a.jsonl", &children).submit(flags).exits(3).says(&["known"]);
    }
}

fn rejection_follows_a_chain_of_references(backend: &Backend) {
    let job = r#"
        [sources.street]
        columns = { town = "int", country = "int" }
        checks.in_town = { references = "town", on = ["town"] }
        checks.in_country = { references = "country", on = ["country"] }
        [sources.town]
        columns = { town = "int", country = "int" }
        checks.in_country = { references = "country", on = ["country"] }
        [sources.country]
        columns = { country = "int" }
        checks.first = "country = 1"
    "#;
    let towns = jsonl(json!([{"town": 10, "country": 1}, {"town": 20, "country": 2}]));
    let project = Project::new(backend, job);
    project.input("country/a.jsonl", jsonl(json!([{"country": 1}, {"country": 2}]))).input("town/a.jsonl", &towns);
    let (_, output) = submit(project.input("street/a.jsonl", towns + "{\"town\": 20, \"country\": 1}\n"));
    assert_eq!(output.rejected("street").reasons("_row"), json!([[2, "in_country", "in_town"], [3, "in_town"]]));
}

fn a_reference_crosses_partitions_unless_on_names_them(backend: &Backend) {
    let job = r#"
        [sources.parent]
        partition_by = ["year"]
        columns = { year = "int", k = "int" }
        [sources.child]
        partition_by = ["year"]
        columns = { year = "int", k = "int" }
        checks.same_year = { references = "parent", on = ["k", "year"] }
        checks.any_year = { references = "parent", on = ["k"] }
    "#;
    let project = Project::new(backend, job);
    project.input("parent/year=1/a.jsonl", "{\"k\": 1}\n").input("parent/year=2/a.jsonl", "{\"k\": 2}\n");
    project.input("child/year=1/a.jsonl", jsonl(json!([{"k": 1}, {"k": 2}, {"k": 3}])));
    let (_, output) = submit(project.input("child/year=3/a.jsonl", "{\"k\": 1}\n"));
    assert_eq!(
        output.rejected("child").reasons("k"),
        json!([[1, "same_year"], [2, "same_year"], [3, "any_year", "same_year"]])
    );
}
