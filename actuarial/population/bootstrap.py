"""The semi-parametric bootstrap: draw new deaths from a fit, and fit them again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import FitError, InputError
from ..experience import Experience
from .fit import PopulationFit
from .likelihood import on_scale
from .models import MODELS, with_other_populations
from .surface import Surface

BLOCK = 256


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The refitted surfaces, and how many refits failed."""

    surfaces: list[Surface]
    failed: int

    def __repr__(self) -> str:
        return f"Bootstrap({len(self.surfaces)} refits, {self.failed} failed)"


def bootstrap(fit: PopulationFit, replicates: int, *, seed: int = 0) -> Bootstrap:
    """Refit to deaths drawn around the fitted ones: binomial for a logit model, otherwise Poisson."""
    fit.require_converged()
    if replicates < 1:
        raise InputError("A bootstrap needs at least one replicate.")
    rng = np.random.default_rng(seed)
    at_once = MODELS[fit.model](fit.experience, fit.weights, **fit.options).refit
    surfaces: list[Surface | None] = []
    for first in range(0, replicates, BLOCK):
        deaths = draw_deaths(fit, min(BLOCK, replicates - first), rng)
        surfaces += at_once(deaths) if at_once else [_refit(fit, drawn, rng) for drawn in deaths]
    kept = [surface for surface in surfaces if surface is not None]
    return Bootstrap(kept, replicates - len(kept))


def draw_deaths(fit: PopulationFit, replicates: int, rng: np.random.Generator) -> Floats:
    """Deaths [replicate, age, year] from the fitted rates; none in cells without weight."""
    expected = np.where(fit.used, fit.expected, 0)
    shape = (replicates, *fit.used.shape)
    if fit.surface.scale != "logit_q":
        return rng.poisson(expected, shape).astype(float)
    exposure = np.where(fit.used, fit.exposure, 1)
    lives = np.maximum(np.rint(exposure), 1).astype(np.int64)
    return rng.binomial(lives, expected / exposure, shape) * (exposure / lives)


def _refit(fit: PopulationFit, deaths: Floats, rng: np.random.Generator) -> Surface | None:
    def redrawn(other: Experience) -> Experience:
        return replace(other, deaths=rng.poisson(np.nan_to_num(other.deaths)) + 0 * other.deaths)

    # Other populations inform the shared parameters, so their deaths are redrawn too, around those observed.
    options = with_other_populations(fit.options, redrawn)
    held = fit.experience if "total_deaths" in options else on_scale(fit.experience, fit.surface.scale)
    try:
        found = MODELS[fit.model](replace(held, deaths=deaths), fit.weights, **options)
    except FitError:
        return None
    return found.surface if found.converged else None
