//! The pages of `serve --http`.

use std::fs;

use reqwest::Client;
use reqwest::header::{HOST, HeaderMap};
use serde_json::json;
use thresher_tests::browser::Browser;
use thresher_tests::etcd::Etcd;
use thresher_tests::probe::{get, get_with};
use thresher_tests::program::{Running, run, wait_until};
use thresher_tests::{Backend, Cluster, Outcome, Project, extended};

use super::{HOSTILE, assert_sound, hostile_project, page_of, project};

extended! {
    because "they need Chromium":
        a_run_is_followed_from_the_queue_to_its_report,
        a_lost_worker_and_the_true_progress_show_on_a_phone_without_a_reload,
        a_stored_page_is_not_trusted_and_is_not_needed;
    because "it needs etcd": a_follower_names_the_leader;
}

fn serve(flags: &[&str]) -> (Cluster, String) {
    let cluster = Cluster::serve("127.0.0.1:0", &[&["--http", "127.0.0.1:0"], flags].concat(), Vec::new());
    let url = cluster.coordinator.await_log("serving HTTP on ");
    (cluster, url)
}

fn submit(project: &Project, cluster: &Cluster) -> Outcome {
    run(project.submission("job.toml", &["--json"]).args(cluster.flags()))
}

fn a_run_is_followed_from_the_queue_to_its_report() {
    let ((cluster, url), project, mut browser) = (serve(&[]), hostile_project(&Backend::Local), Browser::start());
    let client = Running::start(project.submission("job.toml", &["--json"]).args(cluster.flags()));
    client.await_log("waiting for a worker");
    browser.open(&format!("{url}/?paused"));
    assert_sound(&mut browser);
    assert_eq!(browser.texts(".tiles .figure"), ["0", "1", "0", "0"]);
    let queued = browser.texts("#queue tbody tr").concat();
    assert_eq!(browser.texts("#queue .progress"), ["0% · 0 rows"]);
    assert!(queued.contains(HOSTILE) && queued.contains("waiting for a worker"), "{queued}");

    browser.tab_to("#queue a");
    browser.press("Enter");
    browser.await_that("document.querySelector('#steps')?.innerText.includes('waiting for a worker')");
    let (_worker, id) = cluster.add_worker("");
    let run = client.wait().succeeds().report()["run"].as_str().unwrap().to_owned();
    // The live page turns into the report by itself.
    browser.await_that("document.querySelector('.samples')");
    assert_eq!(browser.evaluate("location.pathname"), format!("/runs/{run}"));
    assert_eq!(browser.texts(".timeline strong"), std::slice::from_ref(&id));

    browser.tab_to("nav a[href='../']");
    browser.press("Enter");
    browser.await_that("document.querySelector('#ended a')");
    browser.open(&format!("{url}/?paused"));
    assert_sound(&mut browser);
    assert_eq!(browser.evaluate("document.querySelector('script, noscript')"), json!(null));
    assert_eq!(browser.texts(".tiles .figure"), ["0", "0", "1", "1"]);
    assert_eq!(browser.texts("#workers tbody th"), [id]);
    assert_eq!(browser.texts("#ended .status, #ended small"), [&run, "Succeeded"]);
    browser.open(&format!("{url}/runs/{run}"));
    assert_sound(&mut browser);
}

fn a_lost_worker_and_the_true_progress_show_on_a_phone_without_a_reload() {
    let ((cluster, url), mut browser) = (serve(&[]), Browser::start());
    let job = "sources.s.columns.n = 'int'\ntables.t.sql = 'SELECT n % 7 AS k, count(*) AS c FROM s GROUP BY k'";
    let project = Project::new(&Backend::Local, job);
    project.input("s/a.csv", (0..20_000).fold("n\n".to_owned(), |text, n| text + &format!("{n}\n")));
    // At that task it has read all rows, and holds their partial counts.
    let (worker, id) = cluster.add_worker("slow:build t");
    let client =
        Running::start(project.submission("job.toml", &["--json", "--split-size=16KiB"]).args(cluster.flags()));
    wait_until("the last task", || ["building t", "100% ·"].iter().all(|text| get(&url).body.contains(text)));
    browser.show(320, "light");
    browser.open(&format!("{url}/"));
    assert_eq!(browser.texts("#running .progress"), ["100% · 20,000 rows"]);
    let in_view =
        "[...document.querySelectorAll('#running td')].every(cell => cell.getBoundingClientRect().right <= 320)";
    assert_eq!(browser.evaluate(in_view), true);
    browser.tab_to("#running a");
    browser.evaluate("window.kept = true");

    drop(worker);
    browser.await_that("document.querySelector('#queue .progress')");
    assert_eq!(browser.evaluate("[window.kept, document.activeElement.matches('#queue a')]"), json!([true, true]));
    assert_eq!(browser.texts("#queue .progress"), ["0% · 0 rows"]);
    assert!(
        browser.texts("#queue .prose")[0].contains("none is left") && browser.texts("#queue .tag") == ["1 worker lost"]
    );
    assert_eq!((browser.texts("#lost tbody th"), browser.complaints()), (vec![id.clone()], vec![]));

    let _worker = cluster.add_worker("");
    assert!(client.wait().succeeds().warnings().contains(&format!("{id} was lost")));
}

#[test]
fn a_running_run_shows_its_step_and_its_busy_worker() {
    let (cluster, url) = serve(&[]);
    let project = project(&Backend::Local);
    let endless = "SELECT max(value % 7) AS n FROM s, generate_series(1, 1000000000000000)";
    project.job(&format!("[sources.s.columns]\nn = 'int'\n[tables.slow]\nsql = '{endless}'"));
    let _worker = cluster.add_worker("");
    let client = Running::start(project.submission("job.toml", &[]).args(cluster.flags()));
    client.await_log("building slow");
    wait_until("the run on the page", || {
        let page = get(&url).body;
        ["status running", "building slow", ">1 of 1<"].iter().all(|text| page.contains(text))
    });
}

fn a_follower_names_the_leader() {
    let etcd = Etcd::start();
    let (leader, leading) = serve(&["--etcd", &etcd.url]);
    leader.coordinator.await_log("leading, in term ");
    let (_follower, following) = serve(&["--etcd", &etcd.url]);
    wait_until("the leader on the follower's page", || get(&following).body.contains(&format!(">{}<", leader.url)));
    wait_until("the leader's own page", || get(&leading).body.contains("No worker has joined"));
}

#[test]
fn on_loopback_the_pages_answer_to_no_other_name_and_change_nothing() {
    let (_cluster, url) = serve(&[]);
    let status = |host: &str, path: &str| {
        let headers = HeaderMap::from_iter([(HOST, host.parse().unwrap())]);
        get_with(Client::builder().default_headers(headers), &format!("{url}{path}")).unwrap().status
    };
    for host in ["localhost", "LOCALHOST:8080", "127.0.0.1:1", "[::1]:80"] {
        assert_eq!(
            [status(host, "/"), status(host, "/runs/nonesuch"), status(host, "/runs/..%2F..")],
            [200, 404, 404],
            "{host}"
        );
    }
    for host in ["rebound.example", "localhost.example:80", "127.0.0.1.example", ""] {
        assert_eq!(
            [status(host, "/"), status(host, "/runs/nonesuch"), status(host, "/healthz")],
            [403, 403, 200],
            "{host}"
        );
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let posted = runtime.block_on(async { Client::builder().no_proxy().build()?.post(&url).send().await });
    assert_eq!(posted.unwrap().status(), 405);
}

fn a_stored_page_is_not_trusted_and_is_not_needed() {
    let project = project(&Backend::Local);
    let allowed = [project.path("data"), project.path("output")].map(|folder| format!("--allow={}", folder.display()));
    let (cluster, url) = serve(&[&allowed[0], &allowed[1]]);
    let _worker = cluster.add_worker("");
    let outcome = submit(&project, &cluster).succeeds();
    let address = |outcome: &Outcome| format!("{url}/runs/{}", outcome.report()["run"].as_str().unwrap());
    let (page, mut browser) = (page_of(&project, &outcome), Browser::start());

    fs::write(&page, "<h1>altered</h1><script>window.ran = 1</script>").unwrap();
    browser.open(&address(&outcome));
    assert_eq!((browser.texts("h1").concat(), browser.evaluate("'ran' in window")), ("altered".into(), json!(false)));

    // One that leads out of --allow is not read, and the report alone then gives the page.
    fs::remove_file(&page).unwrap();
    std::os::unix::fs::symlink(project.write("private.txt", "private").path("private.txt"), &page).unwrap();
    browser.open(&address(&outcome));
    assert_sound(&mut browser);
    assert_eq!(browser.texts(".reason .line"), ["positive 2 rows 33.3%", "small 1 row 16.7%"]);

    // A wrong job file stores nothing.
    let refused = submit(project.job("[sources.s]\nkye = '<b>'"), &cluster).exits(2);
    browser.open(&address(&refused));
    assert_sound(&mut browser);
    assert!(browser.texts(".error").concat().contains("kye = '<b>'"));
}
