"""Compares the tester's output for each permutation, and says in what way it differs."""

import difflib
import re
from itertools import zip_longest

from .. import report
from ..journal import Journal
from ..report import Difference

CONFLICT = re.compile(r"ERROR:  (could not serialize access|deadlock detected)")


def cause(plain: str, ours: str) -> str:
    if not ours:
        return "not reached"
    errors = re.findall(r"ERROR:  (.*)", ours)
    new = [e for e in errors if e not in plain and not re.match("could not ser|current trans", e)]
    if new:
        return report.general(new[0])
    match bool(CONFLICT.search(plain)), bool(CONFLICT.search(ours)):
        case True, True:
            return "both have a conflict, at another step or in other words"
        case True, False:
            return "only PostgreSQL has a conflict"
        case False, True:
            return "only pgbft has a conflict"
    if plain.count("<waiting ...>") != ours.count("<waiting ...>"):
        return "other steps wait"
    if sorted(plain.splitlines()) == sorted(ours.splitlines()):
        return "the same lines in another order"
    return "other rows or notices"


def compare(baselines: list[Journal], journal: Journal) -> tuple[list[str], list[Difference]]:
    ours = {spec["name"]: spec["permutations"] for spec in journal.read("spec")}
    specs = [spec for spec in baselines[0].read("spec") if spec["name"] in ours]
    differences = []
    for spec in specs:
        name = spec["name"]
        for plain, got in zip_longest(spec["permutations"], ours[name], fillvalue=""):
            if plain != got:
                place = f"{name}: " + plain.partition("\n")[0]
                lines = difflib.unified_diff(plain.splitlines(), got.splitlines(), lineterm="")
                detail = "\n".join(list(lines)[2:])
                differences.append(Difference(cause(plain, got), name, place, detail))
    total = sum(len(spec["permutations"]) for spec in specs)
    differing = len({difference.group for difference in differences})
    lines_out = [] if journal.is_complete() else ["PARTIAL: the run did not reach its end."]
    lines_out += [
        f"Specs with PostgreSQL's output: {report.share(len(specs) - differing, len(specs))}",
        f"Permutations with it: {report.share(total - len(differences), total)}",
    ]
    return [*lines_out, *report.causes(differences)], differences
