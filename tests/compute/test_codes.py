"""The products of 8-bit codes, on every target that this CPU can run."""

import ctypes
import re

import llvmlite.binding as llvm
import numpy as np
import pytest

from dmrhbe.compute import codes, jit
from dmrhbe.compute.jit import Host
from dmrhbe.compute.vectors import FLOAT, I32, Code

AVX2, AVX512 = "+avx,+avx2,+fma", "+avx,+avx2,+fma,+avx512f,+avx512vl,+avx512dq"
TARGETS = {
    "plain": Host("x86-64", "+sse2", 16, 16),
    "avx2": Host("x86-64", AVX2, 32, 16),
    "avx-vnni": Host("x86-64", f"{AVX2},+avxvnni", 32, 16),
    "avx512f": Host("x86-64", AVX512, 64, 32),
    "avx512bw": Host("x86-64", f"{AVX512},+avx512bw", 64, 32),
    "avx512-vnni": Host("x86-64", f"{AVX512},+avx512bw,+avx512vnni", 64, 32),
    "sdot": Host("generic", "+neon,+dotprod", 16, 32),
}


def products_tile(count):
    """tile(words, panel, rows, out)"""
    code = Code(4)
    words, (panel, rows) = code.words[0], (code.memory(word, FLOAT[4]) for word in code.words[1:3])
    for i, found in enumerate(codes.products(panel, 16, words, [rows + (words + 2) * i for i in range(count)])):
        code.memory(code.words[3], I32).store(16 * i, found)
    return code.finish()


@pytest.mark.parametrize("d", [1, 37, 384, 8192])
@pytest.mark.parametrize("name", TARGETS)
def test_products_are_numpys_also_at_the_largest_codes(name, d, monkeypatch):
    target = TARGETS[name]
    if not set(target.features.split(",")) <= set(jit.host().features.split(",")):
        pytest.skip(f"this CPU cannot run {name}")
    for module in codes, jit:
        monkeypatch.setattr(module, "host", lambda: target)
    (_, limit, offset, _), count, words = codes.arithmetic_of(target), codes.queries_per_tile(16), codes.words_of(d)
    rng = np.random.default_rng(d)
    x, y = (np.pad(rng.integers(-limit, limit + 1, (n, d)), ((0, 0), (0, 4 * words - d))) for n in (16, count))
    x[0, :d], x[1, :d], y[0, :d], y[-1, :d] = limit, -limit, limit, -limit
    panel = np.ascontiguousarray((x + offset).astype(np.uint8).view(np.int32).T)
    tails = np.c_[np.zeros(count), y.sum(axis=1)].astype(np.int32)
    rows, out = np.c_[y.astype(np.int8).view(np.int32), tails], np.zeros((count, 16), np.int32)
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)(jit.tile(products_tile)(count))
    function(words, panel.ctypes.data, rows.ctypes.data, out.ctypes.data)
    np.testing.assert_array_equal(out, y @ x.T)


def test_arm_takes_its_dot_product(monkeypatch):
    target = TARGETS["sdot"]
    monkeypatch.setattr(codes, "host", lambda: target)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("aarch64-linux-gnu").create_target_machine(features=target.features, opt=2)
    count = codes.queries_per_tile(16)
    assembly = machine.emit_assembly(llvm.parse_assembly(str(products_tile(count))))
    assert len(re.findall(r"\bsdot\b", assembly)) == 2 * 4 * count
