"""`graduant check` on a million flawed records against DuckDB's read of their CSV, and exposure against R's pyears.

With --large, also ten million records. That needs about 5 GB of free disk, and takes several minutes.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
import tempfile
from datetime import date
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import yaml
from harness import apart, command, seconds, show

from graduant.extracts.sources.staging import YEAR
from graduant.extracts.synthetic import scheme
from graduant.warehouse.exposure import Clock, day_of, open_file, split
from graduant.warehouse.workspace import Workspace

MILLION = 1_000_000
PYEARS = """
library(survival)
lives <- read.csv("lives.csv")
new_years <- as.numeric(as.Date(paste0(2010:2020, "-01-01")))
cells <- function() pyears(
    Surv(stop - start, died) ~ sex + tcut(start - born, 365.242 * 50:111, labels = 50:110)
        + tcut(start, new_years, labels = 2010:2019),
    data = lives, scale = 365.242, data.frame = TRUE)$data
best <- min(replicate(3, sum(system.time(cells())[1:2])))
write.csv(setNames(cells(), c("sex", "age", "year", "exposure", "n", "deaths")), "cells.csv", row.names = FALSE)
cat(best)
"""


def pensioners(count: int) -> pl.DataFrame:
    """Synthetic lives observed in 2010-2019, two in three of them from the first day."""
    rng = np.random.default_rng(1)
    opens, closes = day_of(date(2010, 1, 1)), day_of(date(2020, 1, 1))
    start = np.maximum(opens, rng.integers(int(opens - 20 * YEAR), int(closes), count))
    age = rng.integers(int(55 * YEAR), int(95 * YEAR), count)
    lifetime = np.log1p(0.1 * rng.exponential(size=count) / np.exp(-11 + 0.1 * age / YEAR)) / 0.1
    death = np.floor(start + YEAR * lifetime) + 0.5
    return pl.DataFrame(
        {
            "sex": rng.choice(["female", "male"], count),
            "born": start - age,
            "start": start,
            "stop": np.minimum(death, closes),
            "died": death < closes,
        }
    )


def against_pyears(folder: Path) -> None:
    if shutil.which("Rscript") is None:
        print("Exposure against survival::pyears: skipped; install R and its survival package.")
        return
    lives = pensioners(MILLION)
    lives.cast({"died": pl.Int8}).write_csv(folder / "lives.csv")
    lives.with_columns(entered="start", cutoff=pl.lit(None, pl.Float64)).write_parquet(
        folder / "spells.parquet"
    )

    def cells() -> pl.DataFrame:
        with Workspace(folder) as work:
            Clock().install(work)
            open_file(work, "spells", folder / "spells.parquet")
            return split(work, Clock(), ["sex"])

    ours = seconds(cells)
    theirs = float(
        subprocess.run(
            ["Rscript", "-"], input=PYEARS, cwd=folder, capture_output=True, text=True, check=True
        ).stdout
    )
    both = cells().join(pl.read_csv(folder / "cells.csv"), on=["sex", "age", "year"], how="full").fill_null(0)
    gap = (both["exposure"] - both["exposure_right"]).abs().max()
    if gap > 1e-6 or (both["deaths"] != both["deaths_right"]).any():
        sys.exit(f"The cells differ from those of pyears, by up to {gap} years.")
    detail = f"{ours:.2f} s from Parquet against {theirs:.2f} s in memory; the {both.height} cells agree"
    show("A million lives by age and year, times faster than pyears", theirs / ours, detail, at_least=2)


def write_study(folder: Path, millions: int) -> None:
    folder.mkdir()
    with (folder / scheme.SOURCE["path"]).open("wb") as file:
        for part in range(millions):
            records = scheme.make_scheme(part, MILLION, first=part * 2 * MILLION).records
            records.write_csv(file, include_header=part == 0, float_precision=2)
    portfolio = {"source": "scheme", "ages": [60, 104], "period": [scheme.FIRST_DAY, scheme.EXTRACT_DATE]}
    study = {
        "name": "benchmark",
        "synthetic": True,
        "sources": {"scheme": scheme.SOURCE},
        "portfolio": portfolio,
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study), encoding="utf-8")


def plain_read(path: Path) -> None:
    with duckdb.connect() as connection:
        connection.execute("CREATE TABLE records AS FROM read_csv(?)", [str(path)])


def checked(folder: Path) -> tuple[float, float, float]:
    """The wall seconds, CPU seconds and peak gigabytes of `graduant check` in a new home."""
    shutil.rmtree(folder / "home", ignore_errors=True)
    return command(folder, "check", "study.yaml", "--direct", "--out", "out")


def against_duckdb(folder: Path, check: tuple[float, float, float]) -> None:
    read = partial(plain_read, folder / scheme.SOURCE["path"])
    for measure, ours, theirs in (
        ("wall", check[0], seconds(read, wall=True)),
        ("CPU", check[1], seconds(read)),
    ):
        detail = f"{ours:.1f} s against {theirs:.2f} s"
        show(
            f"Checking a million records against DuckDB's read, {measure} time",
            ours / theirs,
            detail,
            at_most=10,
        )
    with duckdb.connect(folder / "home" / "warehouse.duckdb", read_only=True) as connection:
        steps = connection.execute("SELECT step, seconds FROM steps ORDER BY seconds DESC LIMIT 7").fetchall()
    print("  The longest steps, in wall seconds:", ", ".join(f"{step} {taken:.1f}" for step, taken in steps))


def scaling(folder: Path, one: tuple[float, float, float]) -> None:
    apart(write_study, folder, 10)
    ten = checked(folder)
    shutil.rmtree(folder)
    for measure, place in (("wall", 0), ("CPU", 1)):
        detail = f"{ten[place]:.0f} s against {one[place]:.0f} s"
        show(f"Ten million records against one, {measure} time", ten[place] / one[place], detail, at_most=11)
    show("Peak GB for ten million records", ten[2], f"{one[2]:.2f} GB for one million", at_most=4)


def main(folder: Path, *, large: bool) -> None:
    apart(write_study, folder / "one", 1)
    one = min(checked(folder / "one") for _ in range(2))
    # The commands come first, while this process is small.
    if large:
        scaling(folder / "ten", one)
    against_duckdb(folder / "one", one)
    against_pyears(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also check ten million records")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), large=arguments.large)
