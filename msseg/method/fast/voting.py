"""Pass labels from sites on to points, by a weighted vote of the sites around each point.

Copying each site's label to its own points would show the cells' straight edges in the result.
"""

from typing import NamedTuple

import numpy as np

from msseg.method.fast.accuracy import MAX_VOTER_DISTANCE2, MAX_VOTERS
from msseg.method.fast.cells import Cells
from msseg.method.fast.tree import Tree, build_tree, nearby_blocks, search_buffer
from msseg.runtime import LANES, lanes
from msseg.runtime.jit import compiled, inlined
from msseg.runtime.threads import Threads, spans

_SITES_PER_TASK = 512


class _SiteIndex(NamedTuple):
    """The sites and their points, with a tree to find neighbours in."""

    tree: Tree  # of the centres
    centres: np.ndarray  # (sites, features) the mean of each site's points
    points: np.ndarray
    sites: Cells
    factors: np.ndarray  # (features,) 1 / the width of a vote


class _Voters(NamedTuple):
    """One thread's scratch space, for the sites nearest to the one whose points it labels."""

    centres: np.ndarray  # (MAX_VOTERS / LANES, features, LANES)
    labels: np.ndarray  # (MAX_VOTERS,)
    distances2: np.ndarray  # (MAX_VOTERS,) from that site
    weights: np.ndarray  # (MAX_VOTERS,) at the point in hand
    totals: np.ndarray  # (labels,) the votes for each label; all 0 between points


class SiteVote:
    """Gives each point the label with most votes. A site's vote weighs 2 ** −(offset / width)²."""

    def __init__(self, points: np.ndarray, sites: Cells, width: np.ndarray) -> None:
        centres = np.zeros_like(points[: len(sites.sizes)])
        _find_centres(points, sites, centres)
        factors = (1 / width).astype(np.float32)
        self._index = _SiteIndex(build_tree(centres, width), centres, points, sites, factors)

    def label_points(self, site_labels: np.ndarray, threads: Threads) -> np.ndarray:
        """Return a label for each point, given one from 0 for each site."""
        index = self._index
        site_labels = site_labels.astype(np.int32)
        point_labels = np.empty(len(index.points), np.int32)
        label_count = int(site_labels.max()) + 1

        def vote(slots: slice) -> None:
            voters = _Voters(
                np.zeros((MAX_VOTERS // LANES, len(index.factors), LANES), np.float32),
                np.empty(MAX_VOTERS, np.int32),
                np.empty(MAX_VOTERS, np.float32),
                np.empty(MAX_VOTERS, np.float32),
                np.zeros(label_count, np.float32),
            )
            blocks = search_buffer(index.tree)
            _vote(index, site_labels, slots.start, slots.stop, voters, blocks, point_labels)

        threads.map(vote, spans(len(site_labels), _SITES_PER_TASK))
        return point_labels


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
    index: _SiteIndex,
    site_labels: np.ndarray,
    start: int,
    stop: int,
    voters: _Voters,
    blocks: np.ndarray,
    point_labels: np.ndarray,
) -> None:
    """Label the points of the sites in the tree's slots from `start` to `stop`."""
    for slot in range(start, stop):
        site = index.tree.order[slot]
        first, last = index.sites.starts[site], index.sites.starts[site + 1]
        count = 0
        if last - first > 1:  # a site of one point has made that point's own choice
            count = _nearest_sites(index, site_labels, site, voters, blocks)
        contested = False
        for voter in range(count):
            contested |= voters.labels[voter] != site_labels[site]
        for i in range(first, last):
            point = index.sites.order[i]
            if contested:
                point_labels[point] = _winning_label(index, voters, count, point)
            else:
                point_labels[point] = site_labels[site]


@inlined
def _nearest_sites(
    index: _SiteIndex, site_labels: np.ndarray, site: int, voters: _Voters, blocks: np.ndarray
) -> int:
    """Fill `voters` with the sites nearest to one site, and return their number."""
    tree, factors = index.tree, index.factors
    centre = index.centres[site]
    features = len(factors)
    first, last = nearby_blocks(tree, features, centre, factors, MAX_VOTER_DISTANCE2, blocks)
    block_distances2 = voters.weights  # borrowed, since no point is in hand yet
    count = farthest = 0
    for i in range(first, last):
        block = blocks[i]
        distance2 = lanes.splat(0)
        for k in range(features):
            offset = (lanes.load(tree.points, block * features + k) - centre[k]) * factors[k]
            distance2 = distance2 + offset * offset
        lanes.store(block_distances2, 0, distance2)
        near = lanes.at_most(distance2, MAX_VOTER_DISTANCE2)  # a bit for each lane
        while near:
            lane = lanes.lowest_bit(near)
            near &= near - 1
            if block * LANES + lane >= len(tree.order):  # the last block's padding
                break
            voter = count
            if count < MAX_VOTERS:
                count += 1
            else:  # replace the farthest voter, if this site is nearer
                for other in range(count):
                    if voters.distances2[other] > voters.distances2[farthest]:
                        farthest = other
                if voters.distances2[farthest] <= block_distances2[lane]:
                    continue
                voter = farthest
            voters.distances2[voter] = block_distances2[lane]
            voters.labels[voter] = site_labels[tree.order[block * LANES + lane]]
            for k in range(features):
                voters.centres[voter // LANES, k, voter % LANES] = tree.points[block, k, lane]
    return count


@inlined
def _winning_label(index: _SiteIndex, voters: _Voters, count: int, point: int) -> int:
    """Return the label that weighs most at a point, among the first `count` voters."""
    features = len(index.factors)
    for block in range((count + LANES - 1) // LANES):
        log2_weight = lanes.splat(0)
        for k in range(features):
            offset = lanes.load(voters.centres, block * features + k) - index.points[point, k]
            offset = offset * index.factors[k]
            log2_weight = log2_weight - offset * offset
        lanes.store(voters.weights, block, lanes.exp2(log2_weight))
    winner = 0
    most_votes = np.float32(-1)
    for voter in range(count):
        label = np.uint32(voters.labels[voter])
        votes = voters.totals[label] + voters.weights[voter]
        voters.totals[label] = votes
        winner = voters.labels[voter] if votes > most_votes else winner
        most_votes = max(votes, most_votes)
    for voter in range(count):
        voters.totals[np.uint32(voters.labels[voter])] = 0
    return winner
