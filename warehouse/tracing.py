"""Rewrite a user's join so that each row of its result says which rows of the files made it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.optimizer.qualify import qualify
from sqlglot.optimizer.scope import Scope, traverse_scope

_DIALECT = "duckdb"
_CHANGING = (exp.CurrentDate, exp.CurrentTime, exp.CurrentTimestamp, exp.Rand, exp.Uuid)
_CHANGING_NAMES = ("now", "today", "get_current_timestamp", "transaction_timestamp", "gen_random_uuid")


def row_column(table: str) -> str:
    """The traced query's column with the `rowid` of a table, counted from 1.

    It is negative where a sum has counted a row of that table more than once.
    """
    return f"row of {table.lower()}"


@dataclass(frozen=True)
class Traced:
    """`query` gives the user's columns and then a `row_column` for each table.

    `origins` has the tables from which each of the user's columns is made, in the order of the columns.
    """

    query: str
    origins: list[set[str]]


@dataclass
class _Relation:
    """A table or a subquery, as the query around it sees it."""

    rows: dict[str, exp.Expr] = field(default_factory=dict)
    origins: dict[str, set[str]] = field(default_factory=dict)


def changing_function(query: str) -> str | None:
    """A function of the query that gives another answer on another day, if it has one."""
    try:
        tree = sqlglot.parse_one(query, read=_DIALECT)
    except SqlglotError:
        return None
    for function in tree.find_all(exp.Func):
        if isinstance(function, _CHANGING) or (
            isinstance(function, exp.Anonymous) and function.name.lower() in _CHANGING_NAMES
        ):
            return function.sql(dialect=_DIALECT)
    return None


def traced(query: str, columns: Mapping[str, Sequence[str]]) -> Traced | None:
    """None if the query has a form that cannot be followed. `columns` gives those of each table.

    The rewritten query is not certain to mean the same, so the caller compares the two results.
    """
    schema: dict[str, object] = {table: dict.fromkeys(names, "unknown") for table, names in columns.items()}
    tables = {table.lower(): table for table in columns}
    origins: dict[int, list[set[str]]] = {}
    try:
        tree = qualify(sqlglot.parse_one(query, read=_DIALECT), dialect=_DIALECT, schema=schema)
        for scope in traverse_scope(tree):
            if not _in_expression(scope):
                origins[id(scope.expression)] = _trace(scope, tables, origins)
        return Traced(tree.sql(dialect=_DIALECT), origins[id(tree.unnest())])
    except (SqlglotError, LookupError):
        return None


def _in_expression(scope: Scope | None) -> bool:
    """A subquery that gives a value or a test adds no rows, and must keep its columns."""
    return scope is not None and (scope.is_subquery or _in_expression(scope.parent))


def _trace(scope: Scope, tables: dict[str, str], known: dict[int, list[set[str]]]) -> list[set[str]]:
    """Add the row columns to one SELECT, whose inner ones have them already. Return its columns' origins."""
    select = scope.expression
    if isinstance(select, exp.SetOperation):
        branches = [known[id(branch.unnest())] for branch in (select.left, select.right)]
        return [set().union(*column) for column in zip(*branches, strict=False)]
    if not isinstance(select, exp.Select):
        return []
    # Where a file is joined to a summary of itself, its own row is the one to name.
    sources = sorted(scope.selected_sources.items(), key=lambda named: isinstance(named[1][1], Scope))
    relations = {alias: _relation(alias, source, tables, known) for alias, (_, source) in sources}

    def made_from(expression: exp.Expr) -> set[str]:
        used = [column for column in expression.find_all(exp.Column) if column.table in relations]
        return {table for column in used for table in relations[column.table].origins.get(column.name, ())}

    origins = [made_from(column) for column in select.selects]
    aggregates = [call for call in select.find_all(exp.AggFunc) if _aggregates(call, select)]
    summed = {table for call in aggregates if isinstance(call, exp.Sum) for table in made_from(call)}
    grouped = bool(aggregates or select.args.get("group")) or _distinct_as_groups(select)
    for table in tables.values():
        found = [relation.rows[table] for relation in relations.values() if table in relation.rows]
        row = exp.func("coalesce", *found, exp.cast(exp.null(), "bigint")).sql(dialect=_DIALECT)
        if table in summed:
            row = f"CASE WHEN count({row}) > count(DISTINCT {row}) THEN -min(abs({row})) ELSE min({row}) END"
        elif grouped:
            row = f"min({row})"
        select.select(exp.alias_(row, row_column(table), quoted=True, dialect=_DIALECT), copy=False)
    return origins


def _distinct_as_groups(select: exp.Select) -> bool:
    """The row columns would make every row distinct, so DISTINCT is rewritten as GROUP BY ALL."""
    distinct = select.args.get("distinct")
    if not distinct or distinct.args.get("on"):
        return False
    select.set("distinct", None)
    select.set("group", exp.Group(all=True))
    return True


def _aggregates(call: exp.Expr, select: exp.Select) -> bool:
    """Whether a function gathers the rows of this very SELECT into groups."""
    return call.find_ancestor(exp.Select, exp.Window) is select


def _relation(
    alias: str, source: exp.Table | Scope, tables: dict[str, str], known: dict[int, list[set[str]]]
) -> _Relation:
    if isinstance(source, Scope):
        if not isinstance(source.expression, exp.Query):  # a list of VALUES
            return _Relation()
        rows = {table: exp.column(row_column(table), alias, quoted=True) for table in tables.values()}
        origins = zip(source.expression.named_selects, known[id(source.expression)], strict=False)
        return _Relation(dict(rows), dict(origins))
    table = tables[source.name.lower()]
    names = {column.name for column in source.root().find_all(exp.Column) if column.table == alias}
    return _Relation({table: exp.column("rowid", alias, quoted=True) + 1}, {name: {table} for name in names})
