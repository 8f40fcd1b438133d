"""A sheet of an .xlsx workbook. It is read as text is, since people lay out both alike: titles, gaps and totals."""

import csv
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, BinaryIO

from dmrhbe.errors import InputError
from dmrhbe.formats.columns import CALCULATE_ADVICE, Request, Table, check_width
from dmrhbe.formats.delimited import read_delimited
from dmrhbe.formats.dialect import TextOptions
from dmrhbe.formats.limits import check_unpacked
from dmrhbe.formats.paths import Place, choose
from dmrhbe.formats.scanning import Text
from dmrhbe.formats.text import TextFile

if TYPE_CHECKING:
    from dmrhbe.formats.formulas import Formulas

UNPACKED_BYTES = 512 << 20  # of XML, which holds about 12 million numbers
MAX_CELLS = 20_000_000  # with the empty ones among them, which take no room in the file
_LAST_ROW = 1 << 20  # Excel's own limit
_ADVICE = "save the sheet as CSV or Parquet"

Row = tuple[Any, ...]


def read_excel(place: Place, request: Request, options: TextOptions) -> Table:
    text, options, formulas = _sheet(place, options, request.skip_incomplete)
    notes = _notes(formulas)
    try:
        table = read_delimited(text, request, options, memory_bytes=8 * MAX_CELLS)
    except InputError as error:
        # The formulas are then empty cells, and may be why no row is left.
        cause = f" ({notes[-1]})" if formulas.uncalculated and request.skip_incomplete else ""
        error.args, error.command_text = (_in_rows(str(error)) + cause,), _in_rows(error.command_text) + cause
        raise
    left_out = [f"{text.name}: {notes[0]}"] if formulas.totals else []
    return replace(table, notes=(*notes, *map(_in_rows, table.notes)), warnings=(*left_out, *table.warnings))


def sheet_text(place: Place, options: TextOptions) -> tuple[Text, TextOptions, list[str]]:
    """Return the sheet as text, how to read that, and notes. A formula that was never calculated is an empty cell."""
    text, options, formulas = _sheet(place, options, as_gaps=True)
    return text, options, _notes(formulas)


def _sheet(place: Place, options: TextOptions, as_gaps: bool) -> tuple[Text, TextOptions, "Formulas"]:
    try:
        import openpyxl

        from dmrhbe.formats.formulas import formulas_of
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
        name = str(place.member) if place.member in sheets else choose(shown, place, "sheet")
        where = f"{place.location}, sheet {name!r}"
        with zipfile.ZipFile(file) as archive:
            formulas = formulas_of(archive, name)
        content = _as_text(_as_meant(_rows(sheets[name]), formulas, as_gaps), decimal, where)
    # A cell of text such as 1,234 is read as thousands only if the user states the mark.
    options = replace(options, delimiter="\t", decimal=decimal, grouped=options.decimal is not None)
    return Text(TextFile(where, content), "utf-8", 0), options, formulas


def _notes(formulas: "Formulas") -> list[str]:
    from openpyxl.utils import get_column_letter

    notes = []
    if totals := sorted(formulas.totals):
        listed = ", ".join(map(str, totals[:8])) + ", ..." * (len(totals) > 8)
        notes.append(f"left out the totals in row{'s' * (len(totals) > 1)} {listed}")
    if formulas.uncalculated:
        row = min(formulas.uncalculated)
        cell = f"{get_column_letter(min(formulas.uncalculated[row]))}{row}"
        notes.append(f"has formulas that were never calculated, the first in {cell}; {CALCULATE_ADVICE}")
    return notes


def _as_meant(rows: Iterator[Row], formulas: "Formulas", as_gaps: bool) -> Iterator[Row]:
    """Totals are emptied. An uncalculated formula gives its text, which is refused by name, or else an empty cell."""
    for number, row in enumerate(rows, 1):
        if texts := formulas.uncalculated.get(number):
            cells = dict(enumerate(row, 1)) | (dict.fromkeys(texts) if as_gaps else texts)
            row = tuple(map(cells.get, range(1, max(cells) + 1)))
        yield () if number in formulas.totals else row


def _check_archive(file: BinaryIO, where: str) -> None:
    if not zipfile.is_zipfile(file):
        raise InputError(f"{where} is not an .xlsx workbook, or is encrypted or cut short; {_ADVICE}")
    with zipfile.ZipFile(file) as archive:
        check_unpacked(where, sum(member.file_size for member in archive.infolist()), _ADVICE, UNPACKED_BYTES)


def _rows(sheet: Any) -> Iterator[Row]:
    """Each row up to its last value."""
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number == _LAST_ROW:
            raise InputError(f"the sheet {sheet.title!r} has more than Excel's limit of {_LAST_ROW:,} rows")
        end = len(row)
        while end and row[end - 1] is None:
            end -= 1
        yield row[:end]


def _as_text(rows: Iterator[Row], decimal: str, where: str) -> bytes:
    """A line for each row, so that a message's line is the sheet's row."""
    lines: list[tuple[str, int]] = []
    # `writerow` returns what `write` does, which here is the line.
    width, line_of = 1, csv.writer(SimpleNamespace(write=str), delimiter="\t", lineterminator="").writerow
    plain = {int, float} if decimal == "." else {int}  # A row of only these needs no quotes, and is just joined.
    for row in rows:
        width = max(width, len(row))
        if width * len(lines) > MAX_CELLS:
            raise InputError(f"{where} is too large: it spans over the limit of {MAX_CELLS:,} cells; {_ADVICE}")
        if row and plain.issuperset(map(type, row)):
            line = "\t".join(map(repr, row))
        else:
            line = line_of([cell if type(cell) in plain else _spelt(cell, decimal) for cell in row or [None]])
        lines.append((line, len(row)))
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
