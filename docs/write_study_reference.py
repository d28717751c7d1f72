"""Write study.md from the schema: `python docs/write_study_reference.py`. A test keeps the two alike."""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from graduant.config.loading import _Loader, _parse
from graduant.config.schema import Keys, Schema, json_schema
from graduant.config.study import Study

PAGE = Path(__file__).with_name("study.md")
EXAMPLES = Path(__file__).with_name("study_examples.yaml")
OPENING = """\
# Study reference

<!-- Written by write_study_reference.py from the docstrings in config/ and from study_examples.yaml. -->

A study is one YAML file. Paths are relative to it. An unknown key, or one that would have no effect, is an error.
Values are read as in YAML 1.2, so `NO` and `010` stay text. `--set dotted.key=value` changes a setting for one
run: the value is YAML, a list takes an index (`population.years.1=2019`), and `null` removes a key. A
*location* is a path, an HTTP(S) address, a [pattern](#pattern), a [download](#download) or a [query](#query).

For completion in an editor, run `graduant schema > study.schema.json` and start the study with
`# yaml-language-server: $schema=study.schema.json`. Whole studies to start from are those of the
[guides](../README.md#manual), the [demo's](../config/demo.yaml) and the
[national examples](methods/finishing.md#example-studies). Each example below is valid, and shows only its own block
and what that needs around it.
"""
# The blocks that open a chapter, in the order in which a study is written, each with the page that explains it.
CHAPTERS = {
    "Study": "tutorial.md",
    "LivesSource": "methods/exposure.md",
    "ExperienceSource": "methods/experience.md",
    "PopulationSource": "inputs.md",
    "TableSource": "inputs.md",
    "CausesSource": "methods/causes.md",
    "HistoriesSource": "methods/states.md",
    "FileFormat": "inputs.md",
    "Quality": "quality.md",
    "Population": "methods/population.md",
    "Portfolio": "methods/experience.md",
    "Table": "methods/finishing.md",
    "Solvency": "methods/capital.md",
    "Causes": "methods/causes.md",
    "States": "methods/states.md",
    "Schedule": "operations.md",
}
# Any source may use these, so they stand with the file's format.
_LOCATIONS = ("Pattern", "Download", "Query")
# What makes a fragment a study.
_FRAME = {"name": "example", "sources": {"any": {"kind": "table", "path": "any.csv"}}}
_SPELLINGS = {
    "bspline": "B-spline",
    "pspline": "P-spline",
    "lee carter": "Lee-Carter",
    "li lee": "Li-Lee",
    "cairns blake dowd": "Cairns-Blake-Dowd",
    "renshaw haberman": "Renshaw-Haberman",
    "gompertz makeham": "Gompertz-Makeham",
    "coale kisker": "Coale-Kisker",
    "denuit goderniaux": "Denuit-Goderniaux",
    "smith wilson": "Smith-Wilson",
    "van broekhoven": "Van Broekhoven",
    "whittaker": "Whittaker",
    "apci": "APCI",
    "apc": "APC",
    "glm": "GLM",
    "eiopa2027": "EIOPA 2027",
}
_LOCATION = "text or [Pattern](#pattern) or [Download](#download) or [Query](#query)"
_KINDS = {"string": "text", "integer": "whole number", "number": "number", "boolean": "true or false"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def _title(name: str) -> str:
    words = re.sub(r"(?<=[a-z\d])(?=[A-Z])", " ", name.replace("graduant__config__", "").replace("_", " "))
    title = " ".join(words.split()).lower()
    for plain, spelt in _SPELLINGS.items():
        title = re.sub(rf"\b{plain}\b", spelt, title)
    return title[0].upper() + title[1:]


def _form(schema: Schema) -> str:
    """A value's form in words."""
    if "$ref" in schema:
        return _link(_title(schema["$ref"].rpartition("/")[2]))
    if members := schema.get("anyOf") or schema.get("oneOf"):
        return " or ".join(dict.fromkeys(_form(member) for member in members if member.get("type") != "null"))
    if "const" in schema or "enum" in schema:
        return ", ".join(f"`{_value(choice)}`" for choice in schema.get("enum") or [schema["const"]])
    if "prefixItems" in schema:
        return f"[{', '.join(_form(item).partition(' (')[0] for item in schema['prefixItems'])}]"
    if schema.get("type") in ("array", "object"):
        patterned = next(iter(schema.get("patternProperties", {}).values()), None)
        inner = schema.get("items") or patterned or schema.get("additionalProperties")
        form = _form(inner) if isinstance(inner, dict) else "anything"
        kind = "list" if schema["type"] == "array" else "map"
        return f"{kind} of {f'({form})' if ' or ' in form else form}"
    bounds = ", ".join(f"{sign} {schema[key]:.10g}" for key, sign in _BOUNDS.items() if key in schema)
    kind = schema.get("format") or _KINDS.get(schema.get("type", ""), "anything")
    return f"{kind} ({bounds})" if bounds else kind


def _value(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _keys(title: str, block: Schema, written: dict[str, str]) -> list[str]:
    """`written` gives the block under which each row stands, so that shared keys are described once."""
    rows, shared = [], {}
    for key, field in block["properties"].items():
        default = field.get("default")
        stated = "" if default in (None, [], "") or isinstance(default, dict) else f"`{_value(default)}`"
        cells = [f"`{key}`", _form(field), "required" if key in block.get("required", []) else stated]
        cells.append(" ".join(field.get("description", "").split()))
        row = "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
        if written.setdefault(row, title) == title:
            rows.append(row.replace(_LOCATION, "location"))
        else:
            shared.setdefault(written[row], []).append(cells[0])
    table = rows and "\n".join(["| Key | Value | Default | Meaning |", "|---|---|---|---|", *rows])
    others = " ".join(f"As in {_link(other)}: {', '.join(keys)}." for other, keys in shared.items())
    return [table or "", others]


def _link(title: str) -> str:
    return f"[{title}](#{title.lower().replace(' ', '-')})"


def _chapters(blocks: dict[str, Schema]) -> dict[str, list[str]]:
    """Each chapter's blocks. A block follows the one that holds it, and of several, the one nearest to the top."""
    holders = dict.fromkeys(_LOCATIONS, "FileFormat")
    waiting = [*CHAPTERS, *_LOCATIONS]
    for name in waiting:
        for held in re.findall(r"#/\$defs/(\w+)", json.dumps(blocks[name]["properties"])):
            if held not in waiting:
                holders[held] = name
                waiting.append(held)

    def under(name: str) -> list[str]:
        return [name, *(each for held in holders if holders[held] == name for each in under(held))]

    return {name: under(name) for name in CHAPTERS}


def _occurrences(parsed: Any, written: Any, keys: Keys) -> Iterator[tuple[str, Keys]]:
    """Each block in some settings, with its place."""
    if isinstance(parsed, BaseModel) and isinstance(written, dict):
        yield type(parsed).__name__, keys
        names = {field.alias or name: name for name, field in type(parsed).model_fields.items()}
        parts = [(key, getattr(parsed, names[key])) for key in written if key in names]
    elif isinstance(parsed, dict) and isinstance(written, dict):
        parts = list(zip(written, parsed.values(), strict=False))
    elif isinstance(parsed, list) and isinstance(written, list):
        parts = list(enumerate(parsed))
    else:
        parts = []
    for key, part in parts:
        yield from _occurrences(part, written[key], (*keys, key))


def _is_valid(fragment: dict[str, Any]) -> bool:
    try:
        Study.model_validate(_FRAME | fragment)
    except ValidationError:
        return False
    return True


def _around(fragment: dict[str, Any], keys: Keys) -> dict[str, Any]:
    """The block at a place, with only what it needs around it."""
    kept = copy.deepcopy(fragment)

    def prune(holder: Any, place: Keys) -> None:
        if place == keys or not isinstance(holder, dict):
            return
        for key in reversed(list(holder)):
            before = dict(holder)
            if (*place, key) != keys[: len(place) + 1]:
                del holder[key]
                if _is_valid(kept):
                    continue
                holder.clear()
                holder.update(before)
            prune(holder[key], (*place, key))

    # Twice, since a key may be needed only by one that goes later.
    prune(kept, ())
    prune(kept, ())
    return kept


def examples() -> dict[str, dict[str, Any]]:
    """By block, a valid part of a study that shows it."""
    found = {}
    for fragment in _parse(EXAMPLES.read_bytes(), EXAMPLES.name)[0]:
        for name, keys in _occurrences(Study.model_validate(_FRAME | fragment), fragment, ()):
            if name not in found:
                found[name] = _around(fragment, keys)
    return found


class _Dumper(yaml.SafeDumper):
    """It quotes only what a study's own reader would misread."""

    yaml_implicit_resolvers = _Loader.yaml_implicit_resolvers


def _fenced(example: dict[str, Any]) -> str:
    text = yaml.dump(example, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=110)
    # Ages and years were read as text, as all keys are.
    return "```yaml\n" + re.sub(r"'(\d+)':", r"\1:", text) + "```"


def _heading(name: str) -> str:
    return (PAGE.parent / name).read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def page() -> str:
    schema = json_schema()
    blocks = {"Study": schema, **schema["$defs"]}
    chapters = _chapters(blocks)
    shown = examples()
    contents = ["| Block | Its parts |", "|---|---|"]
    parts = []
    written: dict[str, str] = {}
    for chapter, names in chapters.items():
        contents.append(f"| {_link(_title(chapter))} | {', '.join(_link(_title(n)) for n in names[1:])} |")
        for name in names:
            see = f" See [{_heading(CHAPTERS[name])}]({CHAPTERS[name]})." if name == chapter else ""
            parts += [
                f"{'##' if name == chapter else '###'} {_title(name)}",
                " ".join(blocks[name].get("description", "").split()) + see,
                _fenced(shown[name]) if name in shown else "",
                *_keys(_title(name), blocks[name], written),
            ]
    return "\n\n".join(filter(None, [OPENING.rstrip(), "## Contents", "\n".join(contents), *parts])) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
