//! Loopback by default, mutual TLS, and `--allow`.

use std::os::unix::fs::symlink;

use thresher_tests::program::{Running, run, thresher};
use thresher_tests::{Authority, Cluster};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use super::Trial;

const LOOPBACK: &[&str] = &["127.0.0.1"];

#[test]
fn another_address_than_loopback_needs_tls_and_allow() {
    let serve = |flags: &[&str]| run(thresher("coordinator").args(["serve", "--listen", "0.0.0.0:0"]).args(flags));
    serve(&["--allow", "/data"]).exits(2).says(&["not a loopback address", "--tls-cert", "--insecure"]);
    serve(&["--insecure"]).exits(2).says(&["--allow"]);
    serve(&["--tls-cert", "a.pem"]).exits(2).says(&["give all three"]);
    let cluster = Cluster::start(0);
    run(cluster.worker_command().env("THRESHER_LISTEN", "0.0.0.0:0")).exits(2).says(&["not a loopback address"]);
}

#[test]
fn only_holders_of_a_certificate_get_in() {
    let (own, other) = (Authority::new("own"), Authority::new("other"));
    let (trial, cluster) = (Trial::new(), Cluster::serve("127.0.0.1:0", &[], own.flags(LOOPBACK, &own)));
    let plain = cluster.url.replace("https", "http");
    for (url, tls) in
        [(&plain, Vec::new()), (&cluster.url, other.flags(LOOPBACK, &own)), (&cluster.url, own.flags(LOOPBACK, &other))]
    {
        run(trial.project.submission("job.toml", &["--cluster", url]).args(&tls))
            .exits(1)
            .says(&["cannot reach the coordinator"]);
        let worker = Running::start(
            thresher("worker").args(["--coordinator", url, "--work-dir"]).arg(trial.project.path("work")).args(&tls),
        );
        worker.await_log("cannot reach the coordinator");
        assert_eq!(cluster.json(&["workers"]), serde_json::json!([]));
    }
    assert_eq!(cluster.json(&["status"]), serde_json::json!([]));

    let _workers = [cluster.add_worker(""), cluster.add_worker("")];
    trial.assert_clean(trial.start(&cluster, &[]).wait());
}

#[tokio::test]
async fn every_port_asks_for_a_certificate() {
    let (own, other) = (Authority::new("own"), Authority::new("other"));
    let cluster = Cluster::serve("127.0.0.1:0", &[], own.flags(LOOPBACK, &own));
    let _worker = cluster.add_worker("");
    let file = |flag: &String| std::fs::read(flag.split_once('=').unwrap().1).unwrap();
    let trusting = || ClientTlsConfig::new().ca_certificate(Certificate::from_pem(file(&own.flags(LOOPBACK, &own)[2])));
    let holding = |flags: Vec<String>| trusting().identity(Identity::from_pem(file(&flags[0]), file(&flags[1])));

    let flight = cluster.json(&["workers"])[0]["address"].as_str().unwrap().to_owned();
    for address in [cluster.url.trim_start_matches("https://"), &flight] {
        let with = |tls| Endpoint::from_shared(format!("https://{address}")).unwrap().tls_config(tls).unwrap();
        for (endpoint, admitted) in [
            (Endpoint::from_shared(format!("http://{address}")).unwrap(), false),
            (with(trusting()), false),
            (with(holding(other.flags(LOOPBACK, &own))), false),
            (with(holding(own.flags(LOOPBACK, &own))), true),
        ] {
            let answer = HealthClient::new(endpoint.connect_lazy()).check(HealthCheckRequest::default()).await;
            assert_eq!(answer.is_ok(), admitted, "{address}: {answer:?}");
        }
    }
}

#[test]
fn a_job_cannot_leave_the_allowed_folders() {
    let trial = Trial::new();
    let project = &trial.project;
    let [data, output] = ["data", "output"].map(|folder| project.path(folder).display().to_string());
    let cluster = Cluster::serve("127.0.0.1:0", &["--allow", &data, "--allow", &output], Vec::new());
    let _worker = cluster.add_worker("");
    let refused = |flags: &[&str]| {
        trial.start(&cluster, flags).wait().exits(2).says(&["outside the folders that this cluster may use"])
    };
    project.write("secret/a.csv", "shop,town\n1,secret\n");

    for flags in [
        ["--input", "secret"],
        ["--input", "data/../secret"],
        ["--output", "output-2"],
        ["--output", "output/../secret"],
    ] {
        refused(&flags);
    }
    std::fs::create_dir_all(project.path("output/_thresher")).unwrap();
    for (link, target) in [
        ("data/shops/b.csv", "secret/a.csv"),
        ("data/shops/more", "secret"),
        ("output/_thresher/lock", "secret/new"),
        ("output/_runs", "secret"),
        ("output/lines", "secret"),
        ("output/rejected", "secret"),
    ] {
        let _ = std::fs::remove_file(project.path(link)).or_else(|_| std::fs::remove_dir_all(project.path(link)));
        symlink(project.path(target), project.path(link)).unwrap();
        refused(&[]).says(&["symbolic link"]);
        std::fs::remove_file(project.path(link)).unwrap();
    }
    assert_eq!(project.path("secret").read_dir().unwrap().count(), 1);
    trial.assert_clean(trial.start(&cluster, &[]).wait());
}
