"""Teams that share the cluster, with no static key."""

import base64
import json
import os
import shutil
import subprocess
from pathlib import Path

from store import MAIN, client, install, reweave, secret, settle

from rig import kubernetes
from rig.answers import outcome
from rig.kubectl import NAMESPACE, apply, get, kubectl, patch, pods, reaches, resource
from rig.processes import ENVIRONMENT, eventually
from rig.racks import sh

READER = "localhost/reader:first"


def read_in_pod(name, account, *paths):
    """As the manual has it, with the role's Secret and a token for the audience `reweave`."""
    container = {
        "name": "reader",
        "image": READER,
        "command": ["reader", *paths],
        "envFrom": [{"secretRef": {"name": "reports"}}],
        "env": [{"name": "AWS_EC2_METADATA_DISABLED", "value": "true"}],
        "volumeMounts": [{"name": "token", "mountPath": "/var/run/secrets/reweave.io"}],
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    token = {"serviceAccountToken": {"audience": "reweave", "path": "token"}}
    spec = {
        "serviceAccountName": account,
        "restartPolicy": "Never",
        "containers": [container],
        "volumes": [{"name": "token", "projected": {"sources": [token]}}],
        "securityContext": {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
    }
    apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "namespace": NAMESPACE}, "spec": spec})
    eventually("its end", lambda: get("pod", name)["status"]["phase"] in ("Succeeded", "Failed"), 120, pause=1)
    printed = kubectl("logs", name)
    kubectl("delete", "pod", name)
    return printed.split()


def test_a_pod_reads_its_bucket_with_only_its_service_account(objects):
    kubernetes.add_image(READER, [Path(shutil.which("reader"))])
    for account in ["reports", "stranger"]:
        kubectl("create", "serviceaccount", account)
    apply(resource("Bucket", "reports", cluster="main", deletionPolicy="Destroy", quota="1Ki"))
    grant = {"cluster": "main", "buckets": [{"name": "reports", "rights": "write"}]}
    apply(resource("AccessKey", "reports", serviceAccounts=["reports"], **grant))
    apply(resource("AccessKey", "filler", **grant))
    reaches("bucket/reports", "Ready")
    reaches("accesskey/reports", "Ready")
    assert "AWS_SECRET_ACCESS_KEY" not in secret("reports")

    filler = client("filler")
    filler.put_object(Bucket="reports", Key="a", Body=b"figures")
    assert read_in_pod("own", "reports", "reports/a", "photos/1") == ["figures", "AccessDenied"]
    assert read_in_pod("stranger", "stranger", "reports/a") == ["AccessDenied"]

    assert outcome(filler.put_object, Bucket="reports", Key="b", Body=bytes(1024)) == "QuotaExceeded"
    filler.put_object(Bucket="reports", Key="b", Body=bytes(3))
    eventually("its usage", lambda: get("bucket/reports")["status"].get("bytes") == 10, 5, pause=0.5)

    denial = {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::reports/*"}
    patch("bucket/reports", policy=json.dumps({"Statement": denial}))
    reaches("bucket/reports", "Ready")
    assert outcome(filler.put_object, Bucket="reports", Key="c") == "AccessDenied"

    # The cluster has no such key, which must not leave uploads in the clear.
    patch("bucket/reports", policy="", encryption="missing")
    assert "missing" in reaches("bucket/reports", "Ready", "InvalidSpec")
    assert filler.get_bucket_encryption(Bucket="reports")["ServerSideEncryptionConfiguration"]["Rules"]
    assert outcome(filler.put_object, Bucket="reports", Key="c") == "KMS.NotFoundException"

    old_pair = secret("filler")
    patch("accesskey/filler", rotation={"generation": 1})
    rotated = client("filler")
    assert secret("filler") != old_pair
    assert [outcome(s3.get_object, Bucket="reports", Key="a") for s3 in [filler, rotated]] == ["OK", "OK"]
    kubectl("delete", "accesskey/reports", "accesskey/filler", "bucket/reports")


def test_encryption_is_turned_on_and_the_authority_replaced_with_no_failed_request(objects):
    def encryption():
        return objects.s3.put_object(Bucket="photos", Key="probe", Body=b"a").get("ServerSideEncryption")

    line = base64.b64encode(os.urandom(32)).decode()
    kubectl("create", "secret", "generic", "master-keys", f"--from-literal=default={line}")
    leaked = secret("main-tls")["ca.crt"]
    with objects.load():
        encrypted = {"masterKeySecret": "master-keys", "defaultKey": "default"}
        patch(MAIN, authorityGeneration=1, s3={"encryption": encrypted, "publicAccess": "Forbid", "auditLog": True})
        eventually("a new authority", lambda: get(MAIN)["status"].get("authorityGeneration") == 1, 900, pause=3)
        settle()
    assert leaked not in secret("main-tls")["ca.crt"]

    assert encryption() == "AES256"
    assert [(key["name"], key["current"]) for key in reweave("encryption", "keys")] == [("default", True)]
    assert outcome(objects.s3.put_object, Bucket="photos", Key="probe", ACL="public-read") == "AccessDenied"
    logs = (kubectl("logs", pod["metadata"]["name"]) for pod in pods("agent").values())
    assert any('"key":"probe"' in log for log in logs)
    objects.s3.delete_object(Bucket="photos", Key="probe")

    def audited():
        log = kubectl("logs", get(MAIN)["status"]["coordinator"]["name"])
        lines = [json.loads(line) for line in log.splitlines() if line.startswith('{"time"')]
        return {(line["cluster"], line["operation"]) for line in lines}

    patch(MAIN, s3={"bucketMetrics": True})
    apply(resource("RepairJob", "audited", cluster="main", dryRun=True))
    reaches("repairjob/audited", "Accepted")
    kubectl("delete", "repairjob/audited")
    operations = ["GET", "ApplyStorageCluster", "ApplyRepairJob", "CancelJob"]
    eventually("their lines", lambda: audited() >= {(f"{NAMESPACE}/main", name) for name in operations}, pause=1)


def test_with_a_certificate_the_operator_takes_credentials_only_over_tls_or_a_forwarded_port(objects, tmp_path):
    def leader():
        pod = get("pod", get(MAIN)["status"]["coordinator"]["name"])
        return pod and "--admin-tls-dir=/admin-tls" in pod["spec"]["containers"][0]["args"] and pod["status"]["podIP"]

    def status(scheme, *flags):
        address = f"{scheme}://{leader().replace('.', '-')}.{domain}:9001/clusters/{NAMESPACE}/main"
        command = ["reweave", "status", f"--admin={address}", *flags]
        return subprocess.run(command, env=ENVIRONMENT | secret("main-root"), capture_output=True, text=True)

    domain = f"reweave-operator.{NAMESPACE}.svc.cluster.local"
    sh("reweave", "certs", tmp_path, f"--host=*.{domain}")
    kubectl("create", "secret", "tls", "admin-tls", f"--cert={tmp_path}/tls.crt", f"--key={tmp_path}/tls.key")
    install(settings=["admin.tlsSecret=admin-tls"])
    eventually("a leader with the certificate", leader, pause=1)

    eventually("its answer", lambda: status("https", f"--admin-ca={tmp_path}/ca.crt").returncode == 0, pause=1)
    assert "only over TLS" in status("http").stderr
    assert reweave("status")["stripes"]["total"] > 0
