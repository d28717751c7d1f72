"""The table block on synthetic data."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from graduant.extracts.synthetic import population

NATION = """
population:
  source: nation
  ages: [55, 99]
  years: [2005, 2024]
  models: {lc: {model: lee_carter}}
  projection: {simulations: 100}
  comparison: {backtest: false}
"""
SCHEME = """
portfolio:
  source: scheme
  ages: [60, 99]
  period: [2015-01-01, 2019-12-31]
"""
MODELS = """
  models: {law: {law: gompertz, level: sex + region}, spline: {model: pspline}}
  cox: false
  financial_test: {resamples: 100}
"""
WHOLE = """
table:
  closure: {method: kannisto, join_age: 90}
  multiplier: {male: 0.9, female: 1}
  selection: {factors: [0.6, 0.8]}
  first_order: {level: 0.95}
  values:
    ages: [65, 80]
    annuities: {pension: {timing: advance}}
    assurances: {funeral: {}}
  life_tables: {years: [2020, 2030], cohorts: [1960]}
  sensitivities:
    table.values.interest: [0.03]
    population.years: [[2005, 2015]]
    table.closure.join_age: [99]
    seed: [5]
    unfitted: {population.weights.cells: [{ages: [55, 99], weight: 0}]}
"""
OBSERVED = "table: {life_tables: {source: nation, years: [2024], cohorts: [1920], open_age: 100}}\n"
LAID = """
table:
  model: law
  projection: {model: lc}
  first_order: {level: 0.9, ages: [70, 90]}
  sensitivities: {table.model: [spline], solvency.interest: [0.01]}
solvency: {interest: {path: curve.csv}, valuation: {date: 2019-12-31}}
"""


@pytest.fixture(scope="module")
def whole(study):
    return study(NATION + WHOLE, stages=["population"], options=())


def column(rows, name, **where):
    return rows.filter(**where)[name].to_numpy()


def cohort_q(table, age, year, sex="male"):
    return table.filter(pl.col("year") - pl.col("age") == year - age, pl.col("age") >= age, sex=sex)[
        "q"
    ].to_numpy()


def test_the_table_is_generational_closed_and_near_the_truth(whole):
    table = whole.csv("table.csv")
    assert table.height == 2 * 66 * (2090 - 2005 + 1)
    assert table.filter(pl.col("mu").is_null()).select("age", "q").unique().rows() == [(120, 1)]
    for sex, factor in (("male", 0.9), ("female", 1)):
        true = population.truth(sex, 0).mu[55:91, -5]
        assert column(table, "mu", sex=sex, year=2020)[:36] == pytest.approx(factor * true, rel=0.05)


def test_values_follow_from_the_published_rates(whole):
    values = whole.csv("values.csv").filter(sex="male", age=65, basis="cohort", year=2025)
    for version, name in (("second_order", "table.csv"), ("first_order", "table_first_order.csv")):
        for select in (False, True):
            q = cohort_q(whole.csv(name), 65, 2025).copy()
            q[:2] *= [0.6, 0.8] if select else 1
            alive, v = np.cumprod(np.append(1, 1 - q))[:-1], 1.01 ** -np.arange(len(q))
            found = dict(values.filter(version=version, select=select).select("measure", "value").rows())
            wanted = {
                "curtate_life_expectancy": alive.sum() - 1,
                "pension": alive @ v,
                "funeral": alive * q @ v / 1.01,
            }
            assert {name: found[name] for name in wanted} == pytest.approx(wanted)
    headlines = {line["key"]: line["value"] for line in whole.record["headlines"]}
    best = values.filter(version="second_order", select=False)
    assert headlines["annuity.male.65"] == column(best, "value", measure="pension")[0]
    assert headlines["life_expectancy.cohort.male.65"] > headlines["life_expectancy.period.male.65"]
    born = whole.csv("life_tables.csv").filter(sex="male", basis="cohort", year=1960, age=65)
    assert born["form"].to_list() == ["complete", "abridged"]
    assert born["e"].to_numpy() == pytest.approx(headlines["life_expectancy.cohort.male.65"])
    assert whole.csv("table_first_order_select.csv")["duration"].unique().sort().to_list() == [0, 1]


def test_the_loading_and_its_error_use_the_last_initial_exposure(whole):
    last = whole.csv("exposure.csv").filter(sex="female", year=2024)
    lives = (last["exposure"] + last["deaths"] / 2).to_numpy()
    q, loaded = (
        column(whole.csv(f), "q", sex="female", year=2025)[:45]
        for f in ("table.csv", "table_first_order.csv")
    )
    assert lives @ (q - loaded) == pytest.approx(norm.ppf(0.95) * np.sqrt(lives @ (q * (1 - q))))
    error = whole.csv("prediction_error.csv").filter(sex="female").row(0, named=True)
    assert error["residual"] == pytest.approx(np.sqrt(q * (1 - q) @ (1 / lives)), rel=0.05)
    terms = whole.csv("coefficients.csv").filter(sex="female")
    b, k = (
        terms.filter(pl.col("term").str.starts_with(name))["estimate"].to_numpy()
        for name in ("beta", "kappa")
    )
    spread = np.diff(k).std(ddof=1) * np.sqrt(1 + 1 / 19)
    assert error["parameter"] == pytest.approx(-np.log1p(-q) * (1 - q) @ b * spread, rel=0.06)


def test_a_sensitivity_is_the_study_run_with_that_change(whole, study):
    rows = whole.csv("sensitivities.csv")
    alone = study(NATION + WHOLE, "table.sensitivities=null", "table.values.interest=0.03")
    changed = column(rows, "value", sensitivity="table.values.interest = 0.03")
    assert np.array_equal(changed, alone.csv("values.csv")["value"])
    assert {step["step"] for step in alone.record["steps"] if not step["reused"]} <= {
        "reports.table_values.values_section",
        "exports.export_file",
    }
    # The shorter fit is valued on the study's day, and so is projected just as far.
    projected = [
        step["label"] for step in whole.record["steps"] if step["label"].startswith("Project lc, male")
    ]
    assert projected.count("Project lc, male, to 2090") == 2
    assert np.all(column(rows, "change", sensitivity="population.years = [2005, 2015]") != 0)
    assert "seed = 5 changes none of the values" in whole.report
    assert "No cell with weight" in column(rows, "failure", sensitivity="unfitted")[0]
    assert any("unfitted failed" in note for note in whole.record["attention"])


def test_a_warning_blocks_when_the_study_says_so(study):
    rough = NATION + "table: {closure: {method: denuit_goderniaux, join_age: 70}, last_year: 2030}"
    warned = study(rough)
    assert column(warned.csv("quality.csv"), "status", rule="no_jump_at_join") == ["warned"]
    assert set(column(warned.csv("table_flags.csv"), "age", rule="no_jump_at_join")) == {71}
    assert any("outlive the table" in note for note in warned.record["attention"])
    blocked = study(rough, "quality.rules.table.no_jump_at_join.action=block", expect=1)
    assert "table.no_jump_at_join blocks the table" in blocked.output
    assert "The finished table" in blocked.report and not (blocked.out / "table.csv").exists()


def test_a_law_becomes_a_table_for_each_risk_group(study):
    blocks = SCHEME + MODELS + "table: {model: law, first_age: 45, selection: {factors: [0.5]}}"
    run = study(blocks, "portfolio.models.spline=null", stages=["portfolio"])
    attention = " ".join(run.record["attention"])
    assert "extrapolated down to age 45. " in attention and "count their mortality twice" in attention
    table, terms = (
        run.csv("table.csv"),
        dict(run.csv("coefficients.csv").filter(name="law")["term", "estimate"].rows()),
    )
    assert table.select("sex", "group").n_unique() == 6 and table["year"].null_count() == table.height
    assert "Second-order rates, ultimate, by risk group" in run.report
    north = table.filter(pl.col("group").str.ends_with("n"), sex="female")
    x, slope = north["age"].to_numpy()[:-1], terms["age"]
    assert (x[0], x[-1]) == (45, 119)
    assert north["mu"].to_numpy()[:-1] == pytest.approx(
        np.exp(terms["intercept"] + slope * x) * np.expm1(slope) / slope
    )


def test_a_portfolios_fit_follows_the_nations_projection(study, whole):
    table = study(NATION + SCHEME + MODELS + LAID)
    ours, nation = (
        column(rows.filter(pl.col("group").is_null()), "mu", sex="female", age=75)
        for rows in (table.csv("table.csv"), whole.csv("table.csv"))
    )
    assert np.ptp(ours[:60] / nation[10:70]) < 1e-12
    cells = table.csv("exposure.csv").filter(source="scheme")
    both = cells.join(table.csv("table.csv").filter(pl.col("group").is_null()), on=["sex", "age", "year"])
    assert (both["mu"] * both["exposure"]).sum() == pytest.approx(cells["deaths"].sum(), rel=0.01)
    reserves = table.csv("sensitivities.csv").filter(measure="best_estimate")
    graduated, dearer = reserves["relative_change"]
    assert 0 < abs(graduated) < 0.02 and dearer > 0.05
    last = cells.filter(
        sex="male",
        year=2019,
    ).filter(pl.col("age").is_between(70, 90))
    lives = (last["exposure"] + last["deaths"] / 2).to_numpy()
    q, loaded = (
        table.csv(name)
        .filter(pl.col("group").is_null(), pl.col("age").is_between(70, 90), sex="male", year=2020)["q"]
        .to_numpy()
        for name in ("table.csv", "table_first_order.csv")
    )
    assert lives @ (q - loaded) == pytest.approx(norm.ppf(0.9) * np.sqrt(lives @ (q * (1 - q))))
    assert "Annuity on the yield curve" in table.output


def test_a_table_rated_by_experience_expects_the_portfolios_deaths(study):
    rated = NATION + SCHEME + "table: {experience: {weight: amounts}}"
    benefit = "{tranches: {all: {escalation: 0.03}}}"
    run = study(rated, f"solvency={{interest: 0.02, valuation: {{date: 2019-12-31, benefit: {benefit}}}}}")
    assert any("Set portfolio.revaluation" in note for note in run.record["attention"])
    both = (
        run.csv("exposure.csv").filter(source="scheme").join(run.csv("table.csv"), on=["sex", "age", "year"])
    )
    sums = both.group_by("sex").agg(
        ratio=pl.sum("deaths_amount") / (pl.col("mu") * pl.col("exposure_amount")).sum()
    )
    assert sums["ratio"].to_list() == pytest.approx([1, 1])
    later = study(rated, "table.first_year=2025").csv("table.csv")
    assert later.equals(run.csv("table.csv").filter(pl.col("year") >= 2025))


def test_selection_is_not_counted_twice_and_part_of_a_year_does_not_size_the_loading(study):
    table = "table: {reference: standard, experience: {}, selection: {factors: [0.5]}}"
    loading = "table.first_order={level: 0.7, ages: [70, 90]}"
    run = study(SCHEME + table, loading, "portfolio.period=[2015-01-01, 2017-02-15]")
    cells, ultimate = run.csv("exposure.csv").filter(sex="male"), run.csv("table.csv").filter(sex="male")
    # Everybody entered on 1 January 2015, so that year is the select one.
    rates = pl.concat([run.csv("table_select.csv").filter(sex="male"), ultimate], how="diagonal_relaxed")
    both = cells.with_columns(duration=pl.when(year=2015).then(0)).join(
        rates, on=["age", "duration"], nulls_equal=True
    )
    assert (both["mu"] * both["exposure"]).sum() == pytest.approx(cells["deaths"].sum(), rel=0.005)
    last = cells.filter(pl.col("age").is_between(70, 90), year=2016)
    lives = (last["exposure"] + last["deaths"] / 2).to_numpy()
    q, loaded = (
        column(rows, "q", sex="male")[20:41] for rows in (ultimate, run.csv("table_first_order.csv"))
    )
    assert lives @ (q - loaded) == pytest.approx(norm.ppf(0.7) * np.sqrt(lives @ (q * (1 - q))))


def test_a_reference_table_is_kept_projected_and_loaded(study, standard_q):
    static = study(NATION + "table: {reference: standard}")
    (note,) = (note for note in static.record["attention"] if "never improve" in note)
    assert "Name the population's model under table.projection" in note
    kept = static.csv("table.csv")
    assert column(kept, "q", sex="male") == pytest.approx([*standard_q(np.arange(50, 115), "male"), 1])
    changes = [
        "table.projection={rate: 0.02, base_year: 2010}",
        "table.first_order.lives={60: 5000, 90: 500}",
    ]
    run = study("table: {reference: standard}", *changes, "table.first_order.cover=death")
    q = column(run.csv("table.csv"), "q", sex="female", age=70)
    assert q == pytest.approx(standard_q(70, "female") * 0.98 ** np.arange(len(q)))
    loaded = run.csv("table_first_order.csv")
    assert np.all(column(loaded, "q", sex="female", age=70) > q)
    assert column(loaded, "q", sex="male", age=114, year=2010) == 1


def test_a_populations_graduation_is_tested_with_its_bands(study):
    changes = ["population.years=[2024, 2024]", "population.sexes=[male]", "population.projection=null"]
    changes += ["population.models={law: {model: gompertz, dispersion: pearson}}"]
    run = study(NATION, *changes, stages=["population"])
    cells, tests = run.csv("graduations.csv"), run.csv("graduation_tests.csv")
    assert column(tests, "statistic", test="chi-squared") == pytest.approx(
        run.csv("models.csv")["deviance"][0]
    )
    expected, design = cells["expected"].to_numpy(), np.vander(cells["age"].to_numpy(), 2)
    dispersion = ((cells["deaths"] - expected) ** 2 / expected).sum() / (45 - 2)
    variance = (design @ np.linalg.inv(design.T * expected @ design) * design).sum(axis=1)
    spread = np.log((cells["mu_upper"] / cells["mu"]).to_numpy())
    assert spread == pytest.approx(norm.ppf(0.975) * np.sqrt(dispersion * variance))
    assert f"Pearson dispersion is {dispersion:.4f}" in run.report


def test_experience_by_amounts_needs_amounts(study):
    changes = ["sources.scheme.columns.amount=null", "table.experience.weight=amounts"]
    assert "have no amounts" in study(SCHEME + "table: {reference: standard}", *changes, expect=2).output


def test_a_zero_q_blocks_and_cannot_be_waived(run_study, tmp_path):
    (tmp_path / "t.csv").write_text("age,q\n60,0\n61,0.2\n62,1\n", encoding="utf-8")
    text = "name: t\nsources: {t: {kind: table, path: t.csv}}\ntable: {reference: t}"
    assert "q lies outside (0, 1]" in run_study(text, folder=tmp_path, expect=1).output
    waived = "quality.waivers=[{rule: table.q_is_a_probability, reason: x}]"
    assert "cannot be waived" in run_study(text, waived, folder=tmp_path, expect=2).output


def test_observed_life_tables_need_no_model(study):
    run = study(OBSERVED)
    rows, cells = run.csv("life_tables.csv").filter(sex="male"), run.csv("exposure.csv").filter(sex="male")
    assert not (run.out / "table.csv").exists()
    period = cells.filter(year=2024)
    assert column(rows, "m", basis="period", form="complete")[:100] == pytest.approx(
        (period["deaths"] / period["exposure"])[:100].to_numpy()
    )
    group = cells.filter(pl.col("age").is_between(70, 74), pl.col("year") - pl.col("age") == 1920)
    assert column(rows, "m", basis="cohort", form="abridged", age=70) == pytest.approx(
        group["deaths"].sum() / group["exposure"].sum()
    )
    assert np.ptp(column(rows, "e", basis="period", age=0)) < 0.15


def test_a_valuation_has_its_table_though_the_block_asks_only_for_life_tables(
    study, whole, monkeypatch, skip_stages
):
    skip_stages(monkeypatch, "solvency")
    run = study(
        NATION + OBSERVED + "solvency: {interest: 0.02, valuation: {source: scheme, date: 2019-12-31}}"
    )
    rates, unadjusted = (column(each.csv("table.csv"), "mu", sex="female", age=80) for each in (run, whole))
    assert rates == pytest.approx(unadjusted)
    assert run.csv("life_tables.csv").height


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (NATION + "table: {model: lcc}", "table.model: there is no model 'lcc'. Did you mean 'lc'?"),
        ("table: {life_tables: {source: nation, fractions: {120: 0.3}}}", "Remove it from fractions"),
        ("table: {}", "the table has no base"),
        (NATION + "table: {projection: {rate: 0.01}}", "follows population.projection"),
        (NATION + "table: {experience: {}}", "table.experience: this rates a population model"),
        (
            NATION + "table: {closure: {method: flat, fit_ages: [80, 90]}}",
            "table.closure.fit_ages: unknown key",
        ),
        (NATION + "table: {closure: {method: flat, join_age: 105}}", "the rates cover ages 55-99"),
        (NATION + "table: {sensitivities: {table.closur: [1]}}", "table.closur = 1 cannot be run"),
        ("table: {reference: nation}", "table.reference: the source 'nation' is of kind population"),
        ("table: {reference: standard, projection: {rate: 0.01}}", "Add base_year"),
        (
            SCHEME
            + "  models: {a: {law: gompertz, trend: true}}\ntable: {projection: {rate: 0.01, base_year: 2030}}",
            "base_year: the portfolio's model a has rates for the years 2015-2019",
        ),
        ("table: {reference: standard, multiplier: {male: 0.9}}", "each sex of the table: female, male"),
        ("table: {reference: standard, last_year: 2085}", "Give both first_year and last_year"),
        ("table: {reference: standard, first_order: {}}", "State the portfolio under lives"),
        (
            "table: {reference: standard, first_order: {lives: {60: 3, 70: 3}}}",
            "table.first_order: The loading reaches q",
        ),
        ("table: {reference: standard, values: {ages: [30]}}", "table.values: Rates are needed for age 30"),
        ("table: {reference: standard, values: {interest: 2}}", "write 1% as 0.01"),
    ],
)
def test_bad_settings_are_refused_at_their_key(study, blocks, message):
    assert message in study(blocks, expect=2).output


def test_half_a_year_sizes_the_loading_as_a_whole_one_and_doubtful_settings_are_pointed_out(study):
    run = study(
        SCHEME + "  models: {a: {model: gompertz}}\ntable: {closure: {method: flat, join_age: 75}}",
        "portfolio.period=[2015-01-01, 2015-06-30]",
        "table.projection={rate: 0.01, base_year: 2012}",
        "table.first_order={level: 0.6, ages: [65, 75]}",
        "table.last_year=2016",
    )
    where = pl.col("age").is_between(65, 75) & (pl.col("sex") == "male") & (pl.col("year") == 2015)
    cells, q, loaded = (
        run.csv(f"{name}.csv").filter(where) for name in ("exposure", "table", "table_first_order")
    )
    lives, q = (cells["exposure"] + cells["deaths"] / 2).to_numpy() * 365 / 181, q["q"].to_numpy()
    assert lives @ (q - loaded["q"].to_numpy()) == pytest.approx(
        norm.ppf(0.6) * np.sqrt(lives @ (q * (1 - q)))
    )
    attention = " ".join(run.record["attention"])
    assert "reach the final age, 120" in attention


@pytest.mark.parametrize(
    ("model", "warning"),
    [
        ("{law: gompertz, level: birth_year, classes: 2}", "counts improvements twice"),
        ("{model: gompertz, calendar: separate}", "last year, 2017, is only partly observed"),
    ],
)
def test_a_doubtful_base_for_a_projection_is_pointed_out(study, model, warning):
    blocks = SCHEME + f"  models: {{a: {model}}}\ntable: {{projection: {{rate: 0.01}}, last_year: 2018}}"
    assert warning in " ".join(study(blocks, "portfolio.period=[2015-01-01, 2017-02-15]").record["attention"])
