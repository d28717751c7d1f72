import numpy as np
import pytest

from graduant.reports.disclosure import RULES, blurred_ratios, too_few_in_grid
from graduant.reports.layout.words import money
from graduant.reports.results import titles


@pytest.mark.parametrize(
    ("amount", "words"),
    [
        (41_349_000, "EUR 41.3 million"),
        (999_700_000, "EUR 1.00 billion"),
        (-1_234_567, "EUR -1.23 million"),
        (694_221, "EUR 694,000"),
        (-0.2, "EUR 0"),
        (0, "EUR 0"),
    ],
)
def test_money_is_rounded_as_a_reader_would(amount, words):
    assert money(amount, "EUR") == words


def test_a_small_cell_takes_a_rectangle_with_it():
    counts = np.array([[1.0, 40, 90], [30, 20, 80], [70, 60, 50]])
    assert too_few_in_grid(counts).tolist() == [[True, True, False], [True, True, False], [False] * 3]


def test_subtracting_blurred_ratios_tells_no_more_of_an_amount_than_a_guess():
    """Two cells differ by one death, and their expected amounts are taken as known."""
    rng = np.random.default_rng(1)
    deaths = rng.integers(10, 3000, 2000).astype(float)
    others = np.array([rng.lognormal(-0.125, 0.5, int(count)).sum() for count in deaths])
    secret = rng.lognormal(-0.125, 0.5, len(deaths))
    without, including = (
        blurred_ratios(total / deaths, deaths, deaths)[0] for total in (others, others + secret)
    )
    assert np.std((including - without) * deaths - secret) > 2 * np.std(secret)


def test_every_output_file_has_a_title_in_the_workbook():
    assert {f"{name}.csv" for name in titles()} == set(RULES)
