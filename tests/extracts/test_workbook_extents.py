"""A stray distant cell is found whatever the sheet says of its size."""

import io
import struct
import zipfile

import pytest
import xlsxwriter

from graduant.actuarial.errors import InputError
from graduant.extracts.files.tabular import read_table


def workbook(path, last_row, member="xl/worksheets/sheet1.xml"):
    """Two rows, whose dimension the sheet states, and then one more."""
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["age", "deaths"])
        sheet.write_row(1, 0, [70, 3])
    with zipfile.ZipFile(buffer) as sound, zipfile.ZipFile(path, "w") as changed:
        for name in sound.namelist():
            content = sound.read(name).replace(b"</sheetData>", f"{last_row}</sheetData>".encode())
            changed.writestr(name.replace("xl/worksheets/sheet1.xml", member), content)
    return path


@pytest.mark.parametrize(
    ("row", "corner"),
    [
        ('<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>', "XFD1048576"),
        ("<x:row><x:c t='n' r = 'xfd1048576' s='0'><x:v>1</x:v></x:c></x:row>", "XFD1048576"),
        (
            '<row r="3"><c r="XFD3"><v>1</v></c></row><row r="900000"><c r="A900000"><v>1</v></c></row>',
            "XFD900000",
        ),
        ('<row r="1000000"><c r="CV1000000"><v>1</v></c></row>', "CV1000000, though only 5 cells"),
        (f'<row r="1048576">{"<c/>" * 16383}<c t="n"><v>1</v></c></row>', "XFD1048576"),
    ],
    ids=["far", "spelt otherwise", "two strays", "under the limit", "without places"],
)
def test_a_stray_cell_is_refused_before_it_is_loaded(tmp_path, row, corner):
    with pytest.raises(InputError, match=f"book.xlsx: a sheet reaches cell {corner}"):
        read_table(workbook(tmp_path / "book", row, "xl/any name.xml"), "book.xlsx")


def test_a_distant_cell_that_is_only_formatted_does_no_harm(tmp_path):
    path = workbook(tmp_path / "book", '<row r="1048576"><c r="XFD1048576" s="0"/></row>')
    assert read_table(path, "book.xlsx").frame.collect().rows() == [(2, "70", "3")]


def test_a_binary_workbook_is_measured_too(tmp_path):
    row = bytes([0, 17]) + struct.pack("<I13x", 1_048_575)
    number = bytes([5, 16]) + struct.pack("<IId", 16_383, 0, 1.0)
    with zipfile.ZipFile(tmp_path / "book", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.bin", b"\x91\x01\x00" + row + number)
    with pytest.raises(InputError, match="reaches cell XFD1048576"):
        read_table(tmp_path / "book", "book.xlsb")
