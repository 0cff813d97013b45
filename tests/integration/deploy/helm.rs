//! The Helm chart makes what the Kustomize folders make, and its values reach the workloads.

use std::collections::BTreeMap;

use regex::Regex;
use serde_json::{Value, json};
use thresher_tests::Outcome;
use thresher_tests::program::run;

use super::manifests::{Manifests, kustomize, template};
use super::{text, tool, yaml};

fn render(values: &Value) -> Outcome {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, values.to_string()).unwrap();
    let chart = ["template", "thresher", "deploy/helm/thresher", "--namespace=thresher", "--kube-version=1.31.0"];
    run(tool("helm").args(chart).arg("--values").arg(file.path()))
}

/// By kind and name, without what each tool adds to restart pods when a ConfigMap changes.
fn comparable(manifests: &str) -> BTreeMap<String, Value> {
    let suffix =
        Regex::new(r"(name: (?:collector|grafana-[a-z]+|job|prometheus|settings|tempo))-(?:[a-z0-9]{10}|submit)\b")
            .unwrap();
    let mut objects = yaml(&suffix.replace_all(manifests, |found: &regex::Captures| match &found[0] {
        "name: grafana-dashboards" => found[0].to_owned(),
        _ => found[1].to_owned(),
    }));
    for object in &mut objects {
        object["metadata"].as_object_mut().unwrap().remove("namespace");
        if let Some(Value::Object(pod)) = object.pointer_mut("/spec/template/metadata") {
            pod.remove("annotations");
        }
    }
    objects.into_iter().map(|object| (format!("{} {}", object["kind"], object["metadata"]["name"]), object)).collect()
}

#[test]
fn the_chart_and_the_overlays_make_the_same_objects() {
    let job = json!({"schedule": "15 2 * * *", "toml": super::read("deploy/kubernetes/base/job.toml")});
    for scaler in ["keda", "hpa"] {
        let chart =
            comparable(&render(&json!({"scaler": {"kind": scaler}, "jobs": {"submit": job}})).succeeds().stdout);
        let overlay = comparable(&kustomize(scaler));
        assert_eq!(Vec::from_iter(chart.keys()), Vec::from_iter(overlay.keys()));
        chart.iter().for_each(|(name, object)| assert_eq!(object, &overlay[name], "{name}"));
    }
}

#[test]
fn values_reach_the_workloads_and_a_job_s_text_stays_text() {
    let hostile = "name = '{{ .Release.Name }}'\n---\n# \"é\": [\n";
    let values = json!({
        "image": {"repository": "registry.example/thresher", "tag": "7"},
        "storage": {"allow": ["gs://a", "az://b"], "className": "fast"},
        "worker": {"slots": 8},
        "scaler": {"maxWorkers": 3},
        "monitoring": {"enabled": false, "prometheusAddress": "http://own:9090"},
        "jobs": {
            "one": {"schedule": "@daily", "toml": hostile, "args": ["--set=a=b: c"], "files": {"t.sql": hostile}},
            "two": {"schedule": "@hourly", "toml": ""},
        },
    });
    let chart = Manifests(yaml(&render(&values).succeeds().stdout));
    let get = |kind, name: &str| chart.get(kind, &json!(name));
    assert_eq!(chart.workloads().count(), 5);
    assert_eq!(get("ConfigMap", "job-one")["data"], json!({"job.toml": hostile, "t.sql": hostile}));
    assert_eq!(get("CronJob", "two")["spec"]["schedule"], "@hourly");
    let submit = &template(get("CronJob", "one"))["spec"]["containers"][0];
    assert_eq!(submit["image"], "registry.example/thresher:7");
    assert_eq!(text(submit["command"].as_array().unwrap().last().unwrap()), "--set=a=b: c");
    let settings = &get("ConfigMap", "settings")["data"];
    assert!(settings["THRESHER_ALLOW"] == "gs://a,az://b" && settings["OTEL_EXPORTER_OTLP_ENDPOINT"].is_null());
    assert_eq!(get("StatefulSet", "etcd")["spec"]["volumeClaimTemplates"][0]["spec"]["storageClassName"], "fast");
    let scaler = &get("ScaledObject", "worker")["spec"];
    assert!(scaler["maxReplicaCount"] == 3 && scaler["triggers"][0]["metadata"]["threshold"] == "8", "{scaler}");

    render(&json!({"worker": {"slot": 8}})).exits(1).says(&["slot"]);
    render(&json!({"worker": {"scratch": "50GiB"}})).exits(1).says(&["scratch"]);
    render(&json!({"env": {"THRESHER_SLOTS": "4"}})).exits(1).says(&["THRESHER_SLOTS"]);
    render(&json!({"scaler": {"minWorkers": 30}})).exits(1).says(&["more than scaler.maxWorkers"]);
    let private = render(&json!({"image": {"pullSecrets": ["registry"]}})).succeeds().stdout;
    assert_eq!(private.matches("imagePullSecrets").count(), 7);
    render(&json!({"monitoring": {"enabled": false}})).exits(1).says(&["monitoring.prometheusAddress"]);
}
