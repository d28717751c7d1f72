"""Changes to a table: improvements over time, factors on the hazard, age ratings, selection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Frame, Ints, as_polars, grid, whole_numbers
from ..errors import InputError
from ..table import MortalityTable, q_to_mu

HIGHEST_PAST_Q = 0.999
# A steep law goes beyond this at the last ages, where its q would round to 1 though the table has not ended.
HIGHEST_HAZARD = 30.0


def on_years(table: MortalityTable, years: Ints, hold_from: int | None = None) -> MortalityTable:
    """The table on other years. A static one repeats; a dated one holds the rates of `hold_from` after it."""
    if table.years is None:
        columns = np.zeros(len(years), dtype=np.int64)
    else:
        wanted = years if hold_from is None else np.minimum(years, hold_from)
        table.hazard(table.ages[0], wanted)  # Refuses a year that the table lacks.
        columns = wanted - table.years[0]
    select = None if table.select_mu is None else table.select_mu[:, columns]
    return replace(table, years=years, mu=table.mu[:, columns], select_mu=select)


def from_age(table: MortalityTable, age: int) -> MortalityTable:
    """The table without its younger ages."""
    if not table.ages[0] <= age < table.ages[-1]:
        raise InputError(
            f"The table is to start at age {age}, but its rates cover ages {table.ages[0]}-{table.ages[-1]}. "
            "Choose a first age among them."
        )
    rows = slice(age - table.ages[0], None)
    select = None if table.select_mu is None else table.select_mu[rows]
    return replace(table, ages=table.ages[rows], mu=table.mu[rows], select_mu=select)


def rated_by_age(table: MortalityTable, years_older: int) -> MortalityTable:
    """The table on which a life has the rates of one who is this much older. It starts no younger than before."""
    if years_older >= len(table.ages) - 1:
        raise InputError(
            f"An age rating of {years_older} years leaves nothing of the ages {table.ages[0]}-{table.ages[-1]}. "
            "Make it smaller."
        )
    kept = from_age(table, int(table.ages[0]) + years_older) if years_older > 0 else table
    return replace(kept, ages=kept.ages - years_older)


def times_hazard(table: MortalityTable, factors: ArrayLike) -> MortalityTable:
    """Multiply ultimate and select hazards by positive factors that spread over [age, year]."""
    factors = np.broadcast_to(np.asarray(factors, dtype=float), table.mu.shape)
    if not np.all((factors > 0) & (factors < np.inf)):
        raise InputError("A factor on the hazard must be a positive number.")
    select = None if table.select_mu is None else table.select_mu * factors[..., None]
    return replace(table, mu=table.mu * factors, select_mu=select)


def times_q(table: MortalityTable, factors: ArrayLike, what: str | None = None) -> MortalityTable:
    """The same for q, which stops at 1 and stays there. A change that is named by `what` may not take it to 1."""
    factors = np.broadcast_to(np.asarray(factors, dtype=float), table.mu.shape)
    select = None if table.select_mu is None else _scaled(table, table.select_mu, factors[..., None], what)
    return replace(table, mu=_scaled(table, table.mu, factors, what), select_mu=select)


def _scaled(table: MortalityTable, mu: Floats, factors: Floats, what: str | None) -> Floats:
    q = np.where(np.isinf(mu), 1.0, -np.expm1(-np.minimum(mu, HIGHEST_HAZARD)) * factors)
    if what and (wrong := np.isfinite(mu) & (q >= 1)).any():
        age, column = np.argwhere(wrong)[0][:2]
        when = "" if table.years is None else f" in {table.years[column]}"
        raise InputError(
            f"{what} takes q to 1 or more at age {table.ages[age]}{when}. Limit its ages, make it smaller, or "
            "lower the final age."
        )
    return q_to_mu(np.minimum(q, 1))


def nearest_ages(values: Floats, have: Ints, wanted: Ints) -> Floats:
    """Rows by age; an age outside those there are takes the nearest."""
    return values[np.clip(wanted, have[0], have[-1]) - have[0]]


def scale_index(improvements: Frame, ages: Ints, years: Ints) -> Floats:
    """q by age and year relative to the first year's, from columns age, improvement and optionally year.

    The improvement of year t takes q from t - 1 to t. The scale's last year, and its nearest age, carry on.
    """
    rows = as_polars(improvements, ["age", "improvement"])
    dated = "year" in rows.columns and rows["year"].null_count() < rows.height
    names = ("age", "year") if dated else ("age",)
    given = {name: whole_numbers(rows[name].to_numpy(), f"{name}s") for name in names}
    axes = {name: np.arange(values.min(), values.max() + 1) for name, values in given.items()}
    rates = grid(rows, "improvement", axes).reshape(len(axes["age"]), -1)
    columns = np.zeros(len(years) - 1, dtype=np.int64)
    if dated:
        if years[0] + 1 < axes["year"][0]:
            raise InputError(
                f"The improvement scale starts in {axes['year'][0]}, but the table needs it from {years[0] + 1}. "
                "Start the table later, or use a longer scale."
            )
        columns = np.minimum(years[1:], axes["year"][-1]) - axes["year"][0]
    rates = nearest_ages(rates, axes["age"], ages)[:, columns]
    if not np.all(np.abs(rates) < 0.5):
        raise InputError("The improvement scale has a blank or implausible rate. Write 1.5% as 0.015.")
    return np.cumprod(np.hstack([np.ones((len(ages), 1)), 1 - rates]), axis=1, dtype=np.float64)


def improve(
    table: MortalityTable, trend: MortalityTable | Frame, years: Ints, base: int | dict[int, float]
) -> MortalityTable:
    """Carry base rates over `years`, in step with another table's hazards or by a scale of improvements in q.

    `base` is the year in which the rates hold, or the weights of the years that they average. A dated table
    keeps its own rates up to the base year.

    Args:
        table: The base rates.
        trend: A table by year, or a frame with the columns age, year and improvement.
        years: The consecutive years of the result.
        base: The year in which the base rates hold.

    Examples:
        >>> import numpy as np
        >>> import polars as pl
        >>> from graduant.actuarial import improve, synthetic_table
        >>> scale = pl.DataFrame({"age": 65, "year": 2021, "improvement": 0.02})
        >>> table = improve(synthetic_table(), scale, np.arange(2020, 2031), 2020)
        >>> round(float(table.q[45, 1] / table.q[45, 0]), 4)
        0.98
    """
    weights = {base: 1.0} if isinstance(base, int) else base
    span = np.arange(min(years[0], *weights), max(years[-1], *weights) + 1)
    if isinstance(trend, MortalityTable):
        index = nearest_ages(on_years(trend, span).mu, trend.ages, table.ages)
    else:
        index = scale_index(trend, table.ages, span)
    level = np.average(index[:, np.array(list(weights)) - span[0]], axis=1, weights=list(weights.values()))
    factors = index[:, years - span[0]] / level[:, None]
    if table.years is not None:
        factors[:, years <= max(weights)] = 1
    laid = on_years(table, years, max(weights))
    if isinstance(trend, MortalityTable):
        return times_hazard(laid, factors)
    # Carried back in time, a rate near 1 at the very oldest ages would pass it.
    past = years <= max(weights)
    ceiling = np.maximum(HIGHEST_PAST_Q / np.maximum(laid.q[:, past], 1e-12), 1)
    factors[:, past] = np.minimum(factors[:, past], ceiling)
    return times_q(laid, factors, "The projection")


def with_selection(
    table: MortalityTable, factors: Sequence[float] | Frame, ages: tuple[int, int] | None = None
) -> MortalityTable:
    """Add select rates: q times a factor for each completed year since entry.

    A frame has columns duration (from 0) and factor, and perhaps the attained age; an age that it lacks takes
    the nearest. Outside `ages`, and where q is 1, the ultimate rates apply.

    Args:
        table: The ultimate rates.
        factors: The factors of the first, second and later years, or a frame.
        ages: The first and last attained age with select rates.

    Examples:
        >>> from graduant.actuarial import synthetic_table, with_selection
        >>> select = with_selection(synthetic_table(), [0.6, 0.8])
        >>> round(float(select.hazard(50, duration=0) / select.hazard(50)), 2)
        0.6
    """
    if table.select_mu is not None:
        raise InputError("The table has select rates of its own. Remove the selection factors.")
    if isinstance(factors, Sequence | np.ndarray):
        by_age = np.tile(np.asarray(factors, dtype=float), (len(table.ages), 1))
    else:
        rows = as_polars(factors, ["duration", "factor"])
        if "age" not in rows.columns or rows["age"].null_count() == rows.height:
            rows = rows.with_columns(age=0)
        given, durations = (whole_numbers(rows[name].to_numpy(), f"{name}s") for name in ("age", "duration"))
        axes = {"age": np.arange(given.min(), given.max() + 1), "duration": np.arange(durations.max() + 1)}
        by_age = nearest_ages(grid(rows, "factor", axes), axes["age"], table.ages)
    if not by_age.size or not np.all(by_age > 0):
        raise InputError("Give a positive selection factor for every duration, at every age of their range.")
    if ages is not None:
        by_age = np.where(((table.ages >= ages[0]) & (table.ages <= ages[1]))[:, None], by_age, np.nan)
    ultimate = np.where(
        np.isinf(table.mu)[..., None] | np.isnan(by_age)[:, None], np.nan, table.mu[..., None]
    )
    if np.isnan(ultimate).all():
        raise InputError("No age of the table would have a select rate. Widen the selection's ages.")
    return replace(table, select_mu=_scaled(table, ultimate, by_age[:, None, :], "Selection"))
