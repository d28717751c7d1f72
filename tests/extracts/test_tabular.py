import bz2
import csv
import datetime as dt
import gzip
import io
import lzma
import zipfile

import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from graduant.actuarial.errors import InputError
from graduant.config.files import FileFormat
from graduant.extracts.columns.dates import dates
from graduant.extracts.columns.numbers import numbers
from graduant.extracts.files import delimited, limits
from graduant.extracts.files.tabular import read_table

CLEAN = "id,name,born\n1,Müller,1938-03-14\n2,Noël,1940-12-01\n3,,1951-07-30\n"
RECORDS = [("1", "Müller", "1938-03-14"), ("2", "Noël", "1940-12-01"), ("3", None, "1951-07-30")]


def read(tmp_path, content, expect=("id", "name", "born"), **options):
    path = tmp_path / "raw"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, "members.csv", FileFormat(**options), expect)


def records(table):
    return table.frame.select(table.text(name) for name in ("id", "name", "born")).collect().rows()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(sheets, first_row=0):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows, first_row):
                sheet.write_row(number, 1, row)
    return buffer.getvalue()


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in ";\t|"},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode("cp1252")),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"a.csv": CLEAN}),
    "titles": "Members, all schemes, 2020\n\n" + CLEAN,
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "footer": CLEAN + "\nTotal,3,\nSource: the administrator, 2020\n(3 rows affected)\n",
    "underlined header": CLEAN.replace("born\n", "born\n--,----,----\n"),
    "trailer record": CLEAN + "TRL,3\n",
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing columns": CLEAN.replace("\n", ",,,\n"),
    "trailing in records only": CLEAN.replace("\n", ",\n").replace("born,", "born"),
    "case and padding": CLEAN.replace("id,name,born", " ID ,Name\xa0,BORN").replace(",", " , "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "header again": CLEAN.replace("\n3", "\nid,name,born\n3"),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("expect", [("id", "born"), ()])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, how, expect):
    if how == "titles" and not expect:
        expect = ("name",)
    table = read(tmp_path, SAVED[how], expect)
    assert records(table) == RECORDS
    assert len(table.columns) == 3


def test_rows_are_numbered_as_a_spreadsheet_shows_them(tmp_path):
    table = read(tmp_path, 'Title\n\nid,name,born\n1,"two\nlines",x\n\n2,5\'10",y\nEnd of report\n')
    assert table.frame.collect().rows() == [(4, "1", "two\nlines", "x"), (6, "2", "5'10\"", "y")]
    assert table.notes == ["Row 7 was left out as a footer of notes or totals."]


def test_a_sum_without_a_label_is_a_footer(tmp_path):
    assert records(read(tmp_path, "id,name,born,pension\n1,a,b,5\n,,,5\n")) == [("1", "a", "b")]


def test_a_last_record_is_not_taken_for_a_footer(tmp_path):
    for last in ("4,,", "Count,Basie,1904-08-21", "Van der Berg,,1950-01-01"):
        assert len(records(read(tmp_path, f"{CLEAN}{last}\n"))) == 4


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(st.text('ab,"\n é', max_size=4), min_size=2, max_size=2), min_size=1, max_size=12))
def test_blocks_of_any_size_give_what_the_csv_module_wrote(tmp_path_factory, cells):
    rows = [[str(number), *row] for number, row in enumerate(cells, 2)]
    text = io.StringIO()
    csv.writer(text).writerows([["id", "name", "born"], *rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "BLOCK_CHARACTERS", 9)
        table = read(tmp_path_factory.mktemp("blocks"), text.getvalue())
    expected = [(int(row[0]), *(cell.strip() or None for cell in row)) for row in rows]
    assert table.frame.collect().rows() == expected


def test_a_workbook_keeps_rows_dates_and_every_digit(tmp_path):
    rows = [
        ["Members"],
        [],
        ["id", "born", "rate"],
        ["007", dt.date(1938, 3, 14), 1.234567890123e-7],
        [8, "1899-05-01", 1.234],
    ]
    table = read(tmp_path, workbook({"Notes": [["Read me"]], "Data": rows}, first_row=2), ["id", "born"])
    typed = table.frame.select("row", "id", dates(table, "born").value, numbers(table, "rate").value)
    assert typed.collect().rows() == [
        (6, "007", dt.date(1938, 3, 14), 1.234567890123e-7),
        (7, "8", dt.date(1899, 5, 1), 1.234),
    ]


def test_a_formulas_error_is_not_taken_for_a_blank(tmp_path):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 1, ["id", "died"])
        sheet.write_column(2, 1, [1, 2, 3])
        for row, error in enumerate(["#REF!", "#N/A", "#VALUE!", "#VALUE!"], 2):
            sheet.write_formula(row, 2, "=A1", None, error)
    table = read(tmp_path, buffer.getvalue(), ["id", "died"])
    cells = table.frame.select("row", dates(table, "died").unreadable).collect()
    assert cells.rows() == [(3, True), (4, False), (5, True)]
    assert table.notes == ["1 cells of #N/A (first: row 4) count as blank."]


def test_a_point_in_a_workbooks_text_may_group_thousands(tmp_path):
    def deaths(cells, **options):
        table = read(tmp_path, workbook({"A": [["age", "n"], *enumerate(cells)]}), ["n"], **options)
        return table.frame.select(numbers(table, "n").value).collect().to_series().to_list()

    assert deaths([3.404, 1.077]) == deaths(["3.404", "1.077"], decimal=".") == [3.404, 1.077]
    assert deaths(["1.090", 906]) == deaths(["1.090", "906"], decimal=",") == [1090, 906]
    with pytest.raises(InputError, match=r"row 2.*format\.decimal"):
        deaths(["3.404", "1.077"])


def test_an_opendocument_sheet_is_read(tmp_path):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, line.split(',')))}</table:table-row>"
        for line in CLEAN.split()
    )
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text")
    )
    content = (
        f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="A">{rows}'
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    files = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<m/>"}
    assert records(read(tmp_path, zipped(files | {"content.xml": content}))) == RECORDS


def test_parquet_keeps_its_types_through_text(tmp_path):
    buffer = io.BytesIO()
    stored = {
        "ID": [1.0, None],
        "born": [dt.datetime(1938, 3, 14, 9), None],
        "row": [1.234, 1e-12],
        "x": [[1], [2]],
    }
    pl.DataFrame(stored).write_parquet(buffer)
    table = read(tmp_path, buffer.getvalue(), ["id"], decimal=",")
    typed = table.frame.select("row", "ID", dates(table, "born").value, x=numbers(table, "row").value)
    assert typed.collect().rows() == [(1, "1", dt.date(1938, 3, 14), 1.234), (2, None, None, 1e-12)]


def test_the_code_page_is_the_one_that_spells_the_expected_names(tmp_path):
    table = read(tmp_path, "věk;příčina\n1;Dvořák\n".encode("cp1250"), ["věk"])
    assert table.frame.collect().row(0) == (2, "1", "Dvořák")
    assert "cp1250" in table.notes[0]


def test_a_stray_byte_does_not_spoil_utf8(tmp_path):
    table = read(tmp_path, CLEAN.encode() + "4,Renée,\n".encode("cp1252"))
    assert [row[1] for row in records(table)] == ["Müller", "Noël", None, "Renée"]


def test_declared_fillers_are_blank(tmp_path):
    assert records(read(tmp_path, CLEAN, missing=[dt.date(1951, 7, 30)]))[2] == ("3", None, None)


SHEET = [["id", "name", "born"], [1, "a", "b"]]
REFUSED = {
    "the file is empty": (b"", {}),
    "header but no records": ("id,name,born\n", {}),
    "no column 'born'.*Did you mean 'borne'": (CLEAN.replace("born", "borne"), {}),
    "no header row names": (CLEAN.split("\n", 1)[1], {}),
    "columns 2 and 4 are both called 'name'": (CLEAN.replace("born", "born,name"), {}),
    "row 3: has more cells": (CLEAN.replace("Noël", "Noël, Jean"), {}),
    "row 2: a quotation mark": (CLEAN.replace("Müller", '"Müller'), {}),
    "row 3: a quotation mark": (CLEAN.replace("Noël", '"Noël').replace("3,,", '3,"Jo,'), {}),
    "row 5: the file ends in the middle": (CLEAN + "4,Ro", {}),
    "cut short or damaged": (gzip.compress(CLEAN.encode())[:-12], {}),
    "Parquet file is cut short": (b"PAR1 and no more", {}),
    "not valid utf-8": (CLEAN.encode("cp1252"), {"encoding": "utf8"}),
    "web page": ("<!DOCTYPE html><html>", {}),
    "not text": (bytes(range(256)), {}),
    "archive holds 2 files": (zipped({"a": CLEAN, "b": CLEAN}), {}),
    "`format.sheet` does not apply": (CLEAN, {"sheet": "A"}),
    "several sheets.*'A', 'B'": (workbook({"A": SHEET, "B": SHEET}), {}),
    "has no sheet 'C'": (workbook({"A": SHEET}), {"sheet": "C"}),
    "limit of 5,000 columns": ("a," * 6000 + "\n", {}),
    "line is longer than the limit": ("a" * (limits.LINE_CHARACTERS + 1), {}),
    "past the limit of 200,000,000 cells": (
        zipped({"xl/worksheets/s.xml": '<dimension ref="A1:XFD1048576"/>'}),
        {},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_file_is_refused_without_quoting_its_records(tmp_path, message):
    content, options = REFUSED[message]
    with pytest.raises(InputError, match=f"^members.csv.*{message}") as refusal:
        read(tmp_path, content, **options)
    assert "Müller" not in str(refusal.value)


def test_a_file_that_expands_without_end_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION_FLOOR", 2**20)
    with pytest.raises(InputError, match="expands to more than 500 times"):
        read(tmp_path, gzip.compress(b"id,name,born\n" + b"1,1,1\n" * 10**6))


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("gbk", "王伟 张秀英"),
        ("gbk", "男 女"),
        ("cp949", "김민준 이서연"),
        ("cp950", "陳志明 林淑芬"),
        ("cp932", "佐藤 すずき"),
        ("cp1250", "Płeć Michał"),
        ("cp1250", "Počátek Důchod"),
        ("cp1252", "Søren Forlì Hélène"),
        ("cp1251", "Иванов Петров"),
        ("cp1252", "CONCEIÇÃO SIMÕES"),
        ("cp1252", "O’Neil D’Arcy"),
    ],
)
def test_a_few_words_show_their_code_page(tmp_path, page, words):
    text = "id,name,born\n" + "".join(f"1,{word},\n" for word in words.split())
    assert [name for _, name, _ in records(read(tmp_path, text.encode(page)))] == words.split()
