"""Writes release-0.1.0.pickle, when run with that release: fitted estimators, queries, and the scores that it gave."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from dmrhbe import KernelDensity

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    points, queries = rng.normal(size=(20, 2)), rng.normal(size=(5, 2))
    models = [
        KernelDensity(bandwidth="scott", rtol=0).fit(pd.DataFrame(points, columns=["a", "b"])),
        KernelDensity(bandwidth=0.7, kernel="student_t", rtol=0).fit(points, sample_weight=rng.random(20)),
    ]
    scored = [
        (model, model.score_samples(queries), model.leave_one_out_scores(), model.sample(3, 0)) for model in models
    ]
    Path(__file__).with_name("release-0.1.0.pickle").write_bytes(pickle.dumps((queries, scored, KernelDensity(atol=1))))
