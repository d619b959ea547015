"""Runs one script on one server, as psql would, and records each answer."""

import hashlib
import os
import re
import subprocess
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..journal import Journal, Record
from .script import Command, Script, Statement
from .session import BYTES, Answer, Result, Row, Session

ROWS_KEPT = 40
CHARACTERS_KEPT = 300
SENDING_COMMANDS = {"g", "gx", "gset", "gexec", "gdesc", "crosstabview"}
DESCRIBING_COMMAND = re.compile(r"(d[A-Za-z]*|z|l|sf|sv|lo_list)\+?")
FILE_COPY = re.compile(r"(copy\b.*\b(from|to)\s+)'(/[^']*)'(.*)", re.IGNORECASE | re.DOTALL)
INLINE_COPY = re.compile(r"copy\b.*\bfrom\s+std(in|out)\b", re.IGNORECASE | re.DOTALL)
# The scripts see these as their directories. No server has them, so none can touch a file.
SOURCE, BUILD = "/nonexistent/source", "/nonexistent/build"
ENVIRONMENT = {
    "PG_ABS_SRCDIR": SOURCE,
    "PG_ABS_BUILDDIR": BUILD,
    "PG_LIBDIR": "$libdir",
    "PG_DLSUFFIX": ".so",
}


@dataclass
class Branch:
    active: bool
    # Whether no later branch of this \if can be taken.
    settled: bool


def digest(rows: list[str]) -> str:
    return hashlib.sha256("\n".join(rows).encode()).hexdigest()[:16]


def summary(result: Result) -> Record:
    rows = [repr(row) for row in result.rows]
    return {
        "tag": result.tag,
        "columns": result.columns,
        "sequence": digest(rows),
        "multiset": digest(sorted(rows)),
        "sample": [row[:CHARACTERS_KEPT] for row in rows[:ROWS_KEPT]],
    }


def is_true(arguments: list[str]) -> bool:
    return " ".join(arguments).lower() in ("t", "true", "y", "yes", "on", "1")


class Interpreter:
    def __init__(
        self, source: Path, name: str, session: Session, psql: Path, journal: Journal
    ) -> None:
        self.source, self.name, self.session = source, name, session
        self.psql, self.journal = psql, journal
        self.script = Script((source / "sql" / f"{name}.sql").read_bytes().decode(BYTES))
        self.script.variables["DBNAME"] = session.raw.db.decode(BYTES)
        self.branches: list[Branch] = []
        self.previous: Statement | None = None
        self.at_line: Counter[int] = Counter()
        self.written: dict[str, bytes] = {}

    def run(self) -> None:
        while item := self.script.next():
            if isinstance(item, Statement):
                self.send(item)
            elif item.name in ("if", "elif", "else", "endif"):
                self.branch(item)
            elif self.script.active and item.name in ("q", "quit"):
                return
            elif self.script.active:
                self.obey(item)

    def branch(self, command: Command) -> None:
        if command.name == "if":
            self.branches.append(Branch(active=False, settled=not self.script.active))
        if command.name == "endif":
            del self.branches[-1:]
        elif self.branches:
            branch = self.branches[-1]
            holds = command.name == "else" or is_true(command.arguments)
            branch.active = holds and not branch.settled
            branch.settled |= branch.active
        self.script.active = all(branch.active for branch in self.branches)

    def obey(self, command: Command) -> None:
        variables = self.script.variables
        match command.name, command.arguments:
            case "set", [name, *values]:
                variables[name] = "".join(values)
            case "unset", [name]:
                variables.pop(name, None)
            case "getenv", [name, variable] if variable in ENVIRONMENT:
                variables[name] = ENVIRONMENT[variable]
            case "c" | "connect", [] | ["-"]:
                self.session.reconnect()
            case "r" | "reset", _:
                self.script.discard()
            case "copy", [rest]:
                self.send(Statement(command.line, f"COPY {rest}", ordered=False))
            case name, _ if name in SENDING_COMMANDS:
                if statement := self.script.take() or self.previous:
                    self.send_by(command, statement)
            case name, _ if DESCRIBING_COMMAND.fullmatch(name) and self.session.is_idle():
                self.describe(command)
            case _:
                self.journal.write("ignored", script=self.name, command=command.name)

    def send_by(self, command: Command, statement: Statement) -> None:
        if command.name == "gdesc":
            self.record("statement", statement, self.session.describe(statement.sql))
            return
        answer = self.send(statement)
        if answer.error or not answer.results:
            return
        result = answer.results[-1]
        if command.name == "gexec":
            for sql in filter(None, (value for row in result.rows for value in row)):
                self.send(Statement(command.line, sql, ordered=False))
        elif command.name == "gset" and len(result.rows) == 1:
            for (column, _), value in zip(result.columns, result.rows[0], strict=True):
                name = "".join(command.arguments[:1]) + column
                self.script.variables.pop(name, None)
                if value is not None:
                    self.script.variables[name] = value

    def send(self, statement: Statement) -> Answer:
        self.previous = statement
        if (copy := FILE_COPY.fullmatch(statement.sql)) and (
            answer := self.copy_file(*copy.groups())
        ):
            self.record("statement", statement, answer)
            return answer
        asked = False

        def inline_data() -> bytes:
            nonlocal asked
            asked = True
            return self.script.copy_data().encode(BYTES)

        answer = self.session.query(statement.sql, inline_data)
        if not asked and INLINE_COPY.match(statement.sql):
            self.script.skip_copy_data()
        self.record("statement", statement, answer)
        return answer

    def copy_file(self, head: str, direction: str, path: str, tail: str) -> Answer | None:
        """Runs the COPY of a server's file as that of a client's, if the file is the suite's."""
        if not path.startswith((SOURCE, BUILD)):
            return None
        if direction.lower() == "to":
            answer = self.session.query(f"{head}STDOUT{tail}")
            self.written[path] = answer.copied_out
            return answer
        data = self.written.get(path, b"")
        if path.startswith(SOURCE):
            data = (self.source / Path(path).relative_to(SOURCE)).read_bytes()
        return self.session.query(f"{head}STDIN{tail}", lambda: data)

    def describe(self, command: Command) -> None:
        """Has the real psql run \\d or one of its kin, in a session of its own."""
        arguments = command.arguments
        if command.name[0] != "s":
            arguments = [a if '"' in a else "'" + a.replace("'", "''") + "'" for a in arguments]
        line = " ".join([f"\\{command.name}", *arguments])
        answer, start = Answer(), time.monotonic()
        try:
            done = subprocess.run(
                [self.psql, "--no-psqlrc", "--no-align", "--dbname", self.session.conninfo],
                input=line.encode(BYTES),
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                timeout=self.session.limit,
                env={**os.environ, "LC_ALL": "C"},
            )
            rows: list[Row] = [[row] for row in done.stdout.decode(BYTES).splitlines()]
            answer.results.append(Result("", [], rows))
        except subprocess.TimeoutExpired:
            answer.fault = f"time-out: psql was stopped after {self.session.limit:g} s"
        answer.seconds = time.monotonic() - start
        self.record("description", Statement(command.line, line, ordered=True), answer)

    def record(self, kind: str, statement: Statement, answer: Answer) -> None:
        self.at_line[statement.line] += 1
        count = self.at_line[statement.line]
        self.journal.write(
            kind,
            place=f"{self.name}.sql:{statement.line}" + (f"#{count}" if count > 1 else ""),
            script=self.name,
            sql=statement.sql[: 4 * CHARACTERS_KEPT],
            ordered=statement.ordered,
            results=[summary(result) for result in answer.results],
            error=answer.error,
            fault=answer.fault,
            seconds=round(answer.seconds, 4),
        )
        if self.session.connection.closed:
            self.session.reconnect()
        self.script.standard_strings = self.session.has_standard_strings()
