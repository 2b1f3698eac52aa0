"""The papers' experiments with their settings, run through the offline planners."""

import json
import random
import statistics
import subprocess
from collections.abc import Sequence
from typing import Any

from rig.processes import ENVIRONMENT, ROOT


def plan(*arguments: str, stdin: object = None) -> Any:
    command = ["reweave", "plan", *arguments, "-o", "json"]
    done = subprocess.run(command, input=json.dumps(stdin), env=ENVIRONMENT, text=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout) if done.returncode == 0 else None


def layout(racks: Sequence[int], code: str, stripes: int, placement: str) -> Any:
    nodes = [
        {"metadata": {"name": f"r{rack}n{node}", "labels": {"topology.reweave.io/rack": f"r{rack}"}}}
        for rack, size in enumerate(racks)
        for node in range(size)
    ]
    flags = [f"--code={code}", f"--stripes={stripes}", f"--placement={placement}"]
    return plan("placement", "--topology=-", *flags, stdin={"items": nodes})


def repairs(stripes: Any, method: str, nodes: Sequence[str], replace: bool = False) -> tuple[float, float]:
    """The mean cross-rack chunks for each lost one, and the mean balance, as each of `nodes` fails in turn."""
    flags = [[f"--fail={node}", f"--seed={seed}", *[f"--to={node}"][:replace]] for seed, node in enumerate(nodes)]
    runs = [plan("repair", "--layout=-", f"--method={method}", *trial, stdin=stripes) for trial in flags]
    traffic = sum(run["crossRackChunks"] for run in runs) / sum(len(run["repairs"]) for run in runs)
    return traffic, statistics.mean(run["balance"] for run in runs)


def clustersr() -> None:
    stripes = layout([20] * 5, "rs-6-3", 10_000, "random")
    nodes = random.Random(0).sample(sorted(stripes["nodes"]), 10)
    figures = {method: repairs(stripes, method, nodes) for method in ["clustersr", "car", "random", "auto"]}
    print("ClusterSR: 100 nodes in 5 racks, rs-6-3, 10,000 stripes, 10 failures")
    for method, (traffic, balance) in figures.items():
        saving = 1 - figures["clustersr"][0] / traffic
        print(f"  {method:10} balance {balance:.3f}, {traffic:.3f} cross-rack chunks; clustersr saves {saving:.1%}")
    # The paper measures balance over one round of 25 chunks.
    for method in ["car", "random"]:
        rounds = [{**stripes, "stripes": [s for s in stripes["stripes"] if node in s][:25]} for node in nodes]
        balance = statistics.mean(repairs(part, method, [node])[1] for part, node in zip(rounds, nodes, strict=True))
        print(f"  {method:10} balance {balance:.3f} over one round")


def car() -> None:
    print("CAR: 100 random stripes, every node replaced in turn")
    for racks, code in [([4, 3, 3], "rs-4-3"), ([6, 4, 5, 3, 2], "rs-10-4")]:
        stripes = layout(racks, code, 100, "random")
        ours, theirs = (repairs(stripes, method, stripes["nodes"], True)[0] for method in ["car", "conventional"])
        print(f"  {code:8} on {racks}: {ours:.3f} against {theirs:.3f}, {1 - ours / theirs:.1%} less")


def d3() -> None:
    print("D3: a full period")
    for racks, code in [(5, "rs-3-2"), (8, "rs-6-3")]:
        stripes = layout([3] * racks, code, racks * (racks - 1) * 9, "d3")
        traffic, balance = repairs(stripes, "d3", stripes["nodes"])
        surviving = balance * (racks - 1) / racks
        print(f"  {code:8} on {racks} racks of 3: {traffic:.3f} cross-rack chunks, surviving racks {surviving:.3f}")


def sa_rsr() -> None:
    print("SA-RSR: mean symbols read over the data chunks, and milliseconds of search")
    searches, gaps = ["conventional", "climb", "anneal", "auto"], []
    codes = [(f"{entry['name']}-{entry['k']}-{entry['m']}-{entry['w']}", entry["k"], entry) for entry in reference()]
    codes += [(name, k, None) for name, k in [("cauchy-10-4-8", 10), ("cauchy-10-4-16", 10), ("rdp-17", 16)]]
    for name, k, entry in codes:
        source = "--matrix=-" if entry else f"--code={name}"
        runs = {
            search: [plan("symbols", source, f"--lost={lost}", f"--search={search}", stdin=entry) for lost in range(k)]
            for search in searches
        }
        if entry:
            assert [run["symbols"] for run in runs["auto"]] == entry["fewest"]
            gaps += [run["symbols"] / fewest for run, fewest in zip(runs["anneal"], entry["fewest"], strict=True)]
        cells = (
            f"{search} {statistics.mean(run['symbols'] for run in trials):6.2f} "
            f"({statistics.mean(run['searchSeconds'] for run in trials) * 1000:5.1f})"
            for search, trials in runs.items()
        )
        print(f"  {name:19}", "  ".join(cells), f" proven {sum(run['proven'] for run in runs['auto'])}/{k}")
    print(f"  anneal over the fewest: {statistics.mean(gaps):.4f}")


def reference() -> Any:
    return json.loads((ROOT / "crates/codes/tests/data/xor-codes.json").read_text())["codes"]


if __name__ == "__main__":
    for experiment in [clustersr, car, d3, sa_rsr]:
        experiment()
