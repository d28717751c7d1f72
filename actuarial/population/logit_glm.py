"""A binomial GLM: logit q is a formula in age x and time t."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..errors import FitError, InputError
from ..experience import Experience
from ..formulas import Design, design, formula_columns
from .cells import Cells
from .description import population_model
from .fit import Estimate, coefficient_frame
from .surface import Surface


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(Surface):
    """A formula's coefficients, with a square root of their covariance."""

    design: dict[str, Any]
    coefficients: Floats
    root: Floats
    centres: Floats

    def _matrix(self, clock: Floats) -> Floats:
        try:
            matrix = Design.from_json(self.design).matrix(_grid(self.centres, clock - self.years[0]))
        except InputError as error:
            raise FitError(
                "A formula that takes t as a factor cannot give other years. Use t as a number."
            ) from error
        return matrix.reshape(len(self.ages), len(clock), -1)

    def predictor(self, years: Ints, period: Floats, cohort: Floats | None, clock: Floats) -> Floats:
        return self._matrix(clock) @ self.coefficients

    def draw_errors(self, clock: Floats, count: int, rng: np.random.Generator) -> Floats:
        return np.moveaxis(
            self._matrix(clock) @ (self.root @ rng.standard_normal((len(self.root), count))), 2, 0
        )


@population_model(
    "A binomial regression",
    "logit q is linear in the terms of a formula in the age x and the time t",
    age_groups="closed",
)
def logit_glm(experience: Experience, weights: Floats, *, formula: str = "x + t + x:t") -> Estimate:
    """`x` is the age, and `t` counts the years from 1 in the first fitted year."""
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    if unknown := [name for name in formula_columns(formula) if name not in ("x", "t")]:
        raise InputError(f"The formula {formula!r} uses {unknown[0]}. Use x for age and t for time.")
    cells = Cells([experience], weights, "logit_q")
    grid = _grid(cells.centres, (cells.years - cells.years[0]).astype(float))
    terms = design(formula, grid)
    matrix = terms.matrix(grid)[cells.used.ravel()]
    # Powers of age are nearly collinear, so the fit is made on an orthonormal basis of the same columns.
    basis, triangle = np.linalg.qr(matrix)
    lost = np.abs(triangle.diagonal()) <= 1e-11 * np.linalg.norm(matrix, axis=0)[: len(triangle)]
    if len(matrix) < matrix.shape[1] or lost.any():
        raise FitError(
            f"The term {terms.terms[int(lost.argmax()) if lost.any() else -1]} of {formula!r} cannot be told from "
            "the others on these cells. Leave it out."
        )
    # Convergence is reported below, and a perfect fit is no fault. catch_warnings is not safe in threads.
    warnings.filterwarnings("ignore", module=r"statsmodels\.genmod")
    model = GLM(cells.deaths / cells.exposure, basis, Binomial(), var_weights=cells.weights * cells.exposure)
    result = model.fit(tol=1e-7, rtol=1e-12, scale=1.0)
    back = np.linalg.inv(triangle)
    converged = bool(result.converged) and bool(np.abs(basis @ result.params).max() < 20)
    root = back @ np.linalg.cholesky(result.cov_params()) if converged else np.full(back.shape, np.nan)
    surface = Regression(
        ages=cells.ages,
        years=cells.years,
        scale="logit_q",
        period=np.zeros((0, len(cells.years))),
        design=terms.to_json(),
        coefficients=back @ result.params,
        root=root,
        centres=cells.centres,
    )
    rows = zip(
        terms.terms, [None] * len(root), surface.coefficients, np.linalg.norm(root, axis=1), strict=True
    )
    notes = () if converged else ("Some term rests on cells without deaths. Simplify the formula.",)
    return Estimate(surface, float(len(root)), coefficient_frame(rows), converged, notes)


def _grid(ages: Floats, elapsed: Floats) -> pl.DataFrame:
    return pl.DataFrame({"x": np.repeat(ages, len(elapsed)), "t": np.tile(elapsed + 1, len(ages))})
