"""Compile for this host: Numba for the loops around a tile, and Numba's LLVM directly for the tile."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import llvmlite.binding as llvm
from llvmlite import ir
from numba import config, extending, njit, types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from dmrhbe.compute.cache import FunctionCache, store, stored

Function = TypeVar("Function", bound=Callable[..., Any])
intrinsic: Callable[..., Any] = extending.intrinsic  # whose own annotation counts the typer among a call's arguments


# Sums may be reordered to vectorise, but infinities carry meaning here.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Function, **options: Any) -> Function:
    """Compile with the GIL released, and cache on disk where some folder is writable."""
    dispatcher = njit(**_OPTIONS, **options)(function)
    dispatcher._cache = FunctionCache(function)
    return cast(Function, dispatcher)


def borrowing(function: Function) -> Function:
    """As `compiled`, for a function that makes no array. It counts no references, so passing arrays on is free."""
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a step of a `borrowing` function into its caller."""
    options: dict[str, Any] = _OPTIONS | {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, njit(**options)(function))


@intrinsic
def invoke(typer: Any, entry: Any, arguments: Any) -> Any:
    """In Numba code, call a tile with a tuple of arrays (as pointers) and integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, words = ir.IntType(64), []
        for kind, value in zip(signature.args[1], cgutils.unpack_tuple(builder, args[1]), strict=True):
            if isinstance(kind, types.Array):
                words.append(builder.ptrtoint(context.make_array(kind)(context, builder, value).data, word))
            else:
                words.append(context.cast(builder, value, kind, types.int64))
        prototype = ir.FunctionType(ir.VoidType(), [word] * len(words))
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), words)

    return types.void(types.int64, arguments), emit


@intrinsic
def address(typer: Any, array: Any, offset: Any) -> Any:
    """In Numba code, where a C-contiguous array's entry lies. Cheaper than a slice, which counts references."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.ptrtoint(builder.gep(data, [args[1]]), ir.IntType(64))

    return types.int64(array, types.int64), emit


@intrinsic
def prefetch(typer: Any, where: Any) -> Any:
    """In Numba code, start to bring the line at an address into the cache. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, flag = builder.inttoptr(args[0], cgutils.voidptr_t), ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [pointer, flag(0), flag(3), flag(1)])  # to read, to keep, data

    return types.void(types.int64), emit


@intrinsic
def lowest_bit(typer: Any, word: Any) -> Any:
    """In Numba code, return the place of the lowest bit that is set in a word, which must have one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), emit


class Host(NamedTuple):
    cpu: str
    features: str
    vector_bytes: int
    registers: int


@functools.cache
def host() -> Host:
    """This CPU, or the one named by NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    name, features = (getattr(config, setting) for setting in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    cpu, flags = name or llvm.get_host_cpu_name(), features.split(",")
    if "+avx512f" in flags:
        return Host(cpu, features, 64, 32)
    if "+avx" in flags:
        return Host(cpu, features, 32, 16)
    return Host(cpu, features, 16, 32 if llvm.get_process_triple().startswith(("aarch64", "arm64")) else 16)


_engines: list[Any] = []  # They own the machine code.
_lock = threading.RLock()


def tile(generate: Callable[..., ir.Module]) -> Callable[..., int]:
    """Turn a generator of a module with a function "tile" into a source of its address, cached on disk too."""

    @functools.cache
    def build(*shape: Any) -> int:
        name, key = f"{generate.__module__}.{generate.__qualname__}", (shape, host())
        with global_compiler_lock:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(cpu=host().cpu, features=host().features, opt=2, jit=True)
            if not (found := stored(name, key)):
                parsed = llvm.parse_assembly(str(generate(*shape)))
                parsed.verify()
                found = [machine.emit_object(parsed)]
                if name.startswith("dmrhbe."):  # The cache knows only when our own source has changed.
                    store(name, key, found[0])
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            engine.add_object_file(llvm.ObjectFileRef.from_data(found[0]))
            engine.finalize_object()
            _engines.append((engine, found[0]))
            return int(engine.get_function_address("tile"))

    @functools.wraps(generate)
    def once(*shape: Any) -> int:
        with _lock:
            return build(*shape)

    return cast(Callable[..., int], once)
