"""The mathematics, for notebooks: no I/O, no Prefect and no DuckDB. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .causes.decrements import dependent_rates, independent_rates
    from .causes.logit import fit_causes
    from .causes.rates import CauseExperience
    from .errors import FitError, GateError, GraduantError, InputError
    from .experience import Experience
    from .finishing.adjustments import improve, with_selection
    from .finishing.closures import close
    from .finishing.loadings import first_order
    from .finishing.values import cohort_life_table, period_life_table
    from .fit_tests import residual_tests
    from .graduation.adherence import graduation_tests
    from .graduation.graduate import graduate
    from .graduation.result import Graduation
    from .interest import YieldCurve
    from .life_tables import life_table
    from .lives import Lives
    from .population.comparison import compare_fits
    from .population.fit import PopulationFit
    from .population.models import fit_population
    from .population.weights import cell_weights
    from .projection.assumptions import Damping
    from .projection.backtest import backtest
    from .projection.forecast import Projection, project
    from .solvency.aggregation import aggregate
    from .solvency.idiosyncratic import IdiosyncraticRisk
    from .solvency.quantiles import harrell_davis
    from .solvency.trend import TrendRisk
    from .solvency.valuation import Book
    from .states.histories import Histories, aalen_johansen
    from .states.model import Payments, StateModel
    from .studies.results import ActualToExpected
    from .survival.cox import fit_cox
    from .survival.curves import smoothed_hazard, survival_curve
    from .survival.diagnostics import goodness_of_fit
    from .survival.fit import SurvivalFit
    from .survival.fitting import fit_law
    from .survival.ratios import actual_to_expected
    from .synthetic import synthetic_experience, synthetic_lives, synthetic_table
    from .table import MortalityTable

__all__ = [
    "ActualToExpected",
    "Book",
    "CauseExperience",
    "Damping",
    "Experience",
    "FitError",
    "GateError",
    "GraduantError",
    "Graduation",
    "Histories",
    "IdiosyncraticRisk",
    "InputError",
    "Lives",
    "MortalityTable",
    "Payments",
    "PopulationFit",
    "Projection",
    "StateModel",
    "SurvivalFit",
    "TrendRisk",
    "YieldCurve",
    "aalen_johansen",
    "actual_to_expected",
    "aggregate",
    "backtest",
    "cell_weights",
    "close",
    "cohort_life_table",
    "compare_fits",
    "dependent_rates",
    "first_order",
    "fit_causes",
    "fit_cox",
    "fit_law",
    "fit_population",
    "goodness_of_fit",
    "graduate",
    "graduation_tests",
    "harrell_davis",
    "improve",
    "independent_rates",
    "life_table",
    "period_life_table",
    "project",
    "residual_tests",
    "smoothed_hazard",
    "survival_curve",
    "synthetic_experience",
    "synthetic_lives",
    "synthetic_table",
    "with_selection",
]

# Loaded on first use, since the command line imports this package's errors before it knows that it has work.
_MODULES = {
    "causes.decrements": "dependent_rates independent_rates",
    "causes.logit": "fit_causes",
    "causes.rates": "CauseExperience",
    "errors": "FitError GateError GraduantError InputError",
    "experience": "Experience",
    "finishing.adjustments": "improve with_selection",
    "finishing.closures": "close",
    "finishing.loadings": "first_order",
    "finishing.values": "cohort_life_table period_life_table",
    "fit_tests": "residual_tests",
    "graduation.adherence": "graduation_tests",
    "graduation.graduate": "graduate",
    "graduation.result": "Graduation",
    "interest": "YieldCurve",
    "life_tables": "life_table",
    "lives": "Lives",
    "population.comparison": "compare_fits",
    "population.fit": "PopulationFit",
    "population.models": "fit_population",
    "population.weights": "cell_weights",
    "projection.assumptions": "Damping",
    "projection.backtest": "backtest",
    "projection.forecast": "Projection project",
    "solvency.aggregation": "aggregate",
    "solvency.idiosyncratic": "IdiosyncraticRisk",
    "solvency.quantiles": "harrell_davis",
    "solvency.trend": "TrendRisk",
    "solvency.valuation": "Book",
    "states.histories": "Histories aalen_johansen",
    "states.model": "Payments StateModel",
    "studies.results": "ActualToExpected",
    "survival.cox": "fit_cox",
    "survival.curves": "smoothed_hazard survival_curve",
    "survival.diagnostics": "goodness_of_fit",
    "survival.fit": "SurvivalFit",
    "survival.fitting": "fit_law",
    "survival.ratios": "actual_to_expected",
    "synthetic": "synthetic_experience synthetic_lives synthetic_table",
    "table": "MortalityTable",
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
