"""PUT and GET through one gateway on 4 racks of 4, beside Ceph and SeaweedFS.

python bench/s3.py [STORE...]
"""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path

from kit.ceph import Ceph
from kit.chart import chart
from kit.load import KIB, MIB, load
from kit.racks import scratch
from kit.seaweed import Seaweed
from rig.cluster import Cluster
from rig.racked import Racked
from rig.racks import Racks, sh

SIZES = {"4 KiB": 4 * KIB, "16 MiB": 16 * MIB}


STORES: dict[str, Callable[[Path, Racks], Cluster]] = {
    "Reweave": Racked,
    "Ceph": lambda folder, network: Ceph(folder, network, s3=True),
    "SeaweedFS": lambda folder, network: Seaweed(folder, network, sync=True),
}


def measure(cluster: Cluster) -> dict[str, float]:
    """Requests a second, by case."""
    cluster.client().create_bucket(Bucket="data")
    load("put", [cluster.endpoint], bytes=MIB, objects=64, clients=8, prefix="warm-up")
    rates = {}
    for (name, size), clients in itertools.product(SIZES.items(), [1, 32]):
        case = {"bytes": size, "clients": clients, "prefix": f"{size}-{clients}/"}
        # Both verbs move a fixed number of large objects, since those still under way would not be counted.
        count = {4 * KIB: 500 if clients == 1 else 3000, 16 * MIB: 32 if clients == 1 else 64}[size]
        rates[f"PUT {name}, {clients} at once"] = load("put", [cluster.endpoint], objects=count, **case)["perSecond"]
        sh("sync")
        got = load("get", [cluster.endpoint], objects=count, seconds=4 if size < MIB else 8, **case)
        rates[f"GET {name}, {clients} at once"] = got["perSecond"]
    return rates


if __name__ == "__main__":
    figures = {}
    for store in sys.argv[1:] or STORES:
        with scratch() as rig, STORES[store](*rig) as cluster:
            figures[store] = measure(cluster)
    for number, case in enumerate(next(iter(figures.values())), start=1):
        bars = {store: rates[case] for store, rates in figures.items()}
        chart(f"s3-{number}", f"{case}: requests a second", bars)
        first, *others = bars
        print("  " + ", ".join(f"{bars[first] / bars[other]:.2f} times {other}" for other in others))
