"""Link the objects of a film's frames into tracks.

Each frame is matched to the tracks so far, at the least sum of costs. A link rests on the last few
frames alone, so tiles agree on it.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

LONGEST_GAP = 2  # frames in which an object may be missed
_FARTHEST = 3.5  # radii, that an object moves in a frame
_PER_GAP, _PER_GROWTH = 1.0, 2.0  # costs, beside the squared move in radii
# Size and brightness tell close neighbours apart. A change of over such a share costs 1, so it
# forbids no link.
_SAME_SIZE, _SAME_BRIGHTNESS = 0.15, 0.3
_DIMMEST = 0.01  # of the signal's range
_DAUGHTERS_UNLIKE, _SHRUNK = 1.7, 0.87  # ratios of radii

Links = list[list[tuple[int, float]]]  # for each object, the tracks that it could be, with costs


class Sightings(NamedTuple):
    """The objects of one frame."""

    centres: np.ndarray  # complex
    radii: np.ndarray
    brightness: np.ndarray  # the logarithm of the mean signal
    at_edge: np.ndarray


class _Tracks(NamedTuple):
    labels: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    brightness: np.ndarray  # the logarithm of the mean signal
    at_edge: np.ndarray
    velocities: np.ndarray
    gaps: np.ndarray  # frames since each was seen


def sightings_of(labels: np.ndarray, signal: np.ndarray) -> Sightings:
    """Measure labels that are numbered from 1, on a plane where they are bright."""
    inside = np.flatnonzero(labels)
    owners, (y, x) = labels.ravel()[inside] - 1, np.divmod(inside, labels.shape[1])
    areas = np.bincount(owners)
    at_edge = (y % max(labels.shape[0] - 1, 1) == 0) | (x % max(labels.shape[1] - 1, 1) == 0)
    centres = (np.bincount(owners, x) + 1j * np.bincount(owners, y)) / areas
    brightness = np.log((np.bincount(owners, signal.ravel()[inside]) / areas).clip(_DIMMEST))
    return Sightings(centres, np.sqrt(areas / np.pi), brightness, np.bincount(owners, at_edge) > 0)


def track(frames: Iterable[Sightings]) -> Iterator[np.ndarray]:
    """Yield the labels, from 1, of each frame's objects. At a division, both get new ones."""
    tracks, count = _Tracks(*(np.empty(0, kind) for kind in "iDdd?Di")), 0
    for seen in frames:
        links = _links(seen, tracks)
        matches = assign(links, _FARTHEST**2)
        lost = ~np.isin(np.arange(len(tracks.labels)), matches)
        _part_daughters(seen, tracks, links, matches)
        old, own = matches >= 0, matches[matches >= 0]
        labels, velocities = count + np.cumsum(~old), np.zeros(len(old), complex)
        labels[old], count = tracks.labels[own], count + int((~old).sum())
        velocities[old] = (seen.centres[old] - tracks.centres[own]) / tracks.gaps[own]
        yield labels
        # One that was last seen at the edge has left, and must not be taken for one that enters.
        waits = lost & ~tracks.at_edge & (tracks.gaps <= LONGEST_GAP)
        now = _Tracks(labels, *seen, velocities, np.zeros(len(old), int))
        tracks = _Tracks(*(np.append(a, b[waits]) for a, b in zip(now, tracks, strict=True)))
        tracks.gaps[:] += 1


def assign(links: Links, unmatched: float) -> np.ndarray:
    """Return each row's column, or −1 at the cost `unmatched`, so that the sum of costs is least.

    Rows are added by shortest augmenting paths (Jonker and Volgenant, 1987).
    """
    costs = [dict(own) | {-1 - row: unmatched} for row, own in enumerate(links)]
    columns, owners, prices = [0] * len(links), dict[int, int](), dict[int, float]()
    for start in range(len(links)):
        queue: list[tuple[float, int, int]] = []
        reached: dict[int, tuple[float, int]] = {}
        row, length = start, 0.0
        while True:
            for column, cost in costs[row].items():
                heapq.heappush(queue, (length + cost + prices.get(column, 0), column, row))
            while queue[0][1] in reached:
                heapq.heappop(queue)
            length, column, row = heapq.heappop(queue)
            reached[column] = length, row
            if column not in owners:
                break
            row = owners[column]
            length -= costs[row][column] + prices.get(column, 0)
        for each, (own, _) in reached.items():
            prices[each] = prices.get(each, 0) + length - own
        while True:
            owners[column] = row = reached[column][1]
            columns[row], column = column, columns[row]
            if row == start:
                break
    return np.array(columns, int).clip(-1)


def _links(seen: Sightings, tracks: _Tracks) -> Links:
    """An object may have gone on as it did, or have turned."""
    order, links = np.argsort(tracks.centres.real), []
    xs, onward = tracks.centres.real[order], tracks.velocities * tracks.gaps
    reach = _FARTHEST * max(seen.radii.max(initial=0), tracks.radii.max(initial=0))
    reach += np.abs(onward).max(initial=0)
    for centre, radius, brightness, at_edge in zip(*seen, strict=True):
        near = order[slice(*np.searchsorted(xs, [centre.real - reach, centre.real + reach]))]
        moves, radii = centre - tracks.centres[near], tracks.radii[near]
        ahead, still = np.abs(moves - onward[near]) ** 2, np.abs(moves) ** 2
        costs = np.minimum(ahead, (ahead + 3 * still) / 4) / np.maximum(radii, radius) ** 2
        growth = np.log(radii / radius) ** 2 * ~(at_edge | tracks.at_edge[near])
        costs += _PER_GROWTH * growth + np.minimum(growth / _SAME_SIZE**2, 1)
        costs += np.minimum(((tracks.brightness[near] - brightness) / _SAME_BRIGHTNESS) ** 2, 1)
        costs += _PER_GAP * (tracks.gaps[near] - 1)
        likely = costs < _FARTHEST**2
        links.append([*zip(near[likely].tolist(), costs[likely].tolist(), strict=True)])
    return links


def _part_daughters(seen: Sightings, tracks: _Tracks, links: Links, matches: np.ndarray) -> None:
    """Unmatch an object if it and a newcomer lie on both sides of where their mother was."""
    heirs = {mother: row for row, mother in enumerate(matches.tolist())}
    for new in np.flatnonzero(matches < 0).tolist():
        best, least = None, math.inf
        for mother, heir in ((each, heirs[each]) for each, _ in links[new] if each in heirs):
            if abs(math.log(seen.radii[new] / seen.radii[heir])) > math.log(_DAUGHTERS_UNLIKE):
                continue
            radius, pair = tracks.radii[mother], seen.centres[[heir, new]] - tracks.centres[mother]
            off = min(abs(pair.mean()), abs(pair.mean() - tracks.velocities[mother]))
            shrunk = seen.radii[heir] < _SHRUNK * radius and not seen.at_edge[heir]
            if off < min(radius if shrunk else 0.7 * abs(pair[0]), least):
                best, least = heir, off
        if best is not None:
            matches[best] = -1
