"""The catalogue's calls and commits for each small request, as etcd counts them. The coordinator's are among them."""

import re
import tempfile
from pathlib import Path

from kit.chart import chart
from kit.load import KIB, load
from rig.cluster import Hosts
from rig.processes import fetch

CALLS, COMMITS = "grpc_server_started_total", "etcd_server_proposals_committed_total"
OBJECTS = 3000


def counted(cluster: Hosts, metric: str) -> float:
    metrics = fetch(cluster.servers["etcd"].ready.partition("/health")[0] + "/metrics")
    values = re.findall(rf"^{metric}(?:{{.*}})? (\S+)$", metrics, re.MULTILINE)
    assert values, f"etcd has no {metric}"
    return sum(map(float, values))


def for_each(cluster: Hosts, metric: str, verb: str, gateways: int = 1, **options: object) -> float:
    before = counted(cluster, metric)
    options = {"bytes": 4 * KIB, "objects": OBJECTS, "clients": 1} | options
    requests = load(verb, list(cluster.endpoints.values())[:gateways], **options)["requests"]
    return (counted(cluster, metric) - before) / int(requests)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Hosts(Path(folder), 3, 3) as cluster:
        cluster.client().create_bucket(Bucket="data")
        cluster.wait_archived()
        calls = {
            "Reweave: PUT of a new object": for_each(cluster, CALLS, "put"),
            "Reweave: GET": for_each(cluster, CALLS, "get", seconds=5),
            "Reweave: HEAD": for_each(cluster, CALLS, "head"),
            "Reweave: PUT over an object": for_each(cluster, CALLS, "put"),
            "Reweave: DELETE": for_each(cluster, CALLS, "delete"),
        }
        chart("calls", "Calls to etcd for each request of 4 KiB, one at a time", calls)

        many = {"clients": 32, "objects": 10 * OBJECTS}
        commits = {
            "Reweave, through one gateway": for_each(cluster, COMMITS, "put", 1, prefix="one/", **many),
            "Reweave, through three": for_each(cluster, COMMITS, "put", 3, prefix="three/", **many),
            "Reweave, through nine": for_each(cluster, COMMITS, "put", 9, prefix="nine/", **many),
        }
        chart("commits", "Commits for each PUT of 4 KiB, 32 at once", commits)
