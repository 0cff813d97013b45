//! Kustomize's output, and the containers that Kubernetes would make of it.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, json};
use thresher_tests::program::{Running, repository, run};

use super::stack::{Container, Files, Stack};
use super::{entries, items, read, text, tool, yaml};

pub struct Manifests(pub Vec<Value>);

pub fn kustomize(overlay: &str) -> String {
    run(tool("kubectl").arg("kustomize").arg(format!("deploy/kubernetes/{overlay}"))).succeeds().stdout
}

pub fn secrets() -> String {
    let folder = tempfile::tempdir().unwrap();
    run(Command::new(repository("deploy/kubernetes/make-secrets")).arg(folder.path())).succeeds().stdout
}

/// The pod that a workload makes; null for another kind.
pub fn template(object: &Value) -> &Value {
    let spec = &object["spec"];
    &spec.get("jobTemplate").map_or(spec, |job| &job["spec"])["template"]
}

pub fn selects(selector: &Value, pod: &Value) -> bool {
    entries(selector).all(|(label, value)| pod["metadata"]["labels"][&label] == value)
}

impl Manifests {
    pub fn of(overlay: &str) -> Self {
        Self(yaml(&format!("{}---\n{}", kustomize(overlay), secrets())))
    }

    pub fn all(&self, kind: &str) -> impl Iterator<Item = &Value> {
        self.0.iter().filter(move |object| object["kind"] == kind)
    }

    fn find(&self, kind: &str, name: &Value) -> Option<&Value> {
        self.all(kind).find(|object| object["metadata"]["name"] == *name)
    }

    #[track_caller]
    pub fn get(&self, kind: &str, name: &Value) -> &Value {
        self.find(kind, name).unwrap_or_else(|| panic!("there is no {kind} {name}"))
    }

    pub fn workloads(&self) -> impl Iterator<Item = &Value> {
        self.0.iter().filter(|object| !template(object).is_null())
    }

    pub fn pod(&self, app: &str) -> &Value {
        self.workloads().map(template).find(|pod| pod["metadata"]["labels"]["app"] == app).unwrap()
    }

    /// The cluster, with two workers, the Secret `storage` that an operator adds, and the job's input.
    pub fn stack(&mut self) -> Stack {
        let mut stack = Stack::new();
        let mut storage: BTreeMap<_, _> = stack.s3.variables().into_iter().collect();
        storage.insert("AWS_ENDPOINT", "http://s3:8333".into());
        self.0.push(json!({ "kind": "Secret", "metadata": { "name": "storage" }, "data": storage }));
        stack.s3.put("lake/shop/orders/orders.jsonl", read("deploy/compose/example/orders.jsonl"));
        for workload in self.workloads() {
            let unset = if workload["metadata"]["name"] == "worker" { 2 } else { 1 };
            for ordinal in 0..workload["spec"]["replicas"].as_u64().unwrap_or(unset) {
                stack.containers.push(self.container(workload, ordinal, stack.next_address()));
            }
        }
        stack
    }

    /// Starts the pods of an app, and waits until their probes pass.
    pub fn start(&self, stack: &Stack, app: &str) -> Vec<Running> {
        let (processes, spec) = (stack.start(app), &self.pod(app)["spec"]["containers"][0]);
        for (container, process) in stack.of(app).into_iter().zip(&processes) {
            for probe in [spec.get("livenessProbe"), Some(&spec["readinessProbe"])].into_iter().flatten() {
                let port = items(&spec["ports"]).find(|port| port["name"] == probe["httpGet"]["port"]).unwrap();
                let (port, path) = (port["containerPort"].as_u64().unwrap(), text(&probe["httpGet"]["path"]));
                Stack::await_page(container, process, port, path);
            }
        }
        processes
    }

    pub fn container(&self, workload: &Value, ordinal: u64, address: String) -> Container {
        let (pod, namespace) = (template(workload), text(&workload["metadata"]["namespace"]));
        let (spec, app) = (&pod["spec"]["containers"][0], text(&pod["metadata"]["labels"]["app"]));
        let name = format!("{}-{ordinal}", text(&workload["metadata"]["name"]));
        let fields = json!({ "metadata.name": name, "metadata.namespace": namespace, "status.podIP": address,
            "metadata.labels['batch.kubernetes.io/controller-uid']": "job-1" });
        let variables = self.variables(spec, &fields);

        let mut names = Vec::new();
        for service in self.all("Service").filter(|service| selects(&service["spec"]["selector"], pod)) {
            let own = text(&service["metadata"]["name"]);
            names.push(own.to_owned());
            if workload["spec"]["serviceName"] == own && service["spec"]["clusterIP"] == "None" {
                names.push(format!("{name}.{own}"));
            }
        }
        let entry_point = json!([app]);
        let command = items(spec.get("command").unwrap_or(&entry_point)).chain(items(&spec["args"]));
        let command = command.map(|word| expand(text(word), &variables)).collect();
        let mount = |mount: &Value| (text(&mount["mountPath"]).to_owned(), self.volume(workload, &mount["name"]));
        let mounts = items(&spec["volumeMounts"]).map(mount).collect();
        Container { app: app.to_owned(), address, names, command, variables, mounts }
    }

    fn variables(&self, container: &Value, fields: &Value) -> BTreeMap<String, String> {
        let mut variables = BTreeMap::new();
        for source in items(&container["envFrom"]) {
            let map = source.get("configMapRef").map(|named| ("ConfigMap", named));
            let (kind, named) = map.unwrap_or(("Secret", &source["secretRef"]));
            if named["optional"] != true || self.find(kind, &named["name"]).is_some() {
                variables.extend(entries(&self.get(kind, &named["name"])["data"]));
            }
        }
        for variable in items(&container["env"]) {
            let from = &variable["valueFrom"];
            let value = match (from.get("fieldRef"), from.get("secretKeyRef")) {
                (Some(field), _) => text(&fields[text(&field["fieldPath"])]).to_owned(),
                (_, Some(key)) => text(&self.get("Secret", &key["name"])["data"][text(&key["key"])]).to_owned(),
                _ => expand(text(&variable["value"]), &variables),
            };
            variables.insert(text(&variable["name"]).to_owned(), value);
        }
        variables
    }

    fn volume(&self, workload: &Value, name: &Value) -> Files {
        if items(&workload["spec"]["volumeClaimTemplates"]).any(|claim| claim["metadata"]["name"] == *name) {
            return Files::new();
        }
        let volume = items(&template(workload)["spec"]["volumes"]).find(|volume| volume["name"] == *name).unwrap();
        match (volume.get("configMap"), volume.get("secret")) {
            (Some(map), _) => entries(&self.get("ConfigMap", &map["name"])["data"]).collect(),
            (_, Some(secret)) => entries(&self.get("Secret", &secret["secretName"])["data"]).collect(),
            _ => Files::new(),
        }
    }
}

/// Kubernetes' `$(NAME)`.
fn expand(text: &str, variables: &BTreeMap<String, String>) -> String {
    variables.iter().fold(text.to_owned(), |text, (name, value)| text.replace(&format!("$({name})"), value))
}
