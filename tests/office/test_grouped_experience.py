"""Grouped experience: its reader and suite, and its agreement with the records behind it."""

from datetime import date

import polars as pl
import pytest
from pytest import approx

FIGURES = ("actual", "expected", "ratio", "lower", "upper", "credibility", "exposure")
KEY = ["factor", "level", "sex", "basis"]
BY = ["plan", "entry_age", ["plan", "policy_year"]]


def assert_same_ratios(one, other):
    first, second = (run.csv("actual_expected.csv").sort(KEY) for run in (one, other))
    assert first.select(KEY).equals(second.select(KEY))
    for column in FIGURES:
        assert first[column].to_list() == approx(second[column].to_list(), rel=1e-9)


@pytest.mark.parametrize(("seed", "kind"), [(11, "central"), (12, "initial")])
def test_records_their_snapshots_and_their_grouped_cells_give_the_same_ratios(
    run_office, new_office, tmp_path, seed, kind
):
    office = new_office(400, seed)
    cells = office.grouped(initial=kind == "initial")
    cells.write_csv(office.write(tmp_path) / "experience.csv")
    records = run_office(office.study(by=BY, exposure_kind=kind), folder=tmp_path)
    grouped = run_office(office.study(cells, by=BY), f"sources.office.exposure_kind={kind}", folder=tmp_path)
    assert_same_ratios(records, grouped)

    policies, left = office.policies, pl.col("exit_date")
    for year in range(office.period[0].year - 1, office.period[1].year + 1):
        day = date(year, 12, 31)
        in_force = policies.filter(pl.col("entry_date") <= day, left.is_null() | (left > day))
        in_force.drop("status", "exit_date").write_csv(tmp_path / f"inforce-{day}.csv")
    policies.filter(left >= office.period[0]).write_csv(tmp_path / "exits.csv")
    study = office.study(by=BY, exposure_kind=kind)
    del study["sources"]["office"]["path"]
    study["sources"]["office"] |= {
        "snapshots": "inforce-*.csv",
        "extract_date": "file_name",
        "exits": "exits.csv",
    }
    assert_same_ratios(records, run_office(study, folder=tmp_path))


@pytest.fixture(scope="module")
def cells(office):
    return office.grouped()


def test_without_squares_equal_amounts_are_assumed_and_said(run_office, office, cells, ratios):
    known = run_office(office.study(cells))
    assumed = run_office(office.study(cells.drop("exposure_amount_squared")))
    assert (
        ratios(assumed, basis="amounts")["credibility"].item()
        > ratios(known, basis="amounts")["credibility"].item()
    )
    assert "taken to be equal" in assumed.report and "taken to be equal" not in known.report


def test_ages_and_a_period_choose_the_rows(run_office, office, cells, ratios):
    run = run_office(office.study(cells, ages=[50, 69]), "portfolio.period=[2018-01-01, 2019-12-31]")
    age = pl.col("entry_age") + pl.col("policy_year") - 1
    inside = cells.filter(age.is_between(50, 69), pl.col("year").is_between(2018, 2019))
    assert ratios(run).select("deaths", "exposure").row(0) == approx(
        (inside["deaths"].sum(), inside["exposure"].sum())
    )
    assert run.csv("exposure.csv")["exposure"].sum() == approx(inside["exposure"].sum())


def test_attained_ages_without_policy_years_take_ultimate_rates(run_office, office, cells, tmp_path, ratios):
    by_age = cells.select(
        "sex", "smoker", "plan", "deaths", "exposure", age=pl.col("entry_age") + pl.col("policy_year") - 1
    )
    by_age.write_csv(office.write(tmp_path) / "experience.csv")
    run = run_office(office.study(by_age), "sources.office.entry_age_basis=null", folder=tmp_path)
    q = pl.Series(
        [
            office.q(sex, smoker, age - 20, 21)
            for sex, smoker, age in by_age.select("sex", "smoker", "age").rows()
        ]
    )
    assert ratios(run)["expected"].item() == approx((-(1 - q).log() * by_age["exposure"]).sum())
    assert "ultimate rates apply" in run.report


def test_the_suite_leaves_out_totals_and_unreadable_rows(run_office, office, cells, tmp_path, ratios):
    sound = cells.head(300).cast(pl.String)
    faults = [
        {"plan": "Total"},
        {"sex": "U"},
        {"deaths": "-1"},
        {"exposure": None},
        {"entry_age": "40-44"},
        {"year": "2016.5"},
        {"policy_year": "16+"},
    ]
    flagged = [{"plan": "All", "deaths": "0", "deaths_amount": "0"}, {"deaths": "9", "deaths_amount": "0"}]
    planted = pl.DataFrame(
        [sound.row(0, named=True) | fault for fault in [*faults, *flagged, {}]], sound.schema
    )
    pl.concat([sound, planted]).write_csv(office.write(tmp_path) / "experience.csv")
    run = run_office(office.study(cells), folder=tmp_path)
    assert run.csv("quarantine.csv")["row"].to_list() == list(range(302, 309))
    warned = set(run.csv("quality.csv").filter(status="warned", suite="experience")["rule"])
    assert warned == {"not_all_levels", "rate_plausible", "amounts_agree", "not_repeated"}
    assert ratios(run)["deaths"].item() == cells.head(300)["deaths"].sum() + 9 + cells["deaths"][0]


def test_durations_that_count_from_zero_block_the_run(run_office, office, cells, tmp_path):
    cells.with_columns(pl.col("policy_year") - 1).write_csv(office.write(tmp_path) / "experience.csv")
    run = run_office(office.study(cells), folder=tmp_path, expect=None)
    assert run.status and "every policy year may be one too low" in " ".join(run.output.split())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("portfolio.period=[2018-01-01, 2019-06-30]", "whole calendar years"),
        ("portfolio.models={law: {law: gompertz}}", "Graduate the counts instead"),
        ("portfolio.exposure_kind=initial", "the source says that its exposure is central"),
        ("portfolio.revaluation=0.02", "needs individual records"),
        ("portfolio.by=[Face Band]", "`factors: {face_band: Face Band}` under sources.office"),
        ("portfolio.source=[office, smokers]", "must be the only source"),
        (
            "sources.office.entry_age_basis=last",
            "by age nearest birthday, but office is by age last birthday",
        ),
        ("sources.office.columns.policy_year=null", "only with policy_year"),
    ],
)
def test_refusals(run_office, office, cells, change, message):
    assert message in " ".join(run_office(office.study(cells), change, expect=2).output.split())
