//! What etcd holds: its format, its bounds, and what it must not hold.

use std::fs;

use serde_json::{Value, json};
use thresher_proto::SubmitRequest;
use thresher_proto::coordinator_client::CoordinatorClient;
use thresher_tests::program::{Running, repository, wait_until};
use thresher_tests::stores::SECRET;

use super::{Coordinator, LEADER_KEY, LEADING, Storage, Trial};

const RUNS: &str = "/thresher/runs/";
/// Fields of `StoredRun`, as Protocol Buffers tags them.
const FORMAT: u8 = 1 << 3;
const RESUMPTIONS: u8 = 6 << 3;

/// Of two values of a field, the later counts.
fn set_field(trial: &Trial, run: &str, field: u8, value: u8) -> Vec<u8> {
    let record = [trial.etcd.get(&format!("{RUNS}{run}")).unwrap(), vec![field, value]].concat();
    trial.etcd.put(&format!("{RUNS}{run}"), &record);
    record
}

fn request(trial: &Trial, job: &str) -> SubmitRequest {
    let job_folder = trial.project.root().to_str().unwrap().to_owned();
    let (job_name, job_text, date) = ("job.toml".into(), job.into(), "2024-01-01".into());
    SubmitRequest { job_name, job_folder, job_text, date, ..SubmitRequest::default() }
}

/// Gives each run's report, or why it was refused.
fn submit_all(to: &Coordinator, requests: impl IntoIterator<Item = SubmitRequest>) -> Vec<Result<Value, String>> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (mut client, mut answers) = (CoordinatorClient::connect(to.url.clone()).await.unwrap(), Vec::new());
        for request in requests {
            let answer = client.submit(request).await.map_err(|status| status.message().to_owned());
            answers.push(answer.map(|run| serde_json::from_str(&run.get_ref().report).unwrap()));
        }
        answers
    })
}

#[test]
fn the_state_of_format_1_is_taken_up() {
    let (trial, fixture) = (Trial::new(Storage::Disk), repository("tests/fixtures/format-1"));
    trial.etcd.put(LEADER_KEY, &fs::read(fixture.join("etcd/leader")).unwrap());
    for folder in ["coordinators", "runs"] {
        for file in fixture.join("etcd").join(folder).read_dir().unwrap().map(Result::unwrap) {
            let key = format!("/thresher/{folder}/{}", file.file_name().display());
            trial.etcd.put(&key, &fs::read(file.path()).unwrap());
        }
    }
    // The fixture's paths lie under /proc/self/cwd.
    let project = &trial.project;
    project.remove("data").remove("output");
    project.input("s/2020/03/01/a.jsonl", "{\"n\": 1}\n{\"n\": -1}\n{\"n\": 100}\n");
    project.input("s/2020/03/03/a.jsonl", "{\"n\": 3}\n");
    let coordinator = Coordinator::start(trial.serve_command().current_dir(project.root()));
    coordinator.process.await_log("following http://127.0.0.1:");
    trial.etcd.ask(&["del", LEADER_KEY]);
    coordinator.process.await_log(LEADING);
    let _worker = Running::start(trial.worker_command().current_dir(project.root()));

    let names = trial.etcd.keys(RUNS);
    let reports = Vec::from_iter(names.iter().map(|key| coordinator.await_end(&key[RUNS.len()..]).report()));
    let outcome = |report: &Value| json!([report["job"], report["status"], report["sources"]["s"]["read"]]);
    assert_eq!(
        Value::from_iter(reports.iter().map(outcome)),
        json!([
            ["fixture", "succeeded", 1],
            ["fixture", "gated", 1],
            ["fixture", "succeeded", 3],
            ["fixture", "cancelled", 0]
        ])
    );
    assert_eq!(coordinator.process.log().matches("taking up run ").count(), 2);
    // The third of March waits, since the stored request has the second as its day.
    assert_eq!(project.output().text("total.csv"), "total\n101\n");
    assert!(!project.path("cancelled/total.csv").exists());
}

#[test]
fn a_record_that_is_damaged_or_of_a_later_format_is_left_alone() {
    let trial = Trial::new(Storage::Disk);
    let run = trial.detach(&trial.leader(""));
    let later = set_field(&trial, &run, FORMAT, 2);
    trial.etcd.put(&format!("{RUNS}damaged"), b"\xff\xff");
    trial.depose();
    let (leader, _worker) = (trial.leader(""), trial.worker(""));
    assert_eq!(leader.process.log().matches("is left alone").count(), 2);
    assert_eq!(leader.json(&["status"]), json!([]));
    trial.assert_new(trial.submit(&[&leader]).wait());
    assert_eq!(trial.etcd.get(&format!("{RUNS}{run}")), Some(later));
}

#[test]
fn a_run_that_has_seen_too_many_leaders_fails() {
    for (resumptions, status) in [(9, "queued"), (10, "failed"), (11, "failed")] {
        let trial = Trial::new(Storage::Disk);
        let run = trial.detach(&trial.leader(""));
        set_field(&trial, &run, RESUMPTIONS, resumptions);
        trial.depose();
        let leader = trial.leader("");
        wait_until(status, || leader.json(&["status", &run])["status"] == status);
        if status == "failed" {
            leader.ask(&["status", &run]).says(&["the leader changed over 10 times"]);
        }
        assert_eq!(trial.output().path(&format!("_runs/{run}/report.json")).exists(), resumptions == 10);
        trial.assert_old();
    }
}

#[test]
fn a_request_that_is_repeated_to_the_next_leader_is_one_run() {
    let trial = Trial::new(Storage::Disk);
    let (leader, follower) = trial.pair();
    let job = fs::read_to_string(trial.project.path("job.toml")).unwrap();
    let request = SubmitRequest { token: Some("once".into()), ..request(&trial, &job) };
    let mut answers = submit_all(&follower, [request.clone(), request.clone()]);
    drop(leader);
    trial.depose();
    follower.process.await_log(LEADING);
    answers.extend(submit_all(&follower, [request]));
    let runs = Vec::from_iter(answers.into_iter().map(|answer| answer.unwrap()["run"].as_str().unwrap().to_owned()));
    assert_eq!(runs, [&*runs[0]; 3]);
    assert_eq!(trial.etcd.keys(RUNS), [format!("{RUNS}{}", runs[0])]);
    let _worker = trial.worker("");
    trial.assert_new(follower.await_end(&runs[0]));
}

#[test]
fn etcd_holds_200_ended_runs_without_their_job_files() {
    let trial = Trial::new(Storage::Disk);
    let leader = trial.leader("");
    let largest = format!("# {}\nwrong", "x".repeat((1 << 20) - 8));
    let jobs = std::iter::repeat_n("wrong", 204).chain([&*largest]);
    let reports = submit_all(&leader, jobs.map(|job| request(&trial, job)));
    let key = |report: Result<Value, _>| format!("{RUNS}{}", report.unwrap()["run"].as_str().unwrap());
    let keys = Vec::from_iter(reports.into_iter().map(key));
    wait_until("the oldest to go", || trial.etcd.keys(RUNS) == keys[5..]);
    assert!(trial.etcd.get(&keys[204]).unwrap().len() < 2000);

    let mut too_large = request(&trial, &largest);
    too_large.set.push(thresher_proto::Pair { name: "p".into(), value: "x".repeat(300 << 10) });
    assert!(submit_all(&leader, [too_large]).remove(0).unwrap_err().contains("too large for etcd"));
    drop(leader);
    trial.depose();
    assert_eq!(trial.leader("").json(&["status"]).as_array().unwrap().len(), 200);
}

#[test]
fn etcd_holds_100_unfinished_runs() {
    let trial = Trial::new(Storage::Disk);
    let leader = trial.leader("");
    let job = "name = 'many'\ninput = 'data'\nsources.s.columns.n = 'int'";
    let numbered = |number: u32| SubmitRequest {
        output: Some(trial.project.path(&format!("output-{number}")).display().to_string()),
        ..request(&trial, job)
    };
    let mut answers = submit_all(&leader, (0..=100).map(numbered));
    assert!(answers.pop().unwrap().unwrap_err().contains("100 unfinished runs"));
    assert_eq!(trial.etcd.keys(RUNS).len(), 100);
    leader.json(&["cancel", answers.remove(0).unwrap()["run"].as_str().unwrap()]);
    assert_eq!(submit_all(&leader, [numbered(100)]).remove(0).unwrap()["exit_code"], Value::Null);
}

#[test]
fn no_credential_reaches_etcd() {
    let mut trial = Trial::new(Storage::S3);
    trial.project.job(&format!("{}\n[alert]\nwebhook_env = 'HOOK'", super::JOB));
    // The run succeeds, so nothing calls it.
    trial.variables = vec![("HOOK", format!("{}/{SECRET}", trial.etcd.url))];
    let leader = trial.leader("");
    let run = trial.detach(&leader);
    let held = || String::from_utf8_lossy(&trial.etcd.ask(&["get", "--prefix", "/"])).into_owned();
    let (waiting, worker) = (held(), trial.worker(""));
    trial.assert_new(leader.await_end(&run));
    assert!(waiting.contains("webhook_env") && held().contains("succeeded"));
    for text in [waiting, held(), leader.process.log(), worker.log()] {
        assert!(!text.contains(SECRET), "{text}");
    }
}
