"""The admin page in a real browser, and the alerts."""

import os
import re

from rig.browser import browse
from rig.cluster import Hosts
from rig.processes import ACCESS_KEY, ROOT, SECRET_KEY, eventually
from rig.racks import sh


def test_the_page_shows_racks_nodes_and_a_running_job(tmp_path):
    def render(*flags):
        return browse(tmp_path, f"http://{ACCESS_KEY}:{SECRET_KEY}@{cluster.admin}/", *flags)

    with Hosts(tmp_path, 4, 2, "--code=rs-3-2", "--chunk-size=1MiB") as cluster:
        cluster.client().create_bucket(Bucket="data")
        cluster.client().put_object(Bucket="data", Key="a", Body=os.urandom(30_000_000))
        cluster.start_agent("<img src=x>", "r1").wait_ready()
        cluster.destroy("r2n1")
        job = cluster.run("repair", "--limit=100kB/s")["name"]
        eventually("progress", lambda: cluster.run("job", "list")[0]["crossRackBytes"])
        eventually("the page following", lambda: "degraded</span>" in render("--dump-dom"))
        page = render("--dump-dom")
        render(f"--screenshot={tmp_path}/page.png", "--window-size=1200,900")
    assert f"{job}: Running" in page and len(re.findall('<progress[^>]* value="[1-9]', page)) >= 3
    assert (page.count('class="rack"'), page.count('class="node up"'), page.count('class="node down"')) == (4, 8, 1)
    assert "&lt;img src=x&gt;" in page and not re.search(r"<(img|script|link)|url\(", page)
    assert (tmp_path / "page.png").stat().st_size > 20_000


def test_each_alert_has_a_test_and_a_runbook():
    tests = ROOT / "e2e/tests/alerts.yaml"
    assert "SUCCESS" in sh("promtool", "test", "rules", tests)
    alerts = re.findall(r"alert: (\w+)", (ROOT / "charts/reweave/files/alerts.yaml").read_text())
    assert set(alerts) == set(re.findall(r'alertname="(\w+)"', tests.read_text()))
    assert set(alerts) == set(re.findall(r"\| `(Reweave\w+)`", (ROOT / "docs/monitoring.md").read_text()))
