"""Which statements get the same answer on both servers, and why the others do not."""

import re
from collections import Counter

from .. import report
from ..journal import Journal, Record
from ..report import Difference, general

IN_FAILED_TRANSACTION = "25P02"
UNSTABLE = "the answer also differs between two runs on PostgreSQL"


def by_place(journal: Journal, kind: str) -> dict[str, Record]:
    return {record["place"]: record for record in journal.read(kind)}


def mismatch(plain: Record, ours: Record | None) -> str | None:
    """How the answers differ, or None if they are the same."""
    if ours is None:
        return "not reached, since an earlier answer took the script another way"
    if ours["fault"]:
        return str(ours["fault"])
    if ours["error"] != plain["error"]:
        if ours["error"] is None:
            return f"succeeds, where PostgreSQL gives {plain['error'][:5]}"
        error = f"{ours['error'][:5]} {general(ours['error'][5:])}"
        return f"{error} (PostgreSQL gives another error)" if plain["error"] else error
    if len(ours["results"]) != len(plain["results"]):
        return "another number of results"
    for expected, got in zip(plain["results"], ours["results"], strict=True):
        if expected["columns"] != got["columns"]:
            return "other column names or types"
        if expected["multiset"] != got["multiset"]:
            return other_rows(plain["sql"])
        if expected["tag"] != got["tag"]:
            return "another command tag"
        if plain["ordered"] and expected["sequence"] != got["sequence"]:
            return "the same rows in another order, under ORDER BY (ties count too)"
    return None


def other_rows(sql: str) -> str:
    if re.search(r"\bexplain", sql, re.IGNORECASE):
        return "other rows from EXPLAIN"
    if re.search(r"\b(pg_\w+|information_schema)\b", sql, re.IGNORECASE):
        return "other rows from a catalog or a system function"
    return "other rows"


def shown(record: Record | None, other: Record | None) -> str:
    """An answer, with the rows that `other` lacks, or else its first ones."""
    if record is None:
        return "(nothing)"
    others = {row for result in (other or {}).get("results", []) for row in result["sample"]}
    lines = []
    for result in record["results"]:
        rows = [row for row in result["sample"] if row not in others] or result["sample"]
        lines += [f"{result['tag']} {result['columns'] or ''}", *rows[:6]]
    return "\n    ".join([*lines, *filter(None, [record["error"], record["fault"]])])


def differences_of(
    plain: dict[str, Record], again: dict[str, Record], ours: dict[str, Record]
) -> list[Difference]:
    differences, last_error = [], ""
    for place, expected in plain.items():
        got = ours.get(place)
        if (cause := mismatch(expected, got)) is None:
            continue
        if cause.startswith(IN_FAILED_TRANSACTION):
            cause = f"in a transaction that failed with: {last_error}"
        elif got and (got["error"] or got["fault"]):
            last_error = cause
        elif mismatch(expected, again.get(place)):
            cause = UNSTABLE
        detail = f"{expected['sql']}\n  PostgreSQL: {shown(expected, got)}"
        detail += f"\n  pgbft: {shown(got, expected)}"
        differences.append(Difference(cause, expected["script"], place, detail))
    return differences


def compare(baselines: list[Journal], journal: Journal) -> tuple[list[str], list[Difference]]:
    finished = {record["script"] for record in journal.read("finished")}

    def reached(plain: dict[str, Record], ours: dict[str, Record]) -> dict[str, Record]:
        return {at: r for at, r in plain.items() if at in ours or r["script"] in finished}

    plain, again, ours = (by_place(each, "statement") for each in [*baselines, journal])
    counted = reached(plain, ours)
    differences = differences_of(counted, again, ours)
    unstable = sum(bool(mismatch(record, again.get(place))) for place, record in counted.items())
    lines = [
        f"{server}: {len(records):,} statements, {sum(bool(r['error']) for r in records):,} errors,"
        f" in {sum(r['seconds'] for r in records):.0f} s"
        for server, records in (("PostgreSQL", counted.values()), ("pgbft", ours.values()))
    ]
    for who, count in (("pgbft", len(differences)), ("A second run on PostgreSQL", unstable)):
        lines.append(f"{who} answers {report.share(len(counted) - count, len(counted))} the same.")
    if not journal.is_complete():
        lines.append(
            f"PARTIAL: the run reached {report.share(len(counted), len(plain))} statements."
        )
    lines += report.causes(differences)
    if worst := Counter(difference.group for difference in differences).most_common(15):
        lines.append("Most differences: " + ", ".join(f"{name} {count}" for name, count in worst))

    expected, repeated, got = (by_place(each, "description") for each in [*baselines, journal])
    expected = reached(expected, got)
    descriptions = differences_of(expected, repeated, got)
    for description in descriptions:
        description.cause = f"\\d and its kin: {description.cause}"
    same = report.share(len(expected) - len(descriptions), len(expected))
    lines.append(f"Counted apart, \\d and its kin print the same in {same} cases.")
    lines.append(f"{len(journal.read('ignored')):,} other meta-commands were ignored.")
    lines += report.slowest(ours, plain)
    lines += report.faults("PostgreSQL", counted)
    lines += report.faults("pgbft", ours | got)
    return lines, differences + descriptions
