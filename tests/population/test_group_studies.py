"""Whole studies with Li-Lee, with age groups, and without sexes."""

import html
import re

import numpy as np
import polars as pl
import pytest

from graduant.actuarial import Experience, fit_population
from graduant.actuarial.basis.shocks import population_shocks
from graduant.extracts.synthetic import population

DIRECT = ["--direct"]
CAPITAL = {
    "interest": 0.01,
    "trend": {"ages": [65], "horizons": ["one_year", "run_off"], "simulations": 1000},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Synthetic: one nation by single ages, in groups, and without sexes; and a province that deviates from it."""
    place = tmp_path_factory.mktemp("groups")
    nation = population.cells(3).filter(pl.col("age") >= 50, pl.col("year").is_between(1985, 2019))
    nation.filter(pl.col("age") <= 94).write_csv(place / "single.csv")
    nation.filter(pl.col("age") <= 94, pl.col("year") <= 2017).write_csv(place / "late.csv")
    start = (pl.col("age") // 5 * 5).clip(upper_bound=95)
    label = pl.when(start == 95).then(pl.lit("95+")).otherwise(pl.format("{}-{}", start, start + 4))
    sums = pl.sum("deaths", "exposure")
    nation.group_by("sex", "year", age=label).agg(sums).write_csv(place / "grouped.csv")
    nation.filter(pl.col("age") <= 94).group_by("year", "age").agg(sums).write_csv(place / "persons.csv")

    rng = np.random.default_rng(1)
    province = nation.filter(pl.col("age") <= 94).with_columns(pl.col("exposure") / 3)
    is_male = (province["sex"] == "male").to_numpy()
    deviations = rng.normal(0, 0.04, (2, 35))
    for year in range(1, 35):
        deviations[:, year] += 0.5 * deviations[:, year - 1]
    ages, years = province["age"].to_numpy(), province["year"].to_numpy()
    mu = np.where(is_male, *(population.truth(sex, 3).mu[ages, years - 1975] for sex in ("male", "female")))
    mu = mu * np.exp(0.1 + (95 - ages) / 25 * deviations[is_male.astype(int), years - 1985])
    province.with_columns(deaths=rng.poisson(mu * province["exposure"].to_numpy())).write_csv(
        place / "province.csv"
    )
    return place


@pytest.fixture
def study(run_study, folder, monkeypatch):
    def run(block, *, expect=0, options=DIRECT, **more):
        monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
        sources = {path.stem: {"kind": "population", "path": path.name} for path in folder.glob("*.csv")}
        sources["persons"]["sex"] = "total"
        used = {name: each for name, each in sources.items() if f"'{name}'" in str(block)}
        usual = {"projection": {"simulations": 100}, "comparison": {"backtest": False}}
        settings = {"name": "groups", "synthetic": True, "sources": used, "population": usual | block, **more}
        return run_study(settings, folder=folder, expect=expect, options=options)

    return run


def with_capital(model):
    return {
        "table": {"model": model},
        "solvency": CAPITAL | {"trend": CAPITAL["trend"] | {"models": [model]}},
    }


def hazards(run, sex, year):
    return run.csv("table.csv").filter(pl.col("age") <= 94, sex=sex, year=year)["mu"].to_numpy()


def true_hazards(sex, year):
    return population.truth(sex, 3).mu[50:95, year - 1975]


def test_li_lee_goes_from_a_study_to_a_table_and_capital(study):
    block = {
        "source": "province",
        "sexes": ["male"],
        "years": [1985, 2019],
        "weights": {"years": {2000: 0}},
        "models": {
            "coherent": {"model": "li_lee", "group": "late"},
            "pair": {"model": "li_lee", "group": "sex"},
        },
        "comparison": {"backtest": {"origins": [2012], "simulations": 100}},
    }
    run = study(block, **with_capital("coherent"))
    series = run.csv("li_lee.csv").filter(name="coherent", series="kappa").row(0, named=True)
    assert series["phi"] == pytest.approx(0.5, abs=2 * series["phi_error"])
    assert series["covariance_female_kappa"] is not None
    # The deviation dies away, and leaves the group's own trend.
    fall = np.log(hazards(run, "male", 2060) / hazards(run, "male", 2050)) / 10
    group_beta = run.csv("coefficients.csv").filter(
        pl.col("term").str.starts_with("group_beta["), name="coherent"
    )
    theta = run.csv("li_lee.csv").filter(name="coherent", series="group_kappa")["constant"].item()
    assert fall == pytest.approx(theta * group_beta["estimate"].to_numpy(), abs=1e-5)
    truth = np.log(true_hazards("male", 2017) / true_hazards("male", 1985)) / 32
    assert fall.mean() == pytest.approx(truth.mean(), rel=0.1) and np.corrcoef(fall, truth)[0, 1] > 0.95
    assert run.csv("backtest.csv").filter(name="coherent")["rmse"].max() < 0.15
    one_year, run_off = run.csv("capital.csv")["capital"]
    assert 0.005 < one_year < run_off < 0.2
    report = html.unescape(run.report)
    for words in (
        "Li-Lee: log mu = group_alpha(x)",
        "group: late",
        "no data for 2 years",
        "Males: phi is 0.",
    ):
        assert words in report
    assert "Skewness" in report and "Normal capital" in report


def test_a_list_of_sources_is_added_to_the_population(study):
    block = {"source": "province", "models": {"m": {"model": "li_lee", "group": ["single"]}}}
    level = study(block).csv("coefficients.csv").filter(pl.col("term").str.starts_with("alpha["), sex="male")
    # The province is a quarter of the group, and its mortality a tenth above that of the rest.
    assert level["estimate"].mean() == pytest.approx(0.1 - np.log(0.75 + 0.25 * np.exp(0.1)), abs=0.02)


def test_groups_fitted_as_they_are_or_split_give_the_table_and_capital_of_single_ages(study):
    block = {"sexes": ["male"], "models": {"m": {"model": "lee_carter"}}}
    single = study(block | {"source": "single"}, **with_capital("m"))
    tested = {"comparison": {"backtest": {"origins": [2009], "simulations": 100}}}
    grouped = study(block | tested | {"source": "grouped"}, **with_capital("m"))
    models = block["models"] | {"cohorts": {"model": "apc", "clip_cohorts": 3}}
    ungrouping = {"source": "grouped", "ages": [50, 97], "ungroup": True, "models": models}
    split = study(block | ungrouping, options=[], **with_capital("m"))
    for run in (grouped, split):
        assert hazards(run, "male", 2015) == pytest.approx(true_hazards("male", 2015), rel=0.03)
        assert hazards(run, "male", 2040) == pytest.approx(hazards(single, "male", 2040), rel=0.07)
        for column, tolerance in (("best_estimate", 0.003), ("capital", 0.1)):
            assert run.csv("capital.csv")[column].to_list() == pytest.approx(
                single.csv("capital.csv")[column].to_list(), rel=tolerance
            )
    assert "10 age groups over the ages 50+" in html.unescape(grouped.report)
    assert grouped.csv("backtest.csv")["expectancy_error"].abs().max() < 0.8
    assert split.csv("ungrouped.csv")["age"].max() == 97
    assert split.csv("models.csv")["note"].str.contains("split from age groups").all()
    assert "from age 95 on come from one open group" in split.report


def test_a_grouped_population_shows_a_portfolio_no_excess_in_ordinary_years(folder):
    rows = pl.read_csv(folder / "grouped.csv").filter(sex="male")
    width = pl.when(~pl.col("age").str.ends_with("+")).then(5)
    data = Experience.from_frame(rows.with_columns(pl.col("age").str.head(2).cast(int), width=width))
    assert population_shocks(data, np.ones(35), fit_population(data).table()).is_empty()


def test_a_population_without_sexes_is_fitted_as_a_whole_and_serves_both(study):
    block = {"models": {"m": {"model": "lee_carter"}}}
    persons = study(block | {"source": "persons"}, **with_capital("m"))
    added = study(block | {"source": "single", "sexes": ["total"]}, table={"model": "m"})
    assert persons.csv("models.csv")["sex"].to_list() == ["total"]
    assert hazards(persons, "male", 2030) == pytest.approx(hazards(added, "female", 2030), rel=1e-9)
    assert (true_hazards("female", 2015) < hazards(persons, "male", 2015)).all()
    assert (hazards(persons, "male", 2015) < true_hazards("male", 2015)).all()
    assert persons.csv("capital.csv")["capital"].min() > 0.005
    assert "fitted to both sexes together" in persons.report
    assert "otals" not in re.sub(r"<script.*?</script>", "", persons.report, flags=re.DOTALL)
    refused = study(block | {"source": "persons", "sexes": ["male"]}, expect=2)
    assert "Study only `total`" in refused.output


@pytest.mark.parametrize("fault", ["both-sexes-only", "lee-carter-age-groups"])
def test_registries_without_sexes_or_single_ages_show_their_improvement(
    run_study, shared, monkeypatch, fault
):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
    run = run_study(shared / "faults/registries" / fault / "study.yaml", options=DIRECT)
    for rows in run.csv("projection.csv").filter("projected", age=70).partition_by("sex"):
        assert 1 - rows["mu"][1] / rows["mu"][0] == pytest.approx(0.018, abs=0.003)


def test_a_tiny_population_is_told_which_ages_are_sparse(run_study, shared):
    study = shared / "faults/registries/tiny-population/study.yaml"
    said = " ".join(run_study(study, expect=1, options=DIRECT).output.split())
    assert "sparse at ages 1-42, 46" in said and "Try `ages: [47, 100]`" in said
