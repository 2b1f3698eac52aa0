"""MinIO with a server and one drive on each node, as one erasure set. With 12 that is 8+4, the overhead of 6+3."""

from functools import partial
from pathlib import Path

from rig.cluster import Cluster, stops_on_failure
from rig.processes import ACCESS_KEY, SECRET_KEY, eventually
from rig.racks import Racks

SETTINGS = {
    "MINIO_ROOT_USER": ACCESS_KEY,
    "MINIO_ROOT_PASSWORD": SECRET_KEY,
    "MINIO_UPDATE": "off",
    "MINIO_CALLHOME_ENABLE": "off",
    "MINIO_BROWSER": "off",
    # Otherwise it refuses drives on the root file system.
    "MINIO_CI_CD": "on",
}


class Minio(Cluster):
    @stops_on_failure
    def __init__(self, folder: Path, network: Racks) -> None:
        super().__init__(folder)
        self.endpoints = {node: f"http://{network.address(node)}:9000" for node in network.nodes}
        drives = [f"{url}{folder / node}" for node, url in self.endpoints.items()]
        settings = [f"{name}={value}" for name, value in {**SETTINGS, "HOME": folder}.items()]
        for node, url in self.endpoints.items():
            (folder / node).mkdir(exist_ok=True)
            command = [*network.inside(node), "env", *settings, "minio", "server", "--quiet", *drives]
            self.start(node, command, f"{url}/minio/health/live")
        # Its health checks have no body to wait for.
        for node in self.endpoints:
            eventually(f"S3 on {node}", partial(self.answers, node), pause=1)
