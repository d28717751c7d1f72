"""The dated presets of the standard formula."""

from __future__ import annotations

from datetime import date
from functools import cache
from pathlib import Path

import yaml

from ..actuarial.errors import InputError
from .base import Settings
from .dates import Day
from .loading import suggest
from .solvency import Correlated, StandardFormula


class RegimeSettings(Settings):
    """A preset, with any of a study's replacements. `StandardFormula` describes the constants."""

    name: str
    title: str
    applies_from: Day
    mortality: float
    longevity: float
    catastrophe: float
    life: Correlated
    basic: Correlated
    cost_of_capital: float
    taper: float
    taper_floor: float
    unconfirmed: list[str]
    replaced: list[str] = []


@cache
def regimes() -> dict[str, RegimeSettings]:
    """The presets, oldest first."""
    text = (Path(__file__).with_name("presets") / "regimes.yaml").read_text(encoding="utf-8")
    return {name: RegimeSettings(name=name, **values) for name, values in yaml.safe_load(text).items()}


def regime_on(day: date, settings: StandardFormula) -> RegimeSettings:
    """The regime that the study names, or the one in force on the day, with the study's own constants."""
    presets = regimes()
    in_force = [name for name, preset in presets.items() if preset.applies_from <= day]
    if settings.regime is None and not in_force:
        raise InputError(f"no regime was in force on {day}. Name one under regime: {', '.join(presets)}.")
    if (name := settings.regime or in_force[-1]) not in presets:
        raise InputError(f"there is no regime {name!r}. {suggest(name, presets)}")
    own = {key: value for key, value in settings if value is not None and key not in ("regime", "supplied")}
    unconfirmed = [key for key in presets[name].unconfirmed if key not in own]
    return presets[name].model_copy(update=own | {"unconfirmed": unconfirmed, "replaced": list(own)})
