"""Clients that race each other through every gateway, and note each answer for the checker in tools/linearizable.

They put, get, delete and copy objects, make and remove buckets, and sign with access keys that are being revoked.
"""

import collections
import contextlib
import hashlib
import itertools
import json
import random
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from botocore.exceptions import BotoCoreError, ClientError, ConnectTimeoutError, EndpointConnectionError

from rig.cluster import Cluster
from rig.processes import ENVIRONMENT

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

NEVER = 2**62
CLIENTS = 6
SOURCES = [f"data/source{number}" for number in range(9)]
TARGETS = [f"data/target{number}" for number in range(4)]
BRIEF = [f"brief{number}/only" for number in range(6)]
UNKNOWN, UNSENT, REVOKED = "unknown", "unsent", "InvalidAccessKeyId"
REFUSALS = {"NoSuchKey", "NoSuchBucket", "BucketNotEmpty", REVOKED}


@dataclass
class Request:
    """The `value` of a write is its own name, which it leaves in the object's metadata."""

    client: int
    place: str
    verb: str
    value: str = ""
    outcome: str = ""
    start: int = 0
    end: int = NEVER


def body(value: str) -> bytes:
    return random.Random(value).randbytes(16 + hashlib.sha256(value.encode()).digest()[0] * 400)


def verdict(requests: list[Request]) -> int:
    history = json.dumps([asdict(request) for request in requests])
    return subprocess.run(["linearizable"], input=history, text=True).returncode


class History:
    def __init__(self, cluster: Cluster, **config: Any) -> None:
        self.cluster, self.config = cluster, config
        self.gateways = [cluster.client(node, **config) for node in cluster.endpoints]
        for bucket in {place.partition("/")[0] for place in SOURCES + BRIEF}:
            cluster.client().create_bucket(Bucket=bucket)
        self.done, self.names = threading.Event(), itertools.count()
        self.requests: list[Request] = []
        self.tally: collections.Counter[str] = collections.Counter()
        # The newest access key, which may be revoked by now, and a client that has it.
        self.guest: tuple[str, S3Client] | None = None
        # For each copy, its read of the source.
        self.copies: dict[str, Request] = {}
        # The ETag of each write that was seen, and the upload that had those bytes.
        self.tags: dict[str, str] = {}
        self.uploads: dict[str, str] = {}

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        with ThreadPoolExecutor(CLIENTS + 1) as pool:
            running = [pool.submit(self._ask, client) for client in range(CLIENTS)] + [pool.submit(self._revoke)]
            try:
                yield
            finally:
                self.done.set()
        for thread in running:
            thread.result()

    def check(self) -> list[Request]:
        """Returns what it has checked."""
        reads = [replace(read, value=self.uploads[self.tags[name]]) for name, read in self._copies_seen()]
        seen = {one.value for one in self.requests + reads if one.verb == "get"} | {""}
        # A put with no answer that nobody saw only multiplies the checker's work, unless it kept a bucket from going.
        history = [one for one in self.requests if one.end < NEVER or one.value in seen or one.place in BRIEF] + reads
        print(len(history), "requests:", dict(self.tally))
        assert verdict(history) == 0
        return history

    def _copies_seen(self) -> Iterator[tuple[str, Request]]:
        return ((name, read) for name, read in self.copies.items() if name in self.tags)

    def _ask(self, client: int) -> None:
        rng = random.Random(client)
        while not self.done.wait(0.02):
            place = rng.choice(rng.choice([SOURCES, SOURCES, TARGETS, BRIEF]))
            verbs = ["put"] * 3 + ["get"] * 5 + ["delete"]
            verbs += ["copy"] * 5 if place in TARGETS else ["make", "remove", "delete"] * 3 if place in BRIEF else []
            guest = self.guest if place not in BRIEF and rng.random() < 0.25 else None
            access_key, s3 = guest or ("", rng.choice(self.gateways))

            verb, source = rng.choice(verbs), rng.choice(SOURCES)
            request = Request(client, place, "put" if verb in ("copy", "delete") else verb, start=time.monotonic_ns())
            if verb in ("put", "copy"):
                request.value = f"write{next(self.names)}"
            request.outcome = self._outcome(s3, verb, request, source)
            request.end = NEVER if request.outcome in (UNKNOWN, UNSENT) else time.monotonic_ns()
            self.tally[f"{verb} {request.outcome}".strip()] += 1
            self._note(request, access_key, source if verb == "copy" else "")

    def _outcome(self, s3: "S3Client", verb: str, request: Request, source: str) -> str:
        try:
            self._send(s3, verb, request, source)
        except ClientError as error:
            code = error.response["Error"]["Code"]
            assert code in REFUSALS or code in ("ServiceUnavailable", "SlowDown", "OperationAborted"), error
            return code if code in REFUSALS else UNKNOWN
        except (ConnectTimeoutError, EndpointConnectionError):
            return UNSENT
        except BotoCoreError:
            return UNKNOWN
        return ""

    def _send(self, s3: "S3Client", verb: str, request: Request, source: str) -> None:
        bucket, _, key = request.place.partition("/")
        named = {"write": request.value}
        if verb == "put":
            content = body(request.value)
            self.uploads[hashlib.md5(content).hexdigest()] = request.value
            self.tags[request.value] = hashlib.md5(content).hexdigest()
            s3.put_object(Bucket=bucket, Key=key, Body=content, Metadata=named)
        elif verb == "copy":
            copy = s3.copy_object(
                Bucket=bucket, Key=key, CopySource=source, MetadataDirective="REPLACE", Metadata=named
            )
            self._saw(request.value, copy["CopyObjectResult"]["ETag"].strip('"'))
        elif verb == "get":
            found = s3.get_object(Bucket=bucket, Key=key)
            self._saw(found["Metadata"]["write"], hashlib.md5(found["Body"].read()).hexdigest())
            request.value = found["Metadata"]["write"]
        elif verb == "delete":
            s3.delete_object(Bucket=bucket, Key=key)
        elif verb == "make":
            s3.create_bucket(Bucket=bucket)
        else:
            s3.delete_bucket(Bucket=bucket)

    def _saw(self, write: str, tag: str) -> None:
        assert self.tags.setdefault(write, tag) == tag and tag in self.uploads, f"{write} has other bytes"

    def _note(self, request: Request, access_key: str, source: str) -> None:
        """A request also reads its access key, and a copy its source. A read that fails says nothing."""
        outcome, read = request.outcome, replace(request, verb="get", value="", outcome="")
        if access_key and request.end < NEVER:
            self.requests.append(replace(read, place=access_key, value="" if outcome == REVOKED else "valid"))
        if outcome == "NoSuchKey":
            self.requests.append(replace(read, place=source or request.place))
        elif outcome not in (UNSENT, REVOKED) and (request.verb, outcome) != ("get", UNKNOWN):
            self.requests.append(request)
            if source:
                self.copies[request.value] = replace(read, place=source)

    def _revoke(self) -> None:
        def change(name: str, value: str, *arguments: str) -> bytes:
            request = Request(CLIENTS, name, "put", value, UNKNOWN, time.monotonic_ns())
            self.requests.append(request)
            command = ["reweave", "key", *arguments, name, "-o", "json", "--admin", self.cluster.admin]
            answer = subprocess.run(command, env=ENVIRONMENT, capture_output=True, timeout=120)
            if answer.returncode == 0:
                request.outcome, request.end = "", time.monotonic_ns()
            return answer.stdout

        rng = random.Random(CLIENTS)
        while not self.done.wait(0.5):
            name = f"guest{next(self.names)}"
            if made := change(name, "valid", "put", "--grant=data=write"):
                keys = json.loads(made)["accessKey"], json.loads(made)["secretKey"]
                self.guest = name, self.cluster.client(rng.choice(list(self.cluster.endpoints)), keys, **self.config)
                self.done.wait(1.5)
                change(name, "", "delete")

    def longest_pause(self, verb: str) -> float:
        """The most seconds for which no such request succeeded."""
        ends = sorted(one.end for one in self.requests if one.verb == verb and not one.outcome and one.client < CLIENTS)
        return max(later - earlier for earlier, later in itertools.pairwise(ends)) / 1e9
