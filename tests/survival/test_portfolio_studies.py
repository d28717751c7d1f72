"""The portfolio block, from a study file to its files and its report."""

import json
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import yaml

from graduant.config.expected import Credibility
from graduant.extracts.synthetic import scheme
from graduant.reports.layout.blocks import to_html
from graduant.reports.portfolio.ratios import ratio_blocks

SCHEME = """
name: scheme
sources:
  scheme:
    kind: lives
    path: lives.csv
    columns: {id: Benefit No, national_id: National Id, sex: Sex, birth_date: Date of Birth, entry_date: Commenced,
              exit_date: Ceased, report_date: Death Notified, status: Status, amount: Annual Pension}
    factors: {region: Region}
    died: [Deceased]
    extract_date: 2019-12-31
  standard: {kind: table, path: standard.csv}
portfolio:
  source: scheme
  ages: [60, 99]
  period: [2010-01-01, 2019-12-31]
  late_reporting: {method: scale}
  amount_bands: [4000, 12000]
  by: [region]
  reference: standard
  criterion: bic
  financial_test: {resamples: 500}
  models:
    plain: {law: gompertz, level: sex}
    right: {law: gompertz, level: "sex + C(region, 'south') + amount_band", trend: true}
    apart: {law: gompertz, by_sex: true}
    counts: {model: gompertz}
    spline: {model: pspline}
    whole_life: {law: heligman_pollard}
"""
AGES = np.arange(60, 100)
STANDARD = {"male": np.exp(-11.5 + 0.108 * AGES), "female": np.exp(-11.9 + 0.108 * AGES)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A synthetic scheme, without the flaw that is warned of but not mended: pensions zeroed on death."""
    folder = tmp_path_factory.mktemp("scheme")
    records = pl.read_csv(scheme.write(folder, 0, 12_000), infer_schema=False)
    records.filter(pl.col("Annual Pension").cast(float) > 0).write_csv(folder / "lives.csv")
    rates = [pl.DataFrame({"sex": sex, "age": AGES, "q": -np.expm1(-mu)}) for sex, mu in STANDARD.items()]
    pl.concat(rates).write_csv(folder / "standard.csv")
    return folder


@pytest.fixture(scope="module")
def run(run_study, folder):
    return run_study(SCHEME, folder=folder)


@pytest.fixture
def rerun(run_study, folder, run, monkeypatch):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
    shared = {"folder": folder, "home": run.home, "options": ["--direct"]}
    return lambda *changes, expect=0: run_study(SCHEME, *changes, expect=expect, **shared)


def test_sundsvall_agrees_with_r(run_study, shared):
    result = run_study(shared / "studies/sundsvall-lives.yaml")
    known = json.loads((shared / "reference/lives.json").read_text())["oldmort"]
    for name in ("gompertz_sex", "perks_sex"):
        model = result.csv("models.csv").filter(name=name).row(0, named=True)
        assert model["log_likelihood"] == pytest.approx(known[name]["log_likelihood"], abs=1e-4)
        assert (model["parameters"], model["converged"], model["chosen"]) == (3, True, name == "perks_sex")
        rows = result.csv("coefficients.csv").filter(name=name)
        assert rows["term"].to_list() == ["intercept", "sex[male]", "age"]
        assert rows["estimate"].to_list() == pytest.approx(list(known[name]["estimates"].values()), rel=1e-6)
        assert rows["standard_error"].to_list() == pytest.approx(
            list(known[name]["standard_errors"].values()), rel=1e-4
        )
    figures = known["from_age_60"]
    curve = result.csv("survival_curves.csv").filter(
        pl.col("age").is_in(figures["ages"]), factor="all", from_age=60
    )
    columns = {
        "kaplan_meier": "kaplan_meier",
        "standard_error": "greenwood_se",
        "fleming_harrington": "fleming_harrington",
    }
    for ours, theirs in columns.items():
        assert curve[ours].to_list() == pytest.approx(figures[theirs], abs=1e-8)
    assert result.csv("cox.csv")["estimate"][0] == pytest.approx(known["cox_efron"]["male"], abs=1e-7)
    alpha, male, beta = known["perks_sex"]["estimates"].values()
    exact = np.diff(np.log1p(np.exp(alpha + male + beta * np.array([80, 81]))))[0] / beta
    assert result.csv("table.csv").filter(sex="male", age=80)["mu"].item() == pytest.approx(exact, rel=1e-5)


def test_the_true_model_is_chosen_recovered_and_recorded(run):
    best = run.csv("portfolio_comparison.csv").row(0, named=True)
    assert (best["name"], best["chosen"], best["chosen_by"]) == ("right", True, "the lowest BIC")
    truth = scheme.TRUTH
    expected = [
        truth["intercept"] - 15 * truth["trend"],
        *(truth[k] for k in ("male", "north", "band_2", "band_3", "age", "trend")),
    ]
    rows = run.csv("coefficients.csv").filter(name="right")
    assert ((rows["estimate"] - pl.Series(expected)).abs() < 3 * rows["standard_error"]).all()
    assert "The chosen model is right: the lowest BIC" in run.report


def test_each_risk_group_has_its_table(run):
    table = run.csv("table.csv")
    assert table.height == 2 * (1 + 6) * 40 * 10
    c = dict(run.csv("coefficients.csv").filter(name="right").select("term", "estimate").rows())
    level = c["intercept"] + c["sex[male]"] + c["amount_band[3]"] + 70 * c["age"] + 15 * c["trend"]
    slope = c["age"] + c["trend"]
    cell = table.filter(sex="male", group="region=south, amount_band=3", age=70, year=2015)
    assert cell["mu"].item() == pytest.approx(np.exp(level) * np.expm1(slope) / slope, rel=1e-10)


def test_actual_and_expected_agree_with_the_exposure_file(run):
    cells, ratios = run.csv("exposure.csv"), run.csv("actual_expected.csv")
    for sex, mu in STANDARD.items():
        own = cells.filter(sex=sex)
        for basis, suffix in (("lives", ""), ("amounts", "_amount")):
            row = ratios.filter(factor="all", sex=sex, basis=basis).row(0, named=True)
            assert row["actual"] == pytest.approx(own[f"deaths{suffix}"].sum())
            assert row["expected"] == pytest.approx(
                mu[own["age"] - 60] @ own[f"exposure{suffix}"].to_numpy(), rel=1e-3
            )
    by_year = ratios.filter(pl.col("sex").is_null(), factor="year", basis="lives")
    assert (
        by_year["deaths"].to_list()
        == cells.group_by("year").agg(pl.sum("deaths")).sort("year")["deaths"].to_list()
    )


def test_the_report_withholds_the_amounts_of_a_few_deaths(run):
    ratios = run.csv("actual_expected.csv").filter(factor="year").with_columns(deaths=3, actual=7654321.0)
    ratios = ratios.with_columns(actual=pl.when(basis="amounts").then("actual").otherwise(3))
    assert "7,654,321" not in to_html(ratio_blocks(SimpleNamespace(frame=lambda: ratios), Credibility()))


def test_a_law_on_counts_and_on_lifetimes_are_ranked_on_one_likelihood(run):
    models = run.csv("models.csv")
    counts, lifetimes = (models.filter(name=name).sort("sex") for name in ("counts", "apart"))
    assert counts["sex"].to_list() == lifetimes["sex"].to_list() == ["female", "male"]
    assert counts["log_likelihood"].to_list() == pytest.approx(lifetimes["log_likelihood"].to_list(), abs=0.3)
    assert counts["deviance"].to_list() == pytest.approx(lifetimes["deviance"].to_list(), abs=0.5)
    nested = run.csv("portfolio_nested.csv").select("simpler", "fuller", "degrees", "fuller_needed")
    assert sorted(nested.rows()) == [("plain", "apart", 1, False), ("plain", "right", 4, True)]


def test_the_report_has_its_charts_and_verdicts(run):
    for text in (
        *(
            "Crude against fitted hazard",
            "Kaplan-Meier against the fitted curve",
            "Smoothed hazard by region",
        ),
        *(f"Deviance residuals by {axis}" for axis in ("age", "year", "duration", "amount decile")),
        *("Coefficients, with 95% intervals", "Financial test", "Cox-Stuart", "Actual over expected by age"),
        "risk factors lies within Cox",
    ):
        assert text in run.report
    male = run.csv("coefficients.csv").filter(name="right", term="sex[male]")["estimate"].item()
    assert f"the hazard changes for sex[male] by {np.expm1(male):+.0%}" in run.report


def test_a_failed_candidate_is_reported_and_sinks_only_what_rests_on_it(run, rerun):
    failed = run.csv("models.csv").filter(name="whole_life").row(0, named=True)
    assert (failed["converged"], failed["log_likelihood"]) == (False, None)
    assert any("whole_life failed" in note for note in run.record["attention"])
    named = rerun("portfolio.model=whole_life")
    assert "No model is chosen" in named.output
    assert not (named.out / "table.csv").exists()
    assert "no deaths at ages under 1" in rerun("table.model=whole_life", expect=1).output
    assert (
        "Every portfolio fit failed"
        in rerun("portfolio.models={a: {law: heligman_pollard}}", expect=1).output
    )


def test_a_named_model_is_used_and_its_faults_reach_the_first_page(rerun):
    named = rerun("portfolio.model=spline")
    assert (
        named.csv("portfolio_comparison.csv").filter("chosen")["chosen_by"].item()
        == "named by portfolio.model"
    )
    assert named.csv("table.csv").height == 2 * 40
    attention = " ".join(named.record["attention"])
    assert "behind that of right" in attention
    assert "annuity reserves would be too low" in attention
    assert not [
        s for s in named.record["steps"] if not s["reused"] and s["label"].startswith(("Fit", "Graduate"))
    ]


def test_season_and_selection_reach_the_report_and_the_select_table(rerun):
    model = "{law: hermite, level: sex, season: true, selection: 2, selection_shape: fading}"
    unread = ["portfolio.by=[]", "portfolio.reference=null", "portfolio.cox=false"]
    result = rerun(f"portfolio.models={{a: {model}}}", "portfolio.period=[2017-01-01, 2019-12-31]", *unread)
    assert "and peaks in" in result.report and "after 2 years it is the ultimate one" in result.report
    select = result.csv("table_select.csv").join(result.csv("table.csv"), on=["sex", "age"])
    effect = result.csv("coefficients.csv").filter(term="selection")["estimate"].item()
    # The fading curve averages 13/16 over the first half of the select period and 3/16 over the second.
    shares = np.where(select["duration"] == 0, 13 / 16, 3 / 16)
    assert np.log(select["mu"] / select["mu_right"]).to_numpy() == pytest.approx(effect * shares, abs=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            "portfolio.models.plain.level=sex + regoin",
            "plain.level: the records have no factor 'regoin'. Did you mean 'region'?",
        ),
        ("portfolio.models.plain.level=sex + duration", "use selection"),
        ("portfolio.models.plain.level=print(sex)", "A formula cannot hold"),
        ("portfolio.models.plain.levl=sex", "Did you mean 'level'?"),
        ("portfolio.models.plain.r=1", "belong to the laws gm and lgm"),
        ("portfolio.models.plain={}", "give a law"),
        ("portfolio.model=none_such", "not under models"),
        ("portfolio.by=[age]", "always shown by age"),
        ("portfolio.by=[amount]", "too many to show"),
        ("portfolio.reference=scheme", "of kind lives"),
        ("portfolio.reference={male: standard}", "no table for the sex 'female'"),
        ("portfolio.curves.from_age=30", "observed at ages 60-99"),
    ],
)
def test_bad_settings_are_refused_with_their_key(rerun, change, words):
    assert words in " ".join(rerun(change, expect=2).output.split())


def test_a_trend_is_refused_on_records_without_dates(run_study):
    columns = {"sex": "s", "entry_age": "a", "exit_age": "b", "status": "d"}
    source = {"kind": "lives", "path": "unread.csv", "columns": columns, "died": [1]}
    study = yaml.safe_load("{name: x, portfolio: {source: s, models: {a: {law: gompertz, trend: true}}}}")
    assert "no calendar time" in run_study(study | {"sources": {"s": source}}, expect=2).output
