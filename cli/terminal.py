"""What the terminal shows. Users' text is printed as text, without markup or control characters."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any


def plain(text: object) -> str:
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in str(text))


def say(*lines: object) -> None:
    for line in lines:
        print(plain(line), flush=True)


def note(line: object) -> None:
    """Progress and warnings go to standard error, so that results can be piped."""
    print(plain(line) + "\n", end="", file=sys.stderr, flush=True)


def say_json(value: Any) -> None:
    print(json.dumps(_finite(value), indent=2, default=str), flush=True)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and value - value != 0 else value


def refuse(message: str, status: int, *, as_json: bool = False) -> None:
    note(f"{'Stopped' if status == 1 else 'Error'}: {message}")
    if as_json:
        say_json({"error": message, "exit_status": status})


def table(header: Sequence[str], rows: Iterable[Sequence[object]], *, right: Sequence[int] = ()) -> None:
    """Columns are never cut or wrapped, so that ids and hashes can be copied. `right` lists those of numbers."""
    cells = [
        [plain("" if cell is None else cell).replace("\n", " ") for cell in row] for row in [header, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = [
            cell.rjust(widths[i]) if i in right else cell.ljust(widths[i]) for i, cell in enumerate(row)
        ]
        print("  ".join(padded).rstrip())
