"""Climb from the same starts at a run of scales, without beginning afresh at each.

Most starts follow their mode as the bandwidths grow. So they all climb at a few *anchor* scales
only. A start that ends, at the next anchor, where its earlier mode leads is taken to follow that
mode at the scales between. The modes are few, and climb in its stead; other starts always climb.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from msseg.runtime.indexing import number, number_pairs

Ends = tuple[np.ndarray, np.ndarray]  # the modes, and which of them each start reached
# From starts and their groups, at some scales. The work begins at once, on the side.
Climb = Callable[[np.ndarray, np.ndarray, list[int]], Iterator[Ends]]

_SAME_MODE = 0.5  # bandwidths


class _Leaders(NamedTuple):
    """The distinct modes at one anchor, on their way to the next."""

    modes: np.ndarray
    of_starts: np.ndarray
    onward: Iterator[Ends]


def sweep(
    climb: Climb, starts: np.ndarray, groups: np.ndarray, tables: np.ndarray, leap: float
) -> Iterator[Ends]:
    """Yield the ends at each scale. Anchors differ by at most `leap` times, or are neighbours."""
    anchors, anchored, leaders = _anchors(tables, leap), {}, {}
    following = dict(itertools.pairwise(anchors))
    for low, (modes, ends) in zip(anchors, climb(starts, groups, anchors), strict=True):
        anchored[low] = modes, ends
        if following.get(low, low) > low + 1:
            led_by, firsts = number_pairs(ends, groups)
            leading = modes[ends[firsts]], groups[firsts]
            leaders[low] = _Leaders(leading[0], led_by, climb(*leading, [following[low]]))

    between = {}
    for low, (modes, led_by, onward) in leaders.items():
        high = following[low]
        (led_to, reached), (found, ends) = next(onward), anchored[high]
        gaps = (led_to[reached[led_by]] - found[ends]) / tables[high, groups]
        strays = np.flatnonzero(np.einsum("ij,ij->i", gaps, gaps) > _SAME_MODE**2)
        led_by[strays] = len(modes) + np.arange(len(strays))
        places, firsts = number(led_by)
        climbers = np.concatenate([modes, starts[strays]])[led_by[firsts]]
        between[low] = places, climb(climbers, groups[firsts], [*range(low + 1, high)])

    for low in anchors:
        yield anchored.pop(low)
        if low in between:
            places, climbs = between[low]
            yield from ((modes, ends[places]) for modes, ends in climbs)


def _anchors(tables: np.ndarray, leap: float) -> list[int]:
    anchors = [0]
    for scale in range(1, len(tables)):
        following = tables[min(scale + 1, len(tables) - 1)]
        if scale == len(tables) - 1 or (following > leap * 1.001 * tables[anchors[-1]]).any():
            anchors.append(scale)
    return anchors
