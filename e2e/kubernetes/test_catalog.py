"""The catalogue of a small second cluster: its upkeep, its backups, and its two ways to PostgreSQL."""

import re

from store import MAIN, Objects, reweave, secret, settle

from rig import kubernetes
from rig.kubectl import apply, get, kubectl, patch, pods, reaches, resource
from rig.postgres import postgres
from rig.processes import ROOT, eventually, fetch

SMALL = "storagecluster/small"
REFUSE_WRITES = """
CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE cannot_connect_now; END';
CREATE TRIGGER refuse BEFORE INSERT ON reweave_entries EXECUTE FUNCTION refuse();
"""


def etcd_metric(name):
    (member,) = pods("catalog", "small").values()
    return float(re.search(rf"\n{name} (\S+)", fetch(f"http://{member['status']['podIP']}:2381/metrics"))[1])


def test_a_catalogue_is_kept_small_backed_up_and_restored_into_postgres(installed):
    kubectl("label", "nodes", "r1n1", "r2n1", "r3n1", "small=true")
    catalog = {"members": 1, "size": "5Mi", "backup": {"url": "s3://backups/small", "secret": "backups", "every": "2s"}}
    spec = {
        "code": "rs-2-1",
        "nodeSelector": {"small": "true"},
        "storage": {"storageClassName": "local", "size": "1Gi"},
    }
    apply(resource("StorageCluster", "small", **spec, catalog=catalog), resource("Bucket", "small", cluster="small"))
    apply(resource("AccessKey", "small", cluster="small", buckets=[{"name": "small", "rights": "write"}]))
    settle(SMALL)
    assert "AWS_ACCESS_KEY_ID" in reaches(SMALL, "BackedUp", "BackupFailed")
    apply(resource("Bucket", "backups", cluster="main"))
    apply(resource("AccessKey", "backups", cluster="main", buckets=[{"name": "backups", "rights": "write"}]))
    reaches(SMALL, "BackedUp")

    # Old versions of one record are enough to fill 2 MiB.
    small = Objects("small", "small")
    small.put(10, 3_000_000)

    def writes():
        try:
            return small.once.put_object(Bucket="small", Key="churn", Metadata={"padding": "x" * 2000})
        except small.once.exceptions.ClientError:
            return False

    defragmented = "etcd_disk_backend_defrag_duration_seconds_count"
    eventually("a full catalogue", lambda: not all(writes() for _ in range(200)) or etcd_metric(defragmented))

    # A defragmentation can come before any compaction, and leave a file that needs neither until it fills again.
    def has_shrunk():
        for _ in range(20):
            writes()
        return etcd_metric("etcd_mvcc_db_total_size_in_bytes") < 1_000_000

    eventually("a smaller file", has_shrunk)
    eventually("writes again", writes, pause=1)
    small.put(5000)

    seen = set()
    eventually(
        "a later backup", lambda: seen.add(get(SMALL)["status"].get("lastBackup")) or len(seen - {None}) > 2, pause=1
    )
    catalog |= {"restoreFrom": max(seen - {None}), "postgresSecret": "database"}
    kubectl("delete", SMALL)
    with postgres(kubernetes.CONTROL) as database:
        apply(resource("StorageCluster", "small", **spec, catalog=catalog))
        assert "no Secret database" in reaches(SMALL, "Accepted", "SecretMissing")
        values = [f"--from-literal=uri={database.url}", f"--from-file=ca.crt={database.authority}"]
        kubectl("create", "secret", "generic", "database", *values)
        settle(SMALL)
        assert not pods("catalog", "small")
        small.put(5000)
        small.check()
        shown = kubectl("get", "reweave,events,pods", "--output=yaml")
        shown += kubectl("logs", "--selector=app.kubernetes.io/name=reweave", "--tail=-1")
        hidden = [database.url, secret("small-root")["REWEAVE_SECRET_KEY"], secret("small")["AWS_SECRET_ACCESS_KEY"]]
        assert "restored" in shown and not any(value in shown for value in hidden)
        kubectl("delete", SMALL, "bucket/small", "accesskey/small")
        eventually("its pods going", lambda: not pods("agent", "small"), pause=1)


def test_naming_a_cloudnativepg_secret_moves_the_catalogue_while_clients_go_on(installed):
    def phase():
        return (reweave("status", cluster="moving")["catalogMove"] or {}).get("phase")

    moving = "storagecluster/moving"
    spec = {"code": "rs-2-1", "nodeSelector": {"moving": "true"}, "catalog": {"members": 1}}
    # With a rack to spare, uploads go on while agents restart.
    kubectl("label", "nodes", "r1n2", "r2n2", "r3n2", "r4n2", "moving=true")
    apply(resource("StorageCluster", "moving", **spec, storage={"storageClassName": "local", "size": "1Gi"}))
    apply(resource("Bucket", "moving", cluster="moving"))
    apply(resource("AccessKey", "moving", cluster="moving", buckets=[{"name": "moving", "rights": "write"}]))
    settle(moving)
    reaches("accesskey/moving", "Ready")
    objects = Objects("moving", "moving")
    objects.put(10, 3_000_000)

    with postgres(kubernetes.CONTROL) as database:
        # As that operator makes them: the authority is in a Secret of its own.
        kubectl("create", "secret", "generic", "pg-app", f"--from-literal=uri={database.url}")
        kubectl("label", "secret", "pg-app", "cnpg.io/cluster=pg")
        kubectl("create", "secret", "generic", "pg-ca", f"--from-file=ca.crt={database.authority}")

        # A first move cannot get far while the database refuses to write, and is stopped.
        database.ask((ROOT / "crates/catalog/src/postgres/schema.sql").read_text())
        database.ask(REFUSE_WRITES)
        patch(moving, catalog={"postgresSecret": "pg-app"})
        eventually("the move beginning", lambda: phase() == "Running", pause=1)
        patch(moving, catalog={"postgresSecret": "none"})
        eventually("the move ending", lambda: phase() == "Failed", pause=1)
        database.ask("DROP TRIGGER refuse ON reweave_entries")

        with objects.load():
            patch(moving, catalog={"postgresSecret": "pg-app"})
            eventually("etcd stopping", lambda: not pods("catalog", "moving"), 300, pause=1)
            settle(moving)
        objects.check()
        assert int(database.ask("SELECT count(*) FROM reweave_entries")) > len(objects.bodies)
        assert database.url not in kubectl("get", "reweave,events,pods", "--output=yaml")
        kubectl("delete", moving, "bucket/moving", "accesskey/moving")
        eventually("its pods going", lambda: not pods("agent", "moving"), pause=1)


def test_the_certificate_is_renewed_with_no_restart(objects):
    before, agents = secret("main-tls"), pods("agent")
    with objects.load():
        kubectl("annotate", "secret/main-tls", "reweave.io/renew-at-")
        kubectl("annotate", MAIN, "nudge=renew")
        eventually("a new certificate", lambda: secret("main-tls")["tls.crt"] != before["tls.crt"], pause=1)
        settle()
        objects.put(1000)
    assert secret("main-tls")["ca.crt"] == before["ca.crt"]
    assert all(pod["metadata"]["uid"] == agents[node]["metadata"]["uid"] for node, pod in pods("agent").items())
