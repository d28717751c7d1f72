"""Fit one population model to one sex."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import polars as pl

from ...actuarial.errors import FitError, InputError
from ...actuarial.experience import Experience
from ...actuarial.population.fit import PopulationFit
from ...actuarial.population.li_lee import summed
from ...actuarial.population.models import fit_population
from ...actuarial.population.weights import cell_weights
from ...actuarial.table import MortalityTable
from ...config.population_models import PopulationModel, Weights
from ..saving import Saved, restored, saved
from ..step import Failure, Out, Result, Stored, fallible, step

UNGROUPED = (
    "The counts were split from age groups along a smooth curve, so the deviance, the standard errors and the tests "
    "of fit do not have their usual meaning."
)


@dataclass(frozen=True)
class FitLabel:
    """Which fit a row or a message is about."""

    source: str
    name: str
    sex: str

    def __str__(self) -> str:
        return f"{self.name}, {self.sex}"

    def generator(self, seed: int) -> np.random.Generator:
        """Random numbers of its own, which other candidates do not disturb."""
        return np.random.default_rng([seed, zlib.crc32(str(self).encode())])

    def labelled(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows, with source, name and sex in front."""
        labels = {"source": self.source, "name": self.name, "sex": self.sex}
        front = [pl.repeat(value, rows.height, eager=True).alias(key) for key, value in labels.items()]
        return pl.DataFrame(front).hstack(rows.drop(*labels, strict=False))


@dataclass(frozen=True)
class Fitting:
    """All that decides a fit. `strata` gives each group's cells and sex, or None for the one being fitted.

    `related` has Li-Lee's other populations by the name of their option, each as the cells and sexes to be added up.
    """

    cells: Stored
    sex: str
    model: PopulationModel
    weights: Weights
    strata: Mapping[str, tuple[Stored, str] | None] | None = None
    related: Mapping[str, Sequence[tuple[Stored, str]]] | None = None
    ungrouped: bool = False

    def prepared(self) -> tuple[Experience, dict[str, Any]]:
        """The experience, and the other arguments of `fit_population`."""
        whole = experience_of(self.cells, self.sex)
        model = self.model
        ages = (whole.ages[0], whole.ages[-1])
        years = (whole.years[0], whole.years[-1])
        blocks = [(block.ages or ages, block.years or years, block.weight) for block in self.weights.cells]
        weights = cell_weights(whole, years=self.weights.years, cohorts=self.weights.cohorts, cells=blocks)
        own = whole.subset(model.ages, model.years)
        options = model.options()
        if self.strata:
            options["strata"] = {
                name: group and experience_of(*group).subset(model.ages, model.years)
                for name, group in self.strata.items()
            }
        for option, parts in (self.related or {}).items():
            options[option] = summed([_on_ages_of(own, *part) for part in parts])
        weights = weights[np.ix_(np.isin(whole.ages, own.ages), np.isin(whole.years, own.years))]
        return own, options | {"model": model.model, "weights": weights, "clip_cohorts": model.clip_cohorts}

    def fit(self) -> PopulationFit:
        """The fit, which may not have converged."""
        experience, options = self.prepared()
        return fit_population(experience, **options)


def experience_of(cells: Stored, sex: str) -> Experience:
    """One sex of the stored exposure cells. Both sexes together stand in for a sex that they lack."""
    rows = cells.frame()
    if sex not in rows["sex"] and "total" in rows["sex"]:
        sex = "total"
    return Experience.from_frame(rows, sex=sex, kind=rows["kind"][0])


def rates_of(table: MortalityTable) -> pl.DataFrame:
    """The rows on which a finished table is built. Those of both sexes together have no sex, and hold for either."""
    return table.to_frame().with_columns(pl.col("sex").replace("total", None))


def _on_ages_of(own: Experience, cells: Stored, sex: str) -> Experience:
    other = experience_of(cells, sex)
    if not np.isin(own.ages, other.ages).all():
        raise InputError(
            f"The ages {own.age_range} are fitted, but the source {cells.frame()['source'][0]} has other ages or age "
            f"groups, over {other.age_range}. Set `ages` to those that both have, or split groups with `ungroup`."
        )
    return other.subset(ages=(own.ages[0], own.ages[-1]))


class FittedAges(TypedDict):
    """`groups` counts the rows, where those are age groups."""

    ages: str
    groups: int | None
    ungrouped: bool


class FittedModel(Result):
    """`models` is the row of models.csv."""

    models: Out[pl.DataFrame]
    coefficients: Out[pl.DataFrame]
    rates: Out[pl.DataFrame]
    cells: Out[pl.DataFrame]
    fit: Out[Saved]
    ages: Out[FittedAges]


class FailedModel(Failure):
    models: Out[pl.DataFrame]


def load_fit(fit: Stored[Saved]) -> PopulationFit:
    """The fit that a fitting or projecting step stored."""
    return restored(fit.json())


@step("population.fit_model")
@fallible
def fit_model(fitting: Fitting, subject: FitLabel) -> FittedModel | FailedModel:
    model = fitting.model
    measures = ("deviance", "log_likelihood", "parameters", "aic", "bic", "dispersion")
    schema = {"model": pl.String, **dict.fromkeys(measures, pl.Float64)}
    schema |= {"converged": pl.Boolean, "note": pl.String}

    def row(**values: Any) -> pl.DataFrame:
        return subject.labelled(
            pl.DataFrame([{"model": model.model, **values}], schema=schema).fill_nan(None)
        )

    try:
        fit = fitting.fit()
        rates = rates_of(fit.table())
    except FitError as error:
        return FailedModel(models=row(converged=False, note=str(error)), failure=str(error))
    figures = {name: getattr(fit, name) for name in measures}
    notes = [*fit.notes, UNGROUPED] if fitting.ungrouped else fit.notes
    experience = fit.experience
    return FittedModel(
        models=row(converged=True, note=" ".join(notes) or None, **figures),
        coefficients=subject.labelled(fit.coefficients),
        rates=rates,
        cells=fit.to_frame(),
        fit=saved(fit),
        ages={
            "ages": experience.age_range,
            "groups": len(experience.ages) if experience.grouped else None,
            "ungrouped": fitting.ungrouped,
        },
    )
