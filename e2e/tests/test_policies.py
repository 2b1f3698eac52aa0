"""Policies and public access, as clients meet them."""

import json
import subprocess

import pytest

from rig.answers import outcome
from rig.cluster import Dev, Hosts
from rig.issuer import Issuer, assume
from rig.processes import ENVIRONMENT, eventually, fetch
from rig.raw import Wire

BUCKET = {"Bucket": "data"}
OBJECT = BUCKET | {"Key": "a"}
ALL = ["arn:aws:s3:::data", "arn:aws:s3:::data/*"]
APP = {"AWS": "arn:aws:iam::000000000000:user/app"}


def statement(effect="Allow", action="s3:GetObject", principal=APP, resource=ALL, **more):
    return {"Effect": effect, "Action": action, "Resource": resource, **more} | (
        {"Principal": principal} if principal else {}
    )


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def keys_of(key):
    return key["accessKey"], key["secretKey"]


def fill(cluster):
    root = cluster.client()
    root.create_bucket(**BUCKET)
    root.put_object(**OBJECT, Body=b"bytes")
    return root


@pytest.fixture
def cluster(tmp_path):
    with Dev(tmp_path, "--trusted-proxy=127.0.0.1/32") as cluster:
        yield cluster


def test_what_is_taken_away_fails_the_very_next_request_through_every_gateway(tmp_path):
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        root, issuer, file = fill(cluster), Issuer(tmp_path), tmp_path / "policy.json"
        issuer.introduce_to(cluster)
        app = keys_of(cluster.run("key", "put", "app"))
        file.write_text(policy(statement(principal=None)))
        role = ["key", "put", "role", "--grant=data=read"]

        def by_bucket(*statements):
            return lambda: root.put_bucket_policy(**BUCKET, Policy=policy(*statements))

        def by_command(*words):
            return lambda: cluster.run(*words)

        def session():
            cluster.run(*role, f"--trust={issuer.url}=app")
            return assume(cluster, "role", issuer.token("app"))

        # Whose keys, how they are given the object, and how it is taken from them.
        cases = [
            (lambda: app, by_bucket(statement()), lambda: root.delete_bucket_policy(**BUCKET)),
            (lambda: app, by_command("key", "put", "app", f"--policy={file}"), by_command("key", "put", "app")),
            (lambda: app, by_bucket(statement()), by_bucket(statement(), statement("Deny"))),
            (tuple, by_bucket(statement(principal="*")), by_bucket(statement())),
            (
                tuple,
                lambda: root.put_object_acl(**OBJECT, ACL="public-read"),
                lambda: root.put_object_acl(**OBJECT, ACL="private"),
            ),
            (session, dict, by_command(*role, f"--trust={issuer.url}=another")),
            (session, dict, by_command(*role[:3], f"--trust={issuer.url}=app")),
            (session, dict, by_command("key", "delete", "role")),
            (
                tuple,
                by_bucket(statement(principal="*")),
                lambda: root.put_public_access_block(
                    **BUCKET, PublicAccessBlockConfiguration={"RestrictPublicBuckets": True}
                ),
            ),
        ]
        for number, (caller, give, take) in enumerate(cases):
            keys = caller()
            gateways = [cluster.client(node, keys) for node in cluster.endpoints]
            give()
            assert [outcome(s3.head_object, **OBJECT) for s3 in gateways] == ["OK"] * 3, number
            take()
            assert [outcome(s3.head_object, **OBJECT) for s3 in gateways] == ["403"] * 3, number


def test_conditions_see_the_request_and_its_object(cluster):
    root, keys = fill(cluster), keys_of(cluster.run("key", "put", "app"))
    root.put_object(**BUCKET, Key="red", Tagging="team=red")

    def through(**forwarded):
        s3 = cluster.client(keys=keys)
        headers = {f"X-Forwarded-{name}": value for name, value in forwarded.items()}
        s3.meta.events.register("before-send", lambda request, **_: request.headers.update(headers))
        return s3

    app = through()
    # A condition, a request that meets it, and one that does not.
    cases = [
        (
            {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}},
            (through(For="192.0.2.7").get_object, OBJECT),
            (app.get_object, OBJECT),
        ),
        (
            {"Bool": {"aws:SecureTransport": True}},
            (through(Proto="https").get_object, OBJECT),
            (app.get_object, OBJECT),
        ),
        (
            {"StringLike": {"s3:prefix": "${aws:username}/*"}},
            (app.list_objects_v2, BUCKET | {"Prefix": "app/"}),
            (app.list_objects_v2, BUCKET),
        ),
        (
            {"StringEquals": {"s3:ExistingObjectTag/team": "red"}},
            (app.get_object, BUCKET | {"Key": "red"}),
            (app.get_object, OBJECT),
        ),
        (
            {"StringEquals": {"s3:RequestObjectTag/team": "red"}},
            (app.put_object, OBJECT | {"Tagging": "team=red"}),
            (app.put_object, OBJECT | {"Tagging": "team=blue"}),
        ),
        (
            {"Null": {"s3:x-amz-server-side-encryption": False}},
            (app.put_object, OBJECT | {"ServerSideEncryption": "AES256"}),
            (app.put_object, OBJECT),
        ),
    ]
    for condition, *requests in cases:
        root.put_bucket_policy(**BUCKET, Policy=policy(statement(action="s3:*", Condition=condition)))
        assert [outcome(call, **arguments) for call, arguments in requests] == ["OK", "AccessDenied"], condition


def test_a_policy_that_is_not_understood_is_refused_and_the_old_one_stays(cluster):
    root, good = fill(cluster), policy(statement())
    root.put_bucket_policy(**BUCKET, Policy=good)
    bad = [
        "{",
        policy(statement(Condition={"StringEquals": {"aws:PrincipalOrgID": "a"}})),
        policy(statement(Condition={"StringRhymes": {"s3:prefix": "a"}})),
        policy(statement(action="s3:GetObjekt")),
        policy(statement(resource="arn:aws:s3:::other/*")),
        policy(statement(principal=None)),
        policy(statement(Sid="a" * (20 << 10))),
    ]
    assert [outcome(root.put_bucket_policy, **BUCKET, Policy=text) for text in bad] == ["MalformedPolicy"] * len(bad)

    for body in [b"", b"\xff"]:
        wire = Wire(cluster.endpoint)
        assert wire.send(wire.sign("PUT", "/data?policy="), body).status == 400
    # It is refused by its head alone.
    wire = Wire(cluster.endpoint)
    assert wire.send(wire.sign("PUT", "/data?policy="), unsigned={"content-length": str(1 << 30)}).status == 400
    assert root.get_bucket_policy(**BUCKET)["Policy"] == good


def test_a_policy_file_from_windows_means_what_the_clean_one_does(cluster):
    root, file = fill(cluster), cluster.folder / "policy.json"

    def from_windows(single):
        return "\ufeff" + json.dumps({"Statement": single}, indent=2).replace("\n", "\r\n")

    file.write_bytes(from_windows(statement(principal=None, resource=ALL[1])).encode())
    by_key = keys_of(cluster.run("key", "put", "other", f"--policy={file}"))
    root.put_bucket_policy(**BUCKET, Policy=from_windows(statement(resource=ALL[1])))
    for keys in [by_key, keys_of(cluster.run("key", "put", "app"))]:
        s3 = cluster.client(keys=keys)
        assert [outcome(s3.get_object, **OBJECT), outcome(s3.put_object, **OBJECT)] == ["OK", "AccessDenied"]
    assert json.loads(root.get_bucket_policy(**BUCKET)["Policy"])["Statement"]["Effect"] == "Allow"

    file.write_text(policy(statement(principal=None, action="s3:Fly")))
    refused = subprocess.run(
        ["reweave", "key", "put", "other", f"--policy={file}", "--admin", cluster.admin],
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
    )
    assert refused.returncode != 0 and "s3:Fly" in refused.stderr
    assert outcome(cluster.client(keys=by_key).get_object, **OBJECT) == "OK"


def test_no_policy_locks_root_out_for_good(cluster):
    root = fill(cluster)
    root.put_bucket_policy(**BUCKET, Policy=policy(statement("Deny", "s3:*", "*")))
    assert outcome(root.get_object, **OBJECT) == "AccessDenied"
    root.delete_bucket_policy(**BUCKET)
    assert outcome(root.get_object, **OBJECT) == "OK"


def test_a_writer_cannot_publish_and_other_acls_answer_as_where_the_owner_owns_all(cluster):
    root, writer = fill(cluster), cluster.client(keys=cluster.put_key("app", "write"))
    assert outcome(writer.put_object, **OBJECT, ACL="public-read") == "AccessDenied"
    assert outcome(writer.put_object, **OBJECT, ACL="bucket-owner-full-control") == "OK"
    for refused in [{"ACL": "public-read-write"}, {"ACL": "authenticated-read"}, {"GrantRead": "id=app"}]:
        assert outcome(root.put_object, **OBJECT, **refused) == "AccessControlListNotSupported"

    # A tool that copies ACLs sends back what it has read.
    root.put_object(**BUCKET, Key="open", Body=b"open", ACL="public-read")
    read = root.get_object_acl(**BUCKET, Key="open")
    root.put_object(**OBJECT, Body=b"bytes")
    root.put_object_acl(**OBJECT, AccessControlPolicy={"Owner": read["Owner"], "Grants": read["Grants"]})
    assert fetch(f"{cluster.endpoint}/data/a") == "bytes"
    assert outcome(cluster.client(keys=()).list_objects_v2, **BUCKET) == "AccessDenied"


def test_a_cluster_that_forbids_public_access_closes_what_was_open_and_opens_nothing(tmp_path):
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        root, public = fill(cluster), policy(statement(principal="*", resource="arn:aws:s3:::data/a"))
        root.put_bucket_policy(**BUCKET, Policy=public)
        root.put_object(**BUCKET, Key="b", Body=b"bytes", ACL="public-read")
        urls = [f"{endpoint}/data/{key}" for endpoint in cluster.endpoints.values() for key in "ab"]
        assert all(map(fetch, urls))

        cluster.servers["coordinator"].command += ["--public-access=forbid"]
        cluster.servers["coordinator"].restart()
        eventually("the doors closing", lambda: not any(map(fetch, urls)))
        assert outcome(root.put_bucket_policy, **BUCKET, Policy=policy(statement(principal="*"))) == "AccessDenied"
        assert outcome(root.put_object, **OBJECT, ACL="public-read") == "AccessDenied"
        assert outcome(root.put_bucket_acl, **BUCKET, ACL="public-read") == "AccessDenied"
        assert outcome(root.get_object, **OBJECT) == "OK"


def test_a_deny_holds_whichever_way_the_request_is_made(cluster):
    root, file = fill(cluster), cluster.folder / "policy.json"
    app = cluster.client(keys=cluster.put_key("app", "write"))

    def deny(*actions, **more):
        root.put_bucket_policy(**BUCKET, Policy=policy(statement("Deny", actions, **more)))

    deny("s3:GetObject", "s3:DeleteObject")
    named = OBJECT | {"VersionId": "null"}
    assert [outcome(call, **named) for call in [app.get_object, app.delete_object]] == ["AccessDenied"] * 2
    assert outcome(app.copy_object, **BUCKET, Key="b", CopySource=named) == "AccessDenied"

    # No one request of a multipart upload carries both of these.
    deny("s3:PutObject", Condition={"Null": {"s3:if-none-match": True, "s3:RequestObjectTag/scratch": True}})
    assert [outcome(call, **OBJECT) for call in [app.put_object, app.create_multipart_upload]] == ["AccessDenied"] * 2

    # A condition that the request does not obey meets no policy.
    deny("s3:PutObject", Condition={"Null": {"s3:if-none-match": True}})
    answers = [outcome(app.put_object, **OBJECT, IfNoneMatch=tag) for tag in ['"other"', "*"]]
    assert answers == ["AccessDenied", "PreconditionFailed"]
    deny("s3:DeleteObject", Condition={"Null": {"s3:if-match": True}})
    app.meta.events.register(
        "before-sign.s3.DeleteObjects", lambda request, **_: request.headers.add_header("If-Match", "*")
    )
    deletes = [{"Objects": [{"Key": "a"} | more]} for more in [{}, {"ETag": '"other"'}]]
    assert outcome(app.delete_objects, **BUCKET, Delete=deletes[0]) == "AccessDenied"
    assert app.delete_objects(**BUCKET, Delete=deletes[1])["Errors"][0]["Code"] == "PreconditionFailed"

    deny("s3:GetObjectTagging")
    root.put_object(**OBJECT, Tagging="a=b")
    assert [s3.get_object(**OBJECT).get("TagCount") for s3 in [root, app]] == [1, None]

    file.write_text(policy(statement("Deny", "s3:PutBucketAcl", None, "*")))
    maker = cluster.client(keys=keys_of(cluster.run("key", "put", "maker", "--create-buckets", f"--policy={file}")))
    answers = [outcome(maker.create_bucket, Bucket="new", ACL=acl) for acl in ["public-read", "private"]]
    assert answers == ["AccessDenied", "OK"]


def test_a_deny_by_id_outlasts_a_rotation_and_one_that_would_deny_nobody_is_refused(cluster):
    root, first = fill(cluster), cluster.put_key("app", "read")
    rotated = keys_of(cluster.run("key", "rotate", "app"))

    def deny(key_id):
        root.put_bucket_policy(**BUCKET, Policy=policy(statement("Deny", principal={"AWS": key_id})))

    with pytest.raises(root.exceptions.ClientError, match=f"MalformedPolicy.*first id, {first[0]}"):
        deny(rotated[0])
    deny(first[0])
    assert [outcome(cluster.client(keys=keys).get_object, **OBJECT) for keys in [first, rotated]] == [
        "AccessDenied"
    ] * 2
