"""The speed of a node's rebuild on 4 racks of 4 with `rs-6-3`, beside Ceph's and the limit of the uplinks.

python bench/repair.py [EXPERIMENT...]
"""

import statistics
import sys
from collections.abc import Sequence

from kit.ceph import Ceph
from kit.chart import chart
from kit.load import KIB, MIB, load
from kit.racks import Filled, scratch, send_seconds, uplink_speed

MBIT, TRIALS = 150, 3
# This fills each node with 300 MB. The chunks are small, so that there are as many stripes to balance as on full disks.
STORED, CHUNKS = 3200 * 10**6, "--chunk-size=4MiB"
# What each placement could rebuild at, in uplinks.
LIMITS = {"d3": 1.5, "d3-wide": 2.0}


def rebuild(cluster: Filled, mbit: int | None, method: str = "auto") -> float:
    """MB/s, from the start of the job to its end."""
    cluster.rewind()
    node, network = cluster.lose_median_node(), cluster.network
    network.shape(mbit)
    job = cluster.run("repair", f"--node={node}", f"--method={method}", "--wait")
    if mbit:
        # Frames add 4.6% to their payload, and acknowledgements and TLS a little more.
        seen = sum(sent for link, sent in network.sent().items() if link.startswith("down")) / job["crossRackBytes"]
        print(f"  {method}: {job['seconds']:.2f} s, balance {job['balance']:.3f}, links over our count {seen:.3f}")
        assert 1 < seen < 1.15
    network.shape(None)
    assert job["phase"] == "Succeeded" and cluster.run("status")["stripes"]["degraded"] == 0, job
    return float(job["bytes"] / job["seconds"] / 1e6)


def ours(
    placement: str, size: int, cases: Sequence[tuple[int | None, str]], trials: int = TRIALS, stored: int = STORED
) -> list[float]:
    with scratch() as rig, Filled(*rig, size, stored // size, CHUNKS, f"--placement={placement}") as cluster:
        return [statistics.median(rebuild(cluster, *case) for _ in range(trials)) for case in cases]


def theirs(mbit: int | None) -> float:
    with scratch() as (folder, network), Ceph(folder, network) as ceph:
        ceph.fill(4 * MIB, STORED // (4 * MIB))
        network.shape(mbit)
        return ceph.rebuild() / 1e6


def peers() -> None:
    link = uplink_speed(MBIT) / 1e6
    ceph, free_ceph = theirs(MBIT), theirs(None)
    d3, free = ours("d3", 4 * MIB, [(MBIT, "auto"), (None, "auto")])
    (wide,), (small,) = ours("d3-wide", 4 * MIB, [(MBIT, "auto")]), ours("d3", 64 * KIB, [(MBIT, "auto")])
    bars = {"Ceph, unthrottled": ceph, "Reweave, d3": d3, "Reweave, d3, 64 KiB objects": small}
    bars |= {"The uplinks' limit for d3": LIMITS["d3"] * link, "Reweave, d3-wide": wide}
    bars |= {"The uplinks' limit for d3-wide": LIMITS["d3-wide"] * link}
    chart("repair", f"Rebuilding a node, MB/s: 4 racks of 4, 6+3, uplinks of {MBIT} Mbit/s", bars)
    for placement, speed in [("d3", d3), ("d3-wide", wide)]:
        print(f"  {placement}: {speed / link / LIMITS[placement]:.1%} of the limit, {speed / ceph:.2f} times Ceph")
    print(f"  64 KiB objects: {small / d3:.1%} of the speed with 4 MiB")
    chart("repair-unshaped", "The same with no limit on the links, MB/s", {"Ceph": free_ceph, "Reweave": free})
    print(f"  {free / free_ceph:.2f} times Ceph")


def longer() -> None:
    """Tells what the start and the end of a job cost from what is lost all the time."""
    (speed,) = ours("d3-wide", 4 * MIB, [(MBIT, "auto")], stored=3 * STORED)
    limit = LIMITS["d3-wide"] * uplink_speed(MBIT) / 1e6
    chart("repair-longer", "A node with three times as much, MB/s", {"Reweave, d3-wide": speed, "The limit": limit})
    print(f"  {speed / limit:.1%} of the limit")


def methods() -> None:
    names = ["auto", "clustersr", "car", "conventional"]
    speeds = ours("random", 4 * MIB, [(MBIT, method) for method in names], trials=1)
    labels = ["Reweave's auto", *names[1:]]
    chart("repair-methods", "Rebuilding a node with random placement, MB/s", dict(zip(labels, speeds, strict=True)))


def pipeline() -> None:
    with scratch(15, 1) as rig, Filled(*rig, 600 * MIB, 1, "--code=rs-10-4") as cluster:
        speeds = {method: rebuild(cluster, 100, method) for method in ["pipeline", "pipeline-cyclic", "ppr"]}
        cluster.network.shape(100)
        direct = 60 * MIB / 1e6 / send_seconds(cluster.network, 60 * MIB)
    bars = {f"Reweave, {method}": direct / speed for method, speed in speeds.items()}
    chart("repair-pipeline", "Time to rebuild one chunk of rs-10-4, over the time to send it", bars)


def latency() -> None:
    """Each figure is the median of six turns, in three rounds, since the machine's speed drifts.

    Objects that are read in order lie in a few stripes. Of scattered ones, some are on the lost node.
    """
    size, count = 64 * KIB, STORED // (64 * KIB)
    strides = {"in order": 1, "scattered": 617}
    turns: dict[str, dict[str, list[float]]] = {order: {} for order in strides}
    with scratch() as rig, Filled(*rig, size, count, CHUNKS) as cluster:

        def read(**options: object) -> float:
            up = [url for node, url in cluster.endpoints.items() if cluster.servers[node].process.poll() is None]
            return 1000 * float(load("get", up, bytes=size, objects=count, seconds=6, **options)["p99"])

        def measure(label: str) -> None:
            for order in 2 * list(strides):
                turns[order].setdefault(label, []).append(read(stride=strides[order], clients=1, pause_ms=5))

        for _ in range(3):
            cluster.rewind()
            # This opens the connections that the reads will need.
            read(stride=617, clients=4)
            cluster.network.shape(MBIT)
            measure("All nodes up")
            node = cluster.lose_median_node()
            cluster.network.shape(None)
            read(stride=617, clients=4)
            cluster.network.shape(MBIT)
            measure("A node down, idle")
            job = cluster.run("repair", f"--node={node}", f"--limit={MBIT // 3}Mbit")
            measure("Reweave repairing at a third of each uplink")
            assert [one["name"] for one in cluster.run("status")["jobs"]] == [job["name"]], "the repair ended too soon"
            cluster.network.shape(None)
    for order, by_label in turns.items():
        bars = {label: statistics.median(each) for label, each in by_label.items()}
        chart(f"repair-latency-{strides[order]}", f"Reads of 64 KiB, {order}: 99th percentile, ms", bars)
        print("  Each turn: " + "; ".join(" ".join(f"{one:.2f}" for one in each) for each in by_label.values()))


if __name__ == "__main__":
    experiments = {one.__name__: one for one in [peers, longer, methods, pipeline, latency]}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
