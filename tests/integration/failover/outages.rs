//! An etcd that freezes, crashes and forgets.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use thresher_tests::probe::get;
use thresher_tests::program::{Running, Signal, wait_until};

use super::{Coordinator, LEADING, Storage, Trial};

#[test]
fn a_short_outage_changes_nothing() {
    let trial = Trial::new(Storage::Disk);
    let (leader, follower) = trial.pair();
    let client = trial.submit(&[&follower]);
    client.await_log("waiting for a worker");
    trial.etcd.signal(Signal::STOP);
    std::thread::sleep(Duration::from_secs(2));
    trial.etcd.signal(Signal::CONT);
    // Past the moment at which a leader that had not renewed since would step down.
    std::thread::sleep(Duration::from_secs(5));
    let _worker = trial.worker("");
    trial.assert_new(client.wait());
    assert!(!leader.process.log().contains("stepping down") && !follower.process.log().contains(LEADING));
}

#[test]
fn in_a_long_outage_the_leader_steps_down_before_its_lease_ends_and_all_recover() {
    let trial = Trial::new(Storage::Disk);
    let (leader, follower) = trial.pair();
    let (client, worker) = trial.submit_and_hold(&[&leader]);
    trial.etcd.signal(Signal::STOP);
    let start = Instant::now();
    leader.process.await_log("stepping down: ");
    // The lease is 8 s, and its last renewal may be half a second old.
    assert!(start.elapsed() < Duration::from_millis(7500), "it took {:?}", start.elapsed());
    worker.signal(Signal::CONT);
    wait_until("both to be unready", || !leader.is_ready() && !follower.is_ready());
    assert_eq!((leader.leads(), get(&format!("{}/healthz", leader.http)).status), (false, 200));
    std::thread::sleep(Duration::from_secs(10).saturating_sub(start.elapsed()));
    trial.assert_old();

    trial.etcd.signal(Signal::CONT);
    trial.assert_new(client.wait());
    wait_until("both to be ready", || leader.is_ready() && follower.is_ready());
    assert_ne!(leader.leads(), follower.leads());
    trial.assert_settled();
}

#[test]
fn a_restart_and_a_compaction_are_survived_and_failover_still_works() {
    let mut trial = Trial::new(Storage::Disk);
    let (leader, follower) = trial.pair();
    let (client, worker) = trial.submit_and_hold(&[&leader, &follower]);
    trial.etcd.compact();
    trial.etcd.restart();
    trial.etcd.compact();
    worker.signal(Signal::CONT);
    let report = trial.assert_new(client.wait());

    wait_until("a leader", || leader.leads() || follower.leads());
    let (dying, successor) = if leader.leads() { (leader, follower) } else { (follower, leader) };
    drop(dying);
    trial.depose();
    worker.await_log(&format!("joined {}", successor.url));
    assert_eq!(successor.json(&["status", report["run"].as_str().unwrap()]), report);
}

#[test]
fn a_run_does_not_commit_while_etcd_is_down() {
    let mut trial = Trial::new(Storage::Disk);
    let leader = trial.leader("");
    let (client, worker) = trial.submit_and_hold(&[&leader]);
    trial.etcd.kill();
    worker.signal(Signal::CONT);
    leader.process.await_log("is left to the next leader");
    trial.assert_old();
    trial.etcd.restart();
    trial.assert_new(client.wait());
}

#[test]
fn a_run_that_ends_while_etcd_is_down_is_not_run_again() {
    let freeze_after_commit = |step: u32| {
        let trial = Trial::new(Storage::Disk);
        let (leader, worker) = (trial.leader(&format!("stop:{step}")), trial.worker(""));
        let client = trial.submit(&[&leader]);
        wait_until("the leader to freeze", || leader.process.is_stopped() || client.has_ended());
        assert!(!client.has_ended(), "the fault must strike between the commit and the run's end");
        let committed = trial.output().path("_thresher/manifest-00000002.json").exists();
        committed.then_some((trial, leader, worker, client))
    };
    let (mut trial, leader, _worker, client) = (25..).step_by(5).find_map(freeze_after_commit).unwrap();
    trial.etcd.kill();
    leader.process.signal(Signal::CONT);
    leader.process.await_log("is left to the next leader");
    let published = trial.output().snapshot();
    trial.etcd.restart();
    let report = trial.assert_new(client.wait());
    wait_until("the leader to return", || leader.leads());
    trial.assert_new(leader.await_end(report["run"].as_str().unwrap()));
    trial.output().assert_unchanged(&published);
}

#[test]
fn the_programs_may_start_before_etcd() {
    let mut trial = Trial::new(Storage::Disk);
    trial.etcd.kill();
    let (coordinator, worker) =
        (Coordinator::start(&mut trial.serve_command()), Running::start(&mut trial.worker_command()));
    [&coordinator.process, &worker].iter().for_each(|process| drop(process.await_log(&trial.etcd.url)));
    assert!(!coordinator.is_ready());
    trial.etcd.restart();
    trial.assert_new(trial.submit(&[&coordinator]).wait());
}

#[test]
fn a_cluster_goes_on_with_an_etcd_that_lost_its_data() {
    let mut trial = Trial::new(Storage::Disk);
    let (leader, _worker) = (trial.leader(""), trial.worker(""));
    trial.etcd.wipe();
    leader.process.await_log("stepping down: ");
    trial.assert_new(trial.submit(&[&leader]).wait());
}

#[test]
fn a_client_whose_run_etcd_has_lost_fails_and_says_so() {
    let mut trial = Trial::new(Storage::Disk);
    let leader = trial.leader("");
    let client = trial.submit(&[&leader]);
    client.await_log("waiting for a worker");
    trial.etcd.wipe();
    client.wait().exits(1).says(&["no longer knows run", "submitting again"]);
    trial.assert_old();
}

#[test]
fn members_of_etcd_that_refuse_or_are_silent_are_passed_over() {
    let mut trial = Trial::new(Storage::Disk);
    let (refusing, silent) = (tokio::net::TcpSocket::new_v4().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    refusing.bind(([127, 0, 0, 1], 0).into()).unwrap();
    trial.other_members = [refusing.local_addr(), silent.local_addr()].map(|at| format!("{},", at.unwrap())).concat();
    let (leader, _worker) = (trial.leader(""), trial.worker(""));
    trial.assert_new(trial.submit(&[&leader]).wait());
}

#[test]
fn an_etcd_that_stays_away_is_logged_once_whichever_member_is_tried() {
    let members = [(); 3].map(|()| format!("http://{}", thresher_tests::kafka::free_address())).join(",");
    let work = tempfile::tempdir().unwrap();
    let processes = [("coordinator", &["serve", "--listen=127.0.0.1:0"][..]), ("worker", &[])].map(|(name, flags)| {
        let mut command = thresher_tests::program::thresher(name);
        thresher_tests::program::Running::start(
            command.args(flags).args(["--etcd", &members]).env("TMPDIR", work.path()),
        )
    });
    processes.iter().for_each(|process| drop(process.await_log("cannot use etcd")));
    std::thread::sleep(std::time::Duration::from_secs(4));
    for log in processes.map(|process| process.log()) {
        assert_eq!(log.matches("cannot use etcd").count(), 1, "{log}");
    }
}
