"""What a gateway does with requests that are odd, broken or hostile."""

import base64
import hashlib
import re
import shutil
import socket
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit
from xml.etree import ElementTree

import pytest
from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

from rig.cluster import Dev
from rig.processes import ACCESS_KEY, SECRET_KEY, eventually
from rig.raw import Signed, Wire

BODY = bytes(range(256)) * 800
DELETE = b"<Delete><Object><Key>k</Key></Object></Delete>"
LOCK = b"<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>%s</ObjectLockConfiguration>"
VERSIONING = b"<VersioningConfiguration><Status>Enabled</Status>%b</VersioningConfiguration>"
RULE = b"<LifecycleConfiguration><Rule>%b<Status>Enabled</Status>"
RULE += b"<Expiration><Days>%b</Days></Expiration></Rule></LifecycleConfiguration>"
CONFIGURATION = b"<CreateBucketConfiguration>%b</CreateBucketConfiguration>"
CRC32 = base64.b64encode(zlib.crc32(BODY).to_bytes(4)).decode()


@pytest.fixture(scope="module", params=["http", "https"])
def cluster(request, tmp_path_factory):
    with Dev(tmp_path_factory.mktemp("wire"), https=request.param == "https") as cluster:
        cluster.authority = str(cluster.folder / "tls/ca.crt")
        cluster.s3 = cluster.client(verify=cluster.authority, signature_version="s3v4")
        cluster.s3.create_bucket(Bucket="data")
        yield cluster


@pytest.fixture
def wire(cluster):
    cluster.s3.put_object(Bucket="data", Key="k", Body=b"old")
    return Wire(cluster.endpoint, cluster.authority)


def stored(cluster):
    return cluster.s3.get_object(Bucket="data", Key="k")["Body"].read()


def chunked(wire, kind, trailer=f"x-amz-checksum-crc32:{CRC32}", pieces=(BODY[:65536], BODY[65536:])):
    headers = {"x-amz-content-sha256": f"STREAMING-{kind}", "x-amz-decoded-content-length": str(sum(map(len, pieces)))}
    headers |= {"content-encoding": "gzip, aws-chunked"}
    headers |= {"x-amz-trailer": "x-amz-checksum-crc32"} if "TRAILER" in kind else {}
    request = wire.sign("PUT", "/data/k", headers)
    return request, request.chunks(pieces, trailer if "TRAILER" in kind else "")


KINDS = ["AWS4-HMAC-SHA256-PAYLOAD", "AWS4-HMAC-SHA256-PAYLOAD-TRAILER", "UNSIGNED-PAYLOAD-TRAILER"]


@pytest.mark.parametrize("kind", KINDS)
def test_chunked_bodies_are_stored_exactly(cluster, wire, kind):
    request, frames = chunked(wire, kind)
    assert wire.send(request, b"".join(frames)).status == 200
    assert stored(cluster) == BODY
    assert cluster.s3.head_object(Bucket="data", Key="k")["ContentEncoding"] == "gzip"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", ["stops between chunks", "stops in a chunk", "flipped", "huge chunk"])
def test_broken_chunked_bodies_leave_the_old_object(cluster, wire, kind, fault):
    request, frames = chunked(wire, kind)
    body = {
        "stops between chunks": frames[0],
        "stops in a chunk": b"".join(frames)[:100_000],
        "flipped": b"".join(frames).replace(b"\x10\x11", b"\x11\x11", 1),
        "huge chunk": b"7fffffff" + frames[0][5:],
    }[fault]
    assert wire.send(request, body).status in (400, 403)
    assert stored(cluster) == b"old"


def one_chunk(wire, kind, data):
    crc32 = base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()
    request, frames = chunked(wire, kind, f"x-amz-checksum-crc32:{crc32}", [data])
    return request, b"".join(frames)


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_chunk_is_checked_at_its_end(cluster, wire, kind):
    data = BODY * 100 + b"last bytes"
    request, body = one_chunk(wire, kind, data)
    refusal = Wire(cluster.endpoint, cluster.authority).send(request, body.replace(b"last bytes", b"lost bytes"))
    assert (refusal.code, stored(cluster)) == ("BadDigest" if "UNSIGNED" in kind else "SignatureDoesNotMatch", b"old")
    assert wire.send(request, body).status == 200
    assert stored(cluster) == data


def test_a_chunk_is_not_held_whole(tmp_path):
    with Dev(tmp_path) as cluster:
        cluster.client().create_bucket(Bucket="data")
        wire, size = Wire(cluster.endpoint), 300 << 20
        assert wire.send(*one_chunk(wire, KINDS[1], bytes(size))).status == 200
        assert cluster.servers["dev"].peak_memory_bytes() < size
    shutil.rmtree(tmp_path)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("trailer", ["", "x-amz-checksum-crc32:AAAAAA==", f"x-amz-checksum-crc32c:{CRC32}"])
def test_a_wrong_or_missing_trailer_leaves_the_old_object(cluster, wire, kind, trailer):
    request, frames = chunked(wire, kind, trailer)
    assert wire.send(request, b"".join(frames)).status in (400, 403)
    assert stored(cluster) == b"old"


@pytest.mark.parametrize(
    ("signed", "unsigned", "code"),
    [
        ({"x-amz-content-sha256": hashlib.sha256(b"other").hexdigest()}, {}, "XAmzContentSHA256Mismatch"),
        ({"content-md5": base64.b64encode(bytes(16)).decode()}, {}, "BadDigest"),
        ({"content-md5": "short"}, {}, "InvalidDigest"),
        ({"x-amz-checksum-crc32c": CRC32}, {}, "BadDigest"),
        ({"x-amz-checksum-xxhash64": CRC32}, {}, "NotImplemented"),
        ({"x-amz-server-side-encryption-context": "e30="}, {}, "NotImplemented"),
        ({"x-amz-server-side-encryption-customer-algorithm": "AES256"}, {}, "InvalidArgument"),
        ({"x-amz-object-lock-mode": "COMPLIANCE"}, {}, "InvalidArgument"),
        ({"x-amz-object-lock-legal-hold": "ON"}, {}, "InvalidRequest"),
        ({"x-amz-acl": "public-read-write"}, {}, "AccessControlListNotSupported"),
        ({"x-amz-meta-big": "x" * 2100}, {}, "MetadataTooLarge"),
        ({}, {"X-Amz-Content-Sha256": "UNSIGNED-PAYLOAD"}, "InvalidRequest"),
        ({}, {"content-length": str(6 << 30)}, "EntityTooLarge"),
        ({}, {"x-amz-copy-source": "data/other"}, "AccessDenied"),
        ({}, {"host": "rewritten.example"}, "SignatureDoesNotMatch"),
        ({}, {"authorization": "AWS e2e-root:c2lnbmF0dXJl"}, "InvalidRequest"),
    ],
)
def test_refused_uploads_leave_the_old_object(cluster, wire, signed, unsigned, code):
    reply = wire.send(wire.sign("PUT", "/data/k", signed), b"new", unsigned)
    assert (reply.code, reply.headers["connection"]) == (code, "close")
    assert stored(cluster) == b"old"
    assert "host" not in unsigned or unsigned["host"] in cluster.servers["dev"].log.read_text()


@pytest.mark.parametrize(
    ("method", "target", "headers", "body", "code"),
    [
        ("POST", "/data?delete=", {}, b"<Delete><Object><Key>k</Key></Delete>", "MalformedXML"),
        ("POST", "/data?delete=", {}, b"<a>" * 100, "MalformedXML"),
        ("POST", "/data?delete=", {}, b" " * (5 << 20), "MaxMessageLengthExceeded"),
        ("POST", "/data?delete=", {"x-amz-checksum-crc32": CRC32}, DELETE, "BadDigest"),
        ("POST", "/data", {"content-type": "multipart/form-data; boundary=x"}, b"--x", "InvalidArgument"),
        ("POST", "/data?delete=", {}, DELETE.replace(b">k<", b">k<![CDATA[2]]><"), "MalformedXML"),
        ("PUT", "/data/k?partNumber=1", {}, b"part", "InvalidRequest"),
        ("PUT", "/data/k?uploadId=1", {}, b"part", "InvalidRequest"),
        ("DELETE", "/data/k?cors=", {}, b"", "InvalidRequest"),
        ("DELETE", "/data?versioning=", {}, b"", "InvalidRequest"),
        ("PUT", "/data/k?renameObject=", {}, b"", "NotImplemented"),
        ("PUT", "/data?versioning=", {}, b"<VersioningConfiguration/>", "MalformedXML"),
        ("PUT", "/data?versioning=", {}, VERSIONING % b"<MfaDelete>Enabled</MfaDelete>", "NotImplemented"),
        ("PUT", "/data?versioning=", {}, VERSIONING % b"<ExcludeFolders>true</ExcludeFolders>", "MalformedXML"),
        ("PUT", "/data?versioning=", {}, VERSIONING % b"<ExcludedPrefixes/>", "MalformedXML"),
        ("PUT", "/data/k?retention=", {}, b"<Retention><mode>COMPLIANCE</mode></Retention>", "MalformedXML"),
        ("PUT", "/data/k?legal-hold=", {}, b"<LegalHold><Status>ON</Status><For/></LegalHold>", "MalformedXML"),
        ("PUT", "/data?object-lock=", {}, LOCK % b"<DefaultRetention></DefaultRetention>", "MalformedXML"),
        ("DELETE", "/data/k?legal-hold=", {}, b"", "InvalidRequest"),
        ("DELETE", "/data?object-lock=", {}, b"", "InvalidRequest"),
        ("DELETE", "/data/k", {"x-amz-object-lock-legal-hold": "ON"}, b"", "NotImplemented"),
        ("DELETE", "/data/k?versionId=", {}, b"", "InvalidArgument"),
        ("DELETE", f"/data?versionId={'0' * 32}", {}, b"", "InvalidArgument"),
        ("PUT", f"/data/k?versionId={'0' * 32}", {}, b"", "InvalidArgument"),
        ("DELETE", "/data/k?versionId=3", {}, b"", "InvalidArgument"),
        ("PUT", "/data/k?x-amz-server-side-encryption=AES256", {}, b"new", "InvalidArgument"),
        ("PUT", "/data/k", {"if-none-match": '"a", "b"'}, b"new", "NotImplemented"),
        ("PUT", "/tagged", {}, b"<CreateBucketConfiguration><Tags>", "MalformedXML"),
        ("PUT", "/tagged", {}, CONFIGURATION % b"<Tags><Label/></Tags>", "MalformedXML"),
        ("PUT", "/tagged", {}, CONFIGURATION % b"<Tags>a=b</Tags>", "MalformedXML"),
        ("PUT", "/tagged", {}, CONFIGURATION % b"<Versioning/>", "MalformedXML"),
        ("PUT", "/tagged", {}, CONFIGURATION % b"<Tags><Tag><Value>1</Value></Tag></Tags>", "InvalidTag"),
        ("PUT", "/data/k?acl=", {}, b"", "MissingSecurityHeader"),
        ("PUT", "/data/k?acl=", {"x-amz-acl": "private"}, b"", "200"),
        ("DELETE", "/data/k?acl=", {}, b"", "InvalidRequest"),
        ("POST", "/data?delete=", {}, b"<Delete>" + b"<Object/>" * 70_000, "MalformedXML"),
        ("PUT", "/data?lifecycle=", {}, RULE % (b"<Filter/>", b"1"), "200"),
        ("PUT", "/data?lifecycle=", {}, RULE % (b"<Filter/>", b"1,000"), "MalformedXML"),
        ("PUT", "/data?lifecycle=", {}, RULE % (b"<Filter>tmp/</Filter>", b"1"), "MalformedXML"),
        ("PUT", "/data?lifecycle=", {}, RULE % (b"", b"1"), "MalformedXML"),
        ("PUT", "/data/" + "k" * 1025, {}, b"", "KeyTooLongError"),
    ],
    ids=lambda value: str(value)[:24],
)  # fmt: skip
def test_other_refusals(cluster, wire, method, target, headers, body, code):
    assert wire.send(wire.sign(method, target, headers), body).code == code
    assert stored(cluster) == b"old"


def test_a_download_resumes_only_on_its_own_version(wire):
    tag = wire.send(wire.sign("GET", "/data/k")).headers["etag"]
    for version, rest in [(tag, b"ld"), ('"earlier"', b"old")]:
        assert wire.send(wire.sign("GET", "/data/k", {"range": "bytes=1-", "if-range": version})).body == rest


def test_control_bytes_in_keys_leave_replies_valid(cluster, wire):
    for key in ["c\r", "c\x01"]:
        cluster.s3.put_object(Bucket="data", Key=key)
    assert b"<Key>c&#13;</Key>" in wire.send(wire.sign("GET", "/data?prefix=c%0D")).body
    deleted = cluster.s3.delete_objects(Bucket="data", Delete={"Objects": [{"Key": "c\r"}, {"Key": "c\x01"}]})
    assert len(deleted["Deleted"]) == 2 and not cluster.s3.list_objects_v2(Bucket="data", Prefix="c")["KeyCount"]


def test_thin_frames_and_many_large_chunks_take_bounded_memory(tmp_path):
    def upload(number):
        wire, size = Wire(cluster.endpoint), 16 << 20
        headers = {"x-amz-content-sha256": f"STREAMING-{KINDS[0]}", "x-amz-decoded-content-length": str(size)}
        request = wire.sign("PUT", f"/data/{number}", headers)
        body = b"".join(request.chunks([bytes(size)], ""))
        wire.socket.sendall(request.head({"content-length": str(len(body))}) + body[:-1000])
        time.sleep(0.5)
        wire.socket.sendall(body[-1000:])
        return wire.reply().status

    with Dev(tmp_path) as cluster, ThreadPoolExecutor(40) as pool:
        cluster.client().create_bucket(Bucket="data")
        before, wire = cluster.servers["dev"].peak_memory_bytes(), Wire(cluster.endpoint)
        wire.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        wire.socket.sendall(wire.sign("POST", "/data?delete=").head({"content-length": str(20_000 + len(DELETE))}))
        for _ in range(20_000):
            wire.socket.sendall(b" ")
            time.sleep(0)
        wire.socket.sendall(DELETE)
        assert wire.reply().status == 200 and cluster.servers["dev"].peak_memory_bytes() < before + (32 << 20)
        assert set(pool.map(upload, range(40))) == {200}
        assert cluster.servers["dev"].peak_memory_bytes() < 512 << 20


@pytest.mark.parametrize(
    ("digits", "code"), [(b"0000", "200"), (b"10000", "IncompleteBody"), (b"1" + b"0" * 11, "InvalidRequest")]
)
def test_every_digit_of_a_chunks_size_counts(cluster, wire, digits, code):
    request, frames = chunked(wire, KINDS[2])
    assert wire.send(request, digits + b"".join(frames)).code == code
    assert stored(cluster) == (BODY if code == "200" else b"old")


def test_a_connection_that_drops_in_mid_body_leaves_the_old_object(cluster, wire):
    wire.socket.sendall(wire.sign("PUT", "/data/k").head({"content-length": "100"}) + b"new")
    wire.socket.close()
    time.sleep(0.3)
    assert stored(cluster) == b"old"


def test_presigned_urls_allow_only_what_was_signed(cluster, wire):
    def send(method, url, headers=""):
        wire, url = Wire(cluster.endpoint, cluster.authority), urlsplit(url)
        head = f"{method} {url.path}?{url.query} HTTP/1.1\r\nhost: {wire.host}\r\ncontent-length: 3\r\n{headers}\r\n"
        wire.socket.sendall(head.encode() + b"new")
        return wire.reply().status

    target = {"Bucket": "data", "Key": "k"}
    for client in [cluster.s3, cluster.client(verify=cluster.authority)]:
        cluster.s3.put_object(**target, Body=b"old")
        url = client.generate_presigned_url("put_object", target)
        assert send("PUT", url, "x-amz-copy-source: data/k\r\n") == 403
        assert send("PUT", client.generate_presigned_url("put_object", target, ExpiresIn=8 * 86400)) == 403
        assert send("PUT", client.generate_presigned_url("put_object", target, ExpiresIn=-5)) == 403
        assert (send("DELETE", url), send("PUT", url.split("?")[0]), stored(cluster)) == (403, 403, b"old")
        assert (send("PUT", url), stored(cluster)) == (200, b"new")


def send_presigned(cluster, wire, query):
    request = AWSRequest("PUT", f"{cluster.endpoint}/data/k?{query}")
    S3SigV4QueryAuth(Credentials(ACCESS_KEY, SECRET_KEY), "s3", "us-east-1").add_auth(request)
    head = f"PUT /data/k?{urlsplit(request.url).query} HTTP/1.1\r\nhost: {wire.host}\r\ncontent-length: 3\r\n\r\n"
    wire.socket.sendall(head.encode() + b"new")
    return wire.reply()


def test_a_url_that_is_presigned_with_the_checksum_of_nothing_takes_any_body(cluster, wire):
    """JavaScript's SDK makes such URLs by default."""
    query = "x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32"
    assert (send_presigned(cluster, wire, query).status, stored(cluster)) == (200, b"new")


ASKING_FOR_NOTHING = ["acl", "storage-class", "server-side-encryption", "sdk-checksum-algorithm", "meta-note"]


@pytest.mark.parametrize("name", [f"x-amz-{name}" for name in ASKING_FOR_NOTHING])
@pytest.mark.parametrize("place", ["header", "url"])
def test_an_empty_value_asks_for_nothing(cluster, wire, name, place):
    if place == "header":
        reply = wire.send(wire.sign("PUT", "/data/k", {name: ""}), b"new")
    else:
        reply = send_presigned(cluster, wire, f"{name}=")
    assert (reply.code, stored(cluster)) == ("200", b"new")
    assert cluster.s3.head_object(Bucket="data", Key="k")["Metadata"] == ({"note": ""} if "meta" in name else {})


def test_metadata_in_a_url_is_the_same_as_in_a_header(cluster, wire):
    assert wire.send(wire.sign("PUT", "/data/k", {"x-amz-meta-note": "é"})).status == 200
    from_header = cluster.s3.head_object(Bucket="data", Key="k")["Metadata"]
    assert send_presigned(cluster, wire, "x-amz-meta-note=%C3%A9").status == 200
    assert cluster.s3.head_object(Bucket="data", Key="k")["Metadata"] == from_header != {}


@pytest.mark.parametrize("call", ["get_object", "head_object"])
def test_response_overrides_come_back_in_latin_1(cluster, call):
    target, name = {"Bucket": "data", "Key": "k"}, 'attachment; filename="café.txt"'
    cluster.s3.put_object(**target, ContentDisposition="inline", ContentType="text/plain")
    reply = getattr(cluster.s3, call)(**target, ResponseContentDisposition=name, ResponseContentType="")
    assert (reply["ContentDisposition"], reply["ContentType"]) == (name, "text/plain")


@pytest.mark.parametrize(
    ("method", "target", "headers", "cause"),
    [
        ("GET", "/data/k?response-content-disposition=%E8%AA%9E", {}, "response-content-disposition"),
        ("GET", "/data/k?response-content-type=a%0Ab", {}, "response-content-type"),
        ("GET", "/data/k", {"if-modified-since": "yesterday"}, "if-modified-since"),
        ("GET", "/data/k?a%01=", {}, "parameter"),
        ("GET", "/data?max-keys=%01", {}, "max-keys"),
        ("PUT", "/data/k", {"content-disposition": "café"}, "content-disposition"),
        ("PUT", "/data/k", {"x-amz-sdk-checksum-algorithm": "SUM"}, "SUM"),
    ],
)
def test_a_message_names_its_cause_and_shows_no_debug_form(wire, method, target, headers, cause):
    message = ElementTree.fromstring(wire.send(wire.sign(method, target, headers)).body).findtext("Message")
    assert cause in message and not re.search(r'Some\(|["\\{]', message)


def test_a_bad_regions_message_shows_no_debug_form(cluster):
    with pytest.raises(ClientError, match="region's name may have only"):
        cluster.client(verify=cluster.authority, region_name="Upper").list_buckets()


def test_an_empty_put_gets_its_100_continue(wire):
    for _ in range(2):
        wire.socket.sendall(wire.sign("PUT", "/data/k").head({"content-length": "0", "expect": "100-continue"}))
        assert wire.socket.recv(25) == b"HTTP/1.1 100 Continue\r\n\r\n"
        assert wire.reply().status == 200


def test_proxies_and_host_styles(cluster, wire):
    proxied = {"x-forwarded-for": "192.0.2.1", "x-forwarded-proto": "https", "transfer-encoding": "chunked"}
    assert wire.send(Signed("s3.example:443", "PUT", "/data/k", {}), b"3\r\nnew\r\n0\r\n\r\n", proxied).status == 200
    hashed = {"x-amz-content-sha256": hashlib.sha256(b"new").hexdigest()}
    assert wire.send(wire.sign("PUT", "/data/k", hashed), b"3\r\nnew\r\n0\r\n\r\n", proxied).status == 200
    other = Wire(cluster.endpoint, cluster.authority)
    assert other.send(other.sign("PUT", "/data/k", hashed), b"3\r\nbad\r\n0\r\n\r\n", proxied).status == 400
    xml = b"<Delete><Object><Key>other</Key></Object></Delete>"
    assert (
        wire.send(wire.sign("POST", "/data?delete="), b"%x\r\n%b\r\n0\r\n\r\n" % (len(xml), xml), proxied).status == 200
    )
    assert wire.send(Signed("data.localhost:9000", "GET", "/k", {})).body == b"new"
    assert wire.send(Signed("main-s3.storage.svc", "GET", "/data/k", {})).body == b"new"


def test_a_renewed_certificate_is_served_without_a_restart(tmp_path):
    with Dev(tmp_path, https=True) as cluster:
        other = cluster.make_certificates("other")
        for name in ["tls.crt", "tls.key"]:
            shutil.copy(other / name, tmp_path / "tls")
        time.sleep(1.5)
        assert cluster.client(verify=str(other / "ca.crt")).list_buckets()["Buckets"] == []


def test_connections_past_the_limit_are_told_to_slow_down(tmp_path):
    with Dev(tmp_path) as cluster:
        url = urlsplit(cluster.endpoint)
        idle = [socket.create_connection((url.hostname, url.port)) for _ in range(1024)]

        def code():
            wire = Wire(cluster.endpoint)
            return wire.send(wire.sign("GET", "/")).code

        assert code() == "SlowDown"
        idle.pop().close()
        eventually("room for another", lambda: code() == "200")
