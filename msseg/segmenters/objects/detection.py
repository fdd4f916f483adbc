"""Judge which groups of pixels are objects."""

import math
from typing import NamedTuple

import numpy as np

from msseg.image.windows import Shape
from msseg.labels.maps import connected_pieces, contacts, look_up
from msseg.runtime.indexing import around, count_pairs, flatten, number, number_pairs
from msseg.runtime.jit import compiled, inlined
from msseg.segmenters.objects.network import Fields, is_thick

LIKELY = 0.45  # the least chance of an object
_LEAST_AREA = 5
# Of the logarithm of a radius. The 3-D network is surer of sizes.
_SIZE_TOLERANCE, _VOLUME_TOLERANCE = 0.5, 0.2
_NESTLED = 0.5  # of a scrap's border, with the object that takes it


class Found(NamedTuple):
    """Connected pieces of the foreground. All but the maps have a row for each label from 0."""

    labels: np.ndarray
    odds: np.ndarray
    modes: np.ndarray  # along each axis
    bandwidths: np.ndarray
    radii: np.ndarray  # of a disc of the same area
    chances: np.ndarray  # of being one whole object


def find_objects(fields: Fields, bandwidths: np.ndarray, depth: float = 1.0) -> Found:
    """A piece is likely if its pixels trust their offsets, and it has the size that they expect."""
    inside = np.flatnonzero(fields.odds > 0)
    clusters, modes, widths = gather(fields, inside, bandwidths, depth)
    labels = connected_pieces(clusters)
    owners = labels.ravel()[inside]
    areas = np.bincount(owners, minlength=1)
    of_cluster = np.zeros(len(areas), np.int32)
    of_cluster[owners] = clusters.ravel()[inside]
    trust = 0.5 + 0.5 * np.tanh(fields.trust.ravel()[inside] / 2)
    # In a volume, the radius that is told is that of the object's sections in its slices.
    sections = number_pairs(owners, inside // math.prod(labels.shape[-2:]))[0]
    log_radii = np.log(np.bincount(sections) / np.pi)[sections] / 2
    trust, expected, actual = (
        np.bincount(owners, each, len(areas)) / areas.clip(1)
        for each in (trust, fields.log_radii.ravel()[inside], log_radii)
    )
    usual = _VOLUME_TOLERANCE if is_thick(labels.shape, depth) else _SIZE_TOLERANCE
    # An outline may be a pixel off, which is much for a spot.
    tolerance = np.exp(-expected).clip(usual, _SIZE_TOLERANCE)
    radii, misfit = np.exp(actual), (actual - expected) / tolerance
    chances = trust * np.exp(-(misfit**2) / 2) * (areas >= _LEAST_AREA)
    return Found(labels, fields.odds, modes[of_cluster], widths[of_cluster], radii, chances)


def mended(found: Found) -> np.ndarray:
    """Return the labels, with each hole and each scrap that nestles in an object given to it."""
    pieces = connected_pieces(found.labels + 1)
    owners = np.zeros(pieces.max() + 1, np.int32)
    owners[pieces] = found.labels
    sides = pieces.ravel()[contacts(pieces)].T
    pairs, lengths = count_pairs(sides.ravel(), sides[::-1].ravel())
    scraps, hosts = pairs.T
    borders = np.bincount(scraps, lengths, len(owners))
    for axis in np.flatnonzero(np.array(pieces.shape) > 1):  # the image's edge is a border too
        borders += np.bincount(pieces.take([0, -1], axis).ravel(), minlength=len(owners))
    is_object, areas = found.chances[owners] > LIKELY, np.bincount(pieces.ravel())
    nestles = np.where(
        owners[scraps], lengths > _NESTLED * borders[scraps], lengths == borders[scraps]
    )
    taken = nestles & is_object[hosts] & ~is_object[scraps] & (areas[scraps] < areas[hosts])
    owners[scraps[taken]] = owners[hosts[taken]]
    return look_up(owners, pieces)


# Group the foreground into objects by balloon mean shift, in a plane or in a volume.
#
# Each pixel moves to where the network says that its object's centre is. Mean shift then finds the
# modes of those places, each with a bandwidth that suits the radius told there.

# In a volume the radius that is told is a section's, which is less than the whole's.
_PER_RADIUS, _PER_SECTION_RADIUS = 0.5, 0.9  # bandwidths
_MOVES, _STRIDE = 3, 0.6  # after the first; and the share of an offset that each goes
_MOST_SHIFTS, _SETTLED = 8, 0.1  # a count, and pixels
_LOG_RADII = 0.0, 4.2  # beyond what the network was fitted on


def gather(
    fields: Fields, inside: np.ndarray, bandwidths: np.ndarray, depth: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a map of the clusters of these flat places, and each one's mode and bandwidth.

    The slices of a volume are `depth` pixels apart.
    """
    shape = fields.odds.shape
    sides = np.array((1, *shape)[-3:])
    radii = np.exp(fields.log_radii.ravel()[inside].clip(*_LOG_RADII))
    offsets = np.zeros((len(inside), 3), np.float32)
    for axis, plane in enumerate(fields.offsets, 3 - len(shape)):
        offsets[:, axis] = plane.ravel()[inside] * radii
    offsets[:, 0] /= depth

    # Pixels that end in one cell climb as one.
    index, ends = np.full(sides, -1, np.int32), np.empty(len(inside), np.int64)
    index.ravel()[inside] = np.arange(len(inside))
    _follow(index, inside, offsets, ends)
    cell_of, firsts = number(ends)
    masses = np.bincount(cell_of).astype(np.float32)
    per_radius = _PER_RADIUS if sides[0] == 1 else _PER_SECTION_RADIUS
    wanted = per_radius * np.bincount(cell_of, radii) / masses
    widths = bandwidths[np.searchsorted(np.sqrt(bandwidths[1:] * bandwidths[:-1]), wanted)]
    index.ravel()[inside], index.ravel()[ends[firsts]] = -1, np.arange(len(firsts))
    modes = np.column_stack(np.unravel_index(ends[firsts], sides)).astype(np.float32)
    leaders = np.empty(len(modes), np.int32)
    _shift(index, masses, widths.astype(np.float32), float(depth), modes, leaders)
    flatten(leaders)

    clusters = np.zeros(shape, np.int32)
    clusters.ravel()[inside] = leaders[cell_of] + 1
    return clusters, np.pad(modes[:, -len(shape) :], [(1, 0), (0, 0)]), np.pad(widths, (1, 0))


@inlined
def _cell_at(index: np.ndarray, z: float, y: float, x: float) -> tuple[int, int, int]:
    depth, height, width = index.shape
    return (
        int(min(max(z + 0.5, 0), depth - 1)),
        int(min(max(y + 0.5, 0), height - 1)),
        int(min(max(x + 0.5, 0), width - 1)),
    )


@compiled
def _follow(index: np.ndarray, inside: np.ndarray, offsets: np.ndarray, ends: np.ndarray) -> None:
    """Move each pixel by the offsets that it meets, which are better the nearer the centre."""
    height, width = index.shape[1:]
    for pixel, place in enumerate(inside):
        z, y, x = (
            float(place // (height * width)),
            float(place // width % height),
            float(place % width),
        )
        at = pixel
        for move in range(_MOVES + 1):
            stride = _STRIDE if move < _MOVES else 1.0
            z, y = z + stride * offsets[at, 0], y + stride * offsets[at, 1]
            x += stride * offsets[at, 2]
            cell = _cell_at(index, z, y, x)
            if index[cell] >= 0:
                at = index[cell]
                z, y, x = float(cell[0]), float(cell[1]), float(cell[2])
            elif move < _MOVES:  # over the ground it goes the rest of the way
                rest = 1 - stride
                z, y = z + rest * offsets[at, 0], y + rest * offsets[at, 1]
                cell = _cell_at(index, z, y, x + rest * offsets[at, 2])
                break
        ends[pixel] = (cell[0] * height + cell[1]) * width + cell[2]


@inlined
def _shift_once(
    index: np.ndarray, masses: np.ndarray, mode: np.ndarray, reach: float, depth: float, leader: int
) -> tuple[float, int]:
    """Move to the mean of a flat window. Return how far, and the heaviest cell met so far."""
    mass = deep = down = across = 0.0
    for z in around(mode[0], max(reach / depth, 0.5), index.shape[0]):
        for y in around(mode[1], reach, index.shape[1]):
            square = reach**2 - (min(depth, 2 * reach) * (z - mode[0])) ** 2 - (y - mode[1]) ** 2
            if square < 0:
                continue
            for x in around(mode[2], np.sqrt(square), index.shape[2]):
                cell = int(index[z, y, x])
                if cell >= 0:
                    weight = masses[cell]
                    mass, deep = mass + weight, deep + weight * (z - mode[0])
                    down, across = down + weight * (y - mode[1]), across + weight * (x - mode[2])
                    if (weight, leader) > (masses[leader], cell):
                        leader = cell
    mass = max(mass, 1)
    mode[0], mode[1], mode[2] = (
        mode[0] + deep / mass,
        mode[1] + down / mass,
        mode[2] + across / mass,
    )
    return (abs(deep) + abs(down) + abs(across)) / mass, leader


@compiled
def _shift(
    index: np.ndarray,
    masses: np.ndarray,
    widths: np.ndarray,
    depth: float,
    modes: np.ndarray,
    leaders: np.ndarray,
) -> None:
    """Take each cell to its mode, and name the heaviest cell on its way as its leader."""
    for cell in range(len(modes)):
        leader = cell
        for _ in range(_MOST_SHIFTS):
            moved, leader = _shift_once(index, masses, modes[cell], widths[cell], depth, leader)
            if moved < _SETTLED:
                break
        leaders[cell] = leader


# Bring labels that were found on a reduced image to its full size, with smooth outlines.

_SURE = 4.0  # odds beyond these would push the outline toward the less sure side


def enlarged(labels: np.ndarray, odds: np.ndarray, steps: Shape, shape: Shape) -> np.ndarray:
    """Return labels of a shape in which each of the given ones is `steps` pixels long."""
    if labels.shape == shape:
        return labels
    odds = np.where(labels > 0, odds.clip(0.1, _SURE), odds.clip(-_SURE, -0.1)).astype(np.float32)
    small, large = ((1, *each)[-3:] for each in (labels.shape, shape))
    places = tuple(
        ((np.arange(side) + 0.5) / step - 0.5).clip(0, length - 1)
        for side, step, length in zip(large, (1, *steps)[-3:], small, strict=True)
    )
    found = np.zeros(large, np.int32)
    _enlarge(labels.reshape(small), odds.reshape(small), places, np.empty((2, 8)), found)
    return found.reshape(shape)


@inlined
def _neighbours(place: float) -> tuple[tuple[int, float], tuple[int, float]]:
    share = place - int(place)
    return (int(place), 1 - share), (int(place) + (share > 0), share)


@compiled
def _enlarge(
    labels: np.ndarray,
    odds: np.ndarray,
    places: tuple[np.ndarray, ...],
    room: np.ndarray,
    found: np.ndarray,
) -> None:
    """Where the interpolated odds favour an object, take the label that weighs most around."""
    owners, weights = room[0], room[1]
    for z in range(found.shape[0]):
        for y in range(found.shape[1]):
            slices, rows = _neighbours(places[0][z]), _neighbours(places[1][y])
            for x in range(found.shape[2]):
                columns, total, count = _neighbours(places[2][x]), 0.0, 0
                for k, deep in slices:
                    if not deep:
                        continue
                    for j, down in rows:
                        for i, across in columns:
                            weight, label, slot = deep * down * across, labels[k, j, i], 0
                            total += weight * odds[k, j, i]
                            if not label:
                                continue
                            while slot < count and owners[slot] != label:
                                slot += 1
                            if slot == count:
                                owners[slot], weights[slot], count = label, 0, count + 1
                            weights[slot] += weight
                most = 0.0
                for slot in range(count if total > 0 else 0):
                    if weights[slot] > most:
                        most, found[z, y, x] = weights[slot], owners[slot]
