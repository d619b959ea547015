"""The two servers: starting them, making databases on them, and asking after the replicas."""

import json
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
from psycopg import sql
from psycopg.conninfo import make_conninfo

from .errors import CannotRun
from .journal import Journal
from .regression.session import Session

PATIENCE_SECONDS = 120


@dataclass
class Server:
    name: str
    url: str
    # The command that prints the cluster's status as JSON.
    status_command: list[str] | None = None
    directory: Path | None = None

    def conninfo(self, database: str) -> str:
        return make_conninfo(self.url, dbname=database)

    def execute(self, statement: sql.SQL | sql.Composed, database: str | None = None) -> list[str]:
        """The first column of the rows of a statement that must succeed."""
        text = statement.as_string()
        conninfo = self.conninfo(database) if database else self.url
        with Session(conninfo, PATIENCE_SECONDS) as session:
            answer = session.query(text)
        if problem := answer.fault or answer.error:
            raise CannotRun(f"{self.name}: {text}: {problem}")
        return [row[0] or "" for row in answer.results[-1].rows]

    def version(self) -> str:
        return self.execute(sql.SQL("SHOW server_version"))[0].split()[0]

    def recreate_database(self, name: str) -> None:
        self.execute(sql.SQL("DROP DATABASE IF EXISTS {}").format(sql.Identifier(name)))
        self.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(name)))

    def coordinator_url(self) -> str:
        if self.status_command is None or self.directory is None:
            raise CannotRun("the isolation specs need --pgbft-dir beside --pgbft-url")
        status = json.loads(subprocess.check_output(self.status_command, timeout=PATIENCE_SECONDS))
        replicas = json.loads((self.directory / "dev.json").read_bytes())["replicas"]
        return str(replicas[status["coordinator"]]["postgres_url"])

    def note_health(self, journal: Journal, after: str) -> None:
        if self.status_command is None:
            return
        try:
            status = subprocess.check_output(self.status_command, timeout=PATIENCE_SECONDS)
            states = [replica["state"] for replica in json.loads(status)["replicas"]]
        except (OSError, subprocess.SubprocessError):
            states = ["no status"]
        journal.write("health", after=after, states=states)


def postgres_programs() -> Path:
    """The directory of initdb, searched for as `pgbft dev` does on Debian."""
    if chosen := os.environ.get("PGBFT_PG_BIN"):
        return Path(chosen)
    if on_path := shutil.which("initdb"):
        return Path(on_path).resolve().parent
    found = list(Path("/usr/lib/postgresql").glob("[0-9][0-9]/bin/initdb"))
    if not found:
        raise CannotRun("cannot find initdb; set PGBFT_PG_BIN to its directory")
    return max(found).parent


def status_command(binary: Path, directory: Path) -> list[str]:
    return [str(binary), "status", "--json", "--dir", str(directory)]


@contextmanager
def running(
    command: list[str], log: Path, is_ready: Callable[[], bool], **options: object
) -> Iterator[int]:
    """Keeps a server running, and gives its id. Its own session spares it the terminal's Ctrl-C."""
    extra: dict[str, Any] = {"stdin": subprocess.DEVNULL, "start_new_session": True, **options}
    with log.open("wb") as file:
        try:
            process = subprocess.Popen(command, stdout=file, stderr=file, **extra)
        except OSError as error:
            raise CannotRun(f"cannot run {command[0]}: {error}") from error
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not is_ready():
            if process.poll() is not None or time.monotonic() > deadline:
                raise CannotRun(f"{command[0]} did not start:\n{log.read_text(errors='replace')}")
            time.sleep(0.1)
        yield process.pid
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()


def accepts(url: str) -> bool:
    try:
        psycopg.connect(url, connect_timeout=5).close()
    except psycopg.OperationalError:
        return False
    return True


def server_account(directory: Path) -> dict[str, Any]:
    """How to run a server's programs in `directory`, which root must hand to another user."""
    if os.geteuid() != 0:
        return {"cwd": directory}
    accounts = {account.pw_name: account for account in pwd.getpwall()}
    account = accounts.get("postgres") or accounts["nobody"]
    os.chown(directory, account.pw_uid, account.pw_gid)
    return {"cwd": directory, "user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


@contextmanager
def plain_server(logs: Path) -> Iterator[Server]:
    programs = postgres_programs()
    with tempfile.TemporaryDirectory(prefix="pgbft-suites-plain-") as directory:
        # The subscriptions in the regression scripts name no host, and must reach no other server.
        options = {**server_account(Path(directory)), "env": {**os.environ, "PGHOST": directory}}
        initdb = [str(programs / "initdb"), "-D", "data", "--username=postgres", "--auth=trust"]
        initdb += ["--encoding=UTF8", "--locale=C.UTF-8", "--no-sync"]
        made = subprocess.run(initdb, capture_output=True, text=True, **options)
        if made.returncode != 0:
            raise CannotRun(f"initdb failed:\n{made.stderr}")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        url = f"postgresql://postgres@127.0.0.1:{port}/postgres"
        command = [str(programs / "postgres"), "-D", "data", "-h", "127.0.0.1", "-p", str(port)]
        command += ["-k", "", "-c", "fsync=off", "-c", "timezone=UTC"]
        with running(command, logs / "plain.log", lambda: accepts(url), **options):
            yield Server("PostgreSQL", url)


@contextmanager
def cluster(binary: Path, logs: Path) -> Iterator[Server]:
    """`pgbft dev` in a temporary directory. Its logs outlast it, in `logs`."""
    with tempfile.TemporaryDirectory(prefix="pgbft-suites-cluster-") as name:
        directory, log = Path(name) / "cluster", logs.with_suffix(".log")
        command = [str(binary), "dev", "--dir", str(directory), "--port", "0"]
        environment = {**os.environ, "PGHOST": name}
        try:
            with running(command, log, lambda: b"psql -h" in log.read_bytes(), env=environment):
                url = json.loads((directory / "dev.json").read_bytes())["url"]
                yield Server("pgbft", url, status_command(binary, directory), directory)
        finally:
            if (directory / "logs").exists():
                shutil.copytree(directory / "logs", logs, dirs_exist_ok=True)
