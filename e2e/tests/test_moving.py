"""`reweave catalog move`, between etcd and PostgreSQL."""

import subprocess
import time

import pytest

from rig.cluster import Hosts
from rig.history import History
from rig.postgres import PASSWORD, postgres
from rig.processes import ENVIRONMENT, eventually, fetch

CLONES = 50_000


@pytest.fixture
def database():
    with postgres() as server:
        yield server


@pytest.fixture
def cluster(tmp_path):
    with Hosts(tmp_path, 4, 1, "--code=rs-2-1", "--delete-grace=2s") as cluster:
        cluster.client().create_bucket(Bucket="data")
        cluster.client().put_object(Bucket="data", Key="first", Body=b"first")
        catalog, tls = cluster.shared
        clone = ["reweave-clone", catalog.removeprefix("--catalog="), tls, f"--objects={CLONES}"]
        subprocess.run(clone, env=ENVIRONMENT, check=True)
        cluster.wait_archived()
        yield cluster


def more_uploads(history):
    before = history.tally["put"]
    eventually("more uploads", lambda: history.tally["put"] > before + 30)


def check_whole(cluster):
    for s3 in map(cluster.client, cluster.endpoints):
        assert s3.get_object(Bucket="data", Key=f"clone/{CLONES - 1:08}")["Body"].read() == b"first"
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket="data", Prefix="clone/")
    assert sum(page["KeyCount"] for page in pages) == CLONES
    eventually("a current archive", lambda: cluster.run("status")["archive"]["ageSeconds"] == 0, pause=0.5)
    status = cluster.run("status")
    assert (status["health"], status["hold"]) == ("healthy", None)


def test_no_request_fails_and_etcd_can_then_go(cluster, database):
    history = History(cluster)
    with history.recording():
        more_uploads(history)
        began = time.monotonic()
        moved = cluster.run("catalog", "move", database.catalog, "--wait")
        print(f"{moved} in {time.monotonic() - began:.1f} s")
        more_uploads(history)
    history.check()
    print(f"writes paused for {history.longest_pause('put'):.2f} s, reads for {history.longest_pause('get'):.2f} s")
    assert moved["phase"] == "Succeeded" and moved["records"] > CLONES
    assert not any("unknown" in case for case in history.tally)

    assert cluster.run("catalog", "move", database.catalog, "--wait") == moved

    # One that still has the old address finds its way.
    cluster.servers["r1n1"].restart()
    cluster.servers.pop("etcd").kill()
    check_whole(cluster)
    for server in cluster.servers.values():
        server.command = [f"--catalog={database.catalog}" if "--catalog" in word else word for word in server.command]
        server.restart()
        assert PASSWORD not in server.log.read_text()
    check_whole(cluster)


def test_it_outlasts_crashes_of_the_coordinator_and_of_both_databases(cluster, database):
    def rows():
        has_table = database.ask("SELECT to_regclass('reweave_entries')")
        return int(database.ask("SELECT count(*) FROM reweave_entries")) if has_table else 0

    def crash_database():
        database.crash()
        database.start()

    history = History(cluster)
    with history.recording():
        assert cluster.run("catalog", "move", database.catalog)["phase"] != "Failed"
        eventually("the first records", rows, pause=0.01)
        for crash in [cluster.servers["coordinator"].restart, crash_database, cluster.servers["etcd"].restart]:
            crash()
            time.sleep(0.5)
        assert cluster.run("catalog", "move", database.catalog, "--wait")["phase"] == "Succeeded"
        more_uploads(history)
    history.check()
    cluster.servers.pop("etcd").kill()
    check_whole(cluster)


def test_a_database_that_will_not_do_is_refused_and_nothing_changes(tmp_path, database):
    def refusal(url):
        command = ["reweave", "catalog", "move", url, "--wait", f"--admin={cluster.admin}"]
        answer = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)
        assert answer.returncode == 1 and PASSWORD not in answer.stderr + answer.stdout
        return answer.stderr

    (tmp_path / "other").mkdir()
    Hosts(tmp_path / "other", 3, 1, "--code=rs-2-1", catalog=database.catalog).__exit__()
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        assert "not empty" in refusal(database.catalog)
        assert "there already" in refusal(cluster.shared[0].removeprefix("--catalog="))
        assert "password authentication failed" in refusal(database.catalog.replace(PASSWORD, f"{PASSWORD}x"))
        assert "certificate" in refusal(f"{database.url}?sslrootcert={tmp_path}/tls/ca.crt")
        assert "not a catalogue address" in refusal("mysql://127.0.0.1/reweave")
        cluster.client().create_bucket(Bucket="data")
        assert cluster.run("status")["catalogMove"] is None


def test_an_etcd_that_a_catalogue_moves_to_is_maintained(tmp_path, database):
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1", catalog=database.catalog) as cluster:
        cluster.client().create_bucket(Bucket="data")
        cluster.client().put_object(Bucket="data", Key="first", Body=b"first")
        assert cluster.run("catalog", "move", cluster.start_etcd(tmp_path / "tls"), "--wait")["phase"] == "Succeeded"
        assert cluster.client("r2n1").get_object(Bucket="data", Key="first")["Body"].read() == b"first"
        eventually("its gauges", lambda: "\nreweave_catalog_members_up 1" in fetch(f"http://{cluster.admin}/metrics"))
