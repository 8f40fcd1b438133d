"""Bring separate queries to their home shards, and sort them there, so that near ones walk as a group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.graph.blocks import Block
from dmrhbe.graph.exchange import exchange
from dmrhbe.graph.steps import Steps
from dmrhbe.graph.tables import Tables
from dmrhbe.runtime.runner import Handle


def bring_home(
    tables: Tables, make: Callable[..., Block], pieces: Sequence[Callable[[int], list[Any]]], rank: int
) -> list[Handle[Block]]:
    """Return one block for each shard, of the queries whose home it is. They come from make(*piece(worker))."""
    shards, steps = tables.shards, tables.steps
    submit, slots = partial(shards.runner.submit, rank=rank), shards.runner.slots
    workers = [slots[number % len(slots)] for number in range(len(pieces))]
    addressed = [
        (submit(_addressed, steps, tables.digest_on(worker), make, piece(worker), home=worker), worker)
        for piece, worker in zip(pieces, workers, strict=True)
    ]
    inboxes = exchange(submit, addressed, shards.homes)
    return [
        submit(_home_block, steps, tables.handles[number], number, inboxes[home], home=home)
        for number, home in enumerate(shards.homes)
    ]


def in_walking_order(steps: Steps, tables: Any, block: Block) -> Block:
    """Sort the queries of one home shard by their places in it. The order does not depend on how they arrived."""
    if not len(block) or (place := steps.places(tables, block.batch)) is None:
        return block[np.argsort(block.rows, kind="stable")]
    return replace(block, batch=replace(block.batch, place=place))[np.lexsort((block.rows, place))]


def _addressed(steps: Steps, digest: Any, make: Callable[..., Block], args: list[Any]) -> Block:
    block = make(*args)
    return replace(block, batch=replace(block.batch, shard=steps.homes(digest, block.batch)))


def _home_block(steps: Steps, tables: Any, number: int, inbox: list[Block]) -> Block:
    return in_walking_order(steps, tables, Block.join([b[np.flatnonzero(b.batch.shard == number)] for b in inbox]))
