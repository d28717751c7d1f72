"""Real extracts, against figures that were computed independently."""

import polars as pl
from pytest import approx


def test_french_portfolio(run_study, shared):
    cells = run_study(shared / "studies/french-portfolio.yaml", check=True).csv("exposure.csv")
    assert cells.group_by("sex").agg(pl.col("deaths", "exposure").sum()).sort("sex").rows() == [
        ("female", 2159, approx(301_061.864, abs=5e-4)),
        ("male", 2176, approx(360_454.857, abs=5e-4)),
    ]


def test_french_insurer(run_study, shared):
    outcome = run_study(shared / "studies/french-insurer.yaml", check=True)
    reasons = outcome.csv("quarantine.csv")["reason"]
    assert reasons.str.contains("Exit is before entry").sum() == 4
    assert reasons.str.contains("Entry is on or before birth").sum() == 127
    assert outcome.csv("reconciliation.csv").filter(measure="rows")["read"].item() == 1_048_575
    assert "of 1,048,575 rows are quarantined" in " ".join(outcome.record["attention"])
    assert "90,244 blank exits are in force" in outcome.report
    assert "Birth dates heap on 1 January" in outcome.report
