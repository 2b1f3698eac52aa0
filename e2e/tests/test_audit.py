"""The audit log."""

import base64
import json

from rig.answers import outcome
from rig.cluster import Dev
from rig.issuer import Issuer, assume
from rig.processes import SECRET_KEY, eventually, fetch

NAME = 'a"\n{"status": 200}'
LONG = "k" * 3000
OBJECT = {"Bucket": "data", "Key": NAME}
OWN_KEY = "the client's own 32 bytes of key"


def lines_of(file):
    return [json.loads(line) for line in file.read_text().splitlines(keepends=True) if line.endswith("\n")]


def test_each_request_has_one_line_that_says_who_did_what_and_holds_no_secret(tmp_path):
    log = tmp_path / "audit.log"
    with Dev(tmp_path, f"--audit-log={log}") as cluster:
        root, issuer = cluster.client(signature_version="s3v4"), Issuer(tmp_path)
        root.create_bucket(Bucket="data")
        keys = cluster.put_key("app", "write")
        issuer.introduce_to(cluster)
        cluster.run("key", "put", "role", "--grant=data=read", f"--trust={issuer.url}=pod")
        cluster.client(keys=keys).put_object(**OBJECT, SSECustomerAlgorithm="AES256", SSECustomerKey=OWN_KEY)
        token = issuer.token("pod")
        session = assume(cluster, "role", token)
        outcome(cluster.client(keys=session).delete_object, **OBJECT)
        outcome(cluster.client(keys=(keys[0], "wrong")).get_object, **OBJECT)
        outcome(cluster.client(keys=(keys[1], keys[0])).get_object, **OBJECT)
        outcome(cluster.client(keys=()).get_object, **OBJECT)
        signed = root.generate_presigned_url("list_objects_v2", {"Bucket": "data"})
        fetch(signed)
        root.delete_objects(Bucket="data", Delete={"Objects": [{"Key": "gone", "VersionId": "null"}, {"Key": LONG}]})
        fetch(f"http://{cluster.admin}/v1/keys")

        role, user = (f"arn:aws:iam::000000000000:{name}" for name in ["role/role", "user/app"])
        gone = {"key": "gone", "version": "null", "result": "Deleted"}
        expected = [
            {"api": "s3", "operation": "CreateBucket", "caller": "root", "bucket": "data", "status": 200},
            {"api": "admin", "operation": "PUT", "caller": "root", "target": "/v1/keys/app", "status": 200},
            {"api": "admin", "operation": "PUT", "status": 200},
            {"api": "admin", "target": "/v1/keys/role"},
            {"operation": "PutObject", "caller": user, "accessKey": keys[0], "key": NAME, "status": 200},
            {"api": "sts", "subject": "pod", "target": role, "accessKey": session[0], "status": 200},
            {"operation": "DeleteObject", "caller": role, "subject": "pod", "status": 403, "error": "AccessDenied"},
            {"caller": None, "key": NAME, "error": "SignatureDoesNotMatch"},
            {"caller": None, "accessKey": None, "error": "InvalidAccessKeyId"},
            {"operation": "GetObject", "caller": "anonymous", "status": 403},
            {"operation": "ListObjectsV2", "caller": "root", "status": 200},
            {"operation": "DeleteObjects", "objects": [gone, {"key": LONG[:2048], "result": "KeyTooLongError"}]},
            {"api": "admin", "caller": None, "status": 401},
        ]
        eventually("the last line", lambda: lines_of(log)[-1]["status"] == 401)
        lines = lines_of(log)
        assert [
            {name: line.get(name) for name in wanted} for line, wanted in zip(lines, expected, strict=True)
        ] == expected
        assert all(line["source"] == "127.0.0.1" and line["time"].endswith("Z") for line in lines)
        secrets = [SECRET_KEY, keys[1], *session[1:], token.split(".")[2], signed.split("Signature=")[1]]
        assert not any(secret in log.read_text() for secret in [*secrets, base64.b64encode(OWN_KEY.encode()).decode()])

        log.rename(tmp_path / "rotated")
        eventually("a new file", lambda: root.list_buckets() and log.exists() and lines_of(log))
