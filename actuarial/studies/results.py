"""Ratios of actual to expected deaths as a frame that can draw itself."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ..arrays import as_polars
from ..errors import InputError
from ..plotting import axes, html_table, literal, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = ("reference", "factor", "level", "sex", "basis", "deaths", "ratio", "lower", "upper")
_DRAWN = ("factor", "level", "sex", "basis", "ratio", "lower", "upper")


class ActualToExpected(pl.DataFrame):
    """A polars frame of A/E, from `actual_to_expected` or from a run's `actual_expected` file.

    `plot(factor="age", *, sex=None, ax=None)` draws the ratios of one factor with their 95% intervals, by lives and
    by amounts, for both sexes together unless one is named. It gives the matplotlib axes.

    Examples:
        >>> from graduant.actuarial import actual_to_expected, synthetic_lives, synthetic_table
        >>> tables = {sex: synthetic_table(sex) for sex in ("male", "female")}
        >>> ratios = actual_to_expected(synthetic_lives(), tables)
        >>> ratios.plot("age").get_ylabel()
        'Actual / expected, with 95% interval'
    """

    @property
    def plot(self) -> _Plot:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _Plot(self)

    def _repr_html_(self, **options: Any) -> str:  # pyright: ignore[reportIncompatibleMethodOverride]
        if not set(_DRAWN) <= set(self.columns):
            return super()._repr_html_(**options)
        others = ", ".join(name for name in self.columns if name not in _SHOWN)
        shown = html_table(self.select(name for name in _SHOWN if name in self.columns))
        return shown + html_table(pl.DataFrame({"The frame also has": [others]}))


class _Plot:
    """Called, it draws A/E. Its attributes stay those of polars' own `plot`, such as `plot.bar`."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self._rows = pl.DataFrame(rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rows.plot, name)

    def __call__(self, factor: str = "age", *, sex: str | None = None, ax: Axes | None = None) -> Axes:
        every = as_polars(self._rows, _DRAWN)
        if sex is None and every["sex"].n_unique() == 1:
            sex = every["sex"][0]
        rows = every.filter(pl.col("factor") == factor, pl.col("sex").eq_missing(sex))
        if rows.is_empty():
            factors = ", ".join(every["factor"].unique(maintain_order=True))
            raise InputError(
                f"There is no A/E by {factor!r} for {sex or 'both sexes'}. The factors are {factors}."
            )
        name = "label" if "label" in rows.columns else "level"
        levels = rows[name].unique(maintain_order=True).to_list()
        several = "reference" in rows.columns and rows["reference"].n_unique() > 1
        series = rows.partition_by(["reference", "basis"] if several else ["basis"], as_dict=True)
        ax = axes(ax, factor, "Actual / expected, with 95% interval", log=False)
        for number, (key, part) in enumerate(series.items()):
            shift = 0.5 * (number - (len(series) - 1) / 2) / len(series)
            x = np.array([levels.index(level) for level in part[name]]) + shift
            ratio, lower, upper = (part[column].to_numpy() for column in ("ratio", "lower", "upper"))
            label = literal(", ".join([*key[:-1], f"by {key[-1]}"]))
            ax.errorbar(x, ratio, [ratio - lower, upper - ratio], fmt="o", label=label)
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set_xticks(range(len(levels)), map(literal, levels), rotation=45 if len(levels) > 10 else 0)
        return with_legend(ax)
