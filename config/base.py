"""What every part of the study schema is built from."""

from __future__ import annotations

from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

T = TypeVar("T")


class Settings(BaseModel):
    """A block of a study file. The docstring under a field is its description in editors and the manual."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )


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
