//! What only a cluster has. Scenarios of other modules that depend on workers run on one too.

mod balance;
mod cancelling;
mod certificates;
mod chaos;
mod commands;
mod failures;
mod following;
mod namespaces;
mod network;
mod security;
mod sharing;

use std::fmt::Write;

use serde_json::Value;
use thresher_tests::program::Running;
use thresher_tests::{Backend, Cluster, Outcome, Output, Project};

/// Has a stage of each kind: a reference, a key, rejects, a join and an aggregate.
/// `root` does not compress, so that `lines` is large enough to be read by several tasks.
const JOB: &str = r#"
    [sources.shops]
    key = ["shop"]
    columns = { shop = "int", town = "text" }
    [sources.sales]
    partition_by = ["year"]
    key = ["year", "id"]
    columns = { year = "int", id = "int", shop = "int", amount = "int" }
    checks = { positive = "amount > 0", known_shop = { references = "shops", on = ["shop"] } }
    [tables.lines]
    partition_by = ["year"]
    sql = "SELECT year, id, town, amount, sqrt(id) AS root FROM sales JOIN shops USING (shop)"
    [tables.towns]
    sql = "SELECT town, count(*) AS sales, sum(amount) AS total FROM lines GROUP BY town"
"#;

/// Cuts the input into about ten tasks a stage.
const SMALL_SPLITS: &str = "--split-size=16KiB";

/// A project, with the result of a local run to compare with.
struct Trial {
    project: Project<'static>,
    clean: (Outcome, Output),
}

impl Trial {
    fn new() -> Self {
        let project = Project::new(&Backend::Local, JOB);
        project.input(
            "shops/a.csv",
            (0..40).fold("shop,town\n".to_owned(), |text, shop| text + &format!("{shop},t{}\n", shop % 7)),
        );
        for (year, rows) in [(1, 500), (2, 4000)] {
            let mut text = "id,shop,amount\n".to_owned();
            for row in 0..rows {
                writeln!(text, "{},{},{}", row * 7 % (rows - 99), row % 41, row % 53).unwrap();
            }
            project.input(&format!("sales/year={year}/a.csv"), text);
        }
        let clean = project.submit_to("clean", &[]);
        assert_eq!(clean.0.checks("sales").as_object().unwrap().len(), 3, "the input must have each kind of fault");
        Self { project, clean }
    }

    fn start(&self, cluster: &Cluster, flags: &[&str]) -> Running {
        Running::start(self.project.submission("job.toml", &[SMALL_SPLITS, "--json"]).args(flags).args(cluster.flags()))
    }

    /// Asserts the rows and counts of a clean run, and that nothing is left in staging. Gives the run's tasks.
    #[track_caller]
    fn assert_clean(&self, outcome: Outcome) -> Vec<Value> {
        let (report, clean) = (outcome.succeeds().report(), self.clean.0.report());
        assert_eq!(report["sources"], clean["sources"]);
        for table in ["lines", "towns"] {
            assert_eq!(report["tables"][table]["rows"], clean["tables"][table]["rows"]);
        }
        self.project.output().assert_same_as(&self.clean.1);
        assert_eq!(self.project.path("output/_thresher/staging").read_dir().unwrap().count(), 0);
        report["tasks"].as_array().unwrap().clone()
    }
}
