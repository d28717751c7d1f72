"""The Solvency II standard formula for life risk, and the risk margin on it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arrays import Bools, Floats
from ..errors import InputError
from ..interest import YieldCurve, discount
from .aggregation import Module, aggregate_modules, top_module
from .basis import Basis
from .valuation import Book

SHOCKED = ("mortality", "longevity", "catastrophe")


@dataclass(frozen=True)
class Regime:
    """The constants of the formula. Shocks act on q: the first two in proportion, the third by addition."""

    mortality: float
    longevity: float
    catastrophe: float
    life: Module
    basic: Module
    cost_of_capital: float
    taper: float = 1.0
    taper_floor: float = 0.0

    @property
    def suppliable(self) -> list[str]:
        """The modules whose amounts a user may supply."""
        return [name for name in (*self.life.risks, *self.basic.risks) if name not in (*SHOCKED, "life")]

    def modules(self, supplied: Collection[str] = ()) -> dict[str, Module]:
        """The two levels of aggregation, once they are known to hold every shock and every supplied amount."""
        if unknown := [name for name in supplied if name not in self.suppliable]:
            raise InputError(
                f"No amount can be supplied for {unknown[0]}; only for {', '.join(self.suppliable)}."
            )
        if not set(SHOCKED) <= set(self.life.risks) or "life" not in self.basic.risks:
            raise InputError(
                f"The life module must list {', '.join(SHOCKED)}, and the basic one must list life."
            )
        modules = {"basic": self.basic, "life": self.life}
        top_module(modules, [*SHOCKED, *self.suppliable])
        return modules


@dataclass(frozen=True, eq=False, repr=False)
class StandardFormula:
    """`modules` holds each amount and its aggregation; `run_off` the life capital at each future anniversary."""

    capital: float
    life_capital: float
    risk_margin: float
    modules: pl.DataFrame
    run_off: pl.DataFrame
    losses: pl.DataFrame
    """The rise in each policy's provision under each shock; zero where it falls."""

    def __repr__(self) -> str:
        return f"StandardFormula(capital {self.capital:,.2f}, risk margin {self.risk_margin:,.2f})"


def standard_formula(
    book: Book, regime: Regime, supplied: Mapping[str, float] | None = None
) -> StandardFormula:
    """Shock the policies whose provision rises, aggregate, and charge the cost of capital over the run-off."""
    supplied = dict(supplied or {})
    tree = regime.modules(supplied)
    basis = book.basis
    shocked = {
        "mortality": basis.with_q(lambda q: q * (1 + regime.mortality)),
        "longevity": basis.with_q(lambda q: q * (1 + regime.longevity)),
        "catastrophe": basis.with_q(lambda q: q + regime.catastrophe),
    }
    losses, future = {}, {}
    for name, stressed in shocked.items():
        brief = name == "catastrophe"
        losses[name] = np.zeros(len(book.values))
        for points in book.points:
            # Heavier mortality never raises an annuity, with or without a spouse; cover can go either way.
            if points.cover or getattr(regime, name) < 0:
                values = points.values(
                    basis if brief else stressed, book.interest, stressed if brief else None
                )
                losses[name][points.rows] = np.maximum(values - book.values[points.rows], 0)
        future[name] = np.maximum(_future_losses(book, stressed, losses[name] > 0, brief), 0)
    amounts = dict.fromkeys(regime.suppliable, 0.0) | supplied
    amounts |= {name: float(loss.sum()) for name, loss in losses.items()}
    modules = aggregate_modules(amounts, tree)

    years = np.arange(book.years)
    # A curve may end within the last year of payments; that year's cost is then discounted from its end.
    horizon = book.interest.terms[-1] if isinstance(book.interest, YieldCurve) else book.years
    factors = discount(book.interest, np.minimum(np.arange(book.years + 1), horizon))
    provision = np.cumsum(book.cash_flows()["present_value"].to_numpy()[::-1])[::-1] / factors[:-1]
    future = {name: loss / factors[:-1] for name, loss in future.items()}
    remaining = provision / provision[0] if provision[0] else np.zeros(book.years)
    parts = np.array([future.get(name, amounts[name] * remaining) for name in regime.life.risks])
    life = np.sqrt(np.maximum(np.einsum("it,ij,jt->t", parts, regime.life.matrix, parts), 0))
    cost = regime.cost_of_capital * np.maximum(regime.taper**years, regime.taper_floor) * life * factors[1:]
    run_off = {"year": years, "best_estimate": provision, **future, "life": life, "discounted_cost": cost}
    return StandardFormula(
        capital=modules["capital"][0],
        life_capital=modules.filter(name="life")["capital"][0],
        risk_margin=float(cost.sum()),
        modules=modules.filter(pl.col("name").is_in(["basic", "life", *SHOCKED, *supplied])),
        run_off=pl.DataFrame(run_off),
        losses=pl.DataFrame(losses),
    )


def _future_losses(book: Book, stressed: Basis, chosen: Bools, brief: bool) -> Floats:
    """The present value of the loss if the shock begins at each anniversary, on the survivors to that date."""
    losses = np.zeros(book.years)
    for points in book.points:
        if not chosen[points.rows].any():
            continue
        usual, shocked = points.survival(book.basis), points.survival(stressed)
        worth = points.worth(book.interest)
        starts = np.arange(0, len(worth), points.frequency)
        for leg in points.legs:
            payable = leg.sign * points.amounts(leg.spouse, chosen) * worth
            before, after = leg.alive(*usual), leg.alive(*shocked)
            plain, changed = (
                np.add.reduceat(payable * leg.dates(alive), starts, axis=-1) for alive in (before, after)
            )
            # Lives reach each anniversary on the best estimate, and only then meet the shock.
            rescale = _ratio(before[..., starts], after[..., starts])
            if brief:
                ends = np.minimum(starts + points.frequency, len(worth))
                kept = rescale * _ratio(after[..., ends], before[..., ends])
                loss = rescale * changed - plain + (kept - 1) * (_from_then_on(plain) - plain)
            else:
                loss = rescale * _from_then_on(changed) - _from_then_on(plain)
            losses[: len(starts)] += loss.sum(axis=(0, 1))
    return losses


def _from_then_on(yearly: Floats) -> Floats:
    return np.cumsum(yearly[..., ::-1], axis=-1)[..., ::-1]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 1e-250)
