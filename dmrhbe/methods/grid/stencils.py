"""Vector operations on a square of float64 nodes, for Numba code. Numba does not vectorise loops this short.

Arrays are passed by `jit.address`. `order` is the square's side, and must be one of ORDERS. A stride is in bytes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from dmrhbe.compute.jit import intrinsic

ORDERS = (8, 12)  # Each fills a whole number of 256-bit vectors.
DOUBLE, WORD, LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


class _Rows:
    """A builder of loads, stores and arithmetic on `order` numbers at once."""

    def __init__(self, builder: Any, order: int) -> None:
        self.builder, self.order, self.kind = builder, order, ir.VectorType(DOUBLE, order)

    def at(self, start: Any, number: int, stride: Any) -> Any:
        return self.builder.add(start, self.builder.mul(WORD(number), stride))

    def load(self, where: Any) -> Any:
        return self.builder.load(self.builder.inttoptr(where, self.kind.as_pointer()), align=8)

    def store(self, row: Any, where: Any) -> None:
        self.builder.store(row, self.builder.inttoptr(where, self.kind.as_pointer()), align=8)

    def repeated(self, number: Any) -> Any:
        first = self.builder.insert_element(self.kind(ir.Undefined), number, LANE(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(LANE, self.order)(None))

    def entry(self, start: Any, number: int) -> Any:
        """Load one number of an array into every lane."""
        where = self.builder.inttoptr(self.at(start, number, WORD(8)), DOUBLE.as_pointer())
        return self.repeated(self.builder.load(where))

    def add_product(self, total: Any, a: Any, b: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(a, b))

    def total(self, row: Any) -> Any:
        name, kind = f"llvm.vector.reduce.fadd.v{self.order}f64", ir.FunctionType(DOUBLE, [DOUBLE, self.kind])
        reduce = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(reduce, [DOUBLE(0), row], fastmath=("reassoc", "nsz"))


def _for_any_order(body: Callable[..., Any]) -> Callable[..., Any]:
    """Emit `body` once for each order, behind a branch on the first argument. So one compiled loop serves both."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = cgutils.alloca_once_value(builder, DOUBLE(0))
        with builder.if_else(builder.icmp_signed("==", args[0], WORD(ORDERS[0]))) as branches:
            for branch, order in zip(branches, ORDERS, strict=True):
                with branch:
                    if (value := body(_Rows(builder, order), *args[1:])) is not None:
                        builder.store(value, result)
        return builder.load(result)

    return emit


@intrinsic
def polynomials(typer: Any, order: Any, out: Any, coefficients: Any, x: Any) -> Any:
    """Set out[j] = Σₖ coefficients[k, j] x^(order − 1 − k)."""

    def body(rows: _Rows, out: Any, coefficients: Any, x: Any) -> None:
        total, x = rows.load(coefficients), rows.repeated(x)
        for k in range(1, rows.order):
            total = rows.add_product(rows.load(rows.at(coefficients, k, WORD(8 * rows.order))), total, x)
        rows.store(total, out)

    return types.float64(*[types.int64] * 3, types.float64), _for_any_order(body)


@intrinsic
def add_outer(typer: Any, order: Any, square: Any, stride: Any, down: Any, across: Any, factor: Any) -> Any:
    """Add factor · down[i] · across[j] to square[i, j]."""

    def body(rows: _Rows, square: Any, stride: Any, down: Any, across: Any, factor: Any) -> None:
        scaled = rows.builder.fmul(rows.load(across), rows.repeated(factor))
        for i in range(rows.order):
            where = rows.at(square, i, stride)
            rows.store(rows.add_product(rows.load(where), rows.entry(down, i), scaled), where)

    return types.float64(*[types.int64] * 5, types.float64), _for_any_order(body)


@intrinsic
def bilinear(typer: Any, order: Any, square: Any, stride: Any, down: Any, across: Any) -> Any:
    """Return Σᵢⱼ down[i] · square[i, j] · across[j]."""

    def body(rows: _Rows, square: Any, stride: Any, down: Any, across: Any) -> Any:
        total = rows.kind(None)
        for i in range(rows.order):
            total = rows.add_product(total, rows.entry(down, i), rows.load(rows.at(square, i, stride)))
        return rows.total(rows.builder.fmul(total, rows.load(across)))

    return types.float64(*[types.int64] * 5), _for_any_order(body)


@intrinsic
def fused(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a · b + c, rounded once."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fma(*args)

    return types.float64(*[types.float64] * 3), emit
