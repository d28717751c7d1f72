"""Laws on a million synthetic lives, against lifelines: python benchmarks/survival.py [LIVES]."""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
import polars as pl
from autograd import numpy as anp
from harness import seconds, show
from lifelines.fitters import ParametricRegressionFitter

from graduant.actuarial.lives import Lives
from graduant.actuarial.survival.fitting import fit_law

FACTORS = "sex + pension"


def synthetic(count: int) -> pl.DataFrame:
    """Makeham-Beard lives with two factors, entering at 55-95 and observed for up to five years."""
    rng = np.random.default_rng(1)
    entry, male, large = 55 + 40 * rng.beta(1.3, 2, count), rng.random(count) < 0.5, rng.random(count) < 0.3
    level, slope, constant, ceiling = -12.5 + 0.45 * male - 0.3 * large, 0.12, 0.004, 0.8

    def cumulative(age: np.ndarray) -> np.ndarray:
        return constant * age + (ceiling - constant) / slope * np.log1p(np.exp(level + slope * age) / ceiling)

    target, low, high = cumulative(entry) + rng.exponential(size=count), entry, entry + 5
    died = cumulative(high) > target
    for _ in range(30):
        middle = (low + high) / 2
        early = cumulative(middle) > target
        low, high = np.where(early, low, middle), np.where(early, middle, high)
    factors = {"sex": np.where(male, "male", "female"), "pension": np.where(large, "large", "basic")}
    return pl.DataFrame({"entry_age": entry, "exit_age": high, "died": died, **factors})


class Gompertz(ParametricRegressionFitter):
    """lifelines has no Gompertz regression of its own. This one is centred and scaled, and given its hazard."""

    _fitted_parameter_names = ("level_", "slope_")

    def _log_hazard(self, params: dict, ages: np.ndarray, matrices: dict) -> np.ndarray:
        return anp.dot(matrices["level_"], params["level_"]) + params["slope_"][0] * (ages - 75) / 10

    def _cumulative_hazard(self, params: dict, ages: np.ndarray, matrices: dict) -> np.ndarray:
        return anp.exp(self._log_hazard(params, ages, matrices)) / (params["slope_"][0] / 10)


def with_lifelines(frame: pd.DataFrame) -> Gompertz:
    start = {"level_": np.array([-3.5, 0.0, 0.0]), "slope_": np.array([0.9])}
    regressors = {"level_": FACTORS, "slope_": "1"}
    return Gompertz().fit(
        frame, "exit_age", "died", entry_col="entry_age", regressors=regressors, initial_point=start
    )


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    frame = synthetic(count)
    table, fits = frame.to_pandas(), {}

    def ours(law: str) -> float:
        # From the frame on, so that checking it and building the design count, as they do for lifelines.
        return seconds(lambda: fits.update({law: fit_law(Lives.from_frame(frame), law, level=FACTORS)}))

    gompertz, makeham_beard = ours("gompertz"), ours("makeham_beard")
    peer = seconds(lambda: fits.update(lifelines=with_lifelines(table)), repeats=2)
    gap = fits["gompertz"].log_likelihood - fits["lifelines"].log_likelihood_
    if not -1e-3 < gap < 1:
        sys.exit(f"The two log-likelihoods differ by {gap:g}.")
    detail = f"{gompertz:.2f} s against {peer:.2f} s; log-likelihoods {gap:.1g} apart"
    show(
        f"Gompertz with two factors on {count:,} lives, times faster than lifelines",
        peer / gompertz,
        detail,
        at_least=25,
    )
    detail = f"{makeham_beard:.2f} s against {gompertz:.2f} s"
    show("Makeham-Beard on the same lives, times our Gompertz", makeham_beard / gompertz, detail, at_most=8)


if __name__ == "__main__":
    main()
