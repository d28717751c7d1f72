"""The report's charts. Each has labelled axes and a line on how to read it."""

from __future__ import annotations

import base64
import io
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...actuarial.errors import ignoring_warnings
from .blocks import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes and markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#7F7F7F")
DASHES = ("-", "--", "-.", ":")
WIDTH = 8.0
MARKERS = "os^Dv<>P"
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "graduant",
    "font.size": 9,
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.color": "#E3E6EA",
    "axes.titley": 1.0,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Line:
    """`colour` is a number: marks that share one belong together. By default each mark takes the next."""

    label: str | None
    x: ArrayLike
    y: ArrayLike
    colour: int | None = None
    steps: bool = False


@dataclass(frozen=True)
class Points:
    """With `low` and `high`, each point has an interval; with `names`, a name beside it."""

    label: str | None
    x: ArrayLike
    y: ArrayLike
    colour: int | None = None
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    names: Sequence[str] = ()


@dataclass(frozen=True)
class Band:
    """Bands of one colour darken where they overlap, which makes a fan."""

    label: str | None
    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    colour: int | None = None


@dataclass(frozen=True)
class Bars:
    """`x` holds numbers or names. Several sets of bars stand side by side."""

    label: str | None
    x: ArrayLike
    y: ArrayLike
    colour: int | None = None


Mark: TypeAlias = Line | Points | Band | Bars


def chart(
    title: str,
    reading: str,
    marks: Sequence[Mark],
    *,
    x: str,
    y: str,
    log_y: bool = False,
    percent_y: bool = False,
    levels: Sequence[float] = (),
    dividers: Sequence[float] = (),
) -> Chart:
    """`x` and `y` label the axes, with units. `levels` and `dividers` are horizontal and vertical guides."""
    with _axes(x, f"{y} (log scale)" if log_y and "log scale" not in y else y) as axes:
        names = list(dict.fromkeys(str(v) for mark in marks if _named(mark.x) for v in np.asarray(mark.x)))
        legend = _draw_marks(axes, marks, names)
        for level in levels:
            axes.axhline(level, color="#555555", linewidth=0.7)
        for divider in dividers:
            axes.axvline(divider, color="#555555", linewidth=0.7, linestyle=":")
        below = _tick_x(axes, names)
        _tick_y(axes, log=log_y, percent=percent_y)
        beside = 0.0
        if legend:
            beside = 0.55 + _inches([label for _, label in legend])
            axes.legend(*zip(*legend, strict=True), loc="upper left", bbox_to_anchor=(1, 1))
        _place(axes, below, beside, len(legend))
        return Chart(title, reading, _image(axes))


def _draw_marks(axes: Axes, marks: Sequence[Mark], names: list[str]) -> list[tuple[Any, str]]:
    """Draw the marks, and give the entries of the legend. `names` are the places of an axis without numbers."""
    bars = [i for i, mark in enumerate(marks) if isinstance(mark, Bars)]
    lines = [i for i, mark in enumerate(marks) if isinstance(mark, Line)]
    spans = [i for i, mark in enumerate(marks) if isinstance(mark, Points) and mark.low is not None and names]
    colours = _colours(marks)
    legend = []
    for i, mark in enumerate(marks):
        places = [names.index(str(v)) for v in np.asarray(mark.x)] if _named(mark.x) else mark.x
        peers = bars if i in bars else lines if i in lines else [i]
        at = np.array(places, float)
        if i in spans:
            # Side by side, so that no interval hides another.
            at += 0.15 * (spans.index(i) - (len(spans) - 1) / 2)
        handle = _draw(axes, mark, at, colours[i], peers.index(i), len(peers))
        if mark.label:
            legend.append((handle, _short(mark.label)))
    return legend


def _tick_x(axes: Axes, names: list[str]) -> float:
    """Mark the horizontal axis, and give the inches that slanted names need below it."""
    from matplotlib import ticker

    if not names:
        if np.ptp(axes.get_xlim()) > 3:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        return 0.0
    slant = sum(map(len, names)) > 70
    labels = [_short(name) for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=35 * slant, ha="right" if slant else "center")
    return slant * _inches(labels) * np.sin(np.radians(35))


def _tick_y(axes: Axes, *, log: bool, percent: bool) -> None:
    from matplotlib import ticker

    if log:
        axes.set_yscale("log")
        axes.minorticks_off()
        low, high = axes.get_ylim()
        if high / low < 1000:
            wide = ticker.LogLocator(subs=(1, 2, 5))
            axes.yaxis.set_major_locator(wide if high / low > 5 else ticker.AutoLocator())
    scale, suffix = (100, "%") if percent else (1, "")
    if not log and not percent and max(map(abs, axes.get_ylim())) >= 2e6:
        scale, suffix = 1e-6, "m"
    axes.yaxis.set_major_formatter(lambda value, _: f"{round(value * scale, 12) + 0.0:,.12g}{suffix}")
    axes.grid(axis="y")


def heat_map(
    title: str,
    reading: str,
    values: ArrayLike,
    *,
    columns: ArrayLike,
    rows: ArrayLike,
    x: str,
    y: str,
    scale: str,
    centred: bool = True,
    limit: float | None = None,
) -> Chart:
    """Values by rows and columns, such as residuals by age and year. `scale` labels the colours."""
    cells = np.ma.masked_invalid(np.asarray(values, dtype=float))
    with _axes(x, y) as axes:
        if centred:
            reach = (
                limit or (float(np.percentile(np.abs(cells.compressed()), 99)) if cells.count() else 0) or 1
            )
            colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        else:
            colours = {"cmap": "viridis", "vmax": limit}
        mesh = axes.pcolormesh(np.asarray(columns), np.asarray(rows), cells, rasterized=True, **colours)
        axes.set_facecolor("#D9D9D9")
        axes.locator_params(integer=True)
        _place(axes, 0, 1.1, 0)
        key = axes.inset_axes((1.03, 0, 0.025, 1))
        axes.figure.colorbar(mesh, cax=key, label=scale, extend="both" if centred else "neither")
        return Chart(title, reading, _image(axes))


def _colours(marks: Sequence[Mark]) -> list[int]:
    """Where the first two colours are the sexes', males have the same one throughout the report."""
    numbers = [i if mark.colour is None else mark.colour for i, mark in enumerate(marks)]
    first, second = (
        " ".join(m.label or "" for m, n in zip(marks, numbers, strict=True) if n == k) for k in (0, 1)
    )
    swapped = "female" in first and "male" in second and "female" not in second
    return [1 - number if swapped and number < 2 else number for number in numbers]


def _named(values: ArrayLike) -> bool:
    return np.asarray(values).dtype.kind in "OUT"


def _short(label: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in label)
    return printable if len(printable) <= 40 else printable[:39] + "…"


def _draw(axes: Axes, mark: Mark, at: np.ndarray, number: int, rank: int, peers: int) -> Any:
    colour = COLOURS[number % len(COLOURS)]
    if isinstance(mark, Band):
        low, high = np.asarray(mark.low, float), np.asarray(mark.high, float)
        return axes.fill_between(at, low, high, color=colour, alpha=0.18, linewidth=0)
    y = np.asarray(mark.y, dtype=float)
    if isinstance(mark, Line):
        steps = "steps-post" if mark.steps else "default"
        marker = "o" if len(at) == 1 else None
        return axes.plot(at, y, color=colour, linestyle=DASHES[rank % 4], drawstyle=steps, marker=marker)[0]
    if isinstance(mark, Bars):
        width = 0.85 * (np.diff(np.unique(at)).min() if len(np.unique(at)) > 1 else 1) / peers
        return axes.bar(at + (rank - (peers - 1) / 2) * width, y, width, color=colour)
    if mark.low is not None and mark.high is not None:
        axes.vlines(
            at, np.asarray(mark.low, float), np.asarray(mark.high, float), color=colour, linewidth=0.8
        )
    for name, *place in zip(mark.names, at, y, strict=False):
        axes.annotate(
            _short(name), (place[0], place[1]), xytext=(4, 3), textcoords="offset points", fontsize=8
        )
    marker = MARKERS[number % len(MARKERS)]
    return axes.plot(at, y, marker, color=colour, markersize=3.5, rasterized=len(at) > 1000)[0]


@contextmanager
def _axes(x: str, y: str) -> Iterator[Axes]:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import matplotlib
    from matplotlib.figure import Figure

    # The browser draws the text, so a glyph that matplotlib's font lacks does no harm.
    # Matplotlib's settings belong to the process too, so they are changed while other threads are kept out.
    with ignoring_warnings(UserWarning), matplotlib.rc_context(_STYLE):
        yield Figure().add_subplot(xlabel=x, ylabel=y)


def _inches(labels: Sequence[str]) -> float:
    """A generous width for the longest label, since the reader's font is not known."""
    return max((sum(0.095 if letter.isupper() else 0.072 for letter in label) for label in labels), default=0)


def _place(axes: Axes, below: float, beside: float, legend_rows: int) -> None:
    """Margins in inches, from the lengths of the labels. Matplotlib's own layout takes twice as long as drawing."""
    low, high = sorted(axes.get_ylim())
    ticks = [tick for tick in axes.yaxis.get_majorticklocs() if low <= tick <= high]
    left = max(0.4 + _inches(axes.yaxis.get_major_formatter().format_ticks(ticks)), below)
    bottom = 0.48 + below
    tall = max(2.95, 0.19 * legend_rows, 0.85 * _inches([axes.get_ylabel()]))
    wide = WIDTH - left - beside - 0.2
    height = bottom + tall + 0.12
    figure: Any = axes.figure
    figure.set_size_inches(WIDTH, height)
    axes.set_position((left / WIDTH, bottom / height, wide / WIDTH, tall / height))
    axes.xaxis.set_label_coords(0.5, (0.19 - bottom) / tall)
    axes.yaxis.set_label_coords((0.19 - left) / wide, 0.5)


def _image(axes: Axes) -> str:
    """An image of its own, so that no chart's ids or text can reach the page."""
    buffer = io.BytesIO()
    figure: Any = axes.figure
    figure.savefig(
        buffer, format="svg", dpi=110, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
    )
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
