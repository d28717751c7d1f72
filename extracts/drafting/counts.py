"""The source that reads some files of registry counts."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.counts import KEYS, Measure, PopulationSource
from ..figures.headings import squeezed
from ..questions import read_each
from ..sources.count_cells import Assembly
from ..sources.counts import CountsRead, age_key, read_counts
from .drafts import CHECK, Draft, Found


def counts_source(files: list[Found]) -> Draft:
    """The fact `cells` has the deaths and exposure, if they can be read."""
    draft = Draft({"kind": "population"})
    held: list[Measure] = [measure for measure in KEYS if any(measure in file.measures for file in files)]
    chosen: list[Measure] = [measure for measure in held if measure != "population" or "exposure" not in held]
    del chosen[2:]
    for measure in chosen:
        _list_files(draft, KEYS[measure], [file for file in files if measure in file.measures])
    if spare := [file.name for file in files if not set(file.measures) & set(chosen)]:
        advice = "Not needed" if chosen else "Put each under deaths, exposures or population"
        draft.comments.append(f"{advice}: {', '.join(spare)}.")
    if len(chosen) < 2:
        lacking = "exposures" if chosen == ["deaths"] else "deaths"
        draft.leave_open(f"there is no file of {lacking} to go with this.", f"{lacking}: FILE")
        return draft
    try:
        draft.facts["cells"] = _cells(draft, {file.name: file.path for file in files})
    except InputError as error:
        draft.refused(error)
    return draft


def _list_files(draft: Draft, key: str, files: list[Found]) -> None:
    entries = []
    for file in files:
        own = file.draft.facts | ({"format": {"sheet": file.sheet}} if file.sheet else {})
        entries.append({"path": file.name, **own} if own else file.name)
    draft.settings[key] = entries if len(entries) > 1 else entries[0]
    if any(isinstance(entry, dict) for entry in entries):
        draft.remarks[key] = f"{CHECK}: the keys beside each path are from its title, name or sheets."


def _cells(draft: Draft, paths: dict[str, Path]) -> pl.DataFrame:
    source = PopulationSource.model_validate(draft.settings)

    def read(measure: Measure) -> list[CountsRead]:
        return read_each(
            lambda file: read_counts(paths[str(file.path)], str(file.path), measure, file),
            source.files(measure),
        )

    files = [file for of_measure in read_each(read, source.measures) for file in of_measure]
    populations = [file for file in files if file.measure == "population" and not file.hmd]
    meanwhile = _date_populations(draft, populations) if populations else {}
    conversion = PopulationSource.model_validate(draft.settings | meanwhile).conversion
    _ask_what_ages_mean(draft, files, conversion.population_date)
    cells = Assembly("drafted", files, conversion).cells
    deaths = cells.group_by("age").agg(pl.col("deaths").sum(), pl.col("width").max()).sort("age").tail(2)
    last = deaths.row(-1, named=True)
    if last["width"] == 1 and last["age"] >= 85 and last["deaths"] > 1.1 * deaths["deaths"][0]:
        draft.guess("open_age", last["age"], "this last age has more deaths than the one before it.")
        return cells.with_columns(width=pl.when(pl.col("age") < last["age"]).then("width"))
    return cells


def _ask_what_ages_mean(draft: Draft, files: list[CountsRead], population_date: str | None) -> None:
    for file in files:
        key = age_key(file.measure, population_date or file.counted_at)
        if file.speaks_of_birth and key:
            draft.leave_open(
                f"{file.name} says that it is by year of birth. Is an age the calendar year minus the year of birth?",
                f"{key}: reached_in_year",
            )


def _date_populations(draft: Draft, files: list[CountsRead]) -> dict[str, str]:
    """Guess or ask when the population was counted. Return what serves to draft the ages and years meanwhile."""
    fractions = set(pl.concat(file.rows["value"] % 1 for file in files).drop_nulls())
    if fractions == {0, 0.5}:
        draft.guess(
            "population_date", "mid_year", "the counts end in halves, as the mean of two counts does."
        )
    elif all("demopjan" in squeezed(file.name) for file in files):
        draft.guess("population_date", "start_of_year", "Eurostat's demo_pjan counts on 1 January.")
    elif not all(file.counted_at or file.rows["side"].count() for file in files):
        question = (
            "was the population counted at start_of_year, mid_year (also for an average) or end_of_year?"
        )
        draft.leave_open(question, "population_date: ...")
        return {"population_date": "mid_year"}
    return {}
