"""The terms of a policy: its benefit, and its premiums, expenses and lapses."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ..base import Settings
from ..files import FileFormat
from ..remote import Location
from .curves import Rate

Frequency = Literal[1, 2, 3, 4, 6, 12]
Years = Annotated[float, Field(ge=0, le=150)]
# Strict, so that a number out of range is refused as such, and not taken for a name.
Covariate = Annotated[str, Field(strict=True)]
# The keys that mean nothing for each kind of benefit.
_FOREIGN = {
    "annuity": {"premium", "premium_multiplier", "lapse"},
    "cover": {
        *("timing", "spouse_share", "spouse_amount", "from_age"),
        *("revaluation", "guarantee", "revisable", "tranches"),
    },
}


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"{value:g} is not between 0 and 1; write 6% as 0.06")
    return value


def _lasting(value: float) -> float:
    if value == 1:
        raise ValueError("1 would lapse every policy at once; write 1% as 0.01")
    return value


def _not_negative(value: float) -> float:
    if value < 0:
        raise ValueError(f"{value:g} is negative; write the yearly amount without a sign")
    return value


Share = Annotated[float, AfterValidator(_share)]
Yearly = Annotated[float, AfterValidator(_not_negative)]


class Indexed(Settings):
    """Each year's rise is that year's inflation, within limits."""

    index: str
    """A name from `valuation.inflation`."""
    floor: Rate | None = None
    """The least rise in a year."""
    cap: Rate | None = None
    """The greatest rise in a year."""

    @property
    def title(self) -> str:
        floor = "" if self.floor is None else f", at least {100 * self.floor:.10g}%"
        cap = "" if self.cap is None else f", at most {100 * self.cap:.10g}%"
        return f"{self.index}{floor}{cap}"

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.floor is not None and self.cap is not None and self.floor > self.cap:
            raise ValueError("the floor is above the cap; swap them")
        return self


Rise = Rate | Covariate | Indexed


class Tranche(Settings):
    """A part of a pension. What it does not give is as for the whole pension."""

    amount: str | None = None
    """The covariate that holds its yearly amount; a blank is zero. One tranche may go without, and takes the rest."""
    escalation: Rise | None = None
    """Its rise in payment."""
    revaluation: Rise | None = None
    """Its rise in deferment."""
    from_age: Years | Covariate | None = None
    """The age at which it starts."""
    to_age: Years | Covariate | None = None
    """The age at which it ends, as for a bridging pension."""


class Expenses(Settings):
    """Paid in equal parts at the start of each period, while the life is alive and the policy in force."""

    per_policy: Yearly | Covariate = 0.0
    """The yearly amount at the valuation."""
    inflation: Rate = 0.0
    """Its rise on each anniversary of the valuation."""
    premium_share: Share | Covariate = 0.0
    """The part of each premium that goes in commission and other expenses."""

    @model_validator(mode="after")
    def _suited(self) -> Self:
        if self.inflation and not self.per_policy:
            raise ValueError("inflation raises only per_policy; give that, or remove it")
        return self


class LapseTable(Settings):
    """A file of yearly lapse rates for policy years 1, 2 and so on. The last holds for later years."""

    path: Location
    """The file, such as the `policy_years.csv` of a lapse study."""
    policy_year: str = "policy_year"
    """The header of the policy years."""
    rate: str | None = None
    """The header of the rates; by default the one that is `lapse`, `rate` or `q`."""
    unit: Literal["fraction", "percent"] = "fraction"
    """Whether 1% is written 0.01 or 1."""
    format: FileFormat = FileFormat()
    """How the file was saved."""


class Benefit(Settings):
    """The terms of a policy. In place of a number, the name of a covariate gives each record its own."""

    kind: Literal["annuity", "cover"] = "annuity"
    """`annuity`: the amount is paid each year while the life is alive. `cover`: it is paid once, on death."""
    frequency: Frequency = 12
    """Periods a year, for payments, premiums, expenses and lapses. Cover pays at the end of the period of death."""
    timing: Literal["advance", "arrears"] = "advance"
    """Whether an annuity is paid at the start or the end of each period."""
    escalation: Rise = 0.0
    """The rise on each anniversary of the valuation, once the benefit is in payment."""
    revaluation: Rise = 0.0
    """The same while an annuity is deferred."""
    tranches: dict[str, Tranche] = {}
    """The parts of a pension that have terms of their own, by name."""
    guarantee: Annotated[float, Field(ge=0, le=50)] | Covariate = 0.0
    """The years from its start for which an annuity is paid even if the member dies."""
    spouse_share: Annotated[float, Field(ge=0, le=1)] | Covariate = 0.0
    """The part of an annuity that goes on to a surviving spouse, times the proportion who have one."""
    spouse_amount: str | None = None
    """The covariate that holds the spouse's own yearly pension. Where it is blank, `spouse_share` applies."""
    revisable: bool = False
    """Whether law or health can raise the annuity, so that the standard formula's revision shock applies."""
    from_age: Years | Covariate | None = None
    """The age at which an annuity starts. It is deferred for a younger life, and in payment for an older."""
    to_age: Years | Covariate | None = None
    """The age at which the benefit ends; by default it is for life."""
    term: Years | Covariate | None = None
    """The years after the entry date at which the benefit ends."""
    premium: Yearly | Covariate | None = None
    """The yearly premium for cover, paid in equal parts at the start of each period."""
    premium_multiplier: float = Field(default=1, gt=0)
    """Multiplies each premium: 12 where the extract has monthly ones."""
    expenses: Expenses | None = None
    """What the policy costs to run."""
    lapse: (
        Annotated[Share, AfterValidator(_lasting)]
        | Annotated[list[Share], Field(min_length=1)]
        | LapseTable
        | Literal["portfolio"]
    ) = 0.0
    """The yearly lapse rate of cover: one rate, a list by policy year whose last holds for later years, a file of them,
    or `portfolio` for the study's own lapse experience."""

    @property
    def covariates(self) -> dict[str, str]:
        """The terms that each record gives for itself, by their dotted keys, with their covariates."""
        own = ("escalation", "revaluation", "guarantee", "spouse_share", "spouse_amount", "premium")
        given = {name: getattr(self, name) for name in (*own, "from_age", "to_age", "term")}
        given |= {f"expenses.{name}": value for name, value in self.expenses or ()}
        for title, tranche in self.tranches.items():
            given |= {f"tranches.{title}.{name}": value for name, value in tranche}
        return {key: value for key, value in given.items() if isinstance(value, str)}

    @property
    def indexed(self) -> dict[str, Indexed]:
        """The rises that follow inflation, by their dotted keys."""
        parts = {"": self} | {f"tranches.{title}.": tranche for title, tranche in self.tranches.items()}
        return {
            f"{place}{name}": rise
            for place, part in parts.items()
            for name in ("escalation", "revaluation")
            if isinstance(rise := getattr(part, name), Indexed)
        }

    @model_validator(mode="after")
    def _suited(self) -> Self:
        if unused := self.model_fields_set & _FOREIGN[self.kind]:
            other = "annuities only; remove it" if self.kind == "cover" else "cover only; add `kind: cover`"
            raise ValueError(f"{min(unused)} applies to {other}")
        if self.premium is None and self.premium_multiplier != 1:
            raise ValueError("premium_multiplier has no effect without a premium; give one, or remove it")
        if self.premium is None and self.expenses and self.expenses.premium_share:
            raise ValueError("expenses.premium_share has no effect without a premium; give one, or remove it")
        for part in self.tranches.values() or [Tranche()]:
            self._check_ages(part)
        amounts = [tranche.amount for tranche in self.tranches.values()]
        if len(set(amounts)) < len(amounts):
            raise ValueError("two tranches have the same amount, or none; give each its own covariate")
        return self

    def _check_ages(self, tranche: Tranche) -> None:
        first = self.from_age if tranche.from_age is None else tranche.from_age
        last = self.to_age if tranche.to_age is None else tranche.to_age
        if isinstance(first, float) and isinstance(last, float) and last <= first:
            raise ValueError("the annuity would end before it starts; make to_age higher than from_age")
        if first is None and (self.revaluation if tranche.revaluation is None else tranche.revaluation):
            raise ValueError("revaluation has no effect unless the annuity is deferred; give from_age")
