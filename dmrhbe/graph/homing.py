"""Bring separate queries to their home shards, and sort them there, so that near ones walk as a group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.graph.blocks import Block
from dmrhbe.graph.exchange import exchange
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.family import Family
from dmrhbe.runtime.runner import Handle


def bring_home(
    tables: Tables, make: Callable[..., Block], pieces: Sequence[Callable[[int], list[Any]]], rank: int
) -> list[Handle[Block]]:
    """One block for each shard, from the blocks make(*piece(worker))."""
    shards, family = tables.shards, tables.family
    submit, slots = partial(shards.runner.submit, rank=rank), shards.runner.slots
    workers = [slots[number % len(slots)] for number in range(len(pieces))]
    addressed = [
        (submit(_addressed, family, tables.digest_on(worker), make, piece(worker), home=worker), worker)
        for piece, worker in zip(pieces, workers, strict=True)
    ]
    inboxes = exchange(submit, addressed, shards.homes)
    return [
        submit(_settled, family, tables.handles[number], number, inboxes[home], home=home)
        for number, home in enumerate(shards.homes)
    ]


def in_walking_order(family: Family, tables: Any, block: Block) -> Block:
    """For queries of one home. Their order does not depend on how they arrived."""
    if family.group == 1 or not len(block):
        return block
    place = family.places(tables, block.batch)
    return replace(block, batch=replace(block.batch, place=place))[np.lexsort((block.rows, place))]


def _addressed(family: Family, digest: Any, make: Callable[..., Block], args: list[Any]) -> Block:
    block = make(*args)
    return replace(block, batch=replace(block.batch, shard=family.homes(digest, block.batch)))


def _settled(family: Family, tables: Any, number: int, inbox: list[Block]) -> Block:
    return in_walking_order(family, tables, Block.join([b[np.flatnonzero(b.batch.shard == number)] for b in inbox]))
