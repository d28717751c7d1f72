"""The counts that a population block is fitted to: which sources and sexes, gated, and in single ages if asked."""

from __future__ import annotations

from collections.abc import Sequence

from ...actuarial.errors import FitError
from ...config.population import Population
from ...config.population_models import LiLee, StratifiedLeeCarter
from ...reports.population.ungrouping import ungrouping_section
from ...tasks.population.ungrouping import ungroup_cells
from ...tasks.sources.counts import Range
from ...tasks.step import Failure, Stored
from ..engine.run import Run, once
from ..sources.counts import age_groups, counts_exposure, counts_held

AgeGroups = Sequence[tuple[int, int | None]]
"""Each group's first age and its width, which is None if it is open."""
SEXES = ["male", "female"]


def block_of(run: Run, key: str = "population") -> Population:
    """The population block, which `key` needs."""
    if run.study.population is None:
        raise run.refuse(key, "this needs a population block. Add one, with a model.")
    return run.study.population


def fitted_sexes(run: Run) -> list[str]:
    """The block's sexes. Unless it names them, a source without sexes is fitted as a whole."""
    block = block_of(run)
    if "sexes" not in block.model_fields_set and not _compares_sexes(block):
        held = counts_held(run, block.source, "population.source")["sexes"]
        if held == ["total"]:
            return held
    return list(block.sexes)


def served_sexes(run: Run) -> list[str]:
    """The sexes for which the models give a table rates. A fit of both together serves any that has none."""
    fitted = fitted_sexes(run)
    return SEXES if "total" in fitted else fitted


def count_sources(block: Population) -> dict[str, str]:
    """Every source of counts that the block names, by the study key that names it."""
    return _fitted_sources(block) | _group_sources(block)


def _fitted_sources(block: Population) -> dict[str, str]:
    named = {"population.source": block.source}
    named |= {f"population.other_sources.{place}": name for place, name in enumerate(block.other_sources)}
    for key, model in block.models.items():
        if isinstance(model, StratifiedLeeCarter) and model.strata != "sex":
            named |= {f"population.models.{key}.strata.{n}": name for n, name in enumerate(model.strata)}
        if (damping := block.projection_of(key).damping) and damping.reference:
            own = model.projection and model.projection.damping
            place = f"population.models.{key}" if own else "population"
            named[f"{place}.projection.damping.reference"] = damping.reference
    return named


def _group_sources(block: Population) -> dict[str, str]:
    named = {}
    for key, model in block.models.items():
        if isinstance(model, LiLee) and isinstance(model.group, list):
            named |= {f"population.models.{key}.group.{n}": name for n, name in enumerate(model.group)}
        elif isinstance(model, LiLee) and isinstance(model.group, str) and model.group != "sex":
            named[f"population.models.{key}.group"] = model.group
    return named


def _compares_sexes(block: Population) -> bool:
    return any(
        "sex" in (getattr(each, "strata", None), getattr(each, "group", None))
        for each in block.models.values()
    )


def _key_of(block: Population, source: str, otherwise: str = "population.source") -> str:
    return next((place for place, name in count_sources(block).items() if name == source), otherwise)


def population_cells(run: Run, source: str | None = None, key: str = "population.source") -> Stored:
    """The gated exposure cells of the block's source, or of another, on the block's ages and years."""
    block = block_of(run)
    source = source or block.source
    key = _key_of(block, source, key)
    held = counts_held(run, source, key)
    sexes = fitted_sexes(run)
    # Li-Lee estimates the time series of the two sexes together, even where only one is wanted.
    jointly = _group_sources(block) and held["sexes"] == SEXES and sexes != ["total"]
    if _compares_sexes(block) or jointly:
        sexes = SEXES + ["total"] * ("total" in sexes)
    ages, years = block.ages, block.years
    if source not in _fitted_sources(block).values():
        # A group may end before the population, and need only have the ages of the model that uses it.
        years = years and _overlap(years, held["years"])
        ages = ages if block.ungrouping else ages and _overlap(ages, held["ages"])
    return gated_cells(run, source, key, sexes, ages, years)


def _overlap(wanted: tuple[int, int], held: Sequence[int]) -> tuple[int, int]:
    """Where there is none, the range that was wanted, to be refused."""
    low, high = max(wanted[0], held[0]), min(wanted[1], held[1])
    return (low, high) if low <= high else wanted


@once
def gated_cells(
    run: Run, source: str, key: str, sexes: Sequence[str], ages: Range, years: Range, export: bool = True
) -> Stored:
    """A source's cells, split into single ages if the block asks for that and they are in groups."""
    ungrouping = block_of(run).ungrouping
    if ungrouping is None or not _has_groups(run, source, key, ages):
        return counts_exposure(run, source, key, sexes=sexes, ages=ages, years=years)
    covering = ages and _covering(age_groups(run, source, key), ages)
    grouped = counts_exposure(run, source, key, sexes=sexes, ages=covering, years=years)
    last_age = ungrouping.last_age
    result = run.step(
        ungroup_cells, f"Split the age groups of {source}", cells=grouped, last_age=last_age, ages=ages
    )
    result = run.unrefused("population.ungroup", result)
    if isinstance(result, Failure):
        raise FitError(f"The source {source} cannot be ungrouped. {result.failure.json()}")
    if export:
        run.export("ungrouped.csv", result.cells)
        shown = {"source": source, "grouped": grouped, "single": result.cells, "last_age": last_age}
        run.section(ungrouping_section, f"Report on the single ages of {source}", **shown)
    return result.cells


def was_ungrouped(run: Run, source: str) -> bool:
    """Whether the source's single ages are estimates."""
    block = block_of(run)
    return block.ungrouping is not None and _has_groups(run, source, _key_of(block, source), block.ages)


def _has_groups(run: Run, source: str, key: str, ages: Range) -> bool:
    return any(width != 1 for _, width in _groups_touching(age_groups(run, source, key), ages))


def _groups_touching(groups: AgeGroups, ages: Range) -> AgeGroups:
    if ages is None:
        return groups
    return [
        (age, width) for age, width in groups if age <= ages[1] and (width is None or age + width > ages[0])
    ]


def _covering(groups: AgeGroups, ages: tuple[int, int]) -> tuple[int, int]:
    """The narrowest range that holds these ages and cuts through no group. An open group ends at its first age."""
    touched = _groups_touching(groups, ages)
    low = min(age for age, _ in touched)
    high = max(age + (width or 1) - 1 for age, width in touched)
    # Groups that differ from year to year can overlap, so that widening to one cuts through another.
    return (low, high) if (low, high) == ages else _covering(groups, (low, high))
