"""`msseg.density`."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from msseg.api.arrays import as_points, as_positive
from msseg.errors import InputError, OptionError
from msseg.meanshift.density import estimate_density
from msseg.method.variants import ESTIMATORS, KERNELS, Estimator, Kernel, check_choice
from msseg.options.settings import check_jobs
from msseg.runtime.threads import Threads


def density(
    points: ArrayLike,
    at: ArrayLike,
    bandwidths: ArrayLike,
    estimator: Literal["fixed"] | Estimator = "fixed",
    *,
    kernel: Kernel = "gaussian",
    jobs: int | None = None,
) -> np.ndarray:
    """Return the normalised kernel density of `points` at each row of `at`, summed literally.

    Args:
        points: (n, d), or (n,) for one feature.
        at: (m, d); or (d,) for one place; or (m,) for one feature.
        bandwidths: A number, one value a feature, or a row for each of `at` (balloon) or of
            `points` (sample-point). A row holds d values, or one for all features.
        estimator: "fixed", "balloon" or "sample-point".
        kernel: "gaussian", where a bandwidth is a standard deviation, or "epanechnikov", where
            it is the radius of the support.
        jobs: Threads to use; by default all allowed cores.

    >>> density([0.0], at=[0.0, 1.0], bandwidths=1).round(3).tolist()
    [0.399, 0.242]
    """
    check_choice("estimator", estimator, ("fixed", *ESTIMATORS))
    check_choice("kernel", kernel, KERNELS)
    points, places = as_points(points, "points"), as_points(at, "at", allow_empty=True)
    features = points.shape[1]
    if np.ndim(at) == 1 and len(places) == features:
        places = places.reshape(1, features)
    if places.shape[1] != features:
        raise InputError(f"at has {places.shape[1]} features and points has {features}")

    rows = {"fixed": 1, "balloon": len(places), "sample-point": len(points)}[estimator]
    widths = as_positive(bandwidths, "bandwidths")
    if widths.shape == (rows,) and rows != features:
        widths = widths[:, None]
    try:
        widths = np.array(np.broadcast_to(widths, (rows, features)), order="C")
    except ValueError:
        raise OptionError(
            f"bandwidths of shape {widths.shape} do not suit the {estimator} estimator here;"
            f" give a number, {features} values, or shape ({rows}, {features})"
        ) from None
    with Threads(check_jobs(jobs)) as threads:
        return estimate_density(points, places, widths, estimator, kernel, threads)
