"""Ask Great Expectations which rows of a batch fail."""

from __future__ import annotations

import io
import logging
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from ..actuarial.arrays import Ints
from ..actuarial.errors import InputError, ignoring_warnings
from ..config.loading import suggest
from ..config.quality import Rule


@cache
def _batches() -> Any:
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    # Its modules set their own levels, so their chatter is stopped on its way to the terminal.
    logger = logging.getLogger("great_expectations")
    logger.addHandler(logging.NullHandler())
    logger.propagate = False
    import great_expectations as gx
    from great_expectations.data_context.types.base import ProgressBarsConfig

    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("graduant").add_dataframe_asset("rows")
    return asset.add_batch_definition_whole_dataframe("batch")


@contextmanager
def loading_meanwhile() -> Iterator[None]:
    """Great Expectations takes seconds to load, which it can do while a large file is read for it."""

    def load() -> None:
        with ignoring_warnings():
            _batches()

    # Imports take turns, so the reader would wait for the module that polars loads at its first write.
    pl.DataFrame({"row": [1]}).write_parquet(io.BytesIO())
    # A failure to load is left for the first check to meet again, and report.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(load)
        yield


def _expectation(name: str, rule: Rule) -> Any:
    import great_expectations.expectations as gxe

    known = {
        kind.expectation_type.removeprefix("expect_"): kind
        for label, kind in vars(gxe).items()
        if label.startswith(("ExpectColumn", "ExpectMulticolumn", "ExpectCompound", "ExpectTable"))
    }
    wanted = (rule.expect or "").removeprefix("expect_")
    if wanted not in known:
        raise InputError(
            f"The rule {name} expects {wanted!r}, which is not an expectation. {suggest(wanted, known)}"
        )
    if "row_condition" in rule.arguments:
        raise InputError(
            f"The rule {name} has a row_condition, which would be run as code. Use the key where."
        )
    try:
        return known[wanted](**rule.arguments, meta={"rule": name})
    except Exception as error:
        raise InputError(
            f"The rule {name} has wrong arguments: {' '.join(str(error).split())}. Correct them."
        ) from None


def failing_rows(batch: pl.DataFrame, rules: Mapping[str, Rule]) -> dict[str, Ints | None]:
    """By rule that fails: the positions of its failing rows, or None when it judges the batch as a whole."""
    # This also keeps other threads out: Great Expectations has one active context and batch for the process.
    with ignoring_warnings():
        definition = _batches()
        import great_expectations as gx

        # A suite drops an expectation that equals another, so rules that ask the same share one.
        asked = {name: repr((rule.expect, sorted(rule.arguments.items()))) for name, rule in rules.items()}
        distinct = {question: name for name, question in asked.items()}
        suite = gx.ExpectationSuite("rules", [_expectation(name, rules[name]) for name in distinct.values()])
        answers = definition.get_batch({"dataframe": _for_pandas(batch, rules)}).validate(
            suite,
            result_format={
                "result_format": "COMPLETE",
                "partial_unexpected_count": 0,
                "return_unexpected_index_query": False,
            },
        )
    # Answers come back in any order.
    by_rule = {answer.expectation_config.meta["rule"]: answer for answer in answers.results}
    failures = {}
    for name, question in asked.items():
        answer = by_rule[distinct[question]]
        faults = answer.exception_info or {}
        # An internal error looks like a failed expectation.
        if faults.get("raised_exception") or any(_raised(fault) for fault in faults.values()):
            kinds = ", ".join(f"{column} is {batch.schema[column]}" for column in columns_of(rules[name]))
            raise InputError(
                f"The rule {name} cannot be evaluated. Check that its arguments suit the data ({kinds})."
            )
        if not answer.success:
            positions = answer.result.get("unexpected_index_list")
            failures[name] = np.asarray(positions, dtype=np.int64) if positions else None
    return failures


def _for_pandas(batch: pl.DataFrame, rules: Mapping[str, Rule]) -> Any:
    """A date in a rule compares only with date objects, which are too slow to make for every rule."""
    compared = [
        rule for rule in rules.values() if {"min_value", "max_value", "value_set"} & set(rule.arguments)
    ]
    dated = any(batch.schema[column] == pl.Date for rule in compared for column in columns_of(rule))
    return batch.to_pandas(date_as_object=dated)


def _raised(fault: Any) -> bool:
    return bool(
        fault.get("raised_exception")
        if isinstance(fault, dict)
        else getattr(fault, "raised_exception", False)
    )


def columns_of(rule: Rule) -> list[str]:
    single = [rule.arguments[key] for key in ("column", "column_A", "column_B") if key in rule.arguments]
    return [str(name) for name in (*single, *rule.arguments.get("column_list", []))]
