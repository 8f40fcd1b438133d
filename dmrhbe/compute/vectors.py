"""Write LLVM vector code with Python operators. Python loops unroll; `Code.loop` runs at run time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from dmrhbe.compute.formula import Step

Module = ir.Module
I8, I16, I32, I64 = map(ir.IntType, (8, 16, 32, 64))
FLOAT = {4: ir.FloatType(), 8: ir.DoubleType()}  # by size in bytes
_SUFFIX = {"float": "f32", "double": "f64"}


class Value:
    """A scalar or vector, of floats or integers."""

    def __init__(self, code: Code, value: Any) -> None:
        self.code, self.ir = code, value
        self.lanes = getattr(value.type, "count", 0)
        self.element = value.type.element if self.lanes else value.type
        self.is_float = not isinstance(self.element, ir.IntType)

    def like(self, other: Any) -> Value:
        if not isinstance(other, Value):
            other = self.code.constant(other, self.element, self.lanes)
        return other.splat(self.lanes) if self.lanes and not other.lanes else other

    def _binary(self, other: Any, floats: str, integers: str) -> Value:
        other = self.like(other)
        if self.is_float:
            return Value(self.code, getattr(self.code.builder, floats)(self.ir, other.ir, flags=["contract"]))
        return Value(self.code, getattr(self.code.builder, integers)(self.ir, other.ir))

    def __add__(self, other: Any) -> Value:
        return self._binary(other, "fadd", "add")

    __radd__ = __add__

    def __sub__(self, other: Any) -> Value:
        return self._binary(other, "fsub", "sub")

    def __mul__(self, other: Any) -> Value:
        return self._binary(other, "fmul", "mul")

    def __truediv__(self, other: Any) -> Value:
        return self._binary(other, "fdiv", "sdiv")

    def __and__(self, other: Any) -> Value:
        return self._binary(other, "", "and_")

    def __or__(self, other: Any) -> Value:
        return self._binary(other, "", "or_")

    def __xor__(self, other: Any) -> Value:
        return self._binary(other, "", "xor")

    def __lshift__(self, other: Any) -> Value:
        return self._binary(other, "", "shl")

    def __rshift__(self, other: Any) -> Value:
        return self._binary(other, "", "ashr")

    def compare(self, relation: str, other: Any) -> Value:
        builder = self.code.builder
        test = builder.fcmp_ordered if self.is_float else builder.icmp_signed
        return Value(self.code, test(relation, self.ir, self.like(other).ir))

    def __lt__(self, other: Any) -> Value:
        return self.compare("<", other)

    def __gt__(self, other: Any) -> Value:
        return self.compare(">", other)

    def unless(self, condition: Value, other: Any) -> Value:
        """This value, but `other` where the condition holds."""
        return Value(self.code, self.code.builder.select(condition.ir, self.like(other).ir, self.ir))

    def maximum(self, other: Any) -> Value:
        """Keeps a NaN of this value, and ignores one of `other`."""
        return self.unless(self.like(other) > self, other)

    def minimum(self, other: Any) -> Value:
        return self.unless(self.like(other) < self, other)

    def convert(self, how: str, element: Any) -> Value:
        kind = ir.VectorType(element, self.lanes) if self.lanes else element
        return Value(self.code, getattr(self.code.builder, how)(self.ir, kind))

    def to_float(self, element: Any) -> Value:
        return self.convert("fpext" if element == FLOAT[8] else "fptrunc", element)

    def apply(self, name: str) -> Value:
        """An LLVM intrinsic of one float vector, such as sqrt."""
        return self.code.call(f"llvm.{name}.v{self.lanes}{_SUFFIX[str(self.element)]}", self.ir.type, self)

    def shuffle(self, other: Value, picks: Sequence[int]) -> Value:
        mask = ir.Constant(ir.VectorType(I32, len(picks)), list(picks))
        return Value(self.code, self.code.builder.shuffle_vector(self.ir, other.ir, mask))

    def viewed(self, element: Any, lanes: int) -> Value:
        """The same bits, as another vector."""
        return Value(self.code, self.code.builder.bitcast(self.ir, ir.VectorType(element, lanes)))

    def splat(self, lanes: int) -> Value:
        empty = ir.Constant(ir.VectorType(self.element, lanes), ir.Undefined)
        first = Value(self.code, self.code.builder.insert_element(empty, self.ir, I32(0)))
        return first.shuffle(first, [0] * lanes)

    def split(self, lanes: int) -> list[Value]:
        return [self.shuffle(self, range(first, first + lanes)) for first in range(0, self.lanes, lanes)]

    def lane(self, index: int) -> Value:
        return Value(self.code, self.code.builder.extract_element(self.ir, I32(index)))

    def bits(self) -> Value:
        """Return the lanes of a comparison as the bits of one integer."""
        return Value(self.code, self.code.builder.bitcast(self.ir, ir.IntType(self.lanes)))

    def any(self) -> Value:
        return self.bits().compare("!=", 0)


class Memory:
    """An array of `element` that starts at an address."""

    def __init__(self, code: Code, pointer: Any, element: Any) -> None:
        self.code, self.pointer, self.element = code, pointer, element

    def __add__(self, offset: Value | int) -> Memory:
        if not isinstance(offset, Value):
            offset = self.code.constant(offset, I64)
        return Memory(self.code, self.code.builder.gep(self.pointer, [offset.ir]), self.element)

    def of(self, element: Any, offset: Value | int = 0) -> Memory:
        """What lies at this offset, as another type."""
        return Memory(self.code, self.code.builder.bitcast((self + offset).pointer, element.as_pointer()), element)

    def prefetch(self) -> None:
        flags = (self.code.constant(flag, I32) for flag in (0, 3, 1))  # to read, to keep, data
        self.code.call("llvm.prefetch.p0", ir.VoidType(), Value(self.code, self.of(I32).pointer), *flags)

    def _at(self, offset: Value | int, lanes: int) -> Any:
        kind = ir.VectorType(self.element, lanes) if lanes else self.element
        return self.code.builder.bitcast((self + offset).pointer, kind.as_pointer())

    def load(self, offset: Value | int = 0, lanes: int = 0) -> Value:
        return Value(self.code, self.code.builder.load(self._at(offset, lanes), align=2 if self.element == I16 else 4))

    def index(self, offset: Value | int) -> Value:
        """An int32 entry, widened for address arithmetic."""
        return self.load(offset).convert("sext", I64)

    def load_masked(self, offset: Value | int, mask: Value) -> Value:
        """Zero in the other lanes, whose memory is not touched."""
        zero = self.code.constant(0, self.element, mask.lanes)
        name = f"llvm.masked.load.v{mask.lanes}{_SUFFIX[str(self.element)]}.p0"
        where = Value(self.code, self._at(offset, mask.lanes))
        return self.code.call(name, zero.ir.type, where, self.code.constant(4, I32), mask, zero)

    def gather(self, offsets: Value) -> Value:
        result = self.code.constant(0, self.element, offsets.lanes).ir
        for lane in range(offsets.lanes):
            result = self.code.builder.insert_element(result, self.load(offsets.lane(lane)).ir, I32(lane))
        return Value(self.code, result)

    def store(self, offset: Value | int, value: Value) -> None:
        self.code.builder.store(value.ir, self._at(offset, value.lanes), align=1 if self.element in (I8, I16) else 4)


class Code:
    """A function "tile" of 64-bit words, each a count or an address."""

    def __init__(self, words: int) -> None:
        self.module = ir.Module()
        self.function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [I64] * words), "tile")
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.words = [Value(self, word) for word in self.function.args]

    def finish(self) -> ir.Module:
        self.builder.ret_void()
        return self.module

    def memory(self, address: Value, element: Any) -> Memory:
        return Memory(self, self.builder.inttoptr(address.ir, element.as_pointer()), element)

    def scratch(self, element: Any, count: int) -> Memory:
        """Stack space. Ask for it before any loop."""
        slot = self.builder.alloca(element, I32(count))
        slot.align = 64
        return Memory(self, slot, element)

    def constant(self, number: Any, element: Any, lanes: int = 0) -> Value:
        cast = int if isinstance(element, ir.IntType) else float
        if not lanes:
            return Value(self, ir.Constant(element, cast(number)))
        numbers = [cast(each) for each in np.broadcast_to(number, lanes)]
        return Value(self, ir.Constant(ir.VectorType(element, lanes), numbers))

    def call(self, name: str, result: Any, *arguments: Value) -> Value:
        function = self.module.globals.get(name)
        if function is None:
            function = ir.Function(self.module, ir.FunctionType(result, [a.ir.type for a in arguments]), name)
        return Value(self, self.builder.call(function, [argument.ir for argument in arguments]))

    @contextmanager
    def loop(self, stop: Value, step: Value | int = 1, carried: list[Value] | None = None) -> Iterator[Value]:
        """for i in range(0, stop, step), with stop > 0. The body replaces the entries of `carried`."""
        builder, carried = self.builder, carried if carried is not None else []
        before, body = builder.block, self.function.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        first = [self.constant(0, I64), *carried]
        phis = [builder.phi(value.ir.type) for value in first]
        counter, *carried[:] = (Value(self, phi) for phi in phis)
        yield counter
        following = [counter + step, *carried]
        for phi, start, end in zip(phis, first, following, strict=True):
            phi.add_incoming(start.ir, before)
            phi.add_incoming(end.ir, builder.block)
        after = self.function.append_basic_block()
        builder.cbranch((following[0] < stop).ir, body, after)
        builder.position_at_end(after)


def _filled(vectors: Sequence[Value]) -> list[Value]:
    """With the last repeated up to a power of two. LLVM drops what goes unused."""
    return [*vectors, *[vectors[-1]] * ((1 << (len(vectors) - 1).bit_length()) - len(vectors))]


def join(vectors: Sequence[Value]) -> Value:
    level = _filled(vectors)
    while len(level) > 1:
        level = [a.shuffle(b, range(2 * a.lanes)) for a, b in zip(level[::2], level[1::2], strict=True)]
    return level[0]


def abreast(function: Callable[[Value], Value], vectors: Sequence[Value], count: int) -> list[Value]:
    """The function of each vector, `count` at a time in lockstep, so that no step waits for the one before."""
    groups = [vectors[first : first + count] for first in range(0, len(vectors), count)]
    return [x for group in groups for x in function(join(group)).split(vectors[0].lanes)[: len(group)]]


def fold(vectors: Sequence[Value], combine: Callable[[Value, Value], Value]) -> Value:
    """Reduce each vector over its lanes, all at once: lane i of the result belongs to vectors[i]."""
    level = _filled(vectors)
    width = level[0].lanes  # lanes that each input still spans
    while width > 1:
        lanes, half = level[0].lanes, width // 2
        pairs = list(zip(level[::2], level[1::2], strict=True)) if len(level) > 1 else [(level[0], level[0])]
        low = [i for i in range(2 * lanes if len(level) > 1 else lanes) if i % width < half]
        level = [combine(a.shuffle(b, low), a.shuffle(b, [i + half for i in low])) for a, b in pairs]
        width = half
    return join(level)


def pair_products(a: Value, b: Value) -> Value:
    """Of int32 lanes that each hold two int16: the sum of both products. One instruction on x86."""
    wide_a, wide_b = (x.viewed(I16, 2 * x.lanes).convert("sext", I32) for x in (a, b))
    both = wide_a * wide_b
    return both.shuffle(both, range(0, both.lanes, 2)) + both.shuffle(both, range(1, both.lanes, 2))


def transpose(rows: Sequence[Value]) -> list[Value]:
    """Of a square of vectors."""
    level, lanes = list(rows), len(rows)
    half = lanes // 2
    picks = [i // 2 + lanes * (i % 2) for i in range(lanes)]
    for _ in range(lanes.bit_length() - 1):
        level = [
            level[i].shuffle(level[i + half], [pick + side * half for pick in picks])
            for i in range(half)
            for side in (0, 1)
        ]
    return level


def _layout(x: Value) -> tuple[Any, int, int]:
    """The integer of the float's width, its mantissa bits and its exponent bias."""
    return (I32, 23, 127) if x.element == FLOAT[4] else (I64, 52, 1023)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def exp2(x: Value) -> Value:
    """2**x to rounding, for x within the exponent's range."""
    integer, mantissa, _ = _layout(x)
    degree = 5 if mantissa == 23 else 11
    nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree) / 2 + 1e-3
    series = np.polynomial.polynomial.polyfit(nodes, np.expm1(nodes * math.log(2)) / nodes, degree - 1)
    # Adding 1.5 * 2**mantissa rounds to a whole number and leaves it in the low bits.
    rounded = x + 1.5 * 2.0**mantissa
    fraction = _polynomial(x - (rounded - 1.5 * 2.0**mantissa), [1.0, *series])
    bits = fraction.convert("bitcast", integer) + (rounded.convert("bitcast", integer) << mantissa)
    return bits.convert("bitcast", x.element)


def rough_exp2(x: Value) -> Value:
    """From 2**x to 7% more, by writing a float32 x into the exponent. It stops at 2**-40."""
    return (x.like(-40).maximum(x) * 2**23 + 127 * 2**23).convert("fptosi", I32).convert("bitcast", FLOAT[4])


def rough_log2(x: Value) -> Value:
    """From log2 x to 0.09 less, by reading a positive float32 as an integer. At 0 it is −127."""
    return x.convert("bitcast", I32).convert("sitofp", FLOAT[4]) * 2.0**-23 - 127


def exp(x: Value) -> Value:
    bias, power = _layout(x)[2], x * (1 / math.log(2))
    result = exp2(power).unless(power < 2 - bias, 0).unless(power > bias, math.inf)
    return result.unless(power.compare("==", power).compare("==", 0), math.nan)


def log(x: Value) -> Value:
    integer, mantissa, _ = _layout(x)
    bits = x.convert("bitcast", integer)
    exponent = (bits - x.like(math.sqrt(0.5)).convert("bitcast", integer)) >> mantissa
    near_one = (bits - (exponent << mantissa)).convert("bitcast", x.element)
    ratio = (near_one - 1) / (near_one + 1)
    series = _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(4 if mantissa == 23 else 10)])
    result = series * ratio + exponent.convert("trunc", I32).convert("sitofp", x.element) * math.log(2)
    special = x.unless(x < 0, math.nan).unless(x.compare("==", 0), -math.inf)
    return special.unless((x > 0) & (x < math.inf), result)


_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": Value.__add__,
    "subtract": Value.__sub__,
    "multiply": Value.__mul__,
    "divide": Value.__truediv__,
    "maximum": Value.maximum,
    "minimum": Value.minimum,
    "exp": exp,
    "log": log,
    "sqrt": lambda x: x.apply("sqrt"),
    "floor": lambda x: x.apply("floor"),
    "less": lambda a, b: a.like(0).unless(a < b, 1),
    "where": lambda condition, a, b: a.unless(condition.compare("==", 0), b),
}


def evaluate(steps: Sequence[Step], constants: Memory, x: Value) -> Value:
    """Emit a traced formula."""
    values: list[Value] = []
    for operation, *operands in steps:
        if operation == "input":
            values.append(x)
        elif operation == "constant":
            values.append(constants.load(operands[0]).splat(x.lanes))
        elif operation == "lookup":
            values.append((constants + operands[1]).gather(values[operands[0]].convert("fptosi", I32)))
        else:
            values.append(_OPERATIONS[operation](*(values[i] for i in operands)))
    return values[-1]
