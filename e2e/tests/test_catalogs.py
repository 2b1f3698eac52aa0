"""The catalogue on real servers, and the way from one to another."""

import os
import subprocess

import pytest

from rig.cluster import Cluster, Hosts
from rig.postgres import PASSWORD, postgres
from rig.processes import ENVIRONMENT, ROOT, eventually


@pytest.fixture
def database():
    with postgres() as server:
        yield server


def test_etcd_and_postgres_keep_the_contract(tmp_path, database):
    with Cluster(tmp_path) as cluster:
        environment = {**os.environ, "REWEAVE_TEST_ETCD": cluster.start_etcd(None)}
        environment["REWEAVE_TEST_POSTGRES"] = database.catalog
        command = ["cargo", "test", "--workspace", "--test", "contract", "--", "--ignored"]
        output = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True).stdout
        assert "2 passed; 0 failed" in output, output


def test_a_scheduled_backup_outlasts_compaction_and_moves_a_cluster_to_postgres(tmp_path, database):
    def restore(url):
        command = ["reweave", "catalog", "restore", backup, f"--catalog={url}"]
        return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)

    def restart(change):
        for server in servers:
            server.kill()
            server.command = [change(word) for word in server.command]
        for server in servers:
            server.start()
            server.wait_ready()

    flags = ["--code=rs-2-1", "--delete-grace=0s", f"--backup-to={tmp_path}/backups", "--backup-keep=2"]
    with Hosts(tmp_path, 4, 1, *flags, "--backup-every=1s") as cluster:
        servers = [server for name, server in cluster.servers.items() if name != "etcd"]
        s3, bodies = cluster.client(), {str(number): os.urandom(300_000) for number in range(8)}
        s3.create_bucket(Bucket="data")
        for key, body in bodies.items():
            s3.put_object(Bucket="data", Key=key, Body=body)
        seen = set()
        eventually("more backups", lambda: seen.update((tmp_path / "backups").glob("*.backup")) or len(seen) > 3)
        restart(lambda word: word.replace("every=1s", "every=1h"))
        *older, backup = sorted((tmp_path / "backups").glob("*.backup"))
        assert len(older) in (1, 2)
        for key in list(bodies)[1:]:
            s3.delete_object(Bucket="data", Key=key)
        assert cluster.run("compact", "--wait")["freedBytes"] > 0

        url = database.catalog
        for wrong, cause in [
            (url.replace(PASSWORD, f"{PASSWORD}x"), "password authentication failed"),
            (f"{database.url}?sslrootcert={tmp_path}/tls/ca.crt", "certificate"),
            (f"{url}&sslmode=prefer", "verify-full"),
            (f"{url}&colour=blue", "colour"),
        ]:
            refusal = restore(wrong)
            assert refusal.returncode == 1 and cause in refusal.stderr and PASSWORD not in refusal.stderr
        assert restore(url).returncode == 0
        cluster.servers["etcd"].kill()
        restart(lambda word: f"--catalog={url}" if word.startswith("--catalog") else word)
        s3.put_object(Bucket="data", Key="later", Body=bodies.setdefault("later", b"kept"))

        database.crash()
        with pytest.raises(s3.exceptions.ClientError, match="ServiceUnavailable"):
            s3.put_object(Bucket="data", Key="refused", Body=b"")
        database.start()
        cluster.destroy("r2n1")
        assert cluster.run("repair", "--wait")["phase"] == "Succeeded"
        assert {key: s3.get_object(Bucket="data", Key=key)["Body"].read() for key in bodies} == bodies
