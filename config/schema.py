"""The study's JSON Schema, for editors and the manual, and one plain message for a setting that it refuses.

A setting may have several forms, such as a number or a number for each sex. Pydantic reports a fault for every
form. Only the form that the user evidently meant is explained; if none was, the forms are listed.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from .study import Study

Schema = dict[str, Any]
Keys = tuple[str | int, ...]

# What a form is called, by the start of the error that refuses a value of another type.
_FORMS = {
    "float": "a number written like 0.025",
    "int": "a whole number",
    "string": "text",
    "bool": "true or false",
    "date": "a date written like 2019-12-31",
    "list": "a list in square brackets",
    "tuple": "a list in square brackets",
    "dict": "a block of keys",
    "model": "a block of keys",
}
_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}
_OF_THE_KEY = "[key]"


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


@dataclass(frozen=True)
class _Fault:
    """`keys` is as much of the error's location as has been followed through the study, and `rest` is the rest."""

    error: ErrorDetails
    keys: Keys
    rest: Keys

    @property
    def kind(self) -> str:
        return self.error["type"]

    @property
    def context(self) -> dict[str, Any]:
        return self.error.get("ctx", {})

    @property
    def is_unknown_key(self) -> bool:
        return self.kind == "extra_forbidden" or self.error["loc"][-1:] == (_OF_THE_KEY,)

    @property
    def choices(self) -> list[str]:
        """The values allowed by a form that is one of a few words."""
        listed = self.context["expected"] if self.kind == "literal_error" else ""
        return [choice.strip("'") for choice in re.split(r", | or ", listed) if choice]

    @property
    def form(self) -> str | None:
        """What the form takes, if the value is not even of that type."""
        if self.kind == "literal_error":
            return " or ".join(self.choices)
        if self.kind.endswith(("_type", "_parsing", "_from_float")):
            return _FORMS.get(self.kind.partition("_")[0])
        return None


def explained(settings: Any, refused: ValidationError) -> tuple[Keys, str]:
    """The key at fault, and what is wrong with it."""
    faults = _meant(settings, [_Fault(error, (), error["loc"]) for error in refused.errors()])
    # A misspelt key also makes the right one missing.
    first = min(faults, key=lambda fault: not fault.is_unknown_key)
    alike = [fault for fault in faults if fault.keys == first.keys]
    if first.is_unknown_key:
        allowed = first.choices or keys_at(settings, first.keys[:-1])
        if allowed or first.kind == "extra_forbidden":
            return first.keys, f"unknown key. {suggest(str(first.keys[-1]), allowed)}"
    if all(fault.form for fault in alike):
        return first.keys, _wrong_form(alike)
    return first.keys, _problem(first)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The fix for an unknown name."""
    choices = list(choices)
    if close := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {', '.join(choices)}." if choices else "Remove it."


def _meant(value: Any, faults: list[_Fault], *, form_chosen: bool = False) -> list[_Fault]:
    """The faults within a value, without those of the forms that it was not meant to have."""
    kept = []
    by_part: dict[str | int, list[_Fault]] = {}
    for fault in faults:
        if not fault.rest or fault.rest == (_OF_THE_KEY,):
            kept.append(fault)
        elif fault.kind == "missing" and len(fault.rest) == 1:
            kept.append(replace(fault, keys=fault.keys + fault.rest))
        else:
            by_part.setdefault(fault.rest[0], []).append(replace(fault, rest=fault.rest[1:]))
    forms = []
    for part, inner in by_part.items():
        # The form of a source is named by its kind, which may be the name of one of its keys too.
        names_kind = not form_chosen and isinstance(value, dict) and value.get("kind") == part
        if _holds(value, part) and not names_kind:
            kept += _meant(value[part], [replace(fault, keys=(*fault.keys, part)) for fault in inner])
        else:
            forms.append(_meant(value, inner, form_chosen=True))
    return kept + _likeliest(forms, depth=len(faults[0].keys))


def _holds(value: Any, part: str | int) -> bool:
    if isinstance(value, list):
        return part in range(len(value))
    return isinstance(value, dict) and part in value


def _likeliest(forms: list[list[_Fault]], depth: int) -> list[_Fault]:
    """The faults of the form that fits best; or of all, if the value has the type of none."""
    right_type = [form for form in forms if not any(f.form and len(f.keys) == depth for f in form)]
    if not right_type:
        return [fault for form in forms for fault in form]

    def misfit(form: list[_Fault]) -> tuple[int, int, int]:
        own = [fault for fault in form if len(fault.keys) == depth + 1]
        unknown = sum(fault.is_unknown_key for fault in own)
        missing = sum(fault.kind == "missing" for fault in own)
        return unknown, missing, -max(len(fault.keys) for fault in form)

    return min(right_type, key=misfit)


def _wrong_form(faults: list[_Fault]) -> str:
    given = faults[0].error["input"]
    forms = list(dict.fromkeys(fault.form or "" for fault in faults))
    words = [choice for fault in faults for choice in fault.choices]
    if isinstance(given, str) and all(fault.choices for fault in faults):
        return f"{given!r} is not known. {suggest(given, words)}"
    if _FORMS["float"] in forms and (percent := re.fullmatch(r"(-?\d+(?:\.\d+)?) ?%", str(given))):
        return f"it should be a number. For {given}, write {float(percent[1]) / 100:g}."
    return f"it should be {', or '.join(forms)}."


def _problem(fault: _Fault) -> str:
    context = fault.context
    if fault.kind == "missing":
        in_list = isinstance(fault.keys[-1], int)
        return "this list is too short. Give every value." if in_list else "this key is required. Add it."
    if fault.kind == "union_tag_not_found":
        return f"the key {context['discriminator']} is required. Add it."
    if fault.kind == "union_tag_invalid":
        choices = re.findall(r"'([^']*)'", context["expected_tags"])
        return f"{context['tag']!r} is not known. {suggest(context['tag'], choices)}"
    if fault.kind == "string_pattern_mismatch" and context["pattern"] == r"\S":
        return "this cannot be blank. Write some text."
    if fault.kind == "too_short":
        return f"this is too short. Give at least {context['min_length']}."
    if fault.kind == "too_long":
        return f"this is too long. Give at most {context['max_length']}."
    if fault.kind in _BOUNDS:
        return _out_of_bounds(fault)
    message = fault.error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return message.rstrip(".") + "."


def _out_of_bounds(fault: _Fault) -> str:
    name, words = _BOUNDS[fault.kind]
    bound = fault.context[name]
    given = fault.error["input"]
    problem = f"it should be {words} {bound:.10g}."
    # Only a fraction or a factor has a bound so low that is not a whole number's.
    takes_fraction = name in ("lt", "le") and isinstance(bound, float) and bound <= 10
    if takes_fraction and isinstance(given, int | float) and given / 100 < bound:
        return f"{problem} For {given:g}%, write {given / 100:g}."
    return problem
