import csv
import datetime as dt

import pytest
import xlsxwriter

from graduant.actuarial.errors import InputError
from graduant.config.files import FileFormat
from graduant.config.lives import LivesSource
from graduant.extracts.columns.ages import age_group, age_groups
from graduant.extracts.columns.dates import dates
from graduant.extracts.columns.numbers import numbers
from graduant.extracts.columns.sexes import sexes
from graduant.extracts.files.tabular import read_table
from graduant.extracts.sources.lives import event_dates, read_records


@pytest.fixture
def typed(tmp_path):
    def apply(typer, cells, delimiter=";", **options):
        with (tmp_path / "raw").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows([("id", "x"), *enumerate(cells)])
        table = read_table(tmp_path / "raw", "a.csv", FileFormat(**options), ["x"])
        column = typer(table, "x")
        rows = table.frame.select(value=column.value, bad=column.unreadable).collect().rows()
        return ["unreadable" if bad else value for value, bad in rows]

    return apply


DAYS = [dt.date(1938, 3, 14), dt.date(1944, 2, 29), dt.date(2001, 1, 2)]
SPELLINGS = (
    "%Y-%m-%d|%Y/%m/%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%d. %m. %Y|%d%b%Y|%d-%b-%Y|%B %d, %Y|%d %B %Y|%Y%m%d|%d%m%Y|"
    "%m%d%Y|%Y-%m-%d 00:00:00|%Y-%m-%dT23:59:59.5+01:00|%m/%d/%Y 1:05 PM|%d%b%Y:00:00:00|"
    "%Y年%m月%d日"
)


@pytest.mark.parametrize(
    "pattern",
    SPELLINGS.split("|"),
)
def test_dates_in_any_spelling(typed, pattern):
    assert typed(dates, [day.strftime(pattern).upper() for day in DAYS]) == DAYS


def test_spreadsheet_serials(typed):
    expected = [*DAYS, dt.date(1900, 1, 1), "unreadable", dt.date(9999, 12, 31)]
    assert typed(dates, ["13953", "16131.5", "36893", "1", "60", "2958465"]) == expected


LIFE = [dt.date(1938, 3, 14), dt.date(2003, 3, 1), dt.date(2019, 11, 5)]


def numbered_life(path, origin, **options):
    """The dates of one life, written as days since `origin` and read back. Two others have no death."""
    days = [(day - dt.date.fromisoformat(origin)).days for day in LIFE]
    rows = [["b", "e", "d"], days, [*days[:2], "."], [*days[:2], 0]]
    if path.suffix == ".csv":
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    else:
        with xlsxwriter.Workbook(path, {"date_1904": True}) as book:
            sheet = book.add_worksheet()
            for at, row in enumerate(rows):
                sheet.write_row(at, 0, row)
    columns = {"birth_date": "b", "entry_date": "e", "death_date": "d"}
    source = LivesSource(
        kind="lives", path="a", columns=columns, sex="male", extract_date="2019-12-31", format=options
    )
    return list(read_records(path, "a", source)[0].select(list(columns)).collect().row(0))


@pytest.mark.parametrize("origin", ["1904-01-01", "1960-01-01", "1970-01-01"])
def test_day_numbers_of_another_system_need_their_origin(tmp_path, origin):
    with pytest.raises(InputError, match=f"format.date_origin.*{origin}"):
        numbered_life(tmp_path / "a.csv", origin)
    assert numbered_life(tmp_path / "a.csv", origin, date_origin=origin) == LIFE


def test_day_numbers_whose_origin_the_file_settles(tmp_path):
    assert numbered_life(tmp_path / "a.csv", "1899-12-30") == LIFE
    assert numbered_life(tmp_path / "a.xlsx", "1904-01-01") == LIFE


def test_a_blank_date_differs_from_an_unreadable_one(typed):
    cells = ["1938-03-14", "", "NULL", "1939-02-29", "soon", "1938", "5009-01-01"]
    assert typed(dates, cells) == [DAYS[0], None, None, *["unreadable"] * 3, dt.date(5009, 1, 1)]
    assert typed(dates, ["", "0", "00-00-0000", "  /  /", "0001-01-01 00:00:00"]) == [None] * 5


def test_a_stand_in_date_is_blank_only_in_a_column_that_never_is(typed):
    for filler in ("1900-01-01", "12/31/9999"):
        assert typed(event_dates, ["2001-01-02", filler]) == [DAYS[2], None]
    assert typed(event_dates, ["", "1900-01-01"]) == [None, dt.date(1900, 1, 1)]
    assert typed(event_dates, ["2001-01-02"] * 30 + ["1900-01-01"])[-1] == dt.date(1900, 1, 1)


def test_one_late_date_settles_the_order_of_the_whole_column(typed):
    assert typed(dates, ["01/02/2001"] * 3000 + ["03/14/1938"])[0] == DAYS[2]


def test_six_digit_dates_that_lost_their_zeros_are_no_day_numbers(typed):
    cells = ["10438", "140338", "251240", "170149"]
    assert typed(dates, cells, date_order="dmy", two_digit_years_from=1900)[0] == dt.date(1938, 4, 1)
    cells = ["314", "50314", "991231", "870102", "100630"]
    early = [dt.date(2000, 3, 14), dt.date(2005, 3, 14)]
    assert typed(dates, cells, date_order="ymd", two_digit_years_from=1950)[:2] == early


def test_settings_settle_order_and_century(typed):
    assert typed(dates, ["02/01/2001"], date_order="dmy") == [DAYS[2]]
    for start in (1930, {"X": 1930}):
        assert typed(dates, ["14/03/38", "29-Feb-44", "02/01/01"], two_digit_years_from=start) == DAYS


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1234.5", "-2", "1e-3"], [1234.5, -2, 0.001]),
        (["1234,5", "1.234", "7"], [1234.5, 1234, 7]),
        (["1,234.50", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["1\xa0234,5", "1\u202f234"], [1234.5, 1234]),
        (["CHF 1'234.50", "12.-"], [1234.5, 12]),
        (["£1,234", "(£5)", "-£6", "7-", "−8"], [1234, -5, -6, -7, -8]),
        (["1.234,50 €", "1,5E-3", "2,5 %"], [1234.5, 0.0015, 0.025]),
        (["1,230", "987"], [1230, 987]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["", "NA", "inf", "1e999", "12 34", "1.2.3", "-"], [None, None, *["unreadable"] * 5]),
    ],
)
def test_numbers_in_any_spelling(typed, cells, expected):
    assert typed(numbers, cells) == expected


def test_the_decimal_setting_and_plain_csv_settle_three_decimals(typed):
    assert typed(numbers, ["1.234"], decimal=",") == [1234]
    assert typed(numbers, ["1,234"], decimal=",") == [1.234]
    assert typed(numbers, ["1.234"], delimiter=",") == [1.234]


def test_sex_codes(typed):
    assert typed(sexes, ["M", " female ", "Männer", "Ž", "", "?"]) == [
        *["male", "female"] * 2,
        None,
        "unreadable",
    ]
    assert typed(sexes, ["м", "Ж", "男", "女", "남", "여"]) == ["male", "female"] * 3
    assert typed(sexes, ["M.", "Mme"]) == ["male", "female"]
    assert typed(sexes, ["H", "F"]) == typed(sexes, ["H", "M"]) == ["male", "female"]
    assert typed(sexes, ["2", "1"], sex_codes={"male": 2, "female": [1]}) == ["male", "female"]


@pytest.mark.parametrize(
    ("typer", "cells", "message"),
    [
        (dates, ["01/01/2001", "01/02/2001"], "row 3.*day first or month first.*format.date_order"),
        (dates, ["14/03/1938", "03/14/1938"], r"mixes dates written day first \(row 2\)"),
        (dates, ["14/03/38"], "row 2.*format.two_digit_years_from"),
        (
            dates,
            [f"1938-{day:02}-03" if day <= 12 else f"{day}/03/1938" for day in range(1, 29)],
            "row 14.*swapped the day and month",
        ),
        (dates, ["14MAR38"], "format.two_digit_years_from"),
        (dates, ["1938", "1944"], "years or ages"),
        (numbers, ["1,234", "5,678"], "row 2.*format.decimal"),
        (numbers, ["1.234", "12"], "format.decimal"),
        (numbers, ["1.5", "2,5"], "row 3.*decimal comma here"),
        (sexes, ["1", "2"], "sex_codes"),
        (sexes, ["M", "V"], "sex_codes"),
    ],
)
def test_what_stays_ambiguous_is_refused_with_the_setting_that_settles_it(typed, typer, cells, message):
    with pytest.raises(InputError, match=message):
        typed(typer, cells)


@pytest.mark.parametrize(
    ("labels", "group"),
    [
        ("7|07|7.0|Y7|7 years|age 7|7 ans|X7|7-Jährige", (7, 1)),
        ("1-4|1 – 4|01-04|Y1-4|Y1T4|1 to 4 years|1_4|[1,5)|1 bis unter 5 Jahre|de 1 à 4 ans", (1, 4)),
        (
            "85+|85 +|Y_GE85|85 and over|85 years or older|>=85|85 ans et plus|85-|85-999|85+ years|"
            "85 y más años|85 år og derover",
            (85, None),
        ),
        ("0|<1|< 1 year|Y_LT1|under 1|Less than 1 year", (0, 1)),
        ("Total|4-1|1961|7.5|01-Apr|over 85|-1|", None),
    ],
)
def test_age_groups_in_any_spelling(labels, group):
    assert {label: age_group(label) for label in labels.split("|")} == dict.fromkeys(labels.split("|"), group)


def test_a_column_of_age_groups(typed):
    expected = [{"age": 1, "width": 4}, {"age": 85, "width": None}, None, "unreadable"]
    assert typed(age_groups, ["1-4", "85+", "", "old"]) == expected
