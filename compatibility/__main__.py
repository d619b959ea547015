"""Runs each chosen suite on plain PostgreSQL, unless that is cached, and then on pgbft."""

import hashlib
import signal
import subprocess
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from . import downloads, report, servers
from .errors import CannotRun
from .isolation import compare as isolation_compare
from .isolation import run as isolation
from .journal import Journal
from .options import ROOT, Options, parse
from .orm import compare as orm_compare
from .orm import run as orm
from .regression import compare as regression_compare
from .regression import run as regression
from .servers import Server

# Raise this when a change to the runners makes cached results unfit for comparison.
CACHE_FORMAT = 1
FOLDERS = {"regression": "regress", "isolation": "isolation"}
PREPARE = {"django": orm.prepare_django, "sqlalchemy": orm.prepare_sqlalchemy}


def run(options: Options, suite: str, source: Path, server: Server, journal: Journal) -> None:
    print(f"Running {suite} on {server.name}; results go to {journal.path}", file=sys.stderr)
    parts = options.suites[suite]
    if suite == "regression":
        regression.run(source, parts, server, journal, options.statement_seconds)
    elif suite == "isolation":
        isolation.run(source, parts, server, journal)
    else:
        orm.run(PREPARE[suite], source, parts, server, journal, options.test_seconds)
    journal.write("end")


def plain(options: Options) -> AbstractContextManager[Server]:
    if options.plain_url:
        return nullcontext(Server("PostgreSQL", options.plain_url))
    return servers.plain_server(options.results)


def binary(options: Options) -> Path:
    if options.binary is None:
        build = ["cargo", "build", "--release", "--locked", "--package", "pgbft"]
        if subprocess.run([*build, "--target-dir", "target"], cwd=ROOT).returncode != 0:
            raise CannotRun("cannot build pgbft")
        options.binary = ROOT / "target/release/pgbft"
    return options.binary


def pgbft(options: Options, suite: str) -> AbstractContextManager[Server]:
    if options.pgbft_url is None:
        return servers.cluster(binary(options), options.results / f"{suite}-cluster")
    directory = options.pgbft_dir
    status = servers.status_command(binary(options), directory) if directory else None
    return nullcontext(Server("pgbft", options.pgbft_url, status, directory))


def baselines(options: Options, suite: str) -> tuple[Path, list[Journal]]:
    """The suite's source, and its results on plain PostgreSQL: two runs of them, for regression."""
    with plain(options) as server:
        version = server.version()
        if suite in FOLDERS:
            source, name = downloads.postgres_tests(options.cache, version) / FOLDERS[suite], suite
        else:
            source = downloads.python_source(options.cache, suite)
            name = source.name

        def cached(parts: list[str], number: int) -> Journal:
            chosen = hashlib.sha256(repr(parts).encode()).hexdigest()[:12] if parts else "all"
            file = f"{name}-on-{version}-{chosen}-run{number}-v{CACHE_FORMAT}.jsonl"
            return Journal(options.cache / "plain" / file)

        # Tests stand alone, so a whole run serves for a part. Scripts build on earlier ones.
        if suite != "regression" and not options.fresh and cached([], 1).is_complete():
            return source, [cached([], 1)]
        runs = (1, 2) if suite == "regression" else (1,)
        journals = [cached(options.suites[suite], number) for number in runs]
        for journal in journals:
            if options.fresh or not journal.is_complete():
                journal.clear()
                run(options, suite, source, server, journal)
        return source, journals


def measure(options: Options, suite: str, journal: Journal) -> None:
    if not options.plain_only:
        journal.clear()
    source, journals = baselines(options, suite)
    if options.plain_only:
        return
    names = [each.path.name for each in journals]
    journal.write("start", baselines=names, parts=options.suites[suite])
    try:
        with pgbft(options, suite) as server:
            run(options, suite, source, server, journal)
    except CannotRun as error:
        journal.write("stopped", reason=str(error).partition("\n")[0])
        raise


def print_report(options: Options, suite: str, journal: Journal) -> None:
    starts = journal.read("start")
    journals = [Journal(options.cache / "plain" / n) for s in starts for n in s["baselines"]]
    if not journals or not all(each.is_complete() for each in journals):
        print(f"\n==== {suite}: no results")
        return
    parts = starts[0]["parts"]
    if suite == "regression":
        lines, differences = regression_compare.compare(journals, journal)
    elif suite == "isolation":
        lines, differences = isolation_compare.compare(journals, journal)
    else:
        lines, differences = orm_compare.compare(journals, journal, filtered=bool(parts))
    file = options.results / f"{suite}-differences.txt"
    file.write_text("\n".join(report.details(differences)), "utf-8", "backslashreplace")
    title = f"\n==== {suite}" + (f", only {', '.join(parts)}" if parts else "")
    print(title, *lines, *report.health(journal), f"Each difference is in {file}", sep="\n")


def main() -> int:
    options = parse()
    options.results.mkdir(parents=True, exist_ok=True)
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    status = 0
    for suite in options.suites:
        journal = Journal(options.results / f"{suite}.jsonl")
        try:
            if not options.report:
                measure(options, suite, journal)
        except CannotRun as error:
            print(f"{suite}: {error}", file=sys.stderr)
            status = 1
        except KeyboardInterrupt:
            return 130
        finally:
            if not options.plain_only:
                print_report(options, suite, journal)
                sys.stdout.flush()
    return status


if __name__ == "__main__":
    sys.exit(main())
