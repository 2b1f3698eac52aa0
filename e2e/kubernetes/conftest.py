import contextlib
import os
import shutil
from pathlib import Path

import pytest
from store import IMAGE, MAIN, README_RESOURCES, Objects, install, settle

from rig import kubernetes
from rig.kubectl import NAMESPACE, get, kubectl, patch
from rig.processes import PROGRAMS


@pytest.fixture(scope="session")
def installed():
    os.environ["PATH"] += f":{PROGRAMS}"
    if not get("namespace", NAMESPACE):
        kubernetes.add_image(f"{IMAGE}:first", [PROGRAMS / "reweave-agent", PROGRAMS / "reweave-operator"])
        kubernetes.add_image("localhost/etcd:first", [Path(shutil.which("etcd"))])
        kubectl("create", "namespace", NAMESPACE)
    kubectl("label", "namespace", NAMESPACE, "pod-security.kubernetes.io/enforce=restricted")
    kubectl("label", "nodes", *kubernetes.RACKS.nodes, "reweave.io/storage=true")
    install()
    kubectl("apply", "--filename=-", stdin=README_RESOURCES)
    settle()
    # Small chunks make many stripes out of little data.
    patch(MAIN, chunkSize="256Ki")
    settle()
    objects = Objects()
    objects.put(0, 1, 5000, *[3_000_000] * 12)
    return objects


@pytest.fixture
def objects(installed):
    """Every test finds the cluster settled with no RepairJobs, and must leave it settled with all its objects."""
    kubectl("delete", "repairjobs", "--all")
    yield installed
    settle()
    installed.check()


def pytest_exception_interact():
    with contextlib.suppress(RuntimeError):
        print(kubectl("get", "reweave,pods", "--all-namespaces", "--output=wide"))
    print(kubectl("logs", "--selector=app.kubernetes.io/component=operator", "--tail=60"))
