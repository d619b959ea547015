"""The command line."""

import argparse
from dataclasses import dataclass
from pathlib import Path

SUITES = ("sqlalchemy", "django", "regression", "isolation")
ROOT = Path(__file__).parents[1]


@dataclass
class Options:
    # The chosen parts of each chosen suite. No part stands for all of them.
    suites: dict[str, list[str]]
    binary: Path | None
    pgbft_url: str | None
    pgbft_dir: Path | None
    plain_url: str | None
    cache: Path
    results: Path
    statement_seconds: float
    test_seconds: float
    fresh: bool
    plain_only: bool
    report: bool


def selection(text: str) -> tuple[str, list[str]]:
    suite, _, parts = text.partition(":")
    if suite not in SUITES:
        raise argparse.ArgumentTypeError(f"{suite!r} is none of {', '.join(SUITES)}")
    return suite, [part for part in parts.split(",") if part]


def seconds(text: str) -> float:
    if not 0 < float(text) <= 86400:
        raise argparse.ArgumentTypeError("a limit is above 0 and at most 86400 seconds")
    return float(text)


def path(text: str) -> Path:
    return Path(text).absolute()


def parse() -> Options:
    parser = argparse.ArgumentParser(
        prog="scripts/compatibility",
        description="Runs test suites on plain PostgreSQL and on pgbft, and prints both results.",
        epilog="Example: %(prog)s django:basic sqlalchemy:CTETest regression:int4,join",
    )
    add = parser.add_argument
    add("suites", nargs="*", type=selection, metavar="SUITE[:PART,...]", help=", ".join(SUITES))
    add("--binary", type=path, metavar="FILE", help="the pgbft to run (default: a release build)")
    add("--pgbft-url", metavar="URL", help="a running proxy, in place of new clusters")
    add("--pgbft-dir", type=path, metavar="DIR", help="its directory, to check the replicas")
    add("--plain-url", metavar="URL", help="a running PostgreSQL server, in place of a new one")
    cache = ROOT / "target/compatibility"
    add("--cache", type=path, default=cache, metavar="DIR", help="for downloads and plain results")
    add("--results", type=path, metavar="DIR", help="for pgbft's results (default: CACHE/results)")
    add("--statement-seconds", type=seconds, default=60, metavar="N", help="limit (default: 60)")
    add("--test-seconds", type=seconds, default=120, metavar="N", help="limit (default: 120)")
    add("--fresh", action="store_true", help="run on PostgreSQL again, though that is cached")
    add("--plain-only", action="store_true", help="only fill the cache")
    add("--report", action="store_true", help="only print the results so far")
    given = parser.parse_intermixed_args()
    chosen = given.suites or [(suite, []) for suite in SUITES]
    given.suites = {suite: [] for suite, _ in chosen}
    for suite, parts in chosen:
        if (suite, []) not in chosen:
            given.suites[suite] = sorted({*given.suites[suite], *parts})
    given.results = given.results or given.cache / "results"
    return Options(**vars(given))
