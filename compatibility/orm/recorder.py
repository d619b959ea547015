"""Writes the journal from inside a suite's own process."""

import os
import traceback
from pathlib import Path

from ..journal import Journal
from ..report import general

JOURNAL_VARIABLE = "PGBFT_SUITE_JOURNAL"
IN_FAILED_TRANSACTION = "25P02"


def journal() -> Journal:
    return Journal(Path(os.environ[JOURNAL_VARIABLE]))


def plan(tests: list[str]) -> set[str]:
    """Notes which tests are to run, and returns those that an earlier process has run."""
    journal().write("plan", tests=tests)
    return {record["test"] for record in journal().read("test")}


def record(test: str, outcome: str, seconds: float, error: BaseException | None = None) -> None:
    fields = {}
    if error is not None:
        fields = {
            "cause": cause(error),
            "detail": "".join(traceback.format_exception(error))[-3000:],
        }
    journal().write("test", test=test, outcome=outcome, seconds=seconds, **fields)


def cause(error: BaseException) -> str:
    """The first error from the server behind `error`, or else `error` itself."""
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    for link in reversed(chain):
        code = getattr(link, "sqlstate", None) or getattr(link, "pgcode", None)
        if code and code != IN_FAILED_TRANSACTION:
            return f"{code} {general(str(link))}"
    return f"{type(error).__name__}: {general(str(error))}"
