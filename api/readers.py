"""Read a file as a study would, through the same readers and quality rules, and keep nothing."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ..actuarial.errors import GateError, InputError
from ..actuarial.experience import Experience
from ..actuarial.lives import Lives
from ..actuarial.table import MortalityTable
from ..config.lives import Observation
from ..config.loading import StudyFile
from ..flows.engine.executors import Executor
from ..flows.engine.ledger import Watcher
from ..flows.engine.run import Run
from ..flows.sources.counts import counts_exposure
from ..flows.sources.lives import lives_preflight, portfolio_lives
from ..flows.sources.reference import reference_rates
from ..flows.study import Request, opened
from ..reports.layout.blocks import by_stake
from ..tasks.step import Stored
from ..warehouse.home import Home
from .result import of_sex
from .settings import PathLike, plain

_SOURCE = "file"


def read_table(
    path: PathLike, *, sex: str | None = None, quality: Mapping[str, Any] | None = None, **keys: Any
) -> MortalityTable:
    """A published table, from XTbML, CSV, a workbook or Parquet. Its rates are put on exact ages.

    Args:
        path: The file.
        sex: The sex to take, if the file has both; or that of a file that does not say.
        quality: Changes to the quality rules and waivers, as in a study.
        **keys: Other keys of a source of kind `table`, such as `age_basis`, `year` or `where`.

    Examples:
        >>> from graduant import api
        >>> study = api.write_example("pension-scheme", "scheme")
        >>> api.read_table("scheme/synthetic/standard.csv", sex="female")
        MortalityTable(standard, female, ages 20-120, every year)
    """
    settings = {
        "sources": {_SOURCE: {"kind": "table", "path": path, **keys}},
        "table": {"reference": _SOURCE},
    }
    rows = _read(
        "read_table", settings, quality, lambda run: reference_rates(run, _SOURCE, "table.reference")
    )
    return MortalityTable.from_frame(of_sex(rows, sex, str(path)), name=Path(path).stem)


def read_counts(
    path: PathLike | None = None,
    exposures: PathLike | None = None,
    *,
    sex: str | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    quality: Mapping[str, Any] | None = None,
    **keys: Any,
) -> Experience:
    """A registry's deaths and exposure by age and year, for one sex.

    Args:
        path: A file with both, or the file of deaths.
        exposures: The file of exposures, if they are apart.
        sex: `male`, `female` or `total`; needed if the files have more than one.
        ages: The first and last age; by default all.
        years: The first and last year; by default all.
        quality: Changes to the quality rules and waivers, as in a study.
        **keys: Other keys of a source of kind `population`, such as `deaths`, `population` or `columns`.

    Examples:
        >>> from graduant import api
        >>> study = api.write_example("national-table", "nation")
        >>> files = "nation/synthetic/Deaths_1x1.txt", "nation/synthetic/Exposures_1x1.txt"
        >>> api.read_counts(*files, sex="male", ages=(60, 89), years=(2000, 2019)).deaths.shape
        (30, 20)
    """
    apart = exposures is not None or {"population", "rates"} & set(keys)
    files = {"deaths" if apart else "path": path, "exposures": exposures}
    source = {"kind": "population"} | {key: file for key, file in files.items() if file is not None} | keys
    scope = {"source": _SOURCE, "sexes": sex and [sex], "ages": ages, "years": years}
    block = {key: value for key, value in scope.items() if value is not None}

    def cells(run: Run) -> Stored:
        chosen = run.study.population
        assert chosen
        return counts_exposure(
            run,
            _SOURCE,
            "population.source",
            sexes=[sex] if sex else None,
            ages=chosen.ages,
            years=chosen.years,
        )

    rows = _read("read_counts", {"sources": {_SOURCE: source}, "population": block}, quality, cells)
    return Experience.from_frame(of_sex(rows, sex, str(path or "The source")))


def read_records(
    path: PathLike, *, columns: Mapping[str, str], quality: Mapping[str, Any] | None = None, **keys: Any
) -> Lives:
    """Individual records as lives: checked, deduplicated and observed. A warning says what was quarantined.

    Args:
        path: The extract.
        columns: The header of each field. `graduant init` drafts this and the other keys.
        quality: Changes to the quality rules and waivers, as in a study.
        **keys: Other keys of a source of kind `lives`, such as `died`, `factors` and `extract_date`; and those of
            `portfolio` that say what is observed, such as `period` and `ages`.

    Examples:
        >>> from graduant import api
        >>> study = api.write_example("pension-scheme", "scheme")
        >>> dates = {"birth_date": "Born", "entry_date": "Commenced", "death_date": "Died"}
        >>> lives = api.read_records(
        ...     "scheme/synthetic/members.csv",
        ...     columns={"id": "Member", "sex": "Sex", "amount": "Pension", **dates},
        ...     extract_date="2024-12-31",
        ...     period=("2015-01-01", "2024-12-31"),
        ... )
        >>> lives.years
        (2015, 2024)
    """
    observing = {key: keys.pop(key) for key in Observation.model_fields if key in keys}
    settings = {
        "sources": {_SOURCE: {"kind": "lives", "path": path, "columns": columns, **keys}},
        "portfolio": observing | {"source": _SOURCE},
    }

    def spells(run: Run) -> Stored:
        lives_preflight(run)
        return portfolio_lives(run).spells

    return Lives.from_frame(_read("read_records", settings, quality, spells))


def _read(
    reader: str, settings: dict[str, Any], quality: Mapping[str, Any] | None, rows_of: Callable[[Run], Stored]
) -> pl.DataFrame:
    """Run the first steps of a study in a home that is then deleted. What its report would stress is a warning."""
    # Paths are relative to a study file, and messages name it. The function stands in for one.
    study = StudyFile(Path(reader), plain({"name": reader, "quality": quality or {}, **settings}))
    request = Request(study, reader)
    request.validate()
    with (
        tempfile.TemporaryDirectory(prefix="graduant-") as folder,
        opened(request, Home(Path(folder), create=True), Executor(), Watcher()) as run,
    ):
        try:
            rows = rows_of(run).frame()
        except GateError as stop:
            raise GateError(f"{stop} For a report of the rows, run `graduant check` on a study.") from None
        notes = _notes(run)
    if rows.is_empty():
        raise InputError(f"{reader}: nothing is left to read. Widen the ages or the period.")
    for note in notes:
        # A source's key is an argument here.
        warnings.warn(note.replace(f"sources.{_SOURCE}.", ""), stacklevel=3)
    return rows


def _notes(run: Run) -> list[str]:
    run.ledger.threads.settle()
    assert run.findings
    notes = [*run.inputs.record.attention, *by_stake(run.findings.by_chapter().values())]
    # The report stresses a quarantine only if it is large, but here there is no report to look it up in.
    for part in run.findings.exports.get("quarantine.csv", {}).values():
        counts = part.frame().group_by("reason", maintain_order=True).agg(pl.len(), pl.col("row").min())
        notes += [
            f"Quarantined {count:,} of the rows, first row {row}: {reason}"
            for reason, count, row in counts.rows()
        ]
    return notes
