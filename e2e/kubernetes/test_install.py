"""The chart, the operator's own comings and goings, and specs that cannot work."""

import json
import time

import pytest
from store import IMAGE, MAIN, Objects, client, install, readme_resources, reweave, secret, settle

from rig.kubectl import NAMESPACE, apply, delete_pods, drain, get, is_ready, kubectl, patch, pods, reaches, resource
from rig.kubernetes import AUDIT_LOG
from rig.processes import ROOT, eventually
from rig.racks import sh

OWN = "--selector=reweave.io/cluster=main"


def test_the_readme_gives_a_cluster_with_its_catalogue_in_three_racks(objects):
    assert "healthy 12/12 rs-6-3" in " ".join(kubectl("get", MAIN).split())
    assert len({node[:2] for node in pods("catalog")}) == 3
    assert reweave("status")["stripes"]["total"] > 20
    assert "Ready" in kubectl("events", f"--for={MAIN}")
    assert "*" not in json.dumps(get("clusterrole", "reweave-operator")["rules"])


def test_the_image_runs_the_cli_with_a_folder_to_write_in(installed):
    command = ["--restart=Never", f"--image={IMAGE}:first", "--namespace=default", "--", "reweave", "certs", "/tmp/tls"]
    sh("kubectl", "run", "cli", *command)
    kubectl("wait", "pod/cli", "--for=jsonpath={.status.phase}=Succeeded", "--namespace=default")
    assert "/tmp/tls" in kubectl("logs", "cli", "--namespace=default")
    kubectl("delete", "pod/cli", "--namespace=default")


def test_a_settled_cluster_causes_no_writes(objects):
    # What earlier tests have left is compacted at some later time, and the status shows a job while it runs.
    for _ in range(4):
        jobs = reweave("job", "list")
        time.sleep(3)
        eventually("the status showing no job", lambda: not get(MAIN)["status"].get("jobs"), pause=1)
        before = len(AUDIT_LOG.read_text().splitlines())
        # Longer than a settled cluster's reconciler rests.
        time.sleep(20)
        writes = [json.loads(line) for line in AUDIT_LOG.read_text().splitlines()[before:]]
        if reweave("job", "list") == jobs:
            break
    else:
        pytest.fail("jobs keep starting in a cluster that nobody uses")
    own = [write for write in writes if write["user"]["username"].endswith(":reweave-operator")]
    assert {write["objectRef"]["resource"] for write in own} == {"leases"}


def test_without_the_operator_clients_work_and_pods_come_back(objects):
    kubectl("scale", "deployment/reweave-operator", "--replicas=0")
    eventually("the operator stopping", lambda: not pods("operator"))
    with objects.load():
        old = pods("agent")["r2n2"]["metadata"]
        delete_pods(old["name"])
        eventually("its return", lambda: (pod := pods("agent").get("r2n2")) and is_ready(pod))
    assert pods("agent")["r2n2"]["metadata"]["uid"] != old["uid"]
    kubectl("scale", "deployment/reweave-operator", "--replicas=2")
    kubectl("rollout", "status", "deployment/reweave-operator")
    names = kubectl("get", "pods", "--selector=app.kubernetes.io/component=operator")
    eventually("a leader", lambda: get(MAIN)["status"]["coordinator"]["name"] in names)


def test_all_pods_deleted_at_once_come_back(objects):
    delete_pods(*(pod["metadata"]["name"] for pod in get("pods")))
    eventually("their return", lambda: sum(map(is_ready, get("pods") or [])) == 12 + 3 + 2, 180, pause=1)
    names = kubectl("get", "pods")
    eventually("a leader", lambda: get(MAIN)["status"]["coordinator"]["name"] in names)


def test_data_and_keys_outlast_the_resources_and_the_chart(objects, tmp_path):
    def kept():
        return {claim["metadata"]["uid"] for claim in get("pvc")}, secret("main-root"), secret("photos-app")

    before, spec = kept(), get(MAIN)["spec"]
    # The last policy counts, even if the operator has had no time to act on it.
    patch(MAIN, deletionPolicy="Destroy")
    eventually("the claims being owned", lambda: all("ownerReferences" in one["metadata"] for one in get("pvc", OWN)))
    kubectl("scale", "deployment/reweave-operator", "--replicas=0")
    eventually("the operator stopping", lambda: not pods("operator"))
    patch(MAIN, deletionPolicy="Retain")
    kubectl("delete", "bucket/photos", MAIN, "--wait=false")
    kubectl("scale", "deployment/reweave-operator", "--replicas=2")
    eventually("its deletion", lambda: not get(MAIN))
    sh("helm", "uninstall", "reweave", f"--namespace={NAMESPACE}", "--wait")
    eventually("the pods going", lambda: not get("pods"), 120, pause=1)
    sh("helm", "package", ROOT / "charts/reweave", f"--destination={tmp_path}")
    install(*tmp_path.glob("*.tgz"))
    kubectl("apply", "--filename=-", stdin=readme_resources())
    patch(MAIN, **spec)
    settle()
    reaches("bucket/photos", "Ready")
    assert kept() == before


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"code": "raid-5"}, "spec.code"),
        ({"failureDomain": "zone"}, "cannot change"),
        ({"storage": {"storageClassName": "other"}}, "cannot change"),
        ({"catalog": {"members": 1}}, "cannot change"),
        ({"catalog": {"recover": True, "restoreFrom": "s3://a/b"}}, "either restoreFrom or recover"),
        ({"repair": {"after": "soon"}}, "spec.repair.after"),
        ({"repair": {"method": "magic"}}, "Unsupported value"),
    ],
)
def test_the_api_server_refuses(installed, change, error):
    with pytest.raises(RuntimeError, match=error):
        patch(MAIN, **change)


def test_a_spec_that_cannot_work_gets_a_condition_and_changes_nothing(objects):
    def state():
        return {(pod["metadata"]["uid"], pod["status"]["containerStatuses"][0]["restartCount"]) for pod in get("pods")}

    before, spec = state(), get(MAIN)["spec"]
    for change, reason, remedy in [
        ({"code": "rs-12-2"}, "TooFewFailureDomains", "add racks"),
        ({"code": "rdp-4"}, "InvalidSpec", "prime"),
        ({"nodeSelector": {"reweave.io/storage": "typo"}}, "NoNodes", "label"),
        ({"storage": {"storageClassName": "none", "size": "1Gi"}}, "StorageClassMissing", "create it"),
    ]:
        apply(resource("StorageCluster", "wrong", **spec | change))
        assert remedy in reaches("storagecluster/wrong", "Accepted", reason)
        kubectl("delete", "storagecluster/wrong")
        if "storage" not in change:
            patch(MAIN, **change)
            reaches(MAIN, "Accepted", reason)
            objects.put(1000)
            patch(MAIN, **spec)
    apply(resource("RepairJob", "unknown", cluster="main", nodes=["r9n9"]))
    assert 'no node "r9n9"' in reaches("repairjob/unknown", "Failed", "Refused")
    kubectl("delete", "repairjob/unknown")
    assert (state(), get("pvc", "--selector=reweave.io/cluster=wrong")) == (before, None)


def test_the_examples_are_accepted_and_the_trial_runs(installed):
    for example in (ROOT / "examples").iterdir():
        kubectl("create", "--dry-run=server", f"--filename={example}", "--namespace=default")
    kubectl("label", "node", "client", "reweave.io/trial=true")
    kubectl("apply", f"--filename={ROOT / 'examples/one-node.yaml'}")
    settle("storagecluster/trial")
    apply(resource("Bucket", "trial", cluster="trial"))
    apply(resource("AccessKey", "trial", cluster="trial", buckets=[{"name": "trial", "rights": "write"}]))
    trial = Objects("trial", "trial")
    trial.put(10, 3_000_000)
    trial.check()
    kubectl("delete", "storagecluster/trial", "bucket/trial", "accesskey/trial")
    eventually("its destruction", lambda: not get("pvc,secrets", "--selector=reweave.io/cluster=trial"), pause=1)


def test_an_empty_cluster_drains_and_an_xor_code_tolerates_two_domains(installed):
    nodes = ["r1n2", "r1n3", "r2n2", "r2n3", "r3n2", "r3n3", "r4n3"]
    kubectl("label", "nodes", *nodes, "xor=true")
    spec = {"code": "liber8tion-4", "failureDomain": "node", "tolerate": 2, "nodeSelector": {"xor": "true"}}
    spec |= {"storage": {"storageClassName": "local", "size": "1Gi"}, "deletionPolicy": "Destroy"}
    apply(resource("StorageCluster", "xor", **spec, catalog={"members": 1, "nodeSelector": {"catalog": "xor"}}))
    kubectl("label", "node", "r4n2", "catalog=xor")
    settle("storagecluster/xor")
    assert drain("r1n2", "--pod-selector=reweave.io/cluster=xor").wait() == 0
    kubectl("uncordon", "r1n2")
    apply(resource("Bucket", "xor", cluster="xor"))
    apply(resource("AccessKey", "xor", cluster="xor", buckets=[{"name": "xor", "rights": "write"}]))
    eventually("its return", lambda: sum(map(is_ready, pods("agent", "xor").values())) == 7, pause=1)
    settle("storagecluster/xor")
    xor = Objects("xor", "xor")
    xor.put(*[2_000_000] * 4)

    def lose(*lost):
        kubectl("cordon", *lost)
        delete_pods(*(pods("agent", "xor")[node]["metadata"]["name"] for node in lost))

    fullest = sorted(reweave("status", cluster="xor")["nodes"], key=lambda node: -node["bytes"])
    first, second, third = (node["name"] for node in fullest[:3])
    lose(first)
    apply(resource("RepairJob", "xor", cluster="xor"))
    reaches("repairjob/xor", "Complete")
    status = get("repairjob/xor")["status"]
    assert 0 < status["readBytes"] <= 4 * status["bytes"]
    lose(second, third)
    xor.check()
    kubectl("uncordon", *nodes)
    kubectl("delete", "storagecluster/xor", "bucket/xor", "accesskey/xor", "repairjob/xor")
    eventually("its pods going", lambda: not get("pods", "--selector=reweave.io/cluster=xor"), pause=1)


def test_keys_open_only_the_buckets_of_their_namespace(objects):
    kubectl("create", "namespace", "guest")
    elsewhere = {"cluster": "main", "clusterNamespace": NAMESPACE}
    grants = [{"name": "notes", "rights": "write"}]
    apply(resource("Bucket", "notes", "guest", **elsewhere, deletionPolicy="Destroy"))
    apply(resource("AccessKey", "app", "guest", **elsewhere, buckets=grants))
    assert "allowedNamespaces" in reaches("accesskey/app", "Ready", "NamespaceNotAllowed", "guest")
    patch(MAIN, allowedNamespaces=["guest"])
    guest = client("app", "guest", attempts=1)
    guest.put_object(Bucket="notes", Key="a", Body=b"mine")

    def refused(bucket):
        try:
            return not guest.list_objects_v2(Bucket=bucket)
        except guest.exceptions.ClientError as error:
            return error.response["ResponseMetadata"]["HTTPStatusCode"] == 403

    apply(resource("Bucket", "photos", "guest", **elsewhere, deletionPolicy="Destroy"))
    apply(resource("AccessKey", "app", "guest", **elsewhere, buckets=[*grants, {"name": "photos", "rights": "owner"}]))
    reaches("bucket/photos", "Ready", "NameTaken", "guest")
    reaches("accesskey/app", "Ready", "BucketMissing", "guest")
    assert refused("photos") and not refused("notes")
    kubectl("delete", "accesskey/app", "bucket/photos", "--namespace=guest")
    eventually("the key being revoked", lambda: refused("notes"))
    kubectl("delete", "namespace", "guest")
