"""Builds and runs `bench/kernels`."""

import subprocess

from kit.chart import chart
from rig.processes import PROGRAMS, ROOT

if __name__ == "__main__":
    where = [f"--manifest-path={ROOT}/bench/kernels/Cargo.toml", f"--target-dir={PROGRAMS.parent}/kernels"]
    printed = subprocess.check_output(["cargo", "run", "--release", "--locked", "--features=link", *where], text=True)
    kernel, *lines = printed.splitlines()
    bars = {}
    for case, ours, theirs in (line.split("\t") for line in lines):
        print(f"  {case:46} {float(ours):5.1f} GB/s against {float(theirs):5.1f}")
        bars[f"Reweave, {case}"] = float(ours) / float(theirs)
    chart("kernels", f"Speed of the {kernel} kernel over ISA-L's, on one core", bars)
