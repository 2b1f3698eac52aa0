"""What crosses between zones, as the links between network namespaces count it."""

import os
import re

import pytest

from rig.processes import eventually, fetch
from rig.racked import Racked, on_host, wired

ROW = 6 * 64 * 4088
STORED = 24 * ROW


def counted(url, cause):
    return int(re.search(rf'reweave_cross_zone_bytes_total{{cause="{cause}"}} (\d+)', fetch(url)).group(1))


@pytest.mark.parametrize(("code", "sums"), [("rs-6-3", 2), ("tamo-barg-3-4", 0)])
def test_bytes_stay_in_their_zone(tmp_path, code, sums):
    flags = [f"--code={code}", "--chunk-size=1MiB", "--no-auto-repair"]
    with wired(3, 5) as network, Racked(tmp_path, network, *flags, zoned=True) as cluster:
        assert cluster.run("status")["survives"]["level"] == "zone"
        body = os.urandom(STORED)
        agent = f"http://{network.address('r1n1')}:9001/metrics"

        def check(cause, expected, size, metrics):
            """Frames add 4.6%, and acknowledgements and calls to the catalogue a little more."""
            assert expected <= network.crossed() / size < 1.1 * expected + 0.05, cause
            assert counted(metrics, cause) / size == pytest.approx(expected, abs=0.01), cause

        with on_host(network, "r1n2"):
            s3 = cluster.client("r1n1")
            s3.create_bucket(Bucket="data")
            network.shape(10_000)
            s3.put_object(Bucket="data", Key="object", Body=body)
            check("upload", 1.0, STORED, agent)

            network.shape(10_000)
            assert s3.get_object(Bucket="data", Key="object")["Body"].read() == body
            check("read", 0.5, STORED, agent)

        cluster.destroy("r2n1")
        eventually("its loss", lambda: cluster.run("status")["stripes"]["degraded"])
        network.shape(10_000)
        job = cluster.run("repair", "--node=r2n1", "--wait")
        assert job["phase"] == "Succeeded" and job["crossZoneBytes"] == sums * job["bytes"]
        check("repair", sums, job["bytes"], f"http://{cluster.admin}/metrics")
