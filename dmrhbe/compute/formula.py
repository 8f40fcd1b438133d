"""Trace a NumPy function of one variable into steps that a tile can fuse and a store can hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# A step is (operation, *operands). An operand is the number of an earlier step, but the last operand of "constant" and
# "lookup" is a place among the constants.
Step = tuple[Any, ...]


class Untraceable(TypeError):
    """The function did something that has no vector form here."""


class Symbol(NDArrayOperatorsMixin):
    """A stand-in for an array, which records what is done to it."""

    def __init__(self, operation: str, *operands: Any, data: Any = None) -> None:
        self.operation, self.data = operation, data
        self.operands = tuple(_symbol(operand) for operand in operands)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `x *= 2` needs no output array, as it rebinds x to the result.
        name = ufunc.__name__
        if method == "__call__" and not options:
            if name == "multiply":
                return _product(*map(_symbol, inputs))
            if name in _PRIMITIVES:
                return Symbol(name, *inputs)
            if name in _COMPOSITES:
                return _COMPOSITES[name](*inputs)
        raise Untraceable(name)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3:
            return Symbol("where", *args)
        if function is np.clip and len(args) == 3:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        raise Untraceable(function.__name__)

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise Untraceable("conversion to an array")

    def __bool__(self) -> bool:
        raise Untraceable("a Python branch")


def _symbol(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    if np.ndim(value) != 0:
        raise Untraceable("an array operand")
    return Symbol("constant", data=[float(value)])


def _product(a: Symbol, b: Symbol) -> Symbol:
    """Multiply, and merge constant factors, so that a bandwidth and a change of base cost the tile one product."""
    if b.operation == "constant":
        a, b = b, a
    if a.operation == "constant" and b.operation == "multiply" and b.operands[0].operation == "constant":
        return Symbol("multiply", a.data[0] * b.operands[0].data[0], b.operands[1])
    return Symbol("multiply", a, b)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Symbol) or exponent != int(exponent) or abs(exponent) > 32:
        return np.exp(exponent * np.log(base))
    product: Any = 1.0
    for _ in range(abs(int(exponent))):
        product = product * base
    return product if exponent >= 0 else 1 / product


def _logaddexp(a: Any, b: Any) -> Any:
    # With abs() in place of these branches, the derivative would be wrong at a == b.
    high, low = np.where(a < b, b, a), np.where(a < b, a, b)
    return high + np.log(1 + np.exp(low - high))


def lookup(table: np.ndarray, index: Any) -> Any:
    """Return table[index]. The indices are floats, which must be whole numbers within the table."""
    if isinstance(index, Symbol):
        return Symbol("lookup", index, data=table)
    index = np.asarray(index)
    return table[index.astype(np.intp)].astype(index.dtype)


_PRIMITIVES: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("add", "subtract", "multiply", "divide", "exp", "log", "sqrt", "floor", "maximum", "minimum")
} | {"less": lambda a, b: np.less(a, b) * np.float32(1), "where": np.where}

_OPERANDS = {name: getattr(function, "nin", 0) for name, function in _PRIMITIVES.items()}
_OPERANDS |= {"input": 0, "constant": 1, "less": 2, "where": 3}

_COMPOSITES: dict[str, Callable[..., Any]] = {
    "negative": lambda x: -1 * x,
    "positive": lambda x: x,
    "absolute": lambda x: np.maximum(x, -x),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "power": _power,
    "greater": lambda a, b: np.less(b, a),
    "less_equal": lambda a, b: 1 - np.less(b, a),
    "greater_equal": lambda a, b: 1 - np.less(a, b),
    "sign": lambda x: np.less(0, x) - np.less(x, 0),
    "exp2": lambda x: np.exp(x * math.log(2)),
    "expm1": lambda x: np.exp(x) - 1,
    "log1p": lambda x: np.log(1 + x),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "logaddexp": _logaddexp,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "tanh": lambda x: 1 - 2 / (np.exp(2 * x) + 1),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
}

# These give each primitive's derivative from its result r, its operands x and their derivatives dx.
_SLOPES: dict[str, Callable[..., Any]] = {
    "add": lambda r, x, dx: dx[0] + dx[1],
    "subtract": lambda r, x, dx: dx[0] - dx[1],
    "multiply": lambda r, x, dx: _times(dx[0], x[1]) + _times(dx[1], x[0]),
    "divide": lambda r, x, dx: (dx[0] - _times(dx[1], r)) / x[1],
    "exp": lambda r, x, dx: dx[0] * r,
    "log": lambda r, x, dx: dx[0] / x[0],
    "sqrt": lambda r, x, dx: 0.5 * dx[0] / r,
    "maximum": lambda r, x, dx: np.where(x[0] < x[1], dx[1], dx[0]),
    "minimum": lambda r, x, dx: np.where(x[0] < x[1], dx[0], dx[1]),
    "where": lambda r, x, dx: np.where(x[0], dx[1], dx[2]),
}


def _is_zero(value: Any) -> bool:
    return isinstance(value, float) and value == 0


def _times(slope: Any, value: Any) -> Any:
    return 0.0 if _is_zero(slope) else slope * value


@dataclass(frozen=True, eq=False)
class Formula:
    """A traced function. Compiled code depends on `steps` alone, so a new bandwidth compiles nothing."""

    steps: tuple[Step, ...]
    constants: np.ndarray

    @classmethod
    def trace(cls, function: Callable[[Any], Any]) -> Formula:
        steps: list[Step] = []
        constants: list[float] = []
        numbers: dict[int, int] = {}

        def visit(node: Symbol) -> int:
            if id(node) not in numbers:
                step = (node.operation, *map(visit, node.operands))
                if node.data is not None:
                    step += (len(constants),)
                    constants.extend(node.data)
                numbers[id(node)] = len(steps)
                steps.append(step)
            return numbers[id(node)]

        visit(_symbol(function(Symbol("input"))))
        return cls(tuple(steps), np.array([*constants, 0.0]))

    def __call__(self, x: Any) -> Any:
        return self._run(x, with_slope=False)[0]

    def slope(self, x: Any) -> Any:
        """Return the derivative at x, which is an array or a symbol."""
        return self._run(x, with_slope=True)[1]

    def _run(self, x: Any, with_slope: bool) -> tuple[Any, Any]:
        values: list[Any] = []
        slopes: list[Any] = []
        with np.errstate(all="ignore"):
            for operation, *operands in self.steps:
                slope: Any = 0.0
                if operation == "input":
                    value, slope = x, 1.0
                elif operation == "constant":
                    value = float(self.constants[operands[0]])
                elif operation == "lookup":
                    value = lookup(self.constants[operands[1] :], values[operands[0]])
                else:
                    inputs, inner = [values[i] for i in operands], [slopes[i] for i in operands]
                    value = _PRIMITIVES[operation](*inputs)
                    if with_slope and operation in _SLOPES and not all(map(_is_zero, inner)):
                        slope = _SLOPES[operation](value, inputs, inner)
                values.append(value)
                slopes.append(slope)
        if isinstance(x, Symbol):
            return values[-1], slopes[-1]
        return values[-1] + np.zeros(np.shape(x)), slopes[-1] + np.zeros(np.shape(x))

    def to_json(self) -> dict[str, Any]:
        return {"steps": [list(step) for step in self.steps], "constants": [repr(float(c)) for c in self.constants]}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Formula:
        """Read a record, and raise ValueError unless every step is one that `trace` could give.

        Lookups are refused, because nothing would keep their indices within the table.
        """
        steps, constants = tuple(map(tuple, record["steps"])), np.array([float(c) for c in record["constants"]])
        for number, (operation, *operands) in enumerate(steps):
            bound = len(constants) if operation == "constant" else number
            if len(operands) != _OPERANDS.get(operation) or not all(
                type(i) is int and 0 <= i < bound for i in operands
            ):
                raise ValueError(f"step {number} of the formula is malformed: {steps[number]}")
        if not steps:
            raise ValueError("the formula has no steps")
        return cls(steps, constants)
