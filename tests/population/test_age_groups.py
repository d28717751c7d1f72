"""Models on age groups, single ages from them, and fits that fail for want of deaths."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.experience import Experience
from graduant.actuarial.graduation.ungrouping import ungroup
from graduant.actuarial.population.models import MODELS, fit_population
from graduant.extracts.synthetic import population


def in_groups(single, starts, open_ended=False):
    places = np.array(starts) - single.ages[0]
    return replace(
        single,
        ages=starts,
        deaths=np.add.reduceat(single.deaths, places),
        exposure=np.add.reduceat(single.exposure, places),
        widths=np.diff([*starts, np.inf if open_ended else single.ages[-1] + 1]),
    )


@pytest.fixture(scope="module")
def nation():
    return Experience.from_frame(population.cells(3), sex="male").subset(years=(2000, 2019))


def true_hazards(ages):
    return population.truth("male", 3).mu[ages[0] : ages[1] + 1, 25:45]


def test_lee_carter_on_groups_is_the_same_fit_whatever_the_rows_are_called(nation, effect):
    grouped = in_groups(nation, [0, 1, *range(5, 95, 5)], open_ended=True)
    relabelled = replace(grouped, ages=np.arange(len(grouped.ages)), widths=None)
    fit = fit_population(grouped)
    assert fit.mu == pytest.approx(fit_population(relabelled).mu, rel=1e-12)
    assert fit.coefficients["term"][:3].to_list() == ["alpha[0]", "alpha[1]", "alpha[5]"]
    table = fit.table()
    assert (table.ages[0], table.ages[-1]) == (0, 89)
    assert table.mu[0] == pytest.approx(fit.mu[0])


@pytest.mark.parametrize("model", ["lee_carter", "smoothed_lee_carter", "nolfi", "pspline"])
def test_a_table_from_groups_has_the_true_rates_of_single_ages(nation, model):
    grouped = in_groups(nation.subset(ages=(50, 89)), [50, 60, 65, 70, 75, 80, 85])
    errors = np.log(fit_population(grouped, model).table().mu / true_hazards((50, 89)))
    assert abs(errors.mean()) < 0.01 and np.abs(errors).mean() < 0.025


@pytest.mark.parametrize("model", ["cbd", "logit_glm", "yearly_law", "gompertz", "polynomial"])
def test_a_curve_in_age_takes_each_group_at_its_middle(nation, model):
    single = nation.subset(ages=(55, 89))
    grouped = fit_population(in_groups(single, [55, 65, 70, 75, 80, 85]), model)
    assert grouped.table().mu == pytest.approx(fit_population(single, model).mu, rel=0.025)
    with pytest.raises(InputError, match=r"open group 90\+ has no place. End the ages at 89"):
        fit_population(in_groups(nation.subset(ages=(60, 110)), range(60, 95, 5), open_ended=True), model)


def test_whatever_needs_cohorts_or_steps_of_one_age_asks_for_ungrouping(nation):
    grouped = in_groups(nation.subset(ages=(50, 89)), range(50, 90, 5))
    single_only = {name for name, model in MODELS.items() if not model.age_groups}
    assert {"apc", "m7", "renshaw_haberman", "whittaker"} <= single_only
    for model in single_only:
        with pytest.raises(InputError, match="ungroup"):
            fit_population(grouped, model)
    with pytest.raises(InputError, match="mix their cohorts"):
        fit_population(grouped, clip_cohorts=2)
    with pytest.raises(InputError, match="do not start and end with groups"):
        grouped.subset(ages=(52, 89))


def test_ungrouping_keeps_each_groups_totals_and_finds_the_true_rates(nation):
    single = nation.subset(years=(2018, 2019))
    grouped = in_groups(single, [0, 1, *range(5, 100, 5)], open_ended=True)
    grouped.deaths[3, 0] = np.nan
    split = ungroup(grouped)
    again = in_groups(split, grouped.ages, open_ended=True)
    assert again.deaths == pytest.approx(grouped.deaths, nan_ok=True)
    assert again.exposure == pytest.approx(grouped.exposure)
    assert np.isnan(split.deaths[10:15, 0]).all() and np.isnan(split.deaths).sum() == 5
    assert np.array_equal(split.deaths[0], single.deaths[0])
    errors = np.log(split.rates[50:95] / true_hazards((50, 94))[:, -2:])
    assert np.abs(errors).mean() < 0.02
    with pytest.raises(InputError, match="0-4 holds infant deaths"):
        ungroup(in_groups(single, range(0, 100, 5), open_ended=True))


def test_ungrouping_misses_real_deaths_by_less_than_the_r_package(shared):
    rows = pl.read_csv(shared / "reference/ungroup_uk_male_2019.csv", infer_schema_length=None)
    single = Experience(
        rows["age"].to_numpy(), [2019], rows["true_deaths"].to_numpy(), rows["exposure"].to_numpy()
    )
    grouped = in_groups(single, range(50, 95, 5), open_ended=True)

    def miss(values, true):
        return np.abs(np.ravel(values) / true[:, 0] - 1)[:40].mean()

    assert miss(rows["ungroup_lambda100"].to_numpy(), single.deaths) == pytest.approx(0.022, abs=5e-4)
    assert miss(ungroup(grouped, exposure=single.exposure).deaths, single.deaths) < 0.013
    assert miss(ungroup(grouped).rates, single.rates) < 0.013


def test_a_sparse_fit_names_the_ages_and_what_it_suggests_works(nation):
    exposure = nation.subset(ages=(0, 95)).exposure / 400
    deaths = np.random.default_rng(1).poisson(exposure * true_hazards((0, 95)))
    tiny = Experience(np.arange(96), nation.years, deaths, exposure, sex="male")
    with pytest.raises(FitError, match=r"sparse at ages 1-\d\d.*Try `ages: \[\d\d, 95\]`") as failure:
        fit_population(tiny).require_converged()
    first_age = int(str(failure.value).split("ages: [")[1][:2])
    assert fit_population(tiny.subset(ages=(first_age, 95))).converged
    assert fit_population(tiny, "pspline").converged
    assert fit_population(in_groups(tiny, [0, 30, *range(50, 95, 5)])).converged
