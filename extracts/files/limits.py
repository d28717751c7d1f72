"""Bounds on what is read. Each is far above real use, and is refused before memory runs out."""

FILE_BYTES = 64 * 2**30
TEXT_BYTES = 20 * 2**30
WORKBOOK_BYTES = 2 * 2**30
WORKBOOK_CELLS = 200_000_000
SPARSE_CELLS = 20_000_000
SPARSENESS = 100
"""Past `SPARSE_CELLS`, a sheet may span this many cells for each that is filled."""
EXPANSION = 500
"""A compressed file may grow this many times, once it is past `EXPANSION_FLOOR` bytes."""
EXPANSION_FLOOR = 32 * 2**20
LINE_CHARACTERS = 2**20
COLUMNS = 5_000
HEADER_ROWS = 200
FOOTER_ROWS = 500
XML_BYTES = 50 * 2**20
XML_DEPTH = 32
CELLS = 5_000_000
"""Rows of a table of counts or rates, which is held in memory whole."""
