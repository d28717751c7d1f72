"""Lee-Carter, a_x + b_x k_t with sum b = 1 and sum k = 0, by each of its estimators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..errors import FitError, InputError
from ..experience import Experience, ExposureKind
from .cells import Cells, with_crude_rates
from .description import population_model
from .family import estimate, period_effect
from .fit import Estimate, coefficient_frame
from .likelihood import Link, Scale, on_scale, scale_of, to_predictor, to_rate
from .solver import Effect, Loss, Problem, Term
from .surface import AgePeriodCohort

Estimator = Literal["likelihood", "svd", "sum_and_regress", "weighted_least_squares"]
Parameters = tuple[Floats, Floats, Floats]
LOSSES: dict[str, Loss] = {
    "likelihood": "likelihood",
    "svd": "squares",
    "weighted_least_squares": "squares_by_deaths",
}
POISSON_ROUNDS = 5
FORMULA = "{} = alpha(x) + beta(x) kappa(t)"


@population_model("Lee-Carter", FORMULA, age_groups=True)
def lee_carter(
    experience: Experience,
    weights: Floats,
    *,
    link: Link = "log",
    exposure: ExposureKind | None = None,
    estimator: Estimator = "likelihood",
    match_deaths: bool = False,
    total_deaths: Mapping[int, float] | None = None,
) -> Estimate:
    """`match_deaths` solves k_t again for each year's deaths; `total_deaths` adds years with only a total."""
    scale = scale_of(link, exposure)
    totals = dict(total_deaths or {})
    first_stage = weights * ~np.isin(experience.years, list(totals)) if totals else weights
    notes = ()
    if estimator != "likelihood":
        first_stage, notes = with_crude_rates(experience, first_stage, scale)
    cells = Cells([experience], first_stage, scale)
    cells.require_deaths("age")
    if estimator == "sum_and_regress":
        result = _from_parameters(cells, _sum_and_regress(cells), notes)
    elif estimator == "svd" and np.all(first_stage == 1):
        result = _from_parameters(cells, _svd(cells), notes)
    else:
        # With gaps or weights, unweighted least squares is what the singular vectors stand for.
        start = starting_values(cells, poisson=estimator == "likelihood" and link == "log")
        result = estimate(Problem(cells, terms(cells, start), LOSSES[estimator]).solve(), notes=notes)
    if (match_deaths or totals) and result.converged:
        return _second_stage(result, experience, weights, totals, match_deaths)
    return result


def terms(cells: Cells, start: Parameters) -> list[Term]:
    """The two terms, from starting values that meet the constraints."""
    a, b, k = start
    beta = Effect("beta", "age", b, np.ones((1, len(b))))
    return [Term(Effect("alpha", "age", a)), Term(period_effect(cells, "kappa", 0, k), beta)]


def starting_values(cells: Cells, *, poisson: bool = False) -> Parameters:
    """A few rounds of weighted regressions on the crude rates. Nothing is random.

    With `poisson`, further rounds on the likelihood usually leave Newton's method only to confirm the optimum.
    """
    if len(cells.levels["year"]) < 2:
        raise FitError("Lee-Carter needs at least two years with weight. Fit more years.")
    crude, precision = cells.rough()
    weights, pulls = (cells.crossed("age", "year", each) for each in (precision, precision * crude))
    with np.errstate(all="ignore"):
        a = pulls.sum(axis=1) / weights.sum(axis=1)
        found = a, np.ones(len(a)), np.zeros(weights.shape[1])
        for _ in range(2):
            found = _regressed(found, weights, pulls)
        if poisson:
            deaths, exposure = (
                cells.crossed("age", "year", cells.weights * n) for n in (cells.deaths, cells.exposure)
            )
            trial = found
            least = np.inf
            for rounds_left in reversed(range(POISSON_ROUNDS)):
                predictor = trial[0][:, None] + trial[1][:, None] * trial[2]
                expected = exposure * np.exp(predictor)
                if not (loss := expected.sum() - np.vdot(deaths, predictor)) < least:
                    break
                found = trial
                least = loss
                if rounds_left:
                    trial = _regressed(trial, expected, deaths + expected * (predictor - 1))
    return _constrained(*found)


def _regressed(start: Parameters, weights: Floats, pulls: Floats) -> Parameters:
    """Weighted least squares for k, and then for a and b. `pulls` are the values times their weights."""
    a, b, _ = start
    k = (b @ pulls - (a * b) @ weights) / (b * b @ weights)
    powers = np.array([np.ones(len(k)), k, k * k])
    (mass, first, second), (total, product, _) = powers @ weights.T, powers @ pulls.T
    b = (mass * product - first * total) / (mass * second - first * first)
    return (total - b * first) / mass, b, k


def _constrained(a: Floats, b: Floats, k: Floats) -> Parameters:
    if not (np.isfinite(b).all() and abs(b.sum()) > 1e-8 * np.abs(b).sum() and np.ptp(k) > 1e-10):
        raise FitError(
            "The rates show no change over time from which to estimate b at every age. Each age needs "
            "deaths in at least two years: fit more years, or fewer ages."
        )
    return a + b * k.mean(), b / b.sum(), (k - k.mean()) * b.sum()


def _svd(cells: Cells) -> Parameters:
    crude = to_predictor(cells.deaths / cells.exposure, cells.scale).reshape(len(cells.ages), -1)
    a = crude.mean(axis=1)
    left, sizes, right = np.linalg.svd(crude - a[:, None], full_matrices=False)
    return _constrained(a, left[:, 0], sizes[0] * right[0])


def _sum_and_regress(cells: Cells) -> Parameters:
    crude = to_predictor(cells.deaths / cells.exposure, cells.scale)
    weights = cells.weights
    a = cells.total("age", weights * crude) / cells.total("age", weights)
    change = weights * (crude - a[cells.index["age"]])
    k = len(a) * cells.total("year", change) / cells.total("year", weights)
    in_cells = k[cells.index["year"]]
    with np.errstate(divide="ignore", invalid="ignore"):
        return _constrained(
            a, cells.total("age", change * in_cells) / cells.total("age", weights * in_cells**2), k
        )


def _from_parameters(cells: Cells, parameters: Parameters, notes: tuple[str, ...]) -> Estimate:
    a, b, known = parameters
    k = np.full(len(cells.years), np.nan)
    k[cells.levels["year"] - cells.years[0]] = known
    surface = AgePeriodCohort(
        ages=cells.ages,
        years=cells.years,
        scale=cells.scale,
        period=k[None],
        index_names=("kappa",),
        level=a,
        loadings=b[:, None],
    )
    return _without_errors(surface, notes)


def _without_errors(surface: AgePeriodCohort, notes: tuple[str, ...]) -> Estimate:
    known = np.isfinite(surface.period[0])
    rows = [
        ("alpha", surface.ages, surface.level, None),
        ("beta", surface.ages, surface.loadings[:, 0], None),
        ("kappa", surface.years[known], surface.period[0, known], None),
    ]
    return Estimate(
        surface, 2.0 * len(surface.ages) + int(known.sum()) - 2, coefficient_frame(rows), notes=notes
    )


def _second_stage(
    first: Estimate, experience: Experience, weights: Floats, totals: dict[int, float], every_year: bool
) -> Estimate:
    surface = first.surface
    assert isinstance(surface, AgePeriodCohort)
    a = surface.level
    b = surface.loadings[:, 0]
    k = surface.period[0].copy()
    for year in totals:
        if (
            year not in experience.years
            or not np.isfinite(experience.exposure[:, experience.years == year]).all()
        ):
            raise InputError(
                f"A total of deaths is given for {year}, but the fitted years have no exposure at every age "
                "then. Add the exposures and widen the years, or remove the total."
            )
    converted = on_scale(experience, surface.scale)
    for column, year in enumerate(experience.years.tolist()):
        if year in totals:
            k[column] = _matching_index(
                a, b, _exposed(experience, column, surface.scale), totals[year], surface.scale, year
            )
        elif every_year and np.isfinite(k[column]):
            used = weights[:, column] > 0
            exposed = _Exposed(weights[used, column] * converted.exposure[used, column], 0.0)
            deaths = float(weights[used, column] @ converted.deaths[used, column])
            k[column] = _matching_index(a[used], b[used], exposed, deaths, surface.scale, year, k[column])
    notes = (*first.notes, *(_implied(year, k, surface) for year in totals))
    shift = np.nanmean(k)
    return _without_errors(replace(surface, level=a + b * shift, period=(k - shift)[None]), notes)


def _implied(year: int, k: Floats, first: AgePeriodCohort) -> str:
    """What a total says of mortality. No gate has seen it, and one over other ages would move the whole trend."""
    known = first.years[np.isfinite(first.period[0])]
    nearest = known[np.abs(known - year).argmin()]
    ratio = np.exp((k[year - first.years[0]] - k[nearest - first.years[0]]) / len(first.ages))
    finding = f"The total of {year} implies a change in mortality of {ratio - 1:+.1%} against {nearest}."
    if not 0.5 < ratio < 2:
        raise FitError(f"{finding} Check that it covers the fitted ages, and no others.")
    return finding


class _Exposed:
    """Exposure that lacks `half` of each cell's deaths, because the deaths by age are not known."""

    def __init__(self, exposure: Floats, half: float) -> None:
        self.exposure = exposure
        self.half = half

    def deaths(self, rate: Floats) -> float:
        return float(self.exposure @ (rate / (1 - self.half * rate)))


def _exposed(experience: Experience, column: int, scale: Scale) -> _Exposed:
    wanted = "central" if scale == "log_mu" else "initial"
    half = 0.0 if wanted == experience.kind else 0.5 if wanted == "initial" else -0.5
    return _Exposed(experience.exposure[:, column], half)


def _matching_index(
    a: Floats, b: Floats, exposed: _Exposed, deaths: float, scale: Scale, year: int, start: float = 0.0
) -> float:
    from scipy.optimize import root_scalar

    def gap(k: float) -> float:
        return float(np.log(exposed.deaths(to_rate(a + b * k, scale)) / deaths))

    with np.errstate(all="ignore"):
        root = root_scalar(gap, x0=start, x1=start + 0.1, xtol=1e-11)
        if abs(gap(root.root)) < 1e-9:
            return float(root.root)
    raise FitError(
        f"No k gives the {deaths:,.0f} deaths of {year}. Check that the total covers the fitted ages, "
        "or leave the second stage out."
    )
