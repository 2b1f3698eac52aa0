"""The programs of the last release, built from git."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from rig.processes import ROOT

COMMIT = "184c4295667dd420fe3fa8d352592598cd590ecb"
NAMES = ["reweave", "reweave-agent", "reweave-operator"]
VARIABLE = "REWEAVE_OLD_PROGRAMS"


def programs() -> Path:
    """The folder that the variable names, or else one in the user's cache, which is filled the first time."""
    if given := os.environ.get(VARIABLE):
        if missing := [name for name in NAMES if not Path(given, name).is_file()]:
            raise RuntimeError(f"{VARIABLE} is {given}, which lacks {' and '.join(missing)}")
        return Path(given).resolve()

    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "reweave-releases")
    if not all((cache / COMMIT / name).is_file() for name in NAMES):
        shutil.rmtree(cache / COMMIT, ignore_errors=True)
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            # A build that is cut short leaves nothing under this name.
            _build(Path(scratch)).rename(cache / COMMIT)
    return cache / COMMIT


def unpack(to: Path) -> None:
    """Its source, with its chart and its README."""
    source = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], capture_output=True)
    if source.returncode != 0:
        raise RuntimeError(
            f"the release's commit {COMMIT[:7]} is not in this checkout's history ({source.stderr.decode().strip()}); "
            f"run `git fetch --unshallow`, or name a folder with its programs in {VARIABLE}"
        )
    subprocess.run(["tar", "-x", "-C", to], input=source.stdout, check=True)


def _build(scratch: Path) -> Path:
    unpack(scratch)
    command = ["cargo", "build", "--release", "--locked", "--workspace", *(f"--bin={name}" for name in NAMES)]
    settings = {"CARGO_TARGET_DIR": str(scratch / "target"), "CARGO_PROFILE_RELEASE_OPT_LEVEL": "1"}
    subprocess.run(command, cwd=scratch, env=os.environ | settings, check=True)

    built = scratch / "programs"
    built.mkdir()
    for name in NAMES:
        shutil.copy(scratch / "target/release" / name, built)
    return built
