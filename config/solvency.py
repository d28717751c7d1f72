"""The solvency block of a study: what is valued, and which capital is computed."""

from __future__ import annotations

from typing import Annotated, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from .base import Age, Reason, Settings, Sex
from .dates import Day
from .valuation.benefits import Benefit, Frequency
from .valuation.curves import CurveFile, Rate

T = TypeVar("T")
Horizon = Literal["one_year", "run_off"]


def _distinct(items: list[T]) -> list[T]:
    if len(set(items)) < len(items):
        raise ValueError("a value is listed twice; list each once")
    return items


def _level(value: float) -> float:
    if not 0.5 <= value < 1:
        raise ValueError("a level lies from 0.5 to below 1; write 99.5% as 0.995")
    return value


Distinct = Annotated[list[T], AfterValidator(_distinct)]
Level = Annotated[float, AfterValidator(_level)]
Simulations = Annotated[int, Field(ge=100, le=1_000_000)]


class Valuation(Settings):
    """The policies to value, on the study's finished table."""

    date: Day
    """Lives in force at the end of this day are valued."""
    source: str | Annotated[Distinct[str], Field(min_length=1)] | None = None
    """The `lives` source, or a list of them; by default `portfolio.source`."""
    benefit: Benefit | None = None
    """The terms of every policy that `products` does not list. Without either: level monthly annuities."""
    products: dict[str, Benefit] = {}
    """The terms for each code in the `product` column, in any letter case."""
    inflation: dict[str, Rate | CurveFile] = {}
    """Price indices by name, for rises to follow: a yearly rate, or a curve of zero-coupon inflation rates."""
    age_gap: int = Field(default=3, ge=-30, le=30)
    """The years by which a husband is older than his wife, where the source gives no `spouse_birth_date`."""
    spouse_class: dict[str, str] = {}
    """For factors of the table's classes, the level that a spouse takes in place of the member's, such as
    `{member_type: Dependant}`."""
    young_lives: Literal["refuse", "first_age"] = "refuse"
    """Whether a life or spouse below the table's first age is refused, or takes that age's rates until then."""

    @property
    def benefits(self) -> dict[str, Benefit]:
        """Each set of terms by its dotted key. That for any other product comes last."""
        listed = {f"products.{code}": benefit for code, benefit in self.products.items()}
        return listed if listed and self.benefit is None else listed | {"benefit": self.benefit or Benefit()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({code.strip().lower() for code in self.products}) < len(self.products):
            raise ValueError("two products differ only in letter case; keep one")
        followed = {rise.index for benefit in self.benefits.values() for rise in benefit.indexed.values()}
        if unknown := followed - self.inflation.keys():
            raise ValueError(
                f"a rise follows the index {min(unknown)!r}; give its rate or curve under inflation"
            )
        if idle := self.inflation.keys() - followed:
            raise ValueError(
                f"no rise follows inflation.{min(idle)}; write `escalation: {{index: {min(idle)}}}`, or remove it"
            )
        return self


class Specimen(Settings):
    """The annuity of 1 a year that is valued at each specimen age."""

    timing: Literal["continuous", "advance", "arrears"] = "continuous"
    """When it is paid."""
    frequency: Frequency = 1
    """Payments a year, unless it is continuous."""
    escalation: Rate = 0.0
    """Its yearly rise."""

    @model_validator(mode="after")
    def _suited(self) -> Self:
        if self.timing == "continuous" and "frequency" in self.model_fields_set:
            raise ValueError("a continuous annuity has no frequency; set timing to advance or arrears")
        return self


class Trend(Settings):
    """The risk that mortality improves otherwise than projected."""

    models: Annotated[Distinct[str], Field(min_length=1)]
    """Names from `population.models`, each projected as that block says. Aggregation takes the first."""
    simulations: Simulations = 10_000
    """How many years, or paths, to simulate for each model."""
    ages: Distinct[Age] = []
    """Specimen ages, valued on 1 January after the last fitted year. Any portfolio is valued as well."""
    annuity: Specimen = Specimen()
    """What is valued at the specimen ages."""
    horizons: Annotated[Distinct[Horizon], Field(min_length=1)] = ["one_year"]
    """`one_year` refits the model with a simulated year added; `run_off` simulates the whole future."""
    sex_correlation: float | None = Field(default=None, ge=-1, le=1)
    """Between the errors of men and of women; by default, that of the yearly changes in their death rates."""

    @model_validator(mode="after")
    def _suited(self) -> Self:
        if "annuity" in self.model_fields_set and not self.ages:
            raise ValueError("annuity describes the specimens; list their ages, or remove it")
        return self


class Sampled(Settings):
    """A risk that is measured by simulation."""

    simulations: Simulations = 10_000
    """How many times the portfolio is valued."""


class Idiosyncratic(Sampled):
    """The risk of who dies when."""

    every_life: bool = False
    """Simulate each life, however many there are. Otherwise, of more than 10,000, the smaller ones' total is drawn
    from its moments if it is nearly normal."""


class Correlated(Settings):
    """A module: risks, or other modules, that are aggregated together."""

    risks: Annotated[list[str], Field(min_length=1)]
    """Their names."""
    correlations: list[list[float]] | None = None
    """The full matrix, in the order of `risks`; by default they are independent."""


class StandardFormula(Settings):
    """The Solvency II standard formula for life risk, and the risk margin."""

    regime: str | None = None
    """A preset: `solvency_ii_2016`, `solvency_ii_2027` or `solvency_uk`. By default, the European Union's on the
    valuation date."""
    supplied: dict[str, Annotated[float, Field(ge=0)]] = {}
    """Capital amounts of other modules, such as `disability` or `market`, computed elsewhere. One for `expense`,
    `revision` or `lapse` takes the place of the computed amount."""
    mortality: float | None = Field(default=None, ge=0, le=10)
    """In place of the preset's: the lasting rise in q, in proportion."""
    longevity: float | None = Field(default=None, gt=-1, le=0)
    """In place of the preset's: the lasting change in q, in proportion, such as -0.2."""
    catastrophe: float | None = Field(default=None, ge=0, le=0.5)
    """In place of the preset's: what is added to q for 12 months."""
    expense: float | None = Field(default=None, ge=0, le=1)
    """In place of the preset's: the lasting rise in expenses, in proportion."""
    expense_inflation: float | None = Field(default=None, ge=0, lt=0.5)
    """In place of the preset's: what is added to the yearly inflation of expenses."""
    revision: float | None = Field(default=None, ge=0, lt=1)
    """In place of the preset's: the lasting rise in revisable annuities, in proportion."""
    lapse_up: float | None = Field(default=None, ge=0, le=10)
    """In place of the preset's: the lasting rise in lapse rates, in proportion, to at most 100%."""
    lapse_down: float | None = Field(default=None, ge=-1, le=0)
    """In place of the preset's: the lasting fall in lapse rates, in proportion, such as -0.5."""
    lapse_down_limit: float | None = Field(default=None, ge=0, le=1)
    """In place of the preset's: the most that `lapse_down` takes off a rate."""
    mass_lapse: float | None = Field(default=None, ge=0, le=1)
    """In place of the preset's: the share of policies that lapse at once."""
    cost_of_capital: float | None = Field(default=None, ge=0, lt=0.5)
    """In place of the preset's: the yearly cost of holding capital."""
    taper: float | None = Field(default=None, gt=0, le=1)
    """In place of the preset's: the capital of year t counts max(taper^t, taper_floor) in the risk margin."""
    taper_floor: float | None = Field(default=None, ge=0, le=1)
    """In place of the preset's: the least weight of a year's capital."""
    life: Correlated | None = None
    """In place of the preset's: the life sub-modules and their correlations."""
    basic: Correlated | None = None
    """In place of the preset's: the modules of the basic requirement and their correlations."""


class Judgement(Settings):
    """Capital for a risk that is not simulated, such as basis or model risk."""

    capital: float | None = Field(default=None, ge=0, lt=1)
    """As a fraction of the best estimate, which must then be above zero."""
    amount: float | None = Field(default=None, ge=0)
    """In money, in place of `capital`."""
    reason: Reason
    """What the figure rests on. It is printed in the report."""

    @model_validator(mode="after")
    def _one_figure(self) -> Self:
        if (self.capital is None) == (self.amount is None):
            raise ValueError("give either capital, as a fraction of the best estimate, or amount")
        return self


class Aggregation(Settings):
    """The portfolio's simulated capital and stated judgements, together."""

    horizon: Horizon = "one_year"
    """Which measure of trend risk and of idiosyncratic risk enters."""
    judgements: dict[str, Judgement] = {}
    """Further risks, by name."""
    modules: dict[str, Correlated] = {}
    """Nested modules that hold each of `trend`, `mis_estimation`, `idiosyncratic` (where computed) and the
    judgements once. By default all are independent."""


class RiskAdjustment(Settings):
    """The IFRS 17 risk adjustment, from one simulation of the run-off. It holds idiosyncratic risk, level risk if the
    table rests on a fitted law, and trend risk if the study has `trend`, whose first model it takes."""

    level: Level | None = None
    """The confidence level: the adjustment is this quantile of the run-off value, less its mean."""
    cost_of_capital: float | None = Field(default=None, gt=0, lt=0.5)
    """In place of `level`: the yearly cost of the standard formula's life capital. The level implied is reported."""
    simulations: Simulations = 10_000
    """How many times the run-off is simulated."""

    @model_validator(mode="after")
    def _one_method(self) -> Self:
        if (self.level is None) == (self.cost_of_capital is None):
            raise ValueError("give either a confidence level, such as `level: 0.75`, or a cost_of_capital")
        return self


class EquivalentReserve(Settings):
    """The percentage of a published table that gives the same reserve."""

    table: str | Annotated[dict[Sex, str], Field(min_length=1)]
    """A `table` source, or one for each sex."""


class Solvency(Settings):
    """Valuation and capital."""

    interest: Rate | CurveFile
    """A flat annual effective rate, or a yield curve."""
    level: Level = 0.995
    """The level of the value at risk."""
    cte_level: Level = 0.99
    """The level of the conditional tail expectation."""
    valuation: Valuation | None = None
    """The portfolio to value."""
    standard_formula: StandardFormula | None = None
    """The standard formula; `{}` takes the regime in force."""
    trend: Trend | None = None
    """Trend risk."""
    mis_estimation: Sampled | None = None
    """The risk that the portfolio's fitted model has the wrong parameters; `{}` takes the defaults."""
    idiosyncratic: Idiosyncratic | None = None
    """The risk of who dies when, over one year and over the run-off; `{}` takes the defaults."""
    aggregation: Aggregation | None = None
    """How the simulated risks add up; `{}` takes them as independent."""
    risk_adjustment: RiskAdjustment | None = None
    """The IFRS 17 risk adjustment for non-financial risk."""
    equivalent_reserve: EquivalentReserve | None = None
    """The reserve as a percentage of a published table."""
    scheduler: str | None = Field(default=None, pattern=r"\S")
    """The address of a Dask scheduler, such as `tcp://127.0.0.1:8786`; by default, this machine's cores."""

    @property
    def simulated(self) -> list[str]:
        """The risks that are simulated."""
        return [name for name in ("trend", "mis_estimation", "idiosyncratic") if getattr(self, name)]

    @model_validator(mode="after")
    def _something_valued(self) -> Self:
        if self.valuation is not None:
            return self
        needs = (
            *("standard_formula", "mis_estimation", "idiosyncratic"),
            *("aggregation", "risk_adjustment", "equivalent_reserve"),
        )
        if needing := [name for name in needs if getattr(self, name)]:
            raise ValueError(f"{needing[0]} needs policies; add `valuation` with their date")
        if self.trend is None or not self.trend.ages:
            raise ValueError("there is nothing to value; add `valuation`, or `trend` with specimen ages")
        if self.trend.sex_correlation is not None:
            raise ValueError("trend.sex_correlation matters only to a portfolio; remove it")
        return self

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = self.model_fields_set
        if blank := [name for name in given - {"scheduler"} if getattr(self, name) is None]:
            raise ValueError(
                f"{min(blank)} is blank; write `{min(blank)}: {{}}` for its defaults, or remove it"
            )
        of_simulations = {"level", "cte_level", "aggregation"} | (
            set() if self.risk_adjustment else {"scheduler"}
        )
        if not self.simulated and (unused := given & of_simulations):
            raise ValueError(f"{min(unused)} has no effect without a simulated risk; remove it")
        if self.risk_adjustment and self.risk_adjustment.cost_of_capital and not self.standard_formula:
            raise ValueError(
                "risk_adjustment.cost_of_capital is charged on life capital; add `standard_formula: {}`"
            )
        if self.aggregation and self.trend and self.aggregation.horizon not in self.trend.horizons:
            raise ValueError(
                f"aggregation takes the {self.aggregation.horizon} trend risk; add it to trend.horizons, "
                "or change aggregation.horizon"
            )
        return self
