"""The anomalies of a table as it is, with the interface of a scikit-learn outlier detector."""

from __future__ import annotations

import math
import uuid
import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted

from dmrhbe.anomalies.encoding import Encoded, Encoder
from dmrhbe.anomalies.explanation import Comparison, Explanation, batches, compared, nearest
from dmrhbe.anomalies.model import Model
from dmrhbe.anomalies.passes import on_parts, take
from dmrhbe.anomalies.score import Scorer
from dmrhbe.errors import InputError
from dmrhbe.formats.frames import WHERE
from dmrhbe.formats.mixed import MixedTable, column_names, is_dask_frame, open_mixed, pandas_part
from dmrhbe.formats.ordering import refuse_unstable_sort
from dmrhbe.formats.spelling import Spelling
from dmrhbe.options import whole_number
from dmrhbe.runtime.clients import runner_for
from dmrhbe.runtime.runner import itself


class AnomalyDetector(OutlierMixin, BaseEstimator):
    """Finds the rows of a table that are least like the others, and says which columns set them apart.

    It takes numbers, categories, booleans and missing values, in a frame of pandas, polars or Dask, an array, a file or
    a list of files. It leaves out ids, dates and free text, and names them in one warning. It runs on the current
    `distributed` client if there is one, and else on threads.

    Parameters
    ----------
    contamination : float
        The share of the fitted rows to flag, over 0 and at most 0.5. Equal rows get one label: where the share would
        part them, all are flagged or none, whichever comes nearer to it.
    columns : list of str, optional
        The columns to compare. By default all that hold numbers or categories.
    random_state : int, RandomState or None
        Of the sample against which a table of over 8,192 rows is scored. The lowest rows do not depend on it.
    missing : number, text or list of them, optional
        Markers of missing values, such as -99.99 or "MM".

    Attributes
    ----------
    training_scores_ : array of shape (rows,)
        Each fitted row's score, with the row left out of its own sum. Low is anomalous.
    outliers_ : array of int
        The positions of the flagged rows, lowest first.
    offset_ : float
        The score under which a row is flagged.
    columns_ : list
        The columns that are compared.
    left_out_ : dict
        What each column that is of no use holds, such as "ids".
    n_features_in_, feature_names_in_
        As in scikit-learn. They count the columns that are left out too.

    Examples
    --------
    >>> import pandas as pd
    >>> pets = pd.DataFrame({"kind": ["cat", "dog"] * 20, "kg": [4.0, 30.0] * 19 + [29.0, 31.0]})
    >>> detector = dmrhbe.AnomalyDetector(contamination=0.025).fit(pets)
    >>> pets.iloc[detector.outliers_]
       kind    kg
    38  cat  29.0
    """

    training_scores_: np.ndarray
    outliers_: np.ndarray
    offset_: float
    columns_: list[Any]
    n_features_in_: int
    _model: Model

    def __init__(
        self,
        contamination: float = 0.01,
        *,
        columns: Sequence[str] | None = None,
        random_state: Any = 0,
        missing: Any = None,
    ) -> None:
        self.contamination = contamination
        self.columns = columns
        self.random_state = random_state
        self.missing = missing

    def fit(self, X: Any, y: Any = None) -> Self:
        """Score every row of X against the others, and flag the lowest."""
        # A fit that fails must leave no mixture of old and new.
        for name in [name for name in vars(self) if name.endswith("_") or name == "_model"]:
            delattr(self, name)
        if not isinstance(self.contamination, Real) or not 0 < self.contamination <= 0.5:
            raise InputError(f"contamination must be a share over 0 and at most 0.5; got {self.contamination!r}")
        table, seed = self._open(X), int(check_random_state(self.random_state).randint(2**31 - 1))
        # As many as lie under that quantile, which is how scikit-learn's detectors count.
        flagged = max(1, math.ceil(round(self.contamination * (table.count - 1), 6)))
        self._model = model = Model.fit(runner_for(None), table, self.columns, flagged, seed)
        self.n_features_in_ = len(table.names)
        if table.named:
            self.feature_names_in_ = np.array(table.names, object)
        labels = dict(zip(table.names, table.labels or table.names, strict=True))
        self.columns_ = [labels[name] for name in model.encoder.names]
        self.left_out_ = {labels[name]: role.value for name, role in model.roles.items() if not role.useful}
        self.training_scores_, self.offset_ = model.scores, model.offset
        self.outliers_ = model.lowest(int((model.scores < model.offset).sum()))
        for message in (*table.warnings, *(f"{doubt.fact}; {doubt.python}" for doubt in model.doubts)):
            warnings.warn(f"{table.where}: {message}", stacklevel=2)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """−1 for each flagged row of X, and 1 for the others."""
        return np.where(self.fit(X).training_scores_ < self.offset_, -1, 1)

    def score_samples(self, X: Any) -> Any:
        """The score of each row of X. A row that was fitted, also if rounded since, is scored without itself.

        For a Dask frame it is a lazy series with the frame's index, and otherwise an array.
        """
        check_is_fitted(self)
        model = self._model
        if is_dask_frame(X):
            refuse_unstable_sort(frame := X.to_frame() if X.ndim == 1 else X)
            names = column_names(list(frame.columns), WHERE)
            matched = self._matched(MixedTable(WHERE, names, [], list(frame.columns) != list(range(len(names)))))
            spelling = Spelling(markers=model.table.spelling.markers)
            scores = _PartitionScores(names, matched, spelling, model.encoder, model.scorer)
            # Dask's optimiser takes a map to need only the columns that it returns. If those were fewer than it is
            # given, the optimiser could run a merge twice, with other columns, and pair the rows of two orders.
            wide = frame.map_partitions(scores, meta=scores(frame._meta), enforce_metadata=False)
            return wide.map_partitions(_last_column, meta=("score", "float64"), enforce_metadata=False)
        table, runner = self._open(X), runner_for(None)
        given = self._matched(table), table.spelling, model.encoder, runner.submit(itself, model.scorer)
        return np.concatenate([np.empty(0), *runner.gather(on_parts(runner, table, _scores, *given))])

    def decision_function(self, X: Any) -> Any:
        """`score_samples` less `offset_`, so negative for an anomaly."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Any:
        """−1 for each row of X that is an anomaly, and 1 for the others."""
        return 1 - 2 * (self.decision_function(X) < 0).astype(np.int64)

    def explain(self, X: Any) -> pd.DataFrame:
        """Each column's share of why each row of X stands apart, from the fitted rows that are most like it.

        Parameters
        ----------
        X : data frame, array or path
            Some rows, such as ``table.iloc[detector.outliers_]``.

        Returns
        -------
        pandas.DataFrame
            It has one column for each of `columns_`, and the index of a pandas X. Each row adds up to 1.
        """
        X = X.compute() if is_dask_frame(X) else X
        encoded, index = self._encoded(X), X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        shares = Explanation.of(runner_for(None), self._model, encoded).shares if len(encoded.rows) else None
        return pd.DataFrame(shares, index, self.columns_, float)

    def neighbours(self, X: Any, k: int = 5) -> np.ndarray:
        """The positions of the k fitted rows that are most like each row of X, nearest first.

        Parameters
        ----------
        X : data frame, array or path
            A row that was fitted is its own nearest.
        k : int

        Returns
        -------
        array of shape (rows, k)
        """
        encoded, model = self._encoded(X), self._model
        if (k := whole_number(k, "k", 1)) > model.table.count:
            raise InputError(f"k must be at most the number of fitted rows, {model.table.count:,}, not {k}")
        found = [nearest(runner_for(None), model, batch.rows, k).positions for batch in batches(encoded)]
        return np.concatenate([np.empty((0, k), np.int64), *found])

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def _open(self, X: Any) -> MixedTable:
        if sparse.issparse(X) or (isinstance(X, np.ndarray) and (X.dtype.kind == "c" or 0 in X.shape[1:])):
            check_array(X)  # It refuses these in the words that scikit-learn's users know.
        return open_mixed(X, self.missing)

    def _matched(self, table: MixedTable) -> list[str]:
        """Return the table's name for each column in use. They go by name where both tables have names."""
        fitted = self._model.table
        if table.named and fitted.named:
            return table.find(self._model.encoder.names, by_place=False)
        if len(table.names) != self.n_features_in_:
            raise InputError(
                f"X has {len(table.names)} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                "features as input"
            )
        return [table.names[fitted.names.index(name)] for name in self._model.encoder.names]

    def _cells(self, X: Any) -> tuple[pa.Table | None, Spelling]:
        """Bring a few rows into this process. It is None if there are none."""
        check_is_fitted(self)
        matched = self._matched(table := self._open(X))
        cells = take(runner_for(None), table, np.arange(table.count), matched) if table.count else None
        return None if cells is None else cells.rename_columns(self._model.encoder.names), table.spelling

    def _encoded(self, X: Any) -> Encoded:
        cells, spelling = self._cells(X)
        return (
            Encoded(np.empty((0, 0), np.float32), {}) if cells is None else self._model.encoder.encode(cells, spelling)
        )

    def _compared(self, row: Any) -> list[Comparison]:
        """This serves `plots.neighbours`."""
        check_is_fitted(self)
        table, runner = self._model.table, runner_for(None)
        if isinstance(row, Integral):
            if not 0 <= int(row) < table.count:
                raise InputError(f"row {row} is out of range: the rows are 0 to {table.count - 1:,}")
            return compared(
                runner, self._model, take(runner, table, np.array([row]), self._model.encoder.names), table.spelling
            )
        cells, spelling = self._cells(row.to_frame().T.infer_objects() if isinstance(row, pd.Series) else row)
        if cells is None or len(cells) != 1:
            raise InputError("pass one row, or the position of a fitted one")
        return compared(runner, self._model, cells, spelling)


class _PartitionScores:
    """It is no tuple or dataclass, which Dask would search for tasks."""

    def __init__(self, names: Sequence[str], matched: list[str], *given: Any) -> None:
        self.names, self.matched, self.given = names, matched, given
        self.spare = f"score-{uuid.uuid4().hex}"

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the frame with the scores as one more column."""
        used = pandas_part(frame.iloc[:, list(map(self.names.index, self.matched))], self.matched)
        return frame.assign(**{self.spare: _scores(used, self.matched, *self.given) if len(frame) else np.empty(0)})


def _last_column(frame: pd.DataFrame) -> pd.Series:
    return frame.iloc[:, -1].rename("score")


def _scores(part: pa.Table, matched: list[str], spelling: Spelling, encoder: Encoder, scorer: Scorer) -> np.ndarray:
    return scorer.scores(encoder.encode(part.select(matched).rename_columns(encoder.names), spelling))
