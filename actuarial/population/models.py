"""The registry of population models, and the one way to fit any of them."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FitError, InputError
from ..experience import Experience
from .apc import apc, apci, smoothed_apc
from .cbd import cbd, m6, m7
from .description import Model
from .fit import PopulationFit
from .graduated import GRADUATIONS
from .lee_carter import lee_carter
from .li_lee import li_lee
from .logit_glm import logit_glm
from .nolfi import nolfi
from .penalised_apci import penalised_apci
from .renshaw_haberman import renshaw_haberman
from .smoothed_lee_carter import smoothed_lee_carter
from .sparse import sparse_ages
from .stratified import stratified_lee_carter
from .weights import clipped
from .yearly_law import yearly_law

MODELS: dict[str, Model] = {
    "lee_carter": lee_carter,
    "smoothed_lee_carter": smoothed_lee_carter,
    "stratified_lee_carter": stratified_lee_carter,
    "li_lee": li_lee,
    "renshaw_haberman": renshaw_haberman,
    "apc": apc,
    "smoothed_apc": smoothed_apc,
    "apci": apci,
    "penalised_apci": penalised_apci,
    "cbd": cbd,
    "m6": m6,
    "m7": m7,
    "logit_glm": logit_glm,
    "yearly_law": yearly_law,
    "nolfi": nolfi,
    **GRADUATIONS,
}


def fit_population(
    experience: Experience,
    model: str = "lee_carter",
    *,
    weights: ArrayLike | None = None,
    clip_cohorts: int = 0,
    **options: Any,
) -> PopulationFit:
    """Fit a model to deaths and exposure by age, or age group, and year.

    `weights` lie between 0 and 1, by age and year (see `cell_weights`). `clip_cohorts` leaves out that many
    of the oldest and of the youngest cohorts. `options` are the model's own, as in a study file. A fit that
    does not converge is returned, marked so, and cannot be projected.

    Args:
        experience: Deaths and exposure by age and year.
        model: A model's name in a study file, such as `lee_carter`, `cbd`, `apc` or `renshaw_haberman`.
        weights: Each cell's weight.
        clip_cohorts: How many cohorts at each end to leave out.
        **options: The model's own keys, such as `link`.

    Examples:
        >>> from graduant.actuarial import fit_population, synthetic_experience
        >>> fit = fit_population(synthetic_experience(), "lee_carter")
        >>> round(fit.dispersion)
        1
    """
    check_options(model, options)
    _check_ages(experience, model, clip_cohorts)
    used = experience.observed.astype(float)
    if clip_cohorts < 0:
        raise InputError("`clip_cohorts` cannot be negative.")
    if weights is not None:
        given = np.asarray(weights, dtype=float)
        if given.shape != used.shape or not np.all((given >= 0) & (given <= 1)):
            raise InputError(
                f"The weights must be {used.shape[0]} ages by {used.shape[1]} years, from 0 to 1."
            )
        used *= given
    used = clipped(used, clip_cohorts)
    if not np.any((used > 0) & (experience.deaths > 0)):
        raise FitError("No cell with weight has any deaths. Check the ages, the years and the weights.")

    def advice() -> list[str]:
        # A graduation shares its parameters among the ages, so a sparse one is not what makes it fail.
        return [] if model in GRADUATIONS else sparse_ages(experience, used)

    try:
        found = MODELS[model](experience, used, **options)
    except FitError as error:
        raise FitError(" ".join([str(error), *advice()])) from None
    notes = found.notes if found.converged else (*found.notes, *advice())
    return PopulationFit(
        model,
        found.pooled or experience,
        used if found.pooled is None else found.pooled.observed.astype(float),
        found.surface,
        found.parameters,
        found.terms,
        found.converged,
        notes,
        options,
    )


def with_other_populations(
    options: Mapping[str, Any], change: Callable[[Experience], Experience]
) -> dict[str, Any]:
    """A model's options, with a change made to every other population that they hold: strata, groups and so on."""

    def changed(value: Any) -> Any:
        if isinstance(value, Mapping):
            return with_other_populations(value, change)
        return change(value) if isinstance(value, Experience) else value

    return {key: changed(value) for key, value in options.items()}


def _check_ages(experience: Experience, model: str, clip_cohorts: int) -> None:
    title = f"The {model} model"
    takes_groups = MODELS[model].age_groups
    if not (takes_groups and experience.grouped):
        experience.require_single_ages(title)
        return
    experience.require_adjacent_ages(title)
    experience.require_consecutive_years(title)
    if takes_groups == "closed" and np.isinf(experience.spans[-1]):
        raise InputError(
            f"{title} is a curve in age, on which the open group {experience.age_labels[-1]} has no place. End the "
            f"ages at {experience.ages[-1] - 1}, or split the groups with `ungroup`."
        )
    if clip_cohorts:
        raise InputError("Age groups mix their cohorts. Remove `clip_cohorts`, or split them with `ungroup`.")


def check_options(model: str, options: Mapping[str, Any]) -> None:
    """Refuse an unknown model, an option that it would ignore, and a choice that it does not offer."""
    if model not in MODELS:
        close = difflib.get_close_matches(model, MODELS, 1)
        fix = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(MODELS)}."
        raise InputError(f"There is no population model {model!r}. {fix}")
    if model not in GRADUATIONS:  # A graduation checks its own.
        check_keywords(MODELS[model].fit, options, f"The {model} model")


def check_keywords(function: Callable[..., Any], given: Mapping[str, Any], title: str) -> None:
    """Hold settings against a function's keyword-only arguments."""
    known = keywords(function)
    for name, value in given.items():
        if name not in known:
            takes = f"it takes {', '.join(known)}" if known else "it has no settings"
            raise InputError(f"{title} does not use `{name}`; {takes}. Remove the setting.")
        if (choices := known[name][1]) and value not in choices:
            raise InputError(f"{title} has no {name} {value!r}. Choose from {', '.join(map(str, choices))}.")
    if missing := [name for name, (required, _) in known.items() if required and name not in given]:
        raise InputError(f"{title} needs `{missing[0]}`. Add the setting.")


@cache
def keywords(function: Callable[..., Any]) -> dict[str, tuple[bool, tuple[Any, ...]]]:
    """Each keyword-only argument: whether it is required, and its choices if they are listed."""
    hints = get_type_hints(function)
    return {
        name: (
            argument.default is argument.empty,
            get_args(hints[name]) if get_origin(hints[name]) is Literal else (),
        )
        for name, argument in inspect.signature(function).parameters.items()
        if argument.kind is argument.KEYWORD_ONLY
    }
