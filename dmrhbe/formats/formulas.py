"""What a workbook says of its cells beside their saved values: formulas, and the rows in which its tables are summed.

openpyxl gives either values or formulas, and when it streams it gives no tables, so they are read from the XML here.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree

from openpyxl.utils.cell import column_index_from_string, coordinate_to_tuple, range_boundaries

# The groups are a formula's text and its saved value. The search starts at the f, which is far rarer than a bracket.
_FORMULA = re.compile(rb"f(?<=[<:]f)(?:\s[^<>]*)?(?:/>|>([^<]*)</(?:\w+:)?f>)\s*(?:<(?:\w+:)?v>([^<]*))?")
_NUMBERED_ROW = re.compile(rb"<[^<>]*\sr=")
_SUMS = ("SUM", "SUBTOTAL", "AGGREGATE")
_OTHER_SUMMARIES = ("AVERAGE", "MEDIAN", "MIN", "MAX", "COUNT", "COUNTA", "STDEV", "STDEV.S", "STDEV.P")
# As in SUM(B2:B9), +SUM(B2:B4,B6:B9) or IFERROR(ROUND(SUBTOTAL(109,$B$2:$B$9),2),"").
_OVER_A_COLUMN = re.compile(
    r"\+?(?:ROUND\(|IFERROR\()*(?:_XLFN\.)?([A-Z.]+)\((?:\d+,)*\$?([A-Z]{1,3})\$?\d+:\$?\2\$?\d+"
    r"(?:[,:]\$?\2\$?\d+)*\)(?:,[^,()]*\))*"
)


class _Cell(NamedTuple):
    column: int
    formula: ElementTree.Element | None
    value: str
    is_number: bool


@dataclass
class Formulas:
    """Rows and columns count from 1."""

    uncalculated: dict[int, dict[int, str]]  # The formulas' texts are kept by row and then by column.
    totals: set[int]  # These rows sum up others.


def formulas_of(archive: zipfile.ZipFile, title: str) -> Formulas:
    """The formulas and totals of the sheet that has this name."""
    book_path = next(path for kind, path in _related(archive, "").values() if kind == "officeDocument")
    book = ElementTree.fromstring(archive.read(book_path))
    sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == title)
    path = _related(archive, book_path)[next(sheet.attrib[key] for key in sheet.attrib if key.endswith("}id"))][1]
    totals: set[int] = set()
    for kind, table_path in _related(archive, path).values():
        if kind == "table":
            table = ElementTree.fromstring(archive.read(table_path))
            last = range_boundaries(table.attrib["ref"])[3]
            totals.update(range(last, max(0, last - int(table.get("totalsRowCount", 0))), -1))
    whole, awaits_calculation = archive.read(path), _awaits_calculation(book)
    suspects = _suspect_rows(whole, awaits_calculation)
    found = _scan(_rows(suspects), awaits_calculation, totals)
    # Only the other rows show whether a formula's 0 is true, and where an array formula lacks its values.
    return _scan(_rows(whole), awaits_calculation, totals) if found.uncalculated and suspects is not whole else found


def _related(archive: zipfile.ZipFile, path: str) -> dict[str, tuple[str, str]]:
    """The kind and the path of each part that this one refers to, by the reference's id."""
    folder, name = posixpath.split(path)
    if (listing := posixpath.join(folder, "_rels", f"{name}.rels")) not in archive.namelist():
        return {}
    return {
        each.attrib["Id"]: (
            posixpath.basename(each.attrib["Type"]),
            posixpath.normpath(posixpath.join(folder, each.attrib["Target"])).lstrip("/"),
        )
        for each in ElementTree.fromstring(archive.read(listing))
    }


def _awaits_calculation(book: ElementTree.Element) -> bool:
    """Programs that cannot calculate, such as XlsxWriter, say so in one of these ways, and save 0 for each formula."""
    return any(
        settings.get("fullCalcOnLoad") in ("1", "true") or settings.get("calcOnSave") in ("0", "false")
        for settings in book.iterfind("{*}calcPr")
    )


def _suspect_rows(sheet: bytes, awaits_calculation: bool) -> bytes:
    """The sheet's XML with only the rows that may be uncalculated or a total, which spares it a whole second parse."""
    rows, end = [], 0
    for formula in _FORMULA.finditer(sheet):
        text, value = formula.groups(b"")
        zero = awaits_calculation and not value.strip(b"-0.")
        if (not value or zero or (b":" in text and _summary(text.decode(errors="replace")))) and formula.start() >= end:
            prefix = sheet[sheet.rfind(b"<", 0, formula.start()) + 1 : formula.start()]
            opening, closing = b"<%brow" % prefix, b"</%brow>" % prefix
            start, end = sheet.rfind(opening, 0, formula.start()), sheet.find(closing, formula.end()) + len(closing)
            # The formula lies outside the rows, or its row's number follows from those before it.
            if end < formula.end() or not _NUMBERED_ROW.match(sheet, start):
                return sheet
            rows.append(sheet[start:end])
    if not rows:
        return b"<worksheet/>"
    if 2 * sum(map(len, rows)) > len(sheet):
        return sheet
    return b"".join([sheet[: sheet.find(opening)], *rows, sheet[sheet.rfind(closing) + len(closing) :]])


def _summary(formula: str) -> re.Match[str] | None:
    """The function and the column's letters, if this is one function of runs of cells in one column."""
    return _OVER_A_COLUMN.fullmatch(formula.replace(" ", "").upper())


def _rows(sheet: bytes) -> Iterator[tuple[int, list[_Cell]]]:
    """A row or a cell that does not state its place follows the one before."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        if not element.tag.endswith("}row"):
            continue
        row, column, cells, space = int(element.get("r", row + 1)), 0, [], element.tag.removesuffix("row")
        for cell in element:
            column = coordinate_to_tuple(place)[1] if (place := cell.get("r")) else column + 1
            value = cell.findtext(f"{space}v") or ""
            cells.append(_Cell(column, cell.find(f"{space}f"), value, cell.get("t", "n") == "n"))
        yield row, cells
        element.clear()


def _scan(rows: Iterator[tuple[int, list[_Cell]]], awaits_calculation: bool, table_totals: set[int]) -> Formulas:
    found = Formulas({}, set(table_totals))
    zeros: list[tuple[int, int, str]] = []
    calculated: set[int] = set()  # Columns in which a formula has a value other than 0, so that their zeros are true.
    arrays: list[tuple[tuple[int, ...], str]] = []  # Only the first cell of an array formula holds its text.
    for row, cells in rows:
        if row in found.totals or _sums_up(cells):
            found.totals.add(row)
            continue
        arrays = [(span, text) for span, text in arrays if span[3] >= row]
        for column, formula, value, is_number in cells:
            if formula is not None:
                text = f"={formula.text or '...'}"
                if formula.get("t") == "array":
                    arrays.append((range_boundaries(formula.attrib["ref"]), text))
            elif not (text := next((text for span, text in arrays if span[0] <= column <= span[2]), "")):
                continue
            if is_number and not value:
                found.uncalculated.setdefault(row, {})[column] = text
            elif awaits_calculation and is_number and float(value) == 0:
                zeros.append((row, column, text))
            else:
                calculated.add(column)
    for row, column, text in zeros:
        if column not in calculated:
            found.uncalculated.setdefault(row, {})[column] = text
    return found


def _sums_up(cells: list[_Cell]) -> bool:
    """Whether a formula sums up its own column. Beside typed numbers, an average may just fill a gap."""
    for cell in cells:
        found = None if cell.formula is None else _summary(cell.formula.text or "")
        if found and column_index_from_string(found[2]) == cell.column:
            typed = any(each.is_number and each.value and each.formula is None for each in cells)
            if found[1] in _SUMS or (found[1] in _OTHER_SUMMARIES and not typed):
                return True
    return False
