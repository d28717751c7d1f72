"""What is listed here is promised. Add to it; never rename or remove."""

import inspect
import re
from pathlib import Path

import pytest

from graduant import actuarial, api

# Each name with its first arguments. Results and errors are not built by users, so theirs are not pinned.
PUBLIC = {
    "ActualToExpected": "",
    "Book": "policies table time interest age_gap young_lives",
    "CauseExperience": "",
    "Damping": "half_time start lag",
    "Experience": "ages years deaths exposure kind sex widths",
    "FitError": "",
    "GateError": "",
    "GraduantError": "",
    "Graduation": "",
    "Histories": "",
    "IdiosyncraticRisk": "book seed",
    "InputError": "",
    "Lives": "",
    "MortalityTable": "ages years mu sex name select_mu",
    "Payments": "premiums annuities lump_sums maturity deferred",
    "PopulationFit": "",
    "Projection": "",
    "StateModel": "states transitions",
    "SurvivalFit": "",
    "TrendRisk": "projections interest ages closures horizon annuity portfolio sex_correlation seed",
    "YieldCurve": "terms rates",
    "aalen_johansen": "histories times state",
    "actual_to_expected": "lives table by year tolerance probability",
    "aggregate": "capitals correlations",
    "backtest": "experience model origins horizon assumptions level simulations seed weights clip_cohorts options",
    "cell_weights": "experience years cohorts cells clip_cohorts",
    "close": "table method options",
    "cohort_life_table": "table born",
    "compare_fits": "fits",
    "dependent_rates": "independent assumption",
    "first_order": "table lives level cover",
    "fit_causes": "experience formula method",
    "fit_cox": "lives level",
    "fit_law": "lives law level slope trend season selection selection_shape r s span",
    "fit_population": "experience model weights clip_cohorts options",
    "goodness_of_fit": "fit lives by",
    "graduate": "experience model calendar weights options",
    "graduation_tests": "fit",
    "harrell_davis": "values level",
    "improve": "table trend years base",
    "independent_rates": "dependent assumption",
    "life_table": "ages m fractions radix",
    "period_life_table": "table year",
    "project": "fit last_year assumptions settings",
    "residual_tests": "residuals parameters trend",
    "smoothed_hazard": "lives bandwidth ages amounts",
    "survival_curve": "lives from_age ages amounts",
    "synthetic_experience": "sex seed",
    "synthetic_lives": "count seed",
    "synthetic_table": "sex",
    "with_selection": "table factors ages",
}
API = {
    "Result": "",
    "load": "run_or_release home",
    "read_counts": "path exposures sex ages years quality keys",
    "read_records": "path columns quality keys",
    "read_table": "path sex quality keys",
    "run": "study set home direct out reason by",
    "write_example": "name folder",
}
FOUND = {name: getattr(module, name) for module in (actuarial, api) for name in module.__all__}


def test_the_public_names_are_the_pinned_and_documented_ones():
    manual = (Path(__file__).parents[2] / "docs/notebook.md").read_text(encoding="utf-8")
    assert (set(actuarial.__all__), set(api.__all__)) == (set(PUBLIC), set(API))
    assert set(FOUND) <= set(re.findall(r"`(\w+)", manual))


@pytest.mark.parametrize("name", PUBLIC | API)
def test_a_public_name_keeps_its_arguments(name):
    pinned = (PUBLIC | API)[name].split()
    assert callable(FOUND[name])
    if pinned:
        assert list(inspect.signature(FOUND[name]).parameters)[: len(pinned)] == pinned


def test_every_parameter_is_described():
    """But for the classes that users never build."""
    lacking = [
        f"{name}: {parameter}"
        for name, found in FOUND.items()
        if not name.endswith("Error") and name not in ("ActualToExpected", "Result")
        for parameter in inspect.signature(found).parameters
        if not re.search(rf"^ +\**{parameter}: \S", found.__doc__, re.MULTILINE)
    ]
    assert lacking == []
