//! Workers that are dialled by address, and certificates that change under running processes.

use std::fs;

use thresher_tests::program::{Running, run, thresher};
use thresher_tests::{Authority, Cluster};

use super::Trial;

const NAME: &str = "--tls-worker-name=worker.example";

fn worker(trial: &Trial, cluster: &Cluster, listen: &str, tls: &[String]) -> Running {
    let mut command = thresher("worker");
    command.args(["--coordinator", &cluster.url, "--slots=1", "--listen", listen, NAME]).args(tls);
    let worker = Running::start(command.arg("--work-dir").arg(trial.project.path("work")));
    worker.await_log("joined ");
    worker
}

#[test]
fn a_worker_is_dialled_by_its_address_and_must_have_the_fixed_name() {
    let (trial, own) = (Trial::new(), Authority::new("own"));
    let cluster = Cluster::serve("127.0.0.1:0", &[NAME, "--network-timeout=1"], own.flags(&["127.0.0.1"], &own));
    let misnamed = worker(&trial, &cluster, "127.0.0.1:0", &own.flags(&["127.0.0.1", "other.example"], &own));
    trial.start(&cluster, &[]).wait().exits(1).says(&["--tls-worker-name"]);
    drop(misnamed);
    let _workers = [(); 2].map(|()| worker(&trial, &cluster, "[::]:0", &own.flags(&["worker.example"], &own)));
    trial.assert_clean(trial.start(&cluster, &[]).wait());
}

#[test]
fn renewed_certificates_are_used_without_a_restart() {
    let (trial, old, new) = (Trial::new(), Authority::new("old"), Authority::new("new"));
    let names = ["127.0.0.1", "worker.example"];
    let (in_use, renewed) = (old.flags(&names, &old), new.flags(&names, &new));
    let path = |flag: &String| flag.split_once('=').unwrap().1.to_owned();
    let renew = |file: usize| {
        fs::copy(path(&renewed[file]), path(&in_use[file])).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1100));
    };
    let cluster = Cluster::serve("127.0.0.1:0", &[NAME], in_use.clone());
    let _first = worker(&trial, &cluster, "127.0.0.1:0", &in_use);
    trial.start(&cluster, &[]).wait().succeeds();

    // With the new certificate and the old key, the files that worked stay in use.
    let old_client = old.flags(&["client"], &old);
    let ask = || run(thresher("coordinator").args(["workers", "--cluster", &cluster.url]).args(&old_client));
    renew(0);
    ask().succeeds();
    cluster.coordinator.await_log("the earlier files stay in use");

    // The second worker and the client know only the new authority, so every connection needs the new files.
    [1, 2].into_iter().for_each(renew);
    let _second = worker(&trial, &cluster, "127.0.0.1:0", &renewed);
    trial.assert_clean(trial.start(&cluster, &["--full-refresh"]).wait());
}
