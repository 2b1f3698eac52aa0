"""Latency on PostgreSQL at 10 million objects over that at 1 million, with its default settings.

The records are loaded directly. Requests go to keys all over the bucket, one at a time. The two clusters take turns.
"""

import contextlib
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from kit.chart import chart
from kit.load import KIB, load
from rig.cluster import Hosts
from rig.postgres import postgres
from rig.processes import ENVIRONMENT, eventually
from rig.racks import sh
from rig.raw import Wire

SIZES, TURNS = (10**6, 10**7), 15


@contextlib.contextmanager
def filled(objects: int) -> Iterator[Hosts]:
    with tempfile.TemporaryDirectory() as folder, postgres() as database:
        url = database.catalog
        with Hosts(Path(folder), 3, 1, "--code=rs-2-1", catalog=url) as cluster:
            cluster.client().create_bucket(Bucket="data")
            load("put", [cluster.endpoint], bytes=4 * KIB, objects=1, clients=1)
            subprocess.run(
                ["reweave-clone", url, cluster.shared[1], f"--objects={objects}"], env=ENVIRONMENT, check=True
            )
            eventually("an archive", lambda: cluster.run("status")["archive"]["ageSeconds"] == 0, 1800, pause=5)
            database.ask("VACUUM ANALYZE")
            database.ask("CHECKPOINT")
            size = int(database.ask("SELECT pg_total_relation_size('reweave_entries')"))
            print(f"  {objects:,} objects: {size / objects:.0f} bytes each, with the index", flush=True)
            yield cluster


def page_seconds(wire: Wire, after: int) -> float:
    request = wire.sign("GET", f"/data?list-type=2&start-after=clone%2F{after:08}")
    began = time.perf_counter()
    assert b"<KeyCount>1000<" in wire.send(request).body
    return time.perf_counter() - began


def turn(cluster: Hosts, objects: int, number: int) -> dict[str, float]:
    rng, wire = random.Random(number), Wire(cluster.endpoint)
    stride = rng.randrange(objects // 10) * 10 + 7
    options = {"bytes": 4 * KIB, "objects": objects, "clients": 1, "seconds": 1, "prefix": "clone/", "stride": stride}
    return {
        "GET": load("get", [cluster.endpoint], **options)["median"],
        "PUT": load("put", [cluster.endpoint], suffix=f"-{number}", **options)["median"],
        "1,000 keys": statistics.median(page_seconds(wire, rng.randrange(objects - 1000)) for _ in range(20)),
    }


if __name__ == "__main__":
    with filled(SIZES[0]) as small, filled(SIZES[1]) as large:
        sh("sync")
        turns = [(turn(small, SIZES[0], number), turn(large, SIZES[1], number)) for number in range(TURNS)]
    ratios = {}
    for name in turns[0][0]:
        few, many = (statistics.median(pair[side][name] for pair in turns) * 1000 for side in (0, 1))
        print(f"  {name:12} {few:8.2f} ms {many:8.2f} ms")
        ratios[f"Reweave: {name}"] = many / few
    chart("postgres", "Latency on PostgreSQL at 10,000,000 objects over 1,000,000", ratios | {"The limit": 1.3})
