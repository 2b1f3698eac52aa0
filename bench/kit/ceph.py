"""Debian's Ceph: an OSD on each node, and a 6+3 pool with three chunks in each of three racks.

With `local` it has the LRC plugin, which adds a local parity chunk in each rack.
"""

import importlib
import json
import os
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from rig.cluster import Cluster, stops_on_failure
from rig.processes import ACCESS_KEY, SECRET_KEY, eventually, fetch, free_address
from rig.racks import CLIENT, Racks, sh

GROUPS = 128
# Ceph's defaults hold recovery back for the sake of clients. Here there are none, so it is given its best.
UNTHROTTLED = {"osd_max_backfills": 64, "osd_recovery_max_active": 64, "osd_recovery_max_single_start": 8}
UNTHROTTLED |= {f"osd_recovery_sleep{disk}": 0 for disk in ["", "_hdd", "_ssd", "_hybrid"]}
RULE = """rule wide {{ id 1 type erasure min_size 9 max_size 12 step set_choose_tries 200 step set_chooseleaf_tries 20
    step take root step choose indep 3 type rack step chooseleaf indep {per_rack} type host step emit }}"""


class Ceph(Cluster):
    @stops_on_failure
    def __init__(self, folder: Path, network: Racks, s3: bool = False, local: bool = False) -> None:
        super().__init__(folder)
        self.network, self.conf = network, f"--conf={folder}/ceph.conf"
        self.chunks = 12 if local else 9
        self._start_monitor()
        self._start_osds()
        plugin = ["plugin=lrc", "l=3", "crush-locality=rack"] if local else ["plugin=jerasure"]
        self.ask("osd erasure-code-profile set", name="six", profile=["k=6", "m=3", *plugin])
        shape = {"pg_num": GROUPS, "pgp_num": GROUPS, "erasure_code_profile": "six", "rule": "wide"}
        self.ask("osd pool create", pool="data", pool_type="erasure", **shape)
        eventually("a clean pool", lambda: self._is_clean(self._groups()), 180, pause=1)
        if s3:
            self._serve_s3()

    def __exit__(self, *_: object) -> None:
        if hasattr(self, "rados"):
            self.rados.shutdown()
        super().__exit__()

    def _daemon(self, kind: str, name: str, host: str = CLIENT) -> None:
        self.start(f"{kind}.{name}", [*self.network.inside(host), f"ceph-{kind}", self.conf, "-f", "-i", name], "")

    def _start_monitor(self) -> None:
        folder, monitor = self.folder, f"[v2:{self.network.address(CLIENT)}:3300]"
        settings: dict[str, object] = {"fsid": uuid.uuid4(), "mon_host": monitor, "public_network": "10.77.0.0/16"}
        settings |= {f"auth_{who}_required": "none" for who in ["cluster", "service", "client"]}
        settings |= {"ms_mon_client_mode": "crc"}  # The gateway would otherwise insist on keys.
        settings |= {f"{kind}_data": f"{folder}/$name" for kind in ["mon", "mgr", "osd", "rgw"]}
        settings |= {"run_dir": folder, "crash_dir": folder, "keyring": folder / "keyring", "ms_bind_msgr1": False}
        settings |= {"log_file": "/dev/null", "mon_cluster_log_to_file": False, "debug_rgw": 0}
        settings |= {"mgr_initial_modules": "iostat", "mgr_stats_period": 1, "mgr_tick_period": 1}
        settings |= {"bluestore_block_size": "20G", "osd_memory_target": "896M", "osd_crush_update_on_start": False}
        settings |= {"osd_class_update_on_start": False, "osd_pool_default_pg_autoscale_mode": "off", **UNTHROTTLED}
        (folder / "ceph.conf").write_text(
            "[global]\n" + "".join(f"{key} = {value}\n" for key, value in settings.items())
        )
        sh("ceph-authtool", "--create-keyring", folder / "keyring", "--gen-key", "--name=mon.")
        sh("monmaptool", "--create", "--fsid", settings["fsid"], "--addv", "only", monitor, folder / "monmap")
        sh("ceph-mon", self.conf, "--mkfs", "-i", "only", "--monmap", folder / "monmap")
        self._daemon("mon", "only")
        # Debian's binding is not on PyPI. The `ceph` command would cost Ceph a core while it is polled.
        sys.path.append("/usr/lib/python3/dist-packages")
        self.rados = importlib.import_module("rados").Rados(conffile=str(folder / "ceph.conf"))
        self.rados.connect()
        # Neither may move data or make pools during a measurement.
        for setting in ["balancer/active", "devicehealth/enable_monitoring"]:
            self.ask("config set", who="mgr", name=f"mgr/{setting}", value="false", force=True)
        for flag in ["noscrub", "nodeep-scrub"]:
            self.ask("osd set", key=flag)
        (folder / "mgr.only").mkdir()
        self._daemon("mgr", "only")

    def _start_osds(self) -> None:
        nodes, built, text = self.network.nodes, self.folder / "crush", self.folder / "crush.txt"
        layers = ["host", "straw2", 1, "rack", "straw2", self.network.size, "root", "straw2", 0]
        sh("crushtool", "--build", "--num_osds", len(nodes), *layers, "-o", built)
        text.write_text(sh("crushtool", "--decompile", built) + RULE.format(per_rack=self.chunks // 3))
        sh("crushtool", "--compile", text, "-o", built)

        def start(number: int) -> None:
            name = str(uuid.uuid4())
            self.ask("osd new", uuid=name, id=number)
            (self.folder / f"osd.{number}").mkdir()
            sh("ceph-osd", self.conf, "--mkfs", "--no-mon-config", "-i", number, "--osd-uuid", name, "--key", "")
            self._daemon("osd", str(number), nodes[number])

        with ThreadPoolExecutor(len(nodes)) as pool:
            list(pool.map(start, range(len(nodes))))
        self.ask("osd setcrushmap", built.read_bytes())
        eventually("the OSDs", lambda: self.ask("osd stat")["num_up_osds"] == len(nodes), 180, pause=1)
        eventually("the manager", lambda: self.ask("mgr stat")["available"], pause=1)

    def ask(self, command: str, data: bytes = b"", /, **arguments: object) -> Any:
        send = self.rados.mgr_command if command.startswith("pg ") else self.rados.mon_command
        failed, reply, why = send(json.dumps({"prefix": command, "format": "json", **arguments}), data)
        if failed:
            raise RuntimeError(f"ceph {command}: {why}")
        return json.loads(reply.strip() or "null")

    def _groups(self, detail: str = "pgs_brief") -> Any:
        return self.ask("pg dump", dumpcontents=[detail])["pg_stats"]

    @staticmethod
    def _is_clean(groups: Any) -> bool:
        return len(groups) >= GROUPS and all(group["state"] == "active+clean" for group in groups)

    def fill(self, size: int, count: int) -> None:
        noise = os.urandom(size + count)
        with self.rados.open_ioctx("data") as data, ThreadPoolExecutor(16) as pool:
            list(pool.map(lambda number: data.write_full(str(number), noise[number : number + size]), range(count)))
        eventually("a full count", lambda: sum(self._objects().values()) == self.chunks * count, pause=1)
        # Objects are padded to whole stripes of 6 units of 4 KiB.
        self.chunk_bytes = -(-size // (6 * 4096)) * 4096

    def _objects(self) -> dict[int, int]:
        groups, osds = self._groups("pgs"), range(len(self.network.nodes))
        return {osd: sum(one["stat_sum"]["num_objects"] for one in groups if osd in one["acting"]) for osd in osds}

    def rebuild(self) -> float:
        """Bytes a second, from when the OSD of median size is declared lost until the pool is clean."""
        eventually("a clean pool", lambda: self._is_clean(self._groups()), pause=1)
        held = sorted((objects, osd) for osd, objects in self._objects().items() if objects)
        objects, osd = held[len(held) // 2]
        self.servers[f"osd.{osd}"].kill()
        began = time.monotonic()
        self.ask("osd down", ids=[str(osd)], definitely_dead=True)
        self.ask("osd out", ids=[str(osd)])

        def rebuilt() -> bool:
            groups = self._groups()
            return self._is_clean(groups) and all(osd not in group["acting"] for group in groups)

        eventually("the rebuild", rebuilt, 900, pause=0.25)
        self.rebuilt_bytes = objects * self.chunk_bytes
        return self.rebuilt_bytes / (time.monotonic() - began)

    def _serve_s3(self) -> None:
        """Objects go to the 6+3 pool. The bucket index cannot, and is kept in three copies."""
        self.ask("osd pool rename", srcpool="data", destpool="default.rgw.buckets.data")
        sh("radosgw-admin", self.conf, "user", "create", "--uid=bench", "--display-name=bench",
           f"--access-key={ACCESS_KEY}", f"--secret={SECRET_KEY}")  # fmt: skip
        address = free_address()
        # By default each small reply waits 40 ms for an acknowledgement.
        frontend = f"--rgw-frontends=beast endpoint={address} tcp_nodelay=1"
        self.start("gateway", ["radosgw", self.conf, "-f", frontend], "")
        self.endpoints["gateway"] = f"http://{address}"
        eventually("the gateway", lambda: fetch(self.endpoint), 180, pause=1)
