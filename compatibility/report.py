"""The parts that every suite's report shares."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from .journal import Journal, Record

CAUSES_SHOWN = 40
SLOW_SHOWN = 15
SLOW_SECONDS = 2


@dataclass
class Difference:
    cause: str
    # The test class or the script.
    group: str
    place: str
    detail: str


def general(message: str) -> str:
    """A message without its names and numbers, so that its kin fall into one group."""
    line = message.strip().partition("\n")[0]
    return re.sub(r"\b\d+\b", "N", re.sub(r'"[^"]*"', '"…"', line))[:140]


def share(part: int, whole: int) -> str:
    """Rounded down, so that a figure just short of a goal does not seem to reach it."""
    percent = f" ({part * 10000 // whole / 100:.2f}%)" if whole else ""
    return f"{part:,} of {whole:,}{percent}"


def by_cause(differences: list[Difference]) -> list[tuple[str, list[Difference]]]:
    groups = defaultdict(list)
    for difference in differences:
        groups[difference.cause].append(difference)
    return sorted(groups.items(), key=lambda group: -len(group[1]))


def causes(differences: list[Difference]) -> Iterator[str]:
    groups = by_cause(differences)
    if groups:
        yield "Differences, by cause:"
    for cause, members in groups[:CAUSES_SHOWN]:
        commonest = Counter(member.group for member in members).most_common(4)
        yield f"  {len(members):6}  {cause}"
        yield "            " + ", ".join(f"{group} {count}" for group, count in commonest)
    if rest := groups[CAUSES_SHOWN:]:
        yield f"  {sum(len(members) for _, members in rest):6}  of {len(rest)} other causes"


def details(differences: list[Difference]) -> Iterator[str]:
    for cause, members in by_cause(differences):
        yield f"======== {len(members)}: {cause}\n"
        for member in members:
            yield f"---- {member.place}\n{member.detail}\n"


def slowest(ours: dict[str, Record], plain: dict[str, Record]) -> Iterator[str]:
    slow = [(record["seconds"], place) for place, record in ours.items()]
    slow = sorted((entry for entry in slow if entry[0] >= SLOW_SECONDS), reverse=True)
    if slow:
        yield f"{len(slow)} took pgbft {SLOW_SECONDS} s or more. The slowest, beside PostgreSQL:"
    for seconds, place in slow[:SLOW_SHOWN]:
        text = " ".join(ours[place].get("sql", "").split())[:70]
        yield f"  {seconds:6.1f} s {plain.get(place, {}).get('seconds', 0):6.2f} s  {place} {text}"


def faults(server: str, records: dict[str, Record]) -> Iterator[str]:
    found = [(place, record["fault"]) for place, record in records.items() if record.get("fault")]
    yield f"Time-outs, hangs and lost connections on {server}: {len(found)}"
    for place, fault in found:
        yield f"  {place}: {fault}"


def health(journal: Journal) -> Iterator[str]:
    for record in journal.read("stopped"):
        yield f"Stopped early: {record['reason']}"
    checks = journal.read("health")
    before = None
    for check in checks:
        if check["states"] != before:
            before = check["states"]
            yield f"Replicas after {check['after']}: {', '.join(before)}"
    yield f"The replicas' states were checked {len(checks)} times."
