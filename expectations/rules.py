"""Suites as YAML, with a study's changes applied."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import yaml

from ..actuarial.errors import InputError
from ..config.base import Settings
from ..config.loading import suggest
from ..config.quality import Quality, Rule

SUITES = Path(__file__).with_name("suites")


class SuiteRule(Rule):
    optional: bool = False
    """Leave the rule out where the data lacks one of its columns."""
    essential: bool = False
    """Later steps cannot compute with a failing row, so the rule cannot be waived or weakened."""
    stake: float | None = None
    """About how far a failure could move the answer, as a share. It ranks the warning on the first page."""


class Suite(Settings):
    description: str
    quarantines: bool = False
    """Whether rows can be left out. A cell of a grid cannot."""
    rules: dict[str, SuiteRule]


@cache
def built_in(name: str) -> Suite:
    return Suite.model_validate(yaml.safe_load((SUITES / f"{name}.yaml").read_text(encoding="utf-8")))


def rules_of(name: str, quality: Quality) -> dict[str, SuiteRule]:
    suite = built_in(name)
    rules = dict(suite.rules)
    for label, change in quality.rules.get(name, {}).items():
        key = f"quality.rules.{name}.{label}"
        given = change.model_dump(exclude_unset=True)
        if label in rules:
            rule = rules[label]
            if rule.essential and (
                given.get("action") == "warn" or {"expect", "arguments", "where"} & set(given)
            ):
                raise InputError(
                    f"{key}: later steps cannot work without this rule. Add a rule of your own beside it."
                )
            arguments = change.arguments if "expect" in given else rule.arguments | change.arguments
            rules[label] = rule.model_copy(update=given | {"arguments": arguments})
        elif change.expect is None:
            raise InputError(
                f"{key}: there is no such rule, and a new one needs the key expect. {suggest(label, rules)}"
            )
        else:
            rules[label] = SuiteRule(**given)
        if rules[label].action == "quarantine" and not suite.quarantines:
            raise InputError(f"{key}: rows of the suite {name} cannot be quarantined. Choose warn or block.")
    return rules


def validate(quality: Quality) -> None:
    """Refuse a change to a suite or rule that does not exist, before any work starts."""
    names = sorted(path.stem for path in SUITES.glob("*.yaml"))
    for name in [*quality.rules, *(waiver.rule.partition(".")[0] for waiver in quality.waivers)]:
        if name not in names:
            raise InputError(f"quality: there is no suite {name!r}. {suggest(name, names)}")
        rules_of(name, quality)
    for waiver in quality.waivers:
        name, _, label = waiver.rule.partition(".")
        rules = rules_of(name, quality)
        if label not in rules:
            raise InputError(
                f"quality.waivers: the suite {name} has no rule {label!r}. {suggest(label, rules)}"
            )
        if rules[label].essential:
            raise InputError(
                f"quality.waivers: {waiver.rule} cannot be waived, since later steps cannot compute with a "
                "failing row. Correct the data instead."
            )
