"""Whether a rerun gave the results of its original."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from ...warehouse.runs import RunRecord
from ...warehouse.store import Store

Verdict = Literal["identical", "equal", "different"]
# What should be zero comes out as rounding noise, which no relative tolerance could accept.
NOISE = 1e-12
TOLERANCE = 1e-9
# Simulations take their changes in single precision, whose seventh digit depends on the system's mathematics library.
SIMULATED_TOLERANCE = 1e-6
_SIMULATED_FILES = ("capital.csv", "aggregation.csv", "equivalent_reserves.csv")
_SIMULATING_STEP = "capital.simulate_block"
_SPLITTING_STEP = "capital.split_lives"
_REFITTING_STEP = "capital.refit_block"
# Two samples of one distribution are seldom further apart than this many standard errors of their difference.
BY_CHANCE = 3.5
# The most, in standard errors of simulation, by which the refits' stopping rule can move a capital.
BY_STOPPING = 0.01
# These lie about zero on a scale of one, so their error is not in proportion to their size.
_STANDARDISED = ("skewness", "excess_kurtosis", "residual")


@dataclass(frozen=True)
class FileAgreement:
    """`difference` is the largest relative one, or None where more than numbers differ."""

    file: str
    verdict: Verdict | Literal["not compared"]
    difference: float | None
    tolerance: float


@dataclass(frozen=True)
class Agreement:
    """`versions` gives, for each library that differs, its version then and now.

    `sampler` says how a change in the way of simulating has moved the capital, if it has.
    """

    verdict: Verdict
    tolerance: float
    files: list[FileAgreement]
    code_changed: bool
    versions: dict[str, tuple[str | None, str | None]]
    sampler: str | None = None


def agreement(then: RunRecord, now: RunRecord, results: Store, tolerance: float | None = None) -> Agreement:
    """A file, column or quality rule that a later version adds is no disagreement; one that it lacks is.

    A tolerance that is given holds for every file.
    """
    tolerances: dict[str, float] = {}
    if tolerance is None:
        tolerance = TOLERANCE
        if any(step["step"] == _SIMULATING_STEP for step in then.steps):
            tolerances = dict.fromkeys(_SIMULATED_FILES, SIMULATED_TOLERANCE)
    files = [
        _file_agreement(name, then, now, results, tolerances.get(name, tolerance)) for name in then.outputs
    ]
    verdicts = {file.verdict for file in files} | {"identical" if then.status == now.status else "different"}
    verdict = "different" if "different" in verdicts else "equal" if "equal" in verdicts else "identical"
    versions = changed_versions(then, now)
    sampler = " ".join(filter(None, (_new_sampler(then, now, results), _new_refits(then, now, results))))
    return Agreement(verdict, tolerance, files, then.code != now.code, versions, sampler or None)


def _moved_by_new_step(then: RunRecord, now: RunRecord, results: Store, step: str, risks: pl.Expr) -> float:
    """The most standard errors by which these capitals moved, if only the rerun has the step; otherwise 0."""
    had, has = (any(each["step"] == step for each in run.steps) for run in (then, now))
    before, after = (run.rows("capital.csv", results) for run in (then, now))
    if had or not has or not before or not after:
        return 0
    keys = ["risk", "model", "sex", "age"]
    original = before.frame().select(*keys, original="amount")
    moved = after.frame().filter(risks).join(original, on=keys, nulls_equal=True)
    gaps = (moved["amount"] - moved["original"]).abs() / moved["amount_standard_error"]
    return float(gaps.fill_nan(0).fill_null(0).to_numpy().max(initial=0))


def _new_refits(then: RunRecord, now: RunRecord, results: Store) -> str | None:
    """For an original whose one-year refits ran to more digits."""
    gap = _moved_by_new_step(then, now, results, _REFITTING_STEP, pl.col("risk") == "trend")
    if not NOISE < gap <= BY_STOPPING:
        return None
    return (
        "One-year trend risk has the original's random numbers, but its refits now stop a step sooner. That moved "
        f"the capital by up to {gap:.1g} standard errors of simulation."
    )


def _new_sampler(then: RunRecord, now: RunRecord, results: Store) -> str | None:
    """For an original that simulated every life of a book whose small lives are now drawn as a total."""
    idiosyncratic = pl.col("risk").str.starts_with("idiosyncratic")
    gap = _moved_by_new_step(then, now, results, _SPLITTING_STEP, idiosyncratic) / 2**0.5
    if gap < SIMULATED_TOLERANCE:
        return None
    by_chance = "as chance would" if gap <= BY_CHANCE else "which is too far for chance alone"
    return (
        "Idiosyncratic risk now has a faster sampler, with other random numbers: the original simulated every life, "
        f"and this run draws the total of the smaller ones. Its capital moved by up to {gap:.1f} standard errors, "
        f"{by_chance}, and any aggregate or stressed reserve moved with it. The sampler changes nothing else. To "
        "keep the original's, set solvency.idiosyncratic.every_life=true."
    )


def _file_agreement(
    name: str, then: RunRecord, now: RunRecord, results: Store, tolerance: float
) -> FileAgreement:
    if then.outputs[name]["csv"] == now.outputs.get(name, {}).get("csv"):
        return FileAgreement(name, "identical", 0.0, tolerance)
    # It holds the comparison with an earlier extract, which has been purged.
    if any(name in loss["affected"] for loss in then.purged):
        return FileAgreement(name, "not compared", None, tolerance)
    before = then.rows(name, results)
    after = now.rows(name, results)
    if before is None or after is None:
        gap = None
    elif name == "quality.csv" and then.code != now.code:
        gap = _largest_difference(*_findings(before.frame(), after.frame()))
    else:
        gap = _largest_difference(before.frame(), after.frame())
    return FileAgreement(
        name, "equal" if gap is not None and gap <= tolerance else "different", gap, tolerance
    )


def _findings(before: pl.DataFrame, after: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """What the original's quality rules found, then and now. A later version has more rules, and other words."""
    rule = ["source", "suite", "rule"]
    same_rules = after.join(before, on=rule, how="semi", nulls_equal=True, maintain_order="left")
    findings = pl.exclude("description", "reason", "mend")
    return (
        before.select(findings).sort(rule, maintain_order=True),
        same_rules.select(findings).sort(rule, maintain_order=True),
    )


def changed_versions(then: RunRecord, now: RunRecord) -> dict[str, tuple[str | None, str | None]]:
    pairs = {name: (then.versions.get(name), now.versions.get(name)) for name in then.versions | now.versions}
    return {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}


def _largest_difference(before: pl.DataFrame, after: pl.DataFrame) -> float | None:
    if before.height != after.height or not set(before.columns) <= set(after.columns):
        return None
    largest = 0.0
    for old in before:
        new = after[old.name]
        if not (old.dtype.is_float() and new.dtype.is_float()):
            if not old.equals(new):
                return None
            continue
        a, b = old.to_numpy(), new.to_numpy()
        finite = np.isfinite(a) & np.isfinite(b)
        if not np.array_equal(a[~finite], b[~finite], equal_nan=True):
            return None
        a, b = a[finite], b[finite]
        if old.name == "residual":
            # It is the root of a deviance, and near zero a root magnifies rounding.
            a = a * np.abs(a)
            b = b * np.abs(b)
        apart = np.abs(a - b) > NOISE
        size = np.maximum(np.abs(a), np.abs(b)).clip(1 if old.name in _STANDARDISED else 0)
        gaps = np.abs(a - b)[apart] / size[apart]
        largest = max(largest, float(gaps.max(initial=0)))
    return largest
