"""Tests the deployments on a node of their own. Only tests/kubernetes/run may call this."""

import argparse
import os
from pathlib import Path

import deployments
import node
from commands import get, kubectl, say, write
from lake import Lake
from scenario import Scenario

WAYS = {"kustomize": deployments.kustomize, "helm": deployments.helm}


def main():
    assert os.getppid() == 1 and os.uname().nodename == "node", __doc__
    parser = argparse.ArgumentParser(prog="./test --kubernetes")
    parser.add_argument("programs", type=Path)
    parser.add_argument("--ipv6", action="store_true")
    parser.add_argument("--only", choices=WAYS)
    args = parser.parse_args()
    network = node.IPV6 if args.ipv6 else node.IPV4

    node.start_node(network)
    deployments.load_images(args.programs)
    deployments.declare_keda()
    lake = Lake(network)
    say(f"the node is ready, at {network.address}")
    for name in [args.only] if args.only else WAYS:
        node.add_volumes(name, count=5)
        lake.clear_output()
        try:
            Scenario(name).run(WAYS[name](lake))
        finally:
            write(f"logs/{name}-pods.log", kubectl("describe", "pods"))
        lake.check_output()
        say(f"{name}: the output is exact")
        kubectl("delete", "namespace", get("deployment/worker")["metadata"]["namespace"], "--wait=false")


if __name__ == "__main__":
    main()
