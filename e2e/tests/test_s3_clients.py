"""The tools that people already use, with their default settings."""

import filecmp
import os
import random
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

from rig.cluster import Hosts
from rig.processes import ACCESS_KEY, SECRET_KEY


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """A real tree of several thousand files, which is botocore's own, and a file of 1 GiB."""
    tree = tmp_path_factory.mktemp("source") / "tree"
    for package in ["botocore", "boto3", "S3", "docutils"]:
        shutil.copytree(Path(sysconfig.get_path("purelib"), package), tree / package)
    with (tree / "one gibibyte +é.bin").open("wb") as file:
        rng = random.Random(0)
        file.writelines(rng.randbytes(1 << 20) for _ in range(1024))
    assert len(files(tree)) > 2000
    yield tree
    shutil.rmtree(tree)


def files(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def shell(cluster, *command):
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(cluster.folder),
        "LANG": "C.UTF-8",
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL, timeout=600)


def aws(cluster, verb, *paths):
    verb = {"sync": ["sync"], "copy": ["cp", "--recursive"], "delete": ["rm", "--recursive"]}[verb]
    shell(cluster, "aws", f"--endpoint-url={cluster.endpoint}", "s3", *verb, *paths)


def rclone(cluster, verb, *paths):
    remote = ["--s3-provider=Other", f"--s3-endpoint={cluster.endpoint}"]
    remote += [f"--s3-access-key-id={ACCESS_KEY}", f"--s3-secret-access-key={SECRET_KEY}"]
    shell(cluster, "rclone", *remote, verb, *(path.replace("s3://", ":s3:") for path in paths))


def s3cmd(cluster, verb, *paths):
    host = cluster.endpoint.removeprefix("http://")
    remote = [f"--host={host}", f"--host-bucket={host}", "--no-ssl", "--region=us-east-1"]
    remote += [f"--access_key={ACCESS_KEY}", f"--secret_key={SECRET_KEY}"]
    verb = {"sync": ["sync"], "copy": ["cp", "--recursive"], "delete": ["del", "--recursive", "--force"]}[verb]
    shell(cluster, "s3cmd", *remote, *verb, *paths)


def boto3(cluster, verb, source, target=""):
    s3, prefix = cluster.client(), source.removeprefix("s3://data/")
    if not source.startswith("s3://"):
        for name in files(Path(source)):
            s3.upload_file(source + name, "data", target.removeprefix("s3://data/") + name)
        return
    for page in s3.get_paginator("list_objects_v2").paginate(Bucket="data", Prefix=prefix):
        keys = [entry["Key"] for entry in page["Contents"]]
        if verb == "delete":
            s3.delete_objects(Bucket="data", Delete={"Objects": [{"Key": key} for key in keys]})
        for key in keys if verb == "copy" else []:
            s3.copy({"Bucket": "data", "Key": key}, "data", target.removeprefix("s3://data/") + key[len(prefix) :])
        for key in keys if verb == "sync" else []:
            path = Path(target, key[len(prefix) :])
            path.parent.mkdir(parents=True, exist_ok=True)
            s3.download_file("data", key, str(path))


@pytest.mark.parametrize("tool", [aws, rclone, s3cmd, boto3])
def test_sync_up_then_with_a_node_dead_copy_sync_down_and_delete(tmp_path, tree, tool):
    with Hosts(tmp_path, 4, 3) as cluster:
        s3, back = cluster.client(), tmp_path / "back"
        s3.create_bucket(Bucket="data")
        tool(cluster, "sync", f"{tree}/", "s3://data/first/")
        cluster.destroy("r2n2")
        assert cluster.run("status")["health"] == "degraded"
        tool(cluster, "copy", "s3://data/first/", "s3://data/second/")
        tool(cluster, "delete", "s3://data/first/")
        back.mkdir()
        tool(cluster, "sync", "s3://data/second/", f"{back}/")
        assert files(back) == files(tree)
        assert filecmp.cmpfiles(tree, back, files(tree), shallow=False)[1:] == ([], [])
        tool(cluster, "delete", "s3://data/second/")
        assert s3.list_objects_v2(Bucket="data")["KeyCount"] == 0
        print(f"{len(files(tree))} files; the gateway's peak memory: {cluster.servers['r1n1'].peak_memory_bytes()}")
    shutil.rmtree(tmp_path)
