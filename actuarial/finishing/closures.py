"""Close a table at the old ages, where the data runs out.

Hazards are arrays [..., age, year], so one call closes a whole batch of simulated tables.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal

import numpy as np

from ..arrays import Floats, Ints
from ..errors import FitError, InputError
from ..experience import Experience
from ..table import MortalityTable
from .old_age_laws import fit_makeham, kannisto_slope, stationary_exposure


@dataclass(frozen=True, eq=False, kw_only=True)
class Closure(ABC):
    """Ages up to `join_age` keep their rates, older ones follow a curve, and q is 1 at `final_age`."""

    title: ClassVar[str]
    usual_join: ClassVar[int] = 150
    join_age: int | None = None
    final_age: int = 120

    def join(self, ages: Ints) -> int:
        """The last age that keeps its rate: by default the method's usual one, or the last there is."""
        last = min(int(ages[-1]), self.final_age - 1)
        join = min(self.usual_join, last) if self.join_age is None else self.join_age
        if not ages[0] <= join <= last:
            raise InputError(
                f"The closure joins at age {join}, but the rates cover ages {ages[0]}-{ages[-1]} and the final "
                f"age is {self.final_age}. Choose a join_age within the rates, below the final age."
            )
        return join

    def ages(self, ages: Ints) -> Ints:
        """The ages of the closed table."""
        return np.arange(ages[0], self.final_age + 1)

    def apply(self, mu: Floats, ages: Ints, years: Ints | None = None) -> Floats:
        """Closed hazards [..., age, year] on `self.ages(ages)`; infinite at the final age."""
        join = self.join(ages)
        kept = join - ages[0] + 1
        closed = np.empty((*mu.shape[:-2], self.final_age - ages[0] + 1, mu.shape[-1]))
        closed[..., :kept, :] = mu[..., :kept, :]
        closed[..., -1, :] = np.inf
        if join + 1 < self.final_age:
            beyond = np.arange(1.0, self.final_age - join)[:, None]
            closed[..., kept:-1, :] = self._tail(mu, ages, years, mu[..., kept - 1 : kept, :], beyond)
        return closed

    def close(self, table: MortalityTable) -> MortalityTable:
        """The closed table. An old closure's q = 1 is dropped first, and select rates end at the join."""
        ages = open_ages(table)
        mu = self.apply(table.mu[: len(ages)], ages, table.years)
        select = None
        if table.select_mu is not None:
            kept = self.join(ages) - ages[0] + 1
            select = np.full((*mu.shape, table.select_mu.shape[2]), np.nan)
            select[:kept] = table.select_mu[:kept]
        return replace(table, ages=self.ages(ages), mu=mu, select_mu=select)

    @abstractmethod
    def _tail(self, mu: Floats, ages: Ints, years: Ints | None, anchor: Floats, beyond: Floats) -> Floats:
        """The hazards `beyond` years above the join, at which the hazard is `anchor`."""


def open_ages(table: MortalityTable) -> Ints:
    """The ages below the first at which q is 1."""
    certain = np.flatnonzero(np.isinf(table.mu).any(axis=1))
    if 0 in certain:
        raise InputError(
            f"The table starts with q = 1, at age {table.ages[0]}. Check its rates and their unit."
        )
    return table.ages[: certain[0]] if certain.size else table.ages


@dataclass(frozen=True, eq=False, kw_only=True)
class Flat(Closure):
    """The hazard of the joining age holds at every older one."""

    title = "a flat hazard"

    def _tail(self, mu: Floats, ages: Ints, years: Ints | None, anchor: Floats, beyond: Floats) -> Floats:
        return anchor


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(Closure):
    """A closure whose curve is fitted, year by year, on a range of ages."""

    usual_fit: ClassVar[tuple[int, int]]
    fewest: ClassVar[int] = 3
    fit_ages: tuple[int, int] | None = None

    def fitted_on(self, ages: Ints) -> tuple[int, int]:
        """The ages fitted. Where the rates end early, the usual range starts lower, so as to keep 11 ages."""
        first, last = int(ages[0]), int(ages[-1])
        low, high = self.fit_ages or (
            max(min(self.usual_fit[0], last - 10), first),
            min(self.usual_fit[1], last),
        )
        if low < ages[0] or high > ages[-1] or high - low + 1 < self.fewest:
            raise InputError(
                f"The closure is fitted on ages {low}-{high}, but the rates cover {ages[0]}-{ages[-1]}. "
                f"Give fit_ages with at least {self.fewest} ages among them."
            )
        return low, high

    def _sample(self, mu: Floats, ages: Ints) -> tuple[Floats, Floats]:
        """The fitted ages as a column, counted from the join, and their hazards."""
        low, high = self.fitted_on(ages)
        rates = mu[..., low - ages[0] : high - ages[0] + 1, :]
        if not np.all((rates > 0) & (rates < np.inf)):
            raise FitError(f"A q at ages {low}-{high} is 0 or 1, so no closure fits there. Change fit_ages.")
        return np.arange(low, high + 1.0)[:, None] - self.join(ages), rates

    def _rising(self, slope: Floats, ages: Ints) -> Floats:
        if not np.all(slope > 0):
            low, high = self.fitted_on(ages)
            raise FitError(
                f"Mortality does not rise over ages {low}-{high} in every year, so {self.title} would fall with "
                "age. Choose other fit_ages or another closure, or end the table in an earlier year."
            )
        return slope


@dataclass(frozen=True, eq=False, kw_only=True)
class Kannisto(Fitted):
    """logit mu is linear in age, and passes through the rate at the join.

    With `slope="rates"` each year's slope is fitted to that year's rates. Otherwise it is fitted to the
    `observed` deaths of each year, and after the last is `constant` or `projected` on its linear trend, which
    `half_time` damps. Years of less weight count less in the trend and in the constant.

    With `estimator="least_squares"` the line is fitted to each year's logit mu, and is not anchored at the join.
    """

    title = "Kannisto's curve"
    usual_join = 95
    usual_fit = (80, 95)
    slope: Literal["rates", "constant", "projected"] = "rates"
    estimator: Literal["poisson", "least_squares"] = "poisson"
    half_time: float | None = None
    observed: Experience | None = None
    year_weights: Floats | None = None

    def __post_init__(self) -> None:
        if self.slope not in ("rates", "constant", "projected"):
            raise InputError(f"Kannisto's slope is rates, constant or projected, not {self.slope!r}.")
        if self.estimator not in ("poisson", "least_squares"):
            raise InputError(f"Kannisto's estimator is poisson or least_squares, not {self.estimator!r}.")
        if self.estimator == "least_squares" and self.slope != "rates":
            raise InputError("Least squares fits each year's rates. Remove the slope, or the estimator.")
        if (self.slope == "rates") != (self.observed is None):
            raise InputError(
                "Give `observed` deaths and exposure with a constant or projected slope, and only then."
            )
        if self.half_time is not None and (self.slope != "projected" or not self.half_time > 0):
            raise InputError("A half_time is positive, and damps a projected slope only.")

    def fitted_on(self, ages: Ints) -> tuple[int, int]:
        return super().fitted_on(ages if self.observed is None else self.observed.ages)

    def slopes(self, mu: Floats, ages: Ints, years: Ints | None) -> Floats:
        """The slope of logit mu, as [..., 1, year]."""
        if self.estimator == "least_squares":
            return self._least_squares(mu, ages)[1]
        if self.observed is None:
            x, rates = self._sample(mu, ages)
            return self._rising(kannisto_slope(x, rates, stationary_exposure(rates)), ages)
        if years is None:
            raise InputError("A slope from observed deaths needs a table by year. Use slope: rates.")
        data = self.observed.as_kind("central").subset(ages=self.fitted_on(ages))
        data.require_single_ages("Kannisto's curve")
        exposure = np.where(data.observed, data.exposure, 0)
        weights = np.ones(len(data.years)) if self.year_weights is None else self.year_weights
        known = ((data.observed & (data.deaths > 0)).sum(axis=0) >= self.fewest) & (weights > 0)
        if known.sum() < (3 if self.slope == "projected" else 1):
            raise FitError(
                "Too few years have deaths at the closure's fit_ages. Lower them, or use slope: rates."
            )
        x = (data.ages - data.ages.mean())[:, None]
        found = kannisto_slope(x, np.nan_to_num(data.rates)[:, known], exposure[:, known])[0]
        seen = data.years[known]
        weights = weights[known]
        last = data.years[-1]
        if self.slope == "constant":
            future = found[weights == weights.max()][-1]
        else:
            trend, level = np.polyfit(seen - last, found, 1, w=np.sqrt(weights))
            steps = np.arange(1, max(years[-1] - last, 0) + 1)
            elapsed = np.append(0, np.cumsum(1 / (1 + steps / (self.half_time or np.inf))))
            future = level + trend * elapsed[np.maximum(years - last, 0)]
        return self._rising(np.where(years <= last, np.interp(years, seen, found), future)[None], ages)

    def _least_squares(self, mu: Floats, ages: Ints) -> tuple[Floats, Floats]:
        """The line's logit mu at the join, and its slope."""
        x, rates = self._sample(mu, ages)
        if not np.all(rates < 1):
            raise FitError(
                "Kannisto's hazard stays under 1, but one at the closure's fit_ages does not. Lower them."
            )
        logits = np.log(rates / (1 - rates))
        centred = x - x.mean()
        slope = self._rising(centred.T @ logits / (centred**2).sum(), ages)
        return logits.mean(axis=-2, keepdims=True) - slope * x.mean(), slope

    def _tail(self, mu: Floats, ages: Ints, years: Ints | None, anchor: Floats, beyond: Floats) -> Floats:
        if self.estimator == "least_squares":
            level, slope = self._least_squares(mu, ages)
            return 1 / (1 + np.exp(-level - slope * beyond))
        if not np.all((anchor > 0) & (anchor < 1)):
            raise FitError(
                f"Kannisto's hazard stays between 0 and 1, but the one at the joining age {self.join(ages)} does "
                "not. Join at a younger age."
            )
        return 1 / (1 + np.exp(self.slopes(mu, ages, years) * -beyond) * ((1 - anchor) / anchor))


@dataclass(frozen=True, eq=False, kw_only=True)
class DenuitGoderniaux(Fitted):
    """log q = theta (omega - x)^2, by least squares. It is not anchored; `blend` spreads its step over ages."""

    title = "Denuit and Goderniaux's curve"
    usual_join = 85
    usual_fit = (75, 150)
    final_age: int = 130
    omega: int = 130
    blend: int = 0

    def __post_init__(self) -> None:
        if self.final_age > self.omega:
            raise InputError(f"q reaches 1 at omega, {self.omega}. The final age cannot be higher.")

    def _log_q(self, mu: Floats, ages: Ints, beyond: Floats) -> Floats:
        x, rates = self._sample(mu, ages)
        left = self.omega - self.join(ages)
        squares = (left - x) ** 2
        theta = (squares * np.log(-np.expm1(-rates))).sum(axis=-2, keepdims=True) / (squares**2).sum()
        return theta * (left - beyond) ** 2

    def _tail(self, mu: Floats, ages: Ints, years: Ints | None, anchor: Floats, beyond: Floats) -> Floats:
        return -np.log1p(-np.exp(self._log_q(mu, ages, beyond)))

    def apply(self, mu: Floats, ages: Ints, years: Ints | None = None) -> Floats:
        closed = super().apply(mu, ages, years)
        kept = self.join(ages) - ages[0] + 1
        if not 0 <= self.blend <= kept:
            raise InputError(
                f"The closure can blend over at most the {kept} ages up to the join. Blend less."
            )
        if self.blend:
            rows = np.s_[..., kept - self.blend : kept, :]
            rank = np.arange(1.0, self.blend + 1)[:, None]
            curve = self._log_q(mu, ages, rank - self.blend)
            share = rank / self.blend
            closed[rows] = -np.log1p(-((-np.expm1(-closed[rows])) ** (1 - share)) * np.exp(share * curve))
        return closed


@dataclass(frozen=True, eq=False, kw_only=True)
class CoaleKisker(Fitted):
    """log mu is quadratic: it leaves the join at the slope fitted around it, and meets a target hazard.

    Past its peak the hazard is held, where the quadratic would turn down.
    """

    title = "Coale and Kisker's curve"
    usual_join = 84
    usual_fit = (81, 88)
    target_age: int = 110
    target_hazard: float = 1.0

    def fitted_on(self, ages: Ints) -> tuple[int, int]:
        if self.fit_ages is not None:
            return super().fitted_on(ages)
        join = self.join(ages)
        around = max(join - 3, int(ages[0])), min(join + 4, int(ages[-1]))
        return replace(self, fit_ages=around).fitted_on(ages)

    def _tail(self, mu: Floats, ages: Ints, years: Ints | None, anchor: Floats, beyond: Floats) -> Floats:
        span = self.target_age - self.join(ages)
        if span < 2 or not np.all((anchor > 0) & (anchor < self.target_hazard)):
            raise InputError(
                f"The target, a hazard of {self.target_hazard:g} at age {self.target_age}, must lie above the "
                f"hazard at the joining age {self.join(ages)}, and two or more ages on. Raise it, or join earlier."
            )
        x, rates = self._sample(mu, ages)
        x = x - x.mean()
        slope = self._rising((x * np.log(rates)).sum(axis=-2, keepdims=True) / (x**2).sum(), ages)
        bend = (np.log(self.target_hazard / anchor) - span * slope) / (span * (span - 1))
        return anchor * np.exp(np.maximum.accumulate(slope * beyond + bend * beyond * (beyond - 1), axis=-2))


@dataclass(frozen=True, eq=False, kw_only=True)
class GompertzMakehamClosure(Fitted):
    """a + b c^x by Poisson likelihood, scaled to pass through the rate at the join."""

    title = "the Gompertz-Makeham curve"
    usual_join = 90
    usual_fit = (65, 90)
    fewest = 5

    def _clock(self, x: Floats) -> Floats:
        return x

    def _tail(self, mu: Floats, ages: Ints, years: Ints | None, anchor: Floats, beyond: Floats) -> Floats:
        x, rates = self._sample(mu, ages)
        a, b, slope = fit_makeham(self._clock(x), rates, stationary_exposure(rates))
        self._rising(np.minimum(np.minimum(b, a + b), slope), ages)
        return anchor * (a + b * np.exp(slope * self._clock(beyond))) / (a + b)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModifiedGompertzMakeham(GompertzMakehamClosure):
    """Above the join x0, age counts as x0 + log(1 + d (x - x0)) / d, where d is the `deceleration`."""

    title = "the modified Gompertz-Makeham curve"
    usual_join = 85
    deceleration: float = 0.0

    def __post_init__(self) -> None:
        if not self.deceleration > 0:
            raise InputError(
                "The modified Gompertz-Makeham closure needs a positive deceleration, such as 0.01."
            )

    def _clock(self, x: Floats) -> Floats:
        return np.minimum(x, 0) + np.log1p(self.deceleration * np.maximum(x, 0)) / self.deceleration


CLOSURES: dict[str, type[Closure]] = {
    "flat": Flat,
    "kannisto": Kannisto,
    "denuit_goderniaux": DenuitGoderniaux,
    "coale_kisker": CoaleKisker,
    "gompertz_makeham": GompertzMakehamClosure,
    "modified_gompertz_makeham": ModifiedGompertzMakeham,
}


def closure(method: str, sex: str | None = None, **options: Any) -> Closure:
    """A closure by its name and keys in a study file. Coale and Kisker's target is 0.8 for females."""
    if method not in CLOSURES:
        raise InputError(f"There is no closure {method!r}. Choose from {', '.join(CLOSURES)}.")
    options = {key: value for key, value in options.items() if value is not None}
    known = [field.name for field in fields(CLOSURES[method])]
    if unknown := [key for key in options if key not in known]:
        raise InputError(f"The closure {method} does not take {unknown[0]}. It takes {', '.join(known)}.")
    if method == "coale_kisker" and sex == "female":
        options.setdefault("target_hazard", 0.8)
    if method == "denuit_goderniaux" and "omega" in options:
        options.setdefault("final_age", options["omega"])
    return CLOSURES[method](**options)


def close(table: MortalityTable, method: str = "kannisto", **options: Any) -> MortalityTable:
    """Extend a table to its final age, where q is 1. `options` are the closure's keys in a study file.

    Args:
        table: The rates to close.
        method: `flat`, `kannisto`, `denuit_goderniaux`, `coale_kisker`, `gompertz_makeham` or
            `modified_gompertz_makeham`.
        **options: The closure's keys, such as `join_age`, `fit_ages` and `final_age`.

    Examples:
        >>> from graduant.actuarial import close, fit_population, synthetic_experience
        >>> close(fit_population(synthetic_experience()).table(), "kannisto", join_age=95)
        MortalityTable(lee_carter, male, ages 60-120, years 1990-2019)
    """
    return closure(method, table.sex, **options).close(table)
