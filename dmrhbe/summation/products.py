"""The inner products or squared distances of float32 rows with a fixed set of others, such as axes or centres.

BLAS would round otherwise from one worker to the next.
"""

from __future__ import annotations

import numpy as np

from dmrhbe.compute.jit import address, compiled, invoke, tile
from dmrhbe.compute.memory import aligned, workspace
from dmrhbe.compute.tiles import BLOCK, SLACK, padded, products, queries_per_tile, wide
from dmrhbe.compute.vectors import FLOAT, Code, Module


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
        panels = self._panels
        out = workspace("products", (len(rows) + SLACK, panels.shape[0] * panels.shape[2]), np.float32)
        _sweep(self._tile, panels, rows, out)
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


@compiled
def _sweep(tile: int, panels: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    count, d, width = panels.shape
    for i in range(count):
        invoke(tile, (d, address(panels, i * d * width), rows, len(rows), address(out, i * width), out.shape[1]))
