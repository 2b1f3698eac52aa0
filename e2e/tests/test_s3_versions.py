"""Versions, their listings and their lifecycle, through boto3 and two gateways."""

import functools
import os
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest
from botocore.exceptions import ClientError

from rig.cluster import Dev, Hosts
from rig.postgres import postgres
from rig.processes import eventually, fetch
from rig.raw import Wire


@pytest.fixture(scope="module", params=["etcd", "postgres"])
def cluster(request, tmp_path_factory):
    with ExitStack() as stack:
        catalog = stack.enter_context(postgres()).catalog if request.param == "postgres" else ""
        folder = tmp_path_factory.mktemp("versions")
        yield stack.enter_context(Hosts(folder, 3, 1, "--code=rs-2-1", "--delete-grace=0s", catalog=catalog))


@pytest.fixture
def gateways(cluster):
    return [cluster.client("r1n1"), cluster.client("r2n1")]


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(**bucket, VersioningConfiguration={"Status": status})


def versioned_bucket(s3):
    bucket = {"Bucket": f"bucket-{random.getrandbits(40)}"}
    s3.create_bucket(**bucket)
    set_versioning(s3, bucket, "Enabled")
    return bucket


@pytest.fixture
def bucket(gateways):
    return versioned_bucket(gateways[0])


def refusal(call, **arguments):
    with pytest.raises(ClientError) as caught:
        call(**arguments)
    return caught.value.response["Error"]["Code"], caught.value.response["ResponseMetadata"]["HTTPHeaders"]


def read(s3, **arguments):
    return s3.get_object(**arguments)["Body"].read()


def entries(page):
    return page.get("Versions", []) + page.get("DeleteMarkers", [])


def test_every_operation_acts_on_the_version_that_it_names(gateways, bucket):
    s3, other = gateways
    key = {**bucket, "Key": "key"}
    old = {**key, "VersionId": s3.put_object(**key, Body=b"old")["VersionId"]}
    new = s3.put_object(**key, Body=b"newer")["VersionId"]

    assert read(other, **old, Range="bytes=1-") == b"ld"
    assert other.head_object(**key)["VersionId"] == new
    assert other.get_object_attributes(**old, ObjectAttributes=["ObjectSize"])["ObjectSize"] == 3
    assert fetch(s3.generate_presigned_url("get_object", old)) == "old"
    tags = [{"Key": "a", "Value": "b"}]
    assert other.put_object_tagging(**old, Tagging={"TagSet": tags})["VersionId"] == old["VersionId"]
    assert [s3.get_object_tagging(**one)["TagSet"] for one in (old, key)] == [tags, []]

    upload = {**bucket, "Key": "parts", "UploadId": s3.create_multipart_upload(**bucket, Key="parts")["UploadId"]}
    part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=old)
    parts = {"Parts": [{"PartNumber": 1, "ETag": part["CopyPartResult"]["ETag"]}]}
    made = s3.complete_multipart_upload(**upload, MultipartUpload=parts)["VersionId"]
    s3.delete_object(**bucket, Key="parts")
    assert other.complete_multipart_upload(**upload, MultipartUpload=parts)["VersionId"] == made
    assert (part["CopySourceVersionId"], read(s3, **bucket, Key="parts", VersionId=made)) == (old["VersionId"], b"old")

    marker = {**key, "VersionId": other.delete_object(**key)["VersionId"]}
    code, headers = refusal(s3.get_object, **key)
    assert (code, headers["x-amz-delete-marker"], headers["x-amz-version-id"]) == (
        "NoSuchKey",
        "true",
        marker["VersionId"],
    )
    assert refusal(s3.get_object, **marker)[0] == "MethodNotAllowed"
    assert refusal(s3.copy_object, **key, CopySource=marker)[0] == "InvalidRequest"
    assert refusal(s3.put_object, **key, IfMatch="*")[0] == "NoSuchKey"
    assert refusal(s3.delete_object, **key, IfMatch="*")[0] == "PreconditionFailed"
    assert refusal(s3.get_object, **key, VersionId="0" * 32)[0] == "NoSuchVersion"
    assert refusal(s3.get_object, **key, VersionId="3")[0] == "InvalidArgument"
    assert refusal(s3.delete_bucket, **bucket)[0] == "BucketNotEmpty"

    restored = s3.copy_object(**key, CopySource=old, IfNoneMatch="*")["VersionId"]
    assert read(other, **key) == b"old"
    doomed = [{"Key": "key", "VersionId": one} for one in (restored, marker["VersionId"])]
    deleted = s3.delete_objects(**bucket, Delete={"Objects": doomed})["Deleted"]
    assert [one.get("DeleteMarkerVersionId") for one in deleted] == [None, marker["VersionId"]]
    assert read(other, **key) == b"newer"


def test_a_gateway_that_remembers_a_bucket_without_versioning_replaces_nothing(gateways):
    s3, other = gateways
    for write in (s3.put_object, s3.delete_object):
        bucket = {"Bucket": f"bucket-{random.getrandbits(40)}"}
        s3.create_bucket(**bucket)
        s3.put_object(**bucket, Key="key", Body=b"first")
        set_versioning(other, bucket, "Enabled")
        assert write(**bucket, Key="key")["VersionId"] != "null"
        assert read(s3, **bucket, Key="key", VersionId="null") == b"first"


def test_listings_agree_with_a_sorted_list_whatever_their_pages(cluster, gateways, bucket):
    s3, rng, model = gateways[0], random.Random(3), []
    for step in range(300):
        key = "".join(rng.choices(["a", "b", "/", "é", "<Version>"], [4, 4, 4, 1, 1], k=rng.randint(1, 3)))
        written = rng.choice([s3.put_object, s3.put_object, s3.delete_object])(**bucket, Key=key)
        model.append((key.encode(), -step, written["VersionId"]))
    model = [(key.decode(), version) for key, _, version in sorted(model)]

    for prefix, delimiter, size in [("", "", 7), ("", "/", 1), ("a", "/", 3), ("", "b", 1000), ("b/", "", 2)]:
        rolled = {key: key[: at + 1] for key, _ in model if delimiter and (at := key.find(delimiter, len(prefix))) >= 0}
        wanted = [one for one in model if one[0].startswith(prefix)]
        query = {"Prefix": prefix, "Delimiter": delimiter, "PaginationConfig": {"PageSize": size}}
        pages = list(s3.get_paginator("list_object_versions").paginate(**bucket, **query))
        listed = [(one["Key"], one["VersionId"]) for page in pages for one in entries(page)]
        assert sorted(listed, key=model.index) == [one for one in wanted if one[0] not in rolled]
        prefixes = [one["Prefix"] for page in pages for one in page.get("CommonPrefixes", [])]
        assert prefixes == list(dict.fromkeys(rolled[key] for key, _ in wanted if key in rolled))

    # boto3 parts the markers from the versions, and other clients keep the reply's order.
    wire = Wire(cluster.endpoint)
    xml = wire.send(wire.sign("GET", f"/{bucket['Bucket']}?versions=")).body.decode()
    assert re.findall("<VersionId>(.*?)</VersionId>", xml) == [version for _, version in model]


def test_writers_on_one_key_lose_no_version_and_deleting_page_by_page_misses_none(gateways, bucket):
    def write(number):
        body = str(number).encode()
        return gateways[number % 2].put_object(**bucket, Key="key", Body=body)["VersionId"], body

    s3 = gateways[0]
    with ThreadPoolExecutor(8) as pool:
        written = dict(pool.map(write, range(200)))
    versions = s3.list_object_versions(**bucket)["Versions"]
    assert [one["IsLatest"] for one in versions] == [True] + [False] * 199
    assert {one["VersionId"]: read(s3, **bucket, Key="key", VersionId=one["VersionId"]) for one in versions} == written

    for page in s3.get_paginator("list_object_versions").paginate(**bucket, PaginationConfig={"PageSize": 60}):
        doomed = [{"Key": "key", "VersionId": one["VersionId"]} for one in page["Versions"]]
        assert "Errors" not in gateways[1].delete_objects(**bucket, Delete={"Objects": doomed})
    s3.delete_bucket(**bucket)


def test_a_rewind_undoes_a_bad_deploy_and_can_be_undone(cluster, gateways, bucket):
    def contents():
        listed = s3.list_objects_v2(**bucket).get("Contents", [])
        return {one["Key"]: (one["ETag"], read(s3, **bucket, Key=one["Key"])) for one in listed}

    def rewind(to, *flags):
        job = cluster.run("bucket", "rewind", bucket["Bucket"], f"--to={to}", *flags)
        assert job["phase"] == "Succeeded"
        return job, [job[kind]["keys"] for kind in ("restored", "deleted", "uncertain")]

    s3 = gateways[0]
    put = functools.partial(s3.put_object, **bucket)
    for key in ["app/changed", "app/deleted", "app/same", "other", "purged"]:
        put(Key=key, Body=key.encode(), Metadata={"was": "good"})
    upload = {**bucket, "Key": "app/parts"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    tags = {number: s3.upload_part(**upload, PartNumber=number, Body=os.urandom(5 << 20))["ETag"] for number in (1, 2)}
    parts = [{"PartNumber": number, "ETag": tag} for number, tag in tags.items()]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    good, moment = contents(), datetime.now(UTC).astimezone().isoformat()
    time.sleep(0.01)

    purged = s3.head_object(**bucket, Key="purged")["VersionId"]
    for key in ["app/changed", "app/new", "app/parts", "other", "purged"]:
        put(Key=key, Body=b"bad")
    s3.delete_object(**bucket, Key="app/deleted")
    s3.delete_object(**bucket, Key="purged", VersionId=purged)
    bad, versions = contents(), entries(s3.list_object_versions(**bucket))

    in_app = [["app/changed", "app/deleted", "app/parts"], ["app/new"], []]
    assert rewind(moment, "--prefix=app/", "--dry-run")[1] == in_app
    assert entries(s3.list_object_versions(**bucket)) == versions
    first, changed = rewind(moment, "--prefix=app/")
    assert changed == in_app
    assert rewind(moment)[1] == [["other"], [], ["purged"]]
    assert contents() == {**good, "purged": bad["purged"]}
    assert s3.head_object(**bucket, Key="app/changed")["Metadata"] == {"was": "good"}
    assert {one["VersionId"] for one in versions} < {
        one["VersionId"] for one in entries(s3.list_object_versions(**bucket))
    }

    assert first["name"] in [job["name"] for job in cluster.run("job", "list")]
    assert cluster.run("job", "wait", first["name"]) == first
    rewind(first["started"])
    assert contents() == bad


def test_rules_read_back_and_give_the_space_of_old_versions_back(tmp_path):
    def stored_bytes():
        return sum(file.stat().st_blocks for file in (tmp_path / "dev/nodes").glob("*/chunks/*/*")) * 512

    rules = [
        {"ID": "old", "Filter": {}, "NoncurrentVersionExpiration": {"NoncurrentDays": 1}},
        {"ID": "tmp", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 1}},
        {"ID": "markers", "Filter": {"Prefix": "gone"}, "Expiration": {"ExpiredObjectDeleteMarker": True}},
        {"ID": "few", "Filter": {"Prefix": "x"}, "NoncurrentVersionExpiration": {"NewerNoncurrentVersions": 2}},
    ]
    rules = [{"Status": "Enabled", **rule, "Filter": {"Prefix": "", **rule["Filter"]}} for rule in rules]
    with Dev(tmp_path, "--lifecycle-day=1s", "--delete-grace=0s", "--chunk-size=1MiB") as cluster:
        s3 = cluster.client()
        bucket = versioned_bucket(s3)
        for key in 4 * ["kept", "tmp/a", "gone"]:
            s3.put_object(**bucket, Key=key, Body=os.urandom(3_000_000))
        s3.delete_object(**bucket, Key="gone")
        before, kept = stored_bytes(), read(s3, **bucket, Key="kept")

        s3.put_bucket_lifecycle_configuration(**bucket, LifecycleConfiguration={"Rules": rules})
        assert s3.get_bucket_lifecycle_configuration(**bucket)["Rules"] == rules
        eventually("the expiry", lambda: len(entries(s3.list_object_versions(**bucket))) == 1)
        eventually("the space", lambda: cluster.run("compact", "--wait") and stored_bytes() < before / 6, pause=1)
        assert read(s3, **bucket, Key="kept") == kept
