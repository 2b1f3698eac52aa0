"""What the archive costs small uploads, on etcd and on PostgreSQL.

It cannot be turned off, so the rival is a cluster with no coordinator at all, and no feed. The two take many short
turns, since the machine's speed drifts.
"""

import contextlib
import math
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from kit.chart import chart
from kit.load import KIB, load
from rig.cluster import Hosts
from rig.postgres import Postgres, postgres
from rig.processes import ROOT

TURNS = 50
# Enough to keep the cores busy, so that any work costs throughput.
CLIENTS = 32


def stop_logging(database: Postgres) -> None:
    """Gives it back the commits of a database that nobody has followed."""
    schema = (ROOT / "crates/catalog/src/postgres/schema.sql").read_text()
    database.ask("DROP VIEW reweave_revision; ALTER SEQUENCE reweave_feed_revision RENAME TO reweave_revision")
    database.ask("DROP FUNCTION reweave_commit_1; DROP TABLE reweave_feed")
    database.ask(schema[schema.index("CREATE FUNCTION") :])


@contextlib.contextmanager
def cluster_on(catalogue: str, is_archived: bool) -> Iterator[Hosts]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = stack.enter_context(postgres()) if catalogue == "PostgreSQL" else None
        url = database.catalog if database else ""
        cluster = stack.enter_context(Hosts(folder, 3, 3, catalog=url))
        cluster.wait_archived()
        if not is_archived:
            cluster.servers["coordinator"].kill()
            if database:
                stop_logging(database)
        cluster.client().create_bucket(Bucket="data")
        yield cluster


def turn(cluster: Hosts, number: int) -> float:
    options = {"bytes": 4 * KIB, "clients": CLIENTS, "objects": 10**7, "seconds": 2, "prefix": f"{number}/"}
    return float(load("put", [cluster.endpoint], **options)["perSecond"])


def compare(catalogue: str, archived: Hosts, bare: Hosts) -> None:
    rates: dict[Hosts, list[float]] = {archived: [], bare: []}
    for number in range(TURNS):
        for cluster in (archived, bare) if number % 2 else (bare, archived):
            rates[cluster].append(turn(cluster, number))
    archive = archived.run("status")["archive"]
    assert archive["problem"] is None and archive["ageSeconds"] <= 5, archive

    ours, theirs = statistics.mean(rates[archived]), statistics.mean(rates[bare])
    title = f"PUT 4 KiB on {catalogue}, {CLIENTS} at once: requests a second"
    chart(f"archive-{catalogue.lower()}", title, {"Reweave": ours, "With no coordinator": theirs})
    gaps = [other - one for one, other in zip(rates[archived], rates[bare], strict=True)]
    error = statistics.stdev(gaps) / math.sqrt(TURNS) / theirs
    print(f"  It costs {1 - ours / theirs:.1%}, with a standard error of {error:.1%}.")


if __name__ == "__main__":
    for catalogue in ("etcd", "PostgreSQL"):
        with cluster_on(catalogue, True) as archived, cluster_on(catalogue, False) as bare:
            compare(catalogue, archived, bare)
