//! The job file's JSON Schema agrees with the parser.

use thresher_tests::program::{python, repository, run};
use thresher_tests::{Backend, Project};

#[test]
fn the_schema_takes_the_examples_and_refuses_what_the_parser_does() {
    let project = Project::empty(&Backend::Local);
    project.write("schema.json", run(&mut project.coordinator(&["schema"])).succeeds().stdout);
    let crops = std::fs::read_to_string(repository("examples/crops/job.toml")).unwrap();
    let mistakes = [
        ("name = ", "nome = "),
        ("keep = \"first\"", "keep = \"second\""),
        ("= \"double\"", "= \"decimal\""),
        ("digits = 5", "digits = 0"),
        ("optional = true", "optional = 'yes'"),
        ("on_fail = ", "onfail = "),
        ("sql = ", "query = "),
    ];
    let mut jobs: Vec<_> = ["crops", "orders", "recipe-archive", "recipes", "recipes-kafka"]
        .map(|name| repository(&format!("examples/{name}/job.toml")))
        .into();
    project.write("typed.toml", crops.replace("= \"double\"", "= \"decimal(12, 2)\"") + "[params]\nday = 2024-01-31\n");
    jobs.push(project.path("typed.toml"));
    for (number, (right, wrong)) in mistakes.iter().enumerate() {
        project.write(&format!("{number}.toml"), crops.replacen(right, wrong, 1));
        jobs.push(project.path(&format!("{number}.toml")));
    }

    let verdicts =
        run(python("tests/integration/commands/validate.py").arg(project.path("schema.json")).args(&jobs)).succeeds();
    let parses = |job| run(project.coordinator(&["explain", "--job-only"]).arg(job)).code == Some(0);
    let expected: Vec<bool> = (0..jobs.len()).map(|number| number < jobs.len() - mistakes.len()).collect();
    assert_eq!(verdicts.report(), serde_json::json!(expected));
    assert_eq!(jobs.iter().map(parses).collect::<Vec<_>>(), expected);
}
