"""`graduant.api`, and what a notebook shows. The manual's own examples are in test_manual.py."""

import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

from graduant import actuarial, api
from graduant.actuarial import GateError, InputError

STUDY = """
name: flat
sources:
  rates: {kind: table, path: rates.csv}
table:
  reference: rates
  values: {ages: [65], interest: 0.02}
"""
MEMBERS = """Id,Sex,Born,Joined,Died,Pension
A,M,1950-01-01,2015-01-01,2018-07-02,100
B,F,1948-06-30,2016-01-01,,200
C,F,1951-03-15,2017-01-01,2016-01-01,300
"""
COLUMNS = {"id": "Id", "sex": "Sex", "birth_date": "Born", "entry_date": "Joined", "death_date": "Died"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = [actuarial.synthetic_table(sex).to_frame() for sex in ("male", "female")]
    pl.concat(tables).select("sex", "age", "q").write_csv("rates.csv")
    Path("study.yaml").write_text(STUDY, encoding="utf-8")
    yield tmp_path
    pyplot.close("all")


def test_a_run_is_the_commands_own_and_can_be_loaded(graduant, pytestconfig):
    changes = {
        "table.multiplier": np.float64(0.5),
        "table.values.ages": (65, 70),
        "description": "<b>1e-3</b>",
    }
    result = api.run("study.yaml", changes, home="home", direct=pytestconfig.getoption("--direct"), out="out")
    assert result.table(sex="female").hazard(70) == pytest.approx(
        0.5 * actuarial.synthetic_table("female").hazard(70)
    )
    assert result.frame("values.csv")["value"].equals(pl.read_csv("out/values.csv")["value"])

    typed = ["table.multiplier=0.5", "table.values.ages=[65, 70]", "description=<b>1e-3</b>"]
    again = graduant(
        "run", "study.yaml", "--home", "home", "--direct", "--json", *(f"--set={t}" for t in typed)
    )
    assert again.json["same_as"] == result.id and again.json["steps_computed"] == 0
    graduant("publish", result.id, "--home", "home", "--reason", "A test")
    for reference in (result.id, "flat/v1", Path("home/releases/flat/v1")):
        assert api.load(reference, home="home").headlines == result.headlines != {}
    assert "Period life expectancy" in result._repr_html_()

    for wrong, message in [
        (lambda: result.frame("tabel"), "Did you mean"),
        (result.table, "Choose one"),
        (lambda: result.table("male", smoker="SM"), "no table for smoker=SM"),
        (lambda: api.load("absent", home="home"), "No run has the id"),
        (lambda: api.run("study.yaml", {"table.multiplyer": 1}), "multiplier"),
        (lambda: api.run("study.yaml", ["table.multiplier=1"]), "takes a dict"),
        (lambda: api.write_example("pension", "x"), "pension-scheme"),
    ]:
        with pytest.raises(InputError, match=message):
            wrong()


def test_a_blocked_run_gives_no_table():
    rule = {"expect": "column_values_to_be_between", "arguments": {"column": "q", "max_value": 0.1}}
    with pytest.raises(GateError, match=r"table\.low blocks .* The report is"):
        api.run("study.yaml", {"quality.rules.table.low": rule | {"action": "block"}}, direct=True)
    blocked = api.load()
    assert blocked.frame("quality").filter(status="blocked")["rule"].to_list() == ["low"]
    with pytest.raises(GateError, match="was blocked"):
        blocked.table("male")


def test_a_script_needs_no_main_guard():
    script = """
import multiprocessing
from graduant.api import studies

def launch(*_, **__):
    worker = multiprocessing.get_context("spawn").Process(target=int)
    worker.start()
    worker.join()
    raise SystemExit(worker.exitcode)

print("started")
studies.launch = launch
studies.run("study.yaml")
"""
    Path("script.py").write_text(script, encoding="utf-8")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["started"]


def test_a_table_and_counts_are_read_as_written(folder):
    assert api.read_table("rates.csv", sex="male").q == pytest.approx(
        actuarial.synthetic_table().q, rel=1e-12
    )
    with pytest.raises(InputError, match="female and male"):
        api.read_table("rates.csv")
    counts = actuarial.synthetic_experience()
    counts.to_frame().write_csv("counts.csv")
    read = api.read_counts(folder / "counts.csv", years=(2000, 2019))
    assert read.sex == "male" and np.array_equal(read.deaths, counts.deaths[:, 10:])
    with pytest.raises(InputError, match=r"absent\.csv"):
        api.read_counts("absent.csv")
    assert sorted(path.name for path in folder.iterdir()) == ["counts.csv", "rates.csv", "study.yaml"]


def test_records_are_gated_and_none_is_dropped_in_silence():
    Path("members.csv").write_text(MEMBERS, encoding="utf-8")
    keys = {"columns": COLUMNS, "extract_date": date(2019, 12, 31)}
    with pytest.raises(GateError, match="quarantine"):
        api.read_records("members.csv", **keys)
    with pytest.warns(UserWarning) as warned:
        lives = api.read_records("members.csv", quality={"quarantine_limit": 0.5}, **keys)
    assert any("Quarantined 1 of the rows, first row 4" in str(warning.message) for warning in warned)
    days = (date(2018, 7, 2) - date(2015, 1, 1)).days + 0.5 + (date(2020, 1, 1) - date(2016, 1, 1)).days
    assert (lives.count, lives.deaths) == (2, 1) and lives.exposure == pytest.approx(days / 365.242)


def test_plots_draw_the_objects_own_numbers():
    data = actuarial.synthetic_experience()
    fit = actuarial.fit_population(data)
    line, points = fit.plot(2000).lines
    assert np.array_equal(line.get_ydata(), fit.mu[:, 10])
    assert np.array_equal(points.get_ydata(), data.rates[:, 10])
    projection = actuarial.project(fit, 2030)
    assert np.array_equal(projection.plot(65).lines[0].get_ydata(), projection.mu[5])
    assert np.array_equal(projection.table().plot(2030).lines[0].get_ydata(), projection.table().q[:, -1])
    with pytest.raises(InputError, match="1990-2019"):
        fit.plot(1950)

    law = actuarial.fit_law(actuarial.synthetic_lives(), level="sex + log(amount)", trend=True)
    male = law.plot(amount=5_000).lines[1]
    assert male.get_ydata() == pytest.approx(
        law.hazard(male.get_xdata(), year=2024, sex="male", amount=5_000)
    )
    assert "at which amount" in law._repr_html_() and "sex[male]" in law._repr_html_()
    by_year = actuarial.graduate(data.subset(years=(2018, 2019)), "gompertz", calendar="separate")
    assert np.array_equal(by_year.plot(2019).lines[1].get_ydata(), data.rates[:, -1])
    assert all("<img" in each._repr_html_() for each in (fit, projection, by_year))


def test_ratios_are_a_frame_that_draws_itself_and_text_stays_text():
    lives = actuarial.synthetic_lives().frame
    band = pl.when(pl.col("amount") < 9_000).then(pl.lit("<b>$1^^$")).otherwise(pl.lit("large"))
    table = actuarial.MortalityTable(np.arange(50, 101), None, np.full(51, 0.03), name="<i>")
    ratios = actuarial.actual_to_expected(
        actuarial.Lives.from_frame(lives.with_columns(band=band)), table, by=["band"]
    )
    axes = ratios.plot("band", sex="male")
    axes.figure.canvas.draw()
    wanted = ratios.filter(factor="band", sex="male", basis="lives")["ratio"]
    assert axes.lines[0].get_ydata().tolist() == wanted.to_list()
    assert "&lt;i&gt;" in table._repr_html_() and "<i>" not in table._repr_html_()
    assert "&lt;b&gt;" in ratios.tail(2)._repr_html_() and callable(ratios.plot.bar)
