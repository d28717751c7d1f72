"""The multinomial logit of causes of death: log(Q_i / p) = X b, with survival as the reference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl
from scipy.special import chdtrc, fdtrc

from ..arrays import Bools, Floats
from ..errors import FitError, InputError
from ..formulas import Design, design
from ..optimising import poisson_deviances
from ..plotting import Displayed, axes, fitted_and_crude, literal, with_legend
from .rates import CauseExperience, CauseGrid, CauseRates
from .solver import Counts, LogitEstimates, independent_columns, least_squares, maximise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

if TYPE_CHECKING:
    from scipy.sparse import csr_array


Method = Literal["likelihood", "least_squares"]
VARIABLES = ("cause", "age", "mid_age", "t", "year", "sex")


@dataclass(frozen=True)
class Part:
    """The closed age groups, or the open one. `rows` are positions among strata by groups by causes."""

    rows: np.ndarray
    matrix: csr_array
    counts: Counts
    solution: LogitEstimates

    @property
    def predictor(self) -> Floats:
        return self.solution.predict(self.matrix)


@dataclass(frozen=True, eq=False, repr=False)
class CauseFit(Displayed):
    """A fitted logit. The open age group has no survivors, so the same terms are fitted to its log hazards."""

    experience: CauseExperience
    design: Design
    method: Method
    possible: Bools
    """By age group and cause: false where nobody died in any stratum, which fixes the rate at zero."""
    closed: Part
    open: Part | None

    @property
    def parts(self) -> list[Part]:
        return [self.closed] if self.open is None else [self.closed, self.open]

    @property
    def parameters(self) -> int:
        return sum(len(part.solution.estimates) for part in self.parts)

    @property
    def degrees_of_freedom(self) -> int:
        return sum(len(part.rows) for part in self.parts) - self.parameters

    @property
    def deviance(self) -> float:
        return sum(part.counts.deviance(part.predictor) for part in self.parts)

    @property
    def log_likelihood(self) -> float:
        return sum(part.counts.log_likelihood(part.predictor) for part in self.parts)

    @property
    def dispersion(self) -> float:
        """Pearson's statistic over its degrees of freedom: about 1 if chance explains the misfit."""
        total = 0.0
        for part in self.parts:
            dying, surviving = part.counts.expected(part.predictor)
            total += ((part.counts.deaths - dying) ** 2 / np.maximum(dying, 1e-300)).sum()
            if not part.counts.poisson:
                total += ((part.counts.survivors - surviving) ** 2 / np.maximum(surviving, 1e-300)).sum()
        return float(total / self.degrees_of_freedom) if self.degrees_of_freedom else np.nan

    @property
    def r_squared(self) -> float | None:
        """For least squares: the share of the variance of the observed log odds that the formula explains."""
        if self.method == "likelihood":
            return None
        counts = self.closed.counts
        with np.errstate(divide="ignore", invalid="ignore"):
            log_odds = np.log(counts.deaths / counts.survivors[counts.cell])
        seen = np.isfinite(log_odds)
        unexplained = ((log_odds - self.closed.predictor)[seen] ** 2).mean()
        return float(1 - unexplained / log_odds[seen].var()) if log_odds[seen].var() else None

    def coefficients(self) -> pl.DataFrame:
        """Term, estimate and standard error. Both are null for a term that runs off to infinity."""
        frames = []
        for part, prefix in zip(self.parts, ("", "open:"), strict=False):
            solution = part.solution
            finite = np.where(np.abs(solution.drift) > 1e-3, np.nan, 1)
            columns = {
                "term": [prefix + term for term in np.array(self.design.terms)[solution.kept]],
                "estimate": solution.estimates * finite,
                "standard_error": np.sqrt(np.diag(solution.covariance)) * finite,
            }
            frames.append(pl.DataFrame(columns, nan_to_null=True))
        return pl.concat(frames)

    def residuals(self) -> pl.DataFrame:
        """Deaths and fitted deaths for each cell and cause, and the residual that suits the method.

        That is a deviance residual, or for least squares the observed less the fitted log odds.
        """

        fitted, predictor, residual = np.full((3, self.experience.deaths.size), np.nan)
        for part in self.parts:
            counts, rows = part.counts, part.rows
            predictor[rows] = part.predictor
            fitted[rows] = counts.expected(predictor[rows])[0]
            if self.method == "likelihood":
                size = np.sqrt(poisson_deviances(counts.deaths, fitted[rows]))
                residual[rows] = np.sign(counts.deaths - fitted[rows]) * size
            elif not counts.poisson:
                with np.errstate(divide="ignore", invalid="ignore"):
                    gap = np.log(counts.deaths / counts.survivors[counts.cell]) - predictor[rows]
                residual[rows] = np.where(np.isfinite(gap), gap, np.nan)
        shape = self.experience.shape
        return self.experience.rows(
            deaths=self.experience.deaths,
            fitted=np.nan_to_num(fitted).reshape(shape),
            predictor=predictor.reshape(shape),
            residual=residual.reshape(shape),
        )

    def rates(self, years: Sequence[int] | None = None) -> CauseRates:
        """Fitted rates, or those that the terms in time give for other `years`."""
        data = self.experience
        strata = data.strata
        if years is not None:
            if any(v.levels is not None and {"t", "year"} & set(v.needs) for v in self.design.variables):
                raise FitError("A model with a level for each year cannot be projected. Use t or log(t).")
            wanted = pl.DataFrame({"year": list(years)}, {"year": pl.Int64})
            strata = strata.drop("year").unique(maintain_order=True).join(wanted, how="cross")
            strata = strata.select(data.strata.columns).sort(data.strata.columns)
        grid = CauseGrid(strata, data.ages, data.widths, data.causes)
        matrix = _matrix(self.design, _covariates(grid, data))
        odds = np.zeros(np.prod(grid.shape))
        for part, wanted in zip(self.parts, _split(grid, self.possible), strict=False):
            rows = np.flatnonzero(wanted)
            odds[rows] = np.exp(np.minimum(part.solution.predict(matrix[rows]), 300))
            if years is not None and not (settled := part.solution.determines(matrix[rows])).all():
                _, group, cause = np.unravel_index(rows[~settled][0], grid.shape)
                raise FitError(
                    f"The deaths do not settle a trend for {data.causes[cause]} at ages {data.labels[group]}, so "
                    "it cannot be projected. Give more years, or use fewer terms in t."
                )
        odds = odds.reshape(grid.shape)
        crude = odds[:, grid.closed] / (1 + odds[:, grid.closed].sum(axis=-1, keepdims=True))
        rates = CauseRates(strata, data.ages, data.widths, data.causes, odds, modelled=True).with_crude(crude)
        # An age group in which nobody was observed has no rate, rather than a rate of zero.
        rates.m[:, data.exposure.sum(axis=0) == 0] = np.nan
        return rates

    def term_tests(self) -> pl.DataFrame:
        """Add the formula's terms one at a time, and test each against those before it."""
        terms = [tuple(variable for variable, _ in parts) for parts in self.design.columns]
        tests = []
        before = None
        for term in dict.fromkeys(terms):
            last = len(terms) - terms[::-1].index(term)
            fit = self if last == len(terms) else self.restricted(np.arange(len(terms)) < last)
            if before is not None and (test := nested_test(before, fit)):
                tests.append({"term": ":".join(self.design.variables[at].name for at in term)} | test)
            before = fit
        return pl.DataFrame(tests, {"term": pl.String} | TEST_COLUMNS)

    def restricted(self, columns: Bools) -> CauseFit:
        """The fit that has only these columns of the design."""
        kept = np.flatnonzero(columns)
        closed, *top = (_part(p.rows, p.matrix[:, kept], p.counts, self.method) for p in self.parts)
        fewer = replace(self.design, columns=tuple(self.design.columns[at] for at in kept))
        return replace(self, design=fewer, closed=closed, open=top[0] if top else None)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each cause's observed and fitted deaths by age, over all strata. It gives the matplotlib axes."""
        observed = self.experience.deaths.sum(axis=0)
        fitted = self.residuals()["fitted"].to_numpy().reshape(self.experience.shape).sum(axis=0)
        ax = axes(ax, "First age of the group", "Deaths: fitted (line) and observed (points)")
        for column, cause in enumerate(self.experience.causes):
            fitted_and_crude(ax, self.experience.ages, fitted[:, column], observed[:, column], literal(cause))
        return with_legend(ax)

    def __repr__(self) -> str:
        return (
            f"CauseFit({self.design.formula!r} by {self.method.replace('_', ' ')}; {self.parameters} parameters; "
            f"deviance {self.deviance:,.1f} on {self.degrees_of_freedom:,} degrees of freedom)"
        )


def fit_causes(
    experience: CauseExperience, formula: str = "cause * age + cause * t", method: Method = "likelihood"
) -> CauseFit:
    """Fit terms in cause, age (the group), mid_age, t (1 in the first year), year, sex and other factors.

    Args:
        experience: Deaths by cause, with their exposure.
        formula: The terms of the multinomial logit.
        method: `likelihood` or `least_squares`.

    Returns:
        A fit with `coefficients()`, `residuals()` and `plot()`.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import CauseExperience, fit_causes
        >>> rows = {"age": [60, 60, 70, 70], "cause": ["cancer", "other"] * 2, "deaths": [40, 60, 90, 210]}
        >>> data = CauseExperience.from_frame(pl.DataFrame(rows | {"exposure": 9_000.0, "width": 10}))
        >>> fit = fit_causes(data, "cause + age")
        >>> fit.parameters, len(fit.plot().get_legend().texts)
        (3, 2)
    """

    if method not in ("likelihood", "least_squares"):
        raise InputError(f"The method is 'likelihood' or 'least_squares', not {method!r}.")
    covariates = _covariates(experience, experience)
    terms = design(formula, covariates)
    matrix = _matrix(terms, covariates)
    possible = experience.deaths.sum(axis=0) > 0
    sizes = experience.exposure.copy()
    sizes[:, experience.closed] = experience.trials
    parts: list[Part | None] = []
    for wanted, poisson in zip(_split(experience, possible), (False, True), strict=True):
        rows = np.flatnonzero(wanted & (sizes > 0)[..., None])
        cells, cell = np.unique(rows // len(experience.causes), return_inverse=True)
        counts = Counts(experience.deaths.ravel()[rows], cell, sizes.ravel()[cells], poisson)
        parts.append(_part(rows, matrix[rows], counts, method) if rows.size else None)
    if parts[0] is None:
        raise FitError("There are no deaths below the open age group. Give more age groups.")
    return CauseFit(experience, terms, method, possible, parts[0], parts[1])


TEST_COLUMNS = {
    "test": pl.String,
    "statistic": pl.Float64,
    "degrees_of_freedom": pl.Int64,
    "p_value": pl.Float64,
}


def nested_test(small: CauseFit, large: CauseFit) -> dict[str, Any] | None:
    """The likelihood-ratio or F test of two fits to the same deaths; None unless `large` extends `small`."""
    from scipy import sparse

    if small.method != large.method or not np.array_equal(small.closed.rows, large.closed.rows):
        return None
    both = sparse.csr_array(sparse.hstack([large.closed.matrix, small.closed.matrix]))
    if independent_columns(both)[0][len(large.design.columns) :].any():
        return None
    if small.method == "likelihood":
        freedom = large.parameters - small.parameters
        statistic = max(small.deviance - large.deviance, 0)
        result = "likelihood ratio", statistic, freedom, float(chdtrc(max(freedom, 1), statistic))
    else:
        few, many = small.closed.solution, large.closed.solution
        freedom = len(many.estimates) - len(few.estimates)
        left = many.rows - len(many.estimates)
        if not (freedom > 0 and left > 0 and many.misfit > 0):
            return None
        statistic = max(few.misfit - many.misfit, 0) / freedom / (many.misfit / left)
        result = "F", statistic, freedom, float(fdtrc(freedom, left, statistic))
    return dict(zip(TEST_COLUMNS, result, strict=True)) if freedom > 0 else None


def factor_effects(experience: CauseExperience, factors: Sequence[str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Each factor's odds ratio for each cause, given age, year and the other factors; and a test of each factor.

    The ratio is against the factor's first level, in the closed age groups, with a 95% interval.
    """
    fit = fit_causes(
        experience, " + ".join(["cause * age + cause * t", *(f"cause * `{f}`" for f in factors)])
    )
    variables = fit.design.variables
    causes = experience.causes
    solution = fit.closed.solution
    ratios = []
    tests = []
    for at, variable in enumerate(variables):
        if variable.name not in factors or variable.levels is None:
            continue
        others = np.array([all(v != at for v, _ in parts) for parts in fit.design.columns])
        if test := nested_test(fit.restricted(others), fit):
            tests.append({"factor": variable.name} | test)
        one_cell = _covariates(experience, experience).head(len(causes))
        first, *rest = (
            _matrix(fit.design, one_cell.with_columns(pl.lit(level).alias(variable.name)))
            for level in variable.levels
        )
        for level, matrix in zip(variable.levels[1:], rest, strict=True):
            contrast = matrix - first
            known = solution.determines(contrast) & solution.determines(-contrast)
            rows = contrast.toarray()[:, solution.kept]
            log_ratio = np.where(known, rows @ solution.estimates, np.nan)
            margin = 1.959964 * np.sqrt(np.abs(np.einsum("ij,jk,ik->i", rows, solution.covariance, rows)))
            columns = {
                "factor": variable.name,
                "level": level,
                "reference": variable.levels[0],
                "cause": causes,
            }
            ends = {"odds_ratio": log_ratio, "lower": log_ratio - margin, "upper": log_ratio + margin}
            ratios.append(pl.DataFrame(columns | {k: np.exp(v) for k, v in ends.items()}, nan_to_null=True))
    if not ratios:
        raise InputError("The effect of a factor needs deaths at two or more of its levels.")
    occurring = [cause for at, cause in enumerate(causes) if fit.possible[:, at].any()]
    return pl.concat(ratios).filter(pl.col("cause").is_in(occurring)), pl.DataFrame(
        tests, {"factor": pl.String} | TEST_COLUMNS
    )


def _part(rows: np.ndarray, matrix: csr_array, counts: Counts, method: Method) -> Part:

    solve = least_squares if method == "least_squares" and not counts.poisson else maximise
    return Part(rows, matrix, counts, solve(matrix, counts))


def _split(grid: CauseGrid, possible: Bools) -> tuple[Bools, Bools]:
    """Which rows of the closed groups, and which of the open group, have a rate to fit."""
    free = np.broadcast_to(possible, grid.shape)
    is_open = np.isinf(grid.widths)[:, None]
    return free & ~is_open, free & is_open


def _covariates(grid: CauseGrid, fitted: CauseGrid) -> pl.DataFrame:
    first = fitted.strata["year"].min()
    middles = grid.ages.astype(float) + np.where(np.isinf(grid.widths), 5, grid.widths / 2)
    return grid.rows(mid_age=middles[:, None]).with_columns(
        pl.col("cause").cast(pl.Enum(grid.causes)),
        pl.col("age").replace_strict(grid.ages, grid.labels, return_dtype=pl.Enum(grid.labels)),
        t=(pl.col("year") - pl.lit(first, pl.Int64) + 1).fill_null(1),
    )


def _matrix(terms: Design, covariates: pl.DataFrame) -> csr_array:
    """In blocks, because the dense matrix of single ages over many years would not fit in memory."""
    from scipy import sparse

    blocks = [sparse.csr_array(terms.matrix(block)) for block in covariates.iter_slices(5000)]
    return sparse.csr_array(sparse.vstack(blocks))
