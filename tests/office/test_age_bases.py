"""Ages nearest, last and next birthday on records and tables, and decimal years as dates."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

from graduant.actuarial.errors import InputError
from graduant.actuarial.studies.policy_years import exact_age
from graduant.config.files import FileFormat
from graduant.extracts.columns.dates import dates
from graduant.extracts.files.tabular import read_table

EXCESS = {"exact": 0, "nearest": 0, "last": 0.5, "next": -0.5}


def integrated(since, until):
    """Of the hazard exp(-10.5 + 0.1 x)."""
    return (np.exp(-10.5 + 0.1 * until) - np.exp(-10.5 + 0.1 * since)) / 0.1


def write_table(path, basis):
    ages = np.arange(40, 121)
    q = -np.expm1(-integrated(ages + EXCESS[basis], ages + EXCESS[basis] + 1))
    pl.DataFrame({"age": ages, "q": np.where(ages == 120, 1, q)}).write_csv(path)
    return {"kind": "table", "path": path.name, "age_basis": basis}


def study_of(source, tables, **portfolio):
    lives = {"kind": "lives", "path": "lives.csv", "sex": "male", "died": [1]} | source
    block = {"source": "lives", "reference": list(tables)} | portfolio
    return {"name": "ages", "synthetic": True, "sources": {"lives": lives} | tables, "portfolio": block}


@pytest.fixture(scope="module")
def lives():
    generator = np.random.default_rng(5)
    age = generator.uniform(60, 90, 4_000)
    lifetime = (
        np.log(np.exp(0.1 * age) + 0.1 * generator.exponential(size=age.size) / np.exp(-10.5)) / 0.1 - age
    )
    years = np.minimum(lifetime, 6)
    return pl.DataFrame({"entry_age": age, "time_observed": years, "status": (lifetime < 6).astype(int)})


@pytest.fixture
def tables(tmp_path):
    return {basis: write_table(tmp_path / f"{basis}.csv", basis) for basis in EXCESS}


def true_expected(lives):
    return integrated(
        lives["entry_age"].to_numpy(), (lives["entry_age"] + lives["time_observed"]).to_numpy()
    ).sum()


def test_one_law_on_every_table_basis_expects_the_same_deaths(run_office, tmp_path, lives, tables, ratios):
    lives.write_csv(tmp_path / "lives.csv")
    run = run_office(study_of({"columns": {name: name for name in lives.columns}}, tables), folder=tmp_path)
    assert ratios(run)["expected"].to_list() == approx([true_expected(lives)] * 4, rel=1e-3)
    assert "whole numbers" not in run.stdout


@pytest.mark.parametrize(("basis", "rounding"), [("last", 0), ("next", 1), (None, 0)])
def test_whole_entry_ages_are_right_once_their_basis_is_stated(
    run_office, tmp_path, lives, tables, ratios, basis, rounding
):
    lives.with_columns((pl.col("entry_age") + rounding).floor()).write_csv(tmp_path / "lives.csv")
    source = {"columns": {name: name for name in lives.columns}, "entry_age_basis": basis}
    run = run_office(study_of(source, {"exact": tables["exact"]}), folder=tmp_path)
    unstated = np.exp(-0.05) if basis is None else 1
    assert ratios(run)["expected"].item() == approx(true_expected(lives) * unstated, rel=2e-3)
    assert ("entry ages are whole numbers" in run.report) == (basis is None)


def policies_of(lives):
    issued = pl.lit(date(2010, 1, 1)) + pl.duration(days=pl.int_range(pl.len()) % 1461)

    def later(years):
        return issued + pl.duration(days=(years * 365.242).round().cast(int))

    return lives.select(
        "status",
        birth_date=later(-pl.col("entry_age")),
        entry_date=issued,
        exit_date=later(pl.col("time_observed")),
    )


def test_policy_years_take_the_issue_age_on_each_tables_own_basis(
    run_office, tmp_path, lives, tables, ratios
):
    policies = policies_of(lives.with_columns(time_observed=pl.lit(1.0), status=0))
    policies = policies.with_columns(exit_date=pl.col("entry_date").dt.offset_by("1y"))
    policies.write_csv(tmp_path / "lives.csv")
    source = {"columns": {name: name for name in policies.columns}}
    run = run_office(
        study_of(source, tables, age_basis="policy_year", exposure_kind="initial"), folder=tmp_path
    )
    expected = dict(ratios(run).select("reference", "expected").rows())
    for basis, months in (("last", 0), ("nearest", 6), ("next", 12)):
        issued, born = pl.col("entry_date"), pl.col("birth_date").dt.offset_by(f"-{months}mo")
        too_early = issued.dt.strftime("%m%d") < born.dt.strftime("%m%d")
        opens = (
            policies.select(issued.dt.year() - born.dt.year() - too_early).to_series().to_numpy()
            + EXCESS[basis]
        )
        # Half a year is 182 or 183 days, and six months may be a day or two more or less.
        tolerance = 5e-4 if basis == "nearest" else 1e-9
        assert expected[basis] == approx(-np.expm1(-integrated(opens, opens + 1)).sum(), rel=tolerance)
    age = lives["entry_age"].to_numpy()
    assert expected["exact"] == approx(-np.expm1(-integrated(age, age + 1)).sum(), rel=2e-3)


def test_issue_ages_next_birthday_read_a_table_by_age_last_birthday(run_office, tmp_path, tables, ratios):
    rows = {
        "entry_date": date(2015, 3, 1),
        "entry_age": [51, 61, 60.5],
        "exit_date": date(2017, 3, 1),
        "status": 0,
    }
    pl.DataFrame(rows, strict=False).write_csv(tmp_path / "lives.csv")
    source = {"columns": {name: name for name in rows}, "entry_age_basis": "next"}
    del tables["nearest"], tables["exact"]["age_basis"]
    study = study_of(source, tables, age_basis="policy_year", exposure_kind="initial")
    run = run_office(study | {"quality": {"quarantine_limit": 0.5}}, folder=tmp_path)
    opens = np.array([50.5, 51.5, 60.5, 61.5])
    right = -np.expm1(-integrated(opens, opens + 1)).sum()
    assert ratios(run)["expected"].to_list() == [approx(right, rel=2e-3), approx(right), approx(right)]
    assert "the table exact is read on exact ages" in run.report
    assert run.csv("quarantine.csv")["row"].to_list() == [4]


def test_an_insurers_table_is_valued_on_exact_ages(run_office, tmp_path, tables):
    def expectancy(basis):
        table = {"reference": basis, "values": {"ages": [65]}}
        run = run_office({"name": "base", "sources": {basis: tables[basis]}, "table": table}, folder=tmp_path)
        return run.csv("table.csv").filter(pl.col("age").is_between(41, 100), sex="male")["mu"].to_numpy()

    ages = np.arange(41, 101)
    for basis in ("last", "next"):
        assert expectancy(basis) == approx(integrated(ages, ages + 1), rel=1.3e-3)


def test_exact_ages_turn_on_birthdays_and_on_28_february():
    def age(born, day):
        days = [np.array([(each - date(1970, 1, 1)).days]) for each in (born, day)]
        return exact_age(*days).item()

    assert age(date(1960, 2, 29), date(2001, 2, 28)) == 41
    assert age(date(1960, 2, 29), date(2004, 2, 28)) == approx(44 - 1 / 366)
    assert age(date(1931, 12, 31), date(1969, 1, 1)) == approx(37 + 1 / 365)


def typed(tmp_path, cells, **options):
    (tmp_path / "dates.csv").write_text(
        "\n".join(["id;day", *(f"1;{cell}" for cell in cells)]), encoding="utf-8"
    )
    table = read_table(tmp_path / "dates.csv", "dates.csv", FileFormat(**options), expect=["day"])
    return table.frame.select(dates(table, "day").value).collect().to_series().to_list()


def test_decimal_years_give_back_their_days(tmp_path):
    days = [date(1899, 12, 31) + timedelta(step) for step in range(0, 46_000, 97)]
    written = [
        f"{day.year + (day.timetuple().tm_yday - 1) / date(day.year, 12, 31).timetuple().tm_yday:.4f}"
        for day in days
    ]
    assert typed(tmp_path, written) == days
    assert typed(tmp_path, ["2012,5", "2013", "NA", "soon", "2014,25"]) == [
        *(date(2012, 7, 2), date(2013, 1, 1), None, None, date(2014, 4, 2))
    ]


@pytest.mark.parametrize("cells", [["2010.06", "2011.12"], ["2010.0630", "2011.1231"], ["2010", "2011"]])
def test_what_may_be_months_or_bare_years_needs_the_setting(tmp_path, cells):
    with pytest.raises(InputError, match="decimal_years: true"):
        typed(tmp_path, cells)
    assert [day.year for day in typed(tmp_path, cells, decimal_years=True)] == [2010, 2011]


def test_the_known_faults(run_office, shared, ratios):
    faults = shared / "faults"
    plain = "portfolio.models={}"
    table = run_office(faults / "tables/last-birthday-table/study.yaml", plain, "sources.ref.age_basis=last")
    # The law gives 99.6%. This table weights its two half years by their survivors, which is 0.3% lighter.
    assert ratios(table)["ratio"].item() == approx(0.950 * np.exp(0.05), abs=5e-4)
    unstated = run_office(faults / "tables/last-birthday-table/study.yaml", plain)
    assert "suggests ages last birthday" in unstated.report
    ages = run_office(faults / "records/whole-entry-ages/study.yaml", plain, "sources.p.entry_age_basis=last")
    assert ratios(ages)["ratio"].item() == approx(0.997, abs=5e-4)
    cells = run_office(faults / "records/decimal-year-dates/study.yaml", plain).csv("exposure.csv")
    assert (cells["deaths"].sum(), cells["exposure"].sum()) == (139, approx(1376.14, rel=2e-4))
