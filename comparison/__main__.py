"""Runs workloads on pgbft and on other ways to replicate PostgreSQL, in turns."""

import argparse
import signal
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from compatibility.errors import CannotRun
from compatibility.options import ROOT

from . import report, sides, usage
from .sides import Side
from .workloads import Copy, Lookup, Pgbench, Proof, Sysbench, Tpcc, Workload, read_committed

PEERS = {"single": sides.single, "standbys": sides.standbys, "pgpool": sides.pgpool}
WORKLOADS: dict[str, Workload] = {
    "tpcb": Pgbench("TPC-B", 16, 0, "tpcb-like"),
    "update": Pgbench("simple-update", 32, 0, "simple-update"),
    "select": Pgbench("select-only", 16, 0, "select-only"),
    "sysbench": Sysbench("sysbench read-write", 16, 0),
    "tpcc": Tpcc("TPC-C mix", 8, 0),
    "copy": Copy("COPY", 1, 0),
    "lookup": Lookup("lookup", 16, 0),
    "proof": Proof("lookup with a proof", 16, 0),
}
DEFAULT_WORKLOADS = ("tpcb:1", "tpcb", "update", "select", "sysbench", "tpcc", "copy")
WARM_UP_SECONDS = 1


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


def workload(text: str) -> Workload:
    name, _, clients = text.partition(":")
    if name not in WORKLOADS or (name == "copy" and clients):
        raise ValueError
    chosen = replace(WORKLOADS[name], clients=positive(clients or str(WORKLOADS[name].clients)))
    count = f"{chosen.clients} client{'s' * (chosen.clients > 1)}"
    return chosen if name == "copy" else replace(chosen, title=f"{chosen.title}, {count}")


def side(text: str) -> tuple[str, dict[str, str]]:
    name, *options = text.split(":")
    given = dict(option.split("=", 1) for option in options)
    allowed = {"replicas", "delay", "binary", "profile", "writers"} if name == "pgbft" else set()
    if name not in (*PEERS, "pgbft") or not allowed.issuperset(given):
        raise ValueError
    if given.get("profile", "bft") not in sides.FEWEST_REPLICAS:
        raise ValueError
    for number in ("replicas", "delay", "writers"):
        positive(given.get(number, "1"))
    return text, given


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    add = parser.add_argument
    add(
        "workloads",
        nargs="*",
        type=workload,
        default=[workload(it) for it in DEFAULT_WORKLOADS],
        metavar="WORKLOAD[:CLIENTS]",
        help=f"{', '.join(WORKLOADS)} (default: {' '.join(DEFAULT_WORKLOADS)})",
    )
    add(
        "--side",
        action="append",
        type=side,
        help="single, standbys, pgpool or pgbft[:replicas=N][:delay=ROUND_TRIP_MS][:binary=FILE]"
        f"[:profile={'|'.join(sides.FEWEST_REPLICAS)}][:writers=N]; "
        "can be repeated, and ratios are the last one's (default: the four)",
    )
    add("--scale", type=positive, default=10, help="pgbench's; it sizes the others too (10)")
    add("--rounds", type=positive, default=3, help="how often each side runs a workload (3)")
    add("--seconds", type=positive, default=10, help="how long each run takes (10)")
    add("--chart", type=Path, metavar="FILE", help="also write throughput as an SVG chart")
    return parser.parse_args()


def start(name: str, options: dict[str, str], stack: ExitStack) -> Side:
    print(f"Starting {name}", file=sys.stderr)
    started = Side(name, stack)
    if name in PEERS:
        PEERS[name](started)
        return started
    if "binary" not in options:
        build = [
            "cargo",
            "build",
            "--release",
            "--locked",
            "--package=pgbft",
            "--target-dir=target",
        ]
        sides.output(build, cwd=ROOT)
    binary = Path(options.get("binary", ROOT / "target/release/pgbft")).resolve()
    profile = options.get("profile", "bft")
    replicas = int(options.get("replicas", sides.FEWEST_REPLICAS[profile]))
    writers = int(options["writers"]) if "writers" in options else None
    sides.pgbft(started, binary, replicas, int(options.get("delay", 0)), profile, writers)
    return started


def measure(work: Workload, side: Side, seconds: int) -> report.Run:
    work.prepare(side)
    before = usage.settled_cpu_seconds(side.parts)
    outcome = work.run(side, seconds)
    cpu = {name: now - before[name] for name, now in usage.settled_cpu_seconds(side.parts).items()}
    return report.Run(outcome, cpu, max(sum(cpu[it] for it in parts) for parts in side.replicas))


def compare(options: argparse.Namespace, stack: ExitStack) -> None:
    chosen = dict(options.side or [side(name) for name in (*PEERS, "pgbft")])
    running = [start(name, given, stack) for name, given in chosen.items()]
    for each in running:
        read_committed(each)
    results: report.Results = {}
    workloads = [replace(it, scale=options.scale) for it in options.workloads]
    # All before any run, and pgbft first, which tidies up after a load some time later.
    for each in reversed(running):
        for work in {it.data: it for it in workloads}.values():
            print(f"Loading {work.data} into {each.name}", file=sys.stderr)
            work.load(each)
    for work in workloads:
        for each in running:
            measure(work, each, WARM_UP_SECONDS)
        runs = results[work.title] = {each.name: [] for each in running}
        for _ in range(options.rounds):
            for each in running:
                runs[each.name].append(measure(work, each, options.seconds))
        for each in running:
            work.check(each)
        print(report.details(work.title, runs), flush=True)
    print(report.summary(results))
    for each in (it for it in running if it.own_pids):
        peaks = (f"{name} {usage.peak_megabytes(pid):.0f}" for name, pid in each.own_pids.items())
        print(f"- Peak MB of {each.name}: {', '.join(peaks)}")
    if options.chart:
        options.chart.write_text(report.chart(results))


def main() -> int:
    options = parse()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as stack:
            compare(options, stack)
    except (CannotRun, OSError) as error:
        print(f"pgbft: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
