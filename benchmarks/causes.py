"""The multinomial logit on a nation's deaths by cause, against one statsmodels Poisson GLM on that table."""

from __future__ import annotations

import numpy as np
import polars as pl
import statsmodels.api as sm
from formulaic import model_matrix
from harness import seconds, show

from graduant.actuarial.causes.logit import fit_causes
from graduant.actuarial.causes.rates import CauseExperience

AGES, YEARS, CAUSES = np.array([0, 1, *range(5, 100, 5)]), np.arange(2005, 2020), 7


def nation() -> pl.DataFrame:
    """Synthetic deaths: 21 age groups by 15 years by 7 causes, each with its own slope in age and trend."""
    generator = np.random.default_rng(0)
    age, year, cause = (axis.ravel() for axis in np.meshgrid(AGES, YEARS, range(CAUSES), indexing="ij"))
    exposure = 2e6 * np.exp(-((age / 80) ** 6))
    rate = np.exp(-11 + (0.075 + 0.004 * cause) * age + 0.006 * (cause - 5) * (year - YEARS[0]))
    columns = {"age": age, "year": year, "cause": cause.astype(str), "exposure": exposure}
    return pl.DataFrame(columns | {"deaths": generator.poisson(rate * exposure)})


def compare(cells: pl.DataFrame, formula: str) -> None:
    rows = cells.with_columns(pl.col("age").cast(pl.String), t=pl.col("year") - YEARS[0] + 1).to_pandas()
    # The peer is given its design matrix; Graduant's time includes building its own.
    matrix = model_matrix(formula, rows).to_numpy(dtype=float)
    peer = seconds(
        lambda: sm.GLM(rows["deaths"], matrix, sm.families.Poisson(), exposure=rows["exposure"]).fit()
    )
    ours = seconds(lambda: fit_causes(CauseExperience.from_frame(cells), formula).coefficients())
    detail = f"{ours * 1e3:.0f} ms against {peer * 1e3:.0f} ms, {matrix.shape[1]} terms"
    show(f"Time of the logit over one Poisson GLM, {formula}", ours / peer, detail, at_most=1)


if __name__ == "__main__":
    for terms in ("cause * age + cause * t", "cause * age * t"):
        compare(nation(), terms)
