"""S3's behaviour through boto3, on two gateways that share an etcd."""

import base64
import functools
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig.answers import outcome
from rig.cluster import Hosts
from rig.processes import eventually
from rig.raw import Wire

PART = random.Random(0).randbytes(5 << 20)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Hosts(tmp_path_factory.mktemp("semantics"), 3, 1, "--code=rs-2-1", "--delete-grace=0s") as cluster:
        yield cluster


@pytest.fixture
def gateways(cluster):
    return [cluster.client("r1n1"), cluster.client("r2n1", region_name="any-region-7")]


@pytest.fixture
def bucket(gateways):
    name = f"bucket-{random.getrandbits(40)}"
    gateways[0].create_bucket(Bucket=name)
    return {"Bucket": name}


def expected_listing(keys, prefix, delimiter, marker):
    def entry(key):
        head, found, _ = key[len(prefix) :].partition(delimiter) if delimiter else ("", "", "")
        return prefix + head + found if found else key

    entries = {entry(key) for key in keys if key.startswith(prefix)}
    return sorted((name for name in entries if name.encode() > marker.encode()), key=str.encode)


def test_random_operations_agree_with_a_sorted_map(gateways, bucket):
    rng, model = random.Random(5), {}
    pieces = ["a", "b", "/", "//", " ", "+", "%", "%20", "&", "..", "\x01", "\n", "é", "語", "😀", "?", "#"]

    def name(most):
        return "".join(rng.choices(pieces[: rng.choice([3, len(pieces)])], k=rng.randint(1, most)))

    for step in range(1200):
        s3, key = rng.choice(gateways), rng.choice([name(4), *rng.sample(sorted(model), min(1, len(model)))])
        match rng.choice(["put", "put", "create", "get", "delete", "copy", "list"]):
            case "put":
                model[key] = rng.randbytes(rng.choice([0, 10, 9000]))
                s3.put_object(**bucket, Key=key, Body=model[key])
            case "create":
                result = outcome(s3.put_object, **bucket, Key=key, Body=b"first", IfNoneMatch="*")
                assert result == ("PreconditionFailed" if key in model else "OK"), step
                model.setdefault(key, b"first")
            case "get" if key in model:
                assert s3.get_object(**bucket, Key=key)["Body"].read() == model[key], step
            case "get":
                assert outcome(s3.get_object, **bucket, Key=key) == "NoSuchKey", step
            case "delete":
                s3.delete_object(**bucket, Key=key)
                model.pop(key, None)
            case "copy" if key in model:
                s3.copy_object(**bucket, Key=key + "c", CopySource={**bucket, "Key": key})
                model[key + "c"] = model[key]
            case "list":
                prefix, delimiter, marker = (rng.choice(["", name(2)]) for _ in range(3))
                call, start = rng.choice([("list_objects", "Marker"), ("list_objects_v2", "StartAfter")])
                size = rng.choice([1, 7, 1000] if prefix else [7, 1000])
                ask = {"Prefix": prefix, "Delimiter": delimiter, start: marker, "MaxKeys": size}
                listed = []
                for page in s3.get_paginator(call).paginate(**bucket, **ask):
                    names = [entry["Key"] for entry in page.get("Contents", [])]
                    names += [entry["Prefix"] for entry in page.get("CommonPrefixes", [])]
                    listed += sorted(names, key=str.encode)
                assert listed == expected_listing(model, prefix, delimiter, marker), (step, ask)


def test_a_space_is_listed_as_percent_20(cluster, gateways, bucket):
    gateways[0].put_object(**bucket, Key="a b+c", Body=b"")
    wire = Wire(cluster.endpoint)
    assert b"<Key>a%20b%2Bc</Key>" in wire.send(wire.sign("GET", f"/{bucket['Bucket']}?encoding-type=url")).body


def test_exactly_one_conditional_writer_wins(gateways, bucket):
    def race(**condition):
        def write(number):
            return outcome(gateways[number % 2].put_object, **bucket, Key="k", Body=random.randbytes(9), **condition)

        with ThreadPoolExecutor(16) as pool:
            return sorted(pool.map(write, range(16)))

    assert race(IfMatch='"0"') == ["NoSuchKey"] * 16
    assert race(IfNoneMatch="*") == ["OK"] + ["PreconditionFailed"] * 15
    tag = gateways[0].head_object(**bucket, Key="k")["ETag"]
    assert race(IfMatch=tag) == ["OK"] + ["PreconditionFailed"] * 15
    assert outcome(gateways[1].delete_object, **bucket, Key="k", IfMatch=tag) == "PreconditionFailed"


def crc64nvme(data):
    table = []
    for value in range(256):
        for _ in range(8):
            value = value >> 1 ^ (0x9A6C9329AC4BC9B5 if value & 1 else 0)
        table.append(value)
    crc = mask = (1 << 64) - 1
    for byte in data:
        crc = table[(crc ^ byte) & 255] ^ crc >> 8
    return base64.b64encode((crc ^ mask).to_bytes(8)).decode()


@pytest.mark.parametrize("declared", [{}, {"ChecksumAlgorithm": "CRC64NVME"}])
def test_parts_without_checksums_give_the_whole_objects(cluster, bucket, declared):
    s3, target = cluster.client(request_checksum_calculation="when_required"), {**bucket, "Key": "k"}
    upload = {**target, "UploadId": s3.create_multipart_upload(**target, **declared)["UploadId"]}
    sent = {3: PART, 5: b"not listed", 9: b"tail"}
    tags = {number: s3.upload_part(**upload, PartNumber=number, Body=body)["ETag"] for number, body in sent.items()}
    listed = {"Parts": [{"PartNumber": number, "ETag": tags[number]} for number in (3, 9)]}

    # A part that is still arriving when the upload completes.
    late = Wire(cluster.endpoints["r2n1"])
    request = late.sign("PUT", f"/{bucket['Bucket']}/k?partNumber=9&uploadId={upload['UploadId']}")
    late.socket.sendall(request.head({"content-length": "4", "expect": "100-continue"}))
    assert b"100 Continue" in late.socket.recv(25)
    first, again = (s3.complete_multipart_upload(**upload, MultipartUpload=listed) for _ in range(2))
    late.socket.sendall(b"late")
    assert late.reply().code == "NoSuchUpload"

    assert (first["ETag"], first["ChecksumCRC64NVME"]) == (again["ETag"], crc64nvme(PART + b"tail"))
    assert s3.get_object(**target)["Body"].read() == PART + b"tail"
    assert s3.get_object(**target, PartNumber=2)["Body"].read() == b"tail"
    assert s3.get_object(**target, Range=f"bytes={len(PART) - 2}-")["Body"].read() == PART[-2:] + b"tail"


def test_keys_have_only_their_rights(cluster, gateways, bucket):
    gateways[0].put_object(**bucket, Key="k", Body=b"x")
    gateways[0].create_bucket(Bucket="private")
    gateways[0].put_object(Bucket="private", Key="k", Body=b"x")
    made = cluster.run("key", "put", "app")
    s3 = cluster.client(keys=(made["accessKey"], made["secretKey"]))
    for allowed, right in enumerate(["", "read", "write", "owner"]):
        assert "secretKey" not in cluster.run("key", "put", "app", *[f"--grant={bucket['Bucket']}={right}"][:allowed])
        outcomes = [
            outcome(s3.get_object, **bucket, Key="k"),
            outcome(s3.put_object, **bucket, Key="k", Body=b"x"),
            outcome(s3.delete_bucket_cors, **bucket),
            outcome(s3.copy_object, **bucket, Key="stolen", CopySource="private/k"),
            outcome(s3.create_bucket, Bucket="another"),
        ]
        assert outcomes == ["OK"] * allowed + ["AccessDenied"] * (5 - allowed)
        assert outcomes[:3] == [
            outcome(s3.get_object_acl, **bucket, Key="k"),
            outcome(s3.put_object_acl, **bucket, Key="k", ACL="private"),
            outcome(s3.put_bucket_acl, **bucket, ACL="private"),
        ]
    assert [entry["Name"] for entry in s3.list_buckets()["Buckets"]] == [bucket["Bucket"]]
    cluster.run("key", "delete", "app")
    assert outcome(s3.list_buckets) == "InvalidAccessKeyId"


def test_a_bucket_is_made_with_its_tags(gateways):
    def create(value):
        configuration = {"LocationConstraint": "far-1", "Tags": [{"Key": "a&b", "Value": value}]}
        return outcome(gateways[0].create_bucket, Bucket="tagged", CreateBucketConfiguration=configuration)

    assert [create("<é>"), create("<é>"), create("other")] == ["OK", "OK", "BucketAlreadyOwnedByYou"]
    assert gateways[1].get_bucket_tagging(Bucket="tagged")["TagSet"] == [{"Key": "a&b", "Value": "<é>"}]
    assert gateways[1].get_bucket_location(Bucket="tagged")["LocationConstraint"] == "far-1"


@pytest.mark.parametrize("kind", ["bucket", "object"])
def test_the_owner_has_full_control_and_nobody_else_can_get_any(gateways, bucket, kind):
    s3, target = gateways[0], {**bucket, "Key": "k"} if kind == "object" else bucket
    get, put = getattr(s3, f"get_{kind}_acl"), getattr(s3, f"put_{kind}_acl")
    s3.put_object(**bucket, Key="k", Body=b"x")
    owner = s3.list_buckets()["Owner"]
    private = {
        "Owner": owner,
        "Grants": [{"Grantee": {**owner, "Type": "CanonicalUser"}, "Permission": "FULL_CONTROL"}],
    }
    other = {"Grantee": {"ID": "other", "Type": "CanonicalUser"}, "Permission": "FULL_CONTROL"}
    shared = {**private, "Grants": [*private["Grants"], other]}

    for accepted in [{"ACL": "private"}, {"AccessControlPolicy": private}]:
        assert outcome(put, **target, **accepted) == "OK"
    for refused in [{"ACL": "public-read-write"}, {"GrantRead": "id=other"}, {"AccessControlPolicy": shared}]:
        assert outcome(put, **target, **refused) == "AccessControlListNotSupported"
    assert {name: get(**target)[name] for name in private} == private
    assert s3.get_object(**bucket, Key="k")["Body"].read() == b"x"

    missing = {**target, "Key" if kind == "object" else "Bucket": "missing"}
    assert {outcome(get, **missing), outcome(put, **missing, ACL="private")} <= {"NoSuchKey", "NoSuchBucket"}


def test_lifecycle_replies_name_the_least_size_for_transitions(gateways, bucket):
    s3, field = gateways[0], "TransitionDefaultMinimumObjectSize"
    rules = {"Rules": [{"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}]}
    put = functools.partial(s3.put_bucket_lifecycle_configuration, **bucket, LifecycleConfiguration=rules)
    assert put()[field] == s3.get_bucket_lifecycle_configuration(**bucket)[field] == "all_storage_classes_128K"
    assert put(**{field: "varies_by_storage_class"})[field] == "all_storage_classes_128K"
    assert outcome(put, **{field: "other"}) == "InvalidArgument"


def test_cors_rules_answer_preflights(cluster, gateways, bucket):
    rule = {"AllowedOrigins": ["https://*.example"], "AllowedMethods": ["PUT"], "AllowedHeaders": ["x-*"]}
    gateways[0].put_bucket_cors(**bucket, CORSConfiguration={"CORSRules": [rule]})
    assert gateways[1].get_bucket_cors(**bucket)["CORSRules"] == [rule]
    for origin, method, allowed in [
        ("https://a.example", "PUT", True),
        ("https://a.example", "GET", False),
        ("https://a.test", "PUT", False),
    ]:
        wire, headers = Wire(cluster.endpoint), {"origin": origin, "access-control-request-method": method}
        reply = wire.send(wire.sign("OPTIONS", f"/{bucket['Bucket']}/k", headers))
        assert (reply.status, reply.headers.get("access-control-allow-origin")) == (
            (200, origin) if allowed else (403, None)
        )


def test_lifecycle_rules_expire_only_what_they_match(cluster, gateways, bucket):
    s3 = gateways[0]
    for key, tags in [("old/a", "tmp=yes"), ("old/b", "tmp=no"), ("new/a", "tmp=yes")]:
        s3.put_object(**bucket, Key=key, Body=b"x", Tagging=tags)
    matching = {"And": {"Prefix": "old/", "Tags": [{"Key": "tmp", "Value": "yes"}]}}
    rules = [
        {"ID": "past", "Status": "Enabled", "Filter": matching, "Expiration": {"Date": "2020-01-01"}},
        {"ID": "later", "Status": "Enabled", "Filter": {"Prefix": "new/"}, "Expiration": {"Days": 1}},
        {"ID": "off", "Status": "Disabled", "Filter": {"Prefix": ""}, "Expiration": {"Date": "2020-01-01"}},
    ]
    s3.put_bucket_lifecycle_configuration(**bucket, LifecycleConfiguration={"Rules": rules})
    assert 'rule-id="later"' in s3.head_object(**bucket, Key="new/a")["Expiration"]
    # A coordinator applies the rules as it starts, and then every minute.
    cluster.servers["coordinator"].kill()
    cluster.servers["coordinator"].start()
    eventually("the expiry", lambda: outcome(s3.head_object, **bucket, Key="old/a") == "404")
    assert [entry["Key"] for entry in s3.list_objects_v2(**bucket)["Contents"]] == ["new/a", "old/b"]
