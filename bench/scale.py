"""What the coordinator costs at 100,000 and at 1,000,000 objects that fill the same number of stripes, on etcd."""

import re
import statistics
import time
from collections.abc import Callable

from kit.chart import chart
from kit.load import MIB
from kit.racks import Filled, scratch
from rig.processes import fetch
from rig.racks import CLIENT, sh

STORED = 512 * 10**6


def milliseconds(work: Callable[[], object]) -> float:
    def once() -> float:
        began = time.perf_counter()
        work()
        return (time.perf_counter() - began) * 1000

    return statistics.median(once() for _ in range(5))


def catalogue_bytes(cluster: Filled) -> float:
    metrics = fetch(f"http://{cluster.network.address(CLIENT)}:2381/metrics")
    (used,) = re.findall(r"\netcd_mvcc_db_total_size_in_use_in_bytes (\S+)", metrics)
    return float(used)


def measure(objects: int) -> dict[str, float]:
    with (
        scratch(4, 1) as rig,
        Filled(*rig, STORED // objects, objects, "--code=rs-2-1", "--chunk-size=1MiB") as cluster,
    ):
        coordinator = cluster.servers["coordinator"]

        def restart() -> None:
            coordinator.kill()
            coordinator.start()
            coordinator.wait_ready()
            cluster.run("status")

        sh("sync")
        figures = {"Catalogue bytes for each object": catalogue_bytes(cluster) / objects}
        figures |= {"Stripes": cluster.run("status")["stripes"]["total"], "Start-up, ms": milliseconds(restart)}
        figures["status, ms"] = milliseconds(lambda: cluster.run("status"))
        cluster.lose_median_node()
        figures["Planning a repair, ms"] = milliseconds(lambda: cluster.run("repair", "--dry-run"))
        figures["Repair, ms"] = cluster.run("repair", "--wait")["seconds"] * 1000
        return figures | {"The coordinator's peak memory, MiB": coordinator.peak_memory_bytes() / MIB}


if __name__ == "__main__":
    few, many = measure(100_000), measure(1_000_000)
    for name in few:
        print(f"  {name:36} {few[name]:8.0f} {many[name]:8.0f}")
    chart("scale", "At 1,000,000 objects over 100,000", {f"Reweave: {name}": many[name] / few[name] for name in few})
