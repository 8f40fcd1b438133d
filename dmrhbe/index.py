"""`build`, `load` and the `Index` that they return."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from dask.sizeof import sizeof

from dmrhbe.accuracy.means import MeanReadout
from dmrhbe.accuracy.readout import Readout
from dmrhbe.calls import Call, Experience
from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate, Outliers
from dmrhbe.formats.inputs import Choice, Input, open_input
from dmrhbe.formats.labels import RESULT_COLUMNS, Labels, refuse_clashes
from dmrhbe.formats.markers import Markers
from dmrhbe.formats.ordering import disorder, in_fixed_order, unpaired
from dmrhbe.formats.sources import Source, open_vector, open_weights
from dmrhbe.graph.loading import load_shards
from dmrhbe.graph.means import times_scores
from dmrhbe.graph.queries import Chosen, Given, Own, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.values import times_points, times_values
from dmrhbe.kernels.base import Kernel, RadialKernel
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.options import Options, checked_row_numbers, whole_number
from dmrhbe.outliers import find_outliers
from dmrhbe.runtime.clients import reading_on, runner_for
from dmrhbe.stores.location import PathLike

if TYPE_CHECKING:
    from distributed import Client


def build(
    points: Any,
    kernel: Kernel,
    weights: Any = None,
    client: Client | None = None,
    shard_rows: int | None = None,
    seed: int = 0,
    *,
    replicate: bool | None = None,
    missing: Any = None,
    columns: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
) -> Index:
    """Have the workers read the points into shards. Tables are built when a method first needs them.

    Parameters
    ----------
    points : array, data frame, path or URL, or a list of paths
        One row a point. The files of a list follow each other. A store from `partition` keeps its shards and its
        weights.
    kernel : Kernel
        From `dmrhbe.kernels`.
    weights : array, path or URL, optional
        One non-negative number a point.
    client : distributed.Client, optional
        By default the current client if there is one, and else Dask's threads in this process.
    shard_rows : int, optional
        About how many points a shard holds. By default enough shards that every thread has one.
    seed : int
        Of the shards and the tables.
    replicate : bool, optional
        Whether every worker keeps every shard, which saves traffic. By default only for a small index.
    missing : number, text or list of them, optional
        Markers of missing values, such as -99.99 or "MM". A cell that holds one is refused with its row, in the
        points and the weights, and in this index's queries and values.
    columns : list of str, optional
        The names of the coordinates. By default every column, but for kept ones that hold text or are named as ids.
        A table of queries may have these columns among others.
    keep : list of str, optional
        Columns of any type, such as an id, that `to_frame` puts beside the results. They are taken from a table of
        queries too, if it has them.

    Returns
    -------
    Index

    Examples
    --------
    >>> points = np.random.default_rng(0).normal(size=(1000, 3))
    >>> dmrhbe.build(points, dmrhbe.kernels.Gaussian(0.3)).shape
    (1000, 3)
    """
    _check_kernel(kernel)
    seed = whole_number(seed, "seed", 0)
    shard_rows = None if shard_rows is None else whole_number(shard_rows, "shard_rows", 1)
    runner = runner_for(client)
    with reading_on(runner):
        rows, weights = in_fixed_order({"the points": points, "the weights": weights})
        source, labels = open_input(points, rows, Choice("points", columns, keep, missing), runner.client)
        refuse_clashes(labels.names, RESULT_COLUMNS)
        d, weighting = source.shape[1], open_weights(weights, source, missing)
    scale = column_scale(kernel, d)
    handles = load_shards(runner, source, weighting, scale, shard_rows, seed)
    geometry = {"radial": isinstance(kernel, RadialKernel), "scale": scale, "seed": seed}
    shards = ShardSet.of(runner, handles, d=d, dtype=source.dtype, replicate=replicate, **geometry)
    shards.in_callers_order = rows is points and source.in_callers_order
    return Index(shards, kernel, source.columns, missing, labels)


def load(path: PathLike, client: Client | None = None, *, replicate: bool | None = None) -> Index:
    """Open what `Index.save` wrote, on any number of workers.

    It takes the kept columns from queries as before, but has none for its own points.

    Parameters
    ----------
    path : path or URL
    client : distributed.Client, optional
        As in `build`.
    replicate : bool, optional
        As in `build`.

    Returns
    -------
    Index

    Examples
    --------
    >>> dmrhbe.build(np.eye(3), dmrhbe.kernels.Gaussian(0.5)).save("index.zarr")
    >>> dmrhbe.load("index.zarr").kernel
    Gaussian(bandwidth=0.5)
    """
    from dmrhbe.saving import load_index

    return Index(*load_index(path, runner_for(client), replicate))


class Index:
    """Points in shards on Dask's workers, ready for Z(y) = Σ aᵢ w(xᵢ, y) / Σ aᵢ. Made by `build` or `load`.

    Attributes
    ----------
    kernel : Kernel
        The function w.
    shape : tuple of int
        The numbers of points and of columns.
    columns : tuple of str, or None
        The points' column names, by which queries that have names are matched.

    Examples
    --------
    >>> with dmrhbe.build(np.eye(3), dmrhbe.kernels.Gaussian(1.0)) as index:
    ...     index.all_pairs().value.round(3)
    array([0.579, 0.579, 0.579])
    """

    def __init__(
        self,
        shards: ShardSet,
        kernel: Kernel,
        columns: tuple[str, ...] | None,
        missing: Any = None,
        labels: Labels | None = None,
    ) -> None:
        self.kernel, self.columns, self.shape = kernel, columns, (sum(shards.sizes), shards.d)
        self._missing, self._labels = Markers.of(missing), labels or Labels()
        self._open_shards: ShardSet | None = shards
        self._gradient_shards: ShardSet | None = None
        self._experience: defaultdict[Any, Experience] = defaultdict(Experience)

    def query(
        self,
        queries: Any,
        rtol: float = 0.1,
        confidence: float = 0.95,
        floor: float = 0.0,
        method: str = "auto",
        seed: int = 0,
        *,
        values: Any = None,
        guarantee: str = "audited",
        out: PathLike | None = None,
        overwrite: bool = False,
        progress: bool | None = None,
    ) -> Estimate:
        """Estimate Z at each query, without bias.

        At least `confidence` of the queries are within rtol × max(Z, floor) of Z, and no tenth of them by density has
        over twice the allowed share of misses. A miss is small, and `relative_stderr` is a true error bar.

        Parameters
        ----------
        queries : array, data frame, path or URL, or a list of paths
            One row a query. If the points' columns have names, those columns are taken from a table.
        rtol : float
            The relative error allowed; 0 means exact.
        confidence : float
            The share of queries that must be within it.
        floor : float
            Under this density the error allowed stops shrinking, which saves work on outliers.
        method : {"auto", "exact", "dense", "uniform", "cells", "ivf", "caps", "grid"}
            "auto" takes the one that needs the least work. "grid" serves the Gaussian kernel in one to three columns;
            it draws nothing at random, and every query is within `rtol`.
        seed : int
            Of the random draws.
        values : array, path or URL of shape (points,) or (points, k), optional
            Estimate Σ aᵢ w(xᵢ, y) vᵢ / Σ aᵢ instead. The error, in norm, is relative to that sum over the norms.
        guarantee : {"audited", "worst_case"}
            "worst_case" holds for each query with probability `confidence`, on any data, at more work.
        out : path or URL, optional
            A Zarr group for the results. The same call resumes a job that was killed.
        overwrite : bool
            Whether to replace a finished result at `out`.
        progress : bool, optional
            By default a bar shows for long work in a terminal or a notebook.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [1.0], [3.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> index.query([[0.0], [2.0]]).value.round(3)
        array([0.539, 0.449])
        """
        options = Options(rtol, confidence, floor, method, seed, guarantee, out, overwrite, progress)
        shards = self._shards
        return self._call(shards, self._open_queries(queries, shards), False, options, values, gradient=False)

    def all_pairs(
        self, leave_one_out: bool = False, *, rows: Any = None, values: Any = None, **options: Any
    ) -> Estimate:
        """Estimate Z at every point.

        Parameters
        ----------
        leave_one_out : bool
            Whether both sums of Z leave out the point's own row. Its duplicates stay.
        rows : array of int, optional
            Only these rows, in this order.
        values : array, path or URL, optional
            As in `query`.
        **options
            As in `query`.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [1.0], [3.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> index.all_pairs(leave_one_out=True, rows=[2, 0]).value.round(3)
        array([0.073, 0.309])
        """
        checked = Options.of("all_pairs", options, "leave_one_out", "rows", "values")
        rows = None if rows is None else checked_row_numbers(rows, self.shape[0])
        return self._call(self._shards, None, leave_one_out, checked, values, gradient=False, rows=rows)

    def outliers(self, k: int, *, progress: bool | None = None) -> Outliers:
        """Find the k rows of least leave-one-out Z. Nothing is random: they are certainly the lowest.

        Parameters
        ----------
        k : int
            From 1 to the number of points.
        progress : bool, optional
            As in `query`.

        Returns
        -------
        Outliers

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [1.0], [3.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> index.outliers(2).rows
        array([2, 0])
        """
        shards = self._shards
        if isinstance(k, bool) or not 1 <= (k := whole_number(k, "k", 1)) <= self.shape[0]:
            raise InputError(f"k must be from 1 to the number of points, {self.shape[0]:,}, not {k}")
        _check_leaving_out(shards)
        summand = summand_of(self.kernel, shards.scale, 0.0 if shards.radial else shards.largest_norm() ** 2)
        found = find_outliers(shards, summand, k, progress)
        (block,) = shards.runner.gather([Chosen(shards, False, found.rows).pick(np.arange(k))])
        return replace(found, points=block.batch.points, columns=self.columns, _labels=self._labels.at_few(found.rows))

    def weighted_mean(self, values: Any, queries: Any = None, leave_one_out: bool = False, **options: Any) -> Estimate:
        """Estimate Σ aᵢ w(xᵢ, y) vᵢ / Σ aᵢ w(xᵢ, y), the kernel-weighted mean of the values around each query.

        Both sums come from the same draws. The mean is finite even where they underflow or overflow, and is NaN only
        where the kernel is 0 at every point.

        Parameters
        ----------
        values : array, data frame, path or URL of shape (points,) or (points, k)
            One number or vector a point.
        queries : array, data frame, path or URL, optional
            One row a query. By default the points themselves.
        leave_one_out : bool
            As in `all_pairs`, so only without queries.
        **options
            As in `query`, but for `floor`. Here `rtol` is the error allowed in standard deviations of all the values,
            so adding a constant to them only shifts the result. For vectors, both are Euclidean norms.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [2.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> index.weighted_mean([10.0, 20.0], [[1.0], [99.0]]).value.round(3)
        array([15., 20.])
        """
        if values is None:
            raise InputError("weighted_mean needs values, one number or vector a point")
        if queries is not None and leave_one_out:
            raise InputError("leave_one_out is for the index's own points: pass no queries")
        checked, shards = Options.of("weighted_mean", options, "values", "queries", "leave_one_out"), self._shards
        if checked.floor:
            raise InputError("weighted_mean takes no floor: a mean does not shrink with the density")
        given = None if queries is None else self._open_queries(queries, shards)
        return self._call(shards, given, leave_one_out, checked, values, gradient=False, mean=True)

    def gradient(self, queries: Any = None, *, leave_one_out: bool = False, **options: Any) -> Estimate:
        """Estimate ∇Z. The error, in norm, is relative to the mean of the terms' norms.

        Parameters
        ----------
        queries : array, data frame, path or URL, optional
            One row a query. By default the points themselves.
        leave_one_out : bool
            As in `all_pairs`, so only without queries.
        **options
            As in `query`.

        Returns
        -------
        Estimate
            Its `value` has one row a query.

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [1.0], [3.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> index.gradient([[2.0]]).value.round(3)
        array([[-0.09]])
        """
        if queries is not None and leave_one_out:
            raise InputError("leave_one_out is for the index's own points: pass no queries")
        checked, shards = Options.of("gradient", options, "queries", "leave_one_out"), self._shards
        given = None if queries is None else self._open_queries(queries, shards)
        return self._call(shards, given, leave_one_out, checked, None, gradient=True)

    def with_kernel(self, kernel: Kernel) -> Index:
        """An index for another kernel or bandwidth, on the same shards and, where they suit it, the same tables.

        Parameters
        ----------
        kernel : Kernel

        Returns
        -------
        Index

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [1.0], [3.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> index.with_kernel(dmrhbe.kernels.Tophat(1.5)).all_pairs().value.round(3)
        array([0.667, 0.667, 0.333])
        """
        _check_kernel(kernel)
        return Index(
            self._shards.suited(isinstance(kernel, RadialKernel), column_scale(kernel, self.shape[1])),
            kernel,
            self.columns,
            self._missing,
            self._labels,
        )

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Have the workers write the shards and their tables to a Zarr group, for `load`.

        Of the kept columns, only the names are saved.

        Parameters
        ----------
        path : path or URL
            Every worker must be able to write there.
        overwrite : bool
            Whether to replace a saved index. It stays whole until the new one is.

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [1.0], [3.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> index.save("saved.zarr")
        >>> dmrhbe.load("saved.zarr").shape
        (3, 1)
        """
        from dmrhbe.saving import save_index

        save_index(path, self._shards, self.kernel, self.columns, self._missing, self._labels, overwrite)

    def describe(self) -> dict[str, Any]:
        """The kernel, and each shard's points, annuli, memory and worker.

        Returns
        -------
        dict
            A notebook shows the same facts as a table.

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [1.0], [3.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> sum(shard["points"] for shard in index.describe()["shards"])
        3
        """
        shards = self._shards
        runner, names = shards.runner, shards.runner.names()
        tables = {name: shards.ask(_size, t.handles) for name, t in shards.built.items() if t.handles}
        annuli = [1] * len(shards.facts) if shards.radial else shards.annuli()
        return {
            "kernel": repr(self.kernel),
            "points": self.shape[0],
            "dimensions": self.shape[1],
            "columns": self.columns,
            "dtype": shards.dtype.name,
            "workers": runner.workers,
            "threads": runner.threads,
            "replicated": shards.replicated and runner.workers > 1,
            "shards": [
                {
                    "points": facts.size,
                    "annuli": annuli[number],
                    "bytes": facts.nbytes,
                    "table_bytes": {name: sizes[number] for name, sizes in tables.items()},
                    "worker": names[shards.homes[number]],
                }
                for number, facts in enumerate(shards.facts)
            ],
        }

    def close(self) -> None:
        """Free the workers' memory now, as dropping the last reference to the index would.

        Examples
        --------
        >>> index = dmrhbe.build([[0.0], [1.0], [3.0]], dmrhbe.kernels.Gaussian(1.0))
        >>> index.close()
        >>> index
        <Index of 3 x 1 points, closed, Gaussian(bandwidth=1.0)>
        """
        self._open_shards = self._gradient_shards = None
        self._labels = Labels()  # They may hold a persisted frame.

    def __enter__(self) -> Index:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = f"in {len(self._open_shards.handles)} shards" if self._open_shards else "closed"
        return f"<Index of {self.shape[0]:,} x {self.shape[1]} points, {state}, {self.kernel!r}>"

    def _repr_html_(self) -> str:
        from dmrhbe.views import index_html

        return index_html(self.describe())

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Index lives on Dask's workers and cannot be pickled: use save and load")

    @property
    def _shards(self) -> ShardSet:
        if self._open_shards is None:
            raise InputError("this index is closed")
        self._open_shards.runner.refresh()
        for shards in filter(None, (self._open_shards, self._gradient_shards)):
            shards.retry()
        return self._open_shards

    def _open_queries(self, queries: Any, shards: ShardSet) -> Input:
        choice = Choice("queries", None, list(map(str, self._labels.names)), self._missing, self.columns)
        with reading_on(shards.runner):
            (rows,) = in_fixed_order({"the queries": queries})
            source, labels = open_input(queries, rows, choice, shards.runner.client)
        if source.shape[1] != self.shape[1]:
            hint = "; one query is one row, of shape (1, columns)" if source.shape == (self.shape[1], 1) else ""
            raise InputError(f"queries have {source.shape[1]} columns, but the points have {self.shape[1]}{hint}")
        return Input(source if rows is queries else replace(source, lazy=True), labels)

    def _open_values(self, values: Any, shards: ShardSet) -> Source:
        """They come in another call than the points, so no one computation can keep the two together."""
        if not shards.in_callers_order:
            raise unpaired("the points", "the values")
        with reading_on(shards.runner):
            if disorder(values):
                raise unpaired("the values", "the points")
            return open_vector(values, name="values", rows=self.shape[0], missing=self._missing)

    def _call(
        self,
        plain: ShardSet,
        given: Input | None,
        leave_one_out: bool,
        options: Options,
        values: Any,
        gradient: bool,
        rows: np.ndarray | None = None,
        mean: bool = False,
    ) -> Estimate:
        shards = plain
        if leave_one_out:
            _check_leaving_out(plain)
        readout, experience = (
            Readout(options.floor),
            self._experience[gradient, options.rtol, options.confidence, options.floor],
        )
        if values is not None:
            vectors, experience = self._open_values(values, plain), Experience()
            if mean:
                shards, scoring = times_scores(plain, vectors, options.guarantee == "worst_case" and not options.exact)
                readout = MeanReadout.of(scoring, vectors.flat)
            else:
                shards = times_values(plain, vectors)
                readout = Readout(options.floor, np.ones(vectors.shape[1]), flat=vectors.flat)
        elif gradient:
            readout = Readout(options.floor, plain.scale)
            if not plain.radial:
                shards = self._gradient_shards = self._gradient_shards or times_points(plain)
        queries: Queries
        if given is not None:
            queries, labels = Given(given.source, shards), given.labels
        elif rows is not None:
            queries, labels = Chosen(shards, leave_one_out, rows), self._labels.at(rows)
        else:
            queries, labels = Own(shards, leave_one_out), self._labels
            if leave_one_out and (values is not None or not _weighs_alike(plain)):
                labels = labels.of_own_rows()
        limit = 0.0 if plain.radial else plain.largest_norm() * queries.largest_norm()
        summand = summand_of(self.kernel, plain.scale, limit, values is not None, gradient)
        return replace(Call(queries, summand, readout, options, self.kernel, experience).run(), _labels=labels)


def _size(shard: object, tables: object) -> int:
    return int(sizeof(tables))


def _weighs_alike(shards: ShardSet) -> bool:
    return math.isclose(shards.mass.others, shards.mass.heaviest * (sum(shards.sizes) - 1), rel_tol=1e-14)


def _check_leaving_out(shards: ShardSet) -> None:
    if shards.mass.others == 0:
        raise InputError("leave_one_out needs at least two points of positive weight")


def _check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel must come from dmrhbe.kernels, such as kernels.Gaussian(0.3), not {kernel!r}")
