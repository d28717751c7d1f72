"""Graduate grouped experience, which has counts and no lifetimes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl
from scipy import special

from ...actuarial.basis.projection import experiences
from ...actuarial.errors import FitError
from ...actuarial.experience import Experience
from ...actuarial.graduation.adherence import graduation_cells, graduation_tests
from ...actuarial.graduation.result import Graduation
from ...actuarial.optimising import poisson_deviances
from ...actuarial.survival.fitted_portfolio import FittedPortfolio, GraduatedPart
from ...config.graduation import GraduationSettings
from ..population.graduation import JudgedGraduation
from ..step import Out, Result, Stored, fallible, step
from .fit import FitSummary, PortfolioFit, labelled
from .offset import load_offset


class GraduatedGroups(PortfolioFit):
    """`deviances` are by sex, over single ages, as those of a fit to records are."""

    deviances: Out[dict[str, float]]


def _observed(cells: Stored, sex: str, offset: Stored | None) -> Experience:
    """One sex on its own ages and years. An offset multiplies the exposure."""
    own = experiences(cells.frame().filter(sex=sex))[sex]
    if (known := load_offset(offset)) is None:
        return own
    exposure = own.exposure * known.grid(sex, own.ages, own.years)
    return Experience(own.ages, own.years, own.deaths, exposure, sex=sex)


def _graduated(observed: Experience, settings: GraduationSettings) -> Graduation:
    try:
        return settings.graduate(observed)
    except FitError as error:
        raise FitError(f"{str(observed.sex).capitalize()}s: {error}") from None


@step("portfolio.graduate_groups")
@fallible
def graduate_groups(cells: Stored, settings: GraduationSettings, offset: Stored | None) -> GraduatedGroups:
    """Each sex's graduation. Its likelihood is over ages and years, so that pooled and yearly fits compare."""
    rows = cells.frame()
    summary = FitSummary(lives=0, form=None, notes=[], parts=[])
    graduations, deviances = {}, {}
    for sex in sorted(rows["sex"].unique()):
        observed = _observed(cells, sex, offset)
        graduation = graduations[sex] = _graduated(observed, settings)
        expected = graduation.mu * observed.exposure
        terms = special.xlogy(observed.deaths, expected) - expected - special.gammaln(observed.deaths + 1)
        summary["parts"].append((sex, float(terms.sum()), graduation.parameters))
        summary["notes"] += [f"{sex.capitalize()}s: {note}" for note in graduation.notes]
        # The sample size of the information criteria.
        summary["lives"] += int(np.count_nonzero(observed.exposure))
        deviances[sex] = float(poisson_deviances(observed.deaths.sum(axis=1), expected.sum(axis=1)).sum())
    ages, years = (rows.select(low=pl.min(axis), high=pl.max(axis)).row(0) for axis in ("age", "year"))
    dated = any(graduation.years is not None for graduation in graduations.values())
    parts = [GraduatedPart.of(graduation) for graduation in graduations.values()]
    coefficients = pl.concat(labelled(each.coefficients, sex=sex) for sex, each in graduations.items())
    return GraduatedGroups(
        fit=FittedPortfolio([*parts], ages, years if dated else None, load_offset(offset)).to_json(),
        summary=summary,
        coefficients=coefficients if coefficients["year"].count() else coefficients.drop("year"),
        deviances=deviances,
    )


@step("portfolio.judge_groups")
def judge_groups(
    cells: Stored, name: str, sex: str, settings: GraduationSettings, offset: Stored | None
) -> JudgedGraduation:
    """The graduated rates of one sex with their intervals, and the tests of fit."""
    graduation = _graduated(_observed(cells, sex, offset), settings)
    by = settings.model_dump().get("dispersion", "none")
    return JudgedGraduation(
        cells=labelled(graduation_cells(graduation), name=name, sex=sex),
        tests=labelled(graduation_tests(graduation), name=name, sex=sex),
        summary={"dispersion": None if by == "none" else graduation.dispersion, "by": by},
    )


class ListedGraduations(Result):
    models: Out[pl.DataFrame]
    coefficients: Out[pl.DataFrame]


@step("portfolio.list_graduations")
def list_graduations(
    ranking: Stored, kinds: Mapping[str, str], fits: Mapping[str, GraduatedGroups]
) -> ListedGraduations:
    """The rows of models.csv and coefficients.csv. `fits` are those that stand."""
    rows = []
    for ranked in ranking.frame().select("name", "converged", "rank", "chosen", "note").iter_rows(named=True):
        name = ranked["name"]
        labels = ranked | {"model": kinds[name]}
        if name not in fits:
            rows.append(labels)
            continue
        for sex, likelihood, parameters in fits[name].summary.json()["parts"]:
            deviance = fits[name].deviances.json()[str(sex)]
            rows.append(
                labels
                | {"sex": sex, "deviance": deviance, "log_likelihood": likelihood, "parameters": parameters}
            )
    coefficients = [labelled(fit.coefficients.frame(), name=name) for name, fit in fits.items()]
    return ListedGraduations(
        models=pl.DataFrame(rows, infer_schema_length=None),
        coefficients=pl.concat(coefficients, how="diagonal_relaxed"),
    )
