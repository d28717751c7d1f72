"""A portfolio's fit, one for both sexes or one for each, as hazards for every risk group."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import linalg, special

from ..arrays import Floats, Ints
from ..basis.classes import Classification, Key
from ..errors import GraduantError, InputError
from ..graduation.result import Graduation
from ..lives import Lives
from ..table import MortalityTable
from .fit import SurvivalFit, inclusive
from .groups import MOST_GROUPS, RiskGroups
from .offset import Offset, PlacedOffset
from .tally import Integrator, on_table

# In years of age. The mix of risk groups is smoothed, so that the whole portfolio's rates are smooth too.
MIX_BANDWIDTH = 4.0
TABULATION_ERROR = 0.01
# A graduation's covariance is measured on this many draws, which gives a standard error to about 1%.
COVARIANCE_DRAWS = 4_000


@dataclass(frozen=True, eq=False)
class LawPart:
    """A law fitted to one sex or to both. `mix` is each sex's exposure by risk group and by age from 0."""

    fit: SurvivalFit
    groups: RiskGroups
    mix: dict[str, list[list[float]]]

    @classmethod
    def of(cls, fit: SurvivalFit, lives: Lives, classes: int = 5) -> LawPart:
        groups = RiskGroups.of(fit.model, lives, classes)
        sexes, sex_of = lives.levels("sex")
        if not 1 < len(groups) <= MOST_GROUPS:
            return cls(fit, groups, {sex: [] for sex in sexes})
        exposure = np.zeros((len(sexes), len(groups), lives.ages[1] + 2))
        at_birth = (sex_of * len(groups) + groups.codes(lives.frame)) * exposure.shape[-1]
        for spans in lives.walk(["age"]):
            np.add.at(exposure.ravel(), at_birth[spans.row] + spans.cell["age"], spans.stop - spans.start)
        mix = {
            sex: own[:, : np.flatnonzero(own.any(axis=0))[-1] + 1].tolist()
            for sex, own in zip(sexes, exposure, strict=True)
        }
        return cls(fit, groups, mix)

    @property
    def sexes(self) -> list[str]:
        return list(self.mix)

    @property
    def labels(self) -> list[str | None]:
        """The risk groups, after None for all of them together."""
        return list(dict.fromkeys([None, *self.groups.labels]))

    def hazards(
        self, sex: str, ages: Ints, years: Ints | None, duration: int | None, parameters: Floats | None
    ) -> Floats:
        if years is None and self.fit.model.trend:
            raise InputError("This model has a calendar trend. Say which years.")
        alone = len(self.labels) == 1
        mu = self.fit.cell_hazards(self.groups.frame(sex), ages, years, duration, parameters)
        if alone:
            return mu
        shares = np.ones((1, len(ages))) if len(self.groups) == 1 else self._shares(sex, ages)
        return np.concatenate([np.sum(mu * shares[..., None], axis=-3, keepdims=True), mu], axis=-3)

    def _shares(self, sex: str, ages: Ints) -> Floats:
        exposure = np.array(self.mix[sex])
        seen = np.flatnonzero(exposure.sum(axis=0))
        distance = (seen[:, None] - np.clip(ages, seen[0], seen[-1])) / MIX_BANDWIDTH
        nearby = exposure[:, seen] @ special.softmax(-(distance**2) / 2, axis=0)
        return nearby / nearby.sum(axis=0)

    def log_errors(self, sex: str, ages: Ints) -> Floats:
        """The standard error of the whole portfolio's log hazard by age, in the central year: the delta method."""
        fit = self.fit
        nudge = 1e-3
        year = None if fit.model.central_year is None else np.array([int(fit.model.central_year)])
        nudged = np.vstack([fit.parameters, fit.parameters + nudge * fit.root.T])
        mu = self.fit.cell_hazards(
            self.groups.frame(sex)[: len(self.mix[sex]) or 1], ages, year, None, nudged
        )[..., 0]
        whole = np.log(np.sum(mu * (self._shares(sex, ages) if self.mix[sex] else 1), axis=1))
        return np.linalg.norm(whole[1:] - whole[0], axis=0) / nudge

    def cautions(self, lives: Lives) -> list[str]:
        """The fit's own, and one if it has no table or if classes take the table far from the fit."""
        years = None if self.fit.years is None else np.array(self.fit.years)
        try:
            for sex in self.sexes:
                self.hazards(sex, inclusive(lives.ages), years, None, None)
        except GraduantError as error:
            return [*self.fit.notes, f"It cannot be made into a table. {error}"]
        banded = [classes for classes in self.groups.classes if classes.limits is not None]
        if not banded:
            return self.fit.notes
        medians = [pl.Series(c.column, c.values, pl.Float64).gather(c.codes(lives.frame)) for c in banded]
        weights = lives.amount if lives.has("amount") and lives.amount.any() else np.ones(len(lives))
        tabulated, fitted = (
            self.fit.expected(x) @ weights for x in (Lives(lives.frame.with_columns(medians)), lives)
        )
        if abs(tabulated / fitted - 1) < TABULATION_ERROR:
            return self.fit.notes
        return [
            *self.fit.notes,
            f"Its table, which divides {' and '.join(c.column for c in banded)} into classes, expects "
            f"{tabulated / fitted:.1%} of the deaths{' by amounts' * lives.has('amount')} that the "
            "fit does. Raise classes.",
        ]

    def integrator(self, lives: Lives) -> Integrator:
        return self.fit.integrator(lives)

    def to_json(self) -> dict[str, Any]:
        return {"fit": self.fit.to_json(), "groups": self.groups.to_json(), "mix": self.mix}


@dataclass(frozen=True, eq=False)
class GraduatedPart:
    """A graduation of one sex's counts. `errors` are those of its log hazard by age, in the middle year.

    `final` are the hazards from which a projection starts, and `root` times standard normal numbers gives the
    errors of their logarithms.
    """

    table: MortalityTable
    errors: Floats
    parameters: float
    final: Floats
    root: Floats

    @classmethod
    def of(cls, graduation: Graduation, year_by_year: bool = False) -> GraduatedPart:
        """With a curve for each year, `final` is on each age's trend through them all, and not one year's chance."""
        errors = graduation.log_mu_se[:, graduation.log_mu_se.shape[1] // 2]
        weights = np.eye(graduation.mu.shape[1])[-1]
        if year_by_year:
            weights = _end_of_trend(graduation.experience.deaths.sum(axis=0), weights)
        final = np.exp(np.log(graduation.mu) @ weights)
        return cls(graduation.table(), errors, graduation.parameters, final, _error_root(graduation, weights))

    def on_final_level(self) -> MortalityTable:
        """The table with `final` as its last year."""
        return replace(self.table, mu=np.column_stack([self.table.mu[:, :-1], self.final]))

    @property
    def sexes(self) -> list[str]:
        return [self.table.sex or ""]

    @property
    def labels(self) -> list[str | None]:
        return [None]

    def hazards(
        self, sex: str, ages: Ints, years: Ints | None, duration: int | None, parameters: Floats | None
    ) -> Floats:
        return self.table.hazard(ages[:, None], None if years is None else years[None, :])[None]

    def log_errors(self, sex: str, ages: Ints) -> Floats:
        return self.errors[np.clip(ages - self.table.ages[0], 0, len(self.errors) - 1)]

    def integrator(self, lives: Lives) -> Integrator:
        return on_table(self.table, lives)

    def log_likelihood(self, lives: Lives, offset: Offset | None = None) -> float:
        """That of the lifetimes, with log mu rising within each year of age as it does between the ages.

        Each cell keeps its integral. Flat cells would trail a law that gives the very same table, by about
        one unit in 2,400 deaths.
        """
        table = self.table
        placed = offset and PlacedOffset(offset, lives)
        total = 0.0
        slopes = np.gradient(np.log(table.mu), axis=0) if len(table.ages) > 1 else np.zeros(table.mu.shape)
        for block in lives.spans().blocks(16_384):
            spans = lives.split(block, "age")
            column = 0
            if placed or table.years is not None:
                spans = lives.split(spans, "year")
            if table.years is not None:
                column = lives.clock("year", spans.row, spans.middle).astype(np.int64) - table.years[0]
            age = spans.middle.astype(np.int64)
            length = spans.stop - spans.start
            cell = age - table.ages[0], column
            slope = slopes[cell]
            opening = table.mu[cell] / special.exprel(slope) * np.exp(slope * (spans.start - age))
            if placed:
                opening *= placed.over(spans)
            died = lives.died[spans.row] & (spans.stop == lives.exit[spans.row])
            total += (np.log(opening) + slope * length) @ died - (opening * length) @ special.exprel(
                slope * length
            )
        return float(total)

    def to_json(self) -> dict[str, Any]:
        table = {"ages": self.table.ages, "years": self.table.years, "mu": self.table.mu}
        plain = {key: None if value is None else value.tolist() for key, value in table.items()}
        return {
            "table": plain | {"sex": self.table.sex},
            "errors": self.errors.tolist(),
            "parameters": self.parameters,
            "final": self.final.tolist(),
            "root": self.root.tolist(),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> GraduatedPart:
        arrays = {name: np.array(saved[name]) for name in ("errors", "final", "root")}
        return cls(MortalityTable(**saved["table"]), parameters=saved["parameters"], **arrays)


def _end_of_trend(deaths: Floats, otherwise: Floats) -> Floats:
    """The weights of the years that give the last year's point of a line through them, fitted by their deaths."""
    if np.count_nonzero(deaths) < 3:
        return otherwise
    design = np.vander(np.arange(1.0 - len(deaths), 1), 2)
    return np.linalg.solve(design.T * deaths @ design, design.T * deaths)[1]


def _error_root(graduation: Graduation, year_weights: Floats) -> Floats:
    assert graduation.draw
    generator = np.random.default_rng(0)
    batches = (graduation.draw(generator, COVARIANCE_DRAWS // 8) @ year_weights for _ in range(8))
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(np.concatenate(list(batches)), rowvar=False)))
    kept = variances > 1e-10 * variances[-1]
    return directions[:, kept] * np.sqrt(variances[kept])


@dataclass(frozen=True, eq=False)
class FittedPortfolio:
    """`ages` and `years` are those observed; `years` is None unless the rates change with the year.

    The rates are those of the base. The hazards of the observed lives are these times the `offset`, if there is one.
    """

    parts: list[LawPart | GraduatedPart]
    ages: tuple[int, int]
    years: tuple[int, int] | None
    offset: Offset | None = None

    @property
    def keys(self) -> list[Key]:
        """Each table's sex and risk group. The group None is the whole portfolio, mixed as it was observed."""
        return [(sex, label) for part in self.parts for sex in part.sexes for label in part.labels]

    @property
    def is_law(self) -> bool:
        """Whether it can be extrapolated; a graduation of counts cannot."""
        return all(isinstance(part, LawPart) for part in self.parts)

    @property
    def laws(self) -> list[LawPart]:
        return [part for part in self.parts if isinstance(part, LawPart)]

    @property
    def classes(self) -> Classification:
        """The risk groups, as the classes of a basis."""
        return Classification({sex: part.groups for part in self.laws for sex in part.sexes})

    @property
    def select_period(self) -> int:
        return max((part.fit.model.selection for part in self.laws), default=0)

    def part(self, sex: str | None) -> LawPart | GraduatedPart:
        for part in self.parts:
            if sex in part.sexes:
                return part
        raise InputError(
            f"The model was fitted without lives of the sex {sex!r}, so it has no rates for them."
        )

    def integrator(self, sex: str | None, lives: Lives) -> Integrator:
        """What gives H over spans of one sex's lives, offset included, for `tally`."""
        integrate = self.part(sex).integrator(lives)
        if self.offset is None:
            return integrate
        placed = PlacedOffset(self.offset, lives)
        return lambda spans: integrate(spans) * placed.over(spans)

    def _fits(self) -> list[SurvivalFit]:
        if not self.is_law:
            raise InputError("A graduation of counts has no parameters. Use a model with `law:`.")
        return [part.fit for part in self.laws]

    @property
    def estimates(self) -> Floats:
        """The parameters as `hazards` takes them: about a central age, and one fit after another."""
        return np.concatenate([fit.parameters for fit in self._fits()])

    @property
    def covariance(self) -> Floats:
        return np.asarray(linalg.block_diag(*(fit.parameter_covariance for fit in self._fits())))

    def draws(self, generator: np.random.Generator, count: int) -> Floats:
        """Rows of parameters for `hazards`, from the normal distribution of their estimator."""
        return np.hstack([fit.draws(generator, count) for fit in self._fits()])

    def hazards(
        self,
        ages: ArrayLike,
        years: ArrayLike | None = None,
        parameters: Floats | None = None,
        duration: int | None = None,
    ) -> Floats:
        """Table hazards by key, age and year; and first by row of `parameters`, if it has several."""
        shares: list[Any] = [None] * len(self.parts)
        if parameters is not None:
            shares = np.split(parameters, np.cumsum([len(fit.terms) for fit in self._fits()])[:-1], axis=-1)
        rows = np.asarray(ages)
        columns = None if years is None else np.asarray(years)
        tables = [
            part.hazards(sex, rows, columns, duration, share)
            for part, share in zip(self.parts, shares, strict=True)
            for sex in part.sexes
        ]
        return np.concatenate(tables, axis=-3)

    def tables(
        self, ages: tuple[int, int] | None = None, years: tuple[int, int] | None = None
    ) -> dict[Key, MortalityTable]:
        """A table for each key, not yet closed. A law is extrapolated to these ranges; a graduation is as it is."""
        rows = inclusive(ages or self.ages)
        columns = None if self.years is None else inclusive(years or self.years)
        if not self.is_law:
            return {
                (part.sexes[0], None): part.table for part in self.parts if isinstance(part, GraduatedPart)
            }
        mu, *select = (self.hazards(rows, columns, None, year) for year in (None, *range(self.select_period)))
        layers = np.stack(select, axis=-1) if select else [None] * len(mu)
        return {
            (sex, group): MortalityTable(rows, columns, ultimate, sex, group or "", layer)
            for (sex, group), ultimate, layer in zip(self.keys, mu, layers, strict=True)
        }

    def rates(
        self, ages: tuple[int, int] | None = None, years: tuple[int, int] | None = None
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The ultimate rates (sex, group, age, year, mu, q), and the select rates, which also have duration."""
        tables = self.tables(ages, years)

        def stacked(rows: list[pl.DataFrame]) -> pl.DataFrame:
            labels = [pl.lit(group, pl.String).alias("group") for _, group in tables]
            return pl.concat(
                part.select("sex", label, pl.exclude("sex")) for part, label in zip(rows, labels, strict=True)
            )

        return stacked([t.to_frame() for t in tables.values()]), stacked(
            [t.select_frame() for t in tables.values()]
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "parts": [part.to_json() for part in self.parts],
            "ages": self.ages,
            "years": self.years,
            "offset": self.offset and self.offset.to_json(),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> FittedPortfolio:
        parts: list[LawPart | GraduatedPart] = [
            LawPart(SurvivalFit.from_json(part["fit"]), RiskGroups.from_json(part["groups"]), part["mix"])
            if "fit" in part
            else GraduatedPart.from_json(part)
            for part in saved["parts"]
        ]
        offset = saved["offset"] and Offset.from_json(saved["offset"])
        return cls(parts, tuple(saved["ages"]), saved["years"] and tuple(saved["years"]), offset)
