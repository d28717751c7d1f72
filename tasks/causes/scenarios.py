"""Steps that make decrement tables and scenarios from rates by cause."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from ...actuarial.causes.copulas import Family, eliminate_cause
from ...actuarial.causes.decrements import Assumption, decrement_table
from ...actuarial.causes.rates import CauseRates
from ...actuarial.causes.scenarios import Scenario
from ...actuarial.errors import InputError
from ...config.causes import CENTRAL, OBSERVED, Dependence
from ..step import Out, Result, Stored, step
from ..table.basis import StoredBasis, Tables, tables_of
from .models import whole_population


@dataclass(frozen=True)
class CauseBasis:
    """The observed cells, or the rates of the model of this name."""

    name: str
    frame: Stored

    def rates(self) -> CauseRates:
        if self.name == OBSERVED:
            return whole_population(self.frame.frame()).rates
        return CauseRates.from_frame(self.frame.frame(), modelled=True)


def _against_central(rows: pl.DataFrame, value: str, keys: list[str], change: str) -> pl.DataFrame:
    """The central rows come first."""
    return rows.with_columns((pl.col(value) - pl.col(value).first().over(keys)).alias(change))


class Decrements(Result):
    table: Out[pl.DataFrame]
    elimination: Out[pl.DataFrame]


@step("cause_scenarios.cause_decrements")
def cause_decrements(
    basis: CauseBasis, ages: list[int], remove: list[str], assumption: Assumption
) -> Decrements:
    rates = basis.rates()
    table = decrement_table(rates, remove=remove, assumption=assumption)
    central = rates.life_expectancy(ages)["life_expectancy"]
    # Zero odds would hand some of a cause's deaths to the others, which must stay as they are.
    hazards = replace(rates, modelled=False)
    gains = []
    for cause in rates.causes:
        without = Scenario({cause: 0}).life_expectancy(hazards, ages, endless_as_null=True)
        gains.append(without.with_columns(cause=pl.lit(cause), gain=pl.col("life_expectancy") - central))
    keys = ["sex", "year", "age", "cause"]
    elimination = pl.concat(gains).join(
        table.select(*keys, "eventual"), on=keys, nulls_equal=True, maintain_order="left"
    )
    return Decrements(
        table=table.select(pl.lit(basis.name).alias("basis"), pl.all()),
        elimination=elimination.select(*keys, "eventual", "life_expectancy", "gain", "to_age"),
    )


class ScenarioResults(Result):
    scenarios: Out[pl.DataFrame]
    causes: Out[pl.DataFrame]


@step("cause_scenarios.cause_scenarios")
def cause_scenarios(basis: CauseBasis, shocks: dict[str, dict[str, Any]], ages: list[int]) -> ScenarioResults:
    rates = basis.rates()
    expectancies = []
    causes = []
    for name, shock in ({CENTRAL: {}} | shocks).items():
        scenario = Scenario(**shock)
        label = pl.lit(name).alias("scenario")
        try:
            expectancies.append(scenario.life_expectancy(rates, ages).select(label, pl.all()))
            causes += [scenario.causes_of_death(rates, age).select(label, pl.all()) for age in ages]
        except InputError as fault:
            raise InputError(f"causes.scenarios.{name}: {fault}") from None
    rows = _against_central(pl.concat(expectancies), "life_expectancy", ["sex", "year", "age"], "change")
    return ScenarioResults(
        scenarios=rows.with_columns(basis=pl.lit(basis.name)),
        causes=pl.concat(causes).select("scenario", "sex", "year", "age", "cause", "probability", "to_age"),
    )


class Unshocked(Result):
    """Why the causes cannot shock the table."""

    reason: Out[str]


@step("cause_scenarios.shock_table")
def shock_table(
    table: StoredBasis, basis: CauseBasis, shock: dict[str, Any], start: float
) -> Tables | Unshocked:
    """The ultimate and the select rates under a scenario, or the `reason` why the causes cannot shock them."""
    rates = basis.rates()
    central = table.load()
    if not rates.is_open:
        return Unshocked(
            reason=f"the deaths by cause end at age {rates.to_age}, and a valuation needs the whole of life"
        )
    known = set(rates.strata["sex"])
    by_sex = {}
    for sex, _ in central.tables:
        if sex not in known and "total" not in known:
            return Unshocked(reason=f"the deaths by cause do not cover the table's {sex} rates")
        by_sex[sex] = rates.where(pl.col("sex") == (sex if sex in known else "total"))
    scenario = Scenario(**shock)
    return tables_of(central.then("scenario", lambda key, own: scenario.on_table(own, by_sex[key[0]], start)))


class ScenarioValues(Result):
    values: Out[pl.DataFrame]


@step("cause_scenarios.scenario_values")
def scenario_values(values: dict[str, float]) -> ScenarioValues:
    """The best estimate by scenario, the central one first."""
    rows = pl.DataFrame({"scenario": list(values), "best_estimate": list(values.values())})
    rows = rows.with_columns(change=pl.col("best_estimate") - values[CENTRAL])
    return ScenarioValues(
        values=rows.with_columns(relative_change=(pl.col("change") / abs(values[CENTRAL])).fill_nan(None))
    )


class DependentCauses(Result):
    rows: Out[pl.DataFrame]


@step("cause_scenarios.cause_dependence")
def cause_dependence(
    basis: CauseBasis, year: int | None, settings: Dependence, ages: list[int], rest: str
) -> DependentCauses:
    """Change each cause under each copula, in one year."""
    rates = basis.rates().where(pl.col("year").eq_missing(year))
    deaths = (
        decrement_table(rates)
        .filter(pl.col("cause") != rest)
        .group_by("cause", maintain_order=True)
        .agg(pl.sum("d"))
    )
    causes = (
        settings.causes or deaths.sort("d", descending=True, maintain_order=True)["cause"].head(2).to_list()
    )
    copulas: list[tuple[Family, float]] = [("independence", 0.0)]
    for family in settings.copulas:
        for tau in sorted(settings.tau):
            copulas.append((family, tau))
    try:
        rows = pl.concat(
            eliminate_cause(rates, causes, factor=settings.factor, family=family, tau=tau, ages=ages)
            for family, tau in dict.fromkeys(copulas)
        )
    except InputError as fault:
        raise InputError(f"causes.dependence: {fault}") from None
    columns = ["sex", "year", "age", "cause", "factor", "copula", "tau", "life_expectancy", "gain", "to_age"]
    return DependentCauses(rows=rows.with_columns(factor=settings.factor).select(columns))
