"""No failure drops out of the figures. A second database stands in for pgbft."""

from collections.abc import Iterator
from pathlib import Path

import pytest
from psycopg import sql

from compatibility import servers
from compatibility.journal import Journal
from compatibility.orm import compare as orm_compare
from compatibility.orm import run as orm
from compatibility.regression import compare
from compatibility.regression.interpreter import Interpreter
from compatibility.regression.session import Session

SCRIPT = r"""
SELECT current_database() = 'other' AS other \gset
VALUES (:'other'::bool), (NOT :'other');
VALUES (:'other'::bool), (NOT :'other') ORDER BY random() * 0;
SELECT pg_sleep(1000) WHERE :'other';
SELECT pg_terminate_backend(pg_backend_pid()) WHERE :'other';
\if :other
\else
SELECT 'only here';
\endif
BEGIN;
SELECT 1 / (NOT :'other')::int;
SELECT 1;
ROLLBACK;
CREATE TEMP TABLE t (a int);
COPY t FROM stdin;
7
\.
COPY t TO '/nonexistent/build/t';
COPY t FROM '/nonexistent/build/t';
SELECT sum(a) FROM t;
"""
SUITE = """
import os, time
from compatibility.orm import recorder
tests = ["a", "hangs", "dies", "b"]
done = recorder.plan(tests)
recorder.journal().write("ready")
for test in [test for test in tests if test not in done]:
    if test == "hangs": time.sleep(1000)
    if test == "dies": os._exit(1)
    recorder.record(test, "passed", 0)
"""


@pytest.fixture
def server(tmp_path: Path) -> Iterator[servers.Server]:
    with servers.plain_server(tmp_path) as server:
        yield server


def test_each_statement_that_differs_is_counted(server: servers.Server, tmp_path: Path) -> None:
    (tmp_path / "sql").mkdir()
    (tmp_path / "sql/s.sql").write_text(SCRIPT)
    server.execute(sql.SQL("CREATE DATABASE other"))
    plain, ours = Journal(tmp_path / "plain"), Journal(tmp_path / "ours")
    for database, journal in (("postgres", plain), ("other", ours)):
        with Session(server.conninfo(database), 3) as session:
            Interpreter(tmp_path, "s", session, Path("psql"), journal).run()
    ours.write("finished", script="s")
    lines, differences = compare.compare([plain, plain], ours)
    assert {each.place: each.cause.split(",")[0] for each in differences} == {
        "s.sql:2": "other rows",
        "s.sql:4": "the same rows in another order",
        "s.sql:5": "time-out: cancelled after 3 s",
        "s.sql:6": "lost connection",
        "s.sql:9": "not reached",
        "s.sql:12": "22012 division by zero",
        "s.sql:13": "in a transaction that failed with: 22012 division by zero",
    }
    assert "pgbft answers 8 of 15 (53.33%) the same." in lines
    assert any(line.startswith("PARTIAL") for line in lines)
    assert ours.read("statement")[-1]["results"][0]["sample"] == ["['14']"]


def test_a_suite_goes_on_after_a_test_that_hangs_or_dies(tmp_path: Path) -> None:
    plain, ours = Journal(tmp_path / "plain"), Journal(tmp_path / "ours")
    for test in ("a", "hangs", "dies", "b", "never planned"):
        plain.write("test", test=test, outcome="passed", seconds=0)
    ours.clear()
    orm.run(lambda *_: ["-c", SUITE], tmp_path, [], servers.Server("pgbft", ""), ours, 3)
    ours.write("end")
    lines, differences = orm_compare.compare([plain], ours, filtered=False)
    assert [(each.place, each.cause) for each in differences] == [
        ("hangs", "no result in 3 s"),
        ("dies", "the suite's process ended"),
        ("never planned", "not run on pgbft"),
    ]
    assert "Of the tests that pass on PostgreSQL, pgbft passes 2 of 5 (40.00%)." in lines
