//! `[alert]`, against a webhook on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

use serde_json::Value;
use thresher_tests::program::{Signal, run, wait_until};
use thresher_tests::{Cluster, Outcome, Project};

use super::{AWKWARD_NAME, FAILING, GATED, start};

/// Whoever knows a webhook's path can post to it.
const SECRET: &str = "T0-secret-path";
/// In place of a status: the connection is closed.
const HANG_UP: &str = "";

pub(super) struct Webhook {
    pub url: String,
    calls: Receiver<(String, Value)>,
}

impl Webhook {
    /// Answers with these statuses, and from then on with 200.
    pub fn start(statuses: &'static [&'static str]) -> Self {
        let (listener, (tell, calls)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
        let url = format!("http://{}/{SECRET}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for (stream, status) in listener.incoming().zip(statuses.iter().chain(std::iter::repeat(&"200 OK"))) {
                let (mut stream, mut head) = (BufReader::new(stream.unwrap()), String::new());
                while stream.read_line(&mut head).unwrap() > 2 {}
                let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
                let mut body = vec![0; length.unwrap_or(0)];
                stream.read_exact(&mut body).unwrap();
                tell.send((head, serde_json::from_slice(&body).unwrap_or_default())).unwrap();
                if *status != HANG_UP {
                    let rest = format!("location: /elsewhere\r\nconnection: close\r\n\r\nno such hook: {SECRET}");
                    stream.get_mut().write_all(format!("HTTP/1.1 {status}\r\n{rest}").as_bytes()).unwrap();
                }
            }
        });
        Self { url, calls }
    }

    /// The bodies since the last call.
    pub fn bodies(&self) -> Vec<Value> {
        let body = |(head, body): (String, Value)| {
            assert!(head.starts_with(&format!("POST /{SECRET} ")), "{head}");
            assert!(head.contains("content-type: application/json"), "{head}");
            body
        };
        self.calls.try_iter().map(body).collect()
    }

    #[track_caller]
    fn assert_told_once(&self, outcome: &Outcome, cause: &str) {
        let ([body], report) = (&self.bodies()[..], outcome.report()) else { panic!("expected one alert\n{outcome}") };
        for field in ["job", "run", "status"] {
            assert_eq!(body[field], report[field]);
        }
        let text = body["text"].as_str().unwrap();
        for part in [report["run"].as_str().unwrap(), cause, "&lt;!channel&gt; &amp; é"] {
            assert!(text.contains(part), "no {part} in {text}");
        }
        assert!(!text.contains(['<', '>']), "{text}");
    }
}

fn project(second_year: &str) -> Project<'static> {
    let project = super::project(AWKWARD_NAME, "[alert]\nwebhook_env = \"HOOK\"\n");
    project.input("s/year=2/a.csv", second_year);
    project
}

/// Asserts that the URL shows nowhere.
#[track_caller]
fn submit(project: &Project, url: &str, flags: &[String]) -> Outcome {
    let outcome = run(project.submission("job.toml", &["--json"]).args(flags).env("HOOK", url));
    let stored = project.path(&format!("output/_runs/{}/report.json", outcome.report()["run"].as_str().unwrap()));
    for text in [&outcome.stdout, &outcome.stderr, &std::fs::read_to_string(stored).unwrap_or_default()] {
        assert!(!text.contains(SECRET), "{text}");
    }
    outcome
}

#[test]
fn a_run_that_fails_or_is_gated_alerts_once_and_one_that_succeeds_does_not() {
    let hook = Webhook::start(&[]);
    let cluster = Cluster::start_with(1, vec![("HOOK", hook.url.clone())]);
    for flags in [Vec::new(), cluster.flags()] {
        hook.assert_told_once(&submit(&project(GATED), &hook.url, &flags).exits(3), "never_666");
        hook.assert_told_once(&submit(&project(FAILING), &hook.url, &flags).exits(1), "zero");
        submit(&project("n\n1\n"), &hook.url, &flags).succeeds();
        assert_eq!(hook.bodies().len(), 0);
    }
    assert!(!cluster.coordinator.log().contains(SECRET));
}

#[test]
fn a_detached_run_alerts_and_a_cancelled_one_does_not() {
    let (hook, project) = (Webhook::start(&[]), project(GATED));
    let cluster = Cluster::start_with(0, vec![("HOOK", hook.url.clone())]);
    let client = start(&project, &cluster);
    client.await_log("waiting for a worker");
    client.signal(Signal::INT);
    assert_eq!(client.wait().report()["status"], "cancelled");

    let detached = run(project.submission("job.toml", &["--detach"]).args(cluster.flags())).succeeds();
    let (run, _worker) = (detached.stdout.trim(), cluster.add_worker(""));
    wait_until("the run to end", || cluster.json(&["status", run])["status"] == "gated");
    hook.assert_told_once(&cluster.ask(&["status", run, "--json"]), "never_666");
}

#[test]
fn a_client_that_cannot_reach_its_cluster_alerts() {
    let (hook, refusing) = (Webhook::start(&[]), tokio::net::TcpSocket::new_v4().unwrap());
    refusing.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let flags = [format!("--cluster=http://{}", refusing.local_addr().unwrap())];
    hook.assert_told_once(&submit(&project(GATED), &hook.url, &flags).exits(1), "cannot reach the coordinator");
}

#[test]
fn a_passing_failure_is_tried_again() {
    let hook = Webhook::start(&["503 Unavailable", HANG_UP, "429 Too Many Requests"]);
    assert_eq!(submit(&project(GATED), &hook.url, &[]).exits(3).warnings(), "");
    let bodies = hook.bodies();
    assert_eq!(bodies, vec![bodies[0].clone(); 4]);
}

#[test]
fn an_alert_that_cannot_be_sent_is_a_warning() {
    for (statuses, calls, cause) in [
        (&["500 Broken"; 5][..], 4, "500"),
        (&[HANG_UP; 5], 4, "HOOK"),
        (&["404 Not Found"], 1, "404"),
        (&["307 Temporary Redirect"], 1, "307"),
    ] {
        let hook = Webhook::start(statuses);
        let warnings = submit(&project(GATED), &hook.url, &[]).exits(3).warnings();
        assert!(warnings.contains("alert") && warnings.contains(cause), "{warnings}");
        assert_eq!(hook.bodies().len(), calls, "{statuses:?}");
    }
    for url in ["", SECRET, &format!("file:///{SECRET}")] {
        assert!(submit(&project(GATED), url, &[]).exits(3).warnings().contains("HOOK"), "{url}");
    }
    assert!(project(GATED).submit(&[]).exits(3).warnings().contains("HOOK"));
}

#[test]
fn a_url_in_the_job_file_is_refused() {
    let hook = Webhook::start(&[]);
    let project = super::project("test", &format!("[alert]\nwebhook_env = \"{}\"\n", hook.url));
    let outcome = project.submit(&[]).exits(2).says(&["job.toml, line ", "webhook_env", "variable"]);
    assert!(!(outcome.stdout + &outcome.stderr).contains(SECRET));
    assert_eq!(hook.bodies().len(), 0);
}

#[test]
fn on_chooses_the_runs_that_alert() {
    let webhook = Webhook::start(&[]);
    for (on, second_year, told) in [
        ("['warned']", "n\n20\n", Some("failed `small`")),
        ("['warned']", GATED, None),
        ("['failed', 'gated']", "n\n20\n", None),
        ("'gated'", FAILING, None),
        ("'gated'", GATED, Some("never_666")),
    ] {
        let project = super::project("job", &format!("[alert]\nwebhook_env = \"HOOK\"\non = {on}\n"));
        let outcome = submit(project.input("s/year=2/a.csv", second_year), &webhook.url, &[]);
        let texts = Vec::from_iter(webhook.bodies().iter().map(|body| body["text"].to_string()));
        assert!(
            texts.len() == usize::from(told.is_some()) && told.is_none_or(|told| texts[0].contains(told)),
            "{texts:?}\n{outcome}"
        );
        submit(project.input("s/year=2/a.csv", "n\n21\n"), &webhook.url, &[]).succeeds();
        webhook.bodies();
        submit(project.input("s/year=2/a.csv", "n\n2\n-2\n"), &webhook.url, &[]).succeeds();
        assert_eq!(webhook.bodies().len(), 0, "a run that only rejected has alerted");
    }
}
