"""A node's rebuild under `tamo-barg-3-4` on 4 racks of 5, beside Ceph's with and without local parity.

python bench/local.py [EXPERIMENT...]
"""

import statistics
import sys
from dataclasses import dataclass

from kit.ceph import Ceph
from kit.chart import chart
from kit.load import MIB
from kit.racks import Filled, scratch
from rig.racks import Racks

MBIT, TRIALS, RIG = 150, 5, (4, 5)
NODE_BYTES, OBJECT_BYTES = 300 * 10**6, 4 * MIB


@dataclass
class Rebuild:
    speed: float
    """MB/s."""
    crossed: float
    """For each byte rebuilt: what left the racks, or what entered them if that is more."""


def objects(overhead: float) -> int:
    return int(NODE_BYTES * RIG[0] * RIG[1] / overhead / OBJECT_BYTES)


def crossed(network: Racks) -> int:
    return max(network.crossed(), sum(network.sent().values()) - network.crossed())


def ours(cluster: Filled, mbit: int | None) -> Rebuild:
    cluster.rewind()
    node = cluster.lose_median_node()
    cluster.network.shape(mbit)
    job = cluster.run("repair", f"--node={node}", "--wait")
    rebuild = Rebuild(job["bytes"] / job["seconds"] / 1e6, crossed(cluster.network) / job["bytes"])
    cluster.network.shape(None)
    assert job["phase"] == "Succeeded" and cluster.run("status")["health"] == "healthy", job
    print(f"  uplinks of {mbit}: {rebuild}")
    return rebuild


def theirs(local: bool) -> Rebuild:
    with scratch(*RIG) as (folder, network), Ceph(folder, network, local=local) as ceph:
        ceph.fill(OBJECT_BYTES, objects(ceph.chunks / 6))
        network.shape(MBIT)
        speed = ceph.rebuild()
        return Rebuild(speed / 1e6, crossed(network) / ceph.rebuilt_bytes)


def median(rebuilds: list[Rebuild]) -> Rebuild:
    return Rebuild(statistics.median(one.speed for one in rebuilds), max(one.crossed for one in rebuilds))


def alone() -> Rebuild:
    flags = ["--chunk-size=4MiB", "--code=tamo-barg-3-4"]
    with scratch(*RIG) as rig, Filled(*rig, OBJECT_BYTES, objects(2.0), *flags) as cluster:
        turns = [(ours(cluster, MBIT), ours(cluster, None)) for _ in range(TRIALS)]
    shaped, free = median([turn[0] for turn in turns]), median([turn[1] for turn in turns])
    print(f"  {shaped.speed:.1f} MB/s: {shaped.speed / free.speed:.2f} of the {free.speed:.1f} with no shaping")
    print(f"  at most {shaped.crossed:.4f} bytes crossed for each one rebuilt")
    return shaped


def peers() -> None:
    rebuilds = {"Ceph 6+3, overhead 1.5": theirs(False), "Ceph LRC 6+3+3, overhead 2.0": theirs(True)}
    reweave = alone()
    bars = {name: one.speed for name, one in rebuilds.items()} | {"Reweave, tamo-barg-3-4, overhead 2.0": reweave.speed}
    chart("local", f"Rebuilding a node, MB/s: 4 racks of 5, uplinks of {MBIT} Mbit/s", bars)
    for name, one in rebuilds.items():
        print(f"  {reweave.speed / one.speed:.1f} times {name}, for which {one.crossed:.2f} crossed")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["peers"]:
        {"peers": peers, "alone": alone}[name]()
