"""A real etcd with a small quota, which no Reweave process is told."""

import base64
import itertools
import json
import os
import re
import ssl
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

from rig.cluster import Hosts
from rig.processes import eventually, fetch, free_address

QUOTA = 2 << 20
LESS_QUOTA = 5 << 18
PADDING = {"padding": "x" * 1900}
FULL = "ServiceUnavailable.*the catalogue is full"


class Small(Hosts):
    def __init__(self, folder):
        super().__init__(folder, 4, 1, "--code=rs-2-1", etcd_flags=[f"--quota-backend-bytes={QUOTA}"])
        self.s3 = self.client()
        self.s3.create_bucket(Bucket="data")
        self.body = os.urandom(300_000)
        self.s3.put_object(Bucket="data", Key="kept", Body=self.body)
        self.upload = {"Bucket": "data", "Key": "parts"}
        self.upload["UploadId"] = self.s3.create_multipart_upload(**self.upload)["UploadId"]
        self.s3.upload_part(**self.upload, PartNumber=1, Body=b"part")
        self.numbers = itertools.count()
        self.s3.create_bucket(Bucket="versions")
        self.s3.put_bucket_versioning(Bucket="versions", VersioningConfiguration={"Status": "Enabled"})
        self.versions = [self.s3.put_object(Bucket="versions", Key="key", Body=b"bytes")["VersionId"] for _ in range(2)]

    def etcd(self, path, **request):
        """A call to etcd's JSON gateway."""
        tls = ssl.create_default_context(cafile=self.folder / "tls/ca.crt")
        tls.load_cert_chain(self.folder / "tls/tls.crt", self.folder / "tls/tls.key")
        url = f"{self.shared[0].replace('--catalog=etcd', 'https')}/v3/{path}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls))
        with opener.open(url, json.dumps(request).encode(), timeout=30) as reply:
            return json.load(reply)

    def is_alarmed(self):
        return "NOSPACE" in str(self.etcd("maintenance/status").get("errors"))

    def takes_upload(self, causes=FULL):
        try:
            self.s3.put_object(Bucket="data", Key=f"small/{next(self.numbers)}", Body=b"bytes", Metadata=PADDING)
        except ClientError as error:
            assert re.search(causes, str(error))
            return False
        return True

    def fill(self):
        with ThreadPoolExecutor(4) as pool:
            assert not any(pool.map(lambda _: all(self.takes_upload() for _ in range(2000)), range(4)))

    def small_keys(self):
        pages = self.s3.get_paginator("list_objects_v2").paginate(Bucket="data", Prefix="small/")
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def delete(self, keys):
        reply = self.s3.delete_objects(Bucket="data", Delete={"Objects": [{"Key": key} for key in keys]})
        assert not reply.get("Errors")

    def restart(self, change=lambda word: word):
        for server in self.servers.values():
            server.kill()
            server.command = [change(word) for word in server.command]
        for server in self.servers.values():
            server.start()
            server.wait_ready()
        self.s3 = self.client()

    def metrics(self):
        return fetch(f"http://{self.admin}/metrics")

    def check_full(self, quota=QUOTA):
        status = self.run("status")
        assert status["health"] == "unavailable" and status["unwritable"].startswith("the catalogue is full")
        eventually("the metric", lambda: "\nreweave_catalog_full 1" in self.metrics())
        assert f"\nreweave_catalog_quota_bytes {quota}" in self.metrics()
        assert not self.takes_upload()
        assert self.run("catalog", "backup", str(self.folder / "backup"))

    def check_recovered(self):
        # Agents that moved while it was full can record their addresses only now.
        eventually("uploads again", lambda: self.takes_upload(f"{FULL}|ServiceUnavailable.*not answer"), pause=0.5)
        eventually("health", lambda: self.run("status")["health"] == "healthy", pause=0.5)
        self.check_readable()
        self.check_archived()

    def check_archived(self):
        def is_current():
            archive = self.run("status")["archive"]
            return archive["ageSeconds"] == 0 and not archive["problem"]

        eventually("a current archive", is_current, pause=0.5)

    def check_readable(self):
        assert self.s3.get_object(Bucket="data", Key="kept")["Body"].read() == self.body


def test_uploads_are_refused_early_and_all_else_goes_on(tmp_path):
    with Small(tmp_path) as cluster:
        # The first refusals may be for history, which is then compacted.
        def stays_full():
            log = cluster.servers["coordinator"].log
            rounds = log.read_text().count("defragmenting")
            cluster.fill()
            eventually("upkeep", lambda: log.read_text().count("defragmenting") > rounds or cluster.takes_upload())
            cluster.restart()
            return cluster.run("status")["unwritable"]

        eventually("a full catalogue", stays_full, seconds=180)
        cluster.check_full()
        cluster.check_readable()
        assert not cluster.is_alarmed()

        s3 = cluster.s3
        for refused in [
            lambda: s3.create_bucket(Bucket="another"),
            lambda: s3.create_multipart_upload(Bucket="data", Key="more"),
            lambda: s3.upload_part(**cluster.upload, PartNumber=2, Body=b"part"),
            lambda: s3.upload_part_copy(**cluster.upload, PartNumber=2, CopySource="data/kept"),
            lambda: s3.delete_object(Bucket="versions", Key="key"),
            lambda: s3.copy_object(Bucket="data", Key="copy", CopySource="data/kept"),
            lambda: s3.put_object_tagging(Bucket="data", Key="kept", Tagging={"TagSet": [{"Key": "a", "Value": "b"}]}),
        ]:
            with pytest.raises(ClientError, match=FULL):
                refused()
        s3.create_bucket(Bucket="data")
        s3.abort_multipart_upload(**cluster.upload)
        rewind = cluster.run("bucket", "rewind", "versions", "--to=1h ago", "--no-wait")["name"]
        assert cluster.run("bucket", "rewind", "versions", "--to=1h ago", "--dry-run")["deleted"]["count"] == 1

        holders = [node["name"] for node in cluster.run("status")["nodes"] if node["chunks"]]
        cluster.destroy(holders[-1])
        cluster.servers[holders[-1]].start()
        cluster.servers[holders[-1]].wait_ready()
        assert cluster.run("repair", "--wait")["phase"] == "Succeeded"
        assert cluster.run("status")["pendingBytes"] == 0
        cluster.check_archived()

        assert [job["phase"] for job in cluster.run("job", "list") if job["name"] == rewind] == ["Pending"]
        cluster.delete(cluster.small_keys()[::3])
        cluster.check_recovered()
        assert cluster.run("job", "wait", rewind)["deleted"]["count"] == 1


def test_there_is_a_way_out_of_the_alarm(tmp_path):
    def encoded(value):
        return base64.b64encode(value).decode()

    def crowd_out():
        """Another user of the etcd adds live data until the alarm rises. Larger values would leave many free pages."""
        with pytest.raises(urllib.error.HTTPError):
            for number in range(1000):
                cluster.etcd("kv/put", key=encoded(f"other{number}".encode()), value=encoded(bytes(6000)))
                # This has etcd measure itself, so that it does not overshoot by much.
                cluster.etcd("maintenance/hash")
        assert cluster.is_alarmed()

    def fill_and_drop_history():
        """Returns the bytes that are left."""
        cluster.fill()
        assert not cluster.is_alarmed()
        cluster.etcd("kv/compaction", revision=cluster.etcd("maintenance/status")["header"]["revision"], physical=True)
        cluster.etcd("maintenance/defragment")
        return int(cluster.etcd("maintenance/status")["dbSizeInUse"])

    with Small(tmp_path) as cluster:
        coordinator = cluster.servers["coordinator"]
        eventually("ballast", lambda: cluster.etcd("kv/range", key=encoded(b"/reweave\0nballast")).get("kvs"))

        # With no coordinator, gateways refuse by themselves.
        coordinator.kill()
        eventually("mostly live data", lambda: fill_and_drop_history() > 0.77 * QUOTA, pause=1.5)

        # The ballast pays for the first alarm.
        crowd_out()
        coordinator.start()
        coordinator.wait_ready()
        eventually("no alarm", lambda: not cluster.is_alarmed())
        cluster.check_full()

        # Nothing is left to pay for the second, as in a cluster that was full before it was upgraded.
        cluster.restart(lambda word: word.replace(f"bytes={QUOTA}", f"bytes={LESS_QUOTA}"))
        cluster.check_full(LESS_QUOTA)
        cluster.check_readable()
        assert cluster.is_alarmed()

        # As on Kubernetes, where each new pod has another address.
        cluster.restart(lambda word: f"--peer={free_address()}" if word.startswith("--peer=") else word)
        cluster.s3.abort_multipart_upload(**cluster.upload)
        for version in cluster.versions:
            cluster.s3.delete_object(Bucket="versions", Key="key", VersionId=version)
        cluster.delete(cluster.small_keys())
        assert not cluster.small_keys()
        cluster.check_recovered()
