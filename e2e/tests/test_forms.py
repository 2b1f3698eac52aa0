"""Uploads from forms, by a real browser and by hand."""

import json
import os
import re

import pytest

from rig.answers import outcome
from rig.browser import browse
from rig.cluster import Dev
from rig.raw import Wire
from rig.site import serving

PAGE = """<!doctype html><pre></pre><script>
async function send(post, bytes) {
  const form = new FormData();
  for (const [name, value] of Object.entries(post.fields)) form.append(name, value);
  form.append("file", new Blob([new Uint8Array(bytes).map((_, at) => at % 251)]), "größe 1.bin");
  try {
    const reply = await fetch(post.url, {method: "POST", body: form});
    return [reply.status, reply.headers.get("ETag") || (await reply.text()).match(/<Code>(.*?)</)[1]];
  } catch (error) {
    return error.name;
  }
}
(async () => {
  const post = POSTED;
  document.querySelector("pre").textContent = JSON.stringify([await send(post, 300000), await send(post, 9)]);
})();
</script>"""
END = b"\r\n--B--\r\n"


@pytest.fixture
def cluster(tmp_path):
    with Dev(tmp_path) as cluster:
        cluster.client().create_bucket(Bucket="data")
        yield cluster


def before_file(fields):
    parts = [
        f'--B\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n' for name, value in fields.items()
    ]
    return "".join([*parts, '--B\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n']).encode()


def begin(cluster, fields, file_bytes):
    """Sends all but the file."""
    wire, start = Wire(cluster.endpoint), before_file(fields)
    head = f"POST /data HTTP/1.1\r\nHost: {wire.host}\r\nContent-Type: multipart/form-data; boundary=B\r\n"
    wire.socket.sendall(f"{head}Content-Length: {len(start) + file_bytes + len(END)}\r\n\r\n".encode() + start)
    return wire


def post(cluster, fields, file=b"bytes"):
    wire = begin(cluster, fields, len(file))
    wire.socket.sendall(file + END)
    return wire.reply().code


def test_a_page_of_another_origin_uploads_from_chromium(cluster):
    root, app = cluster.client(), cluster.client(keys=cluster.put_key("app", "write"), signature_version="s3v4")
    posted = app.generate_presigned_post("data", "in/${filename}", Conditions=[["content-length-range", 10, 400_000]])
    (cluster.folder / "index.html").write_text('<meta charset="utf-8">' + PAGE.replace("POSTED", json.dumps(posted)))

    def shown(origin):
        page = browse(cluster.folder, origin, "--virtual-time-budget=20000", "--dump-dom")
        return json.loads(re.search(r"<pre>(.*?)</pre>", page)[1])

    with serving(cluster.folder) as origin, serving(cluster.folder) as stranger:
        rule = {"AllowedOrigins": [origin], "AllowedMethods": ["POST"], "ExposeHeaders": ["ETag"]}
        root.put_bucket_cors(Bucket="data", CORSConfiguration={"CORSRules": [rule]})
        answers = shown(origin)
        stored = root.get_object(Bucket="data", Key="in/größe 1.bin")
        assert answers == [[204, stored["ETag"]], [400, "EntityTooSmall"]]
        assert stored["Body"].read() == bytes(at % 251 for at in range(300_000))
        assert shown(stranger) == ["TypeError"] * 2


@pytest.mark.parametrize("signature", ["s3", "s3v4"])
def test_a_form_is_judged_before_its_file_arrives(cluster, signature):
    def signed(keys, **more):
        return cluster.client(keys=keys, signature_version=signature).generate_presigned_post("data", "a", **more)[
            "fields"
        ]

    writer = cluster.put_key("app", "write")
    good = signed(writer)
    cases = [
        (good | {"key": "b"}, "AccessDenied"),
        (good | {"acl": "public-read"}, "AccessDenied"),
        (signed(writer, ExpiresIn=-1), "AccessDenied"),
        (signed(cluster.put_key("reader", "read")), "AccessDenied"),
        (signed((writer[0], "wrong")), "SignatureDoesNotMatch"),
        ({"key": "a"}, "AccessDenied"),
        (good | {"x-ignore-padding": "a" * (65 << 10)}, "MaxPostPreDataLengthExceededError"),
    ]
    for fields, code in cases:
        assert begin(cluster, fields, 1 << 30).reply().code == code, fields.keys()
    assert post(cluster, signed(writer, Conditions=[["content-length-range", 0, 4]])) == "EntityTooLarge"
    assert outcome(cluster.client().head_object, Bucket="data", Key="a") == "404"

    assert post(cluster, good) == "204"
    cluster.run("key", "delete", "app")
    assert post(cluster, good) == "InvalidAccessKeyId"


def test_a_large_file_is_streamed_and_one_that_breaks_off_is_not_stored(cluster):
    root, piece, pieces = cluster.client(), os.urandom(1 << 20), 400
    fields = root.generate_presigned_post("data", "large")["fields"]
    wire = begin(cluster, fields, len(piece) * pieces)
    wire.socket.sendall(piece)
    wire.socket.close()
    assert outcome(root.head_object, Bucket="data", Key="large") == "404"

    wire = begin(cluster, fields, len(piece) * pieces)
    for _ in range(pieces):
        wire.socket.sendall(piece)
    wire.socket.sendall(END)
    assert wire.reply().status == 204
    assert cluster.servers["dev"].peak_memory_bytes() < len(piece) * pieces / 2
    assert root.get_object(Bucket="data", Key="large", Range=f"bytes=-{len(piece)}")["Body"].read() == piece
