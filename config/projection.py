"""How a population model is carried into the future."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .base import Age, AgeRange, Settings, Year, YearRange

Method = Literal[
    "random_walk",
    "arima",
    "wandering_drift",
    "trend",
    "constant",
    "exponential",
    "reduction_factors",
    "scale",
    "goal_table",
    "long_term_rate",
    "cmi_style",
]
Lags = Annotated[int, Field(ge=0, le=5)]
ArimaOrder = tuple[Lags, Annotated[int, Field(ge=0, le=2)], Lags]
Share = Annotated[float, Field(ge=0, le=1)]
YearlyRate = Annotated[float, Field(gt=-0.5, lt=0.5)]
RateByAge = YearlyRate | Annotated[dict[Age, YearlyRate], Field(min_length=1)]
Period = Annotated[float, Field(ge=0, le=100)]
PeriodByAge = Period | Annotated[dict[Age, Period], Field(min_length=1)]

_ANY = {"method", "last_year", "jump_off"}
_OWN_TREND = {*_ANY, "damping", "bootstrap", "simulations", "converge"}
_SERIES = {*_OWN_TREND, "cohort_order", "drift_years", "volatility_years", "errors", "rates", "straightening"}
_RULE = {*_ANY, "base_year"}
USES: dict[Method, set[str]] = {
    "random_walk": {*_SERIES, "bayesian"},
    "arima": {*_SERIES, "order", "constant"},
    "wandering_drift": {*_SERIES, "wander"},
    "trend": _OWN_TREND,
    "constant": _RULE,
    "exponential": {*_RULE, "rate", "trend_years", "converge"},
    "reduction_factors": {*_RULE, "floor", "fall"},
    "scale": {*_RULE, "source", "converge"},
    "goal_table": {*_RULE, "source", "goal_year", "trend_years"},
    "long_term_rate": {*_RULE, "rate", "convergence_years", "trend_years"},
    "cmi_style": {*_RULE, "rate", "taper", "period_years", "cohort_years", "simulations"},
}
# The rules that suit any model.
RULES: list[Method] = [
    method for method, keys in USES.items() if "base_year" in keys and method != "cmi_style"
]
NEEDS: dict[Method, tuple[str, ...]] = {
    "scale": ("source",),
    "goal_table": ("source", "goal_year"),
    "long_term_rate": ("rate",),
    "cmi_style": ("rate",),
}


class DampedTrend(Settings):
    """From a year t0 on, the trend in year t is multiplied by 1 / (1 + (t - t0) / half_time)."""

    half_time: float = Field(default=100, gt=0)
    """The years after t0 in which the trend falls to half."""
    start: Year | None = None
    """t0 before any lag; the last fitted year by default."""
    lag: int = Field(default=0, ge=-100, le=100)
    """t0 is this many years after `start`, for a population that trails another."""
    reference: str | None = None
    """The source of that other population. It gets the same model, damped from `start`, and the report shows
    both trends and the year in which this population reaches the other's present life expectancy."""


class StraightenedSlopes(Settings):
    """Move Lee-Carter's b to a straight line, keeping its sum, so that neighbouring ages do not cross."""

    years: int = Field(default=20, ge=1, le=200)
    """The years that the move takes."""
    ages: AgeRange | None = None
    """The ages of the line. By default, the widest range whose chord keeps the sum of b."""


class WanderingDrift(Settings):
    """How the drift wanders. The defaults were chosen by backtests on many populations."""

    persistence: float = Field(default=0.95, gt=0, le=0.99)
    """The share of its distance from its long-run mean that the drift keeps each year."""
    size: float = Field(default=0.5, gt=0, le=10)
    """The drift's standard deviation, over that of the index's yearly shocks."""
    noise: float = Field(default=0, ge=0, le=100)
    """The variance of passing noise in the index, over that of its yearly shocks."""


class Converge(Settings):
    """Let improvements converge to a long-term rate, by age and period and by cohort, as in the SOA's Scale MP."""

    rate: RateByAge
    """The long-term yearly improvement in q, such as 0.0135, or points by age joined by lines."""
    from_year: Year | None = None
    """The last year whose improvements are kept. A scale needs it; for a model it is two years after the base year."""
    period_years: int = Field(default=10, ge=1, le=100)
    """The years in which each age converges."""
    cohort_years: int = Field(default=20, ge=1, le=100)
    """The years in which each cohort converges."""


class PopulationProjection(Settings):
    """The projection of population models. Each model takes the keys that apply to it."""

    method: Method | None = None
    """By default `random_walk` for a model with period indices, `trend` for one that extrapolates by its own
    formula or penalty, and `constant` for the rest. `wandering_drift` is recommended for its intervals. The others
    carry one year's q forward by a rule; `cmi_style` is that of the model `penalised_apci`."""
    last_year: Year | None = None
    """The last year of the fan charts and of projection.csv; 50 years after the fit by default."""
    simulations: int = Field(default=1000, ge=100, le=20_000)
    """Simulated paths behind the fan charts."""
    jump_off: Literal["fitted", "observed"] = "fitted"
    """Start from the base year's fitted rates, or from its observed ones."""
    order: ArimaOrder | None = None
    """[p, d, q] for `arima`. By default the lowest AICc with d = 1, and p and q up to 2."""
    constant: bool | None = None
    """Whether an `arima` model has a constant; by default, unless d is 2. With two differences a constant makes the
    yearly improvement change by the same amount every year, for ever, and the report warns of that."""
    cohort_order: ArimaOrder | None = None
    """[p, d, q] of the cohort effects: [1, 1, 0] by default, or [1, 0, 0] for M7 and APCI."""
    drift_years: YearRange | None = None
    """The years that give the drift; all fitted years by default. An `order` with d = 2 has none, unless `constant`."""
    volatility_years: YearRange | None = None
    """The years that give the volatility; all fitted years by default."""
    errors: Literal["both", "process", "parameter"] = "both"
    """The errors that are simulated."""
    bayesian: bool = False
    """Draw the random walk's covariance from its posterior too."""
    bootstrap: int = Field(default=0, ge=0, le=20_000)
    """Refit the model to this many sets of redrawn deaths, and share the paths among the refits. A projection
    by penalty takes its fan from its own covariance instead."""
    rates: Literal["central", "mean"] = "central"
    """The table holds the rates on the central path, or the mean rates under process error."""
    damping: DampedTrend | None = None
    """Let the trend fade."""
    straightening: StraightenedSlopes | None = None
    """Straighten b over time, in a Lee-Carter or Renshaw-Haberman model."""
    wander: WanderingDrift | None = None
    """The constants of `wandering_drift`."""
    converge: Converge | None = None
    """Let the improvements of a model, a scale or `exponential` converge to a long-term rate."""
    base_year: Year | None = None
    """The fitted year that a rule starts from; the last of full weight by default."""
    rate: RateByAge | None = None
    """A yearly improvement such as 0.015, or points by age joined by lines: the force of `exponential` (by
    default the recent trend), or the rate that `long_term_rate` or `cmi_style` ends in."""
    trend_years: int = Field(default=10, ge=2)
    """The years up to the base year that give the recent trend."""
    convergence_years: int = Field(default=20, ge=1, le=200)
    """The years in which improvements move to the long-term rate."""
    taper: AgeRange = (85, 110)
    """For `cmi_style`: the ages over which `rate` falls in a line to zero."""
    period_years: PeriodByAge | None = None
    """For `cmi_style`: the years in which age-period improvements converge, or points by age. By default
    {50: 10, 60: 20, 80: 20, 95: 5}."""
    cohort_years: PeriodByAge | None = None
    """For `cmi_style`: the same for cohort improvements, by age in the base year. By default
    {20: 10, 50: 40, 60: 40, 95: 5, 105: 5, 110: 0}."""
    floor: Share = 0.13
    """For `reduction_factors`: the share of q that never goes, at age 60. It rises to 1 at 110."""
    fall: tuple[Share, Share] = (0.55, 0.29)
    """For `reduction_factors`: the share of the whole fall that takes place in 20 years, at ages 60 and 110."""
    source: str | None = None
    """The table source that holds the improvement scale, or the goal table."""
    goal_year: Year | None = None
    """The year in which the goal table is reached."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bayesian and self.errors != "both":
            raise ValueError("the Bayesian random walk always has both errors; remove errors")
        if self.bootstrap and self.errors == "process":
            raise ValueError("a bootstrap measures parameter error; remove bootstrap or errors")
        if self.bootstrap > self.simulations:
            raise ValueError(f"each refit needs a path; raise simulations to at least {self.bootstrap}")
        if self.damping and self.constant is False:
            raise ValueError("damping acts on a drift; remove constant, or the damping")
        if self.damping and self.order and self.order[1] != 1:
            raise ValueError("damping acts on a drift, so the order must have one difference")
        if self.method == "exponential" and self.rate is not None and "trend_years" in self.model_fields_set:
            raise ValueError("a given rate takes the place of the recent trend; remove trend_years")
        return self

    @model_validator(mode="after")
    def _convergence_applies(self) -> Self:
        if self.converge and self.damping:
            raise ValueError("converge and damping both set the long-term pace; keep one of them")
        if self.converge and self.method == "scale" and self.converge.from_year is None:
            raise ValueError("say up to which year the scale is kept; add converge.from_year")
        if self.taper[0] == self.taper[1]:
            raise ValueError("the taper needs two different ages")
        return self

    def given(self) -> dict[str, object]:
        """The keys that were written, with their values."""
        return {key: value for key, value in self if key in self.model_fields_set}
