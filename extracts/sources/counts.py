"""One file of deaths, exposures, population counts or rates."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import TypedDict

import polars as pl

from ...actuarial.errors import InputError
from ...config.counts import KEYS, Conversion, CountsLayout, Measure
from ..columns.sexes import sex_named_in
from ..figures.arrangement import Arrangement, Wanted, arrange
from ..figures.choosing import only
from ..figures.headings import count_day, title
from ..figures.hmd import HmdTitle, hmd_title
from ..figures.labels import SCHEMA, UNNAMED_OPEN_GROUP
from ..figures.reader import Figures, constants_of, open_figures, read_figures
from ..figures.statements import count_date, heads_years_of_birth, speaks_of_birth
from ..files.publishers import WONDER
from ..files.table import TextTable
from ..questions import Questions

WORDS = {
    "deaths": "deaths",
    "exposure": "exposures",
    "population": "population counts",
    "rate": "death rates",
}
_COUNTRY_COLUMNS = ("country", "geo", "popname", "location", "country code", "iso3", "area")


@dataclass(frozen=True)
class CountsRead:
    """`rows` has file, row, sex (male, female or total), age, width, year, side and value."""

    name: str
    measure: Measure
    rows: pl.DataFrame
    hmd: HmdTitle | None
    places: dict[str, str]
    """By column, the one country that the file names there."""
    notes: list[str]
    cautions: list[str]
    """Doubts about the reading, for the report's first page."""
    counted_at: str | None
    """The `population_date` that the file states, outside its labels."""
    speaks_of_birth: bool
    """Its title or headings say that it is by year of birth."""
    unread: UnreadAges | None


class UnreadAges(TypedDict):
    """A label that could not be read stops, with `refusal`, only a study of the `ages` that it could stand for."""

    refusal: str
    ages: list[int]


def read_counts(
    path: Path, name: str, measure: Measure, layout: CountsLayout, conversion: Conversion | None = None
) -> CountsRead:
    """With a study's `conversion`, what that leaves open is asked together with the file's other questions, and
    labels of ages that cannot be read are left for the study's own ages to judge."""
    mapping = layout.columns.model_dump(exclude_none=True)
    table = open_figures(path, name, layout, mapping)
    if hmd := hmd_title(table):
        _check_title(name, hmd, measure)
    wanted = _wanted(table, measure, layout, hmd)
    notes = len(table.notes)
    arranged = arrange(table, layout, wanted)
    constants = constants_of(table, arranged)
    statements = [title(table), *constants.values(), *map(str, arranged.figures)]
    counted_at = ("start_of_year" if hmd else count_date(statements)) if measure == "population" else None
    figures = Figures(pl.DataFrame(schema=SCHEMA))
    questions = Questions()
    with questions.collecting():
        figures = read_figures(table, arranged, layout, wanted)
    if figures.unread and conversion is None:
        questions.add(figures.unread[0].refusal)
    for question in _labels_lacking(table, arranged, layout, hmd):
        questions.add(question)
    if measure == "population" and conversion and not (conversion.population_date or counted_at):
        _ask_when_counted(table, arranged, questions)
    questions.refuse()
    rows = _with_year(table, _with_sex(table, figures.rows, layout, hmd), layout)
    rows = _with_open_group(table, rows, layout.open_age, hmd)
    if hmd:
        del table.notes[notes:]
        _check_whole(table, rows)
    elif table.ends_mid_line:
        table.note("The last line has no line ending. If the file was cut short, its last figure is wrong.")
    if not rows.filter(pl.col("age") >= 0)["value"].count():
        raise InputError(f"{name}: holds no {WORDS[measure]} by age. Check the file.")
    by_birth = not hmd and any(map(speaks_of_birth, statements))
    if conversion and by_birth:
        _doubt_ages(table, measure, conversion, counted_at)
    return CountsRead(
        name=name,
        measure=measure,
        rows=rows.drop("duration").with_columns(file=pl.lit(name)),
        hmd=hmd,
        places={column: text for column, text in constants.items() if column in _COUNTRY_COLUMNS},
        notes=table.notes,
        cautions=table.cautions,
        counted_at=counted_at,
        speaks_of_birth=by_birth,
        unread=_unread_ages(table, figures),
    )


def _wanted(table: TextTable, measure: Measure, layout: CountsLayout, hmd: HmdTitle | None) -> Wanted:
    # Deaths by Lexis triangle have two cohorts in each cell.
    sum_over = layout.sum_over or ["Cohort"] * bool(hmd and table.has("Cohort"))
    # Its population is the mid-year one, which is the exposure.
    fields = [measure, "population"] if measure == "exposure" and table.publisher == WONDER else [measure]
    rivals = [] if hmd else [other for other in KEYS if other not in fields]
    mapping = layout.columns.model_dump(exclude_none=True)
    return Wanted(WORDS[measure], fields, measure, mapping, counts=True, sum_over=sum_over, rivals=rivals)


def _unread_ages(table: TextTable, figures: Figures) -> UnreadAges | None:
    if not figures.unread:
        return None
    table.caution(figures.left_out)
    return {"refusal": figures.unread[0].refusal, "ages": figures.uncovered_ages}


def _labels_lacking(
    table: TextTable, arranged: Arrangement, layout: CountsLayout, hmd: HmdTitle | None
) -> list[str]:
    """The questions about the sex and the years that the headings alone raise."""
    questions = []
    if not (arranged.has("sex") or layout.sex or (hmd.sex if hmd else stated_sex(table))):
        questions.append(_which_sex(table))
    if not arranged.has("year") and layout.year is None:
        questions.append(_which_year(table))
    headed_as_birth = arranged.has("year") and heads_years_of_birth(arranged.headings_of("year"))
    if layout.year_basis == "birth" or (headed_as_birth and not layout.year_basis):
        questions.append(
            f"{table.name}: its years are years of birth, but counts must be by calendar year. Download them by "
            "year of death or of the count; if these are calendar years after all, set `year_basis: calendar`."
        )
    return questions


def _which_sex(table: TextTable) -> str:
    return (
        f"{table.name}: does not say which sex it counts. Name the column under `columns.sex`, or give the "
        "file as {path: ..., sex: male}, or with `sex: total` if it counts both together."
    )


def _which_year(table: TextTable) -> str:
    return (
        f"{table.name}: does not say which year it counts. Name the column under `columns.year`, or give "
        "the file as {path: ..., year: 2020}."
    )


def when_counted(name: str, fault: str) -> str:
    return (
        f"{name}: the population {fault}. Set `population_date` to the one that holds: start_of_year, mid_year "
        "(also for a year's average) or end_of_year."
    )


def _ask_when_counted(table: TextTable, arranged: Arrangement, questions: Questions) -> None:
    labels = [column.subject for column in arranged.figures]
    for column in arranged.axes["year"]:
        labels += table.frame.select(pl.col(column.name).drop_nulls().head(1)).collect().to_series().to_list()
    if not any(map(count_day, labels)):
        questions.add(when_counted(table.name, "does not say when it was counted"))


def age_key(measure: Measure, counted_at: str | None) -> str | None:
    """The setting that defines a measure's ages. On 31 December, both definitions agree."""
    if measure == "population":
        return None if counted_at == "end_of_year" else "population_age"
    return "death_age" if measure == "deaths" else None


def _doubt_ages(table: TextTable, measure: Measure, conversion: Conversion, counted_at: str | None) -> None:
    """Of a file that says that it is by year of birth."""
    key = age_key(measure, conversion.population_date or counted_at)
    if getattr(conversion, key) == "reached_in_year" if key else measure == "population":
        return
    fix = f"set `{key}: reached_in_year`" if key else "give it under `population`, with `population_age`"
    table.caution(
        "It says that it is by year of birth, but its ages were read as ages last birthday, which can move every "
        f"rate by 5%. If an age is the calendar year minus the year of birth, {fix}."
    )


def _with_open_group(
    table: TextTable, rows: pl.DataFrame, open_age: int | None, hmd: HmdTitle | None
) -> pl.DataFrame:
    if (rows["age"] == UNNAMED_OPEN_GROUP).any():
        rows = _with_open_group_placed(table, rows)
        if open_age is None or rows.filter(pl.col("width").is_null(), pl.col("age") - open_age <= 1).height:
            return rows
    # The Human Mortality Database's life tables write the open group without a plus sign.
    if hmd and rows["age"].max() == 110:
        open_age = open_age or 110
    if open_age is None:
        return rows
    if rows["age"].max() != open_age:
        raise InputError(
            f"{table.name}: `open_age` is {open_age}, but the file's highest age is {rows['age'].max()}. Correct it."
        )
    return rows.with_columns(width=pl.when(pl.col("age") != open_age).then("width"))


def _with_open_group_placed(table: TextTable, rows: pl.DataFrame) -> pl.DataFrame:
    """Eurostat's Y_OPEN starts where the other ages of its sex and year end."""
    age = pl.col("age")
    known = pl.col("value").is_not_null()
    line = ["sex", "year", "side"]
    end = (age + pl.col("width")).filter(known & (age >= 0)).max().over(line)
    has_open_group = (known & pl.col("width").is_null()).any().over(line)
    is_unnamed = age == UNNAMED_OPEN_GROUP
    rows = rows.with_columns(start=pl.when(~has_open_group).then(end))
    rows = rows.filter(~is_unnamed | (known & pl.col("start").is_not_null()))
    # The single ages that it takes in are listed, but blank.
    rows = rows.filter(~(is_unnamed.any().over(line) & (age >= pl.col("start"))).fill_null(False))
    if starts := rows.filter(is_unnamed)["start"].unique().sort().to_list():
        table.note(
            f"The open group starts after the last age that has a figure, at {', '.join(map(str, starts))}."
        )
    return rows.with_columns(
        age=pl.when(is_unnamed).then("start").otherwise(age), width=pl.when(~is_unnamed).then("width")
    ).drop("start")


def _check_title(name: str, hmd: HmdTitle, measure: Measure) -> None:
    if hmd.by_cohort:
        raise InputError(f"{name}, line 1: holds figures by year of birth. Download the period file instead.")
    content = "rate" if hmd.content == "life table" else hmd.content
    if content != measure:
        fix = (
            f"Give it under `{KEYS[content]}`; if two files are swapped, swap them back."
            if content in KEYS
            else ""
        )
        raise InputError(
            f"{name}, line 1: the title says that it holds {WORDS.get(content, content)}, but the study gives it "
            f"under `{KEYS[measure]}`. {fix or 'Name the right file.'}"
        )


def _check_whole(table: TextTable, rows: pl.DataFrame) -> None:
    """Every year of such a file ends in its open age group, and every figure has the same decimals."""
    last = rows.sort("row").row(-1, named=True)
    cells = table.frame.select(table.columns[-1]).tail(2).collect().to_series().fill_null("")
    decimals = [len(cell.partition(".")[2]) for cell in cells if cell != "."]
    clipped = table.ends_mid_line and table.delimiter == " " and decimals and decimals[-1] < decimals[0]
    if clipped or (last["width"] is not None and rows["width"].has_nulls()):
        raise InputError(
            f"{table.name}, line {last['row']}: the file is cut short, at age {last['age']} in {last['year']}. "
            "Download it again."
        )


def stated_sex(table: TextTable) -> str | None:
    """The one sex that the title, the sheet or the file's name spells out."""
    texts = (title(table), table.sheet or "", PurePath(table.name).name)
    return next((sex for text in texts if (sex := sex_named_in(text)) in ("male", "female")), None)


def _with_sex(
    table: TextTable, rows: pl.DataFrame, layout: CountsLayout, hmd: HmdTitle | None
) -> pl.DataFrame:
    if rows["sex"].count():
        return only(table.name, rows.drop_nulls("sex"), "sex", layout.sex)
    stated = hmd.sex if hmd else stated_sex(table)
    if layout.sex and stated not in (None, layout.sex):
        raise InputError(
            f"{table.name}: the study gives it as {layout.sex}, but its title or name says {stated}. "
            "Correct `sex`, or name the other file."
        )
    if not (layout.sex or stated):
        raise InputError(_which_sex(table))
    if not layout.sex:
        table.note(f"Its title or name says that it counts {stated}s.")
    return rows.with_columns(sex=pl.lit(layout.sex or stated))


def _with_year(table: TextTable, rows: pl.DataFrame, layout: CountsLayout) -> pl.DataFrame:
    if rows["year"].count():
        return only(table.name, rows, "year", layout.year)
    if layout.year is None:
        raise InputError(_which_year(table))
    return rows.with_columns(year=pl.lit(layout.year, pl.Int64))


def check_one_country(files: list[CountsRead]) -> None:
    for number, file in enumerate(files):
        for other in files[:number]:
            pairs = [
                (other.places[c], text)
                for c, text in file.places.items()
                if other.places.get(c, text) != text
            ]
            if file.hmd and other.hmd and not file.hmd.of_same_country(other.hmd):
                pairs = [(other.hmd.country, file.hmd.country)]
            if pairs:
                raise InputError(
                    f"{other.name} is for {pairs[0][0]}, but {file.name} is for {pairs[0][1]}. "
                    "Give the files of one population in a source."
                )
