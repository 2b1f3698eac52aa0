"""Nearly as many stalled clients as a gateway takes connections."""

import base64
import hashlib
import random
import resource
import select
import shutil

import pytest

from rig.cluster import Dev
from rig.raw import Wire

CROWD = 1000
# More than the kernel's buffers take in.
LARGE = random.Random(0).randbytes(12 << 20)
SMALL = LARGE[:1000]


@pytest.fixture
def cluster(tmp_path):
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with Dev(tmp_path) as cluster:
        cluster.s3 = cluster.client()
        cluster.s3.create_bucket(Bucket="data")
        yield cluster
    shutil.rmtree(tmp_path)


def others_are_served(cluster):
    wire = Wire(cluster.endpoint)
    for body in [SMALL, LARGE]:
        assert wire.send(wire.sign("PUT", "/data/other"), body).status == 200
        assert wire.send(wire.sign("GET", "/data/other")).body == body


def test_stalled_downloads_hold_nobody_up_and_go_on_later(cluster):
    cluster.s3.put_object(Bucket="data", Key="large", Body=LARGE)
    wires = [Wire(cluster.endpoint) for _ in range(CROWD)]
    for wire in wires:
        wire.socket.sendall(wire.sign("GET", "/data/large").head({}))
    downloads = [wire.begin_reply() for wire in wires]
    assert {download.status for download in downloads} == {200}

    others_are_served(cluster)

    # The first ones were read ahead for. Each of the others goes on past what was buffered for it.
    for number, download in enumerate(downloads):
        wanted = LARGE if number < 20 else LARGE[: 640 << 10]
        assert download.read(len(wanted)) == wanted, number
        download.close()
        wires[number].socket.close()


def test_stalled_uploads_hold_nobody_up_and_go_on_later(cluster):
    body, sent = LARGE[: 2 << 20], 150_000
    wires = [Wire(cluster.endpoint) for _ in range(CROWD)]
    for number, wire in enumerate(wires):
        head = wire.sign("PUT", f"/data/{number}").head({"content-length": str(len(body)), "expect": "100-continue"})
        wire.socket.sendall(head)
    for wire in wires:
        assert b"100 Continue" in wire.socket.recv(25)
        wire.socket.sendall(body[:sent])

    others_are_served(cluster)

    for number in range(0, CROWD, 25):
        wires[number].socket.sendall(body[sent:])
        assert wires[number].reply().status == 200
        assert cluster.s3.get_object(Bucket="data", Key=str(number))["Body"].read() == body
    answered = select.poll()
    for wire in wires:
        answered.register(wire.socket, select.POLLIN)
    assert answered.poll(0) == []


def test_stalled_xml_bodies_hold_no_room_for_parsing(cluster):
    keys = b"<Object><Key>absent</Key></Object>" * 500
    body = b"<Delete>" + keys + b" " * (1 << 20) + b"</Delete>"
    md5 = {"content-md5": base64.b64encode(hashlib.md5(body).digest()).decode()}
    wires = [Wire(cluster.endpoint) for _ in range(16)]
    for wire in wires:
        wire.socket.sendall(
            wire.sign("POST", "/data?delete=", md5).head({"content-length": str(len(body))}) + body[:-1]
        )

    doomed = [{"Key": f"{number:0100}"} for number in range(1000)]
    assert len(cluster.s3.delete_objects(Bucket="data", Delete={"Objects": doomed})["Deleted"]) == len(doomed)

    for wire in wires:
        wire.socket.sendall(body[-1:])
        assert wire.reply().status == 200
