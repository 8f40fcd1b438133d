"""From a text file's bytes to its records: compression, encoding, lines, quotes and the spelling of numbers."""

import codecs
import csv
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from lzma import LZMAError
from typing import BinaryIO

import fsspec

from dmrhbe.errors import InputError

MAX_LINE = 2**20  # characters
COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
SPACES = " "  # as a delimiter: any run of blanks

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {"\ufeff".encode(name): name for name in ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip (end its name in .gz)",
    b"PAR1": "Parquet (end its name in .parquet)",
    b"\x93NUMPY": "a NumPy array (end its name in .npy)",
}
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "\\n", "-", "?", "."}
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '’\xa0\u202f])\d{3}(\1\d{3})*(\.\d*)?", re.ASCII)
_SWAP_MARKS = str.maketrans(".,", ",.")


@contextmanager
def opened(path: str) -> Iterator[BinaryIO]:
    """The bytes of a file or URL, decompressed as its name says."""
    try:
        filesystem, inner = fsspec.core.url_to_fs(path)
        if path.lower().endswith(".zip"):
            with filesystem.open(inner) as raw, zipfile.ZipFile(raw) as archive:
                names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
                if len(names) != 1:
                    raise InputError(f"{path} holds {len(names)} files; unpack the one to read")
                with archive.open(names[0]) as member:
                    yield member  # type: ignore[misc]
        else:
            with filesystem.open(inner, compression="infer") as file:
                yield file
    except (OSError, EOFError, LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error


def detect_encoding(head: bytes, path: str, stated: str | None) -> tuple[str, int]:
    """The encoding to try, and the length of the byte-order mark. A mark outranks what the user states."""
    for magic, kind in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"{path} is not a text table: it is {kind}")
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    even, odd = head[0::2].count(0), head[1::2].count(0)
    order = "le" if odd >= even else "be"
    if stated is not None:
        try:
            "".encode(stated)
            name = codecs.lookup(stated).name
        except LookupError:
            raise InputError(f"unknown encoding {stated!r}; try utf-8, utf-16 or cp1252") from None
        return {"utf-16": f"utf-16-{order}", "utf-32": f"utf-32-{order}", "utf-8-sig": "utf-8"}.get(name, name), 0
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return f"utf-16-{order}", 0
    if even or odd:
        raise InputError(f"{path} is not a text table: byte {head.index(0):,} is zero")
    return "utf-8", 0


def refuse_mixed_encodings(error: UnicodeDecodeError, path: str) -> None:
    """A few stray bytes in UTF-8 text are damage, not a code page: read as one, every accent would be garbled."""
    text = error.object[max(0, error.start - MAX_LINE) : error.start + MAX_LINE].decode("utf-8", "replace")
    stray = text.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f]", text)) > 4 * stray:
        near = error.object[max(0, error.start - 15) : error.start + 15].decode("utf-8", "replace")
        raise InputError(f"{path} is UTF-8 but for a stray byte in {near!r}; mend it, or state --encoding")


def guess_code_page(data: bytes) -> str:
    """The likeliest code page of bytes that are not UTF-8. Digits are the same in all: only names and ids differ."""
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data[:MAX_LINE])[:2000]
    high = sum(byte > 127 for word in words for byte in word)
    # Accents are scattered among Latin letters, and other scripts come in runs. Detectors do well only on the runs.
    if high >= 4 and high > 0.6 * sum(map(len, words)):
        from charset_normalizer import from_bytes

        if best := from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"


def count_lines(text: str) -> int:
    """Line ends of any platform."""
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def blocks(path: str, encoding: str, start: int, size: int) -> Iterator[tuple[str, int, int]]:
    """Runs of whole records from byte `start` on: the text, its first byte and its first line."""
    decoder = codecs.getincrementaldecoder(encoding)()
    rest, line = "", 1
    with opened(path) as file:
        file.read(start)
        while True:
            data = file.read(size)
            text = rest + decoder.decode(data, final=not data)
            _check_line_lengths(text, line, path)
            cut = _last_record_end(text) if data else len(text)
            text, rest = text[:cut], text[cut:]
            if text:
                yield text, start, line
                start += len(text.encode(encoding))
                line += count_lines(text)
            if not data:
                return


def _check_line_lengths(text: str, first_line: int, path: str) -> None:
    at = 0
    while len(text) - at > MAX_LINE:
        end = max(text.rfind("\n", at, at + MAX_LINE + 1), text.rfind("\r", at, at + MAX_LINE + 1))
        if end < 0:
            line = first_line + count_lines(text[:at])
            raise InputError(f"{path}, line {line:,} is longer than the limit of {MAX_LINE:,} characters")
        at = end + 1


def _last_record_end(text: str) -> int:
    last = cut = text.rfind("\n") + 1 or text.rfind("\r", 0, -1) + 1
    quotes = text.count('"', 0, cut)
    # Step back out of a quoted cell that spans lines. A quote with no partner nearby is plain text, as in 5" disk.
    while quotes % 2 and cut and last - cut < MAX_LINE:
        before = text.rfind("\n", 0, cut - 1) + 1
        quotes -= text.count('"', before, cut)
        cut = before
    return last if quotes % 2 or (not cut and last > MAX_LINE) else cut


def records(text: str, delimiter: str, first_line: int, path: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's line number and trimmed cells. Blank lines are left out."""
    lines = iter(io.StringIO(text.rstrip("\x1a"), newline=""))  # DOS ends a file with Ctrl-Z
    number = first_line
    for line in lines:
        line, spanned = line.lstrip("\ufeff"), 1
        if '"' not in line or line.startswith("# "):
            cells = line.split(None if delimiter == SPACES else delimiter)
        else:
            if delimiter == SPACES:
                line = line.replace("\t", " ").strip(" \r\n") + "\n"
            # The lone quote closes a cell that nothing else does, which the count of lines then gives away.
            ending = iter(['"'])
            reader = csv.reader(itertools.chain([line], lines, ending), delimiter=delimiter, skipinitialspace=True)
            try:
                cells, spanned = next(reader), reader.line_num
            except csv.Error:
                raise InputError(f"{path}, line {number:,}: a quoted cell is too long; is its quote closed?") from None
            if next(ending, None) is None:
                raise InputError(f"{path}, line {number:,}: a quote is never closed")
        if line.strip():
            yield number, [cell.strip() for cell in cells]
        number += spanned


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number(cell: str, decimal: str, grouped: bool = True) -> float | None:
    """The number that a cell spells with this decimal mark, and perhaps thousands separators; else None."""
    if decimal == ",":
        cell = cell.translate(_SWAP_MARKS)
    if _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.replace("\u2212", "-")
    if grouped and (match := _GROUPED.fullmatch(cell)):
        return float(cell.replace(match[1], ""))
    return float(cell) if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None
