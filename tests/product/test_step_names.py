"""The public view `run_steps` shows these names, so a released one never changes."""

import importlib
import pkgutil
from collections import Counter
from pathlib import Path

from graduant import reports, tasks
from graduant.reports.layout.blocks import SectionStep
from graduant.reports.layout.contents import MAIN_STEPS
from graduant.reports.opening import WATERFALL_STEP
from graduant.tasks.exports import export_step
from graduant.tasks.step import Step

RELEASED = Path(__file__).with_name("step_names.txt").read_text(encoding="utf-8").split()


def declared_steps():
    modules = [
        importlib.import_module(found.name)
        for package in (tasks, reports)
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    ]
    values = [export_step("table.csv"), *(value for module in modules for value in vars(module).values())]
    return list({id(value): value for value in values if isinstance(value, Step | SectionStep)}.values())


def test_released_steps_keep_their_names():
    assert set(RELEASED) - {step.name for step in declared_steps()} == set()


def test_no_two_steps_share_a_name():
    uses = Counter(step.name for step in declared_steps())
    assert [name for name, count in uses.items() if count > 1] == []


def test_the_report_is_laid_out_by_steps_that_exist():
    assert {*MAIN_STEPS, WATERFALL_STEP} - {step.name for step in declared_steps()} == set()
