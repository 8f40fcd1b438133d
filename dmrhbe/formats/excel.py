"""A sheet of an .xlsx workbook. It is read as text is, since people lay out both alike: titles, gaps and totals."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

from dmrhbe.errors import InputError
from dmrhbe.formats.columns import Request, Table, check_width
from dmrhbe.formats.delimited import read_delimited
from dmrhbe.formats.dialect import TextOptions
from dmrhbe.formats.limits import check_unpacked
from dmrhbe.formats.paths import Place, choose
from dmrhbe.formats.scanning import Text
from dmrhbe.formats.text import TextFile

UNPACKED_BYTES = 512 << 20  # of XML, which holds about 12 million numbers
MAX_CELLS = 20_000_000  # with the empty ones among them, which take no room in the file
_LAST_ROW = 1 << 20  # Excel's own limit
_ADVICE = "save the sheet as CSV or Parquet"


def read_excel(place: Place, request: Request, options: TextOptions) -> Table:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"reading {place.location} needs the package openpyxl: pip install openpyxl, or the extra dmrhbe[excel]"
        ) from None
    decimal = options.decimal or "."
    with place.location.trying("read"), place.location.open() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it would not save
        _check_archive(file, str(place.location))
        sheets = {
            sheet.title: sheet for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        }
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs state too few rows, and the rest would be dropped
        shown = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible" and any(_rows(sheet))]
        name = place.member if place.member in sheets else choose(shown, place, "sheet")
        where = f"{place.location}, sheet {name!r}"
        content = _as_text(sheets[name], decimal, where)
    # A cell of text such as 1,234 is read as thousands only if the user states the mark.
    options = replace(options, delimiter="\t", decimal=decimal, grouped=options.decimal is not None)
    try:
        table = read_delimited(Text(TextFile(where, content), "utf-8", 0), request, options, memory_bytes=8 * MAX_CELLS)
    except InputError as error:
        error.args, error.command_text = (_in_rows(str(error)),), _in_rows(error.command_text)
        raise
    return replace(table, notes=tuple(map(_in_rows, table.notes)))


def _check_archive(file: BinaryIO, where: str) -> None:
    if not zipfile.is_zipfile(file):
        raise InputError(f"{where} is not an .xlsx workbook, or is encrypted or cut short; {_ADVICE}")
    with zipfile.ZipFile(file) as archive:
        check_unpacked(where, sum(member.file_size for member in archive.infolist()), _ADVICE, UNPACKED_BYTES)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    """Each row up to its last value."""
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number == _LAST_ROW:
            raise InputError(f"the sheet {sheet.title!r} has more than Excel's limit of {_LAST_ROW:,} rows")
        end = len(row)
        while end and row[end - 1] is None:
            end -= 1
        yield row[:end]


def _as_text(sheet: Any, decimal: str, where: str) -> bytes:
    """A line for each row, so that a message's line is the sheet's row."""
    lines: list[tuple[str, int]] = []
    width, text = 1, io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="")
    for row in _rows(sheet):
        width = max(width, len(row))
        if width * len(lines) > MAX_CELLS:
            raise InputError(f"{where} is too large: it spans over the limit of {MAX_CELLS:,} cells; {_ADVICE}")
        writer.writerow([_spelt(cell, decimal) for cell in row or [None]])
        lines.append((text.getvalue(), len(row)))
        text.seek(0), text.truncate()
    check_width(width, where)
    while lines and not lines[-1][1]:
        lines.pop()
    return "".join(line + "\t" * (width - max(count, 1)) + "\n" for line, count in lines).encode()


def _spelt(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return "" if cell is None else " ".join(str(cell).splitlines())


def _in_rows(message: str) -> str:
    return re.sub(r"\bline (?=\d)", "row ", message)
