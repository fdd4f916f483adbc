"""`msseg.cluster`: the method on any table of numbers."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from msseg.errors import InputError, OptionError
from msseg.limits import MAX_BANDS
from msseg.method.exact import estimate_density
from msseg.method.plateau import derive_bandwidths
from msseg.method.selection import Domain
from msseg.method.solver import Problem, smallest_bandwidths, solve
from msseg.method.variants import (
    ESTIMATORS,
    KERNELS,
    Accuracy,
    Estimator,
    Kernel,
    Method,
    Selection,
    check_choice,
)
from msseg.options.bandwidths import check_list, parse_values
from msseg.options.checks import check_jobs
from msseg.options.settings import Candidates
from msseg.runtime.indexing import number
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.threads import Threads

# As a share of the smallest bandwidth's square: what 1/12 is to the report's bandwidth of 10.
_FLOOR = 1 / 1200
_MAX_SPAN = 1e5  # smallest bandwidths from the median; farther, float32 blurs positions
_LIGHTEST = 1e-9  # of the mean weight; a point of none still climbs, but pulls no other
_NO_SPLIT = "no split of these points lasts over a range of bandwidths; give some to force one"


@dataclass(frozen=True, eq=False)
class Clustering:
    """What `msseg.cluster` returns; every array has one row a point."""

    labels: np.ndarray  # (n,) 0…K−1, by first appearance among rows of some weight
    modes: np.ndarray  # (n, d) where each point's climb ended
    bandwidths: np.ndarray  # (n, d) those chosen
    candidates: list[np.ndarray]  # each domain's list of bandwidths, given or derived
    notices: tuple[str, ...] = ()  # such as that the points show no clusters


def cluster(
    points: ArrayLike,
    domains: Sequence[Sequence[int]] | None = None,
    bandwidths: Candidates | Sequence[Candidates | None] | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    selection: Selection = "report",
    estimator: Estimator = "balloon",
    final_estimator: Estimator | None = None,
    kernel: Kernel = "gaussian",
    accuracy: Accuracy = "standard",
    floor: ArrayLike | None = None,
    jobs: int | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Clustering:
    """Cluster points by mean shift, choosing a bandwidth for each point and domain.

    Args:
        points: (n, d) finite numbers, one row a point.
        domains: Lists of column numbers, in the order in which they are chosen. The columns of a
            domain share a unit. By default each column is a domain.
        bandwidths: One entry a domain, in that domain's unit: an increasing list, "1:4:7", a
            one-item list (fixed), or None (a range over which the partition is stable). A single
            number, text or list of numbers serves all domains.
        sample_weight: (n,) from 0. A row of weight 3 counts as three equal rows.
        floor: The variance added to every cluster when scales are compared, as one number or one
            a column. By default the smallest bandwidth squared, over 1200.

    The other arguments are those of `msseg.segment`.

    Returns:
        A `Clustering`, with each point's label, mode and bandwidths.

    >>> cluster([0.0, 0.1, 5.0, 5.1], bandwidths=1).labels.tolist()
    [0, 0, 1, 1]
    """
    method = Method(estimator, final_estimator, kernel, accuracy, selection)
    points = as_points(points, "points")
    if points.shape[1] > MAX_BANDS:
        raise InputError(f"points has {points.shape[1]} columns, past the limit of {MAX_BANDS}")
    groups = _check_domains(domains, points.shape[1])
    lists, weights = _check_lists(bandwidths, groups), _check_weights(sample_weight, len(points))
    listener, splits = Listener.of(progress), True
    if not all(map(len, lists)):
        with Threads(check_jobs(jobs)) as threads:
            derived, splits = derive_bandwidths(points, weights, groups, threads)
        lists = [own if len(own) else other for own, other in zip(lists, derived, strict=True)]
    given = [Domain(g, np.outer(v, np.ones(len(g)))) for g, v in zip(groups, lists, strict=True)]

    # In units of the smallest bandwidths, a change of a domain's unit leaves no trace.
    centre, unit = np.median(points, axis=0), smallest_bandwidths(given)
    scaled = (points - centre) / unit
    if np.abs(scaled).max() > _MAX_SPAN:
        row, column = np.unravel_index(np.abs(scaled).argmax(), scaled.shape)
        raise InputError(
            f"row {row}, column {column} lies over {_MAX_SPAN:,.0f} bandwidths from the median;"
            " drop such rows, or widen the bandwidths"
        )
    problem = Problem(
        scaled,
        [f"c{k}" for k in range(len(unit))],
        [Domain(features, scales / unit[features]) for features, scales in given],
        np.full(len(unit), _FLOOR) if floor is None else _check_floor(floor, len(unit)) / unit**2,
        masses=np.maximum(weights / weights.mean(), _LIGHTEST),
    )
    with Threads(check_jobs(jobs)) as threads:
        (chosen, _), partition, _ = solve(problem, method, threads, listener)
    table = chosen.table * unit
    for features, scales in given:  # the very numbers given, free of rounding
        table[:, features] = scales[np.abs(table[:, features[:1]] - scales[:, 0]).argmin(axis=1)]
    modes = partition.modes[partition.ends] * unit + centre
    order, labels = np.argsort(weights == 0, stable=True), np.empty(len(points), np.int32)
    labels[order] = number(partition.labels[order])[0]
    notices = () if splits else (_NO_SPLIT,)
    return Clustering(labels, modes, table[chosen.groups], lists, notices)


def _check_domains(domains: Any, columns: int) -> list[list[int]]:
    if domains is None:
        return [[k] for k in range(columns)]
    try:
        groups = [np.atleast_1d(group).tolist() for group in domains]
        named = [k for group in groups for k in group]
        if all(groups) and {*map(type, named)} == {int} and sorted(named) == list(range(columns)):
            return groups
    except (TypeError, ValueError):
        pass
    raise OptionError(
        f"domains must name each of the {columns} columns once, from 0; such as [[0, 1], [2]]"
    )


def _check_lists(bandwidths: Any, groups: list[list[int]]) -> list[np.ndarray]:
    shared = isinstance(bandwidths, str) or not np.iterable(bandwidths)
    if shared or all(isinstance(entry, numbers.Real) for entry in bandwidths):
        bandwidths = [bandwidths] * len(groups)
    if len(bandwidths) != len(groups):
        raise OptionError(f"bandwidths has {len(bandwidths)} lists for {len(groups)} domains")
    return [_check_list(entry) for entry in bandwidths]


def _check_list(entry: Any) -> np.ndarray:
    """Return one domain's bandwidths; none if they are to be derived."""
    if entry is None or (isinstance(entry, str) and entry == "auto"):
        return np.empty(0)
    try:
        if isinstance(entry, str):
            entry, relative = parse_values(entry)
            if relative:
                raise ValueError("percentages are for images")
        values = np.atleast_1d(as_positive(entry, "they"))
        if values.ndim > 1:
            raise ValueError("a domain takes one list")
        check_list(values.tolist())
    except ValueError as cause:
        example = "[[1, 2, 3], [0.5]]"
        raise OptionError(
            f"bandwidths: {cause}; for two domains, write for example {example}"
        ) from None
    return values


def _check_floor(floor: Any, columns: int) -> np.ndarray:
    values = as_positive(floor, "floor")
    if values.shape not in ((), (columns,)):
        raise OptionError(f"floor must be one number, or {columns}")
    return values


def _check_weights(weights: Any, count: int) -> np.ndarray:
    try:
        values = np.asarray(1.0 if weights is None else weights, np.float64)
    except (TypeError, ValueError):
        raise InputError("sample_weight must hold numbers") from None
    if values.shape not in ((), (count,)):
        raise InputError(f"sample_weight has shape {values.shape}, for {count} rows")
    if not ((values >= 0) & (values < 1e290)).all():
        raise InputError("sample_weight must be finite, and not negative")
    if not values.any():
        raise InputError("sample_weight is zero for every row")
    return np.ones(count) * values


# `msseg.density`.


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


# Check the arrays that `cluster` and `density` are given.


def as_points(values: Any, name: str, allow_empty: bool = False) -> np.ndarray:
    """Return a new finite float64 (n, d) array. One axis means one feature."""
    try:
        points = np.asarray(values)
        if points.dtype.kind not in "buifO" or np.any(getattr(values, "_mask", False)):
            raise TypeError
        points = np.array(points, np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, none of them masked") from None
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not points.shape[1] or not (len(points) or allow_empty):
        raise InputError(f"{name} has shape {points.shape}; one row a point is needed")
    if len(bad := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise InputError(f"{name} holds NaN or infinity in row {bad[0]}; drop such rows")
    return points


def as_positive(values: Any, name: str) -> np.ndarray:
    try:
        numbers = np.array(values, np.float64)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not (numbers.size and np.isfinite(numbers).all() and (numbers > 0).all()):
        raise OptionError(f"{name} must be positive numbers, such as 0.5")
    return numbers
