"""Of the tests that pass on plain PostgreSQL, which pass on pgbft."""

import re
from collections import Counter

from .. import report
from ..journal import Journal, Record
from ..report import Difference


def outcomes(journal: Journal) -> dict[str, Record]:
    """A test can have several records, for its subtests and its teardown. A failure wins."""
    merged: dict[str, Record] = {}
    for record in journal.read("test"):
        if merged.get(record["test"], {}).get("outcome") != "failed":
            merged[record["test"]] = record
    return merged


def totals(server: str, records: dict[str, Record]) -> str:
    counts = Counter(record["outcome"] for record in records.values())
    parts = ", ".join(f"{counts[name]:,} {name}" for name in ("passed", "failed", "skipped"))
    return f"{server}: {parts}, in {sum(r['seconds'] for r in records.values()):.0f} s of tests"


def compare(
    baselines: list[Journal], journal: Journal, filtered: bool
) -> tuple[list[str], list[Difference]]:
    plain, ours = outcomes(baselines[0]), outcomes(journal)
    if filtered:
        planned = {test for plan in journal.read("plan") for test in plan["tests"]}
        plain = {test: record for test, record in plain.items() if test in planned}
    passing = [test for test, record in plain.items() if record["outcome"] == "passed"]
    complete = journal.is_complete()
    counted = [test for test in passing if complete or test in ours]
    differences = []
    for test in counted:
        record = ours.get(test, {"outcome": "not run"})
        if record["outcome"] != "passed":
            group = re.split(r"::|\.(?=test\w*$)", test)[0]
            cause = record.get("cause", f"{record['outcome']} on pgbft")
            differences.append(Difference(cause, group, test, record.get("detail", "")))
    passed = report.share(len(counted) - len(differences), len(counted))
    lines = [totals("PostgreSQL", plain), totals("pgbft", ours)]
    lines.append(f"Of the tests that pass on PostgreSQL, pgbft passes {passed}.")
    if not complete:
        lines.append(
            f"PARTIAL: the run reached {report.share(len(counted), len(passing))} of them."
        )
    lines += report.causes(differences)
    lines += report.slowest(ours, plain)
    lines += report.faults("pgbft", ours)
    return lines, differences
