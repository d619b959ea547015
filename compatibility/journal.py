"""Results on disk: one JSON object a line, written as soon as it is known.

Each has a "kind". A run that reached its end closes with one of the kind "end".
"""

import json
from pathlib import Path
from typing import Any

Record = dict[str, Any]


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path

    def clear(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_bytes(b"")

    def write(self, kind: str, **fields: object) -> None:
        with self.path.open("a", encoding="ascii") as file:
            file.write(json.dumps({"kind": kind, **fields}) + "\n")

    def read(self, kind: str) -> list[Record]:
        if not self.path.exists():
            return []
        prefix = json.dumps({"kind": kind})[:-1]
        with self.path.open(encoding="ascii") as file:
            # The last line can be half written.
            whole = (line for line in file if line.startswith(prefix) and line.endswith("\n"))
            return [json.loads(line) for line in whole]

    def is_complete(self) -> bool:
        return bool(self.read("end"))
