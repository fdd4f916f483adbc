"""Link the objects of a time-lapse into tracks, and find which track divided into which.

1. Each frame is matched to the tracks so far, at the least sum of costs, after any shift of the
   whole field has been taken off.
2. Where a track goes on as one of two daughters, it is cut, so that both start new ones.
3. A track's parent is then told from places and sizes alone. So any tracks can be given their
   lineage, such as those that were corrected by hand.
"""

import heapq
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from msseg.labels.measures import radius_of

MAX_GAP = 5  # frames in a row in which an object may be missed
_MAX_EARLY_GAP = 2  # the same, unless it was seen in more frames than that

_MAX_MOVE = 3.5  # radii that an object can move in a frame
_SEARCH = 1.5 * _MAX_MOVE  # in the track's radii, since the object may be the larger one
# A link costs its squared move in radii, and more for a gap or a change of appearance.
_MAX_COST = _MAX_MOVE**2  # that of starting a new track
_GAP_COST = 1.0  # for each missed frame
_GROWTH_COST = 2.0  # times the squared change in log radius
# Size and brightness tell close neighbours apart. These changes in their logarithms cost 1, and
# larger ones cost no more, so they forbid no link.
_SIZE_TOLERANCE = 0.15
_BRIGHTNESS_TOLERANCE = 0.3
_EDGE_TRUST = 0.3  # the weight of a change in size, where the edge cuts an object
_MAX_CUT = 0.75  # radii by which the centre of such an object may be outside the image

# A shift of the whole field.
_VOTERS = 128  # objects that are compared with every track
_VOTE_WIDTH = 0.4  # radii
_PEAK_SPREAD = 5  # cells of twice that width
_PEAKS = 8  # of the votes, that are climbed
_MIN_SUPPORT = 0.25  # the share of the voters, beyond the first two, that must agree
_MIN_GAIN = 1.5  # times the support for no shift
_JUMP_SPREADS = 3  # a jump is this many times longer than the objects' own steps differ

# Divisions. Each of the tolerances costs 1.
_MIDPOINT_TOLERANCE = 0.6  # of the mother's radius
_FREE_SEPARATION = 1.5  # likewise, from the midpoint to a daughter; each further one costs 1
_SISTER_TOLERANCE = 0.4  # in the logarithm of the daughters' ratio of sizes
_FREE_GROWTH = 0.33, 1.15  # the daughters' size together, over their mother's; chromatin condenses
_MASS_TOLERANCE = 0.18  # in its logarithm, beyond those
_EDGE_COST = 2.0  # an object at the edge may have come in
_DELAY_COST = 2.0  # for each frame in which a daughter is missed
_DIVISION_COST = 9.5  # besides those; it must cost less than the two links that it cuts
_MIN_LIFE = 3  # frames of a daughter; a piece that soon joins its object again is none

Links = list[list[tuple[int, float]]]  # for each object, the (track, cost) that it could continue


class Detections(NamedTuple):
    """The objects of all the frames, in any order."""

    frames: np.ndarray
    centres: np.ndarray  # (n, axes), with one unit along them all
    sizes: np.ndarray  # areas or volumes, in that unit
    at_edge: np.ndarray  # whether each touches the image's edge
    brightness: np.ndarray  # the logarithm of the mean signal

    @property
    def radii(self) -> np.ndarray:
        """Those of discs or balls of the same sizes."""
        return radius_of(self.sizes, self.centres.shape[1])

    def completed(self, shape: tuple[int, ...]) -> "Detections":
        """Return them with each that a plane's edge cuts as the whole disc that it would be."""
        if self.centres.shape[1] != 2:
            return self
        # A unit disc at each offset inside an edge: the area in view, and that area's centroid.
        offsets = np.linspace(-_MAX_CUT, 1, 200)
        half_chords = np.sqrt(1 - offsets**2)
        areas = np.arccos(-offsets) + offsets * half_chords
        shifts = 2 / 3 * half_chords**3 / areas

        gaps = np.hstack([self.centres + 0.5, np.array(shape[::-1]) - 0.5 - self.centres])
        seen = np.where(self.at_edge, gaps.min(axis=1) / np.sqrt(self.sizes), np.inf)
        known = (offsets + shifts) / np.sqrt(areas)
        radii = np.sqrt(self.sizes / np.interp(seen, known, areas))
        outward = np.array([[-1, 0], [0, -1], [1, 0], [0, 1]])[gaps.argmin(axis=1)]
        moves = outward * (radii * np.interp(seen, known, shifts))[:, None]
        return self._replace(centres=self.centres + moves, sizes=np.pi * radii**2)

    def by_frame(self) -> list[np.ndarray]:
        """Return the objects of each frame, from 0."""
        order = np.argsort(self.frames, stable=True)
        return np.split(order, np.cumsum(np.bincount(self.frames))[:-1])


def track(objects: Detections) -> np.ndarray:
    """Return each object's track, from 1 in the order of their starts."""
    previous, costs = _link(objects)
    for _, *daughters in _divisions(objects, previous, costs):
        previous[daughters] = -1
    tracks = np.zeros(len(previous), np.int32)
    count = 0
    for rows in objects.by_frame():
        is_new = previous[rows] < 0
        tracks[rows] = np.where(is_new, count + is_new.cumsum(), tracks[previous[rows]])
        count += is_new.sum()
    return tracks


def find_parents(objects: Detections, tracks: np.ndarray) -> np.ndarray:
    """Return for each object the track that divided into its own, or 0."""
    numbers, ranks = np.unique(tracks, return_inverse=True)
    parents = np.zeros_like(numbers)
    for mother, *daughters in _divisions(objects, _previous_in(tracks, objects.frames), None):
        parents[ranks[daughters]] = tracks[mother]
    return parents[ranks]


def own_steps(objects: Detections, tracks: np.ndarray) -> np.ndarray:
    """Return each object's move since it was last seen, without any jump of the stage."""
    previous = _previous_in(tracks, objects.frames)
    return _steps(_without_jumps(objects, previous), previous)


def _previous_in(tracks: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Return the object that comes before each in its track, or −1."""
    order = np.lexsort([frames, tracks])
    previous = np.full(len(order), -1)
    previous[order[1:]] = np.where(tracks[order[1:]] == tracks[order[:-1]], order[:-1], -1)
    return previous


def _steps(values: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Return how a value has changed since each object's previous one; 0 for a track's first."""
    return values - values[np.where(previous < 0, np.arange(len(previous)), previous)]


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _near_pairs(points: np.ndarray, reaches: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the (2, n) indices of each point and of the `others` within its reach."""
    if not (len(points) and len(others)):
        return np.empty((2, 0), int)

    def ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owners = np.arange(len(starts)).repeat(stops - starts)
        return owners, np.arange(len(owners)) + (stops - np.cumsum(stops - starts))[owners]

    # Complex numbers sort by their real parts first: here by strips of y, and then by x.
    height = np.median(reaches)
    keys = others[:, 1] // height + 1j * others[:, 0]
    order = np.argsort(keys)
    lowest, highest = ((points[:, 1] + [-reaches, reaches]) // height).astype(int)
    near, strips = ranges(lowest, highest + 1)
    ends = strips + 1j * (points[near, 0] + [-reaches[near], reaches[near]])
    owners, places = ranges(*np.searchsorted(keys[order], ends))
    first, second = pairs = np.array([near[owners], order[places]])
    return pairs[:, _lengths(points[first] - others[second]) < reaches[first]]


# Step 1: linking.


def _link(objects: Detections) -> tuple[np.ndarray, np.ndarray]:
    """Return the object that comes before each, or −1, and the cost of that link."""
    frames, centres, _, at_edge, brightness = objects
    radii = objects.radii
    previous, link_costs = np.full(len(frames), -1), np.full(len(frames), _MAX_COST)
    lives = np.ones(len(frames), int)  # in how many frames each one's track has been seen
    velocities = np.zeros(centres.shape)
    places = centres.astype(float)  # which follow the field, while they may be continued
    ends = np.empty(0, int)  # the last objects of the tracks that may go on
    for t, new in enumerate(objects.by_frame()):
        ages = t - frames[ends]
        expected_moves = velocities[ends] * ages[:, None]
        places[ends] += _field_shift(places[ends] + expected_moves, centres[new], radii[new])

        reaches = _SEARCH * radii[ends] + _lengths(expected_moves)
        columns, rows = _near_pairs(places[ends], reaches, centres[new])
        old, now = ends[columns], new[rows]
        # An object may have kept its velocity, or have turned and so stayed nearer where it was.
        moves = centres[now] - places[old]
        if_straight = _lengths(moves - expected_moves[columns]) ** 2
        if_turned = (if_straight + 3 * _lengths(moves) ** 2) / 4
        costs = np.minimum(if_straight, if_turned) / np.maximum(radii[old], radii[now]) ** 2
        growth = np.log(radii[old] / radii[now]) ** 2
        growth[at_edge[old] | at_edge[now]] *= _EDGE_TRUST
        costs += _GROWTH_COST * growth + np.minimum(growth / _SIZE_TOLERANCE**2, 1)
        costs += np.minimum(((brightness[old] - brightness[now]) / _BRIGHTNESS_TOLERANCE) ** 2, 1)
        costs += _GAP_COST * (ages[columns] - 1)

        links: Links = [[] for _ in new]
        for k in np.flatnonzero(costs < _MAX_COST).tolist():
            links[rows[k]].append((int(columns[k]), float(costs[k])))
        is_taken = assign(links, _MAX_COST)[rows] == columns
        old, now = old[is_taken], now[is_taken]
        previous[now], link_costs[now], lives[now] = old, costs[is_taken], lives[old] + 1
        velocities[now] = moves[is_taken] / (t - frames[old, None])

        # One that was last seen at the edge has left, and must not be taken for one that enters.
        may_wait = ~at_edge[ends] & (ages <= lives[ends].clip(_MAX_EARLY_GAP, MAX_GAP))
        ends = np.append(new, ends[may_wait & ~np.isin(ends, old)])
    return previous, link_costs


def _field_shift(expected: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the shift that brings many more objects to where they were expected, or else zeros.

    Each object votes for its offset from every track, and mean shift finds the votes' mode.
    """
    best_shift = np.zeros(centres.shape[1])
    voters = centres[:: 1 + len(centres) // _VOTERS]
    count = min(len(voters), len(expected))
    if count < 3:
        return best_shift
    width = _VOTE_WIDTH * np.median(radii)

    def support(shift: np.ndarray) -> tuple[float, np.ndarray]:
        """Return how many voters agree with a shift, and the mean of their votes."""
        voter, near = _near_pairs(voters - shift, np.full(len(voters), 3 * width), expected)
        gaps = voters[voter] - shift - expected[near]
        weights, agreement = np.exp(-((_lengths(gaps) / width) ** 2) / 2), np.zeros(len(voters))
        np.maximum.at(agreement, voter, weights)
        return agreement.sum(), shift + weights @ gaps / (weights.sum() or 1)

    most = max(_MIN_GAIN * support(best_shift)[0], 2 + _MIN_SUPPORT * count)
    if most >= count:
        return best_shift
    votes = (voters[:, None] - expected).reshape(-1, len(best_shift))
    cells = np.floor(votes / (2 * width)) @ [1, 2**17, 2**34][: len(best_shift)]
    fullest, counts = np.unique(cells, return_counts=True)
    order = np.argsort(-counts, stable=True)[:_PEAKS]
    # The votes that agree may be spread over a few cells, but not over many.
    for cell in fullest[order[counts[order] > most / _PEAK_SPREAD]]:
        shift = votes[cells == cell].mean(axis=0)
        for _ in range(3):
            agreeing, shift = support(shift)
        if agreeing > most:
            most, best_shift = agreeing, shift
    return best_shift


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


# Steps 2 and 3: divisions.


def _without_jumps(objects: Detections, previous: np.ndarray) -> np.ndarray:
    """Return the centres as they would be, had the field never jumped. A steady drift stays."""
    steps, radii = _steps(objects.centres, previous), objects.radii
    is_step = _steps(objects.frames, previous) == 1
    linked = {t: rows[is_step[rows]] for t, rows in enumerate(objects.by_frame())}
    shifts = {t: np.median(steps[rows], axis=0) for t, rows in linked.items() if len(rows) >= 3}
    by_length = sorted(shifts.values(), key=_lengths)
    jumps = np.zeros((len(linked), steps.shape[1]))
    for t, shift in shifts.items():
        jump, rows = shift - by_length[(len(shifts) - 1) // 2], linked[t]
        spread = np.median(_lengths(steps[rows] - shift))
        if _lengths(jump) > max(_JUMP_SPREADS * spread, np.median(radii[rows]) / 2):
            jumps[t] = jump
    return objects.centres - jumps.cumsum(axis=0)[objects.frames]


def _divisions(
    objects: Detections, previous: np.ndarray, link_costs: np.ndarray | None
) -> list[list[int]]:
    """Return each division: the mother's last object, and the first of each daughter.

    Given the links' costs, the first daughter may be the object that goes on with her track.
    """
    objects = objects._replace(centres=_without_jumps(objects, previous))
    following = np.full(len(previous), -1)
    following[previous[previous >= 0]] = np.flatnonzero(previous >= 0)
    # A nucleus shrinks before it divides, so a mother is judged by the largest of her last three.
    sizes, before = objects.sizes, np.where(previous < 0, np.arange(len(previous)), previous)
    mothers = objects._replace(
        sizes=np.maximum.reduce([sizes, sizes[before], sizes[before[before]]])
    )

    may_start = previous < 0 if link_costs is None else link_costs > _DIVISION_COST / 2
    triples = _possible_divisions(mothers, following, may_start, may_go_on=link_costs is not None)
    _, first, second = triples
    costs = _division_costs(objects, mothers, previous, triples)
    is_likely = costs < _MAX_COST
    if link_costs is not None:
        is_likely &= costs + _DIVISION_COST < link_costs[first] + link_costs[second]
        has_left = objects.at_edge | (objects.frames == objects.frames.max(initial=0))
        last = np.array([first, second])
        for _ in range(_MIN_LIFE - 1):
            is_likely &= ((following[last] >= 0) | has_left[last]).all(axis=0)
            last = np.where(following[last] < 0, last, following[last])

    # The likeliest go first. An object has one mother, and a mother two daughters.
    divisions = []
    taken: set[int] = set()
    for triple in triples.T[is_likely][np.argsort(costs[is_likely], stable=True)].tolist():
        roles = {-1 - triple[0], *triple[1:]}  # a daughter's first object may be a mother too
        if taken.isdisjoint(roles):
            taken |= roles
            divisions.append(triple)
    return divisions


def _possible_divisions(
    objects: Detections, following: np.ndarray, may_start: np.ndarray, may_go_on: bool
) -> np.ndarray:
    """Return (3, n) mothers and two objects near each, of which the last `may_start` a track."""
    frames, centres, reaches = objects.frames, objects.centres, _SEARCH * objects.radii
    starts_near = defaultdict(list)
    mothers = np.empty(0, int)
    for t, rows in enumerate(objects.by_frame()):
        goes_on = (frames[following[mothers]] >= t - 1) & may_go_on
        is_recent = frames[mothers] >= t - 1 - MAX_GAP
        mothers = mothers[np.where(following[mothers] < 0, is_recent, goes_on)]
        starts = rows[may_start[rows]]
        near, found = _near_pairs(centres[mothers], reaches[mothers], centres[starts])
        for mother, start in zip(mothers[near].tolist(), starts[found].tolist(), strict=True):
            starts_near[mother].append(start)
        mothers = np.append(mothers, rows)
    listed = []
    for mother, near_starts in starts_near.items():
        if following[mother] < 0:
            listed += [(mother, *pair) for pair in itertools.combinations(near_starts, 2)]
        else:
            listed += [(mother, following[mother], start) for start in near_starts]
    _, first, second = triples = np.array(listed, int).reshape(-1, 3).T
    # One daughter may be missed in her first frame.
    return triples[:, (first != second) & (abs(frames[first] - frames[second]) <= 1)]


def _division_costs(
    objects: Detections, mothers: Detections, previous: np.ndarray, triples: np.ndarray
) -> np.ndarray:
    """Daughters are alike, lie on both sides of their mother, and together are about her size."""
    frames, centres, sizes, at_edge, _ = objects
    mother, daughters, radii = triples[0], triples[1:], mothers.radii[triples[0]]
    delays = frames[daughters] - frames[mother]
    costs = _DELAY_COST * (delays.max(axis=0) - 1 + np.ptp(delays, axis=0))
    costs += _EDGE_COST * at_edge[daughters[1]]

    moves = centres[daughters].mean(axis=0) - centres[mother]
    velocities = _steps(centres, previous) / _steps(frames, previous).clip(1)[:, None]
    errors = np.minimum(_lengths(moves), _lengths(moves - velocities[mother] * delays[0, :, None]))
    costs += (errors / radii / _MIDPOINT_TOLERANCE) ** 2
    separations = _lengths(centres[daughters[0]] - centres[daughters[1]]) / 2 / radii
    costs += (separations - _FREE_SEPARATION).clip(0) ** 2

    pair = sizes[daughters]
    costs += (np.log(pair[0] / pair[1]) / _SISTER_TOLERANCE) ** 2
    total = pair.sum(axis=0)
    expected = total.clip(_FREE_GROWTH[0] * sizes[mother], _FREE_GROWTH[1] * mothers.sizes[mother])
    return costs + (np.log(total / expected) / _MASS_TOLERANCE) ** 2
