"""The colour spaces that levels are compared in: as they are, Lab, or principal components."""

from dataclasses import dataclass, field, replace

import numpy as np

from msseg.picture.blocks import row_blocks
from msseg.picture.lab import from_lab, to_lab
from msseg.picture.samples import Picture

COMPONENTS = 6  # with x and y, as many features as the fast engine's linear model covers
_STEPS_PER_LEVEL = 1024  # rounding hides the order in which a matrix product was summed


@dataclass(frozen=True)
class Pixels:
    """A picture seen in one colour space."""

    picture: Picture
    lab: bool = False
    # For components: (bands, components) orthonormal axes, and the levels at their origin.
    axes: np.ndarray | None = None
    origin: np.ndarray = field(default_factory=lambda: np.zeros(1, np.float32))
    kept_variance: float = 1.0

    @property
    def channels(self) -> int:
        return self.picture.samples.shape[-1] if self.axes is None else self.axes.shape[1]

    def levels(self, window: tuple = np.s_[:, :]) -> np.ndarray:
        if self.axes is None:
            return self.encoded(self.picture.levels(window))
        part = self.picture.part(window)
        levels = np.empty((*part.shape, self.channels), np.float32)
        for rows in row_blocks(part.samples):
            levels[rows] = self.encoded(part.levels(np.s_[rows, :]))
        return levels

    def slices(self) -> list["Pixels"]:
        return [replace(self, picture=self.picture.part(k)) for k in range(self.picture.shape[0])]

    def encoded(self, levels: np.ndarray) -> np.ndarray:
        """Return (…, bands) float32 levels in this space."""
        if self.axes is None:
            return to_lab(levels) if self.lab else levels
        flat = (levels - self.origin).reshape(-1, len(self.axes)) @ self.axes
        flat = np.rint(flat * _STEPS_PER_LEVEL) / _STEPS_PER_LEVEL
        return flat.astype(np.float32).reshape(*levels.shape[:-1], -1)

    def decoded(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, bands) levels of (n, channels) points of this space."""
        if self.axes is None:
            return from_lab(points) if self.lab else points
        return points @ self.axes.T + self.origin


def in_space(picture: Picture, name: str) -> Pixels:
    return components(picture) if name == "pca" else Pixels(picture, lab=name == "lab")


def grain(pairs: np.ndarray) -> float:
    """Return the typical distance between the two pixels of (n, 2, channels) pairs.

    It is the median, unless calm water or a flat ground fills so much that the median is theirs.
    """
    distances = np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1).astype(np.float64)
    median, high = np.percentile(distances, [50, 99])
    return float(max(median, np.sqrt(np.mean(distances.clip(0, high) ** 2)) / 2))


def components(picture: Picture) -> Pixels:
    """See a picture by its brightness, and the principal components of what that leaves.

    The first component is the bands' mean times the root of their number. Distances are kept, but
    for what the dropped components held.
    """
    levels = picture.norm.levels(picture.statistics().pixels()).astype(np.float64)
    bands = levels.shape[1]
    even = np.full((bands, 1), bands**-0.5)
    rest = levels - levels.mean(axis=1, keepdims=True)
    origin = rest.mean(axis=0)
    rest -= origin
    # Subtracting the even axis sorts it last, however little the others hold.
    variances, axes = np.linalg.eigh(rest.T @ rest / len(rest) - even @ even.T)
    count = min(COMPONENTS, bands) - 1
    axes = axes[:, ::-1][:, :count]
    axes = axes * np.sign(axes[np.abs(axes).round(6).argmax(axis=0), np.arange(count)])
    lost, total = variances[1 : bands - count].sum(), levels.var(axis=0).sum()
    kept = 1 - lost / total if total > 0 else 1.0
    return Pixels(picture, False, np.hstack([even, axes]), origin, kept)
