"""A second cluster, on a Kubernetes that is less tidy than the README's.

It is installed as Flux would, from resources in the wrong order. The tests take turns on it.
"""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from store import Objects, client, doctor, reweave, secret, settle

from rig import kubernetes
from rig.answers import outcome
from rig.kubectl import (
    NAMESPACE,
    apply,
    condition,
    delete_pods,
    drain,
    get,
    is_ready,
    kubectl,
    patch,
    pods,
    reaches,
    resource,
)
from rig.processes import ENVIRONMENT, ROOT, eventually, free_address
from rig.racks import sh

FIELD = "storagecluster/field"
NODES = ["r1n1", "r2n1", "r3n1", "r4n1"]
# Its pool gives this one two disks, which are file systems of their own.
BIG = NODES[-1]
USER = 1_000_770_000
ROOT_SECRET = "a-root-secret-of-my-own"
PODS = {
    "labels": {"team": "storage"},
    "securityContext": {"runAsUser": USER, "runAsGroup": 0, "fsGroup": USER},
    "env": [{"name": "PASSWORD", "value": "in-a-variable"}],
}
STORAGE = {"storageClassName": "field", "size": "24Mi"}
CLUSTER = resource(
    "StorageCluster",
    "field",
    code="rs-2-1",
    chunkSize="256Ki",
    nodeSelector={"field": "true"},
    storage=STORAGE,
    pools=[{"name": "big", "nodeSelector": {"big": "true"}, "storage": STORAGE | {"volumesPerNode": 2}}],
    pods=PODS,
    catalog={"size": "1Gi", "pods": PODS, "nodeSelector": {"field-etcd": "true"}},
    rootSecret="my-root",
    repair={"deleteGrace": "1s"},
)
BUCKET = resource("Bucket", "field", cluster="field")
KEY = resource("AccessKey", "field", cluster="field", buckets=[{"name": "field", "rights": "write"}])


def offer(node, disk, size="24Mi", **spec):
    kubernetes.on(node, "mkdir", "-p", f"/var/lib/disks/{disk}")
    if node == BIG:
        kubernetes.on(node, "mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", f"/var/lib/disks/{disk}")
    volume = kubernetes.volume(node, disk, "field", size)
    apply(volume | {"spec": volume["spec"] | spec})


def plain_secret(name, **entries):
    metadata = {"name": name, "namespace": NAMESPACE}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": entries}


def health(found):
    """What Argo CD would show."""

    def lua(value):
        if isinstance(value, dict):
            return "{" + ",".join(f"[ {lua(key)} ]={lua(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list):
            return "{" + ",".join(map(lua, value)) + "}"
        return f"[==[{value}]==]" if isinstance(value, str) else json.dumps(value)

    check = ROOT / "charts/reweave/files/argocd-health.lua"
    return sh("lua5.1", "-", stdin=f"obj = {lua(found)}; print(dofile({lua(str(check))}).status)").strip()


@pytest.fixture(scope="module")
def field(installed, tmp_path_factory):
    chart = tmp_path_factory.mktemp("chart")
    (chart / "Chart.yaml").write_text("{apiVersion: v2, name: field, version: 1.0.0}")
    (chart / "templates").mkdir()
    (chart / "templates/all.yaml").write_text("\n---\n".join(map(json.dumps, [KEY, BUCKET, CLUSTER])))
    # It waits as Flux does, by the rules of kstatus.
    helm = subprocess.Popen(["helm", "install", "field", chart, f"--namespace={NAMESPACE}", "--wait", "--timeout=5m"])
    reaches(FIELD, "Accepted", "StorageClassMissing")
    assert {health(get(name)) for name in [FIELD, "bucket/field", "accesskey/field"]} == {"Progressing"}

    apply(kubernetes.storage_class("field") | {"allowVolumeExpansion": True})
    apply(plain_secret("field-tls", **{"tls.crt": "somebody else's", "tls.key": "too"}))
    apply(plain_secret("my-root", REWEAVE_ACCESS_KEY="mine", REWEAVE_SECRET_KEY=ROOT_SECRET))
    for node in NODES[:3]:
        offer(node, "only", "1Gi")
    for disk in "ab":
        offer(BIG, disk)
    kubectl("label", "nodes", *NODES[:3], "field=true", "field-etcd=true")
    kubectl("label", "node", BIG, "big=true")

    # etcd takes the only volume of three nodes, which the doctor sees too.
    missing = reaches(FIELD, "DisksReady", "VolumeMissing")
    assert "etcd" in missing and "r4n1" not in missing and helm.poll() is None
    assert {one["check"] for one in doctor("--cluster=field")[1] if one["level"] == "problem"} >= {"disks", "cluster"}
    for node in NODES[:3]:
        offer(node, "more")

    assert helm.wait() == 0
    objects = Objects("field", "field")
    objects.once.put_object(Bucket="field", Key="first", Body=b"at once")
    settle(FIELD)
    objects.put(10, *[700_000] * 8)
    yield objects
    sh("helm", "uninstall", "field", f"--namespace={NAMESPACE}")
    eventually("its pods going", lambda: not pods("agent", "field"), pause=1)


@pytest.fixture
def objects(field):
    yield field
    settle(FIELD)
    field.check()


def agent(node):
    return pods("agent", "field").get(node)


def claims_of(pod):
    return [
        one["persistentVolumeClaim"]["claimName"] for one in pod["spec"]["volumes"] if "persistentVolumeClaim" in one
    ]


def node_status(name):
    return next((node for node in reweave("status", cluster="field")["nodes"] if node["name"] == name), None)


def test_it_runs_as_the_platform_wants_beside_a_secret_that_is_not_its_own(objects):
    for pod in [*pods("agent", "field").values(), *pods("catalog", "field").values()]:
        assert (pod["status"]["qosClass"], pod["spec"]["priority"]) == ("Burstable", 1_000_000_000)
        assert pod["metadata"]["labels"]["team"] == "storage"
    chunks = list((kubernetes.STATE / "nodes/r1n1/lib/disks/more").rglob("*.chunk"))
    assert {chunk.stat().st_uid for chunk in chunks} == {USER}

    assert "field-tls" in reaches(FIELD, "SecretsOwned", "NameTaken")
    assert secret("field-tls")["tls.crt"] == "somebody else's" and not get("secret", "field-root")

    assert {health(get(name)) for name in [FIELD, "bucket/field", "accesskey/field"]} == {"Healthy"}
    manifests = sh("helm", "get", "manifest", "field", f"--namespace={NAMESPACE}")
    manifests += sh("helm", "get", "manifest", "reweave", f"--namespace={NAMESPACE}")
    assert kubectl("diff", "--server-side", "--filename=-", stdin=manifests) == ""


def read_with_sdks(variables, folder):
    """With only what the Secret has. A call that turned to AWS would end at a proxy that is not there."""
    guards = {"AWS_EC2_METADATA_DISABLED": "true", "HTTPS_PROXY": f"http://{free_address()}", "NO_PROXY": ".svc"}
    modules = Path(shutil.which("reader")).parents[1] / "node_modules"
    environment = {"PATH": ENVIRONMENT["PATH"], "HOME": str(folder), "NODE_PATH": str(modules)} | guards | variables
    assert variables["AWS_ENDPOINT_URL_S3"].endswith(".svc")
    script = """new (require("@aws-sdk/client-s3").S3)({ maxAttempts: 1 }).getObject({ Bucket: "field", Key: "first" })
        .then(async ({ Body }) => console.log(await Body.transformToString()))"""
    commands = [["reader", "field/first"], ["node", "-e", script], ["aws", "s3", "cp", "s3://field/first", "-"]]
    return [subprocess.check_output(command, env=environment, text=True).strip() for command in commands]


def test_sdks_need_only_the_secret_also_one_from_a_template_and_over_tls(objects, tmp_path):
    assert read_with_sdks(secret("field"), tmp_path) == ["at once"] * 3

    hosts = [f"{name}.{NAMESPACE}.svc" for name in ["field-s3", "field-buckets", "*.field-buckets"]]
    sh("reweave", "certs", tmp_path, *(f"--host={host}" for host in hosts))
    apply(
        plain_secret("field-s3", **{name: (tmp_path / name).read_text() for name in ["ca.crt", "tls.crt", "tls.key"]})
    )
    patch(FIELD, s3={"tlsSecret": "field-s3"})
    settle(FIELD)
    names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION", "AWS_ENDPOINT_URL_S3", "ca.crt"]
    template = {"labels": {"team": "a"}, "data": {name: f"$({name})" for name in names}}
    apply(resource("AccessKey", "templated", **KEY["spec"], secretTemplate=template))
    reaches("accesskey/templated", "Ready")

    variables = secret("templated")
    assert sorted(variables) == sorted(names) and variables["AWS_ENDPOINT_URL_S3"].startswith("https://")
    (tmp_path / "offered.crt").write_text(variables.pop("ca.crt"))
    trust = dict.fromkeys(["AWS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"], str(tmp_path / "offered.crt"))
    assert read_with_sdks(variables | trust, tmp_path) == ["at once"] * 3
    kubectl("delete", "accesskey/templated")
    patch(FIELD, s3={"tlsSecret": None})


def test_an_agent_that_is_cut_off_from_the_catalogue_leaves_the_service_and_serves_its_chunks(objects):
    def firewall(action, port):
        rule = ["FORWARD", "-s", address, "-p", "tcp", "--dport", port, "-j", "DROP"]
        kubernetes.on(BIG, "iptables", action, *rule)

    def is_in_service():
        (slice_,) = get("endpointslices", "--selector=kubernetes.io/service-name=field-s3")
        return any(address in one["addresses"] and one["conditions"]["ready"] for one in slice_["endpoints"])

    address = agent(BIG)["status"]["podIP"]
    firewall("-I", "2379")
    eventually("its leaving", lambda: not is_in_service(), pause=1)
    assert (node_status(BIG)["state"], reweave("status", cluster="field")["health"]) == ("up", "healthy")
    objects.put(1000)

    firewall("-I", "7000")
    status, findings = doctor("--cluster=field")
    unreached = [one["message"] for one in findings if one["check"] == "peers"]
    assert status == 1 and len(unreached) == 3 and all(f"does not answer {BIG}" in one for one in unreached)
    for port in ["7000", "2379"]:
        firewall("-D", port)
    eventually("its return", is_in_service, pause=1)


def test_the_doctor_finds_nothing_grave_and_its_bundle_has_no_secret(objects, tmp_path):
    status, findings = doctor("--cluster=field", f"--bundle={tmp_path}/bundle.json")
    assert status == 0, findings
    well = {one["check"] for one in findings if one["level"] == "ok"}
    assert well == {"version", "labels", "code", "clocks", "class", "disks", "etcd", "peers"}

    bundle = (tmp_path / "bundle.json").read_text()
    assert "has joined" in bundle and json.loads(bundle)["status"]["health"] == "healthy"
    for hidden in [ROOT_SECRET, "in-a-variable", secret("field")["AWS_SECRET_ACCESS_KEY"], "PRIVATE KEY"]:
        assert hidden not in bundle


def test_restored_keys_are_adopted_and_one_that_is_applied_again_is_not(objects):
    def works():
        return outcome(objects.once.head_object, Bucket="field", Key="first") == "OK"

    def backed_up(name):
        found = get(name)
        kept = {field: found["metadata"].get(field) for field in ["name", "namespace", "labels", "annotations"]}
        return {key: value for key, value in found.items() if key != "status"} | {"metadata": kept}

    def restore(*found):
        kubectl("create", "--filename=-", stdin="\n".join(map(json.dumps, found)))

    pair = secret("field")
    cluster, key, its_secret = map(backed_up, [FIELD, "accesskey/field", "secret/field"])

    # The key alone, with its Secret.
    kubectl("delete", "accesskey/field", "--cascade=foreground")
    eventually("its revocation", lambda: not works(), pause=1)
    restore(its_secret, key)
    reaches("accesskey/field", "Ready")
    assert works() and secret("field") == pair

    # Everything, with no Secret, and the key long after the cluster.
    kubectl("delete", FIELD, "--cascade=foreground")
    kubectl("delete", "accesskey/field", "--cascade=foreground")
    restore(cluster)
    settle(FIELD)
    assert not works()
    restore(key)
    reaches("accesskey/field", "Ready")
    assert works() and secret("field") == pair

    kubectl("delete", "accesskey/field")
    restore(key)
    objects.s3 = client("field")
    eventually("the old pair's revocation", lambda: not works(), pause=1)
    objects.once = client("field", attempts=1)


def test_a_disk_that_is_missing_or_cannot_be_mounted_stops_no_other(objects):
    def restart():
        delete_pods(agent(BIG)["metadata"]["name"])

    def is_rebuilt():
        return reweave("repair", "--wait", cluster="field")["phase"] == "Succeeded"

    folder = "/var/lib/disks/b"
    before = node_status(BIG)["chunks"]
    kubernetes.on(BIG, "umount", "--lazy", folder)
    restart()
    assert "not mounted" in reaches(FIELD, "DisksReady", "DiskFailed")
    assert kubernetes.on(BIG, "ls", "-A", folder) == ""
    assert 0 < node_status(BIG)["missingChunks"] < before
    assert is_rebuilt()

    kubernetes.on(BIG, "rmdir", folder)
    restart()
    assert f"{BIG}-b" in reaches(FIELD, "DisksReady", "DiskUnmountable")
    eventually("the other disk serving", lambda: (pod := agent(BIG)) and is_ready(pod), pause=1)
    assert node_status(BIG)["missingChunks"] == 0

    # A new disk takes its place.
    offer(BIG, "c")
    kubectl("delete", "pvc", get("pv", f"{BIG}-b")["spec"]["claimRef"]["name"])
    eventually("both disks serving", lambda: node_status(BIG)["capacityBytes"] == 2 * 64 << 20, pause=1)
    reaches(FIELD, "DisksReady")


def test_a_disk_retires_without_its_node_and_is_not_missed(objects):
    claim = get("pv", f"{BIG}-a")["spec"]["claimRef"]["name"]
    objects.put(*[700_000] * 8)
    assert "chunk" in kubernetes.on(BIG, "find", "/var/lib/disks/a", "-name", "*.chunk")
    with objects.load():
        kubectl("annotate", "pvc", claim, "reweave.io/retire=true")
        eventually(
            "its agent doing without it", lambda: (pod := agent(BIG)) and claim not in claims_of(pod), 120, pause=1
        )
        settle(FIELD)
    status = node_status(BIG)
    assert (status["state"], status["missingChunks"], status["capacityBytes"]) == ("up", 0, 64 << 20)


def test_an_added_disk_restarts_its_agent_only_once_the_provisioner_has_made_it(objects):
    def ordered():
        """As a provisioner finds its work."""
        marks = {"volume.kubernetes.io/storage-provisioner": "example.com/made"}
        marks["volume.kubernetes.io/selected-node"] = BIG
        return [claim for claim in get("pvc") if marks.items() <= claim["metadata"].get("annotations", {}).items()]

    def set_disks(count):
        storage = STORAGE | {"storageClassName": "made", "volumesPerNode": count}
        patch(FIELD, pools=[{"name": "made", "nodeSelector": {"big": "true"}, "storage": storage}])

    apply(kubernetes.storage_class("made") | {"provisioner": "example.com/made"})
    set_disks(2)
    settle(FIELD)
    before = agent(BIG)["metadata"]["uid"]

    set_disks(3)
    assert "provisioner" in reaches(FIELD, "DisksReady", "VolumeMissing")
    eventually("the order", ordered, pause=1)
    (claim,) = ordered()
    settle(FIELD)
    assert agent(BIG)["metadata"]["uid"] == before

    reference = {field: claim["metadata"][field] for field in ["namespace", "name", "uid"]}
    offer(BIG, "d", storageClassName="made", claimRef=reference)
    eventually("both disks serving", lambda: node_status(BIG)["capacityBytes"] == 2 * 64 << 20, pause=1)


def test_the_size_limits_a_folder_and_raising_it_grows_the_claims(objects):
    def upload():
        return outcome(objects.once.put_object, Bucket="field", Key=os.urandom(4).hex(), Body=bytes(2_000_000))

    def used(node):
        return int(sh("du", "-sB1", kubernetes.STATE / "nodes" / node / "lib/disks/more").split()[0])

    assert any(upload() != "OK" for _ in range(60))
    assert 16 << 20 < max(map(used, NODES[:3])) <= 24 << 20

    patch(FIELD, storage={"size": "64Mi"})
    settle(FIELD)
    claim = get("pvc", get("pv", "r1n1-more")["spec"]["claimRef"]["name"])
    assert claim["spec"]["resources"]["requests"]["storage"] == "64Mi"
    eventually("room again", lambda: upload() == "OK", pause=1)


def test_maintenance_holds_a_member_and_its_claim_then_stays_until_the_next_is_whole(objects):
    def claims():
        return {claim["metadata"]["name"] for claim in get("pvc", "--selector=reweave.io/cluster=field")}

    def members():
        return {node for node, pod in pods("catalog", "field").items() if is_ready(pod)}

    (old,) = claims_of(pods("catalog", "field")["r1n1"])
    until = time.time() + 15
    patch(FIELD, maintenance=[{"nodes": ["r1n1"], "until": time.strftime("%FT%TZ", time.gmtime(until))}])
    assert "r1n1 until" in reaches(FIELD, "InMaintenance")
    offer("r4n2", "etcd", "1Gi")
    kubectl("label", "node", "r4n2", "field-etcd=true")
    kubectl("label", "node", "r1n1", "field-etcd-")
    while time.time() < until - 3:
        assert "r1n1" in members()
        time.sleep(1)

    eventually("the old claim going", lambda: old not in claims(), 120, pause=0.2)
    assert members() == {"r2n1", "r3n1", "r4n2"} and not condition(FIELD, "InMaintenance")


def test_a_node_whose_disks_die_is_emptied_before_it_drains_and_one_that_the_code_needs_waits(objects):
    def drain_agent(node):
        return drain(node, "--pod-selector=reweave.io/cluster=field,app.kubernetes.io/component=agent")

    patch(FIELD, storage={"ephemeral": True})
    settle(FIELD)
    with objects.load():
        first = drain_agent("r1n1")
        while first.poll() is None:
            assert reweave("status", cluster="field")["stripes"]["degraded"] == 0
        assert first.returncode == 0 and (node_status("r1n1") or {"chunks": 0})["chunks"] == 0

        second = drain_agent("r2n1")
        assert "another node" in reaches(FIELD, "Drainable", "TooFewFailureDomains")
        time.sleep(6)
        assert second.poll() is None and is_ready(agent("r2n1"))
        second.terminate()
        kubectl("uncordon", "r1n1", "r2n1")
