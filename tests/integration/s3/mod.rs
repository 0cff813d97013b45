//! What only an object store has. Scenarios of other modules that depend on storage run on it too.

mod copies;
mod crashes;
mod lease;
mod outages;
mod settings;
mod stores;
mod transfers;

use std::process::Command;
use std::sync::mpsc::channel;

use thresher_tests::program::{Running, Signal};
use thresher_tests::s3::S3;
use thresher_tests::stores::Store;
use thresher_tests::{Backend, Faults, Output, Project};

const JOB: &str = r#"
    [sources.s]
    partition_by = ["year"]
    columns = { year = "int", n = "int" }
    checks = { positive = "n > 0" }
    [tables.each]
    partition_by = ["year"]
    sql = "SELECT * FROM s"
    [tables.total]
    file = "total.csv"
    sql = "SELECT sum(n) AS total FROM each"
"#;

struct Trial {
    project: Project<'static>,
    s3: S3,
}

impl Trial {
    fn new() -> Self {
        Self::in_store(Store::SeaweedFs)
    }

    fn in_store(store: Store) -> Self {
        let trial = Self { project: Project::new(&Backend::Local, JOB), s3: S3::in_store(store, Faults::None) };
        trial.s3.put("data/s/year=1/a.csv", "n\n1\n-1\n");
        trial.s3.put("data/s/year=2/a.csv", "n\n20\n");
        trial
    }

    fn command(&self, name: &str) -> Command {
        let mut command = self.project.coordinator(&[name, "job.toml", "--json"]);
        command.args(["--input", &self.s3.url("data"), "--output", &self.s3.url("output")]).envs(self.s3.variables());
        command
    }

    /// `submit` without keys. Should the product ever ask for an EC2 role here, it asks the proxy and no cloud.
    fn keyless(&self) -> Command {
        let mut command = self.command("submit");
        command.env_remove("AWS_ACCESS_KEY_ID").env_remove("AWS_SECRET_ACCESS_KEY");
        command.env("AWS_METADATA_ENDPOINT", &self.s3.variables()[0].1).env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    /// Adds the table `big`, of two parts, and `sum`, which reads it.
    fn add_a_large_table(&self) {
        let noise = "SELECT value, sha512(CAST(value AS text)) AS noise, sha512(CAST(-value AS text)) AS more \
                     FROM (SELECT unnest(range(150000)) AS value)";
        self.project.job(&format!(
            "{JOB}[tables.big]\nsql = '{noise}'\n[tables.sum]\nsql = 'SELECT sum(value) n, count(noise) m FROM big'"
        ));
    }

    /// Answers every request that has this text in its first line with a status.
    fn refuse(&self, text: &'static str, status: &'static str) {
        self.s3.proxy.set(Faults::Hook(Box::new(move |line| line.contains(text).then_some(status))));
    }

    fn output(&self) -> Output {
        self.s3.download("output", &self.project.path("output"));
        self.project.output()
    }

    fn total(&self) -> String {
        self.output().csv("total.csv")[1][0].clone()
    }

    /// Starts a run, and freezes it when it is about to send a request with these words in its first line.
    fn stopped_at(&self, text: &'static str) -> Running {
        let ((reached, has_reached), (go_on, may_go_on)) = (channel(), channel());
        let mut first = true;
        self.s3.proxy.set(Faults::Hook(Box::new(move |line| {
            (text.split(' ').all(|word| line.contains(word)) && std::mem::take(&mut first)).then(|| {
                reached.send(()).unwrap();
                may_go_on.recv().unwrap()
            })
        })));
        let running = Running::start(&mut self.command("submit"));
        has_reached.recv_timeout(std::time::Duration::from_secs(120)).unwrap();
        running.signal(Signal::STOP);
        // It sends the request again when it wakes.
        go_on.send("503 Slow Down").unwrap();
        running
    }
}
