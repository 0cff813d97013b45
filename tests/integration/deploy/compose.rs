//! The Compose file is valid, and makes a cluster that runs its example.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use serde_json::Value;
use thresher_tests::kafka::{Broker, Message, TOPIC};
use thresher_tests::program::{run, wait_until};
use thresher_tests::stores::{KEY, SECRET};

use super::manifests::{Manifests, template};
use super::stack::{Container, Files, Stack};
use super::{REVENUE, entries, items, read, text, tool};

/// As Compose itself reads them, which refuses what its specification does not have.
fn services() -> BTreeMap<String, Value> {
    let mut command = tool("docker-compose");
    command.args(["--file=deploy/compose/compose.yaml", "--profile=example", "config", "--format=json"]);
    let outcome = run(command.envs([("S3_KEY", KEY), ("S3_SECRET", SECRET)]).env_remove("ALERT_URL")).succeeds();
    assert_eq!(outcome.stderr, "");
    serde_json::from_value(serde_json::from_str::<Value>(&outcome.stdout).unwrap()["services"].take()).unwrap()
}

fn words(list: &Value) -> Vec<String> {
    items(list).map(|word| text(word).to_owned()).collect()
}

fn container(name: &str, service: &Value, address: String) -> Container {
    let mount = |volume: &Value| {
        let listed = (volume["type"] == "bind").then(|| fs::read_dir(text(&volume["source"])).unwrap());
        let file = |file: fs::DirEntry| (file.file_name().into_string().unwrap(), read(file.path()));
        (text(&volume["target"]).to_owned(), listed.into_iter().flatten().flatten().map(file).collect::<Files>())
    };
    Container {
        app: name.into(),
        address,
        names: vec![name.into()],
        command: words(&service["command"]),
        variables: entries(&service["environment"]).collect(),
        mounts: items(&service["volumes"]).map(mount).collect(),
    }
}

#[test]
fn ports_are_on_loopback_and_mounted_files_exist() {
    let services = services();
    let all = |key: &'static str| services.values().flat_map(move |service| items(&service[key]));
    assert_eq!(all("ports").map(|port| text(&port["host_ip"])).collect::<BTreeSet<_>>(), ["127.0.0.1"].into());
    assert!(services.values().all(|service| service.get("network_mode").is_none()));
    for source in all("volumes").filter(|volume| volume["type"] == "bind").map(|volume| text(&volume["source"])) {
        assert!(Path::new(source).exists(), "{source} is missing");
    }
    let build = &services["coordinator"]["build"];
    assert!(Path::new(text(&build["context"])).join(text(&build["dockerfile"])).is_file());
}

#[test]
fn compose_and_kubernetes_have_the_same_images_and_this_version() {
    let (services, manifests) = (services(), Manifests::of("keda"));
    assert_eq!(services["worker"]["image"], concat!("thresher:", env!("CARGO_PKG_VERSION")));
    for container in manifests.workloads().map(|workload| &template(workload)["spec"]["containers"][0]) {
        let service = &services[&text(&container["name"]).replace("submit", "example")];
        assert_eq!(container["image"], service["image"]);
    }
}

#[test]
fn the_example_runs_on_the_cluster_that_the_file_makes() {
    let (services, mut stack, broker) = (services(), Stack::new(), Broker::start(3));
    for name in ["etcd", "coordinator", "worker", "example"] {
        for _ in 0..services[name]["deploy"]["replicas"].as_u64().unwrap_or(1) {
            stack.containers.push(container(name, &services[name], stack.next_address()));
        }
    }
    stack.stand_ins.push(("kafka:9092", broker.address.clone()));
    assert!(text(&services["orders"]["command"][2]).contains(&format!("--topic {TOPIC} ")));
    let orders = read("deploy/compose/example/orders.jsonl");
    broker.produce(&Vec::from_iter(orders.lines().zip(0..).map(|(line, at)| Message::new(at % 3, "2024-03-05", line))));

    let health = |name: &str| {
        let command = words(&services[name]["healthcheck"]["test"])[1..].to_vec();
        run(&mut stack.command(&Container { command, ..stack.of(name)[0].clone() }))
    };
    let _servers = ["etcd", "coordinator"].map(|name| {
        let process = stack.start(name).remove(0);
        wait_until(&format!("{name} to be healthy"), || {
            assert!(!process.has_ended(), "{}", process.log());
            health(name).code == Some(0)
        });
        process
    });
    let workers = stack.start("worker");
    assert_eq!(workers.len(), 2);
    for (container, process) in stack.of("worker").into_iter().zip(&workers) {
        Stack::await_page(container, process, 9464, "/readyz");
    }

    stack.start("example").remove(0).wait().succeeds();
    assert_eq!(stack.revenue(), REVENUE);
    let runs = stack.s3.objects("lake/results/shop/_runs");
    let report = runs.iter().find(|(name, _)| name.ends_with("report.json")).unwrap().1;
    stack.await_trace(text(&serde_json::from_slice::<Value>(report).unwrap()["trace_id"]));
}
