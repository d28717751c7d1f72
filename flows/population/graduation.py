"""The tests of fit of those population models that are graduations."""

from __future__ import annotations

from collections.abc import Mapping

from ...config.graduation import GraduationSettings
from ...reports.population.graduation import graduation_section
from ...tasks.population.fit import FitLabel, FittedModel
from ...tasks.population.graduation import judge_graduation
from ..engine.run import Run
from .candidates import model_key
from .cells import block_of


def report_graduations(run: Run, fits: Mapping[FitLabel, FittedModel]) -> None:
    """Export and report the intervals and tests of each graduation among the fits."""
    calls = {
        subject: {"fit": fit, "subject": subject}
        for subject, fit in fits.items()
        if isinstance(block_of(run).models[model_key(run, subject)], GraduationSettings)
    }
    judged = run.map(judge_graduation, calls, label=lambda subject: f"Test the graduation {subject}")
    for result in judged.values():
        run.export("graduations.csv", result.cells)
        run.export("graduation_tests.csv", result.tests)
    ungrouped = any(fit.ages.json()["ungrouped"] for fit in fits.values())
    for name in dict.fromkeys(subject.name for subject in judged):
        by_sex = {subject.sex: result for subject, result in judged.items() if subject.name == name}
        run.section(
            graduation_section,
            f"Report on the tests of {name}",
            name=name,
            judged=by_sex,
            ungrouped=ungrouped,
        )
