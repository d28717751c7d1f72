"""The population block of a study."""

from __future__ import annotations

from collections.abc import Container
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from .base import Age, AgeRange, Settings, Year, YearRange
from .closures import AnyClosure
from .counts import SexOrTotal
from .population_models import LeeCarter, LiLee, PopulationModel, Weights
from .projection import NEEDS, RULES, USES, Method, PopulationProjection, Share

OF_SOME_MODELS = {"cohort_order", "straightening"}


def _distinct(values: list) -> list:
    if repeated := [value for place, value in enumerate(values) if value in values[:place]]:
        raise ValueError(f"{repeated[0]} is listed twice; list it once")
    return values


Distinct = AfterValidator(_distinct)


class Backtest(Settings):
    """Refit each model on earlier years only, and score its forecasts against what followed."""

    origins: Annotated[list[Year], Field(min_length=1), Distinct] | None = None
    """The last years of those fits. By default up to three, five years apart, that leave a whole horizon after
    them and at least ten years to fit."""
    horizon: int = Field(default=10, ge=1, le=100)
    """The years scored after each origin."""
    level: float = Field(default=0.9, ge=0.5, le=0.99)
    """The probability of the intervals whose coverage is counted."""
    simulations: int = Field(default=400, ge=100, le=20_000)
    """Simulated paths from each origin."""


class Comparison(Settings):
    """What the models are compared on, besides their fit."""

    ages: Annotated[list[Age], Field(min_length=1), Distinct] | None = None
    """The ages of the life expectancies and annuities. By default those of 30 and 65 that are fitted."""
    year: Year | None = None
    """They are valued on 1 January of this year; by default the one after the block's last."""
    interest: float = Field(default=0.01, gt=-1, lt=1)
    """The yearly rate of interest."""
    timing: Literal["continuous", "advance", "arrears"] = "continuous"
    """When the annuity of 1 a year is paid."""
    closure: AnyClosure | None = None
    """How each model's rates are closed for these values; by default as the table is, or by Kannisto's curve."""
    backtest: Backtest | Literal[False] = Field(default_factory=Backtest)
    """The rolling backtest, or `false` for none."""


class Shocks(Settings):
    """Every fit is searched for shock years. Those that `years` does not list are named on the first page."""

    years: list[Year] = Field(default_factory=list)
    """The years that the study treats as shocks, in every model and sex."""
    treatment: Literal["exclude", "fade", "keep"] = "exclude"
    """`exclude` gives them weight 0, so the table follows the trend through them. `fade` also adds their excess
    to the trend, and lets it fade. `keep` fits them like any other year, as a lasting shift."""
    fade: Share = 0.5
    """For `fade`: the share of the passing excess that is left after each further year."""
    lasting: Share = 0
    """For `fade`: the share of the last shock year's excess that never goes."""
    threshold: float = Field(default=3.5, ge=2, le=30)
    """How many standard errors off the trend make a shock."""
    compare: bool = True
    """Also work out life expectancies, the best estimate and trend capital the other way. That repeats the
    trend simulations."""

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if "treatment" in self.model_fields_set and not self.years:
            raise ValueError("a treatment needs the years to treat; list them under years")
        if self.treatment != "fade" and (idle := sorted(self.model_fields_set & {"fade", "lasting"})):
            raise ValueError(f"{idle[0]} applies to treatment: fade; set that, or remove it")
        return self

    @property
    def left_out(self) -> list[int]:
        """The years that take no part in the trend."""
        return [] if self.treatment == "keep" else sorted(set(self.years))


class Ungrouping(Settings):
    """Split age groups by the penalised composite link model."""

    last_age: Age = 110
    """The age at which an open group is taken to end."""


class Population(Settings):
    """Models and projections of registry counts."""

    source: str
    """The source of deaths and exposures."""
    other_sources: Annotated[list[str], Distinct] = Field(default_factory=list)
    """Further populations to fit every model to. Such a fit is named `SOURCE:MODEL`."""
    sexes: Annotated[list[SexOrTotal], Field(min_length=1), Distinct] = ["male", "female"]
    """Each sex is fitted on its own. `total` is both together, and is the default for a source that has nothing
    finer."""
    ages: AgeRange | None = None
    """The lowest and highest age; all by default. Only some models can fit an open group."""
    ungroup: Ungrouping | bool = False
    """`true` splits age groups into single ages before any fit. Otherwise models without cohorts fit the groups as
    they are."""
    years: YearRange | None = None
    """The first and last year; all by default."""
    weights: Weights = Field(default_factory=Weights)
    """Weights by year, cohort and cell, for every model that has none of its own."""
    shocks: Shocks = Field(default_factory=Shocks)
    """Years far off the trend, such as a pandemic's: how they are found and treated."""
    models: dict[str, PopulationModel] = Field(default_factory=dict)
    """The candidates, each under a name by which `table` and `solvency` refer to it."""
    projection: PopulationProjection = Field(default_factory=PopulationProjection)
    """How the models are projected. A key that applies to none of them is refused."""
    comparison: Comparison = Field(default_factory=Comparison)
    """The values and the backtest on which the models are compared."""

    def candidates(self) -> dict[str, tuple[str, str]]:
        """Each fit's name, with its source and its key in `models`."""
        others = {f"{source}:{key}": (source, key) for source in self.other_sources for key in self.models}
        return {key: (self.source, key) for key in self.models} | others

    @property
    def ungrouping(self) -> Ungrouping | None:
        return Ungrouping() if self.ungroup is True else self.ungroup or None

    def weights_of(self, key: str | None, held: Container[int] | None = None) -> Weights:
        """A model's weights or the block's, with 0 in the shock years. Of those, a source may not hold all."""
        model = self.models.get(key or "")
        weights = model.weights if model and model.weights is not None else self.weights
        left_out = {year: 0.0 for year in self.shocks.left_out if held is None or year in held}
        return weights.model_copy(update={"years": weights.years | left_out}) if left_out else weights

    def projection_of(self, key: str) -> PopulationProjection:
        """A model's projection: its method, the block's keys that apply to it, and its own keys."""
        model = self.models[key]
        own = model.projection.given() if model.projection else {}
        suited: list[Method] = [*model.own_methods(), *RULES]
        shared = next((method for method in suited if method == self.projection.method), suited[0])
        method = model.projection.method if model.projection and model.projection.method else shared
        if method not in suited:
            raise ValueError(
                f"the model {key} cannot be projected by {method}; choose from {', '.join(suited)}"
            )
        uses = USES[method] - (OF_SOME_MODELS - model.features())
        uses -= model.idle_keys()
        if unused := [name for name, value in own.items() if name not in uses and value is not None]:
            raise ValueError(f"the projection of {key} by {method} does not use {unused[0]}; remove it")
        merged = {name: value for name, value in (self.projection.given() | own).items() if name in uses}
        if missing := [name for name in NEEDS.get(method, ()) if merged.get(name) is None]:
            raise ValueError(f"the projection of {key} by {method} needs {missing[0]}; add it")
        return PopulationProjection.model_validate(merged | {"method": method})

    @model_validator(mode="after")
    def _everything_is_used(self) -> Self:
        if not all(name.strip() for name in self.models):
            raise ValueError("a model's name is blank; give it one")
        if self.source in self.other_sources:
            raise ValueError(f"{self.source} is the block's source already; remove it from other_sources")
        if len(self.candidates()) < len(self.models) * (1 + len(self.other_sources)):
            raise ValueError("a model's name is also that of a fit to one of other_sources; rename it")
        if not self.models and (
            idle := sorted(self.model_fields_set & {"weights", "shocks", "projection", "comparison"})
        ):
            raise ValueError(f"{idle[0]} needs a model to act on; add one under models")
        if self.weights != Weights() and all(model.weights is not None for model in self.models.values()):
            raise ValueError("every model has weights of its own; remove the block's")
        taken = [self.projection_of(key) for key in self.models]
        if any(each.damping and each.damping.reference == self.source for each in taken):
            raise ValueError(f"{self.source} cannot be its own reference for damping; name another source")
        for name, value in self.projection.given().items():
            if value is not None and not any(each.given().get(name) == value for each in taken):
                methods = ", ".join(dict.fromkeys(str(each.method) for each in taken))
                raise ValueError(
                    f"no model takes projection.{name} (they are projected by {methods}); remove it, or "
                    "change the method or the models"
                )
        return self

    @model_validator(mode="after")
    def _groups_apply(self) -> Self:
        for key, model in self.models.items():
            by_sex = "sex" in (getattr(model, "strata", None), getattr(model, "group", None))
            if by_sex and "total" in self.sexes:
                raise ValueError(f"{key} sets the sexes beside each other, so it cannot fit their total")
            if isinstance(model, LiLee) and model.group in (self.source, [self.source]):
                raise ValueError(
                    f"the group of {key} is the population itself; name a source that holds others too"
                )
        return self

    @model_validator(mode="after")
    def _totals_apply(self) -> Self:
        for key, model in self.models.items():
            if not (isinstance(model, LeeCarter) and model.total_deaths):
                continue
            if len(self.sexes) > 1 or self.other_sources:
                raise ValueError(
                    f"the total_deaths of {key} are those of one sex and source; fit only that one"
                )
            if both := sorted(set(model.total_deaths) & set(self.weights_of(key).years)):
                raise ValueError(
                    f"{both[0]} has only a total of deaths in {key}, which counts in full; remove its weight"
                )
        return self
