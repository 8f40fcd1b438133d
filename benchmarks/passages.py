"""Sentence embeddings with near duplicates: every method, and faiss with uniform sampling, on overlapping passages.

The text is Python's language reference, and the model is all-MiniLM-L6-v2, quantised, from Hugging Face.
DMRHBE_DATA may name a folder in which to keep the embeddings, which take some minutes.
"""

import math
import os
import re
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from types import SimpleNamespace

import numpy as np
from harness import exact, judge, parts_of, timed

import dmrhbe

MODEL, WORDS, PIECE = "Xenova/all-MiniLM-L6-v2", 16, 4000
METHODS = ["caps", "cells", "exact", "auto", "faiss"]
FAISS = [(2, 100, 1000), (4, 100, 2000), (8, 300, 2000), (16, 300, 4000), (32, 500, 6000)]
RTOL, CHECKED = 0.1, 3000


def embedded(first):
    """Unit vectors for PIECE passages from this one on. Each starts one word after the last."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    words = re.findall(r"[A-Za-z]+", " ".join(topics[name] for name in sorted(topics)))
    passages = [" ".join(words[i : i + WORDS]) for i in range(first, first + PIECE)]
    tokenizer, settings = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")), onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model_quantized.onnx"), settings)
    tokens = [each.ids[: sum(each.attention_mask)] for each in map(tokenizer.encode, passages)]
    rows, lengths = np.empty((PIECE, 384), np.float32), np.array(list(map(len, tokens)))
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for some in np.array_split(alike, -(-len(alike) // 32)):
            ids = np.array([tokens[i] for i in some])
            inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            rows[some] = model.run(None, inputs)[0].mean(axis=1)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def piece(first):
    if "DMRHBE_DATA" not in os.environ:
        return embedded(first)
    if not (path := Path(os.environ["DMRHBE_DATA"], f"passages-{first}.npy")).exists():
        np.save(path, embedded(first))
    return np.load(path)


def passages(count):
    return np.random.default_rng(0).permutation(np.concatenate([piece(first) for first in range(0, count, PIECE)]))


def faiss_and_uniform(points, steepness, lists, k, count):
    """The k nearest that `lists` inverted lists hold, exactly, and the first `count` shuffled points for the rest."""
    import faiss

    n, d = points.shape
    index = faiss.IndexIVFFlat(faiss.IndexFlatIP(d), d, int(math.sqrt(n)), faiss.METRIC_INNER_PRODUCT)
    index.cp.niter, index.cp.max_points_per_centroid, index.cp.min_points_per_centroid = 10, 64, 1
    index.train(points)
    index.add(points)
    index.nprobe = lists
    cosines, rows = index.search(points, k)
    near = np.exp(steepness * (np.maximum(cosines, -1) - 1))
    found, twice = rows >= 0, (rows >= 0) & (rows < count)
    pieces = (np.exp(steepness * (points[i : i + 512] @ points[:count].T - 1)).sum(axis=1) for i in range(0, n, 512))
    rest = np.maximum(np.concatenate(list(pieces)) - (near * twice).sum(axis=1), 0) / (count - twice.sum(axis=1))
    return ((near * found).sum(axis=1) - 1 + rest * (n - found.sum(axis=1))) / (n - 1)


def main(methods, count, steepness):
    points, kernel = passages(count), dmrhbe.kernels.Gaussian(steepness**-0.5)
    rows = np.arange(len(points) - CHECKED, len(points))

    def truth_of(some):
        return exact(points, kernel, points[some], some)

    def ours(method, some=points):
        return dmrhbe.build(some, kernel).all_pairs(leave_one_out=True, method=method, progress=False)

    truth = truth_of(rows)
    print(f"{len(points):,} x 384, 1/h² = {steepness:g}, median density {np.exp(np.median(truth.log_norms)):.1e}")
    for method in (each for each in methods if each != "faiss"):
        ours(method, points[:10_000])  # compiles
        seconds, estimate = timed(partial(ours, method))
        work = estimate.evaluations.mean()
        print(f"{method}: {seconds:.1f} s, ran {estimate.report['method']}, {work:,.0f} evaluations")
        print(f"    {judge(estimate, rows, truth, RTOL, truth_of)}", flush=True)
    # Its settings are tried from cheap to dear against the truth, which our methods are not given.
    for setting in FAISS if "faiss" in methods else ():
        seconds, values = timed(partial(faiss_and_uniform, points, steepness, *setting))
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(values, 0))
        estimate = SimpleNamespace(value=values, log_value=logs, relative_stderr=np.full(len(logs), RTOL / 2))
        verdict = judge(estimate, rows, truth, RTOL, truth_of)
        print(f"faiss + uniform, (lists, neighbours, sample) = {setting}: {seconds:.1f} s\n    {verdict}", flush=True)
        if verdict.within >= 0.95:
            break


if __name__ == "__main__":
    options = parts_of(__doc__, METHODS, passages=(60_000, "at most 64,000"), steepness=(14.0, "1 / h²"))
    main(options.parts, options.passages, options.steepness)
