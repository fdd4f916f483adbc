"""CIELAB (D65) from and to sRGB levels.

L, a and b are all multiplied by 2.55, so that L spans 0–255 as levels do and one range of
bandwidths suits both spaces. A single channel is a grey level, and becomes L alone. Levels past
0–255, which a soft scale gives, follow the same curves onward.
"""

import numpy as np

from msseg.runtime.jit import called, compiled, inlined

_RGB_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)
_RGB_TO_WHITE_XYZ = _RGB_TO_XYZ / _RGB_TO_XYZ.sum(axis=1, keepdims=True)
_F_TO_LAB = 2.55 * np.array([[0, 116, 0], [500, -500, 0], [0, 200, -200]])
_F_OF_BLACK, _KNEE = 4 / 29, 6 / 29
_STEPS = 4096  # both curves are tabulated, since a power per sample is slow on megapixels


def _linear(x: float) -> float:
    return x / 12.92 if x <= 0.04045 else ((x + 0.055) / 1.055) ** 2.4


def _f(x: float) -> float:
    return x ** (1 / 3) - _F_OF_BLACK if x > _KNEE**3 else x / (3 * _KNEE**2)


_TO_LINEAR, _TO_F = (
    np.array([curve(step / _STEPS) for step in range(_STEPS + 2)]) for curve in (_linear, _f)
)
_exact_linear, _exact_f = called(_linear), called(_f)


def to_lab(levels: np.ndarray) -> np.ndarray:
    """Convert float32 levels of shape (…, 1) or (…, 3)."""
    rows = np.ascontiguousarray(levels).reshape(-1, levels.shape[-1])
    lab = np.empty_like(rows)
    _to_lab(rows, lab)
    return lab.reshape(levels.shape)


def from_lab(lab: np.ndarray) -> np.ndarray:
    """Return the levels of (n, 1) or (n, 3) Lab rows."""
    channels = lab.shape[1]
    f = lab @ np.linalg.inv(_F_TO_LAB).T[:channels] + _F_OF_BLACK
    xyz = np.where(f > _KNEE, f**3, (f - _F_OF_BLACK) * 3 * _KNEE**2)
    linear = (xyz @ np.linalg.inv(_RGB_TO_WHITE_XYZ).T)[:, :channels]
    return 255 * srgb_curve(linear)


def srgb_curve(linear: np.ndarray) -> np.ndarray:
    """Encode linear light, where white is 1."""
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
    return _look_up(_TO_LINEAR, x) if 0 <= x <= 1 else _exact_linear(x)


@inlined
def _to_f(x: float) -> float:
    return _look_up(_TO_F, x) if 0 <= x <= 1 else _exact_f(x)


@inlined
def _look_up(table: np.ndarray, x: float) -> float:
    position = x * _STEPS
    step = np.uint32(position)
    return table[step] + (position - step) * (table[step + np.uint32(1)] - table[step])
