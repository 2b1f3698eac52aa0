"""A real Kubernetes on racks of namespaces, with a kubelet, kube-proxy and containerd on every node.

    python -m rig.kubernetes COMMAND...    run COMMAND where the API, pods, Services and cluster DNS answer

Unless it is up already, the cluster is started for the command and removed after it. With REWEAVE_IP_FAMILIES=6 or
4,6 its pods and Services have those families of addresses.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from rig.images import build_image, save_image
from rig.processes import eventually
from rig.racks import CLIENT, Racks, sh

RACKS = Racks("reweave-k8s", 4, 3)
HOSTS = [CLIENT, *RACKS.nodes]
CONTROL = RACKS.address(CLIENT)
STATE = Path(tempfile.gettempdir()) / RACKS.name
AUDIT_LOG = STATE / "nodes" / CLIENT / "log/audit.log"
DISKS = range(1, 7)
FAMILIES = os.environ.get("REWEAVE_IP_FAMILIES", "4").split(",")
SERVICES = {"4": "10.96.0.0/16", "6": "fd00:96::/112"}
EVERYWHERE = {"4": "10.0.0.0/8", "6": "fd00::/16"}


def _address(host: str, family: str = FAMILIES[0]) -> str:
    return RACKS.address(host) if family == "4" else "fd00:77::{}:{}".format(*RACKS.position(host))


def _pods(host: str, family: str) -> str:
    rack, node = RACKS.position(host)
    return f"10.{100 + rack}.{node}.0/24" if family == "4" else f"fd00:{100 + rack}:{node}::/64"


def _write(path: Path, content: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content))


def _certify(name: str, subject: str, names: str = "") -> None:
    """Makes a key, a certificate and a kubeconfig. With no `names` it is the authority."""
    key, certificate, authority = (f"{STATE}/{file}" for file in (f"{name}.key", f"{name}.crt", "ca.crt"))
    flags = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", key, "-out", certificate]
    if names:
        flags += ["-CA", authority, "-CAkey", f"{STATE}/ca.key", "-addext", "basicConstraints=CA:FALSE"]
        flags += ["-addext", f"subjectAltName={names}"]
    sh("openssl", "req", "-x509", "-subj", subject, *flags)
    server = {"server": f"https://{CONTROL}:6443", "certificate-authority": authority}
    kubeconfig = {
        "clusters": [{"name": "rig", "cluster": server}],
        "users": [{"name": "rig", "user": {"client-certificate": certificate, "client-key": key}}],
        "contexts": [{"name": "rig", "context": {"cluster": "rig", "user": "rig"}}],
    }
    _write(STATE / f"{name}.conf", {"apiVersion": "v1", "kind": "Config", "current-context": "rig"} | kubeconfig)


def _name(host: str, name: str) -> None:
    """What the host is called in Kubernetes."""
    _write(STATE / "nodes" / host / "name", name)
    _certify(host, f"/O=system:nodes/CN=system:node:{name}", f"DNS:{name},IP:{_address(host)}")


def _route(host: str) -> None:
    if "6" in FAMILIES:
        settings = ["all.disable_ipv6=0", "default.disable_ipv6=0", "default.accept_dad=0", "all.forwarding=1"]
        sh(*RACKS.inside(host), "sysctl", "-qw", *(f"net.ipv6.conf.{setting}" for setting in settings))
        RACKS.ip(host, f"address add {_address(host, '6')}/64 dev eth0 nodad")
    for family in FAMILIES:
        others = [other for other in HOSTS if other != host]
        routes = [f"route add {_pods(other, family)} via {_address(other, family)}" for other in others]
        RACKS.ip(host, f"route add {SERVICES[family]} dev eth0", *routes)


def _configure(host: str) -> None:
    home = STATE / "nodes" / host
    for folder in ["log", *(f"lib/disks/{disk}" for disk in DISKS)]:
        (home / folder).mkdir(parents=True)
    _name(host, host)
    _route(host)
    ipam = {
        "type": "host-local",
        "dataDir": "/run/ipam",
        "ranges": [[{"subnet": _pods(host, family)}] for family in FAMILIES],
        "routes": [{"dst": EVERYWHERE[family]} for family in FAMILIES],
    }
    network = {"cniVersion": "0.4.0", "name": "pods", "plugins": [{"type": "ptp", "ipam": ipam}]}
    _write(home / "cni/pods.conflist", network)
    runtime = [
        "version = 2",
        'disabled_plugins = ["io.containerd.internal.v1.opt"]',
        '[plugins."io.containerd.grpc.v1.cri"]',
        'sandbox_image = "localhost/pause:1"',
        "restrict_oom_score_adj = true",
        f'cni = {{ bin_dir = "/usr/lib/cni", conf_dir = "{home}/cni" }}',
    ]
    _write(home / "containerd.toml", "\n".join(runtime))
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
        "authentication": {"x509": {"clientCAFile": f"{STATE}/ca.crt"}},
        "tlsCertFile": f"{STATE}/{host}.crt",
        "tlsPrivateKeyFile": f"{STATE}/{host}.key",
        "clusterDNS": [_address(CLIENT)],
        "clusterDomain": "cluster.local",
        "resolvConf": "",
        "failCgroupV1": False,
        "failSwapOn": False,
        "oomScoreAdj": 0,
        "nodeLeaseDurationSeconds": 16,
        "syncFrequency": "10s",
        "volumePluginDir": "/var/lib/volume-plugins",
        "imageGCHighThresholdPercent": 100,
        "evictionHard": {"memory.available": "50Mi"},
    }
    _write(home / "kubelet.json", kubelet)


def _find_cgroups() -> str:
    """A line for each hierarchy. Nodes live under this process's own cgroup, so its limits hold for them too."""
    own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    lines = []
    for mount in sh("findmnt", "-rn", "-t", "cgroup,cgroup2", "-o", "FSTYPE,TARGET,OPTIONS").splitlines():
        kind, point, options = mount.split()
        name = next((name for name in own if set(name.split(",")) <= set(options.split(","))), "")
        lines.append(f"{kind} {point} {name or 'rw'} {point}{own[name].rstrip('/')}\n")
    return "".join(lines)


def _cgroups(host: str) -> list[Path]:
    return [Path(line.split()[3], f"{RACKS.name}-{host}") for line in (STATE / "cgroups").read_text().splitlines()]


def _init(host: str) -> int | None:
    """The id of the node's process 1, if it runs."""
    try:
        parent = int((STATE / "nodes" / host / "pid").read_text())
        ours = str(STATE) in Path(f"/proc/{parent}/cmdline").read_text()
        return int(sh("pgrep", "-P", parent)) if ours else None
    except (OSError, RuntimeError):
        return None


def start(host: str) -> None:
    for group in _cgroups(host):
        group.mkdir(exist_ok=True)
        for inherited in group.parent.glob("cpuset.[cm][pe][um]s"):
            (group / inherited.name).write_text(inherited.read_text())
    # A dead pod's link lingers while its sockets do, and would hold the route to a new pod with its address.
    links = re.findall(r"(veth\w+)@", sh(*RACKS.inside(host), "ip", "-brief", "link"))
    subprocess.run(
        [*RACKS.inside(host), "ip", "-force", "-batch", "-"],
        input="".join(f"link del {link}\n" for link in links),
        text=True,
        capture_output=True,
    )
    RACKS.plug(host, True)
    rack = f"r{RACKS.position(host)[0]}"
    labels = f"--node-labels=topology.kubernetes.io/zone={rack},topology.reweave.io/rack={rack}"
    isolate = [*RACKS.inside(host), "unshare", "--mount", "--uts", "--cgroup", "--pid", "--fork", "--mount-proc"]
    addresses = ",".join(_address(host, family) for family in FAMILIES)
    boot = [str(Path(__file__).with_name("boot-node")), host, str(STATE), f"--node-ip={addresses}"]
    # It waits until it has been put in its cgroups.
    command = ["sh", "-c", 'read -r _; exec "$@"', "sh", *isolate, *boot, *([] if host == CLIENT else [labels])]
    environment = {"PATH": os.environ["PATH"], "KUBECONFIG": str(STATE / "admin.conf"), "HOME": str(STATE)}
    environment |= {"API_ADDRESS": _address(CLIENT), "SERVICES": ",".join(SERVICES[family] for family in FAMILIES)}
    with (STATE / "nodes" / host / "log/boot.log").open("ab") as log:
        node = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=log, stderr=log)
    for file in [STATE / "nodes" / host / "pid", *(group / "cgroup.procs" for group in _cgroups(host))]:
        file.write_text(str(node.pid))
    assert node.stdin
    node.stdin.close()


def _remove_cgroup(group: Path) -> bool:
    subprocess.run(["find", group, "-depth", "-type", "d", "-delete"], capture_output=True)
    return not group.exists()


def stop(host: str) -> None:
    """Cuts the node's power. Its disks stay."""
    if pid := _init(host):
        RACKS.plug(host, False)
        os.kill(pid, signal.SIGKILL)
    eventually(f"{host} stopping", lambda: all([_remove_cgroup(group) for group in _cgroups(host)]))


def pids_of(host: str, program: str) -> list[int]:
    """Of the node's processes that run it."""
    pids = {
        int(pid) for group in _cgroups(host) for file in group.rglob("cgroup.procs") for pid in file.read_text().split()
    }
    found = subprocess.run(["pgrep", "--exact", program], capture_output=True, text=True).stdout
    return [pid for pid in map(int, found.split()) if pid in pids]


def wipe(host: str) -> None:
    """Blanks a stopped node's disks."""
    sh("find", STATE / "nodes" / host / "lib/disks", "-mindepth", "2", "-delete")


def replace(host: str, name: str) -> None:
    """As a cloud does: another machine takes the host's place, with a new name and blank disks."""
    stop(host)
    wipe(host)
    shutil.rmtree(STATE / "nodes" / host / "lib/kubelet")
    _name(host, name)
    start(host)


def on(host: str, *command: str) -> str:
    """Runs it on a node that is up."""
    return sh("nsenter", "-t", _init(host), "-m", "-p", "-n", *command)


def add_image(name: str, programs: Sequence[Path] = (), command: Sequence[str] = ()) -> None:
    """With no programs, it is Reweave's own."""
    file = STATE / "images" / f"{re.sub('[/:]', '_', name)}.tar"
    file.parent.mkdir(exist_ok=True)
    if programs:
        save_image(file, name, programs, command)
    else:
        build_image(file, name)
    for host in HOSTS:
        ctr(host, "images", "import", str(file))


def ctr(host: str, *arguments: str) -> None:
    if _init(host):
        on(host, "ctr", "-n", "k8s.io", *arguments)


def storage_class(name: str) -> dict[str, object]:
    local = {"provisioner": "kubernetes.io/no-provisioner", "volumeBindingMode": "WaitForFirstConsumer"}
    return {"apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": name}, **local}


def volume(node: str, disk: int | str, class_name: str = "local", size: str = "100Gi") -> dict[str, object]:
    here = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": [node]}]}
    spec = {
        "storageClassName": class_name,
        "capacity": {"storage": size},
        "accessModes": ["ReadWriteOnce"],
        "local": {"path": f"/var/lib/disks/{disk}"},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [here]}},
    }
    return {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": f"{node}-{disk}"}, "spec": spec}


def _enter(*command: str) -> list[str]:
    resolve = ["sh", "-c", 'mount --bind "$0" /etc/resolv.conf && exec "$@"', str(STATE / "resolv.conf")]
    return [*RACKS.inside(CLIENT), "unshare", "--mount", *resolve, "env", f"KUBECONFIG={STATE}/admin.conf", *command]


def _kubectl(*arguments: str) -> str:
    return subprocess.run(_enter("kubectl", *arguments), capture_output=True, text=True).stdout


def _up() -> None:
    _write(STATE / "cgroups", _find_cgroups())
    RACKS.up()
    _write(STATE / "resolv.conf", f"nameserver {CONTROL}\nsearch svc.cluster.local cluster.local\noptions ndots:5\n")
    bound = " ".join({CONTROL, _address(CLIENT)})
    corefile = f". {{\nbind {bound}\nkubernetes cluster.local {{\nkubeconfig {STATE}/admin.conf\n}}\n}}\n"
    _write(STATE / "Corefile", corefile)
    writes = {"level": "Metadata", "userGroups": ["system:serviceaccounts"], "omitStages": ["RequestReceived"]}
    writes |= {"verbs": ["create", "update", "patch", "delete"]}
    _write(STATE / "audit.json", {"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "rules": [writes]})
    _certify("ca", "/CN=rig")
    _certify("admin", "/O=system:masters/CN=admin", "DNS:admin")
    _certify("api", "/CN=api", f"IP:{CONTROL},IP:10.96.0.1,IP:fd00:96::1,DNS:kubernetes.default.svc")
    add_image("localhost/pause:1", [Path("/bin/busybox")], ["busybox", "sleep", "inf"])
    for host in HOSTS:
        _configure(host)
    start(CLIENT)
    eventually("the control plane starting", lambda: _kubectl("get", "serviceaccount", "default"), 180)
    for node in RACKS.nodes:
        start(node)
    storage = [storage_class("local"), *(volume(node, disk) for node in HOSTS for disk in DISKS)]
    sh(*_enter("kubectl", "create", "-f", "-"), stdin="\n".join(map(json.dumps, storage)))
    eventually("the nodes being ready", lambda: _kubectl("get", "nodes").split().count("Ready") == len(HOSTS), 180)


def _down() -> None:
    if STATE.exists():
        for host in HOSTS:
            stop(host)
        shutil.rmtree(STATE)
    RACKS.down()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    if STATE.exists() and _init(CLIENT):
        sys.exit(subprocess.call(_enter(*sys.argv[1:])))
    try:
        _down()
        _up()
        sys.exit(subprocess.call(_enter(*sys.argv[1:])))
    finally:
        _down()
