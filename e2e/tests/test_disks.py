"""Real file systems that are small, full, out of inodes or read-only."""

import contextlib
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

from rig.cluster import Dev, Hosts
from rig.processes import eventually
from rig.racks import sh

MANUAL = ["--chunk-size=128KiB", "--delete-grace=0s", "--no-auto-repair", "--code=rs-2-1"]


def mount(stack, folder, megabytes):
    folder.mkdir(parents=True)
    sh("mount", "-t", "tmpfs", "-o", f"size={megabytes}m,nr_inodes=1000", "tmpfs", folder)
    stack.callback(sh, "umount", folder)


@contextlib.contextmanager
def mounted(tmp_path, racks, megabytes, *flags):
    """In each rack, a node on a file system of each size."""
    with contextlib.ExitStack() as stack:
        for rack in range(1, racks + 1):
            for node, size in enumerate(megabytes, 1):
                mount(stack, tmp_path / f"dev/nodes/r{rack}n{node}", size)
        cluster = stack.enter_context(Dev(tmp_path, f"--racks={racks}", f"--nodes-per-rack={len(megabytes)}", *flags))
        cluster.s3, cluster.bodies = cluster.client(), {}
        cluster.s3.create_bucket(Bucket="data")
        yield cluster


def put(cluster, count, size=100_000):
    for _ in range(count):
        key, body = os.urandom(8).hex(), os.urandom(size)
        cluster.s3.put_object(Bucket="data", Key=key, Body=body)
        cluster.bodies[key] = body


def check(cluster):
    assert all(
        cluster.s3.get_object(Bucket="data", Key=key)["Body"].read() == body for key, body in cluster.bodies.items()
    )


def fill(folder, what):
    with pytest.raises(OSError, match="No space"):
        for number in range(10_000):
            (folder / f"filler-{number}").write_bytes(bytes(65536 if what == "bytes" else 0))


def test_a_full_cluster_refuses_writes_and_takes_them_again_after_compaction(tmp_path):
    with mounted(tmp_path, 3, [8], *MANUAL) as cluster:
        with pytest.raises(ClientError, match="ServiceUnavailable.*full"):
            put(cluster, 1000)
        cluster.servers["dev"].restart()
        check(cluster)
        assert cluster.run("status")["health"] == "unavailable"
        # No stripe is wholly dead, so each must be copied before any room comes back.
        for key in list(cluster.bodies)[::2]:
            cluster.s3.delete_object(Bucket="data", Key=key)
            del cluster.bodies[key]
        assert cluster.run("compact", "--wait")["phase"] == "Succeeded"
        put(cluster, 40)
        check(cluster)


@pytest.mark.parametrize("trouble", ["bytes", "inodes", "read-only"])
def test_writes_and_repairs_go_round_a_volume_that_takes_nothing(tmp_path, trouble):
    with mounted(tmp_path, 5, [32], *MANUAL) as cluster:
        put(cluster, 30)
        cluster.servers["dev"].kill()
        if trouble == "read-only":
            sh("mount", "-o", "remount,ro", tmp_path / "dev/nodes/r1n1")
        else:
            fill(tmp_path / "dev/nodes/r1n1", trouble)
        sh("find", tmp_path / "dev/nodes/r2n1", "-mindepth", "1", "-delete")
        cluster.servers["dev"].restart()
        check(cluster)
        put(cluster, 30)
        assert cluster.run("repair", "--wait")["phase"] == "Succeeded"
        assert cluster.run("status")["health"] == "healthy"
        check(cluster)


def test_nodes_of_one_two_and_four_units_fill_alike(tmp_path):
    def spread():
        levels = [100 * node["bytes"] / node["capacityBytes"] for node in cluster.run("status")["nodes"]]
        print(f"from {min(levels):.1f}% to {max(levels):.1f}% full")
        return max(levels) - min(levels)

    with mounted(tmp_path, 4, [16, 32, 64], *MANUAL) as cluster:
        put(cluster, 36, 5_000_000)
        status = cluster.run("status")
        assert spread() <= 5 and (status["usableBytes"], status["capacityLimit"]) == (
            round(4 * 112 * 2**20 / 1.5),
            None,
        )
        sh("find", tmp_path / "dev/nodes/r1n3", "-mindepth", "1", "-delete")
        cluster.servers["dev"].restart()
        for job in ["repair", "rebalance"]:
            assert cluster.run(job, "--wait")["phase"] == "Succeeded"
        assert spread() <= 5
        check(cluster)


def test_a_new_volume_of_a_node_gets_its_share(tmp_path):
    with Hosts(tmp_path, 3, 1, *MANUAL) as cluster:
        cluster.s3, cluster.bodies, agent = cluster.client(), {}, cluster.servers["r1n1"]
        cluster.s3.create_bucket(Bucket="data")
        put(cluster, 2, 5_000_000)
        agent.kill()
        (tmp_path / "second").mkdir()
        agent.command.append(f"--volume={tmp_path / 'second'}")
        agent.start()
        agent.wait_ready()
        assert cluster.run("rebalance", "--wait")["phase"] == "Succeeded"

        def chunks(volume):
            return len(list((tmp_path / volume).rglob("*.chunk")))

        eventually("even volumes", lambda: abs(chunks("r1n1") - chunks("second")) <= 2)
        check(cluster)


def thin_out(cluster):
    """Deletes three objects in four, so that hardly any stripe is wholly dead."""
    for number, key in enumerate(list(cluster.bodies)):
        if number % 4:
            cluster.s3.delete_object(Bucket="data", Key=key)
            del cluster.bodies[key]


def test_a_nearly_full_read_only_volume_holds_up_no_compaction(tmp_path):
    def used_by_others():
        return sum(node["capacityBytes"] - node["freeBytes"] for node in cluster.run("status")["nodes"][1:])

    with mounted(tmp_path, 5, [16], *MANUAL) as cluster:
        put(cluster, 200)
        thin_out(cluster)
        cluster.servers["dev"].kill()
        fill(tmp_path / "dev/nodes/r1n1", "bytes")
        sh("mount", "-o", "remount,ro", tmp_path / "dev/nodes/r1n1")
        cluster.servers["dev"].restart()
        before = used_by_others()

        cluster.run("compact")
        eventually("the others' room", lambda: used_by_others() < before / 2 and not cluster.run("status")["jobs"])
        (stalled,) = cluster.run("status")["stalled"]
        assert stalled["task"] == "delete-chunks" and "Read-only file system" in stalled["cause"]
        assert "Read-only file system" in (tmp_path / "dev.log").read_text()

        sh("mount", "-o", "remount,rw", tmp_path / "dev/nodes/r1n1")
        eventually("the deletes that were put off", lambda: not cluster.run("status")["stalled"])
        check(cluster)


def test_disks_that_nine_gateways_have_filled_can_be_emptied(tmp_path):
    def fill_through(node):
        s3 = cluster.client(node)
        with pytest.raises(ClientError, match="ServiceUnavailable"):
            for _ in range(1000):
                key, body = os.urandom(8).hex(), os.urandom(400_000)
                s3.put_object(Bucket="data", Key=key, Body=body)
                cluster.bodies[key] = body

    def free_bytes():
        return [shutil.disk_usage(tmp_path / node).free for node in nodes]

    nodes = [f"r{rack}n{node}" for rack in "123" for node in "123"]
    with contextlib.ExitStack() as stack:
        for node in nodes:
            mount(stack, tmp_path / node, 76)
        cluster = stack.enter_context(Hosts(tmp_path, 3, 3, "--chunk-size=1MiB", "--delete-grace=0s"))
        cluster.s3, cluster.bodies = cluster.client(), {}
        cluster.s3.create_bucket(Bucket="data")
        with ThreadPoolExecutor(len(nodes)) as pool:
            list(pool.map(fill_through, nodes))
        print(f"{len(cluster.bodies)} objects left {min(free_bytes())} bytes on the fullest disk")
        assert min(free_bytes()) >= 2 << 20

        thin_out(cluster)
        eventually("half of each disk", lambda: min(free_bytes()) > 38 << 20)
        put(cluster, 200, 400_000)
        check(cluster)
