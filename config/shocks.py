"""Years far off a population's trend, such as those of a pandemic or a war."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field, model_validator

from .base import Settings, Year
from .projection import Share


class Shocks(Settings):
    """Every fit is searched for shock years. Those that `years` does not list are named on the first page."""

    years: list[Year] = Field(default_factory=list)
    """The years that the study treats as shocks, in every model and sex."""
    treatment: Literal["exclude", "fade", "keep"] = "exclude"
    """`exclude` gives them weight 0, so the table follows the trend through them. `fade` also adds their excess
    to the trend, and lets it fade. `keep` fits them like any other year, as a lasting shift."""
    fade: Share = 0.5
    """For `fade`: the share of the passing excess that is left after each further year."""
    lasting: Share = 0
    """For `fade`: the share of the last shock year's excess that never goes."""
    threshold: float = Field(default=3.5, ge=2, le=30)
    """How many standard errors off the trend make a shock."""
    compare: bool = True
    """Also work out life expectancies, the best estimate and trend capital the other way. That repeats the
    trend simulations."""

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if "treatment" in self.model_fields_set and not self.years:
            raise ValueError("a treatment needs the years to treat; list them under years")
        if self.treatment != "fade" and (idle := sorted(self.model_fields_set & {"fade", "lasting"})):
            raise ValueError(f"{idle[0]} applies to treatment: fade; set that, or remove it")
        return self

    @property
    def left_out(self) -> list[int]:
        """The years that take no part in the trend."""
        return [] if self.treatment == "keep" else sorted(set(self.years))
