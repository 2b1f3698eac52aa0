"""What the archive costs small uploads, on etcd.

It cannot be turned off, so the rival is a cluster with no coordinator at all. The two take turns.
"""

import statistics
import tempfile
from pathlib import Path

from kit.chart import chart
from kit.load import KIB, load
from rig.cluster import Hosts
from rig.processes import eventually

TURNS = 20


def turn(cluster: Hosts, number: int, clients: int) -> float:
    options = {"bytes": 4 * KIB, "clients": clients, "objects": 10**7, "seconds": 4, "prefix": f"{clients}-{number}/"}
    return float(load("put", [cluster.endpoint], **options)["perSecond"])


def compare(archived: Hosts, bare: Hosts, clients: int) -> None:
    rates: dict[Hosts, list[float]] = {archived: [], bare: []}
    for number in range(TURNS):
        for cluster in (archived, bare) if number % 2 else (bare, archived):
            rates[cluster].append(turn(cluster, number, clients))
    archive = archived.run("status")["archive"]
    assert archive["problem"] is None, archive

    bars = {"Reweave": statistics.mean(rates[archived]), "With no coordinator": statistics.mean(rates[bare])}
    chart(f"archive-{clients}", f"PUT 4 KiB, {clients} at once: requests a second", bars)
    costs = [1 - one / other for one, other in zip(rates[archived], rates[bare], strict=True)]
    error = statistics.stdev(costs) / TURNS**0.5
    print(f"  It costs {statistics.mean(costs):.1%}, with a standard error of {error:.1%}.")


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as one,
        tempfile.TemporaryDirectory() as other,
        Hosts(Path(one), 3, 3) as archived,
        Hosts(Path(other), 3, 3) as bare,
    ):
        bare.servers["coordinator"].kill()
        eventually("an archive", lambda: archived.run("status")["archive"]["problem"] is None)
        for cluster in (archived, bare):
            cluster.client().create_bucket(Bucket="data")
        for clients in (32, 1):
            compare(archived, bare, clients)
