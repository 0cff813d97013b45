//! Random histories of input, jobs and commands agree with DuckDB over every row that ever arrived.

use std::ops::Range;

use thresher_tests::program::{python, run, thresher};
use thresher_tests::{Backend, scenarios};

use super::model_years::seeds_or;

scenarios! {
    [local; extended: cluster] because "stored rows and the commands on history cross gRPC":
        every_run_is_right_or_stops_at_a_gate,
        tables_of_every_strategy_are_right;
}

fn every_run_is_right_or_stops_at_a_gate(backend: &Backend) {
    play(backend, "history", 0..2);
}

fn tables_of_every_strategy_are_right(backend: &Backend) {
    play(backend, "incremental", 1..2);
}

pub fn play(backend: &Backend, model: &str, seeds: Range<u64>) {
    for seed in seeds_or(seeds) {
        let mut command = python("tests/history_model");
        command.args(["--model", model, "--coordinator"]).arg(thresher("coordinator").get_program());
        command.arg(format!("--seeds={seed}..{}", seed + 1)).arg("--").args(backend.flags(&[]));
        let counts = run(&mut command).succeeds().report();
        assert!(counts["histories passed"] == 1 && counts["compared"].as_u64() > Some(1), "{counts}");
    }
}
