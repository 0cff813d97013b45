//! What differs between stores: regions, keys, remedies, and how often an object may be written.

use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use serde_json::json;
use thresher_tests::program::{Running, run, wait_until};
use thresher_tests::stores::{MINIO_REGION, Store};
use thresher_tests::{Cluster, Faults};

use super::Trial;

#[test]
fn a_bucket_s_own_region_is_found_once_and_then_used() {
    let trial = Trial::in_store(Store::MinIo);
    run(trial.command("submit").env("AWS_REGION", "ap-south-1")).succeeds();
    assert_eq!(trial.total(), "21");
    let heads = trial.s3.proxy.heads();
    let signed_for = |region: &str| heads.iter().filter(|head| head.contains(&format!("/{region}/s3/"))).count();
    assert_eq!([signed_for("ap-south-1"), signed_for(MINIO_REGION)], [1, heads.len() - 1]);

    let cluster = Cluster::start_with(1, trial.s3.variables());
    trial.s3.put("data/s/year=2/a.csv", "n\n30\n");
    run(trial.command("submit").args(cluster.flags())).succeeds();
    assert_eq!(trial.total(), "31");
}

#[test]
fn a_key_that_is_no_path_is_named() {
    let trial = Trial::new();
    // The servers here refuse to store such a key, as S3 does not.
    let listing = "200 OK\n<ListBucketResult><Contents><Key>data/s//a.csv</Key><Size>1</Size>\
                   <LastModified>2024-01-01T00:00:00Z</LastModified></Contents></ListBucketResult>";
    trial.refuse("data%2Fs%2F ", listing);
    let outcome = run(&mut trial.command("submit")).exits(1).says(&["the key `data/s//a.csv`", "rename or remove"]);
    assert!(!outcome.stderr.contains("network"), "{outcome}");
}

#[test]
fn remedies_name_the_variables_of_their_own_store() {
    let (azure, google) = (Trial::in_store(Store::Azurite), Trial::new());
    let endpoint = &google.s3.variables()[0].1;
    let account = json!({
        "gcs_base_url": endpoint, "disable_oauth": true, "client_email": "", "private_key": "", "private_key_id": "",
    });
    let mut on_google = google.project.coordinator(&["submit", "job.toml", "--input", "gs://tests/data"]);
    on_google.env("GOOGLE_SERVICE_ACCOUNT_KEY", account.to_string());
    // Should it ever ask for a service account, it asks the proxy.
    on_google.envs(["GCE_METADATA_HOST", "GCE_METADATA_IP"].map(|name| (name, endpoint.trim_start_matches("http://"))));
    for (trial, mut command, prefix) in [(&azure, azure.command("submit"), "AZURE_"), (&google, on_google, "GOOGLE_")] {
        for status in
            ["400 Bad Request", "403 Forbidden", "403 Forbidden\n<Code>AuthenticationFailed</Code>", "garbled"]
        {
            trial.refuse("", status);
            let outcome = run(command.env("THRESHER_RETRY_SECONDS", "1")).exits(1).says(&[prefix]);
            assert!(!outcome.stderr.contains("AWS_"), "{outcome}");
        }
    }
}

#[test]
fn the_lease_is_written_less_than_once_a_second() {
    let (trial, (wrote, writes)) = (Trial::new(), channel());
    trial.s3.proxy.set(Faults::Hook(Box::new(move |line| {
        if line.starts_with("PUT") && line.contains("/lock ") {
            wrote.send(Instant::now()).unwrap();
        }
        None
    })));
    let cluster = Cluster::start_with(0, trial.s3.variables());
    let (running, mut times) = (Running::start(trial.command("submit").args(cluster.flags())), Vec::new());
    wait_until("a renewal", || {
        times.extend(writes.try_iter());
        times.len() > 3
    });
    let _worker = cluster.add_worker("");
    running.wait().succeeds();
    times.extend(writes.try_iter());
    // The store refuses these two, which only test its conditions.
    times.drain(1..3);
    let gaps = Vec::from_iter(times.windows(2).map(|pair| pair[1] - pair[0]));
    assert!(gaps.len() >= 2 && gaps.iter().all(|gap| *gap > Duration::from_secs(1)), "{gaps:?}");
}

#[test]
fn every_store_s_lease_keeps_a_second_run_out() {
    for store in [Store::MinIo, Store::Azurite] {
        let trial = Trial::in_store(store);
        let cluster = Cluster::start_with(0, trial.s3.variables());
        run(trial.command("submit").arg("--detach").args(cluster.flags())).succeeds();
        run(&mut trial.command("submit")).exits(1).says(&["is writing this output"]);
    }
}

#[test]
fn every_store_takes_a_file_in_parts() {
    for store in [Store::MinIo, Store::Azurite] {
        let trial = Trial::in_store(store);
        trial.add_a_large_table();
        run(&mut trial.command("submit")).succeeds();
        assert_eq!(trial.output().table("big").column("value").as_array().unwrap().len(), 150_000);
    }
}
