"""EIOPA's tables and its two methods of extrapolation."""

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from graduant.actuarial.errors import InputError
from graduant.actuarial.extrapolation import Quotes, SmithWilsonCurve
from graduant.actuarial.interest import discount
from graduant.config.valuation.benefits import LapseTable
from graduant.config.valuation.curves import CurveFile
from graduant.extracts.sources.curves import read_curve, read_lapse_table
from graduant.tasks.sources.curves import _built

SPOTS, PARAMETERS = "2023-08-31_Curves_no_VA.csv", "2023-08-31_Param_no_VA.csv"
TERMS = np.array([1.0, 2, 3, 5, 10, 20])
RATES = np.array([-0.004, 0.002, 0.011, 0.018, 0.024, 0.022])


def built(path, **given):
    settings = CurveFile(path=path.name, **given)
    return _built(read_curve(path, path.name, settings), settings)


def spots(curve, terms):
    return discount(curve, terms) ** (-1 / np.asarray(terms)) - 1


def test_every_published_curve_follows_from_its_parameters(shared):
    folder = shared / "data" / "curves"
    published = pl.read_csv(folder / SPOTS)
    worst = 0
    # Countries that share a currency repeat its curve.
    for country in {tuple(rates): rates.name for rates in published[:, 1:]}.values():
        rebuilt = spots(built(folder / PARAMETERS, currency=country)[0], np.arange(1.0, 151))
        worst = max(worst, np.abs(rebuilt - published[country].to_numpy()).max())
    assert len(published.columns) == 54 and worst < 1e-5


@pytest.mark.parametrize(("name", "currency"), [(SPOTS, "eur"), (SPOTS, "Germany"), (PARAMETERS, "EUR")])
def test_the_euro_curve_is_found_by_code_or_country(shared, name, currency):
    curve, _ = built(shared / "data" / "curves" / name, currency=currency)
    assert spots(curve, [20, 60, 150]) == pytest.approx([0.02822, 0.03096, 0.03307], abs=5e-6)


def test_the_euros_swaps_give_eiopas_alpha_and_curve(shared):
    published, _ = built(shared / "data" / "curves" / PARAMETERS, currency="EUR")
    factors = discount(published, np.arange(1.0, 21))
    liquid = np.array([*range(12), 14, 19])
    swaps = Quotes(liquid + 1.0, ((1 - factors) / factors.cumsum())[liquid], swaps=True)
    fitted = SmithWilsonCurve.converging(swaps, 0.0345, 60)
    assert fitted.alpha == pytest.approx(0.11312, abs=1.5e-6)
    assert fitted.curve().rates == pytest.approx(published.rates, abs=1e-7)


def test_eiopas_example_of_the_method_from_2027(shared):
    extend = {"method": "eiopa_2027", "ufr": 0.033, "weights": "llfr_weight"}
    path = shared / "data" / "curves" / "swaps_2027_example.csv"
    curve, facts = built(path, rate="swap_before_cra", quotes="swap", credit_adjustment=0.001, extend=extend)
    expected = pl.read_csv(shared / "reference" / "curve_2027_example.csv")
    assert facts["last_liquid_forward"] == pytest.approx(0.0322488712783, abs=1e-12)
    assert spots(curve, expected["term"].to_numpy()) == pytest.approx(expected["rate"].to_numpy(), abs=5e-6)


@pytest.mark.parametrize("swaps", [False, True])
def test_smith_wilson_prices_its_quotes_and_converges_at_the_least_alpha(swaps):
    quotes = Quotes(TERMS, RATES, swaps)
    fitted = SmithWilsonCurve.converging(quotes, 0.033, 60)
    for curve in (fitted.curve(), quotes.curve()):
        factors = discount(curve, np.arange(1.0, 21))
        implied = (1 - factors) / factors.cumsum() if swaps else factors ** (-1 / np.arange(1, 21)) - 1
        assert implied[TERMS.astype(int) - 1] == pytest.approx(RATES, abs=1e-10)

    def gap(alpha):
        before, after = discount(SmithWilsonCurve.through(quotes, 0.033, alpha).curve(), [59, 61])
        return abs(np.log(before / after) / 2 - np.log(1.033))

    assert gap(fitted.alpha) == pytest.approx(1e-4, rel=0.01) and gap(fitted.alpha - 0.005) > 1.1e-4


def test_a_flat_market_at_the_ufr_stays_flat_under_both_methods(tmp_path):
    path = tmp_path / "curve.csv"
    path.write_text("term,rate\n0.5,0.033\n10,0.033\n20,0.033\n", encoding="utf-8")
    for method in ("smith_wilson", "eiopa_2027"):
        curve, _ = built(path, extend={"method": method, "ufr": 0.033})
        assert curve.terms[-1] == 150 and curve.rates == pytest.approx(0.033, abs=1e-12)


def test_a_workbook_with_parameters_above_its_terms_is_read(tmp_path):
    rows = [[], [None, "Main menu", "Euro", "Czechia"], [None, None, "EUR_SWP_LLP_20", "CZ_SWP_LLP_15"]]
    rows += [
        [None, "Coupon_freq", 1, 1],
        [None, "LLP", 20, 15],
        [None, "UFR", 3.3, 3.3],
        [None, "VA", None, None],
    ]
    with xlsxwriter.Workbook(tmp_path / "rfr.xlsx") as book:
        sheet = book.add_worksheet()
        for place, row in enumerate([*rows, [None, 1, 0.021, 0.035], [None, 2, 0.022, 0.036]]):
            sheet.write_row(place, 0, row)
    assert built(tmp_path / "rfr.xlsx", currency="CZK")[0].rates.tolist() == [0.035, 0.036]
    with pytest.raises(InputError, match=r"no column for 'Eruo'\. Choose from Euro, Czechia"):
        built(tmp_path / "rfr.xlsx", currency="Eruo")


SMITH_WILSON = {"method": "smith_wilson", "ufr": 0.033}
FROM_2027 = {"method": "eiopa_2027", "ufr": 0.033}


@pytest.mark.parametrize(
    ("rows", "settings", "cause"),
    [
        (
            "10,0.02\n20,0.2",
            {"extend": SMITH_WILSON | {"alpha": 0.05}},
            r"factor at term \d+ is not positive",
        ),
        ("10,0.01\n20,0.25", {"quotes": "swap"}, "term 20 would need a discount factor that is not positive"),
        ("10,0.01\n20,-1.5", {}, "no positive discount factor"),
        ("0.5,0.01\n2,0.02", {"quotes": "swap"}, "cannot run for 0.5 years"),
        ("10,0.01\n30,0.02", {"extend": FROM_2027}, "no rate for the first smoothing point"),
        ("20,0.01\n30,0.02", {"extend": FROM_2027 | {"weights": {20: 33, 30: 67}}}, "add up to 100"),
        ("20,0.01", {"extend": SMITH_WILSON | {"convergence_point": 10}}, "not after the last liquid point"),
        ("20,0.01\n150,0.02", {"extend": SMITH_WILSON}, "give last_liquid_point"),
    ],
)
def test_a_curve_that_cannot_be_built_is_refused(tmp_path, rows, settings, cause):
    (tmp_path / "curve.csv").write_text(f"term,rate\n{rows}\n", encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        built(tmp_path / "curve.csv", **settings)


def test_parameters_that_were_cut_short_are_refused(tmp_path):
    rows = "Country,Euro_Maturities,Euro_Values\nLLP,3,3\nUFR,3.3,3.3\nalpha,0.1,0.1\n1,1,0.2\n2,2,-0.1\n"
    (tmp_path / "qb.csv").write_text(rows, encoding="utf-8")
    with pytest.raises(InputError, match="end at 2, and not at the last liquid point"):
        built(tmp_path / "qb.csv", currency="EUR")


def lapses(tmp_path, text, **settings):
    (tmp_path / "lapses.csv").write_text(text, encoding="utf-8")
    return read_lapse_table(tmp_path / "lapses.csv", "lapses.csv", LapseTable(path="lapses.csv", **settings))


def test_a_lapse_table_is_read_as_it_was_saved(tmp_path):
    assert lapses(tmp_path, "policy_year,deaths,q\n2,9,0.05\n1,7,0.1\n") == [0.1, 0.05]
    assert lapses(tmp_path, "Year;Lapse\n1;10%\n2+;5,0%\n", policy_year="year") == [0.1, 0.05]


def test_the_thin_last_years_of_a_lapse_study_do_not_set_the_rate_for_good(tmp_path):
    study = "policy_year,deaths,exposure,q\n2,100,1000,0.1\n3,30,590,0.050847\n4,0,10,0\n"
    assert lapses(tmp_path, study) == pytest.approx([0.1, 0.1, 30 / 600], rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("1,10\n2,5", "row 2: the lapse rate is above 100%"),
        ("0,0.1", "count from 1"),
        ("1,0.1\n3,0.1", "row 3: an earlier"),
    ],
)
def test_a_doubtful_lapse_table_is_refused(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        lapses(tmp_path, f"policy_year,rate\n{rows}\n")
