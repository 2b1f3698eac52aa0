"""These come last: they narrow the operator's rights, and then delete its namespace."""

import subprocess

from store import MAIN, client, install, settle

from rig.answers import outcome
from rig.kubectl import NAMESPACE, apply, get, kubectl, patch, reaches, resource
from rig.processes import eventually


def may_read_secrets(namespace):
    account = f"--as=system:serviceaccount:{NAMESPACE}:reweave-operator"
    question = ["kubectl", "auth", "can-i", "get", "secrets", account, f"--namespace={namespace}"]
    return subprocess.run(question, stdout=subprocess.DEVNULL).returncode == 0


def test_an_operator_that_is_kept_to_some_namespaces_serves_those_and_reads_no_others_secrets(objects):
    kubectl("create", "namespace", "team")
    install(settings=[f"namespaces={{{NAMESPACE},team}}", "ingress.enabled=true", "ingress.hosts={s3.example}"])
    assert list(map(may_read_secrets, [NAMESPACE, "team", "default"])) == [True, True, False]
    assert get("ingress", "main-s3")["spec"]["rules"][0]["http"]["paths"][0]["backend"]["service"]["name"] == "main-s3"

    patch(MAIN, allowedNamespaces=["team"])
    elsewhere = {"cluster": "main", "clusterNamespace": NAMESPACE}
    apply(resource("Bucket", "team", "team", **elsewhere, deletionPolicy="Destroy"))
    apply(resource("AccessKey", "team", "team", **elsewhere, buckets=[{"name": "team", "rights": "write"}]))
    team = client("team", "team", attempts=1)
    team.put_object(Bucket="team", Key="a")

    # That takes the operator's rights there away.
    kubectl("delete", "namespace", "team", "--timeout=60s")
    eventually("the key being revoked", lambda: outcome(team.list_buckets) == "InvalidAccessKeyId", pause=1)
    settle()


def test_the_operators_own_namespace_goes_though_its_resources_are_to_be_destroyed(installed):
    patch(MAIN, deletionPolicy="Destroy")
    patch("bucket/photos", deletionPolicy="Destroy")
    for name in [MAIN, "bucket/photos"]:
        reaches(name, "Ready")
        assert get(name)["metadata"]["finalizers"]
    kubectl("delete", "namespace", NAMESPACE, "--wait=false")
    eventually("its going", lambda: not get("namespace", NAMESPACE), 120, pause=1)
