"""Settings that may differ by class: given once, for each sex, or for each level of any factor."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeAlias

from pydantic import Discriminator, Field, Tag

from .base import Settings, Sex

Factor = Annotated[float, Field(gt=0, le=10)]
YearsOlder = Annotated[int, Field(ge=-30, le=30)]


class ByFactor(Settings):
    """A setting that differs by the levels of a factor."""

    by: str
    """The factor: one of the source's `factors`, or `product`, `amount_band`, `postcode_class`, `source` or `sex`."""

    @property
    def levels(self) -> Mapping[str, Any]:
        raise NotImplementedError


def _form(setting: Any) -> str:
    if isinstance(setting, ByFactor) or (
        isinstance(setting, dict) and {"by", "tables", "values"} & set(setting)
    ):
        return "for each level"
    return "for each sex" if isinstance(setting, dict) else "for all"


class TablesByFactor(ByFactor):
    """A source for each level of a factor."""

    tables: Annotated[dict[str, TablesByClass], Field(min_length=1)]
    """For each level: a source, one for each sex, or a further `{by, tables}`."""

    @property
    def levels(self) -> Mapping[str, Any]:
        return self.tables


class MultipliersByFactor(ByFactor):
    """A multiplier for each level of a factor."""

    values: Annotated[dict[str, MultipliersByClass], Field(min_length=1)]
    """For each level: a multiplier, one for each sex, or a further `{by, values}`."""

    @property
    def levels(self) -> Mapping[str, Any]:
        return self.values


class AgeRatingsByFactor(ByFactor):
    """An age rating for each level of a factor."""

    values: Annotated[dict[str, AgeRatingsByClass], Field(min_length=1)]
    """For each level: whole years, or years for each sex, or a further `{by, values}`."""

    @property
    def levels(self) -> Mapping[str, Any]:
        return self.values


TablesByClass: TypeAlias = Annotated[
    Annotated[str, Tag("for all")]
    | Annotated[dict[Sex, str], Field(min_length=1), Tag("for each sex")]
    | Annotated[TablesByFactor, Tag("for each level")],
    Discriminator(_form),
]
MultipliersByClass: TypeAlias = Annotated[
    Annotated[Factor, Tag("for all")]
    | Annotated[dict[Sex, Factor], Field(min_length=1), Tag("for each sex")]
    | Annotated[MultipliersByFactor, Tag("for each level")],
    Discriminator(_form),
]
AgeRatingsByClass: TypeAlias = Annotated[
    Annotated[YearsOlder, Tag("for all")]
    | Annotated[dict[Sex, YearsOlder], Field(min_length=1), Tag("for each sex")]
    | Annotated[AgeRatingsByFactor, Tag("for each level")],
    Discriminator(_form),
]


def for_class(setting: Any, levels: Mapping[str, str | None]) -> Any:
    """The value for the class that has these levels, `sex` among them. None if the setting leaves it out."""
    if isinstance(setting, ByFactor):
        return for_class(setting.levels.get(levels.get(setting.by) or ""), levels)
    if isinstance(setting, dict):
        return setting.get(levels.get("sex"))
    return setting


def named_levels(*settings: Any) -> dict[str, list[str]]:
    """The factors, other than sex, by which the settings differ, each with the levels that they name."""
    found: dict[str, list[str]] = {}
    for setting in settings:
        if not isinstance(setting, ByFactor):
            continue
        own = {} if setting.by == "sex" else {setting.by: list(setting.levels)}
        for factor, levels in [*own.items(), *named_levels(*setting.levels.values()).items()]:
            found[factor] = list(dict.fromkeys([*found.get(factor, []), *levels]))
    return found


def values_in(setting: Any) -> Iterator[Any]:
    """Every value that the setting gives to some class."""
    if isinstance(setting, ByFactor | dict):
        for each in (setting.levels if isinstance(setting, ByFactor) else setting).values():
            yield from values_in(each)
    elif setting is not None:
        yield setting
