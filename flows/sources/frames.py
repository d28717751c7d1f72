"""What a stage needs to know of stored rates and cells before it can plan its steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from ...config.table import for_sex
from ...tasks.step import Stored
from ..engine.run import Run

SEXES = ("male", "female")
Span = tuple[int, int]


def by_sex(
    run: Run, read: Callable[[Run, str, str], Stored], sources: str | dict[Any, str], key: str
) -> dict[str, Stored]:
    """The frame of each sex that a source, or a source for each sex, has rows for."""
    found = {}
    for sex in SEXES:
        if (name := for_sex(sources, sex)) is None:
            continue
        stored = read(run, name, key if isinstance(sources, str) else f"{key}.{sex}")
        if sex in sexes_in(stored):
            found[sex] = stored
        elif not isinstance(sources, str):
            raise run.refuse(f"{key}.{sex}", f"the source {name!r} has nothing for {sex}s. Name another.")
    return found


def sexes_in(stored: Stored) -> list[str]:
    """A row without a sex holds for both."""
    present = set(values_of(stored, "sex"))
    return [sex for sex in SEXES if {sex, None} & present]


def values_of(stored: Stored, name: str) -> list[Any]:
    return stored.scan().select(name).unique().collect()[name].to_list()


def span_of(frames: Iterable[Stored], name: str) -> Span | None:
    """The range of ages or years that all the frames have; None for the years of static tables."""
    found = [[value for value in values_of(stored, name) if value is not None] for stored in frames]
    known = [values for values in found if values]
    return (max(map(min, known)), min(map(max, known))) if known else None
