"""The promise for every kernel, with `caps` and `auto`, on GPT-2's 50,257 x 768 token embeddings.

The model, openai-community/gpt2, is downloaded from Hugging Face. The queries of the softmax are its last hidden states
on text that Python ships; those of the other kernels are embeddings held out from the points.

python benchmarks/embeddings.py [--queries N] [--rtol R] [--only KERNEL ...] [--methods METHOD ...]
"""

import argparse
import json
import re
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from scipy.special import logsumexp, softmax

import dmrhbe
from dmrhbe import kernels

MODEL, LAYERS, HEADS, CONTEXT = "openai-community/gpt2", 12, 12, 250
CONFIDENCE, CHECKED = 0.95, 2000  # queries whose truth is computed


def tokens(count):
    """Python's language reference, cut into the longest tokens that fit. That is close to GPT-2's own cut."""
    vocabulary = json.loads(Path(hf_hub_download(MODEL, "vocab.json")).read_text(encoding="utf-8"))
    words = re.findall(r"[A-Za-z][a-z]*[,.]?", " ".join(topics[name] for name in sorted(topics)))
    text, found, at = "".join("\u0120" + word for word in words), [], 0  # U+0120 is GPT-2's space
    while len(found) < count:
        piece = next(text[at : at + size] for size in range(24, 0, -1) if text[at : at + size] in vocabulary)
        found.append(vocabulary[piece])
        at += len(piece)
    return np.array(found)


def hidden_states(model, ids):
    """GPT-2's forward pass, up to the vectors that meet the output embeddings."""

    def norm(x, name):
        centred = x - x.mean(axis=1, keepdims=True)
        return centred / np.sqrt(x.var(axis=1, keepdims=True) + 1e-5) * model[f"{name}.weight"] + model[f"{name}.bias"]

    def dense(x, name):
        return x @ model[f"{name}.weight"] + model[f"{name}.bias"]

    x, n = model["wte.weight"][ids] + model["wpe.weight"][: len(ids)], len(ids)
    future = np.triu(np.full((n, n), -np.inf, np.float32), 1)
    for layer in (f"h.{number}" for number in range(LAYERS)):
        q, k, v = dense(norm(x, f"{layer}.ln_1"), f"{layer}.attn.c_attn").reshape(n, 3, HEADS, -1).transpose(1, 2, 0, 3)
        attended = softmax(q @ k.transpose(0, 2, 1) / q.shape[-1] ** 0.5 + future, axis=-1) @ v
        x = x + dense(attended.transpose(1, 0, 2).reshape(n, -1), f"{layer}.attn.c_proj")
        h = dense(norm(x, f"{layer}.ln_2"), f"{layer}.mlp.c_fc")
        x = x + dense(0.5 * h * (1 + np.tanh((2 / np.pi) ** 0.5 * (h + 0.044715 * h * h * h))), f"{layer}.mlp.c_proj")
    return norm(x, "ln_f")


def cases(count):
    """Name: (kernel, points, queries)."""
    model = load_file(hf_hub_download(MODEL, "model.safetensors"))
    embeddings = model["wte.weight"]
    shuffled = np.random.default_rng(0).permutation(embeddings)
    points, queries = shuffled[count:], shuffled[:count]
    norms = np.linalg.norm(embeddings, axis=1)
    print(
        f"{embeddings.shape[0]:,} x {embeddings.shape[1]} embeddings, of norms {norms.min():.2f} to {norms.max():.2f}"
    )

    def partition():
        passages = np.array_split(tokens(min(count, CHECKED)), CHECKED // CONTEXT)
        return kernels.ExpDot(), embeddings, np.concatenate([hidden_states(model, ids) for ids in passages])

    others = [
        kernels.Gaussian(1.3),
        kernels.Exponential(0.5),
        kernels.StudentT(1.0, 4),
        kernels.ExpDot(1.0),
        kernels.Logistic(-1.0),
        kernels.InversePolynomial(1.05 * float(norms.max()) ** 2, 20),
        kernels.LogConvex(lambda s: np.logaddexp(s, 4 - s)),
    ]
    return {type(k).__name__: lambda k=k: (k, points, queries) for k in others} | {"softmax": partition}


def log_truth(kernel, points, queries):
    """In float64, with the range of log w."""
    x, parts, low, high = points.astype(np.float64), [], np.inf, -np.inf
    squares = np.square(x).sum(axis=1)
    for y in np.array_split(queries.astype(np.float64), -(-len(queries) // 200)):
        s = y @ x.T
        if isinstance(kernel, kernels.RadialKernel):
            s = np.maximum(squares + np.square(y).sum(axis=1, keepdims=True) - 2 * s, 0) / kernel.bandwidth**2
        logs = kernel.log_profile(s)
        parts.append(logsumexp(logs, axis=1) - np.log(len(x)))
        low, high = min(low, logs.min()), max(high, logs.max())
    return np.concatenate(parts), low, high


def main(count, rtol, only, methods):
    for name, case in cases(count).items():
        if only and name not in only:
            continue
        kernel, points, queries = case()
        exact, low, high = log_truth(kernel, points, queries[:CHECKED])
        tenths, index = np.array_split(np.argsort(exact), 10), dmrhbe.build(points, kernel)
        print(f"{name}: log w from {low:.1f} to {high:.1f}, median log Z {np.median(exact):.1f}")
        for method in methods:
            # A named method samples however few the queries; auto needs many before a plan pays.
            asked = queries if method == "auto" else queries[:CHECKED]
            estimate = index.query(asked, rtol=rtol, confidence=CONFIDENCE, method=method, progress=False)
            kept = np.abs(np.expm1(estimate.log_value[:CHECKED] - exact)) <= rtol
            worst = min(kept[tenth].mean() for tenth in tenths)
            verdict = "kept" if kept.mean() >= CONFIDENCE and 1 - worst <= 2 * (1 - CONFIDENCE) else "BROKEN"
            print(
                f"  {method:7} ran {estimate.report['method']:8}{estimate.evaluations.mean():>8,.0f} evaluations,"
                f" {kept.mean():6.1%} within rtol {rtol}, {worst:6.1%} in the worst tenth: {verdict}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--queries", type=int, default=10_000)
    parser.add_argument("--rtol", type=float, default=0.1)
    parser.add_argument("--only", nargs="+", metavar="KERNEL")
    parser.add_argument("--methods", nargs="+", default=["caps", "auto"])
    options = parser.parse_args()
    main(options.queries, options.rtol, options.only, options.methods)
