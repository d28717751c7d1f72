"""Put recognised files together into named sources."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..files.layout import plain
from ..files.publishers import WHO
from .causes import causes_source
from .counts import counts_source
from .drafts import CHECK, KIND_GUESSED, Draft, Found
from .tables import ask_age_basis, table_source, with_sexes_paired


def draft_sources(files: list[Found]) -> dict[str, Draft]:
    """The sources by name, each with the facts that blocks need of its kind."""
    families: dict[Any, list[Found]] = {}
    for file in [*files, *_deaths_of_all_causes(files)]:
        if file.kind:
            together = file.kind in ("population", "causes")
            families.setdefault((file.kind, file.family if together else file.path), []).append(file)
    sources = with_sexes_paired([source for family in families.values() for source in _sources_of(family)])
    by_policy_year = any(_is_by_policy_year(draft) for _, draft in sources)
    named: dict[str, Draft] = {}
    for label, draft in sorted(
        sources, key=lambda pair: pair[0] if pair[1].settings["kind"] == "table" else ""
    ):
        if draft.facts.get("holds") == "rates":
            ask_age_basis(draft, by_policy_year=by_policy_year)
        name = base = plain(label).replace(" ", "_")[:30] or "source"
        while name in named:
            name = f"{base}_{len(named) + 1}" if name == base else f"{name}_"
        named[name] = draft
    return named


def _deaths_of_all_causes(files: list[Found]) -> list[Found]:
    """The WHO's population has no deaths beside it but the rows for all causes in its files of causes."""
    counts = [file for file in files if file.kind == "population"]
    if not counts or any("deaths" in file.measures for file in counts):
        return []
    return [
        replace(
            file,
            kind="population",
            measures=["deaths"],
            family=counts[0].family,
            draft=Draft(facts={"where": file.draft.settings["where"] | {"Cause": "AAA"}}),
        )
        for file in files
        if file.draft.facts.get("publisher") == WHO
    ]


def _is_by_policy_year(source: Draft) -> bool:
    return source.facts.get("form") == "issue ages" or source.facts.get("by_policy_year", False)


def _sources_of(files: list[Found]) -> list[tuple[str, Draft]]:
    first = files[0]
    if first.kind == "table" or {measure for file in files for measure in file.measures} == {"rate"}:
        for file in files:
            file.kind = "table"
            file.draft = Draft()
        return [(file.stem, _marked(table_source(file), [file])) for file in files]
    if first.kind == "population":
        return [
            (
                first.family if isinstance(first.family, str) else "nation",
                _marked(counts_source(files), files),
            )
        ]
    if first.kind == "causes":
        return [("certificates", _marked(causes_source(files), files))]
    return [(first.stem, _marked(first.draft if first.kind == "snapshots" else first.located(), files))]


def _marked(source: Draft, files: list[Found]) -> Draft:
    if doubt := next((file.doubt for file in files if file.doubt), None):
        source.remarks["kind"] = f"{CHECK}: {KIND_GUESSED}: {doubt}. `graduant init --kind` settles it."
    return source
