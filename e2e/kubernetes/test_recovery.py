"""A cluster in a namespace of its own, which loses its catalogue twice."""

import json
import shutil
import time
from pathlib import Path
from typing import Any

from store import Objects, client, settle

from rig import kubernetes
from rig.kubectl import apply, get, kubectl, reaches, resource
from rig.processes import eventually

SPACE = "doomed"
HERE = f"--namespace={SPACE}"
CLUSTER = "storagecluster/doomed"
NODES = ["r1n3", "r2n3", "r3n3", "r4n3"]
# A claim gets the smallest volume that fits, so these say which disk of a node goes to whom.
SIZES = {"etcd": "1Gi", "agent": "2Gi", "spare": "3Gi"}


def disk(node: str, role: str) -> Path:
    return kubernetes.STATE / "nodes" / node / "lib/disks" / role


def offer_disks(policy: str = "Retain") -> None:
    volumes = []
    for node in NODES:
        for role, size in SIZES.items():
            disk(node, role).mkdir(exist_ok=True)
            volume = kubernetes.volume(node, role, SPACE, size)
            # Nothing here wipes a volume, but one with this policy is in the phase Failed once its claim has gone.
            volume["spec"]["persistentVolumeReclaimPolicy"] = policy
            volumes.append(volume | {"metadata": {"name": f"{node}-{role}", "labels": {"of": SPACE}}})
    apply(*volumes)


def phases() -> list[str]:
    return [volume["status"]["phase"] for volume in get("pv", f"--selector=of={SPACE}")]


def apply_manifests() -> None:
    spec = {"code": "rs-2-1", "chunkSize": "256Ki", "nodeSelector": {SPACE: "true"}, "catalog": {"size": SIZES["etcd"]}}
    storage = {"storageClassName": SPACE, "size": SIZES["agent"]}
    kubectl("create", "namespace", SPACE)
    kubectl("label", "namespace", SPACE, "pod-security.kubernetes.io/enforce=restricted")
    apply(
        resource("StorageCluster", SPACE, SPACE, **spec, storage=storage),
        resource("Bucket", "files", SPACE, cluster=SPACE),
        resource("AccessKey", "app", SPACE, cluster=SPACE, buckets=[{"name": "files", "rights": "write"}]),
    )


def set_recover(value: str) -> None:
    kubectl("patch", CLUSTER, HERE, "--type=merge", f'--patch={{"spec": {{"catalog": {{"recover": {value}}}}}}}')


def listing(files: Objects) -> Any:
    return files.s3.list_objects_v2(Bucket="files")["Contents"]


def change(files: Objects) -> None:
    files.put(10, 5000, *[700_000] * 6)
    overwritten, deleted = list(files.bodies)[-2:]
    files.bodies[overwritten] = b"written again"
    files.s3.put_object(Bucket="files", Key=overwritten, Body=files.bodies[overwritten])
    files.s3.delete_object(Bucket="files", Key=deleted)
    del files.bodies[deleted]


def run_job(kind: str) -> Any:
    return json.loads(kubectl("reweave", kind, "--wait", HERE, f"--cluster={SPACE}", "-o", "json"))


def compact_and_repair(files: Objects) -> None:
    # Objects of one piece are dead at once. Too few of them die for a compaction to begin unasked.
    files.put(*[100_000] * 24)
    for key in list(files.bodies)[-24::3]:
        files.s3.delete_object(Bucket="files", Key=key)
        del files.bodies[key]
    eventually("a compaction", lambda: run_job("compact")["freedBytes"] > 0, pause=1)

    for chunk in list(disk("r1n3", "agent").rglob("*.chunk")):
        chunk.unlink()
    run_job("scrub")
    run_job("repair")
    settle(CLUSTER, SPACE)
    assert any(disk("r1n3", "agent").rglob("*.chunk"))


def archived_listing(files: Objects) -> Any:
    listed = listing(files)
    time.sleep(5)
    return listed


def check_recovered(files: Objects, listed: Any) -> None:
    assert "records" in reaches(CLUSTER, "Recovered", namespace=SPACE, seconds=180)
    reaches(CLUSTER, "AgentsReady", namespace=SPACE)
    files.s3 = client("app", SPACE)
    assert listing(files) == listed
    files.check()


def test_the_disks_bring_back_a_deleted_namespace_and_a_lost_quorum(installed: Objects) -> None:
    kubectl("label", "nodes", *NODES, f"{SPACE}=true")
    apply(kubernetes.storage_class(SPACE))
    offer_disks("Delete")
    apply_manifests()
    settle(CLUSTER, SPACE)
    files = Objects("files", "app", SPACE)
    change(files)
    compact_and_repair(files)
    listed = archived_listing(files)

    kubectl("delete", "namespace", SPACE)
    eventually("the volumes being retained", lambda: phases().count("Released") == 4 + 3, pause=1)
    kubectl("delete", "pv", f"--selector=of={SPACE}")
    for role in SIZES:
        shutil.rmtree(disk("r3n3", role))
    # etcd gets chunks, and its old data on another node. One agent gets etcd's disk, and nobody asks for the spare.
    for one, other in [
        (disk("r1n3", "etcd"), disk("r2n3", "agent")),
        (disk("r2n3", "agent"), disk("r2n3", "etcd")),
        (disk("r1n3", "agent"), disk("r4n3", "spare")),
    ]:
        aside = one.rename(one.with_name("aside"))
        other.rename(one)
        aside.rename(other)
    old_members = list(kubernetes.STATE.glob("nodes/*n3/lib/disks/[ea]*/etcd-*/member"))
    assert len(old_members) == 2 and (disk("r1n3", "etcd") / "volume.json").exists()
    offer_disks()
    kubectl("patch", "pv", "r2n3-spare", '--patch={"spec": {"persistentVolumeReclaimPolicy": "Delete"}}')
    apply_manifests()

    assert "spec.catalog.recover" in reaches(CLUSTER, "Ready", "CatalogLost", SPACE)
    set_recover("true")
    check_recovered(files, listed)
    assert all(member.exists() for member in old_members)
    settle(CLUSTER, SPACE)

    eventually("the blank volumes being given back", lambda: phases().count("Available") == 12 - 4 - 3 - 1, pause=1)
    policy = ["get", "pv", "r2n3-spare", "--output=jsonpath={.spec.persistentVolumeReclaimPolicy}"]
    eventually("the spare's own policy", lambda: kubectl(*policy) == "Delete", pause=1)

    # The field is still set, which must not be taken for a wish to give up on members that may come back.
    change(files)
    listed = archived_listing(files)
    for node in NODES[:2]:
        for folder in disk(node, "etcd").glob("etcd-*"):
            shutil.rmtree(folder)
    kubectl("delete", "pods", HERE, "doomed-catalog-0-0", "doomed-catalog-1-0", "--wait=false")
    assert "recover to false" in reaches(CLUSTER, "CatalogHealthy", "NoQuorum", SPACE)
    set_recover("false")
    eventually("its advice", lambda: "recover to true" in reaches(CLUSTER, "CatalogHealthy", "NoQuorum", SPACE))
    set_recover("true")
    reaches(CLUSTER, "Ready", namespace=SPACE, seconds=180)
    check_recovered(files, listed)
    kubectl("delete", "namespace", SPACE, "--wait=false")
    kubectl("delete", "pv", f"--selector=of={SPACE}", "--wait=false")
