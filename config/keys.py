"""A study's settings by dotted key: listing them, comparing them, and mixing those of two studies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

Path = tuple[str, ...]
_ABSENT: Any = object()


def leaves(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A list of plain values, or a block with a reason of its own, counts as one."""
    if isinstance(settings, list) and any(isinstance(item, dict) for item in settings):
        settings = dict(enumerate(settings))
    if not isinstance(settings, dict) or not settings or "reason" in settings:
        yield prefix, settings
        return
    for key, value in settings.items():
        yield from leaves(value, f"{prefix}.{key}" if prefix else str(key))


def within(key: str, block: str) -> bool:
    """Whether a dotted key is that block, or lies in it."""
    return f"{key}.".startswith(f"{block}.")


def changed(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    old, new = dict(leaves(before)), dict(leaves(after))
    return [key for key in old | new if old.get(key) != new.get(key)]


def naming(settings: dict[str, Any], location: str) -> list[str]:
    """The keys whose path, pattern, address or query is that of a run's input."""
    texts = {location, location.partition(" of ")[2], location.partition(": ")[2]} - {""}
    return [
        key
        for key, value in leaves(settings)
        if any(
            isinstance(item, str) and item in texts
            for item in (value if isinstance(value, list) else [value])
        )
    ]


def blend(before: Any, after: Any, is_new: Callable[[Path], bool], path: Path = ()) -> Any:
    """The settings of `after` where `is_new` says so, and of `before` elsewhere."""
    sides = (before, after)
    if not all(side is _ABSENT or isinstance(side, dict) for side in sides):
        return sides[is_new(path)]
    old, new = ({} if side is _ABSENT else side for side in sides)
    # Order can matter, as when the first model is the default.
    keys = new | old if is_new(path) else old | new
    mixed = {key: blend(old.get(key, _ABSENT), new.get(key, _ABSENT), is_new, (*path, key)) for key in keys}
    kept = {key: value for key, value in mixed.items() if value is not _ABSENT}
    return kept if kept or sides[is_new(path)] is not _ABSENT else _ABSENT
