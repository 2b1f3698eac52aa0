"""Debian's PostgreSQL and PgBouncer, which take only TLS connections with a password."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from rig.processes import ENVIRONMENT, eventually, free_address
from rig.racks import sh

PASSWORD = "postgres-e2e-password"


class Postgres:
    def __init__(self, folder: Path, host: str, primary: "Postgres | None") -> None:
        self.folder, self.host, self.port = folder, host, free_address().partition(":")[2]
        self.authority = folder / "ca.crt"
        self.url = f"postgres://postgres:{PASSWORD}@{host}:{self.port}/postgres"
        if primary:
            self._copy(primary)
        else:
            self._create()

    def _create(self) -> None:
        folder = self.folder
        command = ["reweave", "certs", str(folder), "--host", self.host]
        subprocess.run(command, env=ENVIRONMENT, check=True, capture_output=True)
        (folder / "password").write_text(PASSWORD)
        (folder / "access").write_text("hostssl all,replication all all scram-sha-256\n")
        sh("chown", "-R", "postgres", folder)
        self._run("initdb", f"--pwfile={folder}/password", "--auth=scram-sha-256", "--no-sync")

    def _copy(self, primary: "Postgres") -> None:
        for name in ["ca.crt", "tls.crt", "tls.key", "access"]:
            shutil.copy(primary.folder / name, self.folder)
        sh("chown", "-R", "postgres", self.folder)
        self._run("pg_basebackup", f"--dbname={primary.url}", "--write-recovery-conf", "--checkpoint=fast", "--no-sync")

    def _run(self, program: str, *arguments: str) -> None:
        path = max(Path("/usr/lib/postgresql").glob(f"*/bin/{program}"))
        sh("runuser", "-u", "postgres", "--", path, f"--pgdata={self.folder}/data", *arguments)

    def start(self) -> None:
        settings = [f"listen_addresses={self.host}", f"port={self.port}", "unix_socket_directories=", "ssl=on"]
        settings += [f"ssl_cert_file={self.folder}/tls.crt", f"ssl_key_file={self.folder}/tls.key"]
        settings += [f"hba_file={self.folder}/access"]
        self._run("pg_ctl", "start", f"--log={self.folder}/log", *(f"--options=-c {one}" for one in settings))

    def crash(self) -> None:
        self._run("pg_ctl", "stop", "--mode=immediate")

    def promote(self) -> None:
        self._run("pg_ctl", "promote")

    @property
    def catalog(self) -> str:
        """Its URL as Reweave needs it."""
        return f"{self.url}?sslrootcert={self.authority}"

    def await_standby(self) -> None:
        """From now on no commit ends before a standby has it."""
        self.ask("ALTER SYSTEM SET synchronous_standby_names = '*'")
        self.ask("SELECT pg_reload_conf()")
        eventually("a synchronous standby", lambda: self.ask("SELECT sync_state FROM pg_stat_replication") == "sync")

    def ask(self, query: str) -> str:
        command = ["psql", self.url, "--no-psqlrc", "--tuples-only", "--no-align", f"--command={query}"]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


@contextlib.contextmanager
def postgres(host: str = "127.0.0.1", standby_of: Postgres | None = None) -> Iterator[Postgres]:
    # Its user cannot enter the tests' own folders.
    server = Postgres(Path(tempfile.mkdtemp()), host, standby_of)
    try:
        server.start()
        yield server
    finally:
        with contextlib.suppress(RuntimeError):
            server.crash()
        shutil.rmtree(server.folder)


@contextlib.contextmanager
def pgbouncer(database: Postgres, connections: int) -> Iterator[str]:
    """A pool of so many connections, each lent for one transaction. Yields its URL as a catalogue."""
    folder, port = database.folder, free_address().partition(":")[2]
    settings = {"listen_addr": database.host, "listen_port": port, "unix_socket_dir": "", "user": "postgres"}
    settings |= {"pool_mode": "transaction", "default_pool_size": str(connections), "server_round_robin": "1"}
    settings |= {"auth_type": "scram-sha-256", "auth_file": f"{folder}/users", "server_tls_sslmode": "require"}
    settings |= {"client_tls_sslmode": "require"}
    settings |= {"client_tls_cert_file": f"{folder}/tls.crt", "client_tls_key_file": f"{folder}/tls.key"}
    lines = ["[databases]", f"postgres = host={database.host} port={database.port}", "[pgbouncer]"]
    (folder / "pool.ini").write_text("\n".join([*lines, *(f"{name} = {value}" for name, value in settings.items())]))
    (folder / "users").write_text(f'"postgres" "{PASSWORD}"\n')
    with subprocess.Popen(["/usr/sbin/pgbouncer", "--quiet", folder / "pool.ini"]) as pool:
        try:
            probe = ["pg_isready", "--quiet", f"--host={database.host}", f"--port={port}", "--username=postgres"]
            eventually("PgBouncer", lambda: subprocess.run(probe).returncode == 0)
            yield database.catalog.replace(f":{database.port}/", f":{port}/")
        finally:
            pool.kill()


def either(first: Postgres, second: Postgres) -> str:
    """The catalogue in whichever of the two is the primary."""
    return first.catalog.replace(f":{first.port}/", f":{first.port},{second.host}:{second.port}/")
