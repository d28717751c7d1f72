"""The study: everything that decides a run's results, besides its input files."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import Field, model_validator

from .base import Reason, Settings
from .causes import Causes, CausesSource
from .counts import PopulationSource
from .experience import ExperienceSource
from .lives import LivesSource
from .population import Population
from .portfolio import Portfolio
from .quality import Quality
from .reference import TableSource
from .schedule import Schedule
from .solvency import Solvency
from .states import HistoriesSource, States
from .table import Table

Source = Annotated[
    PopulationSource | LivesSource | ExperienceSource | TableSource | CausesSource | HistoriesSource,
    Field(discriminator="kind"),
]


class Study(Settings):
    """A study file."""

    name: str = Field(pattern=r"\S", max_length=200)
    """The study's name, which is also the name of the table that it publishes."""
    description: str | None = None
    """What the study is for, shown at the head of its report."""
    synthetic: bool = False
    """Label the report, the summary and any release as based on synthetic data."""
    currency: str | None = Field(None, pattern=r"^\S(.*\S)?$", max_length=12)
    """The currency of the amounts, such as GBP. The report names it; nothing is converted."""
    seed: int = Field(0, ge=0)
    """The seed of every simulation."""
    sources: dict[str, Source] = Field(min_length=1)
    """The inputs, each under a name by which the other blocks refer to it."""
    quality: Quality = Field(default_factory=Quality)
    """Changes to the quality suites, and waivers."""
    population: Population | None = None
    """Models and projections of registry counts."""
    portfolio: Portfolio | None = None
    """Exposures and models of individual records."""
    table: Table | None = None
    """The finished table."""
    solvency: Solvency | None = None
    """Valuation and capital."""
    causes: Causes | None = None
    """Causes of death and stress scenarios."""
    states: States | None = None
    """Multiple-state models."""
    reasons: dict[str, Reason] = Field(default_factory=dict)
    """Why a setting was chosen, by its dotted key, for the report and the audit pack."""
    schedule: Schedule | None = None
    """When `graduant serve` runs the study."""

    @model_validator(mode="after")
    def _waived_sources_exist(self) -> Self:
        for waiver in self.quality.waivers:
            if waiver.source is not None and waiver.source not in self.sources:
                raise ValueError(
                    f"the waiver of {waiver.rule} names the source {waiver.source!r}; "
                    f"the sources are {', '.join(self.sources)}"
                )
        return self
