"""A real Prometheus, with the chart's own selector, rules and dashboards."""

import json
import re
import subprocess
import urllib.parse

import pytest
from store import MAIN, destroy, plain_nodes, revive

from rig import kubernetes, limps
from rig.kubectl import apply, get, kubectl, reaches, resource
from rig.processes import ROOT, Server, eventually, fetch, free_address
from rig.racks import sh

CHART = ROOT / "charts/reweave"
MANUAL = "".join((ROOT / "docs" / page).read_text() for page in ["metrics.md", "monitoring.md"])
PODS = 12 + 2


def scrape_targets():
    """What the Prometheus operator would make of the chart's ServiceMonitor."""
    values = "--set=image.repository=any,monitoring.serviceMonitor=true,monitoring.prometheusRule=true"
    rendered = sh("helm", "template", CHART, values, "--show-only=templates/monitoring.yaml")
    label, value = re.search(r'matchLabels: \{(\S+): "(\w+)"', rendered).groups()
    name = re.search(r"port: (\w+)", rendered)[1]
    assert "alert: ReweaveDegraded" in rendered
    for group in get("endpointslices", f"--selector={label}={value}"):
        port = next(port["port"] for port in group["ports"] if port["name"] == name)
        yield from (f"{endpoint['addresses'][0]}:{port}" for endpoint in group["endpoints"])


def discover(folder):
    """Tells the Prometheus in this folder where the pods are now."""
    targets = list(scrape_targets())
    (folder / "targets.new").write_text(json.dumps([{"targets": targets}]))
    (folder / "targets.new").replace(folder / "targets.json")
    return targets


def wait_until_scraped(folder, ask):
    eventually("every pod being scraped", lambda: len(discover(folder)) == len(ask("up == 1")) == PODS, pause=1)


@pytest.fixture
def query(objects, tmp_path):
    # promtool's tests check how long each alert waits. Here none does.
    (tmp_path / "rules.yaml").write_text(re.sub(r" *for: \w+\n", "", (CHART / "files/alerts.yaml").read_text()))
    targets = discover(tmp_path)
    assert len(targets) == PODS
    config = {
        "global": {"scrape_interval": "2s", "evaluation_interval": "1s"},
        "rule_files": ["rules.yaml"],
        "scrape_configs": [{"job_name": "reweave", "file_sd_configs": [{"files": ["targets.json"]}]}],
    }
    (tmp_path / "prometheus.yaml").write_text(json.dumps(config))
    address = free_address()
    flags = [f"--config.file={tmp_path}/prometheus.yaml", f"--storage.tsdb.path={tmp_path}/data"]
    command = ["prometheus", *flags, f"--web.listen-address={address}"]
    server = Server(command, tmp_path / "prometheus.log", f"http://{address}/-/ready")

    def ask(expression):
        reply = json.loads(fetch(f"http://{address}/api/v1/query?query={urllib.parse.quote(expression)}"))
        return [one for one in reply["data"]["result"] if one["value"][1] != "NaN"]

    try:
        server.wait_ready()
        wait_until_scraped(tmp_path, ask)
        for target in targets:
            lint = subprocess.run(["promtool", "check", "metrics"], input=fetch(f"http://{target}/metrics"), text=True)
            assert lint.returncode == 0
            names = re.findall(r"# TYPE (\w+)", fetch(f"http://{target}/metrics"))
            assert all(f"`{name}`" in MANUAL for name in names)
        yield ask
    finally:
        server.kill()


def test_the_degraded_alert_fires_and_clears_and_every_panel_has_data(objects, query, tmp_path):
    firing = 'ALERTS{alertstate="firing", alertname="ReweaveDegraded", storage_cluster="reweave/main"}'
    # Until the leader's first scrape has been evaluated, there seems to be no coordinator.
    eventually("no critical alert", lambda: not query('ALERTS{severity="critical"}'), 10)
    assert not query(firing)
    lost = plain_nodes()[0]
    destroy(lost)
    eventually("the alert", lambda: query(firing))
    apply(resource("RepairJob", "watched", cluster="main", limit="1MB/s", ttlSecondsAfterFinished=5))
    reaches("repairjob/watched", "Complete")
    eventually("its end", lambda: not query(firing))
    revive(lost)
    # The pod has a new address, and the Service may send it every request below.
    wait_until_scraped(tmp_path, query)
    # A kept connection to the destroyed node would stay silent for longer than the wait below.
    objects.s3.close()

    dashboards = [json.loads(text) for text in get("configmap", "reweave-operator")["data"].values()]
    targets = [target for one in dashboards for panel in one["panels"] for target in panel.get("targets", [])]
    left = {one["expr"].replace("$cluster", "reweave/main").replace("$__rate_interval", "2m") for one in targets}
    assert len(left) > 20

    def all_answer():
        objects.put(1000)
        with pytest.raises(objects.s3.exceptions.NoSuchKey):
            objects.s3.get_object(Bucket=objects.bucket, Key="absent")
        left.difference_update([expression for expression in left if query(expression)])
        return not left

    try:
        eventually("data", all_answer, 30, pause=1)
    finally:
        assert not left


def test_a_limping_agent_is_named_in_a_condition_and_an_event(objects):
    sick = plain_nodes()[0]
    with limps.limping(kubernetes.pids_of(sick, "reweave-agent")):
        eventually("its name", lambda: f"node {sick} " in reaches(MAIN, "Responsive", "NodeSlow"), pause=1)
        eventually("an event", lambda: "NodeSlow" in kubectl("events", f"--for={MAIN}"), pause=1)
    reaches(MAIN, "Responsive")
