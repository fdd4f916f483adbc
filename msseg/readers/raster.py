"""What a format's reader hands back: first a header, and then the samples."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.bands import Band, is_no_data
from msseg.image.calibration import PixelSize
from msseg.image.georeference import Georeference
from msseg.image.samples import intersect_masks
from msseg.image.windows import Grid, Shape
from msseg.readers.places import Places

# "plain" is grey, RGB or any number of measured bands. Lab's a and b are signed in "lab".
Model = Literal["plain", "white is zero", "cmyk", "lab", "offset lab"]

COMPLEX = "holds complex values; real numbers are needed, so save their amplitude"


class DamageError(Exception):
    """A file's data is cut short or contradicts itself. The message says how."""


class Header(NamedTuple):
    """What is known of a frame before any of its pixels is decoded."""

    shape: Shape  # as stored, before any turn
    bands: int  # without alpha; three for a palette
    decode: Callable[..., "Raster"]  # while the file is open; it takes a window if there is a block
    frame: int = 0
    frames: int = 1
    block: Shape | None = None  # the pixels that are decoded at once, unless all are
    places: Places | None = None  # of the frames, if the file tells more than their order
    other: Callable[[int], "Header"] | None = None  # gives another frame's, while the file is open
    is_8_bit: bool = False  # surely, so that its range is known before its pixels are

    def axes(self) -> list[str]:
        """Return the axes along which the frames of a series lie."""
        return self.places.axes if self.places else []


def choose_frame(wanted: int | None, count: int, default: int = 0) -> int:
    """Return the frame that is wanted, or the default. Raise InputError if there is none."""
    if wanted is not None and wanted not in range(count):
        choice = "its only frame is 0" if count == 1 else f"choose from 0 to {count - 1}"
        raise InputError(f"has no frame {wanted!r}; {choice}")
    return default if wanted is None else wanted


def check_decoded_shape(decoded: Shape, declared: Shape) -> None:
    """Refuse samples whose shape is not the one that the file's header gives."""
    if tuple(decoded) != tuple(declared):
        raise DamageError(f"it decodes to the shape {decoded}, and its header says {declared}")


class Alpha(NamedTuple):
    """A band that the file calls alpha. Whether it is one, the user may yet decide."""

    values: np.ndarray  # (H, W)
    band: int  # counted back from the file's last, which is -1
    premultiplied: bool


@dataclass(frozen=True)
class Raster:
    """One frame's samples as stored, (H, W, C), and what the file says of them."""

    samples: np.ndarray
    used: np.ndarray | None = None
    model: Model = "plain"
    # The value of full intensity, where that is less than the integer type's largest.
    maximum: int | None = None
    # One RGB row for each index.
    palette: np.ndarray | None = None
    profile: bytes | None = None
    orientation: int = 1
    georeference: Georeference | None = None
    pixel_size: PixelSize | None = None
    frame_interval: float | None = None  # in seconds
    alphas: tuple[Alpha, ...] = ()
    has_colour_key: bool = False  # some colour or entry of the palette is transparent
    # Of every stored band, alpha too. None if the format says nothing but "grey" or "colour".
    bands: tuple[Band, ...] | None = None
    is_lossy: bool = False  # its compression surely changed some values
    placed_inside: bool = False  # the file holds georeferencing that only GDAL reads
    is_complete: bool = False  # GDAL has read it, with all that lies beside it
    no_data: float | None = None  # the file's own value, which notes beside it may overrule
    band_no_data: tuple[float | None, ...] = ()  # as settled, for each band but alpha
    fill: float | None = None  # leaves a pixel out if any band in use holds it
    blocks: Grid | None = None  # how the whole is stored, if these samples are a window of it
    notices: tuple[str, ...] = ()

    @property
    def extent(self) -> tuple[int, ...]:
        """The height and width of the whole."""
        return self.samples.shape[:2] if self.blocks is None else self.blocks.shape

    @property
    def full_scale(self) -> float:
        """The value of full intensity."""
        if self.samples.dtype.kind in "bf":
            return 1
        return self.maximum or np.iinfo(self.samples.dtype).max

    def noting(self, notice: str) -> "Raster":
        """Return this raster with one more notice."""
        return replace(self, notices=(*self.notices, notice))

    def keeping(self, used: np.ndarray) -> "Raster":
        """Return this raster with the pixels outside `used` masked as well."""
        return replace(self, used=intersect_masks(self.used, used))

    def without_colour(self, key: object) -> "Raster":
        """Return this raster with the pixels that equal `key` in every band masked."""
        # An array, since NumPy 2.0 and 2.1 can crash on a Python integer past the samples' range.
        return replace(
            self.keeping(np.asarray((self.samples != np.asarray(key)).any(axis=2))),
            has_colour_key=True,
        )

    def without_no_data(self, value: float) -> "Raster":
        """Return this raster with GDAL's no-data value left out."""
        raster = replace(self, band_no_data=(value,) * self.samples.shape[2])
        # A value such as 0 or 255 is also a real one in a single band, as in pure red.
        if self.samples.dtype.kind in "bu" or 0 <= value <= 255 or self.palette is not None:
            return raster.keeping(~np.asarray(is_no_data(self.samples, value).all(axis=2)))
        return replace(raster, fill=value)

    def without_band_no_data(self, values: Sequence[float | None]) -> "Raster":
        """Return this raster with each band's own no-data value left out."""
        values = tuple(values[: self.samples.shape[2]])
        if values[0] is not None and len(set(map(str, values))) == 1:  # as text, NaN equals NaN
            return self.without_no_data(values[0])
        raster = replace(self, band_no_data=values)
        for k, value in enumerate(values):
            if value is not None:
                raster = raster.keeping(~is_no_data(self.samples[..., k], value))
        return raster

    def without_alpha(self, band: int = -1, *, premultiplied: bool = False) -> "Raster":
        """Return this raster with one band set aside as alpha. Set several aside front to back."""
        alpha = Alpha(
            self.samples[..., band].copy(),
            band if band < 0 else band - self.samples.shape[2],
            premultiplied,
        )
        samples = np.delete(self.samples, band, axis=2)
        return replace(self, samples=samples, alphas=(*self.alphas, alpha))

    def masked_by(self, alphas: Iterable[Alpha]) -> "Raster":
        """Return this raster masked where these are 0, with premultiplied colours restored."""
        raster = self
        for alpha in alphas:
            if alpha.premultiplied:
                self._divide_by_alpha(raster.samples, alpha.values)
            raster = raster.keeping(alpha.values > 0)
        return raster

    def _divide_by_alpha(self, samples: np.ndarray, alpha: np.ndarray) -> None:
        """Undo premultiplication, in place."""
        is_partly_clear = (alpha > 0) & (alpha < self.full_scale)
        straight = samples[is_partly_clear] * (
            self.full_scale / alpha[is_partly_clear, None].astype(float)
        )
        if samples.dtype.kind != "f":
            straight = np.minimum(np.rint(straight), self.full_scale)
        samples[is_partly_clear] = straight


# Apply an EXIF or TIFF orientation.

ORIENTATION = 274  # the tag
_ROWS_AT_ONCE = 64  # few enough to stay in cache

# For each orientation: whether rows and columns swap, then the step along rows and columns.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def swaps_axes(orientation: int) -> bool:
    """Tell whether an orientation turns rows into columns."""
    return orientation in _TURNS and _TURNS[orientation][0]


def upright(stored: np.ndarray, orientation: int) -> np.ndarray:
    """Return an (H, W) or (H, W, C) array as it is meant to be seen."""
    if orientation not in _TURNS:
        return stored
    swap, down, across = _TURNS[orientation]
    view = (stored.swapaxes(0, 1) if swap else stored)[::down, ::across]
    if view.ndim == 2:
        return view.copy()
    turned = np.empty(view.shape, view.dtype)
    # Band by band, since NumPy is slow when its innermost loop is three samples long.
    for top in range(0, len(view), _ROWS_AT_ONCE):
        rows = slice(top, top + _ROWS_AT_ONCE)
        for band in range(view.shape[2]):
            turned[rows, :, band] = view[rows, :, band]
    return turned
