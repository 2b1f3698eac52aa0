"""A cluster of the last release is upgraded, gets a new root key, and is recovered into PostgreSQL.

Only `make soak-upgrade` runs this, since it needs that release's programs.
"""

import json
import time

from store import IMAGE, Objects, reweave, secret, settle

from rig import kubernetes, release
from rig.kubectl import apply, condition, kubectl, patch, pods, reaches, resource
from rig.postgres import postgres
from rig.processes import eventually

OLD = "storagecluster/old"
OLD_IMAGE = f"{IMAGE}:release"
SPEC = {
    "code": "rs-2-1",
    "nodeSelector": {"old": "true"},
    "storage": {"storageClassName": "local", "size": "1Gi"},
    "catalog": {"members": 1, "size": "1Gi"},
}


def format_in_use():
    return reweave("status", cluster="old")["format"]["inUse"]


def agents():
    return {pod["metadata"]["uid"] for pod in pods("agent", "old").values()}


def restart_by(change):
    before = agents()
    change()
    eventually("every agent restarting", lambda: not agents() & before, 240, pause=1)
    settle(OLD)


def change_root(**fields):
    kubectl("patch", "secret", "old-root", "--type=merge", f"--patch={json.dumps(fields)}")


def is_served(objects):
    try:
        return objects.once.head_bucket(Bucket="old")
    except objects.once.exceptions.ClientError:
        return False


def upgrade():
    restart_by(lambda: patch(OLD, image=None, holdFormat=True))
    assert format_in_use() == 1 and condition(OLD, "Archived")["status"] == "False"
    restart_by(lambda: patch(OLD, image=OLD_IMAGE))
    restart_by(lambda: patch(OLD, image=None, holdFormat=None))
    reaches(OLD, "Archived")
    assert format_in_use() == 2


def rotate_root_key():
    old = secret("old-root")
    values = {
        "REWEAVE_ACCESS_KEY": "second",
        "REWEAVE_SECRET_KEY": "the-second-root-secret",
        "REWEAVE_PREVIOUS_ACCESS_KEY": old["REWEAVE_ACCESS_KEY"],
        "REWEAVE_PREVIOUS_SECRET_KEY": old["REWEAVE_SECRET_KEY"],
    }
    restart_by(lambda: change_root(stringData=values))
    gone = dict.fromkeys(name for name in values if "PREVIOUS" in name)
    restart_by(lambda: change_root(data=gone))


def test_a_cluster_of_the_release_lives_on(installed):
    kubernetes.add_image(OLD_IMAGE, [release.programs() / "reweave-agent"])
    kubectl("label", "nodes", "r1n1", "r2n1", "r3n1", "r4n1", "old=true")
    apply(resource("StorageCluster", "old", **SPEC, image=OLD_IMAGE), resource("Bucket", "old", cluster="old"))
    apply(resource("AccessKey", "old", cluster="old", buckets=[{"name": "old", "rights": "write"}]))
    settle(OLD)
    assert format_in_use() == 1
    objects = Objects("old", "old")
    objects.put(10, 3_000_000)

    with objects.load():
        upgrade()
        rotate_root_key()
    objects.check()

    # The root secret is lost too, so the access key must be sealed again from its own Secret.
    time.sleep(5)
    kubectl("delete", OLD, "--cascade=foreground")
    kubectl("delete", "secret", "old-root")
    pair = ["REWEAVE_ACCESS_KEY=third", "REWEAVE_SECRET_KEY=the-third-root-secret"]
    kubectl("create", "secret", "generic", "old-root", *(f"--from-literal={value}" for value in pair))
    with postgres(kubernetes.CONTROL) as database:
        values = [f"--from-literal=uri={database.url}", f"--from-file=ca.crt={database.authority}"]
        kubectl("create", "secret", "generic", "database", *values)
        apply(resource("StorageCluster", "old", **SPEC | {"catalog": {"postgresSecret": "database"}}))
        reaches(OLD, "Ready", "CatalogLost")
        patch(OLD, catalog={"recover": True})
        reaches(OLD, "Recovered")
        settle(OLD)
        eventually("the key working again", lambda: is_served(objects), pause=1)
        objects.put(5000)
        objects.check()
