"""Link the objects of a time-lapse's frames into tracks.

Each frame is matched to the tracks so far, at the least sum of costs. A link depends only on the
last few frames, so tiles agree on it. Positions and velocities are complex numbers, x + iy.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

MAX_GAP = 2  # frames in a row in which an object may be missed

_MAX_MOVE = 3.5  # radii that an object can move in a frame
# A link costs its squared move in radii, and more for a gap or a change of appearance.
_MAX_COST = _MAX_MOVE**2  # that of starting a new track
_GAP_COST = 1.0  # for each missed frame
_GROWTH_COST = 2.0  # times the squared change in log radius
# Size and brightness tell close neighbours apart. These changes in their logarithms cost 1, and
# larger ones cost no more, so they forbid no link.
_SIZE_TOLERANCE = 0.15
_BRIGHTNESS_TOLERANCE = 0.3
_MIN_BRIGHTNESS = 0.01  # of the signal's range

# Cell divisions.
_MAX_DAUGHTER_RATIO = 1.7  # between the radii of two daughters
_SHRUNK_RATIO = 0.87  # of the mother's radius; a smaller object may well be a daughter
_MAX_MIDPOINT_SHARE = 0.7  # of a larger one's move; the pair's midpoint must have moved less

Links = list[list[tuple[int, float]]]  # for each object, the (track, cost) that it could continue


class Detections(NamedTuple):
    """The objects of one frame."""

    centres: np.ndarray
    radii: np.ndarray
    brightness: np.ndarray  # the logarithm of the mean signal
    at_edge: np.ndarray  # whether each touches the image's edge


class _Tracks(NamedTuple):
    """The tracks that may still continue, each as it was last seen."""

    labels: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    brightness: np.ndarray
    at_edge: np.ndarray
    velocities: np.ndarray  # pixels a frame
    ages: np.ndarray  # frames since each was seen


def measure_frame(labels: np.ndarray, signal: np.ndarray) -> Detections:
    """Measure objects that are numbered from 1, on a plane where they are bright."""
    height, width = labels.shape
    foreground = np.flatnonzero(labels)
    objects = labels.ravel()[foreground] - 1
    y, x = np.divmod(foreground, width)
    areas = np.bincount(objects)
    centres = (np.bincount(objects, x) + 1j * np.bincount(objects, y)) / areas
    means = np.bincount(objects, signal.ravel()[foreground]) / areas
    on_edge = (y == 0) | (y == height - 1) | (x == 0) | (x == width - 1)
    at_edge = np.bincount(objects, on_edge) > 0
    return Detections(centres, np.sqrt(areas / np.pi), np.log(means.clip(_MIN_BRIGHTNESS)), at_edge)


def track(frames: Iterable[Detections]) -> Iterator[np.ndarray]:
    """Yield the track labels, from 1, of each frame's objects. Both daughters get new labels."""
    dtypes = np.int32, complex, float, float, bool, complex, np.int32
    tracks = _Tracks(*(np.empty(0, dtype) for dtype in dtypes))
    last_label = 0
    for objects in frames:
        links = _possible_links(objects, tracks)
        matches = assign(links, _MAX_COST)
        missed = ~np.isin(np.arange(len(tracks.labels)), matches)
        _unmatch_daughters(objects, tracks, links, matches)

        is_linked = matches >= 0
        continued = matches[is_linked]
        labels = last_label + np.cumsum(~is_linked)
        labels[is_linked] = tracks.labels[continued]
        last_label += int((~is_linked).sum())
        velocities = np.zeros(len(labels), complex)
        moves = objects.centres[is_linked] - tracks.centres[continued]
        velocities[is_linked] = moves / tracks.ages[continued]
        yield labels

        # One that was last seen at the edge has left, and must not be taken for one that enters.
        waiting = missed & ~tracks.at_edge & (tracks.ages <= MAX_GAP)
        seen = _Tracks(labels, *objects, velocities, np.zeros(len(labels), int))
        columns = zip(seen, tracks, strict=True)
        tracks = _Tracks(*(np.append(new, old[waiting]) for new, old in columns))
        tracks.ages[:] += 1


def assign(links: Links, unmatched: float) -> np.ndarray:
    """Solve a sparse linear assignment problem, in which `links` lists each row's (column, cost).

    Returns each row's column, or −1 at the cost `unmatched`. Rows are added one at a time, by
    shortest augmenting paths (Jonker and Volgenant, 1987).
    """
    # Each row has a negative column of its own, which stands for staying unmatched.
    costs = [dict(row_links) | {-1 - row: unmatched} for row, row_links in enumerate(links)]
    column_of = [0] * len(links)
    row_of: dict[int, int] = {}
    prices: dict[int, float] = {}  # the columns' dual variables
    for start in range(len(links)):
        # 1. Search from the new row, as Dijkstra does, for the nearest free column.
        queue: list[tuple[float, int, int]] = []
        reached: dict[int, tuple[float, int]] = {}  # a column's distance, and the row before it
        row = start
        distance = 0.0
        while True:
            for column, cost in costs[row].items():
                heapq.heappush(queue, (distance + cost + prices.get(column, 0), column, row))
            while queue[0][1] in reached:
                heapq.heappop(queue)
            distance, column, row = heapq.heappop(queue)
            reached[column] = distance, row
            if column not in row_of:
                break
            row = row_of[column]
            distance -= costs[row][column] + prices.get(column, 0)
        # 2. Raise the prices, so that each row's column stays its cheapest.
        for nearer, (its_distance, _) in reached.items():
            prices[nearer] = prices.get(nearer, 0) + distance - its_distance
        # 3. Go back along the path, and move each row on to its next column.
        while True:
            _, row = reached[column]
            row_of[column] = row
            column_of[row], column = column, column_of[row]
            if row == start:
                break
    return np.array(column_of, int).clip(-1)


def _possible_links(objects: Detections, tracks: _Tracks) -> Links:
    """List the tracks that each object could continue, with their costs."""
    by_x = np.argsort(tracks.centres.real)
    sorted_x = tracks.centres.real[by_x]
    expected_moves = tracks.velocities * tracks.ages
    largest_radius = max(objects.radii.max(initial=0), tracks.radii.max(initial=0))
    reach = _MAX_MOVE * largest_radius + np.abs(expected_moves).max(initial=0)
    links = []
    for centre, radius, brightness, at_edge in zip(*objects, strict=True):
        first, stop = np.searchsorted(sorted_x, [centre.real - reach, centre.real + reach])
        near = by_x[first:stop]
        # An object may have kept its velocity, or have turned and so stayed nearer where it was.
        moves = centre - tracks.centres[near]
        if_straight = np.abs(moves - expected_moves[near]) ** 2
        if_turned = (if_straight + 3 * np.abs(moves) ** 2) / 4
        costs = np.minimum(if_straight, if_turned) / np.maximum(tracks.radii[near], radius) ** 2
        # The size of an object that the edge cuts says nothing.
        growth = np.log(tracks.radii[near] / radius) ** 2 * ~(at_edge | tracks.at_edge[near])
        costs += _GROWTH_COST * growth + np.minimum(growth / _SIZE_TOLERANCE**2, 1)
        fading = (tracks.brightness[near] - brightness) / _BRIGHTNESS_TOLERANCE
        costs += np.minimum(fading**2, 1)
        costs += _GAP_COST * (tracks.ages[near] - 1)
        possible = costs < _MAX_COST
        links.append(list(zip(near[possible].tolist(), costs[possible].tolist(), strict=True)))
    return links


def _unmatch_daughters(
    objects: Detections, tracks: _Tracks, links: Links, matches: np.ndarray
) -> None:
    """Find divisions, and set the match of the daughter that continued her mother's track to −1.

    Daughters are a matched and an unmatched object of like size, on both sides of their mother.
    """
    object_of_track = {mother: row for row, mother in enumerate(matches.tolist())}
    for new in np.flatnonzero(matches < 0).tolist():
        best_sister = None
        least_error = math.inf
        for mother, _ in links[new]:
            sister = object_of_track.get(mother)
            if sister is None:
                continue
            log_ratio = math.log(objects.radii[new] / objects.radii[sister])
            if abs(log_ratio) > math.log(_MAX_DAUGHTER_RATIO):
                continue
            moves = objects.centres[[sister, new]] - tracks.centres[mother]
            error = min(abs(moves.mean()), abs(moves.mean() - tracks.velocities[mother]))
            radius = tracks.radii[mother]
            shrank = objects.radii[sister] < _SHRUNK_RATIO * radius and not objects.at_edge[sister]
            tolerance = radius if shrank else _MAX_MIDPOINT_SHARE * abs(moves[0])
            if error < min(tolerance, least_error):
                best_sister = sister
                least_error = error
        if best_sister is not None:
            matches[best_sister] = -1
