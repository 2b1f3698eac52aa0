"""An issuer of identity tokens, which OpenSSL signs, and the sessions that a cluster gives for them."""

import base64
import json
import subprocess
import time
from pathlib import Path
from typing import Any

import boto3
from botocore import UNSIGNED
from botocore.config import Config

from rig.cluster import Cluster


def encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def openssl(*arguments: str | Path, given: bytes = b"") -> bytes:
    return subprocess.run(["openssl", *arguments], input=given, check=True, capture_output=True).stdout


class Issuer:
    """It signs with RS256, as Kubernetes does."""

    URL = "https://issuer.invalid"

    def __init__(self, folder: Path, url: str = URL, name: str = "issuer") -> None:
        self.url, self.private, self.keys = url, folder / f"{name}.pem", folder / f"{name}.json"
        openssl("genrsa", "-out", self.private, "2048")
        modulus = openssl("rsa", "-in", self.private, "-noout", "-modulus").decode().removeprefix("Modulus=")
        self.keys.write_text(json.dumps({"keys": [{"kty": "RSA", "n": encoded(bytes.fromhex(modulus)), "e": "AQAB"}]}))

    def introduce_to(self, cluster: Cluster) -> None:
        cluster.run("issuer", "put", self.url, f"--keys={self.keys}")

    def token(self, subject: str, **changes: object) -> str:
        claims = {"iss": self.url, "sub": subject, "aud": "reweave", "exp": int(time.time()) + 600} | changes
        text = ".".join(encoded(json.dumps(part).encode()) for part in [{"alg": "RS256"}, claims])
        return f"{text}.{encoded(openssl('dgst', '-sha256', '-sign', self.private, given=text.encode()))}"


def assume(cluster: Cluster, role: str, token: str, **more: object) -> tuple[str, ...]:
    """A session's key, secret and token."""
    settings = Config(
        signature_version=UNSIGNED, retries={"total_max_attempts": 1}, proxies={}, parameter_validation=False
    )
    sts: Any = boto3.session.Session().client(
        "sts", endpoint_url=cluster.endpoint, region_name="us-east-1", config=settings
    )
    arn = f"arn:aws:iam::000000000000:role/{role}"
    keys = sts.assume_role_with_web_identity(RoleArn=arn, RoleSessionName="test", WebIdentityToken=token, **more)
    return tuple(keys["Credentials"][name] for name in ["AccessKeyId", "SecretAccessKey", "SessionToken"])
