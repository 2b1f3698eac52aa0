"""Tokens in place of static keys, and the rotation of those that are left."""

import json
import shutil
import subprocess
import time

import pytest

from rig.answers import outcome
from rig.cluster import Dev
from rig.issuer import Issuer, assume
from rig.processes import ENVIRONMENT, fetch, free_address
from rig.raw import Wire
from rig.site import serving

OBJECT = {"Bucket": "data", "Key": "a"}


@pytest.fixture
def cluster(tmp_path):
    with Dev(tmp_path) as cluster:
        root = cluster.client()
        for bucket in ["data", "other"]:
            root.create_bucket(Bucket=bucket)
            root.put_object(Bucket=bucket, Key="a", Body=bucket)
        yield cluster


@pytest.fixture
def issuer(cluster):
    issuer = Issuer(cluster.folder)
    issuer.introduce_to(cluster)
    assert not cluster.run("key", "put", "app", "--grant=data=write", f"--trust={issuer.url}=team:*").get("secretKey")
    return issuer


def test_unchanged_sdks_need_only_a_token_file(cluster, issuer):
    (cluster.folder / "token").write_text(issuer.token("team:app") + "\n")
    variables = {
        "PATH": ENVIRONMENT["PATH"],
        "HOME": str(cluster.folder),
        "AWS_ENDPOINT_URL_S3": cluster.endpoint,
        "AWS_ENDPOINT_URL_STS": cluster.endpoint,
        # Nothing listens there, so an SDK that turned to AWS would not leave this machine.
        "HTTPS_PROXY": f"http://{free_address()}",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ROLE_ARN": "arn:aws:iam::000000000000:role/app",
        "AWS_WEB_IDENTITY_TOKEN_FILE": str(cluster.folder / "token"),
    }

    def printed(*command):
        return subprocess.run(command, env=variables, check=True, stdout=subprocess.PIPE, text=True).stdout

    assert printed("reader", "data/a", "other/a").split() == ["data", "AccessDenied"]
    assert printed("aws", "s3", "cp", "s3://data/a", "-") == "data"


def test_only_a_sound_token_of_a_trusted_subject_gets_a_session(cluster, issuer):
    good = issuer.token("team:app")
    cases = [
        ("app", good, "OK"),
        ("app", issuer.token("other:app"), "AccessDenied"),
        ("app", issuer.token("team:app", exp=int(time.time())), "ExpiredTokenException"),
        ("app", issuer.token("team:app", aud="another"), "InvalidIdentityToken"),
        ("app", issuer.token("team:app", iss="https://other.invalid"), "InvalidIdentityToken"),
        ("app", issuer.token("team:app", padding="a" * 20_000), "InvalidIdentityToken"),
        ("app", Issuer(cluster.folder, name="forger").token("team:app"), "InvalidIdentityToken"),
        ("missing", good, "AccessDenied"),
        ("static", good, "AccessDenied"),
    ]
    cluster.put_key("static", "owner")
    for number, (role, token, expected) in enumerate(cases):
        assert outcome(assume, cluster=cluster, role=role, token=token) == expected, number

    wire = Wire(cluster.endpoint)
    wire.socket.sendall(f"POST / HTTP/1.1\r\nHost: {wire.host}\r\nContent-Length: {1 << 30}\r\n\r\n".encode())
    assert wire.reply().code == "ValidationError"


def test_a_session_is_only_as_good_as_its_own_token_and_policy(cluster, issuer):
    reading = json.dumps({"Statement": {"Effect": "Allow", "Action": "s3:GetObject", "Resource": "*"}})
    narrow = assume(cluster, "app", issuer.token("team:app"), Policy=reading)
    wide = assume(cluster, "app", issuer.token("team:app"))
    s3 = cluster.client(keys=narrow, signature_version="s3v4")
    assert fetch(s3.generate_presigned_url("get_object", OBJECT)) == "data"
    assert outcome(s3.put_object, **OBJECT) == "AccessDenied"
    assert outcome(s3.get_object, Bucket="other", Key="a") == "AccessDenied"

    for keys in [narrow[:2], (*narrow[:2], wide[2]), (*narrow[:2], narrow[2][:-4])]:
        assert outcome(cluster.client(keys=keys).put_object, **OBJECT) in ("InvalidToken", "InvalidAccessKeyId")
    assert outcome(cluster.client(keys=wide).put_object, **OBJECT) == "OK"


def test_an_issuers_keys_are_discovered_over_tls_with_its_own_authority(cluster):
    site, tls = cluster.folder / "site", cluster.make_certificates()
    (site / ".well-known").mkdir(parents=True)
    with serving(site, tls) as url:
        (site / ".well-known/openid-configuration").write_text(json.dumps({"issuer": url, "jwks_uri": f"{url}/keys"}))
        issuer = Issuer(cluster.folder, url)
        shutil.copy(issuer.keys, site / "keys")
        wrong = ["reweave", "issuer", "put", url, f"--ca={cluster.make_certificates('other') / 'ca.crt'}"]
        assert subprocess.run([*wrong, "--admin", cluster.admin], env=ENVIRONMENT).returncode != 0
        cluster.run("issuer", "put", url, f"--ca={tls / 'ca.crt'}")

    # The issuer is down by now.
    cluster.run("key", "put", "app", "--grant=data=read", f"--trust={url}=app")
    assert outcome(cluster.client(keys=assume(cluster, "app", issuer.token("app"))).get_object, **OBJECT) == "OK"


def test_a_rotated_key_keeps_its_buckets_and_its_old_pair_works_only_for_the_overlap(cluster):
    def client(key):
        return cluster.client(keys=(key["accessKey"], key["secretKey"]))

    old = client(cluster.run("key", "put", "maker", "--create-buckets"))
    old.create_bucket(Bucket="own")
    new = client(cluster.run("key", "rotate", "maker", "--overlap=5s"))
    ends = time.monotonic() + 5
    assert [outcome(s3.put_object, Bucket="own", Key="a") for s3 in [old, new]] == ["OK", "OK"]
    time.sleep(max(0, ends - time.monotonic()))
    assert [outcome(s3.put_object, Bucket="own", Key="a") for s3 in [old, new]] == ["InvalidAccessKeyId", "OK"]

    newest = client(cluster.run("key", "rotate", "maker"))
    cluster.run("key", "delete", "maker")
    assert [outcome(s3.list_buckets) for s3 in [new, newest]] == ["InvalidAccessKeyId"] * 2
