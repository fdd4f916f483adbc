"""`msseg.cluster` as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from msseg.api.points import cluster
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
        self.__dict__.pop("labels_", None)  # a fit that fails leaves no earlier one half in place
        check_choice("method", self.method, ESTIMATORS)
        if self.final_method is not None:
            check_choice("final_method", self.final_method, ESTIMATORS)
        points = validate_data(self, X, dtype=np.float64)
        jobs = 1 if self.n_jobs is None else self.n_jobs
        found = cluster(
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
            jobs=max(allowed_cores() + 1 + jobs, 1) if jobs < 0 else jobs,
        )
        self.labels_, self.modes_, self.bandwidths_ = found.labels, found.modes, found.bandwidths
        weights = np.ones(len(points)) * np.asarray(
            1 if sample_weight is None else sample_weight, float
        )
        # A cluster of weightless rows has a centre too.
        shares = np.where(np.bincount(found.labels, weights)[found.labels] > 0, weights, 1)
        sums = np.column_stack([np.bincount(found.labels, shares * each) for each in found.modes.T])
        self.cluster_centers_ = sums / np.bincount(found.labels, shares)[:, None]
        self._unit = np.median(found.bandwidths[weights > 0], axis=0)
        self._fitted_points = KDTree(points / self._unit)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Give each row the label of the nearest fitted point, measured in median bandwidths."""
        check_is_fitted(self, "labels_")
        points = validate_data(self, X, dtype=np.float64, reset=False)
        nearest = self._fitted_points.query(points / self._unit, return_distance=False)
        return self.labels_[nearest[:, 0]]
