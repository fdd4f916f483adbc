"""Choose, among the nested clusters of a ladder, those that are most likely whole objects."""

import itertools
from typing import NamedTuple

import numpy as np

from msseg.groupings.objects.cues import Relief, Shape
from msseg.groupings.objects.foreground import Foreground
from msseg.groupings.objects.planes import blur, reduced, slope_squared
from msseg.groupings.objects.splitting import Ladder
from msseg.labels.maps import pool_rows
from msseg.labels.pieces import contacts, number_borders

WORTH = 0.45  # a cluster counts for its chance of being an object, less this
# What is plainly foreground is kept whatever its shape, though it never displaces a likely object.
_PLAIN, _LEAST_PLAIN, _BURIED = 2.5, 40, 0.5  # mean log odds, pixels, and share of rim on others
_LAST_RESORT = 1e-9


class Candidates(NamedTuple):
    """The distinct clusters of a ladder."""

    ids: np.ndarray  # (bandwidths, basins + 1): each basin's candidate, with 0 for the ground
    cues: np.ndarray  # (candidates, cues)
    plain: np.ndarray  # the area of each that is plainly foreground, and 0 for the others


def describe(ladder: Ladder, relief: Relief, found: Foreground, weights: np.ndarray) -> Candidates:
    ids = _number(ladder.owners)
    count = int(ids.max()) + 1
    # A candidate is added up on the first rung that has it.
    fresh = np.vstack([np.ones_like(ids[:1], bool), ids[1:] != ids[:-1]])
    slope = np.sqrt(slope_squared(relief.smooth[1]))
    rungs, basins = np.nonzero(fresh)
    by_basin, rims, tops = _basin_sums(ladder.basins, relief, found, weights, slope)
    sums, rim = (pool_rows(each[basins], ids[rungs, basins]) for each in (by_basin, rims))
    top = np.zeros((count, tops.shape[1]))
    np.maximum.at(top, ids[rungs, basins], tops[basins])
    outer, inner, cleft = _borders(ladder.basins, ids, fresh, relief, weights, slope)

    with np.errstate(divide="ignore", invalid="ignore"):
        area = sums[:, 0]
        x, y, xx, yy, xy, *means = (sums[:, 1:] / area[:, None]).T
        level, square, odds, weight, steep, texture, noise, contrast, around, far, mottle = means
        xx, yy, xy = xx - x * x + 1 / 12, yy - y * y + 1 / 12, xy - x * y
        spread, radius = np.sqrt(xx * yy - xy * xy), np.sqrt(area / np.pi)
        length, unit = rim[:, 0] + rim[:, 1] + outer[:, 0], np.abs(level) + noise
        rim_level, rim_slope, slope_square, step, rim_square = (rim[:, 2:] / rim[:, :1]).T
        cues = [
            *(
                radius,
                area / spread,
                (xx + yy) / spread,
                length / radius,
                length * (xx + yy) ** 0.5 / area,
            ),
            *(rim[:, 1] / length, outer[:, 0] / length, inner[:, 0] / radius, cleft[:, 0] / radius),
            *(odds, weight, top[:, 0], top[:, 1] / radius, radius / around, top[:, 1] / around),
            *(level, level / noise, level / contrast, level / (np.abs(far) + noise)),
            *(np.sqrt(np.abs(square - level**2)) / unit, steep / unit, texture / unit),
            *(rim_level / unit, rim_slope / unit, rim_slope / noise, rim_slope / steep),
            *(step / unit, step / noise, step / mottle, rim_slope / mottle, rim_slope / step),
            *(slope_square / rim_slope**2, np.sqrt(np.abs(rim_square - rim_level**2)) / step),
            np.full(count, relief.stained),
        ]
        for border in (outer, inner, cleft):
            along = border[:, 1:] / border[:, :1]
            cues += [along[:, 0], along[:, 0] / top[:, 0], along[:, 1] / unit, along[:, 2] / unit]
        plain = (odds > _PLAIN) & (area >= _LEAST_PLAIN) & (outer[:, 0] < _BURIED * length)
    rows = np.nan_to_num(np.column_stack(cues), nan=-1, posinf=-1, neginf=-1)
    return Candidates(ids, rows, area * plain)


def choose(ids: np.ndarray, chances: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Return each basin's object, or 0: the candidates that do not overlap and count for most."""
    gains = np.where(chances > WORTH, chances - WORTH, _LAST_RESORT * plain * chances)
    gains[0] = 0
    chosen = np.where(gains[ids[0]] > 0, ids[0], 0)
    best = gains.clip(0)
    for finer, coarser in itertools.pairwise(ids):
        parts, firsts = np.unique(finer, return_index=True)
        apart = np.bincount(coarser[firsts], best[parts], len(best))
        chosen = np.where((gains > apart)[coarser], coarser, chosen)
        best[coarser] = np.maximum(gains, apart)[coarser]
    return chosen


def _number(owners: np.ndarray) -> np.ndarray:
    """A cluster that is the same on several rungs has the same first basin and as many basins."""
    sizes = np.array([np.bincount(rung)[rung] for rung in owners])
    keys = owners.astype(np.int64) << 32 | sizes
    return np.unique(keys, return_inverse=True)[1].reshape(owners.shape)


def _basin_sums(
    basins: np.ndarray, relief: Relief, found: Foreground, weights: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sums over each basin's pixels, sums along its rim, and its greatest values."""
    places, shape = np.flatnonzero(basins), found.shape
    labels, count = basins.ravel()[places], int(basins.max()) + 1
    y, x = np.divmod(places, basins.shape[1])

    def at(plane: np.ndarray) -> np.ndarray:
        return plane.ravel()[places]

    def summed(*columns: np.ndarray | None) -> np.ndarray:
        return np.column_stack([np.bincount(labels, column, count) for column in columns])

    level, steep = at(relief.smooth[1]), at(slope)
    ground, inner = at(shape.sides[0]), at(shape.sides[1])
    around, far, mottle = (
        each[y // 4, x // 4] for each in _surroundings(relief, shape, basins > 0)
    )
    sums = summed(
        *(
            None,
            x,
            y,
            x * x,
            y * y,
            x * y,
            level,
            level * level,
            at(shape.odds[0]),
            at(weights),
            steep,
        ),
        *(
            at(relief.texture),
            at(relief.noise),
            at(relief.highs[3]) + at(relief.noise),
            around,
            far,
            mottle,
        ),
    )
    padded = np.pad(basins, 1, constant_values=-1)
    sides = np.array([padded[y + v, x + u] for v, u in ((0, 1), (2, 1), (1, 0), (1, 2))])
    bare = (sides == 0).sum(axis=0)
    rims = summed(
        bare,
        (sides < 0).sum(axis=0),
        *(bare * each for each in (level, steep, steep * steep, inner - ground, level * level)),
    )
    tops = np.zeros((2, count), np.float32)
    for top, plane in zip(tops, (weights, shape.depths[1]), strict=True):
        np.maximum.at(top, labels, at(plane))
    return sums, rims, tops.T


def _surroundings(relief: Relief, shape: Shape, inside: np.ndarray) -> list[np.ndarray]:
    """Return the depth and the level of the foreground nearby, and how mottled the ground is."""
    bare = shape.cover[0] < 0.05
    ripple = np.abs(relief.smooth[1] - shape.sides[0]) * bare
    planes = inside, shape.depths[0], relief.smooth[1] * inside, bare, ripple
    cover, depth, level, ground, mottle = (
        blur(reduced(plane.astype(np.float32), 4), 1, 2, 4) + np.float32(1e-4) for plane in planes
    )
    return [depth / cover, level / cover, mottle / ground]


def _borders(
    basins: np.ndarray,
    ids: np.ndarray,
    fresh: np.ndarray,
    relief: Relief,
    weights: np.ndarray,
    slope: np.ndarray,
) -> np.ndarray:
    """Return sums along each candidate's borders: with others, within it, and between its parts."""
    touching = contacts(basins)
    border_of, pairs = number_borders(basins.ravel()[touching])
    values = [plane.ravel()[touching].mean(axis=1) for plane in (weights, relief.smooth[1], slope)]
    along = np.column_stack([np.bincount(border_of, each, len(pairs)) for each in (None, *values)])
    sides = ids[:, pairs]
    joined = sides[..., 0] == sides[..., 1]
    newly = joined & ~np.vstack([np.zeros_like(joined[:1]), joined[:-1]])
    sums = np.zeros((3, int(ids.max()) + 1, along.shape[1]))
    for total, kind in zip(sums, (~joined, joined, newly), strict=True):
        rungs, borders, ends = np.nonzero(kind[..., None] & fresh[:, pairs])
        np.add.at(total, sides[rungs, borders, ends], along[borders])
    return sums
