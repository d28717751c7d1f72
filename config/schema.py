"""The study's JSON Schema, for editors, the manual and suggestions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

from .study import Study

Schema = dict[str, Any]


@cache
def json_schema() -> Schema:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Study.model_json_schema()}


def alternatives(schema: Schema) -> Iterator[Schema]:
    """The forms that a value may take, with references and unions resolved."""
    if "$ref" in schema:
        yield from alternatives(json_schema()["$defs"][schema["$ref"].rpartition("/")[2]])
    elif members := schema.get("anyOf") or schema.get("oneOf"):
        for member in members:
            yield from alternatives(member)
    else:
        yield schema


def keys_at(settings: Any, keys: tuple[str | int, ...]) -> list[str]:
    """The keys allowed in the block at this place of a study."""
    forms = [json_schema()]
    for key in keys:
        settings = settings[key]
        inner = [
            form.get("properties", {}).get(key) or form.get("additionalProperties") or form.get("items")
            for form in forms
        ]
        forms = [form for schema in inner if isinstance(schema, dict) for form in alternatives(schema)]
        forms = [form for form in forms if _suits(form, settings)] or forms
    return list(dict.fromkeys(name for form in forms for name in form.get("properties", {})))


def _suits(form: Schema, block: Any) -> bool:
    """Whether the block's own choices, such as its `kind`, are those of this form."""
    fields = form.get("properties", {}) if isinstance(block, dict) else {}
    choices = {
        name: [field["const"]] if "const" in field else field.get("enum") for name, field in fields.items()
    }
    return all(block[name] in allowed for name, allowed in choices.items() if allowed and name in block)
