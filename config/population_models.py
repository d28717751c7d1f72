"""The models that a population block may list."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..actuarial.population.yearly_law import AgeingLaw
from . import graduation
from .base import Age, AgeRange, Settings, Year, YearRange
from .projection import Method, PopulationProjection

Weight = Annotated[float, Field(ge=0, le=1)]
Power = Annotated[float, Field(ge=0, le=12)]
BY_INDICES: tuple[Method, ...] = ("random_walk", "arima", "wandering_drift")


class CellWeight(Settings):
    """One weight for a block of cells."""

    ages: AgeRange | None = None
    """The block's ages; all by default."""
    years: YearRange | None = None
    """The block's years; all by default."""
    weight: Weight
    """From 0, which leaves the cells out, to 1."""


class Weights(Settings):
    """Weights from 0 to 1. A cell takes the product of all that apply to it."""

    years: dict[Year, Weight] = Field(default_factory=dict)
    """By calendar year. The year counts as much less in the time series as in the fit."""
    cohorts: dict[int, Weight] = Field(default_factory=dict)
    """By year of birth, which is the year less the age."""
    cells: list[CellWeight] = Field(default_factory=list)
    """By blocks of ages and years."""


class Candidate(Settings):
    """What any population model may set for itself."""

    ages: AgeRange | None = None
    """Fit these of the block's ages only."""
    years: YearRange | None = None
    """Fit these of the block's years only."""
    weights: Weights | None = None
    """Weights that take the place of the block's."""
    clip_cohorts: int = Field(default=0, ge=0)
    """Give weight 0 to this many of the oldest cohorts, and of the youngest, in the years that have weight."""
    projection: PopulationProjection | None = None
    """Keys that override the block's projection for this model."""

    def options(self) -> dict[str, Any]:
        """The model's own settings, where they were written."""
        return self.model_dump(
            exclude={"model", *Candidate.model_fields}, exclude_unset=True, exclude_none=True
        )

    def own_methods(self) -> tuple[Method, ...]:
        """How the model's own parameters can be projected, the default first."""
        return BY_INDICES

    def features(self) -> set[str]:
        """The projection keys that only some models with indices can use."""
        return set()

    def idle_keys(self) -> set[str]:
        """The projection keys that nearly all models can use, but not this one."""
        return set()


class Linear(Candidate):
    """A model that is linear in each of its effects."""

    link: Literal["log", "logit"] = "log"
    """log mu with Poisson deaths on central exposure, or logit q with binomial deaths on initial exposure."""


class Bilinear(Linear):
    """A model with Lee-Carter's b_x k_t."""

    def features(self) -> set[str]:
        return {"straightening"}


class LeeCarter(Bilinear):
    """a_x + b_x k_t, with sum b = 1 and sum k = 0."""

    model: Literal["lee_carter"]
    """Lee-Carter."""
    estimator: Literal["likelihood", "svd", "sum_and_regress", "weighted_least_squares"] = "likelihood"
    """The last three work on the logs of crude rates, and leave out cells without deaths."""
    exposure: Literal["central", "initial"] | None = None
    """With the log link, `initial` models log q in place of log mu."""
    match_deaths: bool = False
    """Solve each k_t again, so that fitted deaths equal that year's deaths."""
    total_deaths: dict[Year, Annotated[float, Field(gt=0)]] | None = None
    """Years for which only the total of deaths over the fitted ages is known. They need exposures, and one sex."""

    @model_validator(mode="after")
    def _exposure_applies(self) -> Self:
        if self.link == "logit" and self.exposure == "central":
            raise ValueError("a logit model is binomial, on initial exposure; remove exposure")
        return self


class SmoothAcrossAges(Linear):
    """A model with effects that are cubic P-splines across ages."""

    intervals: graduation.Intervals | None = None
    """Equal intervals between knots; by default one for every five ages."""
    lambdas: graduation.Lambda | tuple[graduation.Lambda, graduation.Lambda] | None = None
    """The weight of the penalty, or [a, b] where both are smoothed. Leave it out to have it chosen."""
    criterion: Literal["bic", "aic"] = "bic"
    """What chooses the smoothing."""

    @model_validator(mode="after")
    def _one_way_to_smooth(self) -> Self:
        if self.lambdas is not None and "criterion" in self.model_fields_set:
            raise ValueError("give only one of lambdas and criterion")
        return self


class SmoothedLeeCarter(Bilinear, SmoothAcrossAges):
    """Lee-Carter with cubic P-splines across ages."""

    model: Literal["smoothed_lee_carter"]
    """Smoothed Lee-Carter."""
    smooth: Literal["b", "a_and_b"] = "b"
    """What is smoothed."""


class SmoothedApc(SmoothAcrossAges):
    """a_x + k_t + g_(t-x), with a as a cubic P-spline."""

    model: Literal["smoothed_apc"]
    """APC with a smoothed age effect."""

    def features(self) -> set[str]:
        return {"cohort_order"}


class StratifiedLeeCarter(Bilinear):
    """a_x + b_x k_t + d_w: groups share a, b and k, and differ by a constant."""

    model: Literal["stratified_lee_carter"]
    """Stratified Lee-Carter."""
    strata: Literal["sex"] | Annotated[list[str], Field(min_length=1)] = "sex"
    """The groups: both sexes, or the block's source followed by these sources. The first has d = 0."""

    def options(self) -> dict[str, Any]:
        return {key: value for key, value in super().options().items() if key != "strata"}


class LiLee(Candidate):
    """A_x + B_x K_t + a_x + b_x k_t: a group's trend, and the population's deviation from it, which dies away."""

    model: Literal["li_lee"]
    """Li-Lee, as in the Belgian and Dutch standards."""
    group: str | Annotated[list[str], Field(min_length=1)]
    """The source that holds the whole group, this population included; or a list of sources, which are added to
    the block's own; or `sex`, for the two sexes together."""

    def options(self) -> dict[str, Any]:
        return {"group": "sex"} if self.group == "sex" else {}

    def own_methods(self) -> tuple[Method, ...]:
        return ("random_walk",)

    def idle_keys(self) -> set[str]:
        return {"bayesian"}


class RenshawHaberman(Bilinear):
    """a_x + b_x k_t + c_x g_(t-x)."""

    model: Literal["renshaw_haberman"]
    """Lee-Carter with cohort effects."""
    cohort_loading: Literal["one", "free"] = "one"
    """c is 1 at every age, or is estimated with sum c = 1."""
    cohort_trend: bool = True
    """`false` holds g free of a linear trend, which removes a nearly flat ridge from the likelihood."""

    def features(self) -> set[str]:
        return {"straightening", "cohort_order"}


class CohortModel(Linear):
    """APC, APCI, and the Cairns-Blake-Dowd models with cohort effects."""

    model: Literal["apc", "apci", "m6", "m7"]
    """`apc` is a_x + k_t + g_(t-x), and `apci` adds b_x (t - mean t). `m6` adds g to `cbd`; `m7` a quadratic too."""

    def features(self) -> set[str]:
        return {"cohort_order"}


class ApciSmoothing(Settings):
    """Each effect's penalty is 10 to this power. The defaults suit some 250,000 deaths a year."""

    alpha: Power = 7
    """On third differences of the level by age."""
    beta: Power = 9
    """On third differences of the improvement by age."""
    kappa: Power = 7
    """On second differences of the period effect. Lower values follow the latest years more closely."""
    gamma: Power = 7
    """On third differences of the cohort effect."""


class SmoothApci(Candidate):
    """APCI with a penalty on each effect. Its projection, `cmi_style`, needs a long-term `rate`."""

    model: Literal["penalised_apci"]
    """Penalised APCI."""
    smoothing: ApciSmoothing | None = None
    """The strength of the penalties."""

    def own_methods(self) -> tuple[Method, ...]:
        return ("cmi_style",)


class CairnsBlakeDowd(Linear):
    """k1_t + k2_t (x - mean x)."""

    model: Literal["cbd"]
    """Cairns-Blake-Dowd, or M5."""
    estimator: Literal["likelihood", "least_squares"] = "likelihood"
    """Least squares fits each year's crude rates on the link's scale."""


class LogitGlm(Candidate):
    """A binomial generalised linear model of logit q."""

    model: Literal["logit_glm"]
    """A logit GLM."""
    formula: str = "x + t + x:t"
    """In the age x and the time t, which is 1 in the first fitted year; for example `x + t + x:t + I(x**2):t`."""

    def own_methods(self) -> tuple[Method, ...]:
        return ("trend",)


class YearlyLaw(Candidate):
    """A law fitted to each year, whose parameters become time series."""

    model: Literal["yearly_law"]
    """A law each year."""
    law: AgeingLaw = "gompertz"
    """The law."""


class Nolfi(Candidate):
    """q(x,t) = q(x,t0) [A_x + (1 - A_x) exp(-L_x (t - t0)^C_x)], where t0 is the first year."""

    model: Literal["nolfi"]
    """The Nolfi family."""
    variant: Literal[
        "original",
        "generalised",
        "marginal",
        "extrapolation",
        "combined",
        "adapted_1",
        "adapted_2",
        "adapted_3",
    ] = "generalised"
    """`original` fixes L, `generalised` fits L, `marginal` also A, `extrapolation` also C, and `combined` all
    three. The adaptations multiply L (1), q (2) or both (3) by yearly indices."""
    scale: Literal["log_q", "q"] = "log_q"
    """What the least squares at each age are on. On `q`, the early years of high mortality count for more."""
    smoothing: float = Field(default=1.5, ge=0)
    """The Whittaker-Henderson weight on second differences of the first year's log q."""
    survival_years: Annotated[int, Field(ge=1)] | None = None
    """Fit an adaptation's indices to cohorts' survival over this many years, and not across ages."""
    survival_ages: Annotated[list[Age], Field(min_length=1)] | None = None
    """The ages at which those cohorts start."""

    def own_methods(self) -> tuple[Method, ...]:
        return BY_INDICES if self.variant.startswith("adapted") else ("trend",)


class Graduated(Candidate, graduation.GraduationSettings):
    """A graduation of counts as a population model."""

    def options(self) -> dict[str, Any]:
        return super().options() | {"calendar": self.calendar_or("smooth")}

    def idle_keys(self) -> set[str]:
        return {"bootstrap"}

    def own_methods(self) -> tuple[Method, ...]:
        penalised = isinstance(self, graduation.Penalised) and self.calendar_or("smooth") == "smooth"
        return ("trend",) if penalised else ()


class PopulationPSpline(Graduated, graduation.PSpline):
    """P-splines by age and year, projected by their penalty."""


class PopulationWhittaker(Graduated, graduation.Whittaker):
    """Whittaker-Henderson by age and year, projected by its penalty."""


class PopulationBSpline(Graduated, graduation.BSpline):
    """Regression on B-splines, without a penalty."""


class PopulationPolynomial(Graduated, graduation.Polynomial):
    """A generalised linear model in powers of age, and of year on a surface."""


class PopulationLaw(Graduated, graduation.LawOnCounts):
    """A law of mortality as a graduation. To project its parameters, use `yearly_law`."""


class PopulationGompertzMakeham(Graduated, graduation.GompertzMakehamOnCounts):
    """GM(r,s) or LGM(r,s) as a graduation."""


class PopulationMovingAverage(Graduated, graduation.MovingAverage):
    """A weighted moving average of crude rates."""


class PopulationVanBroekhoven(Graduated, graduation.VanBroekhoven):
    """A local quadratic in log(-log(1 - q))."""


PopulationModel = Annotated[
    LeeCarter
    | SmoothedLeeCarter
    | StratifiedLeeCarter
    | LiLee
    | RenshawHaberman
    | SmoothedApc
    | CohortModel
    | SmoothApci
    | CairnsBlakeDowd
    | LogitGlm
    | YearlyLaw
    | Nolfi
    | PopulationPSpline
    | PopulationWhittaker
    | PopulationBSpline
    | PopulationPolynomial
    | PopulationLaw
    | PopulationGompertzMakeham
    | PopulationMovingAverage
    | PopulationVanBroekhoven,
    Field(discriminator="model"),
]
