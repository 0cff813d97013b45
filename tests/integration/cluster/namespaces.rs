//! Workers that share neither a network nor a work folder. Needs `unshare`, `nsenter`, `ip` and user namespaces.

use std::process::Command;

use thresher_tests::program::{repository, run, thresher};
use thresher_tests::{Authority, extended};

use super::{SMALL_SPLITS, Trial};

extended! {
    because "it needs user namespaces": the_exchange_crosses_arrow_flight;
}

fn the_exchange_crosses_arrow_flight() {
    let (trial, authority) = (Trial::new(), Authority::new("own"));
    let programs = std::path::Path::new(thresher("worker").get_program()).parent().unwrap().to_owned();
    let outcome = run(Command::new("unshare")
        .args(["--user", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "bash"])
        .arg(repository("tests/integration/cluster/namespaces.sh"))
        .args(authority.flags(&["10.0.0.1", "10.0.1.2", "10.0.2.2"], &authority))
        .env("PROGRAMS", programs)
        .env("SUBMIT_FLAG", SMALL_SPLITS)
        .current_dir(trial.project.root()));
    let tasks = trial.assert_clean(outcome);

    let mut workers: Vec<_> =
        tasks.iter().filter(|task| task["stage"] == "judge sales").map(|task| task["worker"].as_str()).collect();
    workers.sort_unstable();
    workers.dedup();
    assert_eq!(workers.len(), 2);
    // About half of some 4,000 key hashes, of 24 bytes each, must have crossed the link between the workers.
    let bytes: u64 = std::fs::read_to_string(trial.project.path("bytes")).unwrap().trim().parse().unwrap();
    assert!(bytes > 30_000, "only {bytes} bytes passed between the workers");
}
