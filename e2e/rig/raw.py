"""S3 requests made byte by byte, for what no SDK would send."""

import hashlib
import hmac
import http.client
import re
import socket
import ssl
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import urlsplit

from rig.processes import ACCESS_KEY, SECRET_KEY


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Signed:
    """The head of a request with a version 4 signature. `target` must already be in canonical form."""

    def __init__(self, host: str, method: str, target: str, headers: Mapping[str, str]) -> None:
        self.time = datetime.now(UTC).strftime("%Y%m%dT%H%M%SZ")
        self.scope = f"{self.time[:8]}/us-east-1/s3/aws4_request"
        self.line = f"{method} {target} HTTP/1.1"
        self.headers = {"host": host, "x-amz-date": self.time, "x-amz-content-sha256": "UNSIGNED-PAYLOAD", **headers}
        names = sorted(self.headers)
        path, _, query = target.partition("?")
        lines = [method, path, query, *(f"{name}:{self.headers[name]}" for name in names), "", ";".join(names)]
        self._sign("", _sha256("\n".join([*lines, self.headers["x-amz-content-sha256"]]).encode()))
        fields = f"Credential={ACCESS_KEY}/{self.scope}, SignedHeaders={';'.join(names)}, Signature={self.signature}"
        self.headers["authorization"] = f"AWS4-HMAC-SHA256 {fields}"

    def _sign(self, kind: str, *lines: str) -> None:
        key = f"AWS4{SECRET_KEY}".encode()
        for part in [*self.scope.split("/"), "\n".join([f"AWS4-HMAC-SHA256{kind}", self.time, self.scope, *lines])]:
            key = hmac.digest(key, part.encode(), "sha256")
        self.signature = key.hex()

    def chunks(self, pieces: Iterable[bytes], trailer: str) -> list[bytes]:
        """The frames of an `aws-chunked` body, signed if the head says so."""
        signed, frames = "UNSIGNED" not in self.headers["x-amz-content-sha256"], []
        for piece in [*pieces, b""]:
            self._sign("-PAYLOAD", self.signature, _sha256(b""), _sha256(piece))
            extension = f";chunk-signature={self.signature}" if signed else ""
            frames.append(f"{len(piece):x}{extension}\r\n".encode() + (piece + b"\r\n" if piece else b""))
        if trailer:
            self._sign("-TRAILER", self.signature, _sha256(f"{trailer}\n".encode()))
            signature = f"x-amz-trailer-signature:{self.signature}\r\n" if signed else ""
            frames.append(f"{trailer}\r\n{signature}".encode())
        return [*frames, b"\r\n"]

    def head(self, unsigned: Mapping[str, str]) -> bytes:
        fields = (f"{name}: {value}" for name, value in {**self.headers, **unsigned}.items())
        return "\r\n".join([self.line, *fields, "", ""]).encode()


@dataclass
class Reply:
    status: int
    headers: dict[str, str]
    body: bytes

    @property
    def code(self) -> str:
        found = re.search(rb"<Code>(\w+)</Code>", self.body)
        return found[1].decode() if found else str(self.status)


class Wire:
    """One connection to a gateway."""

    def __init__(self, endpoint: str, authority: str | None = None) -> None:
        url = urlsplit(endpoint)
        self.host = url.netloc
        self.socket = socket.create_connection((url.hostname, url.port or 0), timeout=20)
        if url.scheme == "https":
            context = ssl.create_default_context(cafile=authority)
            self.socket = context.wrap_socket(self.socket, server_hostname=url.hostname)

    def sign(self, method: str, target: str, headers: Mapping[str, str] = {}) -> Signed:
        return Signed(self.host, method, target, headers)

    def send(self, request: Signed, body: bytes = b"", unsigned: Mapping[str, str] = {}) -> Reply:
        length = {} if "transfer-encoding" in unsigned else {"content-length": str(len(body))}
        self.socket.sendall(request.head({**length, **unsigned}) + body)
        return self.reply()

    def begin_reply(self) -> http.client.HTTPResponse:
        """Waits only for its head."""
        response = http.client.HTTPResponse(self.socket)
        response.begin()
        return response

    def reply(self) -> Reply:
        response = self.begin_reply()
        return Reply(response.status, {name.lower(): value for name, value in response.getheaders()}, response.read())
