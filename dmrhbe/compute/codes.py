"""Inner products of 8-bit codes, four of which fill a 32-bit lane.

A row x becomes the codes c = round(x × limit / max |x|) and one step, ‖x‖² / ⟨x, c⟩. That step makes the rounding error
orthogonal to x. So the row keeps its true norm, and the error of a squared distance shrinks with the distance.

A coded row is its `words_of(d)` words of codes, its step, and the sum of its codes. x86 multiplies unsigned bytes
by signed ones, so a panel's codes are stored with an offset, which that sum cancels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from dmrhbe.compute.jit import Host, host, tile
from dmrhbe.compute.tiles import padded
from dmrhbe.compute.vectors import FLOAT, I8, I16, I32, I64, Code, Memory, Value, join, pair_products

STEP, SUM = TAIL = range(2)  # These follow a row's codes.
MAX_COLUMNS = 1 << 16  # Up to so many columns, a product of codes fits in 32 bits with its offset.
PORTABLE_LIMIT = 63  # Every CPU can multiply codes up to this, so tables that are stored or sent keep to it.


class Arithmetic(NamedTuple):
    """How a CPU multiplies codes."""

    add: Callable[[Value, Sequence[Value], Sequence[Value]], Value]  # It adds the products of two words to a total.
    limit: int  # No code is larger.
    offset: int
    spare_registers: int  # It needs so many beside the totals and the points' codes.


def words_of(d: Any) -> Any:
    """Return the words that d codes take. Their number is even, since the products take two at a time."""
    return ((d + 7) >> 3) * 2


def _by_vnni(total: Value, points: Sequence[Value], query: Sequence[Value]) -> Value:
    for x, y in zip(points, query, strict=True):
        total = total.code.call(f"llvm.x86.avx512.vpdpbusd.{32 * total.lanes}", total.ir.type, total, x, y)
    return total


def _by_pairs(total: Value, points: Sequence[Value], query: Sequence[Value]) -> Value:
    """Four products share 16 bits on the way. With codes up to 63 they come to at most 32,004."""
    lanes, code = total.lanes, total.code
    name = "llvm.x86.avx2.pmadd.ub.sw" if lanes == 8 else "llvm.x86.avx512.pmaddubs.w.512"
    first, second = (
        code.call(name, ir.VectorType(I16, 2 * lanes), x.viewed(I8, 4 * lanes), y.viewed(I8, 4 * lanes))
        for x, y in zip(points, query, strict=True)
    )
    name = "llvm.x86.avx2.pmadd.wd" if lanes == 8 else "llvm.x86.avx512.pmaddw.d.512"
    return total + code.call(name, total.ir.type, first + second, code.constant(1, I16, 2 * lanes))


def _by_sdot(total: Value, points: Sequence[Value], query: Sequence[Value]) -> Value:
    for x, y in zip(points, query, strict=True):
        total = total.code.call(
            "llvm.aarch64.neon.sdot.v4i32.v16i8", total.ir.type, total, x.viewed(I8, 16), y.viewed(I8, 16)
        )
    return total


def _plainly(total: Value, points: Sequence[Value], query: Sequence[Value]) -> Value:
    """Widen the even and the odd bytes to 16 bits, and multiply those."""
    for x, y in zip(points, query, strict=True):
        for shift in (8, 0):
            halves = ((each.viewed(I16, 2 * total.lanes) << shift) >> 8 for each in (x, y))
            total += pair_products(*(half.viewed(I32, total.lanes) for half in halves))
    return total


def arithmetic_of(target: Host) -> Arithmetic:
    flags, wide = set(target.features.split(",")), target.vector_bytes == 64
    if ("+avx512vnni" if wide else "+avxvnni") in flags:
        return Arithmetic(_by_vnni, 127, 128, 0)
    if ("+avx512bw" if wide else "+avx2") in flags:
        return Arithmetic(_by_pairs, 63, 64, 4)
    return Arithmetic(_by_sdot, 127, 0, 0) if "+dotprod" in flags else Arithmetic(_plainly, 127, 0, 4)


def queries_per_tile(width: int) -> int:
    """Return as many as keep their totals in registers. The number divides 24."""
    vectors = width * 4 // host().vector_bytes
    fit = (host().registers - arithmetic_of(host()).spare_registers - 2 * vectors) // vectors
    return next(count for count in (8, 6, 4, 2, 1) if count <= max(fit, 1))


def products(
    panel: Memory,
    width: int,
    words: Value,
    queries: Sequence[Memory],
    meanwhile: Callable[[Value], None] = lambda turn: None,
) -> list[Value]:
    """Return each query's exact int32 products with the codes of a panel's points."""
    code, add, lanes = panel.code, arithmetic_of(host()).add, host().vector_bytes // 4
    vectors, points, rows = width // lanes, panel.of(I32), [query.of(I32) for query in queries]
    totals = [
        (row.load(words + SUM) * -arithmetic_of(host()).offset).splat(lanes) for row in rows for _ in range(vectors)
    ]
    with code.loop(words >> 1, carried=totals) as turn:
        meanwhile(turn)
        xs = [[points.load((turn * 2 + i) * width + v * lanes, lanes) for i in (0, 1)] for v in range(vectors)]
        for number, row in enumerate(rows):
            y = [row.load(turn * 2 + i).splat(lanes) for i in (0, 1)]
            for at, x in enumerate(xs, number * vectors):
                totals[at] = add(totals[at], x, y)
    return [join(totals[at : at + vectors]) for at in range(0, len(totals), vectors)]


@tile
def encode(width: int) -> ir.Module:
    """tile(d, panel, limit, out) turns a float32 panel, which is 0 past its d columns, into a panel of coded rows."""
    code, offset, lanes = Code(4), arithmetic_of(host()).offset, host().vector_bytes // 4
    d, words, zero = code.words[0], words_of(code.words[0]), code.constant(0, FLOAT[4], lanes)
    with code.loop(code.constant(width, I64), lanes) as first:
        panel, out = (code.memory(code.words[i], FLOAT[4]) + first for i in (1, 3))

        def columns(word: Value) -> list[Value]:
            return [panel.load((word * 4 + byte) * width, lanes) for byte in range(4)]

        with code.loop(words, carried=(tops := [zero] * 4)) as word:
            tops[:] = [top.maximum(x.apply("fabs")) for top, x in zip(tops, columns(word), strict=True)]
        top = tops[0].maximum(tops[1]).maximum(tops[2].maximum(tops[3])).maximum(1e-30)
        factor = top.like(code.memory(code.words[2], FLOAT[4]).load()) / top
        with code.loop(words, carried=(along := [zero] * 4)) as word:
            packed = code.constant(0, I32, lanes)
            for byte, x in enumerate(columns(word)):
                # Adding 1.5 × 2²³ rounds to a whole number, and leaves that in the low bits.
                rounded = x * factor + (1.5 * 2**23 + offset)
                along[byte] = (rounded - (1.5 * 2**23 + offset)) * x + along[byte]
                packed |= (rounded.convert("bitcast", I32) & 0xFF) << (8 * byte)
            out.of(I32).store(word * width, packed)
        square, product = panel.load(padded(d) * width, lanes), (along[0] + along[1]) + (along[2] + along[3])
        out.store((words + STEP) * width, (square / product).unless(product.compare("==", 0), 0))
        out.store(padded(words + len(TAIL)) * width, square)
    return code.finish()
