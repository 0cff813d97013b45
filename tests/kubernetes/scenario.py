"""One run of the CronJob's job, under everything that a cluster does to pods."""

import json
import math
import urllib.parse
import urllib.request
from pathlib import Path

from commands import get, kubectl, say, start, wait_for
from node import url

MAX_WORKERS = 3


def pods(app):
    """The names and addresses of those that run, and are not being deleted."""
    found = get("pods", f"--selector=app={app}", "--field-selector=status.phase=Running")["items"]
    return {
        pod["metadata"]["name"]: pod["status"]["podIP"] for pod in found if "deletionTimestamp" not in pod["metadata"]
    }


def fetch(address, port, path):
    with urllib.request.urlopen(url(address, port) + path, timeout=5) as response:
        return response.read().decode()


def metrics(address):
    lines = (line.rsplit(" ", 1) for line in fetch(address, 9464, "/metrics").splitlines() if not line.startswith("#"))
    return {name.removeprefix("thresher_"): float(value) for name, value in lines}


def leader_where(condition):
    """The leader's pod, if its metrics meet the condition."""
    for name, address in pods("coordinator").items():
        if (own := metrics(address))["leader"] and condition(own):
            return name
    return None


def wanted_workers():
    """What KEDA would ask for: the ScaledObject's query, as the deployed Prometheus answers it, over its threshold."""
    trigger = get("scaledobject/worker")["spec"]["triggers"][0]["metadata"]
    for address in pods("prometheus").values():
        answer = json.loads(
            fetch(address, 9090, "/api/v1/query?" + urllib.parse.urlencode({"query": trigger["query"]}))
        )
        for series in answer["data"]["result"]:
            return math.ceil(float(series["value"][1]) / float(trigger["threshold"]))
    return None


def scale(workers):
    kubectl("scale", "deployment/worker", f"--replicas={workers}")


class Scenario:
    def __init__(self, name):
        self.name, self.logs = name, {}

    def follow_logs(self):
        """Keeps the logs of the pods that run now, also beyond their deletion."""
        for pod in get(
            "pods", "--selector=app in (coordinator, worker, submit)", "--field-selector=status.phase=Running"
        )["items"]:
            name, identity = pod["metadata"]["name"], pod["metadata"]["uid"]
            if identity not in self.logs:
                self.logs[identity] = Path("logs", f"{self.name}-{name}-{identity[:4]}.log")
                start(self.logs[identity].stem, "kubectl", "logs", "--follow", name)

    def during_the_run(self, fault, workers):
        """Waits until so many workers have tasks, and returns the leader's pod."""
        tasks = 2 * workers - 1
        leader = wait_for(f"{tasks} tasks, to {fault}", lambda: leader_where(lambda own: own["running_tasks"] >= tasks))
        self.follow_logs()
        say(f"{self.name}: {fault}")
        return leader

    def run(self, cron_job):
        for workload in ("statefulset/etcd", "statefulset/coordinator", "statefulset/prometheus", "deployment/worker"):
            kubectl("rollout", "status", workload, "--timeout=240s")
        wait_for("the scaler to want no worker", lambda: wanted_workers() == 0)
        say(f"{self.name}: the cluster is ready")
        job = json.loads(
            kubectl("create", "job", "first", f"--from=cronjob/{cron_job}", "--dry-run=client", "--output=json")
        )
        # Small splits make many tasks of a small input. Without a second try, the eviction must not count as one.
        job["spec"]["template"]["spec"]["containers"][0]["command"].append("--split-size=256KiB")
        job["spec"]["backoffLimit"] = 0
        kubectl("create", "--filename=-", input=json.dumps(job))

        wait_for("the scaler to want more workers", lambda: (wanted_workers() or 0) >= MAX_WORKERS)
        self.during_the_run("scale up", workers=1)
        scale(MAX_WORKERS)

        self.during_the_run("evict the submit pod", workers=MAX_WORKERS)
        (evicted,) = pods("submit")
        namespace = get("pod", evicted)["metadata"]["namespace"]
        eviction = json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": evicted}})
        kubectl(
            "create", "--raw", f"/api/v1/namespaces/{namespace}/pods/{evicted}/eviction", "--filename=-", input=eviction
        )
        (retry,) = wait_for("the next submit pod", lambda: pods("submit").keys() - {evicted})
        wait_for("it to follow the run", lambda: "with the same key follows" in kubectl("logs", retry))

        leader = self.during_the_run("delete the leader's pod", workers=MAX_WORKERS)
        kubectl("delete", "pod", leader, "--wait=false")
        wait_for("a new leader", lambda: "a new leader has taken the run up" in kubectl("logs", retry))

        self.during_the_run("delete a worker's pod", workers=MAX_WORKERS)
        kubectl("delete", "pod", min(pods("worker")), "--grace-period=1", "--wait=false")
        wait_for("the worker's loss", lambda: leader_where(lambda own: own["workers_lost_total"]))

        self.during_the_run("scale down", workers=MAX_WORKERS)
        scale(MAX_WORKERS - 1)
        wait_for("a worker to drain", lambda: leader_where(lambda own: own['workers{state="draining"}']))

        status = wait_for("the job's end", lambda: get("job/first")["status"].get("conditions"), seconds=600)
        assert not any(condition["type"].startswith("Fail") for condition in status), kubectl("logs", retry)
        self.check_logs(kubectl("logs", retry))
        wait_for("the scaler to want no worker again", lambda: wanted_workers() == 0)

    def check_logs(self, last_log):
        report = next(line for line in map(json.loads, last_log.splitlines()) if "status" in line)
        assert report["status"] == "succeeded", report
        lines = [json.loads(line) for path in self.logs.values() for line in path.read_text().splitlines()]
        assert {line["run"] for line in lines if "run" in line} == {report["run"]}, "there was more than one run"
        assert any("goes on without this process" in line.get("message", "") for line in lines)
