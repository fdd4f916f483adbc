"""The colour spaces that levels are compared in: as they are, Lab, or principal components."""

from dataclasses import dataclass, field, replace

import numpy as np

from msseg.image.samples import InputImage
from msseg.image.windows import row_blocks
from msseg.runtime.jit import called, compiled, inlined

COMPONENTS = 6  # with x and y, as many features as the fast engine's linear model covers
_STEPS_PER_LEVEL = 1024  # rounding hides the order in which a matrix product was summed


@dataclass(frozen=True)
class Pixels:
    """An image seen in one colour space."""

    image: InputImage
    lab: bool = False
    # For components: (bands, components) orthonormal axes, and the levels at their origin.
    axes: np.ndarray | None = None
    origin: np.ndarray = field(default_factory=lambda: np.zeros(1, np.float32))
    kept_variance: float = 1.0

    @property
    def channels(self) -> int:
        """The number of values that a pixel has in this space."""
        return self.image.samples.shape[-1] if self.axes is None else self.axes.shape[1]

    def levels(self, window: tuple = np.s_[:, :]) -> np.ndarray:
        """Return a window's float32 levels in this space."""
        if self.axes is None:
            return self.encoded(self.image.levels(window))
        part = self.image.part(window)
        levels = np.empty((*part.shape, self.channels), np.float32)
        for rows in row_blocks(part.samples):
            levels[rows] = self.encoded(part.levels(np.s_[rows, :]))
        return levels

    def slices(self) -> list["Pixels"]:
        """Return each slice of a stack."""
        return [replace(self, image=self.image.part(k)) for k in range(self.image.shape[0])]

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


def in_space(image: InputImage, name: str) -> Pixels:
    """Return an image in the colour space "rgb", "lab" or "pca"."""
    return principal_components(image) if name == "pca" else Pixels(image, lab=name == "lab")


def grain(pairs: np.ndarray) -> float:
    """Return the typical distance between the two pixels of (n, 2, channels) pairs.

    It is the median, unless calm water or a flat background fills over half of the image.
    """
    distances = np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1).astype(np.float64)
    median, high = np.percentile(distances, [50, 99])
    return float(max(median, np.sqrt(np.mean(distances.clip(0, high) ** 2)) / 2))


def principal_components(image: InputImage) -> Pixels:
    """See an image by its brightness, and the principal components of what that leaves.

    The first component is the bands' mean times the root of their number. Distances are kept, but
    for what the dropped components held.
    """
    levels = image.norm.levels(image.statistics().pixels()).astype(np.float64)
    bands = levels.shape[1]
    brightness_axis = np.full((bands, 1), bands**-0.5)
    rest = levels - levels.mean(axis=1, keepdims=True)
    origin = rest.mean(axis=0)
    rest -= origin
    # Subtracting the brightness axis sorts it last, however little the others hold.
    variances, axes = np.linalg.eigh(
        rest.T @ rest / len(rest) - brightness_axis @ brightness_axis.T
    )
    count = min(COMPONENTS, bands) - 1
    axes = axes[:, ::-1][:, :count]
    # An eigenvector's sign is arbitrary, so make its largest entry positive.
    axes = axes * np.sign(axes[np.abs(axes).round(6).argmax(axis=0), np.arange(count)])
    lost = variances[1 : bands - count].sum()
    total = levels.var(axis=0).sum()
    kept = 1 - lost / total if total > 0 else 1.0
    return Pixels(image, False, np.hstack([brightness_axis, axes]), origin, kept)


# CIELAB (D65) from and to sRGB levels.
#
# L, a and b are all multiplied by 2.55, so that L spans 0–255 as levels do and one range of
# bandwidths suits both spaces. A single channel is a grey level, and becomes L alone. Levels past
# 0–255, which a stretch gives, follow the same curves onward. The name f is the standard's.

_RGB_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)
_RGB_TO_WHITE_XYZ = _RGB_TO_XYZ / _RGB_TO_XYZ.sum(axis=1, keepdims=True)
_F_TO_LAB = 2.55 * np.array([[0, 116, 0], [500, -500, 0], [0, 200, -200]])
_F_OF_BLACK = 4 / 29
_KNEE = 6 / 29  # below it, f is a straight line
_TABLE_STEPS = 4096  # both curves are tabulated, since a power per sample is slow on megapixels


@called
def _linear(x: float) -> float:
    """Decode an sRGB value to linear light, where white is 1."""
    return x / 12.92 if x <= 0.04045 else ((x + 0.055) / 1.055) ** 2.4


@called
def _f(x: float) -> float:
    """Return CIELAB's f, less that of black."""
    return x ** (1 / 3) - _F_OF_BLACK if x > _KNEE**3 else x / (3 * _KNEE**2)


_TO_LINEAR = np.array([_linear(step / _TABLE_STEPS) for step in range(_TABLE_STEPS + 2)])
_TO_F = np.array([_f(step / _TABLE_STEPS) for step in range(_TABLE_STEPS + 2)])


def to_lab(levels: np.ndarray) -> np.ndarray:
    """Return float32 sRGB levels of shape (…, 1) or (…, 3) as Lab."""
    rows = np.ascontiguousarray(levels).reshape(-1, levels.shape[-1])
    lab = np.empty_like(rows)
    _to_lab(rows, lab)
    return lab.reshape(levels.shape)


def from_lab(lab: np.ndarray) -> np.ndarray:
    """Return the levels of (n, 1) or (n, 3) Lab rows."""
    channels = lab.shape[1]
    f = lab @ np.linalg.inv(_F_TO_LAB).T[:channels] + _F_OF_BLACK
    linear = (inverse_f(f) @ np.linalg.inv(_RGB_TO_WHITE_XYZ).T)[:, :channels]
    return 255 * srgb_curve(linear)


def inverse_f(f: np.ndarray) -> np.ndarray:
    """Undo CIELAB's f, which gives X, Y or Z as a share of white's."""
    return np.where(f > _KNEE, f**3, (f - _F_OF_BLACK) * 3 * _KNEE**2)


def srgb_curve(linear: np.ndarray) -> np.ndarray:
    """Encode linear light as sRGB, where white is 1."""
    curved = 1.055 * linear.clip(0) ** (1 / 2.4) - 0.055
    return np.where(linear <= _linear(0.04045), 12.92 * linear, curved)


@compiled
def _to_lab(levels: np.ndarray, lab: np.ndarray) -> None:
    channels, m = levels.shape[1], _RGB_TO_WHITE_XYZ
    for i in range(len(levels)):
        r = _to_linear(levels[i, 0] / 255)
        g = _to_linear(levels[i, channels // 2] / 255)
        b = _to_linear(levels[i, channels - 1] / 255)
        x = _to_f(m[0, 0] * r + m[0, 1] * g + m[0, 2] * b)
        y = _to_f(m[1, 0] * r + m[1, 1] * g + m[1, 2] * b)
        z = _to_f(m[2, 0] * r + m[2, 1] * g + m[2, 2] * b)
        for k in range(channels):
            lab[i, k] = _F_TO_LAB[k, 0] * x + _F_TO_LAB[k, 1] * y + _F_TO_LAB[k, 2] * z


@inlined
def _to_linear(x: float) -> float:
    return _interpolate(_TO_LINEAR, x) if 0 <= x <= 1 else _linear(x)


@inlined
def _to_f(x: float) -> float:
    return _interpolate(_TO_F, x) if 0 <= x <= 1 else _f(x)


@inlined
def _interpolate(table: np.ndarray, x: float) -> float:
    position = x * _TABLE_STEPS
    step = np.uint32(position)
    return table[step] + (position - step) * (table[step + np.uint32(1)] - table[step])
