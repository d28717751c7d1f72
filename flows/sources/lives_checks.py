"""Whether a study's sources of individual records can serve its settings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ...config.lives import LivesSource, Observation
from ...config.portfolio import Portfolio
from ...warehouse.linking import IDS, field_of
from ..engine.run import Run
from .grouped import check_grouped_factors, grouped_source, how_to_carry


def sources_of(run: Run, names: Sequence[str], key: str) -> dict[str, LivesSource]:
    """The named sources, which must be alike enough to be put together."""
    sources = {name: run.source(name, LivesSource, key) for name in names}
    if len({source.by_ages for source in sources.values()}) > 1:
        raise run.refuse(key, "some of these sources give dates and some give ages. Study them apart.")
    categories, covariates = carried(sources.values())
    folded = [name.casefold() for name in (*categories, *covariates)]
    if twice := [name for name in folded if folded.count(name) > 1]:
        raise run.refuse(
            key,
            f"the sources declare {twice[0]} in different ways. Give it one spelling and one kind in all.",
        )
    return sources


def carried(sources: Iterable[LivesSource]) -> tuple[list[str], list[str]]:
    """The names of the factors and of the covariates."""
    sources = list(sources)
    categories = dict.fromkeys(name for source in sources for name in source.categories)
    return list(categories), list(dict.fromkeys(name for source in sources for name in source.numbers))


def observation_of(run: Run, names: Sequence[str]) -> Observation:
    """The portfolio block's settings, or the defaults, for these sources."""
    portfolio = run.study.portfolio
    if portfolio is None:
        return Observation(source=list(names))
    # The same sources in another order are the same lives.
    ordered = portfolio.sources if set(names) == set(portfolio.sources) else list(names)
    return portfolio.model_copy(update={"source": ordered})


def classed_together(run: Run, valued: list[str]) -> list[str]:
    """A life's class comes from all its records in the portfolio, though only some of its sources are valued."""
    observed = run.study.portfolio.sources if run.study.portfolio else []
    return list(dict.fromkeys([*observed, *valued])) if set(observed) & set(valued) else valued


def check_observation(run: Run, settings: Observation) -> dict[str, LivesSource]:
    sources = sources_of(run, settings.sources, "portfolio.source")
    for name, source in sources.items():
        for key, (given, served, need) in _needs(settings, source).items():
            if given and not served:
                raise run.refuse(
                    f"portfolio.{key}",
                    f"this needs {need}, which the source {name} lacks. Add it, or remove {key}.",
                )
    if settings.decrement and settings.late_reporting and settings.late_reporting.method == "scale":
        raise run.refuse(
            "portfolio.late_reporting",
            "report dates are those of deaths, not of another decrement. Use `drop`.",
        )
    fields = {field for source in sources.values() for field in source.columns.mapped()}
    for key in settings.deduplicate.keys or []:
        if absent := [field_of(part) for part in key if field_of(part) not in fields]:
            raise run.refuse(
                "portfolio.deduplicate.keys",
                f"no source maps columns.{absent[0]}. Map it, or remove the key.",
            )
        if "birth_date" not in fields and not set(key) & set(IDS):
            raise run.refuse(
                "portfolio.deduplicate.keys",
                "these records have no birth date to tell namesakes apart. Put an id in each key.",
            )
    check_cells_by(run, settings, settings.cells_by, "portfolio.cells_by")
    return sources


def _needs(settings: Observation, source: LivesSource) -> dict[str, tuple[object, object, str]]:
    """By setting: whether it is given, whether the source serves it, and what it needs."""
    columns = source.columns
    dated = not source.by_ages
    late = settings.late_reporting
    scaled = late is not None and late.method == "scale"
    return {
        "period": (settings.period, dated, "dates"),
        "age_basis": (settings.age_basis != "days", dated, "dates"),
        "decrement": (settings.decrement, columns.status, "columns.status"),
        "late_reporting": (late, source.has_extract_date, "an extract_date"),
        "late_reporting.method": (scaled, columns.report_date, "columns.report_date"),
        "revaluation": (
            settings.revaluation is not None,
            columns.amount and dated and (settings.period or source.has_extract_date),
            "columns.amount, and an extract_date or a period",
        ),
        "amount_bands": (settings.amount_bands, columns.amount, "columns.amount"),
        "postcode_classes": (settings.postcode_classes, columns.postcode, "columns.postcode"),
    }


def check_cells_by(
    run: Run, settings: Observation, names: Sequence[str], key: str, *, cause: bool = False
) -> None:
    if (grouped := grouped_source(run)) and settings.sources == run.block(Portfolio).sources:
        check_grouped_factors(run, grouped, names, key)
        return
    sources = sources_of(run, settings.sources, "portfolio.source").values()
    categories, covariates = carried(sources)
    offered = {
        "birth_year": any(not source.by_ages for source in sources),
        "entry_year": any(not source.by_ages for source in sources),
        "product": any(source.columns.product for source in sources),
        "amount_band": any(source.columns.amount for source in sources),
        "postcode_class": settings.postcode_classes,
        "cause": cause and any(source.columns.cause for source in sources),
    }
    derived = ["duration", "policy_year", *(name for name, there in offered.items() if there)]
    known = list(dict.fromkeys([*derived, *categories, *covariates]))
    headers = {
        name: header for source in sources for name, header in (source.categories | source.numbers).items()
    }
    for name in names:
        if name in ("source", "sex", "age", "year"):
            raise run.refuse(key, f"the cells are always divided by {name}. Remove it from the list.")
        if name not in known:
            advice = how_to_carry(name, settings.sources[0], headers, known)
            raise run.refuse(key, f"the records have no factor {name!r}. {advice}")
