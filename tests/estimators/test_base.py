"""How every estimator takes its input, and what a pickle keeps."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from dmrhbe import InputError, KernelDensity

X = np.random.default_rng(0).normal(size=(60, 2)) * [1, 5]
DAYS = np.datetime64("2024-01-01") + np.arange(120).reshape(60, 2)


def masked(array):
    return np.ma.masked_array(array, np.arange(array.size).reshape(array.shape) == array.size // 2)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_the_pickles_of_the_first_release_open_and_score():
    queries, scored, unfitted = pickle.loads(Path(__file__).with_name("release-0.1.0.pickle").read_bytes())
    for model, scores, left_out, samples in scored:
        assert model.score_samples(queries) == pytest.approx(scores, abs=1e-12)
        assert model.leave_one_out_scores() == pytest.approx(left_out, abs=1e-12)
        assert model.sample(3, 0) == pytest.approx(samples)
        assert model.index_.shape == (20, 2)
        assert pickle.loads(pickle.dumps(model)).score_samples(queries) == pytest.approx(scores, abs=1e-12)
    swapped = pd.DataFrame(queries, columns=["a", "b"])[["b", "a"]]
    assert scored[0][0].score_samples(swapped) == pytest.approx(scored[0][1], abs=1e-12)
    assert clone(unfitted).fit(X).get_params()["atol"] == 1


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
