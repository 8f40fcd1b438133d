"""A traced function gives the function's values and slopes, in NumPy and as vector code."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dmrhbe.compute.formula import Formula, Untraceable, lookup
from dmrhbe.compute.jit import tile
from dmrhbe.compute.vectors import FLOAT, Code, evaluate

FUNCTIONS = {
    "arithmetic": lambda x: (3 - x) * 2 * 0.7 / (x * x + 1) + (-x) ** 3 + np.reciprocal(x + 9),
    "powers": lambda x: (x + 4) ** -2 + (x + 4) ** 0.3 + 2**x + np.square(x) + np.sqrt(x + 5),
    "exponentials": lambda x: np.exp(x) + np.exp2(x) + np.expm1(x) + np.cosh(x) + np.tanh(x),
    "logarithms": lambda x: np.log(x + 4) + np.log2(x + 5) + np.log10(x + 6) + np.log1p(x + 3) + np.logaddexp(0, x),
    "kinks": lambda x: abs(x) + np.maximum(x, 1) + np.minimum(x, -1) + np.clip(x, -2, 2) + np.hypot(x, 2),
    "steps": lambda x: np.where(x > 1, x, 2 * x) + np.where(x <= -1, 1, 0) + (x >= 2) * x + np.sign(x) + np.floor(x),
    "table": lambda x: lookup(np.arange(9.0) ** 2, np.floor(x + 4)) * x,
}
X = np.linspace(-2.9871, 2.98, 64)  # on no kink


@tile
def apply(size, steps):
    code = Code(3)
    constants, x, out = (code.memory(word, FLOAT[size]) for word in code.words)
    out.store(0, evaluate(steps, constants, x.load(0, 16)))
    return code.finish()


def as_vector_code(function, x):
    formula, rows = Formula.trace(function), np.resize(x, (-(-len(x) // 16), 16))
    constants, call = formula.constants.astype(x.dtype), ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)
    for row in rows:
        call(apply(x.itemsize, formula.steps))(constants.ctypes.data, row.ctypes.data, row.ctypes.data)
    return rows.ravel()[: len(x)]


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_values_and_slopes(function):
    formula = Formula.trace(function)
    assert_allclose(formula(X), function(X), atol=1e-13)
    assert_allclose(formula.slope(X), (function(X + 1e-6) - function(X - 1e-6)) / 2e-6, atol=1e-7)
    assert_allclose(as_vector_code(function, X), function(X), atol=1e-12)
    assert_allclose(as_vector_code(function, X.astype(np.float32)), function(X), atol=3e-5)


@pytest.mark.parametrize(("dtype", "reach", "rtol"), [("f4", 85, 1e-5), ("f8", 700, 2e-13)])
def test_exp_and_log_over_their_whole_range(dtype, reach, rtol):
    x = np.linspace(-reach, reach, 2000, dtype=dtype)
    assert_allclose(as_vector_code(np.exp, x), np.exp(x.astype(float)), rtol=rtol)
    assert_allclose(as_vector_code(np.log, np.exp(x)), x, rtol=rtol)
    special = np.array([0, 1, np.inf, -np.inf, np.nan, -1, 1e4, -1e4], dtype)
    for function in np.exp, np.log:
        with np.errstate(all="ignore"):
            assert_allclose(as_vector_code(function, special), function(special), rtol=rtol)


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"table"}))
def test_a_record_gives_the_formula_back(name):
    assert_allclose(Formula.from_json(Formula.trace(FUNCTIONS[name]).to_json())(X), FUNCTIONS[name](X), atol=1e-13)


def test_constants_merge_and_leave_the_steps_alone():
    first, second = (Formula.trace(lambda x, c=c: -0.5 * (x * c) * 3) for c in (1.0, 7.0))
    assert first.steps == second.steps
    assert [step[0] for step in first.steps] == ["constant", "input", "multiply"]


@pytest.mark.parametrize("function", [np.sin, np.cumsum, np.asarray, lambda x: x if x > 0 else 0, lambda x: x + X])
def test_what_has_no_vector_form_is_refused(function):
    with pytest.raises(Untraceable):
        Formula.trace(function)


@pytest.mark.parametrize(
    "steps",
    [
        [["system", 0]],
        [],
        [["input"], ["lookup", 0, 0]],
        [["input"], ["add", 0]],
        [["input"], ["exp", 1]],
        [["constant", 9]],
        [["constant", -1]],
    ],
)
def test_a_malformed_record_is_refused(steps):
    with pytest.raises(ValueError, match="formula"):
        Formula.from_json({"steps": steps, "constants": ["1.0"]})
