"""A life office's study: policy years, the annual method, other decrements, and classes."""

import json
import math
from datetime import date

import polars as pl
import pytest
from pytest import approx

from graduant.reports.disclosure import releasable

BY = ["plan", "entry_age", "amount_band", ["smoker", "policy_year"]]


def sums(pieces, *by):
    return pieces.group_by(by).agg(pl.sum("deaths", "exposure", "expected")).sort(by)


@pytest.fixture(scope="module")
def pieces(office):
    return office.pieces()


@pytest.fixture(scope="module")
def central(run_study, office, office_folder):
    """The one run through Prefect, with its charts."""
    study = office.study(
        by=BY,
        bands={"entry_age": [45, 60]},
        amount_bands=[100_000, 250_000],
        cells_by=["policy_year"],
        glm=["smoker", "plan"],
    )
    return run_study(study, folder=office_folder)


@pytest.mark.parametrize("factor", ["policy_year", "year", "smoker"])
def test_every_level_has_the_deaths_exposure_and_select_rates_of_a_count_by_policy(
    central, pieces, ratios, factor
):
    found, right = ratios(central, factor), sums(pieces, factor)
    assert found["level"].to_list() == right[factor].cast(str).to_list()
    for column in ("deaths", "exposure", "expected"):
        assert found[column].to_list() == approx(right[column].to_list(), rel=1e-10)


def test_the_exposure_files_follow_the_same_anniversaries(central, pieces):
    attained = pieces.with_columns(age=pl.col("entry_age") + pl.col("policy_year") - 1)
    by_year = central.csv("exposure_by.csv").with_columns(expected=0)
    for found in (sums(by_year, "policy_year"), central.csv("policy_years.csv")):
        for column in ("deaths", "exposure"):
            assert found[column].to_list() == approx(sums(pieces, "policy_year")[column].to_list(), rel=1e-10)
    # A policy issued on 29 February may age a day before its anniversary.
    by_age = sums(central.csv("exposure.csv").with_columns(expected=0), "age")
    assert by_age["exposure"].to_list() == approx(sums(attained, "age")["exposure"].to_list(), abs=0.03)


def test_durations_are_shown_one_by_one_through_the_select_period(central, office, ratios):
    levels = ratios(central, "duration")["level"].to_list()
    assert levels == [*map(str, range(office.select_years)), f"{office.select_years}+"]


def test_two_factors_and_bands_named_by_their_limits(central, pieces, ratios):
    pairs, right = ratios(central, "smoker x policy_year"), sums(pieces, "smoker", "policy_year")
    assert pairs["level"].to_list() == [f"{a} x {b}" for a, b in right.select("smoker", "policy_year").rows()]
    assert pairs["expected"].to_list() == approx(right["expected"].to_list(), rel=1e-10)
    ages = ratios(central, "entry_age")
    assert ages["label"].to_list() == ["under 45", "45-59", "60+"]
    assert ages["deaths"][1] == pieces.filter(pl.col("entry_age").is_between(45, 59))["deaths"].sum()
    amounts = ratios(central, "amount_band")
    assert amounts["label"].to_list() == ["under 100,000", "100,000 to under 250,000", "250,000 and over"]
    assert amounts["deaths"][1] == pieces.filter(amount=100_000)["deaths"].sum()
    assert "Actual over expected by smoker and policy year" in central.report
    assert "100,000 to under 250,000" in central.report


def test_credibility_by_amounts_rests_on_the_effective_count(central, pieces, ratios):
    amount, expected = pieces["amount"], pieces["expected"]
    effective = (amount * expected).sum() ** 2 / (amount**2 * expected).sum()
    ratio = (amount * pieces["deaths"]).sum() / (amount * expected).sum()
    found = ratios(central, basis="amounts").row(0, named=True)
    assert found["ratio"] == approx(ratio)
    assert found["credibility"] == approx(math.sqrt(ratio * effective / 1082.217), rel=1e-6)


def test_the_glm_is_the_model_that_balances_every_margin(central, pieces):
    """Bailey's iteration finds the Poisson estimates by another road."""
    balanced = pieces.with_columns(fitted="expected")
    for factor in ["sex", "smoker", "plan"] * 40:
        balanced = balanced.with_columns(
            pl.col("fitted") * (pl.sum("deaths") / pl.sum("fitted")).over(factor)
        )
    effects = {row[:2]: row[2] for row in central.csv("glm.csv").select("factor", "level", "effect").rows()}
    for cell in balanced.unique(["sex", "smoker", "plan"]).iter_rows(named=True):
        product = effects["base", "base"] * math.prod(
            effects[name, cell[name]] for name in ("sex", "smoker", "plan")
        )
        assert product == approx(cell["fitted"] / cell["expected"], rel=1e-7)
    assert "With the others held fixed, smoker shows no clear effect" in central.report


def test_a_release_gives_no_small_cell_away_through_a_pair_or_a_duration(central):
    rows = central.csv("actual_expected.csv")
    released = releasable(
        "actual_expected.csv", pl.concat([rows, rows.with_columns(reference=pl.lit("other"))])
    )
    amounts = released.filter(basis="amounts")
    assert rows.filter(pl.col("deaths") < 5, factor="smoker x policy_year").height
    assert amounts["deaths"].min() >= 5 and "smoker" in amounts["factor"]
    assert not {"smoker x policy_year", "duration"} & set(amounts["factor"])
    first, second = (part.drop("reference") for part in released.partition_by("reference"))
    assert first.equals(second)
    assert first.filter(basis="lives").height == rows.filter(basis="lives").height


def test_the_annual_method_exposes_a_death_to_its_next_anniversary(run_office, office, ratios):
    run, right = run_office(office.study(exposure_kind="initial")), office.pieces(initial=True)
    for factor in ("policy_year", "year"):
        for column in ("exposure", "expected"):
            assert ratios(run, factor)[column].to_list() == approx(
                sums(right, factor)[column].to_list(), rel=1e-10
            )


def test_a_lapse_on_an_anniversary_ends_the_year_before_it(run_office, office, ratios):
    settings = {"decrement": ["lapse"], "exposure_kind": "initial", "reference": {"rates": [0.1, 0.04]}}
    run = run_office(office.study(cells_by=["policy_year"], **settings))
    pieces = office.pieces("Lapse", initial=True)
    right, found = sums(pieces, "policy_year"), run.csv("policy_years.csv")
    assert found["deaths"].to_list() == right["deaths"].to_list()
    assert found["q"].to_list() == approx((right["deaths"] / right["exposure"]).to_list())
    total = ratios(run).row(0, named=True)
    assert total["expected"] == approx(0.04 * right["exposure"].sum() + 0.06 * right["exposure"][0])
    cells = run.csv("exposure_by.csv").with_columns(expected=0)
    assert (
        sums(cells, "policy_year", "year")["deaths"].to_list()
        == sums(pieces, "policy_year", "year")["deaths"].to_list()
    )
    assert "Exits by lapse" in run.stdout and "fails to rise" not in run.report


def test_bases_side_by_side_with_percentages_ratings_and_improvements(run_office, office, pieces, ratios):
    tables = {"by": "smoker", "tables": {"no": "nonsmokers", "yes": "smokers"}}
    priced = {
        "name": "priced",
        "source": tables,
        "multiplier": {"by": "plan", "values": {"A": 0.9, "B": {"male": 1.5, "female": 1.2}}},
        "age_rating": {"by": "smoker", "values": {"no": -2, "yes": 3}},
        "projection": {"rate": 0.02, "base_year": 2018},
    }
    run = run_office(office.study(reference=["nonsmokers", priced]))
    plain = rated = 0
    for row in pieces.iter_rows(named=True):
        sex, smoker, age, year = row["sex"], row["smoker"], row["entry_age"], row["policy_year"]
        plain -= row["exposure"] * math.log1p(-office.q(sex, "no", age, year))
        q = office.q(sex, smoker, age + {"no": -2, "yes": 3}[smoker], year) * 0.98 ** (row["year"] - 2018)
        percentage = 0.9 if row["plan"] == "A" else {"male": 1.5, "female": 1.2}[sex]
        rated -= row["exposure"] * percentage * math.log1p(-q)
    assert ratios(run, reference="nonsmokers")["expected"].item() == approx(plain, rel=1e-10)
    assert ratios(run, reference="priced")["expected"].item() == approx(rated, rel=1e-10)
    assert "side by side" in run.report
    assert (
        "150% of smokers by age nearest birthday, rated 3 years older, improved from 2018 by 2% a year"
        in run.report
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("portfolio.reference={by: plan, tables: {A: smokers}}", "no table for the plan 'B'"),
        ("portfolio.reference={male: smokers}", "no table for the sex 'female'"),
        (
            "portfolio.reference={source: smokers, multiplier: {by: plan, values: {B: 2}}}",
            "no multiplier for the plan 'A'",
        ),
        ("sources.smokers.age_basis=last", "by age last birthday, but office is by age nearest birthday"),
        ("sources.office.factors=[plan]", "carry it with `factors: {smoker: smoker}` under sources.office"),
        ("sources.office.entry_age_basis=null", "say what the age at entry means"),
        (
            "portfolio.decrement=[Surrender]",
            "no record has the status 'Surrender'. Its codes are Active, Death, Lapse",
        ),
        ("portfolio.bands={plan: [1]}", "only numbers can be banded"),
        ("portfolio.bands={policy_year: [1, 6]}", "second and later bands of policy_year"),
        ("portfolio.glm=[plan, [plan, smoker]]", "cannot be told from"),
        ("portfolio.reference=[smokers, {source: smokers, multiplier: 2}]", "give each a `name`"),
    ],
)
def test_refusals(run_office, office, change, message):
    assert message in " ".join(run_office(office.study(), change, expect=2).output.split())


def test_lapse_rates_cannot_become_a_mortality_table(run_office, office):
    study = office.study(decrement=["Lapse"]) | {"table": {"reference": "smokers", "experience": {}}}
    assert "table.experience needs the portfolio's deaths" in " ".join(
        run_office(study, expect=2).output.split()
    )


def test_the_annual_method_needs_policy_years(run_office, office):
    study = office.study(age_basis="days", exposure_kind="initial")
    assert "age_basis: policy_year" in run_office(study, expect=2).output


@pytest.mark.parametrize("job", ["term-study", "grouped-experience"])
def test_the_jobs(run_office, shared, ratios, job):
    folder = shared / "jobs" / job
    right, run = json.loads((folder / "expected.json").read_bytes()), run_office(folder / "study.yaml")
    found = {
        "deaths": ratios(run)["deaths"].item(),
        "expected": ratios(run)["expected"].item(),
        "expected_amount": ratios(run, basis="amounts")["expected"].item(),
    }
    if job == "term-study":
        annual = run_office(folder / "study.yaml", "portfolio.exposure_kind=initial")
        found["expected_initial"] = ratios(annual)["expected"].item()
        found["expected_smokers"] = ratios(run, "smoker", level="SM")["expected"].item()
        found["expected_policy_year_12"] = ratios(run, "policy_year", level="12")["expected"].item()
    assert found == approx(right, rel=2e-4)


@pytest.mark.parametrize(
    ("decrement", "claims", "years"), [("Surrender", 2869, 132_633.9), ("Death", 1770, 132_090.3)]
)
def test_the_census_of_actxps(run_office, shared, decrement, claims, years):
    path, last_day = shared / "data/lives/census_dat.csv", date(2019, 12, 31)
    columns = {"id": "pol_num", "sex": "gender", "entry_date": "issue_date", "entry_age": "age"}
    source = {
        "kind": "lives",
        "path": str(path),
        "columns": columns | {"exit_date": "term_date", "status": "status"},
        "entry_age_basis": "last",
        "died": ["Death"],
    }
    portfolio = {"source": "census", "period": [date(1900, 1, 1), last_day], "age_basis": "policy_year"}
    portfolio |= {"exposure_kind": "initial", "decrement": [decrement]}
    study = {"name": "census", "sources": {"census": source}, "portfolio": portfolio}
    found = run_office(study).csv("policy_years.csv")
    assert found["deaths"].sum() == claims
    if decrement == "Surrender":
        # Two of its 804 surrenders in policy year 11 fall on the tenth anniversary.
        assert found["deaths"].gather([0, 10]).to_list() == [102, 802]

    # actxps exposes the whole day of an exit, so that a surrender on an anniversary opens a new policy year.
    left = pl.read_csv(path, null_values="NA", try_parse_dates=True).filter(pl.col("term_date") <= last_day)
    others = left.filter(pl.col("status") != decrement)
    days = others.height * (0.5 if decrement == "Surrender" else 1)
    same_day = pl.col("term_date").dt.strftime("%m%d") == pl.col("issue_date").dt.strftime("%m%d")
    on_anniversaries = left.filter(same_day, status="Surrender").height if decrement == "Surrender" else 0
    assert found["exposure"].sum() + days / 365.25 + on_anniversaries == approx(years, abs=0.1)
