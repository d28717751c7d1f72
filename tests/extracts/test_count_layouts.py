"""Every layout of the same counts gives the same cells."""

import io
import itertools

import polars as pl
import pytest
import xlsxwriter

from graduant.actuarial.errors import InputError
from graduant.config.counts import PopulationSource
from graduant.extracts.sources.count_cells import Assembly
from graduant.extracts.sources.counts import read_counts

SEXES, AGES, YEARS = ("female", "male"), ("60", "61", "62", "63+"), (2001, 2002, 2003)
GRID = list(itertools.product(SEXES, AGES, YEARS))
DEATHS = {cell: 100 + 7 * number for number, cell in enumerate(GRID)}
EXPOSURE = {cell: 12000.25 + 13 * number for number, cell in enumerate(GRID)}
EXPECTED = [
    (s, int(a[:2]), None if "+" in a else 1, y, DEATHS[s, a, y], EXPOSURE[s, a, y]) for s, a, y in GRID
]


def text(rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)


def long(values, header=("sex", "age", "year", "value")):
    return [header, *([*cell, values[cell]] for cell in GRID)]


def sexes_across(values):
    rows = [[y, a, *(values[s, a, y] for s in SEXES)] for y in YEARS for a in AGES]
    return [["Year", "Age", "Female", "Male", "Total"], *([*row, sum(row[2:])] for row in rows)]


def hmd(values, title):
    return f"Utopia, {title}, \tLast modified: 1 May 2020\n\n" + text(sexes_across(values), "    ")


def two_headers(values):
    rows = [["", "Women", "", "", "Men", "", ""], ["Age", *YEARS, *YEARS]]
    return rows + [[a, *(values[s, a, y] for s in SEXES for y in YEARS)] for a in AGES]


def workbook(rows):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        book.add_worksheet("Notes").write(0, 0, "Read me")
        sheet = book.add_worksheet("Data")
        for number, row in enumerate([["Table 1"], [], *rows]):
            sheet.write_row(number, 0, row)
    return buffer.getvalue()


def parquet(rows):
    buffer = io.BytesIO()
    pl.DataFrame(rows[1:], schema=list(rows[0]), orient="row").write_parquet(buffer)
    return buffer.getvalue()


LAYOUTS = {
    "long": lambda v: text(long(v)),
    "sexes across": lambda v: text(sexes_across(v)),
    "years across": lambda v: text(
        [["sex", "age", *YEARS], *([s, a, *(v[s, a, y] for y in YEARS)] for s in SEXES for a in AGES)]
    ),
    "ages across with a total": lambda v: text(
        [["sex", "year", "Total", *AGES]]
        + [[s, y, sum(v[s, a, y] for a in AGES), *(v[s, a, y] for a in AGES)] for s in SEXES for y in YEARS]
    ),
    "two header rows": lambda v: text(two_headers(v)),
    "a sex over every year": lambda v: text(
        [["", *(s for s in SEXES for _ in YEARS)], ["", *YEARS, *YEARS], *two_headers(v)[2:]]
    ),
    "Danish": lambda v: text(long(v, ("KØN", "ALDER", "TID", "value"))).replace("\nmale", "\nMænd"),
    "workbook": lambda v: workbook(two_headers(v)),
    "parquet": lambda v: parquet(long(v)),
    "title cut by commas": lambda v: (
        "Registry, Utopia, 2003, final\n" + text(sexes_across(v)) + "Source: us\n"
    ),
    "continental": lambda v: (
        text(long(v, ("Geschlecht", "Alter", "Jahr", "Anzahl")), ";")
        .replace(".", ",")
        .replace("female", "weiblich")
        .replace("male", "männlich")
        .replace("63+", "63 Jahre und mehr")
        .encode("cp1252")
    ),
    "eurostat": lambda v: text(
        [["geo", "sex", "age", "TIME_PERIOD", "OBS_VALUE", "OBS_FLAG"]]
        + [["UT", s[0].upper(), "Y_GE63" if "+" in a else f"Y{a}", y, v[s, a, y], ""] for s, a, y in GRID]
        + [
            ["UT", s, "Y_GE62", y, v[name, "62", y] + v[name, "63+", y], "p"]
            for s, name in zip("FM", SEXES, strict=True)
            for y in YEARS
        ]
    ),
    "eurostat's own tsv": lambda v: text(
        [["freq,sex,age,geo\\TIME_PERIOD", *(f"{y} " for y in YEARS)]]
        + [[f"A,{s[0]},Y{a},UT", *(f"{v[s, a, y]} ep" for y in YEARS)] for s in SEXES for a in AGES],
        "\t",
    ),
    "unnamed labels": lambda v: text(
        [["", "", *YEARS], *([s, a, *(v[s, a, y] for y in YEARS)] for s in SEXES for a in AGES), ["_____"]]
    ),
    "heading in each label": lambda v: text(
        [["Sex", "Age at time of death", "REF_DATE", "VALUE"]]
        + [[s, f"Age at time of death, {a} years", y, v[s, a, y]] for s, a, y in GRID],
        ";",
    ),
    "merged labels": lambda v: text(
        [["year", "age", "female", "male"]]
        + [[y if a == "60" else "", a, v["female", a, y], v["male", a, y]] for y in YEARS for a in AGES]
    ),
    "row names": lambda v: text([["", *long(v)[0]], *([n, *row] for n, row in enumerate(long(v)[1:], 1))]),
}


@pytest.fixture
def assemble(tmp_path):
    def build(files, **settings):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        source = PopulationSource(kind="population", **(settings or {"deaths": "a", "exposures": "b"}))
        read = [
            read_counts(tmp_path / file.path, file.path, measure, file)
            for measure in source.measures
            for file in source.files(measure)
        ]
        return Assembly("s", read, source.conversion)

    return build


def figures(assembly):
    return assembly.cells.select("sex", "age", "width", "year", "deaths", "exposure").rows()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_same_cells(assemble, layout):
    built = assemble({"a": LAYOUTS[layout](DEATHS), "b": LAYOUTS[layout](EXPOSURE)})
    assert figures(built) == EXPECTED
    assert built.cells.select(pl.max_horizontal("sexes_gap", "ages_gap").fill_null(0).max()).item() < 1e-9


@pytest.mark.parametrize(
    ("header", "settings"),
    [
        ([["age", "year", "deaths_female", "deaths_male", "Exposure (F)", "Exposure (M)"]], {}),
        ([["", "", "Deaths", "", "Exposure", ""], ["age", "year", "F", "M", "F", "M"]], {}),
        (
            [["a", "t", "n_f", "n_m", "v_f", "v_m"]],
            {"columns": {"age": "a", "year": "t", "deaths": "n", "exposure": "v"}},
        ),
    ],
)
def test_one_file_holds_both_measures(assemble, header, settings):
    rows = [[a, y, *(v[s, a, y] for v in (DEATHS, EXPOSURE) for s in SEXES)] for a in AGES for y in YEARS]
    assert figures(assemble({"a": text(header + rows)}, path="a", **settings)) == EXPECTED


def test_matrices_of_one_sex_each(assemble):
    files = {
        f"{name}_{s}.csv": text([["", *YEARS], *([a[:2], *(v[s, a, y] / unit for y in YEARS)] for a in AGES)])
        for name, v, unit in (("d", DEATHS, 1), ("e", EXPOSURE, 1024))
        for s in SEXES
    }
    exposures = [{"path": f"e_{s}.csv", "sex": s, "multiplier": 1024} for s in SEXES]
    assert (
        figures(assemble(files, deaths=["d_female.csv", "d_male.csv"], exposures=exposures, open_age=63))
        == EXPECTED
    )


def test_further_columns_are_chosen_or_added_up(assemble):
    rows = [
        [*cell, region, DEATHS[cell] * share] for region, share in (("N", 0.25), ("S", 0.75)) for cell in GRID
    ]
    files = {"a": text([["sex", "age", "year", "region", "deaths"], *rows]), "b": text(long(EXPOSURE))}
    with pytest.raises(InputError, match=r"rows 2 and 26: the column 'region' divides.*sum_over: \[region\]"):
        assemble(files)
    assert figures(assemble(files, deaths={"path": "a", "sum_over": ["region"]}, exposures="b")) == EXPECTED
    north = assemble(files, deaths={"path": "a", "where": {"Region": "n"}}, exposures="b")
    assert north.cells["deaths"].to_list() == [row[4] / 4 for row in EXPECTED]
    files["a"] = files["a"].replace(",S,", ",Total,")
    with pytest.raises(InputError, match="would count twice"):
        assemble(files, deaths={"path": "a", "sum_over": ["region"]}, exposures="b")


def small(name, rows):
    return text([["sex", "year", "age", name], *(["male", *row] for row in rows)])


def test_finer_groups_are_added_up_and_unknown_ages_spread(assemble):
    deaths = small("deaths", [[2000, "0-1", 30], [2000, "2+", 10], [2000, "Unknown", 4]])
    exposure = small("exposure", [[2000, age, 100 * n] for n, age in enumerate(["0", "1", "2-4", "5+"], 1)])
    built = assemble({"a": deaths, "b": exposure})
    assert figures(built) == [("male", 0, 2, 2000, pytest.approx(33), 300), ("male", 2, None, 2000, 11, 700)]
    assert "4 deaths of unknown age" in built.notes[0]


@pytest.mark.parametrize(
    ("date", "expected"),
    [
        ("start_of_year", {2000: 150, 2001: 300}),
        ("end_of_year", {2001: 150, 2002: 300}),
        ("mid_year", {2000: 100, 2001: 200, 2002: 400}),
    ],
)
def test_population_counts_become_exposure(assemble, date, expected):
    files = {
        "a": small("deaths", [[year, 70, 1] for year in (2000, 2001, 2002)]),
        "b": small("population", [[2000, 70, 100], [2001, 70, 200], [2002, 70, 400]]),
    }
    cells = assemble(files, deaths="a", population="b", population_date=date).cells
    assert dict(cells.select("year", "exposure").rows()) == expected


def test_deaths_by_age_reached_move_to_age_last_birthday(assemble):
    ages = ["0", "1", "2", "3+"]
    files = {
        "a": small("deaths", zip([2000] * 4, ages, [40, 12, 6, 100], strict=True)),
        "b": small("exposure", [[2000, age, 1000] for age in ages]),
    }
    built = assemble(files, deaths="a", exposures="b", death_age="reached_in_year")
    assert [row[1:3] + row[4:] for row in figures(built)] == [
        (0, 1, 46, 1000),
        (1, 1, 9, 1000),
        (2, None, 103, 2000),
    ]


def test_lexis_triangles_are_added(assemble):
    rows = [[y, a, y - 60 - t, 10 + t, 20 + t, 30 + 2 * t] for y in YEARS for a in AGES for t in (0, 1)]
    lexis = "Utopia, Deaths (Lexis triangle)\n\n" + text(
        [["Year", "Age", "Cohort", "Female", "Male", "Total"], *rows], "  "
    )
    cells = assemble({"a": lexis, "b": hmd(EXPOSURE, "Exposure to risk (period 1x1)")}).cells
    assert set(cells.select("sex", "deaths").rows()) == {("female", 21), ("male", 41)}


def test_rates_give_the_missing_measure(assemble):
    files = {"a": text(long(DEATHS)), "b": text(long(EXPOSURE))}
    files["m"] = text(long({cell: DEATHS[cell] / EXPOSURE[cell] for cell in GRID}))
    for other in ({"deaths": "a"}, {"exposures": "b"}):
        found = figures(assemble(files, rates="m", **other))
        assert [row[4:] for row in found] == [pytest.approx(row[4:]) for row in EXPECTED]


def test_a_file_cut_anywhere_is_refused_or_loses_whole_years(assemble, tmp_path):
    whole = hmd(EXPOSURE, "Exposure to risk (period 1x1)").replace(".5\n", ".50\n")
    deaths = hmd(DEATHS, "Deaths (period 1x1)")
    for end in range(len(whole) - 100, len(whole) - 1, 3):
        (tmp_path / "b").write_text(whole[:end])
        with pytest.raises(
            InputError, match=r"^b, (line|row) \d+: the file (is cut short|ends in the middle)"
        ):
            read_counts(tmp_path / "b", "b", "exposure", PopulationSource(kind="population", **KEYS))
    built = assemble({"a": deaths, "b": whole[: whole.index("\n2003") + 1]})
    assert figures(built) == [row for row in EXPECTED if row[3] < 2003]
    assert "b has males and females in 2001-2002" in built.notes[0]


GOOD = {"a": text(long(DEATHS)), "b": text(long(EXPOSURE))}
TITLED = {"a": hmd(DEATHS, "Deaths (period 1x1)"), "b": hmd(EXPOSURE, "Exposure to risk (period 1x1)")}
KEYS = {"deaths": "a", "exposures": "b"}
REFUSED = {
    "b, line 1: the title says that it holds exposures.*swap": (TITLED, {"deaths": "b", "exposures": "a"}),
    "b gives [\\d,]+ deaths, but a gives only.*swapped": (GOOD, {"deaths": "b", "exposures": "a"}),
    "a gives [\\d,]+ deaths, but a gives only": (GOOD, {"deaths": "a", "exposures": "a"}),
    "its column 'exposure' holds exposure": (GOOD | {"a": GOOD["b"].replace("value", "exposure")}, KEYS),
    "a is for Utopia, but b is for Erewhon": (TITLED | {"b": TITLED["b"].replace("Utopia", "Erewhon")}, KEYS),
    "a is for UT, but b is for ER": (
        {"a": LAYOUTS["eurostat"](DEATHS), "b": LAYOUTS["eurostat"](EXPOSURE).replace("UT,", "ER,")},
        KEYS,
    ),
    "by year of birth": (TITLED | {"a": TITLED["a"].replace("period", "cohort")}, KEYS),
    "row 4: .*'2001-2005', where one calendar year": (
        TITLED | {"a": TITLED["a"].replace("2001", "2001-2005")},
        KEYS,
    ),
    "row 5: the column 'age' has '01-Apr'": (GOOD | {"a": GOOD["a"].replace(",61,", ",01-Apr,")}, KEYS),
    "the header '01-Apr' stands among ages": (
        GOOD | {"a": LAYOUTS["ages across with a total"](DEATHS).replace(",61,", ",01-Apr,")},
        KEYS,
    ),
    "row 3: the column 'value' has '1O7'": (GOOD | {"a": GOOD["a"].replace("107", "1O7")}, KEYS),
    "overlaps another of 2001": (
        GOOD | {"a": GOOD["a"].replace(",60,", ",59-61,").replace(",62,", ",61-62,")},
        KEYS,
    ),
    "does not say which sex": (GOOD | {"a": "age,year,deaths\n60,2001,1\n"}, KEYS),
    "gives it as male, but its title or name says female": (
        GOOD | {"a": "Deaths of women\nage,year,deaths\n60,2001,1\n"},
        KEYS | {"sex": "male"},
    ),
    "does not say which year": (GOOD | {"a": "sex,age,deaths\nM,60,1\n"}, KEYS),
    "no sex and year in common": (GOOD | {"a": GOOD["a"].replace(",200", ",190")}, KEYS),
    "does not say when it was counted.*population_date": (GOOD, {"deaths": "a", "population": "b"}),
    "`open_age` is 62": (GOOD, KEYS | {"open_age": 62}),
    "no row has 'X' in the column 'sex'": (GOOD, KEYS | {"where": {"sex": "X"}}),
    "most of its rates are above 1": (GOOD, {"rates": "a", "exposures": "b"}),
    "Correction 1 of the source s matches no cell": (
        GOOD,
        KEYS | {"corrections": [{"where": {"age": 30}, "set": {"deaths": 1}, "reason": "x"}]},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_cause(assemble, message):
    files, settings = REFUSED[message]
    with pytest.raises(InputError, match=message):
        assemble(files, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"deaths": "a"}, "together with exposures"),
        ({"exposures": "a", "population": "b"}, "together with exposures"),
        (KEYS | {"path": "c"}, "not both"),
        (KEYS | {"population_date": "mid_year"}, "no effect"),
        (KEYS | {"columns": {"rate": "m"}}, "name rate"),
        ({"deaths": "a", "population": "b", "exposure_kind": "initial"}, "exposure_kind"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        PopulationSource(kind="population", **settings)


def test_a_border_change_closes_one_year_and_opens_the_next(shared):
    folder = shared / "data/hmd/BEL"
    files = {"deaths": "Deaths_1x1.txt", "population": "Population.txt"}
    source = PopulationSource(kind="population", **files)
    read = [read_counts(folder / name, name, measure, source) for measure, name in files.items()]
    cells = Assembly("s", read, source.conversion).cells.filter(sex="male")
    lines = [line.split() for line in (folder / "Population.txt").read_text().splitlines()[3:]]
    count = {line[0]: float(line[3]) for line in lines if line[1] == "40" and line[3] != "."}
    exposure = dict(cells.filter(age=40).select("year", "exposure").rows())
    assert count["1925-"] != count["1925+"]
    assert exposure[1924] == (count["1924"] + count["1925-"]) / 2
    assert exposure[1925] == (count["1925+"] + count["1926"]) / 2
    assert cells.filter(pl.col("deaths").is_null())["year"].unique().sort().to_list() == list(
        range(1914, 1919)
    )
    assert cells.filter(pl.col("width").is_null())["age"].unique().to_list() == [110]
    # The database's own exposures come from Lexis triangles and monthly births.
    own = read_counts(folder / "Exposures_1x1.txt", "e", "exposure", source).rows
    both = cells.join(own, on=["sex", "age", "year"]).filter(
        pl.col("age").is_between(50, 90), pl.col("year") > 1960
    )
    assert both["exposure"].sum() == pytest.approx(both["value"].sum(), rel=1e-3)


def test_five_year_groups_keep_their_widths(shared):
    layout = PopulationSource(kind="population", **KEYS)
    rows = read_counts(shared / "data/hmd/CAN/Deaths_5x1.txt", "can", "deaths", layout).rows.filter(
        year=1921, sex="male"
    )
    assert rows.select("age", "width").rows() == [
        (0, 1),
        (1, 4),
        *((age, 5) for age in range(5, 110, 5)),
        (110, None),
    ]
    assert rows["value"][1] == 4044.09
