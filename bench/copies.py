"""The time of a copy of 1 GiB over that of 1 MiB, on etcd."""

import io
import statistics
import tempfile
import time
from pathlib import Path

from kit.chart import chart
from kit.load import GIB, MIB, load
from rig.cluster import Hosts
from rig.racks import sh
from rig.raw import Wire

ROUNDS = 25
SOURCES = {"1 MiB": "small/00000000", "1 GiB from one PUT": "large/00000000", "1 GiB from 128 parts": "parts"}


def copy_seconds(wire: Wire, source: str, target: str) -> float:
    request = wire.sign("PUT", f"/data/{target}", {"x-amz-copy-source": f"data/{source}"})
    began = time.perf_counter()
    assert b"<CopyObjectResult" in wire.send(request).body
    return time.perf_counter() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Hosts(Path(folder), 3, 3) as cluster:
        s3 = cluster.client()
        s3.create_bucket(Bucket="data")
        for prefix, size in [("small/", MIB), ("large/", GIB)]:
            load("put", [cluster.endpoint], bytes=size, objects=1, clients=1, prefix=prefix)
        s3.upload_fileobj(io.BytesIO(bytes(GIB)), "data", "parts")
        sh("sync")

        wire = Wire(cluster.endpoint)
        rounds = [[copy_seconds(wire, key, f"{turn}/{key}") for key in SOURCES.values()] for turn in range(ROUNDS)]
        medians = [statistics.median(times) * 1000 for times in zip(*rounds, strict=True)]
        chart("copies", "CopyObject, ms", {f"Reweave: {name}": ms for name, ms in zip(SOURCES, medians, strict=True)})
        print(f"  The ratios are {medians[1] / medians[0]:.1f} and {medians[2] / medians[0]:.1f}.")
