"""Processes that end when their test does."""

import fcntl
import os
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROFILE = os.environ.get("REWEAVE_PROFILE", "release")
PROGRAMS = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / PROFILE
ACCESS_KEY, SECRET_KEY = "e2e-root", "e2e-root-secret"
ENVIRONMENT = {
    "PATH": f"{PROGRAMS}:{os.environ['PATH']}",
    "REWEAVE_ACCESS_KEY": ACCESS_KEY,
    "REWEAVE_SECRET_KEY": SECRET_KEY,
}

# Below the range of outgoing connections, so that a port stays free while its server restarts.
_ports = iter(range(20_000, 32_000))
# A process claims a port by locking that byte of this file until it exits, so that tests can run side by side.
_claims = Path(tempfile.gettempdir(), f"reweave-ports-{os.getuid()}").open("ab")


def free_address() -> str:
    for port in _ports:
        with socket.socket() as probe:
            try:
                fcntl.lockf(_claims, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return f"127.0.0.1:{port}"
    raise RuntimeError("no port is free")


def eventually(what: str, holds: Callable[[], object], seconds: float = 60, pause: float = 0.1) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"never happened: {what}")
        time.sleep(pause)


def fetch(url: str | urllib.request.Request) -> str:
    """The body, or nothing if the server is not there or not ready."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=5) as reply:
            return str(reply.read().decode())
    except OSError:
        return ""


class Server:
    """A program that can be killed and started again. `ready` is a URL that answers once it works."""

    def __init__(self, command: Sequence[str | Path], log: Path, ready: str) -> None:
        self.command, self.log, self.ready = command, log, ready
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command, env=ENVIRONMENT, stdout=log, stderr=log)

    def wait_ready(self) -> None:
        eventually(f"{self.log.stem} being ready", lambda: self.process.poll() is not None or fetch(self.ready))
        if self.process.poll() is not None:
            raise RuntimeError(self.log.read_text())

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        self.kill()
        self.start()
        self.wait_ready()

    def peak_memory_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024
