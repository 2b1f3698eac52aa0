"""A node's rebuild with one uplink at a quarter of the others' speed, over the best that any plans could do.

It has 4 racks of 4 with `rs-6-3`. Nothing tells Reweave which uplink is slow, or that this changes.

python bench/uneven.py [CASE...]
"""

import json
import sys
import time
from collections.abc import Callable

from kit.chart import chart
from kit.load import MIB
from kit.racks import Filled, scratch, uplink_speed

FAST, SLOW = 160, 40
STORED, RACKS = 7200 * 10**6, range(1, 5)
# The slow uplink in the first half, and in the second: that of the lost node's rack, of another, or none.
CASES = {
    "own": ("own", "own"),
    "other": ("other", "other"),
    "own-then-other": ("own", "other"),
    "other-then-own": ("other", "own"),
    "none-then-own": ("none", "own"),
}


def least_seconds(sends: dict[int, float], carried: Callable[[int, float], float]) -> float:
    """No plans are faster. `carried` is what a rack's uplink can carry each way in so many seconds.

    The rack that lost a chunk has only two left, so each of the stripe's other racks must send a sum: `sends` bytes in
    all. Each sum must also go down some rack's link.
    """
    low, high = 0.0, 10_000.0
    for _ in range(50):
        middle = (low + high) / 2
        can_send = all(carried(rack, middle) >= size for rack, size in sends.items())
        can_receive = sum(carried(rack, middle) for rack in RACKS) >= sum(sends.values())
        low, high = (low, middle) if can_send and can_receive else (middle, high)
    return high


def share_of_best(cluster: Filled, speeds: dict[int, float], case: tuple[str, str]) -> float:
    cluster.rewind()
    network, node = cluster.network, cluster.lose_median_node()
    own = network.position(node)[0]
    first, second = ({"own": own, "other": own % 4 + 1, "none": 0}[which] for which in case)
    planned = cluster.run("repair", f"--node={node}", "--dry-run", "--wait")
    sends = {rack: planned["racks"][f"r{rack}"]["up"] for rack in RACKS}

    def best(change: float) -> float:
        def carried(rack: int, seconds: float) -> float:
            before = min(seconds, change) * speeds[SLOW if rack == first else FAST]
            return before + max(0, seconds - change) * speeds[SLOW if rack == second else FAST]

        return least_seconds(sends, carried)

    # Halfway through what the first state alone would take.
    change = best(float("inf")) / 2
    network.shape(FAST)
    if first:
        network.reshape(first, SLOW)
    name = cluster.run("repair", f"--node={node}")["name"]
    if second != first:
        time.sleep(change)
        network.reshape(first or second, FAST)
        network.reshape(second, SLOW)
    job = cluster.run("job", "wait", name)
    network.shape(None)

    assert job["phase"] == "Succeeded" and job["bytes"] == planned["bytes"], job
    print(f"  {case}: {job['seconds']:.1f} s, where {best(change):.1f} is the least; {json.dumps(job['racks'])}")
    return 100 * best(change) / float(job["seconds"])


def main() -> None:
    speeds = {mbit: uplink_speed(mbit) for mbit in [FAST, SLOW]}
    flags = ["--chunk-size=2MiB"]
    with scratch() as rig, Filled(*rig, 4 * MIB, STORED // (4 * MIB), *flags) as cluster:
        bars = {f"Reweave, {name}": share_of_best(cluster, speeds, CASES[name]) for name in sys.argv[1:] or CASES}
    chart("uneven", "Rebuilding a node with one slow uplink, in percent of the best possible speed", bars)


if __name__ == "__main__":
    main()
