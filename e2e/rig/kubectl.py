"""kubectl, for code that runs inside `rig.kubernetes`."""

import contextlib
import http.client
import json
import ssl
import subprocess
from typing import Any

from rig.kubernetes import CONTROL, STATE
from rig.processes import eventually
from rig.racks import sh

NAMESPACE = "reweave"


def kubectl(*arguments: str, stdin: str | None = None) -> str:
    """A later `--namespace` wins."""
    namespace = [] if any(word.startswith("--namespace") for word in arguments) else [f"--namespace={NAMESPACE}"]
    return sh("kubectl", *arguments, *namespace, stdin=stdin)


def get(*arguments: str) -> Any:
    """One object, a list of them, or None."""
    found = json.loads(kubectl("get", *arguments, "--ignore-not-found", "--output=json") or "null")
    return found.get("items", found) if found else None


def _read(path: str) -> Any:
    """Asks the API server itself, for what tests poll: starting kubectl takes a tenth of a second of a core."""
    tls = ssl.create_default_context(cafile=STATE / "ca.crt")
    tls.load_cert_chain(STATE / "admin.crt", STATE / "admin.key")
    with contextlib.closing(http.client.HTTPSConnection(CONTROL, 6443, timeout=60, context=tls)) as connection:
        connection.request("GET", path)
        reply = connection.getresponse()
        body = reply.read().decode()
    if reply.status == 404:
        return None
    if reply.status != 200:
        raise RuntimeError(f"{path}: {body}")
    return json.loads(body)


def delete_pods(*names: str) -> None:
    """kubectl's own wait can miss a pod's going if another takes its name at once, and then never ends."""
    doomed = {pod["metadata"]["uid"] for pod in get("pods") if pod["metadata"]["name"] in names}
    kubectl("delete", "pods", *names, "--wait=false")

    def gone() -> bool:
        return not any(pod["metadata"]["uid"] in doomed for pod in get("pods") or [])

    eventually(f"{names} going", gone, 120, pause=1)


def resource(kind: str, name: str, namespace: str = NAMESPACE, /, **spec: object) -> dict[str, Any]:
    metadata = {"name": name, "namespace": namespace}
    return {"apiVersion": "reweave.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec}


def apply(*objects: dict[str, Any]) -> None:
    sh("kubectl", "apply", "--filename=-", stdin="\n".join(map(json.dumps, objects)))


def patch(name: str, /, **spec: object) -> None:
    kubectl("patch", name, "--type=merge", "--patch", json.dumps({"spec": spec}))


def condition(name: str, kind: str, namespace: str = NAMESPACE) -> dict[str, Any]:
    """Of one of our resources, named like `bucket/photos`. Empty until the operator has judged the present spec."""
    found = _read(f"/apis/reweave.io/v1alpha1/namespaces/{namespace}/{name.replace('/', 's/')}")
    conditions = found.get("status", {}).get("conditions", []) if found else []
    current = (one for one in conditions if one["observedGeneration"] == found["metadata"]["generation"])
    return next((one for one in current if one["type"] == kind), {})


def reaches(name: str, kind: str, reason: str = "", namespace: str = NAMESPACE, seconds: float = 120) -> str:
    """Waits for a condition to hold, or to have `reason`. Returns its message."""
    seen: dict[str, Any] = {}

    def holds() -> bool:
        seen.update(condition(name, kind, namespace))
        return seen.get("reason") == (reason or kind)

    try:
        eventually(f"{name} being {reason or kind}", holds, seconds, pause=0.5)
    except TimeoutError as error:
        raise TimeoutError(f"{error}: {seen}") from None
    return str(seen["message"])


def pods(component: str, cluster: str = "main") -> dict[str, Any]:
    """By node, if they have one."""
    own = "" if component == "operator" else f",reweave.io/cluster={cluster}"
    selector = f"app.kubernetes.io/component={component}{own}"
    found = _read(f"/api/v1/namespaces/{NAMESPACE}/pods?labelSelector={selector}")["items"]
    return {pod["spec"].get("nodeName", pod["metadata"]["name"]): pod for pod in found}


def is_ready(pod: dict[str, Any]) -> bool:
    ready = any(one["type"] == "Ready" and one["status"] == "True" for one in pod["status"].get("conditions", []))
    return ready and "deletionTimestamp" not in pod["metadata"]


def drain(*nodes: str) -> subprocess.Popen[bytes]:
    return subprocess.Popen(["kubectl", "drain", "--timeout=240s", *nodes], stdout=subprocess.DEVNULL)
