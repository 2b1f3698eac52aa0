"""What the chart renders, for platforms that the rig cannot be."""

import subprocess

import pytest
import yaml

from rig.processes import ROOT

DIGEST = "sha256:" + "0" * 64


def render(*flags):
    command = ["helm", "template", "reweave", ROOT / "charts/reweave", "--set=image.repository=a/b", *flags]
    done = subprocess.run([*command, "--kube-version=1.33.0"], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return {found["kind"]: found for found in yaml.safe_load_all(done.stdout) if found}


def operator(*flags):
    return render(*flags)["Deployment"]["spec"]["template"]


@pytest.mark.parametrize("flag", ["--api-versions=security.openshift.io/v1", "--set=platformAssignsUser=true"])
def test_a_platform_that_assigns_users_is_given_none(flag):
    pod = operator(flag)["spec"]
    assert pod["securityContext"] == {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
    assert "--platform-assigns-user" in pod["containers"][0]["args"]


def test_the_operators_pod_takes_every_option():
    values = f"image.digest={DIGEST},podLabels.a=b,podAnnotations.c=d,podSecurityContext.runAsUser=7"
    values += ",securityContext.readOnlyRootFilesystem=false,extraEnv[0].name=E,priorityClassName=high"
    template = operator(f"--set={values}")
    pod, container = template["spec"], template["spec"]["containers"][0]
    assert container["image"] == f"a/b@{DIGEST}" and f"--agent-image=a/b@{DIGEST}" in container["args"]
    assert (template["metadata"]["labels"]["a"], template["metadata"]["annotations"]) == ("b", {"c": "d"})
    assert (pod["securityContext"]["runAsUser"], pod["securityContext"]["fsGroup"]) == (7, 65532)
    assert container["securityContext"]["readOnlyRootFilesystem"] is False
    assert (container["env"][-1], pod["priorityClassName"]) == ({"name": "E"}, "high")


def test_there_is_a_budget_unless_it_would_stop_every_drain():
    assert "PodDisruptionBudget" in render() and "PodDisruptionBudget" not in render("--set=replicas=1")


def test_a_route_leads_to_the_clusters_service():
    route = render("--set=httpRoute.enabled=true,httpRoute.hosts={a.b},httpRoute.parentRefs[0].name=g")["HTTPRoute"]
    assert route["spec"]["rules"][0]["backendRefs"][0]["name"] == "main-s3" and route["spec"]["hostnames"] == ["a.b"]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ("ingress.enabled=true", "ingress.hosts"),
        ("httpRoute.enabled=true", "httpRoute.parentRefs"),
        ("image.digest=latest", "digest"),
        (r"podLabels.app\.kubernetes\.io/name=a", "sets app.kubernetes.io/name itself"),
    ],
)
def test_values_that_cannot_work_are_refused(values, cause):
    with pytest.raises(RuntimeError, match=cause):
        render(f"--set={values}")
