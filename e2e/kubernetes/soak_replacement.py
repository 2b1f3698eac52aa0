"""A cloud replaces every node. Only `make soak-kubernetes` runs this."""

import time

from store import MAIN, replace_as_a_cloud_does, reweave, settle

from rig import kubernetes
from rig.kubectl import get, is_ready, patch, pods
from rig.processes import eventually


def test_every_node_comes_back_under_a_new_name_with_blank_disks_and_no_request_fails(objects):
    patch(MAIN, storage={"ephemeral": True})
    settle()
    began = time.monotonic()
    with objects.load():
        for host in kubernetes.RACKS.nodes:
            name = replace_as_a_cloud_does(host)
            # A cloud waits for the node alone, and for nothing of ours.
            eventually("its readiness", lambda name=name: is_ready(get("node", name)), pause=1)
        settle()
    print(f"12 nodes in {time.monotonic() - began:.0f} s, beside {len(objects.bodies)} objects")

    new = {f"{host}-new" for host in kubernetes.RACKS.nodes}
    assert {node["name"] for node in reweave("status")["nodes"]} == new and set(pods("catalog")) < new
    assert not [job for job in reweave("job", "list") if job["spec"]["kind"] == "repair"]
    eventually("the old claims going", lambda: len(get("pvc")) == 12 + 3, pause=1)
