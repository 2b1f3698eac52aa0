"""The catalogue of a cluster on plain hosts is lost, and comes back from the agents' disks."""

import json
import os
import subprocess
import time

import pytest

from rig.cluster import Hosts
from rig.postgres import postgres
from rig.processes import ENVIRONMENT, eventually, fetch


def recover(*flags):
    """It is given no root key."""
    command = ["reweave", "catalog", "recover", "-o", "json", *flags]
    return subprocess.run(command, env={"PATH": ENVIRONMENT["PATH"]}, capture_output=True, text=True, timeout=120)


def listing(s3):
    return s3.list_objects_v2(Bucket="data")["Contents"]


def read_all(s3, keys):
    return {key: s3.get_object(Bucket="data", Key=key)["Body"].read() for key in keys}


def test_the_disks_bring_back_etcd_and_then_postgres(tmp_path):
    with Hosts(tmp_path, 4, 1, "--code=rs-2-1", "--chunk-size=256KiB", "--delete-grace=0s") as cluster:
        coordinator = cluster.servers["coordinator"]
        s3, bodies = cluster.client(), {}
        s3.create_bucket(Bucket="data")
        for number in [*range(20), *range(5)]:
            bodies[str(number)] = os.urandom(9000 * number)
            s3.put_object(Bucket="data", Key=str(number), Body=bodies[str(number)])
        for key in list(bodies)[1::2]:
            s3.delete_object(Bucket="data", Key=key)
            del bodies[key]
        assert cluster.run("compact", "--wait")["freedBytes"] > 0
        before = listing(s3)
        refused = recover(*cluster.shared)
        assert refused.returncode == 1 and "not empty" in refused.stderr
        time.sleep(5)
        assert "\nreweave_archive_sound 1\n" in fetch(f"http://{cluster.admin}/metrics")

        # Only etcd is lost. The agents run on, and a supervisor restarts the coordinator on the blank catalogue.
        cluster.lose_etcd()
        eventually("the coordinator's end", lambda: coordinator.process.poll() is not None)
        coordinator.start()
        coordinator.wait_ready()
        with pytest.raises(s3.exceptions.ClientError, match="ServiceUnavailable"):
            listing(s3)
        recovered = recover(*cluster.shared)
        assert json.loads(recovered.stdout)["absentVolumes"] == 0, recovered.stderr
        eventually("the coordinator's end", lambda: coordinator.process.poll() is not None)
        coordinator.start()
        cluster.wait_ready()
        assert listing(s3) == before
        s3.put_object(Bucket="data", Key="later", Body=bodies.setdefault("later", b"kept"))
        before = listing(s3)
        time.sleep(5)

        # Everything is killed, a rack is destroyed, two disks are swapped, and the new catalogue is of another kind.
        cluster.__exit__()
        del cluster.servers["etcd"]
        cluster.destroy("r4n1")
        for old, new in [("r1n1", "spare"), ("r2n1", "r1n1"), ("spare", "r2n1")]:
            (tmp_path / old).rename(tmp_path / new)
        with postgres() as database:
            catalog = f"--catalog={database.url}?sslrootcert={database.authority}"
            for server in cluster.servers.values():
                server.command = [catalog if word.startswith("--catalog") else word for word in server.command]
                if server is not coordinator:
                    server.start()
            recovered = recover(catalog, cluster.shared[1])
            assert json.loads(recovered.stdout)["absentVolumes"] == 1, recovered.stderr
            coordinator.start()
            cluster.wait_ready()
            assert listing(s3) == before
            assert read_all(s3, bodies) == bodies
            assert cluster.run("repair", "--wait")["phase"] == "Succeeded"
            eventually("a new archive", lambda: cluster.run("status")["archive"]["problem"] is None)
            assert cluster.run("status")["hold"] is None
