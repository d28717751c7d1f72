"""Steps that fit, compare and project models of causes of death."""

from __future__ import annotations

from itertools import permutations
from typing import TypedDict

import polars as pl

from ...actuarial.causes.correspondence import correspondence_analysis
from ...actuarial.causes.decrements import decrement_table
from ...actuarial.causes.logit import TEST_COLUMNS, CauseFit, factor_effects, fit_causes, nested_test
from ...actuarial.causes.rates import CauseExperience, CauseRates
from ...actuarial.errors import FitError
from ...actuarial.formulas import formula_columns
from ...config.causes import CauseModel
from ..portfolio.fit import FormulaColumns
from ..step import Failure, Out, Result, Stored, fallible, step

_CELL = ("sex", "year", "age", "width", "cause")


def factors_of(cells: pl.DataFrame) -> list[str]:
    return [name for name in cells.columns if name not in (*_CELL, "deaths", "exposure")]


def whole_population(cells: pl.DataFrame) -> CauseExperience:
    """The experience by sex and year alone."""
    return CauseExperience.from_frame(
        cells.group_by(_CELL, maintain_order=True).agg(pl.sum("deaths", "exposure"))
    )


def _fits(cells: pl.DataFrame, model: CauseModel) -> dict[str | None, CauseFit]:
    """A fit for each sex, or one for all if the formula names sex."""
    sexes = [None] if "sex" in formula_columns(model.formula) else cells["sex"].unique().sort().to_list()
    return {
        sex: fit_causes(
            CauseExperience.from_frame(cells.filter(sex=sex) if sex else cells, factors_of(cells)),
            model.formula,
            model.method,
        )
        for sex in sexes
    }


def _pooled(rates: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    """Average rates over the other factors by exposure; a projected year takes that of the last year."""
    if not (factors := factors_of(cells)):
        return rates
    keys = ["sex", *factors, "age", "cause"]
    weights = cells.select(*keys, "exposure", _year="year")
    rates = rates.with_columns(_year=pl.col("year").clip(upper_bound=pl.lit(cells["year"].max(), pl.Int64)))
    joined = rates.join(weights, on=[*keys, "_year"], how="left", nulls_equal=True, maintain_order="left")
    mean = (pl.col("m") * pl.col("exposure")).sum() / pl.sum("exposure")
    return joined.group_by(_CELL, maintain_order=True).agg(m=mean.fill_nan(None))


def _labelled(frame: pl.DataFrame, name: str, sex: str | None = None) -> pl.DataFrame:
    labels = [
        pl.lit(name).alias("name"),
        *([] if "sex" in frame.columns else [pl.lit(sex, pl.String).alias("sex")]),
    ]
    return frame.select(*labels, pl.all())


class FixedCause(TypedDict):
    """The ages at which a cause has no deaths, and so a rate of zero."""

    sex: str | None
    cause: str
    ages: str


class CauseFitSummary(TypedDict):
    left_out: int
    r_squared: list[tuple[str | None, float]]
    fixed: list[FixedCause]


class FittedCauses(Result):
    models: Out[pl.DataFrame]
    coefficients: Out[pl.DataFrame]
    tests: Out[pl.DataFrame]
    residuals: Out[pl.DataFrame]
    expectancies: Out[pl.DataFrame]
    rates: Out[pl.DataFrame]
    summary: Out[CauseFitSummary]


class FailedCauses(Failure):
    models: Out[pl.DataFrame]


@step("cause_models.fit_cause_model")
def fit_cause_model(
    cells: Stored, name: str, model: CauseModel, ages: list[int]
) -> FittedCauses | FailedCauses:
    """`name` labels the rows."""
    frame = cells.frame()
    try:
        fits = _fits(frame, model)
        tests = pl.concat(_labelled(fit.term_tests(), name, sex) for sex, fit in fits.items())
    except FitError as failure:
        return FailedCauses(models=pl.DataFrame({"name": name, "converged": False}), failure=str(failure))
    rates = _pooled(pl.concat(fit.rates().to_frame() for fit in fits.values()), frame)
    observed = whole_population(frame).rates.life_expectancy(ages).rename({"life_expectancy": "observed"})
    fitted = (
        CauseRates.from_frame(rates)
        .life_expectancy(ages)
        .select("sex", "year", "age", fitted="life_expectancy")
    )
    expectancies = observed.join(fitted, on=["sex", "year", "age"], nulls_equal=True, maintain_order="left")
    models = [
        {
            "name": name,
            "sex": sex,
            "deviance": fit.deviance,
            "log_likelihood": fit.log_likelihood,
            "parameters": fit.parameters,
            "converged": True,
            "aic": 2 * (fit.parameters - fit.log_likelihood),
            "degrees_of_freedom": fit.degrees_of_freedom,
            "dispersion": fit.dispersion,
        }
        for sex, fit in fits.items()
    ]
    return FittedCauses(
        models=pl.DataFrame(models, schema_overrides={"sex": pl.String}),
        coefficients=pl.concat(_labelled(fit.coefficients(), name, sex) for sex, fit in fits.items()),
        tests=tests,
        residuals=_labelled(pl.concat(fit.residuals() for fit in fits.values()), name),
        expectancies=_labelled(
            expectancies.with_columns(difference=pl.col("fitted") - pl.col("observed")), name
        ),
        rates=rates,
        summary={
            "left_out": sum(len(fit.closed.rows) - fit.closed.solution.rows for fit in fits.values()),
            "r_squared": [(sex, share) for sex, fit in fits.items() if (share := fit.r_squared) is not None],
            "fixed": [
                {"sex": sex, "cause": cause, "ages": ", ".join(labels)}
                for sex, fit in fits.items()
                for cause, possible in zip(fit.experience.causes, fit.possible.T, strict=True)
                if (
                    labels := [
                        age for age, seen in zip(fit.experience.labels, possible, strict=True) if not seen
                    ]
                )
            ],
        },
    )


class NestedCauseTests(Result):
    tests: Out[pl.DataFrame]


@step("cause_models.compare_cause_models")
def compare_cause_models(cells: Stored, models: dict[str, CauseModel]) -> NestedCauseTests:
    """Test every pair of which one extends the other."""
    frame = cells.frame()
    fits = {name: _fits(frame, model) for name, model in models.items()}
    tests = [
        {"name": large, "sex": sex, "against": small} | test
        for small, large in permutations(fits, 2)
        for sex in fits[small]
        if sex in fits[large] and (test := nested_test(fits[small][sex], fits[large][sex]))
    ]
    return NestedCauseTests(
        tests=pl.DataFrame(tests, dict.fromkeys(["name", "sex", "against"], pl.String) | TEST_COLUMNS)
    )


class ProjectedCauses(Result):
    rates: Out[pl.DataFrame]
    table: Out[pl.DataFrame]
    expectancies: Out[pl.DataFrame]


@step("cause_models.project_causes")
def project_causes(
    cells: Stored, name: str, model: CauseModel, last_year: int, ages: list[int]
) -> ProjectedCauses:
    """Rates from the first observed year to `last_year`, with life expectancy and the chance of each cause."""
    frame = cells.frame()
    years = range(frame["year"].to_numpy().max() + 1, last_year + 1)
    if not {"t", "year"} & set(formula_columns(model.formula)):
        raise FitError(f"The model {name} has no term in t, so it cannot be projected. Add `cause * t`.")
    try:
        parts = [fit.rates(span).to_frame() for fit in _fits(frame, model).values() for span in (None, years)]
    except FitError as failure:
        raise FitError(f"The model {name} cannot be projected. {failure}") from None
    rates = CauseRates.from_frame(_pooled(pl.concat(parts), frame), modelled=True)
    table = decrement_table(rates).select(
        *_CELL, "m", "crude", "eventual", projected=pl.col("year") >= years[0]
    )
    return ProjectedCauses(
        rates=rates.to_frame(), table=_labelled(table, name), expectancies=rates.life_expectancy(ages)
    )


class CauseEffects(Result):
    ratios: Out[pl.DataFrame]
    tests: Out[pl.DataFrame]


@step("cause_models.cause_effects")
def cause_effects(cells: Stored, factors: list[str]) -> CauseEffects | Failure:
    frame = cells.frame()
    try:
        ratios, tests = factor_effects(CauseExperience.from_frame(frame, factors_of(frame)), factors)
    except FitError as failure:
        return Failure(failure=str(failure))
    return CauseEffects(ratios=ratios, tests=tests)


class IndependenceTest(TypedDict):
    chi_squared: float
    degrees_of_freedom: int
    p_value: float


class CauseCorrespondence(Result):
    points: Out[pl.DataFrame]
    axes: Out[pl.DataFrame]
    test: Out[IndependenceTest]


@step("cause_models.cause_correspondence")
def cause_correspondence(deaths: Stored, factor: str) -> CauseCorrespondence:
    found = correspondence_analysis(deaths.frame(), factor)
    test: IndependenceTest = {
        "chi_squared": found.chi_squared,
        "degrees_of_freedom": found.degrees_of_freedom,
        "p_value": found.p_value,
    }
    return CauseCorrespondence(points=found.points, axes=found.axes, test=test)


@step("cause_models.read_formula")
@fallible
def read_formula(formula: str) -> FormulaColumns:
    """A step, so that an unchanged run need not load the parser."""
    return FormulaColumns(columns=formula_columns(formula))
