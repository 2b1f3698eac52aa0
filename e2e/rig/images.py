"""Container images, made without a container engine."""

import hashlib
import io
import json
import re
import subprocess
import tarfile
from collections.abc import Sequence
from pathlib import Path

from rig.racks import sh


def save_image(to: Path, name: str, programs: Sequence[Path], command: Sequence[str] = ()) -> None:
    """Like the Dockerfile's image, it has the programs in /usr/local/bin, their libraries, no shell and no root."""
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
