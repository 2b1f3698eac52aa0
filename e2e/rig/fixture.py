"""Makes the small cluster of cli/tests/stored in the newest format. A released format's is never made again."""

import json
import shutil
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING

from rig.cluster import Dev
from rig.issuer import Issuer
from rig.processes import ENVIRONMENT, ROOT

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

# Those of cli/tests/cli/harness.
KEYS = ("tester", "tester-secret")
SHAPE = ["--racks=5", "--nodes-per-rack=2", "--chunk-size=8KiB", "--no-auto-repair"]


def body(length: int) -> bytes:
    return bytes(at % 251 for at in range(length))


def stop(cluster: Dev) -> None:
    cluster.servers["dev"].process.terminate()
    cluster.servers["dev"].process.wait()


def store_in_parts(s3: "S3Client", bucket: str) -> None:
    upload = s3.create_multipart_upload(Bucket=bucket, Key="parts")["UploadId"]
    tag = s3.upload_part(Bucket=bucket, Key="parts", UploadId=upload, PartNumber=1, Body=body(9000))["ETag"]
    s3.complete_multipart_upload(
        Bucket=bucket, Key="parts", UploadId=upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": tag}]}
    )
    s3.create_multipart_upload(Bucket=bucket, Key="open")


def store_most(cluster: Dev) -> None:
    s3 = cluster.client(keys=KEYS)
    s3.create_bucket(Bucket="bucket")
    for key, length in [("empty", 0), ("small", 100), ("größer/two stripes", 20_000)]:
        s3.put_object(Bucket="bucket", Key=key, Body=body(length), ContentType="text/plain")

    store_in_parts(s3, "bucket")
    for key in ["small", "parts"]:
        s3.copy_object(Bucket="bucket", Key=f"copy of {key}", CopySource=f"bucket/{key}")

    s3.put_bucket_lifecycle_configuration(
        Bucket="bucket",
        LifecycleConfiguration={
            "Rules": [{"Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 1}}]
        },
    )
    cluster.run("key", "put", "app", "--grant=bucket=read")


def store_versions(cluster: Dev) -> None:
    """`kept` has a marker, over a locked version, a `null` one and a first one."""
    s3 = cluster.client(keys=KEYS)
    s3.create_bucket(Bucket="versions")
    s3.put_bucket_versioning(Bucket="versions", VersioningConfiguration={"Status": "Enabled"})
    s3.put_object(Bucket="versions", Key="kept", Body=body(100))
    s3.put_bucket_versioning(Bucket="versions", VersioningConfiguration={"Status": "Suspended"})
    s3.put_object(Bucket="versions", Key="kept", Body=body(200))
    s3.put_bucket_versioning(Bucket="versions", VersioningConfiguration={"Status": "Enabled"})
    s3.put_object_lock_configuration(
        Bucket="versions",
        ObjectLockConfiguration={
            "ObjectLockEnabled": "Enabled",
            "Rule": {"DefaultRetention": {"Mode": "COMPLIANCE", "Years": 100}},
        },
    )
    s3.put_object(Bucket="versions", Key="kept", Body=body(300))
    s3.delete_object(Bucket="versions", Key="kept")
    s3.create_multipart_upload(Bucket="versions", Key="open", ObjectLockLegalHoldStatus="ON")
    s3.put_bucket_lifecycle_configuration(
        Bucket="versions",
        LifecycleConfiguration={
            "Rules": [
                {
                    "Status": "Enabled",
                    "Filter": {"Prefix": "tmp/"},
                    "NoncurrentVersionExpiration": {"NoncurrentDays": 7},
                }
            ]
        },
    )
    cluster.run("bucket", "rewind", "versions", "--to=0s ago")


def store_encrypted(cluster: Dev) -> None:
    """A bucket with a policy, a quota and a default, and a role that may use it."""
    s3 = cluster.client(keys=KEYS)
    s3.create_bucket(Bucket="tenant")
    s3.put_bucket_encryption(
        Bucket="tenant",
        ServerSideEncryptionConfiguration={
            "Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]
        },
    )
    s3.put_object(Bucket="tenant", Key="two segments", Body=body(66_000))
    s3.put_object(Bucket="tenant", Key="named", Body=body(100), ServerSideEncryption="aws:kms", SSEKMSKeyId="default")
    s3.put_object(Bucket="tenant", Key="own", Body=body(100), SSECustomerAlgorithm="AES256", SSECustomerKey="k" * 32)
    store_in_parts(s3, "tenant")

    statement = {"Effect": "Allow", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::tenant/named"}
    s3.put_bucket_policy(Bucket="tenant", Policy=json.dumps({"Statement": statement | {"Principal": "*"}}))
    s3.put_public_access_block(Bucket="tenant", PublicAccessBlockConfiguration={"BlockPublicAcls": True})
    cluster.run("bucket", "set", "tenant", "--quota=1MiB")

    policy = cluster.folder / "policy.json"
    policy.write_text(json.dumps({"Statement": statement}))
    Issuer(cluster.folder).introduce_to(cluster)
    cluster.run("key", "put", "role", f"--policy={policy}", f"--trust={Issuer.URL}=app")


def store_the_rest(cluster: Dev, backup: Path) -> int:
    """What comes after the snapshot lies in the journal. Returns the format."""
    cluster.wait_archived()
    cluster.client(keys=KEYS).put_object(Bucket="bucket", Key="xor", Body=body(5000))
    cluster.run("scrub", "--wait")
    cluster.run("catalog", "backup", str(backup))
    # A commit is archived within this time.
    time.sleep(5)
    return int(cluster.run("status")["format"]["inUse"])


def main() -> None:
    ENVIRONMENT.update(REWEAVE_ACCESS_KEY=KEYS[0], REWEAVE_SECRET_KEY=KEYS[1])
    with tempfile.TemporaryDirectory() as scratch:
        made = Path(scratch, "dev")
        with Dev(Path(scratch), *SHAPE, "--code=rs-2-1") as cluster:
            store_most(cluster)
            store_versions(cluster)
            store_encrypted(cluster)
            stop(cluster)
        with Dev(Path(scratch), *SHAPE, "--code=tamo-barg-3-2") as cluster:
            cluster.client(keys=KEYS).put_object(Bucket="bucket", Key="local", Body=body(7000))
            stop(cluster)
        with Dev(Path(scratch), *SHAPE, "--code=rdp-3") as cluster:
            version = store_the_rest(cluster, made / "backup")
            stop(cluster)

        # Then only the root secret opens the key.
        (made / "catalog/secret").unlink()
        stored = ROOT / "cli/tests/stored" / str(version)
        shutil.rmtree(stored, ignore_errors=True)
        shutil.copytree(made, stored)
        print(f"made {stored}")


if __name__ == "__main__":
    main()
