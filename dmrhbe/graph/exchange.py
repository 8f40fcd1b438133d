"""The one shuffle between workers. It is made of plain tasks, which Dask spills and redoes like any others."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from dmrhbe.runtime.runner import Handle

WAYS = 12  # One step splits a holder's parcels at most so many ways.


class Parcel(Protocol):
    """Rows, each with an address."""

    def only(self, wanted: np.ndarray) -> Self:
        """Return the rows for whose addresses this is true, in order."""

    @classmethod
    def join(cls, parcels: list[Self]) -> Self: ...


P = TypeVar("P", bound=Parcel)


def exchange(
    submit: Callable[..., Handle[Any]],
    parcels: Sequence[tuple[Handle[P], int]],
    takers: Sequence[int],
    homes: Sequence[int] | None = None,
) -> dict[int, list[Handle[P]]]:
    """Given parcels with their holders, and the taker of each address, return the parcels with each taker's rows.

    Holders and takers are workers, and a worker's own parcels come back whole, with other rows in them. With `homes`
    they are smaller units, such as shards, which lie on those workers and get only their own rows, in order.
    Tasks grow as t log t for t takers.
    """
    distinct, rank = np.unique(takers, return_inverse=True)
    inboxes, held = dict[int, list[Handle[P]]](), defaultdict[int, list[Handle[P]]](list)
    for handle, holder in parcels:
        held[holder].append(handle)
    waiting = [(held, 0, len(distinct))]  # All the rows of these parcels are for distinct[low:high].
    while waiting:
        held, low, high = waiting.pop()
        ways = [
            _Way(first, stop, (rank >= first) & (rank < stop), defaultdict(list)) for first, stop in _cut(low, high)
        ]
        for (turn, (holder, handles)), way in itertools.product(enumerate(held.items()), ways):
            taker = int(distinct[way.first + turn * (way.stop - way.first) // len(held)])
            if homes is None and taker == holder:
                way.moved[taker] += handles
            else:
                way.moved[taker].append(submit(_share, handles, way.wanted, home=homes[holder] if homes else holder))
        for way in ways:
            inboxes.update(way.moved) if way.stop - way.first == 1 else waiting.append((way.moved, way.first, way.stop))
    return inboxes


class _Way(NamedTuple):
    """A run of takers, and the parcels that one step sends to some of them."""

    first: int
    stop: int
    wanted: np.ndarray
    moved: defaultdict[int, list[Any]]


def _cut(low: int, high: int) -> Iterator[tuple[int, int]]:
    """Cut a range into the fewest runs that leave the fewest steps."""
    steps = max(1, math.ceil(math.log(high - low, WAYS) - 1e-9))
    ways = math.ceil((high - low) ** (1 / steps) - 1e-9)
    return itertools.pairwise(low + (high - low) * way // ways for way in range(ways + 1))


def places_by_key(keys: np.ndarray) -> dict[int, np.ndarray]:
    """Return where each of some small whole numbers occurs, in order."""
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
