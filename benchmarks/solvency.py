"""Capital: refits against pystmomo's, revaluation against the number of lives, lifetimes against a plain inversion.

Name parts to run only those: trend, revaluation, lifetimes, cores, memory. Only `trend` needs real data.
"""

from __future__ import annotations

import subprocess
import sys
import time
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from harness import real_data, seconds, show

from graduant.actuarial.experience import Experience
from graduant.actuarial.solvency.blocks import Simulation
from graduant.actuarial.solvency.idiosyncratic import IdiosyncraticRisk
from graduant.actuarial.solvency.valuation import Book
from graduant.flows.engine.workers import LocalCores, Order, packed

# A worker process imports this file again, so it loads at the top only what a study's worker would.
if TYPE_CHECKING:
    from graduant.actuarial.projection.forecast import Projection
    from graduant.actuarial.survival.fitted_portfolio import FittedPortfolio

SEXES = ("male", "female")
AGES, YEARS = np.arange(50, 101), np.arange(1961, 2014)


def uk_males() -> Experience:
    def read(name: str) -> np.ndarray:
        lines = (real_data() / "hmd" / "GBR_NP" / f"{name}_1x1.txt").read_text(encoding="utf-8").splitlines()
        cells = {(year, age): male for year, age, _, male, _ in map(str.split, filter(str.strip, lines[3:]))}
        return np.array([[float(cells[str(year), str(age)]) for year in YEARS] for age in AGES])

    return Experience(AGES, YEARS, read("Deaths"), read("Exposures"), sex="male")


def trend() -> None:
    """Setting up, drawing, refitting, projecting, closing and valuing, against the peer's refit alone."""
    import pystmomo

    from graduant.actuarial.population.models import fit_population
    from graduant.actuarial.projection.forecast import project
    from graduant.actuarial.solvency.trend import TrendRisk

    data, count = uk_males(), 10_000
    peer = pystmomo.lc().fit(data.deaths, data.exposure, ages=AGES, years=YEARS)
    refit = seconds(lambda: pystmomo.semiparametric_bootstrap(peer, nboot=40, seed=0)) / 40

    def cost(model: str, **options: object) -> float:
        projection = project(fit_population(data, model, **options), 2085)
        return (
            seconds(lambda: TrendRisk(projection, interest=0.01, ages=[70], closures="flat").values(count))
            / count
        )

    own = cost("lee_carter")
    detail = f"{own * 1e6:.0f} µs a simulation against {refit * 1e3:.1f} ms a refit"
    show("Lee-Carter trend risk, times faster than pystmomo", refit / own, detail, at_least=300)
    arima = project(fit_population(data), 2085, method="arima", order=(1, 1, 2))
    slow = seconds(lambda: TrendRisk(arima, interest=0.01, ages=[70], closures="flat").values(500), 1) / 500
    print(
        f"Lee-Carter under ARIMA(1,1,2), its coefficients estimated again: {slow * 1e3:.1f} ms a simulation"
    )
    for model, options, limit in (
        ("apc", {"clip_cohorts": 3}, 2),
        ("cbd", {}, 2),
        ("m7", {"clip_cohorts": 3}, None),
        ("smoothed_lee_carter", {}, None),
        ("pspline", {"intervals": [8, 10], "lambdas": [2000, 4000]}, None),
    ):
        other = cost(model, **options)
        show(
            f"{model} trend risk, in times Lee-Carter's", other / own, f"{other * 1e6:.0f} µs", at_most=limit
        )


def li_lee() -> None:
    """Belgium within Europe, with both sexes' time series estimated jointly, against Lee-Carter on the same cells."""
    import polars as pl

    from graduant.actuarial import Experience, TrendRisk, fit_population, project

    rows = pl.read_csv(real_data() / "europe/europe14_1970_2018.csv.gz", infer_schema_length=None)
    rows = rows.filter(pl.col("year") >= 1988)
    europe = rows.group_by("sex", "age", "year").agg(pl.sum("deaths", "exposure"))
    count = 10_000

    def cost(ages: tuple[int, int], model: str, *options: str) -> float:
        men, women, all_men, all_women = (
            Experience.from_frame(cells, sex=sex).subset(ages)
            for cells in (rows.filter(country="BE"), europe)
            for sex in ("male", "female")
        )
        given = {
            "group": all_men if "other_group" in options else "sex",
            "other_sex": women,
            "other_group": all_women,
        }
        projection = project(fit_population(men, model, **{key: given[key] for key in options}), 2085)
        risk = partial(TrendRisk, projection, interest=0.01, ages=[70], closures="flat")
        return seconds(lambda: risk().values(count)) / count

    for ages in ((0, 90), (50, 90)):
        own = cost(ages, "lee_carter")
        for group, options in (("Europe", ("other_group",)), ("the sexes", ())):
            other = cost(ages, "li_lee", "group", "other_sex", *options)
            detail = f"{other * 1e6:.0f} against {own * 1e6:.0f} µs"
            show(
                f"Li-Lee on {group}, ages {ages[0]}-{ages[1]}, in times Lee-Carter",
                other / own,
                detail,
                at_most=3,
            )


@cache
def projections() -> list[Projection]:
    """Synthetic."""
    from graduant.actuarial.population.models import fit_population
    from graduant.actuarial.projection.forecast import project

    rng, found = np.random.default_rng(0), []
    for sex, level in zip(SEXES, (-9.3, -9.8), strict=True):
        mu = np.exp(level + 0.095 * AGES[:, None] + np.cumsum(rng.normal(-0.015, 0.02, len(YEARS))))
        data = Experience(AGES, YEARS, rng.poisson(1e5 * mu).astype(float), np.full(mu.shape, 1e5), sex=sex)
        found.append(project(fit_population(data), 2085))
    return found


def pensioners(count: int, spouse_share: float = 0.0) -> Book:
    """Monthly pensions at ages 60-100, on a projected table."""
    from graduant.actuarial.finishing.closures import Flat

    rng = np.random.default_rng(count)
    policies = pl.DataFrame(
        {
            "sex": rng.choice(SEXES, count),
            "age": 60 + 40 * rng.beta(1.3, 2.5, count),
            "amount": rng.lognormal(8, 1, count),
            "escalation": 0.02,
            "spouse_share": spouse_share,
        }
    )
    tables = {(sex, None): Flat().close(each.table()) for sex, each in zip(SEXES, projections(), strict=True)}
    return Book(policies, tables, time=2014.0, interest=0.02)


def fitted_law() -> FittedPortfolio:
    from graduant.actuarial.lives import Lives
    from graduant.actuarial.survival.fitted_portfolio import FittedPortfolio, LawPart
    from graduant.actuarial.survival.fitting import fit_law

    rng, count = np.random.default_rng(1), 20_000
    entry = rng.uniform(60, 90, count)
    death = np.log(np.exp(0.1 * entry) + 0.1 * np.exp(10.5) * rng.exponential(size=count)) / 0.1
    frame = {"entry_age": entry, "exit_age": np.minimum(death, entry + 5), "died": death < entry + 5}
    lives = Lives.from_frame(pl.DataFrame(frame | {"sex": rng.choice(SEXES, count)}))
    return FittedPortfolio([LawPart.of(fit_law(lives, "gompertz", level="sex"), lives)], lives.ages, None)


def revaluation() -> None:
    from graduant.actuarial.solvency.mis_estimation import MisEstimationRisk
    from graduant.actuarial.solvency.revaluation import Revaluation
    from graduant.actuarial.solvency.trend import TrendRisk

    costs: dict[str, list[float]] = {"trend": [], "mis-estimation": []}
    law, count = fitted_law(), 1000
    for lives in (10_000, 1_000_000):
        start = time.process_time()
        book = pensioners(lives, 0.5)
        pooled = Revaluation.of(book)
        print(f"The one pass over {lives:,} lives: {time.process_time() - start:.2f} s")
        risks: dict[str, Simulation] = {
            "trend": TrendRisk(projections(), interest=0.02, closures="flat", portfolio=pooled),
            "mis-estimation": MisEstimationRisk(book, law, pooled=pooled),
        }
        for name, risk in risks.items():
            costs[name].append(seconds(lambda risk=risk: risk.values(count)) / count)
    for name, (few, many) in costs.items():
        detail = f"{many * 1e6:.0f} against {few * 1e6:.0f} µs a run"
        show(f"A {name} run on a million lives, in times that on ten thousand", many / few, detail, at_most=2)


def lifetimes() -> None:
    lives, count = 10_000, 10_000
    book, rng = pensioners(lives), np.random.default_rng(0)
    scale = 0.1 / np.exp(-10 + 0.1 * book.policies["age"].to_numpy())

    def gompertz() -> None:
        for _ in range(count):
            np.log1p(-np.log(rng.random(lives)) * scale) / 0.1

    plain = seconds(gompertz) / lives / count
    own = seconds(lambda: IdiosyncraticRisk(book).values(count)) / lives / count
    detail = f"{own * 1e9:.1f} ns a life, valued over both horizons, against {plain * 1e9:.1f} ns"
    show("Idiosyncratic run-off, in times a Gompertz inversion", own / plain, detail, at_most=3)


def small_lives() -> None:
    book = pensioners(50_000, 0.5)
    found = {}

    def capital(every_life: bool) -> None:
        found[every_life] = IdiosyncraticRisk(book, every_life=every_life).capital(10_000)

    every, split = (seconds(lambda each=each: capital(each), 1) for each in (True, False))
    show(
        "Drawing the small lives' total, times faster", every / split, f"{split:.1f} s against {every:.1f} s"
    )
    for exact, drawn in zip(found[True].to_dicts(), found[False].to_dicts(), strict=True):
        gap = abs(drawn["capital"] - exact["capital"]) / np.hypot(
            drawn["standard_error"], exact["standard_error"]
        )
        detail = f"{drawn['capital']:.4%} against {exact['capital']:.4%}"
        show(f"The gap in {exact['horizon']} capital, in its standard errors", gap, detail, at_most=3)


def whole_run(risk: IdiosyncraticRisk, cores: int) -> np.ndarray:
    """As a study does it, starting its processes too."""
    with LocalCores(cores) as computer:
        blocks = computer.compute(packed(risk), [Order(*each) for each in enumerate(risk.sizes(10_000))])
        return np.sum([values for _, values, _ in sorted(blocks, key=lambda block: block[0])], axis=0)


def cores() -> None:
    risk, results = IdiosyncraticRisk(pensioners(150_000), every_life=True), []
    one, two = (seconds(lambda n=n: results.append(whole_run(risk, n)), 1, wall=True) for n in (1, 2))
    if not np.array_equal(*results):
        sys.exit("Two cores gave other results than one.")
    detail = f"10,000 runs of 150,000 lives in {two:.1f} s against {one:.1f} s"
    show("Idiosyncratic run-off on two cores, times faster", one / two, detail, at_least=1.6)


def memory() -> None:
    """The peak of a fresh process and its worker together."""
    import psutil

    child, peak = subprocess.Popen([sys.executable, __file__, "measured"]), 0
    watched = psutil.Process(child.pid)
    while child.poll() is None:
        try:
            peak = max(peak, sum(each.memory_info().rss for each in [watched, *watched.children(True)]))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.02)
    if child.returncode:
        sys.exit("The measured run failed.")
    show("10,000 runs of 150,000 lives, in GB", peak / 1e9, "two processes, at their peak", at_most=2)


def measured() -> None:
    whole_run(IdiosyncraticRisk(pensioners(150_000), every_life=True), 2)


if __name__ == "__main__":
    for part in sys.argv[1:] or (
        "trend",
        "li_lee",
        "revaluation",
        "lifetimes",
        "small_lives",
        "cores",
        "memory",
    ):
        globals()[part]()
