"""AWS's SDKs for Go and JavaScript, and its provider for Terraform and OpenTofu."""

import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from rig.cluster import Dev
from rig.processes import ACCESS_KEY, ROOT, SECRET_KEY

TOOLS = Path(sys.prefix)
SDKS = {"go": ["sdk-go"], "javascript": ["node", ROOT / "e2e/tools/sdk-js/main.cjs"]}
RESOURCES = """
provider "aws" {
  s3_use_path_style           = true
  skip_credentials_validation = true
  skip_metadata_api_check     = true
  skip_requesting_account_id  = true
  max_retries                 = 1
}

resource "aws_s3_bucket" "logs" {
  bucket        = "logs"
  force_destroy = true
  tags          = { team = "storage" }
}

resource "aws_s3_bucket_lifecycle_configuration" "logs" {
  bucket = aws_s3_bucket.logs.id
  rule {
    id     = "old"
    status = "Enabled"
    filter { prefix = "old/" }
    expiration { days = 30 }
  }
}

resource "aws_s3_object" "note" {
  bucket  = aws_s3_bucket.logs.id
  key     = "note"
  content = "kept"
  acl     = "private"
}
"""


def run(cluster, *command, **variables):
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(cluster.folder),
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": cluster.endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        **variables,
    }
    return subprocess.check_output(command, env=environment, cwd=cluster.folder, text=True, timeout=150)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("sdk", SDKS)
def test_an_sdk_stores_a_large_file_in_every_way(tmp_path, sdk, scheme):
    data = random.Random(0).randbytes(20 << 20)
    (tmp_path / "file").write_bytes(data)
    with Dev(tmp_path, https=scheme == "https") as cluster:
        authority = str(tmp_path / "tls/ca.crt")
        s3 = cluster.client(verify=authority)
        s3.create_bucket(Bucket="data")
        trust = {"SSL_CERT_FILE": authority, "NODE_EXTRA_CA_CERTS": authority} if scheme == "https" else {}

        listed = run(cluster, *SDKS[sdk], cluster.endpoint, "file", NODE_PATH=str(TOOLS / "node_modules"), **trust)

        assert listed.split() == ["buffer", "copy", "empty", "parts", "stream"]
        for key in listed.split():
            assert s3.get_object(Bucket="data", Key=key)["Body"].read() == (b"" if key == "empty" else data)


def test_opentofu_makes_a_tagged_bucket_with_a_lifecycle_rule(tmp_path):
    # An override needs no `tofu init`, which would ask a registry and hash a gigabyte.
    (provider,) = TOOLS.glob("conda/plugins/*/hashicorp/aws/*/*")
    override = f'provider_installation {{\n dev_overrides {{ "hashicorp/aws" = "{provider}" }}\n}}\n'
    (tmp_path / ".tofurc").write_text(override)
    (tmp_path / "main.tf").write_text(RESOURCES)
    with Dev(tmp_path) as cluster:
        s3 = cluster.client()

        def tofu(*arguments):
            # Whatever the provider would send to another host ends at the gateway too.
            proxies = {"HTTP_PROXY": cluster.endpoint, "HTTPS_PROXY": cluster.endpoint}
            run(cluster, "tofu", *arguments, "-no-color", "-input=false", CHECKPOINT_DISABLE="1", **proxies)

        tofu("apply", "-auto-approve")
        assert s3.get_bucket_tagging(Bucket="logs")["TagSet"] == [{"Key": "team", "Value": "storage"}]
        assert [rule["ID"] for rule in s3.get_bucket_lifecycle_configuration(Bucket="logs")["Rules"]] == ["old"]
        assert s3.get_object(Bucket="logs", Key="note")["Body"].read() == b"kept"
        tofu("plan", "-detailed-exitcode")
