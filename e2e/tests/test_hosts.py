"""Agents, a coordinator and etcd as separate processes."""

import os
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig.cluster import Hosts
from rig.processes import ENVIRONMENT, eventually


@pytest.fixture
def cluster(tmp_path):
    with Hosts(tmp_path, 4, 4, "--chunk-size=256KiB", "--repair-after=1h", "--delete-grace=0s") as cluster:
        cluster.client().create_bucket(Bucket="data")
        cluster.objects = {}
        put(cluster, [0, 1, 5000, 300_000, 20_000_000, 50_000_000], ["r1n1", "r2n2", "r3n3", "r4n4"])
        yield cluster


def put(cluster, sizes, gateways):
    clients = [cluster.client(node) for node in gateways]

    def one(number, size):
        body = random.Random(number).randbytes(size)
        clients[number % len(clients)].put_object(Bucket="data", Key=str(number), Body=body)
        return str(number), body

    with ThreadPoolExecutor(8) as pool:
        cluster.objects.update(list(pool.map(one, range(len(cluster.objects), 10**6), sizes)))


def check(cluster, gateway):
    client = cluster.client(gateway)
    for key, body in cluster.objects.items():
        assert client.get_object(Bucket="data", Key=key)["Body"].read() == body, key


def health(cluster):
    return cluster.run("status")["health"]


def test_store_lose_rebuild_and_then_lose_a_rack(cluster):
    cluster.destroy("r2n1")
    assert health(cluster) == "degraded"
    check(cluster, "r1n1")
    report = cluster.run("repair", "--node", "r2n1", "--wait")
    assert (report["phase"], health(cluster)) == ("Succeeded", "healthy")
    assert report["crossRackBytes"] == 2 * report["bytes"] > 0

    for node in range(1, 5):
        cluster.destroy(f"r3n{node}")
    check(cluster, "r4n1")
    put(cluster, [3_000_000, 10], ["r1n1", "r4n2"])
    assert (cluster.run("repair", "--wait")["phase"], health(cluster)) == ("Succeeded", "healthy")
    check(cluster, "r2n2")


def test_a_blank_disk_is_rebuilt_unaided_and_a_reboot_moves_nothing(cluster):
    cluster.servers["r1n2"].kill()
    assert health(cluster) == "degraded"
    cluster.servers["r1n2"].start()
    eventually("the node's return", lambda: health(cluster) == "healthy")
    assert cluster.run("job", "list") == []

    cluster.destroy("r1n2")
    cluster.servers["r1n2"].start()
    eventually("a repair", lambda: [job["phase"] for job in cluster.run("job", "list")] == ["Succeeded"])
    assert health(cluster) == "healthy"


def test_a_silent_node_is_rebuilt_after_its_grace(cluster):
    coordinator = cluster.servers["coordinator"]
    coordinator.kill()
    # Reads and writes need no coordinator, even to get round a dead node.
    cluster.servers["r4n4"].kill()
    put(cluster, [4_000_000, 10], ["r1n1", "r2n2"])
    check(cluster, "r3n1")
    coordinator.command = [part.replace("=1h", "=2s") for part in coordinator.command]
    coordinator.start()
    coordinator.wait_ready()
    eventually("a repair", lambda: health(cluster) == "healthy")

    # The files that it comes back with are dead by now. A rebalance may soon give it others.
    dead = list((cluster.folder / "r4n4").rglob("*.chunk"))
    assert dead
    cluster.servers["r4n4"].start()
    eventually("their removal", lambda: not any(file.exists() for file in dead))
    check(cluster, "r3n1")


def test_a_helper_that_hangs_costs_only_its_plans(cluster):
    cluster.destroy("r2n1")
    job = cluster.run("repair", "--node", "r2n1", "--limit", "200kB/s")["name"]
    cluster.servers["r3n2"].process.send_signal(signal.SIGSTOP)
    cluster.run("job", "limit", job, "1Gbit")
    assert cluster.run("job", "wait", job)["phase"] == "Succeeded"
    put(cluster, [4_000_000], ["r1n1"])
    check(cluster, "r1n1")
    cluster.servers["r3n2"].process.send_signal(signal.SIGCONT)
    eventually("health", lambda: health(cluster) == "healthy")


def test_a_power_cut_of_everything_loses_nothing(cluster):
    for server in cluster.servers.values():
        server.kill()
    for server in cluster.servers.values():
        server.start()
    cluster.wait_ready()
    check(cluster, "r1n1")
    assert health(cluster) == "healthy"


def test_a_coordinator_that_was_replaced_stops(cluster):
    old = cluster.servers["coordinator"]
    old.process.send_signal(signal.SIGSTOP)
    cluster.start("new", ["reweave", "coordinator", "--admin=127.0.0.1:0", *cluster.shared], "")
    eventually("the takeover", lambda: "coordinating" in cluster.servers["new"].log.read_text())
    old.process.send_signal(signal.SIGCONT)
    assert old.process.wait(30) == 1
    assert "another coordinator has taken over" in old.log.read_text()


def test_mistakes_in_starting_a_server_change_nothing(cluster):
    def refusal(*command):
        done = subprocess.run(
            [*command, *cluster.shared], env=ENVIRONMENT, stderr=subprocess.PIPE, text=True, timeout=30
        )
        assert done.returncode == 1
        return done.stderr

    (cluster.folder / "blank").mkdir()
    agent = [
        "reweave-agent",
        "--name=r1n1",
        "--rack=r1",
        *(f"--{port}=127.0.0.1:0" for port in ["peer", "s3", "metrics"]),
    ]
    assert "r1n1 is running" in refusal(*agent, f"--volume={cluster.folder / 'blank'}")
    assert "another process" in refusal(*agent, f"--volume={cluster.folder / 'r1n1'}")
    assert "add racks" in refusal("reweave", "coordinator", "--admin=127.0.0.1:0", "--code=rs-12-2")
    assert "cannot tolerate" in refusal("reweave", "coordinator", "--admin=127.0.0.1:0", "--tolerate=0")

    # A disk that is dead leaves the node's other one working.
    server = cluster.servers["r1n1"]
    server.kill()
    server.command.append(f"--volume={cluster.folder / 'dead'}")
    server.start()
    server.wait_ready()
    status = cluster.run("status")
    assert (status["health"], status["code"], os.listdir(cluster.folder / "blank")) == ("healthy", "rs-6-3", [])
