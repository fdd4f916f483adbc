"""The report's answer for a colour image of a real size, by code that msseg does not share.

Every pixel climbs by plain steps over the pixels themselves, in every partition. Two shortcuts make
that take minutes and not days: far pixels are left out, and paths that all but meet go on as one.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

REACH = 4.5  # bandwidths in x and y; a pixel there weighs 0.00004
MEETING = 0.04  # bandwidths; the side of the cells in which paths meet
REST = 1e-5  # bandwidths; a shorter step ends a climb
MOST_STEPS = 10_000
RUN = 16  # rows are weighed in runs of this many pixels, which leaves no slow remainder


@numba.njit(fastmath=True, inline="always")
def profile(distance: np.float32) -> np.float32:
    """Return exp(−distance / 2) within 0.01%, in a form that the compiler vectorises."""
    t = min(distance, np.float32(64)) * np.float32(-1 / 64)
    value = np.float32(1 / 6) + t * np.float32(1 / 24)
    value = np.float32(1) + t * (np.float32(1) + t * (np.float32(1 / 2) + t * value))
    for _ in range(5):
        value *= value
    return value


@numba.njit(fastmath=True, error_model="numpy")
def step(planes: np.ndarray, at: np.ndarray, widths: np.ndarray, room: np.ndarray) -> float:
    """Move `at` to the weighted mean, and return how far. `room` holds two rows."""
    height, width = planes.shape[1], planes.shape[2] - RUN
    for x in range(width + RUN):
        room[0, x] = np.float32(x) - np.float32(at[0])
        room[1, x] = room[0, x] ** 2 * np.float32(1 / widths[0] ** 2)
    red, green, blue = np.float32(at[2]), np.float32(at[3]), np.float32(at[4])
    by_red, by_green = np.float32(1 / widths[2] ** 2), np.float32(1 / widths[3] ** 2)
    by_blue = np.float32(1 / widths[4] ** 2)
    total = by_x = by_y = by_r = by_g = by_b = 0.0
    top = max(int(np.ceil(at[1] - REACH * widths[1])), 0)
    for y in range(top, min(int(at[1] + REACH * widths[1]) + 1, height)):
        base = np.float32(((y - at[1]) / widths[1]) ** 2)
        half = widths[0] * np.sqrt(max(REACH**2 - base, 0))
        left = max(int(np.ceil(at[0] - half)), 0)
        count = (min(int(at[0] + half) + 1, width) - left + RUN - 1) // RUN * RUN
        row = row_x = row_r = row_g = row_b = np.float32(0)
        for x in range(np.uint64(left), np.uint64(left + max(count, 0))):
            r, g, b = planes[0, y, x] - red, planes[1, y, x] - green, planes[2, y, x] - blue
            weight = profile(
                base + room[1, x] + r * r * by_red + g * g * by_green + b * b * by_blue
            )
            row, row_x = row + weight, row_x + weight * room[0, x]
            row_r, row_g, row_b = row_r + weight * r, row_g + weight * g, row_b + weight * b
        total, by_x, by_y = total + row, by_x + row_x, by_y + row * (y - at[1])
        by_r, by_g, by_b = by_r + row_r, by_g + row_g, by_b + row_b
    length = 0.0
    for k, pull in enumerate((by_x, by_y, by_r, by_g, by_b)):
        at[k] += pull / total
        length += (pull / total / widths[k]) ** 2
    return np.sqrt(length)


@numba.njit(nogil=True)
def climb(
    planes: np.ndarray, places: np.ndarray, widths: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Move each place uphill. Returns for each the one whose mode it shares."""
    leaders, crossed = np.arange(len(places)), {(-1, 0, 0, 0, 0, 0): 0}
    room = np.empty((2, planes.shape[2]), np.float32)
    for i in range(len(places)):
        for _ in range(MOST_STEPS):
            if step(planes, places[i], widths[i], room) < REST:
                break
            x, y, r, g, b = np.floor(places[i] / widths[i] / MEETING).astype(np.int64)
            first = crossed.setdefault((groups[i], x, y, r, g, b), i)
            if first != i:
                leaders[i] = leaders[first]
                break
    return leaders


def pixel_points(image: np.ndarray) -> np.ndarray:
    return np.dstack([*np.indices(image.shape[:2])[::-1], image]).reshape(-1, 5).astype(float)


def partition(image: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return each pixel's cluster, given its (pixels, 5) bandwidths."""
    beyond = np.full((len(image), RUN, 3), 1e4)
    planes = np.hstack([image, beyond]).transpose(2, 0, 1).astype(np.float32, order="C")
    places, groups = pixel_points(image), np.unique(widths, axis=0, return_inverse=True)[1]
    leaders, ends = np.unique(climb(planes, places, widths, groups.ravel()), return_inverse=True)
    modes, widths = places[leaders], widths[leaders]
    pairs = KDTree(modes / widths.max(axis=0)).query_pairs(1, output_type="ndarray").T
    gaps = np.subtract(*modes[pairs]) / widths[pairs].min(axis=0)
    close = pairs[:, np.linalg.norm(gaps, axis=1) <= 1]
    links = coo_array((np.ones(close.shape[1]), close), shape=(len(modes),) * 2)
    return connected_components(links, directed=False)[1][ends]


def most_stable(values: np.ndarray, partitions: list[np.ndarray]) -> np.ndarray:
    """Return the scale at which each pixel's cluster changes least in this one feature."""
    gaussians = []
    for labels in partitions:
        sizes = np.bincount(labels)
        mean, square = (
            np.bincount(labels, each)[labels] / sizes[labels] for each in (values, values**2)
        )
        gaussians.append([mean, square - mean**2 + 1 / 12])
    divergences = []
    for scale in range(1, len(gaussians) - 1):
        means, variances = np.stack(gaussians[scale - 1 : scale + 2], axis=1)
        spread = np.log(variances.mean(axis=0) / variances.prod(axis=0) ** (1 / 3))
        offsets = ((means - means.mean(axis=0)) ** 2).sum(axis=0) / variances.sum(axis=0)
        divergences.append((spread + offsets) / 2)
    return 1 + np.argmax(divergences <= np.min(divergences, axis=0) + 1e-9, axis=0)


def answer(image: np.ndarray, lists: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (H, W) labels and (H, W, 5) bandwidths, given a list for each feature."""
    points = pixel_points(image)
    widths = np.tile([np.sqrt(np.mean(each**2)) for each in lists], (len(points), 1))
    with ThreadPoolExecutor() as threads:
        for k, candidates in enumerate(lists):
            trials = [np.where(np.arange(5) == k, candidate, widths) for candidate in candidates]
            partitions = list(threads.map(partition, [image] * len(trials), trials))
            widths[:, k] = candidates[most_stable(points[:, k], partitions)]
    return partition(image, widths).reshape(image.shape[:2]), widths.reshape(*image.shape[:2], 5)
