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
    by_default: bool = True
    """Whether a study that names no regime may get this one."""
    mortality: float
    longevity: float
    catastrophe: float
    expense: float
    expense_inflation: float
    revision: float
    lapse_up: float
    lapse_down: float
    lapse_down_limit: float
    mass_lapse: float
    life: Correlated
    basic: Correlated
    cost_of_capital: float
    taper: float
    taper_floor: float
    unconfirmed: list[str]
    replaced: list[str] = []


@cache
def regimes() -> dict[str, RegimeSettings]:
    """The presets. Those that apply by default come oldest first."""
    text = (Path(__file__).with_name("presets") / "regimes.yaml").read_text(encoding="utf-8")
    return {name: RegimeSettings(name=name, **values) for name, values in yaml.safe_load(text).items()}


def default_regime(day: date) -> str | None:
    """The European Union's regime on that day."""
    in_force = [
        name for name, preset in regimes().items() if preset.by_default and preset.applies_from <= day
    ]
    return in_force[-1] if in_force else None


def regime_on(day: date, settings: StandardFormula) -> RegimeSettings:
    """The regime that the study names, or the default one on the day, with the study's own constants."""
    presets = regimes()
    name = settings.regime or default_regime(day)
    if name is None:
        raise InputError(f"no regime was in force on {day}. Name one under regime: {', '.join(presets)}.")
    if name not in presets:
        raise InputError(f"there is no regime {name!r}. {suggest(name, presets)}")
    own = {key: value for key, value in settings if value is not None and key not in ("regime", "supplied")}
    unconfirmed = [key for key in presets[name].unconfirmed if key not in own]
    return presets[name].model_copy(update=own | {"unconfirmed": unconfirmed, "replaced": list(own)})
