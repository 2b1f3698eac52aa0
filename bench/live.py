"""The papers' live experiments, on racks of namespaces and at sizes that two cores can carry.

python bench/live.py [EXPERIMENT...]
"""

import statistics
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from kit.chart import curves
from kit.load import KIB, MIB
from kit.racks import Filled, scratch, uplink_speed

Lines = dict[str, dict[str, float]]
PAYLOAD = 4088
CHAINS = ["pipeline", "conventional"]


def add(lines: Lines, point: object, values: Mapping[str, float]) -> None:
    for method, value in values.items():
        lines.setdefault(method, {})[str(point)] = value


def repair(cluster: Filled, mbit: int, *flags: str, lost: int = 1, slow: int = 0) -> Any:
    """`slow` more nodes that hold chunks have a quarter of the speed."""
    cluster.rewind()
    nodes = [cluster.lose_median_node()]
    holders = [node["name"] for node in cluster.run("status")["nodes"] if node["bytes"] and node["name"] != nodes[0]]
    for node in holders[: lost - 1]:
        cluster.destroy(node)
        nodes.append(node)
    cluster.network.shape(mbit)
    for node in holders[:slow]:
        cluster.network.reshape(cluster.network.position(node)[0], mbit // 4)
    job = cluster.run("repair", *(f"--node={node}" for node in nodes), *flags, "--wait")
    cluster.network.shape(None)
    assert job["phase"] == "Succeeded" and job["chunksByAuto"] == 0, job
    return job


@contextmanager
def one_stripe(k: int, m: int, chunk_bytes: int, spare_nodes: int = 1) -> Iterator[Filled]:
    """Each node has a rack, and so a shaped link, to itself."""
    flags = [f"--code=rs-{k}-{m}", "--chunk-size=256MiB"]
    with scratch(k + m + spare_nodes, 1) as rig, Filled(*rig, k * chunk_bytes, 1, *flags) as cluster:
        yield cluster


def over_direct(job: Any, speed: float) -> float:
    """A repair's time, over that of sending one of its chunks."""
    return float(job["seconds"] * speed * job["chunks"] / job["bytes"])


def by_method(cluster: Filled, mbit: int, speed: float, methods: Sequence[str], **losses: int) -> dict[str, float]:
    return {method: over_direct(repair(cluster, mbit, f"--method={method}", **losses), speed) for method in methods}


def slices() -> None:
    """A job's slices are a hundredth of a second at its limit. These limits are all above the links' speed."""
    lines: Lines = {}
    speed = uplink_speed(10)
    with one_stripe(10, 4, 8 * MIB) as cluster:
        for size in [16, 32, 64]:
            jobs = [repair(cluster, 10, "--method=pipeline", f"--limit={100 * size * KIB}B/s") for _ in range(3)]
            add(lines, f"{size} KiB", {"pipeline": statistics.median(over_direct(job, speed) for job in jobs)})
    claim = "1.09 at best, with slices of 32 KiB"
    curves("live-slices", "Repair pipelining, by slice size: time over that of sending a chunk", claim, lines)


def chunks() -> None:
    lines: Lines = {}
    speed = uplink_speed(100)
    for size in [1, 4, 16]:
        with one_stripe(10, 4, size * MIB) as cluster:
            add(lines, f"{size} MiB", by_method(cluster, 100, speed, CHAINS))
    claim = "89% to 92% less than conventional at any size"
    curves("live-chunks", "Repair pipelining, by chunk size: time over that of sending a chunk", claim, lines)


def widths() -> None:
    lines: Lines = {}
    speed = uplink_speed(100)
    for k, m in [(6, 3), (8, 4), (12, 4)]:
        with one_stripe(k, m, 8 * MIB) as cluster:
            add(lines, f"rs-{k}-{m}", by_method(cluster, 100, speed, CHAINS))
    claim = "flat, and 82% less than conventional at k = 6, 91% at k = 12"
    curves("live-widths", "Repair pipelining, by code: time over that of sending a chunk", claim, lines)


def several() -> None:
    lines: Lines = {}
    speed = uplink_speed(100)
    with one_stripe(10, 4, 4 * MIB, spare_nodes=4) as cluster:
        for lost in [1, 2, 4]:
            add(lines, f"{lost} lost", by_method(cluster, 100, speed, CHAINS, lost=lost))
    claim = "it grows with the lost chunks, and at four is 61% less than conventional"
    curves("live-several", "Repair pipelining, by lost chunks: time over that of sending one", claim, lines)


def unequal() -> None:
    """The time of `pipeline-weighted` includes measuring the links."""
    lines: Lines = {}
    speed = uplink_speed(200)
    with one_stripe(4, 2, 128 * MIB) as cluster:
        for slow in [0, 1]:
            add(lines, f"{slow} slow", by_method(cluster, 200, speed, ["pipeline-weighted", "pipeline"], slow=slow))
    claim = "weighted paths take 7% to 45% less, between regions of a cloud"
    curves("live-unequal", "Repair pipelining, unequal links: time over that of sending a chunk", claim, lines)


def degraded() -> None:
    """Each cell of a row is read alone, through a gateway whose own link is shaped too."""
    cell = 64 * PAYLOAD
    with one_stripe(6, 3, 16 * cell, spare_nodes=2) as cluster:
        cluster.rewind()
        nodes = cluster.run("status")["nodes"]
        s3 = cluster.client(next(node["name"] for node in nodes if not node["bytes"]))
        key = s3.list_objects_v2(Bucket="data")["Contents"][0]["Key"]

        def milliseconds(position: int) -> float:
            times = []
            for row in range(16):
                start, began = (6 * row + position) * cell, time.monotonic()
                s3.get_object(Bucket="data", Key=key, Range=f"bytes={start}-{start + cell - 1}")["Body"].read()
                times.append(1000 * (time.monotonic() - began))
            return statistics.median(times)

        cluster.network.shape(20)
        healthy = max(map(milliseconds, range(6)))
        # A chunk file's name has its index, and the first chunk holds data.
        cluster.destroy(next(node for node in cluster.network.nodes if any((cluster.folder / node).rglob("*-00-*"))))
        lines = {"read": {"healthy": healthy, "degraded": max(map(milliseconds, range(6)))}}
    claim = "a degraded read takes 1.09 times a healthy one, with chunks of 64 MiB"
    curves("live-degraded", "Reading 256 KiB of rs-6-3 over links of 20 Mbit/s, ms", claim, lines)


def throughput(job: Any) -> float:
    return float(job["bytes"] / job["seconds"] / 1e6)


@contextmanager
def many_stripes(racks: int, size: int, code: str, *flags: str, chunk_bytes: int = MIB) -> Iterator[Filled]:
    """With 64 MiB on each node."""
    k, m = map(int, code.split("-")[1:3]) if code.startswith("rs") else (4, 2)
    count = 64 * racks * size * k // (k + m) // 4
    flags = (f"--code={code}", f"--chunk-size={chunk_bytes}", *flags)
    with scratch(racks, size) as rig, Filled(*rig, 4 * MIB, count, *flags) as cluster:
        yield cluster


def speeds(cluster: Filled, mbit: int, methods: Sequence[str]) -> dict[str, float]:
    return {method: throughput(repair(cluster, mbit, f"--method={method}")) for method in methods}


def clustersr() -> None:
    methods = ["clustersr", "car", "random"]
    by_link: Lines = {}
    by_code: Lines = {}
    for code in ["rs-4-2", "rs-6-3", "rs-8-3"]:
        with many_stripes(4, 4, code, "--placement=random") as cluster:
            add(by_code, code, speeds(cluster, 150, methods))
            for mbit in [100, 300] if code == "rs-6-3" else []:
                add(by_link, f"{mbit} Mbit/s", speeds(cluster, mbit, methods))
    curves("live-links", "ClusterSR, by link speed: MB/s", "15% to 34% over CAR, 35% to 49% over random", by_link)
    curves("live-codes", "ClusterSR, by code: MB/s", "27% to 42% over CAR, 48% to 69% over random", by_code)


def d3() -> None:
    """Links this slow drop packets, and a job may end on TCP's timeouts. So each point is a median."""
    lines: Lines = {}
    for racks in [5, 7, 9]:
        for placement, method in [("d3", "d3"), ("random", "conventional")]:
            with many_stripes(racks, 3, "rs-2-1", f"--placement={placement}") as cluster:
                trials = [throughput(repair(cluster, 50, f"--method={method}")) for _ in range(5)]
                add(lines, f"{racks} racks", {placement: statistics.median(trials)})
    curves("live-racks", "D³, by number of racks: MB/s", "1.21, 1.49 and 1.64 times random", lines)


def car() -> None:
    lines: Lines = {}
    for size in [1, 4]:
        with many_stripes(4, 3, "rs-6-3", "--placement=random", chunk_bytes=size * MIB) as cluster:
            add(lines, f"{size} MiB", speeds(cluster, 150, ["car", "conventional"]))
    curves("live-car", "CAR, by chunk size: MB/s", "46% less time than conventional", lines)


def sa_rsr() -> None:
    lines: Lines = {}
    for code in ["blaum-roth-4-6", "liber8tion-4", "cauchy-4-2-8"]:
        with many_stripes(7, 1, code) as cluster:
            add(lines, code, speeds(cluster, 200, ["auto", "conventional"]))
    curves("live-symbols", "SA-RSR, by code: MB/s", "up to 19%, 18% and 20% over conventional", lines)


if __name__ == "__main__":
    every = [slices, chunks, widths, several, unequal, degraded, clustersr, d3, car, sa_rsr]
    experiments = {one.__name__: one for one in every}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
