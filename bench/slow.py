"""What clients at 30 kB/s do to the others on their gateway, on 4 racks of 3."""

import resource
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from typing import Self

from kit.chart import chart
from kit.load import KIB, MIB, load
from rig.cluster import Cluster, Hosts
from rig.raw import Wire

BYTES_PER_SECOND = 30_000
TURN_SECONDS = 0.25
OBJECT_BYTES = 16 * MIB
# Long enough for the buffers of a steady crowd to have filled.
SETTLE_SECONDS = 15
QUICK = {"bytes": KIB, "objects": 100, "clients": 1, "prefix": "quick"}
LARGE = {"bytes": OBJECT_BYTES, "objects": 16, "clients": 1, "prefix": "large"}


class Crowd:
    """Slow transfers, all moved along by one thread."""

    def __init__(self, endpoint: str, method: str, count: int) -> None:
        self.method = method
        self.moved_bytes = 0
        self.cut_off = 0
        self.wires = [Wire(endpoint) for _ in range(count)]
        for number, wire in enumerate(self.wires):
            key = f"slow{number}" if method == "PUT" else "large00000000"
            length = OBJECT_BYTES if method == "PUT" else 0
            wire.socket.sendall(wire.sign(method, f"/data/{key}").head({"content-length": str(length)}))
            wire.socket.setblocking(False)
        self.stop = threading.Event()
        self.thread = threading.Thread(target=self.run)

    def __enter__(self) -> Self:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()
        self.thread.join()
        for wire in self.wires:
            wire.socket.close()

    def run(self) -> None:
        """Each client has its own moment in a turn, as strangers would."""
        began, turns = time.monotonic(), 0
        while not self.stop.is_set():
            for number, wire in enumerate(self.wires):
                time.sleep(max(0, began + (turns + number / len(self.wires)) * TURN_SECONDS - time.monotonic()))
                if wire.socket.fileno() >= 0 and not self.move(wire):
                    self.cut_off += 1
                    wire.socket.close()
            turns += 1

    def move(self, wire: Wire) -> bool:
        """False if the gateway has ended the transfer."""
        size = int(BYTES_PER_SECOND * TURN_SECONDS)
        try:
            moved = wire.socket.send(bytes(size)) if self.method == "PUT" else len(wire.socket.recv(size))
        except BlockingIOError:
            return True
        except OSError:
            return False
        self.moved_bytes += moved
        return moved > 0


def timed(cluster: Cluster) -> dict[str, float]:
    """The median seconds of each kind of request. One that fails or takes over 20 seconds counts as that."""
    medians = {}
    for name, case in {"1 KiB": QUICK, "16 MiB": LARGE}.items():
        for verb in ["get", "put"]:
            median = None
            for seconds in [3, 20]:
                try:
                    median = median or load(verb, [cluster.endpoint], **case, seconds=seconds)["median"]
                except subprocess.CalledProcessError:
                    break
            medians[f"{verb.upper()} {name}"] = median or 20
    return medians


def stored_bytes(cluster: Cluster) -> int:
    return sum(chunk.stat().st_blocks * 512 for chunk in cluster.folder.rglob("*.chunk"))


def measure(method: str, count: int) -> None:
    with tempfile.TemporaryDirectory() as folder, Hosts(Path(folder), 4, 3) as cluster:
        gateway = cluster.servers["r1n1"]
        cluster.client().create_bucket(Bucket="data")
        for case in [QUICK, LARGE]:
            load("put", [cluster.endpoint], **case)
        alone = timed(cluster)
        memory, disk = gateway.peak_memory_bytes(), stored_bytes(cluster)

        began = time.monotonic()
        with Crowd(cluster.endpoint, method, count) as crowd:
            time.sleep(SETTLE_SECONDS)
            grown = gateway.peak_memory_bytes() - memory
            written = (stored_bytes(cluster) - disk) / crowd.moved_bytes
            beside = timed(cluster)
            wanted = count * BYTES_PER_SECOND * (time.monotonic() - began)

    title = f"Beside {count} slow {method}s: a request's median time, over its time alone"
    chart(f"slow-{method.lower()}-{count}", title, {f"Reweave, {name}": beside[name] / alone[name] for name in alone})
    print("  Alone, ms: " + ", ".join(f"{name} {seconds * 1000:.1f}" for name, seconds in alone.items()))
    print(f"  The slow clients moved {crowd.moved_bytes / wanted:.0%} of their rate, and {crowd.cut_off} were cut off")
    print(f"  The gateway's peak memory grew by {grown / MIB:.0f} MiB, or {grown / count / KIB:.0f} KiB for each")
    if method == "PUT":
        print(f"  The disks took {written:.2f} bytes for each that was sent", flush=True)


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    for method in ["GET", "PUT"]:
        for count in [150, 1000]:
            measure(method, count)
