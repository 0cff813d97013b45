//! `--detach`, `status`, `cancel`, `workers`, Ctrl-C and the gRPC service itself.

use thresher_proto::membership_client::MembershipClient;
use thresher_proto::{FromWorker, Hello, from_worker};
use thresher_tests::program::{Running, Signal, run, thresher, wait_until};
use thresher_tests::{Backend, Cluster, Project};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use super::Trial;

#[test]
fn a_detached_run_waits_for_a_worker_and_status_follows_it() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let detached = run(trial.project.submission("job.toml", &["--detach"]).args(cluster.flags())).succeeds();
    let id = detached.stdout.trim();
    wait_until("the run to wait", || cluster.json(&["status", id])["status"] == "queued");
    assert!(cluster.ask(&["status"]).succeeds().stdout.contains(id));
    trial.start(&cluster, &[]).wait().exits(1).says(&[id, "is writing this output"]);

    let _worker = cluster.add_worker("");
    wait_until("the run to end", || cluster.json(&["status", id])["status"] == "succeeded");
    trial.assert_clean(cluster.ask(&["status", id, "--json"]));
    assert!(cluster.ask(&["cancel", id]).succeeds().stdout.contains("had already ended: succeeded"));
}

#[test]
fn a_wrong_job_is_refused_even_when_detached() {
    let (project, cluster) =
        (Project::new(&Backend::Local, "[sources.s]\ncolumns = { a = \"itn\" }"), Cluster::start(0));
    run(project.submission("job.toml", &["--detach"]).args(cluster.flags()))
        .exits(2)
        .says(&["line 5", "did you mean `int`"]);
}

#[test]
fn cancel_and_ctrl_c_publish_nothing() {
    for by_command in [true, false] {
        let (trial, cluster) = (Trial::new(), Cluster::start(0));
        let (worker, _) = cluster.add_worker("stop:build towns");
        let submit = trial.start(&cluster, &[]);
        wait_until("the worker to freeze", || worker.is_stopped());
        if by_command {
            let id = cluster.json(&["status"])[0]["run"].as_str().unwrap().to_owned();
            assert_eq!(cluster.json(&["cancel", &id])["status"], "cancelled");
        } else {
            submit.signal(Signal::INT);
        }
        assert_eq!(submit.wait().exits(1).report()["status"], "cancelled");
        worker.signal(Signal::CONT);
        assert_eq!(trial.project.output().published(), Vec::<String>::new());
        trial.assert_clean(trial.start(&cluster, &[]).wait());
        wait_until("the removal of shuffle files", || cluster.shuffle_files().is_empty());
    }
}

#[test]
fn ctrl_c_cancels_a_local_run() {
    let endless = "SELECT count(*) AS n FROM s a, s b, s c WHERE a.id + b.id + c.id > 0";
    let project = Project::new(
        &Backend::Local,
        &format!("[sources.s]\ncolumns = {{ id = \"int\" }}\n[tables.t]\nsql = \"{endless}\""),
    );
    project.input("s/a.csv", (0..20_000).fold("id\n".to_owned(), |text, id| text + &format!("{id}\n")));
    let submit = Running::start(&mut project.submission("job.toml", &["--json"]));
    submit.await_log("building t");
    submit.signal(Signal::INT);
    assert_eq!(submit.wait().exits(1).report()["status"], "cancelled");
    assert_eq!(project.output().published(), Vec::<String>::new());
}

#[test]
fn workers_are_listed() {
    let cluster = Cluster::start(2);
    for worker in cluster.json(&["workers"]).as_array().unwrap() {
        assert_eq!((&worker["slots"], &worker["state"]), (&1.into(), &"active".into()));
        assert!(cluster.ask(&["workers"]).stdout.contains(worker["address"].as_str().unwrap()));
    }
}

#[test]
fn an_unknown_run_or_coordinator_is_explained() {
    let cluster = Cluster::start(0);
    cluster.ask(&["status", "nonesuch"]).exits(2).says(&["knows no run `nonesuch`"]);
    let (gone, alive) = (Cluster::start(0), &cluster.url);
    // The port stays taken, so that nothing else can come to listen there.
    gone.coordinator.signal(Signal::STOP);
    run(thresher("coordinator").args(["workers", "--cluster", &gone.url]))
        .exits(1)
        .says(&["cannot reach the coordinator"]);
    run(thresher("coordinator").args(["workers", "--cluster", &format!("{},{alive}", gone.url)])).succeeds();
}

#[tokio::test]
async fn the_service_reports_health_and_refuses_a_worker_of_another_version() {
    let cluster = Cluster::start(0);
    let channel = tonic::transport::Endpoint::from_shared(cluster.url.clone()).unwrap().connect().await.unwrap();
    let health = HealthClient::new(channel.clone()).check(HealthCheckRequest { service: String::new() }).await.unwrap();
    assert_eq!(health.into_inner().status(), ServingStatus::Serving);

    let hello = Hello { version: "0.0.1".into(), slots: 1, ..Hello::default() };
    let hello = tokio_stream::once(FromWorker { message: Some(from_worker::Message::Hello(hello)) });
    let refusal = MembershipClient::new(channel).join(hello).await.unwrap_err();
    assert!(refusal.message().contains("the worker is version 0.0.1, and the coordinator is version"), "{refusal}");
    assert_eq!(cluster.json(&["workers"]), serde_json::json!([]));
}

#[test]
fn a_refused_worker_says_why_and_exits() {
    let cluster = Cluster::start(0);
    run(cluster.worker_command().args(["--advertise", "127.0.0.1:80"]))
        .exits(2)
        .says(&["refused this worker", "without a port"]);
}
