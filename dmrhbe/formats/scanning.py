"""What the readers of text share: the choice of an encoding, and one pass over the file in blocks of whole records."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array as da
import numpy as np
import pyarrow as pa

from dmrhbe.errors import InputError
from dmrhbe.formats import text as plain
from dmrhbe.formats.columns import Piece
from dmrhbe.formats.suspects import Sketch

BLOCK_BYTES = 16 * 2**20  # One task parses so much text, which bounds its memory.
OPENING_BYTES = 4096  # The first bytes show the encoding, and whether the text is JSON.

Parse = Callable[[str, int], Piece]  # It takes a block's text and the number of its first line.
T = TypeVar("T")


class TextColumns(NamedTuple):
    """How to read all columns of a text file as they are."""

    names: tuple[str, ...] | None
    width: int
    parse: Callable[[str, int], pa.Table]  # It takes a block's text and the number of its first line.
    index: frozenset[int] = frozenset()  # type: ignore[assignment]
    decimal: str = "."
    grouped: bool = False
    notes: tuple[str, ...] = ()


class Scan(NamedTuple):
    points: Any
    pieces: list[Piece]
    tail: str  # This is the end of the last block that had rows, where totals would stand.


@dataclass(frozen=True)
class Text:
    """A file whose encoding is known."""

    file: plain.TextFile
    encoding: str
    start: int  # The text begins at this byte, after any byte-order mark.

    @property
    def name(self) -> str:
        return self.file.name

    def blocks(self, size: int) -> Iterator[tuple[str, int, int]]:
        return plain.blocks(self.file, self.encoding, self.start, size)

    def opening(self) -> str:
        """The first characters, which tell what kind of text it is."""
        with self.file.opened() as stream:
            return stream.read(OPENING_BYTES)[self.start :].decode(self.encoding, "ignore")

    def head(self) -> str:
        """The first records, from which a layout is judged."""
        return "".join(block[0] for block in itertools.islice(self.blocks(plain.MAX_LINE), 4))

    def parsed(self, parse: Callable[[str, int], T], offset: int, length: int, line: int) -> T:
        """Read one block again, on a worker."""
        with self.file.opened() as stream:
            stream.seek(offset)
            if len(data := stream.read(length)) != length:
                raise self.changed(line)
        return parse(data.decode(self.encoding, "replace"), line)

    def changed(self, line: int) -> InputError:
        return InputError(f"{self.name} changed while it was in use, near line {line:,}")

    def scan(self, parse: Parse, memory_bytes: int, block_bytes: int = BLOCK_BYTES) -> Scan:
        """Parse every block. Numbers past `memory_bytes` are not kept: Dask reads their blocks again."""
        # A compressed file cannot be entered in the middle, so its numbers stay in memory.
        limit = math.inf if self.file.compression else memory_bytes
        size = min(block_bytes, max(memory_bytes, 64))
        pieces: list[Piece] = []
        kept: list[np.ndarray] = []
        chunks, held, tail, dtype, sketch = [], 0, "", None, None
        for text, offset, line in self.blocks(size):
            piece = parse(text, line)
            # Blocks are many, so their sketches are joined as they come.
            sketch = Sketch.joined([sketch, piece.sketch])
            pieces.append(piece._replace(points=None, sketch=None))
            if (points := piece.points) is not None and len(points):
                chunks.append((offset, len(text.encode(self.encoding)), line, points.shape))
                held, tail, dtype = held + points.nbytes, text[-plain.MAX_LINE :], points.dtype
                kept.append(points)
            if self.file.compression:
                self.file.check_size(held)
            if held > limit:
                kept.clear()
        pieces[-1] = pieces[-1]._replace(sketch=sketch)
        if held <= limit:
            return Scan(np.concatenate(kept) if kept else None, pieces, tail)
        reread = dask.delayed(_Rereader(self, parse).block, pure=False)
        lazy = [da.from_delayed(reread(*chunk), chunk[-1], dtype) for chunk in chunks]
        return Scan(da.concatenate(lazy), pieces, tail)


@dataclass(frozen=True)
class _Rereader:
    text: Text
    parse: Parse

    def block(self, offset: int, length: int, line: int, shape: tuple[int, int]) -> np.ndarray:
        """One block's points, on a worker."""
        points = self.text.parsed(self.parse, offset, length, line).points
        if points is None or points.shape != shape:
            raise self.text.changed(line)
        return points


def read_text(file: plain.TextFile, stated: str | None, read: Callable[[Text], T]) -> T:
    """Read the file in the `stated` encoding, or else as Unicode, or else in the likeliest code page.

    `read` returns a dataclass with `notes`.
    """
    with file.opened() as stream:
        encoding, start = plain.detect_encoding(stream.read(OPENING_BYTES), file.name, stated)
    try:
        try:
            return read(Text(file, encoding, start))
        except UnicodeDecodeError as error:
            if start or stated or encoding != "utf-8":
                raise
            plain.refuse_mixed_encodings(error, file.name)
            encoding = plain.guess_code_page(error.object[max(0, error.start - 100) :])
        table: Any = read(Text(file, encoding, start))
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise InputError(f"{file.name} is not {encoding} text ({reason})", **plain.ENCODING_ADVICE) from None
    note = f"is not UTF-8, and was read as {encoding}; if names or ids look wrong, state --encoding"
    return replace(table, notes=(note, *table.notes))
