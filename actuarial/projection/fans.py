"""Intervals around a projection: of q in every cell, of the years lived in old age, and of its indices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..contingencies import annuity_value
from .forecast import Projection

# The limits of the central 95%, 80% and 50% intervals.
QUANTILES = {"p025": 0.025, "p100": 0.1, "p250": 0.25, "p750": 0.75, "p900": 0.9, "p975": 0.975}
PENSION_AGE = 65


def old_age(ages: Ints) -> int:
    """The age from which years lived are counted: 65, or the lowest age where 65 is not among them."""
    return PENSION_AGE if PENSION_AGE in ages else int(ages[0])


def years_lived(mu: Floats, ages: Ints) -> Floats:
    """Each year's period life expectancy from `old_age`, cut off where the ages end, so that no closure enters."""
    return annuity_value(np.swapaxes(mu[..., ages >= old_age(ages), :], -1, -2), 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Fans:
    """Frames by year, each with `central`, `observed` and the columns of `QUANTILES` (null where certain).

    `q` is also by single age, even of a fit to age groups, and `indices` by index. `strays` counts the
    paths on which some q left (0, 1).
    """

    q: pl.DataFrame
    years_lived: pl.DataFrame
    indices: pl.DataFrame
    simulations: int
    strays: int

    def __repr__(self) -> str:
        return f"Fans(to {self.q['year'].max()}, {self.simulations:,} paths, {self.strays:,} outside (0, 1))"


def fans(projection: Projection, simulations: int = 1000, *, seed: int | np.random.Generator = 0) -> Fans:
    """Simulate a projection. One without a measure of its error gives its central values only."""
    years, fit = projection.years, projection.fit
    single = fit.single_ages
    ages = single.ages
    central = single.of(projection.mu)
    rng = np.random.default_rng(seed)
    later = years > projection.base_year
    crude = np.full(projection.mu.shape, np.nan)
    crude[:, : len(fit.surface.years)] = fit.experience.as_kind("central").rates
    crude = single.of(crude)
    q_paths = lived_paths = None
    strays = 0
    if projection.stochastic and later.any():
        # Single precision halves the memory, and is far finer than the sampling error of a quantile.
        q_paths = np.empty((len(ages), int(later.sum()), simulations), dtype=np.float32)
        lived_paths = np.empty(q_paths.shape[1:])
        done = 0
        for block in projection.simulations(simulations, rng):
            mu = single.of(block[..., later])
            place = slice(done, done + len(block))
            q_paths[..., place] = np.moveaxis(-np.expm1(-mu), 0, -1)
            lived_paths[:, place] = years_lived(mu, ages).T
            strays += int((~((mu > 0) & (mu < np.inf))).any(axis=(1, 2)).sum())
            done += len(block)
    q = _fan(years, later, -np.expm1(-central), -np.expm1(-crude), q_paths)
    return Fans(
        q.insert_column(0, pl.Series("age", np.repeat(ages, len(years)))),
        _fan(years, later, years_lived(central, ages), years_lived(crude, ages), lived_paths),
        _index_fans(projection, later, simulations, rng),
        0 if q_paths is None else simulations,
        strays,
    )


def _index_fans(
    projection: Projection, later: np.ndarray, count: int, rng: np.random.Generator
) -> pl.DataFrame:
    years = projection.years
    given = projection.assumptions
    period = projection.period
    if period is None:
        names = ()
        central = np.zeros((0, len(years)))
        paths = None
    else:
        names = projection.surface.index_names
        central = period.central
        paths = np.moveaxis(period.simulate(count, rng, given.errors, given.bayesian)[..., later], 0, -1)
    rows = _fan(years, later, central, np.full(central.shape, np.nan), paths)
    return rows.insert_column(0, pl.Series("index", [name for name in names for _ in years], pl.String))


def _fan(
    years: Ints, later: np.ndarray, central: Floats, observed: Floats, paths: np.ndarray | None
) -> pl.DataFrame:
    """Rows for values [..., year], from paths [..., later year, simulation]."""
    limits = np.full((len(QUANTILES), *central.shape), np.nan)
    if paths is not None and paths.size:
        paths.sort(axis=-1)
        limits[..., later] = np.quantile(paths, list(QUANTILES.values()), axis=-1, overwrite_input=True)
    columns = {"central": central, "observed": observed, **dict(zip(QUANTILES, limits, strict=True))}
    year = np.broadcast_to(years, central.shape).ravel()
    return pl.DataFrame({"year": year, **{name: each.ravel() for name, each in columns.items()}}).fill_nan(
        None
    )
