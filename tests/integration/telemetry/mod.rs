//! What an operator sees: traces, probes, metrics, logs and alerts.

mod alerts;
mod logs;
mod metrics;
mod probes;
mod sensitive;
mod traces;

use thresher_tests::program::Running;
use thresher_tests::{Backend, Cluster, Project};

const JOB: &str = r#"
    [sources.s]
    partition_by = ["year"]
    columns = { year = "int", n = "int" }
    [sources.s.checks]
    positive = "n > 0"
    small = { expect = "n < 100", on_fail = "warn" }
    never_666 = { expect = "n <> 666", on_fail = "fail" }
    [tables.each]
    partition_by = ["year"]
    sql = "SELECT year, n, 1000 / (n - 13) AS share FROM s"
"#;

/// Has all that a label, a JSON string or a Slack message must escape.
const AWKWARD_NAME: &str = "a \"b\" \\n\\ <!channel> & é\nc";

/// Inputs of the second year, by how they end a run.
const GATED: &str = "n\n666\n";
const FAILING: &str = "n\n13\n";

/// A job that reads 6 rows, accepts 4, rejects 2 and warns of 1.
fn project(name: &str, more: &str) -> Project<'static> {
    let project = Project::empty(&Backend::Local);
    let name = serde_json::json!(name);
    project.write("job.toml", format!("name = {name}\ninput = \"data\"\noutput = \"output\"\n{JOB}{more}"));
    project.input("s/year=1/a.csv", "n\n1\n-1\n-2\n200\n").input("s/year=2/a.csv", "n\n20\n30\n");
    project
}

fn start(project: &Project, cluster: &Cluster) -> Running {
    Running::start(project.submission("job.toml", &["--json"]).args(cluster.flags()))
}

/// A coordinator with `--http`, and that URL.
fn serve_http() -> (Cluster, String) {
    let cluster = Cluster::serve("127.0.0.1:0", &["--http", "127.0.0.1:0"], Vec::new());
    let url = cluster.coordinator.await_log("serving HTTP on ");
    (cluster, url)
}

/// A worker with `--http` and this `THRESHER_FAULT`, and that URL.
fn worker_http(cluster: &Cluster, fault: &str) -> (Running, String) {
    let flags = ["--http", "127.0.0.1:0", "--memory", "512MiB"];
    let worker = Running::start(cluster.worker_command().args(flags).env("THRESHER_FAULT", fault));
    let url = worker.await_log("serving HTTP on ");
    (worker, url)
}
