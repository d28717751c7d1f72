"""A million policies by policy year, with A/E, against actxps.

actxps needs polars below 1.10, so give the interpreter of its own environment:

    python benchmarks/policy_years.py PATH/TO/python
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
from harness import seconds, show

from graduant.actuarial.studies.expected import on_table, with_expected
from graduant.actuarial.studies.policy_years import Policies, policy_year_cells
from graduant.actuarial.survival.ratios import ratios_of
from graduant.actuarial.table import MortalityTable
from graduant.warehouse.exposure import day_of

MILLION = 1_000_000
OPENS, CLOSES = day_of(date(2005, 1, 1)), day_of(date(2020, 1, 1))
AGES = np.arange(20, 100)
TABLE = MortalityTable(AGES, None, np.exp(-10 + 0.09 * AGES))
ACTXPS = """
import json, time
import actxps, polars as pl
census, table = pl.read_parquet("census.parquet"), pl.read_parquet("table.parquet")
start = time.process_time()
exposed = actxps.ExposedDF.expose_py(census, "2019-12-31", target_status="Death")
exposure = time.process_time() - start
attained = (pl.col("issue_age") + pl.col("pol_yr") - 1).cast(pl.Int64)
exposed.data = exposed.data.with_columns(age=attained).join(table, on="age", how="left")
rows = exposed.group_by("smoker", "pol_yr").exp_stats(expected="q", wt="amount").data
total = time.process_time() - start
expected = (rows["q"] * rows["exposure"]).sum()
print(json.dumps({"exposure": exposure, "total": total, "deaths": rows["n_claims"].sum(), "expected": expected}))
"""


def census(count: int) -> pl.DataFrame:
    """Synthetic policies issued in 2005-2019, of which 5% lapse each year."""
    generator = np.random.default_rng(1)
    issued = generator.integers(int(OPENS), int(CLOSES), count)
    age = generator.integers(25, 66, count)
    to_death = np.log1p(0.09 * generator.exponential(size=count) / np.exp(-10 + 0.09 * age)) / 0.09
    to_lapse = generator.exponential(20, count)
    left = issued + 1 + (365.242 * np.minimum(to_death, to_lapse)).astype(np.int64)
    status = np.where(left >= CLOSES, "Active", np.where(to_death < to_lapse, "Death", "Lapse"))
    policies = {
        "pol_num": np.arange(count),
        "status": status,
        "issue_date": pl.Series(issued).cast(pl.Date),
        "term_date": pl.Series(left).cast(pl.Date),
        "issue_age": age,
        "sex": generator.choice(["female", "male"], count),
        "smoker": generator.choice(["no", "yes"], count),
        "amount": generator.choice([1e5, 2.5e5, 1e6], count),
    }
    return pl.DataFrame(policies).with_columns(pl.when(pl.col("status") != "Active").then("term_date"))


def study(policies: pl.DataFrame) -> pl.DataFrame:
    """From the same frame as the peer's to every row of actual_expected.csv."""
    issued = policies["issue_date"].cast(pl.Int64).to_numpy()
    died = (policies["status"] == "Death").to_numpy()
    stop = policies["term_date"].cast(pl.Float64).fill_null(CLOSES).to_numpy() + 0.5 * died
    issue_age = policies["issue_age"].to_numpy().astype(float)
    spells = Policies(issued, issue_age, issued.astype(float), stop, died, policies["amount"].to_numpy())
    cells = policy_year_cells(spells, policies.select("sex", "smoker"), "initial")
    return ratios_of(
        with_expected(cells, on_table(TABLE), "nearest"), ["policy_year", ("smoker", "policy_year")]
    )


def main(peer: str) -> None:
    policies = census(MILLION)
    with tempfile.TemporaryDirectory() as folder:
        policies.write_parquet(Path(folder) / "census.parquet")
        TABLE.to_frame().select("age", "q").write_parquet(Path(folder) / "table.parquet")
        runs = [subprocess.check_output([peer, "-c", ACTXPS], cwd=folder) for _ in range(2)]
    theirs = min(map(json.loads, runs), key=lambda run: run["total"])
    ours = seconds(lambda: study(policies))
    total = study(policies).filter(pl.col("sex").is_null(), factor="all", basis="amounts").row(0, named=True)
    assert total["deaths"] == theirs["deaths"]
    detail = (
        f"{ours:.2f} s against {theirs['total']:.2f} s, of which {theirs['exposure']:.2f} s for the exposure; "
        f"expected amounts differ by {total['expected'] / theirs['expected'] - 1:.3%}"
    )
    show(
        "A million policies by policy year with A/E, times faster than actxps",
        theirs["total"] / ours,
        detail,
        at_least=5,
    )


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else sys.exit(__doc__))
