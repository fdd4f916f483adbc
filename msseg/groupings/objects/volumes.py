"""The network's fields in a volume, from its slices and its sections in both other directions."""

import functools

import numpy as np

from msseg.groupings.objects.inputs import Signal
from msseg.groupings.objects.network import Fields, predict
from msseg.groupings.objects.planes import blur
from msseg.runtime.threads import Threads

DEEPEST = 6  # pixels; slices that are farther apart are taken to be this near
_THINNEST = 12  # pixels; the sections of a thinner volume show nothing
_SHARP_DEPTH = 1.2  # pixels between slices; past this the sections are blurred, and count for less
_EMPTY = -1.5  # odds; a section is skipped if the slices see nothing likelier in it
_NEIGHBOUR, _SLAB = 0.3, 0.45  # the most that a neighbouring plane weighs; that times its distance


def predict_volume(signal: Signal, depth: float, threads: Threads) -> Fields:
    """The slices are `depth` pixels apart. Offsets are in radii, as the slices tell those."""
    shape = signal.sums.shape
    odds, log_radii, trust = np.empty((3, *shape), np.float32)
    offsets, is_thin = np.zeros((3, *shape), np.float32), shape[0] * depth < _THINNEST

    def of_slice(z: int) -> None:
        # Blending leaves a ghost of each object in the next slice, which only sections overrule.
        seen = predict(_slab(signal, 0, z, np.inf if is_thin else depth), Threads())
        odds[z], offsets[1:, z], log_radii[z], trust[z] = seen

    threads.map(of_slice, range(shape[0]))
    radii = np.exp(log_radii)
    if is_thin:
        offsets[0] = ((shape[0] - 1) / 2 - np.arange(shape[0]))[:, None, None] * depth / radii
        return Fields(odds, tuple(offsets), log_radii, trust)

    # Each view of a voxel has a say in two of its offsets, by how sure it is of them.
    weights = np.full_like(offsets, 1e-6)
    weights[1:] = _weight(odds, trust)
    offsets *= radii
    offsets *= weights
    say, occupied = min(_SHARP_DEPTH / depth, 1), odds.max(axis=0) > _EMPTY

    def of_section(axis: int, index: int) -> None:
        at = np.s_[:, index] if axis == 1 else np.s_[:, :, index]
        seen = _predict_section(_slab(signal, axis, index, 1), depth)
        weight = say * _weight(seen.odds, seen.trust)
        odds[at] += say * seen.odds
        trust[at] += say * seen.trust
        for k, own in zip((0, 3 - axis), seen.offsets, strict=True):
            offsets[k][at] += weight * own * np.exp(seen.log_radii)
            weights[k][at] += weight

    for axis in (1, 2):
        indices = np.flatnonzero(occupied.any(axis=2 - axis)).tolist()
        threads.map(functools.partial(of_section, axis), indices)
    offsets /= weights
    offsets /= radii
    for summed in (odds, trust):
        summed /= 1 + 2 * say
    for plane, shares in zip(odds, signal.shares, strict=True):
        plane[:] = blur(plane, 1) * (shares > 0)  # sections are seen one by one, and leave stripes
    return Fields(odds, tuple(offsets), log_radii, trust)


def _slab(signal: Signal, axis: int, index: int, gap: float) -> Signal:
    """Return a plane blended with its two neighbours, whose objects are alike and noise is not."""
    side, near = min(_NEIGHBOUR, _SLAB / gap), [index - 1, index, index + 1]
    sums, shares = (np.moveaxis(each.take(near, axis, mode="clip"), axis, 0) for each in signal)
    used = shares[1] > 0
    return Signal(*((b + side * (a + c - 2 * b)) * used for a, b, c in (sums, shares)))


def _weight(odds: np.ndarray, trust: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(odds / 2)) * (1 + np.tanh(trust / 2)) + np.float32(1e-6)


def _predict_section(signal: Signal, depth: float) -> Fields:
    """Stretch a section until its pixels are square, and read the fields at its own rows."""
    count = len(signal.sums)
    height = round(count * depth)
    places = ((np.arange(height) + 0.5) / depth - 0.5).clip(0, count - 1)
    above, below = places.astype(int), np.ceil(places).astype(int)
    share = (places - above).astype(np.float32)[:, None]
    stretched = (each[above] * (1 - share) + each[below] * share for each in signal)
    odds, offsets, log_radii, trust = predict(
        Signal(*map(np.ascontiguousarray, stretched)), Threads()
    )
    rows = ((np.arange(count) + 0.5) * depth).astype(int).clip(0, height - 1)
    return Fields(odds[rows], tuple(each[rows] for each in offsets), log_radii[rows], trust[rows])
