"""A cluster with each node in a network namespace of its own."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

from rig.cluster import Cluster, stops_on_failure
from rig.racks import CLIENT, Racks


def _enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, 0):
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")


@contextlib.contextmanager
def on_host(network: Racks, host: str) -> Iterator[None]:
    """Meanwhile this thread, and the sockets, threads and processes that it makes, are on `host`."""
    with open("/proc/thread-self/ns/net") as outside, open(f"/run/netns/{network.name}-{host}") as inside:
        _enter(inside.fileno())
        try:
            yield
        finally:
            _enter(outside.fileno())


@contextlib.contextmanager
def wired(racks: int, size: int) -> Iterator[Racks]:
    """A new network, with this thread on its `client` host."""
    network = Racks(f"reweave-{os.getpid()}", racks, size)
    try:
        network.up()
        with on_host(network, CLIENT):
            yield network
    finally:
        network.down()


class Racked(Cluster):
    """The coordinator runs on `client` with `flags`, and an etcd member on each of `members`.

    With `zoned`, each rack is a zone.
    """

    @stops_on_failure
    def __init__(
        self, folder: Path, network: Racks, *flags: str, members: tuple[str, ...] = (CLIENT,), zoned: bool = False
    ) -> None:
        super().__init__(folder)
        self.network = network
        tls = self.make_certificates(hosts=[network.address(host) for host in members])
        peers = ",".join(f"{host}=http://{network.address(host)}:2380" for host in members)
        for host in members:
            url, peer = f"https://{network.address(host)}:2379", f"http://{network.address(host)}:2380"
            etcd = ["etcd", f"--name={host}", f"--data-dir={folder}/etcd-{host}", f"--initial-cluster={peers}"]
            etcd += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}", "--client-cert-auth"]
            etcd += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
            etcd += [f"--cert-file={tls}/tls.crt", f"--key-file={tls}/tls.key", f"--trusted-ca-file={tls}/ca.crt"]
            etcd += [f"--listen-metrics-urls=http://{network.address(host)}:2381"]
            self.start(f"etcd-{host}", [*network.inside(host), *etcd], f"http://{network.address(host)}:2381/health")
        self.wait_ready()
        catalog = ",".join(f"{network.address(host)}:2379" for host in members)
        shared = [f"--catalog=etcd://{catalog}", f"--tls-dir={tls}"]
        coordinator = ["reweave", "coordinator", f"--admin={self.admin}", *shared, *flags]
        self.start("coordinator", coordinator, f"http://{self.admin}/readyz")
        self.wait_ready()
        for node in network.nodes:
            (folder / node).mkdir(exist_ok=True)
            address = network.address(node)
            agent = ["reweave-agent", f"--name={node}", f"--rack={node.partition('n')[0]}", f"--volume={folder / node}"]
            agent += [f"--zone=z{network.position(node)[0]}"] if zoned else []
            self.start(
                node,
                [*network.inside(node), *agent, f"--peer={address}:7000", *shared],
                f"http://{address}:9001/readyz",
            )
            self.endpoints[node] = f"http://{address}:9000"
        self.wait_ready()
