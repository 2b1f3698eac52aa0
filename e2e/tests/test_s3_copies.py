"""Copies share their source's bytes. One that must read them for a checksum can be overtaken by a write."""

import base64
import hashlib
import io
import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from botocore.exceptions import ClientError

from rig.cluster import Dev, Hosts
from rig.processes import eventually

LARGE = bytes(100 << 20)
SOURCE = {"Bucket": "data", "Key": "source"}
TARGET = {"Bucket": "data", "Key": "target"}
SLOWLY = {"CopySource": SOURCE, "ChecksumAlgorithm": "SHA256"}
ONTO_ITSELF = {**SOURCE, **SLOWLY, "MetadataDirective": "REPLACE", "Metadata": {"note": "copied"}}


@pytest.fixture
def cluster(tmp_path):
    with Dev(tmp_path) as cluster:
        cluster.s3 = cluster.client()
        cluster.s3.create_bucket(Bucket="data")
        cluster.tag = cluster.s3.put_object(**SOURCE, Body=LARGE)["ETag"]
        yield cluster
    shutil.rmtree(tmp_path)


def stored_bytes(cluster):
    return sum(chunk.stat().st_blocks * 512 for chunk in cluster.folder.rglob("*.chunk"))


def race(cluster, copy, write):
    """Calls `write` once `copy` has begun to read bytes, and returns the copy's outcome."""

    def read_bytes():
        return int(Path(f"/proc/{cluster.servers['dev'].process.pid}/io").read_text().split()[1])

    before = read_bytes()
    with ThreadPoolExecutor() as pool:
        copying = pool.submit(copy)
        eventually("the copy's first bytes", lambda: read_bytes() > before + (1 << 20), pause=0.002)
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
    ask = {**TARGET, **SLOWLY} | ({"CopySourceIfMatch": cluster.tag} if conditional else {})
    outcome = race(cluster, lambda: cluster.s3.copy_object(**ask), change(cluster, "put", SOURCE))
    expected = ("PreconditionFailed", "NoSuchKey") if conditional else ("OK", LARGE[:10])
    assert (outcome, content(cluster, TARGET)) == expected


def test_a_condition_on_the_destination_holds_at_the_commit(cluster):
    ask = {**TARGET, **SLOWLY, "IfNoneMatch": "*"}
    outcome = race(cluster, lambda: cluster.s3.copy_object(**ask), change(cluster, "put", TARGET))
    assert (outcome, content(cluster, TARGET)) == ("PreconditionFailed", b"later")


def test_a_condition_on_the_source_of_a_part_holds_at_the_commit(cluster):
    upload = {**TARGET, "UploadId": cluster.s3.create_multipart_upload(**TARGET)["UploadId"]}
    ask = {**upload, "PartNumber": 1, "CopySource": SOURCE, "CopySourceIfMatch": cluster.tag}
    ask["CopySourceRange"] = f"bytes=1-{len(LARGE) - 1}"
    outcome = race(cluster, lambda: cluster.s3.upload_part_copy(**ask), change(cluster, "put", SOURCE))
    assert (outcome, cluster.s3.list_parts(**upload).get("Parts")) == ("PreconditionFailed", None)


def test_copies_store_nothing_and_outlive_their_source_and_its_compaction(tmp_path):
    with Hosts(tmp_path, 4, 1, "--code=rs-2-1", "--chunk-size=1MiB", "--delete-grace=0s") as cluster:
        s3, data = cluster.client(), os.urandom(20 << 20)
        s3.create_bucket(Bucket="data")
        s3.upload_fileobj(io.BytesIO(data), "data", "source")
        s3.put_object(Bucket="data", Key="small", Body=data[:100])
        before = stored_bytes(cluster)

        s3.copy_object(**TARGET, CopySource=SOURCE)
        s3.copy_object(Bucket="data", Key="small copy", CopySource="data/small")
        s3.copy(TARGET, "data", "in parts")
        upload = {"Bucket": "data", "Key": "range"}
        upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
        part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=TARGET, CopySourceRange="bytes=7-9000006")
        tag = part["CopyPartResult"]["ETag"]
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": tag}]})
        assert tag.strip('"') == hashlib.md5(data[7:9000007]).hexdigest()
        assert s3.head_object(**TARGET)["ETag"] == s3.head_object(**SOURCE)["ETag"]
        assert s3.get_object(**TARGET, PartNumber=2)["Body"].read() == data[8 << 20 : 16 << 20]
        assert s3.head_object(Bucket="data", Key="in parts", ChecksumMode="ENABLED")["ChecksumType"] == "FULL_OBJECT"
        assert stored_bytes(cluster) == before

        kept = {"target": data, "in parts": data, "range": data[7:9000007], "small copy": data[:100]}
        for gone in [("source", "small"), ("target", "in parts")]:
            for key in gone:
                s3.delete_object(Bucket="data", Key=key)
                kept.pop(key, None)
            assert cluster.run("compact", "--wait")["phase"] == "Succeeded"
            for key, content in kept.items():
                found = cluster.client("r3n1").get_object(Bucket="data", Key=key, ChecksumMode="ENABLED")
                assert found["Body"].read() == content, key
        eventually("the room coming back", lambda: stored_bytes(cluster) < before * 0.6)


def test_a_copy_that_takes_longer_than_the_client_would_wait_in_silence_succeeds(tmp_path):
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        s3, data = cluster.client("r1n1", read_timeout=2.5), os.urandom(1 << 20)
        cluster.client().create_bucket(Bucket="data")
        cluster.client().put_object(**SOURCE, Body=data)
        others = [cluster.servers[node].process for node in ("r2n1", "r3n1")]
        for process in others:
            process.send_signal(signal.SIGSTOP)
        waking = threading.Timer(4, lambda: [process.send_signal(signal.SIGCONT) for process in others])
        waking.start()

        result = s3.copy_object(**TARGET, **SLOWLY)["CopyObjectResult"]

        waking.join()
        assert result["ChecksumSHA256"] == base64.b64encode(hashlib.sha256(data).digest()).decode()
        assert s3.get_object(**TARGET)["Body"].read() == data
