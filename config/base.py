"""What every part of the study schema is built from."""

from __future__ import annotations

import ast
import inspect
import sys
from functools import cache
from itertools import pairwise
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, GetJsonSchemaHandler

T = TypeVar("T")


class Settings(BaseModel):
    """A block of a study file. The docstring under a field is its description in editors and the manual."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @classmethod
    def __get_pydantic_json_schema__(
        cls, core_schema: Any, handler: GetJsonSchemaHandler, /
    ) -> dict[str, Any]:
        """Pydantic's `use_attribute_docstrings` would parse them at every start, for a tenth of an unchanged run."""
        schema = handler(core_schema)
        properties = handler.resolve_ref_schema(schema).get("properties", {})
        for name, field in cls.model_fields.items():
            owner = next(base for base in cls.__mro__ if name in inspect.get_annotations(base))
            if text := _docstrings(owner.__module__).get((owner.__name__, name)):
                properties[field.alias or name]["description"] = text
        return schema


@cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """The text under each field of a module, by class and field."""
    found = {}
    for block in ast.parse(inspect.getsource(sys.modules[module])).body:
        if isinstance(block, ast.ClassDef):
            for pair in pairwise(block.body):
                match pair:
                    case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(
                        value=ast.Constant(value=str(text))
                    ):
                        found[block.name, name] = inspect.cleandoc(text)
    return found


def ordered(pair: tuple[T, T]) -> tuple[T, T]:
    """Validate an inclusive range."""
    if pair[0] > pair[1]:  # pyright: ignore[reportOperatorIssue]
        raise ValueError(f"the range runs backwards; write [{pair[1]}, {pair[0]}]")
    return pair


Sex = Literal["male", "female"]
Age = Annotated[int, Field(ge=0, le=150)]
Year = Annotated[int, Field(ge=1000, le=2500)]
AgeRange = Annotated[tuple[Age, Age], AfterValidator(ordered)]
YearRange = Annotated[tuple[Year, Year], AfterValidator(ordered)]
Reason = Annotated[str, Field(pattern=r"\S")]
