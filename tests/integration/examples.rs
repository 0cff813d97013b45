//! The examples give the figures in their `expected.json`.

use std::fs;

use serde_json::Value;
use thresher_tests::program::{python, repository, run};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]: recipes_take_another_ingredient, orders_take_late_customer_events, the_recipe_archive_takes_a_late_dump;
    [local, cluster; extended: s3, s3_cluster] because "each example is a whole job, from input to output":
        crops_give_their_figures,
        orders_give_their_figures,
        recipes_give_their_figures,
        the_recipe_archive_gives_its_figures;
}

fn gives_its_figures(backend: &Backend, name: &str) {
    let expected = fs::read(repository(&format!("examples/{name}/expected.json"))).unwrap();
    let expected: Value = serde_json::from_slice(&expected).unwrap();
    let project = Project::example(backend, name);
    let report = project.submit(&[]).succeeds().report();
    let output = project.output();

    for (source, figures) in expected["sources"].as_object().unwrap() {
        for (figure, value) in figures.as_object().unwrap() {
            assert_eq!(&report["sources"][source][figure], value, "{figure} of {source}");
        }
        assert_eq!(output.rejected(source).len(), figures["rejected"]);
        assert_eq!(output.warned(source).len(), figures["warned"]);
    }
    for (table, rows) in expected["tables"].as_object().unwrap() {
        assert_eq!(&report["tables"][table]["rows"], rows, "rows of {table}");
    }
    assert_agrees_with_oracle(&project, name);
}

fn assert_agrees_with_oracle(project: &Project<'_>, name: &str) {
    run(python("benches/check.py").args([name, "data", "output"]).current_dir(project.root())).succeeds();
}

/// Runs an example without one of its files, and again once that file has arrived.
fn takes_a_late_file(backend: &Backend, name: &str, path: &str) {
    let project = Project::example(backend, name);
    let content = fs::read(project.path(path)).unwrap();
    project.remove(path).submit(&[]).succeeds();
    assert_agrees_with_oracle(&project, name);
    project.write(path, content).submit(&[]).succeeds();
    assert_agrees_with_oracle(&project, name);
}

fn crops_give_their_figures(backend: &Backend) {
    gives_its_figures(backend, "crops");
}

fn orders_give_their_figures(backend: &Backend) {
    gives_its_figures(backend, "orders");
}

fn recipes_give_their_figures(backend: &Backend) {
    gives_its_figures(backend, "recipes");
}

fn the_recipe_archive_gives_its_figures(backend: &Backend) {
    gives_its_figures(backend, "recipe-archive");
}

/// The file creates a customer who has orders already, and holds the first copy of an event of the next day.
fn orders_take_late_customer_events(backend: &Backend) {
    takes_a_late_file(backend, "orders", "data/customers-2024-11-02.jsonl");
}

/// The dump moves an edit and a removal to an earlier day.
fn the_recipe_archive_takes_a_late_dump(backend: &Backend) {
    takes_a_late_file(backend, "recipe-archive", "data/recipes-2020-03-03.jsonl");
}

fn recipes_take_another_ingredient(backend: &Backend) {
    let project = Project::example(backend, "recipes");
    project.submit(&[]).succeeds();
    let with_beef = project.output().text("report.csv");
    project.submit(&["--set", "ingredient=ham"]).succeeds();
    assert_ne!(project.output().text("report.csv"), with_beef);
    let arguments = ["recipes", "data", "output", "--ingredient", "ham"];
    run(python("benches/check.py").args(arguments).current_dir(project.root())).succeeds();
}
