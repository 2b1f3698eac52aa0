"""The peak memory of an agent that serves 64 clients during a repair."""

from concurrent.futures import ThreadPoolExecutor

from kit.chart import chart
from kit.load import GIB, MIB, load
from kit.racks import Filled, scratch


def peak(size: int) -> float:
    count = 2 * GIB // size
    with scratch() as rig, Filled(*rig, size, count) as cluster, ThreadPoolExecutor() as pool:
        cluster.rewind()
        node = cluster.lose_median_node()
        gateway = next(other for other in cluster.endpoints if other != node)
        shared = {"bytes": size, "clients": 32, "seconds": 15}
        clients = [
            pool.submit(load, "put", [cluster.endpoints[gateway]], objects=1000, prefix="more", **shared),
            pool.submit(load, "get", [cluster.endpoints[gateway]], objects=count, **shared),
        ]
        assert cluster.run("repair", f"--node={node}", "--wait")["phase"] == "Succeeded"
        for client in clients:
            client.result()
        return max(cluster.servers[other].peak_memory_bytes() for other in cluster.endpoints if other != node) / MIB


if __name__ == "__main__":
    bars = {"Reweave, 100 MiB objects": peak(100 * MIB), "Reweave, 1 GiB objects": peak(GIB), "The limit": 512}
    chart("memory", "The busiest agent's peak memory, MiB: 32 uploads, 32 downloads and a repair", bars)
