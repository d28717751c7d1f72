"""Transition intensities: occurrence over exposure, a law, and factors by duration."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from ..arrays import Floats
from ..errors import FitError, InputError
from ..lives import INSTANT, Lives, Spans
from ..survival.fit import SurvivalFit
from ..survival.fitting import fit_law
from .histories import Histories, rising_times

HALF_A_DAY = 0.5 / 365.242


@dataclass(frozen=True, eq=False)
class Intensity:
    """`rate` takes an array of times and gives times by bands of duration, NaN where nothing is known.

    The bands start at `durations`. `breaks` are the times at which the rate may jump.
    """

    rate: Callable[[Floats], Floats]
    durations: Sequence[float] = (0.0,)
    breaks: Sequence[float] = ()

    @classmethod
    def banded(cls, limits: ArrayLike, rates: ArrayLike, durations: Sequence[float] = (0.0,)) -> Intensity:
        """Constant between each two `limits`; `rates` run by band, and then by duration."""
        ends = rising_times(limits)
        table = np.asarray(rates, dtype=float).reshape(len(ends) - 1, len(durations))
        padded = np.pad(table, ((1, 1), (0, 0)), constant_values=np.nan)
        return cls(lambda times: padded[np.searchsorted(ends, times, side="right")], durations, ends.tolist())


@dataclass(frozen=True, eq=False)
class TransitionFit:
    """`cells`: start, end, duration (null for all together), events, exposure, the crude rate with its exact
    95% interval, and the events `expected` by the model. `saved` rebuilds the intensity."""

    cells: pl.DataFrame
    coefficients: pl.DataFrame
    log_likelihood: float
    parameters: int
    saved: dict[str, Any]

    @property
    def intensity(self) -> Intensity:
        """The fitted intensity, over the bands."""
        return load_intensity(self.saved, self.cells["start"][0], self.cells["end"][-1])


def load_intensity(saved: dict[str, Any], low: float, high: float) -> Intensity:
    """A fitted intensity, for use between two times."""
    durations = saved["durations"]
    if "law" not in saved:
        return Intensity.banded(saved["limits"], np.array(saved["rates"], dtype=float), durations)
    from scipy.interpolate import CubicSpline

    fit = SurvivalFit.from_json(saved["law"])
    levels = [{"in_state": _level(start)} for start in durations] if len(durations) > 1 else [{}]

    def hazards(times: Floats) -> Floats:
        return np.stack([fit.hazard(times, **level) for level in levels], axis=1)

    if saved["stepped"]:
        years = np.arange(np.floor(low), np.ceil(high) + 1)
        return Intensity.banded(years, hazards(years[:-1] + 0.5), durations)
    # A solver asks for one time after another, which a spline answers far faster than the law.
    times = np.linspace(low, high, int(24 * (high - low)) + 4)
    spline = CubicSpline(times, hazards(times))
    return Intensity(lambda at: np.maximum(spline(at), 0), durations)


def _level(duration: float) -> str:
    return "unknown" if np.isnan(duration) else f"{duration:g}"


def _pieces(histories: Histories, transition: str, limits: Floats, durations: Floats) -> pl.DataFrame:
    """The spells at risk, cut so that each lies in one band of the clock and one of duration."""
    origin, target = map(histories.state_at, histories.transitions[transition])
    rows = np.flatnonzero(histories.origin == origin)
    spans = Spans(rows, histories.start[rows], histories.stop[rows])
    spans = spans.cut(spans.start, spans.stop, limits)
    entered = histories.start - np.nan_to_num(histories.duration, nan=1e6)
    spans = spans.cut(spans.start - entered[spans.row], spans.stop - entered[spans.row], durations[1:])
    last = np.append(spans.row[1:] != spans.row[:-1], True)[: len(spans)]
    # A move without any time at risk belongs to the band that it ends, or else to the first.
    band = np.maximum(np.searchsorted(limits, spans.middle), spans.middle >= limits[0] - INSTANT) - 1
    stage = np.maximum(np.searchsorted(durations, spans.middle - entered[spans.row]) - 1, 0)
    known = ~np.isnan(histories.duration[spans.row]) | (len(durations) == 1)
    pieces = {
        "life": histories.life[spans.row],
        "entry_age": spans.start,
        "exit_age": spans.stop,
        "died": last & (histories.target[spans.row] == target),
        "band": band,
        "stage": np.where(known, stage, len(durations)),
    }
    at_risk = pl.col("died") | (pl.col("exit_age") > pl.col("entry_age"))
    return pl.DataFrame(pieces).filter(pl.col("band").is_between(0, len(limits) - 2), at_risk)


def fit_transition(
    histories: Histories,
    transition: str,
    limits: ArrayLike,
    durations: Sequence[float] | None = None,
    law: str | None = None,
    **options: Any,
) -> TransitionFit:
    """Fit one transition between the first and last of `limits`: a rate for each band, or a `law`.

    With `durations`, each band of duration multiplies the rate (or moves the law's level). Spells of unknown
    duration have a factor of their own.
    """
    if transition not in histories.transitions:
        raise InputError(
            f"There is no transition {transition!r}. Choose from {', '.join(histories.transitions)}."
        )
    ends = rising_times(limits)
    starts = rising_times(durations or [0])
    if len(ends) < 2 or starts[0] != 0:
        raise InputError("Bands need at least two limits, and durations start at 0.")
    pieces = _pieces(histories, transition, ends, starts)
    cell = pieces["band"].to_numpy() * (len(starts) + 1) + pieces["stage"].to_numpy()

    def by_cell(values: ArrayLike) -> Floats:
        sums = np.bincount(cell, np.asarray(values, dtype=float), (len(ends) - 1) * (len(starts) + 1))
        return sums.reshape(len(ends) - 1, -1).astype(float)

    events = by_cell(pieces["died"])
    exposure = by_cell(pieces["exit_age"] - pieces["entry_age"])
    saved: dict[str, Any] = {"durations": starts.tolist()}
    if law:
        lives = _lives(pieces, starts)
        fit = fit_law(lives, law, level="in_state" if len(starts) > 1 else None, **options)
        cells = _cells(ends, starts, events, exposure, by_cell(fit.expected(lives)))
        coefficients = fit.coefficients().select("term", "estimate", "standard_error")
        saved |= {"law": fit.to_json(), "stepped": law == "heligman_pollard"}
        return TransitionFit(cells, coefficients, fit.log_likelihood, len(fit.terms), saved)
    rates, factors, coefficients = _multiplicative(events, exposure, starts)
    fitted = np.outer(rates, factors)
    expected = np.nan_to_num(fitted) * exposure
    happened = (events > 0) & (fitted > 0)
    table = [[None if np.isnan(rate) else rate for rate in row] for row in fitted[:, :-1].tolist()]
    return TransitionFit(
        _cells(ends, starts, events, exposure, expected),
        coefficients,
        float(events[happened] @ np.log(fitted[happened]) - expected.sum()),
        int(np.isfinite(rates).sum()) + coefficients.height,
        saved | {"limits": ends.tolist(), "rates": table},
    )


def _lives(pieces: pl.DataFrame, durations: Floats) -> Lives:
    if not pieces["died"].any():
        raise FitError("Nobody makes this move, so no law can be fitted. Remove the law, or pool the groups.")
    names = [*map(_level, durations), _level(np.nan)]
    if len(durations) > 1 and (empty := set(range(len(durations))) - set(pieces["stage"])):
        raise FitError(
            f"Nobody is observed at durations from {names[min(empty)]}. Use fewer bands of duration."
        )
    return Lives.from_frame(
        pieces.with_columns(
            exit_age=pl.when(pl.col("exit_age") > pl.col("entry_age"))
            .then("exit_age")
            .otherwise(pl.col("exit_age") + HALF_A_DAY),
            in_state=pl.col("stage").replace_strict(range(len(names)), names, return_dtype=pl.Enum(names)),
        )
    )


def _multiplicative(
    events: Floats, exposure: Floats, durations: Floats
) -> tuple[Floats, Floats, pl.DataFrame]:
    """Poisson estimates of a rate for each band times a factor for each duration, the first factor being 1."""
    schema = {"term": pl.String, "estimate": pl.Float64, "standard_error": pl.Float64}

    def ratio(counts: Floats, sizes: Floats) -> Floats:
        return np.divide(counts, sizes, out=np.zeros(len(counts)), where=sizes > 0)

    factors = np.ones(events.shape[1])
    exposed = exposure.sum(axis=1) > 0
    rates = ratio(events.sum(axis=1), exposure.sum(axis=1))
    if len(durations) == 1:
        return np.where(exposed, rates, np.nan), factors, pl.DataFrame(schema=schema)
    seen = events.sum(axis=0) > 0
    if not seen[:-1].all():
        raise FitError(
            f"Nobody makes this move at durations from {durations[~seen[:-1]][0]:g} years. Use fewer bands of duration."
        )
    for _ in range(20_000):
        before = factors
        factors = ratio(events[exposed].sum(axis=0), rates @ exposure)
        factors = factors / max(factors[0], 1e-300)
        rates = ratio(events.sum(axis=1), exposure @ factors)
        if np.allclose(factors, before, rtol=1e-11, atol=0):
            break
    expected = (np.outer(rates, factors) * exposure)[rates > 0][:, seen]
    information = (np.diag(expected.sum(axis=0)) - (expected.T / expected.sum(axis=1)) @ expected)[1:, 1:]
    if not np.all(factors[seen] > 0) or np.linalg.eigvalsh(information)[0] < 1e-3:
        raise FitError(
            "Duration cannot be told apart from the clock, as when every life enters the state at time 0. Remove "
            "durations, or use wider bands."
        )
    terms = [f"in_state[{_level(start)}]" for start in np.append(durations, np.nan)[seen][1:]]
    columns = [terms, np.log(factors[seen][1:]), np.sqrt(np.diag(np.linalg.inv(information)))]
    return (
        np.where(exposed, rates, np.nan),
        factors,
        pl.DataFrame(dict(zip(schema, columns, strict=True)), schema),
    )


def _cells(
    limits: Floats, durations: Floats, events: Floats, exposure: Floats, expected: Floats
) -> pl.DataFrame:

    shown = len(durations) if len(durations) > 1 else 0
    events, exposure, expected = (
        np.column_stack([values.sum(axis=1), values[:, :shown]]).ravel()
        for values in (events, exposure, expected)
    )
    years = np.where(exposure > 0, exposure, np.nan)
    columns = {
        "start": np.repeat(limits[:-1], shown + 1),
        "end": np.repeat(limits[1:], shown + 1),
        "duration": np.tile(np.append(np.nan, durations[:shown]), len(limits) - 1),
        "events": events.astype(np.int64),
        "exposure": exposure,
        "rate": events / years,
        "lower": np.where(events > 0, gammaincinv(np.maximum(events, 1), 0.025), 0) / years,
        "upper": gammaincinv(events + 1, 0.975) / years,
        "expected": expected,
    }
    return pl.DataFrame(columns, nan_to_null=True)
