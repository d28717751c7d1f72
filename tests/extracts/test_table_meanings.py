"""Reference tables whose bytes are easy to read, and whose meaning is not."""

import math

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.finishing.adjustments import with_selection
from graduant.actuarial.table import MortalityTable
from graduant.config.quality import Quality
from graduant.config.reference import TableLayout
from graduant.expectations.checking import check
from graduant.expectations.reference import KEY, reference_checks
from graduant.extracts.sources.reference import read_reference
from graduant.extracts.sources.reference_rows import combined

from .published import (
    improvement,
    pension_sheet,
    q,
    scale_sheet,
    select_download,
    table_service,
    text,
    workbook,
)

AGES = range(50, 111)
BORN = range(1930, 1971)


@pytest.fixture
def saved(tmp_path):
    """The rows of a file, and its cautions as one text."""

    def read(content, **settings):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        file = read_reference(tmp_path / "t", "t", TableLayout(**settings))
        return combined([file]), " ".join(file.cautions)

    return read


def by_age(figure, header="age,qx"):
    return text([[header], *([age, figure(age)] for age in AGES)])


def download(name, content, figure):
    return table_service(name, content, ("", ["Age"], [1], [[age, figure(age)] for age in AGES]))


def of_generation(age, born):
    return q(age, 0.985 ** (born - 1950))


def generations(*headings, figure=of_generation):
    return text([*headings, *([age, *(figure(age, born) for born in BORN)] for age in AGES)])


def survivors_from_2000(age, born):
    first = max(2000 - born, AGES[0])
    return "" if age < first else 1e5 * math.prod(1 - of_generation(x, born) for x in range(first, age))


GENERATIONS = {
    "a heading": (generations(["", "Year of birth"], ["Age", *BORN]), {}),
    "a corner": (generations(["Age \\ Generation", *BORN]), {}),
    "a title": (generations(["qx by birth year"], ["Age", *BORN]), {}),
    "the study": (generations(["Age", *BORN]), {"year_basis": "birth"}),
    "a column": (text([["cohort,age,qx"], *([b, a, of_generation(a, b)] for b in BORN for a in AGES)]), {}),
    "ages across": (text([["Born", *AGES], *([b, *(of_generation(a, b) for a in AGES)] for b in BORN)]), {}),
    "survivors from one year on": (
        generations(["Generation table"], ["Age", *BORN], figure=survivors_from_2000),
        {"holds": "survivors"},
    ),
    "an axis": (
        table_service(
            "T",
            "",
            ("", ["Age", "Year of Birth"], BORN, [[a, *(of_generation(a, b) for b in BORN)] for a in AGES]),
        ),
        {},
    ),
}


@pytest.mark.parametrize("said_by", GENERATIONS)
def test_a_life_meets_the_rates_of_its_own_generation(saved, said_by):
    content, settings = GENERATIONS[said_by]
    rows, cautions = saved(content, **{"holds": "q"} | settings)
    table = MortalityTable.from_frame(rows, sex="male")
    for age, year, born in [(65, 2020, 1955), (80, 2010, 1930), (55, 2040, 1970)]:
        met = -np.expm1(-table.path(age, year, term=25))
        assert met == pytest.approx([of_generation(x, born) for x in range(age, age + 25)])
    assert "born in 1930-1970" in cautions


def test_each_column_may_say_that_its_year_is_of_birth(saved):
    content = text(
        [["Age,Born 1950,Born 1951,Born 1952"], *([age, q(age), q(age, 0.9), q(age, 0.8)] for age in AGES)]
    )
    assert saved(content, holds="q")[0].filter(age=65, year=2016)["q"].item() == q(65, 0.9)


def test_years_that_may_be_of_birth_are_never_taken_in_silence(saved):
    assert "speaks of generations" in saved(generations(["Cohort table"], ["Age", *BORN]), holds="q")[1]
    assert "say years of birth" in saved(GENERATIONS["a heading"][0], holds="q", year_basis="calendar")[1]
    with pytest.raises(InputError, match="Set `year_basis`"):
        saved(generations(["Age", *BORN], figure=survivors_from_2000), holds="survivors")
    rows, _ = saved(GENERATIONS["a heading"][0], holds="q", year=1955)
    assert rows["q"].to_list() == [of_generation(age, 1955) for age in AGES]


def select_q(entry, duration):
    return q(entry + duration, 0.5 + 0.045 * duration)


SELECT = [[entry, *(select_q(entry, since) for since in range(10))] for entry in range(40, 91)]
PRINTED = [[*row, q(row[0] + 10)] for row in SELECT]
SELECT_TABLES = {
    "ultimate rates by age at entry": (
        table_service(
            "T",
            "",
            ("", ["Age", "Duration"], range(1, 11), SELECT),
            ("", ["Age"], [1], [[row[0], row[-1]] for row in PRINTED]),
        ),
        {},
    ),
    "an open-ended duration": (
        text([["Issue Age", *range(1, 11), "11 and later"], *PRINTED]),
        {"holds": "q"},
    ),
    "the last duration": (
        text([["Issue Age", *range(11)], *PRINTED]),
        {"holds": "q", "ultimate": "last_duration"},
    ),
    "the last duration, in a column": (
        text(
            [
                ["entry age,duration,q"],
                *([row[0], k, rate] for row in PRINTED for k, rate in enumerate(row[1:])),
            ]
        ),
        {"ultimate": "last_duration"},
    ),
}


@pytest.mark.parametrize("form", SELECT_TABLES)
def test_ultimate_rates_continue_the_select_ones(saved, form):
    content, settings = SELECT_TABLES[form]
    table = MortalityTable.from_frame(saved(content, **settings)[0], sex="male")
    met = -np.expm1(-table.path(60, duration=0, term=12))
    assert met == pytest.approx([*(select_q(60, since) for since in range(10)), q(70), q(71)])


def as_a_spreadsheet_saves_it(content):
    return content.replace(",", ";").replace("0.", "0,").replace("\n", ";;\r\n").encode("cp1252")


@pytest.mark.parametrize(
    "content",
    [
        select_download(),
        as_a_spreadsheet_saves_it(select_download()),
        workbook(pl.read_csv(b"a,b,c\n" + select_download().encode(), infer_schema=False).rows()),
    ],
    ids=["CSV", "continental", "workbook"],
)
def test_the_table_services_downloads(saved, content):
    rows, cautions = saved(content)
    assert set(rows["sex"]) == {"male"} and not cautions
    met = -np.expm1(-MortalityTable.from_frame(rows).path(65, duration=0, term=3))
    assert met == pytest.approx([q(65, 0.6), q(66, 0.8), q(67)])


def test_a_select_period_of_one_year(saved):
    select = ("Minimum Select Age: 50", ["Age"], [1], [[age, q(age, 0.6)] for age in range(50, 90)])
    ultimate = (
        "Select and Ultimate. Minimum Ultimate Age: 51",
        ["Age"],
        [1],
        [[age, q(age)] for age in AGES],
    )
    table = MortalityTable.from_frame(saved(table_service("T", "", select, ultimate))[0], sex="male")
    assert -np.expm1(-table.path(65, duration=0, term=2)) == pytest.approx([q(65, 0.6), q(66)])


def test_selection_factors_by_age_at_entry_reach_every_age(saved):
    factors = ("", ["Age", "Duration"], [1, 2], [[age, age / 100, age / 80] for age in range(55, 71)])
    ones = ("", ["Age"], [1], [[age, 1] for age in AGES])
    rows, _ = saved(table_service("T", "Selection Factors", factors, ones))
    table = with_selection(MortalityTable.from_frame(saved(by_age(q))[0], sex="male"), rows)
    for entry, nearest in [(50, 55), (60, 60), (85, 70)]:
        expected = [q(entry) * nearest / 100, q(entry + 1) * nearest / 80, q(entry + 2)]
        assert -np.expm1(-table.path(entry, duration=0, term=3)) == pytest.approx(expected)


def test_the_workbooks_of_the_rp_tables_and_mp_scales(saved):
    with pytest.raises(InputError, match=r"(?s)with `heading`.*Set `holds`"):
        saved(workbook(pension_sheet()))
    rates, _ = saved(workbook(pension_sheet()), holds="q", heading="Healthy Annuitant")
    assert rates.select("sex", "age", "q").rows() == [
        (sex, age, q(age, level)) for sex, level in (("female", 0.7), ("male", 1)) for age in AGES
    ]
    scale, cautions = saved(workbook(scale_sheet()), holds="improvement")
    assert not cautions and scale.rows() == [
        ("male", age, year, improvement(max(age, 20), year))
        for age in range(121)
        for year in range(2011, 2016)
    ]


def test_open_ended_years_hold_beyond_their_label(saved):
    content = text(
        [["age", "<= 2000", 2001, "2002 onwards"], *([age, q(age), q(age, 0.9), q(age, 0.8)] for age in AGES)]
    )
    rows = saved(content, holds="q")[0].filter(age=65)
    by_year = dict(rows.select("year", "q").rows())
    assert [by_year[year] for year in (1950, 2000, 2001, 2002, 2080)] == [
        q(65, k) for k in (1, 1, 0.9, 0.8, 0.8)
    ]


def test_a_scale_whose_years_are_numbered(saved):
    content = text([["age", 1, 2, "3+"], *([age, 0.03, 0.02, 0.01] for age in AGES)])
    with pytest.raises(InputError, match="set `first_year`"):
        saved(content, holds="improvement")
    rows = saved(content, holds="improvement", first_year=2021)[0].filter(age=65)
    assert rows.select("year", "improvement").rows() == [(2021, 0.03), (2022, 0.02), (2023, 0.01)]


def survivors(age):
    return 1e5 * math.prod(1 - q(x) for x in range(AGES[0], age))


ADVISED = {
    "set `holds: survivors`": (by_age(survivors), {"holds": "survivors"}, "q", q(65)),
    "set `multiplier: 0.001`": (by_age(lambda age: 1000 * q(age)), {"multiplier": 0.001}, "q", q(65)),
    "set `multiplier: 0.00001`": (by_age(lambda age: 1e5 * q(age)), {"multiplier": 1e-5}, "q", q(65)),
    "set `holds: change`": (
        download("T", "Projection Scale", lambda age: -0.02),
        {"holds": "change"},
        "improvement",
        0.02,
    ),
    "set `ultimate: last_duration`": (
        text([["attained age,0,1"], *([age, q(age, 0.5), q(age)] for age in AGES)]).replace(
            ",0,1", ",q[x],q[x-1]+1"
        ),
        {"ultimate": "last_duration"},
        "q",
        q(65),
    ),
}


@pytest.mark.parametrize("advice", ADVISED)
def test_the_advice_of_a_refusal_leads_to_the_right_figures(saved, advice):
    content, settings, column, expected = ADVISED[advice]
    with pytest.raises(InputError, match=advice):
        saved(content)
    assert saved(content, **settings)[0].filter(age=65)[column][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "settings", "caution"),
    [
        (by_age(q, "age,mx"), {"holds": "q"}, "the heading 'mx' says mu"),
        (download("T", "Projection Scale", q), {"holds": "q"}, "content type says 'Projection Scale'"),
        (download("T - Female", "", q), {"sex": "male"}, "title says female"),
        (download("T (80% Male)", "", q), {}, "may mean a blend"),
        (by_age(q).replace("\n100,", "\n100+,").partition("\n101")[0], {}, "used at every age from 100"),
        (by_age(q).replace("\n50,", "\nyoung,"), {}, "'young' were left out"),
        (
            text([["age", 2020, 2021, "Long term"], [60, 0.02, 0.02, 0.01]]),
            {"holds": "improvement"},
            "'Long term'",
        ),
        (select_download().partition("\n110,")[0], {}, "may be cut short"),
        (SELECT_TABLES["an open-ended duration"][0], {"holds": "q", "select_age": "attained"}, "'Issue Age'"),
    ],
)
def test_what_contradicts_the_reading_is_a_caution(saved, content, settings, caution):
    assert caution in saved(content, **settings)[1]


@pytest.mark.parametrize(
    "name", ["Gender-Blended 20% Male", "Table B (80% Male Blend)", "Unisex (from Male)"]
)
def test_a_blend_is_for_both_sexes(saved, name):
    for content in (download(name, "", q), f"{name}\n{by_age(q)}"):
        assert saved(content)[0]["sex"].null_count() == len(AGES)


def test_each_rule_of_the_suite_finds_its_fault_and_no_other(saved):
    sexes = text([["age,qx male,qx female"], *([age, q(age, 0.7), q(age)] for age in AGES)])
    factors = "duration,selection\n1,{}\n2,{}\n3,{}\n".format
    printed = SELECT_TABLES["an open-ended duration"][0]
    planted = {
        (): (select_download(), {}),
        ("plausible_level", "rates_are_not_factors", "rates_rise_with_age"): (by_age(lambda age: 0.8), {}),
        ("plausible_level",): (by_age(q), {"multiplier": 0.01}),
        ("rates_rise_with_age",): (by_age(lambda age: 0.01), {}),
        ("no_jump_between_ages",): (by_age(lambda age: q(age) * (10 if age == 66 else 1)), {}),
        ("no_jump_between_years",): (
            text([["age,2000,2001"], *([a, q(a), q(a, 0.6)] for a in AGES)]),
            {"holds": "q"},
        ),
        ("sexes_not_swapped",): (sexes, {}),
        ("ultimate_continues_select",): (printed, {"holds": "q", "ultimate": "attained_age"}),
        ("every_age_at_entry",): (select_download().replace(f"\n60,{q(60, 0.6)},{q(61, 0.8)}", ""), {}),
        ("mortality_improves",): (by_age(lambda age: -0.02, "age,improvement"), {}),
        ("plausible_improvement",): (by_age(lambda age: 0.4, "age,improvement"), {}),
        ("selection_fades",): (factors(0.5, 0.3, 0.1), {}),
        ("plausible_selection",): (factors(0.01, 0.02, 0.03), {}),
    }
    checks = [
        reference_checks(saved(content, **settings)[0]).with_columns(case=pl.lit(number))
        for number, (content, settings) in enumerate(planted.values())
    ]
    failures = check("reference", pl.concat(checks), Quality(), key=["case", *KEY]).failures
    found = [tuple(failures.filter(case=number)["rule"].unique().sort()) for number in range(len(planted))]
    assert found == list(planted)


@pytest.mark.parametrize(("name", "about"), [("T, Male", "male: 74 deaths; female: 26"), ("qx_male1972", "")])
def test_the_name_gives_the_sex(saved, name, about):
    content = download(f'"{name}"', "", q).replace(
        "Table Identity:", f"Table Description:,{about}\nTable Identity:"
    )
    assert set(saved(content)[0]["sex"]) == {"male"}
