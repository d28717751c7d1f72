"""Rank, value and backtest the population models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypedDict

import numpy as np
import polars as pl

from ...actuarial.errors import FitError, GraduantError, InputError
from ...actuarial.experience import Experience
from ...actuarial.finishing.closures import Closure
from ...actuarial.population.comparison import compare_fits, trend_tests
from ...actuarial.population.fit import PopulationFit
from ...actuarial.population.weights import year_weights
from ...actuarial.projection.backtest import backtest
from ...actuarial.projection.values import catching_up, closed_from, period_expectancies, values
from ...config.closures import AnyClosure
from ...config.population import Backtest
from ..saving import restored
from ..step import OptionalOut, Out, Result, Stored, fallible, step
from .fit import FitLabel, Fitting
from .projection import Projecting

USUAL_AGES = (30, 65)
# Where the rates end younger than this, a value would be the closure's and not the model's.
OLD_ENOUGH = 75


@dataclass(frozen=True)
class ComparisonTerms:
    """How every model is valued. `cells` are the block's, whose ages and years give the defaults."""

    cells: Stored
    closure: AnyClosure
    ages: Sequence[int] | None
    year: int | None
    interest: float
    timing: Literal["continuous", "advance", "arrears"]

    def closure_for(self, fit: PopulationFit) -> Closure:
        """The closure, which may be fitted to the deaths behind the fit."""
        return self.closure.build(fit.experience.sex, fit.experience, year_weights(fit.weights))

    def ages_and_year(self, fit: PopulationFit) -> tuple[list[int], int]:
        """The ages that this fit can value, youngest first, and the year."""
        cells = self.cells.frame()
        fitted = fit.surface.ages
        low, high = cells["age"][0], cells["age"][-1]
        if outside := [age for age in self.ages or () if not low <= age < self.closure.last_age]:
            raise InputError(
                f"population.comparison.ages has {outside[0]}, but the rates run from age {low} to "
                f"{self.closure.last_age - 1}. Choose ages among those."
            )
        wanted = self.ages or [age for age in USUAL_AGES if low <= age <= high] or [low]
        return sorted(age for age in wanted if age >= fitted[0]), self.year or cells["year"][-1] + 1


class RankedModels(Result):
    ranking: Out[pl.DataFrame]
    trends: Out[pl.DataFrame]


@step("comparison.rank_models")
def rank_models(fits: Sequence[tuple[FitLabel, Stored]]) -> RankedModels:
    """Rank the fits that are of the same population, sex, ages and years, and test each for trends."""

    groups: dict[tuple[str, ...], dict[str, PopulationFit]] = {}
    trends = []
    for subject, stored in fits:
        fit: PopulationFit = restored(stored.json())
        ages = _ages_of(fit.experience)
        years = f"{fit.surface.years[0]}-{fit.surface.years[-1]}"
        # Pooled years stand for their middle one, and must not be ranked with a fit of that year alone.
        deaths = fit.experience.deaths.tobytes().hex()
        groups.setdefault((subject.source, subject.sex, ages, years, deaths), {})[subject.name] = fit
        trends.append(subject.labelled(trend_tests(fit)))
    rankings = [
        compare_fits(group).select(
            pl.lit(source).alias("source"),
            "name",
            pl.lit(sex).alias("sex"),
            pl.lit(ages).alias("ages"),
            pl.lit(years).alias("years"),
            pl.exclude("name"),
        )
        for (source, sex, ages, years, _), group in groups.items()
    ]
    return RankedModels(ranking=pl.concat(rankings), trends=pl.concat(trends))


class ModelValues(Result):
    gaps: Out[list[str]]
    values: OptionalOut[pl.DataFrame]


@step("comparison.value_model")
@fallible
def value_model(
    fit: Stored, projecting: Projecting, valuing: ComparisonTerms, subject: FitLabel
) -> ModelValues:
    """`values` by age, also without any damping or straightening. `gaps` says why an age has none."""

    fitted: PopulationFit = restored(fit.json())
    ages, year = valuing.ages_and_year(fitted)
    if (oldest := fitted.single_ages.ages[-1]) < OLD_ENOUGH:
        return ModelValues(
            gaps=[f"Its ages end at {oldest}; a closure needs rates to {OLD_ENOUGH} at least."], values=None
        )
    variants = {"as_set": {}} | {
        f"without_{key}": {key: None}
        for key in ("damping", "straightening")
        if getattr(projecting.settings, key)
    }
    frames: list[pl.DataFrame] = []
    gaps = [] if ages else [f"Its ages start at {fitted.surface.ages[0]}, above those that are valued."]
    for variant, changes in variants.items():
        # The youngest cohort needs the longest projection. If that breaks down, an older one may still be valued.
        for place, age in enumerate(ages):
            try:
                last_year = max(year + valuing.closure.last_age - age, int(fitted.surface.years[-1]))
                projection = projecting.of(fitted, last_year, **changes)
                table = closed_from(projection, valuing.closure_for(fitted), year)
                found = values(table, ages[place:], year, valuing.interest, valuing.timing)
            except GraduantError as error:
                gaps.append(f"Age {age}{''.join(f', without {key}' for key in changes)}: {error}")
            else:
                frames.append(
                    found.select(pl.lit(variant).alias("variant"), pl.lit(year, pl.Int64).alias("year"), "*")
                )
                break
    return ModelValues(gaps=gaps, values=subject.labelled(pl.concat(frames)) if frames else None)


class Backtested(Result):
    scores: Out[pl.DataFrame]
    ages: Out[str]
    failures: Out[dict[str, str]]


@step("comparison.backtest_model")
@fallible
def backtest_model(
    fitting: Fitting, projecting: Projecting, settings: Backtest, seed: int, subject: FitLabel
) -> Backtested:
    """`scores` by origin and year, the `ages` that they cover, and `failures` by origin."""
    experience, options = fitting.prepared()
    found = backtest(
        experience,
        assumptions=projecting.assumptions(subject.sex),
        seed=subject.generator(seed),
        **settings.model_dump(),
        **options,
    )
    ages = _ages_of(experience)
    return Backtested(
        scores=subject.labelled(found.scores),
        ages=ages,
        failures={str(origin): why for origin, why in found.failures.items()},
    )


def _ages_of(experience: Experience) -> str:
    return experience.age_range if experience.grouped else f"{experience.ages[0]}-{experience.ages[-1]}"


class CatchingUp(TypedDict):
    """`ages` are those that the report tells of, and `age` the one that it charts."""

    populations: list[str]
    age: int
    ages: list[int]
    base_year: int
    last_year: int
    lag: int


class BesideReference(Result):
    trends: Out[pl.DataFrame]
    catching_up: Out[pl.DataFrame]
    time_series: Out[pl.DataFrame]
    summary: Out[CatchingUp]


@step("comparison.follow_reference")
@fallible
def follow_reference(
    fit: Stored,
    leader: Fitting,
    projecting: Projecting,
    valuing: ComparisonTerms,
    last_year: int | None,
    subject: FitLabel,
) -> BesideReference:
    """`trends` holds both populations' period life expectancies; `catching_up`, when at each age the one
    reaches the other's.
    """
    fitted: PopulationFit = restored(fit.json())
    own = projecting.of(fitted, last_year)
    assert own.assumptions.damping and projecting.settings.damping
    led = projecting.of(leader.fit(), last_year, damping=replace(own.assumptions.damping, lag=0))
    ages = sorted({int(fitted.surface.ages[0]), *valuing.ages_and_year(fitted)[0]})
    age = ages[-1]
    names = {subject.source: own, str(projecting.settings.damping.reference): led}
    try:
        tables = [closed_from(each, valuing.closure_for(each.fit), each.years[0]) for each in names.values()]
    except InputError as error:
        raise FitError(str(error)) from None
    ours, theirs = (period_expectancies(table, age) for table in tables)
    reached = []
    for each_age in np.intersect1d(fitted.single_ages.ages, tables[1].ages).tolist():
        present = tables[1].life_expectancy(each_age, led.base_year, basis="period")
        year = catching_up(own, period_expectancies(tables[0], each_age), present)
        reached.append((each_age, led.base_year, present, year))
    schema = {
        "age": pl.Int64,
        "base_year": pl.Int64,
        "reference_expectancy": pl.Float64,
        "reached_in": pl.Int64,
    }
    trends = [
        pl.DataFrame({"population": name, "age": age, "year": each.years, "life_expectancy": expectancies})
        for (name, each), expectancies in zip(names.items(), (ours, theirs), strict=True)
    ]
    series = [
        each.time_series().insert_column(0, pl.lit(name).alias("population")) for name, each in names.items()
    ]
    return BesideReference(
        trends=subject.labelled(pl.concat(trends)),
        catching_up=subject.labelled(pl.DataFrame(reached, schema=schema, orient="row")),
        time_series=pl.concat(series),
        summary={
            "populations": list(names),
            "age": age,
            "base_year": led.base_year,
            "ages": ages,
            "last_year": own.years[-1],
            "lag": own.assumptions.damping.lag,
        },
    )
