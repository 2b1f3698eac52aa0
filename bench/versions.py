"""What old versions and delete markers cost reads and listings, on each catalogue.

python bench/versions.py [redb|etcd|postgres...]
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

from rig.cluster import Cluster, Dev, Hosts
from rig.postgres import postgres
from rig.raw import Wire

MANY, KEYS, WRITERS = 100_000, 1000, 16
BODY_BYTES = 4096


def send_all(endpoint: str, method: str, targets: Sequence[str]) -> None:
    wire = Wire(endpoint)
    for target in targets:
        # Each version differs, so that a rewind has something to restore.
        body = os.urandom(BODY_BYTES) if method == "PUT" else b""
        assert wire.send(wire.sign(method, target), body).status in (200, 204)


def fill(cluster: Cluster, method: str, targets: Sequence[str], writers: int = WRITERS) -> float:
    """Returns requests a second."""
    began = time.perf_counter()
    with ProcessPoolExecutor(writers) as pool:
        shares = [pool.submit(send_all, cluster.endpoint, method, targets[first::writers]) for first in range(writers)]
        for share in shares:
            share.result()
    return len(targets) / (time.perf_counter() - began)


def compare(cluster: Cluster, label: str, one: str, many: str, rounds: int) -> None:
    """The two take turns, so that noise from the rest of the machine falls on each."""
    wire = Wire(cluster.endpoint)

    def milliseconds(target: str) -> float:
        request, began = wire.sign("GET", target), time.perf_counter()
        assert wire.send(request).status == 200
        return 1000 * (time.perf_counter() - began)

    times = [(milliseconds(one), milliseconds(many)) for _ in range(rounds)]
    plain, loaded = (statistics.median(each) for each in zip(*times, strict=True))
    print(f"  {label:58} {plain:7.2f} ms {loaded:7.2f} ms {loaded / plain:5.2f}", flush=True)


def measure(cluster: Cluster) -> None:
    s3 = cluster.client()
    for bucket in ["plain", "single", "deep", "wide", "marked"]:
        s3.create_bucket(Bucket=bucket)
        if bucket != "plain":
            s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})

    def keys(bucket: str) -> list[str]:
        return [f"/{bucket}/key-{number:04}" for number in range(KEYS)]

    for bucket in ["single", "marked"]:
        fill(cluster, "PUT", keys(bucket))
    plain = fill(cluster, "PUT", keys("plain") * 20, 8)
    began = datetime.now(UTC).isoformat()
    fill(cluster, "PUT", keys("wide"))
    moment = datetime.now(UTC).isoformat()
    versioned = fill(cluster, "PUT", keys("wide") * (MANY // KEYS - 1), 8)
    print(f"  Overwrites a second, 8 clients: {plain:.0f} without versioning, {versioned:.0f} with", flush=True)
    print(f"  New versions of one key a second, 2 clients: {fill(cluster, 'PUT', ['/deep/key'] * MANY, 2):.0f}")
    for method in ["PUT", "DELETE"]:
        fill(cluster, method, [f"/marked/deleted-{number:06}" for number in range(MANY)])

    listing = "?list-type=2"
    compare(cluster, f"GET of the newest of 1 version, and of {MANY:,}", keys("single")[0], "/deep/key", 1000)
    compare(cluster, f"{KEYS:,} keys with 1 version each, and with 100", f"/single{listing}", f"/wide{listing}", 100)
    compare(cluster, f"{KEYS:,} keys behind no markers, and {MANY:,}", f"/single{listing}", f"/marked{listing}", 100)
    compare(cluster, f"{KEYS:,} versions of as many keys, and of one", "/single?versions=", "/deep?versions=", 30)

    for to in (moment, began):
        start = time.perf_counter()
        job = cluster.run("bucket", "rewind", "wide", f"--to={to}")
        changed = job["restored"]["count"] + job["deleted"]["count"]
        print(f"  A rewind past {MANY:,} versions changed {changed:,} keys in {time.perf_counter() - start:.1f} s")


def main() -> None:
    for backend in sys.argv[1:] or ["redb", "etcd", "postgres"]:
        print(backend, flush=True)
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
            catalog = stack.enter_context(postgres()).catalog if backend == "postgres" else ""
            folder, code = Path(scratch), "--code=rs-2-1"
            with Dev(folder, code) if backend == "redb" else Hosts(folder, 3, 1, code, catalog=catalog) as cluster:
                measure(cluster)


if __name__ == "__main__":
    main()
