"""How version 0.1.0 wrote the pickles beside this file, each with the numbers that it gave. Never rewrite them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import dmrhbe
from dmrhbe import KernelDensity, kernels


def estimators():
    rng = np.random.default_rng(0)
    points, queries = rng.normal(size=(20, 2)), rng.normal(size=(5, 2))
    models = [
        KernelDensity(bandwidth="scott", rtol=0).fit(pd.DataFrame(points, columns=["a", "b"])),
        KernelDensity(bandwidth=0.7, kernel="student_t", rtol=0).fit(points, sample_weight=rng.random(20)),
    ]
    scored = [
        (model, model.score_samples(queries), model.leave_one_out_scores(), model.sample(3, 0)) for model in models
    ]
    return queries, scored, KernelDensity(atol=1)


def every_kernel():
    points = np.random.default_rng(0).uniform(-1, 1, size=(20, 2))
    radial = ("Gaussian", "Exponential", "Tophat", "Epanechnikov", "Linear", "Cosine")
    every = [getattr(kernels, name)(0.9) for name in radial]
    every += [kernels.StudentT([0.5, 2], 3), kernels.ExpDot(2), kernels.Logistic(3), kernels.InversePolynomial(4, 2)]
    # A loaded index has its function as traced steps.
    every += [kernels.LogConvex(np.cosh), kernels.from_json(kernels.LogConvex(lambda s: s**2).to_json())]
    return points, [(kernel, dmrhbe.build(points, kernel).query(points, rtol=0).value) for kernel in every]


def estimates():
    points = np.random.default_rng(0).normal(size=(300, 2))
    index = dmrhbe.build(points, kernels.Gaussian(0.5))
    return points, index.all_pairs(leave_one_out=True, method="cells"), index.gradient(points[:5], rtol=0)


if __name__ == "__main__":
    for name, contents in {"estimators": estimators, "kernels": every_kernel, "estimates": estimates}.items():
        if not (path := Path(__file__).with_name(f"{name}.pickle")).exists():
            path.write_bytes(pickle.dumps(contents()))
