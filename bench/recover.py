"""The time and the peak memory of `catalog recover`.

Most objects' records are loaded directly. The last ones come through S3, so that there is a journal to replay too.
"""

import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from kit.chart import chart
from kit.load import KIB, load
from rig.cluster import Cluster, Dev, Hosts
from rig.processes import ENVIRONMENT, eventually

UPLOADED = 100_000


def upload(cluster: Cluster, objects: int, prefix: str) -> None:
    load("put", [cluster.endpoint], bytes=100, objects=objects, clients=128, prefix=prefix)


def begin(cluster: Cluster) -> None:
    cluster.client().create_bucket(Bucket="data")
    upload(cluster, 1, "first/")


def clone(objects: int, *catalog: str | Path) -> None:
    subprocess.run(["reweave-clone", *catalog, f"--objects={objects - UPLOADED - 1}"], env=ENVIRONMENT, check=True)


def finish(cluster: Cluster, objects: int) -> None:
    def is_archived() -> bool:
        archive = cluster.run("status")["archive"]
        return archive["problem"] is None and archive["ageSeconds"] == 0

    eventually("a whole archive", is_archived, seconds=1200, pause=2)
    upload(cluster, UPLOADED, "last/")
    time.sleep(5)
    archive = cluster.run("status")["archive"]
    print(f"  {objects:,} objects: {archive['bytes'] / archive['copies'] / objects:.0f} bytes each in each copy")


def recover(objects: int, *flags: str) -> tuple[float, float]:
    """Seconds and MiB."""
    began = time.monotonic()
    command = ["reweave", "catalog", "recover", "-o", "json", *flags]
    with subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE) as process:
        assert process.stdout
        recovered = json.loads(process.stdout.read())
        _, _, usage = os.wait4(process.pid, 0)
    assert recovered["records"] > objects and not recovered["isHeld"], recovered
    return time.monotonic() - began, usage.ru_maxrss / KIB


def check(cluster: Cluster, objects: int) -> None:
    s3 = cluster.client()
    for key in ["clone/00000000", f"clone/{objects - UPLOADED - 2:08}", f"last/{UPLOADED - 1:08}"]:
        assert len(s3.get_object(Bucket="data", Key=key)["Body"].read()) == 100


def on_redb(objects: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as name, Dev(Path(name), "--racks=3", "--nodes-per-rack=3") as cluster:
        server, folder = cluster.servers["dev"], Path(name, "dev")
        begin(cluster)
        server.kill()
        clone(objects, folder / "catalog/catalog.redb")
        server.start()
        server.wait_ready()
        finish(cluster, objects)
        server.kill()
        shutil.rmtree(folder / "catalog")
        os.sync()

        figures = recover(objects, f"--dir={folder}")
        server.start()
        server.wait_ready()
        check(cluster, objects)
        return figures


def on_etcd(objects: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as name, Hosts(Path(name), 3, 3) as cluster:
        catalog, tls = cluster.shared
        begin(cluster)
        clone(objects, catalog.removeprefix("--catalog="), tls)
        finish(cluster, objects)
        cluster.servers.pop("coordinator").kill()
        cluster.lose_etcd()
        os.sync()

        figures = recover(objects, *cluster.shared)
        cluster.wait_ready()
        check(cluster, objects)
        return figures


if __name__ == "__main__":
    few, many, etcd = on_redb(10**6), on_redb(10**7), on_etcd(10**6)
    seconds = {"Reweave, into redb": few[0], "Reweave, into etcd": etcd[0], "The limit": 120}
    chart("recover-time", "Recovering a million objects, seconds", seconds)
    print(f"  Ten times as many take {many[0]:.0f} s, into redb.")
    memory = {"Reweave, a million into redb": few[1], "Reweave, ten million into redb": many[1]}
    memory |= {"Reweave, a million into etcd": etcd[1], "The limit": 256}
    chart("recover-memory", "The recovery's peak memory, MiB", memory)
