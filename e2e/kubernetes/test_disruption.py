"""Drains, upgrades and changes of labels."""

import time

from store import IMAGE, MAIN, plain_nodes, reweave, settle

from rig import kubernetes
from rig.kubectl import drain, get, is_ready, kubectl, patch, pods, reaches
from rig.processes import eventually

NODES = kubernetes.RACKS.nodes
RACK_LABEL = "topology.reweave.io/rack"


def disrupted():
    agents = pods("agent")
    racks = {node[:2] for node in NODES if node not in agents or not is_ready(agents[node])}
    assert len(racks) <= 1, f"{racks} are disrupted together"
    return racks


def test_drains_take_one_rack_at_a_time_and_all_finish(objects):
    def finishes(process):
        eventually("a drain", lambda: (disrupted(), process.poll() is not None)[1], 240, pause=0.5)
        assert process.returncode == 0

    with objects.load():
        finishes(drain(*NODES[:3]))
        second = drain(*NODES[3:6])
        assert "r1" in reaches(MAIN, "Drainable", "DomainDisrupted")
        kubectl("delete", "pod", get(MAIN)["status"]["coordinator"]["name"])
        for node in NODES[:3]:
            for _ in range(3):
                assert disrupted() == {"r1"}
                time.sleep(1)
            kubectl("uncordon", node)
        finishes(second)
        assert disrupted() == {"r2"}
        kubectl("uncordon", *NODES[3:6])
        eventually("the rack's return", lambda: not disrupted(), pause=1)


def test_an_upgrade_takes_one_rack_at_a_time_and_a_broken_one_stops_at_the_first(objects):
    def running(tag):
        current = (pod for pod in pods("agent").values() if pod["spec"]["containers"][0]["image"] == f"{IMAGE}:{tag}")
        return list(current)

    def rolls_out(tag):
        eventually("the upgrade", lambda: not disrupted() and sum(map(is_ready, running(tag))) == 12, 300, pause=0.5)

    for host in NODES:
        kubernetes.ctr(host, "images", "tag", "--force", f"{IMAGE}:first", f"{IMAGE}:second")
    with objects.load():
        patch(MAIN, image=f"{IMAGE}:second")
        rolls_out("second")
        patch(MAIN, image=f"{IMAGE}:broken")
        eventually("the cause being shown", lambda: "Image" in reaches(MAIN, "UpToDate", "Upgrading"), pause=1)
        for _ in range(8):
            assert disrupted() == {"r1"} and len(running("broken")) <= 3
            time.sleep(1)
        patch(MAIN, image=f"{IMAGE}:second")
        rolls_out("second")


def test_a_node_keeps_its_rack_until_it_has_drained_and_needs_one_to_join(objects):
    def rack_of(name):
        return next((node["rack"] for node in reweave("status")["nodes"] if node["name"] == name), None)

    node = plain_nodes()[0]
    rack = rack_of(node)
    kubectl("label", "node", node, f"{RACK_LABEL}=elsewhere", "--overwrite")
    assert node in reaches(MAIN, "NodesLabelled", "LabelChanged")
    assert rack_of(node) == rack

    with objects.load():
        kubectl("label", "node", node, "reweave.io/storage-", f"{RACK_LABEL}-")
        eventually("its drain", lambda: rack_of(node) is None and node not in pods("agent"), 180, pause=1)
        assert reweave("status")["health"] == "healthy"
        kubectl("label", "node", node, "reweave.io/storage=true")
        assert RACK_LABEL in reaches(MAIN, "NodesLabelled", "LabelMissing")
        assert rack_of(node) is None and node not in pods("agent")
        kubectl("label", "node", node, f"{RACK_LABEL}={node[:2]}")
        eventually("its return", lambda: rack_of(node) == rack, pause=1)
        settle()
        objects.put(*[3_000_000] * 4)
    assert next(one["chunks"] for one in reweave("status")["nodes"] if one["name"] == node) > 0
