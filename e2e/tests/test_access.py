"""Who gets in, and what is never shown."""

import itertools
import os
import shutil
import socket
import ssl
import subprocess
import time
import urllib.error
import urllib.request

import pytest

from rig.cluster import Cluster, Hosts
from rig.processes import ENVIRONMENT, SECRET_KEY, eventually, fetch, free_address
from rig.racked import wired
from rig.racks import CLIENT

# Version 1 of the peer protocol, and its first request.
STATUS = b"\x02\0\0\0\x01\0"


@pytest.fixture
def cluster(tmp_path):
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        cluster.client().create_bucket(Bucket="data")
        yield cluster


def flag(server, name):
    return next(word for word in server.command if word.startswith(f"--{name}=")).partition("=")[2]


def converse(address, identity, request=STATUS):
    """What the server answers, and its certificate. `identity` is a folder of certificates, "anonymous" or "plain"."""
    host, port = address.split(":")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if not isinstance(identity, str):
        context.load_cert_chain(identity / "tls.crt", identity / "tls.key")
    with socket.create_connection((host, port), timeout=10) as plain:
        try:
            stream = plain if identity == "plain" else context.wrap_socket(plain)
            stream.sendall(request)
            return stream.recv(4096), identity != "plain" and stream.getpeercert(binary_form=True)
        except (ssl.SSLError, ConnectionError):
            return b"", None


def test_only_the_clusters_own_certificate_reaches_chunks_or_the_catalogue(cluster):
    peer, etcd = flag(cluster.servers["r1n1"], "peer"), flag(cluster.servers["r1n1"], "catalog").removeprefix("etcd://")
    version = b"GET /version HTTP/1.0\r\n\r\n"
    assert b"r1n1" in converse(peer, cluster.folder / "tls")[0]
    assert b"etcdserver" in converse(etcd, cluster.folder / "tls", version)[0]
    for stranger in ["plain", "anonymous", cluster.make_certificates("other")]:
        # At most a TLS alert, whatever the request: it is not read before the handshake has ended.
        assert len(converse(peer, stranger)[0]) <= 7
        assert b"etcdserver" not in converse(etcd, stranger, version)[0]


def test_certificates_and_then_their_authority_are_replaced_with_no_failed_request(cluster):
    def works():
        time.sleep(1.5)
        for gateway in cluster.endpoints:
            body, s3 = os.urandom(1000), cluster.client(gateway)
            s3.put_object(Bucket="data", Key=gateway, Body=body)
            assert s3.get_object(Bucket="data", Key=gateway)["Body"].read() == body
        assert cluster.run("status")["health"] == "healthy"

    tls, peer = cluster.folder / "tls", flag(cluster.servers["r1n1"], "peer")
    first = converse(peer, tls)[1]
    cluster.make_certificates()
    works()
    assert converse(peer, tls)[1] not in (first, None)

    def take(step):
        command = ["reweave", "certs", tls, "--host=127.0.0.1", f"--replace={step}"]
        subprocess.run(command, env=ENVIRONMENT, check=True)

    def restart_etcd():
        """It reads its authorities only as it starts."""
        cluster.servers["etcd"].restart()
        cluster.wait_ready()

    leaked, etcd = shutil.copytree(tls, cluster.folder / "leaked"), flag(cluster.servers["r1n1"], "catalog")[7:]
    take("begin")
    restart_etcd()
    works()
    take("switch")
    works()
    assert converse(peer, leaked)[0]
    take("finish")
    works()
    assert converse(peer, tls)[0] and not converse(peer, leaked)[0]
    restart_etcd()
    works()
    assert b"etcdserver" not in converse(etcd, leaked, b"GET /version HTTP/1.0\r\n\r\n")[0]


def test_the_admin_api_takes_credentials_from_other_hosts_only_over_tls(tmp_path):
    def status(scheme, *flags):
        command = [*network.inside("r1n1"), "reweave", "status", f"--admin={scheme}://{address}", *flags]
        return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)

    with wired(1, 1) as network, Cluster(tmp_path) as cluster:
        host = network.address(CLIENT)
        address, own, other = (
            f"{host}:9001",
            cluster.make_certificates(hosts=[host]),
            cluster.make_certificates("other"),
        )
        command = ["reweave", "dev", f"--dir={tmp_path / 'dev'}", f"--s3={free_address()}", f"--admin={address}"]
        cluster.start("dev", [*command, f"--admin-tls-dir={own}"], f"http://{address}/readyz").wait_ready()

        assert status("https", f"--admin-ca={own / 'ca.crt'}").returncode == 0
        stranger = status("https", f"--admin-ca={other / 'ca.crt'}")
        assert stranger.returncode != 0 and "certificate" in stranger.stderr
        assert "only over TLS" in status("http").stderr
        assert "reweave_stripes" in fetch(f"http://{address}/metrics")


def test_every_admin_route_needs_the_root_credentials(cluster):
    routes = ["GET ", "GET v1/status", "GET v1/catalog", "GET v1/jobs", "GET v1/keys", "GET v1/jobs/a", "PUT v1/jobs/a"]
    routes += ["PUT v1/keys/a", *(f"DELETE v1/{kind}/a" for kind in ["jobs", "keys", "nodes", "drains"])]
    routes += ["DELETE v1/hold", "GET v1/leftovers", "DELETE v1/leftovers", "PUT v1/catalog/receipt"]
    routes += ["GET v1/buckets", "GET v1/issuers", "GET v1/master-keys", "PUT v1/master-keys/rewrap"]
    routes += ["PUT v1/buckets/a/quota", "PUT v1/keys/a/rotation", "PUT v1/issuers/a", "DELETE v1/issuers/a"]
    for method, path in (route.split(" ") for route in routes):
        for headers in [{}, {"Authorization": "Basic ZTJlLXJvb3Q6"}]:
            request = urllib.request.Request(f"http://{cluster.admin}/{path}", method=method, headers=headers)
            with pytest.raises(urllib.error.HTTPError, match="401"):
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)


def test_no_secret_is_in_a_log_a_status_a_metric_or_a_backup(tmp_path, monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "REWEAVE_LOG", "debug")
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        key = cluster.run("key", "put", "app", "--grant", "data=write")
        cluster.client().create_bucket(Bucket="data")
        cluster.client(keys=(key["accessKey"], key["secretKey"])).put_object(Bucket="data", Key="a", Body=b"a")
        wrong = cluster.client(keys=(key["accessKey"], "wrong"))
        with pytest.raises(wrong.exceptions.ClientError) as refusal:
            wrong.get_object(Bucket="data", Key="a")

        # The backup goes to the cluster itself, only for want of another.
        variables = {"AWS_ENDPOINT_URL": cluster.endpoint, "AWS_ACCESS_KEY_ID": key["accessKey"]}
        backup = ["reweave", "catalog", "backup", "s3://data/backup", "--admin", cluster.admin]
        keyless = subprocess.run(backup, env=ENVIRONMENT | variables, capture_output=True, text=True)
        assert keyless.returncode == 1 and "AWS_SECRET_ACCESS_KEY" in keyless.stderr
        variables["AWS_SECRET_ACCESS_KEY"] = key["secretKey"]
        shown = [subprocess.run(backup, env=ENVIRONMENT | variables, capture_output=True, check=True)]
        shown += [cluster.client().get_object(Bucket="data", Key="backup")["Body"].read(), refusal.value.response]
        shown += [cluster.run("status"), cluster.run("key", "list"), cluster.run("job", "list")]
        eventually("metrics", lambda: "reweave_stripes" in fetch(f"http://{cluster.admin}/metrics"))
        shown += [fetch(server.ready.replace("readyz", "metrics")) for server in cluster.servers.values()]
        shown += [server.log.read_text() for server in cluster.servers.values()]
    private = (tmp_path / "tls/tls.key").read_text().splitlines()[1]
    assert "DEBUG" in str(shown) and not any(secret in str(shown) for secret in [SECRET_KEY, key["secretKey"], private])


def test_a_revoked_key_fails_its_very_next_request_through_every_gateway(cluster):
    kept = {"Bucket": "data", "Key": "kept"}
    asks = [
        lambda s3: s3.get_object(**kept),
        lambda s3: s3.head_object(**kept),
        lambda s3: s3.put_object(Bucket="data", Key="new", Body=b"bytes"),
        lambda s3: s3.put_object(Bucket="data", Key="new"),
        lambda s3: s3.copy_object(Bucket="data", Key="new", CopySource=kept),
        lambda s3: s3.list_objects_v2(Bucket="data"),
        lambda s3: s3.delete_object(**kept),
    ]
    root = cluster.client()
    root.put_object(**kept, Body=b"bytes")
    for ask, revocation in itertools.product(asks, [("delete", "app"), ("put", "app")]):
        keys = cluster.put_key("app", "write")
        gateways = [cluster.client(node, keys) for node in cluster.endpoints]
        for s3 in gateways:
            s3.put_object(**kept, Body=b"bytes")
            s3.get_object(**kept)
        cluster.run("key", *revocation)
        for s3 in gateways:
            with pytest.raises(s3.exceptions.ClientError) as refusal:
                ask(s3)
            assert refusal.value.response["ResponseMetadata"]["HTTPStatusCode"] == 403
        assert [one["Key"] for one in root.list_objects_v2(Bucket="data")["Contents"]] == ["kept"]
        if revocation[0] == "put":
            cluster.run("key", "delete", "app")
