"""The reader and the tabulation, on one small table in many layouts."""

import polars as pl
import pytest

from graduant.actuarial.causes.tabulation import CHECK_KEY, Plan, tabulate
from graduant.actuarial.errors import InputError
from graduant.config.causes import CausesSource
from graduant.config.quality import Quality
from graduant.expectations.checking import check
from graduant.extracts.sources.causes import join_files, read_causes

GROUPS = {"circulatory": ["I00-I99"], "neoplasms": ["C00-D48"], "external": ["V01-Y98", "S00-T98"]}
WIDE = "cause,0-64,65+\nAll causes,9,13\nI21,1,6\nC50,3,4\nV01,5,-\nR99,-,1\nJ18,-,2\n"
LONG = "Age,Cause,Deaths\n0-64,I21,1\n0-64,C50,3\n0-64,V01,5\n65+,I21,6\n65+,C50,4\n65+,R99,1\n65+,J18,2\n"
EXPECTED = [1, 3, 5, 0, 6, 4, 0, 3]
EXPOSURES = pl.DataFrame(
    {
        "sex": "male",
        "year": 2020,
        "age": [0, 40, 65],
        "width": [40, 25, None],
        "deaths": [2.0, 7, 13],
        "exposure": [4e3, 2e3, 500],
    }
)


@pytest.fixture
def tabulated(tmp_path):
    def run(text, exposures=EXPOSURES, plan=None, **settings):
        (tmp_path / "deaths.csv").write_text(text, encoding="utf-8")
        source = CausesSource(kind="causes", path="deaths.csv", **settings)
        fixed = {"year": 2020, "sex": None if text.startswith("sex") else "male"}
        rows, _ = read_causes(tmp_path / "deaths.csv", "deaths.csv", source, fixed)
        layout = source.model_dump(include={"records", "subtotals", "rest_from_total"})
        return tabulate(
            join_files([rows], source), exposures, Plan(**{"groups": GROUPS} | layout | (plan or {}))
        )

    return run


def failing(result):
    results = check("causes", result.checks, Quality(), key=CHECK_KEY).results
    return dict(results.filter(pl.col("status") != "passed").select("rule", "status").rows())


LAYOUTS = {
    "ages across": (WIDE, {}),
    "long, without zeros": (LONG, {}),
    "causes across": (
        "age,Total,I00-I99,C00-D48,V01-Y98,J18,Note\n0-64,9,1,3,5,0,a\n65 and over,13,6,4,0,3,b\n",
        {"ignore": ["note"]},
    ),
    "German headers": (LONG.replace("Age,Cause,Deaths", "Altersgruppe,Todesursache,Gestorbene"), {}),
    "years across": ("cause,age,2020\nIX,0-64,1\nII,0-64,3\nXX,0-64,5\nIX,65+,6\nII,65+,4\nX,65+,3\n", {}),
    "sexes across": ("cause,age,Males\nIX,0-64,1\nII,0-64,3\nXX,0-64,5\nIX,65+,6\nII,65+,4\nX,65+,3\n", {}),
    "chapters with some of their codes": (
        "cause,0-64,65+\nIX,1,6\nI20-I25,1,4\nI21,1,3\nII,3,4\nXX,5,0\nX,0,3\n",
        {},
    ),
    "injuries as well as their external causes": (WIDE + "S06,4,0\nT50,1,0\n", {}),
    "a total at the foot too": (WIDE + "A00-Y89,9,13\n", {}),
    "age subtotals": ("cause,Total,0+,0-64,65+\nI21,7,7,1,6\nC50,7,7,3,4\nV01,5,5,5,0\nJ18,3,3,0,3\n", {}),
    "only the leading causes": (
        "cause,0-64,65+\nTotal,9,13\nI21,1,6\nC50,3,4\nV01,5,-\n",
        {"rest_from_total": True},
    ),
    "rows that all count": (
        "cause,0-64,65+\nI21,0,2\nI21.9,1,4\nC50,3,4\nV01,5,0\nJ18,0,3\n",
        {"subtotals": False},
    ),
    "an open group without its plus": (WIDE.replace("65+", "65"), {"open_age": 65}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_cells(tabulated, layout):
    text, settings = LAYOUTS[layout]
    cells = tabulated(text, **settings).cells
    assert cells["deaths"].to_list() == EXPECTED
    assert cells.filter(cause="other").select("age", "width", "exposure").rows() == [
        (0, 65, 6000),
        (65, None, 500),
    ]


def test_one_row_a_death(tabulated):
    text = "cause,age\nI21,70.6\nI21,71\nI21.9,30\nC50,64\n,99\n"
    cells = tabulated(text, records=True).cells.filter(pl.col("deaths") > 0)
    assert cells.select("age", "cause", "deaths").rows() == [
        (0, "circulatory", 1),
        (40, "neoplasms", 1),
        (65, "circulatory", 2),
        (65, "other", 1),
    ]


def test_deaths_of_unknown_age_are_shared_within_their_cause(tabulated):
    result = tabulated("cause,0-64,65+,Unknown\nI21,1,3,2\nC50,4,0,0\nV01,0,0,8\n")
    assert result.cells["deaths"].to_list() == [1.5, 4, 5, 0, 4.5, 0, 3, 0]


def test_a_table_of_both_sexes_takes_the_exposures_of_both(tabulated):
    both = pl.concat([EXPOSURES, EXPOSURES.with_columns(sex=pl.lit("female"))])
    cells = tabulated("sex,cause,0-64,65+\nTotal,I21,2,12\nTotal,C50,1,1\n", both).cells
    assert cells.select("sex", "exposure").unique(maintain_order=True).rows() == [
        ("total", 12_000),
        ("total", 1000),
    ]


@pytest.mark.parametrize(("exposure", "found"), [(500, {"factors_divide_exposure": "warned"}), (400, {})])
def test_one_exposure_at_every_level_of_a_factor_is_pointed_out(tabulated, exposure, found):
    text = f"age,place,cause,deaths,exposure\n65+,home,I21,5,500\n65+,ward,I21,9,{exposure}\n"
    plan = {"factors": ["place"], "groups": {"heart": ["I21"]}}
    assert failing(tabulated(text, None, plan, factors=["place"])) == found


def test_a_sound_table_passes_every_rule(tabulated):
    assert failing(tabulated(WIDE)) == {}


def test_a_table_that_does_not_add_up(tabulated):
    text = "cause,Total,0+,0-64,65+\nTotal,99,30,9,14\nIX,7,7,1,6\nI21,8,8,2,6\n"
    text += "II,7,19,3,4\nS00-Z99,5,5,5,0\nR99,3,3,0,3\n"
    assert failing(tabulated(text, EXPOSURES.with_columns(deaths=pl.col("deaths") * 2))) == {
        "chapters_cover_their_codes": "blocked",
        "causes_add_to_total": "blocked",
        "age_groups_cover_subtotals": "blocked",
        "ages_add_to_total": "warned",
        "codes_fit_one_group": "blocked",
        "groups_have_deaths": "warned",
        "few_ill_defined": "warned",
        "years_match_registry": "blocked",
        "ages_match_registry": "warned",
    }


def test_a_code_list_without_its_map_and_with_poor_exposures(tabulated):
    text = (
        "sex,cause,age,deaths,population\nM,Falls,0-64,Suppressed,100\nM,Fire,0-64,4,101\n"
        "M,Fire,65+,4,\nM,Fire,Not stated,1,\n"
        "F,Fire,0-64,1,100\nTotal,Fire,0-64,9,200\n"
    )
    assert failing(tabulated(text, None, {"groups": {"burns": ["Fyre"]}})) == {
        "deaths_are_stated": "blocked",
        "sexes_add_to_total": "warned",
        "codes_are_mapped": "warned",
        "some_codes_are_mapped": "blocked",
        "entries_are_used": "warned",
        "groups_have_deaths": "warned",
        "few_of_unknown_age": "warned",
        "one_exposure_a_cell": "blocked",
        "exposure_is_known": "blocked",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE + "I21,1,6\n", r"row 8: repeats the cell of deaths.csv, row 3 \(I21\)"),
        (WIDE.replace("I21,1", "I21,-1"), "row 3: has negative deaths"),
        (WIDE.replace("I21,1", "I21,one"), "row 3: the column '0-64' has 'one'"),
        ("cause,0,01-Apr,5+\nI21,1,2,3\n", "'01-Apr' holds counts, but its header is not a readable age"),
        ("cause,age,deaths\nI21,0-64,1\nC50,,2\n", "row 3: the age is blank"),
        ("cause,infants,1-4,5+\nI21,1,2,3\n", "'infants' holds counts"),
        ("cause,age,deaths\nI21,young,1\n", "row 2: the age is 'young'"),
        ("year,cause,age,deaths\n2019,I21,0+,1\n", "the year is 2019, but the study gives 2020"),
        ("cause,age\nI21,70\n", "set `records: true`"),
        ("illness,age,deaths\nI21,70,1\n", "no column gives the cause"),
        ("cause,0-64,65+\nI00-I50,1,1\nI40-I99,1,1\n", "would count twice"),
        ("cause,0-9,10-49\nI21,1,1\n", "cuts an age group of the exposures"),
    ],
)
def test_bad_tables_are_refused(tabulated, text, message):
    with pytest.raises(InputError, match=message):
        tabulated(text)


def test_age_groups_must_be_those_of_both_sources(tabulated):
    with pytest.raises(InputError, match="Choose from 0, 65"):
        tabulated(WIDE, plan={"age_groups": [0, 40]})
