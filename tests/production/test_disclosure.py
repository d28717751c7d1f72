import json
import re
import shutil
import zipfile
from pathlib import Path

import polars as pl
import pytest

from graduant.config.privacy import without_personal_data
from graduant.flows.publishing import publish
from graduant.reports.disclosure import RULES, WholeRun, releasable
from graduant.reports.table.review import own_deaths_section
from graduant.tasks.delimited import to_csv
from graduant.tasks.table.review import CheckedAgainstDeaths
from graduant.warehouse import runs
from graduant.warehouse.home import Home
from graduant.warehouse.store import Store

PENSION = 16807.93


def test_what_describes_one_person_reaches_out_but_no_release_or_pack(home, at_home, tmp_path):
    cell = {"source": ["scheme", "nation"], "age": 102, "deaths": 1.0, "exposure": 0.25}
    cell |= dict.fromkeys(["deaths_amount", "exposure_amount"], PENSION)
    ratios = {"factor": "age", "level": ["1", "1", "2", "3"], "sex": "male", "deaths": [1, 1, 5, 6]}
    ratios |= {"basis": ["lives", *["amounts"] * 3], "actual": [1.0, PENSION, 8e4, 9e4]}
    ratios |= {"ratio": 1.0, "lower": 0.5, "upper": 2.0}
    parts = {"policies": [1, 9, 20], "amount": [PENSION, 1, 2], "best_estimate": [3.0, 4, 5]}
    place = Home(home)
    record = place.run("latest")
    record.id = "with-records"
    record.settings["sources"]["scheme"] = {"kind": "lives"}
    for name, columns in {
        "policy_values.csv": {"source": "scheme", "row": 2, "best_estimate": PENSION},
        "exposure_by.csv": cell,
        "exposure.csv": cell,
        "actual_expected.csv": ratios,
        "best_estimate.csv": parts,
        "quarantine.csv": {"source": "scheme", "row": 3, "reason": "The sex is unknown"},
    }.items():
        forms = {"rows": pl.DataFrame(columns), "csv": to_csv(pl.DataFrame(columns))}
        record.outputs[name] = {
            form: place.results.put(form, value, tmp_path).sha256 for form, value in forms.items()
        }
    with place.write() as connection:
        runs.save(connection, record)
    at_home("show", "latest", "--out", tmp_path / "out")
    assert sum(str(PENSION) in path.read_text() for path in (tmp_path / "out").glob("*.csv")) == 5

    publish(place, record, "preparer", "With records")
    at_home("audit", "pack", "small/v2", "--out", tmp_path / "pack.zip")
    with zipfile.ZipFile(tmp_path / "pack.zip") as pack:
        files = {name.removeprefix("release/"): pack.read(name) for name in pack.namelist()}
    assert json.loads(files["manifest.json"])["withheld"] == ["policy_values.csv", "exposure_by.csv"]
    for name, content in files.items():
        text = pl.read_parquet(content).write_csv().encode() if name.endswith(".parquet") else content
        assert str(PENSION).encode() not in text, name
    assert pl.read_csv(files["exposure.csv"]).rows() == [("scheme", 102, 1, None), ("nation", 102, 1, 0.25)]
    assert pl.read_csv(files["best_estimate.csv"]).rows() == [(1, None, None), (9, None, None), (20, 2, 5)]
    assert pl.read_csv(files["actual_expected.csv"])["actual"].to_list() == [1, 9e4]
    assert pl.read_csv(files["quarantine.csv"])["row"].to_list() == [3]
    assert "has no" in at_home("audit", "trace", "small/v2", "--file", "policy_values.csv", expect=2).stderr


def test_no_exposure_that_is_withheld_comes_back_from_the_hazards(graduant, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("homes") / "format-2.tar.xz", tmp_path, filter="data")
    graduant("publish", "kept/v1", "--reason", "Under today's rules", "--home", tmp_path / "home")

    def beyond_the_cells_shown(version):
        folder = tmp_path / "home/releases/kept"
        cells = pl.read_parquet(folder / "v3/exposure.parquet").filter(source="scheme")
        shown = cells.group_by("sex", pl.col("age").cast(pl.Int64)).agg(shown=pl.sum("exposure"))
        hazards = pl.read_parquet(folder / version / "portfolio_hazards.parquet").join(
            shown, on=["sex", "age"]
        )
        exposure = pl.coalesce("exposure", pl.col("deaths") / pl.col("crude"))
        return hazards.select(exposure - pl.col("shown")).to_series().drop_nulls()

    # The first release was made before this rule.
    assert beyond_the_cells_shown("v1").is_between(1e-6, 5).any()
    left = beyond_the_cells_shown("v3")
    assert len(left) > 40 and not left.is_between(1e-6, 5, closed="left").any()


def beside(cells, **settings):
    frames = {"exposure.csv": pl.DataFrame({"source": "scheme", "sex": "male"} | cells, strict=False)}
    return WholeRun({"sources": {"scheme": {"kind": "a later kind"}}, **settings}, frames.get), frames


def test_a_sum_of_exposure_is_withheld_with_the_next_that_would_give_it_away():
    years = [2010, 2010, 2011, 2011, 2011, 2012]
    run, _ = beside({"age": [70, 99, 70, 98, 99, 70], "year": years, "exposure": [90, 0.5, 90, 3, 4, 90.0]})
    rows = pl.DataFrame(
        {
            "factor": ["year"] * 3 + ["all"],
            "level": ["2010", "2011", "2012", "all"],
            "exposure": [90.5, 97, 90, 277.5],
        }
    ).with_columns(reference=pl.lit("table"), sex=pl.lit("male"), basis=pl.lit("lives"), deaths=9)
    assert releasable("actual_expected.csv", rows, run)["exposure"].to_list() == [None, None, 90, 277.5]


@pytest.mark.parametrize("year", [2010, None])
def test_a_graduation_of_grouped_experience_gives_no_thin_cell_back(year):
    cells = {"age": [70, 99], "year": 2010, "exposure": [90, 0.5]}
    run, _ = beside(cells, portfolio={"models": {"own": {}}})
    # An offset has made every exposure small.
    rows = pl.DataFrame(
        {"name": ["own", "own", "nation"], "age": [70, 99, 99], "exposure": [2, 0.2, 3]}, strict=False
    )
    rows = rows.with_columns(sex=pl.lit("male"), year=pl.lit(year, pl.Int64), expected="exposure")
    kept = releasable("graduations.csv", rows, run)
    assert kept["exposure"].to_list() == kept["expected"].to_list() == [2, None, 3]


def test_a_portfolios_deaths_by_cause_give_no_thin_cell_back():
    cells = {"age": [70, 71, 70, 71], "year": [2010, 2010, 2011, 2011], "exposure": [90, 0.5, 90, 80]}
    run, frames = beside(cells, causes={"source": "scheme"})
    rows = pl.DataFrame({"sex": "male", "year": [2010, 2011], "age": 70, "width": 5, "cause": "other"})
    frames["cause_deaths.csv"] = rows.with_columns(exposure=pl.Series([90.5, 170]))
    assert releasable("cause_deaths.csv", frames["cause_deaths.csv"], run)["exposure"].to_list() == [
        None,
        170,
    ]
    assert releasable("decrements.csv", rows.with_columns(basis=pl.lit("observed")), run)[
        "year"
    ].to_list() == [2011]


@pytest.mark.parametrize(
    ("name", "columns", "column", "shown"),
    [
        (
            "intensities.csv",
            {
                "start": [1, 1, 1, 1, 2],
                "duration": [None, 0, 1, 2, None],
                "exposure": [99, 1, 8, 90, 2],
                "rate": 3,
            },
            "rate",
            [3, None, None, 3, None],
        ),
        ("policy_years.csv", {"exposure": [90, 20, 1], "q": 3}, "q", [3, None, None]),
        ("concentration.csv", {"lives": [49, 50], "share": 0.25}, "share", [None, 0.25]),
        ("table_check.csv", {"basis": ["lives", "amounts"], "deaths": 1, "ratio": 2}, "ratio", [2, None]),
    ],
)
def test_figures_of_a_few_lives_are_blank(name, columns, column, shown):
    assert releasable(name, pl.DataFrame(columns))[column].to_list() == shown


def test_the_report_shows_no_more_of_the_tables_check_than_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
    rows = pl.DataFrame({"basis": ["lives", "amounts"], "ratio": [0.912, 0.734]}).with_columns(
        factor=pl.lit("all"), level=pl.lit("all"), deaths=1, expected_deaths=1.1, lower=0.1, upper=5.0
    )
    found = CheckedAgainstDeaths(ratios=rows, corrections=None, summary={"deaths_outside": 0, "misses": []})
    checked = found.stored_in(Store(tmp_path / "results"), tmp_path)
    text = json.dumps(own_deaths_section.draw(checked, [], [], []).stored())
    assert "91.2%" in text and "73.4%" not in text and "0.734" not in text


def test_a_file_that_nobody_has_classified_is_withheld():
    rows = pl.DataFrame({"age": [70], "q": [0.02]})
    assert releasable("table.csv", rows) is rows and releasable("a_new_file.csv", rows) is None
    assert releasable("table.csv", rows.with_columns(row=2)) is None


def test_every_file_that_a_stage_names_is_classified():
    stages = (Path(__file__).parents[2] / "flows").rglob("*.py")
    named = {
        name for path in stages for name in re.findall(r'"(\w+\.csv)"', path.read_text(encoding="utf-8"))
    }
    assert len(named) > 50 and named - RULES.keys() == set()


def test_settings_that_point_to_a_person_are_withheld():
    correction = {
        "where": {"client_id": "SECRET", "product": "annuity"},
        "set": {"death_date": "SECRET", "amount": "SECRET", "postcode": None},
    }
    rules = [
        {"arguments": {"column": "id", "value_set": ["SECRET"]}},
        {"arguments": {"column": "amount", "max_value": 1e6}},
        {"arguments": {"column": "product", "value_set": ["annuity"]}},
    ]
    shown = without_personal_data([correction, *rules])
    assert "SECRET" not in json.dumps(shown)
    assert shown[0]["where"]["product"] == "annuity" and shown[0]["set"]["postcode"] is None
    assert shown[2:] == rules[1:]
