"""Fit and project every population model on both sexes of six countries, ages 55-89 from 1965.

A model must converge or say that it did not: any other error ends the sweep.
"""

from __future__ import annotations

import time
import warnings
from itertools import product
from typing import get_args

from population_data import hmd

from graduant.actuarial.errors import FitError
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.projection.forecast import project
from graduant.config.population_models import Nolfi

COUNTRIES, SEXES = ("AUT", "BEL", "CHE", "CZE", "GBR_NP", "ISL"), ("male", "female")
CLIPPED = {"clip_cohorts": 3}
NOLFI = get_args(Nolfi.model_fields["variant"].annotation)
LAWS = ("gompertz", "makeham", "perks", "beard", "makeham_perks", "makeham_beard")
MODELS = [
    *(
        ("lee_carter", {"estimator": e})
        for e in ("likelihood", "svd", "sum_and_regress", "weighted_least_squares")
    ),
    ("lee_carter", {"estimator": "svd", "match_deaths": True}),
    ("lee_carter", {"exposure": "initial"}),
    ("lee_carter", {"link": "logit"}),
    *(("smoothed_lee_carter", {"smooth": what}) for what in ("b", "a_and_b")),
    ("stratified_lee_carter", {}),
    *(
        ("renshaw_haberman", {"cohort_trend": trend, "cohort_loading": loading, **CLIPPED})
        for loading, trend in product(("one", "free"), (False, True))
    ),
    *(
        (model, {"link": link, **CLIPPED})
        for model in ("apc", "apci", "m6", "m7")
        for link in ("log", "logit")
    ),
    *(("cbd", {"link": link}) for link in ("log", "logit")),
    ("cbd", {"link": "logit", "estimator": "least_squares"}),
    ("logit_glm", {"formula": "x + t + x:t + I(x**2):t"}),
    ("pspline", {}),
    *(("yearly_law", {"law": law}) for law in LAWS),
    *(("nolfi", {"variant": variant}) for variant in NOLFI),
]


def main() -> None:
    data = {
        (country, sex): hmd(country, sex, (55, 89), (1965, None)) for country in COUNTRIES for sex in SEXES
    }
    for model, options in MODELS:
        start, refusals, fitted, projected = time.process_time(), [], 0, 0
        for (country, sex), experience in data.items():
            strata = {each: None if each == sex else data[country, each] for each in SEXES}
            try:
                fit = fit_population(
                    experience, model, **options, **({"strata": strata} if "strat" in model else {})
                )
                fit.require_converged()
                fitted += 1
                project(fit, 2060).table()
                projected += 1
            except FitError as error:
                refusals.append(f"    {country} {sex}: {error}")
        took = f"{time.process_time() - start:.1f} s"
        print(
            f"{model} {options}: {fitted} of {len(data)} converged, {projected} projected ({took})",
            flush=True,
        )
        print("\n".join(refusals), end="\n" * bool(refusals))


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    main()
