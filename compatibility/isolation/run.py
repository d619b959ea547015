"""Runs each spec in a new database, and notes the output of each permutation."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from ..errors import CannotRun
from ..journal import Journal
from ..servers import Server, postgres_programs
from .relay import relay

DATABASE = "isolation_regression"
TESTER = "../lib/pgxs/src/test/isolation/isolationtester"
# The tester cancels a step after twice this.
STEP_SECONDS = 10
IS_WAITING = """
    SELECT FROM pg_stat_activity WHERE application_name = %s::name AND wait_event_type = 'Lock'
        AND cardinality(pg_blocking_pids(pid)) > 0"""


def schedule(source: Path, chosen: list[str]) -> list[str]:
    specs = re.findall(r"^test: (\S+)", (source / "isolation_schedule").read_text(), re.MULTILINE)
    if unknown := set(chosen) - set(specs):
        raise CannotRun(f"the schedule has no spec called {', '.join(sorted(unknown))}")
    return [name for name in specs if not chosen or name in chosen]


@contextmanager
def way_in(server: Server, application: str) -> Iterator[str]:
    conninfo = make_conninfo(server.conninfo(DATABASE), sslmode="disable", gssencmode="disable")
    if server.name != "pgbft":
        yield conninfo
        return
    with psycopg.connect(server.coordinator_url(), autocommit=True) as coordinator:

        def is_waiting(session: str) -> bool:
            return coordinator.execute(IS_WAITING, [f"{application}/{session}"]).rowcount > 0

        address = conninfo_to_dict(conninfo)
        with relay((str(address["host"]), int(str(address["port"]))), is_waiting) as port:
            yield make_conninfo(conninfo, host="127.0.0.1", port=port)


def run(source: Path, chosen: list[str], server: Server, journal: Journal) -> None:
    specs, tester = schedule(source, chosen), postgres_programs() / TESTER
    if not tester.exists():
        raise CannotRun(f"cannot find {tester.resolve()}; it comes with postgresql-client")
    for number, name in enumerate(specs, 1):
        print(f"  {number}/{len(specs)} {name}", file=sys.stderr)
        server.recreate_database(DATABASE)
        application = f"isolation/{name}"
        settings = {"PGAPPNAME": application, "PG_TEST_TIMEOUT_DEFAULT": str(STEP_SECONDS)}
        # A spec may leave a transaction open that PostgreSQL has failed by then, and pgbft will
        # fail only at COMMIT. Its teardown would wait for ever.
        settings["PGOPTIONS"] = f"-c lock_timeout={STEP_SECONDS}s"
        with way_in(server, application) as conninfo:
            output = subprocess.run(
                [tester, conninfo],
                input=(source / "specs" / f"{name}.spec").read_bytes(),
                env={**os.environ, **settings},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            ).stdout.decode(errors="replace")
        journal.write("spec", name=name, permutations=output.split("\nstarting permutation: ")[1:])
        server.note_health(journal, name)
