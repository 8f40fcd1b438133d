"""How every estimator takes its input."""

import numpy as np
import pandas as pd
import pytest

from dmrhbe import InputError, KernelDensity

X = np.random.default_rng(0).normal(size=(60, 2)) * [1, 5]
DAYS = np.datetime64("2024-01-01") + np.arange(120).reshape(60, 2)


def masked(array):
    return np.ma.masked_array(array, np.arange(array.size).reshape(array.shape) == array.size // 2)


@pytest.mark.parametrize(
    "use",
    [
        lambda: KernelDensity().fit(masked(X)),
        lambda: KernelDensity().fit(masked(X.astype(object))),
        lambda: KernelDensity().fit(X).score_samples(masked(X)),
        lambda: KernelDensity().fit(X, sample_weight=masked(np.ones(60))),
        lambda: KernelDensity().fit(X, scales=masked(np.ones(60))),
    ],
    ids=["points", "objects", "queries", "weights", "scales"],
)
def test_a_masked_cell_is_refused(use):
    with pytest.raises(InputError, match="masked value in row 30"):
        use()


@pytest.mark.parametrize(
    "dates", [DAYS, DAYS - DAYS[0, 0], pd.DataFrame(DAYS), DAYS.tolist(), DAYS.astype(object)], ids=type
)
def test_dates_are_not_read_as_counts_of_their_unit(dates):
    with pytest.raises(InputError):
        KernelDensity().fit(dates)
    with pytest.raises(InputError):
        KernelDensity().fit(X).score_samples(dates)


def test_objects_are_taken_only_if_they_are_numbers():
    assert (KernelDensity().fit(X.astype(object)).score_samples(X) == KernelDensity().fit(X).score_samples(X)).all()
    cells = X.astype(object)
    cells[3, 1] = DAYS[0, 0]
    with pytest.raises(InputError):
        KernelDensity().fit(cells)


def test_one_dimension_is_refused_as_scikit_learn_does():
    with pytest.raises(InputError, match="Reshape your data"):
        KernelDensity().fit(X[:, 0])
