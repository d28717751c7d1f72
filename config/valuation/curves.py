"""Curves of interest and of inflation, and how they are extended."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ..base import Settings
from ..files import FileFormat
from ..remote import Location


def _fraction(value: float) -> float:
    if abs(value) >= 0.5:
        raise ValueError(f"{value:g} is not plausible; write 1% as 0.01")
    return value


def _adjustment(value: float) -> float:
    if not 0 <= value <= 0.02:
        raise ValueError(f"{value:g} is not plausible; write 10 basis points as 0.001")
    return value


def _speed(value: float) -> float:
    if not 0.01 <= value <= 1:
        raise ValueError(f"{value:g} is not between 0.01 and 1; write 11% as 0.11")
    return value


Rate = Annotated[float, AfterValidator(_fraction)]
Speed = Annotated[float, AfterValidator(_speed)]
Term = Annotated[float, Field(gt=0, le=150)]


class SmithWilson(Settings):
    """EIOPA's extrapolation until 2026."""

    method: Literal["smith_wilson"]
    """Fits every liquid quote exactly, and tends to the ultimate forward rate."""
    ufr: Rate
    """The ultimate forward rate, annual effective."""
    last_liquid_point: Term | None = None
    """Quotes for longer terms are not used. By default, the file's last term."""
    convergence_point: Term | None = None
    """The term at which the forward rate is within a basis point of the ultimate one. By default, 40 years after the
    last liquid point, and at least 60."""
    alpha: Speed | None = None
    """The speed of convergence. By default the least, from 0.05, that meets the convergence point."""

    @model_validator(mode="after")
    def _suited(self) -> Self:
        if self.alpha is not None and self.convergence_point is not None:
            raise ValueError("convergence_point only serves to find alpha; keep one of them")
        return self


class Eiopa2027(Settings):
    """EIOPA's extrapolation from 2027."""

    method: Literal["eiopa_2027"]
    """From the first smoothing point, forward rates move from the last liquid forward rate to the ultimate one."""
    ufr: Rate
    """The ultimate forward rate, annual effective."""
    first_smoothing_point: Annotated[float, Field(ge=1, le=150)] = 20
    """The last term at which the curve is the market's."""
    alpha: Speed = 0.11
    """The speed of convergence."""
    weights: dict[Term, Annotated[float, Field(ge=0)]] | str | None = None
    """The weight of each term, from the first smoothing point on, in the last liquid forward rate; or the header of
    a column of them. By default all is on that point."""


class CurveFile(Settings):
    """A file of annual effective rates by term. The forward rate is constant between two terms."""

    path: Location
    """The file: delimited text, a workbook or Parquet."""
    currency: str | None = None
    """For EIOPA's table of spot rates, or of Smith-Wilson parameters: a currency's code, or a column's country."""
    term: str = "term"
    """The header of the terms, in years."""
    rate: str = "rate"
    """The header of the rates."""
    unit: Literal["fraction", "percent"] = "fraction"
    """Whether 1% is written 0.01 or 1."""
    quotes: Literal["spot", "swap"] = "spot"
    """Whether they are spot rates, or the rates of par swaps with a yearly coupon."""
    credit_adjustment: Annotated[float, AfterValidator(_adjustment)] = 0.0
    """What is first taken off each rate."""
    extend: Annotated[SmithWilson | Eiopa2027, Field(discriminator="method")] | None = None
    """How to carry the curve on to 150 years; by default it ends with the file."""
    format: FileFormat = FileFormat()
    """How the file was saved."""

    @model_validator(mode="after")
    def _suited(self) -> Self:
        settled = self.model_fields_set & {"term", "rate", "quotes", "credit_adjustment"}
        if self.currency is not None and settled:
            raise ValueError(
                f"EIOPA's tables settle {min(settled)} themselves; remove it, or remove currency"
            )
        return self
