import math
import re

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.table import MortalityTable
from graduant.config.reference import TableLayout, TableSource
from graduant.extracts.sources.reference import read_reference
from graduant.extracts.sources.reference_rows import combined


def load(folder, **settings):
    parts = TableSource(kind="table", **settings).parts
    return combined([read_reference(folder / part.path, part.path, part) for part in parts])


@pytest.fixture
def saved(tmp_path):
    def read(content, **settings):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(tmp_path, path="t", **settings)

    return read


def xtbml(*tables, about=""):
    def table(axes, values):
        defined = "".join(f'<AxisDef id="{axis}"><AxisName/><MinScaleValue/></AxisDef>' for axis in axes)
        metadata = f"<MetaData><ScalingFactor>0</ScalingFactor>{defined}</MetaData>"
        return f"<Table>{metadata}<Values>{nested(values)}</Values></Table>"

    def nested(values):
        if isinstance(next(iter(values.values())), dict):
            return "".join(f'<Axis t="{t}">{nested(inner)}</Axis>' for t, inner in values.items())
        return "<Axis>" + "".join(f'<Y t="{t}">{value}</Y>' for t, value in values.items()) + "</Axis>"

    body = "".join(table(*parts) for parts in tables)
    head = f"<ContentClassification>{about}</ContentClassification>"
    return f'<?xml version="1.0" encoding="utf-8"?>\n<XTbML>{head}{body}</XTbML>'


ULTIMATE = (["Age"], {60: 0.1, 61: 0.2, 62: 0.3, 63: 1})
SELECT = xtbml((["Age", "Duration"], {60: {1: 0.01, 2: 0.02}, 61: {1: 0.03, 2: ""}}), ULTIMATE)
BY_DURATION = xtbml((["Duration", "Age"], {1: {60: 0.01, 61: 0.03}, 2: {60: 0.02, 61: " "}}), ULTIMATE)


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (SELECT, {}),
        (SELECT.encode("utf-8-sig"), {}),
        (SELECT.encode("utf-16"), {}),
        (SELECT.replace("<XTbML>", '<XTbML xmlns="urn:tables">'), {}),
        (BY_DURATION, {}),
        (
            "age,q[x],q[x-1]+1,ultimate\n60,0.01,,0.1\n61,0.03,0.02,0.2\n62,,,0.3\n63,,,1\n",
            {"select_age": "attained", "holds": "q"},
        ),
        (
            "age,1,2,Ult.\n58,,,0.1\n59,,,0.2\n60,0.01,0.02,0.3\n61,0.03,,1\n",
            {"select_age": "entry", "holds": "q"},
        ),
        (
            "age,duration,q\n60,0,.01\n60,1,.02\n61,0,.03\n60,,.1\n61,,.2\n62,,.3\n63,,1\n",
            {"select_age": "entry"},
        ),
    ],
)
def test_a_select_table_in_any_layout(saved, content, settings):
    table = MortalityTable.from_frame(saved(content, **settings), sex="female")
    assert -np.expm1(-table.path(60, duration=0)) == pytest.approx([0.01, 0.02, 0.3, 1])
    assert -np.expm1(-table.path(61, duration=0)) == pytest.approx([0.03, 0.3, 1])
    assert table.q.ravel() == pytest.approx([0.1, 0.2, 0.3, 1])


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        ("Age;qx\n60;0,1\n61;0,2\n", {}),
        ("x,lx\n60,1000\n61,900\n62,720\n", {}),
        (f"age,mu\n60,{-math.log(0.9)}\n61,{-math.log(0.8)}\n", {}),
        ("age,per mille\n60,100\n61,200\n", {"holds": "q", "multiplier": 0.001}),
        ("age,rate\n60,10%\n61,20%\n", {"holds": "q"}),
        ("age,2000,2001\n60,0.5,0.1\n61,0.5,0.2\n", {"holds": "q", "year": 2001}),
        ("group,age,q\nA,60,0.5\nA,61,0.5\nB,60,0.1\nB,61,0.2\n", {"where": {"group": "B"}}),
        ("age,q\n60,0.1\n61,0.2\n62,0\n", {}),
    ],
)
def test_rates_however_they_are_given(saved, content, settings):
    rows = saved(content, **settings)
    assert rows.select("sex", "age", "year", "duration").rows() == [
        (None, 60, None, None),
        (None, 61, None, None),
    ]
    assert rows["q"].to_list() == pytest.approx([0.1, 0.2])
    assert rows["mu"].to_list() == pytest.approx([-math.log(0.9), -math.log(0.8)])


PLAIN = xtbml(ULTIMATE)
REFUSED = {
    "line 2: the XML is damaged or cut short": (PLAIN[:-30], {}),
    "has a DOCTYPE": (PLAIN.replace("<XTbML>", '<!DOCTYPE x [<!ENTITY a "b">]><XTbML>'), {}),
    "nested deeper than the limit of 32": ("<XTbML>" + "<a>" * 10_000, {}),
    "not XTbML": ("<?xml version='1.0'?><Workbook/>", {}),
    "age 61: 'NaN' is not a number": (PLAIN.replace("0.2", "NaN"), {}),
    "has no figure for age 61": (PLAIN.replace("0.2", ""), {}),
    "has the axis 'week'": (PLAIN.replace("Age", "Week"), {}),
    "ScalingFactor other than 0": (PLAIN.replace("Factor>0", "Factor>3"), {}),
    "several tables cover the same ages": (xtbml(ULTIMATE, ULTIMATE), {}),
    "not among its 1": (PLAIN, {"tables": [2]}),
    "not mortality": (xtbml(ULTIMATE, about="<ContentType>Claim Incidence</ContentType>"), {}),
    "one sex and its description the other": (
        xtbml(ULTIMATE, about="<TableName>Male</TableName><TableDescription>Female</TableDescription>"),
        {},
    ),
    "`columns` does not apply": (PLAIN, {"columns": {"age": "x"}}),
    "`year` has no effect": (PLAIN, {"year": 2000}),
    "`select_age` has no effect": (PLAIN, {"select_age": "entry"}),
    "row 3: the figure 12.5 for age 61 is not a probability.*multiplier": ("age,q\n60,0.9\n61,12.5\n", {}),
    "row 2: the figure 0.1 for age 60 is given twice": ("age,q\n60,0.1\n60,0.2\n", {}),
    "group of ages": ("age,q\n0,0.1\n1-4,0.2\n", {}),
    "do not say what the figures are": ("age,male,female\n60,0.1,0.2\n", {}),
    "Set `select_age`": ("age,duration,q\n60,0,0.1\n60,,0.2\n", {}),
    "its figures change by duration": ("age,q[x],qx\n60,0.1,0.2\n61,0.1,0.2\n", {}),
    "no ultimate ones": ("age,duration,q\n60,0,0.1\n61,0,0.2\n", {"select_age": "entry"}),
    "`where: {group: 'A'}`": ("group,age,q\nA,60,0.1\nA,61,0.1\nB,60,0.2\nB,61,0.2\n", {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubtful_table_is_refused(saved, message):
    content, settings = REFUSED[message]
    with pytest.raises(InputError, match=f"^t[,:].*{message}"):
        saved(content, **settings)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("number", [1002, 2382, 2386, 2583, 2959, 3610])
def test_xtbml_agrees_with_pymort(shared, number):
    pymort = pytest.importorskip("pymort")
    path = shared / f"data/tables/t{number}.xml"
    ours = load(path.parent, path=path.name)
    assert set(ours["sex"]) == {"female" if number == 2382 else "male"}
    theirs = {}
    for table in pymort.MortXML(path.read_text(encoding="utf-8-sig")).Tables:
        for row in table.Values.reset_index().to_dict("records"):
            second = row.get("Duration")  # pymort's name for any second axis
            year, since = (second, None) if number == 3610 else (None, second and second - 1)
            theirs[row["Age"] + (since or 0), year, since] = row["vals"]
    rows = ours.to_dicts()
    assert {
        (r["age"], r["year"], r.get("duration")): r.get("q", r.get("improvement")) for r in rows
    } == theirs


def test_am92_is_read_by_attained_age(shared):
    # The figures were recalled by a model, and are not checked against the printed tables.
    table = MortalityTable.from_frame(load(shared / "data/tables", path="t2360.xml"))
    for age, select, ultimate in [(40, 20.009, 20.005), (60, 14.167, 14.134), (65, 12.337, 12.276)]:
        values = [table.annuity(age, interest=0.04, timing="advance", duration=since) for since in (0, None)]
        assert values == pytest.approx([select, ultimate], abs=5e-4)


def test_the_german_table_with_its_trend_and_selection(shared):
    folder, stem = shared / "data/tables", "Germany_Annuities_DAV2004R"
    line = next(
        text for text in (folder / f"{stem}.csv").read_text("utf-8").splitlines() if text.startswith("65,")
    )
    for place, heading in [(3, ["Aggregattafel", "2. Ordnung"]), (9, ["selektionstafel", "1. Ordnung"])]:
        rates = load(folder, path=f"{stem}.csv", heading=heading).filter(age=65).sort("sex", descending=True)
        assert rates["q"].to_list() == [float(cell) for cell in line.split(",")[place : place + 2]]
    trend = load(folder, path=f"{stem}_Trends.csv", holds="trend", heading=["Starttrend", "2. Ordnung"])
    assert trend.filter(age=0)["improvement"].to_list() == pytest.approx([0.03, 0.03])
    factors = load(folder, path=f"{stem}_Select.csv", holds="selection").filter(sex="male")
    assert factors.select("duration", "factor").rows() == [
        (0, 0.670538),
        *((n, 0.876209) for n in range(1, 5)),
    ]
    with pytest.raises(InputError, match="Choose among them with `heading`"):
        load(folder, path=f"{stem}.csv")


def test_a_trend_is_not_taken_for_an_improvement(shared):
    with pytest.raises(InputError, match="Set `holds` to trend"):
        load(shared / "data/tables", path="t2963.xml")
    scale = load(shared / "data/tables", path="t2963.xml", holds="trend")
    assert 1 - scale["improvement"][0] == pytest.approx(math.exp(-0.05))


def expectation(q, age):
    """Deaths fall in mid-year, as the offices assume."""
    return np.cumprod(1 - q.to_numpy()[age:]).sum() + 0.5


def test_official_life_tables_give_their_own_expectations(shared):
    ons = load(shared / "data/offices", path="nationallifetables3yruk.xlsx", format={"sheet": "2018-2020"})
    assert ons.filter(age=0).select("sex", "q").rows() == [("female", 0.003503), ("male", 0.004224)]
    assert ons.height == 2 * 101
    males = load(shared / "data/hmd/GBR_NP_2018", path="mltper_1x1.txt", year=2016)
    assert set(males["sex"]) == {"male"}
    assert [expectation(males["q"], age) for age in (0, 65)] == pytest.approx([79.18, 18.60], abs=0.01)


def test_a_release_reads_back_as_a_reference_table(run_study, graduant, tmp_path):
    ages = np.arange(60, 101)
    q = {"male": 0.01 * 1.1 ** (ages - 60), "female": 0.006 * 1.1 ** (ages - 60)}
    pl.DataFrame({"age": ages, **q}).write_csv(tmp_path / "base.csv")
    study = {
        "name": "males-and-females",
        "sources": {"base": {"kind": "table", "path": "base.csv", "holds": "q"}},
        "table": {"reference": "base", "projection": {"rate": 0.01, "base_year": 2020}},
    }
    run = run_study(study, folder=tmp_path)
    assert "it is not closed" in run.report
    graduant("publish", run.record["id"], "--reason", "Test", "--home", run.home)
    release = next((run.home / "releases").rglob("table.csv")).parent
    published = run.csv("table.csv").sort("sex", "age", "year")
    for name in ("table.csv", "table.parquet"):
        rows = load(release, path=name)
        assert rows.select("sex", "age", "year", "q").equals(published.select("sex", "age", "year", "q"))
        assert rows["mu"].fill_null(-1).to_list() == pytest.approx(
            published["mu"].fill_null(-1).to_list(), rel=1e-12
        )
    files = sorted(path.relative_to(release).as_posix() for path in release.rglob("*.xml"))
    period = published.filter(year=int(re.search(r"\d{4}", files[0])[0]))
    assert load(release, files=files).select("sex", "age", "q").equals(period.select("sex", "age", "q"))
    wrong = run_study(
        study,
        "table.projection={scale: base, base_year: 2020}",
        folder=tmp_path,
        home=run.home,
        expect=2,
        options=["--direct"],
    )
    assert "holds death rates, but this needs an improvement scale" in " ".join(wrong.output.split())


def test_a_unit_in_the_heading_needs_a_multiplier(tmp_path):
    path = tmp_path / "t.csv"
    for heading in ("qx (%)", "qx (per 1,000)", "qx ‰"):
        path.write_text(f'Age,"{heading}"\n40,0.1\n41,0.2\n', encoding="utf-8")
        with pytest.raises(InputError, match=r"states a unit.*multiplier"):
            read_reference(path, "t.csv", TableLayout(holds="q"))
    read = read_reference(path, "t.csv", TableLayout(holds="q", multiplier=0.001))
    assert read.rows["value"].to_list() == pytest.approx([0.0001, 0.0002])
    path.write_text("Age,qx (%)\n40,0.1%\n")
    assert read_reference(path, "t.csv", TableLayout()).rows["value"].item() == pytest.approx(0.001)


def test_ages_may_be_written_from_birthday_to_birthday(tmp_path):
    (tmp_path / "t.csv").write_text("Age (years),qx\n0-1,0.1\n1-2,0.2\n2-3,0.3\n3 and over,1\n")
    rows = read_reference(tmp_path / "t.csv", "t.csv", TableLayout()).rows
    assert rows.select("age", "value").rows() == [(0, 0.1), (1, 0.2), (2, 0.3), (3, 1)]
