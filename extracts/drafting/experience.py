"""The likeliest source for a file of grouped experience."""

from __future__ import annotations

import re

import polars as pl

from ..figures.headings import names, squeezed
from ..files.layout import Cells, plain
from ..files.table import TextTable
from .drafts import SAMPLE_ROWS, Draft
from .factors import ask_issue_age_basis, basis_named_in, carry_factors
from .field_names import SMOKING, USUAL
from .lives import typed_fields

# These match a header's words, so that `Death_Claim_Amount` and `AmtOfClaims` are the same.
_DEATHS = r"\b(deaths?|dths?|claims?|clms?|died|dead|actual|deces|sterbefalle)\b"
_EXPOSURE = r"\b(expos\w*|expo|exp|etr|(life|person|policy|amount) years)\b"
_AMOUNT = r"\b(amounts?|amts?|sums?|assured|insured|face|benefits?|pensions?|sa|paid|montants?)\b"
_NOT_OBSERVED = r"\b(expected|tabular|rate|ratio|ae|mom\w*|qx?\d*|exp (deaths?|dths?|claims?))\b"
_AXES = {
    "entry_age": f"(?!age$)(?:{USUAL['entry_age']})",
    "policy_year": "dur(ation)?(years?)?|pol(icy)?(year|yr|dur|duration)|selectyear|versicherungsjahr",
    "age": "(attained|att|current)?age(attained|a[ln]b|(nearest|last|next)(birthday)?)?|alter|x",
    "year": "(obs|observation|study|calendar|cal|experience|exposure|exp)?(year|yr)|cy|yearof(observation|experience)",
    "sex": USUAL["sex"],
}
_OF_INSURERS = f"{SMOKING}|polic|claim|product|plan$|underwrit|channel|scheme|member"


def _field_of(header: str) -> str | None:
    for field, pattern in _AXES.items():
        if re.fullmatch(pattern, squeezed(header) or " "):
            return field
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))
    if re.search(_NOT_OBSERVED, words):
        return None
    by_amount = "_amount" if re.search(_AMOUNT, words) else ""
    if re.search(_EXPOSURE, words) or names(header, "exposure"):
        return "exposure_amount_squared" if re.search(r"\b(sq|squared)\b", words) else f"exposure{by_amount}"
    return f"deaths{by_amount}" if re.search(_DEATHS, words) or names(header, "deaths") else None


def names_experience(cells: Cells) -> bool:
    """Whether a row could be the header of grouped experience."""
    return {"deaths", "exposure"} <= {_field_of(cell) for cell in cells}


def draft_experience(table: TextTable, *, stated: bool = False) -> Draft | None:
    """None unless the file has deaths and exposure, and something that a registry's counts would not have."""
    sample = table.frame.head(SAMPLE_ROWS).collect()
    found = _mapping(table, sample)
    by_policy = bool(found.keys() & {"entry_age", "policy_year", "exposure_amount"})
    of_insurer = any(re.search(_OF_INSURERS, squeezed(column)) for column in table.columns)
    complete = {"deaths", "exposure"} <= found.keys() and found.keys() & {"age", "entry_age"}
    if not stated and not (complete and (by_policy or of_insurer)):
        return None
    headers = {field: table.header[table.columns.index(column)] for field, column in found.items()}
    draft = Draft({"columns": headers}, facts={"form": "cells", "by_policy_year": "policy_year" in found})
    if not by_policy:
        draft.facts["doubt"] = "deaths and exposure by age could be a population's counts too"
    if not complete:
        draft.leave_open("name under columns the deaths, the exposure, and the age or the entry_age.")
    if "sex" not in found:
        draft.leave_open(
            "no column was recognised as the sex. Name it, or give one `sex` for the whole source."
        )
    typed = typed_fields(table, {field: found[field] for field in found.keys() & {"sex"}}, draft)
    held = (
        table.frame.select(typed["sex"].drop_nulls().unique().sort()).collect().to_series() if typed else None
    )
    draft.facts["sexes"] = ["female", "male"] if held is None else held.to_list()
    _conventions(headers, draft)
    carry_factors(table, sample, [column for column in table.columns if column not in found.values()], draft)
    return draft


def _mapping(table: TextTable, sample: pl.DataFrame) -> dict[str, str]:
    found: dict[str, str] = {}
    for column in table.columns:
        field = _field_of(column)
        # Labels such as 60-64 or 26+ begin with a figure too.
        has_figures = sample[column].str.contains(r"^\D{0,4}\d").sum() * 2 > sample[column].count()
        if field and (has_figures or field == "sex"):
            found.setdefault(field, column)
    # The issue age gives the attained age, but only with the policy year.
    if {"entry_age", "age"} <= found.keys():
        del found["age" if "policy_year" in found else "entry_age"]
    if not {"deaths_amount", "exposure_amount"} <= found.keys():
        return {field: column for field, column in found.items() if "_amount" not in field}
    return found


def _conventions(headers: dict[str, str], draft: Draft) -> None:
    age = headers.get("entry_age") or headers.get("age", "the ages")
    if "policy_year" in headers or basis_named_in(age) in ("nearest", "next"):
        ask_issue_age_basis(age, draft)
    exposure = headers.get("exposure", "")
    if said := re.search("initial|central", plain(exposure)):
        draft.guess("exposure_kind", said[0], f"from the heading {exposure}.")
    elif "policy_year" in headers:
        why = "studies by policy year usually expose a death to its next anniversary. If not, it is central."
        draft.guess("exposure_kind", "initial", why)
    else:
        draft.guess(
            "exposure_kind", "central", "if a death is exposed to the end of its year, it is initial."
        )
