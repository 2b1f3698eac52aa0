"""Installs outside the checkout, as a user would, and runs the demo."""

import json
import os
import shutil
import subprocess
import tarfile

import pytest

from rig.processes import PROFILE, PROGRAMS, ROOT
from rig.racks import sh


def install(root, *flags):
    """Shares the dependencies of the programs under test, and leaves those alone. Only our own crates are built."""
    members = json.loads(sh("cargo", "metadata", "--no-deps", f"--manifest-path={ROOT}/Cargo.toml"))["packages"]
    unoptimised = [f"--config=profile.{PROFILE}.package.{member['name']}.opt-level=0" for member in members]
    folders = [f"--root={root}", f"--target-dir={root}/target", f'--config=build.build-dir="{PROGRAMS.parent}"']
    sh("cargo", "install", "--locked", f"--profile={PROFILE}", *folders, *unoptimised, *flags)


@pytest.fixture
def source(tmp_path):
    """A repository of the checkout as it stands."""
    # Cargo takes what it has built from a URL for current, even if another repository was there then.
    folder = tmp_path / f"source-{os.urandom(8).hex()}"
    for name in sh("git", "-C", ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = ["git", "-C", folder, "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for command in [["init"], ["add", "--all"], ["commit", "--message=All"]]:
        sh(*git, *command)
    return folder


def runs_the_demo(root):
    (root / "file").write_bytes(os.urandom(3_000_000))
    demo = subprocess.run([root / "bin/reweave", "demo", "file"], cwd=root, env={}, capture_output=True, text=True)
    assert demo.returncode == 0 and "the cluster is healthy" in demo.stdout + demo.stderr
    assert sh(root / "bin/reweave", "--version").startswith("reweave ") and (root / "bin/kubectl-reweave").exists()
    assert "rebalance" in sh(root / "bin/reweave", "completions", "bash")


def test_from_a_git_url(source, tmp_path):
    install(tmp_path, f"--git=file://{source}", "reweave")
    runs_the_demo(tmp_path)


def test_from_packages(source, tmp_path):
    where = [f"--manifest-path={source}/Cargo.toml", f"--target-dir={tmp_path}"]
    sh("cargo", "package", "--workspace", "--exclude=reweave-load", "--no-verify", *where)
    for package in (tmp_path / "package").glob("*.crate"):
        with tarfile.open(package) as archive:
            archive.extractall(tmp_path / "unpacked", filter="data")
    crates = {folder.name.rpartition("-")[0]: folder for folder in (tmp_path / "unpacked").iterdir()}
    # A package has no profile. Given the workspace's, it shares what has been built.
    manifest = (source / "Cargo.toml").read_text()
    (tmp_path / "profile.toml").write_text(manifest[manifest.index("[profile.") :])
    shutil.rmtree(source)
    # The patches stand in for a registry, and change the lock file's sources, though not its versions.
    patches = [f'--config=patch.crates-io.{name}.path="{folder}"' for name, folder in crates.items()]
    install(tmp_path, f"--path={crates['reweave']}", f"--config={tmp_path}/profile.toml", *patches)
    runs_the_demo(tmp_path)
