"""The compiled walk of one tree by query groups: neediest cell first, drawing from each at the rate that it earns.

A rate is fixed before its draws and never depends on them, so the sum is unbiased. Draws wait in two queues: one for
terms from full points, and one for terms from sketches, a few of which are then checked through the first.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.promise import WHOLE_RATE
from dmrhbe.compute.jit import address, borrowing, inlined, invoke, prefetch
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import padded
from dmrhbe.methods.cells import bounds
from dmrhbe.methods.cells.bounds import EVERYTHING, LOG_CEILING, PLACE, SQUARE, STATE, Shape
from dmrhbe.methods.cells.sketch import LARGEST, Axes
from dmrhbe.methods.cells.strata import (
    CHANCE,
    CORRECTS,
    FOLLOWS,
    LANES,
    LOG_WEIGHT,
    QUEUE,
    QUEUE_DRAWS,
    VARIANCE_FACTOR,
    WEIGHT,
)
from dmrhbe.methods.cells.sweep import STEP, TALLY
from dmrhbe.methods.cells.tree import LONGEST
from dmrhbe.summation.request import Request
from dmrhbe.summation.tree import CHILD, CHILDREN, GROUP, SIZE, START, WAYS

MAX_DRAWS = 16  # A cell that is owed more draws than this is opened, as its children are then worth their boxes.
BATCH = 48  # So many draws are summed together, and the running sum lags by as many.
TERMS_BEFORE_CEILING = 256  # A group sums so many terms before a ceiling stops any member, so that its bound is of use.
MAX_DEPTH = 512  # No tree is deeper.
FULL, SKETCHED, BOXES = range(3)  # These name the two queues, and the three kinds of work that are counted.


class Groups(NamedTuple):
    """Query groups, each with a lane for every member."""

    members: np.ndarray  # (groups, GROUP) int32: rows of the queries
    sketches: np.ndarray  # (groups, width, GROUP)
    states: np.ndarray  # (groups, STATE, GROUP)
    seeds: np.ndarray  # (groups,) uint64


class Bounder(NamedTuple):
    """`bounds.measure` with its constant arguments."""

    measure: int
    rate: int
    constants: np.ndarray
    peaks: np.ndarray

    @classmethod
    def of(cls, request: Request, axes: Axes) -> Bounder:
        summand = request.summand
        axis_lengths = np.linalg.norm(axes.directions * summand.stretch, axis=1) if summand.stretched else []
        with np.errstate(over="ignore"):
            constants = summand.term.constants.astype(np.float32)
            peaks = np.append(summand.peaks, axis_lengths).astype(np.float32)
        return cls(bounds.measure(Shape.of(summand, axes.has_rest)), bounds.rate(), constants, peaks)


class Sweeper(NamedTuple):
    """The tiles of `sweep` and their arguments. Arrays go by address, so that the walk compiles once for all types."""

    draw: int
    pack: int
    terms: int
    tally: int
    guesses: int  # This and the next are 0 where sketches are not used.
    tally_guesses: int
    d: int
    queries: int
    query_origins: int
    query_scale: int
    points: int
    origins: int
    scale: int
    row_bytes: int
    origin_bytes: int
    query_origin_bytes: int
    constants: int
    turning: int
    vectors: int


class Coder(NamedTuple):
    """What takes the place of `Sweeper.terms` if the groups take 8-bit codes. All are addresses, or else 0."""

    encode: int = 0
    terms: int = 0
    codes: int = 0
    limit: int = 0
    panel: int = 0


class Limits(NamedTuple):
    narrow: tuple[float, float]  # The panel's precision serves queries whose squared norms lie between these.
    sketched: float  # A sketch predicts terms only for points and queries up to this length.
    sampling: bool  # If false, a cell whose rate is under 1 is dropped.


class Tree(NamedTuple):
    order: np.ndarray  # These four are those of `CellTables`.
    links: np.ndarray
    boxes: np.ndarray
    sketches: np.ndarray
    log_weights: np.ndarray
    scales: np.ndarray  # These are the square of a sketch's step, its least relative error, and the step's inverse.
    spans: np.ndarray  # These two are those of `Thinning`.
    skipped: np.ndarray


class Queues(NamedTuple):
    """The draws that wait to be summed."""

    entries: np.ndarray  # Each queue has the rows that `strata` names.
    places: np.ndarray  # These are the draws' places in the tree's order.
    counts: np.ndarray
    rows: np.ndarray  # These are the positions in the shard of the draws that are being summed.
    log_weights: np.ndarray  # These are their LOG_WEIGHT, in float64.
    factors: np.ndarray  # This and the next are the arguments of `strata.draw`.
    generators: np.ndarray
    random: np.ndarray  # Its one word is the state of the group's own generator.

    @classmethod
    def empty(cls, held_share: float) -> Queues:
        waiting = (
            np.zeros((2, QUEUE, QUEUE_DRAWS), np.float32),
            np.zeros((2, QUEUE_DRAWS), np.int32),
            np.zeros(2, np.int64),
        )
        drawing = np.array([1, held_share], np.float32), np.empty(LANES, np.uint32), np.empty(1, np.uint64)
        return cls(*waiting, np.zeros(QUEUE_DRAWS, np.int32), np.zeros(QUEUE_DRAWS), *drawing)


class Stack(NamedTuple):
    """The cells that have been measured and wait for their turn."""

    cells: np.ndarray
    slots: np.ndarray  # Each cell has a slot in the next two.
    claims: np.ndarray
    homes: np.ndarray  # An entry is not 0 if the cell holds a member's own leaf.
    needs: np.ndarray  # This and the next are what `bounds.measure` last wrote.
    ranks: np.ndarray

    @classmethod
    def empty(cls) -> Stack:
        cells, slots, homes = np.zeros((3, (MAX_DEPTH + 1) * WAYS), np.int32)
        needs = np.empty(2 * WAYS, np.float32)
        return cls(cells, slots, np.zeros((len(cells), GROUP), np.float32), homes, needs, needs.view(np.int32)[WAYS:])


class Panels(NamedTuple):
    """The tiles' room for one group's members and terms."""

    members: np.ndarray
    norms: np.ndarray  # These are the members' squared norms, within `members`.
    sketches: np.ndarray  # These are the members' sketches, in steps.
    ceilings: np.ndarray
    points: np.ndarray
    terms: np.ndarray
    turns: np.ndarray
    guesses: np.ndarray  # These are the terms from sketches.
    guessed: np.ndarray  # These are the guesses that the full queue is to take off again.

    @classmethod
    def empty(cls, d: int, width: int, points: np.ndarray) -> Panels:
        # Each has room for float64, and is typed as float32 so that the walk compiles once.
        members, logs = (
            aligned((padded(d) + 2, 2 * GROUP), np.float32),
            aligned((4, 2 * QUEUE_DRAWS, GROUP), np.float32),
        )
        small = np.empty((width, GROUP, 2), np.int16), np.empty(GROUP, np.float32)
        return cls(members, members.ravel()[padded(d) * GROUP :], *small, points.view(np.float32), *logs)


class Walk(NamedTuple):
    bounder: Bounder
    sweeper: Sweeper
    coder: Coder
    limits: Limits
    tree: Tree
    groups: Groups
    words: np.ndarray  # These are the groups' states, seen as int32.
    queues: Queues
    stack: Stack
    panels: Panels
    tallies: np.ndarray
    work: np.ndarray  # It counts each group's full terms, sketched terms and boxes.


class _Group(NamedTuple):
    """The group that is walking. All but its number and its reach are addresses."""

    number: int
    state: int
    tally: int
    sketch: int
    origin: int
    reach: float  # Cells with no longer point are drawn through their sketches. It is negative if none is.


@borrowing
def walk_groups(walk: Walk) -> None:
    """Fill in `tallies` and `work`. A group that the precision does not serve is passed over, and does no work."""
    sweeper, groups = walk.sweeper, walk.groups
    for number in range(len(groups.seeds)):
        if not _pack_members(sweeper, walk.limits, groups, walk.panels, number):
            continue
        if walk.coder.encode:
            invoke(walk.coder.encode, (sweeper.d, walk.panels.members, walk.coder.limit, walk.coder.panel))
        group = _Group(
            number,
            address(groups.states, number * STATE * GROUP),
            address(walk.tallies, number * walk.tallies.shape[1] * GROUP),
            address(groups.sketches, number * groups.sketches.shape[1] * GROUP),
            sweeper.origins + number * sweeper.origin_bytes,
            _pack_sketches(walk.limits, groups, walk.panels, walk.tree.scales[2], number),
        )
        _begin(groups, walk.queues, walk.panels, number)
        if not len(walk.tree.spans):
            _sum_own_leaves(walk, group)
        _descend(walk, group)


@inlined
def _pack_members(sweeper: Sweeper, limits: Limits, groups: Groups, panels: Panels, number: int) -> bool:
    """Return whether the precision serves them all."""
    frame = (sweeper.query_origins + number * sweeper.query_origin_bytes, sweeper.query_scale, panels.members)
    invoke(sweeper.pack, (sweeper.queries, sweeper.d, address(groups.members, number * GROUP), 1) + frame)
    served = True
    for lane in range(GROUP):
        served &= limits.narrow[1] == np.inf or limits.narrow[0] <= panels.norms[lane] <= limits.narrow[1]
    return served


@inlined
def _pack_sketches(limits: Limits, groups: Groups, panels: Panels, per_step: float, number: int) -> float:
    """Round the members' sketches to steps, unless one is too long for that. Return the group's reach."""
    reach = limits.sketched
    for lane in range(GROUP):
        reach = reach if groups.states[number, SQUARE, lane] <= limits.sketched**2 else -1.0
    for j in range(groups.sketches.shape[1] if reach > 0 else 0):
        for lane in range(GROUP):
            steps = groups.sketches[number, j, lane] * per_step
            panels.sketches[j // 2, lane, j % 2] = np.rint(min(max(steps, -LARGEST), LARGEST))
    return reach


@inlined
def _begin(groups: Groups, queues: Queues, panels: Panels, number: int) -> None:
    """Seed the generators, and set the members' ceilings aside until the group has summed some terms."""
    queues.random[0] = groups.seeds[number]
    for lane in range(LANES):
        queues.generators[lane] = max(_next(queues.random) >> np.uint64(32), np.uint64(1))
    for lane in range(GROUP):
        panels.ceilings[lane] = groups.states[number, LOG_CEILING, lane]
        groups.states[number, LOG_CEILING, lane] = EVERYTHING


@inlined
def _sum_own_leaves(walk: Walk, group: _Group) -> None:
    """The members' own leaves come first and whole, which gives every running sum a start."""
    links, start, size = walk.tree.links, 0, 0
    for lane in range(GROUP):
        place = walk.words[group.number, PLACE, lane]
        if place >= 0 and not start <= place < start + size:
            leaf = _leaf_of(links, place)
            start, size = links[leaf, START], links[leaf, SIZE]
            _draw(walk.sweeper.draw, walk.tree, walk.queues, leaf, 1.0, FULL)
        _sum_queues(walk, group, lane == GROUP - 1)


@inlined
def _leaf_of(links: np.ndarray, place: int) -> int:
    cell = 0
    while links[cell, CHILDREN]:
        cell = links[cell, CHILD]
        while not links[cell, START] <= place < links[cell, START] + links[cell, SIZE]:
            cell += 1
    return cell


@inlined
def _descend(walk: Walk, group: _Group) -> None:
    """Take the neediest cell off the stack, and either open it or draw from it, until none is left."""
    tree, stack, links = walk.tree, walk.stack, walk.tree.links
    longest = 3 * walk.groups.sketches.shape[1] + LONGEST
    top = _push(walk, group, 0, 1, 0, 0)
    while top:
        top -= 1
        cell, slot = stack.cells[top], stack.slots[top]
        invoke(walk.bounder.rate, (address(stack.claims, slot * GROUP), group.state, stack.needs))
        rate = np.float64(stack.needs[0]) if walk.limits.sampling or stack.needs[0] == 1 else np.float64(0)
        # Some of a cell's points may be summed elsewhere: as an own leaf, or by a visit to their shard.
        elsewhere = stack.homes[slot] != 0
        if len(tree.spans):
            first, stop = tree.spans[cell, 0], tree.spans[cell, 1]
            elsewhere = tree.skipped[group.number, stop] > tree.skipped[group.number, first]
            rate = np.float64(0) if elsewhere and stop == first + 1 else rate
        if links[cell, CHILDREN] and rate > 0 and (elsewhere or rate * links[cell, SIZE] > MAX_DRAWS):
            top = _push(walk, group, links[cell, CHILD], links[cell, CHILDREN], top, (slot // WAYS + 1) * WAYS)
        elif not elsewhere:
            queue = FULL if tree.boxes[cell, longest] > group.reach else SKETCHED
            _draw(walk.sweeper.draw, tree, walk.queues, cell, rate, queue)
            _sum_queues(walk, group, False)
    _sum_queues(walk, group, True)


@inlined
def _push(walk: Walk, group: _Group, first: int, count: int, top: int, slot: int) -> int:
    """Measure some siblings, and stack them with the neediest on top. Return the stack's new height."""
    bounder, boxes, stack = walk.bounder, walk.tree.boxes, walk.stack
    cells = (address(boxes, first * boxes.shape[1]), address(walk.tree.links, first * 4), count)
    given = (group.sketch, group.state, bounder.constants, bounder.peaks)
    found = (address(stack.claims, slot * GROUP), stack.needs, address(stack.homes, slot))
    invoke(bounder.measure, (walk.groups.sketches.shape[1],) + cells + given + found)
    for i in range(count):
        stack.cells[top + stack.ranks[i]], stack.slots[top + stack.ranks[i]] = first + i, slot + i
    walk.work[group.number, BOXES] += count
    return top + count


@inlined
def _draw(tile: int, tree: Tree, queues: Queues, cell: int, rate: float, queue: int) -> None:
    """Queue one point from each of some strata of the cell. If it is owed less than one, it gives one by chance."""
    start, size, at = tree.links[cell, START], tree.links[cell, SIZE], queues.counts[queue]
    owed = rate * size
    draws, queues.factors[0] = size if owed > WHOLE_RATE * size else int(math.ceil(owed)), 1
    if 0 < owed < 1:
        draws, queues.factors[0] = int(_uniform(queues.random) < owed), 1 / owed
    if draws:
        ends = (
            address(queues.places, queue * QUEUE_DRAWS + at),
            address(queues.entries, queue * QUEUE * QUEUE_DRAWS + at),
        )
        invoke(tile, (start, size, draws, queues.generators, queues.factors) + ends)
        queues.counts[queue], place = at + draws, queues.places[queue, at]
        prefetch(
            address(tree.order, place) if queue == FULL else address(tree.sketches, place * tree.sketches.shape[1])
        )


@inlined
def _sum_queues(walk: Walk, group: _Group, everything: bool) -> None:
    """Sum each queue that is full enough. The sketches go first, since they add to the other queue."""
    counts = walk.queues.counts
    if counts[SKETCHED] >= (1 if everything else BATCH):
        _sum_sketched(walk, group)
    if counts[FULL] >= (1 if everything else BATCH if group.reach < 0 else STEP):
        _sum_full(walk, group)


@inlined
def _take(tree: Tree, queues: Queues, queue: int) -> int:
    """Empty a queue, whose entries stay in place. Pad it for the tiles, look up its weights, and return its length."""
    n, queues.counts[queue] = queues.counts[queue], 0
    for i in range(n, n + 2 * STEP):
        queues.places[queue, i] = queues.places[queue, n - 1]
        queues.entries[queue, WEIGHT, i] = queues.entries[queue, VARIANCE_FACTOR, i] = 0
    for i in range(n + 2 * STEP if len(tree.log_weights) else 0):
        log_weight = tree.log_weights[tree.order[np.uint32(queues.places[queue, i])]]
        queues.entries[queue, LOG_WEIGHT, i] = queues.log_weights[i] = log_weight
    return int(n)


@inlined
def _sum_full(walk: Walk, group: _Group) -> None:
    sweeper, coder, queues, panels = walk.sweeper, walk.coder, walk.queues, walk.panels
    n, before = _take(walk.tree, queues, FULL), walk.work[group.number, FULL]
    walk.work[group.number, FULL] += n
    if before < TERMS_BEFORE_CEILING <= before + n:
        for lane in range(GROUP):
            walk.groups.states[group.number, LOG_CEILING, lane] = panels.ceilings[lane]
    for i in range(n + 2 * STEP):
        queues.rows[i] = row = walk.tree.order[np.uint32(queues.places[FULL, i])]
        if not coder.terms:
            prefetch(sweeper.points + row * sweeper.row_bytes)
    if coder.terms:
        coded = (sweeper.d, coder.codes, queues.places, coder.panel, group.state)
        invoke(coder.terms, coded + (queues.rows, queues.log_weights, n, sweeper.constants, panels.terms))
    else:
        points = (sweeper.d, sweeper.points, group.origin, sweeper.scale, panels.members, group.state)
        found = (panels.points, sweeper.constants, panels.terms, sweeper.turning, panels.turns)
        invoke(sweeper.terms, points + (queues.rows, queues.log_weights, n) + found)
    vectors = (walk.tallies.shape[1] - TALLY - STEP, sweeper.vectors, queues.rows, panels.members, panels.turns)
    invoke(sweeper.tally, (n, panels.terms, queues.entries, panels.guessed, group.tally, group.state) + vectors)


@inlined
def _sum_sketched(walk: Walk, group: _Group) -> None:
    sweeper, tree, queues, panels = walk.sweeper, walk.tree, walk.queues, walk.panels
    n, entries = _take(tree, queues, SKETCHED), address(queues.entries, SKETCHED * QUEUE * QUEUE_DRAWS)
    walk.work[group.number, SKETCHED] += n
    for i in range(n):
        prefetch(address(tree.sketches, queues.places[SKETCHED, i] * tree.sketches.shape[1]))
    drawn = (tree.sketches, address(queues.places, SKETCHED * QUEUE_DRAWS), entries, n)
    invoke(sweeper.guesses, drawn + (panels.sketches, group.state, sweeper.constants, tree.scales, panels.guesses))
    _queue_checks(tree.order, queues, panels, n)
    invoke(sweeper.tally_guesses, (n, panels.guesses, entries, panels.guessed, group.tally, group.state, 0, 0, 0, 0, 0))


@inlined
def _queue_checks(order: np.ndarray, queues: Queues, panels: Panels, n: int) -> None:
    """Pass a systematic sample of the sketched draws, by their chances, to the full queue, which corrects them."""
    entries, places, due = queues.entries, queues.places, _uniform(queues.random)
    for i in range(n):
        chance = entries[SKETCHED, CHANCE, i]
        due -= chance
        if due < 0:
            due, at, weight = due + 1, queues.counts[FULL], entries[SKETCHED, WEIGHT, i] / chance
            prefetch(address(order, places[SKETCHED, i]))
            places[FULL, at], entries[FULL, WEIGHT, at], queues.counts[FULL] = places[SKETCHED, i], weight, at + 1
            entries[FULL, FOLLOWS, at], entries[FULL, CORRECTS, at] = 0, chance < 1
            entries[FULL, VARIANCE_FACTOR, at] = weight * (
                weight * (1 - chance) if chance < 1 else weight - queues.factors[1]
            )
            for lane in range(GROUP):  # A guess that is sure to be checked is not added at all.
                panels.guessed[at, lane] = panels.guesses[i, lane]
                panels.guesses[i, lane] = panels.guesses[i, lane] if chance < 1 else -np.inf


@inlined
def _next(state: np.ndarray) -> np.uint64:
    """Step Knuth's linear congruential generator, whose high bits are the good ones."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.uint64(state[0])


@inlined
def _uniform(state: np.ndarray) -> float:
    return float(np.int64(_next(state) >> np.uint64(11)) * 2.0**-53)
