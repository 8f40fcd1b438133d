"""A shuffle between workers, made of plain tasks, so that Dask spills and redoes its parts like any others."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from dmrhbe.runtime.runner import Handle

WAYS = 12  # that one step splits a worker's parcels, at most


class Parcel(Protocol):
    """Rows, each with an address."""

    def only(self, wanted: np.ndarray) -> Self:
        """The rows for whose addresses this is true, in order."""

    @classmethod
    def join(cls, parcels: list[Self]) -> Self: ...


P = TypeVar("P", bound=Parcel)


def exchange(
    submit: Callable[..., Handle[Any]], parcels: Sequence[tuple[Handle[P], int]], workers: Sequence[int]
) -> dict[int, list[Handle[P]]]:
    """From parcels and their workers, and each address's worker: the parcels that hold all of each worker's rows.

    They may hold other rows too. Tasks grow as w log w for w workers.
    """
    takers, rank = np.unique(workers, return_inverse=True)
    inboxes, held = dict[int, list[Handle[P]]](), defaultdict[int, list[Handle[P]]](list)
    for handle, worker in parcels:
        held[worker].append(handle)
    waiting = [(held, 0, len(takers))]  # parcels by worker, all of whose rows are for takers[low:high]
    while waiting:
        held, low, high = waiting.pop()
        steps = max(1, math.ceil(math.log(high - low, WAYS) - 1e-9))
        ways = math.ceil((high - low) ** (1 / steps) - 1e-9)
        for first, stop in itertools.pairwise(low + (high - low) * way // ways for way in range(ways + 1)):
            wanted, moved = (rank >= first) & (rank < stop), defaultdict[int, list[Handle[P]]](list)
            for turn, (worker, handles) in enumerate(held.items()):
                taker = int(takers[first + turn % (stop - first)])
                moved[taker] += handles if taker == worker else [submit(_share, handles, wanted, home=worker)]
            inboxes.update(moved) if stop - first == 1 else waiting.append((moved, first, stop))
    return inboxes


def places_by_key(keys: np.ndarray) -> dict[int, np.ndarray]:
    """Where each of some small whole numbers occurs, in order."""
    counts, order = np.bincount(keys), np.argsort(keys, kind="stable")
    stops = np.cumsum(counts)
    return {int(key): order[stops[key] - counts[key] : stops[key]] for key in np.flatnonzero(counts)}


def places_of(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return where each wanted row number stands among some others, which must hold them all."""
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]


def _share(parcels: list[P], wanted: np.ndarray) -> P:
    shares = [parcel.only(wanted) for parcel in parcels]
    return shares[0] if len(shares) == 1 else shares[0].join(shares)
