"""The kernels on processors that this machine is not, under QEMU."""

import subprocess

import pytest

from rig.processes import ROOT


def build(folder, rustc):
    common = [*rustc, "--edition=2024", "-O", f"--out-dir={folder}"]
    subprocess.run([*common, "--crate-type=lib", "--crate-name=reweave_gf", ROOT / "crates/gf/src/lib.rs"], check=True)
    library = f"--extern=reweave_gf={folder}/libreweave_gf.rlib"
    subprocess.run([*common, "--test", library, ROOT / "crates/gf/tests/kernels.rs"], check=True)
    return folder / "kernels"


def kernels_that_pass(command):
    output = subprocess.run([*command, "--show-output"], check=True, stdout=subprocess.PIPE, text=True).stdout
    return output.split("kernels: ")[1].splitlines()[0]


def test_neon(tmp_path):
    tests = build(tmp_path, ["/usr/bin/rustc", "--target=aarch64-unknown-linux-gnu", "-Clinker=aarch64-linux-gnu-gcc"])
    assert kernels_that_pass(["qemu-aarch64", tests]) == "neon scalar"


@pytest.fixture(scope="module")
def x86_tests(tmp_path_factory):
    return build(tmp_path_factory.mktemp("x86"), ["rustc"])


@pytest.mark.parametrize(
    ("cpu", "expected"), [("qemu64", "scalar"), ("Nehalem", "ssse3 scalar"), ("Haswell", "avx2 ssse3 scalar")]
)
def test_older_x86_gets_only_what_it_can_run(x86_tests, cpu, expected):
    assert kernels_that_pass(["qemu-x86_64", "-cpu", cpu, x86_tests]) == expected
