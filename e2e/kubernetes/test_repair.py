"""Nodes and catalogue members that are lost."""

import time

import pytest
from store import MAIN, destroy, plain_nodes, revive, reweave, settle

from rig import kubernetes
from rig.kubectl import apply, drain, get, is_ready, kubectl, patch, pods, reaches, resource
from rig.processes import eventually


def test_a_lost_node_is_rebuilt_unaided_once_out_of_maintenance_and_then_any_three_more_can_go(objects):
    lost, *others = plain_nodes()
    patch(MAIN, repair={"after": "5s"}, maintenance=[{"nodes": [lost], "until": "2100-01-01T00:00:00Z"}])
    reaches(MAIN, "InMaintenance")
    destroy(lost)
    eventually("its being missed", lambda: reweave("status")["stripes"]["degraded"], pause=1)
    time.sleep(12)
    assert reweave("status")["stripes"]["degraded"] and not get("repairjobs")

    patch(MAIN, maintenance=None)
    eventually("a RepairJob", lambda: get("repairjobs"), pause=1)
    kubectl("wait", "repairjobs", "--all", "--for=condition=Complete", "--timeout=120s")
    patch(MAIN, repair={"after": "10m"})
    reaches(MAIN, "Redundant")
    assert sum(job["status"]["chunks"] for job in get("repairjobs")) > 0

    # A node that is dead and rebuilt holds up no drain in another rack.
    other = next(node for node in others if node[:2] != lost[:2])
    assert drain(other).wait() == 0
    more = [node for node in others if node != other][:2]
    for node in more:
        kubernetes.stop(node)
    eventually("the Service following", lambda: sum(map(is_ready, pods("agent").values())) == 8, pause=1)
    objects.check()
    kubectl("uncordon", other)
    revive(lost, *more)


def test_a_repair_job_can_be_rehearsed_suspended_limited_cancelled_and_waited_for(objects):
    def status(name):
        return get(f"repairjob/{name}").get("status", {})

    lost = plain_nodes()[0]
    destroy(lost)
    apply(resource("RepairJob", "dry", cluster="main", nodes=[lost], dryRun=True, ttlSecondsAfterFinished=5))
    reaches("repairjob/dry", "Complete")
    planned = status("dry")["chunks"]
    assert planned == reweave("status")["stripes"]["degraded"] > 0

    apply(resource("RepairJob", "slow", cluster="main", nodes=[lost], limit="50kB/s"))
    eventually("an estimate", lambda: status("slow").get("secondsLeft"), pause=1)
    patch("repairjob/slow", suspend=True)
    eventually("its suspension", lambda: status("slow")["phase"] == "Suspended", pause=1)
    with pytest.raises(RuntimeError, match="only limit"):
        patch("repairjob/slow", method="ppr")
    kubectl("delete", "repairjob/slow")
    eventually("its cancellation", lambda: not reweave("status")["jobs"], pause=1)

    apply(resource("RepairJob", "asked", cluster="main", nodes=[lost]))
    kubectl("wait", "repairjob/asked", "--for=condition=Complete", "--timeout=120s")
    done = status("asked")
    assert (done["bytesLeft"], reweave("status")["health"]) == (0, "healthy")
    assert 0 < done["chunks"] <= planned and done["crossRackBytes"] >= 2 * done["bytes"] and done["balance"] >= 1
    assert not get("repairjob/dry")
    revive(lost)


def test_every_method_runs_as_a_repair_job(objects):
    patch(MAIN, repair={"auto": False})
    settle()
    methods = "clustersr d3 car pipeline pipeline-cyclic pipeline-weighted ppr conventional".split()
    nodes = kubernetes.STATE / "nodes"
    # D³'s method needs a stripe as it was placed, and no earlier repair has touched a new one.
    old = {file.name[:16] for file in nodes.glob("*/lib/disks/*/**/*.chunk")}
    objects.put(20_000_000)
    full = [file for file in nodes.glob("*/lib/disks/*/**/*.chunk") if file.stat().st_size > 256 << 10]
    new = {file.name[:16]: file for file in full if file.name[:16] not in old}
    for method, file in zip(methods, new.values(), strict=False):
        node = file.relative_to(nodes).parts[0]
        file.unlink()
        apply(resource("RepairJob", method, cluster="main", method=method, **({"to": node} if method == "car" else {})))
        reaches(f"repairjob/{method}", "Complete")
    assert sum(job["status"]["chunks"] > 0 for job in get("repairjobs")) == len(methods)
    patch(MAIN, repair={"auto": True})


def test_a_deleted_node_is_not_waited_for_and_its_catalogue_member_is_replaced(objects):
    lost, member = next(iter(pods("catalog").items()))
    objects.put(5000)
    destroy(lost)
    kubectl("delete", "node", lost)
    volumes = [volume for volume in get("pv") if volume["metadata"]["name"].startswith(lost)]
    claims = [volume["spec"]["claimRef"]["name"] for volume in volumes if "claimRef" in volume["spec"]]
    kubectl("delete", "pv", *(volume["metadata"]["name"] for volume in volumes), "--wait=false")
    kubectl("delete", "pvc", *claims, "--wait=false", "--ignore-not-found")
    eventually("a RepairJob", lambda: get("repairjobs"), pause=1)
    reaches(MAIN, "Redundant")

    def replaced():
        members = pods("catalog")
        return lost not in members and sum(map(is_ready, members.values())) == 3

    eventually("a new member", replaced, 180, pause=1)
    objects.check()

    eventually("the old volumes going", lambda: lost not in kubectl("get", "pv"), 180, pause=1)
    apply(*(kubernetes.volume(lost, disk) for disk in kubernetes.DISKS))
    kubernetes.start(lost)
    eventually("a blank node", lambda: get("node", lost), pause=1)
    kubectl("label", "node", lost, "reweave.io/storage=true")
    eventually("its agent", lambda: (pod := pods("agent").get(lost)) and is_ready(pod), 180, pause=1)
    assert get("pod", member["metadata"]["name"])["spec"]["nodeName"] != lost
