"""From a text file's bytes to its records: compression, encoding, lines, quotes and the spelling of numbers."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

from dmrhbe.errors import InputError
from dmrhbe.formats.limits import SUSPECT_RATIO, check_unpacked
from dmrhbe.formats.paths import COMPRESSED_ENDINGS
from dmrhbe.stores.location import Location

MAX_LINE = 2**20  # characters
SPACES = " "  # as a delimiter: any run of blanks

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {"\ufeff".encode(name): name for name in ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive (end its name in .xlsx, .npz or .zip)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip (end its name in .gz)",
    b"PAR1": "Parquet (end its name in .parquet)",
    b"\x93NUMPY": "a NumPy array (end its name in .npy)",
    b"BZh9": "compressed with bzip2 (end its name in .bz2)",
    b"\xfd7zXZ": "compressed with xz (end its name in .xz)",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard (unpack it)",
    b"\x89HDF": "HDF5 or netCDF (open it in Python, and pass the array)",
    b"CDF\x01": "netCDF (open it in Python, and pass the array)",
    b"ARROW1": "Arrow's Feather format (save it as Parquet)",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b"<?xml": "XML",
}
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "\\n", "-", "?", "."}
# As Python, R and Excel write them; Excel in its user's language.
_TRUTHS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar"), 1.0),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0.0),
}
_UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '’\xa0\u202f])\d{3}(\1\d{3})*(\.\d*)?", re.ASCII)
_SWAP_MARKS = str.maketrans(".,", ",.")


class NoTableError(InputError):
    """The file is not a table at all, as opposed to a table with a flaw."""


@dataclass(frozen=True)
class TextFile:
    """A path or a URL, or else text in memory under the name that messages give it."""

    name: str
    content: bytes | None = None

    @property
    def compression(self) -> str | None:
        ending = os.path.splitext(Location(self.name).name.lower())[1]
        return ending if self.content is None and ending in COMPRESSED_ENDINGS else None

    @contextmanager
    def opened(self) -> Iterator[BinaryIO]:
        """The bytes, decompressed as the name says."""
        with self._streams() as (_, file):
            yield file

    def chunks(self, start: int, size: int) -> Iterator[bytes]:
        """From byte `start` on, and then an empty one. What unpacks at an unnatural rate is refused early."""
        packed = Location(self.name).size() if self.compression else None
        with self._streams() as (raw, file):
            done = len(file.read(start))
            while data := file.read(size):
                done += len(data)
                if packed and done > SUSPECT_RATIO * raw.tell():
                    self.check_size(done * packed / raw.tell())
                yield data
        yield b""

    def check_size(self, nbytes: float) -> None:
        check_unpacked(self.name, nbytes, "unpack the file, so that workers can read it in pieces", math.inf)

    @contextmanager
    def _streams(self) -> Iterator[tuple[BinaryIO, Any]]:
        """The file as it lies, and unpacked."""
        try:
            with Location(self.name).open() if self.content is None else io.BytesIO(self.content) as raw:
                if self.compression != ".zip":
                    yield raw, _UNPACKERS[self.compression](raw) if self.compression else raw
                    return
                archive = zipfile.ZipFile(raw)
                files = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
                if len(files) != 1:
                    listed = ", ".join(each.filename for each in files[:20])
                    raise InputError(f"{self.name} holds {len(files)} files ({listed}); unpack the one to read")
                if files[0].file_size > SUSPECT_RATIO * files[0].compress_size:
                    self.check_size(files[0].file_size)
                if files[0].flag_bits & 1:
                    raise InputError(f"{self.name} is encrypted; unpack it")
                yield raw, archive.open(files[0])
        except (OSError, EOFError, NotImplementedError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            raise InputError(f"cannot read {self.name}: {getattr(error, 'strerror', None) or error}") from error


def stating(what: str, flag: str, argument: str) -> dict[str, str]:
    """Advice to settle a doubt. In Python, dmrhbe takes no options for text: pandas does."""
    return {
        "python": f"read it with pandas.read_csv, stating {what} as `{argument}`, and pass the frame",
        "command": f"state {what} with {flag}",
    }


ENCODING_ADVICE = stating("its encoding", "--encoding", "encoding")
DECIMAL_ADVICE = stating("the decimal mark", "--decimal", "decimal")


def detect_encoding(head: bytes, path: str, stated: str | None) -> tuple[str, int]:
    """The encoding to try, and the length of the byte-order mark. A mark outranks what the user states."""
    for magic, kind in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise NoTableError(f"{path} is not a text table: it is {kind}")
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
        raise NoTableError(f"{path} is not a text table: byte {head.index(0):,} is zero")
    return "utf-8", 0


def refuse_mixed_encodings(error: UnicodeDecodeError, path: str) -> None:
    """A few stray bytes in UTF-8 text are damage, not a code page: read as one, every accent would be garbled."""
    text = error.object[max(0, error.start - MAX_LINE) : error.start + MAX_LINE].decode("utf-8", "replace")
    stray = text.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f]", text)) > 4 * stray:
        near = error.object[max(0, error.start - 15) : error.start + 15].decode("utf-8", "replace")
        raise InputError(f"{path} is UTF-8 but for a stray byte in {near!r}, which is best mended", **ENCODING_ADVICE)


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


def blocks(file: TextFile, encoding: str, start: int, size: int) -> Iterator[tuple[str, int, int]]:
    """Runs of whole records from byte `start` on: the text, its first byte and its first line."""
    decoder = codecs.getincrementaldecoder(encoding)()
    rest, line = "", 1
    for data in file.chunks(start, size):
        text = rest + decoder.decode(data, final=not data)
        _check_line_lengths(text, line, file.name)
        cut = _last_record_end(text) if data else len(text)
        text, rest = text[:cut], text[cut:]
        if text:
            yield text, start, line
            start += len(text.encode(encoding))
            line += count_lines(text)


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


def truth(cell: str) -> float | None:
    """1 for True and 0 for False; else None."""
    return _TRUTHS.get(cell.lower())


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
