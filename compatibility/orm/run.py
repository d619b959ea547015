"""Runs a suite in a process of its own, and starts that again after a test that hangs."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from psycopg import sql
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL

from ..errors import CannotRun
from ..journal import Journal
from ..servers import Server
from .recorder import JOURNAL_VARIABLE

DJANGO_MODULES = [
    "basic",
    "queries",
    "transactions",
    "select_for_update",
    "bulk_create",
    "aggregation",
    "schema",
    "migrations",
]
# Making the databases may take this many times as long as a test.
SETUP_FACTOR = 10
HEALTH_SECONDS = 30

# Prepares a server, and gives the arguments for Python that run the chosen part of a suite.
Prepare = Callable[[Server, list[str]], list[str]]


def prepare_django(server: Server, modules: list[str]) -> list[str]:
    options = ["--settings=compatibility.orm.django_settings", "--noinput", "--parallel=1"]
    return ["tests/runtests.py", *options, *(modules or DJANGO_MODULES)]


def prepare_sqlalchemy(server: Server, classes: list[str]) -> list[str]:
    database = "test_sqlalchemy"
    server.recreate_database(database)
    server.execute(sql.SQL("CREATE SCHEMA test_schema; CREATE SCHEMA test_schema_2"), database)
    options = {name: str(value) for name, value in conninfo_to_dict(server.url).items()}
    options.pop("dbname", None)
    url = URL.create("postgresql+psycopg2", database=database, query=options)
    # With -s, the suite tests the installed package and not the sources beside it.
    pytest = ["-s", "-m", "pytest", "-p", "compatibility.orm.pytest_plugin", "--maxfail=0"]
    chosen = ["-k", " or ".join(classes)]
    return [*pytest, "test/dialect/test_suite.py", f"--dburi={url}", *chosen]


def run(
    prepare: Prepare, source: Path, parts: list[str], server: Server, journal: Journal, limit: float
) -> None:
    log = journal.path.with_suffix(".log")
    log.write_bytes(b"")
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path(__file__).parents[2]),
        # Some tests take their names and their order from sets.
        "PYTHONHASHSEED": "0",
        "PGBFT_SUITE_URL": server.url,
        JOURNAL_VARIABLE: str(journal.path),
    }
    while True:
        starts = len(journal.read("ready"))
        with log.open("ab") as file:
            process = subprocess.Popen(
                [sys.executable, *prepare(server, parts)],
                cwd=source,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        try:
            ended = watch(process, server, journal, limit)
        finally:
            process.kill()
            process.wait()
        if len(journal.read("ready")) == starts or not journal.read("plan")[0]["tests"]:
            tail = "\n".join(log.read_text(errors="replace").splitlines()[-12:])
            raise CannotRun(f"no test ran on {server.name}. The end of {log}:\n{tail}")
        done = {record["test"] for record in journal.read("test")}
        left = [test for test in journal.read("plan")[0]["tests"] if test not in done]
        server.note_health(journal, left[0] if left else "the last test")
        if not left:
            if not ended:
                journal.write("stopped", reason="the cleanup after the last test hung")
            return
        fault = "the suite's process ended" if ended else f"no result in {limit:g} s"
        outcome = {"outcome": "failed", "seconds": 0 if ended else limit, "detail": f"See {log}"}
        journal.write("test", test=left[0], cause=fault, fault=fault, **outcome)


def watch(process: subprocess.Popen[bytes], server: Server, journal: Journal, limit: float) -> bool:
    """Whether the process ended by itself, before its journal stood still for too long."""
    starts, ready = len(journal.read("ready")), False
    size, changed, checked = -1, time.monotonic(), time.monotonic()
    while process.poll() is None:
        time.sleep(0.2)
        if journal.path.stat().st_size != size:
            ready = ready or len(journal.read("ready")) > starts
            if time.monotonic() - checked > HEALTH_SECONDS:
                server.note_health(journal, f"{len(journal.read('test'))} results")
                checked = time.monotonic()
            size, changed = journal.path.stat().st_size, time.monotonic()
        elif time.monotonic() - changed > limit * (1 if ready else SETUP_FACTOR):
            return False
    return True
