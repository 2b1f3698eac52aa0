"""Every operation with every kind of caller, against a table."""

import json
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import pytest
from botocore.exceptions import ClientError

from rig.cluster import Dev
from rig.issuer import Issuer, assume
from rig.processes import ROOT

BUCKET = {"Bucket": "data"}
OBJECT = BUCKET | {"Key": "object"}
RIGHTS = ["any key", "read", "write", "owner", "root"]

TAGS = {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}}
CORS = {"CORSConfiguration": {"CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["*"]}]}}
RULES = {"LifecycleConfiguration": {"Rules": [{"Status": "Enabled", "Prefix": "tmp/", "Expiration": {"Days": 1}}]}}
BLOCK = {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}}
DEFAULT = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}
ENCRYPTION = {"ServerSideEncryptionConfiguration": DEFAULT}
IDLE = {"Effect": "Deny", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::data/none"}
POLICY = {"Policy": json.dumps({"Statement": IDLE})}
RETENTION = {"Retention": {"Mode": "GOVERNANCE", "RetainUntilDate": datetime.now(UTC) + timedelta(days=1)}}
HOLD = {"LegalHold": {"Status": "OFF"}}
OWNERSHIP = {"OwnershipControls": {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}}


def after(operation, arguments):
    """Root does this first."""
    return lambda root: getattr(root, operation)(**arguments) and {}


def upload(root):
    return {"UploadId": root.create_multipart_upload(**OBJECT)["UploadId"]}


def upload_with_part(root):
    started = upload(root)
    tag = root.upload_part(**OBJECT, **started, PartNumber=1, Body=b"part")["ETag"]
    return started | {"MultipartUpload": {"Parts": [{"PartNumber": 1, "ETag": tag}]}}


def without_new_bucket(root):
    root.create_bucket(Bucket="new")
    root.delete_bucket(Bucket="new")
    return {}


@dataclass
class Row:
    """The least right that may do it, and the actions that a policy needs to allow."""

    right: str
    actions: str
    arguments: dict = field(default_factory=lambda: BUCKET)
    prepare: Callable = lambda root: {}
    answer: str = "OK"


PART = OBJECT | {"PartNumber": 1}
SOURCE = {"CopySource": "data/source"}
TABLE = {
    "abort_multipart_upload": Row("write", "AbortMultipartUpload", OBJECT, upload),
    "complete_multipart_upload": Row("write", "PutObject", OBJECT, upload_with_part),
    "copy_object": Row("write", "PutObject GetObject", OBJECT | SOURCE),
    "create_bucket": Row("root", "CreateBucket", {"Bucket": "new"}, without_new_bucket),
    "create_multipart_upload": Row("write", "PutObject", OBJECT),
    "delete_bucket": Row("owner", "DeleteBucket", answer="BucketNotEmpty"),
    "delete_bucket_cors": Row("owner", "PutBucketCORS"),
    "delete_bucket_encryption": Row("owner", "PutEncryptionConfiguration"),
    "delete_bucket_lifecycle": Row("owner", "PutLifecycleConfiguration"),
    "delete_bucket_policy": Row("owner", "DeleteBucketPolicy"),
    "delete_bucket_tagging": Row("owner", "PutBucketTagging"),
    "delete_object": Row("write", "DeleteObject", OBJECT),
    "delete_object_tagging": Row("write", "DeleteObjectTagging", OBJECT),
    "delete_objects": Row("write", "DeleteObject", BUCKET | {"Delete": {"Objects": [{"Key": "object"}]}}),
    "delete_public_access_block": Row("owner", "PutBucketPublicAccessBlock"),
    "get_bucket_acl": Row("read", "GetBucketAcl"),
    "get_bucket_cors": Row("read", "GetBucketCORS", BUCKET, after("put_bucket_cors", BUCKET | CORS)),
    "get_bucket_encryption": Row(
        "read", "GetEncryptionConfiguration", answer="ServerSideEncryptionConfigurationNotFoundError"
    ),
    "get_bucket_lifecycle_configuration": Row(
        "read", "GetLifecycleConfiguration", BUCKET, after("put_bucket_lifecycle_configuration", BUCKET | RULES)
    ),
    "get_bucket_location": Row("read", "GetBucketLocation"),
    "get_bucket_ownership_controls": Row("read", "GetBucketOwnershipControls"),
    "get_bucket_policy": Row("owner", "GetBucketPolicy", BUCKET, after("put_bucket_policy", BUCKET | POLICY)),
    "get_bucket_policy_status": Row("read", "GetBucketPolicyStatus"),
    "get_bucket_tagging": Row("read", "GetBucketTagging", BUCKET, after("put_bucket_tagging", BUCKET | TAGS)),
    "get_bucket_versioning": Row("read", "GetBucketVersioning"),
    "get_object": Row("read", "GetObject", OBJECT),
    "get_object_acl": Row("read", "GetObjectAcl", OBJECT),
    "get_object_attributes": Row("read", "GetObjectAttributes GetObject", OBJECT | {"ObjectAttributes": ["ETag"]}),
    "get_object_legal_hold": Row("read", "GetObjectLegalHold", OBJECT, after("put_object_legal_hold", OBJECT | HOLD)),
    "get_object_lock_configuration": Row("read", "GetBucketObjectLockConfiguration"),
    "get_object_retention": Row(
        "read", "GetObjectRetention", OBJECT, after("put_object_retention", OBJECT | RETENTION)
    ),
    "get_object_tagging": Row("read", "GetObjectTagging", OBJECT),
    "get_public_access_block": Row(
        "read", "GetBucketPublicAccessBlock", BUCKET, after("put_public_access_block", BUCKET | BLOCK)
    ),
    "head_bucket": Row("read", "ListBucket"),
    "head_object": Row("read", "GetObject", OBJECT),
    "list_buckets": Row("any key", "ListAllMyBuckets", {}),
    "list_multipart_uploads": Row("read", "ListBucketMultipartUploads"),
    "list_object_versions": Row("read", "ListBucketVersions"),
    "list_objects": Row("read", "ListBucket"),
    "list_objects_v2": Row("read", "ListBucket"),
    "list_parts": Row("read", "ListMultipartUploadParts", OBJECT, upload),
    "put_bucket_acl": Row("owner", "PutBucketAcl", BUCKET | {"ACL": "private"}),
    "put_bucket_cors": Row("owner", "PutBucketCORS", BUCKET | CORS),
    "put_bucket_encryption": Row("owner", "PutEncryptionConfiguration", BUCKET | ENCRYPTION),
    "put_bucket_lifecycle_configuration": Row("owner", "PutLifecycleConfiguration", BUCKET | RULES),
    "put_bucket_ownership_controls": Row("owner", "PutBucketOwnershipControls", BUCKET | OWNERSHIP),
    "put_bucket_policy": Row("owner", "PutBucketPolicy", BUCKET | POLICY),
    "put_bucket_tagging": Row("owner", "PutBucketTagging", BUCKET | TAGS),
    "put_bucket_versioning": Row(
        "owner", "PutBucketVersioning", BUCKET | {"VersioningConfiguration": {"Status": "Enabled"}}
    ),
    "put_object": Row("write", "PutObject", OBJECT | {"Body": b"new"}),
    "put_object_acl": Row("write", "PutObjectAcl", OBJECT | {"ACL": "private"}),
    "put_object_legal_hold": Row("write", "PutObjectLegalHold", OBJECT | HOLD),
    "put_object_lock_configuration": Row(
        "owner",
        "PutBucketObjectLockConfiguration",
        BUCKET | {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}},
    ),
    "put_object_retention": Row("write", "PutObjectRetention", OBJECT | RETENTION),
    "put_object_tagging": Row("write", "PutObjectTagging", OBJECT | TAGS),
    "put_public_access_block": Row("owner", "PutBucketPublicAccessBlock", BUCKET | BLOCK),
    "upload_part": Row("write", "PutObject", PART | {"Body": b"part"}, upload),
    "upload_part_copy": Row("write", "PutObject GetObject", PART | SOURCE, upload),
}
# These also take a version, and then need the action for versions.
FOR_VERSIONS = ["delete_object", "delete_object_tagging", "get_object", "get_object_acl", "get_object_tagging"]
FOR_VERSIONS += ["head_object", "put_object_acl", "put_object_tagging"]


def answer(s3, operation, arguments):
    try:
        reply = getattr(s3, operation)(**arguments)
    except ClientError as error:
        # The answer to a HEAD has no body.
        return {"400": "ExpiredToken", "403": "AccessDenied"}.get(code := error.response["Error"]["Code"], code)
    return reply.get("Errors", [{"Code": "OK"}])[0]["Code"]


def with_policy(cluster, name, effect, actions, *flags):
    statement = {"Effect": effect, "Action": [f"s3:{action}" for action in actions], "Resource": "*"}
    (cluster.folder / "policy.json").write_text(json.dumps({"Statement": statement}))
    return with_key(cluster, name, f"--policy={cluster.folder / 'policy.json'}", *flags)


def with_key(cluster, name, *flags):
    key = cluster.run("key", "put", name, *flags)
    return cluster.client(keys=(key["accessKey"], key["secretKey"]))


def with_session(cluster, issuer, right, **more):
    cluster.run("key", "put", f"{right}-role", f"--grant=data={right}", f"--trust={issuer.url}=app")
    return cluster.client(keys=assume(cluster, f"{right}-role", issuer.token("app"), **more))


@pytest.fixture
def cluster(tmp_path):
    with Dev(tmp_path) as cluster:
        root = cluster.client()
        root.create_bucket(**BUCKET, ObjectLockEnabledForBucket=True)
        root.create_bucket(Bucket="other")
        root.put_object(**BUCKET, Key="source", Body=b"source")
        yield cluster


def test_every_operation_that_is_served_has_a_row():
    dispatch = (ROOT / "crates/s3/src/ops/dispatch.rs").read_text()
    served = dict(re.findall(r"^    (\w+)\(\w+\) -> \w+\s+= [\w:]+, needs (\w+) ", dispatch, re.MULTILINE))
    assert len(served) == dispatch.count(", needs ") - 1
    assert served == {operation: row.actions.split()[0] for operation, row in TABLE.items()}


def test_every_caller_gets_the_answer_of_the_table(cluster):
    root, issuer = cluster.client(), Issuer(cluster.folder)
    issuer.introduce_to(cluster)
    holders = [("root", root), ("any key", with_key(cluster, "stranger", "--grant=other=owner"))]
    for right in ["read", "write", "owner"]:
        holders += [(right, with_key(cluster, right, f"--grant=data={right}"))]
        holders += [(right, with_session(cluster, issuer, right))]
    outsiders = {
        "AccessDenied": cluster.client(keys=()),
        "ExpiredToken": with_session(cluster, issuer, "owner", DurationSeconds=1),
    }
    time.sleep(1)

    wrong = []
    for operation, row in TABLE.items():
        actions = row.actions.split()
        cases = [(f"outsider {code}", s3, code) for code, s3 in outsiders.items()]
        for right, s3 in holders:
            cases += [(right, s3, row.answer if RIGHTS.index(right) >= RIGHTS.index(row.right) else "AccessDenied")]
        cases += [("allowed", with_policy(cluster, f"may-{operation}", "Allow", actions), row.answer)]
        denied = with_policy(cluster, f"not-{operation}", "Deny", actions[:1], "--grant=data=owner", "--create-buckets")
        cases += [("denied", denied, "AccessDenied")]

        for name, s3, expected in cases:
            root.put_object(**OBJECT, Body=b"bytes")
            if (got := answer(s3, operation, row.arguments | row.prepare(root))) != expected:
                wrong.append((operation, name, got))
    assert wrong == []


def test_a_version_needs_its_own_action(cluster):
    root = cluster.client()
    for operation in FOR_VERSIONS:
        row = TABLE[operation]
        named = row.arguments | {"VersionId": root.put_object(**OBJECT, Body=b"bytes")["VersionId"]}
        actions = {"AccessDenied": row.actions, "OK": row.actions.replace("Object", "ObjectVersion")}
        for expected, action in actions.items():
            s3 = with_policy(cluster, f"{operation}-{expected.lower()}", "Allow", [action])
            assert answer(s3, operation, named) == expected, operation
