"""What buckets hold, and their quotas."""

import base64
import time
import urllib.request

import pytest

from rig.answers import outcome
from rig.cluster import Hosts
from rig.processes import ACCESS_KEY, SECRET_KEY, eventually, fetch

BUCKET = {"Bucket": "data"}
OBJECT = BUCKET | {"Key": "a"}
# What the manual promises.
CURRENT_WITHIN_SECONDS = 5


@pytest.fixture
def cluster(tmp_path):
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        cluster.client().create_bucket(**BUCKET)
        cluster.client().put_bucket_versioning(**BUCKET, VersioningConfiguration={"Status": "Enabled"})
        yield cluster


def usage(cluster):
    [bucket] = cluster.run("bucket", "list")
    return bucket["objects"], bucket["bytes"]


def test_usage_follows_every_change_and_outlives_the_coordinator(cluster):
    def becomes(*expected):
        eventually(f"{expected}", lambda: usage(cluster) == expected, CURRENT_WITHIN_SECONDS)

    s3 = cluster.client()
    first = s3.put_object(**OBJECT, Body=bytes(100))["VersionId"]
    s3.put_object(**OBJECT, Body=bytes(20))
    s3.copy_object(**BUCKET, Key="b", CopySource="data/a")
    becomes(2, 140)
    upload = OBJECT | {"UploadId": s3.create_multipart_upload(**OBJECT)["UploadId"]}
    for length in [9000, 3000]:
        s3.upload_part(**upload, PartNumber=1, Body=bytes(length))
    s3.delete_object(**OBJECT)
    becomes(1, 3140)

    metrics, coordinator = f"http://{cluster.admin}/metrics", cluster.servers["coordinator"]
    assert "reweave_stripes" in fetch(metrics) and '"data"' not in fetch(metrics)
    coordinator.command += ["--bucket-metrics"]
    coordinator.restart()
    becomes(1, 3140)
    s3.abort_multipart_upload(**upload)
    s3.delete_object(**OBJECT, VersionId=first)
    becomes(1, 40)
    assert 'reweave_bucket_bytes{bucket="data"} 40\n' in fetch(metrics)

    credentials = base64.b64encode(f"{ACCESS_KEY}:{SECRET_KEY}".encode()).decode()
    page = fetch(urllib.request.Request(f"http://{cluster.admin}/", headers={"Authorization": f"Basic {credentials}"}))
    assert ">data<" in page and ">40 B<" in page


def test_a_quota_counts_old_versions_and_open_uploads_and_deletes_make_room(cluster):
    s3 = cluster.client()
    cluster.run("bucket", "set", "data", "--quota=1000B")
    versions = [s3.put_object(**OBJECT, Body=bytes(300))["VersionId"] for _ in range(2)]
    upload = OBJECT | {"UploadId": s3.create_multipart_upload(**OBJECT)["UploadId"]}
    s3.upload_part(**upload, PartNumber=1, Body=bytes(300))

    # The gateway that took those knows of them at once.
    assert outcome(s3.put_object, **OBJECT, Body=bytes(101)) == "QuotaExceeded"
    assert outcome(s3.upload_part, **upload, PartNumber=2, Body=bytes(101)) == "QuotaExceeded"
    assert outcome(s3.copy_object, **BUCKET, Key="b", CopySource="data/a") == "QuotaExceeded"
    s3.put_object(**OBJECT, Body=bytes(100))
    time.sleep(CURRENT_WITHIN_SECONDS)
    gateways = [cluster.client(node) for node in cluster.endpoints]
    assert [outcome(other.put_object, **OBJECT, Body=b"a") for other in gateways] == ["QuotaExceeded"] * 3
    assert usage(cluster) == (1, 1000)

    s3.delete_object(**OBJECT, VersionId=versions[0])
    eventually("room", lambda: outcome(s3.put_object, **OBJECT, Body=bytes(300)) == "OK", CURRENT_WITHIN_SECONDS)
    cluster.run("bucket", "set", "data", "--quota=none")
    assert [outcome(other.put_object, **OBJECT, Body=bytes(2000)) for other in gateways] == ["OK"] * 3
