"""How often each model's 90% intervals held the life expectancy that followed, on rolling origins before 2020.

    python benchmarks/intervals.py choose   # the constants of the wandering drift, on the choosing countries only
    python benchmarks/intervals.py          # every model and method, on those and on the held-out countries

Each fit is projected by every method that suits it. The life expectancy is the period one from 65 to 91.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from harness import real_data
from population_data import hmd
from threadpoolctl import threadpool_limits

from graduant.actuarial.errors import GraduantError
from graduant.actuarial.experience import Experience
from graduant.actuarial.population.fit import PopulationFit
from graduant.actuarial.population.li_lee import summed
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.projection.backtest import score_forecast
from graduant.actuarial.projection.convergence import CmiStyle
from graduant.actuarial.projection.forecast import project
from graduant.actuarial.projection.wandering import Wander

# Split in turn by alphabet, before any was scored. England and Wales goes with the rest of the UK.
CHOOSING = ("AT", "CH", "DE", "FI", "IE", "LU", "NO", "UK", "EW")
HELD_OUT = ("BE", "CZ", "DK", "FR", "IS", "NL", "SE")
# These have longer series in the Human Mortality Database's own files.
HMD = {"AT": "AUT", "BE": "BEL", "CH": "CHE", "CZ": "CZE", "IS": "ISL", "UK": "GBR_NP", "EW": "GBRTENW"}
SEXES = ("male", "female")
AGES, YEARS = (50, 90), (1960, 2018)
ORIGINS, HORIZON = (1990, 1999, 2008), 10
LEVEL, SIMULATIONS = 0.9, 400

CLIPPED = {"clip_cohorts": 3}
MODELS: dict[str, dict[str, Any]] = {
    "lee_carter": {},
    "smoothed_lee_carter": {},
    "stratified_lee_carter": {},
    "li_lee": {},
    "renshaw_haberman": {"cohort_trend": False, **CLIPPED},
    "apc": CLIPPED,
    "apci": CLIPPED,
    "cbd": {},
    "m6": CLIPPED,
    "m7": CLIPPED,
    "yearly_law": {},
    "nolfi": {"variant": "adapted_2"},
    "logit_glm": {},
    "pspline": {},
    "whittaker": {},
    "penalised_apci": {},
}
SERIES: dict[str, dict[str, Any]] = {
    "random_walk": {},
    "bayesian": {"bayesian": True},
    "arima": {"method": "arima"},
    "wandering_drift": {"method": "wandering_drift"},
}
WANDERS = [Wander(*values) for values in product((0.9, 0.95), (0.5, 1.0, 1.5), (0.0, 1.0, 2.0))]


@cache
def population(country: str, sex: str) -> Experience:
    if country in HMD:
        return hmd(HMD[country], sex, AGES, YEARS)
    rows = _europe().filter(pl.col("age").is_between(*AGES), country=country)
    return Experience.from_frame(rows.drop("country"), sex=sex)


@cache
def _europe() -> pl.DataFrame:
    return pl.read_csv(real_data() / "europe" / "europe14_1970_2018.csv.gz", infer_schema_length=None)


def fitted(model: str, country: str, sex: str, origin: int) -> PopulationFit:
    def known(country: str, sex: str) -> Experience:
        whole = population(country, sex)
        return whole.subset(years=(int(whole.years[0]), origin))

    options = dict(MODELS[model])
    if model == "stratified_lee_carter":
        options["strata"] = {each: None if each == sex else known(country, each) for each in SEXES}
    if model == "li_lee":
        # The group is every country here, in the years that all have.
        members = [each for each in CHOOSING + HELD_OUT if each != "EW"]
        options["group"] = summed([known(each, sex).subset(years=(1970, origin)) for each in members])
        return fit_population(known(country, sex).subset(years=(1970, origin)), model, **options)
    return fit_population(known(country, sex), model, **options)


def methods_for(model: str, country: str, fit: PopulationFit) -> Mapping[str, dict[str, Any]]:
    if model == "penalised_apci":
        return {"cmi_style": {"method": CmiStyle(rate=0.015)}}
    if model == "li_lee":
        return {"random_walk": {}}
    if not len(fit.surface.period):
        return {"trend": {}}
    # The search for ARIMA orders is most of the work, so most models have it on the held-out countries only.
    searched = country in HELD_OUT or model in ("lee_carter", "cbd")
    return {name: settings for name, settings in SERIES.items() if searched or name != "arima"}


def scores(
    model: str, countries: tuple[str, ...], methods: Mapping[str, dict[str, Any]] | None = None
) -> Iterator[pl.DataFrame]:
    """A fit or a projection that fails has no rows, and shows in the count of forecasts."""
    for seed, (country, sex, origin) in enumerate(product(countries, SEXES, ORIGINS)):
        later = population(country, sex).subset(years=(origin + 1, origin + HORIZON))
        try:
            fit = fitted(model, country, sex, origin)
        except GraduantError:
            continue
        for method, settings in (methods or methods_for(model, country, fit)).items():
            try:
                projection = project(fit, origin + HORIZON, **settings)
                rng = np.random.default_rng(seed)
                rows = score_forecast(projection, later, np.ones(later.deaths.shape), LEVEL, SIMULATIONS, rng)
            except GraduantError:
                continue
            labels = {"model": model, "method": method, "country": country, "sex": sex}
            yield rows.with_columns(**{name: pl.lit(label) for name, label in labels.items()})


def summary(rows: pl.DataFrame, *by: str) -> pl.DataFrame:
    return rows.group_by(*by, maintain_order=True).agg(
        forecasts=pl.struct("country", "sex", "origin").n_unique(),
        held=pl.mean("expectancy_covered"),
        held_males=pl.col("expectancy_covered").filter(sex="male").mean(),
        held_at_10=pl.col("expectancy_covered").filter(horizon=HORIZON).mean(),
        score=pl.mean("expectancy_score"),
        bias=pl.mean("expectancy_error"),
        cells_held=pl.mean("coverage"),
    )


def choose() -> None:
    """The lowest interval score under Lee-Carter, among those that hold as often as they claim."""
    methods = {repr(each): {"method": "wandering_drift", "wander": each} for each in WANDERS}
    found = summary(pl.concat(scores("lee_carter", CHOOSING, methods)), "method").sort("score")
    print(found)
    print("Chosen:", found.filter(pl.col("held") >= LEVEL)["method"][0])


def judge(models: list[str]) -> None:
    side = pl.when(pl.col("country").is_in(HELD_OUT)).then(pl.lit("held out")).otherwise(pl.lit("choosing"))
    for model in models:
        start = time.process_time()
        rows = pl.concat(scores(model, CHOOSING + HELD_OUT)).with_columns(countries=side)
        print(
            summary(rows, "model", "countries", "method"), f"{time.process_time() - start:.0f} s", flush=True
        )
        if model == "lee_carter":
            print(summary(rows.filter(method="wandering_drift"), "countries", "country"), flush=True)
            print(summary(rows.filter(country="UK", sex="male"), "country", "sex", "method"), flush=True)


if __name__ == "__main__":
    shown = pl.Config(
        tbl_formatting="MARKDOWN", tbl_rows=-1, tbl_cols=-1, tbl_width_chars=200, float_precision=3
    )
    shown.set_tbl_hide_column_data_types().set_tbl_hide_dataframe_shape().set_fmt_str_lengths(60)
    with threadpool_limits(1):
        if sys.argv[1:] == ["choose"]:
            choose()
        else:
            judge(sys.argv[1:] or list(MODELS))
