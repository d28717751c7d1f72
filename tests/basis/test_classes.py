"""A basis by class: stated, rated, valued, published, and judged a year later."""

import json

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from graduant.actuarial.basis.classes import Classification
from graduant.actuarial.basis.layers import Basis
from graduant.actuarial.basis.rating import rate_by_experience
from graduant.actuarial.errors import FitError
from graduant.actuarial.studies.cells import EXPOSURE_KIND
from graduant.actuarial.table import MortalityTable

STATED = """
table:
  reference: {by: kind, tables: {normal: standard, late: standard, ill: heavy}}
  age_rating: {by: kind, values: {normal: 0, late: {male: 2, female: -1}, ill: 0}}
  multiplier: {male: 0.9, female: 0.8}
  projection: {rate: 0.03, base_year: 2010}
"""
RATED = """
portfolio: {source: scheme}
table:
  reference: standard
  projection: {rate: 0.03, base_year: 2010}
  experience: {weight: amounts, by: [kind]}
"""
BANDED = """
portfolio:
  source: [scheme, topup]
  amount_bands: [5000]
table:
  reference: standard
  multiplier: {by: amount_band, values: {1: 1.3, 2: 0.7}}
  sensitivities: {solvency.valuation.source: [topup, [scheme, topup]]}
"""


@pytest.fixture(scope="module")
def stated(study):
    return study(STATED)


@pytest.fixture(scope="module")
def rated(study):
    return study(RATED, "portfolio.cells_by=[kind]", "solvency.mis_estimation={simulations: 2000}")


def test_each_class_has_its_table_age_rating_and_percentage(stated, folder):
    table = stated.csv("table.csv").filter(age=80, year=2030)
    for sex, kind, source, age, multiplier in [
        ("male", "late", "standard", 82, 0.9),
        ("female", "late", "standard", 79, 0.8),
        ("female", "ill", "heavy", 80, 0.8),
    ]:
        q = pl.read_csv(folder / f"{source}.csv").filter(sex=sex, age=age)["q"][0] * 0.97**20
        assert table.filter(sex=sex, group=f"kind={kind}")["mu"][0] == pytest.approx(
            -multiplier * np.log1p(-q)
        )
    sentence = "Males, kind late: 90.0% of standard, rated 2 years older, improved by 3% a year from 2010."
    assert stated.csv("basis.csv").filter(sex="male", kind="late")["sentence"][0] == sentence
    assert sentence in stated.report.partition("What needs attention")[0]


def test_each_life_is_valued_in_its_class(stated, study, members):
    heavy = study(STATED, "table.reference=heavy", "table.age_rating=null")
    ill = members.filter(pl.col("death").is_infinite())["kind"] == "ill"
    by_class, alike = (run.csv("policy_values.csv")["best_estimate"] for run in (stated, heavy))
    assert by_class.filter(ill).to_numpy() == pytest.approx(alike.filter(ill).to_numpy(), rel=1e-6)
    assert (by_class.filter(~ill) > 1.05 * alike.filter(~ill)).all()


def test_a_spouse_can_have_another_class_than_the_member(study):
    married = "solvency.valuation.benefit={spouse_share: 0.5}"
    own, light, heavy = (
        study(STATED, married, *change)
        for change in (
            [],
            *([f"solvency.valuation.spouse_class={{kind: {kind}}}"] for kind in ("normal", "ill")),
        )
    )
    assert heavy.best_estimate < own.best_estimate and heavy.best_estimate < light.best_estimate
    assert "valued in the member&#39;s class" in own.report and "member&#39;s class" not in light.report


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("table={reference: {by: kind, tables: {normal: standard, ill: heavy}}}", "no class for kind 'late'"),
        ("table.reference.tables.ill={male: heavy}", "no rates for the sex and risk group of the life"),
        ("table.reference.by=knid", "Did you mean 'kind'?"),
        ("table.reference.tables.ill=heavi", "there is no source 'heavi'"),
        ("solvency.valuation.spouse_class={region: north}", "spouse_class names region"),
    ],
)
def test_a_class_without_a_table_is_refused(study, change, message):
    assert message in study(STATED, change, expect=2).output


def test_a_misspelt_spouse_class_is_refused_though_classes_may_borrow(study):
    changes = ["table.experience.full_credibility=100", "solvency.valuation.spouse_class={kind: il}"]
    assert "Choose one of ill, late, normal" in study(RATED, *changes, expect=2).output


def test_each_rated_class_expects_its_own_deaths_by_amounts(rated):
    cells = rated.csv("exposure_by.csv").with_columns(group="kind=" + pl.col("kind"))
    both = cells.join(rated.csv("table.csv"), on=["sex", "group", "age", "year"])
    ratios = both.group_by("sex", "kind").agg(
        ratio=pl.sum("deaths_amount") / (pl.col("mu") * pl.col("exposure_amount")).sum()
    )
    assert ratios["ratio"].to_list() == pytest.approx([1] * 6)
    factors = dict(rated.csv("basis.csv").filter(sex="male")["kind", "factor"].rows())
    assert factors["ill"] / factors["normal"] == pytest.approx(1.6, rel=0.12)


def test_a_ratings_error_is_that_of_its_effective_deaths(rated, study, members):
    """Six independent ratings, each of which moves its own lives' value by a known elasticity."""
    lives = members.with_columns(dead=pl.col("death").is_finite())
    lighter = study(RATED, "table.multiplier=0.99").csv("policy_values.csv")["best_estimate"]
    slopes = (lighter - rated.csv("policy_values.csv")["best_estimate"]) / 0.01
    by_class = (
        lives.filter(~pl.col("dead")).with_columns(slope=slopes).group_by("male", "kind").agg(pl.sum("slope"))
    )
    errors = (
        lives.filter("dead")
        .group_by("male", "kind")
        .agg(variance=(pl.col("pension") ** 2).sum() / pl.sum("pension") ** 2)
    )
    both = by_class.join(errors, on=["male", "kind"])
    deviation = (both["slope"] ** 2 * both["variance"]).sum() ** 0.5
    capital = rated.csv("capital.csv").filter(risk="mis_estimation")["amount"][0]
    assert capital == pytest.approx(2.576 * deviation, rel=0.12)


def test_a_graduations_error_is_that_of_the_same_law_on_lifetimes(study):
    blocks = (
        "portfolio: {source: scheme, models: {a: {model: gompertz}}}\ntable: {closure: {method: kannisto}}"
    )
    drawn = ["solvency.mis_estimation={simulations: 3000}", "table.projection={rate: 0.03}"]
    on_counts, on_lifetimes = (
        study(blocks, *drawn, *change).csv("capital.csv")["amount"][0]
        for change in ([], ["portfolio.models.a={law: gompertz, by_sex: true}"])
    )
    assert on_counts == pytest.approx(on_lifetimes, rel=0.15)


def thin_classes(**settings):
    classes = Classification().divided(["male"], {"kind": ["large", "thin", "empty", "unseen"]})
    table = MortalityTable(np.array([70]), None, np.array([0.01]))
    basis = Basis({"base": {("male", group): table for group in [None, *classes.levels("male")]}}, classes)
    cells = pl.DataFrame(
        {"kind": ["large", "thin", "empty"], "deaths": [1600, 16, 0], "exposure": [2e5, 800, 50]}
    )
    cells = cells.with_columns(
        sex=pl.lit("male"),
        age=70,
        deaths_amount=2 * pl.col("deaths"),
        exposure_amount=2 * pl.col("exposure"),
        exposure_square=16 * pl.col("exposure"),
    )
    return rate_by_experience(basis, cells, by=["kind"], **settings).by_class


def test_thin_classes_borrow_from_their_sex_when_asked():
    whole = 1616 / 2008.5
    found = thin_classes(full_credibility=1600)
    factors = [found["male", f"kind={kind}"].factor for kind in ("large", "thin", "empty", "unseen")]
    assert factors == pytest.approx([0.8, whole + 0.1 * (2 - whole), whole, whole])
    # These amounts vary as much as a quarter as many equal ones would.
    assert thin_classes(full_credibility=1600, amounts=True)[
        "male", "kind=thin"
    ].credibility == pytest.approx(0.05)
    with pytest.raises(FitError, match=r"kind=empty.*Set full_credibility"):
        thin_classes()


def test_a_sex_that_is_never_observed_keeps_the_table_when_asked():
    table = MortalityTable(np.array([70]), None, np.array([0.01]))
    basis = Basis({"base": {("male", None): table, ("female", None): table}})
    # A factor that is called kind says nothing of the kind of exposure.
    cells = pl.DataFrame({"sex": "male", "kind": "initial", "age": 70, "deaths": 80, "exposure": 1e4})
    ratings = rate_by_experience(basis, cells, full_credibility=50)
    assert [rating.factor for rating in ratings.by_class.values()] == pytest.approx([0.8, 1])
    assert (ratings.draws(np.random.default_rng(1), 5)["female", None] == 1).all()
    with pytest.raises(FitError, match=r"no females.*Set full_credibility"):
        rate_by_experience(basis, cells)


def test_a_glms_ratings_are_drawn_with_the_covariance_of_the_regression():
    classes = Classification().divided(["male", "female"], {"plan": ["A", "B", "C"]})
    table = MortalityTable(np.array([70]), None, np.array([0.01]))
    keys = [(sex, group) for sex in classes.by_sex for group in classes.levels(sex)]
    basis = Basis({"base": dict.fromkeys(keys, table)}, classes)
    cells = pl.DataFrame({"sex": ["male"] * 3 + ["female"] * 3, "plan": list("ABCABC")}).with_columns(
        age=70,
        deaths=pl.Series([900, 40, 25, 500, 60, 3]),
        exposure=pl.Series([1e5, 3e3, 2e3, 6e4, 4e3, 3e2]),
    )
    drawn = rate_by_experience(basis, cells, by=["plan"], glm=True).draws(np.random.default_rng(1), 40_000)
    design = np.column_stack([np.ones(6), cells["sex"] == "male", cells["plan"] == "B", cells["plan"] == "C"])
    fitted = sm.GLM(
        cells["deaths"].to_numpy(), design, sm.families.Poisson(), exposure=cells["exposure"].to_numpy()
    )
    covariance = design @ fitted.fit().cov_params() @ design.T
    assert np.cov(np.log([drawn[key] for key in keys])) == pytest.approx(covariance, rel=0.03, abs=2e-4)


def test_the_sources_of_a_life_add_up_to_the_whole(study):
    run = study(BANDED)
    topup, whole = run.csv("sensitivities.csv").filter(measure="best_estimate")["value"]
    assert run.best_estimate + topup == pytest.approx(whole, rel=1e-7)


def test_a_published_tables_labels_put_lives_in_its_classes():
    bands = ["under 1.5", "1.5 to under 10", "10 and over"]
    keys = [("male", f"plan={plan}, score={band}") for plan in ("a, b=c", "d") for band in bands]
    lives = pl.DataFrame({"sex": "male", "plan": ["d", "a, b=c", "new", "d"], "score": [1.5, 12, 1, None]})
    groups = Classification.from_labels([("male", None), *keys], lives.schema).group_of(lives)
    assert groups.to_list() == ["plan=d, score=1.5 to under 10", "plan=a, b=c, score=10 and over", None, None]
    labels = [f"birth_year={band}" for band in ("under 1935", "1935", "1936-1944", "1945+")]
    lives = pl.DataFrame({"sex": "male", "birth_year": [1934, 1935, 1944, 1945]})
    classes = Classification.from_labels([("male", label) for label in labels], lives.schema)
    assert classes.group_of(lives).to_list() == labels


def test_the_scheme_basis_job(run_study, shared, monkeypatch):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
    job = shared / "jobs/scheme-basis"
    expected = json.loads((job / "expected.json").read_bytes())
    run = run_study(job / "study.yaml", options=["--direct"])
    rows = run.csv("basis.csv").drop_nulls("group")
    factors = {f"{sex} {kind}": factor for sex, kind, factor in rows["sex", "member_type", "factor"].rows()}
    assert factors == pytest.approx(expected["factor"], rel=2e-4)
    shown = run.csv("actual_expected.csv").filter(factor="member_type", basis="amounts").drop_nulls("sex")
    ratios = {f"{sex} {kind}": ratio for sex, kind, ratio in shown["sex", "level", "ratio"].rows()}
    assert ratios == pytest.approx(factors)
    assert not any("reverses" in note for note in run.record["attention"])
    assert run.csv("best_estimate.csv")["best_estimate"].sum() == pytest.approx(
        expected["best_estimate"], rel=2e-4
    )


@pytest.mark.parametrize("glm", [False, True])
def test_the_annual_method_rates_the_hazard_by_its_true_factor(glm):
    ages = np.arange(70, 100)
    mu = np.exp(-10 + 0.095 * ages)
    classes = Classification().divided(["male"], {"kind": ["light", "heavy"]}, {})
    table = MortalityTable(ages, None, mu, "male")
    basis = Basis({"base": {("male", group): table for group in classes.levels("male")}}, classes)
    true = {"light": 0.7, "heavy": 1.6}
    cells = pl.concat(
        pl.DataFrame({"age": ages, "deaths": -1e4 * np.expm1(-factor * mu), "kind": kind})
        for kind, factor in true.items()
    ).with_columns(pl.lit("initial").alias(EXPOSURE_KIND), sex=pl.lit("male"), exposure=1e4)
    ratings = rate_by_experience(basis, cells, by=["kind"], glm=glm).by_class
    for kind, factor in true.items():
        rating = ratings["male", f"kind={kind}"]
        assert rating.factor == pytest.approx(factor, rel=1e-5)
        assert rating.ratio == pytest.approx(np.expm1(-factor * mu).sum() / np.expm1(-mu).sum())
