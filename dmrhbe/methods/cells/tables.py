"""A shard's cell tables: a k-means tree over its positions, and what routing must know of each cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute import scores
from dmrhbe.compute.jit import compiled
from dmrhbe.compute.scores import FAN_ROWS
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.annuli import annulus_edges, annulus_of
from dmrhbe.methods.chance import mix
from dmrhbe.methods.family import Site
from dmrhbe.methods.kmeans import Tree, framed, grow
from dmrhbe.methods.precision import middle_of
from dmrhbe.methods.shard import Shard, frozen

LAYOUT = 1  # raise it when stored tables would mean something else
LEAF, LARGEST = 24, 96  # points that a split aims to leave in a cell, and the most that it leaves
PAIRS = 24  # of points, that measure a cell's spread


class CellTables(NamedTuple):
    order: np.ndarray  # these four are a `kmeans.Tree`
    start: np.ndarray
    size: np.ndarray
    child: np.ndarray
    first_key: np.ndarray  # as in `evaluate.Segments`
    lanes: np.ndarray  # int32, a fan: the cells in use, which come first
    fans: np.ndarray  # float32, as compute.scores reads them
    origin: np.ndarray  # float64; centres are (x − origin) × scale
    scale: np.ndarray


def roots_per_shard(shards: int) -> int:
    """Every query meets the roots of every shard, so many shards have fewer each."""
    return BLOCK if shards <= 8 else 8 if shards <= 16 else 4


def build_tables(shard: Shard, site: Site) -> CellTables:
    d = shard.points.shape[1]
    origin = middle_of(shard.points) if site.radial else np.zeros(d)
    as_they_lie = site.radial and _needs_no_frame(shard.points, site.scale)
    points, norms = (shard.points, np.empty(0)) if as_they_lie else framed(shard.points, origin, site.scale)
    roots: int | np.ndarray = roots_per_shard(len(site.sizes))
    if not site.radial and len(edges := annulus_edges(norms, min(8, int(roots)))):
        roots = annulus_of(norms, edges)
    # In one or two columns a fan outweighs the points that it describes, unless they are many.
    largest = max(LARGEST, (d + FAN_ROWS + 4) * BLOCK * 4 * 2 // (6 * d - 4))
    tree = grow(points, roots, LEAF, largest, site.seed)
    first_key = np.concatenate([[0], np.cumsum(-(-tree.size // BLOCK))]).astype(np.int32)
    lanes = np.count_nonzero(tree.size.reshape(-1, BLOCK), axis=1).astype(np.int32)
    fans = _describe(frozen(points), norms, shard.weights, tree, site.radial)
    if as_they_lie:
        scale = site.scale[0]
        fans[:, :d] -= origin.astype(np.float32)[:, None]
        fans[:, :d] *= scale
        for power, rows in scores.LENGTHS.items():
            fans[:, np.add(d, rows)] *= scale**power
    return CellTables(*tree, first_key, lanes, fans, origin, site.scale)


def _needs_no_frame(points: np.ndarray, scale: np.ndarray) -> bool:
    """Distances do not depend on the origin, so ordinary points can do without a second copy."""
    plain = points.dtype == np.float32 and np.ptp(scale) == 0 and 1e-6 < scale[0] < 1e6
    return bool(plain and max(points.max(), -points.min()) < 1e9)


def _describe(
    points: np.ndarray, norms: np.ndarray, weights: np.ndarray | None, tree: Tree, radial: bool
) -> np.ndarray:
    cells, d = len(tree.size), points.shape[1]
    centres, (mass, squares, radius2, reach, leaf_radius2) = _moments(points, np.empty(0), tree)
    rows, blocks, count = np.zeros((FAN_ROWS, cells)), -(-tree.size // BLOCK), np.maximum(tree.size, 1)
    rows[scores.RADIUS2] = rows[scores.WEIGHTED_RADIUS2] = radius2
    rows[scores.LEAF_RADIUS2], rows[scores.REACH] = leaf_radius2, _reaches(tree, centres, reach) * (1 + 1e-5)
    rows[scores.SPREAD2], rows[scores.SHELL2] = _spreads(points, tree, centres, radial)
    rows[scores.CENTRE2] = np.einsum("ij,ij->i", centres, centres)
    if not radial:
        runs = np.column_stack([tree.start, tree.start + tree.size]).ravel()
        rows[scores.LONGEST] = np.maximum.reduceat(np.append(norms[tree.order], 0), runs)[::2]
    rows[scores.BLOCKS], rows[scores.SPLIT], heaviest = blocks, tree.child > 0, 1.0
    if weights is not None:
        heaviest = float(weights.max()) or 1.0
        means, (mass, squares, rows[scores.WEIGHTED_RADIUS2], _, _) = _moments(points, weights / heaviest, tree)
        rows[scores.DRIFT] = np.linalg.norm(means - centres, axis=1)
        rows[scores.UNEVEN] = np.sqrt(np.maximum(1 - mass**2 / np.maximum(count * squares, 1e-300), 0))
    with np.errstate(divide="ignore"):
        rows[scores.LOG_MASS] = np.log2(mass) + np.log2(heaviest)
        rows[scores.LOG_WEIGHT] = np.log2(np.maximum(np.sqrt(squares / count), mass / count)) + np.log2(heaviest)
        rows[scores.LOG_BLOCKS] = np.log2(blocks)
    fans = np.empty((cells // BLOCK, d + FAN_ROWS, BLOCK), np.float32)
    fans[:, :d] = centres.reshape(-1, BLOCK, d).transpose(0, 2, 1)
    fans[:, d:] = rows.reshape(FAN_ROWS, -1, BLOCK).transpose(1, 0, 2)
    for row, bound in ((scores.START, tree.start), (scores.STOP, tree.start + tree.size)):
        fans.view(np.int32)[:, d + row] = bound.reshape(-1, BLOCK)
    return fans


@compiled
def _moments(points: np.ndarray, weights: np.ndarray, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean, and its Σa, Σa², squared radius, reach (of a leaf) and leaves' squared radius."""
    (order, start, size, child), d = tree, points.shape[1]
    centres, moments, total = np.zeros((len(size), d), np.float32), np.zeros((5, len(size))), np.empty(d)
    for cell in range(len(size) - 1, -1, -1):
        leaf = child[cell] == 0
        members = points if leaf else centres
        first, count = (start[cell], size[cell]) if leaf else (child[cell] * BLOCK, BLOCK)
        total[:], mass = 0, 0.0
        for i in range(first, first + count):
            row = order[i] if leaf else i
            weight = moments[0, row] if not leaf else weights[row] if len(weights) else 1.0
            mass += weight
            moments[1, cell] += weight * weight if leaf else moments[1, row]
            for j in range(d):
                total[j] += weight * members[row, j]
        if mass == 0:
            continue
        moments[0, cell] = mass
        for j in range(d):
            centres[cell, j] = total[j] / mass
        for i in range(first, first + count):
            row = order[i] if leaf else i
            weight = moments[0, row] if not leaf else weights[row] if len(weights) else 1.0
            gap2 = np.float32(0)
            for j in range(d):
                gap2 += (members[row, j] - centres[cell, j]) * (members[row, j] - centres[cell, j])
            if weight > 0:
                moments[2, cell] += weight / mass * (gap2 + (0.0 if leaf else moments[2, row]))
                moments[3, cell] = max(moments[3, cell], np.sqrt(gap2) if leaf else 0.0)
                moments[4, cell] += weight / mass * (gap2 if leaf else moments[4, row])
    return centres, moments


@compiled
def _reaches(tree: Tree, centres: np.ndarray, of_leaves: np.ndarray) -> np.ndarray:
    """A cell reaches no farther than any of its leaves does."""
    reaches, parent = of_leaves.copy(), np.full(len(tree.size) // BLOCK, -1)
    for cell in range(len(reaches)):
        if tree.child[cell]:
            parent[tree.child[cell]] = cell
        above = parent[cell // BLOCK] if tree.size[cell] and not tree.child[cell] else -1
        while above >= 0:
            gap2 = np.float32(0)
            for j in range(centres.shape[1]):
                gap2 += (centres[cell, j] - centres[above, j]) * (centres[cell, j] - centres[above, j])
            reaches[above], above = max(reaches[above], np.sqrt(gap2) + of_leaves[cell]), parent[above // BLOCK]
    return reaches


@compiled
def _spreads(points: np.ndarray, tree: Tree, centres: np.ndarray, radial: bool) -> np.ndarray:
    """E⟨u, v⟩² / E‖u‖² and SHELL2, over some pairs of offsets u, v from each centre."""
    spreads = np.zeros((2, len(tree.size)))
    for cell in range(len(tree.size)):
        first, count = tree.start[cell], int(tree.size[cell])
        pairs = min(count, PAIRS if tree.child[cell] == 0 else 4 * PAIRS)
        products, squares, norms, alongs = 0.0, 0.0, 0.0, 0.0
        for pair in range(pairs):
            at = (2 * pair + 1) * count // (2 * pairs)
            other = at + 1 + ((mix(cell, pair) >> 32) * (count - 1) >> 31)
            a, b = tree.order[first + at], tree.order[first + (other if other < count else other - count)]
            product = square = along = centre = np.float32(0)
            for j in range(points.shape[1]):
                u = points[a, j] - centres[cell, j]
                product += u * (points[b, j] - centres[cell, j])
                square += u * u
                along += u * centres[cell, j]
                centre += centres[cell, j] * centres[cell, j]
            alongs += float(along) ** 2 / float(centre) if centre > 0 else 0.0
            products, squares, norms = (
                products + np.float64(product) ** 2,
                squares + float(square),
                norms + np.sqrt(square),
            )
        if squares > 0:
            spreads[0, cell] = products / squares
            spreads[1, cell] = max(0.0, squares / pairs - (norms / pairs) ** 2) if radial else alongs / pairs
    return spreads
