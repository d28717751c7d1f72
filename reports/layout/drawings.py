"""The opening pages' two charts. They are plain SVG, so that a page is put together without matplotlib."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from statistics import median
from typing import Any

from .blocks import Drawing, templates

# In the units of the SVG, which prints at the full width of the page.
WIDTH = 700
ROW = 15
_LABEL_LETTERS = 24


@dataclass(frozen=True)
class Interval:
    ratio: float
    lower: float
    upper: float


@dataclass(frozen=True)
class RatioRow:
    """`intervals` goes by weight: `lives` or `amounts`. The first row of a factor `opens` a group."""

    label: str
    intervals: Mapping[str, Interval]
    opens: bool = False


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    left: float
    right: float

    def at(self, value: float) -> float:
        """What lies beyond an end is drawn at that end."""
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low)
        return round(self.left + share * (self.right - self.left), 1)

    def ticks(self) -> list[float]:
        rough = (self.high - self.low) / max((self.right - self.left) / 45, 4.5)
        power = 10 ** math.floor(math.log10(rough))
        step = next(power * each for each in (1, 2, 5, 10) if power * each >= rough)
        return [step * n for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


def clipped(label: str, letters: int = _LABEL_LETTERS) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in label)
    return printable if len(printable) <= letters else printable[: letters - 1] + "…"


def intervals(title: str, reading: str, panels: Mapping[str, Sequence[RatioRow]]) -> Drawing:
    """Ratios with their intervals, a row each, in panels side by side on one scale."""
    every = [each for rows in panels.values() for row in rows for each in row.intervals.values()]
    # One thin level must not flatten the others.
    usual = median(each.upper - each.lower for each in every)
    scaling = [each for each in every if each.upper - each.lower <= 6 * usual]
    low = min(0.99, *(each.lower for each in scaling))
    high = max(1.01, *(each.upper for each in scaling))
    margin = 0.04 * (high - low)
    width = WIDTH / len(panels)
    letters = _LABEL_LETTERS if len(panels) > 1 else 2 * _LABEL_LETTERS
    drawn = []
    for place, (name, rows) in enumerate(panels.items()):
        weights = list(dict.fromkeys(weight for row in rows for weight in row.intervals))
        labels = [clipped(row.label, letters) for row in rows]
        right = (place + 1) * width - 12
        left = place * width + 10 + 5.4 * max(map(len, labels))
        axis = _Axis(low - margin, high + margin, left, right - 46 * len(weights) - 4)
        drawn.append(
            {"name": clipped(name, 2 * letters), "left": place * width, "right": right, "axis": axis}
            | {"weights": weights, "rows": list(zip(labels, rows, strict=True))}
        )
    height = ROW * (max(map(len, panels.values())) + 3)
    # A nation's ratios differ only in the decimals.
    form = ".1%" if high - low < 0.2 else ".0%"
    return Drawing(title, reading, _svg("intervals", title, height, panels=drawn, form=form))


def waterfall(
    title: str, reading: str, ends: tuple[str, str], start: float, effects: Mapping[str, float], form: str
) -> Drawing:
    """From `start` by way of each effect to their sum. `ends` name the first and the last row."""
    levels = list(accumulate(effects.values(), initial=start))
    margin = 0.05 * (max(levels) - min(levels)) or 1.0
    axis = _Axis(min(levels) - margin, max(levels) + margin, 250, WIDTH - 80)
    rows = [
        (ends[0], "total", start, start, format(start, f"z{form}")),
        *(
            (cause, "rise" if effect > 0 else "fall", before, before + effect, format(effect, f"+z{form}"))
            for (cause, effect), before in zip(effects.items(), levels, strict=False)
        ),
        (ends[1], "total", levels[-1], levels[-1], format(levels[-1], f"z{form}")),
    ]
    rows = [(clipped(label, 42), *rest) for label, *rest in rows]
    return Drawing(title, reading, _svg("waterfall", title, (ROW + 3) * len(rows), rows=rows, axis=axis))


def _svg(name: str, title: str, height: float, **parts: Any) -> Any:
    macros = templates().get_template("drawings.html").module
    return getattr(macros, name)(title=title, width=WIDTH, height=height, row=ROW, **parts)
