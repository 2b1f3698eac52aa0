"""Access keys, as the root secret is rotated, mistaken and lost."""

import functools
import shutil
import subprocess

import pytest
from botocore.exceptions import ClientError

from rig.cluster import Dev, Hosts
from rig.processes import ACCESS_KEY, ENVIRONMENT, SECRET_KEY, eventually

OLD = (ACCESS_KEY, SECRET_KEY)
NEW = ("new-root", "new-root-secret")
SMALL = ["--racks=3", "--nodes-per-rack=1", "--code=rs-2-1"]


@pytest.fixture
def give(monkeypatch):
    """Sets the root key, and the previous one, of the processes that start from then on."""

    def give(root, previous=("", "")):
        for prefix, pair in [("REWEAVE", root), ("REWEAVE_PREVIOUS", previous)]:
            monkeypatch.setitem(ENVIRONMENT, f"{prefix}_ACCESS_KEY", pair[0])
            monkeypatch.setitem(ENVIRONMENT, f"{prefix}_SECRET_KEY", pair[1])

    return give


def store_object(cluster):
    cluster.client().create_bucket(Bucket="data")
    cluster.client().put_object(Bucket="data", Key="a", Body=b"bytes")


@functools.cache
def client(cluster, gateway, pair):
    """Making one takes longer than all its requests."""
    return cluster.client(gateway, pair)


def check(cluster, *pairs):
    for gateway in cluster.endpoints:
        for pair in pairs:
            assert client(cluster, gateway, pair).get_object(Bucket="data", Key="a")["Body"].read() == b"bytes"


def locked(cluster):
    return [key["name"] for key in cluster.run("key", "list") if key["locked"]]


def test_keys_and_the_old_root_key_work_at_each_step_of_a_rotation(tmp_path, give):
    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        store_object(cluster)
        keys = [cluster.put_key("before", "read")]
        database = tmp_path / "etcd/member/snap/db"
        eventually("the key's record on disk", lambda: b"before" in database.read_bytes())
        assert keys[0][1].encode() not in database.read_bytes()

        give(NEW, previous=OLD)
        for name in ["r1n1", "coordinator", "r2n1", "r3n1"]:
            cluster.servers[name].restart()
            if name == "coordinator":
                keys.append(cluster.put_key("during", "read"))
            check(cluster, OLD, *keys)

        give(NEW)
        for name in ["r1n1", "coordinator", "r2n1", "r3n1"]:
            cluster.servers[name].restart()
            check(cluster, NEW, *keys)
        with pytest.raises(ClientError, match="InvalidAccessKeyId"):
            check(cluster, OLD)

        # The old secret now opens nothing, and a start with it harms nothing.
        give(OLD)
        cluster.servers["coordinator"].restart()
        eventually("a look at the keys", lambda: cluster.run("status")["keys"]["locked"] == 2)
        assert locked(cluster) == ["before", "during"]
        cluster.servers["r1n1"].restart()
        with pytest.raises(ClientError, match="sealed under a root secret"):
            check(cluster, keys[0])
        give(NEW)
        cluster.servers["r1n1"].restart()
        check(cluster, *keys)


def fill_again(cluster, *command):
    """Kills `reweave dev`, and gives it a new catalogue."""
    cluster.servers["dev"].kill()
    shutil.rmtree(cluster.folder / "dev/catalog", ignore_errors=True)
    command = ["reweave", "catalog", *command, "--dir", cluster.folder / "dev"]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)


def test_dev_takes_other_credentials_and_an_older_backup_opens_with_the_secret_of_its_time(tmp_path, give):
    backup = str(tmp_path / "backup")
    with Dev(tmp_path, *SMALL) as cluster:
        store_object(cluster)
        key = cluster.put_key("app", "read")
        cluster.run("catalog", "backup", backup)
        assert key[1].encode() not in (tmp_path / "dev/catalog/catalog.redb").read_bytes()

        give(NEW)
        cluster.servers["dev"].restart()
        check(cluster, NEW, key)

        assert "REWEAVE_PREVIOUS_SECRET_KEY" in fill_again(cluster, "restore", backup).stderr
        give(NEW, previous=("", SECRET_KEY))
        assert fill_again(cluster, "restore", backup).returncode == 0
        cluster.servers["dev"].restart()
        check(cluster, NEW, key)


def test_a_lost_root_secret_costs_only_the_keys(tmp_path, give):
    def is_archived(text):
        return subprocess.run(["grep", "-rqsF", text, tmp_path / "dev/nodes"]).returncode == 0

    with Dev(tmp_path, *SMALL) as cluster:
        store_object(cluster)
        cluster.wait_archived()
        key = cluster.put_key("the-application", "read")
        eventually("the key being archived", lambda: is_archived("the-application"))
        assert not is_archived(key[1])

        give(NEW)
        assert fill_again(cluster, "recover").returncode == 0
        cluster.servers["dev"].restart()
        check(cluster, NEW)
        assert locked(cluster) == ["the-application"]
        with pytest.raises(ClientError, match="InvalidAccessKeyId.*reweave key put"):
            check(cluster, key)

        renewed = cluster.put_key("the-application", "read")
        assert renewed[0] == key[0] and renewed[1] != key[1] and locked(cluster) == []
        check(cluster, renewed)
