"""The README's cluster, and the objects that the tests have put in it."""

import base64
import contextlib
import itertools
import json
import os
import random
import re
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boto3
from botocore.config import Config

from rig import kubernetes
from rig.kubectl import NAMESPACE, apply, drain, get, is_ready, kubectl, pods, reaches
from rig.processes import PROGRAMS, ROOT, eventually
from rig.racks import sh

MAIN = "storagecluster/main"
IMAGE = "localhost/reweave"


def readme_resources(checkout=ROOT):
    return re.search(r"```yaml\n(.*?)```", (checkout / "README.md").read_text(), re.S)[1]


def prepare():
    """The images, the namespace and the nodes' labels."""
    os.environ["PATH"] += f":{PROGRAMS}"
    if not get("namespace", NAMESPACE):
        kubernetes.add_image(f"{IMAGE}:first")
        kubernetes.add_image("localhost/etcd:first", [Path(shutil.which("etcd"))])
        kubectl("create", "namespace", NAMESPACE)
    kubectl("label", "namespace", NAMESPACE, "pod-security.kubernetes.io/enforce=restricted")
    kubectl("label", "nodes", *kubernetes.RACKS.nodes, "reweave.io/storage=true")


def install(chart=ROOT / "charts/reweave", settings=()):
    values = [f"image.repository={IMAGE}", "image.tag=first", "catalogImage=localhost/etcd:first"]
    values += [
        r"nodeSelector.kubernetes\.io/hostname=client",
        "networkPolicy.enabled=true",
        "monitoring.dashboards=true",
        *settings,
    ]
    flags = [f"--namespace={NAMESPACE}", "--wait", f"--set={','.join(values)}"]
    sh("helm", "upgrade", "--install", "reweave", chart, *flags)


def secret(name, namespace=NAMESPACE):
    data = get("secret", name, f"--namespace={namespace}")["data"]
    return {key: base64.b64decode(value).decode() for key, value in data.items()}


def client(key, namespace=NAMESPACE, attempts=5):
    """boto3 as `envFrom` would set it up. It retries by default, and so outlasts a pod that has just gone."""
    reaches(f"accesskey/{key}", "Ready", namespace=namespace)
    values = secret(key, namespace)
    return boto3.session.Session().client(
        "s3",
        endpoint_url=values["AWS_ENDPOINT_URL"],
        aws_access_key_id=values["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=values["AWS_SECRET_ACCESS_KEY"],
        region_name=values["AWS_REGION"],
        config=Config(proxies={}, connect_timeout=3, retries={"total_max_attempts": attempts}),
    )


def reweave(*arguments, cluster="main"):
    return json.loads(kubectl("reweave", *arguments, f"--cluster={cluster}", "-o", "json"))


def doctor(*arguments):
    """Its exit status, and its findings."""
    done = subprocess.run(["kubectl", "reweave", "doctor", *arguments, "-o", "json"], stdout=subprocess.PIPE)
    return done.returncode, json.loads(done.stdout)["findings"]


def settle(cluster=MAIN, namespace=NAMESPACE):
    for kind in ["Ready", "CatalogHealthy", "UpToDate", "AgentsReady", "Redundant", "Drainable", "Reconciled"]:
        reaches(cluster, kind, namespace=namespace, seconds=180)


def plain_nodes():
    """Nodes with chunks and no catalogue member, the fullest first."""
    nodes = sorted(reweave("status")["nodes"], key=lambda node: -node["bytes"])
    members = pods("catalog")
    return [node["name"] for node in nodes if node["name"] not in members]


def destroy(node):
    kubernetes.stop(node)
    kubernetes.wipe(node)


def replace_as_a_cloud_does(host):
    """Drains the node, deletes it with its disks, and brings another. Returns that one's name."""
    assert drain(host).wait() == 0
    name = f"{host}-new"
    kubernetes.replace(host, name)
    kubectl("delete", "node", host)
    kubectl("delete", "pv", *(f"{host}-{disk}" for disk in kubernetes.DISKS), "--wait=false")
    apply(*(kubernetes.volume(name, disk) for disk in kubernetes.DISKS))
    eventually("the new node", lambda: get("node", name), pause=1)
    kubectl("label", "node", name, "reweave.io/storage=true")
    return name


def revive(*nodes):
    for node in nodes:
        kubernetes.start(node)

    def back():
        states = {node["name"]: node["state"] for node in reweave("status")["nodes"]}
        agents = pods("agent")
        return all(states.get(node) == "up" and node in agents and is_ready(agents[node]) for node in nodes)

    eventually(f"{nodes} returning", back, 180, pause=1)


class Objects:
    """Each key is written once, even if several threads call `put`, so it has only one right body."""

    def __init__(self, bucket="photos", key="photos-app", namespace=NAMESPACE):
        self.bucket = bucket
        self.s3 = client(key, namespace)
        self.once = client(key, namespace, attempts=1)
        self.bodies = {}
        self.numbers = itertools.count()

    def put(self, *sizes):
        def one(size):
            number = next(self.numbers)
            body = random.Random(number).randbytes(size)
            self.s3.put_object(Bucket=self.bucket, Key=str(number), Body=body)
            return str(number), body

        with ThreadPoolExecutor(8) as pool:
            self.bodies.update(list(pool.map(one, sizes)))

    def check(self, keys=None):
        for key in keys or list(self.bodies):
            read, written = self.s3.get_object(Bucket=self.bucket, Key=key)["Body"].read(), self.bodies[key]
            assert read == written, f"{key}: the {len(read)} bytes read are not the {len(written)} written"

    @contextlib.contextmanager
    def load(self):
        """Writes and reads meanwhile. No request may fail."""
        done = threading.Event()

        def work():
            while not done.wait(0.3):
                self.put(20_000)
                self.check(random.Random(len(self.bodies)).sample(list(self.bodies), 2))

        with ThreadPoolExecutor(1) as pool:
            before, working = len(self.bodies), pool.submit(work)
            try:
                yield
            finally:
                done.set()
            working.result()
            assert len(self.bodies) > before
