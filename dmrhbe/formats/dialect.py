"""Work out how a text table is laid out from its first lines, and refuse where two readings are possible."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dmrhbe.errors import InputError
from dmrhbe.formats.columns import MARKER_ADVICE, check_width, clean_name, is_index_name, quoted
from dmrhbe.formats.markers import Markers
from dmrhbe.formats.text import DECIMAL_ADVICE, SPACES, NoTableError, is_number, number, records, stating, truth

Record = tuple[int, list[str]]

_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # the earlier wins a tie
_SAMPLE_CELLS = 20_000  # from which the layout is judged, so that a wide table costs no more
_HEADER_ADVICE = stating("the header's line", "--header-line, or 0 if there is none", "header")
_DELIMITER_ADVICE = stating(
    "the delimiter or the header's line",
    "--delimiter (';' for one column with decimal commas) or --header-line (0 for none)",
    "sep` or `header",
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)")


@dataclass(frozen=True)
class TextOptions:
    """What the user states about a text file. Whatever is None is detected."""

    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None  # counted from 1; 0 for no header
    grouped: bool = True  # whether, with a stated `decimal`, the other mark separates thousands

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"the delimiter must be one character, and no quote; got {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ','; got {self.decimal!r}")
        if self.header_line is not None and self.header_line < 0:
            raise InputError(f"the header's line must be 1 or more, or 0 for no header; got {self.header_line}")


@dataclass(frozen=True)
class Layout:
    """Where a file's cells are."""

    delimiter: str
    width: int
    names: tuple[str, ...] | None
    data_line: int  # the first line that may hold a row
    numeric: frozenset[int]  # columns that hold mostly numbers
    truths: frozenset[int]  # columns of True and False
    blank: frozenset[int]  # nameless and empty, as a delimiter at the end of every line leaves one
    index: frozenset[int]  # row labels that pandas or R wrote
    notes: tuple[str, ...]
    missing: Markers

    def is_comment(self, cells: list[str]) -> bool:
        """A line that starts with # is a comment, unless it reads as a row with an id such as #12, or with #N/A."""
        if not cells[0].startswith("#"):
            return False
        if len(cells) != self.width:
            return True
        if 0 in self.numeric:
            return _SPREADSHEET_ERROR.fullmatch(cells[0]) is None and cells[0] not in self.missing.words
        return not any(is_number(cells[column]) for column in self.numeric)


def sniff(
    text: str, path: str, options: TextOptions, wanted: Sequence[str], missing: Markers
) -> tuple[Layout, list[Record]]:
    """The layout of a file that starts with `text`, and its first rows. `wanted` are names that the user expects."""
    delimiter = options.delimiter
    if stated := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):  # Excel's hint
        delimiter, text = delimiter or stated[1], text[stated.end() :]
    delimiter = delimiter or _delimiter(text, path, missing)
    sample = _sample(text, delimiter, path, options.header_line or 1)
    rows = _uncommented(sample)
    if not rows:
        raise NoTableError(
            f"{path} has no rows" + (f" from line {options.header_line} on" if options.header_line else "")
        )
    width = _usual_width(rows)
    check_width(width, path)
    full = [cells for _, cells in rows if len(cells) == width]
    numeric = frozenset(
        column for column in range(width) if _mostly_numbers([cells[column] for cells in full], missing)
    )

    if options.header_line is None:
        header = _named_header(sample, width, wanted) or _header(rows, width, numeric, path, missing)
    else:
        header = sample[0] if options.header_line else None
    names, notes = None, []
    if header is not None:
        line, cells = header
        names = [clean_name(cell) for cell in cells]
        names[0] = names[0] if names[0] in wanted else names[0].lstrip("# ") or names[0]
        if len(names) == width - 1 and not _is_blank(full, width - 1):
            names.insert(0, "")  # R gives its row names no heading
        names += [""] * (width - len(names))
        width = max(width, max((column + 1 for column, name in enumerate(names) if name), default=0))
        if rows[0][0] < line:
            notes.append(f"took line {line} as the header, and skipped the text above it")
    else:
        notes.append("found no header: the first line is a row, and columns go by number")
    data_line = header[0] + 1 + sum(cell.count("\n") for cell in header[1]) if header else 1 + bool(stated)
    body = [(line, cells) for line, cells in rows if line >= data_line and len(cells) >= width]
    full = [cells for _, cells in body]
    blank = frozenset(column for column in range(width) if not (names and names[column]) and _is_blank(full, column))
    if blank - {width - 1} or (blank and not names):
        notes.append(f"left out columns with no name and no values: {', '.join(str(k + 1) for k in sorted(blank))}")
    index = _index_columns(names, full, blank, path) if names else frozenset()
    if index:
        notes.append("left out the unnamed index column; --id 1 carries it to the output")
    truths = frozenset(column for column in range(width) if _are_truths([cells[column] for cells in full], missing))
    named = tuple(names[:width]) if names else None
    return Layout(delimiter, width, named, data_line, numeric, truths, blank, index, tuple(notes), missing), body


def decimal_mark(rows: list[Record], columns: Sequence[int], layout: Layout, path: str) -> tuple[str, bool]:
    """The decimal mark of these columns, and whether a cell proves it: only then can 1,234 be read as thousands."""
    proof: dict[str, tuple[int, str]] = {}
    doubt: dict[str, tuple[int, str]] = {}
    for line, cells in rows:
        for cell in (cells[column] for column in columns if cells[column] not in layout.missing.words):
            by_point, by_comma = number(cell, "."), number(cell, ",")
            if (by_point is None) != (by_comma is None):
                proof.setdefault("." if by_comma is None else ",", (line, cell))
            elif by_point != by_comma:
                doubt.setdefault("." if "." in cell else ",", (line, cell))
    if len(proof) == 2:
        raise InputError(
            f"{path} mixes decimal marks: line {proof['.'][0]} has {quoted(proof['.'][1])} "
            f"and line {proof[','][0]} has {quoted(proof[','][1])}; use one of them throughout"
        )
    if proof:
        return next(iter(proof)), True
    usual, other = (",", ".") if layout.delimiter == ";" else (".", ",")
    if other in doubt:
        line, cell = doubt[other]
        raise InputError(
            f"{path}, line {line}: in {quoted(cell)}, {other!r} may mark decimals or thousands", **DECIMAL_ADVICE
        )
    return usual, False


def _sample(text: str, delimiter: str, path: str, from_line: int = 1) -> list[Record]:
    sample: list[Record] = []
    cells_seen = 0
    for line, cells in records(text, delimiter, 1, path):
        if line >= from_line and any(cells):
            sample.append((line, cells))
            cells_seen += 0 if cells[0].startswith("#") and len(sample) < 1000 else len(cells)
            if cells_seen > _SAMPLE_CELLS and len(sample) >= 20:
                break
    return sample


def _uncommented(sample: list[Record]) -> list[Record]:
    rows = [record for record in sample if not record[1][0].startswith("#")]
    if any(is_number(cell) for _, cells in rows for cell in cells):
        return rows
    # Every row may start with an id such as #ff0000.
    return [record for record in sample if not re.match(r"#(\s|$)", record[1][0])]


def _usual_width(rows: list[Record]) -> int:
    with_numbers = [cells for _, cells in rows if any(map(is_number, cells))] or [cells for _, cells in rows]
    counts = Counter(map(len, with_numbers))
    # On a tie, a header decides.
    every = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], every[width], width))


def _delimiter(text: str, path: str, missing: Markers) -> str:
    """The delimiter that cuts the lines evenly, into cells that are most often numbers."""
    best, best_score, failure = ";", 0.0, None  # with no delimiter there is one column
    for delimiter in _DELIMITERS:
        try:
            rows = _uncommented(_sample(text, delimiter, path)) if delimiter in text else []
        except InputError as error:  # quotes may pair up only under the right delimiter
            failure = failure or error
            continue
        if rows and (width := _usual_width(rows)) > 1:
            even = [cells for _, cells in rows if len(cells) == width]
            filled = [cell for cells in even for cell in cells if cell]
            numbers = sum(is_number(cell) or truth(cell) is not None or cell in missing.words for cell in filled)
            # Blanks also stand inside cells, so they must do clearly better than a true delimiter.
            score = len(even) / len(rows) * (0.1 + numbers / len(filled)) * (0.8 if delimiter == SPACES else 1)
            if score > best_score:
                best, best_score = delimiter, score
    if failure and best_score <= 0.1:
        raise failure
    return best if best_score else next(mark for mark in "\t;|\x1f" if mark not in text or mark == "\x1f")


def _mostly_numbers(cells: list[str], missing: Markers) -> bool:
    filled = [cell for cell in cells[-50:] if is_number(cell) or not missing.is_missing(cell)]
    return bool(filled) and (is_number(filled[-1]) or 2 * sum(map(is_number, filled)) >= len(filled))


def _are_truths(cells: list[str], missing: Markers) -> bool:
    """Only in such a column is True a 1: among measurements it is a slip."""
    return all(truth(cell) is not None or missing.is_missing(cell) or cell in ("0", "1") for cell in cells)


def _is_blank(rows: list[list[str]], column: int) -> bool:
    return bool(rows) and not any(cells[column] for cells in rows)


def _named_header(sample: list[Record], width: int, wanted: Sequence[str]) -> Record | None:
    """The line that holds the names that the user asked for, even if it is a comment or some names are numbers."""
    names = {name.casefold() for name in wanted if not is_number(name)}
    for line, cells in sample[:50] if names else ():
        cells = cells[1:] if cells[0] == "#" and len(cells) == width + 1 else cells
        found = {clean_name(cell).casefold() for cell in (*cells, cells[0].lstrip("# "))}
        if len(cells) == width and names <= found:
            return line, cells
    return None


def _header(rows: list[Record], width: int, numeric: frozenset[int], path: str, missing: Markers) -> Record | None:
    def is_row(record: Record) -> bool:
        """One name may spell a missing value, as Na for sodium and MM for the month do."""
        cells = [record[1][column] for column in numeric] if len(record[1]) == width else []
        return any(map(is_number, cells)) or (any(cells) and all(map(missing.is_missing, cells)))

    if not numeric:
        return None if _are_truths(rows[0][1], missing) else rows[0]
    above = list(itertools.takewhile(lambda record: not is_row(record), rows))
    for line, cells in above:
        # A spreadsheet pads a title with empty cells, and a header has a name over every column of numbers.
        if len(cells) >= width and not any(cells[width:]) and all(cells[column] for column in numeric - {0} or {0}):
            return line, cells
    if above:
        line, cells = above[-1]
        if len(cells) >= max(2, width - 1) and sum(map(bool, cells)) > 1 and not any(map(is_number, cells)):
            return line, cells
    line, cells = rows[len(above)]
    # pandas heads the columns of a bare array 0, 1, 2, ...
    counted = [cell for cell in cells if cell] == [str(column) for column in range(width - (not cells[0]))]
    fractions = any(not cell.lstrip("-").isdecimal() for _, later in rows[len(above) + 1 :] for cell in later)
    if counted and width > 1 and not cells[0]:
        return line, cells
    if counted and width > 1 and fractions:
        raise InputError(f"{path}, line {line} counts 0, 1, ..., and may be a header or a row", **_HEADER_ADVICE)
    for column in sorted(numeric):
        if not is_number(cells[column]) and not missing.is_missing(cells[column]):
            raise InputError(
                f"{path}, line {line} has both numbers and {quoted(cells[column])} over columns of numbers, "
                f"and may be a header or a row",
                **{way: f"{_HEADER_ADVICE[way]}; or, {MARKER_ADVICE[way]}" for way in _HEADER_ADVICE},
            )
    if above:
        raise InputError(
            f"{path}, line {above[-1][0]} does not fit the {width} columns of line {line}", **_DELIMITER_ADVICE
        )
    return None


def _index_columns(names: list[str], rows: list[list[str]], blank: frozenset[int], path: str) -> frozenset[int]:
    index = {column for column, name in enumerate(names) if is_index_name(name)}
    if not names[0] and 0 not in blank:
        labels = [cells[0] for cells in rows]
        if all(map(is_number, labels)) and not all(label.lstrip("-").isdecimal() for label in labels):
            raise InputError(f"{path}: the first column has no name, and may be an index or data; give it a name")
        index.add(0)
    return frozenset(index)
