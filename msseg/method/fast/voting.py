"""Carry a choice from sites to the points around them, without showing the sites' cells."""

from typing import NamedTuple

import numpy as np

from msseg.method.fast.cells import Cells
from msseg.method.fast.tree import Tree, build_tree, nearby_blocks, search_space
from msseg.runtime import lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.lanes import LANES
from msseg.runtime.threads import Threads, spans

_REACH = 9.0  # a site this far (squared) from a point's own has a vote of about 2**-9
_MAX_VOTERS = 4 * LANES
_SITES_PER_TASK = 512


class _Electorate(NamedTuple):
    tree: Tree  # of the sites
    centres: np.ndarray
    points: np.ndarray
    order: np.ndarray  # the points, by site
    starts: np.ndarray
    scale: np.ndarray


class _Ballot(NamedTuple):
    """The sites around one site: where they are and what they vote for."""

    columns: np.ndarray  # (blocks, features, LANES)
    values: np.ndarray
    distances: np.ndarray
    weights: np.ndarray
    tally: np.ndarray  # for each possible value; zero between points


class Voting:
    """Each point takes the value that weighs most among nearby sites, by 2 ** −(offset/width)²."""

    def __init__(self, points: np.ndarray, sites: Cells, width: np.ndarray) -> None:
        scale, centres = (1 / width).astype(np.float32), np.zeros_like(points[: len(sites.sizes)])
        _find_centres(points, sites, centres)
        self._electorate = _Electorate(build_tree(centres, width), centres, points, *sites, scale)

    def spread(self, values: np.ndarray, threads: Threads) -> np.ndarray:
        electorate = self._electorate
        values = values.astype(np.int32)
        chosen = np.empty(len(electorate.points), np.int32)
        choices = int(values.max()) + 1

        def vote(sites: slice) -> None:
            ballot = _Ballot(
                np.zeros((_MAX_VOTERS // LANES, len(electorate.scale), LANES), np.float32),
                np.empty(_MAX_VOTERS, np.int32),
                np.empty(_MAX_VOTERS, np.float32),
                np.empty(_MAX_VOTERS, np.float32),
                np.zeros(choices, np.float32),
            )
            found = search_space(electorate.tree)
            _vote(electorate, values, sites.start, sites.stop, ballot, found, chosen)

        threads.map(vote, spans(len(values), _SITES_PER_TASK))
        return chosen


@compiled
def _find_centres(points: np.ndarray, sites: Cells, centres: np.ndarray) -> None:
    for site in range(len(centres)):
        first, last = sites.starts[site], sites.starts[site + 1]
        for k in range(points.shape[1]):
            total = 0.0
            for i in range(first, last):
                total += points[np.uint32(sites.order[np.uint32(i)]), k]
            centres[site, k] = total / (last - first)


@compiled
def _vote(
    electorate: _Electorate,
    values: np.ndarray,
    start: int,
    stop: int,
    ballot: _Ballot,
    found: np.ndarray,
    chosen: np.ndarray,
) -> None:
    for position in range(start, stop):
        site = electorate.tree.order[position]
        first, last = electorate.starts[site], electorate.starts[site + 1]
        voters = _enrol(electorate, values, site, ballot, found) if last - first > 1 else 0
        contested = False
        for voter in range(voters):
            contested |= ballot.values[voter] != values[site]
        for i in range(first, last):
            point = electorate.order[i]
            chosen[point] = _count(electorate, ballot, voters, point) if contested else values[site]


@inlined
def _enrol(
    electorate: _Electorate, values: np.ndarray, site: int, ballot: _Ballot, found: np.ndarray
) -> int:
    """Put the sites nearest to `site` on the ballot, and return how many they are."""
    tree, at, scale = electorate.tree, electorate.centres[site], electorate.scale
    features = len(scale)
    first, last = nearby_blocks(tree, features, at, scale, _REACH, found)
    voters, farthest = 0, 0
    for i in range(first, last):
        block = found[i]
        distance = lanes.splat(0)
        for k in range(features):
            offset = (lanes.load(tree.columns, block * features + k) - at[k]) * scale[k]
            distance = distance + offset * offset
        lanes.store(ballot.weights, 0, distance)
        near = lanes.at_most(distance, _REACH)
        while near:
            lane = lanes.lowest_bit(near)
            near &= near - 1
            if block * LANES + lane >= len(tree.order):
                break
            seat = voters
            if voters < _MAX_VOTERS:
                voters += 1
            else:
                for other in range(voters):
                    if ballot.distances[other] > ballot.distances[farthest]:
                        farthest = other
                if ballot.distances[farthest] <= ballot.weights[lane]:
                    continue
                seat = farthest
            ballot.distances[seat] = ballot.weights[lane]
            ballot.values[seat] = values[tree.order[block * LANES + lane]]
            for k in range(features):
                ballot.columns[seat // LANES, k, seat % LANES] = tree.columns[block, k, lane]
    return voters


@inlined
def _count(electorate: _Electorate, ballot: _Ballot, voters: int, point: int) -> int:
    features = len(electorate.scale)
    for block in range((voters + LANES - 1) // LANES):
        nearness = lanes.splat(0)
        for k in range(features):
            offset = lanes.load(ballot.columns, block * features + k) - electorate.points[point, k]
            offset = offset * electorate.scale[k]
            nearness = nearness - offset * offset
        lanes.store(ballot.weights, block, lanes.exp2(nearness))
    winner, most = 0, np.float32(-1)
    for voter in range(voters):
        value = np.uint32(ballot.values[voter])
        votes = ballot.tally[value] + ballot.weights[voter]
        ballot.tally[value] = votes
        winner = ballot.values[voter] if votes > most else winner
        most = max(votes, most)
    for voter in range(voters):
        ballot.tally[np.uint32(ballot.values[voter])] = 0
    return winner
