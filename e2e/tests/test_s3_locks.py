"""Object lock, through boto3."""

import functools
import random
import time
from datetime import UTC, datetime, timedelta

import pytest

from rig.answers import outcome
from rig.cluster import Dev
from rig.processes import eventually

LATER = datetime(2140, 1, 1, tzinfo=UTC)
BYPASS = {"BypassGovernanceRetention": True}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Dev(tmp_path_factory.mktemp("locks"), "--lifecycle-day=1s") as cluster:
        cluster.client().create_bucket(Bucket="data", ObjectLockEnabledForBucket=True)
        yield cluster


def put(s3, bucket="data", **lock):
    key = {"Bucket": bucket, "Key": str(random.getrandbits(40))}
    return {**key, "VersionId": s3.put_object(**key, Body=b"kept", **lock)["VersionId"]}


def retained(mode, until=LATER):
    return {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until}


def delete_in_bulk(s3, Bucket, BypassGovernanceRetention=False, **version):
    reply = s3.delete_objects(
        Bucket=Bucket, Delete={"Objects": [version]}, BypassGovernanceRetention=BypassGovernanceRetention
    )
    return reply["Errors"][0]["Code"] if "Errors" in reply else "OK"


@pytest.mark.parametrize("right", ["write", "owner", "root"])
def test_who_can_get_past_which_lock(cluster, right):
    s3 = cluster.client() if right == "root" else cluster.client(keys=cluster.put_key(right, right))
    as_owner = "AccessDenied" if right == "write" else "OK"
    tries = [
        functools.partial(outcome, s3.delete_object),
        functools.partial(delete_in_bulk, s3),
        functools.partial(outcome, s3.put_object_retention, Retention={}),
    ]
    for mode, with_bypass in [("GOVERNANCE", as_owner), ("COMPLIANCE", "AccessDenied")]:
        for attempt in tries:
            version = put(s3, **retained(mode))
            assert (attempt(**version), attempt(**version, **BYPASS)) == ("AccessDenied", with_bypass)
        version = put(s3, **retained(mode))
        longer = {"Mode": mode, "RetainUntilDate": LATER + timedelta(milliseconds=1)}
        s3.put_object_retention(**version, Retention=longer)
        assert s3.get_object_retention(**version)["Retention"] == longer

    held = put(s3, ObjectLockLegalHoldStatus="ON")
    assert [attempt(**held, **BYPASS) for attempt in tries[:2]] == ["AccessDenied"] * 2
    assert outcome(s3.put_object_legal_hold, **held, LegalHold={"Status": "OFF"}) == as_owner
    assert outcome(s3.delete_object, **held) == as_owner


def test_a_lock_outlasts_overwrites_markers_and_rules_and_then_ends(cluster):
    s3 = cluster.client()
    s3.create_bucket(Bucket="ruled", ObjectLockEnabledForBucket=True)
    until = datetime.now(UTC) + timedelta(seconds=8)
    versions = [put(s3, "ruled", **retained("COMPLIANCE", until)), put(s3, "ruled", ObjectLockLegalHoldStatus="ON")]
    unlocked = put(s3, "ruled")
    actions = {"Expiration": {"Date": "2020-01-01"}, "NoncurrentVersionExpiration": {"NoncurrentDays": 1}}
    rules = {"Rules": [{"Status": "Enabled", "Filter": {}, **actions}]}
    s3.put_object(Bucket="ruled", Key=versions[0]["Key"], Body=b"ransom")
    s3.put_bucket_lifecycle_configuration(Bucket="ruled", LifecycleConfiguration=rules)

    eventually("the rule acting", lambda: outcome(s3.get_object, **unlocked) == "NoSuchVersion")
    eventually("the lock ending", lambda: outcome(s3.get_object, **versions[0]) == "NoSuchVersion")
    assert time.time() >= until.timestamp()
    assert s3.get_object(**versions[1])["Body"].read() == b"kept"
    assert outcome(s3.put_bucket_versioning, Bucket="ruled", VersioningConfiguration={"Status": "Suspended"}) == (
        "InvalidBucketState"
    )


def test_an_existing_bucket_gets_a_default_that_every_kind_of_write_takes(cluster):
    s3, bucket = cluster.client(), {"Bucket": "existing"}
    s3.create_bucket(**bucket)
    s3.put_object(**bucket, Key="old", Body=b"old")
    configuration = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 3}}}
    configure = functools.partial(s3.put_object_lock_configuration, **bucket, ObjectLockConfiguration=configuration)
    assert outcome(s3.put_object, **bucket, Key="new", **retained("GOVERNANCE")) == "InvalidRequest"
    assert outcome(s3.create_bucket, **bucket, ObjectLockEnabledForBucket=True) == "BucketAlreadyOwnedByYou"
    assert outcome(configure) == "InvalidBucketState"
    s3.put_bucket_versioning(**bucket, VersioningConfiguration={"Status": "Enabled"})
    configure()
    assert s3.get_object_lock_configuration(**bucket)["ObjectLockConfiguration"] == configuration

    def in_parts(**arguments):
        upload = {**bucket, "Key": "new", "UploadId": s3.create_multipart_upload(**arguments)["UploadId"]}
        parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"part")["ETag"]}]
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})

    for write in [s3.put_object, functools.partial(s3.copy_object, CopySource="existing/old"), in_parts]:
        for lock, mode, until in [
            ({}, "COMPLIANCE", datetime.now(UTC) + timedelta(days=3)),
            (retained("GOVERNANCE"), "GOVERNANCE", LATER),
        ]:
            write(**bucket, Key="new", **lock)
            head = s3.head_object(**bucket, Key="new")
            assert head["ObjectLockMode"] == mode
            assert abs(head["ObjectLockRetainUntilDate"] - until) < timedelta(minutes=1)

    old = {**bucket, "Key": "old", "VersionId": "null"}
    assert outcome(s3.get_object_retention, **old) == "NoSuchObjectLockConfiguration"
    s3.put_object_legal_hold(**old, LegalHold={"Status": "ON"})
    assert outcome(s3.delete_object, **old) == "AccessDenied"
    past = retained("GOVERNANCE", datetime(2020, 1, 1, tzinfo=UTC))
    for wrong in [past, {"ObjectLockMode": "GOVERNANCE"}, retained("governance"), {"ObjectLockLegalHoldStatus": "on"}]:
        assert outcome(s3.put_object, **bucket, Key="wrong", **wrong) == "InvalidArgument"
