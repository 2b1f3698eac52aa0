"""Encryption at rest, with master keys in files and in a real Vault."""

import base64
import hashlib
import itertools
import os
import subprocess
import time

import pytest

from rig.answers import outcome
from rig.cluster import Dev, Hosts
from rig.processes import ENVIRONMENT, Server, eventually, free_address
from rig.raw import Wire

BUCKET = {"Bucket": "data"}
OBJECT = BUCKET | {"Key": "a"}
OWN = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "the client's own 32 bytes of key"}
NAMED = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "team"}
KINDS = {"none": {}, "s3": {"ServerSideEncryption": "AES256"}, "kms": NAMED, "own": OWN}
SEGMENT, PART = 64 << 10, 5 << 20


def new_line():
    return base64.b64encode(os.urandom(32)).decode() + "\n"


def make_keys(folder):
    (folder / "keys").mkdir()
    for name in ["default", "team"]:
        (folder / "keys" / name).write_text(new_line())
    return folder / "keys"


def to_read(kind):
    return OWN if kind == "own" else {}


def read(s3, key, kind="none", **more):
    return s3.get_object(**BUCKET, Key=key, **to_read(kind), **more)["Body"].read()


def kind_of(reply):
    if "SSECustomerAlgorithm" in reply:
        return "own"
    return {None: "none", "AES256": "s3", "aws:kms": "kms"}[reply.get("ServerSideEncryption")]


def in_parts(s3, key, kind, parts):
    """A part is its bytes, or the arguments of a copy."""
    upload = BUCKET | {"Key": key}
    upload["UploadId"] = s3.create_multipart_upload(**upload, **KINDS[kind])["UploadId"]
    listed = []
    for number, part in enumerate(parts, 1):
        named = upload | to_read(kind) | {"PartNumber": number}
        is_copy = isinstance(part, dict)
        stored = (
            s3.upload_part_copy(**named, **part)["CopyPartResult"] if is_copy else s3.upload_part(**named, Body=part)
        )
        listed.append({"PartNumber": number, "ETag": stored["ETag"]})
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": listed})


def chunks(folder):
    return {file: file.read_bytes() for file in folder.glob("dev/nodes/*/chunks/**/*") if file.is_file()}


@pytest.fixture
def cluster(tmp_path):
    with Dev(tmp_path, f"--master-keys={make_keys(tmp_path)}", "--trusted-proxy=127.0.0.1/32") as cluster:
        cluster.client().create_bucket(**BUCKET)
        yield cluster


def test_ranges_parts_and_copies_work_between_any_two_kinds(cluster):
    s3, body = cluster.client(), os.urandom(PART + 3 * SEGMENT + 7)
    ranges = [(0, 0), (SEGMENT - 1, SEGMENT), (PART - 9, PART + SEGMENT + 9), (len(body) - 1, len(body) - 1)]
    for kind in KINDS:
        s3.put_object(**BUCKET, Key=f"whole-{kind}", Body=body, **KINDS[kind])
        in_parts(s3, f"parts-{kind}", kind, [body[: PART + 1], body[PART + 1 :]])
        assert read(s3, f"parts-{kind}", kind, PartNumber=2) == body[PART + 1 :]
        for length in [0, 1, SEGMENT, SEGMENT + 1]:
            s3.put_object(**OBJECT, Body=body[:length], **KINDS[kind])
            assert read(s3, "a", kind) == body[:length]

    for shape, source, kind in itertools.product(["whole", "parts"], KINDS, KINDS):
        origin = {"CopySource": f"data/{shape}-{source}"}
        origin |= {f"CopySource{name}": value for name, value in to_read(source).items()}
        s3.copy_object(**BUCKET, Key="copy", **origin, **KINDS[kind])
        halves = [f"bytes=0-{PART + 4}", f"bytes={PART + 5}-{len(body) - 1}"]
        in_parts(s3, "pieced", kind, [origin | {"CopySourceRange": half} for half in halves])
        for key in ["copy", "pieced"]:
            assert kind_of(s3.head_object(**BUCKET, Key=key, **to_read(kind))) == kind
            assert read(s3, key, kind) == body, (shape, source, kind, key)
            for first, last in ranges:
                assert read(s3, key, kind, Range=f"bytes={first}-{last}") == body[first : last + 1]


def test_a_clients_own_key_is_needed_to_read_and_is_refused_on_an_open_network(cluster):
    s3 = cluster.client()
    assert hashlib.md5(b"bytes").hexdigest() not in s3.put_object(**OBJECT, Body=b"bytes", **OWN)["ETag"]
    assert outcome(s3.get_object, **OBJECT) == "InvalidRequest"
    assert outcome(s3.get_object, **OBJECT, **OWN | {"SSECustomerKey": "x" * 32}) == "InvalidRequest"
    assert outcome(s3.copy_object, **BUCKET, Key="b", CopySource="data/a") == "InvalidRequest"

    for scheme, expected in [("http", "InvalidRequest"), ("https", "OK")]:
        far, headers = cluster.client(), {"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": scheme}
        far.meta.events.register("before-send", lambda request, added=headers, **_: request.headers.update(added))
        assert [outcome(call, **OBJECT, **OWN) for call in [far.get_object, far.put_object]] == [expected] * 2


def test_no_file_has_the_text_before_or_after_a_repair_and_a_compaction_that_have_no_key(tmp_path):
    secret, control = b"nobody may read this line\n", b"anybody may read this line\n"

    def is_in_a_file(text):
        for file in tmp_path.rglob("*"):
            try:
                if file.is_file() and text in file.read_bytes():
                    return True
            except FileNotFoundError:
                continue
        return False

    with Hosts(tmp_path, 3, 2, "--code=rs-2-1", "--chunk-size=1MiB", "--no-auto-repair") as cluster:
        # Only this gateway has the keys.
        gateway = cluster.servers["r1n1"]
        gateway.command += [f"--master-keys={make_keys(tmp_path)}"]
        gateway.restart()
        s3, stored = cluster.client("r1n1"), {}
        s3.create_bucket(**BUCKET)
        for kind, lines in itertools.product(["s3", "kms", "own"], [1, 5000, 100_000]):
            s3.put_object(**BUCKET, Key=f"{kind}-{lines}", Body=secret * lines, **KINDS[kind])
            in_parts(s3, f"{kind}-{lines}-parts", kind, [secret * lines])
            stored |= {f"{kind}-{lines}{end}": (kind, secret * lines) for end in ["", "-parts"]}
            s3.put_object(**BUCKET, Key="filler", Body=control * 8000)
        cluster.run("catalog", "backup", str(tmp_path / "backup"))
        assert is_in_a_file(control)
        assert not any(map(is_in_a_file, [secret, OWN["SSECustomerKey"].encode()]))

        cluster.destroy("r2n1")
        eventually("the loss being seen", lambda: cluster.run("status")["health"] == "degraded")
        assert cluster.run("repair", "--wait")["chunks"] > 0
        eventually("a compaction", lambda: cluster.run("compact", "--wait")["freedBytes"] > 0, pause=2)
        assert not is_in_a_file(secret)
        assert all(read(s3, key, kind) == body for key, (kind, body) in stored.items())
        assert outcome(cluster.client("r3n1").get_object, **BUCKET, Key="s3-1") == "KMS.NotFoundException"


def test_a_request_beats_the_buckets_default_which_beats_the_clusters(tmp_path):
    with Dev(tmp_path, f"--master-keys={make_keys(tmp_path)}", "--default-encryption=default") as cluster:
        s3 = cluster.client()
        s3.create_bucket(**BUCKET)
        assert kind_of(s3.put_object(**OBJECT, Body=b"bytes")) == "s3"

        def set_default(name):
            rule = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms", "KMSMasterKeyID": name}}
            return outcome(s3.put_bucket_encryption, **BUCKET, ServerSideEncryptionConfiguration={"Rules": [rule]})

        assert [set_default("team"), set_default("missing")] == ["OK", "KMS.NotFoundException"]
        assert kind_of(s3.copy_object(**BUCKET, Key="b", CopySource="data/a")) == "kms"
        assert kind_of(s3.create_multipart_upload(**OBJECT)) == "kms"
        assert kind_of(s3.put_object(**OBJECT, **KINDS["s3"])) == "s3"
        s3.delete_bucket_encryption(**BUCKET)
        assert kind_of(s3.put_object(**OBJECT)) == "s3"


def test_a_missing_key_is_named_and_harms_nothing(cluster):
    s3, file = cluster.client(), cluster.folder / "keys/team"
    s3.put_object(**OBJECT, Body=b"bytes", **NAMED)
    line = file.read_text()
    for change in [file.unlink, lambda: file.write_text(new_line())]:
        change()
        eventually("the key being missed", lambda: outcome(s3.get_object, **OBJECT) == "KMS.NotFoundException")
        with pytest.raises(s3.exceptions.ClientError, match="team"):
            s3.copy_object(**BUCKET, Key="b", CopySource="data/a")
        refused = subprocess.run(["reweave", "encryption", "rewrap", "--admin", cluster.admin], env=ENVIRONMENT)
        assert refused.returncode == 1
        assert cluster.run("scrub", "--wait")["corrupt"] == 0

        file.write_text(line)
        eventually("the key being back", lambda: outcome(s3.get_object, **OBJECT) == "OK")
        assert read(s3, "a") == b"bytes"
    assert outcome(s3.put_object, **OBJECT, **NAMED | {"SSEKMSKeyId": "other"}) == "KMS.NotFoundException"
    assert read(s3, "a") == b"bytes"


def check_rotation(cluster, rotate, forget_old):
    s3, body = cluster.client(), os.urandom(100_000)
    s3.put_bucket_versioning(**BUCKET, VersioningConfiguration={"Status": "Enabled"})
    versions = [s3.put_object(**OBJECT, Body=body, **NAMED)["VersionId"] for _ in range(2)]
    upload = BUCKET | {"Key": "open", "UploadId": s3.create_multipart_upload(**BUCKET, Key="open", **NAMED)["UploadId"]}
    tag = s3.upload_part(**upload, PartNumber=1, Body=body)["ETag"]
    before = chunks(cluster.folder)

    rotate()
    eventually("the new version", lambda: cluster.run("encryption", "keys")[0]["current"] is False)
    done = cluster.run("encryption", "rewrap")
    assert done["rewrapped"] == 3
    assert [(key["name"], key["objects"], key["current"]) for key in done["keys"]] == [("team", 3, True)]
    assert before and chunks(cluster.folder) == before

    forget_old()
    cluster.servers["dev"].restart()
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": tag}]})
    assert read(s3, "open") == body
    assert all(read(s3, "a", VersionId=version) == body for version in versions)


def test_a_key_in_a_file_is_rotated_with_no_chunk_touched(cluster):
    file, new = cluster.folder / "keys/team", new_line()
    check_rotation(cluster, lambda: file.write_text(new + file.read_text()), lambda: file.write_text(new))


def test_an_upload_that_outlasts_a_rotation_gets_the_new_version(cluster):
    wire = Wire(cluster.endpoint)
    head = wire.sign("PUT", "/data/a", {"x-amz-server-side-encryption": "AES256"}).head({"content-length": "2"})
    wire.socket.sendall(head + b"a")
    time.sleep(1)
    (cluster.folder / "keys/default").write_text(new_line())
    time.sleep(5)
    wire.socket.sendall(b"b")
    assert wire.reply().status == 200
    assert read(cluster.client(), "a") == b"ab"


def test_a_bad_key_file_stops_only_what_needs_it(cluster):
    (cluster.folder / "keys/team").write_text("a password")
    cluster.servers["dev"].restart()
    assert "master key team has no key on line 1" in cluster.servers["dev"].log.read_text()
    answers = [outcome(cluster.client().put_object, **OBJECT, **KINDS[kind]) for kind in ["kms", "s3"]]
    assert answers == ["ServiceUnavailable", "OK"]


def test_keys_stay_in_vault_and_are_rotated_there(tmp_path, monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "HOME", str(tmp_path))
    address = free_address()
    url = f"http://{address}"
    command = ["vault", "server", "-dev", f"-dev-listen-address={address}", "-dev-root-token-id=root"]
    server = Server([*command, "-dev-no-store-token"], tmp_path / "vault.log", f"{url}/v1/sys/health")

    def vault(*words, given=None):
        variables = ENVIRONMENT | {"VAULT_ADDR": url, "VAULT_TOKEN": "root"}
        return subprocess.run(["vault", *words], env=variables, input=given, check=True, stdout=subprocess.PIPE).stdout

    try:
        server.wait_ready()
        vault("secrets", "enable", "transit")
        vault("write", "-f", "transit/keys/team")
        # No more than the manual asks for.
        paths = ["datakey/plaintext", "encrypt", "decrypt"]
        rules = "".join(f'path "transit/{path}/*" {{ capabilities = ["update"] }}\n' for path in paths)
        vault("policy", "write", "reweave", "-", given=rules.encode())
        token = tmp_path / "token"
        token.write_bytes(vault("token", "create", "-policy=reweave", "-field=token"))

        with Dev(tmp_path, f"--vault={url}", f"--vault-token-file={token}") as cluster:
            s3 = cluster.client()
            s3.create_bucket(**BUCKET)
            assert outcome(s3.put_object, **OBJECT, **NAMED | {"SSEKMSKeyId": "other"}) == "KMS.NotFoundException"
            check_rotation(
                cluster,
                lambda: vault("write", "-f", "transit/keys/team/rotate"),
                lambda: vault("write", "transit/keys/team/config", "min_decryption_version=2"),
            )
            vault("token", "revoke", token.read_text())
            assert outcome(s3.get_object, **OBJECT) == "ServiceUnavailable"
            token.write_bytes(vault("token", "create", "-policy=reweave", "-field=token"))
            assert outcome(s3.get_object, **OBJECT) == "OK"

            server.kill()
            assert outcome(s3.get_object, **OBJECT) == "ServiceUnavailable"
            assert outcome(s3.put_object, **BUCKET, Key="plain") == "OK"
    finally:
        server.kill()


def test_vaults_authority_may_come_late_and_be_replaced_with_no_restart(tmp_path, monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "HOME", str(tmp_path))
    address, token, authority = free_address(), tmp_path / "token", tmp_path / "authority"
    url, own = f"https://{address}", tmp_path / "vault/vault-ca.pem"
    own.parent.mkdir()
    token.write_text("root")
    command = ["vault", "server", "-dev-tls", f"-dev-tls-cert-dir={own.parent}", f"-dev-listen-address={address}"]
    server = Server([*command, "-dev-root-token-id=root", "-dev-no-store-token"], tmp_path / "vault.log", url)

    def vault(*words):
        variables = ENVIRONMENT | {"VAULT_ADDR": url, "VAULT_TOKEN": "root", "VAULT_CACERT": str(own)}
        return subprocess.run(["vault", *words], env=variables, capture_output=True).returncode == 0

    try:
        eventually("Vault starting", lambda: vault("secrets", "enable", "transit"), pause=0.5)
        assert vault("write", "-f", "transit/keys/team")
        with Dev(tmp_path, f"--vault={url}", f"--vault-token-file={token}", f"--vault-ca={authority}") as cluster:
            s3, other = cluster.client(), cluster.make_certificates("other") / "ca.crt"
            s3.create_bucket(**BUCKET)
            answers = [outcome(s3.put_object, **OBJECT, **NAMED)]
            for trusted in [other, own, other]:
                authority.write_text(trusted.read_text())
                answers.append(outcome(s3.put_object, **OBJECT, **NAMED))
            assert answers == ["ServiceUnavailable", "ServiceUnavailable", "OK", "ServiceUnavailable"]
    finally:
        server.kill()
