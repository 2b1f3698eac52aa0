"""The README's cluster with IPv6, alone or beside IPv4. Only `make soak-kubernetes` runs this."""

import contextlib
import http.client

from store import doctor

from rig import kubernetes
from rig.kubectl import get, pods
from rig.processes import fetch


def test_pods_and_the_service_answer_in_each_family(objects):
    def host(address):
        return f"[{address}]" if ":" in address else address

    addresses = [one["ip"] for one in pods("agent")["r1n1"]["status"]["podIPs"]]
    assert ["6" if ":" in address else "4" for address in addresses] == kubernetes.FAMILIES
    assert all(fetch(f"http://{host(address)}:9001/readyz") for address in addresses)

    services = get("service", "main-s3")["spec"]["clusterIPs"]
    assert len(services) == len(addresses)
    for address in services:
        with contextlib.closing(http.client.HTTPConnection(address, 80, timeout=10)) as connection:
            connection.request("GET", "/photos/0")
            assert b"AccessDenied" in connection.getresponse().read()
    assert get("storagecluster/main")["status"]["bucketEndpoint"]
    assert doctor("--cluster=main")[0] == 0
