"""The CPU and the memory that processes have used, from Linux's /proc."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
SETTLE_POLL_SECONDS = 0.3
SETTLE_POLLS_MAX = 100


@dataclass(frozen=True)
class Part:
    """One process, its descendants, or both."""

    pid: int
    itself: bool = True
    descendants: bool = True


def cpu_seconds(parts: dict[str, Part]) -> dict[str, float]:
    own: dict[int, int] = {}
    ended: dict[int, int] = {}
    children: dict[int, list[int]] = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            fields = path.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        pid = int(path.parent.name)
        own[pid], ended[pid] = sum(map(int, fields[11:13])), sum(map(int, fields[13:15]))
        children.setdefault(int(fields[1]), []).append(pid)

    def below(pid: int) -> int:
        return ended.get(pid, 0) + sum(own[it] + below(it) for it in children.get(pid, []))

    def ticks(part: Part) -> int:
        return part.itself * own.get(part.pid, 0) + part.descendants * below(part.pid)

    return {name: ticks(part) / TICKS_PER_SECOND for name, part in parts.items()}


def settled_cpu_seconds(parts: dict[str, Part]) -> dict[str, float]:
    """Waits for replicas that lag, whose work belongs to the run that has just ended."""
    now = cpu_seconds(parts)
    for _ in range(SETTLE_POLLS_MAX):
        time.sleep(SETTLE_POLL_SECONDS)
        before, now = now, cpu_seconds(parts)
        if sum(now.values()) - sum(before.values()) < SETTLE_POLL_SECONDS / 5:
            break
    return now


def peak_megabytes(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) * 1024 / 1e6
