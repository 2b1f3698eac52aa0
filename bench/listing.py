"""The time of one page of a listing at 20,000 and at 200,000 keys, on redb and on etcd."""

import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rig.cluster import Cluster, Dev, Hosts
from rig.raw import Wire

SIZES = (20_000, 200_000)
FOLDERS, WRITERS, ROUNDS = 200, 32, 25
PAGES = {"1,000 keys": "list-type=2", f"{FOLDERS} prefixes": "delimiter=%2F&list-type=2"}


def fill(cluster: Cluster, numbers: range) -> None:
    def write(writer: int) -> None:
        wire = Wire(cluster.endpoint)
        for number in numbers[writer::WRITERS]:
            assert wire.send(wire.sign("PUT", f"/data/folder-{number % FOLDERS:03}/{number:06}")).status == 200

    with ThreadPoolExecutor(WRITERS) as pool:
        list(pool.map(write, range(WRITERS)))


def page_seconds(cluster: Cluster, query: str) -> float:
    wire, began = Wire(cluster.endpoint), time.perf_counter()
    assert wire.send(wire.sign("GET", f"/data?{query}")).status == 200
    return time.perf_counter() - began


def measure(backend: str, small: Cluster, large: Cluster) -> None:
    for cluster, size in zip((small, large), SIZES, strict=True):
        cluster.client().create_bucket(Bucket="data")
        fill(cluster, range(size))
    # All take turns, so that noise from the rest of the machine falls on each.
    cases = [(cluster, query) for query in PAGES.values() for cluster in (small, large)]
    rounds = [[page_seconds(*case) for case in cases] for _ in range(ROUNDS)]
    medians = [statistics.median(times) * 1000 for times in zip(*rounds, strict=True)]
    keys, prefixes = medians[:2], medians[2:]
    for page, (few, many) in zip(PAGES, (keys, prefixes), strict=True):
        print(f"{backend:8} {page:13} {few:10.1f} ms {many:10.1f} ms {many / few:6.2f}")
    print(f"{backend:8} {'their ratio':13} {prefixes[0] / keys[0]:10.2f} {prefixes[1] / keys[1]:13.2f}", flush=True)


def main() -> None:
    print(f"{'backend':8} {'page':13} {SIZES[0]:8,} keys {SIZES[1]:8,} keys {'ratio':>6}")
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in range(4)]
        with Dev(folders[0]) as small, Dev(folders[1]) as large:
            measure("redb", small, large)
        with Hosts(folders[2], 3, 1, "--code=rs-2-1") as few, Hosts(folders[3], 3, 1, "--code=rs-2-1") as many:
            measure("etcd", few, many)


if __name__ == "__main__":
    main()
