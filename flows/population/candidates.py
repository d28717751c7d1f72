"""The candidates of a population block: what each is fitted to, and its fit and projection for later stages."""

from __future__ import annotations

from typing import Any, TypeVar

from ...actuarial.errors import FitError
from ...actuarial.projection.shocks import Overlay
from ...config.loading import suggest
from ...config.population_models import LiLee, StratifiedLeeCarter
from ...config.projection import Converge, PopulationProjection
from ...tasks.population.fit import FitLabel, FittedModel, Fitting, fit_model
from ...tasks.population.projection import ProjectedModel, Projecting, project_model
from ...tasks.step import Failure, Refusal, Result, Stored
from ..engine.run import Run, once
from ..sources.reference import reference_improvements, reference_rates
from .cells import SEXES, block_of, fitted_sexes, population_cells, was_ungrouped

R = TypeVar("R", bound=Result)


@once
def population_fit(run: Run, model: str, sex: str, key: str = "population.models") -> FittedModel:
    """A fit that converged, for `tasks.population.load_fit`. `key` is the study key that names the model."""
    subject = _subject(run, model, sex, key)
    fit = run.step(fit_model, f"Fit {subject}", **fit_arguments(run, subject))
    return _required(run, fit, subject, "fit")


@once
def population_projection(
    run: Run,
    model: str,
    sex: str,
    last_year: int,
    key: str = "population.models",
    converge: Converge | None = None,
) -> ProjectedModel:
    """A fit carried on to `last_year`: `rates`, and what `tasks.projection.load_projection` needs.

    `converge` is a table's, and takes the place of any that the model has.
    """
    fit, subject = population_fit(run, model, sex, key), _subject(run, model, sex, key)
    projection = run.step(
        project_model,
        f"Project {subject}, to {last_year}",
        fit=fit.fit,
        projecting=projecting_of(run, subject, converge),
        last_year=last_year,
    )
    return _required(run, projection, subject, "projection")


def _subject(run: Run, name: str, sex: str, key: str) -> FitLabel:
    block = block_of(run, key)
    candidates = block.candidates()
    if name not in candidates:
        fix = suggest(name, candidates) if candidates else "Add it under population.models."
        raise run.refuse(key, f"there is no population model {name!r}. {fix}")
    if sex not in fitted_sexes(run) and "total" in fitted_sexes(run):
        sex = "total"
    if sex not in fitted_sexes(run):
        raise run.refuse(
            key, f"{name} is needed for {sex}s, who are not fitted. Add {sex} to population.sexes."
        )
    return FitLabel(candidates[name][0], name, sex)


def model_key(run: Run, subject: FitLabel) -> str:
    """A candidate's key under `models`."""
    return block_of(run).candidates()[subject.name][1]


def fitting_of(run: Run, key: str, source: str, sex: str) -> Fitting:
    """One of the models on one source and sex."""
    block = block_of(run)
    model = block.models[key]
    cells = population_cells(run, source)
    return Fitting(
        cells,
        sex,
        model.model_copy(update={"projection": None, "weights": None}),
        block.weights_of(key, set(cells.frame()["year"]) if block.shocks.years else None),
        _strata(run, model, source, sex) if isinstance(model, StratifiedLeeCarter) else None,
        _related(run, model, source, sex) if isinstance(model, LiLee) else None,
        ungrouped=was_ungrouped(run, source),
    )


def _strata(
    run: Run, model: StratifiedLeeCarter, source: str, sex: str
) -> dict[str, tuple[Stored, str] | None]:
    if model.strata == "sex":
        return {group: None if group == sex else (population_cells(run, source), group) for group in SEXES}
    names = [block_of(run).source, *model.strata, source]
    return {name: None if name == source else (population_cells(run, name), sex) for name in names}


def _related(run: Run, model: LiLee, source: str, sex: str) -> dict[str, list[tuple[Stored, str]]]:
    """Li-Lee's group, and the other sex with its group wherever every source has both sexes."""
    own = population_cells(run, source)
    other_sex = "male" if sex == "female" else "female"
    if model.group == "sex":
        return {"other_sex": [(own, other_sex)]}
    names = [model.group] if isinstance(model.group, str) else [source, block_of(run).source, *model.group]
    members = [population_cells(run, name) for name in dict.fromkeys(names)]
    related = {"group": [(cells, sex) for cells in members]}
    if sex in SEXES and all(other_sex in cells.frame()["sex"] for cells in (own, *members)):
        related["other_sex"] = [(own, other_sex)]
        related["other_group"] = [(cells, other_sex) for cells in members]
    return related


def fit_arguments(run: Run, subject: FitLabel) -> dict[str, Any]:
    """The arguments of `fit_model`."""
    return {
        "fitting": fitting_of(run, model_key(run, subject), subject.source, subject.sex),
        "subject": subject,
    }


def projecting_of(run: Run, subject: FitLabel, converge: Converge | None = None) -> Projecting:
    """A candidate's projection, with any scale or goal table read."""
    block = block_of(run)
    key = model_key(run, subject)
    settings = block.projection_of(key)
    reference = None
    if settings.source:
        own = (projection := block.models[key].projection) and projection.source
        place = f"population.models.{key}" if own else "population"
        read = reference_improvements if settings.method == "scale" else reference_rates
        reference = read(run, settings.source, f"{place}.projection.source")
    # What only shapes the fan charts must not recompute the table.
    kept = {name: value for name, value in settings if name not in ("last_year", "simulations")}
    kept["converge"] = converge or settings.converge
    shocks = block.shocks
    overlay = (
        Overlay(tuple(shocks.left_out), shocks.fade, shocks.lasting) if shocks.treatment == "fade" else None
    )
    return Projecting(PopulationProjection.model_construct(**kept), reference, overlay)


def unrefused(run: Run, result: R | Refusal, subject: FitLabel) -> R:
    """Raise a step's refusal of a setting, at the model's place in the study."""
    return run.unrefused(f"population.models.{model_key(run, subject)}", result)


def _required(run: Run, result: R | Failure | Refusal, subject: FitLabel, what: str) -> R:
    found = unrefused(run, result, subject)
    if isinstance(found, Failure):
        raise FitError(f"The {what} of {subject}, is needed, but failed. {found.failure.json()}")
    return found
