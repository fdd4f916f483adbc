"""`msseg.cluster` and `msseg.density`: the method on any table of numbers."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from msseg.errors import InputError, OptionError
from msseg.limits import MAX_BANDS
from msseg.method.auto_range import derive_bandwidths
from msseg.method.engine import Bandwidths
from msseg.method.exact import estimate_density
from msseg.method.given import grouped, on_ladders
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
from msseg.runtime.indexing import factorize
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.threads import Threads

_DEFAULT_FLOOR = 1 / 1200  # of the smallest bandwidth squared, as 1/12 is of the report's 10²
_MAX_SPAN = 1e5  # smallest bandwidths from the median; farther, float32 blurs positions
_MIN_MASS = 1e-9  # of the mean weight; a row of weight 0 still climbs, but attracts no other
_MAX_WEIGHT = 1e290  # so that sums of weights stay finite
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
    bandwidths: Candidates | Sequence[Candidates | None] | np.ndarray | None = None,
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
            number, text or list of numbers serves all domains. An (n, d) array gives each point its
            own: nothing is selected, and there is one partition.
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
    points = _as_points(points, "points")
    columns = points.shape[1]
    if columns > MAX_BANDS:
        raise InputError(f"points has {columns} columns, past the limit of {MAX_BANDS}")
    domain_columns = _check_domains(domains, columns)
    given = None
    # As many rows as domains are their lists, even if there are as many points.
    if getattr(bandwidths, "shape", None) == points.shape and len(points) != len(domain_columns):
        given, ladders = on_ladders(_as_positive(bandwidths, "bandwidths"), accuracy)
        domain_columns = _check_domains(None, columns)
        candidates = [np.array(ladder) for ladder in ladders]
    else:
        candidates = _check_bandwidths(bandwidths, len(domain_columns))
    weights = check_weights(sample_weight, len(points))
    listener = Listener.of(progress)

    notices: tuple[str, ...] = ()
    if any(len(values) == 0 for values in candidates):
        with Threads(check_jobs(jobs)) as threads:
            derived, splits = derive_bandwidths(points, weights, domain_columns, threads)
        candidates = [
            listed if len(listed) else default
            for listed, default in zip(candidates, derived, strict=True)
        ]
        if not splits:
            notices = (_NO_SPLIT,)
    unscaled_domains = [
        Domain(features, np.outer(values, np.ones(len(features))))
        for features, values in zip(domain_columns, candidates, strict=True)
    ]

    # Solve in units of the smallest bandwidths, so that a domain's own unit leaves no trace.
    centre = np.median(points, axis=0)
    unit = smallest_bandwidths(unscaled_domains)
    scaled = (points - centre) / unit
    _check_span(scaled)
    problem = Problem(
        scaled,
        [f"c{k}" for k in range(columns)],
        [Domain(features, scales / unit[features]) for features, scales in unscaled_domains],
        _scaled_floor(floor, unit),
        masses=np.maximum(weights / weights.mean(), _MIN_MASS),
        given=None if given is None else grouped(given / unit),
    )
    with Threads(check_jobs(jobs)) as threads:
        choice, partition, _ = solve(problem, method, threads, listener)

    modes = partition.modes[partition.mode_of_point] * unit + centre
    weightless_last = np.argsort(weights == 0, stable=True)
    labels = np.empty(len(points), np.int32)
    labels[weightless_last] = factorize(partition.labels[weightless_last])[0]
    used = _as_listed(choice.bandwidths, unit, unscaled_domains) if given is None else given
    return Clustering(labels, modes, used, candidates, notices)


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
    points = _as_points(points, "points")
    places = _as_points(at, "at", allow_empty=True)
    features = points.shape[1]
    if np.ndim(at) == 1 and len(places) == features:
        places = places.reshape(1, features)
    if places.shape[1] != features:
        raise InputError(f"at has {places.shape[1]} features and points has {features}")

    rows = {"fixed": 1, "balloon": len(places), "sample-point": len(points)}[estimator]
    values = _as_positive(bandwidths, "bandwidths")
    if values.shape == (rows,) and rows != features:
        values = values[:, None]
    try:
        values = np.array(np.broadcast_to(values, (rows, features)), order="C")
    except ValueError:
        raise OptionError(
            f"bandwidths of shape {values.shape} do not suit the {estimator} estimator here;"
            f" give a number, {features} values, or shape ({rows}, {features})"
        ) from None
    with Threads(check_jobs(jobs)) as threads:
        return estimate_density(points, places, values, estimator, kernel, threads)


def check_weights(weights: Any, count: int) -> np.ndarray:
    """Return a `sample_weight` as one float for each of `count` rows."""
    try:
        values = np.asarray(1.0 if weights is None else weights, np.float64)
    except (TypeError, ValueError):
        raise InputError("sample_weight must hold numbers") from None
    if values.shape not in ((), (count,)):
        raise InputError(f"sample_weight has shape {values.shape}, for {count} rows")
    if not ((values >= 0) & (values < _MAX_WEIGHT)).all():
        raise InputError("sample_weight must be finite, and not negative")
    if not values.any():
        raise InputError("sample_weight is zero for every row")
    return np.ones(count) * values


def _as_listed(chosen: Bandwidths, unit: np.ndarray, domains: list[Domain]) -> np.ndarray:
    """Return each point's bandwidths as the very numbers of the lists, free of rounding."""
    table = chosen.table * unit
    for features, scales in domains:
        nearest = np.abs(table[:, features[:1]] - scales[:, 0]).argmin(axis=1)
        table[:, features] = scales[nearest]
    return table[chosen.groups]


def _check_domains(domains: Any, columns: int) -> list[list[int]]:
    """Return the columns of each domain."""
    if domains is None:
        return [[k] for k in range(columns)]
    with contextlib.suppress(TypeError, ValueError):
        lists = [np.atleast_1d(domain).tolist() for domain in domains]
        named = [k for domain in lists for k in domain]
        are_integers = all(type(k) is int for k in named)
        if all(lists) and are_integers and sorted(named) == list(range(columns)):
            return lists
    raise OptionError(
        f"domains must name each of the {columns} columns once, from 0; such as [[0, 1], [2]]"
    )


def _check_bandwidths(bandwidths: Any, domains: int) -> list[np.ndarray]:
    """Return a list of bandwidths for each domain. An empty one is to be derived."""
    is_scalar = isinstance(bandwidths, str) or not np.iterable(bandwidths)
    if is_scalar or all(isinstance(entry, numbers.Real) for entry in bandwidths):
        bandwidths = [bandwidths] * domains
    if len(bandwidths) != domains:
        raise OptionError(
            f"bandwidths has {len(bandwidths)} lists for {domains} domains; give one a domain,"
            " or an array shaped like the points"
        )
    return [_check_domain_bandwidths(entry) for entry in bandwidths]


def _check_domain_bandwidths(entry: Any) -> np.ndarray:
    if entry is None or (isinstance(entry, str) and entry == "auto"):
        return np.empty(0)
    try:
        if isinstance(entry, str):
            entry, relative = parse_values(entry)
            if relative:
                raise ValueError("percentages are for images")
        values = np.atleast_1d(_as_positive(entry, "they"))
        if values.ndim > 1:
            raise ValueError("a domain takes one list")
        check_list(values.tolist())
    except ValueError as cause:
        example = "[[1, 2, 3], [0.5]]"
        raise OptionError(
            f"bandwidths: {cause}; for two domains, write for example {example}"
        ) from None
    return values


def _check_span(scaled: np.ndarray) -> None:
    """Refuse points that lie too many bandwidths from the median for float32."""
    distances = np.abs(scaled)
    if distances.max() > _MAX_SPAN:
        row, column = np.unravel_index(distances.argmax(), scaled.shape)
        raise InputError(
            f"row {row}, column {column} lies over {_MAX_SPAN:,.0f} bandwidths from the median;"
            " drop such rows, or widen the bandwidths"
        )


def _scaled_floor(floor: Any, unit: np.ndarray) -> np.ndarray:
    """Return each column's variance floor, with lengths measured in `unit`."""
    if floor is None:
        return np.full(len(unit), _DEFAULT_FLOOR)
    values = _as_positive(floor, "floor")
    if values.shape not in ((), unit.shape):
        raise OptionError(f"floor must be one number, or {len(unit)}")
    return values / unit**2


def _as_points(values: Any, name: str, allow_empty: bool = False) -> np.ndarray:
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
    bad_rows = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(bad_rows):
        raise InputError(f"{name} holds NaN or infinity in row {bad_rows[0]}; drop such rows")
    return points


def _as_positive(given: Any, name: str) -> np.ndarray:
    """Return a float64 array of one or more finite, positive numbers."""
    with contextlib.suppress(TypeError, ValueError):
        values = np.array(given, np.float64)
        if values.size and np.isfinite(values).all() and (values > 0).all():
            return values
    raise OptionError(f"{name} must be positive numbers, such as 0.5")
