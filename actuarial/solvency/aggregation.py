"""Capital for several risks together, by nested correlation matrices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError

ROUNDING = 1e-10


def correlation_matrix(values: ArrayLike, names: Sequence[str]) -> Floats:
    """Check that a matrix is symmetric, unit-diagonal and positive semi-definite. A singular one is valid."""
    size = len(names)
    try:
        matrix = np.array(values, dtype=float)
    except ValueError:
        matrix = np.empty(0)
    if matrix.shape != (size, size):
        raise InputError(
            f"The correlation matrix needs {size} rows of {size} numbers, for {', '.join(names)}."
        )
    for wrong, fault in (
        (np.diag(np.abs(np.diag(matrix) - 1) > ROUNDING), "the diagonal must be 1"),
        (~(np.abs(matrix) <= 1 + ROUNDING), "a correlation lies between -1 and 1"),
        (np.abs(matrix - matrix.T) > ROUNDING, "its mirror image differs; make the matrix symmetric"),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"The correlation of {names[row]} with {names[column]} is {matrix[row, column]:g}, but {fault}."
            )
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -ROUNDING:
        raise InputError(
            f"The correlations of {', '.join(names)} contradict each other: the matrix is not positive "
            f"semi-definite (its lowest eigenvalue is {lowest:.3g}). Move the strongest ones towards zero."
        )
    return matrix


def aggregate(capitals: ArrayLike, correlations: ArrayLike) -> float:
    """The square root of r' C r.

    Args:
        capitals: The capital of each risk, r.
        correlations: Their correlation matrix, C.

    Examples:
        >>> from graduant.actuarial import aggregate
        >>> aggregate([30, 40], [[1, 0], [0, 1]])
        50.0
    """
    amounts = np.asarray(capitals, dtype=float)
    if amounts.ndim != 1 or not amounts.size or not np.all(np.isfinite(amounts) & (amounts >= 0)):
        raise InputError("Aggregation needs a list of capital amounts, none of them negative or missing.")
    matrix = correlation_matrix(correlations, [f"risk {place + 1}" for place in range(len(amounts))])
    return float(np.sqrt(max(amounts @ matrix @ amounts, 0.0)))


@dataclass(frozen=True)
class Module:
    """Risks, or other modules, and the correlations between them; independent when there are none."""

    risks: Sequence[str]
    correlations: Sequence[Sequence[float]] | None = None

    @property
    def matrix(self) -> Floats:
        given = np.eye(len(self.risks)) if self.correlations is None else self.correlations
        return correlation_matrix(given, self.risks)


def top_module(modules: Mapping[str, Module], risks: Collection[str]) -> str:
    """Check that the modules form one tree that holds every risk once, and name its root."""
    used = Counter(name for module in modules.values() for name in module.risks)
    _refuse_bad_names(modules, risks, used)
    roots = [name for name in modules if name not in used]
    reached = roots[:1]
    for name in reached:
        reached.extend(part for part in modules[name].risks if part in modules)
    if not roots or len(reached) != len(modules):
        apart = ", ".join(name for name in modules if name not in reached)
        raise InputError(f"The modules must nest into one total, without a circle. Nest these: {apart}.")
    return roots[0]


def _refuse_bad_names(modules: Collection[str], risks: Collection[str], used: Counter[str]) -> None:
    if clash := [name for name in modules if name in risks]:
        raise InputError(f"The module {clash[0]} has the name of a risk. Rename the module.")
    if unknown := [name for name in used if name not in risks and name not in modules]:
        raise InputError(f"No risk or module is called {unknown[0]}. The risks are: {', '.join(risks)}.")
    if twice := [name for name, count in used.items() if count > 1]:
        raise InputError(f"{twice[0]} would be counted twice. List it once, in one module.")
    if left := [name for name in risks if name not in used]:
        raise InputError(
            f"The risk {left[0]} is in no module, so the total would leave it out. Add it to one."
        )


def aggregate_modules(capitals: Mapping[str, float], modules: Mapping[str, Module]) -> pl.DataFrame:
    """One row for each module and risk, the total first.

    `diversification` is what a module saves against the sum of its parts. `contribution` is a row's Euler
    share of the total, so that the risks' contributions add up to it.
    """
    root = top_module(modules, capitals)
    amounts = dict(capitals)

    def total(name: str) -> float:
        if name not in amounts:
            amounts[name] = aggregate([total(part) for part in modules[name].risks], modules[name].matrix)
        return amounts[name]

    rows = []

    def list_rows(name: str, within: str | None, depth: int, share: float) -> None:
        module = modules.get(name)
        parts = np.array([total(part) for part in module.risks] if module else [])
        saved = float(parts.sum() - total(name)) if module else None
        rows.append((name, within, depth, total(name), saved, share))
        if module:
            shares = parts * (module.matrix @ parts) * (share / total(name) ** 2 if total(name) else 0.0)
            for part, its_share in zip(module.risks, shares, strict=True):
                list_rows(part, name, depth + 1, float(its_share))

    list_rows(root, None, 0, total(root))
    schema = {"name": pl.String, "module": pl.String, "depth": pl.Int64}
    figures = dict.fromkeys(("capital", "diversification", "contribution"), pl.Float64)
    return pl.DataFrame(rows, schema=schema | figures, orient="row")
