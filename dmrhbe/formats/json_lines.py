"""JSON Lines: one object a line, whose keys are the columns. The keys of an inner object are called outer.inner.

Arrow parses the blocks, but is told the columns: left to infer them, it would take text for dates, and would need
memory for every row times every key. A block that Arrow refuses is read line by line, to forgive or to explain it.
"""

import io
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from dmrhbe.errors import InputError
from dmrhbe.formats import text as plain
from dmrhbe.formats.cells import as_numbers, piece_of, resolve
from dmrhbe.formats.columns import Piece, Request, Selection, Table, check_width, clean_name, not_a_number, quoted
from dmrhbe.formats.limits import check_unpacked
from dmrhbe.formats.paths import JSON_LINES_ENDINGS
from dmrhbe.formats.scanning import T, Text, TextColumns

MAX_NESTING = 32  # Arrow and Python recurse once for each level of objects and lists in a line.
HEAD_LINES = 1000  # The columns are the keys of so many lines, and any others that the caller names.
BLOCK_BYTES = 2**20  # A block that is read line by line takes many times its size.
MAX_TABLE_BYTES = 256 * 2**20  # A block's numbers exceed this only if its lines lack nearly all of the columns.
_VECTOR = pa.list_(pa.float64())
_TYPES = [pa.null(), pa.string(), pa.bool_(), pa.int64(), pa.float64(), _VECTOR]  # A column takes the last that occurs.
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_DEPTH_STEPS = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
_CONVERT_ADVICE = {
    "python": "read it with pandas.read_json, and pass the frame",
    "command": "save it with one object a line, as pandas' to_json(orient='records', lines=True) does",
}

Key = tuple[str, ...]  # The names lead from the outermost object inwards.


class _Number(str):
    """A number as the file spells it, so that a long id keeps its digits."""


def is_json(text: Text) -> bool:
    """Whether the file's name or its first characters show that it is JSON."""
    return _is_named(text, (*JSON_LINES_ENDINGS, ".json")) or bool(re.match(r'\s*(\{\s*"|\[\s*[\[{])', text.opening()))


def read_json_lines(text: Text, request: Request, memory_bytes: int) -> Table:
    examples = _examples(text, request)
    keys, values = list(examples), list(examples.values())

    def peek(column: int) -> Iterator[pa.Array]:
        kind = _type_of(values[column])
        yield pa.array([[0.0] * len(values[column])], kind) if kind == _VECTOR else pa.nulls(0, kind)

    selection, notes = resolve([".".join(key) for key in keys], request, text.name, peek)
    every_key = request.columns is None and request.match is None
    types = {keys[column]: _type_of(values[column]) for column in (range(len(keys)) if every_key else selection.used)}
    for key in (keys[column] for column in selection.numeric if column != selection.id):
        types[key] = pa.float64() if types[key] in (pa.int64(), pa.null()) else types[key]
    parser = _Parser(text.name, selection, keys, pa.schema(_fields(types)), every_key)
    points, pieces, _ = text.scan(parser.parse, memory_bytes, BLOCK_BYTES)
    table = selection.table(text.name, points, pieces, notes)
    if table.count == 1 and not _is_named(text, JSON_LINES_ENDINGS) and (selection.lengths or max(map(len, keys)) > 1):
        # Its lists or inner objects are likely to be whole columns, which would make one long point.
        raise InputError(f"{text.name} is one JSON document, and not JSON Lines", **_CONVERT_ADVICE)
    return table


def json_columns(text: Text) -> TextColumns:
    types = {key: _type_of(value) for key, value in _examples(text, Request()).items()}
    names = tuple(".".join(key) for key in types)
    selection = Selection(names, (), None, None, tuple(range(len(names))), Request())
    return TextColumns(
        names, len(names), _Parser(text.name, selection, [*types], pa.schema(_fields(types)), True).whole
    )


def _is_named(text: Text, endings: tuple[str, ...]) -> bool:
    return text.name.lower().removesuffix(text.file.compression or "").endswith(endings)


@dataclass(frozen=True)
class _Parser:
    path: str
    selection: Selection
    keys: list[Key]
    schema: pa.Schema
    every_key: bool  # If so, the caller has chosen no columns, and a new key must not be passed over.

    def parse(self, text: str, line: int) -> Piece:
        return self._read(text, line, self._piece)

    def whole(self, text: str, line: int) -> pa.Table:
        return self._read(text, line, lambda columns, _: pa.table({str(k): cells for k, cells in columns.items()}))

    def _read(self, text: str, line: int, finish: Callable[[dict[int, pa.ChunkedArray], list[int] | None], T]) -> T:
        width = self.selection.width + len(self.keys if self.every_key else self.selection.used)
        what, advice = f"{self.path}, from line {line:,} on,", "its lines lack most of the keys in use"
        check_unpacked(what, 8 * width * plain.count_lines(text), advice, MAX_TABLE_BYTES)
        with suppress(pa.ArrowException, InputError):
            if (columns := self._by_arrow(text.strip().encode())) is not None:
                return finish(columns, None)
        return finish(*self._by_line(text, line))

    def _by_arrow(self, data: bytes) -> dict[int, pa.ChunkedArray] | None:
        """None unless every line is one object. A bare null or deep nesting would crash Arrow."""
        count = data.count(b"\n") + 1
        if not data.startswith(b"{") or data.count(b"\n{") != count - 1 or _depth(data) > MAX_NESTING:
            return None
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(self.schema, unexpected_field_behavior="error" if self.every_key else "ignore"),
        )
        columns = {}
        for column in self.selection.used:
            outer, *inner = self.keys[column]
            columns[column] = table[outer]
            for name in inner:
                columns[column] = pc.struct_field(columns[column], columns[column].type.get_field_index(name))
        return columns if len(table) == count else None

    def _by_line(self, text: str, first_line: int) -> tuple[dict[int, pa.ChunkedArray], list[int]]:
        """Single cells come out as text, which `piece_of` reads as it does any other."""
        vectors, known, lines = self.selection.lengths, set(self.keys), []
        columns: dict[int, list[Any]] = {column: [] for column in self.selection.used}
        for line, record in _records(text, first_line, self.path):
            if self.every_key and (new := [key for key in record if key not in known and record[key] is not None]):
                raise InputError(
                    f"{self.path}, line {line:,} has a value for {quoted('.'.join(new[0]))}, "
                    f"which is no column in the first {HEAD_LINES:,} lines",
                    python="read the file with pandas.read_json, and pass a frame of the columns to use",
                    command="choose the columns with --columns",
                )
            for column, cells in columns.items():
                value = record.get(self.keys[column])
                cells.append(self._vector(value, line, column) if column in vectors else _as_text(value))
            lines.append(line)
        types = {column: _VECTOR if column in vectors else pa.string() for column in columns}
        return {column: pa.chunked_array([cells], types[column]) for column, cells in columns.items()}, lines

    def _vector(self, value: Any, line: int, column: int) -> list[float | None] | None:
        items = value if isinstance(value, list) else [value]
        for item in items:
            usable = items is value and isinstance(item, _Number | bool)
            if not usable and not self.selection.missing.is_missing(cell := _as_text(item) or ""):
                place = f"{self.path}, line {line:,}, {self.selection.label(column)}"
                if items is value:
                    raise not_a_number(place, cell, among_numbers=True)
                raise InputError(f"{place}: {quoted(cell)} is not a list of numbers, as the other lines have")
        return [float(item) if isinstance(item, _Number | bool) else None for item in items] if items is value else None

    def _piece(self, columns: Mapping[int, pa.ChunkedArray], lines: list[int] | None) -> Piece:
        """A carried column gets one type in every block: as in CSV it is text, unless it is read as numbers anyway."""
        selection = self.selection
        piece = piece_of(columns, selection, self.path, 0, lines)
        numbers = {*selection.numeric} - {*selection.lengths, selection.id}
        carried = {
            column: pa.chunked_array([as_numbers(cells, selection.missing).astype(np.float64)])
            if column in numbers
            else cells.cast(pa.string())
            for column, cells in piece.carried.items()
        }
        return piece._replace(carried=carried)


def _examples(text: Text, request: Request) -> dict[Key, Any]:
    """For each key, the value that tells most about its column. Lines are read until every name asked for has one."""
    if text.opening().lstrip().startswith("["):
        raise InputError(f"{text.name} begins with a JSON list, where JSON Lines have an object", **_CONVERT_ADVICE)
    unseen = {_folded((name,)) for name in request.names if not name.isdecimal()}
    examples: dict[Key, Any] = {}
    ranks: dict[Key, int] = {}
    records = (each for block, _, line in text.blocks(BLOCK_BYTES) for each in _records(block, line, text.name))
    for count, (_, record) in enumerate(records):
        if count >= HEAD_LINES and not unseen:
            break
        for key, value in record.items():
            if count >= HEAD_LINES and _folded(key) not in unseen:
                continue
            if (rank := _rank(value)) > ranks.get(key, -1):
                examples[key], ranks[key] = value, rank
                unseen -= {_folded(key)} if rank else set()
        check_width(len(examples), text.name)
    if not examples:
        raise InputError(f"{text.name} has no rows")
    # Where an object may stand, null or a marker means that all of its keys are missing.
    outer = {key[:end] for key in examples for end in range(1, len(key))}
    return {key: value for key, value in examples.items() if key not in outer}


def _folded(key: Key) -> str:
    return re.sub(r"\[\d+\]$", "", clean_name(".".join(key))).casefold()


def _rank(value: Any) -> int:
    """The place of its type in `_TYPES`. A list that is no vector counts as text."""
    if isinstance(value, _Number):
        return 3 if value.lstrip("-").isdecimal() else 4
    if isinstance(value, list):
        return 5 if any(isinstance(item, _Number | bool) for item in value) else 1
    return 0 if value is None else 2 if isinstance(value, bool) else 1


def _type_of(value: Any) -> pa.DataType:
    return _TYPES[_rank(value)]


def _fields(types: Mapping[Key, pa.DataType]) -> list[pa.Field]:
    inner: dict[str, dict[Key, pa.DataType]] = {}
    for key, kind in types.items():
        inner.setdefault(key[0], {})[key[1:]] = kind
    return [pa.field(name, each[()] if () in each else pa.struct(_fields(each))) for name, each in inner.items()]


def _records(text: str, first_line: int, path: str) -> Iterator[tuple[int, dict[Key, Any]]]:
    """Each line's number, and its values by their keys. Blank lines are left out."""
    decoder = json.JSONDecoder(object_pairs_hook=tuple, parse_float=_Number, parse_int=_Number, parse_constant=_Number)
    for number, line in enumerate(io.StringIO(text, newline=""), first_line):
        if not (line := line.strip().strip("\ufeff\x1a")):
            continue
        place = f"{path}, line {number:,}"
        if line.count("{") + line.count("[") > MAX_NESTING and _depth(line.encode()) > MAX_NESTING:
            raise InputError(f"{place} is nested deeper than the limit of {MAX_NESTING} levels")
        try:
            pairs = decoder.decode(line)
        except json.JSONDecodeError as error:
            if error.pos >= len(line):
                raise InputError(
                    f"{place} ends inside an object: it is cut short, or spans lines", **_CONVERT_ADVICE
                ) from None
            reason = f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1:,}"
            raise InputError(f"{place} is not JSON ({reason}): {quoted(line)}") from None
        if not isinstance(pairs, tuple):
            raise InputError(f"{place} is not a JSON object: {quoted(line)}")
        record: dict[Key, Any] = {}
        for key, value in _leaves(pairs, ()):
            if key in record:
                raise InputError(f"{place} has the key {quoted('.'.join(key))} twice")
            record[key] = value
        yield number, record


def _leaves(pairs: tuple[tuple[str, Any], ...], outer: Key) -> Iterator[tuple[Key, Any]]:
    for name, value in pairs:
        if isinstance(value, tuple):
            yield from _leaves(value, (*outer, name))
        else:
            yield (*outer, name), value


def _as_text(value: Any) -> str | None:
    """A string as it is, and anything else as JSON."""
    return value if value is None or isinstance(value, str) else _as_json(value)


def _as_json(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_as_json, value))}]"
    if isinstance(value, tuple):
        return "{" + ", ".join(f"{_as_json(name)}: {_as_json(item)}" for name, item in value) + "}"
    return value if isinstance(value, _Number) else json.dumps(value, ensure_ascii=False)


def _depth(data: bytes) -> int:
    """How deeply objects and lists are nested. Brackets inside strings do not count."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(data.translate(None, _NOT_STRUCTURE), np.uint8)
    in_string = np.logical_xor.accumulate(marks == ord('"'))
    return int(_DEPTH_STEPS[marks[~in_string]].cumsum().max(initial=0))
