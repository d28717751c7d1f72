"""Draft a commented study from the files that it is to read."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import polars as pl

from ..extracts.drafting.drafts import CHECK, DECIDE, Draft, commented
from ..extracts.drafting.sources import draft_sources, recognise

FITTED_AGES, FITTED_YEARS = (50, 95), 50


def draft_study(files: list[Path], folder: Path) -> str:
    """A study, with paths relative to `folder`. Comments mark each guess, and each question left open."""
    paths = dict.fromkeys(file.absolute() for file in files)
    found = [part for path in paths for part in recognise(path, _relative(path, folder))]
    sources = draft_sources(found)

    def of(kind: str) -> dict[str, Draft]:
        return {name: source for name, source in sources.items() if source.settings["kind"] == kind}

    tables = {name: source for name, source in of("table").items() if source.facts.get("holds") == "rates"}
    blocks: dict[str, Draft] = {}
    if lives := of("lives"):
        blocks["portfolio"] = _portfolio(lives, tables)
    if nations := of("population"):
        blocks["population"] = _population(*next(iter(nations.items())))
    if certificates := of("causes"):
        blocks["causes"] = _causes(*next(iter(certificates.items())), next(iter(nations), None))
    if histories := of("histories"):
        blocks["states"] = _states(*next(iter(histories.items())))
    if lives:
        blocks["table"] = Draft({"model": "gompertz"})
    elif nations and blocks["population"].facts.get("closable"):
        blocks["table"] = Draft({"model": "lee_carter"})
    elif not blocks and (names := list(tables or of("table"))):
        blocks["table"] = Draft({"reference": names[0]})

    listed = Draft(
        dict(sources), comments=[line for file in found if not file.kind for line in file.draft.comments]
    )
    used = "\n".join(str(block.settings) for block in blocks.values())
    listed.remarks = {name: "No block uses this source yet." for name in sources if repr(name) not in used}
    parts = [Draft({"name": next(iter(sources), "study")}), Draft({"sources": listed})]
    parts += [Draft({name: block}) for name, block in blocks.items()]
    body = "\n\n".join("\n".join(part.lines()) for part in parts)
    advice = ["Drafted by `graduant init`. Paths are relative to this file."]
    advice += [f"Answer each line marked {DECIDE}: the files do not settle it."] * (f"# {DECIDE}:" in body)
    advice += [f"Confirm each line marked {CHECK}: it is a guess."] * (f"# {CHECK}:" in body)
    advice += ["Then `graduant check` reports on the data, and `graduant run` does the rest."]
    return "\n".join(line for text in advice for line in commented(text)) + f"\n{body}\n"


def _relative(path: Path, folder: Path) -> str:
    try:
        # The system follows a linked folder before it steps out of it with "..".
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def _portfolio(sources: dict[str, Draft], tables: dict[str, Draft]) -> Draft:
    # Records by dates and records by ages cannot be observed together.
    by_dates = any(source.facts["by_dates"] for source in sources.values())
    names = [name for name, source in sources.items() if source.facts["by_dates"] == by_dates]
    sexes = {sex for name in names for sex in sources[name].facts["sexes"]}
    block = Draft({"source": names if len(names) > 1 else names[0]})
    for name, table in tables.items():
        if not table.facts["dated"] and sexes <= set(table.facts["sexes"] or sexes):
            low, high = table.facts["ages"]
            block.guess("ages", [low, high - 1], f"the ages of the table {name}.")
            block.settings["reference"] = name
            break
    else:
        block.comments += ["To observe only some ages:", "ages: [60, 100]"]
    block.settings["models"] = {
        "gompertz": {"law": "gompertz"} | ({"level": "sex"} if len(sexes) > 1 else {})
    }
    if by_dates:
        block.comments += [
            "To observe only some days, as when early deaths are archived or late ones not reported:"
        ]
        block.comments += ["period: [2015-01-01, 2019-12-31]"]
    return block


def _population(name: str, source: Draft) -> Draft:
    block, cells = Draft({"source": name}), source.facts.get("cells")
    if cells is None:
        block.comments += [
            "Once the source can be read:",
            "ages: [50, 95]",
            "models: {lee_carter: {model: lee_carter}}",
        ]
        return block
    if cells["sex"].n_unique() == 1:
        block.settings["sexes"] = [cells["sex"][0]]
    single = cells.filter(pl.col("width") == 1)
    adult = single.filter(pl.col("age").is_between(*FITTED_AGES))
    fitted = adult if adult["age"].n_unique() >= 10 else single
    years = _last_whole_years(fitted) if fitted["age"].n_unique() >= 10 else []
    if len(years) < 10:
        block.comments.append(
            "A population model needs single ages and some ten whole years, so none is fitted."
        )
        return block
    ages: list[Any] = [fitted["age"].min(), fitted["age"].max()]
    held = f"the files have ages {cells['age'].min()} to {cells['age'].max()}"
    block.guess("ages", ages, f"{held}.")
    block.guess(
        "years", [years[0], years[-1]], f"the files have {cells['year'].min()} to {cells['year'].max()}."
    )
    block.settings["models"] = {"lee_carter": {"model": "lee_carter"}}
    if years[-1] >= 2020:
        block.remarks["years"] += " The pandemic years from 2020 bend a trend: end earlier, or set `weights`."
    block.facts["closable"] = ages[0] <= 80 and ages[1] >= 95
    return block


def _last_whole_years(cells: pl.DataFrame) -> list[int]:
    """The latest run of years in which every cell has deaths and exposure."""
    sound = (pl.col("deaths") >= 0) & (pl.col("exposure") > 0)
    whole = cells.filter(sound).group_by("year").len().filter(len=cells.n_unique(["sex", "age"]))
    years = sorted(whole["year"])[-FITTED_YEARS:]
    return [year for back, year in enumerate(reversed(years)) if year == years[-1] - back][::-1]


def _causes(name: str, source: Draft, nation: str | None) -> Draft:
    block = Draft({"source": name})
    if nation and not source.facts["exposed"]:
        block.settings["exposures"] = nation
    elif not source.facts["exposed"]:
        block.leave_open(
            "deaths by cause need exposures. Add a source of kind population.", "exposures: SOURCE"
        )
    if not source.facts["coded"]:
        question = "the causes are not ICD-10 codes. Say which labels make each group; * stands for any text."
        block.leave_open(question, 'groups: {cancer: ["*neoplasms*"], heart: ["*heart*"]}')
    return block


def _states(name: str, source: Draft) -> Draft:
    block, moves = Draft({"source": name}), source.facts["moves"]
    block.guess("states", source.facts["states"], "the file's codes. Lives start in the first.")
    if not source.facts["aged"]:
        block.guess("clock", "time", "the file gives no ages, so the clock is the time since entry.")
    counts = ", ".join(f"{count:,}" for count in moves.values())
    transitions = {f"{origin}_to_{target}": {"from": origin, "to": target} for origin, target in moves}
    block.guess("transitions", transitions, f"the moves in the file ({counts}). Delete any that is an error.")
    return block
