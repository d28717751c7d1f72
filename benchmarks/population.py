"""Population models against pystmomo: each fit, and the bootstrap, on UK males aged 50-90 in 1961-2013."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import pystmomo
from harness import seconds, show
from population_data import hmd

from graduant.actuarial.population.bootstrap import bootstrap
from graduant.actuarial.population.fit import PopulationFit
from graduant.actuarial.population.models import fit_population

# Our model, its link, the cohorts clipped at each end, and pystmomo's model.
MODELS = [
    ("lee_carter", "log", 0, pystmomo.lc),
    ("cbd", "log", 0, pystmomo.cbd),
    ("cbd", "logit", 0, pystmomo.cbd),
    ("apc", "log", 3, pystmomo.apc),
    ("m6", "log", 3, pystmomo.m6),
    ("m7", "log", 3, pystmomo.m7),
    ("renshaw_haberman", "log", 3, pystmomo.rh),
]
OUR_REFITS = 500
PEER_SECONDS = 3.0


def each(work: Callable[[], object]) -> float:
    """The time of one call. Quick ones are timed in batches, since a single call mostly measures cold caches."""
    if (once := seconds(work, 1)) > PEER_SECONDS:
        return once
    calls = max(int(0.3 / once), 1)
    return seconds(lambda: [work() for _ in range(calls)], 5) / calls


def compare(model: str, link: str, clip: int, peer: Any) -> None:
    data = hmd("GBR_NP", "male", (50, 90), (1961, 2013))

    # pystmomo's Renshaw-Haberman estimates the cohort loading.
    options = {"cohort_loading": "free"} if model == "renshaw_haberman" else {}

    def ours() -> PopulationFit:
        fit = fit_population(data, model, link=link, clip_cohorts=clip, **options)
        # Both are worked out on request. pystmomo's fit has a deviance, and no standard errors.
        assert fit.deviance > 0
        return fit

    fit, title = ours(), f"{model} ({link})"

    def theirs() -> Any:
        return peer(link=link).fit(data.deaths, fit.exposure, data.ages, data.years, wxt=fit.weights)

    other = theirs()
    our_time, their_time = each(ours), each(theirs)
    deviances = f"deviance {fit.deviance:,.2f} against {other.deviance:,.2f}"
    detail = f"{our_time * 1e3:.1f} ms against {their_time * 1e3:.1f} ms; {deviances}"
    show(f"Fit of {title}, times faster", their_time / our_time, detail, at_least=5)

    count, refits, runs = max(int(PEER_SECONDS / their_time), 2), min(int(10 / our_time), OUR_REFITS), []
    our_time = seconds(lambda: runs.append(bootstrap(fit, refits)), 2) / refits
    failed = f"{runs[0].failed} of our {refits}"
    their_time = seconds(lambda: pystmomo.semiparametric_bootstrap(other, count, seed=0), 1) / count
    detail = f"{our_time * 1e3:.2f} ms a refit against {their_time * 1e3:.1f} ms; {failed} failed"
    show(f"Bootstrap of {title}, times faster", their_time / our_time, detail, at_least=50)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for entry in MODELS:
        compare(*entry)
