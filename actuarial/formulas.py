"""Model formulas, such as `sex * band + log(amount)`, turned into design matrices.

Formulaic expands the terms and chooses contrasts, but never evaluates the user's text: each variable is
read here, from column names, arithmetic and a few listed functions.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from .arrays import Floats, Frame, as_polars
from .errors import InputError

INTERCEPT = "intercept"
# Comparing a text with so many levels is quicker than looking it up.
FEW_LEVELS = 4
MOST_TERMS = 2_000
_FUNCTIONS = {"log": pl.Expr.log, "sqrt": pl.Expr.sqrt, "exp": pl.Expr.exp, "abs": pl.Expr.abs}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_GRAMMAR = (
    "Use column names joined by +, : and *; x^2; log, sqrt, exp, abs and I(arithmetic); and C(column) or "
    "C(column, 'reference level'). Put a name with spaces between backticks."
)
_QUOTED = re.compile(r"`([^`]+)`")
_POWER = re.compile(
    r"""((?:`[^`]+`|\b[^\W\d]\w*)(?:\([^()]*\))?)\s*(?:\^|\*\*)\s*(\d+(?:\.\d+)?)|`[^`]*`|'[^']*'|"[^"]*\""""
)


@dataclass(frozen=True)
class Variable:
    """A column or a function of columns. A factor has `levels`, of which the first is its reference."""

    name: str
    code: str
    levels: tuple[str, ...] | None = None

    @property
    def needs(self) -> list[str]:
        """The columns that it reads."""
        return _read(self.code)[0].meta.root_names()

    def values(self, frame: pl.DataFrame) -> np.ndarray:
        """Its numbers, or for a factor the position of each row's level."""
        for name in self.needs:
            if missing := frame[name].null_count():
                raise InputError(
                    f"The column {name} is blank in {missing:,} of {frame.height:,} rows, so a model cannot "
                    "use it. Fill the blanks, with a level such as 'unknown' for a factor."
                )
        if self.levels is not None:
            return self._positions(frame[self.name].cast(pl.String), self.levels)
        frame = pl.DataFrame([_numbered(frame[name]) for name in dict.fromkeys(self.needs)])
        if wrong := [name for name in self.needs if not frame[name].dtype.is_numeric()]:
            raise InputError(f"The term {self.name} needs numbers, but the column {wrong[0]} holds none.")
        numbers = frame.select(pl.col(set(self.needs)).cast(pl.Float64)).select(_read(self.code)[0])
        values = numbers.to_series().to_numpy()
        if bad := int(np.sum(~np.isfinite(values))):
            raise InputError(
                f"The term {self.name} is not a finite number in {bad:,} of {frame.height:,} rows, as the log "
                "of zero is not. Change the term, or use bands."
            )
        return values

    def _positions(self, text: pl.Series, levels: tuple[str, ...]) -> np.ndarray:
        positions = level_positions(text, levels)
        if positions.has_nulls():
            raise InputError(
                f"The model was fitted without {self.name} {text.filter(positions.is_null())[0]!r}; it knows "
                f"{', '.join(levels[:12])}. Map the value to one of those."
            )
        return positions.to_numpy()


@dataclass(frozen=True)
class Design:
    """A formula with its levels fixed, so that it gives the same columns on any frame.

    Each of `columns` is a product of (variable's position, level's position or None for a number).
    """

    formula: str
    variables: tuple[Variable, ...]
    columns: tuple[tuple[tuple[int, int | None], ...], ...]

    @property
    def terms(self) -> list[str]:
        """The names of the columns: `intercept`, `sex[male]`, `sex[male]:log(amount)`."""
        return [":".join(self._label(*part) for part in parts) or INTERCEPT for parts in self.columns]

    def _label(self, position: int, level: int | None) -> str:
        variable = self.variables[position]
        return variable.name if level is None else f"{variable.name}[{(variable.levels or ())[level]}]"

    @property
    def needs(self) -> list[str]:
        """The columns of a frame that it reads."""
        return list(dict.fromkeys(name for variable in self.variables for name in variable.needs))

    def values(self, frame: Frame) -> list[np.ndarray]:
        """Each variable's numbers or level positions: far smaller than the matrix that `expand` makes."""
        rows = as_polars(frame, self.needs)
        return [variable.values(rows) for variable in self.variables]

    def expand(self, values: Sequence[np.ndarray], rows: int) -> Floats:
        """The matrix of rows by terms, stored term by term."""
        matrix = np.empty((len(self.columns), rows))
        for column, parts in zip(matrix, self.columns, strict=True):
            first, *others = [values[k] if level is None else values[k] == level for k, level in parts] or [1]
            column[:] = first
            for other in others:
                column *= other
        return matrix.T

    def matrix(self, frame: Frame) -> Floats:
        """The matrix of a frame's rows by terms. A blank, or a level not seen before, is refused."""
        return self.expand(self.values(frame), len(frame))

    def to_json(self) -> dict[str, Any]:
        """Plain values from which `from_json` rebuilds it."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Design:
        """Rebuild a design that `to_json` saved."""
        variables = tuple(
            Variable(v["name"], v["code"], None if v["levels"] is None else tuple(v["levels"]))
            for v in saved["variables"]
        )
        columns = tuple(tuple((position, level) for position, level in parts) for parts in saved["columns"])
        return cls(saved["formula"], variables, columns)


def design(formula: str | None, frame: Frame) -> Design:
    """Fix a formula's terms on a frame. Text, Enum and Boolean columns are factors; `0 +` drops the intercept."""
    rows = as_polars(frame)
    if formula is None or formula.strip() == "1":
        return Design("1", (), ((),))
    terms = _terms(formula)
    codes = list(dict.fromkeys(code for term in terms for code in term))
    variables = tuple(_variable(code, rows, formula) for code in codes)
    positions = tuple(tuple(codes.index(code) for code in term) for term in terms)
    sizes = [len(variable.levels or "n") for variable in variables]
    if sum(np.prod([float(sizes[k]) for k in term]) for term in positions) > MOST_TERMS:
        raise InputError(
            f"The formula {formula!r} has more than {MOST_TERMS:,} terms: {variables[np.argmax(sizes)].name} has "
            f"{max(sizes):,} levels. Group its values into a few classes."
        )
    return Design(formula, variables, _contrasts(positions, variables))


def formula_columns(formula: str) -> list[str]:
    """The columns that a formula reads. Anything but the listed grammar is refused."""
    names = (name for term in _terms(formula) for code in term for name in _read(code)[0].meta.root_names())
    return list(dict.fromkeys(names))


def _numbered(column: pl.Series) -> pl.Series:
    """A factor whose levels are all numbers serves as those numbers inside a function."""
    if column.dtype != pl.Enum:
        return column
    numbers = column.cast(pl.String).cast(pl.Float64, strict=False)
    return column if numbers.has_nulls() else numbers


def level_positions(text: pl.Series, levels: Sequence[str]) -> pl.Series:
    """The position of each text among the levels; null where it is none of them."""
    if 0 < len(levels) <= FEW_LEVELS:
        matches = [text == level for level in levels]
        if sum(match.sum() for match in matches) == len(text):
            positions = np.zeros(len(text), np.uint8)
            for position, match in enumerate(matches[1:], 1):
                positions += match.to_numpy().view(np.uint8) * np.uint8(position)
            return pl.Series(positions)
    return text.cast(pl.Enum(levels), strict=False).to_physical()


def _distinct(column: pl.Series) -> pl.Series:
    """The values present. A long factor's first rows usually show them all, and that is quick to confirm."""
    if column.dtype == pl.String:
        first = column.head(1_000).unique().drop_nulls()
        if len(first) <= FEW_LEVELS and sum((column == level).sum() for level in first) == column.count():
            return first
    return column.unique().drop_nulls()


def ordered_levels(column: pl.Series) -> list[str]:
    """The values present, as text: in an Enum's own order, or else with numbers in numerical order."""
    present = _distinct(column)
    if column.dtype not in (pl.String, pl.Categorical):
        return present.sort().cast(pl.String).to_list()
    return sorted(
        present.cast(pl.String),
        key=lambda text: ([int(p) if k % 2 else p for k, p in enumerate(re.split(r"(\d+)", text))], text),
    )


def _power(found: re.Match[str]) -> str:
    """A power as arithmetic: inside I(), unless that is all that holds it already."""
    if not found[1]:
        return found[0]
    held = re.search(r"\bI\(\s*$", found.string[: found.start()])
    return f"{found[1]}**{found[2]}" if held else f"I({found[1]}**{found[2]})"


@lru_cache(maxsize=256)
def _terms(formula: str) -> list[list[str]]:
    """The formula's terms, each as the code of its variables."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    # To Formulaic x^2 is x crossed with itself, which would silently drop the square.
    text = _POWER.sub(_power, formula)
    try:
        parsed = Formula.from_spec(text)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        raise InputError(f"The formula {formula!r} cannot be read. {_GRAMMAR}") from error
    if not isinstance(parsed, SimpleFormula) or not len(parsed) or not formula.strip():
        raise InputError(f"The formula {formula!r} must list terms only, without ~ or |. {_GRAMMAR}")
    return [
        [f"`{part.expr}`" if part.eval_method.value == "lookup" else part.expr for part in term.factors]
        if str(term) != "1"
        else []
        for term in parsed
    ]


def _read(code: str) -> tuple[pl.Expr, bool, str | None]:
    """A variable's expression, whether C() made it a factor, and the reference level asked for."""
    quoted = {f"_quoted_{k}": name for k, name in enumerate(_QUOTED.findall(code))}
    placeholders = iter(quoted)
    refusal = InputError(f"A formula cannot hold {code!r}. {_GRAMMAR}")

    def expression(node: ast.expr) -> pl.Expr:
        match node:
            case ast.Name(id=name) if not re.fullmatch(r"\*|\^.*\$", quoted.get(name, name)):
                return pl.col(quoted.get(name, name))
            case ast.Constant(value=int(number) | float(number)):
                return pl.lit(float(number))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -expression(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](expression(left), expression(right))
            case ast.Call(func=ast.Name(id="I"), args=[argument], keywords=[]):
                return expression(argument)
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](expression(argument))
        raise refusal

    try:
        tree = ast.parse(_QUOTED.sub(lambda _: next(placeholders), code), mode="eval").body
    except SyntaxError as error:
        raise refusal from error
    match tree:
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name() as column], keywords=[]):
            return expression(column), True, None
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name() as column, ast.Constant(value=v)], keywords=[]):
            return expression(column), True, str(v).lower() if isinstance(v, bool) else str(v)
    if not expression(tree).meta.root_names():
        raise refusal
    return expression(tree), False, None


def _variable(code: str, frame: pl.DataFrame, formula: str) -> Variable:
    expression, declared, reference = _read(code)
    names = expression.meta.root_names()
    if missing := [name for name in names if name not in frame.columns]:
        raise InputError(
            f"The formula {formula!r} uses {missing[0]}, but the columns are {', '.join(frame.columns)}. "
            "Correct the name, or map the column in the source."
        )
    column = frame[names[0]]
    if column.null_count() == frame.height:
        raise InputError(
            f"The formula {formula!r} uses {names[0]}, which is blank in every row. Leave it out."
        )
    if not declared and (column.dtype.is_numeric() or not _QUOTED.fullmatch(code)):
        power = re.fullmatch(r"I\(([^ ]+) \*\* ([\d.]+)\)", code)
        return Variable((f"{power[1]}^{power[2]}" if power else code).replace("`", ""), code)
    levels = ordered_levels(column)
    if reference is not None:
        if reference not in levels:
            raise InputError(
                f"The reference level {reference!r} is not a value of {names[0]}: {', '.join(levels[:12])}."
            )
        levels.sort(key=lambda level: level != reference)
    return Variable(names[0], code, tuple(levels))


@lru_cache(maxsize=256)
def _contrasts(
    terms: tuple[tuple[int, ...], ...], variables: tuple[Variable, ...]
) -> tuple[tuple[tuple[int, int | None], ...], ...]:
    """Let Formulaic choose full-rank treatment contrasts, on one row of stand-in columns."""
    import pandas as pd
    from formulaic import model_matrix

    stand_ins = {
        f"v{k}": [1.0] if variable.levels is None else pd.Categorical([0], range(len(variable.levels)))
        for k, variable in enumerate(variables)
    }
    text = " + ".join(["0", *(":".join(f"v{k}" for k in term) or "1" for term in terms)])
    names = model_matrix(text, pd.DataFrame(stand_ins), context={}).columns
    return tuple(
        tuple(
            (int(k), int(level) if level else None)
            for k, level in re.findall(r"v(\d+)(?:\[(?:T\.)?(\d+))?", name)
        )
        for name in names
    )
