"""Runs the scripts in the order of their schedule, each in a new session."""

import re
import sys
from pathlib import Path

from psycopg import sql
from psycopg.conninfo import make_conninfo

from ..errors import CannotRun
from ..journal import Journal
from ..servers import Server, postgres_programs
from .interpreter import Interpreter
from .session import Session

DATABASE = "regression"
SETUP_SCRIPT = "test_setup"
# What pg_regress sets.
OPTIONS = (
    "-c intervalstyle=postgres_verbose -c datestyle=Postgres,MDY -c timezone=America/Los_Angeles"
)
LEFTOVERS = {
    "TABLESPACE": "SELECT spcname FROM pg_tablespace WHERE spcname ~ '^regress_'",
    "ROLE": "SELECT rolname FROM pg_roles WHERE rolname ~ '^regress_'",
}


def schedule(source: Path, chosen: list[str]) -> list[str]:
    lines = re.findall(r"^test:(.*)", (source / "parallel_schedule").read_text(), re.MULTILINE)
    scripts = " ".join(lines).split()
    if unknown := set(chosen) - set(scripts):
        raise CannotRun(f"the schedule has no script called {', '.join(sorted(unknown))}")
    return [name for name in scripts if not chosen or name in (SETUP_SCRIPT, *chosen)]


def run(source: Path, chosen: list[str], server: Server, journal: Journal, limit: float) -> None:
    scripts = schedule(source, chosen)
    server.recreate_database(DATABASE)
    for kind, query in LEFTOVERS.items():
        for name in server.execute(sql.SQL(query)):
            server.execute(sql.SQL("DROP {} {}").format(sql.SQL(kind), sql.Identifier(name)))
    conninfo = make_conninfo(server.conninfo(DATABASE), options=OPTIONS, client_encoding="UTF8")
    for number, name in enumerate(scripts, 1):
        print(f"  {number}/{len(scripts)} {name}", file=sys.stderr)
        try:
            with Session(conninfo, limit) as session:
                Interpreter(source, name, session, postgres_programs() / "psql", journal).run()
        finally:
            server.note_health(journal, f"{name}.sql")
        journal.write("finished", script=name)
