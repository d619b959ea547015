"""Medians and ratios as Markdown, and throughput as a chart."""

from dataclasses import dataclass
from html import escape
from statistics import median

from .workloads import Outcome

COLOURS = ["#9aa5b1", "#52606d", "#e8a33d", "#1d6fd1", "#2f9e6e", "#8e5bd0", "#d1495b"]


@dataclass
class Run:
    outcome: Outcome
    # Seconds, by the name of each part.
    cpu: dict[str, float]
    busiest_replica: float


# By the workload's title, and then by the side's name.
Results = dict[str, dict[str, list[Run]]]


def percentile(latencies: list[tuple[float, int]], share: float) -> float:
    left = share * sum(count for _, count in latencies)
    for latency, count in sorted(latencies):
        left -= count
        if left <= 0:
            return latency
    return 0


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(head: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows])


def throughput(runs: list[Run]) -> float:
    return median(run.outcome.per_second for run in runs)


def cpu_ms(runs: list[Run], seconds: list[float]) -> str:
    each = zip(seconds, runs, strict=True)
    return number(median(1000 * it / max(1, run.outcome.transactions) for it, run in each))


def details(title: str, sides: dict[str, list[Run]]) -> str:
    rows, parts = [], []
    for name, runs in sides.items():
        outcomes = [run.outcome for run in runs]
        rates = [outcome.per_second for outcome in outcomes]
        retried = sum(it.retried for it in outcomes) / max(
            1, sum(it.transactions for it in outcomes)
        )
        row = [name, number(median(rates)), f"{number(min(rates))} to {number(max(rates))}"]
        for share in (0.5, 0.99):
            row.append(number(median(percentile(it.latencies, share) for it in outcomes)))
        row += [f"{retried:.2%}", cpu_ms(runs, [sum(run.cpu.values()) for run in runs])]
        rows.append([*row, cpu_ms(runs, [run.busiest_replica for run in runs])])
        each = (f"{part} {cpu_ms(runs, [run.cpu[part] for run in runs])}" for part in runs[0].cpu)
        parts.append(f"- CPU ms of {name}: {', '.join(each)}\n")
    head = ["A second", "Range", "p50 ms", "p99 ms", "Retried", "CPU ms, all", "Busiest replica"]
    return f"{table([title, *head], rows)}\n{''.join(parts)}"


def summary(results: Results) -> str:
    """Each ratio is the median of those within a round, which met the same noise."""
    names = list(next(iter(results.values())))
    last, rows = names[-1], []
    for title, sides in results.items():
        row = [title, *(number(throughput(runs)) for runs in sides.values())]
        for name in names[:-1]:
            pairs = zip(sides[last], sides[name], strict=True)
            row.append(
                number(median(a.outcome.per_second / b.outcome.per_second for a, b in pairs))
            )
        rows.append(row)
    return table(["Workload", *names, *(f"{last} ÷ {name}" for name in names[:-1])], rows)


def chart(results: Results) -> str:
    """An SVG with a group of bars for each workload, as long as their share of its fastest."""
    shapes, y = [], 10
    for title, sides in results.items():
        fastest = max(map(throughput, sides.values()))
        shapes.append(f'<text x="10" y="{y + 14}" font-weight="bold">{escape(title)}</text>')
        y += 20
        for index, (name, runs) in enumerate(sides.items()):
            width, colour = 440 * throughput(runs) / fastest, COLOURS[index % len(COLOURS)]
            shapes += [
                f'<text x="110" y="{y + 11}" text-anchor="end">{escape(name)}</text>',
                f'<rect x="118" y="{y}" width="{width:.1f}" height="13" fill="{colour}"/>',
                f'<text x="{124 + width:.1f}" y="{y + 11}">{number(throughput(runs))}/s</text>',
            ]
            y += 16
        y += 6
    size = f'width="640" height="{y + 4}"'
    start = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    return "\n".join([start, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
