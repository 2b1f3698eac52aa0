"""What slow nodes, disks and links do to requests on 4 racks of 3, beside MinIO. And what going around them costs.

python bench/limping.py [EXPERIMENT...]
"""

import re
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from kit.chart import chart
from kit.load import MIB, load
from kit.minio import Minio
from kit.racks import scratch
from rig import limps
from rig.cluster import Cluster
from rig.processes import fetch
from rig.racked import Racked
from rig.racks import Racks, sh

SIZE, OBJECTS, CLIENTS = 200_000, 2000, 4
CALM_SECONDS, FAULT_SECONDS, SETTLE_SECONDS = 8, 20, 5
SICK = ["r2n1", "r3n2"]
# Each case has a gateway of its own, which must find the fault out for itself.
GATEWAYS = ["r1n1", "r1n2", "r1n3", "r4n1", "r4n2", "r4n3", "r2n2", "r3n1"]


def reweave(folder: Path, network: Racks) -> Cluster:
    """The chunks are small, so that the objects lie in many stripes."""
    return Racked(folder, network, "--chunk-size=4MiB", "--no-auto-repair")


@contextmanager
def filled(start: Callable[[Path, Racks], Cluster]) -> Iterator[tuple[Cluster, Racks]]:
    with scratch(4, 3) as (folder, network), limps.own_disk(folder / SICK[0]), start(folder, network) as cluster:
        cluster.client().create_bucket(Bucket="data")
        load("put", [cluster.endpoint], bytes=SIZE, objects=OBJECTS, clients=CLIENTS)
        sh("sync")
        yield cluster, network


def requests(verb: str, endpoint: str, seconds: float, clients: int = CLIENTS, **options: object) -> Any:
    if verb == "get":
        options |= {"objects": OBJECTS, "stride": 617}
    else:
        options |= {"objects": 10**7, "prefix": f"{time.monotonic_ns()}/"}
    return load(verb, [endpoint], bytes=SIZE, clients=clients, seconds=seconds, **options)


def total(endpoint: str, metric: str) -> float:
    text = fetch(endpoint.replace(":9000", ":9001/metrics"))
    return sum(map(float, re.findall(rf"^{metric}\{{.*\}} (\S+)$", text, re.MULTILINE)))


@contextmanager
def hedging(endpoint: str, label: str) -> Iterator[None]:
    """Prints the bytes that hedges moved meanwhile, over those of the requests."""
    metrics = ["reweave_hedged_bytes_total", "reweave_s3_bytes_total"]
    hedged, served = (total(endpoint, metric) for metric in metrics)
    yield
    hedged, served = total(endpoint, metrics[0]) - hedged, total(endpoint, metrics[1]) - served
    print(f"  {label}: hedges moved {hedged / served:.3%} of {served / 1e6:,.0f} MB", flush=True)


def faults(cluster: Cluster, network: Racks) -> dict[str, Callable[[], AbstractContextManager[None]]]:
    sick = [cluster.servers[node].process.pid for node in SICK]
    return {
        "two limping nodes": lambda: limps.limping(sick),
        "two frozen nodes": lambda: limps.frozen(sick),
        "a slow disk": lambda: limps.slow_disk(sick[0], cluster.folder / SICK[0]),
        "a lossy link": lambda: limps.lossy(network, SICK[0]),
    }


def beside_faults(store: str, start: Callable[[Path, Racks], Cluster]) -> None:
    """A figure is missing if no request that it would count was answered."""
    figures: dict[str, dict[str, float]] = {"mean": {}, "p99": {}, "longest": {}}
    gateways = iter(GATEWAYS)
    with filled(start) as (cluster, network):
        for name, fault in faults(cluster, network).items():
            for verb in ["get", "put"]:
                endpoint = cluster.endpoints[next(gateways)]
                requests(verb, endpoint, 2)
                calm = requests(verb, endpoint, CALM_SECONDS)
                with fault():
                    sick = requests(verb, endpoint, FAULT_SECONDS, settle_seconds=SETTLE_SECONDS)
                label = f"{store}, {verb.upper()}, {name}"
                print(f"  {label}\n    calm: {calm}\n    sick: {sick}", flush=True)
                figures["longest"][label] = sick["longest"]
                for figure in ["mean", "p99"]:
                    if sick[figure]:
                        figures[figure][label] = sick[figure] / calm[figure]
                # The sick nodes work off what has queued for them.
                time.sleep(5)
    chart(f"limping-{store}-mean", "Mean latency, over calm", figures["mean"])
    chart(f"limping-{store}-p99", f"99th percentile after {SETTLE_SECONDS} seconds, over calm", figures["p99"])
    chart(f"limping-{store}-longest", "The longest wait, seconds", figures["longest"])


def ours() -> None:
    beside_faults("Reweave", reweave)


def minio() -> None:
    beside_faults("MinIO", Minio)


def overload() -> None:
    """One key has 900 clients, and another has one."""
    with filled(reweave) as (cluster, _), ThreadPoolExecutor(1) as pool:
        endpoint = cluster.endpoint
        access_key, secret_key = cluster.put_key("other", "write")
        other = {"access_key": access_key, "secret_key": secret_key}
        for verb in ["get", "put"]:
            with hedging(endpoint, f"{verb.upper()}, calm"):
                requests(verb, endpoint, FAULT_SECONDS)
            with hedging(endpoint, f"{verb.upper()}, overloaded"):
                flood = pool.submit(requests, verb, endpoint, FAULT_SECONDS, 900, may_slow_down="true")
                time.sleep(2)
                beside = requests(verb, endpoint, FAULT_SECONDS - 4, 1, **other)
                blamed = cluster.run("status")["slow"]
                print(f"    the flood: {flood.result()}\n    the other key: {beside}\n    blamed: {blamed}")


def degraded() -> None:
    """The kernel counts what the agents read from files."""
    size, count = 16 * MIB, 24
    bars = {}
    with scratch(4, 3) as rig, reweave(*rig) as cluster:
        cluster.client().create_bucket(Bucket="data")
        case = {"bytes": size, "objects": count, "clients": 4}
        load("put", [cluster.endpoint], **case)
        up = list(cluster.endpoints)

        def read_bytes() -> int:
            files = (Path(f"/proc/{cluster.servers[node].process.pid}/io") for node in up)
            return sum(int(file.read_text().split()[1]) for file in files)

        for name, nodes in {"all up": [], "a node down": ["r2n1"], "a rack down": ["r2n2", "r2n3"]}.items():
            for node in nodes:
                cluster.servers[node].kill()
                up.remove(node)
            before = read_bytes()
            for _ in range(3):
                for number in range(count):
                    cluster.client().get_object(Bucket="data", Key=f"{number:08}")["Body"].read()
            bars[f"Reweave, {name}"] = (read_bytes() - before) / (3 * count * size)
    chart("limping-degraded", "Bytes read from disks for each one served", bars)


if __name__ == "__main__":
    experiments = {one.__name__: one for one in [ours, minio, overload, degraded]}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
