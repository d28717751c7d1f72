"""Run a suite on a frame. One declaration both reports and acts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from ..actuarial.arrays import Ints
from ..actuarial.errors import InputError
from ..config.loading import suggest
from ..config.quality import Quality, Selection, Waiver
from .rules import SuiteRule, built_in, rules_of
from .validator import columns_of, failing_rows

BATCH_ROWS = 1_000_000
_FEW_VALUES = 50_000
_ACROSS_ROWS = ("unique", "increasing", "decreasing", "z_score")
_ACTED = {"warn": "warned", "quarantine": "quarantined", "block": "blocked"}
_RESULTS = {
    **dict.fromkeys(["source", "suite", "rule", "description", "action", "status"], pl.String),
    **dict.fromkeys(["checked", "failed", "outside", "waived"], pl.Int64),
    **dict.fromkeys(["reason", "examples", "mend", "waiver"], pl.String),
}


@dataclass(frozen=True)
class Checked:
    """`results` has a row a rule; return it as a step's `quality` output, for `Run.gate`.

    `failures` has a row for each failure of a rule: the key, rule, reason and status. `quarantine` has a
    row for each quarantined row: the key, and all its reasons.
    """

    results: pl.DataFrame
    failures: pl.DataFrame
    quarantine: pl.DataFrame

    @property
    def blocked(self) -> bool:
        return "blocked" in self.results["status"]


def check(
    suite: str,
    rows: pl.DataFrame | pl.LazyFrame,
    quality: Quality,
    *,
    key: Sequence[str],
    source: str | None = None,
    scope: str | None = None,
    earlier: tuple[int, int] | None = None,
) -> Checked:
    """Check rows in bounded batches.

    `key` names the columns that identify a row in messages, so they must not be personal. Where the Boolean
    column `scope` is false, a failure only warns. `earlier` gives the rows already quarantined and the rows
    read, when this is not the first suite to see them.
    """
    rows = rows.lazy()
    key = list(key)
    rules = _applicable(suite, rules_of(suite, quality), rows.collect_schema().names())
    waivers = {name: [w for w in quality.waivers if w.rule == f"{suite}.{name}"] for name in rules}
    checked = dict.fromkeys(rules, 0)
    whole = set()
    found = {
        name: [_failures(rows.clear().collect(), key, name, rule, [], None)] for name, rule in rules.items()
    }
    for batch, group in _batches(rows, rules, [*key, *([scope] if scope else [])], waivers):
        checked |= {name: checked[name] + batch.height for name in group}
        for name, positions in _failing(batch, group).items():
            if positions is not None:
                found[name].append(_failures(batch[positions], key, name, rules[name], waivers[name], scope))
            elif rules[name].action == "quarantine":
                raise InputError(
                    f"The rule {name} judges the data as a whole and names no rows. Choose warn or block."
                )
            else:
                whole.add(name)
    by_rule = {name: pl.concat(parts) for name, parts in found.items()}
    results = [
        _result(name, rule, by_rule[name], key, waivers[name], name in whole) | {"checked": checked[name]}
        for name, rule in rules.items()
    ]
    failures = pl.concat(by_rule.values())
    quarantine = (
        failures.filter(status="quarantined")
        .group_by(key, maintain_order=True)
        .agg(pl.col("reason").str.join("; "))
        .sort(key)
    )
    if built_in(suite).quarantines:
        before, read = earlier or (0, rows.select(pl.len()).collect().item())
        results.append(_share(before + quarantine.height, read, quality.quarantine_limit))
    frame = pl.DataFrame([{"source": source, "suite": suite} | result for result in results], schema=_RESULTS)
    return Checked(frame, failures, quarantine)


def _applicable(suite: str, rules: dict[str, SuiteRule], columns: list[str]) -> dict[str, SuiteRule]:
    kept = {}
    for name, rule in rules.items():
        absent = [column for column in (*columns_of(rule), *rule.where) if column not in columns]
        if not absent:
            kept[name] = rule
        elif not rule.optional:
            raise InputError(
                f"quality.rules.{suite}.{name}: the data has no column {absent[0]!r}. {suggest(absent[0], columns)}"
            )
    return kept


def _judges_each_row_alone(rule: SuiteRule) -> bool:
    kind = (rule.expect or "").removeprefix("expect_")
    names_rows = kind.startswith(("column_value", "column_pair", "multicolumn"))
    return names_rows and "mostly" not in rule.arguments and not any(word in kind for word in _ACROSS_ROWS)


def _failing(batch: pl.DataFrame, rules: dict[str, SuiteRule]) -> dict[str, Ints | None]:
    """As `failing_rows`. In a large batch, a rule on one column of few values is asked about each value once."""
    values = _few_values(batch, rules) if batch.height > _FEW_VALUES else pl.DataFrame()
    by_value = {name: rule for name, rule in rules.items() if _only_column(rule) in values.columns}
    by_row = {name: rule for name, rule in rules.items() if name not in by_value}
    needed = dict.fromkeys(column for rule in by_row.values() for column in columns_of(rule))
    failing = failing_rows(batch.select(*(needed or batch.columns[:1])), by_row) if by_row else {}
    for name, positions in failing_rows(values, by_value).items() if by_value else ():
        (column,) = columns_of(rules[name])
        if positions is not None:
            wrong = values[column].gather(positions).unique().implode()
            positions = batch[column].is_in(wrong, nulls_equal=True).arg_true().cast(pl.Int64).to_numpy()
        failing[name] = positions
    return failing


def _only_column(rule: SuiteRule) -> str | None:
    columns = columns_of(rule)
    return columns[0] if len(columns) == 1 and _judges_each_row_alone(rule) else None


def _few_values(batch: pl.DataFrame, rules: dict[str, SuiteRule]) -> pl.DataFrame:
    """The different values of each column that has few, with its first repeated to make the lengths equal."""
    columns = dict.fromkeys(filter(None, map(_only_column, rules.values())))
    distinct = [batch[column].unique() for column in columns]
    few = [values for values in distinct if len(values) <= _FEW_VALUES]
    height = max(map(len, few), default=0)
    return pl.DataFrame([values.append(values.new_from_index(0, height - len(values))) for values in few])


def _batches(
    rows: pl.LazyFrame, rules: dict[str, SuiteRule], carried: list[str], waivers: dict[str, list[Waiver]]
) -> Iterator[tuple[pl.DataFrame, dict[str, SuiteRule]]]:
    """Rules that look at the same rows share their batches; one that compares rows sees them all at once."""
    groups: dict[tuple[str, bool], dict[str, SuiteRule]] = {}
    for name, rule in rules.items():
        groups.setdefault((repr(rule.where), _judges_each_row_alone(rule)), {})[name] = rule
    schema = rows.collect_schema()
    for (_, by_row), group in groups.items():
        selections = [waiver.where for name in group for waiver in waivers[name]]
        used = [column for rule in group.values() for column in columns_of(rule)]
        columns = dict.fromkeys([*carried, *used, *(c for where in selections for c in where if c in schema)])
        chosen = rows.filter(_selected(next(iter(group.values())).where, schema)).select(*columns)
        for batch in chosen.collect_batches(chunk_size=BATCH_ROWS) if by_row else [chosen.collect()]:
            if batch.height:
                yield batch, group


def _selected(where: Selection, schema: pl.Schema) -> pl.Expr:
    chosen = pl.lit(True)
    for column, values in where.items():
        if column not in schema:
            raise InputError(f"quality: `where` names the column {column!r}, which the data does not have.")
        kind = pl.Float64 if schema[column].is_numeric() else pl.String
        wanted = pl.Series(
            [str(v).lower() if isinstance(v, bool) else str(v) for v in values], dtype=pl.String
        )
        wanted = wanted.cast(kind, strict=False)
        if wanted.null_count():
            raise InputError(
                f"quality: `where` lists text for {column!r}, which holds numbers. List numbers."
            )
        chosen &= pl.col(column).cast(kind).is_in(wanted.implode()).fill_null(False)
    return chosen


def _failures(
    rows: pl.DataFrame, key: list[str], name: str, rule: SuiteRule, waivers: list[Waiver], scope: str | None
) -> pl.DataFrame:
    waived = pl.any_horizontal(pl.lit(False), *(_selected(waiver.where, rows.schema) for waiver in waivers))
    outside = ~pl.col(scope).fill_null(True) if scope else pl.lit(False)
    status = (
        pl.when(outside)
        .then(pl.lit("outside"))
        .when(waived)
        .then(pl.lit("waived"))
        .otherwise(pl.lit(_ACTED[rule.action]))
    )
    return rows.select(*key, rule=pl.lit(name), reason=pl.lit(_reason(name, rule)), status=status)


def _reason(name: str, rule: SuiteRule) -> str:
    return rule.reason or (f"Not true: {rule.description}" if rule.description else f"Fails the rule {name}")


def _result(
    name: str, rule: SuiteRule, failures: pl.DataFrame, key: list[str], waivers: list[Waiver], whole: bool
) -> dict[str, Any]:
    acted = failures.filter(status=_ACTED[rule.action])
    outside, waived = (failures.filter(status=status).height for status in ("outside", "waived"))
    if acted.height or (whole and all(waiver.where for waiver in waivers)):
        status = _ACTED[rule.action]
    else:
        status = "waived" if waived or whole else "warned" if outside else "passed"
    shown = acted if acted.height else failures
    rows = shown.select(key).head(3).to_dicts()
    # A file is named once for the rows that follow in it.
    examples = [
        ", ".join(f"{k} {v}" for k, v in row.items() if v is not None and (k != "file" or v != before.get(k)))
        for before, row in zip([{}, *rows], rows, strict=False)
    ]
    return {
        "rule": name,
        "description": rule.description,
        "action": rule.action,
        "status": status,
        "failed": failures.height,
        "outside": outside,
        "waived": waived,
        "reason": _reason(name, rule),
        "examples": "; ".join(examples) + ("; …" if shown.height > 3 else ""),
        "mend": rule.mend,
        "waiver": "; ".join(waiver.reason for waiver in waivers) or None,
    }


def _share(quarantined: int, read: int, limit: float) -> dict[str, Any]:
    over = quarantined > limit * read
    return {
        "rule": "quarantine_limit",
        "description": f"At most {limit * 100:g}% of the rows read are quarantined.",
        "action": "block",
        "status": "blocked" if over else "passed",
        "checked": read,
        "failed": quarantined if over else 0,
        "outside": 0,
        "waived": 0,
        "reason": f"More than {limit * 100:g}% of the rows are quarantined",
        "examples": "",
        "mend": "See quarantine.csv. Correct the extract or its mapping, or raise quality.quarantine_limit.",
    }
