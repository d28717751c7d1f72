"""The two-dimensional P-spline, smoothing search included, beside a tensor fit of the same size in R's mgcv."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import real_data, seconds, show

from graduant.actuarial.experience import Experience
from graduant.actuarial.graduation.graduate import graduate

INTERVALS = (8, 10)
# Cubic B-splines with second differences, 11 by 13 coefficients, as ours. bam is mgcv's fastest route.
PEER = """
suppressMessages(library(mgcv))
cells <- read.csv(commandArgs(TRUE)[1])
model <- deaths ~ te(age, year, bs = "ps", k = c(11, 13), m = list(c(2, 2), c(2, 2)), np = FALSE) +
  offset(log(exposure))
fits <- list(
  function() gam(model, poisson, cells, method = "REML"),
  function() bam(model, poisson, cells, method = "fREML", discrete = TRUE)
)
for (fit in fits) {
  spent <- replicate(2, system.time(found <<- suppressWarnings(fit()), gcFirst = TRUE)[["user.self"]])
  cat(min(spent), deviance(found), sum(found$edf), "\n")
}
"""


def uk_males() -> Experience:
    def column(name: str) -> np.ndarray:
        rows = pd.read_csv(real_data() / "hmd/GBR_NP" / name, sep=r"\s+", skiprows=2)
        return rows[rows["Year"].between(1961, 2013)]["Male"].to_numpy().reshape(-1, 111).T[50:91]

    # mgcv's Poisson likelihood needs whole deaths.
    deaths = column("Deaths_1x1.txt").round()
    return Experience(np.arange(50, 91), np.arange(1961, 2014), deaths, column("Exposures_1x1.txt"))


def main() -> None:
    if shutil.which("Rscript") is None:
        sys.exit("Rscript not found. Install R with mgcv.")
    data = uk_males()
    with tempfile.TemporaryDirectory() as folder:
        script, cells = Path(folder, "peer.R"), Path(folder, "cells.csv")
        script.write_text(PEER, encoding="utf-8")
        data.to_frame().write_csv(cells)
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        lines = subprocess.check_output(["Rscript", script, cells], text=True, env=one_thread).splitlines()
    fit = graduate(data, "pspline", intervals=INTERVALS, criterion="reml")
    ours = seconds(lambda: graduate(data, "pspline", intervals=INTERVALS, criterion="reml"))
    for peer, line in zip(("gam", "bam"), lines, strict=True):
        theirs, deviance, dimension = map(float, line.split())
        detail = (
            f"{ours:.3f} s against {theirs:.3f} s; deviance {fit.deviance:,.0f} against {deviance:,.0f}; "
            f"dimension {fit.parameters:.1f} against {dimension:.1f}"
        )
        show(f"2-D P-spline by REML, times faster than mgcv's {peer}", theirs / ours, detail, at_least=1)
    by_bic = seconds(lambda: graduate(data, "pspline", intervals=INTERVALS))
    show("The same by BIC, times faster than mgcv's bam", theirs / by_bic, f"{by_bic:.3f} s", at_least=1)


if __name__ == "__main__":
    main()
