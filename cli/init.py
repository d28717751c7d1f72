"""Draft a commented study from the files that it is to read."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..actuarial.errors import InputError
from ..config.loading import suggest
from ..extracts.drafting.causes import causes_block
from ..extracts.drafting.drafts import CHECK, DECIDE, KIND_GUESSED, Draft, Found, commented
from ..extracts.drafting.histories import states_block
from ..extracts.drafting.population import population_block
from ..extracts.drafting.portfolio import portfolio_block, standard_table_block
from ..extracts.drafting.recognition import KINDS, recognise
from ..extracts.drafting.snapshots import with_series_joined
from ..extracts.drafting.sources import draft_sources
from ..extracts.questions import read_each


def draft_study(files: list[Path], folder: Path, kinds: Sequence[str] = ()) -> str:
    """A study, with paths relative to `folder`. Comments mark each guess, and each question left open.

    Each of `kinds` is `KIND`, or `FILE=KIND` for one file.
    """
    found = _recognised(list(dict.fromkeys(file.absolute() for file in files)), folder, kinds)
    sources = draft_sources(found)
    blocks = _blocks(sources)
    unrecognised = [line for file in found if not file.kind for line in file.draft.comments]
    listed = Draft(dict(sources), comments=unrecognised)
    used = "\n".join(str(block.settings) for block in blocks.values())
    listed.remarks = {name: "No block uses this source yet." for name in sources if repr(name) not in used}
    parts = [Draft({"name": next(iter(sources), "study")}), Draft({"sources": listed})]
    parts += [Draft({name: block}) for name, block in blocks.items()]
    if "table" in blocks and (valuation := _valuation_hint(sources)):
        parts.append(Draft(comments=valuation))
    body = "\n\n".join("\n".join(part.lines()) for part in parts)
    advice = ["Drafted by `graduant init`. Paths are relative to this file."]
    advice += [f"Answer each line marked {DECIDE}: the files do not settle it."] * (f"# {DECIDE}:" in body)
    advice += [f"Confirm each line marked {CHECK}: it is a guess."] * (f"# {CHECK}:" in body)
    advice += ["Then `graduant check` reports on the data, and `graduant run` does the rest."]
    return "\n".join(line for text in advice for line in commented(text)) + f"\n{body}\n"


def guessed_kinds(text: str) -> dict[str, str]:
    """The kind of each source that a drafted study marks as a guess."""
    marked = rf"^  (\S+):\n    # {CHECK}: {KIND_GUESSED}.*\n(?:    #.*\n)*    kind: (\w+)$"
    return {name.strip('"'): kind for name, kind in re.findall(marked, text, re.MULTILINE)}


def _recognised(paths: list[Path], folder: Path, kinds: Sequence[str]) -> list[Found]:
    stated = _stated_kinds(paths, kinds)

    def recognised(path: Path) -> list[Found]:
        name = _relative(path, folder)
        if path in stated or None not in stated:
            return recognise(path, name, stated.get(path))
        # A kind for all the files spares the tables that go with them.
        if len(paths) > 1:
            found = recognise(path, name)
            if found[0].kind == "table" and not found[0].doubt:
                return found
        return recognise(path, name, stated[None])

    found = [part for parts in read_each(recognised, paths) for part in parts]
    if "snapshots" in stated.values() or "lives" not in stated.values():
        return with_series_joined(found, stated="snapshots" in stated.values())
    return found


def _stated_kinds(paths: list[Path], kinds: Sequence[str]) -> dict[Path | None, str]:
    """The kind of each file that has one of its own, and under None that of the others."""
    stated: dict[Path | None, str] = {}
    for given in kinds:
        file, _, kind = given.rpartition("=")
        if kind not in KINDS:
            raise InputError(f"--kind {given}: {kind!r} is not a kind of source. {suggest(kind, KINDS)}")
        named = [path for path in paths if path == Path(file).absolute() or path.name == file]
        if file and not named:
            raise InputError(f"--kind {given}: {file} is not among the files. Name one of them.")
        if not file and None in stated:
            raise InputError(
                "--kind is given twice for all the files. Write FILE=KIND for each that differs."
            )
        stated |= dict.fromkeys(named or [None], kind)
    return stated


def _relative(path: Path, folder: Path) -> str:
    try:
        # The system follows a linked folder before it steps out of it with "..".
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def _of_kind(sources: dict[str, Draft], *kinds: str) -> dict[str, Draft]:
    return {name: source for name, source in sources.items() if source.settings["kind"] in kinds}


def _holding(sources: dict[str, Draft], what: str) -> dict[str, Draft]:
    return {name: source for name, source in sources.items() if source.facts.get("holds") == what}


def _blocks(sources: dict[str, Draft]) -> dict[str, Draft]:
    blocks: dict[str, Draft] = {}
    if records := _of_kind(sources, "lives", "experience"):
        blocks["portfolio"] = portfolio_block(records, _holding(sources, "rates"))
    if nations := _of_kind(sources, "population"):
        blocks["population"] = population_block(*next(iter(nations.items())))
    if certificates := _of_kind(sources, "causes"):
        blocks["causes"] = causes_block(*next(iter(certificates.items())), next(iter(nations), None))
    if histories := _of_kind(sources, "histories"):
        blocks["states"] = states_block(*next(iter(histories.items())))
    if table := _table_block(sources, blocks):
        blocks["table"] = table
    return blocks


def _valuation_hint(sources: dict[str, Draft]) -> list[str]:
    """No file says what the interest is, or whether an amount is a pension or a sum assured."""
    for name, source in _of_kind(sources, "lives").items():
        if source.facts.get("by_dates"):
            return [
                "To value the amounts as yearly pensions (for sums assured, add `benefit: {kind: cover, term: 20}`):",
                f"solvency: {{interest: RATE, valuation: {{date: YYYY-MM-DD, source: {name}}}}}",
            ]
    return []


def _table_block(sources: dict[str, Draft], blocks: dict[str, Draft]) -> Draft | None:
    scales = _holding(sources, "improvements")
    if portfolio := blocks.get("portfolio"):
        if name := portfolio.facts.get("table"):
            rated_by = portfolio.facts["first_source"] if portfolio.facts["has_deaths"] else None
            return standard_table_block(name, sources[name], scales, rated_by)
        if "models" in portfolio.settings:
            return Draft(
                {"model": "gompertz"} | ({"projection": {"scale": next(iter(scales))}} if scales else {})
            )
    elif "population" in blocks and blocks["population"].facts.get("closable"):
        return Draft({"model": "lee_carter"})
    elif not blocks and (tables := _holding(sources, "rates") or _of_kind(sources, "table")):
        name = min(tables, key=lambda name: name in scales)
        return standard_table_block(name, tables[name], {} if name in scales else scales, None)
    return None
