"""Which pixels are of objects, and how central each seems in its own."""

from typing import NamedTuple

import numpy as np

from msseg.groupings.objects.cues import Relief, Shape, pixel_cues, shape_of
from msseg.groupings.objects.planes import blur, highest, lowest
from msseg.groupings.objects.trees import Trees
from msseg.labels.pieces import connected_pieces
from msseg.runtime.threads import Threads, spans

_PLAIN, _SETTLED = 3.5, 2.0  # log odds
_PIXELS_PER_TASK = 1 << 13
_SPECK, _LARGEST_HOLE = 6, 600  # pixels
_HOLLOW = -1.8  # the least mean log odds of a hole


class Sketch(NamedTuple):
    shape: Shape
    unsure: np.ndarray  # the pixels that deserve a closer look


class Foreground(NamedTuple):
    shape: Shape
    clumps: np.ndarray  # its connected pieces, from 1


def sketch_foreground(relief: Relief, used: np.ndarray, trees: Trees, threads: Threads) -> Sketch:
    """Judge one pixel in four, each by itself."""
    judged = np.zeros(used.shape, np.float32)
    judged[::2, ::2] = 1
    odds = _predict(trees, relief, None, judged > 0, threads, _PLAIN).clip(-_PLAIN, _PLAIN)
    odds = np.where(used, blur(odds, 1) / blur(judged, 1), -_PLAIN)
    unsure = (highest(odds, 1) > -_SETTLED) & (lowest(odds, 1) < _SETTLED) & used
    return Sketch(shape_of(odds, _filled(odds), relief), unsure)


def find_foreground(
    relief: Relief, used: np.ndarray, sketch: Sketch, trees: Trees, threads: Threads
) -> Foreground:
    """Judge the unsure pixels again, now knowing what lies around them."""
    odds = _predict(trees, relief, sketch.shape, sketch.unsure, threads, _PLAIN)
    odds = np.where(sketch.unsure, odds.clip(-_PLAIN, _PLAIN), sketch.shape.odds[0])
    odds = (odds + blur(odds, 1)) / 2
    inside = _filled(odds) & used
    return Foreground(shape_of(odds, inside, relief), connected_pieces(inside))


def centrality(relief: Relief, found: Foreground, trees: Trees, threads: Threads) -> np.ndarray:
    """Return a plane of about 1 at the middle of each object, and near 0 at its rim."""
    inside = found.clumps > 0
    return _predict(trees, relief, found.shape, inside, threads, np.inf).clip(0.01) * inside


def _predict(
    trees: Trees,
    relief: Relief,
    shape: Shape | None,
    where: np.ndarray,
    threads: Threads,
    plain: float,
) -> np.ndarray:
    places, plane = np.flatnonzero(where), np.zeros(where.shape, np.float32)

    def task(span: slice) -> None:
        plane.ravel()[places[span]] = trees.predict(pixel_cues(relief, places[span], shape), plain)

    threads.map(task, spans(len(places), _PIXELS_PER_TASK))
    return plane


def _filled(odds: np.ndarray) -> np.ndarray:
    """A nucleolus makes a hole. The gap between three objects is plainer ground, and stays."""
    gaps = connected_pieces(odds <= 0)
    areas, sums = (np.bincount(gaps.ravel(), each) for each in (None, odds.ravel()))
    filled = (areas <= _SPECK) | ((sums > _HOLLOW * areas) & (areas <= _LARGEST_HOLE))
    filled[np.concatenate([gaps[0], gaps[-1], gaps[:, 0], gaps[:, -1]])] = False
    filled[0] = True
    return filled[gaps]
