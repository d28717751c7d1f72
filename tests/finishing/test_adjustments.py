import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from graduant.actuarial.basis import rating
from graduant.actuarial.basis.layers import Basis
from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.finishing.adjustments import improve, on_years, with_selection
from graduant.actuarial.finishing.closures import close
from graduant.actuarial.finishing.loadings import first_order, prediction_error
from graduant.actuarial.finishing.measures import cell_measures
from graduant.actuarial.table import MortalityTable
from graduant.config.quality import Quality
from graduant.expectations.checking import check

AGES, YEARS = np.arange(60, 101), np.arange(2020, 2031)
STATIC = close(MortalityTable(AGES, None, np.exp(-10.5 + 0.1 * AGES), "male"), "flat")
LIVES = {age: 20_000 * 0.92 ** (age - 60) for age in range(60, 91)}


def test_a_scale_compounds_from_the_base_year_both_ways():
    scale = pl.DataFrame(
        {"age": [70, 70, 71, 71], "year": [2021, 2022] * 2, "improvement": [0.01, 0.02, 0.03, 0.04]}
    )
    table = improve(STATIC, scale, YEARS, 2021)
    ratio = table.q / STATIC.q
    assert ratio[0, :4] == pytest.approx([1 / 0.99, 1, 0.98, 0.98**2])
    assert ratio[30, :4] == pytest.approx([1 / 0.97, 1, 0.96, 0.96**2])
    assert np.all(table.q[-1] == 1)
    with pytest.raises(InputError, match="starts in 2021, but the table needs it from 2016"):
        improve(STATIC, scale, YEARS, 2015)


def test_rates_laid_on_a_projection_average_to_the_base_over_their_own_years():
    nation = MortalityTable(AGES, YEARS, np.exp(-9 + 0.09 * AGES[:, None] - 0.02 * (YEARS - 2020)))
    table = improve(STATIC, nation, YEARS, {2020: 1.0, 2021: 3.0})
    assert table.mu[:-1, :2] @ [0.25, 0.75] == pytest.approx(STATIC.mu[:-1, 0])
    assert np.diff(np.log(table.mu[:-1])) == pytest.approx(-0.02)


def test_a_dated_base_keeps_its_own_years_up_to_the_base_year():
    dated = MortalityTable(AGES, YEARS[:4], STATIC.mu[:41] * [1, 0.9, 0.8, 0.7])
    table = improve(dated, pl.DataFrame({"age": [0], "improvement": [0.01]}), YEARS, 2022)
    assert table.mu[:, :3] == pytest.approx(dated.mu[:, :3])
    assert table.q[:, 4] == pytest.approx(dated.q[:, 2] * 0.99**2)


def rate_by_experience(table, cells, **settings):
    """The rated table and its rating, for a basis of one table."""
    basis = Basis({"base": {("male", None): table}})
    ratings = rating.rate_by_experience(basis, cells.with_columns(sex=pl.lit("male")), **settings)
    return ratings.apply(table, {"sex": "male"}), ratings.by_class["male", None]


@pytest.fixture
def cells():
    exposure = np.full(30, 100.0)
    deaths = 0.8 * exposure * STATIC.mu[:30, 0]
    rows = {
        "deaths": deaths,
        "exposure": exposure,
        "deaths_amount": 7.5 * deaths,
        "exposure_amount": 10 * exposure,
    }
    return pl.DataFrame({"age": AGES[:30], "year": 2022, **rows})


def test_experience_scales_by_lives_amounts_and_credibility(cells):
    young = pl.concat([cells, cells.head(1).with_columns(age=pl.lit(40, pl.Int64), deaths=3.0)])
    table, found = rate_by_experience(on_years(STATIC, YEARS), young)
    assert (found.factor, found.deaths_outside) == pytest.approx((0.8, 3))
    assert table.mu[:-1, 5] == pytest.approx(0.8 * STATIC.mu[:-1, 0])
    partly = rate_by_experience(STATIC, cells, amounts=True, full_credibility=3 * found.deaths)[1]
    assert (partly.ratio, partly.credibility, partly.factor) == pytest.approx((0.6, 0.5, 0.8))
    with pytest.raises(FitError, match="too few deaths"):
        rate_by_experience(STATIC, cells.with_columns(deaths=0.0))
    with pytest.raises(InputError, match="have no dates"):
        rate_by_experience(on_years(STATIC, YEARS), cells.with_columns(year=None))


def test_recent_entrants_are_expected_to_die_at_a_tables_own_select_rates(cells):
    select = with_selection(STATIC, [0.5])
    first_year = cells.with_columns(duration=0, deaths=pl.col("exposure") * 0.8 * select.select_mu[:30, 0, 0])
    assert rate_by_experience(
        select, pl.concat([first_year, cells.with_columns(duration=1)], how="diagonal")
    )[1].factor == pytest.approx(0.8)


def test_a_fading_ratio_still_expects_the_actual_deaths(cells):
    table = rate_by_experience(STATIC, cells, fade=(75, 95))[0]
    assert 100 * table.mu[:30].sum() == pytest.approx(cells["deaths"].sum())
    assert np.array_equal(table.mu[35:], STATIC.mu[35:])
    with pytest.raises(FitError, match="Fade at older ages"):
        rate_by_experience(STATIC, cells, fade=(60, 65))


def test_selection_multiplies_q_by_age_and_duration():
    table = with_selection(STATIC, [0.6, 0.8], ages=(60, 70))
    q = -np.expm1(-table.path(69, duration=0, term=3))
    assert q / STATIC.q[9:12, 0] == pytest.approx([0.6, 0.8, 1])
    assert table.hazard(71, duration=0) == STATIC.hazard(71)
    by_age = with_selection(STATIC, pl.DataFrame({"age": [64, 65], "duration": [0, 0], "factor": [0.5, 0.7]}))
    assert by_age.select_frame()["q"].to_numpy() / STATIC.q[:-1, 0] == pytest.approx([0.5] * 5 + [0.7] * 55)
    with pytest.raises(InputError, match="takes q to 1"):
        with_selection(STATIC, [3.0])


@pytest.mark.parametrize(("cover", "sign"), [("annuity", -1), ("death", 1)])
def test_loaded_deaths_are_the_quantile_of_the_portfolios(cover, sign):
    table = first_order(with_selection(STATIC, [0.5]), LIVES, level=0.95, cover=cover)
    lives, q, loaded = np.array(list(LIVES.values())), STATIC.q[:, 0], table.q[:, 0]
    s = np.sqrt(lives * q[:31] * (1 - q[:31]))
    assert lives @ loaded[:31] == pytest.approx(lives @ q[:31] + sign * norm.ppf(0.95) * np.hypot.reduce(s))
    assert np.ptp(lives * (loaded - q)[:31] / s) < 1e-12
    assert loaded[31:-1] / q[31:-1] == pytest.approx(loaded[30] / q[30])
    assert loaded[-1] == 1 and table.to_frame()["mu"][-1] is None
    assert table.select_frame()["q"].to_numpy() == pytest.approx(0.5 * loaded[:-1])
    deaths = np.random.default_rng(0).binomial(lives.round().astype(int), q[:31], (20_000, 31)).sum(axis=1)
    assert np.mean(sign * (lives @ loaded[:31] - deaths) > 0) == pytest.approx(0.95, abs=0.01)


def test_a_loading_that_reaches_q_is_refused():
    with pytest.raises(InputError, match="reaches q itself at age 60"):
        first_order(STATIC, dict.fromkeys(range(60, 70), 5))


def test_prediction_error_is_the_spread_of_next_years_crude_rates():
    rng, lives = np.random.default_rng(2), np.full(31, 20_000)
    q = STATIC.q[:31, 0] * np.exp(rng.normal(0, 0.005, (20_000, 1)))
    found = prediction_error(STATIC.q[:31, 0], q, lives.astype(float))
    assert found["parameter"] == pytest.approx(0.005 * found["sum_of_q"], rel=0.02)
    assert found["total"] == pytest.approx((rng.binomial(lives, q) / lives).sum(axis=1).std(), rel=0.02)


def test_each_table_rule_finds_its_own_fault_and_no_other():
    def sound(sex, factor):
        return (
            on_years(STATIC, YEARS)
            .to_frame()
            .with_columns(q=pl.when(pl.col("q") < 1).then(pl.col("q") * factor).otherwise(1), sex=pl.lit(sex))
        )

    def failures(rows):
        rows = rows.with_columns(
            version=pl.lit("v"), group=pl.lit(None, pl.String), duration=pl.lit(None, pl.Int64), join_age=100
        )
        found = check("table", cell_measures(rows, 2022), Quality(), key=["sex", "age", "year"]).failures
        return set(found.select("rule", "sex", "age", "year", "status").rows())

    def at(sex, age, year):
        return (pl.col("sex") == sex) & pl.col("age").is_between(*age) & (pl.col("year") == year)

    rows = pl.concat([sound("male", 1), sound("female", 0.95)])
    assert failures(rows) == set()
    factor = (
        pl.when(at("female", (60, 60), 2020)).then(0)
        .when(at("female", (70, 70), 2021)).then(0.8)
        .when(at("female", (75, 75), 2025)).then(0.8)
        .when(at("male", (101, 119), 2026)).then(1.1)
        .when(at("male", (80, 80), 2027)).then(0.94)
        .when(at("male", (120, 120), 2028)).then(1.5)
        .when(at("male", (79, 79), 2020)).then(10)
        .otherwise(1)
    )  # fmt: skip
    assert failures(rows.with_columns(pl.col("q") * factor).filter(~at("male", (90, 90), 2029))) == {
        ("q_is_a_probability", "female", 60, 2020, "blocked"),
        ("q_is_plausible", "male", 79, 2020, "warned"),
        ("q_rises_with_age", "male", 80, 2020, "warned"),
        ("q_rises_with_age", "female", 70, 2021, "warned"),
        ("q_rises_with_age", "female", 75, 2025, "warned"),
        ("ages_do_not_cross", "female", 75, 2025, "warned"),
        ("no_jump_at_join", "male", 101, 2026, "warned"),
        ("sexes_do_not_cross", "male", 80, 2027, "warned"),
        ("q_is_a_probability", "male", 120, 2028, "blocked"),
        ("no_missing_cell", "male", 90, 2029, "blocked"),
    }
