"""The Solvency II standard formula for life risk, and the risk margin on it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arrays import Floats
from ..errors import InputError
from ..interest import YieldCurve, discount
from .aggregation import Module, aggregate_modules, top_module
from .shocks import LAPSE_SHOCKS, Loss, ShockSizes, from_then_on, losses_under
from .valuation import Book

# These are always computed. The others are computed where the book has such terms, unless they are supplied.
SHOCKED = ("mortality", "longevity", "catastrophe")
BY_TERMS = ("expense", "revision", "lapse")


@dataclass(frozen=True, kw_only=True)
class Regime(ShockSizes):
    """The constants of the formula: its shocks, their correlations, and the cost of holding capital."""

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
    """The rise in each policy's provision under each computed module's shock; zero where it falls."""
    lapse_shocks: dict[str, float]
    """The loss under each shock to lapses, of which the module takes the largest."""

    def __repr__(self) -> str:
        return f"StandardFormula(capital {self.capital:,.2f}, risk margin {self.risk_margin:,.2f})"


def standard_formula(
    book: Book, regime: Regime, supplied: Mapping[str, float] | None = None
) -> StandardFormula:
    """Shock the policies whose provision rises, aggregate, and charge the cost of capital over the run-off."""
    supplied = dict(supplied or {})
    tree = regime.modules(supplied)
    shocked = losses_under(book, regime)
    lapses = {name: shocked.pop(name) for name in LAPSE_SHOCKS if name in shocked}
    if lapses:
        worst = max(lapses.values(), key=lambda loss: loss.policies.sum())
        later = np.max([loss.anniversaries for loss in lapses.values()], axis=0)
        shocked["lapse"] = Loss(worst.policies, later)
    computed = {name: shocked[name] for name in (*SHOCKED, *BY_TERMS) if name in shocked.keys() - supplied}
    if unlisted := [name for name in computed if name not in regime.life.risks]:
        raise InputError(
            f"The policies have {unlisted[0]} risk, but the life module does not list it. Add it."
        )

    amounts = dict.fromkeys(regime.suppliable, 0.0) | supplied
    amounts |= {name: float(loss.policies.sum()) for name, loss in computed.items()}
    modules = aggregate_modules(amounts, tree)
    run_off = _run_off(book, regime, computed, amounts)
    return StandardFormula(
        capital=modules["capital"][0],
        life_capital=modules.filter(name="life")["capital"][0],
        risk_margin=float(run_off["discounted_cost"].to_numpy().sum()),
        modules=modules.filter(pl.col("name").is_in(["basic", "life", *computed, *supplied])),
        run_off=run_off,
        losses=pl.DataFrame({name: loss.policies for name, loss in computed.items()}),
        lapse_shocks={name: float(loss.policies.sum()) for name, loss in lapses.items()},
    )


def anniversary_factors(book: Book) -> Floats:
    """The discount factor of the valuation date, and of each anniversary until the book has run off."""
    # A curve may end within the last year of payments; that year's cost is then discounted from its end.
    horizon = book.interest.terms[-1] if isinstance(book.interest, YieldCurve) else book.years
    return discount(book.interest, np.minimum(np.arange(book.years + 1), horizon))


def _run_off(
    book: Book, regime: Regime, computed: Mapping[str, Loss], amounts: Mapping[str, float]
) -> pl.DataFrame:
    """The provision and the life capital at each anniversary, and the present value of its cost."""
    years = np.arange(book.years)
    factors = anniversary_factors(book)
    provision = from_then_on(book.cash_flows()["present_value"].to_numpy()) / factors[:-1]
    future = {name: np.maximum(loss.anniversaries, 0) / factors[:-1] for name, loss in computed.items()}
    # Premiums can take a provision through zero, so supplied amounts run off with what is still to be paid out.
    outgo = provision - from_then_on(book.present_values["premiums"]) / factors[:-1]
    remaining = outgo / outgo[0] if outgo[0] else np.zeros(book.years)
    parts = np.array([future.get(name, amounts[name] * remaining) for name in regime.life.risks])
    life = np.sqrt(np.maximum(np.einsum("it,ij,jt->t", parts, regime.life.matrix, parts), 0))
    cost = regime.cost_of_capital * np.maximum(regime.taper**years, regime.taper_floor) * life * factors[1:]
    columns = {"year": years, "best_estimate": provision, **future, "life": life, "discounted_cost": cost}
    return pl.DataFrame(columns)
