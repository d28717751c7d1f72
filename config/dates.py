"""Dates in a study, in any spelling that can mean only one day."""

from __future__ import annotations

import re
from datetime import date, datetime
from typing import Annotated, Any

from pydantic import BeforeValidator

_MONTHS = [
    "january janvier janv januar jänner jän januari enero ene gennaio gen janeiro jan",
    "february février fevrier févr fevr fév fev februar februari febrero febbraio fevereiro feb",
    "march mars märz mär mrz maart mrt marzo março mar",
    "april avril avr abril abr aprile apr",
    "may mai mei mayo maggio mag maio maj",
    "june juin juni junio giugno giu junho jun",
    "july juillet juil juli julio luglio lug julho jul",
    "august août aout augustus agosto ago aug",
    "september septembre septiembre settembre set setembro sept sep",
    "october octobre oktober okt octubre ottobre ott outubro out oct",
    "november novembre noviembre novembro nov",
    "december décembre decembre déc dezember dez diciembre dic dicembre dezembro dec",
]
MONTH_NUMBERS = {word: number for number, words in enumerate(_MONTHS, 1) for word in words.split()}
_TIME_OF_DAY = re.compile(r"[ t,]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d(:?\d\d)?)?$")
_FILLING = ("st", "nd", "rd", "th", "er", "of", "de", "年", "月", "日", "년", "월", "일")
_HOW_TO_WRITE = "it should be a date written like 2019-12-31"


def parse_date(text: str) -> date:
    """The one day that a text can mean. A `ValueError` says why there is none."""
    days = sorted(_readings(text))
    if len(days) > 1:
        raise ValueError(f"{text} could be {days[0]} or {days[1]}; write the one that is meant")
    if not days:
        raise ValueError(f"{_HOW_TO_WRITE}, with a day, a month and a year of four digits")
    return days[0]


def _readings(text: str) -> set[date]:
    found = re.findall(r"[0-9]+|[^\W\d_]+", _TIME_OF_DAY.sub("", text.strip().casefold()))
    parts = [part for part in found if part not in _FILLING]
    orders: list[list[str]] = []
    if len(parts) == 1 and len(digits := parts[0]) == 8:
        orders += _in_each_order([digits[:4], digits[4:6], digits[6:]])
        orders += _in_each_order([digits[:2], digits[2:4], digits[4:]])
        # 20101201 is not 20 October 1201.
        orders = [order for order in orders if "1800" <= order[0] < "2200"]
    elif len(parts) == 3:
        orders += _in_each_order(parts)
    return {day for order in orders if (day := _real_date(*order))}


def _in_each_order(parts: list[str]) -> list[list[str]]:
    """Year, month and day. Nobody writes the day between the year and the month."""
    first, second, third = parts
    return [[first, second, third], [third, second, first], [third, first, second]]


def _real_date(year: str, month: str, day: str) -> date | None:
    if len(year) != 4:
        return None
    try:
        return date(int(year), MONTH_NUMBERS.get(month) or int(month), int(day))
    except ValueError:
        return None


def _spelled(value: Any) -> Any:
    if isinstance(value, datetime):
        return value.date()
    # YAML reads 20191231 as a number.
    return parse_date(str(value)) if isinstance(value, str | int | float) else value


Day = Annotated[date, BeforeValidator(_spelled)]
