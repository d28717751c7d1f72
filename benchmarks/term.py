"""Term assurance: agreement with lifelib's BasicTerm_ME on its own model points, and speed against it.

    python benchmarks/term.py PYTHON

PYTHON is the interpreter of another environment, with lifelib, modelx, pandas and openpyxl.
"""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
from harness import seconds, show

from graduant.actuarial import Book, MortalityTable, YieldCurve

MILLION = 1_000_000
# The peer's assumptions, which its formulas hold.
LAPSES = [0.1, 0.08, 0.06, 0.04, 0.02]
EXPENSE, INFLATION = 60.0, 0.01


@dataclass(frozen=True)
class Peer:
    """lifelib's inputs and results."""

    points: pl.DataFrame
    q: np.ndarray
    """By age from 18, and by policy year up to the sixth."""
    spots: np.ndarray
    """By whole years from 0."""

    @classmethod
    def read(cls, folder: Path) -> Peer:
        q = pl.read_csv(folder / "mortality.csv")[:, 1:].to_numpy()
        return cls(pl.read_csv(folder / "points.csv"), q, pl.read_csv(folder / "spots.csv")[:, 1].to_numpy())

    def table(self, select: bool = True) -> MortalityTable:
        with np.errstate(divide="ignore"):
            mu = -np.log1p(-self.q)
        last = int(np.isinf(mu[:, -1]).argmax()) + 1
        table = MortalityTable(np.arange(18, 18 + last), None, mu[:last, -1], None)
        return replace(table, select_mu=mu[:last, None, :-1]) if select else table

    def policies(self) -> pl.DataFrame:
        """A policy for each model point that is in force. New business is no part of a valuation."""
        months = pl.col("duration_mth")
        return self.points.filter(months > 0, months < 12 * pl.col("policy_term")).with_columns(
            sex=pl.col("sex").replace_strict({"M": "male", "F": "female"}),
            age=pl.col("age_at_entry") + months / 12,
            duration=months / 12,
            term=pl.col("policy_term") - months / 12,
            amount="sum_assured",
            premium=12 * pl.col("monthly_premium"),
            benefit=pl.lit("cover"),
            expense=EXPENSE,
            expense_inflation=INFLATION,
            lapse_schedule=pl.lit("lapses"),
        )

    def curve(self) -> YieldCurve:
        return YieldCurve(np.arange(1.0, len(self.spots)), self.spots[1:])


def book_of(policies: pl.DataFrame, table: MortalityTable, interest: YieldCurve) -> Book:
    return Book(policies, table, time=2025.0, interest=interest, schedules={"lapses": LAPSES})


def agreement(peer: Peer) -> None:
    """Take on the peer's conventions one at a time, each by a change of inputs, and compare point by point."""
    policies = peer.policies()
    count = policies["policy_count"].to_numpy()
    months = np.arange(1, 12 * 21)
    nothing = {"amount": 0.0, "premium": 0.0, "expense": 0.0}

    def stepped(early: int = 0, growth: np.ndarray | float = 1.0) -> YieldCurve:
        """The peer discounts a month at the spot rate of its whole years."""
        due = months - early
        factors = (1 + peer.spots[due // 12]) ** (-due / 12) * growth
        return YieldCurve(months / 12, factors ** (-12 / months) - 1)

    def value(column: str, interest: YieldCurve, **changes: pl.Expr) -> np.ndarray:
        others = {name: zero for name, zero in nothing.items() if name != column}
        return count * book_of(policies.with_columns(**others, **changes), peer.table(), interest).values

    def report(step: str, parts: dict[str, np.ndarray], before: float) -> float:
        total = sum(part.sum() for part in parts.values())
        print(f"  {step}: {total:,.0f}" + (f" ({total - before:+,.0f})" if before else ""))
        return total

    print(f"The best estimate of the {policies.height:,} model points in force")
    parts = {column: value(column, peer.curve()) for column in nothing}
    total = report("on Graduant's conventions", parts, 0)
    parts = {column: value(column, stepped()) for column in nothing}
    total = report("spot rates stepped by whole years", parts, total)
    parts["amount"] = value("amount", stepped(early=1))
    total = report("claims paid at the start of the month", parts, total)
    parts["expense"] = value("expense", stepped(growth=(1 + INFLATION) ** (months % 12 / 12)))
    total = report("expenses inflated monthly", parts, total)
    parts["commission"] = -value("premium", stepped(), term=(1 - pl.col("duration")).clip(0))
    total = report("the first policy year's premiums paid as commission", parts, total)
    theirs = {
        "amount": policies["PV Claims"],
        "premium": -policies["PV Premiums"],
        "expense": policies["PV Expenses"],
        "commission": policies["PV Commissions"],
    }
    print(f"  lifelib: {-policies['PV Net Cashflow'].sum():,.0f}")
    new_business = peer.points.filter(pl.col("duration_mth") <= 0)
    print(
        f"  not valued: {new_business.height:,} points of new business, {-new_business['PV Net Cashflow'].sum():,.0f}"
    )
    worst = max(
        np.max(np.abs(parts[name] - own.to_numpy()) / (own.abs().to_numpy() + 1))
        for name, own in theirs.items()
    )
    print(
        f"The largest relative difference in any point's claims, premiums, expenses or commission: {worst:.1e}"
    )
    if worst > 1e-9:
        sys.exit("The two models disagree.")


def measure(folder: Path, basis: str) -> None:
    """In a process of its own: a million policies like the peer's, each with its own birthday and date of issue."""
    peer = Peer.read(folder)
    rng = np.random.default_rng(0)
    points = peer.policies().drop(pl.selectors.starts_with("PV"))
    later = pl.lit(pl.Series(rng.random(MILLION) / 12))
    policies = points[rng.integers(points.height, size=MILLION)].with_columns(
        age=pl.col("age") + pl.lit(pl.Series(rng.random(MILLION))),
        duration=pl.col("duration") + later,
        term=pl.col("term") - later,
    )
    table = peer.table(select=basis == "select")
    if basis == "flat":
        policies = policies.drop("lapse_schedule").with_columns(lapse=0.05)
    cost = seconds(lambda: book_of(policies, table, peer.curve()).values, 2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([cost, peak / 1e9]))


def output_of(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main(python: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        version, taken = output_of(python, Path(__file__).with_name("term_lifelib.py"), folder).split()[-2:]
        peer = Peer.read(folder)
        theirs = float(taken) / peer.points.height
        print(f"lifelib {version}: {float(taken):.2f} s for {peer.points.height:,} model points")
        for basis, title in (
            ("select", "its select table and lapses"),
            ("flat", "ultimate rates and one lapse rate"),
        ):
            cost, peak = json.loads(output_of(sys.executable, __file__, name, basis))
            label = f"A million term policies on {title}, times faster a policy than lifelib"
            show(label, theirs / (cost / MILLION), f"{cost:.2f} s", at_least=50)
            show("The same, in GB", peak, "the whole process at its peak", at_most=2)
        agreement(peer)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure(Path(sys.argv[1]), sys.argv[2])
    elif len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        sys.exit(__doc__)
