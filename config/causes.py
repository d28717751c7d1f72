"""Sources of deaths by cause, and the causes block of a study."""

from __future__ import annotations

import re
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import yaml
from pydantic import AfterValidator, Field, model_validator

from .base import Age, AgeRange, Settings, Sex, Year, YearRange
from .files import FileFormat, Labels
from .lives import Carried
from .remote import Location

Preset = Literal["mortality_up", "mortality_down", "pandemic", "explosion", "climate", "drug_resistance"]
Copula = Literal["clayton", "frank", "gaussian"]
Factor = Annotated[float, Field(ge=0, le=1000)]
Probability = Annotated[float, Field(ge=0, le=1)]
Groups = Annotated[dict[str, Annotated[list[str], Field(min_length=1)]], Field(min_length=1)]

DEFAULT_FORMULA = "cause * age + cause * t"
OBSERVED, CENTRAL = "observed", "central"
# Names that the tables by cause, their checks or the model formulas already give a meaning.
TAKEN = (
    *("source", "file", "row", "sex", "year", "age", "width", "cause", "code", "deaths", "exposure", "t"),
    *("mid_age", "span", "cell", "mapping", "ill_defined", "check", "value", "basis", "model", "name", "m"),
    *("crude", "net", "deleted", "partial_crude", "l", "d", "eventual", "fitted", "residual", "to_age"),
    *("life_expectancy", "scenario", "stated", "trials", "predictor", "intercept", "probability"),
)


@cache
def preset(name: str) -> dict[str, Any]:
    return yaml.safe_load((Path(__file__).with_name("presets") / f"{name}.yaml").read_text(encoding="utf-8"))


def rising(values: list[Any]) -> list[Any]:
    """Validate a list of limits."""
    if any(low >= high for low, high in pairwise(values)):
        raise ValueError("list the values in rising order, each once")
    return values


def free_names(names: Any, taken: tuple[str, ...]) -> None:
    """Refuse a factor whose name cannot be a column of the results."""
    for name in names:
        if not re.fullmatch(r"[^\W\d_]\w*", name) or name.casefold() in taken:
            raise ValueError(
                f"'{name}' cannot name a factor: it is taken, or is not letters, digits and underscores; "
                f"give it a name of your own, as in {{my_factor: {name}}}"
            )


Ages = Annotated[list[Age], Field(min_length=1), AfterValidator(rising)]


class CausesColumns(Settings):
    """The header of each field. A column with the field's own name is found without being listed."""

    cause: str | None = None
    """The ICD-10 code, range or chapter, or any label that `causes.groups` maps. A blank marks a total."""
    age: str | None = None
    """The age or age group."""
    year: str | None = None
    """The calendar year."""
    sex: str | None = None
    """The sex. A table without one holds both sexes together, as `total`."""
    deaths: str | None = None
    """The number of deaths. Without it the table is wide: ages, years, sexes or causes head its columns."""
    exposure: str | None = None
    """Person-years or mid-year population, repeated on each row of a cell; in place of `causes.exposures`."""


class CausesFile(Settings):
    """One file of a source, and what its rows leave unsaid."""

    path: Location
    """The file, or a pattern, address or query."""
    year: Year | None = None
    """The year of all its deaths."""
    sex: Literal["male", "female", "total"] | None = None
    """The sex of all its deaths."""
    sheet: str | None = None
    """Its sheet, where one workbook holds several years or sexes."""


class CausesSource(Settings):
    """Deaths by cause, as a statistical office publishes them or as one row a death."""

    kind: Literal["causes"]
    """Deaths by cause."""
    path: Location | None = None
    """The file, or a pattern, address or query."""
    files: list[CausesFile] = []
    """In place of `path`: files that each hold one year or one sex."""
    format: FileFormat = FileFormat()
    """How the files were saved, where they do not show it."""
    columns: CausesColumns = CausesColumns()
    """Which column holds each field."""
    where: dict[str, str | list[str]] = {}
    """Take only the rows in which each of these columns has the value, or one of the values: `{Country: 4308}`."""
    labels: Labels = {}
    """What labels mean, under `age`, `year`, `sex`, `cause` or a column's name; `null` leaves a label's deaths
    out: `{age: {Infants: 0}}`."""
    factors: Carried = {}
    """Further columns that divide the deaths, such as education: a list of headers, or `{name: header}`."""
    records: bool = False
    """Each row is one death."""
    subtotals: bool = True
    """A range or chapter includes the narrower codes listed beside it. If false, every row counts in full."""
    totals: list[str] = []
    """Further labels that mean all causes."""
    ignore: list[str] = []
    """Labels or wide columns to leave out, such as the subtotals of a code list. `*` stands for any text."""
    rest_from_total: bool = False
    """The table lists only some causes: what is left of its total goes to `causes.rest`."""
    open_age: Age | None = None
    """The age whose label stands for that age and over, in a table that does not mark it with a plus."""

    @property
    def parts(self) -> list[CausesFile]:
        return self.files if self.path is None else [CausesFile(path=self.path)]

    @property
    def categories(self) -> dict[str, str]:
        return dict(self.factors) if isinstance(self.factors, dict) else {name: name for name in self.factors}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.path is None) == (not self.files):
            raise ValueError("give either path or files")
        if self.records and (
            self.columns.deaths
            or self.columns.exposure
            or self.totals
            or self.rest_from_total
            or not self.subtotals
        ):
            raise ValueError(
                "with `records: true` each row is one death; remove columns.deaths, columns.exposure, totals, "
                "subtotals and rest_from_total"
            )
        for field in ("year", "sex"):
            if getattr(self.columns, field) and any(getattr(file, field) for file in self.files):
                raise ValueError(f"the {field} is given both under columns and under files; keep one")
        free_names(self.categories, TAKEN)
        return self


class CauseModel(Settings):
    """A multinomial logit, with survival as the reference."""

    formula: str = DEFAULT_FORMULA
    """Terms in `cause`, `age` (the group), `mid_age`, `t` (1 in the first year), `year`, `sex` and the
    source's factors. Unless it names `sex`, each sex is fitted on its own."""
    method: Literal["likelihood", "least_squares"] = "likelihood"
    """Maximum likelihood on the counts, or least squares on the observed log odds."""


class CauseScenario(Settings):
    """A shock by cause, age and duration. A mapping by age, as in `{65: 1.5}`, gives a value from each age on."""

    preset: Preset | None = None
    """Start from this preset; the keys given beside it replace its own."""
    factors: dict[str, Factor | dict[Age, Factor]] = {}
    """What multiplies each cause's hazard (observed rates) or odds (a model). 0 eliminates; `all` is every cause."""
    years: float | None = Field(default=None, gt=0)
    """How long the factors last; by default for ever."""
    add: Probability | dict[Age, Probability] = 0.0
    """A probability of death that is added once, in the first interval."""
    add_to: list[str] = []
    """The causes that share the addition pro rata; by default all."""
    each: bool = False
    """Give the whole addition to each cause in `add_to`."""

    def shock(self) -> dict[str, Any]:
        """The keys of the shock, with the preset filled in."""
        start = preset("cause_scenarios")[self.preset] if self.preset else {}
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return CauseScenario.model_construct(**(start | given)).model_dump(exclude={"preset"})

    @model_validator(mode="after")
    def _has_an_effect(self) -> Self:
        shock = self.shock()
        if not shock["factors"] and not shock["add"]:
            raise ValueError("give factors, add or a preset")
        if shock["years"] and not shock["factors"]:
            raise ValueError("years says how long factors last, and an addition falls once; remove years")
        if (shock["add_to"] or shock["each"]) and not shock["add"]:
            raise ValueError("add_to and each say who takes the addition; give add, or remove them")
        return self


class Dependence(Settings):
    """Changing one cause when the causes depend on each other."""

    causes: list[str] = []
    """The causes to change, one at a time; by default the two with most deaths, other than `rest`."""
    factor: Factor = 0.0
    """What multiplies the cause's net probabilities; 0 eliminates it."""
    copulas: Annotated[list[Copula], Field(min_length=1)] = ["clayton", "frank", "gaussian"]
    """The families to show beside independence."""
    tau: Annotated[list[Annotated[float, Field(gt=0, le=0.9)]], Field(min_length=1)] = [0.1, 0.25, 0.5]
    """Kendall's tau between each pair of causes. The data cannot tell which is right."""


class Correspondence(Settings):
    """Correspondence analysis of causes against a factor."""

    factor: str
    """`age`, `year`, `sex` or one of the source's factors."""
    groups: Groups | None = None
    """Other groups for this analysis alone, such as preventable and amenable causes."""


class CauseProjection(Settings):
    """A projection by cause."""

    to: Year
    """The last year."""


class Causes(Settings):
    """Causes of death: decrement tables, models and scenarios."""

    source: str
    """A `causes` source; or a `lives` source with a cause column, which stands for the whole portfolio."""
    exposures: str | None = None
    """The `population` source that gives the exposures, and the all-cause deaths to check against."""
    sexes: Annotated[list[Sex], Field(min_length=1)] | None = None
    """The sexes to study; by default those in the source."""
    years: YearRange | None = None
    """The first and last year; by default all."""
    pool_years: bool = False
    """Add the years together, as a small portfolio needs."""
    age_range: AgeRange | None = None
    """The first and last age to study; by default all. Life expectancies then run to the end of the last age."""
    age_groups: Ages | None = None
    """The age at which each group starts. By default the finest groups that deaths and exposures share, or
    five-year groups for individual records."""
    groups: Groups | None = None
    """Each group's ICD-10 codes, ranges, chapters or labels (`*` stands for any text). By default circulatory,
    neoplasms, respiratory, digestive, nervous and external."""
    rest: str = "other"
    """The group of all other deaths."""
    ill_defined: list[str] = ["R00-R99"]
    """The codes or labels that count as ill-defined."""
    factors: list[str] = []
    """Factors of a portfolio's lives by which to divide deaths and exposure."""
    models: dict[str, CauseModel] = {
        "logit": CauseModel(),
        "additive": CauseModel(formula="cause + age + t", method="least_squares"),
    }
    """The models to fit, by name; `{}` fits none."""
    projection: CauseProjection | None = None
    """Project the `basis` model, or the first model if the basis is `observed`."""
    basis: str | None = None
    """The rates under the tables and scenarios: `observed`, or a model's name. By default the first model."""
    ages: Ages | None = None
    """The ages of the life expectancies; by default the first age, and 65 if a group starts there."""
    remove: list[str] = []
    """The causes that the partial crude probabilities leave out."""
    assumption: Literal["constant", "uniform"] = "constant"
    """Within an age group, hazards are in constant proportion, or each cause alone is uniform."""
    presets: Literal["all"] | list[Preset] = []
    """Ready-made scenarios for the default groups. They are illustrations, not calibrations."""
    scenarios: dict[str, CauseScenario] = {}
    """The study's own scenarios, by name."""
    dependence: Dependence | None = None
    """Cause elimination under copulas; `{}` takes the defaults."""
    correspondence: Correspondence | None = None
    """A correspondence analysis."""

    @property
    def cause_groups(self) -> dict[str, list[str]]:
        return self.groups or preset("cause_groups")

    @property
    def chosen_basis(self) -> str:
        return self.basis or next(iter(self.models), OBSERVED)

    @property
    def preset_names(self) -> list[Preset]:
        return list(get_args(Preset)) if self.presets == "all" else self.presets

    @property
    def shocks(self) -> dict[str, dict[str, Any]]:
        """Every scenario's keys by its name, the presets first."""
        named = {name: CauseScenario(preset=name) for name in self.preset_names} | self.scenarios
        return {name: scenario.shock() for name, scenario in named.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        causes = list(dict.fromkeys([*self.cause_groups, self.rest]))
        bases = [OBSERVED, *self.models]
        faults = {
            "`all` means every cause in a scenario; give the group another name": "all" in causes,
            "a study of causes needs a group besides `rest`; add one": len(causes) < 2,
            "`observed` is the name of the crude rates; give the model another": OBSERVED in self.models,
            "`central` is the name of no scenario; give the scenario another": CENTRAL in self.scenarios,
            f"basis must be one of {', '.join(bases)}": self.chosen_basis not in bases,
            "a projection needs a model; add one under models": self.projection and not self.models,
            "a projection needs separate years; remove pool_years": self.projection and self.pool_years,
            "a scenario has the name of a listed preset; rename it, or take the preset off the list": (
                set(self.preset_names) & set(self.scenarios)
            ),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        users = {"remove": self.remove, "dependence": self.dependence.causes if self.dependence else []}
        for name, shock in self.shocks.items():
            users[f"the scenario {name}"] = [*(set(shock["factors"]) - {"all"}), *shock["add_to"]]
        for user, names in users.items():
            if unknown := set(names) - set(causes):
                raise ValueError(
                    f"{user} names the cause {min(unknown)!r}, but the groups are {', '.join(causes)}"
                )
        free_names(self.factors, TAKEN)
        return self
