"""Reference tables. In every frame, a null sex means both sexes, and a null year means every year."""

from __future__ import annotations

from ...actuarial.age_bases import MEAN_EXCESS
from ...config.reference import TableLayout, TableSource
from ...reports.sources.age_basis import age_basis_section, titled_basis
from ...reports.sources.reference import reference_section
from ...tasks.sources.age_basis import convert_to_exact_ages
from ...tasks.sources.reference import LoadedReference, check_reference, load_reference
from ...tasks.step import Stored
from ..engine.run import Run, once

_WORDS = {"rates": "death rates", "improvements": "an improvement scale", "selection": "selection factors"}


def reference_rates(run: Run, source: str, key: str) -> Stored:
    """sex, age (attained), year, duration (from 0; null if ultimate), mu and q, for `MortalityTable.from_frame`.

    The rates are for exact ages, whatever the source's `age_basis`.
    """
    rates = published_rates(run, source, key)
    basis = run.source(source, TableSource, key).age_basis
    if not MEAN_EXCESS[basis]:
        return rates
    return run.inline(convert_to_exact_ages, f"Put {source} on exact ages", rates=rates, age_basis=basis).rows


def published_rates(run: Run, source: str, key: str) -> Stored:
    """The same columns with the source's own ages."""
    return _holding("rates", run, source, key)


def reference_improvements(run: Run, source: str, key: str) -> Stored:
    """sex, age, year and improvement, where q(x, t) = q(x, t - 1) (1 - improvement(x, t))."""
    return _holding("improvements", run, source, key)


def reference_selection(run: Run, source: str, key: str) -> Stored:
    """sex, age (attained; null for all ages), duration (from 0) and the factor on q."""
    return _holding("selection", run, source, key)


def _holding(kind: str, run: Run, source: str, key: str) -> Stored:
    loaded = reference_table(run, source, key)
    if (held := loaded.summary.json()["kind"]) != kind:
        raise run.refuse(
            key,
            f"the source {source} holds {_WORDS[held]}, but this needs {_WORDS[kind]}. Name another source, or "
            "correct its `holds`.",
        )
    return loaded.rows


@once
def reference_table(run: Run, source: str, key: str) -> LoadedReference:
    """Read, check and report a source of kind `table`, whatever it holds."""
    parts = run.source(source, TableSource, key).parts
    inputs = [(file, part.layout(TableLayout)) for part in parts for file in run.files(part.path)]
    loaded = run.step(load_reference, f"Load {source}", inputs=inputs)
    run.section(
        reference_section,
        f"Report on {source}",
        source=source,
        rows=loaded.rows,
        summary=loaded.summary,
    )
    quality = run.study.quality.of("reference", source)
    checked = run.step(check_reference, f"Check {source}", rows=loaded.rows, quality=quality, source=source)
    run.gate(checked, f"the reference table {source}")
    _report_age_basis(run, source, loaded)
    return loaded


def _report_age_basis(run: Run, source: str, loaded: LoadedReference) -> None:
    settings = run.source(source, TableSource)
    summary = loaded.summary.json()
    stated = settings.age_basis if "age_basis" in settings.model_fields_set else None
    titled = titled_basis([file["title"] or "" for file in summary["files"]])
    if summary["kind"] == "rates" and (stated or titled):
        label = f"Report on the age basis of {source}"
        run.section(age_basis_section, label, source=source, stated=stated, titled=titled)
