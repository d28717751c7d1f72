"""Write study.md from the schema: `python docs/write_study_reference.py`. A test keeps the two alike."""

from __future__ import annotations

import json
import re
from pathlib import Path

from graduant.config.schema import Schema, json_schema

PAGE = Path(__file__).with_name("study.md")
OPENING = """\
# Study reference

<!-- Written by write_study_reference.py from the docstrings in config/. -->

A study is one YAML file. Paths are relative to it. An unknown key, or one that would have no effect, is an error.
Values are read as in YAML 1.2, so `NO` and `010` stay text. `--set dotted.key=value` changes a setting for one
run: the value is YAML, a list takes an index (`population.years.1=2019`), and `null` removes a key. A
*location* is a path, an HTTP(S) address, a [pattern](#pattern), a [download](#download) or a [query](#query).

For completion in an editor, run `graduant schema > study.schema.json` and start the study with
`# yaml-language-server: $schema=study.schema.json`. Whole studies to start from are the
[demo's](../config/demo.yaml) and the [examples](../config/examples). The methods pages say what each block computes.
"""
_LOCATION = "text or [Pattern](#pattern) or [Download](#download) or [Query](#query)"
_KINDS = {"string": "text", "integer": "whole number", "number": "number", "boolean": "true or false"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def _title(name: str) -> str:
    words = re.sub(r"(?<=[a-z\d])(?=[A-Z])", " ", name.replace("graduant__config__", "").replace("_", " "))
    return " ".join(words.split()).capitalize()


def _form(schema: Schema, met: list[str]) -> str:
    """A value's form in words. The blocks that it mentions are added to `met`."""
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        met += [name] * (name not in met)
        return _link(_title(name))
    if members := schema.get("anyOf") or schema.get("oneOf"):
        return " or ".join(
            dict.fromkeys(_form(member, met) for member in members if member.get("type") != "null")
        )
    if "const" in schema or "enum" in schema:
        return ", ".join(f"`{_value(choice)}`" for choice in schema.get("enum") or [schema["const"]])
    if "prefixItems" in schema:
        return f"[{', '.join(_form(item, met).partition(' (')[0] for item in schema['prefixItems'])}]"
    if schema.get("type") in ("array", "object"):
        patterned = next(iter(schema.get("patternProperties", {}).values()), None)
        inner = schema.get("items") or patterned or schema.get("additionalProperties")
        form = _form(inner, met) if isinstance(inner, dict) else "anything"
        kind = "list" if schema["type"] == "array" else "map"
        return f"{kind} of {f'({form})' if ' or ' in form else form}"
    bounds = ", ".join(f"{sign} {schema[key]:.10g}" for key, sign in _BOUNDS.items() if key in schema)
    kind = schema.get("format") or _KINDS.get(schema.get("type", ""), "anything")
    return f"{kind} ({bounds})" if bounds else kind


def _value(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _block(title: str, block: Schema, met: list[str], written: dict[str, str]) -> str:
    """`written` gives the block under which each row stands, so that shared keys are described once."""
    rows, shared = [], {}
    for key, field in block["properties"].items():
        default = field.get("default")
        stated = "" if default in (None, [], "") or isinstance(default, dict) else f"`{_value(default)}`"
        cells = [f"`{key}`", _form(field, met), "required" if key in block.get("required", []) else stated]
        cells.append(" ".join(field.get("description", "").split()))
        row = "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
        if written.setdefault(row, title) == title:
            rows.append(row.replace(_LOCATION, "location"))
        else:
            shared.setdefault(written[row], []).append(cells[0])
    table = rows and "\n".join(["| Key | Value | Default | Meaning |", "|---|---|---|---|", *rows])
    others = " ".join(f"As in {_link(other)}: {', '.join(keys)}." for other, keys in shared.items())
    return "\n\n".join(
        filter(None, [f"## {title}", " ".join(block.get("description", "").split()), table, others])
    )


def _link(title: str) -> str:
    return f"[{title}](#{title.lower().replace(' ', '-')})"


def page() -> str:
    """Each block follows the first one that mentions it."""
    schema, met, blocks, written = json_schema(), [], [], {}

    def write(title: str, block: Schema) -> None:
        known = len(met)
        blocks.append(_block(title, block, met, written))
        for name in met[known:]:
            write(_title(name), schema["$defs"][name])

    write("Study", schema)
    return "\n\n".join([OPENING.rstrip(), *blocks]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
