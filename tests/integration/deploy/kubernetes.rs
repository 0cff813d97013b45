//! The manifests are valid, fit together, and make a cluster that runs the CronJob's job.

use std::fs;
use std::process::Command;

use regex::Regex;
use serde_json::{Value, json};
use thresher_tests::program::{Signal, repository, run};

use super::manifests::{Manifests, kustomize, secrets, selects, template};
use super::stack::Stack;
use super::{REVENUE, items, read, text, tool, yaml};

#[test]
fn the_manifests_follow_kubernetes_schemas() {
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    let validate = |manifests: &str| {
        fs::write(&file, manifests).unwrap();
        run(tool("kubernetes-validate").args(["--strict", "--quiet"]).arg(file.path()))
    };
    let (hpa, keda) = (kustomize("hpa"), kustomize("keda"));
    // The validator is slow, so it is given what the two share only once.
    let mut documents: Vec<_> = hpa.split("\n---\n").chain(keda.split("\n---\n")).map(str::trim).collect();
    documents.sort_unstable();
    documents.dedup();
    let said = validate(&format!("{}\n---\n{}", documents.join("\n---\n"), secrets())).succeeds().stdout;
    assert!(said.lines().all(|line| line.contains("schema for kind ScaledObject")), "{said}");

    let scaler = documents.iter().find(|document| document.contains("kind: HorizontalPodAutoscaler")).unwrap();
    validate(&scaler.replace("minReplicas", "leastReplicas")).exits(1);
}

#[test]
fn the_cron_job_runs_on_the_cluster_that_the_manifests_make() {
    let mut manifests = Manifests::of("keda");
    let stack = manifests.stack();
    let [etcd, coordinators, workers] = ["etcd", "coordinator", "worker"].map(|app| manifests.start(&stack, app));
    assert_eq!([etcd.len(), coordinators.len()], [3, 2]);
    Stack::await_page(stack.of("coordinator")[0], &coordinators[0], 8080, "/");

    let report = stack.start("submit").remove(0).wait().succeeds().report();
    assert_eq!(stack.revenue(), REVENUE);
    stack.await_trace(text(&report["trace_id"]));

    let mut client = stack.of("submit")[0].clone();
    client.command = ["coordinator", "workers", "--cluster=coordinator:50050"].map(String::from).into();
    let listed = run(&mut stack.command(&client)).succeeds().stdout;
    assert!(listed.contains(&format!("{}:50051", stack.of("worker")[0].address)), "{listed}");
    client.variables.retain(|name, _| !name.starts_with("THRESHER_TLS"));
    run(&mut stack.command(&client)).exits(1);

    // As a kubelet ends a pod.
    for process in workers.into_iter().chain(coordinators) {
        process.signal(Signal::TERM);
        let log = process.wait().succeeds().stderr;
        assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
    }
}

/// Whether a policy lets a pod of one app connect to a port of another's.
fn admits(manifests: &Manifests, from: &str, to: &Value, port: u64) -> bool {
    let policies = manifests.all("NetworkPolicy").map(|policy| &policy["spec"]);
    let policies: Vec<_> = policies.filter(|policy| selects(&policy["podSelector"]["matchLabels"], to)).collect();
    let is_sender = |peer: &Value| {
        peer.get("podSelector").is_some_and(|selector| selects(&selector["matchLabels"], manifests.pod(from)))
    };
    let allows = |rule: &Value| {
        rule.get("ports").is_none_or(|ports| items(ports).any(|open| open["port"] == port))
            && rule.get("from").is_none_or(|peers| items(peers).any(is_sender))
    };
    policies.is_empty() || policies.iter().flat_map(|policy| items(&policy["ingress"])).any(allows)
}

#[test]
fn every_address_has_a_service_and_is_admitted_by_the_network_policies() {
    let manifests = Manifests::of("keda");
    let address = Regex::new(r"(?:/|endpoint: )(?:[a-z]+-\d\.)?([a-z]+):(\d+)").unwrap();
    let mut connections = Vec::new();
    for workload in manifests.workloads() {
        let container = manifests.container(workload, 0, "127.0.0.1".into());
        let files = container.mounts.values().flat_map(|files| files.values());
        let arguments = container.command.iter().filter(|word| !word.starts_with("--advertise"));
        for setting in arguments.chain(container.variables.values()).chain(files) {
            let found = address.captures_iter(setting);
            connections.extend(found.map(|at| (container.app.clone(), at[1].to_owned(), at[2].parse().unwrap())));
        }
    }
    for job in items(&yaml(&read("deploy/monitoring/prometheus/prometheus.yaml"))[0]["scrape_configs"]) {
        let lookup = &job["dns_sd_configs"][0];
        assert_eq!(manifests.get("Service", &lookup["names"][0])["spec"]["clusterIP"], "None");
        connections.push(("prometheus".into(), text(&lookup["names"][0]).into(), lookup["port"].as_u64().unwrap()));
    }
    assert!(connections.contains(&("collector".into(), "tempo".into(), 4317)), "{connections:?}");
    for (from, name, port) in connections {
        let service = &manifests.get("Service", &json!(name))["spec"];
        let pod = manifests.workloads().map(template).find(|pod| selects(&service["selector"], pod)).unwrap();
        assert!(items(&service["ports"]).any(|open| open["port"] == port), "{name}:{port}");
        assert!(items(&pod["spec"]["containers"][0]["ports"]).any(|open| open["containerPort"] == port));
        assert!(admits(&manifests, &from, pod, port), "{from} cannot reach {name}:{port}");
    }

    // These addresses are learnt at run time, or are nobody's business.
    for (from, to, port, expected) in [
        ("worker", "coordinator", 50050, true),
        ("worker", "worker", 50051, true),
        ("coordinator", "worker", 50051, true),
        ("submit", "worker", 50051, false),
        ("submit", "etcd", 2379, false),
        ("worker", "etcd", 2380, false),
        ("grafana", "coordinator", 50050, false),
        ("worker", "grafana", 3000, false),
    ] {
        assert_eq!(admits(&manifests, from, manifests.pod(to), port), expected, "{from} to {to}:{port}");
    }
}

#[test]
fn scalers_and_budgets_name_workloads_that_exist() {
    let (keda, hpa) = (Manifests::of("keda"), Manifests::of("hpa"));
    for (manifests, kind) in [(&keda, "ScaledObject"), (&hpa, "HorizontalPodAutoscaler")] {
        let scaler = &manifests.get(kind, &json!("worker"))["spec"];
        assert!(manifests.get("Deployment", &scaler["scaleTargetRef"]["name"])["spec"].get("replicas").is_none());
    }
    let worker = keda.container(keda.get("Deployment", &json!("worker")), 0, "127.0.0.1".into());
    let trigger = &keda.get("ScaledObject", &json!("worker"))["spec"]["triggers"][0]["metadata"];
    assert_eq!(trigger["threshold"], worker.variables["THRESHER_SLOTS"]);
    let prometheus = keda.get("Service", &json!("prometheus"));
    let (namespace, port) = (text(&prometheus["metadata"]["namespace"]), &prometheus["spec"]["ports"][0]["port"]);
    assert_eq!(trigger["serverAddress"], format!("http://prometheus.{namespace}.svc:{port}"));

    for app in ["coordinator", "etcd", "worker"] {
        let budget = &keda.get("PodDisruptionBudget", &json!(app))["spec"];
        assert_eq!(budget["selector"]["matchLabels"], keda.pod(app)["metadata"]["labels"]);
    }
}

#[test]
fn renewed_certificates_keep_their_authorities() {
    let folder = tempfile::tempdir().unwrap();
    let make = |namespace: &str| {
        run(Command::new(repository("deploy/kubernetes/make-secrets")).arg(folder.path().join("a b")).arg(namespace))
    };
    let [first, second] = [(); 2].map(|()| Manifests(yaml(&make("batch").succeeds().stdout)));
    assert_eq!(first.all("Secret").count(), 6);
    for (old, new) in first.all("Secret").zip(second.all("Secret")) {
        assert_eq!(new["metadata"]["namespace"], "batch");
        for (key, value) in new["data"].as_object().unwrap() {
            assert_eq!(old["data"][key] == *value, !key.starts_with("tls."), "{key} of {}", new["metadata"]);
        }
    }
    let authority = |name: &str| &first.get("Secret", &json!(name))["data"]["ca.crt"];
    assert_ne!(authority("client-tls"), authority("etcd-tls"));
    make("no namespace").exits(2).says(&["Usage"]);
}
