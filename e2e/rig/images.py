"""Container images: our own from its Dockerfile, and others from bare programs."""

import hashlib
import io
import json
import re
import subprocess
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

from rig.processes import PROGRAMS, ROOT
from rig.racks import sh


def build_image(to: Path, name: str) -> None:
    """With the programs under test in place of the stage that compiles them, so that nothing is pulled."""
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch, "files")
        sh(ROOT / ".ci/lay-out-image", PROGRAMS, files)
        buildah = ["buildah", f"--root={scratch}/store", f"--runroot={scratch}/run", "--storage-driver=vfs"]
        flags = ["--pull-never", f"--build-context=files={files}", f"--file={ROOT}/Dockerfile"]
        sh(*buildah, "build", *flags, f"--tag={name}", files)
        to.unlink(missing_ok=True)
        sh(*buildah, "push", name, f"docker-archive:{to}:{name}")


def save_image(to: Path, name: str, programs: Sequence[Path], command: Sequence[str] = ()) -> None:
    """It has the programs in /usr/local/bin, their libraries, no shell and no root."""
    linked = subprocess.run(["ldd", *programs], capture_output=True, text=True).stdout
    files = {f"usr/local/bin/{program.name}": program for program in programs}
    files |= {path[1:]: Path(path) for path in re.findall(r"(/\S+) \(0x", linked)}
    layer = io.BytesIO()
    with tarfile.open(fileobj=layer, mode="w", dereference=True) as tar:
        for path, source in files.items():
            tar.add(source, path)
    config = {
        "os": "linux",
        "architecture": sh("dpkg", "--print-architecture").strip(),
        "config": {"User": "65532:65532", "Env": ["PATH=/usr/local/bin"], "Cmd": list(command)},
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer.getbuffer()).hexdigest()}"]},
    }
    manifest = [{"Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"]}]
    parts = {"manifest.json": json.dumps(manifest).encode(), "config.json": json.dumps(config).encode()}
    with tarfile.open(to, "w") as tar:
        for path, content in (parts | {"layer.tar": layer.getvalue()}).items():
            entry = tarfile.TarInfo(path)
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
