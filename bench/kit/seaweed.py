"""SeaweedFS with a volume server in each rack. It erasure-codes only cold volumes, so it writes three copies."""

from pathlib import Path

from rig.cluster import Cluster, stops_on_failure
from rig.processes import ACCESS_KEY, SECRET_KEY, eventually, fetch
from rig.racks import CLIENT, Racks, sh


class Seaweed(Cluster):
    @stops_on_failure
    def __init__(self, folder: Path, network: Racks, sync: bool) -> None:
        super().__init__(folder)
        here = network.address(CLIENT)
        master = f"-master={here}:9333"

        def weed(name: str, host: str, ready: str, *flags: str) -> None:
            (folder / name).mkdir()
            command = ["env", f"--chdir={folder / name}", f"AWS_ACCESS_KEY_ID={ACCESS_KEY}"]
            command += [f"AWS_SECRET_ACCESS_KEY={SECRET_KEY}", "weed", *flags, f"-ip={network.address(host)}"]
            self.start(name, [*network.inside(host), *command], f"http://{network.address(host)}:{ready}")
            self.wait_ready()

        copies = ["-defaultReplication=020", "-volumeSizeLimitMB=4096"]
        weed("master", CLIENT, "9333/cluster/status", "master", "-mdir=.", "-telemetry=false", "-peers=none", *copies)
        for node in network.nodes[:: network.size]:
            weed(node, node, "8080/status", "volume", "-dir=.", "-max=50", f"-rack={node[:2]}", master)
        eventually("its racks", lambda: fetch(f"http://{here}:9333/dir/status").count('"Url"') == network.racks)
        weed("filer", CLIENT, "8888/", "filer", master, "-defaultStoreDir=.", "-s3")
        self.endpoints["filer"] = f"http://{here}:8333"
        eventually("its S3", self.answers, pause=1)
        if sync:
            sh("weed", "shell", master, stdin="fs.configure -locationPrefix=/buckets/data/ -fsync -apply\n")
