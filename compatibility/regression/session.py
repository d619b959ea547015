"""One connection that sends any text by the simple protocol, within a time limit.

Text is decoded as Latin-1 throughout, which keeps every byte whatever the client encoding is.
"""

import select
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGresult

from ..errors import CannotRun

BYTES = "latin-1"
COPY_CHUNK_BYTES = 1 << 16
CANCEL_SECONDS = 10
# Types above this were made after initdb, and their OIDs belong to one server.
BUILT_IN_OID_MAX = 9999

Row = list[str | None]


@dataclass
class Result:
    tag: str
    # Each column's name, and its type's OID or 0.
    columns: list[tuple[str, int]]
    rows: list[Row]


@dataclass
class Answer:
    results: list[Result] = field(default_factory=list)
    # The SQLSTATE and the message.
    error: str | None = None
    # A time-out, a hang or a lost connection.
    fault: str | None = None
    copied_out: bytes = b""
    seconds: float = 0


class Hang(Exception):
    """Not even a cancel request brought an answer."""


def text(value: bytes | None) -> str:
    return (value or b"").decode(BYTES)


def result_of(result: PGresult) -> Result:
    fields = range(result.nfields)
    types = [oid if oid <= BUILT_IN_OID_MAX else 0 for oid in map(result.ftype, fields)]
    values = ([result.get_value(row, at) for at in fields] for row in range(result.ntuples))
    rows = [[None if value is None else text(value) for value in row] for row in values]
    columns = [(text(result.fname(at)), types[at]) for at in fields]
    return Result(text(result.command_status), columns, rows)


class Session:
    def __init__(self, conninfo: str, limit: float) -> None:
        self.conninfo, self.limit = conninfo, limit
        self.deadline, self.cancelled = 0.0, False
        self.connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()

    def connect(self) -> None:
        """Keeps trying for the time limit, since a server may be recovering from a crash."""
        deadline = time.monotonic() + self.limit
        while True:
            try:
                self.connection = psycopg.connect(
                    self.conninfo, connect_timeout=int(self.limit) + 2
                )
                self.raw = self.connection.pgconn
                return
            except psycopg.OperationalError as error:
                if time.monotonic() > deadline:
                    raise CannotRun(f"cannot connect: {error}") from error
                time.sleep(0.5)

    def reconnect(self) -> None:
        self.connection.close()
        self.connect()

    def is_idle(self) -> bool:
        return self.raw.transaction_status == pq.TransactionStatus.IDLE

    def has_standard_strings(self) -> bool:
        return self.raw.parameter_status(b"standard_conforming_strings") != b"off"

    def query(self, sql: str, copy_data: Callable[[], bytes] = bytes) -> Answer:
        """`copy_data` is called whenever the server asks for the data of a COPY."""
        return self.exchange(lambda: self.raw.send_query(sql.encode(BYTES)), copy_data)

    def describe(self, sql: str) -> Answer:
        answer = self.exchange(lambda: self.raw.send_prepare(b"", sql.encode(BYTES)), bytes)
        if answer.error or answer.fault:
            return answer
        return self.exchange(lambda: self.raw.send_describe_prepared(b""), bytes)

    def exchange(self, send: Callable[[], None], copy_data: Callable[[], bytes]) -> Answer:
        """After a hang or a lost connection, the session has to be reconnected."""
        answer, start = Answer(), time.monotonic()
        self.deadline, self.cancelled = start + self.limit, False
        try:
            send()
            self.collect(answer, copy_data)
            if self.raw.status == pq.ConnStatus.BAD:
                answer.fault = "lost connection"
            elif self.cancelled:
                answer.fault = f"time-out: cancelled after {self.limit:g} s"
        except Hang:
            answer.fault = f"hang: no answer in {self.limit:g} s, nor to a cancel request"
            self.connection.close()
        except psycopg.OperationalError:
            answer.fault = "lost connection"
            self.connection.close()
        answer.seconds = time.monotonic() - start
        return answer

    def collect(self, answer: Answer, copy_data: Callable[[], bytes]) -> None:
        copied: list[Row] = []
        while (result := self.next_result()) is not None:
            if result.status == pq.ExecStatus.COPY_IN:
                self.copy_in(copy_data())
            elif result.status == pq.ExecStatus.COPY_OUT:
                copied = self.copy_out(answer)
            elif result.status == pq.ExecStatus.FATAL_ERROR:
                code = text(result.error_field(pq.DiagnosticField.SQLSTATE))
                message = text(result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY))
                answer.error = answer.error or f"{code} {message}"
            else:
                answer.results.append(result_of(result))
                answer.results[-1].rows += copied
                copied = []

    def next_result(self) -> PGresult | None:
        while self.raw.flush():
            self.wait(to_write=True)
        while self.raw.is_busy():
            self.wait()
        return self.raw.get_result()

    def copy_in(self, data: bytes) -> None:
        for start in range(0, len(data), COPY_CHUNK_BYTES):
            while not self.raw.put_copy_data(data[start : start + COPY_CHUNK_BYTES]):
                self.wait(to_write=True)
        while not self.raw.put_copy_end():
            self.wait(to_write=True)

    def copy_out(self, answer: Answer) -> list[Row]:
        lines = []
        while (piece := self.raw.get_copy_data(1))[0] >= 0:
            if piece[0] == 0:
                self.wait()
            else:
                lines.append(bytes(piece[1]))
        answer.copied_out = b"".join(lines)
        return [[text(line)] for line in lines]

    def wait(self, to_write: bool = False) -> None:
        left, socket = self.deadline - time.monotonic(), self.raw.socket
        if left > 0:
            if select.select([socket], [socket] if to_write else [], [], left)[0]:
                self.raw.consume_input()
        elif self.cancelled:
            raise Hang
        else:
            self.deadline, self.cancelled = time.monotonic() + CANCEL_SECONDS, True
            with suppress(psycopg.Error):
                self.connection.cancel_safe(timeout=CANCEL_SECONDS)
