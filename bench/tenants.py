"""What encryption costs large objects, and a policy of 20 statements small requests, on 4 racks of 4.

Each round runs a case with and without, in turn, and the median of the rounds' ratios is shown.
"""

import base64
import json
import os
import statistics
from collections.abc import Callable
from typing import Any

from kit.load import KIB, MIB, load
from kit.racks import scratch
from rig.racked import Racked
from rig.racks import sh

Switch = Callable[[bool], object]


def policy() -> str:
    """Every statement is for the caller and its action, so each one's resource or condition is weighed."""
    common = {"Principal": {"AWS": "arn:aws:iam:::user/app"}, "Action": ["s3:GetObject", "s3:PutObject"]}
    conditions = [
        {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}},
        {"StringLike": {"aws:UserAgent": "*crawler*"}},
        {"DateLessThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}},
    ]
    statements: list[dict[str, Any]] = []
    for number in range(10):
        statements += [{"Effect": "Allow", "Resource": f"arn:aws:s3:::data/team-{number}/*/shared/*", **common}]
        statements += [
            {"Effect": "Deny", "Resource": "arn:aws:s3:::data/*", "Condition": conditions[number % 3], **common}
        ]
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def compare(label: str, switch: Switch, rate: Callable[[bool], float], rounds: int) -> None:
    rates: dict[bool, list[float]] = {False: [], True: []}
    for number in range(rounds):
        for is_on in [number % 2 == 0, number % 2 == 1]:
            switch(is_on)
            sh("sync")
            rates[is_on].append(rate(is_on))
    ratios = [loaded / plain for plain, loaded in zip(rates[False], rates[True], strict=True)]
    low, middle, high = statistics.quantiles(ratios)
    plain, loaded = (statistics.median(each) for each in rates.values())
    print(f"{label:38} {plain:7.1f} {loaded:7.1f} {middle:5.2f}  ({low:.2f} to {high:.2f})", flush=True)


def measure(cluster: Racked) -> None:
    s3 = cluster.client()
    s3.create_bucket(Bucket="data")
    access_key, secret_key = cluster.put_key("app", "write")

    def rate(verb: str, **case: object) -> float:
        return float(load(verb, [cluster.endpoint], access_key=access_key, secret_key=secret_key, **case)["perSecond"])

    def encrypt(is_on: bool) -> object:
        if not is_on:
            return s3.delete_bucket_encryption(Bucket="data")
        return s3.put_bucket_encryption(
            Bucket="data",
            ServerSideEncryptionConfiguration={
                "Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]
            },
        )

    def set_policy(is_on: bool) -> object:
        return s3.put_bucket_policy(Bucket="data", Policy=policy()) if is_on else s3.delete_bucket_policy(Bucket="data")

    print(f"{'Requests a second':38} without    with ratio  (quartiles)")
    small = {"bytes": 4 * KIB, "objects": 5000, "clients": 32}
    compare("20 statements: PUT 4 KiB, 32 at once", set_policy, lambda _: rate("put", **small), 20)
    compare("20 statements: GET 4 KiB, 32 at once", set_policy, lambda _: rate("get", seconds=1, **small), 20)
    set_policy(False)

    large = {"bytes": 16 * MIB, "objects": 16, "clients": 4}
    compare("SSE-S3: PUT 16 MiB, 4 at once", encrypt, lambda is_on: rate("put", prefix=is_on, **large), 10)
    compare("SSE-S3: GET 16 MiB, 4 at once", bool, lambda is_on: rate("get", prefix=is_on, seconds=2, **large), 10)


if __name__ == "__main__":
    with scratch() as (folder, network), Racked(folder, network) as cluster:
        (folder / "keys").mkdir()
        (folder / "keys/default").write_bytes(base64.b64encode(os.urandom(32)))
        gateway = cluster.servers[network.nodes[0]]
        gateway.command = [*gateway.command, f"--master-keys={folder / 'keys'}"]
        gateway.restart()
        measure(cluster)
