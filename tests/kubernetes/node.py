"""The node: containerd, the control plane, a kubelet, and DNS that has no names for pods' addresses."""

import os
import resource
import shutil
from dataclasses import dataclass
from pathlib import Path

import images
from commands import apply, get, kubectl, run, start, wait_for, write

PAUSE_IMAGE = "local.test/pause:1"


@dataclass(frozen=True)
class Network:
    address: str
    pods: str
    services: str


IPV4 = Network("10.77.0.1", "10.77.0.0/24", "10.78.0.0/24")
IPV6 = Network("fd77::1", "fd77::/64", "fd78::/112")


def url(address, port):
    return f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"


def start_node(network):
    make_bridge(network)
    start_containerd(network)
    start_control_plane(network)
    start_kubelet(network)
    start_dns(network)
    wait_for("the node", lambda: kubectl("wait", "node/node", "--for=condition=Ready", "--timeout=1s"))


def make_bridge(network):
    run("ip", "link", "set", "lo", "up")
    # A bridge without an address of its own takes its first port's, and changes it when that pod ends.
    run("ip", "link", "add", "pods", "address", "02:77:00:00:00:01", "type", "bridge")
    flags = ["nodad"] if network is IPV6 else []
    run("ip", "address", "add", f"{network.address}/{network.pods.split('/')[1]}", "dev", "pods", *flags)
    run("ip", "link", "set", "pods", "up")


def start_containerd(network):
    addresses = {"type": "host-local", "subnet": network.pods, "gateway": network.address}
    plugin = {"type": "bridge", "bridge": "pods", "ipam": addresses}
    plugins = write("cni/pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": [plugin]})
    programs = next(Path(shutil.which("kubelet")).parents[1].rglob("host-local")).parent
    config = f"""
        version = 2
        disabled_plugins = ["io.containerd.internal.v1.opt"]
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "{PAUSE_IMAGE}"
        disable_apparmor = true
        # No container gets more protection from the OOM killer than this test has.
        restrict_oom_score_adj = true
        cni = {{ bin_dir = "{programs}", conf_dir = "{plugins.parent}" }}
    """
    start("containerd", "containerd", "--config", write("containerd.toml", config))
    wait_for("containerd", lambda: run("ctr", "--timeout=2s", "version"))
    images.load(PAUSE_IMAGE, [shutil.which("busybox")], User="65535", Cmd=["busybox", "sleep", "1000000"])


def start_control_plane(network):
    """One self-signed certificate serves every part, and is also the authority."""
    subject = [
        "-subj",
        "/O=system:masters/CN=node",
        "-addext",
        f"subjectAltName=DNS:node,IP:127.0.0.1,IP:{network.address}",
    ]
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, "-keyout", "node.key", "-out", "node.crt")
    certificate, key = (str(Path(name).resolve()) for name in ("node.crt", "node.key"))
    config = {
        "clusters": [
            {"name": "node", "cluster": {"server": "https://127.0.0.1:6443", "certificate-authority": certificate}}
        ],
        "users": [{"name": "node", "user": {"client-certificate": certificate, "client-key": key}}],
        "contexts": [{"name": "node", "context": {"cluster": "node", "user": "node"}}],
    }
    os.environ["KUBECONFIG"] = str(
        write("kubeconfig", {"apiVersion": "v1", "kind": "Config", "current-context": "node", **config})
    )
    etcd = "http://127.0.0.1:2379"
    start("etcd", "etcd", "--data-dir=/run/etcd", f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}")
    flags = {
        "etcd-servers": etcd,
        "bind-address": "127.0.0.1",
        "advertise-address": network.address,
        "service-cluster-ip-range": network.services,
        "authorization-mode": "RBAC",
        "client-ca-file": certificate,
        "tls-cert-file": certificate,
        "tls-private-key-file": key,
        "kubelet-client-certificate": certificate,
        "kubelet-client-key": key,
        "service-account-issuer": "https://node",
        "service-account-key-file": key,
        "service-account-signing-key-file": key,
        # It needs a later etcd than the tests'.
        "feature-gates": "SizeBasedListCostEstimate=false",
    }
    start("apiserver", "kube-apiserver", *(f"--{name}={value}" for name, value in flags.items()))
    wait_for("the API server", lambda: kubectl("get", "--raw", "/readyz"))
    shared = [f"--kubeconfig={os.environ['KUBECONFIG']}", "--leader-elect=false", "--secure-port=0"]
    start("scheduler", "kube-scheduler", *shared)
    keys = [f"--service-account-private-key-file={key}", f"--root-ca-file={certificate}"]
    start("controllers", "kube-controller-manager", *shared, *keys, "--flex-volume-plugin-dir=/var/lib/flex")


def start_kubelet(network):
    certificate, key = (str(Path(name).resolve()) for name in ("node.crt", "node.key"))
    config = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
        "authentication": {"x509": {"clientCAFile": certificate}},
        "tlsCertFile": certificate,
        "tlsPrivateKeyFile": key,
        "clusterDNS": [network.address],
        "clusterDomain": "cluster.local",
        "resolvConf": "",
        "failCgroupV1": False,
        "failSwapOn": False,
        "hairpinMode": "none",
        "makeIPTablesUtilChains": False,
        "volumePluginDir": "/var/lib/flex",
        # It asks for no more than this process has.
        "oomScoreAdj": int(Path("/proc/self/oom_score_adj").read_text()),
        "maxOpenFiles": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
        # An image that it removed could not be pulled again.
        "imageGCHighThresholdPercent": 100,
        "evictionHard": {"memory.available": "100Mi", "nodefs.available": "200Mi", "imagefs.available": "200Mi"},
    }
    flags = [f"--config={write('kubelet.yaml', config)}", f"--kubeconfig={os.environ['KUBECONFIG']}"]
    start("kubelet", "kubelet", *flags, f"--node-ip={network.address}")


def start_dns(network):
    zone = f"""
        .:53 {{
            bind {network.address}
            errors
            kubernetes cluster.local in-addr.arpa ip6.arpa {{
                kubeconfig {os.environ["KUBECONFIG"]} node
                pods disabled
            }}
        }}
    """
    start("coredns", "coredns", "-conf", write("Corefile", zone))


def add_volumes(prefix, count):
    """Folders that claims of the default storage class can take."""
    metadata = {"name": "local", "annotations": {"storageclass.kubernetes.io/is-default-class": "true"}}
    objects = [
        {
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": metadata,
            "provisioner": "kubernetes.io/no-provisioner",
        }
    ]
    host = get("node/node")["metadata"]["labels"]["kubernetes.io/hostname"]
    here = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": [host]}]}
    for name in (f"{prefix}-{number}" for number in range(count)):
        Path("/var/lib/volumes", name).mkdir(parents=True)
        spec = {
            "storageClassName": "local",
            "accessModes": ["ReadWriteOnce"],
            "capacity": {"storage": "10Gi"},
            "local": {"path": f"/var/lib/volumes/{name}"},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [here]}},
        }
        objects.append({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name}, "spec": spec})
    apply(*objects)
