"""The inner products or squared distances of float32 rows with a fixed set of others, such as axes or centres.

BLAS would round otherwise from one worker to the next.
"""

from __future__ import annotations

import numpy as np

from dmrhbe.compute import codes, tally
from dmrhbe.compute.jit import address, compiled, host, invoke, tile
from dmrhbe.compute.memory import aligned, workspace
from dmrhbe.compute.tiles import BLOCK, SLACK, padded, products, queries_per_tile, wide
from dmrhbe.compute.vectors import FLOAT, Code, Module
from dmrhbe.summation.coding import EXTRA_WORDS, TAIL_WORDS, portably_encoded


class Products:
    def __init__(self, fixed: np.ndarray, form: int) -> None:
        """The `form` is `INNER` or `DIFFERENCES`."""
        count, d = fixed.shape
        width = BLOCK if padded(count) % wide(4) else wide(4)
        self._tile, self._panels = _tile(form, width), aligned((padded(count) // width, d, width), np.float32)
        for panel, start in zip(self._panels, range(0, count, width), strict=True):
            panel[:, : count - start] = fixed[start : start + width].T

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return (len(rows), padded(len(fixed))), which the thread's next call overwrites."""
        return _swept(self._tile, self._panels, rows)

    def with_errors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also return the standard error that rounding gave each row's coordinates, beyond that of float32."""
        return self(rows), np.zeros(len(rows), np.float32)


class CodedSquares(Products):
    """Squared distances by 8-bit codes. Only the rows are rounded, if the fixed ones come from `on_codes`."""

    def __init__(self, fixed: np.ndarray) -> None:
        (count, d), (whole, steps) = fixed.shape, _codes_of(fixed)
        words, width = codes.words_of(d), BLOCK if padded(count) % wide(4) else wide(4)
        rows = np.zeros((padded(count), words + 2), np.float32)
        rows.view(np.uint8)[:count, :d] = (whole + codes.arithmetic_of(host()).offset) % 256
        rows[:count, words:] = np.column_stack([-2 * steps, np.square(fixed).sum(axis=1)])
        self._tile, self._panels = _coded_tile(width), aligned((len(rows) // width, words + 2, width), np.float32)
        self._panels.view(np.int32)[:] = rows.view(np.int32).reshape(-1, width, words + 2).transpose(0, 2, 1)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.with_errors(rows)[0]

    def with_errors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coded, errors = portably_encoded(rows)
        return _swept(self._tile, self._panels, coded), errors.astype(np.float32)


def on_codes(rows: np.ndarray) -> np.ndarray:
    """Return the nearest rows that codes hold exactly."""
    whole, steps = _codes_of(rows)
    return (whole * steps[:, None]).astype(np.float32)


def _codes_of(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps = np.abs(rows).max(axis=1, initial=1e-30) / codes.PORTABLE_LIMIT
    return np.rint(rows / steps[:, None]).astype(np.int16), steps


def _swept(tile: int, panels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    out = workspace("products", (len(rows) + SLACK, panels.shape[0] * panels.shape[2]), np.float32)
    _sweep(tile, panels, rows, out)
    return out[: len(rows)]


@tile
def _tile(form: int, width: int) -> Module:
    """tile(d, panel, rows, n, out, stride) writes each row's results for one panel, `stride` apart."""
    code, together = Code(6), queries_per_tile(4, width)
    d, n, stride = (code.words[i] for i in (0, 3, 5))
    panel, rows, out = (code.memory(code.words[i], FLOAT[4]) for i in (1, 2, 4))
    with code.loop(n, together) as at:
        starts = [rows + (at + i).minimum(n - 1) * d for i in range(together)]
        for i, found in enumerate(products(form, panel, width, d, starts)):
            out.store((at + i) * stride, found)
    return code.finish()


@tile
def _coded_tile(width: int) -> Module:
    """As `_tile`. A panel's d rows are its codes, its steps times −2, and its squared norms."""
    code, together = Code(6), codes.queries_per_tile(width)
    words, n, stride = code.words[0] - 2, code.words[3], code.words[5]
    panel, rows, out = (code.memory(code.words[i], FLOAT[4]) for i in (1, 2, 4))
    with code.loop(n, together) as at:
        starts = [rows + (at + i).minimum(n - 1) * (words + (TAIL_WORDS + EXTRA_WORDS)) for i in range(together)]
        for i, exact in enumerate(codes.products(panel, width, words, starts)):
            steps = panel.load(words * width, width) * starts[i].load(words + codes.STEP)
            norms = panel.load((words + 1) * width, width) + starts[i].load(words + (TAIL_WORDS + tally.NORM))
            out.store((at + i) * stride, (exact.convert("sitofp", FLOAT[4]) * steps + norms).maximum(0))
    return code.finish()


@compiled
def _sweep(tile: int, panels: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    count, d, width = panels.shape
    for i in range(count):
        invoke(tile, (d, address(panels, i * d * width), rows, len(rows), address(out, i * width), out.shape[1]))
