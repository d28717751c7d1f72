"""Trend risk: specimen annuities and a portfolio, valued on each simulated projection."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..arrays import Floats, Ints
from ..contingencies import annuity_value
from ..errors import FitError, InputError
from ..experience import Experience
from ..finishing.closures import Closure, closure
from ..interest import Interest, YieldCurve
from ..population.li_lee import LiLee
from ..projection.forecast import Projection
from .blocks import Simulation, generator
from .li_lee_year import LiLeeNextYear
from .one_year import NextYear, require_stochastic
from .quantiles import Subject
from .revaluation import BATCH, Revaluation
from .valuation import Book


class TrendRisk(Simulation):
    """Over `one_year`, by refitting with a simulated year added, or over the `run_off`, on whole paths.

    `projections` holds one projection, or one for each sex, and `closures` a closure's name, or one closure for
    each. Specimens are annuities of 1 a year (`annuity` has their timing, frequency and escalation) at `ages`, on
    1 January after the last fitted year. A `portfolio` keeps its own table, which moves in proportion to the
    closed projection of its sex.

    Args:
        projections: One projection, or one for each sex.
        interest: An annual effective rate, or a `YieldCurve`.
        ages: The ages of the specimen annuities.
        closures: A closure's name, or one closure for each projection.
        horizon: `one_year` or `run_off`.
        annuity: The specimens' timing, frequency and escalation.
        portfolio: A `Book` to revalue in each simulation.
        sex_correlation: The correlation of the sexes' innovations; by default estimated.
        seed: The seed of the simulations.

    Examples:
        >>> from graduant.actuarial import TrendRisk, fit_population, project, synthetic_experience
        >>> projection = project(fit_population(synthetic_experience()), 2085)
        >>> risk = TrendRisk(projection, interest=0.02, ages=[70]).capital(1_000)
        >>> 0 < risk["capital"][0] < 0.1 * risk["best_estimate"][0]
        True
    """

    def __init__(
        self,
        projections: Projection | Sequence[Projection],
        *,
        interest: Interest,
        ages: Sequence[int] = (),
        closures: str | Sequence[Closure] = "kannisto",
        horizon: Literal["one_year", "run_off"] = "one_year",
        annuity: Mapping[str, Any] | None = None,
        portfolio: Book | Revaluation | None = None,
        sex_correlation: float | None = None,
        seed: int = 0,
    ) -> None:
        projections = [projections] if isinstance(projections, Projection) else list(projections)
        if horizon not in ("one_year", "run_off"):
            raise InputError(f"The horizon is 'one_year' or 'run_off', not {horizon!r}.")
        if not len(ages) and portfolio is None:
            raise InputError("Trend risk needs something to value. Give specimen ages, or a portfolio.")
        if len({each.fit.experience.sex for each in projections}) < len(projections):
            raise InputError("Give one projection for each sex.")
        if isinstance(portfolio, Book):
            portfolio = Revaluation.of(portfolio)
        if isinstance(closures, str):
            closures = [closure(closures, each.fit.experience.sex) for each in projections]
        self.ages = list(ages)
        self.interest = interest
        self.annuity = dict(annuity or {})
        self.portfolio = portfolio
        self.seed = seed
        self.horizon = horizon
        self.futures = [
            _Future(each, closing, horizon, self.ages, portfolio)
            for each, closing in zip(projections, closures, strict=True)
        ]
        self.errors = _Errors(projections, horizon, sex_correlation, portfolio is not None, seed)
        self.sex_correlation = self.errors.correlation
        self.subjects = [
            Subject(horizon, future.sex, age, float(value))
            for future in self.futures
            for age, value in zip(self.ages, self._specimens(future, future.central[None])[0], strict=True)
        ]
        if portfolio:
            self.subjects.append(Subject(horizon, None, None, portfolio.best_estimate))
            self.follows = {table: self._future_of(portfolio.groups[table][0]) for table in portfolio.tables}

    def _future_of(self, sex: str | None) -> int:
        """The place of the projection that a portfolio's table of this sex follows."""
        sexes = [future.sex for future in self.futures]
        if sex not in sexes and "total" in sexes:
            return sexes.index("total")
        if sex not in sexes:
            raise InputError(
                f"The portfolio has {sex or 'unisex'} rates for lives or spouses, but only "
                f"{' and '.join(map(str, sexes))} rates are projected. Fit the population for both sexes."
            )
        return sexes.index(sex)

    @property
    def facts(self) -> dict[str, Any]:
        projection = self.futures[0].projection
        return {
            "sex_correlation": self.sex_correlation
            if len(self.futures) > 1 and not self.errors.joint
            else None,
            "errors": projection.assumptions.errors,
            "annuity": {"timing": "continuous", "frequency": 1, "escalation": 0} | self.annuity
            if self.ages
            else None,
            "interest": None if isinstance(self.interest, YieldCurve) else self.interest,
            "fitted_to": int(projection.fit.surface.years[-1]),
            "valued_in": self.portfolio and int(self.portfolio.years[0]),
            "down_weighted": int(projection.fit.surface.years[-1]) - projection.base_year,
        }

    def _specimens(self, future: _Future, closed: Floats) -> Floats:
        values = np.empty((len(closed), len(self.ages)))
        for place, age in enumerate(self.ages):
            # The final age ends the life at once, so only an annuity in advance is paid there.
            steps = np.arange(future.ages[-1] - age + (self.annuity.get("timing") == "advance"))
            path = closed[:, age - future.ages[0] + steps, np.minimum(steps, closed.shape[-1] - 1)]
            values[:, place] = annuity_value(path, self.interest, **self.annuity)
        return values

    def _closed(self, index: int, size: int, refits: Floats | None = None) -> Iterator[list[Floats]]:
        """The block's hazards for each sex, a batch of simulations at a time."""
        own: Sequence[Floats | None] = [None] * len(self.futures)
        if refits is not None:
            sizes = [future.next_year.refit_size for future in self.futures if future.next_year]
            own = np.split(refits[:, 1:], np.cumsum(sizes)[:-1], axis=1)
        streams = [
            future.closed(size, rng, given)
            for future, rng, given in zip(self.futures, self.errors.generators(index), own, strict=True)
        ]
        return _in_step(streams, BATCH if self.portfolio else 1)

    def portfolio_changes(self, index: int, size: int) -> dict[int, np.ndarray]:
        """The block's relative changes in each of the portfolio's tables, by age, year and simulation."""
        batches = [
            [future.change(mu) for future, mu in zip(self.futures, closed, strict=True)]
            for closed in self._closed(index, size)
        ]
        moves = [np.concatenate(parts, axis=-1) for parts in zip(*batches, strict=True)]
        return {table: moves[place] for table, place in self.follows.items()}

    def block(self, index: int, size: int) -> Floats:
        return self._valued(self._closed(index, size))

    def block_from(self, index: int, earlier: Floats) -> Floats:
        """The same values, from the block of `TrendRefits`."""
        return self._valued(self._closed(index, len(earlier), earlier))

    def _valued(self, batches: Iterator[list[Floats]]) -> Floats:
        rows = []
        for closed in batches:
            values = [self._specimens(*pair) for pair in zip(self.futures, closed, strict=True)]
            if self.portfolio:
                moves = [future.change(mu) for future, mu in zip(self.futures, closed, strict=True)]
                changes = {table: moves[place] for table, place in self.follows.items()}
                values.append(self.portfolio.values(changes)[:, None])
            rows.append(np.hstack(values))
        return np.concatenate(rows)

    def __repr__(self) -> str:
        return f"TrendRisk({self.futures[0].projection.fit.model}, {self.horizon}, {len(self.subjects)} subjects)"


class TrendRefits(Simulation):
    """What one-year trend risk draws and refits, which no interest rate, closure or table can change.

    A row has each sex's refit in turn, after a zero that keeps it from being empty. `of_portfolio` says whether the
    sexes are to be valued together.
    """

    def __init__(
        self, projections: Sequence[Projection], sex_correlation: float | None, of_portfolio: bool, seed: int
    ) -> None:
        self.next_years = [_next_year(each) for each in projections]
        self.errors = _Errors(projections, "one_year", sex_correlation, of_portfolio, seed)
        self.subjects = []

    def block(self, index: int, size: int) -> Floats:
        years = zip(self.next_years, self.errors.generators(index), strict=True)
        return np.hstack(
            [np.zeros((size, 1)), *(each.draw_refits(size, rng) for each, rng in years if each.refit_size)]
        )


class _Errors:
    """The random numbers of each sex, correlated as a portfolio needs them."""

    def __init__(
        self,
        projections: Sequence[Projection],
        horizon: str,
        correlation: float | None,
        of_portfolio: bool,
        seed: int,
    ) -> None:
        self.sexes = [each.fit.experience.sex for each in projections]
        self.horizon = horizon
        self.seed = seed
        self.correlation = correlation
        # Each sex then draws the whole system, so the same normals give them one future with the model's covariance.
        self.joint = all(isinstance(each.surface, LiLee) and each.surface.other_sex for each in projections)
        if self.joint:
            self.correlation = 1.0
        elif correlation is None and of_portfolio and len(projections) == 2:
            self.correlation = correlation_of_changes(*(each.fit for each in projections))

    def generators(self, block: int) -> Iterator[np.random.Generator]:
        for place, sex in enumerate(self.sexes):
            rng = generator(self.seed, f"trend {self.horizon} {sex}", block)
            if self.correlation is not None:
                common = generator(self.seed, f"trend {self.horizon}", block)
                rng = _Correlated(rng, common, self.correlation if place else 1.0)
            yield rng


def _next_year(projection: Projection) -> NextYear:
    refitting = LiLeeNextYear if isinstance(projection.surface, LiLee) else NextYear
    return refitting(projection.risk_model)


class _Future:
    """One sex's closed hazards from the year after the fit: the central ones, and simulated ones."""

    def __init__(
        self,
        projection: Projection,
        closing: Closure,
        horizon: str,
        ages: list[int],
        book: Revaluation | None,
    ) -> None:
        require_stochastic(projection)
        self.projection = projection
        self.closing = closing
        self.sex = projection.fit.experience.sex
        self.known = len(projection.fit.surface.years)
        self.single = projection.fit.single_ages
        self.ages = closing.ages(self.single.ages)
        first = int(projection.years[self.known])
        if outside := [age for age in ages if not self.ages[0] <= age < self.ages[-1]]:
            raise InputError(
                f"The specimen age {outside[0]} is outside the closed rates, which run from {self.ages[0]} to "
                f"{self.ages[-1] - 1}. Choose an age among them, or fit more ages."
            )
        last = max(
            [first + int(self.ages[-1]) - age - 1 for age in ages] + [book.last_year if book else first]
        )
        if last > projection.years[-1]:
            raise InputError(f"The projection ends in {projection.years[-1]}. Carry it on to {last}.")
        self.years: Ints = np.arange(first, last + 1)
        self.span = slice(self.known, self.known + len(self.years))
        self.central = closing.apply(
            self.single.of(projection.mu[:, self.span]), self.single.ages, self.years
        )
        self.next_year = _next_year(projection) if horizon == "one_year" else None
        # An overlay or a long-term rate stays as it is while the model behind it is refitted.
        self.adjustment = None
        if projection.risk_model is not projection:
            self.adjustment = (projection.mu / projection.risk_model.mu)[:, self.span]
        if book:
            if book.years[0] < first - 1:
                raise InputError(
                    f"The population is fitted up to {first - 1}, after the valuation in {book.years[0]}, so those "
                    "years would carry no trend risk. End the fitted years by the valuation, or value later."
                )
            rows = np.clip(book.ages, self.ages[0], self.ages[-1] - 1) - self.ages[0]
            columns = np.clip(book.years, first, last) - first
            self.cells = rows[:, None] * len(self.years) + columns
            self.unmoved = book.years < first

    def closed(self, count: int, rng: np.random.Generator, refits: Floats | None) -> Iterator[Floats]:
        if self.next_year:
            if refits is not None and refits.size:
                batches = self.next_year.refitted_hazards(refits, len(self.years))
            else:
                batches = self.next_year.simulations(count, rng, len(self.years))
            if (adjustment := self.adjustment) is not None:
                batches = (mu * adjustment for mu in batches)
        else:
            batches = (mu[..., self.span] for mu in self.projection.simulations(count, rng))
        return (
            closed_or_failed(self.closing, self.single.of(mu), self.single.ages, self.years) for mu in batches
        )

    def change(self, closed: Floats) -> np.ndarray:
        """The relative change in the hazards, by the portfolio's ages and years, and then by simulation."""
        moved = (closed[:, :-1] / self.central[:-1] - 1).reshape(len(closed), -1)
        change = np.ascontiguousarray(moved.T, dtype=np.float32)[self.cells]
        change[:, self.unmoved] = 0
        return change


def closed_or_failed(closing: Closure, mu: Floats, ages: Ints, years: Ints | None) -> Floats:
    """Close a batch of simulated rates. One that cannot be closed is NaN, and so counts as failed."""
    try:
        with np.errstate(all="ignore"):
            return closing.apply(mu, ages, years)
    except (FitError, InputError):
        if len(mu) == 1:
            return np.full((*mu.shape[:-2], len(closing.ages(ages)), mu.shape[-1]), np.nan)
    return np.concatenate([closed_or_failed(closing, half, ages, years) for half in np.array_split(mu, 2)])


def _in_step(streams: list[Iterator[Floats]], least: int) -> Iterator[list[Floats]]:
    """Equally many simulations from each stream, whose batches may differ in size: a multiple of `least` if any."""
    held: list[list[Floats]] = [[] for _ in streams]
    while True:
        for batches, stream in zip(held, streams, strict=True):
            while sum(map(len, batches)) < least and (batch := next(stream, None)) is not None:
                batches.append(batch)
        if not all(held):
            return
        joined = [np.concatenate(batches) if len(batches) > 1 else batches[0] for batches in held]
        count = min(map(len, joined))
        count = count // least * least or count
        yield [each[:count] for each in joined]
        held = [[each[count:]] if len(each) > count else [] for each in joined]


class _Correlated(np.random.Generator):
    """Its normal draws have a given correlation with those of `common`; its other draws are its own."""

    def __init__(self, own: np.random.Generator, common: np.random.Generator, correlation: float) -> None:
        super().__init__(own.bit_generator)
        self.common = common
        self.correlation = correlation

    def standard_normal(self, size: Any = None, *_: Any, **__: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        # A child for each call keeps the sexes in step even where their shapes differ.
        shared = self.common.spawn(1)[0].standard_normal(size)
        return self.correlation * shared + np.sqrt(1 - self.correlation**2) * super().standard_normal(size)


def correlation_of_changes(*fits: Any) -> float:
    """Between two fits' yearly changes in the log of their age-standardised death rates; 1 if they share an index."""
    if all(set(fit.options.get("strata", ())) == {"male", "female"} for fit in fits):
        return 1.0
    changes = []
    for fit in fits:
        data: Experience = fit.experience
        standard = np.where(data.observed, data.exposure, 0).mean(axis=1)[:, None]
        rates = np.where(data.observed, data.rates, fit.mu)
        full = fit.weights.max(axis=0) == fit.weights.max()
        with np.errstate(divide="ignore", invalid="ignore"):
            changes.append(np.diff(np.where(full, np.log((standard * rates).sum(axis=0)), np.nan)))
    if not np.array_equal(fits[0].surface.years, fits[1].surface.years):
        raise InputError("The sexes are fitted on different years. Fit the same, or give sex_correlation.")
    known = np.isfinite(changes).all(axis=0)
    if known.sum() < 5:
        raise InputError("Too few years show how the sexes move together. Give sex_correlation.")
    return float(np.corrcoef(np.array(changes)[:, known])[0, 1])
