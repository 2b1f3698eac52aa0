"""PostgreSQL as people run it: behind a pooler, and with a synchronous standby that stalls or takes over."""

import contextlib
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig.cluster import Hosts
from rig.history import History
from rig.postgres import either, pgbouncer, postgres
from rig.processes import eventually

FLAGS = ["--code=rs-2-1", "--chunk-size=256KiB", "--delete-grace=2s"]

WAITING = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


@contextlib.contextmanager
def stalled(standby):
    receiver = int(standby.ask("SELECT pid FROM pg_stat_wal_receiver"))
    os.kill(receiver, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(receiver, signal.SIGCONT)


def test_all_goes_on_through_a_pooler_with_fewer_connections_than_processes(tmp_path):
    with postgres() as database, pgbouncer(database, 3) as url, Hosts(tmp_path, 4, 1, *FLAGS, catalog=url) as cluster:
        cluster.wait_archived()
        history = History(cluster)
        with history.recording():
            time.sleep(5)
            assert cluster.run("compact", "--wait")["freedBytes"] > 0
            time.sleep(2)
        assert len(history.check()) > 200 and not any("unknown" in case for case in history.tally)
        assert cluster.client().list_objects_v2(Bucket="data", Delimiter="e")["CommonPrefixes"]
        eventually("a current archive", lambda: cluster.run("status")["archive"]["ageSeconds"] == 0)
        assert database.ask("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == "0"


def test_a_failover_to_a_synchronous_standby_loses_no_write(tmp_path):
    with postgres() as primary, postgres(standby_of=primary) as standby:
        primary.await_standby()
        with Hosts(tmp_path, 4, 1, *FLAGS, catalog=either(primary, standby)) as cluster:
            cluster.wait_archived()
            history = History(cluster)
            with history.recording():
                time.sleep(3)
                primary.crash()
                standby.promote()
                before = history.tally["put"]
                eventually("more uploads", lambda: history.tally["put"] > before + 50)
            history.check()
            print(f"writes paused for {history.longest_pause('put'):.1f} s")
            eventually("a current archive", lambda: cluster.run("status")["archive"]["ageSeconds"] == 0)
            assert cluster.run("status")["health"] == "healthy"


def test_while_the_standby_stalls_reads_go_on_and_writes_say_why_they_fail(tmp_path):
    def refusal(number):
        with pytest.raises(s3.exceptions.ClientError, match="ServiceUnavailable") as error:
            s3.put_object(Bucket="data", Key=f"stalled{number}", Body=b"bytes" * (number % 2))
        return str(error.value)

    with postgres() as primary, postgres(standby_of=primary) as standby:
        primary.await_standby()
        with Hosts(tmp_path, 3, 1, *FLAGS, catalog=primary.catalog) as cluster:
            s3 = cluster.client()
            s3.create_bucket(Bucket="data")
            s3.put_object(Bucket="data", Key="kept", Body=b"kept")
            cluster.wait_archived()

            with stalled(standby):
                with ThreadPoolExecutor(8) as pool:
                    refusals = list(pool.map(refusal, range(8)))
                assert any("synchronous standby" in text for text in refusals), refusals
                for reader in map(cluster.client, cluster.endpoints):
                    assert reader.get_object(Bucket="data", Key="kept")["Body"].read() == b"kept"
                    # Nothing that a failover would take back may be seen.
                    assert [one["Key"] for one in reader.list_objects_v2(Bucket="data")["Contents"]] == ["kept"]
                assert 0 < int(primary.ask(WAITING)) <= 3 * len(cluster.servers)

            s3.put_object(Bucket="data", Key="later", Body=b"later")
            assert cluster.client("r2n1").get_object(Bucket="data", Key="later")["Body"].read() == b"later"


def test_a_stall_behind_a_pooler_takes_no_more_connections_than_its_pool(tmp_path):
    def refusal(number):
        with pytest.raises(s3.exceptions.ClientError, match="ServiceUnavailable"):
            s3.put_object(Bucket="data", Key=f"stalled{number}")

    with postgres() as primary, postgres(standby_of=primary) as standby, pgbouncer(primary, 2) as url:
        primary.await_standby()
        with Hosts(tmp_path, 3, 1, *FLAGS, catalog=url) as cluster:
            s3 = cluster.client()
            s3.create_bucket(Bucket="data")
            s3.put_object(Bucket="data", Key="kept", Body=b"kept")
            cluster.wait_archived()

            with stalled(standby), ThreadPoolExecutor(4) as pool:
                list(pool.map(refusal, range(8)))
                assert 0 < int(primary.ask(WAITING)) <= 2
            s3.put_object(Bucket="data", Key="later", Body=b"later")
