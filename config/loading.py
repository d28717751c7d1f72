"""Read a study file, apply `--set`, and turn a validation error into one message with its line."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from ..actuarial.errors import InputError
from .schema import Keys, explained, suggest
from .study import Study

__all__ = ["Keys", "StudyFile", "parse_changes", "suggest"]

MAX_BYTES = 1_000_000
MAX_VALUES = 200_000


class _Loader(yaml.SafeLoader):
    """YAML 1.2's plain values: `NO` is Norway, `010` is not 8, `1e-3` is a number, and dates stay text."""


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]*)",
    "float": r"[-+]?((0|[1-9][0-9_]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)


@dataclass(frozen=True)
class StudyFile:
    """A study as written, with the file that its paths are relative to."""

    path: Path
    settings: dict[str, Any]
    content: bytes = b""
    lines: dict[Keys, int] = field(default_factory=dict)
    changed: tuple[Keys, ...] = ()

    @classmethod
    def read(cls, path: Path) -> StudyFile:
        if not path.is_file():
            raise InputError(
                f"The study file {path} does not exist. Check the path, or write one with `graduant init`."
            )
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path} is over {MAX_BYTES:,} bytes, too large for a study file. Name the YAML file."
            )
        if path.suffix.lower() in (".csv", ".xlsx", ".xls", ".ods", ".parquet"):
            raise InputError(
                f"{path} is data, where a study is needed. Draft one from it with `graduant init`."
            )
        content = path.read_bytes()
        settings, lines = _parse(content, str(path))
        if not isinstance(settings, dict):
            raise InputError(
                f"{path} is not a study: it needs the keys name and sources. `graduant init` writes one."
            )
        return cls(path, settings, content, lines)

    def with_changes(self, changes: Mapping[str, Any]) -> StudyFile:
        """The study with values set at dotted keys. A list takes an index, and null removes a key."""
        settings = copy.deepcopy(self.settings)
        changed = list(self.changed)
        for dotted, value in changes.items():
            changed.append(_assign(settings, dotted, value))
        return replace(self, settings=settings, changed=tuple(changed))

    def has(self, dotted: str) -> bool:
        """Whether the study sets this key, or did until `--set` changed it."""
        if any(f"{dotted}.".startswith(".".join(map(str, keys)) + ".") for keys in self.changed):
            return True
        node: Any = self.settings
        for part in dotted.split("."):
            node = {str(i): item for i, item in enumerate(node)} if isinstance(node, list) else node
            if not isinstance(node, dict) or part not in node:
                return False
            node = node[part]
        return True

    def validate(self) -> Study:
        try:
            return Study.model_validate(self.settings)
        except ValidationError as error:
            raise self.refusal(*explained(self.settings, error)) from None

    def refusal(self, keys: Keys, problem: str) -> InputError:
        return InputError(f"{self.place(keys)}: {problem}")

    def place(self, keys: Keys) -> str:
        """Where a key was given, for a message."""
        dotted = ".".join(map(str, keys))
        if any(
            keys[: len(change)] == change or (keys and change[: len(keys)] == keys and keys not in self.lines)
            for change in self.changed
        ):
            return f"{self.path}, as changed by --set: {dotted}"
        line = next((self.lines[keys[:n]] for n in range(len(keys), 0, -1) if keys[:n] in self.lines), None)
        return f"{self.path}" + (f", line {line}" if line else "") + (f": {dotted}" if dotted else "")


def parse_changes(assignments: Sequence[str]) -> dict[str, Any]:
    """`--set` arguments as dotted keys and YAML values."""
    changes = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(
                f"--set {assignment}: write dotted.key=value, such as --set solvency.interest=0.02."
            )
        changes[key.strip()] = _parse(text.encode(), f"--set {key}")[0]
    return changes


def _parse(content: bytes, name: str) -> tuple[Any, dict[Keys, int]]:
    try:
        loader = _Loader(content)
        node = loader.get_single_node()
        lines: dict[Keys, int] = {}
        if node is None:
            return None, lines
        _note_lines(node, (), lines, name)
        return _unshared(loader.construct_document(node)), lines
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        raise InputError(
            f"{name}, line {mark.line + 1 if mark else 1}: this is not valid YAML ({error.problem}). Check the "
            "indentation and brackets, use spaces for tabs, and put text with special characters in single quotes."
        ) from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError):
        raise InputError(f"{name} cannot be read as YAML text. Save it as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{name} is nested too deeply, or an alias refers to itself. Flatten it.") from None


def _note_lines(node: yaml.Node, keys: Keys, lines: dict[Keys, int], name: str) -> None:
    if len(lines) > MAX_VALUES:
        raise InputError(f"{name} holds over {MAX_VALUES:,} values. Move long lists into files.")
    if isinstance(node, yaml.MappingNode):
        children = [(str(key.value), key, value) for key, value in node.value]
    else:
        children = (
            [(i, item, item) for i, item in enumerate(node.value)]
            if isinstance(node, yaml.SequenceNode)
            else []
        )
    for key, marked, child in children:
        place = (*keys, key)
        line = marked.start_mark.line + 1
        if place in lines:
            raise InputError(
                f"{name}, line {line}: the key {key} was already given on line {lines[place]}. Keep one."
            )
        lines[place] = line
        _note_lines(child, place, lines, name)


def _unshared(value: Any) -> Any:
    """Aliases as copies, so that a change reaches one place; keys as text, as they are once stored as JSON."""
    if isinstance(value, dict):
        return {str(key): _unshared(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unshared(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value)


def _assign(settings: dict[str, Any], dotted: str, value: Any) -> Keys:
    node: Any = settings
    keys: list[Any] = []
    *parents, last = dotted.split(".")
    for depth, part in enumerate([*parents, last]):
        if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
            keys.append(int(part))
        elif isinstance(node, dict):
            keys.append(part)
            if node.get(part) is None and depth < len(parents):
                node[part] = {}
        else:
            raise InputError(
                f"--set {dotted}: {'.'.join(parents[:depth])} has no part {part!r}. Set it as a whole."
            )
        if depth < len(parents):
            node = node[keys[-1]]
    if value is None and (isinstance(node, list) or keys[-1] in node):
        del node[keys[-1]]
    else:
        node[keys[-1]] = value
    return tuple(keys)
