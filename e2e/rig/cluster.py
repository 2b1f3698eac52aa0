"""Clusters of the real programs."""

import functools
import json
import shutil
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

import boto3
from botocore import UNSIGNED
from botocore.config import Config

from rig.processes import ACCESS_KEY, ENVIRONMENT, SECRET_KEY, Server, eventually, free_address

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

Kind = TypeVar("Kind", bound="Cluster")
Arguments = ParamSpec("Arguments")


def stops_on_failure(
    init: Callable[Concatenate[Kind, Arguments], None],
) -> Callable[Concatenate[Kind, Arguments], None]:
    """For a cluster's constructor: if that fails, no `with` block is there to end what it has started."""

    @functools.wraps(init)
    def guarded(cluster: Kind, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> None:
        try:
            init(cluster, *arguments, **named)
        except BaseException:
            cluster.__exit__()
            raise

    return guarded


class Cluster:
    """What all kinds of cluster share. `endpoints` are its S3 gateways, by node."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.admin = folder, free_address()
        self.servers: dict[str, Server] = {}
        self.endpoints: dict[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in self.servers.values():
            server.kill()

    def start(self, name: str, command: Sequence[str | Path], ready: str) -> Server:
        self.servers[name] = Server(command, self.folder / f"{name}.log", ready)
        return self.servers[name]

    def wait_ready(self) -> None:
        for server in self.servers.values():
            server.wait_ready()

    def run(self, *arguments: str) -> Any:
        command = ["reweave", *arguments, "-o", "json", "--admin", self.admin]
        return json.loads(subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.PIPE, timeout=300).stdout)

    def put_key(self, name: str, rights: str) -> tuple[str, str]:
        """For the bucket `data`."""
        key = self.run("key", "put", name, f"--grant=data={rights}")
        return key["accessKey"], key["secretKey"]

    def wait_archived(self) -> None:
        eventually("a snapshot", lambda: self.run("status")["archive"]["ageSeconds"] is not None)

    @property
    def endpoint(self) -> str:
        return next(iter(self.endpoints.values()))

    def client(self, node: str = "", keys: Sequence[str] = (ACCESS_KEY, SECRET_KEY), **config: Any) -> "S3Client":
        """boto3 with its default settings, but for retries, which would hide failures.

        A third of the `keys` is a session's token. With none, it is anonymous.
        """
        if not keys:
            config["signature_version"] = UNSIGNED
            keys = ("unused", "unused")
        return boto3.session.Session().client(
            "s3",
            endpoint_url=self.endpoints.get(node, self.endpoint),
            aws_access_key_id=keys[0],
            aws_secret_access_key=keys[1],
            aws_session_token=keys[2] if len(keys) > 2 else None,
            region_name=config.pop("region_name", "us-east-1"),
            verify=config.pop("verify", None),
            config=Config(retries={"total_max_attempts": 1}, proxies={}, max_pool_connections=32, **config),
        )

    def answers(self, node: str = "") -> bool:
        try:
            return bool(self.client(node).list_buckets())
        except Exception:
            return False

    def destroy(self, node: str) -> None:
        """Kills an agent, and leaves it a blank disk."""
        self.servers[node].kill()
        shutil.rmtree(self.folder / node)
        (self.folder / node).mkdir()

    def make_certificates(self, name: str = "tls", hosts: Sequence[str] = ("127.0.0.1",)) -> Path:
        command = ["reweave", "certs", str(self.folder / name), *(f"--host={host}" for host in hosts)]
        subprocess.run(command, env=ENVIRONMENT, check=True, stdout=subprocess.DEVNULL)
        return self.folder / name

    def start_etcd(self, tls: Path | None, *extra: str) -> str:
        """Returns its address as a catalogue."""
        client, peer, health = free_address(), f"http://{free_address()}", f"http://{free_address()}"
        url = f"{'https' if tls else 'http'}://{client}"
        flags = [f"--data-dir={self.folder / 'etcd'}", f"--listen-metrics-urls={health}"]
        flags += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}", f"--listen-peer-urls={peer}"]
        flags += [f"--initial-advertise-peer-urls={peer}", f"--initial-cluster=default={peer}"]
        if tls:
            flags += [f"--cert-file={tls}/tls.crt", f"--key-file={tls}/tls.key", f"--trusted-ca-file={tls}/ca.crt"]
            flags += ["--client-cert-auth"]
        self.start("etcd", ["etcd", *flags, *extra], f"{health}/health?exclude=NOSPACE")
        self.wait_ready()
        return f"{'etcd' if tls else 'etcd+http'}://{client}"


class Dev(Cluster):
    """`reweave dev`."""

    @stops_on_failure
    def __init__(self, folder: Path, *flags: str, https: bool = False) -> None:
        super().__init__(folder)
        s3 = free_address()
        self.endpoints["dev"] = f"{'https' if https else 'http'}://{s3}"
        tls = [f"--s3-tls-dir={self.make_certificates()}"] if https else []
        command = ["reweave", "dev", f"--dir={folder / 'dev'}", f"--s3={s3}", f"--admin={self.admin}", *tls, *flags]
        self.start("dev", command, f"http://{self.admin}/readyz")
        self.wait_ready()


class Hosts(Cluster):
    """etcd, a coordinator, and an agent process for each node. `flags` are the coordinator's.

    With the URL of another `catalog`, there is no etcd.
    """

    @stops_on_failure
    def __init__(
        self, folder: Path, racks: int, nodes: int, *flags: str, catalog: str = "", etcd_flags: Sequence[str] = ()
    ) -> None:
        super().__init__(folder)
        tls = self.make_certificates()
        self.shared = [f"--catalog={catalog or self.start_etcd(tls, *etcd_flags)}", f"--tls-dir={tls}"]
        command = ["reweave", "coordinator", f"--admin={self.admin}", *self.shared, *flags]
        self.start("coordinator", command, f"http://{self.admin}/readyz")
        for rack in range(1, racks + 1):
            for node in range(1, nodes + 1):
                self.start_agent(f"r{rack}n{node}", f"r{rack}")
        self.wait_ready()

    def lose_etcd(self) -> None:
        """Starts it again with a blank disk."""
        self.servers["etcd"].kill()
        shutil.rmtree(self.folder / "etcd")
        self.servers["etcd"].start()
        self.servers["etcd"].wait_ready()

    def start_agent(self, name: str, rack: str, *flags: str) -> Server:
        s3, metrics, volume = free_address(), free_address(), self.folder / name
        volume.mkdir(exist_ok=True)
        self.endpoints[name] = f"http://{s3}"
        command = ["reweave-agent", f"--name={name}", f"--rack={rack}", f"--volume={volume}", *(flags or self.shared)]
        command += [f"--peer={free_address()}", f"--s3={s3}", f"--metrics={metrics}"]
        return self.start(name, command, f"http://{metrics}/readyz")
