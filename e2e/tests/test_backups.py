"""Backups to other stores."""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from rig.cluster import Cluster, Hosts
from rig.processes import ACCESS_KEY, ENVIRONMENT, SECRET_KEY, eventually, free_address


@pytest.fixture
def vault(tmp_path: Path) -> Iterator[Cluster]:
    """MinIO, whose bucket `locked` keeps each object for a day."""
    with Cluster(tmp_path) as store:
        address = free_address()
        store.endpoints["minio"] = f"http://{address}"
        command = ["env", f"HOME={tmp_path}", f"MINIO_ROOT_USER={ACCESS_KEY}", f"MINIO_ROOT_PASSWORD={SECRET_KEY}"]
        command += ["MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CALLHOME_ENABLE=off"]
        command += ["minio", "server", f"--address={address}", f"{tmp_path}/minio"]
        # Its health checks have no body, which would pass for no answer.
        command.insert(1, "MINIO_PROMETHEUS_AUTH_TYPE=public")
        store.start("minio", command, f"http://{address}/minio/v2/metrics/cluster").wait_ready()

        s3 = store.client()

        def make_bucket() -> object:
            try:
                return s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
            except ClientError as error:
                if error.response["Error"]["Code"] != "XMinioServerNotInitialized":
                    raise
                return None

        eventually("MinIO serving S3", make_bucket)
        s3.put_object_lock_configuration(
            Bucket="locked",
            ObjectLockConfiguration={
                "ObjectLockEnabled": "Enabled",
                "Rule": {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}},
            },
        )
        yield store


def variables(store: Cluster) -> dict[str, str]:
    return {"AWS_ENDPOINT_URL": store.endpoint, "AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}


def test_backups_small_and_large_go_to_a_bucket_with_object_lock(tmp_path: Path, vault: Cluster) -> None:
    def back_up(store: Cluster, bucket: str) -> str:
        """Returns the ETag, which shows whether it went in parts."""
        command = ["reweave", "catalog", "backup", f"s3://{bucket}/manual/", "-o", "json", "--admin", cluster.admin]
        saved = json.loads(subprocess.check_output(command, env=ENVIRONMENT | variables(store)))
        return store.client().head_object(Bucket=bucket, Key=saved["url"].removeprefix(f"s3://{bucket}/"))["ETag"]

    with Hosts(tmp_path, 3, 1, "--code=rs-2-1") as cluster:
        s3 = cluster.client()
        s3.create_bucket(Bucket="own")
        assert "-" not in back_up(vault, "locked")

        for number in range(180):
            s3.create_bucket(Bucket=f"padding{number}")
            s3.put_bucket_cors(
                Bucket=f"padding{number}",
                CORSConfiguration={"CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["x" * 60_000]}]},
            )
        assert "-" in back_up(vault, "locked")
        assert "-" in back_up(cluster, "own")
        for number in range(180):
            s3.delete_bucket(Bucket=f"padding{number}")

        # A key that may write and not delete, as is usual beside a lock.
        coordinator = cluster.servers["coordinator"]
        coordinator.kill()
        allowed = ["s3:PutObject", "s3:GetObject", "s3:ListBucket"]
        coordinator.command = [
            "env",
            *(f"{name}={value}" for name, value in (variables(vault) | session(vault, allowed)).items()),
            *coordinator.command,
            *["--backup-to=s3://locked/scheduled", "--backup-every=1s", "--backup-keep=1"],
        ]
        coordinator.start()
        coordinator.wait_ready()
        eventually("a refused delete", lambda: "old backups stay" in coordinator.log.read_text())
        eventually("a third backup", lambda: len(scheduled(vault)) > 2)
        status = cluster.run("status")
        assert status["backup"]["failure"] is None and status["stalled"] == []
        assert f"scheduled/{status['backup']['last']}" in scheduled(vault)[1:]


def scheduled(store: Cluster) -> list[str]:
    listed = store.client().list_objects_v2(Bucket="locked", Prefix="scheduled/")
    return [one["Key"] for one in listed.get("Contents", [])]


def session(store: Cluster, actions: list[str]) -> dict[str, str]:
    """The variables for temporary keys that may do only this."""
    sts = boto3.session.Session().client(
        "sts",
        endpoint_url=store.endpoint,
        aws_access_key_id=ACCESS_KEY,
        aws_secret_access_key=SECRET_KEY,
        region_name="us-east-1",
        config=Config(proxies={}),
    )
    statement = {"Effect": "Allow", "Action": actions, "Resource": ["arn:aws:s3:::*"]}
    policy = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
    keys = sts.assume_role(RoleArn="arn:minio:iam:::role/backups", RoleSessionName="backups", Policy=policy)[
        "Credentials"
    ]
    return {
        "AWS_ACCESS_KEY_ID": keys["AccessKeyId"],
        "AWS_SECRET_ACCESS_KEY": keys["SecretAccessKey"],
        "AWS_SESSION_TOKEN": keys["SessionToken"],
    }
