"""Registry counts: load, gate and cut to a study's cells."""

from __future__ import annotations

from collections.abc import Sequence

from ...actuarial.errors import InputError
from ...config.counts import CountsLayout, PopulationSource
from ...reports.sources.counts import counts_files_section, counts_section
from ...tasks.sources.counts import (
    CountsInput,
    CountsSummary,
    LoadedCounts,
    Range,
    build_exposure,
    check_counts,
    load_counts,
    sexes_behind,
)
from ...tasks.step import Stored
from ..engine.run import Run, once


@once
def _loaded(run: Run, source: str, key: str) -> LoadedCounts:
    settings = run.source(source, PopulationSource, key)
    inputs = [
        CountsInput(measure, file, entry.layout(CountsLayout))
        for measure in settings.measures
        for entry in settings.files(measure)
        for file in run.files(entry.path)
    ]
    loaded = run.step(
        load_counts, f"Load {source}", source=source, inputs=inputs, conversion=settings.conversion
    )
    run.section(
        counts_files_section,
        f"Report on the files of {source}",
        source=source,
        summary=loaded.summary,
        corrections=settings.corrections,
    )
    return loaded


def counts_held(run: Run, source: str, key: str) -> CountsSummary:
    """What the source holds, before any check."""
    return _loaded(run, source, key).summary.json()


def age_groups(run: Run, source: str, key: str) -> list[tuple[int, int | None]]:
    """The first age and the width of every age or group that the source has in any year. An open one has None."""
    return _loaded(run, source, key).cells.scan().select("age", "width").unique().collect().rows()


@once
def counts_exposure(
    run: Run,
    source: str,
    key: str,
    *,
    sexes: Sequence[str] | None = None,
    ages: Range = None,
    years: Range = None,
    export: bool = True,
) -> Stored:
    """The gated cells of the registry source that the dotted `key` names. None means all that the data has.

    A full grid with source, sex, age, width (null for an open group), year, deaths, exposure and kind (central
    or initial). Deaths or exposure are null only where the study waives or declares a missing cell.
    """
    loaded = _loaded(run, source, key)
    held = loaded.summary.json()
    block = key.partition(".")[0]
    for unread in held["unread"]:
        if any(ages is None or ages[0] <= age <= ages[1] for age in unread["ages"]):
            raise InputError(unread["refusal"])
    sexes = list(sexes or held["sexes"])
    needed = sexes_behind(sexes, held["sexes"])
    if absent := [sex for sex in needed if sex not in held["sexes"]]:
        only = "`total`, both sexes together" if held["sexes"] == ["total"] else f"{held['sexes'][0]}s"
        raise run.refuse(
            f"{block}.sexes",
            f"the source {source} has no {absent[0]}s ({held['coverage']}). Study only {only}.",
        )
    for axis, wanted, (low, high) in (("ages", ages, held["ages"]), ("years", years, held["years"])):
        if wanted and not low <= wanted[0] <= wanted[1] <= high:
            raise run.refuse(
                f"{block}.{axis}",
                f"{axis} {wanted[0]}-{wanted[1]} are needed, but the source {source} has {axis} {low}-{high} "
                f"({held['coverage']}). Choose {axis} within those; if a file ends early, download it again.",
            )
    scope = {"cells": loaded.cells, "ages": ages, "years": years}
    checked = run.step(
        check_counts, f"Check {source}", **scope, sexes=needed, quality=run.study.quality.of("counts", source)
    )
    run.export("flagged_cells.csv", checked.failures)
    run.gate(checked, f"the source {source}")
    exposure = run.step(build_exposure, f"Build the exposure of {source}", **scope, sexes=sexes).exposure
    if export:
        run.export("exposure.csv", exposure)
    run.section(counts_section, f"Report on the counts of {source}", source=source, exposure=exposure)
    return exposure
