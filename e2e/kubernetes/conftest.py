import contextlib

import pytest
from store import MAIN, Objects, install, prepare, readme_resources, settle

from rig.kubectl import kubectl, patch


@pytest.fixture(scope="session")
def installed():
    prepare()
    install()
    kubectl("apply", "--filename=-", stdin=readme_resources())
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
