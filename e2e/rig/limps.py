"""Ways for a node to be slow. Each lasts for a `with` block."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rig.racks import CLIENT, Racks, sh

BLKIO = Path("/sys/fs/cgroup/blkio")


@contextmanager
def _repeating(step: Callable[[threading.Event], object]) -> Iterator[None]:
    """`step` is given the event that ends it."""
    stop = threading.Event()

    def run() -> None:
        while not stop.is_set():
            step(stop)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def frozen(pids: Sequence[int]) -> Iterator[None]:
    """Their connections stay open."""
    with ExitStack() as thaw:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
            thaw.callback(os.kill, pid, signal.SIGCONT)
        yield


@contextmanager
def limping(pids: Sequence[int]) -> Iterator[None]:
    """They are stopped for 400 ms in every 420."""

    def limp(stop: threading.Event) -> None:
        with frozen(pids):
            stop.wait(0.4)
        stop.wait(0.02)

    with _repeating(limp):
        yield


@contextmanager
def lossy(network: Racks, node: str) -> Iterator[None]:
    """A tenth of the packets to and from the node are dropped where they arrive, so that no sender is told."""
    drop = "--match statistic --mode random --probability 0.1 --jump DROP".split()
    with ExitStack() as mend:
        for host in [CLIENT, *network.nodes]:
            which = ["--in-interface", "eth0"] if host == node else ["--source", network.address(node)]
            sh(*network.inside(host), "iptables", "--append", "INPUT", *which, *drop)
            mend.callback(sh, *network.inside(host), "iptables", "--flush")
        yield


@contextmanager
def own_disk(folder: Path) -> Iterator[None]:
    """Mounts a new file system there. Its pages leave the cache every second, as if it held far more than fits."""

    def evict(stop: threading.Event) -> None:
        for parent, _, names in os.walk(folder):
            for name in names:
                try:
                    with open(os.path.join(parent, name), "rb", buffering=0) as file:
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                except FileNotFoundError:
                    pass
        stop.wait(1)

    image = folder.with_suffix(".img")
    folder.mkdir()
    sh("truncate", "--size=20G", image)
    sh("mkfs.ext4", "-q", "-E", "lazy_itable_init=0", image)
    sh("mount", "-o", "loop", image, folder)
    try:
        (folder / "lost+found").rmdir()
        with _repeating(evict):
            yield
    finally:
        sh("umount", folder)


@contextmanager
def slow_disk(pid: int, folder: Path) -> Iterator[None]:
    """The process gets ten reads and ten writes a second from an `own_disk`. It needs version 1 of control groups."""
    device = folder.stat().st_dev
    group = BLKIO / f"reweave-{os.getpid()}"
    lines = Path(f"/proc/{pid}/cgroup").read_text().splitlines()
    before = next(line.split(":", 2)[2] for line in lines if line.split(":")[1] == "blkio")

    def limit(per_second: int) -> None:
        for way in ["read", "write"]:
            rule = f"{os.major(device)}:{os.minor(device)} {per_second}"
            (group / f"blkio.throttle.{way}_iops_device").write_text(rule)

    group.mkdir()
    try:
        limit(10)
        (group / "cgroup.procs").write_text(str(pid))
        yield
    finally:
        limit(0)
        (BLKIO / before.lstrip("/") / "cgroup.procs").write_text(str(pid))
        group.rmdir()
