"""Real agents that limp, and a gateway that one key floods."""

import os
import re
import resource
import subprocess
import urllib.request
from base64 import b64encode
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from rig import limps
from rig.cluster import Dev, Hosts
from rig.processes import ACCESS_KEY, ENVIRONMENT, SECRET_KEY, eventually, fetch
from rig.raw import Wire

SICK = {"r2n1", "r3n2"}


def page(cluster):
    credentials = b64encode(f"{ACCESS_KEY}:{SECRET_KEY}".encode()).decode()
    return fetch(urllib.request.Request(f"http://{cluster.admin}/", headers={"authorization": f"Basic {credentials}"}))


def test_limping_nodes_are_gone_around_and_named_and_their_chunks_come_home(tmp_path):
    with Hosts(tmp_path, 4, 3, "--chunk-size=256KiB") as cluster:
        s3, bodies = cluster.client(), {}
        s3.create_bucket(Bucket="data")

        def named():
            """It also writes and reads an object."""
            key = str(len(bodies))
            bodies[key] = os.urandom(200_000)
            s3.put_object(Bucket="data", Key=key, Body=bodies[key])
            assert s3.get_object(Bucket="data", Key="0")["Body"].read() == bodies["0"]
            return {slow["node"] for slow in cluster.run("status")["slow"]}

        def chunks():
            return {node["name"]: node["chunks"] for node in cluster.run("status")["nodes"] if node["name"] in SICK}

        with limps.limping([cluster.servers[node].process.pid for node in SICK]):
            eventually("both being named", lambda: named() >= SICK, 90)
            before = chunks()
            for number in range(4):
                bodies[f"large{number}"] = os.urandom(2_000_000)
                s3.put_object(Bucket="data", Key=f"large{number}", Body=bodies[f"large{number}"])
            assert all(count <= before[node] for node, count in chunks().items())

            text = subprocess.check_output(
                ["reweave", "status", f"--admin={cluster.admin}"], env=ENVIRONMENT, text=True
            )
            assert re.search(r"^Slow .*node r2n1 ", text, re.M) and re.search(r"^r2n1 +r2 +slow ", text, re.M)
            assert "Health   healthy" in text and re.search(r'class="node slow">\s*r2n1', page(cluster))
            gauge = 'reweave_node_slow{node="r2n1",rack="r2"} 1'
            eventually("the gauge", lambda: gauge in fetch(f"http://{cluster.admin}/metrics"))
            metrics = fetch(cluster.servers["r1n1"].ready.replace("readyz", "metrics"))
            assert 'reweave_peer_duration_seconds_count{operation="probe",peer="r2n1"}' in metrics

        def have_come_home():
            jobs = cluster.run("job", "list")
            return {job["spec"]["to"] for job in jobs if job["phase"] == "Succeeded" and job["chunks"]} >= SICK

        eventually("their recovery", lambda: not SICK & {one["node"] for one in cluster.run("status")["slow"]}, 90, 1)
        eventually("their chunks coming home", have_come_home, 120, pause=1)
        assert all(s3.get_object(Bucket="data", Key=key)["Body"].read() == body for key, body in bodies.items())


def microseconds_by_niceness(cluster):
    """What the agents' threads have run for, by how much nicer they are than this process."""
    spent = Counter()
    for node in cluster.endpoints:
        for thread in Path(f"/proc/{cluster.servers[node].process.pid}/task").glob("*"):
            with suppress(OSError):
                nicer = os.getpriority(os.PRIO_PROCESS, int(thread.name)) - os.getpriority(os.PRIO_PROCESS, 0)
                spent[nicer] += int((thread / "schedstat").read_text().split()[0]) // 1000
    return spent


def test_a_repair_runs_on_threads_that_yield_and_no_read_does(tmp_path):
    with Hosts(tmp_path, 4, 3, "--no-auto-repair") as cluster:
        s3, body = cluster.client("r4n3"), os.urandom(60_000_000)
        s3.create_bucket(Bucket="data")
        s3.put_object(Bucket="data", Key="large", Body=body)
        holders = [node["name"] for node in cluster.run("status")["nodes"] if node["chunks"]]
        lost = next(node for node in holders if node != "r4n3")
        cluster.destroy(lost)

        def yielding_time():
            spent = microseconds_by_niceness(cluster)
            assert set(spent) == {0, 10}
            return spent[10]

        idle = yielding_time()
        assert s3.get_object(Bucket="data", Key="large")["Body"].read() == body
        assert yielding_time() == idle
        assert cluster.run("repair", f"--node={lost}", "--wait")["phase"] == "Succeeded"
        assert yielding_time() > idle
        assert s3.get_object(Bucket="data", Key="large")["Body"].read() == body


def test_a_key_that_has_all_the_connections_locks_no_other_out(tmp_path):
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with Dev(tmp_path) as cluster, ExitStack() as flood:
        s3 = cluster.client()
        s3.create_bucket(Bucket="data")
        s3.close()
        other = cluster.client(keys=cluster.put_key("other", "write"))
        for number in range(1024):
            wire = Wire(cluster.endpoint)
            flood.enter_context(wire.socket)
            wire.socket.sendall(wire.sign("PUT", f"/data/{number}").head({"content-length": "1000"}))

        def is_refused_by_key():
            wire = Wire(cluster.endpoint)
            reply = wire.send(wire.sign("GET", "/"))
            return reply.code == "SlowDown" and b"access key has most" in reply.body

        eventually("the flood being refused", is_refused_by_key)
        other.put_object(Bucket="data", Key="other", Body=b"served")
        assert other.get_object(Bucket="data", Key="other")["Body"].read() == b"served"
