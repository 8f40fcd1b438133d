"""The tile that cuts a cell into strata, and draws one point from each into a queue."""

from __future__ import annotations

from dmrhbe.compute.jit import tile
from dmrhbe.compute.vectors import FLOAT, I32, I64, Code, Module, Value

QUEUE_DRAWS = 256  # A queue holds this many draws.
LANES = 16  # This many draws are made at once, each from a generator of its own.
# A queue has these float32 rows, each with one entry for each of its QUEUE_DRAWS draws.
(
    WEIGHT,  # This is 1 over the draw's rate.
    VARIANCE_FACTOR,  # The variance gains the square of its term times this.
    FOLLOWS,  # This is 1 if it comes from the stratum after that of the draw before, and otherwise 0.
    LOG_WEIGHT,  # This is log2 of the point's own weight.
    CORRECTS,  # This is 1 if its sketch's term has been added and must be subtracted, and otherwise 0.
    CHANCE,  # Its sketch's term is checked against the full point with this chance.
) = range(QUEUE := 6)


def _xorshift(x: Value) -> Value:
    """Advance Marsaglia's 32-bit xorshift generator."""
    x ^= x << 13
    x ^= x >> 17 & 0x7FFF
    return x ^ x << 5


@tile
def draw() -> Module:
    """tile(start, size, draws, generators, factors, places, queue) draws `draws` of a cell's `size` points.

    It may write up to LANES entries too many. `factors` holds 1 over the chance that the cell is drawn from at all, and
    then the share of the points that the tree holds.
    """
    code = Code(7)
    start, size, draws = (word.convert("trunc", I32) for word in code.words[:3])
    generators, places = (code.memory(code.words[i], I32) for i in (3, 5))
    factors, queue = (code.memory(code.words[i], FLOAT[4]) for i in (4, 6))
    stride = (size.convert("sitofp", FLOAT[4]) + 0.5) / draws.convert("sitofp", FLOAT[4])

    def edge(stratum: Value) -> Value:
        return (stratum.convert("sitofp", FLOAT[4]) * stride).convert("fptosi", I32)

    with code.loop(code.words[2], LANES) as at:
        stratum = code.constant(range(LANES), I32, LANES) + at.convert("trunc", I32)
        low = edge(stratum)
        length = (stratum.like(size).unless(stratum + 1 < draws, edge(stratum + 1))) - low
        generators.store(0, random := _xorshift(generators.load(0, LANES)))
        offset = (random.convert("zext", I64) * length.convert("zext", I64) >> 32).convert("trunc", I32)
        places.store(at, low + start + offset)
        weight = length.convert("sitofp", FLOAT[4]) * factors.load(0)
        follows = weight.like(0).unless(stratum > 0, 1)
        doubt = weight * (weight - factors.load(1)) * (follows * -0.5 + 1)
        for row, value in {WEIGHT: weight, VARIANCE_FACTOR: doubt, FOLLOWS: follows, CORRECTS: weight.like(0)}.items():
            queue.store(at + row * QUEUE_DRAWS, value)
    return code.finish()
