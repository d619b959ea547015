"""The workloads: loading each one's data, running it once, and checking what it left."""

import re
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from compatibility.errors import CannotRun
from compatibility.servers import postgres_programs

from . import tpcc
from .sides import Side, output

TRIES_MAX = 100
SYSBENCH_ROWS_PER_SCALE = 10_000
COPY_ROWS_PER_SCALE = 20_000
SCALE_PER_WAREHOUSE = 5
LOOKUP_ROWS = 10_000
TREE_SECONDS_MAX = 60


@dataclass
class Outcome:
    transactions: int
    per_second: float
    # Each latency in milliseconds, and how many had it.
    latencies: list[tuple[float, int]]
    retried: int = 0


@dataclass(frozen=True)
class Workload:
    title: str
    clients: int
    scale: int

    @property
    def data(self) -> str:
        """Workloads with the same name here share their tables."""
        return type(self).__name__

    def load(self, side: Side) -> None:
        raise NotImplementedError

    def prepare(self, side: Side) -> None:
        """Before each run, and not measured."""

    def run(self, side: Side, seconds: int) -> Outcome:
        raise NotImplementedError

    def check(self, side: Side) -> None:
        """Raises CannotRun if the data is wrong."""


def program(name: str) -> str:
    beside = postgres_programs() / name
    return str(beside) if beside.exists() else name


def psql(side: Side, *arguments: str, data: str = "") -> str:
    options = ["--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1"]
    return output([program("psql"), *options, *arguments, side.url], input=data).strip()


def read_committed(side: Side) -> None:
    """Every side runs at this level, which is not the default of the detect profile."""
    if side.profile == "detect":
        psql(side, "-c", "ALTER ROLE postgres SET default_transaction_isolation = 'read committed'")
    if (level := psql(side, "-c", "SHOW transaction_isolation")) != "read committed":
        raise CannotRun(f"{side.name}: transactions are {level}, not read committed")


def figure(pattern: str, report: str) -> float:
    if found := re.search(pattern, report):
        return float(found[1])
    raise CannotRun(f"no {pattern!r} in:\n{report}")


def pgbench(side: Side, clients: int, seconds: int, *arguments: str) -> Outcome:
    with tempfile.TemporaryDirectory() as logs:
        command = [program("pgbench"), "--no-vacuum", "--protocol=prepared", *arguments]
        command += [f"--client={clients}", f"--jobs={min(clients, 2)}", f"--time={seconds}"]
        command += [f"--max-tries={TRIES_MAX}", "--log", f"--log-prefix={logs}/log", side.url]
        report = output(command)
        if figure(r"number of failed transactions: (\d+)", report):
            raise CannotRun(f"{side.name}: transactions failed:\n{report}")
        lines = [line for log in Path(logs).iterdir() for line in log.read_text().splitlines()]
    return Outcome(
        int(figure(r"actually processed: (\d+)", report)),
        figure(r"\ntps = ([\d.]+)", report),
        [(int(line.split()[2]) / 1000, 1) for line in lines],
        int(figure(r"number of transactions retried: (\d+)", report)),
    )


@dataclass(frozen=True)
class Pgbench(Workload):
    script: str

    def load(self, side: Side) -> None:
        output([program("pgbench"), "--initialize", "--quiet", f"--scale={self.scale}", side.url])

    def run(self, side: Side, seconds: int) -> Outcome:
        # Logging each of so many would slow the fastest sides.
        sampled = ["--sampling-rate=0.1"] if self.script == "select-only" else []
        return pgbench(side, self.clients, seconds, f"--builtin={self.script}", *sampled)

    def check(self, side: Side) -> None:
        balanced = """SELECT (SELECT sum(abalance) FROM pgbench_accounts)
            = (SELECT coalesce(sum(delta), 0) FROM pgbench_history)"""
        if psql(side, "-c", balanced) != "t":
            raise CannotRun(f"{side.name}: the accounts do not add up to their history")


class Lookup(Workload):
    """A SELECT by primary key, on a table whose size does not follow the scale."""

    table = "lookups"
    constraint = ""

    def select(self, id: str) -> str:
        return f"SELECT amount, note FROM {self.table} WHERE id = {id}"

    def load(self, side: Side) -> None:
        columns = f"id int PRIMARY KEY, amount int, note text{self.constraint}"
        psql(side, "-c", f"CREATE TABLE {self.table} ({columns})")
        data = "".join(f"{id}\t{id % 1000}\t{id:x>84}\n" for id in range(LOOKUP_ROWS))
        psql(side, "-c", f"COPY {self.table} FROM STDIN", data=data)
        psql(side, "-c", f"VACUUM ANALYZE {self.table}")

    def run(self, side: Side, seconds: int) -> Outcome:
        file = side.directory / f"{self.table}.sql"
        file.write_text(f"\\set id random(0, {LOOKUP_ROWS - 1})\n{self.select(':id')};\n")
        return pgbench(side, self.clients, seconds, f"--file={file}", "--sampling-rate=0.1")


def proves(side: Side) -> bool:
    return side.profile not in (None, "detect")


def proven_reads(side: Side) -> int:
    with closing(HTTPConnection("127.0.0.1", side.metrics_port, timeout=10)) as proxy:
        proxy.request("GET", "/metrics")
        page = proxy.getresponse().read().decode()
    return int(figure(r"\npgbft_proven_reads_total (\d+)", page))


class Proof(Lookup):
    """The same, on a table that opts in to reads with a proof."""

    table = "proven_lookups"
    constraint = ", CONSTRAINT pgbft_proofs CHECK (true)"

    def prepare(self, side: Side) -> None:
        """Waits for the table's tree, which replicas build some time after a bulk write."""
        if not proves(side):
            return
        before, deadline = proven_reads(side), time.monotonic() + TREE_SECONDS_MAX
        while proven_reads(side) == before:
            if time.monotonic() > deadline:
                raise CannotRun(f"{side.name}: no read had a proof in {TREE_SECONDS_MAX} seconds")
            psql(side, "-c", self.select("0"))
            time.sleep(0.1)

    def run(self, side: Side, seconds: int) -> Outcome:
        if not proves(side):
            return super().run(side, seconds)
        before = proven_reads(side)
        outcome = super().run(side, seconds)
        proven = proven_reads(side) - before
        share = f"{side.name}: {proven} of {outcome.transactions} reads had a proof"
        if not proven:
            raise CannotRun(share)
        print(share, file=sys.stderr)
        return outcome


class Tpcc(Workload):
    @property
    def warehouses(self) -> str:
        return f"warehouses={max(1, self.scale // SCALE_PER_WAREHOUSE)}"

    def load(self, side: Side) -> None:
        psql(side, "--set", self.warehouses, "--file", str(tpcc.SCHEMA))

    def run(self, side: Side, seconds: int) -> Outcome:
        scripts = []
        for number, (text, weight) in enumerate(tpcc.MIX):
            file = side.directory / f"tpcc-{number}.sql"
            file.write_text(text)
            scripts.append(f"--file={file}@{weight}")
        return pgbench(side, self.clients, seconds, "--define", self.warehouses, *scripts)

    def check(self, side: Side) -> None:
        if broken := psql(side, "--file", str(tpcc.CHECK)).split():
            raise CannotRun(f"{side.name}: TPC-C's conditions {', '.join(broken)} do not hold")


class Sysbench(Workload):
    def sysbench(self, side: Side, *arguments: str) -> str:
        server = ["--pgsql-host=127.0.0.1", f"--pgsql-port={side.port}", "--pgsql-user=postgres"]
        table = [f"--table-size={self.scale * SYSBENCH_ROWS_PER_SCALE}", "--auto_inc=off"]
        options = ["--db-driver=pgsql", "--pgsql-db=postgres", "--rand-type=uniform"]
        return output(["sysbench", "oltp_read_write", *server, *table, *options, *arguments])

    def load(self, side: Side) -> None:
        self.sysbench(side, "prepare")
        psql(side, "-c", "VACUUM ANALYZE sbtest1")

    def run(self, side: Side, seconds: int) -> Outcome:
        options = [f"--threads={self.clients}", f"--time={seconds}", "--histogram=on"]
        report = self.sysbench(side, *options, "run")
        bars = re.findall(r"^ *([\d.]+) \|\** +(\d+)$", report, re.MULTILINE)
        return Outcome(
            int(figure(r"transactions: +(\d+)", report)),
            figure(r"transactions: +\d+ +\(([\d.]+)", report),
            [(float(latency), int(count)) for latency, count in bars],
            int(figure(r"ignored errors: +(\d+)", report)),
        )


class Copy(Workload):
    """One COPY is one transaction."""

    @property
    def rows(self) -> int:
        return self.scale * COPY_ROWS_PER_SCALE

    def load(self, side: Side) -> None:
        psql(side, "-c", "CREATE TABLE bulk (id int PRIMARY KEY, amount int, note text)")

    def prepare(self, side: Side) -> None:
        psql(side, "-c", "TRUNCATE bulk")

    def run(self, side: Side, seconds: int) -> Outcome:
        data = "".join(f"{id}\t{id % 1000}\t{id:x>84}\n" for id in range(self.rows))
        started = time.monotonic()
        psql(side, "-c", "COPY bulk FROM STDIN", data=data)
        took = time.monotonic() - started
        return Outcome(1, 1 / took, [(took * 1000, 1)])

    def check(self, side: Side) -> None:
        if psql(side, "-c", "SELECT count(*) FROM bulk") != str(self.rows):
            raise CannotRun(f"{side.name}: the COPY lost rows")
