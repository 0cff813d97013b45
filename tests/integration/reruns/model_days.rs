//! Random days in the life of a daily job whose input expires. After each run the output equals that of a fresh run
//! on a shadow input, which keeps what the contract keeps.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use serde_json::json;
use thresher_tests::{Backend, Output, Project, scenarios};

use super::daily::prune;
use super::model_years::{crash, rows, seeds};

scenarios! {
    [local; extended: s3, minio, azurite] because "its crashes are recovered in another way in a store":
        history_equals_a_fresh_run_on_input_that_never_expires;
}

const JOB: &str = r#"
    [params]
    least = 0
    [sources.stock]
    partition_by_date = ["year", "month", "day"]
    columns = { id = "int" }
    [sources.sales]
    partition_by_date = ["year", "month", "day"]
    key = ["year", "month", "day", "id"]
    columns = { id = "int", n = "int" }
    [sources.sales.checks]
    enough = "n > LEAST"
    small = { expect = "n < 8", on_fail = "warn" }
    stocked = { references = "stock", on = ["year", "month", "day", "id"] }
    [sources.dumps]
    partition_by_date = ["year", "month", "day"]
    columns = { id = "int", n = "int" }
    [tables.each]
    partition_by = ["year", "month", "day"]
    sql = "SELECT * FROM sales"
    [tables.dumped]
    partition_by = ["year", "month", "day"]
    sql = "SELECT * FROM dumps"
    [tables.daily]
    partition_by = ["year", "month", "day"]
    sql = "QUERY"
    [tables.total]
    file = "total.csv"
    sql = "SELECT sum(n) AS n, (SELECT sum(n) FROM dumped) AS dumped FROM daily"
"#;

const QUERIES: [&str; 3] = [
    "SELECT year, month, day, sum(n) AS n FROM each WHERE n >= $least GROUP BY year, month, day",
    "SELECT year, month, day, rank() OVER (ORDER BY n) + $least AS n FROM each",
    "SELECT year, month, day, n FROM each UNION ALL SELECT year, month, day, n FROM dumped",
];

fn date(day: u32) -> String {
    format!("2020-03-{day:02}")
}

struct Model<'a> {
    project: Project<'a>,
    rng: StdRng,
    today: u32,
    /// The first day that is not pruned.
    first: u32,
    /// Days that have lost a file. Nothing reaches them any more.
    frozen: BTreeSet<u32>,
    dumps: u32,
}

impl Model<'_> {
    /// Loses one file or all of an old day, whose files the last run has seen.
    fn expire(&mut self) {
        let open = (self.first..self.today).filter(|day| !self.frozen.contains(day));
        let Some(day) = open.choose(&mut self.rng) else { return };
        let source = ["stock", "sales"].choose(&mut self.rng).unwrap();
        let path = format!("data/{source}/{}/{}", date(day), ["", "0.jsonl"].choose(&mut self.rng).unwrap());
        println!("expire {path}");
        self.project.remove(&path);
        self.frozen.insert(day);
    }

    fn write(&mut self, source: &str, day: u32, name: u32) {
        let (file, content) = (format!("{source}/{}/{name}.jsonl", date(day)), rows(&mut self.rng));
        println!("write {file}");
        self.project.input(&file, &content);
        if day >= self.first && !self.frozen.contains(&day) {
            self.project.write(&format!("shadow/{file}"), content);
        }
    }

    /// Adds or changes a file of any day. The first file of a frozen day stays away, since it would thaw the day.
    fn write_any(&mut self) {
        let day = self.rng.random_range(1..=self.today);
        let source = ["stock", "sales"].choose(&mut self.rng).unwrap();
        let name = self.rng.random_range(u32::from(self.frozen.contains(&day))..3);
        self.write(source, day, name);
    }

    /// Replaces the undated dump, or only writes it again.
    fn dump(&mut self, new: bool) {
        self.dumps += u32::from(new);
        let content = json!({"id": 0, "n": self.dumps}).to_string();
        println!("dump {content}");
        self.project.input("dumps/dump.jsonl", &content);
        if new {
            self.project.write(&format!("shadow/dumps/{}/dump.jsonl", date(self.today)), content);
        }
    }

    fn prune(&mut self, set: &str) {
        let before = self.rng.random_range(self.first..=self.today);
        println!("prune before {before}");
        if self.rng.random_bool(0.5) {
            crash(&self.project, &mut self.rng, &["prune", "job.toml", "--before", &date(before), "--set", set]);
        }
        prune(&self.project, &date(before), &["--set", set]).succeeds();
        for day in self.first..before {
            let folders = ["stock", "sales", "dumps"].map(|source| format!("shadow/{source}/{}", date(day)));
            for folder in folders.iter().filter(|folder| self.project.path(folder).exists()) {
                self.project.remove(folder);
            }
        }
        self.first = before;
    }
}

fn history_equals_a_fresh_run_on_input_that_never_expires(backend: &Backend) {
    for seed in backend.seeds(seeds()) {
        let (project, rng) = (Project::empty(backend), StdRng::seed_from_u64(seed));
        let mut model = Model { project, rng, today: 0, first: 1, frozen: BTreeSet::new(), dumps: 0 };
        let (mut least, mut query, mut set) = (0, QUERIES[0], "least=0");
        for step in 0..8 {
            println!("seed {seed}, step {step}");
            let new_day = step == 0 || model.rng.random_bool(0.7);
            model.today += u32::from(new_day);
            if step > 1 && model.rng.random_bool(0.5) {
                model.expire();
            }
            if new_day {
                model.write("stock", model.today, 0);
                model.write("sales", model.today, 0);
            }
            let new_dump = step == 0 || model.rng.random_bool(0.5);
            model.dump(new_dump);
            for _ in 0..model.rng.random_range(0..3) {
                model.write_any();
            }
            match model.rng.random_range(0..5) {
                // A check cannot reach a frozen day, and the shadow has no way to show that.
                0 if model.frozen.iter().all(|day| *day < model.first) => least = model.rng.random_range(0..4),
                1 => query = QUERIES.choose(&mut model.rng).unwrap(),
                2 => set = ["least=0", "least=4"].choose(&mut model.rng).unwrap(),
                _ => {}
            }
            model.project.job(&JOB.replace("LEAST", &least.to_string()).replace("QUERY", query));

            let today = date(model.today);
            let flags = ["--date", &today, "--set", set, "--ignore-gates"];
            let day = model.rng.random_range(model.first..=model.today);
            match model.rng.random_range(0..4) {
                0 => crash(&model.project, &mut model.rng, &[&["submit", "job.toml"], &flags[..]].concat()),
                1 if !model.frozen.contains(&day) => {
                    println!("--partition {day}");
                    let partition = format!("date={}", date(day));
                    model.project.submit(&[&flags[..], &["--partition", &partition]].concat()).succeeds();
                }
                _ => {}
            }
            model.project.submit(&flags).succeeds();
            if step > 2 && model.rng.random_bool(0.3) {
                model.prune(set);
            }
            model.project.submit_to("fresh", &[&flags[..], &["--input", "shadow"]].concat());
            model.project.output().assert_same_as(&Output::at(model.project.path("fresh")));
            model.project.remove("fresh");
        }
    }
}
