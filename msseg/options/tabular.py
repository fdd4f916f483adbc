"""Derive bandwidths for points that come with none."""

import numpy as np

_SAMPLE = 1000  # points
_NEIGHBOURHOOD = 0.05  # the share of the points that a middling kernel should reach
_SCALES = np.linspace(0.7, 2.1, 9)  # times that reach; the report's range also spans a factor of 3


def derive_bandwidths(points: np.ndarray, domains: list[list[int]]) -> list[np.ndarray]:
    """Return a list for each domain, in proportion to the domain's own spread.

    With every domain scaled to unit spread, the lists centre on the typical distance, per feature,
    within which a point finds a twentieth of the others.
    """
    # Ranks in sorted order, so that the order of the rows has no say.
    ranks = np.linspace(0, len(points) - 1, min(len(points), _SAMPLE)).astype(int)
    sample = points[np.lexsort(points.T)[ranks]]
    spreads = np.empty(points.shape[1])
    for features in domains:
        # Clipping keeps a few wild values from setting the scale.
        columns = points[:, features]
        tamed = columns.clip(*np.percentile(columns, [1, 99], axis=0, method="nearest"))
        spreads[features] = _spread(tamed) or _spread(columns) or 1
    distances = np.zeros((len(sample), len(sample)))
    for column in (sample / spreads).T:
        distances += (column[:, None] - column) ** 2
    # A small set needs a larger share, or every bump of chance would be a mode.
    count = min(int(max(_NEIGHBOURHOOD * len(sample), 2 * len(sample) ** 0.5)), len(sample) // 4)
    reach = np.sqrt(np.median(np.partition(distances, count, axis=1)[:, count]) / len(spreads))
    return [_SCALES * (reach or _NEIGHBOURHOOD) * spreads[features[0]] for features in domains]


def _spread(columns: np.ndarray) -> float:
    offsets = columns - columns[0]
    unit = np.abs(offsets).max() or 1  # so that squares neither overflow nor vanish
    return float(unit * np.sqrt((offsets / unit).var(axis=0).mean()))
