"""The risk group in which a spouse is valued."""

from datetime import date
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.lives import Lives
from graduant.actuarial.survival.fitted_portfolio import FittedPortfolio, LawPart
from graduant.actuarial.survival.fitting import fit_law
from graduant.config.solvency import Valuation
from graduant.config.valuation.benefits import Benefit
from graduant.tasks.solvency.valuation import BookInputs
from graduant.tasks.table.basis import StoredBasis


@pytest.mark.parametrize(
    ("fitted", "level", "groups"),
    [
        (range(1941, 1961), "birth_year", ["1950 and over", "under 1950"]),
        ([1940, 1945, 1948, 1949, 1951], "C(birth_year)", ["1951", "1945"]),
    ],
)
def test_a_spouse_goes_by_the_spouses_year_of_birth_whoever_else_is_in_force(fitted, level, groups):
    born = np.repeat(fitted, 8)
    spells = {"sex": np.resize(["male", "female"], len(born)), "birth_year": born, "entry_age": 70.0}
    lives = Lives.from_frame(pl.DataFrame(spells | {"exit_age": 72.0, "died": np.arange(len(born)) % 4 < 2}))
    basis = FittedPortfolio([LawPart.of(fit_law(lives, "constant", level=level), lives, 2)], (70, 71), None)
    records = pl.DataFrame({"life": [1, 2], "row": [2, 3], "sex": ["male", "female"], "birth_year": 1949})
    records = records.with_columns(
        source=pl.lit("s"), product=pl.lit("p"), age=70.5, duration=5.0, amount=1.0
    )
    records = records.with_columns(
        pl.struct("duration", pl.lit(None, pl.Float64).alias("planned exit")).alias("own terms"),
        pl.struct("source", "amount", "product").alias("life terms"),
    )
    settings = Valuation(date=date(2019, 12, 31), benefit=Benefit(spouse_share=0.5))
    in_force = SimpleNamespace(lives=SimpleNamespace(frame=lambda: records))
    stored = StoredBasis([], SimpleNamespace(json=basis.classes.to_json))
    # The wife was born in 1952, and the husband in 1946.
    policies = BookInputs(in_force, stored, settings, 0.0).policies()
    assert policies["spouse_group"].to_list() == [f"birth_year={group}" for group in groups]
