"""Deploys the project's own manifests, with only images and sizes changed."""

import os
import shutil
from pathlib import Path

import images
from commands import REPOSITORY, apply, kubectl, run, write

ETCD, PROMETHEUS, THRESHER = (f"local.test/{name}" for name in ("etcd", "prometheus", "thresher"))
JOB = REPOSITORY / "deploy/kubernetes/base/job.toml"
# So slow a worker leaves time for every fault, and three of them fit on two cores.
WORKER = {
    "requests": {"cpu": "100m", "memory": "512Mi", "ephemeral-storage": "1Gi"},
    "limits": {"cpu": "250m", "memory": "4Gi"},
}
COORDINATOR = {"requests": {"cpu": "100m", "memory": "512Mi"}, "limits": {"memory": "2Gi"}}


def load_images(programs):
    version = run(programs / "coordinator", "--version").split()[1]
    images.load(f"{THRESHER}:{version}", [programs / "coordinator", programs / "worker"], User="10001")
    images.load(f"{ETCD}:1", [shutil.which("etcd")])
    images.load(f"{PROMETHEUS}:1", [shutil.which("prometheus")], Entrypoint=["prometheus"])


def declare_keda():
    """KEDA itself is not to be had, so its kind is only declared, and the test does what a ScaledObject says."""
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    spec = {
        "group": "keda.sh",
        "scope": "Namespaced",
        "names": {"kind": "ScaledObject", "plural": "scaledobjects"},
        "versions": [{"name": "v1alpha1", "served": True, "storage": True, "schema": schema}],
    }
    name = "scaledobjects.keda.sh"
    apply(
        {
            "apiVersion": "apiextensions.k8s.io/v1",
            "kind": "CustomResourceDefinition",
            "metadata": {"name": name},
            "spec": spec,
        }
    )
    kubectl("wait", f"crd/{name}", "--for=condition=Established")


def prepare_namespace(namespace, lake):
    kubectl("apply", "--filename=-", input=run(REPOSITORY / "deploy/kubernetes/make-secrets", "keys", namespace))
    kubectl("config", "set-context", "--current", f"--namespace={namespace}")
    kubectl(
        "create",
        "secret",
        "generic",
        "storage",
        *(f"--from-literal={name}={value}" for name, value in lake.variables.items()),
    )


def kustomize(lake):
    """Returns the name of the CronJob."""
    prepare_namespace("thresher", lake)
    kubectl("apply", "--dry-run=server", "--kustomize", REPOSITORY / "deploy/kubernetes/hpa")
    path = "/spec/template/spec/containers/0/resources"
    overlay = {
        "resources": [os.path.relpath(REPOSITORY / "deploy/kubernetes/keda", Path("overlay").resolve())],
        "images": [
            {"name": "thresher", "newName": THRESHER},
            {"name": "gcr.io/etcd-development/etcd", "newName": ETCD, "newTag": "1"},
            {"name": "prom/prometheus", "newName": PROMETHEUS, "newTag": "1"},
        ],
        "patches": [
            {
                "target": {"kind": kind, "name": name},
                "path": write(f"overlay/{name}.json", [{"op": "replace", "path": path, "value": sizes}]).name,
            }
            for kind, name, sizes in [("Deployment", "worker", WORKER), ("StatefulSet", "coordinator", COORDINATOR)]
        ],
    }
    kubectl("apply", "--kustomize", write("overlay/kustomization.yaml", overlay).parent)
    return "submit"


def helm(lake):
    """Installs the packaged chart in another namespace, and returns the name of the CronJob."""
    prepare_namespace("batch", lake)
    values = {
        "image": {"repository": THRESHER},
        "etcd": {"image": f"{ETCD}:1"},
        "coordinator": {"resources": COORDINATOR},
        "worker": {"resources": WORKER},
        "storage": {"className": "local"},
        "monitoring": {"overrides": {"prometheus": {"image": f"{PROMETHEUS}:1"}}},
        "jobs": {"shop": {"schedule": "0 3 29 2 *", "toml": JOB.read_text()}},
    }
    run("helm", "package", REPOSITORY / "deploy/helm/thresher", "--destination=chart")
    chart = next(Path("chart").iterdir())
    run("helm", "install", "thresher", chart, "--namespace=batch", "--values", write("values.yaml", values))
    return "shop"
