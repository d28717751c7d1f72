"""The quick ways of cutting, summing and searching a large portfolio, each beside the plain way."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.arrays import marks_passed
from graduant.actuarial.lives import Lives
from graduant.actuarial.survival.fitting import fit_law
from graduant.actuarial.survival.likelihood import Likelihood
from graduant.actuarial.survival.model import Placed
from graduant.actuarial.survival.offset import Offset


@pytest.fixture(scope="module")
def lives(pensioners):
    """Some spells start on a birthday, a new year or an anniversary, and the calendar runs a little off age's pace."""
    place = pl.int_range(pl.len())
    length = pl.col("exit_age") - pl.col("entry_age")
    frame = pensioners.frame.with_columns(
        pl.when(place % every == 0).then(pl.col(name).floor()).otherwise(name).alias(name)
        for name, every in (("entry_age", 2), ("entry_time", 3), ("entry_duration", 5))
    )
    return Lives.from_frame(
        frame.with_columns(exit_time=pl.col("entry_time") + length * (1 + place % 4 / 1e3))
    )


@pytest.fixture(scope="module")
def offset():
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (2, 35, 9))
    return Offset(["male", "female"], np.arange(62, 97), np.arange(2009, 2018), factors)


def cut_plainly(lives, clocks):
    spans = lives.spans()
    for clock in clocks:
        spans = lives.split(spans, clock)
    return spans


def test_a_walk_cuts_where_splitting_does(lives):
    plain = cut_plainly(lives, lives.clocks)
    walked = pl.concat(
        pl.DataFrame({"row": spans.row, "start": spans.start, "stop": spans.stop, **spans.cell})
        for spans in lives.walk(lives.clocks)
    ).sort("row", "start")
    assert np.array_equal(walked["row"], plain.row)
    assert np.allclose(walked.select("start", "stop").to_numpy().T, [plain.start, plain.stop], 0, 1e-9)
    for clock in lives.clocks:
        assert np.array_equal(walked[clock], np.floor(lives.clock(clock, plain.row, plain.middle)))


@pytest.mark.parametrize(
    ("law", "settings"),
    [("gompertz", {"slope": "sex", "trend": True}), ("perks", {"selection": 2}), ("constant", {})],
)
def test_whole_spells_have_the_integrals_of_quadrature_year_by_year(lives, offset, law, settings):
    fit = fit_law(lives, law, level="sex + region", offset=offset, **settings)
    placed, cells = Placed(fit.model, lives, offset), cut_plainly(lives, lives.clocks)
    whole, by_year = Likelihood(placed, lives.spans()), Likelihood(placed, lives.spans())
    years = placed.smooth(lives.spans())
    placed.nodes = 4
    nodes = placed._quadrature(years)
    by_year.kept = [replace(nodes, weights=nodes.weights * np.repeat(placed.offset.over(years), 4))]
    quick, plain = whole(1.01 * fit.parameters), by_year(1.01 * fit.parameters)
    assert quick.value == pytest.approx(plain.value, rel=1e-10)
    assert quick.gradient == pytest.approx(plain.gradient, rel=1e-8)
    assert quick.information == pytest.approx(plain.information, rel=1e-8)
    one_by_one = Placed(fit.model, lives).integrated(cells, fit.parameters)
    assert np.allclose(fit.integrator(lives)(cells), one_by_one, rtol=1e-11, atol=0)


def test_marks_passed_is_a_binary_search():
    rng = np.random.default_rng(0)
    for marks in (
        np.arange(1200, 2001) / 20,
        np.sort(rng.lognormal(0, 2, 500).round(2)),
        np.ones(3),
        np.ones(0),
    ):
        near = [marks, np.nextafter(marks, 0), np.nextafter(marks, np.inf)]
        values = np.concatenate([rng.uniform(-10, 120, 40_000), *near])
        assert np.array_equal(marks_passed(marks, values), np.searchsorted(marks, values, "right"))


def test_a_level_that_first_shows_late_is_found(pensioners):
    regions = pl.Series(["west"] * (len(pensioners) - 3) + ["east", None, "west"])
    names, codes = Lives(pensioners.frame.with_columns(region=regions)).levels("region")
    assert names == ["east", "west", "unknown"] and codes[-4:].tolist() == [1, 0, 2, 1]


@pytest.mark.parametrize("ids", [[7, 2, 7, 0], [70_000, -2, 70_000, -5], ["z", "b", "z", "a"]])
def test_lives_are_numbered_in_the_order_of_their_ids(pensioners, ids):
    few = Lives(pensioners.frame.head(4).with_columns(life=pl.Series(ids)))
    assert few.person.tolist() == [2, 1, 2, 0] and few.count == 3
