"""Random numbers as a function of a seed and a counter, so that no result depends on the order of work."""

from __future__ import annotations

import numpy as np

from dmrhbe.compute.jit import compiled


def derive(*numbers: int) -> int:
    """Return an independent seed for each sequence of non-negative numbers."""
    return int(np.random.SeedSequence([len(numbers), *numbers]).generate_state(1, np.uint64)[0] >> 1)


@compiled
def mix(seed: int, counter: int) -> int:
    """Return 63 random bits, by the SplitMix64 finaliser (Steele, Lea and Flood)."""
    z = np.uint64(seed) + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@compiled
def seeds_from(seed: int, counters: np.ndarray) -> np.ndarray:
    """Apply `mix` to each of some int64 counters."""
    seeds = np.empty(len(counters), np.uint64)
    for i, counter in enumerate(counters):
        seeds[i] = mix(seed, counter)
    return seeds


def fingerprints(rows: np.ndarray) -> np.ndarray:
    """Hash each row of floats to two int64 words, which unequal rows share with a chance of 2**-126."""
    # Adding zero turns −0 into 0.
    return _hashed(np.ascontiguousarray(rows + 0.0).view(np.uint32))


@compiled
def _hashed(words: np.ndarray) -> np.ndarray:
    keys = np.empty((len(words), 2), np.int64)
    for i in range(len(words)):
        first, second = 1, 2
        for word in words[i]:
            first, second = mix(first, np.int64(word)), mix(second, np.int64(word))  # type: ignore[arg-type]
        keys[i, 0], keys[i, 1] = first, second
    return keys


@compiled
def uniform(seed: int, counter: int) -> float:
    """Return a random number in [0, 1)."""
    return (mix(seed, counter) >> 10) * 2.0**-53
