"""Group the foreground into objects by balloon mean shift, in a plane or in a volume.

Each pixel first moves to the predicted centre of its object. The pixels that land in one place
become one seed. Mean shift then finds the modes of the seeds, each at a bandwidth that suits its
predicted radius. A plane is treated as a volume of one slice.
"""

import numpy as np

from msseg.runtime.indexing import around, factorize, flatten
from msseg.runtime.jit import compiled, inlined
from msseg.segmenters.objects.network import Prediction

_BANDWIDTH_PER_RADIUS = 0.5
_VOLUME_BANDWIDTH_PER_RADIUS = 0.9  # the radius is that of a section, so less than the object's
_LOG_RADIUS_RANGE = (0.0, 4.2)  # somewhat wider than the network was trained on
_PARTIAL_MOVES = 3  # along the predicted offsets, before one whole move
_PARTIAL_SHARE = 0.6  # of the offset, in each of those moves
_MAX_ITERATIONS = 8  # of mean shift
_TOLERANCE = 0.1  # pixels; a shorter shift is the last


def cluster_foreground(
    prediction: Prediction, foreground: np.ndarray, bandwidths: np.ndarray, spacing: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cluster the pixels at the flat indices `foreground`, choosing among sorted `bandwidths`.

    Returns a map of the clusters, with 0 for the background, and two tables that it indexes: the
    modes as (z,) y, x, and their bandwidths. A volume's slices are `spacing` pixels apart.
    """
    shape = prediction.foreground_logit.shape
    volume_shape = (1, *shape)[-3:]
    radii = np.exp(prediction.log_radii.ravel()[foreground].clip(*_LOG_RADIUS_RANGE))
    offsets = np.zeros((len(foreground), 3), np.float32)
    for axis, plane in enumerate(prediction.offsets, 3 - len(shape)):
        offsets[:, axis] = plane.ravel()[foreground] * radii
    offsets[:, 0] /= spacing

    # 1. Move the pixels to their centres.
    index = np.full(volume_shape, -1, np.int32)
    index.ravel()[foreground] = np.arange(len(foreground))
    destinations = np.empty(len(foreground), np.int64)
    _follow_offsets(index, foreground, offsets, destinations)
    seed_of_pixel, first_pixels = factorize(destinations)
    seeds = destinations[first_pixels]
    masses = np.bincount(seed_of_pixel).astype(np.float32)

    # 2. Give each seed the bandwidth that is nearest to what its mean radius asks for.
    per_radius = _BANDWIDTH_PER_RADIUS if volume_shape[0] == 1 else _VOLUME_BANDWIDTH_PER_RADIUS
    ideal = per_radius * np.bincount(seed_of_pixel, radii) / masses
    chosen = nearest_bandwidths(bandwidths, ideal)

    # 3. Climb from each seed.
    index.ravel()[foreground] = -1
    index.ravel()[seeds] = np.arange(len(seeds))
    modes = np.column_stack(np.unravel_index(seeds, volume_shape)).astype(np.float32)
    parents = np.empty(len(seeds), np.int32)
    _climb_seeds(index, masses, chosen.astype(np.float32), float(spacing), modes, parents)
    flatten(parents)

    clusters = np.zeros(shape, np.int32)
    clusters.ravel()[foreground] = parents[seed_of_pixel] + 1
    return clusters, np.pad(modes[:, -len(shape) :], [(1, 0), (0, 0)]), np.pad(chosen, (1, 0))


def nearest_bandwidths(bandwidths: np.ndarray, ideal: np.ndarray) -> np.ndarray:
    """Return the one of the sorted `bandwidths` that is nearest, by ratio, to each ideal one."""
    return bandwidths[np.searchsorted(np.sqrt(bandwidths[1:] * bandwidths[:-1]), ideal)]


@compiled
def _follow_offsets(
    index: np.ndarray, foreground: np.ndarray, offsets: np.ndarray, destinations: np.ndarray
) -> None:
    """Move each pixel by the offsets that it meets, which are more exact near the centre.

    `index` holds each foreground voxel's row of `offsets`, and -1 elsewhere.
    """
    height, width = index.shape[1:]
    for pixel, start in enumerate(foreground):
        z = float(start // (height * width))
        y = float(start // width % height)
        x = float(start % width)
        at = pixel
        for move in range(_PARTIAL_MOVES + 1):
            share = _PARTIAL_SHARE if move < _PARTIAL_MOVES else 1.0
            z += share * offsets[at, 0]
            y += share * offsets[at, 1]
            x += share * offsets[at, 2]
            voxel = _nearest_voxel(index, z, y, x)
            if index[voxel] >= 0:
                at = index[voxel]
                z, y, x = float(voxel[0]), float(voxel[1]), float(voxel[2])
            elif move < _PARTIAL_MOVES:  # the background has no offsets, so finish the last one
                z += (1 - share) * offsets[at, 0]
                y += (1 - share) * offsets[at, 1]
                x += (1 - share) * offsets[at, 2]
                voxel = _nearest_voxel(index, z, y, x)
                break
        destinations[pixel] = (voxel[0] * height + voxel[1]) * width + voxel[2]


@inlined
def _nearest_voxel(volume: np.ndarray, z: float, y: float, x: float) -> tuple[int, int, int]:
    depth, height, width = volume.shape
    return (
        int(min(max(z + 0.5, 0), depth - 1)),
        int(min(max(y + 0.5, 0), height - 1)),
        int(min(max(x + 0.5, 0), width - 1)),
    )


@compiled
def _climb_seeds(
    index: np.ndarray,
    masses: np.ndarray,
    bandwidths: np.ndarray,
    spacing: float,
    modes: np.ndarray,
    parents: np.ndarray,
) -> None:
    """Move each row of `modes` to its mode. The heaviest seed on its way becomes its parent.

    `index` holds the number of the seed at each voxel, or -1.
    """
    for seed in range(len(modes)):
        heaviest = seed
        for _ in range(_MAX_ITERATIONS):
            step, heaviest = _shift(index, masses, modes[seed], bandwidths[seed], spacing, heaviest)
            if step < _TOLERANCE:
                break
        parents[seed] = heaviest


@inlined
def _shift(
    index: np.ndarray,
    masses: np.ndarray,
    point: np.ndarray,
    radius: float,
    spacing: float,
    heaviest: int,
) -> tuple[float, int]:
    """Move `point` to the mean of the seeds within `radius`, which always reaches a slice.

    Returns the length of the step, and the heaviest seed so far; of equal ones, the first.
    """
    total = sum_z = sum_y = sum_x = 0.0
    for z in around(point[0], max(radius / spacing, 0.5), index.shape[0]):
        dz = z - point[0]
        for y in around(point[1], radius, index.shape[1]):
            dy = y - point[1]
            half_chord_squared = radius**2 - (min(spacing, 2 * radius) * dz) ** 2 - dy**2
            if half_chord_squared < 0:
                continue
            for x in around(point[2], np.sqrt(half_chord_squared), index.shape[2]):
                seed = int(index[z, y, x])
                if seed >= 0:
                    mass = masses[seed]
                    total += mass
                    sum_z += mass * dz
                    sum_y += mass * dy
                    sum_x += mass * (x - point[2])
                    if mass > masses[heaviest] or (mass == masses[heaviest] and seed < heaviest):
                        heaviest = seed
    total = max(total, 1)
    point[0] += sum_z / total
    point[1] += sum_y / total
    point[2] += sum_x / total
    return (abs(sum_z) + abs(sum_y) + abs(sum_x)) / total, heaviest
