"""Group the foreground into objects by balloon mean shift, in a plane or in a volume.

Each pixel moves to where the network says that its object's centre is. Mean shift then finds the
modes of those places, each with a bandwidth that suits the radius told there.
"""

import numpy as np

from msseg.groupings.objects.network import Fields
from msseg.runtime.indexing import around, flatten, number
from msseg.runtime.jit import compiled, inlined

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
