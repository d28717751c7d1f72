"""Complete and abridged life tables from central death rates."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from .arrays import Floats, Ints
from .contingencies import survival, time_lived
from .errors import InputError

USUAL_GROUPS = (0, 1, *range(5, 151, 5))


def default_fractions(ages: Floats) -> Floats:
    """The share of each age group that its dying live: a half, and a tenth in the first year of life."""
    return np.where((ages == 0) & (np.diff(ages, append=np.inf) == 1), 0.1, 0.5)


def life_table(
    ages: ArrayLike, m: ArrayLike, *, fractions: ArrayLike | None = None, radix: float = 100_000
) -> pl.DataFrame:
    """A life table with columns age, width, m, a, q, l, d, L, T and e.

    `ages` are the lower ends of the groups, and the last group is open. While the last rate is zero or
    missing, the open group starts one group lower.

    Args:
        ages: The lower ends of the age groups.
        m: Each group's central death rate.
        fractions: The share of each group that its dying live.
        radix: The survivors at the first age.

    Examples:
        >>> from graduant.actuarial import life_table
        >>> round(life_table([0, 1, 5, 60], [0.004, 0.0002, 0.002, 0.045])["e"][0], 1)
        76.7
    """
    ages, m = np.asarray(ages, dtype=float), np.asarray(m, dtype=float)
    if ages.ndim != 1 or ages.shape != m.shape or np.any(np.diff(ages) <= 0):
        raise InputError("A life table needs rising ages, and one death rate for each.")
    if not (m > 0).any():
        raise InputError("A life table needs at least one positive death rate.")
    a = (
        default_fractions(ages)
        if fractions is None
        else np.broadcast_to(np.asarray(fractions, float), m.shape)
    )
    groups = np.flatnonzero(m > 0)[-1] + 1
    ages = ages[:groups]
    m = m[:groups]
    a = a[: groups - 1]
    if (wrong := ~(np.isfinite(m) & (m >= 0))).any():
        raise InputError(
            f"The death rate at age {ages[wrong][0]:g} is missing or negative. Start the open group below it."
        )
    if not np.all((a >= 0) & (a <= 1)):
        raise InputError("The fraction of an age group lived by those who die in it lies between 0 and 1.")
    n = np.diff(ages)
    q = np.append(np.minimum(n * m[:-1] / (1 + (1 - a) * n * m[:-1]), 1), 1)
    alive = radix * np.cumprod(np.append(1, 1 - q[:-1]))
    dying = alive * q
    lived = np.append(n * (alive[:-1] - (1 - a) * dying[:-1]), alive[-1] / m[-1])
    to_live = np.cumsum(lived[::-1])[::-1]
    return pl.DataFrame(
        {
            "age": ages.astype(np.int64) if np.all(ages % 1 == 0) else ages,
            "width": np.append(n, np.nan),
            "m": m,
            "a": np.append(a, np.nan),
            "q": q,
            "l": alive,
            "d": dying,
            "L": lived,
            "T": to_live,
            "e": np.divide(to_live, alive, out=np.full(groups, np.nan), where=alive > 0),
        }
    ).fill_nan(None)


def hazard_life_table(first_age: int, mu: Floats, *, radix: float = 100_000) -> pl.DataFrame:
    """The complete life table of yearly hazards that end in an infinite one.

    `a` is what a constant hazard implies, so that q and e are exactly those of the mortality table.
    """
    mu = mu[: np.isinf(mu).argmax() + 1]
    alive = radix * survival(mu)[:-1]
    q = -np.expm1(-mu)
    return _from_survivors(first_age + np.arange(len(mu)), alive, alive * q, alive * time_lived(mu))


def abridged(complete: pl.DataFrame, starts: ArrayLike | None = None) -> pl.DataFrame:
    """Gather a life table's rows into groups, by default 0, 1-4, 5-9 and so on. l and e keep their values."""
    ages = complete["age"].to_numpy()
    rows = _group_starts(ages, starts)
    dying, lived = (np.add.reduceat(complete[name].to_numpy(), rows) for name in "dL")
    return _from_survivors(ages[rows], complete["l"].to_numpy()[rows], dying, lived)


def observed_life_table(
    ages: ArrayLike,
    deaths: ArrayLike,
    exposure: ArrayLike,
    *,
    starts: ArrayLike | None = None,
    open_age: int | None = None,
    fractions: Mapping[int, float] | None = None,
    end: int | None = None,
) -> pl.DataFrame:
    """The life table of deaths and central exposure, on their own ages or added into groups with these `starts`.

    The open group takes in all older ages. It starts lower while it has no deaths, or a group below it has
    no exposure. With `end`, the last group is closed and ends at that age, and so do T and e.
    """
    ages = np.asarray(ages)
    counts = np.array([deaths, exposure], dtype=float)
    rows = np.arange(len(ages)) if starts is None else _group_starts(ages, starts)
    if open_age is not None:
        if open_age not in ages:
            raise InputError(
                f"No age group starts at {open_age}, so the open group cannot. Choose one that does."
            )
        rows = np.append(rows[ages[rows] < open_age], np.searchsorted(ages, open_age))
    if (missing := ~np.isfinite(counts).all(axis=0)).any():
        raise InputError(f"Deaths or exposure are missing at age {ages[missing][0]}. Choose another year.")
    died, lived = np.add.reduceat(counts, rows, axis=1)
    while len(rows) > 1 and not (died[-1] > 0 and lived.min() > 0):
        rows = rows[:-1]
        died, lived = np.add.reduceat(counts, rows, axis=1)
    if not died[-1] > 0:
        raise InputError("A life table needs some deaths. Choose another year.")
    shares = default_fractions(ages[rows])
    for age, share in (fractions or {}).items():
        shares[ages[rows] == age] = share
    if end is None:
        return life_table(ages[rows], died / lived, fractions=shares)
    # The group past the end only closes the one before it.
    rates = np.append(died / lived, 1.0)
    table = life_table(np.append(ages[rows], end), rates, fractions=np.append(shares, 0.5)).head(-1)
    to_live = pl.col("L").cum_sum(reverse=True)
    return table.with_columns(T=to_live, e=pl.when(pl.col("l") > 0).then(to_live / pl.col("l")))


def _group_starts(ages: Floats, starts: ArrayLike | None) -> Ints:
    """The rows at which groups start. The first row always does; starts outside the ages are left out."""
    wanted = np.asarray(USUAL_GROUPS if starts is None else starts)
    inside = wanted[(wanted > ages[0]) & (wanted <= ages[-1])]
    if starts is not None and not np.isin(inside, ages).all():
        raise InputError(
            f"A group is to start at age {np.setdiff1d(inside, ages)[0]}, inside one of the data's own. "
            "Start the groups where the data's do."
        )
    return np.flatnonzero(np.isin(ages, inside) | (ages == ages[0]))


def _from_survivors(ages: Floats | Ints, alive: Floats, dying: Floats, lived: Floats) -> pl.DataFrame:
    widths = np.append(np.diff(ages), np.nan)
    to_live = np.cumsum(lived[::-1])[::-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "m": np.where(lived > 0, dying / lived, np.nan),
            "a": np.where(dying > 0, (lived / widths - (alive - dying)) / dying, np.nan),
            "q": dying / alive,
            "l": alive,
            "d": dying,
            "L": lived,
            "T": to_live,
            "e": to_live / alive,
        }
    return pl.DataFrame({"age": ages, "width": widths, **columns}).fill_nan(None)
