"""A law with its risk factors and time effects, and the matrices that evaluate it on lives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..formulas import Design
from ..lives import INSTANT, OLDEST, Lives, Spans
from .calendar_time import LATE_MARKS, LATE_TERM, TO_EXTRACT, TimeSpline, reported_share, spline_factor
from .jets import Jet
from .laws import LAWS, Classical, Law
from .offset import Offset, PlacedOffset

TREND_ORIGIN = 2000
SEASON_TERMS = ("season_cos", "season_sin")
# Points in a block: few enough for its arrays to stay in the processor's cache.
BLOCK = 16_384
Shape = Literal["steps", "fading"]
Factor = Callable[[Floats, int, bool], Jet]
"""From a predictor's values, its number, and whether derivatives are wanted."""


@dataclass(frozen=True, eq=False)
class SurvivalModel:
    """All but the parameters. These are held about `centre` and `central_year`; `reporting` undoes that."""

    name: str
    options: dict[str, Any]
    level: Design
    slope: Design
    centre: float
    central_year: float | None = None
    """None without a trend."""
    season: bool = False
    selection: int = 0
    selection_shape: Shape = "steps"
    spline: TimeSpline | None = None
    late_reporting: bool = False
    """Whether observed lives have a factor for deaths not yet reported. Imagined ones never do."""

    @cached_property
    def law(self) -> Law:
        return LAWS[self.name](**self.options)

    @property
    def trend(self) -> bool:
        return self.central_year is not None

    @property
    def fading(self) -> bool:
        return bool(self.selection) and self.selection_shape == "fading"

    @property
    def slope_terms(self) -> list[str]:
        return [f"age:{term}" for term in self.slope.terms[1:]]

    @cached_property
    def terms(self) -> list[str]:
        """The parameters' names, in order."""
        steps = [f"duration[{year}]" for year in range(self.selection)]
        return [
            self.law.level_term,
            *self.level.terms[1:],
            *self.law.age_terms,
            *self.slope_terms,
            *["trend"] * self.trend,
            *SEASON_TERMS * self.season,
            *(["selection"] if self.fading else steps),
            *self.law.own_terms,
            *(self.spline.terms if self.spline else ()),
            *[LATE_TERM] * self.late_reporting,
        ]

    @cached_property
    def for_table(self) -> SurvivalModel:
        """The same with any spline held at the level that a table takes."""
        return replace(self, spline=replace(self.spline, held=True)) if self.spline else self

    @property
    def logarithms(self) -> list[str]:
        """The terms that are logarithms of something that the data may not show at all."""
        return [*self.law.logarithms, *[LATE_TERM] * self.late_reporting]

    @property
    def needs(self) -> list[str]:
        """The risk factors' columns."""
        return list(dict.fromkeys([*self.level.needs, *self.slope.needs]))

    @property
    def closed_form(self) -> bool:
        """Whether eta is straight along each span. A trend only adds to its slope."""
        varying = self.season or self.fading or self.spline or self.late_reporting
        return isinstance(self.law, Classical) and not varying

    @cached_property
    def reporting(self) -> Floats:
        """The matrix that turns parameters into coefficients from age 0 and the year 2000."""
        matrix = np.eye(len(self.terms))
        for names in self.law.polynomials:
            at = [self.terms.index(name) for name in names]
            for power, column in enumerate(at):
                for lower in range(power):
                    matrix[at[lower], column] = math.comb(power, lower) * (-self.centre) ** (power - lower)
        if self.central_year is not None:
            for name in {self.law.level_term, "old_level"} & set(self.terms):
                matrix[self.terms.index(name), self.terms.index("trend")] = TREND_ORIGIN - self.central_year
        return matrix

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> SurvivalModel:
        designs: dict[str, Any] = {key: Design.from_json(saved[key]) for key in ("level", "slope")}
        spline: dict[str, Any] = {"spline": saved.get("spline") and TimeSpline.from_json(saved["spline"])}
        return cls(**saved | designs | spline)


@dataclass(frozen=True, eq=False)
class Block:
    """Hazards at some points, or their integrals over some spans, as a function of the parameters.

    Each predictor has the positions of its parameters, and a matrix of those by points (None for 1).
    """

    law: Law
    predictors: list[tuple[Ints, Floats | None]]
    ages: Floats
    lengths: Floats | None = None
    """Given for integrals in closed form."""
    weights: Floats | None = None
    """Given for an offset, and for integrals by quadrature, where each span has `nodes` points in a row.

    These and `lengths` may have several rows. A span's H is then the weighted sum of its integrals to each length.
    """
    nodes: int = 1
    factors: tuple[Factor, ...] = ()
    """On the whole hazard. Each has one of the last predictors."""

    @property
    def size(self) -> int:
        """The numbers that it holds."""
        arrays = [self.ages, self.lengths, self.weights, *(matrix for _, matrix in self.predictors)]
        return sum(array.size for array in arrays if array is not None)

    def predicted(self, parameters: Floats) -> list[Floats]:
        """The predictors' values."""
        return [
            parameters[..., at] if matrix is None else parameters[..., at] @ matrix
            for at, matrix in self.predictors
        ]

    def jet(self, parameters: Floats, derivatives: bool = True) -> Jet:
        """Without derivatives, `parameters` may be many sets, a row each."""
        values = self.predicted(parameters)
        if self.lengths is not None and isinstance(self.law, Classical):
            return self.law.integrated(values, self.lengths, derivatives)
        of_law = len(values) - len(self.factors)
        jet = self.law.hazard(values[:of_law], self.ages, derivatives)
        for place, factor in enumerate(self.factors, of_law):
            jet *= factor(values[place], place, derivatives)
        return jet

    def log_jet(self, parameters: Floats) -> Jet:
        """That of the hazards' logarithms."""
        if self.law.log_linear and not self.factors:
            (eta,) = self.predicted(parameters)
            return Jet(eta, {0: np.ones(len(eta))})
        return self.jet(parameters).log()

    def weighted(self, values: Floats) -> Floats:
        """Values of a jet times their weights, for each point or span."""
        if self.weights is None:
            return values
        return (
            values * self.weights if self.weights.ndim == 1 else np.einsum("ys,ys->s", values, self.weights)
        )

    def values(self, parameters: Floats) -> Floats:
        """One for each point or span."""
        values = self.jet(parameters, False).value
        if self.weights is None:
            return values
        return (values * self.weights).reshape(*values.shape[:-1], -1, self.nodes).sum(axis=-1)


class Placed:
    """A model on some lives, whose risk factors are read once. An offset multiplies its integrals."""

    def __init__(self, model: SurvivalModel, lives: Lives, offset: Offset | None = None) -> None:
        self.model = model
        self.lives = lives
        self.offset = PlacedOffset(offset, lives) if offset else None
        self.late = model.late_reporting and lives.has(TO_EXTRACT)
        self.level = model.level.values(lives.frame)
        self.slope = self.level if model.slope == model.level else model.slope.values(lives.frame)
        # Gauss-Legendre with these nodes, on the spans that `smooth` cuts, is good to about 1e-7.
        self.nodes = 1 if model.closed_form else 8 if model.season else 1 if self._piecewise else 6

    @property
    def _piecewise(self) -> bool:
        model = self.model
        return model.law.stepwise and not (model.trend or model.fading or model.spline or self.late)

    def smooth(self, spans: Spans, offset: bool = True) -> Spans:
        """Cut spans into parts on which the hazard, with or without its offset, is smooth and short enough."""
        model = self.model
        if model.selection:
            spans = self.lives.split(spans, "duration", range(1, model.selection + 1))
        if model.season or (self.offset and offset):
            spans = self.lives.split(spans, "year")
        if model.spline and not model.spline.held:
            spans = self.lives.split(spans, "year", model.spline.knots)
        if self.late:
            opens, closes = (-self._time_left(spans.row, ages) for ages in (spans.start, spans.stop))
            spans = spans.cut(opens, closes, -np.array(LATE_MARKS))
        if not model.closed_form:
            regular = () if model.season or self.offset else range(0, OLDEST, 5)
            if marks := sorted({*model.law.knots, *regular}):
                spans = self.lives.split(spans, "age", marks)
        return spans

    def integrals(self, spans: Spans) -> Iterator[tuple[Spans, Block]]:
        """Blocks that give H over the smooth parts of these spans."""
        for some in spans.blocks(BLOCK):
            for part in self.smooth(some).blocks(BLOCK // self.nodes):
                block = self._closed(part) if self.model.closed_form else self._quadrature(part)
                if self.offset:
                    factors = np.repeat(self.offset.over(part), block.nodes)
                    block = replace(
                        block, weights=factors if block.weights is None else factors * block.weights
                    )
                yield part, block

    def exposure(self, spans: Spans) -> Iterator[Block]:
        """Blocks whose values add up to H over all these spans."""
        if not (self.offset and self.model.closed_form):
            yield from (block for _, block in self.integrals(spans))
            return
        for some in spans.blocks(8 * BLOCK):
            for part, ends, factors in self.offset.by_year(self.smooth(some, offset=False), BLOCK):
                # Summed by parts, each year's integral runs from the span's start: its risk factors are read once.
                falls = -np.diff(factors, axis=0, append=0)
                yield replace(self._paced(part), lengths=ends - part.start, weights=falls)

    def integrator(self, parameters: Floats) -> Callable[[Spans], Floats]:
        """`integrated` for one set of parameters, where each spell will be met many times."""
        model = self.model
        law = self.model.law
        if not (isinstance(law, Classical) and model.closed_form) or model.selection or self.offset:
            return partial(self.integrated, parameters=parameters)
        spells = self.lives.spans()
        blocks = [self._closed(part).predicted(parameters) for part in spells.blocks(BLOCK)]
        at_entry = np.concatenate([block[0] for block in blocks])
        slopes = np.concatenate([np.broadcast_to(block[1], block[0].shape) for block in blocks])
        at_birth = at_entry - slopes * spells.start
        own = blocks[0][2:]
        # A trend is read at each span's middle, and the calendar runs a little off the pace of age.
        lead = None
        if model.trend:
            lead = parameters[model.terms.index("trend")] * (self.lives.pace - 1)
            at_birth -= lead * spells.middle

        def integrate(spans: Spans) -> Floats:
            slope = slopes.take(spans.row)
            opening = at_birth.take(spans.row) + slope * spans.start
            if lead is not None:
                opening += lead.take(spans.row) * spans.middle
            return law.integrated([opening, slope, *own], spans.stop - spans.start, False).value

        return integrate

    def integrated(self, spans: Spans, parameters: Floats) -> Floats:
        """H over each span. Spans are in order of spell, and then of age."""
        totals = []
        for some in spans.blocks(BLOCK):
            parts = [
                (part.row + 1j * part.start, block.values(parameters)) for part, block in self.integrals(some)
            ]
            places, values = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
            if len(places) > len(some):
                # Complex numbers sort as pairs do, which finds each span's first part.
                values = np.add.reduceat(values, np.searchsorted(places, some.row + 1j * some.start), axis=-1)
            totals.append(values)
        return np.concatenate(totals, axis=-1)

    def points(self, row: Ints, ages: Floats, inside: Floats | None = None) -> Block:
        """The hazard of the spells numbered `row` at these ages. Steps are read at the ages `inside`."""
        model = self.model
        law = self.model.law
        inside = ages if inside is None else inside
        labels = np.floor(inside) if law.stepwise else ages
        fade, lean, age_columns = law.shape(labels, model.centre)
        level = model.level.expand([values.take(row) for values in self.level], len(row)).T
        columns = [*(level if fade is None else level * fade), *age_columns]
        if model.slope_terms:
            columns += [*self._slope(row) * lean]
        if model.central_year is not None:
            columns.append(self.lives.clock("year", row, inside) + ages - inside - model.central_year)
        if model.season:
            angle = 2 * np.pi * (self.lives.clock("year", row, ages) % 1)
            columns += [np.cos(angle), np.sin(angle)]
        if model.selection:
            duration = self.lives.clock("duration", row, inside)
            gone = np.minimum(duration / model.selection, 1)
            steps = [np.floor(duration) == year for year in range(model.selection)]
            columns += [1 - gone * gone * (3 - 2 * gone)] if model.fading else steps
        predictors: list[tuple[Ints, Floats | None]] = [(np.arange(len(columns)), np.array(columns, float))]
        for matrix in law.own_columns(labels, model.centre):
            size = 1 if matrix is None else len(matrix)
            predictors.append((predictors[-1][0][-1] + 1 + np.arange(size), matrix))
        factors: list[Factor] = []
        if model.spline:
            places = model.terms.index(model.spline.terms[0]) + np.arange(len(model.spline.terms))
            predictors.append((places, model.spline.columns(self.lives.clock("year", row, ages))))
            factors.append(spline_factor)
        if self.late:
            predictors.append((np.array([model.terms.index(LATE_TERM)]), None))
            factors.append(partial(reported_share, self._time_left(row, ages)))
        return Block(law, predictors, labels, factors=tuple(factors))

    def _time_left(self, row: Ints, ages: Floats) -> Floats:
        """The years to the extract, and never none: a death that is in it had some time to be reported."""
        at_exit = self.lives.frame[TO_EXTRACT].to_numpy()[row]
        return np.maximum(at_exit + self.lives.exit[row] - ages, 1e-4)

    def deaths(self, spans: Spans) -> Iterator[Block]:
        """Blocks that give the hazard at the ends of those spans that are whole spells ending in death."""
        for part in spans[np.flatnonzero(self.lives.died.take(spans.row))].blocks(BLOCK):
            yield self.points(part.row, part.stop, np.maximum(part.stop - INSTANT, part.middle))

    def _slope(self, row: Ints) -> Floats:
        return self.model.slope.expand([values[row] for values in self.slope], len(row)).T[1:]

    def _closed(self, spans: Spans) -> Block:
        model = self.model
        opening = self.points(spans.row, spans.start, spans.middle)
        names = [*model.law.age_terms, *model.slope_terms, *["trend"] * model.trend]
        slope = None
        if names != ["age"]:
            slope = np.ones((len(names), len(spans)))
            slope[1 : 1 + len(model.slope_terms)] = self._slope(spans.row)
        eta, *own = opening.predictors
        at = np.array([model.terms.index(name) for name in names], dtype=np.int64)
        return Block(model.law, [eta, (at, slope), *own], spans.start, lengths=spans.stop - spans.start)

    def _paced(self, spans: Spans) -> Block:
        """`_closed` for spans whose parts count too. Its trend follows the calendar's pace, and not that of age."""
        block = self._closed(spans)
        (_, opening), (_, slope), *_ = block.predictors
        if self.model.central_year is not None and opening is not None and slope is not None:
            opens = self.lives.clock("year", spans.row, spans.start)
            opening[self.model.terms.index("trend")] = opens - self.model.central_year
            slope[-1] = self.lives.pace[spans.row]
        return block

    def _quadrature(self, spans: Spans) -> Block:
        places, weights = np.polynomial.legendre.leggauss(self.nodes)
        half = (spans.stop - spans.start)[:, None] / 2
        block = self.points(np.repeat(spans.row, self.nodes), (spans.middle[:, None] + half * places).ravel())
        return replace(block, weights=(half * weights).ravel(), nodes=self.nodes)


def lifelines(groups: pl.DataFrame, group: Ints, start: Any, stop: Any, time: Any, duration: Any) -> Lives:
    """Imagined spells on which to evaluate a model, each in a row of `groups`. No duration means ultimate."""
    given = {"entry_age": start, "exit_age": stop, "entry_time": time}
    given["entry_duration"] = OLDEST if duration is None else duration
    spells = {name: np.broadcast_to(values, len(group)).astype(float) for name, values in given.items()}
    return Lives(pl.DataFrame(spells).with_columns(column.gather(group) for column in groups))
