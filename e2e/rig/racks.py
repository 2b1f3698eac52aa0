"""Racks of network namespaces, joined by uplinks that can be shaped and counted. Nothing has a route out."""

import json
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass

CLIENT = "client"


def sh(*command: object, stdin: str | None = None) -> str:
    done = subprocess.run([str(word) for word in command], input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))}: {done.stdout}{done.stderr}")
    return done.stdout


def _limit(mbit: int) -> str:
    # The bucket must hold a whole offloaded segment.
    return f"tbf rate {mbit}mbit burst {max(mbit * 500, 128 << 10)} latency 50ms"


@dataclass(frozen=True)
class Racks:
    """Nodes `r1n1`, `r1n2`, ... on a bridge for each rack, and `client` on the core bridge."""

    name: str
    racks: int
    size: int

    @property
    def nodes(self) -> list[str]:
        return [f"r{rack}n{node}" for rack in range(1, self.racks + 1) for node in range(1, self.size + 1)]

    @staticmethod
    def position(host: str) -> tuple[int, int]:
        rack, _, node = ("r0n1" if host == CLIENT else host)[1:].partition("n")
        return int(rack), int(node)

    def address(self, host: str) -> str:
        return "10.77.{}.{}".format(*self.position(host))

    def inside(self, host: str) -> list[str]:
        """What to put before a command to run it on `host`."""
        return ["nsenter", f"--net=/run/netns/{self.name}-{host}"]

    def ip(self, host: str, *commands: str) -> None:
        sh(*self.inside(host), "ip", "-batch", "-", stdin="\n".join(commands) + "\n")

    def up(self) -> None:
        for host in ["fabric", CLIENT, *self.nodes]:
            sh("ip", "netns", "add", f"{self.name}-{host}")
            sh(*self.inside(host), "sysctl", "-qew", "net.ipv6.conf.default.disable_ipv6=1", "net.ipv4.ip_forward=1")
        wiring = [f"link add rack{rack} up type bridge" for rack in range(self.racks + 1)]
        for rack in range(1, self.racks + 1):
            wiring += [f"link add name up{rack} type veth peer name down{rack}"]
            wiring += [f"link set dev up{rack} master rack{rack} up", f"link set dev down{rack} master rack0 up"]
        for host in [CLIENT, *self.nodes]:
            wiring += [f"link add name {host} type veth peer name eth0 netns {self.name}-{host}"]
            wiring += [f"link set dev {host} master rack{self.position(host)[0]} up"]
        self.ip("fabric", *wiring)
        for host in [CLIENT, *self.nodes]:
            self.ip(host, f"address add {self.address(host)}/16 dev eth0", "link set eth0 up", "link set lo up")

    def down(self) -> None:
        for space in sh("ip", "netns", "list").splitlines():
            if space.startswith(f"{self.name}-"):
                sh("ip", "netns", "delete", space.split()[0])

    def plug(self, host: str, connected: bool) -> None:
        self.ip(
            "fabric", f"link set dev {host} " + (f"master rack{self.position(host)[0]}" if connected else "nomaster")
        )

    def shape(self, mbit: int | None) -> None:
        """Holds each uplink to this rate, each way, and counts from nothing."""
        changes = [f"del dev {link} root" for link in self.sent()]
        if mbit:
            changes += [f"add dev {link} root {_limit(mbit)}" for link in self._links(range(1, self.racks + 1))]
        self._tc(changes)

    def reshape(self, rack: int, mbit: int) -> None:
        """Gives one uplink that is shaped another rate. Its queue and its count stay."""
        self._tc([f"change dev {link} root {_limit(mbit)}" for link in self._links([rack])])

    @staticmethod
    def _links(racks: Iterable[int]) -> list[str]:
        return [f"{way}{rack}" for rack in racks for way in ("up", "down")]

    def _tc(self, changes: Iterable[str]) -> None:
        sh(*self.inside("fabric"), "tc", "-batch", "-", stdin="".join(f"qdisc {change}\n" for change in changes))

    def crossed(self) -> int:
        """Bytes out of all racks, with their headers. Those bound for `client` are among them."""
        return sum(sent for link, sent in self.sent().items() if link.startswith("up"))

    def sent(self) -> dict[str, int]:
        """Bytes on each shaped link (`up1`, `down1`, ...), with their headers."""
        queues = json.loads(sh(*self.inside("fabric"), "tc", "-json", "-statistics", "qdisc"))
        return {queue["dev"]: queue["bytes"] for queue in queues if queue["kind"] == "tbf"}
