"""The last release and these programs, side by side under load."""

import itertools
import random
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig import release
from rig.cluster import Hosts
from rig.processes import ENVIRONMENT, PROGRAMS, eventually

RACKS = {rack: [f"{rack}n1", f"{rack}n2"] for rack in ["r1", "r2", "r3", "r4"]}
FLAGS = ["--code=rs-4-2", "--chunk-size=128KiB", "--delete-grace=5s"]
CLIENTS = 3
# Each client stores so many objects in each state that the cluster goes through.
STEP = 8


class Load:
    """Clients that write, read and delete through every gateway in service. None of their requests may fail."""

    def __init__(self, cluster, pair):
        self.gateways = {node: cluster.client(node, pair) for node in cluster.endpoints}
        self.out_of_service = []
        self.objects = [{} for _ in range(CLIENTS)]
        self.rounds = [0] * CLIENTS
        self.stop = threading.Event()
        self.pool = ThreadPoolExecutor(CLIENTS)
        self.clients = [self.pool.submit(self.run, number) for number in range(CLIENTS)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop.set()
        for client in self.clients:
            client.result()

    def run(self, number):
        rng = random.Random(number)
        objects = self.objects[number]

        def gateway():
            return self.gateways[rng.choice([node for node in self.gateways if node not in self.out_of_service])]

        for count in itertools.count():
            # Most uploads overwrite, so that the jobs have work and a slow machine does not give them ever more.
            written = f"{number}/kept/{count}" if count % STEP == 0 else f"{number}/{rng.randrange(STEP)}"
            objects[written] = rng.randbytes(rng.choice([0, 100, 20_000, 100_000]))
            gateway().put_object(Bucket="data", Key=written, Body=objects[written])

            key = rng.choice(list(objects))
            assert gateway().get_object(Bucket="data", Key=key)["Body"].read() == objects[key], key
            if count % 4 == 3:
                gateway().delete_object(Bucket="data", Key=written)
                del objects[written]

            self.rounds[number] += 1
            if self.stop.wait(0.2):
                return

    def go_on(self, rounds=STEP):
        goals = [done + rounds for done in self.rounds]

        def has_gone_on():
            for client in self.clients:
                if client.done():
                    client.result()
            return all(done >= goal for done, goal in zip(self.rounds, goals, strict=True))

        eventually("the clients' progress", has_gone_on, seconds=180)


def replace(cluster, names, folder, *flags):
    """Stops these servers together, and starts the programs of `folder` in their place."""
    servers = [cluster.servers[name] for name in names]
    for server in servers:
        server.process.terminate()
    for server in servers:
        server.process.wait(60)
        program = "reweave" if server.log.stem == "coordinator" else "reweave-agent"
        kept = [word for word in server.command[1:] if word != "--hold-format"]
        server.command = [folder / program, *kept, *flags]
        server.start()
    for server in servers:
        server.wait_ready()


def roll(cluster, load, racks, folder):
    for rack in racks:
        load.out_of_service = RACKS[rack]
        load.go_on(2)
        replace(cluster, RACKS[rack], folder)
        load.out_of_service = []
        load.go_on()


def run_jobs(cluster):
    for job in ["compact", "rebalance", "scrub"]:
        report = cluster.run(job, "--wait")
        assert (report["phase"], report["corrupt"]) == ("Succeeded", 0), report


def check_keys(cluster, pairs):
    for gateway, pair in itertools.product(cluster.endpoints, pairs):
        cluster.client(gateway, pair).head_bucket(Bucket="data")


def format_of(cluster):
    return cluster.run("status")["format"]


def attempt(*command):
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=60)


def files(folder, pattern="*"):
    return {file: file.read_bytes() for file in folder.rglob(pattern) if file.is_file()}


@pytest.fixture
def old():
    return release.programs()


@pytest.fixture
def cluster(tmp_path, old, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(ENVIRONMENT, "PATH", f"{old}:{ENVIRONMENT['PATH']}")
        cluster = Hosts(tmp_path, len(RACKS), 2, *FLAGS)
    with cluster:
        cluster.client().create_bucket(Bucket="data")
        yield cluster


def go_forward_and_hold(cluster, load):
    """The coordinator goes first, as on Kubernetes."""
    replace(cluster, ["coordinator"], PROGRAMS)
    roll(cluster, load, ["r1", "r2", "r3"], PROGRAMS)
    waiting = [f"node {node} runs an older Reweave" for node in RACKS["r4"]]
    eventually("a wait for the last rack", lambda: format_of(cluster)["waitsFor"] == waiting)
    run_jobs(cluster)

    replace(cluster, ["coordinator"], PROGRAMS, "--hold-format")
    eventually("a look at the nodes", lambda: format_of(cluster)["waitsFor"] == waiting)
    roll(cluster, load, ["r4"], PROGRAMS)
    eventually("no node being waited for", lambda: format_of(cluster)["waitsFor"] == [])
    run_jobs(cluster)
    assert format_of(cluster) == {"inUse": 1, "newest": 2, "held": True, "waitsFor": []}


def go_back(cluster, load, old):
    backup = cluster.folder / "backup-1"
    cluster.run("catalog", "backup", str(backup))
    assert (
        attempt(old / "reweave", "catalog", "restore", backup, "--dir", cluster.folder / "restored-1").returncode == 0
    )

    roll(cluster, load, ["r1", "r2"], old)
    replace(cluster, ["coordinator"], old)
    roll(cluster, load, ["r3", "r4"], old)
    run_jobs(cluster)


def go_forward_and_raise(cluster, load):
    """This time the coordinator goes last."""
    roll(cluster, load, RACKS, PROGRAMS)
    replace(cluster, ["coordinator"], PROGRAMS)
    eventually("the raise", lambda: format_of(cluster)["inUse"] == 2)
    cluster.wait_archived()
    load.go_on()
    run_jobs(cluster)


def check_that_the_release_refuses(cluster, old):
    backup = cluster.folder / "backup-2"
    cluster.run("catalog", "backup", str(backup))
    restore = attempt(old / "reweave", "catalog", "restore", backup, "--dir", cluster.folder / "restored-2")
    assert restore.returncode == 1 and "newer Reweave" in restore.stderr

    coordinator = attempt(old / "reweave", "coordinator", "--admin=127.0.0.1:0", *cluster.shared)
    assert coordinator.returncode == 1 and "run a newer Reweave" in coordinator.stderr

    server = cluster.servers["r1n1"]
    server.kill()
    before = files(cluster.folder / "r1n1")
    agent = attempt(old / "reweave-agent", *server.command[1:])
    assert agent.returncode == 1 and "run a newer Reweave" in agent.stderr
    assert files(cluster.folder / "r1n1") == before
    server.start()
    server.wait_ready()


def test_an_upgrade_can_be_undone_until_the_format_is_raised_and_fails_no_request(cluster, old):
    keys = [cluster.put_key("of-the-release", "write")]
    with Load(cluster, keys[0]) as load:
        load.go_on()
        go_forward_and_hold(cluster, load)
        keys.append(cluster.put_key("made-while-held", "write"))
        go_back(cluster, load, old)
        check_keys(cluster, keys)
        go_forward_and_raise(cluster, load)
        keys.append(cluster.put_key("made-afterwards", "write"))

    def archive():
        volumes = [cluster.folder / node / "archive" for node in cluster.endpoints]
        while True:
            try:
                return b"".join(data for volume in volumes for data in files(volume).values())
            except FileNotFoundError:
                continue

    names = [key["name"].encode() for key in cluster.run("key", "list")]
    eventually("every key being archived", lambda: all(name in archive() for name in names))
    assert not any(secret.encode() in archive() for _, secret in keys)

    check_that_the_release_refuses(cluster, old)
    check_keys(cluster, keys)

    s3 = cluster.client()
    acknowledged = {key: body for objects in load.objects for key, body in objects.items()}
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket="data")
    assert [entry["Key"] for page in pages for entry in page["Contents"]] == sorted(acknowledged)
    for key, body in acknowledged.items():
        assert s3.get_object(Bucket="data", Key=key)["Body"].read() == body, key
    eventually("health", lambda: cluster.run("status")["health"] == "healthy")
    print(f"{sum(load.rounds)} uploads, of which {len(acknowledged)} objects are left")
