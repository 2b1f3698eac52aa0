"""A PostgreSQL standby that missed commits is promoted under a running cluster."""

import json
import random
from typing import TYPE_CHECKING, Any

import pytest
from botocore.exceptions import ClientError

from rig.cluster import Hosts
from rig.postgres import Postgres, either, postgres
from rig.processes import eventually

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client


def catch_up(standby: Postgres, primary: Postgres) -> None:
    position = primary.ask("SELECT pg_current_wal_flush_lsn()")
    eventually(
        "the standby catching up", lambda: standby.ask(f"SELECT pg_last_wal_replay_lsn() >= '{position}'") == "t"
    )


def status(cluster: Hosts) -> Any:
    """Empty while the coordinator cannot answer."""
    try:
        return cluster.run("status")
    except json.JSONDecodeError:
        return {}


def is_archived(cluster: Hosts) -> bool:
    return status(cluster).get("archive", {}).get("ageSeconds") is not None


def stores(s3: "S3Client", bucket: str, key: str, body: bytes) -> bool:
    try:
        s3.put_object(Bucket=bucket, Key=key, Body=body)
    except ClientError as error:
        assert error.response["Error"]["Code"] == "ServiceUnavailable"
        return False
    return True


def serves(s3: "S3Client", bucket: str, key: str, body: bytes) -> bool:
    """A gateway may be unavailable for a while, but what it serves must be right."""
    try:
        served = s3.get_object(Bucket=bucket, Key=key)["Body"].read()
    except ClientError as error:
        assert error.response["Error"]["Code"] == "ServiceUnavailable"
        return False
    assert served == body, f"{bucket}/{key} was served with other bytes"
    return True


def read_everywhere(cluster: Hosts, bucket: str, key: str, body: bytes) -> None:
    for node in cluster.endpoints:
        s3 = cluster.client(node)
        eventually(f"{node} serving {key}", lambda s3=s3: serves(s3, bucket, key, body))


def test_a_stripe_that_the_new_primary_never_heard_of_is_not_taken_for_another(tmp_path):
    old, secret, new = (random.Random(seed).randbytes(50_000) for seed in range(3))
    with postgres() as primary, postgres(standby_of=primary) as standby:
        with Hosts(tmp_path, 4, 1, "--code=rs-2-1", "--no-auto-repair", catalog=either(primary, standby)) as cluster:
            s3 = cluster.client("r1n1")
            for bucket in ["private", "public"]:
                s3.create_bucket(Bucket=bucket)
            cluster.client("r2n1").put_object(Bucket="public", Key="old", Body=old)
            eventually("an archive", lambda: is_archived(cluster))
            catch_up(standby, primary)
            standby.crash()

            # This opens a stripe, which every gateway and the coordinator then remember.
            s3.put_object(Bucket="private", Key="secret", Body=secret)
            read_everywhere(cluster, "private", "secret", secret)
            eventually("the coordinator seeing it", lambda: cluster.run("status")["stripes"]["total"] == 2)
            earlier_files = set(tmp_path.glob("r*/chunks/*/*.chunk"))

            primary.crash()
            standby.start()
            standby.promote()
            eventually("an upload", lambda: stores(s3, "public", "new", new))
            read_everywhere(cluster, "public", "new", new)
            read_everywhere(cluster, "public", "old", old)
            with pytest.raises(s3.exceptions.NoSuchKey):
                s3.get_object(Bucket="private", Key="secret")

            # The same process goes on, knows the new stripe, and repairs it.
            eventually("a hold", lambda: "went back in time" in str(status(cluster).get("hold")))
            eventually("an archive of the new timeline", lambda: is_archived(cluster))
            # An agent drops its connections as it joins again, which would fail the repair.
            logs = [cluster.servers[node].log for node in cluster.endpoints]
            eventually("all joining again", lambda: all(log.read_text().count("has joined") > 1 for log in logs))
            assert cluster.servers["coordinator"].process.poll() is None
            assert cluster.run("status")["stripes"]["total"] == 2
            file = max(set(tmp_path.glob("r*/chunks/*/*.chunk")) - earlier_files)
            file.unlink()
            repair = cluster.run("repair", "--wait")
            assert (repair["phase"], repair["chunks"]) == ("Succeeded", 1)
            read_everywhere(cluster, "public", "new", new)
