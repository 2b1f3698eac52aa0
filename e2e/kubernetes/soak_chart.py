"""What the last release's chart and operator made is upgraded by Helm. Only `make soak-upgrade` runs this."""

import json
import time

from store import IMAGE, MAIN, Objects, doctor, install, prepare, readme_resources, reweave, secret, settle

from rig import kubernetes, release
from rig.kubectl import NAMESPACE, get, kubectl, pods, reaches
from rig.processes import ROOT, eventually
from rig.racks import sh


def resources():
    return [(one["metadata"]["uid"], one["metadata"]["generation"], one["spec"]) for one in get("reweave")]


def test_helm_upgrades_the_readmes_cluster_under_load(tmp_path):
    prepare()
    assert doctor()[0] == 0
    release.unpack(tmp_path)
    kubernetes.add_image(f"{IMAGE}:release", [release.programs() / name for name in release.NAMES[1:]])
    install(tmp_path / "charts/reweave", ["image.tag=release"])
    kubectl("apply", "--filename=-", stdin=readme_resources(tmp_path))
    settle()
    objects = Objects()
    objects.put(10, *[3_000_000] * 8)
    before, claims, pair = resources(), {claim["metadata"]["uid"] for claim in get("pvc")}, secret("photos-app")

    began = time.monotonic()
    with objects.load():
        flags = [f"--namespace={NAMESPACE}", "--reset-then-reuse-values", "--set=image.tag=first", "--wait"]
        sh("helm", "upgrade", "reweave", ROOT / "charts/reweave", *flags)
        eventually("the new image", lambda: f"{IMAGE}:release" not in json.dumps(pods("agent")), 600, pause=2)
        settle()
        reaches(MAIN, "Archived")
    print(f"upgraded in {time.monotonic() - began:.0f} s, beside {len(objects.bodies)} objects")

    objects.check()
    assert resources() == before and {claim["metadata"]["uid"] for claim in get("pvc")} == claims
    eventually("the new variable", lambda: "-buckets" in secret("photos-app").get("AWS_ENDPOINT_URL_S3", ""), pause=1)
    assert pair.items() <= secret("photos-app").items()
    assert reweave("status")["format"]["inUse"] == 2 and doctor()[0] == 0
