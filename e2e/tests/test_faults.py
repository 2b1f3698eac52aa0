"""Agents and three etcd members in network namespaces, killed, paused and cut off under load."""

import hashlib
import json
import random
import shutil
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import BotoCoreError, ClientError

from rig.processes import ENVIRONMENT, eventually, fetch
from rig.racked import Racked, wired

MEMBERS = ("r1n1", "r2n1", "r3n1")
NEVER = 2**62


@pytest.fixture
def cluster(tmp_path):
    flags = ["--code=rs-3-2", "--chunk-size=128KiB", "--repair-after=2s", "--delete-grace=2s"]
    with wired(4, 2) as network, Racked(tmp_path, network, *flags, members=MEMBERS) as cluster:
        cluster.client().create_bucket(Bucket="data")
        yield cluster


def body(value):
    return value.encode() + b"\n" + random.Random(value).randbytes(hashlib.sha256(value.encode()).digest()[0] * 400)


def verdict(history):
    return subprocess.run(["linearizable"], input=json.dumps(history), text=True, capture_output=True).returncode


def requests(number, clients, done):
    """One client's history. A read that fails says nothing, and a write that fails may take effect at any time."""
    rng, history = random.Random(number), []
    while not done.wait(0.02):
        s3, key, kind = rng.choice(clients), f"k{rng.randrange(12)}", rng.choice(["put"] * 4 + ["get"] * 5 + ["delete"])
        value = f"{number}-{len(history)}" if kind == "put" else ""
        request = {"client": number, "key": key, "value": value, "write": kind != "get", "start": time.monotonic_ns()}
        try:
            if kind == "put":
                s3.put_object(Bucket="data", Key=key, Body=body(value))
            elif kind == "delete":
                s3.delete_object(Bucket="data", Key=key)
            else:
                found = s3.get_object(Bucket="data", Key=key)["Body"].read()
                request["value"] = found.partition(b"\n")[0].decode()
                assert found == body(request["value"])
            request["end"] = time.monotonic_ns()
        except s3.exceptions.NoSuchKey:
            request["end"] = time.monotonic_ns()
        except (BotoCoreError, ClientError):
            request["end"] = NEVER
        history += [request] * (request["write"] or request["end"] != NEVER)
    return history


def faults(cluster, rng):
    def kill(*names):
        for name in names:
            cluster.servers[name].kill()
        return lambda: [cluster.servers[name].start() for name in names]

    def pause(name):
        cluster.servers[name].process.send_signal(signal.SIGSTOP)
        return lambda: cluster.servers[name].process.send_signal(signal.SIGCONT)

    def cut(*hosts):
        for host in hosts:
            cluster.network.plug(host, False)
        return lambda: [cluster.network.plug(host, True) for host in hosts]

    nodes = cluster.network.nodes
    yield kill(rng.choice(nodes), f"etcd-{leader(cluster)}")
    yield pause(rng.choice(nodes))
    yield cut(leader(cluster))
    yield pause(f"etcd-{leader(cluster)}")
    yield cut("r2n1", "r2n2")
    yield pause("coordinator")
    yield kill(*rng.sample(nodes, 3))
    cluster.destroy("r4n1")
    yield cluster.servers["r4n1"].start


def leader(cluster):
    def leading():
        metrics = {host: fetch(f"http://{cluster.network.address(host)}:2381/metrics") for host in MEMBERS}
        return [host for host, text in metrics.items() if "\netcd_server_is_leader 1" in text]

    eventually("an election", leading)
    return (leading() or MEMBERS)[0]


def test_every_key_is_linearizable(cluster):
    done, nodes = threading.Event(), cluster.network.nodes
    clients = [cluster.client(node, connect_timeout=0.3, read_timeout=1) for node in nodes]
    with ThreadPoolExecutor(6) as pool:
        running = [pool.submit(requests, number, clients, done) for number in range(6)]
        try:
            for mend in faults(cluster, random.Random(1)):
                time.sleep(3)
                mend()
                time.sleep(1.5)
            cluster.wait_ready()
            eventually("health", lambda: cluster.run("status")["health"] == "healthy", 120, pause=1)
            time.sleep(2)
        finally:
            done.set()
    history = [request for client in running for request in client.result()]
    seen = {request["value"] for request in history if not request["write"]} | {""}
    # A put with no answer that nobody saw explains nothing, and only multiplies the checker's work.
    history = [request for request in history if request["end"] != NEVER or request["value"] in seen]
    print(len(history), "requests")
    assert len(history) > 500 and verdict(history) == 0

    first = min((one for one in history if one["write"] and one["value"]), key=lambda one: one["end"])
    stale = {**first, "write": False, "start": NEVER - 2, "end": NEVER - 1}
    assert verdict([*(one for one in history if one["key"] == first["key"] and one["end"] < NEVER), stale]) == 1


def test_wiping_the_catalogues_leader_just_after_a_write_loses_no_key(cluster):
    keys, lost = [f"k{number:02}" for number in range(30)], leader(cluster)
    s3 = cluster.client("r4n2")
    for key in keys:
        s3.put_object(Bucket="data", Key=key, Body=body(key))
    cluster.servers[f"etcd-{lost}"].kill()
    shutil.rmtree(cluster.folder / f"etcd-{lost}")
    leader(cluster)
    for node in cluster.network.nodes:
        assert [one["Key"] for one in cluster.client(node).list_objects_v2(Bucket="data")["Contents"]] == keys
    assert all(s3.get_object(Bucket="data", Key=key)["Body"].read() == body(key) for key in keys)


def test_a_member_without_a_leader_says_so_in_the_words_that_allow_a_retry(cluster):
    backup = cluster.folder / "backup"
    cluster.run("catalog", "backup", str(backup))
    survivor, *others = MEMBERS
    address = cluster.network.address(survivor)
    for host in others:
        cluster.servers[f"etcd-{host}"].kill()
    eventually(
        "the loss of the leader", lambda: "\netcd_server_has_leader 0" in fetch(f"http://{address}:2381/metrics")
    )

    catalog = [f"--catalog=etcd://{address}:2379", f"--tls-dir={cluster.folder}/tls"]
    command = ["reweave", "catalog", "restore", backup, *catalog]
    refusal = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)

    assert refusal.stderr.strip().endswith("no leader")
