"""A Bucket's settings, as a team declares them."""

import pytest
from store import client

from rig.kubectl import apply, get, kubectl, patch, reaches, resource
from rig.processes import eventually

VAULT = {"Bucket": "vault"}
SETTINGS = {
    "objectLock": {},
    "lifecycle": [{"id": "old", "prefix": "logs/", "noncurrentDays": 30, "keepNoncurrent": 3}],
    "cors": [{"origins": ["https://app.example"], "methods": ["GET"]}],
}


def test_settings_are_put_back_and_a_lock_holds_against_destroy(objects):
    def rules():
        try:
            return s3.get_bucket_lifecycle_configuration(**VAULT)["Rules"]
        except s3.exceptions.ClientError:
            return []

    apply(resource("Bucket", "vault", cluster="main", deletionPolicy="Destroy", **SETTINGS))
    apply(resource("AccessKey", "vault", cluster="main", buckets=[{"name": "vault", "rights": "owner"}]))
    reaches("bucket/vault", "Ready")
    reaches("accesskey/vault", "Ready")
    s3 = client("vault")
    assert s3.get_bucket_versioning(**VAULT)["Status"] == "Enabled"
    assert s3.get_bucket_cors(**VAULT)["CORSRules"][0]["AllowedOrigins"] == ["https://app.example"]
    declared = rules()
    assert declared[0]["NoncurrentVersionExpiration"] == {"NoncurrentDays": 30, "NewerNoncurrentVersions": 3}

    s3.delete_bucket_lifecycle(**VAULT)
    eventually("the rule coming back", lambda: rules() == declared, 60, pause=1)

    with pytest.raises(RuntimeError, match="needs versioning"):
        patch("bucket/vault", versioning="Suspended")
    patch("bucket/vault", lifecycle=[{"id": "idle"}])
    assert "at least one action" in reaches("bucket/vault", "Ready", "InvalidSpec")
    assert rules() == declared
    patch("bucket/vault", lifecycle=[], objectLock={"defaultRetention": {"mode": "Governance", "days": 1}})
    eventually("the rules going", lambda: not rules())

    key = {**VAULT, "Key": "ledger"}
    versions = [s3.put_object(**key, Body=b"kept")["VersionId"] for _ in range(2)]
    s3.delete_object(**key)
    kubectl("delete", "bucket/vault", "--wait=false")
    assert "governance" in reaches("bucket/vault", "Ready", "Locked")
    for version in versions:
        assert s3.get_object(**key, VersionId=version)["Body"].read() == b"kept"
        s3.put_object_retention(**key, VersionId=version, Retention={}, BypassGovernanceRetention=True)
    # A change has the operator look again at once, unless it has just done so.
    try:
        patch("bucket/vault", cors=[])
    except RuntimeError as error:
        assert "NotFound" in str(error)
    eventually("its deletion", lambda: not get("bucket/vault"), 60)
    assert s3.list_buckets()["Buckets"] == []
    kubectl("delete", "accesskey/vault")
