"""Cox's model on the scale of age, with late entry: a check on risk factors that assumes no law.

Running sums over the risk sets make it linear in the number of lives, where statsmodels' loops over ages of
death would take minutes on a large portfolio.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from scipy import special

from ..arrays import Floats, tiles
from ..errors import FitError, InputError
from ..formulas import INTERCEPT, design
from ..lives import Lives
from ..plotting import Displayed, axes, literal
from .curves import RiskSets
from .fit import coefficient_frame
from .fitting import risk_formula
from .likelihood import SINGULAR, Point, newton_maximise, spectrum
from .model import BLOCK
from .trust import check_deaths, collinear, covariance_of, deaths_by_level, unbounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class CoxFit(Displayed):
    """Log hazard ratios. `proportional` is each term's p-value against an effect that changes in line with age."""

    terms: list[str]
    estimates: Floats
    covariance: Floats
    log_likelihood: float
    proportional: Floats

    def coefficients(self) -> pl.DataFrame:
        """The columns of a law's coefficients, then hazard_ratio and proportional_p_value."""
        return coefficient_frame(self.terms, self.estimates, self.covariance).with_columns(
            hazard_ratio=pl.col("estimate").exp(),
            proportional_p_value=pl.Series(self.proportional).fill_nan(None),
        )

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each term's hazard ratio with its 95% interval. It gives the matplotlib axes."""
        ratio, lower, upper = np.exp(self.coefficients().select("estimate", "lower", "upper").to_numpy().T)
        ax = axes(ax, "Hazard ratio, with 95% interval", "", log=False)
        ax.errorbar(ratio, list(map(literal, self.terms)), xerr=[ratio - lower, upper - ratio], fmt="o")
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_ylim(len(self.terms) - 0.5, -0.5)
        return ax

    def _figures(self) -> pl.DataFrame:
        return self.coefficients()

    def __repr__(self) -> str:
        return f"CoxFit({', '.join(self.terms)}; partial log-likelihood {self.log_likelihood:,.2f})"


class _Partial:
    """Efron's partial likelihood."""

    def __init__(self, lives: Lives, matrix: Floats) -> None:
        self.matrix = matrix
        self.dead = lives.dead[np.argsort(lives.exit[lives.died], kind="stable")]
        self.ages = lives.exit[self.dead]
        self.of_dead = matrix[:, self.dead]
        # The checks before and after the search come back to estimates that it has met.
        self.latest: tuple[Any, Any] = None, None
        times, first, self.tie, ties = np.unique(
            self.ages, return_index=True, return_inverse=True, return_counts=True
        )
        self.sets = RiskSets(lives, times)
        # Each of some tied deaths leaves a further share of them all out of its risk set.
        self.share = (np.arange(len(self.dead)) - first[self.tie]) / ties[self.tie]

    def _at_deaths(self, values: Floats) -> Floats:
        tied = np.bincount(self.tie, values[self.dead])
        return self.sets.total(values)[self.tie] - self.share * tied[self.tie]

    def __call__(self, estimates: Floats, weights: Floats | None = None) -> Point:
        """With `weights`, each death's part in the gradient and the information is multiplied by its own."""
        weights = np.ones(len(self.dead)) if weights is None else weights
        with np.errstate(all="ignore"):
            risk, total, means = self._risk_sets(estimates)
            hazard = self.sets.accrued(np.bincount(self.tie, weights / total).astype(float))
            hazard[self.dead] -= np.bincount(self.tie, weights * self.share / total)[self.tie]
            hazard *= risk
            information = -(means * weights) @ means.T
            for part in tiles(len(risk), BLOCK):
                information += (self.matrix[:, part] * hazard[part]) @ self.matrix[:, part].T
            value = float(np.sum(estimates @ self.of_dead - np.log(total)))
        return Point(value, (self.of_dead - means) @ weights, information)

    def _risk_sets(self, estimates: Floats) -> tuple[Floats, Floats, Floats]:
        """Each spell's risk, and at each death the total risk and the mean of each term."""
        if not np.array_equal(estimates, self.latest[0]):
            risk = np.exp(estimates @ self.matrix)
            total = self._at_deaths(risk)
            means = np.array([self._at_deaths(risk * column) for column in self.matrix]) / total
            self.latest = estimates, (risk, total, means)
        return self.latest[1]


def fit_cox(lives: Lives, level: str) -> CoxFit:
    """Fit the risk factors of a formula, with Efron's treatment of ties. FitError says why it cannot be trusted.

    Args:
        lives: The spells. Age is the time scale.
        level: A formula of risk factors, such as `sex + log(amount)`.

    Returns:
        A fit with `coefficients()` and `plot()`.

    Examples:
        >>> from graduant.actuarial import fit_cox, synthetic_lives
        >>> fit = fit_cox(synthetic_lives(), "sex")
        >>> fit.terms, round(fit.coefficients()["hazard_ratio"][0], 1)
        (['sex[male]'], 1.4)
        >>> axes = fit.plot()
    """
    made = design(risk_formula(level), lives.frame)
    if made.terms[0] != INTERCEPT:
        raise InputError("A formula of risk factors keeps its intercept. Remove `0 +` or `- 1`.")
    terms = made.terms[1:]
    values = made.values(lives.frame)
    if not terms:
        raise FitError(f"The formula {level!r} has no term that differs between these lives.")
    check_deaths(lives.deaths, len(terms), deaths_by_level(made, values, lives))
    matrix = made.expand(values, len(lives)).T[1:]
    matrix -= matrix.mean(axis=1, keepdims=True)
    partial = _Partial(lives, matrix)
    spread, directions, _ = spectrum(partial(np.zeros(len(terms))).information)
    if spread[0] < 1e3 * SINGULAR:
        raise collinear(terms, directions[:, 0])
    result = newton_maximise(partial, np.zeros(len(terms)))
    if (moving := np.abs(result.step) * np.ptp(matrix, axis=1) > 0.05).any():
        raise unbounded([term for term, moves in zip(terms, moving, strict=True) if moves])
    if result.status == "stuck":
        raise FitError(
            f"Cox's model did not converge in {result.iterations} iterations. Use fewer risk factors."
        )
    covariance = covariance_of(result.information)
    # The score test of each term times age, as in Grambsch and Therneau.
    ages = partial.ages - partial.ages.mean()
    once = partial(result.parameters, ages)
    twice = partial(result.parameters, ages**2)
    variance = np.diag(twice.information - once.information @ covariance @ once.information)
    with np.errstate(all="ignore"):
        proportional = special.chdtrc(1, once.gradient**2 / variance)
    return CoxFit(terms, result.parameters, covariance, result.value, proportional)
