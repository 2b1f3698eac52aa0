"""A filled Reweave on racks of namespaces, and the speed of a bare link to compare it with."""

import contextlib
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from kit.load import load
from rig.cluster import stops_on_failure
from rig.racked import Racked, on_host, wired
from rig.racks import Racks, sh


@contextlib.contextmanager
def scratch(racks: int = 4, size: int = 4) -> Iterator[tuple[Path, Racks]]:
    with tempfile.TemporaryDirectory() as folder, wired(racks, size) as network:
        yield Path(folder), network


def send_seconds(network: Racks, size: int) -> float:
    """The time that plain TCP takes to carry `size` bytes from one rack to another."""
    with on_host(network, "r2n1"):
        listener = socket.create_server((network.address("r2n1"), 0))
    with on_host(network, "r1n1"):
        sender = socket.create_connection(listener.getsockname())
    with listener, sender, listener.accept()[0] as receiver, ThreadPoolExecutor(1) as pool:
        began = time.monotonic()
        pool.submit(sender.sendall, bytes(size))
        while size:
            size -= len(receiver.recv(1 << 20))
        return time.monotonic() - began


class Filled(Racked):
    """`count` objects of `size` bytes. Every trial starts from the same stripes."""

    @stops_on_failure
    def __init__(self, folder: Path, network: Racks, size: int, count: int, *flags: str) -> None:
        super().__init__(folder, network, "--no-auto-repair", *flags)
        self.client().create_bucket(Bucket="data")
        load("put", [self.endpoint], bytes=size, objects=count, clients=min(count, 128 if size < 1 << 20 else 8))
        self.kept = folder / "kept"

    def rewind(self) -> None:
        """The first call notes the state that later ones go back to."""
        self.__exit__()
        if self.kept.exists():
            for name in (part.name for part in self.kept.iterdir()):
                shutil.rmtree(self.folder / name)
            source, target = self.kept, self.folder
        else:
            self.kept.mkdir()
            source, target = self.folder, self.kept
        # Nothing is appended to a chunk after a restart, so a link is as good as a copy.
        sh("cp", "--archive", "--link", *(source / node for node in self.network.nodes), target)
        sh("cp", "--archive", *source.glob("etcd-*/"), target)
        for name, server in self.servers.items():
            server.start()
            if name not in self.network.nodes:
                server.wait_ready()
        self.wait_ready()
        sh("sync")

    def lose_median_node(self) -> str:
        held = sorted((node["bytes"], node["name"]) for node in self.run("status")["nodes"] if node["bytes"])
        _, node = held[len(held) // 2]
        self.destroy(node)
        return str(node)


def uplink_speed(mbit: int) -> float:
    """Bytes a second of plain TCP over one uplink."""
    size = mbit * 600_000
    with scratch(2, 1) as (_, network):
        network.shape(mbit)
        return size / send_seconds(network, size)
