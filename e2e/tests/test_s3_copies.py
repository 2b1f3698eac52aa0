"""Writes that are acknowledged while a copy is under way."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

from rig.cluster import Dev
from rig.processes import eventually

LARGE = bytes(100 << 20)
SOURCE = {"Bucket": "data", "Key": "source"}
TARGET = {"Bucket": "data", "Key": "target"}
ONTO_ITSELF = {**SOURCE, "CopySource": SOURCE, "MetadataDirective": "REPLACE", "Metadata": {"note": "copied"}}


@pytest.fixture
def cluster(tmp_path):
    with Dev(tmp_path) as cluster:
        cluster.s3 = cluster.client()
        cluster.s3.create_bucket(Bucket="data")
        cluster.tag = cluster.s3.put_object(**SOURCE, Body=LARGE)["ETag"]
        yield cluster
    shutil.rmtree(tmp_path)


def race(cluster, copy, write):
    """Calls `write` once `copy` has begun to store bytes, and returns the copy's outcome."""

    def stored_bytes():
        return sum(chunk.stat().st_blocks * 512 for chunk in cluster.folder.rglob("*.chunk"))

    before = stored_bytes()
    with ThreadPoolExecutor() as pool:
        copying = pool.submit(copy)
        eventually("the copy's first bytes", lambda: stored_bytes() > before + (1 << 20), pause=0.002)
        write()
        assert not copying.done(), "the write did not overtake the copy"
        error = copying.exception()
    return error.response["Error"]["Code"] if error else "OK"


def change(cluster, verb, target):
    if verb == "put":
        return lambda: cluster.s3.put_object(**target, Body=b"later")
    return lambda: cluster.s3.delete_object(**target)


def content(cluster, target):
    try:
        return cluster.s3.get_object(**target, Range="bytes=0-9")["Body"].read()
    except ClientError as error:
        return error.response["Error"]["Code"]


@pytest.mark.parametrize(
    ("verb", "conditional", "code"),
    [("put", False, "OperationAborted"), ("put", True, "PreconditionFailed"), ("delete", False, "NoSuchKey")],
)
def test_a_copy_onto_itself_does_not_undo_a_later_write(cluster, verb, conditional, code):
    condition = {"CopySourceIfMatch": cluster.tag} if conditional else {}
    outcome = race(cluster, lambda: cluster.s3.copy_object(**ONTO_ITSELF, **condition), change(cluster, verb, SOURCE))
    assert (content(cluster, SOURCE), outcome) == (b"later" if verb == "put" else "NoSuchKey", code)


def test_a_copy_onto_itself_keeps_later_tags(cluster):
    s3, tags = cluster.s3, [{"Key": "set", "Value": "later"}]
    outcome = race(
        cluster,
        lambda: s3.copy_object(**ONTO_ITSELF),
        lambda: s3.put_object_tagging(**SOURCE, Tagging={"TagSet": tags}),
    )
    assert (outcome, s3.get_object_tagging(**SOURCE)["TagSet"]) == ("OK", tags)
    assert s3.head_object(**SOURCE)["Metadata"] == {"note": "copied"}


@pytest.mark.parametrize("conditional", [True, False])
def test_only_a_condition_ties_a_copy_to_its_source(cluster, conditional):
    ask = {**TARGET, "CopySource": SOURCE} | ({"CopySourceIfMatch": cluster.tag} if conditional else {})
    outcome = race(cluster, lambda: cluster.s3.copy_object(**ask), change(cluster, "put", SOURCE))
    expected = ("PreconditionFailed", "NoSuchKey") if conditional else ("OK", LARGE[:10])
    assert (outcome, content(cluster, TARGET)) == expected


def test_a_condition_on_the_destination_holds_at_the_commit(cluster):
    ask = {**TARGET, "CopySource": SOURCE, "IfNoneMatch": "*"}
    outcome = race(cluster, lambda: cluster.s3.copy_object(**ask), change(cluster, "put", TARGET))
    assert (outcome, content(cluster, TARGET)) == ("PreconditionFailed", b"later")


def test_a_condition_on_the_source_of_a_part_holds_at_the_commit(cluster):
    upload = {**TARGET, "UploadId": cluster.s3.create_multipart_upload(**TARGET)["UploadId"]}
    ask = {**upload, "PartNumber": 1, "CopySource": SOURCE, "CopySourceIfMatch": cluster.tag}
    outcome = race(cluster, lambda: cluster.s3.upload_part_copy(**ask), change(cluster, "put", SOURCE))
    assert (outcome, cluster.s3.list_parts(**upload).get("Parts")) == ("PreconditionFailed", None)
