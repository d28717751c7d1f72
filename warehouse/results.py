"""What a step returns: a class whose fields are its outputs, each stored under the field's name."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar, dataclass_transform, get_origin, get_type_hints

from .store import Store, Stored

T = TypeVar("T")


class Out(Generic[T]):
    """An output. The step gives it as a value or as a file, and later steps get it as stored."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, result: Result, owner: type | None = None) -> Stored[T]:
        return result.outputs[self.name]

    def __set__(self, result: Result, value: T | Stored[T] | Path) -> None:
        result.unstored[self.name] = value


class OptionalOut(Generic[T]):
    """An output that the step may give as None, and which is then not stored."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, result: Result, owner: type | None = None) -> Stored[T] | None:
        return result.outputs.get(self.name)

    def __set__(self, result: Result, value: T | Stored[T] | Path | None) -> None:
        if value is not None:
            result.unstored[self.name] = value


@dataclass_transform(kw_only_default=True)
class Result:
    """Declare each output as `name: Out[T]`, where T is a frame, bytes, or the type of its JSON."""

    _declared: ClassVar[frozenset[str]] = frozenset()
    _required: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        for name, hint in get_type_hints(cls).items():
            kind = get_origin(hint)
            if kind is Out or kind is OptionalOut:
                setattr(cls, name, kind(name))
                cls._declared |= {name}
            if kind is Out:
                cls._required |= {name}

    def __init__(self, **values: Any) -> None:
        if not self.takes(values):
            raise TypeError(
                f"{type(self).__name__} has the outputs {sorted(self._declared)}, not {sorted(values)}"
            )
        self.unstored: dict[str, Any] = {}
        self.outputs: dict[str, Stored] = {}
        for name, value in values.items():
            setattr(self, name, value)

    @classmethod
    def takes(cls, names: Collection[str]) -> bool:
        """Whether outputs of these names make a result of this kind."""
        return cls._required <= set(names) <= cls._declared

    @classmethod
    def of(cls, outputs: dict[str, Stored]) -> Self:
        """The result whose outputs are these stored files."""
        result = cls(**outputs)
        result.outputs = outputs
        result.unstored = {}
        return result

    def stored_in(self, store: Store, scratch: Path) -> Self:
        """The result as later steps read it."""
        return self.of({name: store.put(name, value, scratch) for name, value in self.unstored.items()})

    @property
    def hashes(self) -> dict[str, str]:
        return {name: stored.sha256 for name, stored in self.outputs.items()}
