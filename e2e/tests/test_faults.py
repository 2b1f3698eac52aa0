"""Agents and three etcd members in network namespaces, killed, paused and cut off under load."""

import random
import re
import shutil
import signal
import subprocess
import time
from dataclasses import replace

import pytest

from rig.history import NEVER, SOURCES, History, body, verdict
from rig.processes import ENVIRONMENT, eventually, fetch
from rig.racked import Racked, wired

MEMBERS = ("r1n1", "r2n1", "r3n1")


@pytest.fixture
def cluster(tmp_path):
    flags = ["--code=rs-3-2", "--chunk-size=128KiB", "--repair-after=2s", "--delete-grace=2s"]
    with wired(4, 2) as network, Racked(tmp_path, network, *flags, members=MEMBERS) as cluster:
        cluster.client().create_bucket(Bucket="data")
        yield cluster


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


def test_keys_copies_buckets_and_access_keys_are_linearizable(cluster):
    history = History(cluster, connect_timeout=0.3, read_timeout=1)
    with history.recording():
        time.sleep(3)
        for mend in faults(cluster, random.Random(1)):
            time.sleep(3)
            mend()
            time.sleep(1.5)
        cluster.wait_ready()
        eventually("health", lambda: cluster.run("status")["health"] == "healthy", 120, pause=1)
        time.sleep(3)
    checked = history.check()
    assert len(checked) > 500
    cases = ["copy", "copy NoSuchKey", "remove", "remove BucketNotEmpty", "put NoSuchBucket", "get InvalidAccessKeyId"]
    assert all(history.tally[case] for case in cases)

    # The checker objects to a value that comes back, to a key that works again, and to a put into no bucket.
    answered = [one for one in checked if one.end < NEVER]
    last = {"start": NEVER - 2, "end": NEVER - 1}
    first = next(one for one in answered if one.place in SOURCES and one.verb == "put" and one.value)
    revoked = next(one for one in answered if one.place.startswith("guest") and (one.verb, one.value) == ("put", ""))
    removed = next(one for one in answered if (one.verb, one.outcome) == ("remove", ""))
    for place, wrong in [
        (first.place, replace(first, verb="get", **last)),
        (revoked.place, replace(revoked, verb="get", value="valid", **last)),
    ]:
        assert verdict([*(one for one in answered if one.place == place), wrong]) == 1
    assert verdict([removed, replace(removed, verb="put", value="late", **last)]) == 1


def test_gateways_spread_their_calls_over_the_members(cluster):
    def transactions():
        metrics = [fetch(f"http://{cluster.network.address(host)}:2381/metrics") for host in MEMBERS]
        return [float(re.search(r'grpc_server_started_total{grpc_method="Txn".* (\S+)', text)[1]) for text in metrics]

    cluster.servers["coordinator"].kill()
    before = transactions()
    for s3 in map(cluster.client, cluster.network.nodes):
        for _ in range(50):
            s3.put_object(Bucket="data", Key="key")
    assert sum(after - earlier >= 50 for earlier, after in zip(before, transactions(), strict=True)) > 1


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
