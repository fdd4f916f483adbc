"""`msseg.cluster` as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from msseg.api.points import check_weights, cluster
from msseg.extras import needs_extra
from msseg.method.variants import ESTIMATORS, Accuracy, Estimator, Kernel, Selection, check_choice
from msseg.options.settings import Candidates
from msseg.runtime.threads import allowed_cores

try:
    from sklearn.base import BaseEstimator, ClusterMixin
    from sklearn.neighbors import KDTree
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(f"AdaptiveMeanShift {needs_extra('sklearn', 'scikit-learn')}") from error


class AdaptiveMeanShift(ClusterMixin, BaseEstimator):
    """Mean shift that chooses a bandwidth for each point and domain.

    The parameters are those of `msseg.cluster`, with two names changed for scikit-learn's sake:
    `method` and `final_method` are its estimators, and `n_jobs` (None for one, -1 for all cores)
    is its `jobs`.

    Attributes:
        labels_: (n,) the cluster of each point, from 0.
        cluster_centers_: (clusters, d) the mean of each cluster's modes.
        modes_: (n, d) where each point's climb ended.
        bandwidths_: (n, d) the bandwidths chosen.

    >>> AdaptiveMeanShift(bandwidths=1).fit([[0.0], [0.1], [5.0]]).predict([[4.0]]).tolist()
    [1]
    """

    def __init__(
        self,
        *,
        domains: Sequence[Sequence[int]] | None = None,
        bandwidths: Candidates | Sequence[Candidates | None] | None = None,
        selection: Selection = "report",
        method: Estimator = "balloon",
        final_method: Estimator | None = None,
        kernel: Kernel = "gaussian",
        accuracy: Accuracy = "standard",
        floor: ArrayLike | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.domains = domains
        self.bandwidths = bandwidths
        self.selection = selection
        self.method = method
        self.final_method = final_method
        self.kernel = kernel
        self.accuracy = accuracy
        self.floor = floor
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the rows of `X`. `y` is ignored."""
        self.__dict__.pop("labels_", None)  # a fit that fails leaves no earlier one half in place
        check_choice("method", self.method, ESTIMATORS)
        if self.final_method is not None:
            check_choice("final_method", self.final_method, ESTIMATORS)
        points = validate_data(self, X, dtype=np.float64)
        clustering = cluster(
            points,
            self.domains,
            self.bandwidths,
            sample_weight=sample_weight,
            selection=self.selection,
            estimator=self.method,
            final_estimator=self.final_method,
            kernel=self.kernel,
            accuracy=self.accuracy,
            floor=self.floor,
            jobs=_thread_count(self.n_jobs),
        )
        weights = check_weights(sample_weight, len(points))
        self.labels_ = clustering.labels
        self.modes_ = clustering.modes
        self.bandwidths_ = clustering.bandwidths
        self.cluster_centers_ = _cluster_means(clustering.modes, clustering.labels, weights)
        self._unit = np.median(clustering.bandwidths[weights > 0], axis=0)
        self._fitted_points = KDTree(points / self._unit)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Give each row the label of the nearest fitted point, measured in median bandwidths."""
        check_is_fitted(self, "labels_")
        points = validate_data(self, X, dtype=np.float64, reset=False)
        nearest = self._fitted_points.query(points / self._unit, return_distance=False)
        return self.labels_[nearest[:, 0]]


def _thread_count(n_jobs: int | None) -> int:
    """Read `n_jobs` as scikit-learn does: None is one, -1 is all cores, -2 all but one."""
    if n_jobs is None:
        return 1
    if n_jobs < 0:
        return max(allowed_cores() + 1 + n_jobs, 1)
    return n_jobs


def _cluster_means(rows: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of each cluster's rows, or the plain mean if they all weigh 0."""
    has_weight = np.bincount(labels, weights) > 0
    weights = np.where(has_weight[labels], weights, 1)
    sums = np.column_stack([np.bincount(labels, weights * column) for column in rows.T])
    return sums / np.bincount(labels, weights)[:, None]
