"""The time to plan the repair of many chunks, with ClusterSR's settings: 100 nodes in 5 racks and `rs-6-3`."""

import statistics

from kit.chart import chart
from papers import layout, plan

if __name__ == "__main__":
    everything, bars = layout([20] * 5, "rs-6-3", 600_000, "random"), {}
    lost = [stripe for stripe in everything["stripes"] if "r0n0" in stripe]
    for count in [5000, 50_000]:
        assert len(lost) >= count
        stripes = everything | {"stripes": lost[:count]}
        runs = [plan("repair", "--layout=-", "--fail=r0n0", stdin=stripes) for _ in range(5)]
        bars[f"Reweave, {count:,} chunks"] = statistics.median(run["planSeconds"] for run in runs) * 1000
        print(f"  {count:,} chunks: balance {runs[0]['balance']:.4f}")
    chart("planning", "Planning, ms", bars | {"ClusterSR's paper, 5,000 chunks": 150})
