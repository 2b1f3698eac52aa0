"""What an idle coordinator costs at 100,000 and at 1,000,000 stripes, on etcd.

The stripes are loaded directly, and have real files: 24 GB of them for a million. A scrub goes on at its usual pace.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from kit.chart import chart
from kit.load import MIB
from rig.cluster import Hosts
from rig.processes import ENVIRONMENT, Server, eventually, fetch

# The default code has three times the files, so it is measured only at the smaller size.
CASES = [("rs-2-1", 1, 100_000), ("rs-6-3", 3, 100_000), ("rs-2-1", 1, 1_000_000)]
SECONDS = 60


def cpu_share(servers: list[Server], seconds: float) -> float:
    def ticks() -> int:
        stats = (Path(f"/proc/{server.process.pid}/stat").read_text().split() for server in servers)
        return sum(int(stat[13]) + int(stat[14]) for stat in stats)

    before = ticks()
    time.sleep(seconds)
    return (ticks() - before) / os.sysconf("SC_CLK_TCK") / seconds


def fill(cluster: Hosts, code: str, stripes: int) -> None:
    servers = [server for name, server in cluster.servers.items() if name != "etcd"]
    cluster.client().create_bucket(Bucket="data")
    for server in servers:
        server.kill()
    volumes = [str(cluster.folder / node) for node in cluster.endpoints]
    command = ["reweave-stripes", *cluster.shared, f"--code={code}", f"--stripes={stripes}", *volumes]
    subprocess.run(command, env=ENVIRONMENT, check=True)
    os.sync()
    for server in reversed(servers):
        server.start()


def measure(code: str, nodes: int, stripes: int) -> tuple[float, float]:
    """Percent of a core, and MiB at the peak since it started."""
    with tempfile.TemporaryDirectory() as folder:
        room = ["--quota-backend-bytes=8000000000"]
        with Hosts(Path(folder), 3, nodes, f"--code={code}", etcd_flags=room) as cluster:
            coordinator = cluster.servers["coordinator"]
            fill(cluster, code, stripes)
            began = time.monotonic()
            eventually("the coordinator", lambda: fetch(coordinator.ready), 600)
            cluster.run("status")
            print(f"  {stripes:,} of {code}: it answers after {time.monotonic() - began:.0f} s", flush=True)

            # At its start it checks every file, and takes a snapshot.
            eventually("quiet", lambda: cpu_share(list(cluster.servers.values()), 10) < 0.2, 3600)
            print(f"  {stripes:,} of {code}: all is quiet after {time.monotonic() - began:.0f} s", flush=True)
            share = cpu_share([coordinator], SECONDS)

            status = cluster.run("status")
            assert (status["health"], status["stripes"]["total"]) == ("healthy", stripes), status
            assert status["archive"]["ageSeconds"] == 0, status
            assert not any(cluster.client().get_object(Bucket="data", Key=f"{stripes - 1:08}")["Body"].read())
            return 100 * share, coordinator.peak_memory_bytes() / MIB


if __name__ == "__main__":
    figures = {f"Reweave, {stripes:,} of {code}": measure(code, nodes, stripes) for code, nodes, stripes in CASES}
    cpu, memory = ({name: pair[side] for name, pair in figures.items()} for side in (0, 1))
    chart("idle-cpu", "The idle coordinator by its stripes, percent of a core", cpu | {"The limit": 5})
    chart("idle-memory", "The coordinator's peak memory, MiB", memory | {"The limit": 512})
