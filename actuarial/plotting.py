"""What `plot()` and a notebook's display share. The report's charts are in `reports/layout/charts.py`."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from .arrays import Floats, Ints
from .errors import GraduantError, InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_SIZE = (7.0, 4.0)
_MOST_ROWS = 30


class Displayed:
    """Shown in a notebook as its summary, its main figures and its chart."""

    def plot(self, *, ax: Axes | None = None) -> Axes:
        raise NotImplementedError

    def _figures(self) -> pl.DataFrame | None:
        return None

    def _repr_html_(self) -> str:
        from matplotlib.figure import Figure

        title = html.escape(repr(self))
        parts = [f"<p><strong>{title}</strong></p>"]
        if (figures := self._figures()) is not None:
            parts.append(html_table(figures))
        # Not through pyplot, which would show the chart a second time.
        figure = Figure(_SIZE, layout="constrained")
        try:
            self.plot(ax=figure.subplots())
        except GraduantError as refusal:
            return "".join([*parts, f"<p>{html.escape(str(refusal))}</p>"])
        figure.savefig(picture := io.BytesIO(), format="png")
        encoded = base64.b64encode(picture.getvalue()).decode()
        return "".join([*parts, f'<img alt="{title}" src="data:image/png;base64,{encoded}">'])


def html_table(rows: pl.DataFrame, most: int = _MOST_ROWS) -> str:
    def cell(value: object) -> str:
        text = f"{value:,.5g}" if isinstance(value, float) else "" if value is None else str(value)
        return f"<td>{html.escape(text)}</td>"

    head = "".join(f"<th>{html.escape(name)}</th>" for name in rows.columns)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows.head(most).rows())
    rest = f"<p>And {rows.height - most:,} more rows.</p>" if rows.height > most else ""
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{rest}"


def axes(ax: Axes | None, x: str, y: str, *, log: bool = True) -> Axes:
    """Those given, or a new figure's, with their labels."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=_SIZE, layout="constrained").add_subplot()
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))
    if log:
        ax.set_yscale("log", nonpositive="mask")
    ax.grid(alpha=0.3)
    return ax


def literal(text: object) -> str:
    """Matplotlib would read a label such as `$10k-$50k` as mathematics."""
    return str(text).replace("$", r"\$")


def with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def chosen(held: Ints | None, wanted: int | Sequence[int] | None, what: str = "year") -> dict[str, int]:
    """By label, the position of each year or age to draw: by default the first, the middle and the last."""
    if held is None:
        return {"": 0}
    values = held[[0, len(held) // 2, -1]] if wanted is None else np.atleast_1d(wanted)
    if absent := [value for value in values if value not in held]:
        raise InputError(f"There are no rates for the {what} {absent[0]}. Choose from {held[0]}-{held[-1]}.")
    return {str(value): int(np.searchsorted(held, value)) for value in values}


def fitted_and_crude(ax: Axes, x: Floats | Ints, fitted: Floats, crude: Floats, label: str) -> ColorType:
    """A line with its points, and their colour."""
    (line,) = ax.plot(x, fitted, label=label)
    ax.plot(x[: len(crude)], crude, ".", color=line.get_color(), alpha=0.6)
    return line.get_color()
