"""Counts and deaths by cause, as statistical offices publish them and as studies relabel them."""

import json

import polars as pl
import pytest

from graduant.actuarial.causes.codes import CauseGroups, icd10
from graduant.actuarial.errors import InputError
from graduant.config.causes import CausesSource, preset
from graduant.config.counts import PopulationSource
from graduant.config.quality import Quality
from graduant.expectations.checking import check
from graduant.expectations.counts import with_measures, with_yearly_measures
from graduant.extracts.files.tabular import read_table
from graduant.extracts.questions import read_each
from graduant.extracts.sources.causes import read_causes
from graduant.extracts.sources.count_cells import Assembly
from graduant.extracts.sources.counts import read_counts

from .published import (
    AGES,
    GRID,
    WHO_STARTS,
    YEARS,
    deaths,
    jsonstat,
    jsonstat_bundle,
    pcaxis,
    population,
    sdmx_in_one_cell,
    sdmx_with_labels,
    text,
    who,
    wonder,
)

SEX = {"men": "male", "women": "female"}
EXPECTED = sorted((SEX[s], a, y, deaths(s, a, y), population(s, a, y)) for s, a, y in GRID)
MEAN = "Mean population by age"


@pytest.fixture
def assemble(tmp_path):
    def build(a, b=None, **settings):
        for name, content in (("a", a), ("b", b or a)):
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        files = {"deaths": "a", "population": "b"} if b else {"path": "a"}
        source = PopulationSource(kind="population", **files | settings)

        def read(measure):
            (file,) = source.files(measure)
            return read_counts(tmp_path / file.path, file.path, measure, file, source.conversion)

        return Assembly("s", read_each(read, source.measures), source.conversion)

    return build


def figures(assembly):
    return assembly.cells.select("sex", "age", "year", "deaths", "exposure").rows()


def long(figure, title="", header="sex,age,year,value", grid=GRID):
    return f"{title}\n{header}\n" + text([[*cell, figure(*cell)] for cell in grid])


def with_keys(content):
    """The same PC-Axis file with each row under its codes and labels, and the last row first."""
    head, _, data = content.rpartition("DATA=\n")
    keys = [f'"{code}","{age} år",' for code in "12" for age in AGES]
    rows = [key + line for key, line in zip(keys, data.strip(";\n").split("\n"), strict=True)]
    return head + 'KEYS("kön")=CODES;\nKEYS("ålder")=VALUES;\nDATA=\n' + "\n".join(rows[::-1]) + ";"


AA = {"where": {"geo": "AA"}}
PUBLISHED = {
    "PC-Axis": (pcaxis(deaths).encode("cp1252"), pcaxis(population, MEAN).encode("utf-8-sig"), {}),
    "PC-Axis with keys": (with_keys(pcaxis(deaths)), pcaxis(population, MEAN).replace("\n", "\r\n"), {}),
    "JSON-stat": (json.dumps(jsonstat(deaths)), json.dumps(jsonstat(population, MEAN), indent=1), AA),
    "JSON-stat 1": (jsonstat_bundle(deaths), jsonstat_bundle(population, MEAN), AA),
    "SDMX with labels": (sdmx_with_labels(deaths), sdmx_with_labels(population, MEAN), AA),
    "SDMX in one cell": (
        sdmx_in_one_cell(deaths),
        sdmx_in_one_cell(population),
        AA | {"population_date": "mid_year"},
    ),
    "WONDER, as one file": (wonder(), None, {}),
    "WONDER, twice": (wonder(), wonder(), {}),
    "a row of units": (
        long(deaths, header="sex,age,year,deaths\n,years,,number"),
        long(lambda *cell: population(*cell) / 1000, MEAN, "sex,age,year,value\n,(years),,(thousands)"),
        {"population": {"path": "b", "multiplier": 1000}},
    ),
    "sexes under merged headings": (
        text(
            [["Age", "Year", "Deaths", "", "Exposure", ""], ["", "", "Men", "Women", "Men", "Women"]]
            + [[a, y, *(f(s, a, y) for f in (deaths, population) for s in SEX)] for a in AGES for y in YEARS]
        ),
        None,
        {},
    ),
    "labels of the study's": (
        long(deaths, header="Sukupuoli,age,year,value").replace(",60,", ",sixty,") + "men,61,2021 (part),5\n",
        long(population, MEAN).replace("women", "naispuolinen"),
        {"labels": {"age": {"Sixty": 60}, "year": {"2021 (part)": None}, "sex": {"naispuolinen": "female"}}},
    ),
}


@pytest.mark.parametrize("form", PUBLISHED)
def test_every_publisher_gives_the_same_cells(assemble, form):
    a, b, settings = PUBLISHED[form]
    built = assemble(a, b, **settings)
    assert figures(built) == [pytest.approx(row) for row in EXPECTED]
    assert not built.cautions and not any(file.cautions for file in built.files)


def test_wonders_code_for_infants_and_the_whos_brackets(assemble):
    ages = [("< 1 year", "1"), ("1-4 years", "1-4"), ("5+ years", "5+")]
    header = "Notes,Year,Sex,Ten-Year Age Groups,Ten-Year Age Groups Code,Deaths,Population"
    coded = text([[header], *(["", 2020, "Male", *age, 5, 900] for age in ages)])
    bracketed = text(
        [["Year,Sex,Age,Deaths,Exposure"], *([2020, "M", f"[{age}]", 5, 900] for age in (0, "1-4", "5+"))]
    )
    for built in (assemble(coded, columns={"age": "Ten-Year Age Groups Code"}), assemble(bracketed)):
        assert built.cells.select("age", "width", "deaths").rows() == [(0, 1, 5), (1, 4, 5), (5, None, 5)]


def test_pcaxis_symbols_and_rows_of_zeros(assemble):
    content = with_keys(pcaxis(lambda sex, age, year: {2018: '".."', 2019: '"-"'}.get(year, 7)))
    content = content.replace('"1","61 år",".." "-" 7\n', "")
    cells = assemble(content, long(population, MEAN)).cells.filter(sex="male")
    assert cells.filter(age=60)["deaths"].to_list() == [None, 0, 7]
    assert cells.filter(age=61)["deaths"].to_list() == [0, 0, 0]


@pytest.mark.parametrize("content", [pcaxis(deaths), with_keys(pcaxis(deaths)), jsonstat_bundle(deaths)])
def test_a_cube_cut_anywhere_is_refused(tmp_path, content):
    for end in range(40, len(content) - 2, 97):
        (tmp_path / "a").write_text(content[:end], encoding="utf-8")
        with pytest.raises(InputError, match="cut short"):
            read_table(tmp_path / "a", "a")


REFUSED = {
    "its labels make 180 cells, but it has 179": pcaxis(lambda *cell: "" if cell == GRID[4] else 1),
    "do not agree as JSON-stat requires": json.dumps(jsonstat(deaths) | {"size": [1, 2, 2, 29, 3]}),
    "not a JSON-stat dataset": '{"rows": []}',
    "its years are years of birth": long(deaths, header="sex,age,Year of birth,value"),
    "the label of 2020 is open-ended": long(deaths).replace(",2020,", ",2020+,"),
    "'value \\(thousands\\)' states a unit": long(deaths, header="sex,age,year,value\n,,,thousands"),
    "the column 'age' has '6O'.*labels": long(deaths).replace("men,60,2018", "men,6O,2018", 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubtful_file_is_refused(assemble, message):
    with pytest.raises(InputError, match=message):
        assemble(REFUSED[message], long(population, MEAN))


def test_all_of_a_sources_questions_come_at_once(assemble):
    rows = [[s == "men", a, y, region, kind, 5] for s, a, y in GRID for region in "NS" for kind in "xy"]
    divided = text([["sex", "age", "year", "region", "kind", "deaths (000s)"], *rows])
    with pytest.raises(InputError) as refusal:
        assemble(divided, "age,population\n60,100\n61,90\n")
    asked = [
        "states a unit",
        "`where: {region",
        "`where: {kind",
        "sex_codes",
        "which sex",
        "which year",
        "when it",
    ]
    assert [question for question in asked if question not in str(refusal.value)] == []


def test_what_a_file_states_against_the_reading_is_pointed_out(assemble):
    built = assemble(
        pcaxis(deaths, "Deaths by year of birth", units="1000 persons"),
        long(population, "Population on 31 December"),
        population_date="mid_year",
    )
    cautions = " ".join([*built.cautions, *built.files[0].cautions])
    for said in ("counted at end_of_year", "'1000 persons'", "death_age: reached_in_year"):
        assert said in cautions


def test_an_open_group_without_an_age_starts_where_each_years_ages_end(assemble):
    ends = {2018: 85, 2019: 88}

    def eurostat(size):
        rows = [
            ["M", f"Y{age}", year, size if age < end else ":"] for year, end in ends.items() for age in AGES
        ]
        return text([["sex,age,TIME_PERIOD,OBS_VALUE"], *rows, *(["M", "Y_OPEN", y, 9 * size] for y in ends)])

    cells = assemble(eurostat(10), eurostat(500), population_date="mid_year").cells
    assert cells.filter(pl.col("width").is_null()).select("year", "age", "deaths").rows() == [
        (2018, 85, 90),
        (2019, 88, 90),
    ]
    assert cells.height == 26 + 29 and not cells["deaths"].has_nulls()


def test_ages_in_fives_are_the_first_ages_of_groups(assemble):
    grid = [("men", age, 2020) for age in (0, 1, 5, 10, 15, 20)]
    cells = assemble(long(lambda *_: 1, grid=grid), long(population, MEAN, grid=grid), open_age=20).cells
    assert cells["width"].to_list() == [1, 4, 5, 5, 5, None]


@pytest.mark.parametrize(
    ("date", "counts", "exposure"),
    [("mid_year", [50, 100, 80, 60], [100, 90, 100]), ("start_of_year", [0, 100, 80, 60], [100, 80, 60])],
)
def test_a_population_by_year_of_birth_moves_to_age_last_birthday(assemble, date, counts, exposure):
    ages = {"0": 0, "1": 1, "2": 2, "3+": 3}
    grid = [("men", age, year) for age in ages for year in (2019, 2020)]
    people = long(lambda sex, age, year: counts[ages[age]], grid=grid)
    built = assemble(
        long(lambda *_: 1, grid=grid), people, population_date=date, population_age="reached_in_year"
    )
    assert built.cells.filter(year=2019)["exposure"].to_list() == exposure


def breaks(assembly, first_year=2010):
    cells = with_measures(assembly.cells).with_columns(in_study=pl.col("year") >= first_year)
    checked = check("counts", with_yearly_measures(cells), Quality(), key=["year"], scope="in_study")
    return set(checked.failures.filter(pl.col("rule").str.contains("break")).select("rule", "year").rows())


def test_a_break_in_all_ages_at_once_is_found_in_its_year(assemble):
    grid = [("men", age, year) for age in range(40, 70) for year in range(2010, 2020)]

    def counts(covered, registered):
        def alive(sex, age, year):
            return 200_000 * 0.99**age * 1.01 ** (year - 2010) * (covered if year < 2014 else 1)

        def dead(sex, age, year):
            return alive(sex, age, year) * 0.01 * (registered if year == 2019 else 1)

        return assemble(long(dead, grid=grid), long(alive, MEAN, grid=grid))

    assert breaks(counts(1, 1)) == set()
    assert breaks(counts(0.93, 0.75)) == {("no_break_in_exposure", 2014), ("no_break_in_rates", 2019)}
    assert breaks(counts(0.93, 1), first_year=2014) == set()


FINE = dict.fromkeys(WHO_STARTS, 2)
COARSE = dict.fromkeys([0, 1, *range(5, 80, 10)], 3)
WHO_DEATHS = who(
    "Deaths",
    [
        ([9001, "", "", 1990, "09B", "B00", 1, "07"], {age: 2 * count for age, count in COARSE.items()}),
        ([9001, "", "", 1990, "09B", "B01", 1, "07"], COARSE),
        ([9001, "", "", 2010, "104", "AAA", 1, "00"], FINE),
        ([9001, "", "", 2010, "104", "A000", 1, "00"], FINE),
        ([9001, "", "", 2010, "104", "A000", 9, "00"], FINE),
        ([9002, "", "", 2010, "104", "AAA", 1, "00"], FINE),
    ],
)


def test_the_whos_age_formats(assemble):
    people = who(
        "Pop",
        [
            ([9001, "", "", year, 1, "02"], dict.fromkeys([0, 1, *range(5, 90, 5)], 1000))
            for year in (1990, 2010)
        ],
    )
    built = assemble(WHO_DEATHS, people, deaths={"path": "a", "where": {"Country": 9001, "Cause": "AAA"}})
    old = built.cells.filter(pl.col("age") >= 65).select("year", "age", "width", "deaths", "exposure")
    assert old.filter(year=1990).rows() == [(1990, 65, 10, 6, 2000), (1990, 75, None, 6, 3000)]
    assert old.filter(year=2010).row(-1) == (2010, 85, None, 6, 1000)
    with pytest.raises(InputError, match=r"(?s)where: \{Country.*where: \{Cause: 'AAA'\}"):
        assemble(WHO_DEATHS, people)
    with pytest.raises(InputError, match="row 2: its `Frmat`"):
        assemble(WHO_DEATHS, people.replace(",02,", ",07,"), where={"Country": 9001})


@pytest.fixture
def causes(tmp_path):
    def read(content, ages=None, **settings):
        (tmp_path / "c").write_text(content, encoding="utf-8")
        source = CausesSource(kind="causes", path="c", **settings)
        return read_causes(tmp_path / "c", "c", source, {}, ages=ages, by_icd=True)[0]

    return read


def test_the_whos_older_lists_do_not_pass_for_icd10(causes):
    rows = causes(WHO_DEATHS, where={"Country": 9001}).filter(span="group")
    by_code = rows.group_by("year", "code").agg(pl.sum("deaths"), pl.len()).sort("year", "code")
    assert by_code.rows() == [
        (1990, None, 60, 10),
        (1990, "09B/B01", 30, 10),
        (2010, None, 48, 24),
        (2010, "A000", 48, 24),
    ]
    assert icd10("09B/B01") is None


def test_headers_by_first_age_leave_out_the_groups_that_a_year_does_not_use(causes):
    content = (
        "year,cause,d0,d1,d5,d10,d15,d20p,d20,d25p\n2018,I21,1,2,3,4,5,6,.,.\n2019,I21,1,2,3,4,5,6,4,2\n"
    )
    rows = causes(content)
    assert rows.filter(year=2018)["width"].to_list() == [1, 4, 5, 5, 5, None]
    assert rows.filter(year=2019).select("age", "width").rows()[-2:] == [(20, 5), (25, None)]


def test_codes_are_taken_before_their_names_and_other_ages_stop_nothing(causes):
    content = "Age,Cause of death,Cause of death Code,Deaths\ninfants,Fall,W19,1\n65-74,Fall,W19,2\n75+,Fall,W19,3\n"
    assert causes(content, ages=(65, 74)).select("age", "code").rows() == [(65, "W19"), (75, "W19")]
    with pytest.raises(InputError, match=r"labels: \{age: \{'infants'"):
        causes(content, ages=(0, 74))
    assert causes(content, labels={"age": {"infants": 0}})["age"].to_list() == [0, 65, 75]


@pytest.mark.parametrize(
    ("label", "group"),
    [
        ("Self-harm (*U03,X60-X84,Y87.0)", "external"),
        ("Assault (*U01-*U02,X85-Y09,Y87.1)", "external"),
        ("U01.1", "external"),
        ("Codes for special purposes (U00-U99)", "other"),
        ("U07.1", "other"),
    ],
)
def test_the_us_codes_for_terrorism_are_external_causes(label, group):
    assert CauseGroups(preset("cause_groups"), "other").groups_of(label, icd10(label)) == [group]
