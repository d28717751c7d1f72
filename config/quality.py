"""Quality rules, and a study's changes to them."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field

from .base import Reason, Settings

Action = Literal["warn", "quarantine", "block"]
Selection = dict[str, list[bool | int | float | str]]


class Rule(Settings):
    """One check and what its failure does. To change a built-in rule, give only the keys that differ."""

    description: str | None = None
    """What sound data looks like, in a sentence."""
    expect: str | None = None
    """A Great Expectations expectation without its `expect_` prefix, such as `column_values_to_be_between`."""
    arguments: dict[str, Any] = Field(default_factory=dict)
    """The expectation's arguments, such as `column` and `min_value`."""
    where: Selection = Field(default_factory=dict)
    """Check only the rows in which each of these columns has one of the listed values."""
    action: Action = "warn"
    """What a failure does: warn, quarantine the row, or block the run."""
    reason: str | None = None
    """What is said of a failing row. The default is the description."""
    mend: str | None = None
    """What to do about a failure."""


class Waiver(Settings):
    """Accepted failures of one rule. They are still counted and reported."""

    rule: str = Field(pattern=r"^\w+\.\w+$")
    """The suite and the rule, as in `counts.sexes_add_to_total`."""
    reason: Reason
    """Why the failures are accepted."""
    source: str | None = None
    """Only for this source."""
    where: Selection = Field(default_factory=dict)
    """Only for the rows in which each of these columns has one of the listed values."""


class Quality(Settings):
    """Changes to the quality suites."""

    quarantine_limit: float = Field(default=0.05, ge=0, le=1)
    """The run blocks when a larger share of the rows read is quarantined."""
    rules: dict[str, dict[str, Rule]] = Field(default_factory=dict)
    """By suite and then by rule: changes to built-in rules, and new rules."""
    waivers: list[Waiver] = Field(default_factory=list)
    """Accepted failures, each with its reason."""

    def of(self, suite: str, source: str | None = None) -> Quality:
        """Only what concerns one suite and source, so that other changes leave that step as it is."""
        waivers = [w for w in self.waivers if w.rule.startswith(f"{suite}.") and w.source in (None, source)]
        return Quality(
            quarantine_limit=self.quarantine_limit, rules={suite: self.rules.get(suite, {})}, waivers=waivers
        )
