"""The tiles on other CPUs than this one: run where this one can, and read as assembly where it cannot."""

import os
import re
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest

from dmrhbe import kernels
from dmrhbe.compute import jit, tally, tiles
from dmrhbe.kernels.summand import summand_of

X86, ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
# The triple, the CPU, and an instruction that multiplies vectors of float32.
TARGETS = {
    "sse": (X86, jit.Host("x86-64", "+sse2", 16, 16), r"mulps"),
    "avx2": (X86, jit.Host("haswell", "+avx,+avx2,+fma", 32, 16), r"vfmadd\w+ps.*ymm"),
    "avx512": (X86, jit.Host("skylake-avx512", "+avx,+avx2,+fma,+avx512f", 64, 32), r"vfmadd\w+ps.*zmm"),
    "neon": (ARM, jit.Host("neoverse-n1", "+neon", 16, 32), r"fmla.*\.4s"),
}


def assembly(target, generator, *shape):
    triple, host, _ = TARGETS[target]
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu=host.cpu, features=host.features, opt=2)
    except RuntimeError:
        pytest.skip(f"this build of llvmlite cannot compile for {triple}")
    return machine.emit_assembly(llvm.parse_assembly(str(generator.__wrapped__(*shape))))


@pytest.mark.parametrize("form", [tiles.EXPANDED, tiles.DIFFERENCES])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("target", ["avx2", "avx512", "neon"])
def test_the_running_products_stay_in_registers(target, dense, form, monkeypatch):
    for module in tiles, tally:
        monkeypatch.setattr(module, "host", lambda: TARGETS[target][1])
    width, term = tiles.wide(4) if dense else tiles.BLOCK, summand_of(kernels.Gaussian(1), np.ones(1), 0).term.steps
    together = tiles.queries_per_tile(4, width)
    text = assembly(target, tally.sweep, 4, 4, width, together, dense, form, term, None, False, False, False, dense)
    (loop,) = (block for block in re.split(r"\n\.LBB\w+:", text) if re.search("prefetch|prfm", block))
    loop = re.split(r"\n\s+(?:j\w+|b\.\w+)\s", loop)[0]
    assert len(re.findall(TARGETS[target][2], loop)) == together * width * 4 // TARGETS[target][1].vector_bytes
    assert not re.search(r"mm\d.*\(%r[sb]p\)|\(%r[sb]p\).*mm\d|\sq\d+,.*\[(sp|x29)", loop)


@pytest.mark.parametrize("target", ["sse", "avx2"])
def test_sums_are_right_in_narrower_vectors(target, tmp_path):
    host = TARGETS[target][1]
    if not set(host.features.split(",")) <= set(jit.host().features.split(",")):
        pytest.skip(f"this CPU cannot run {target}")
    if host.vector_bytes == jit.host().vector_bytes:
        pytest.skip("all other tests run in these vectors")
    settings = {"NUMBA_CPU_NAME": host.cpu, "NUMBA_CPU_FEATURES": host.features, "NUMBA_CACHE_DIR": str(tmp_path)}
    chosen = "(Gaussian and (weighted or gradients)) or (rising and 0.001) or (boundless and Gaussian) or codes_stay"
    program = (
        f"import sys, pytest; from dmrhbe.compute.jit import host; assert host().vector_bytes == {host.vector_bytes};"
        f"sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', *sys.argv[1:], '-k', {chosen!r}]))"
    )
    tests = [Path(__file__).parents[1] / name for name in ("summation/test_evaluate.py", "methods/cells/test_walk.py")]
    done = subprocess.run(
        [sys.executable, "-c", program, *tests], env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
