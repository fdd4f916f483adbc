"""An image in memory: its samples, which pixels count, and how samples map to levels."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.image.bands import Band, Layers, are_colours, count_gaps, spell_gaps
from msseg.image.calibration import PixelSize
from msseg.image.georeference import Georeference
from msseg.image.normalization import Normalization, Range
from msseg.image.ranges import default_range
from msseg.image.statistics import Statistics, extremes_of, take_statistics
from msseg.image.windows import Mosaic, Shape, row_blocks
from msseg.limits import check_limits, spell_shape


@dataclass(frozen=True)
class InputImage:
    """An upright image. Its samples may share memory with the caller's array.

    A stack has its slices or frames along a further, first axis.
    The arrays of one that is streamed are Mosaics, which give only windows.
    """

    samples: np.ndarray  # (H, W, C) the bands in use, in the input's own type and units
    norm: Normalization
    # (H, W), True where a pixel is used; None if all are. Other pixels can hold anything.
    mask: np.ndarray | None
    layers: Layers
    chosen: tuple[int, ...]  # which of the layers are in use
    statistics: Callable[[], Statistics]  # taken when first asked for
    georeference: Georeference | None = None
    pixel_size: PixelSize | None = None
    frame_interval: float | None = None  # of a time-lapse, in seconds
    notices: tuple[str, ...] = ()  # lines for the user, without the file's name
    is_cut_out: bool = False  # what is masked is transparent, and so may be a background

    @property
    def shape(self) -> Shape:
        return self.samples.shape[:-1]

    @property
    def bands(self) -> list[Band]:
        """The bands in use."""
        return [self.layers.bands[k] for k in self.chosen]

    @property
    def is_colour(self) -> bool:
        """Whether the bands in use are red, green and blue."""
        return are_colours(self.bands)

    @property
    def is_grey_or_colour(self) -> bool:
        """Whether it is an ordinary image, as against a set of measurements."""
        return len(self.chosen) == 1 or self.is_colour

    @property
    def band_numbers(self) -> list[int]:
        """The number from 1 that each band in use has in the file."""
        return [self.layers.numbers[k] for k in self.chosen]

    def described_as(self, other: "InputImage") -> "InputImage":
        """Return these samples with all that another image's file says besides its own."""
        names = "georeference", "pixel_size", "frame_interval", "notices", "is_cut_out"
        return replace(self, **{name: getattr(other, name) for name in names})

    def without_statistics(self) -> "InputImage":
        """Return the image for work on a tile, to which its statistics would be slow to send."""
        return replace(self, statistics=_no_statistics)

    def with_norm(self, norm: Normalization) -> "InputImage":
        """Return the same samples on another normalization."""
        return replace(self, norm=norm)

    def with_samples(self, samples: Any) -> "InputImage":
        """Return it with other values to segment on, within the same extremes. The layers stay."""
        take = functools.partial(take_statistics, samples, self.mask, self.statistics().extremes)
        return replace(self, samples=samples, statistics=_LazyStatistics(take))

    def with_bands(self, chosen: Sequence[int]) -> "InputImage":
        """Return the same pixels with others of the layers in use, on their default range."""
        samples: Any = self.layers.samples
        places = list(chosen)
        if set(chosen) <= set(self.chosen):  # whose colour profiles are applied already
            samples, places = self.samples, [self.chosen.index(k) for k in chosen]
        if isinstance(samples, Mosaic):
            assert samples.bands is not None
            samples = samples.with_bands([samples.bands[k] for k in places])
        else:
            samples = samples.take(places, -1).astype(samples.dtype.newbyteorder("="), copy=False)
        taken = take_statistics(samples, self.mask, (-math.inf, math.inf))
        if not np.isfinite(taken.patches).any():
            raise InputError(f"has no data in band {self.layers.numbers[chosen[0]]}")
        taken = replace(taken, extremes=extremes_of(taken.patches))
        norm = default_range(taken, [self.layers.bands[k] for k in chosen])
        statistics = _LazyStatistics(_no_statistics, taken)
        return replace(
            self, samples=samples, norm=norm, chosen=tuple(chosen), statistics=statistics
        )

    def part(self, window: tuple[Any, ...] | int) -> "InputImage":
        """Return a window or a slice of the bands in use. Its `layers` are still the whole's."""
        mask = None if self.mask is None else self.mask[window]
        return replace(self, samples=self.samples[window], mask=mask)

    def crop(self, window: tuple[Any, ...] | int) -> "InputImage":
        """Return a window or a slice, with its `layers` cut as well."""
        layers = self.layers._replace(samples=self.layers.samples[window])
        return replace(self.part(window), layers=layers)

    def levels(self, window: tuple[Any, ...] = np.s_[:, :]) -> np.ndarray:
        """Return a window as new C-contiguous float32 (h, w, C), with 0 where masked."""
        levels = self.norm.levels(self.samples[window])
        if self.mask is not None:
            np.copyto(levels, 0, where=~self.mask[window][..., None])
        return levels


def image_from_layers(layers: Layers, chosen: Sequence[int], used: np.ndarray | None) -> InputImage:
    """Make an InputImage of some bands, on their default range, without the pixels that are NaN."""
    samples, used, extremes = select_samples(layers, chosen, used)
    if list(chosen) == list(range(len(layers.bands))) and not layers.profiles:
        layers = layers._replace(samples=samples)
    return make_image(samples, used, extremes, layers, chosen, count_gaps(layers, chosen, used))


def select_samples(
    layers: Layers, chosen: Sequence[int], used: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, Range | None]:
    """Return the chosen bands, the pixels that count, and their extremes if any do."""
    takes_all = list(chosen) == list(range(len(layers.bands)))
    samples = layers.in_srgb() if takes_all else layers.in_srgb().take(chosen, axis=-1)
    samples = np.ascontiguousarray(samples, samples.dtype.newbyteorder("="))
    used = intersect_masks(used, _without_nan(samples))
    if used is not None and not used.any():
        return samples, used, None
    if used is not None and used.all():
        used = None
    return samples, used, _finite_extremes(samples, used)


def make_image(
    samples: Any,
    used: Any,
    extremes: Range | None,
    layers: Layers,
    chosen: Sequence[int],
    gaps: np.ndarray,
) -> InputImage:
    """Make an InputImage of what `select_samples` and `count_gaps` give, or of Mosaics of it."""
    loss = spell_gaps(gaps, layers, chosen)
    if extremes is None:
        cause = loss or "all are transparent, no-data or masked"
        raise InputError(f"has no pixel to segment: {cause}")
    statistics = _LazyStatistics(functools.partial(take_statistics, samples, used, extremes))
    if samples.dtype == np.uint8:
        norm = Normalization.of(extremes, len(chosen))
    else:
        norm = default_range(statistics(), [layers.bands[k] for k in chosen])
    notices = (loss,) if loss else ()
    return InputImage(samples, norm, used, layers, tuple(chosen), statistics, notices=notices)


def _no_statistics() -> Statistics:
    raise AssertionError("a tile must not ask for the whole image's statistics")


@dataclass
class _LazyStatistics:
    """Takes statistics when first called. Unlike `functools.cache`, it can be pickled."""

    take: Callable[[], Statistics]
    taken: Statistics | None = None

    def __call__(self) -> Statistics:
        self.taken = self.taken or self.take()
        return self.taken


def as_bands(array: Any) -> np.ndarray:
    """Return an (H, W, C) view of an array, or raise InputError if it cannot be an image."""
    samples = with_band_axis(array)
    check_limits(samples.shape[:-1], samples.shape[-1])
    return samples


def as_array(array: Any) -> np.ndarray:
    """Return an input as an array, or raise InputError. A masked array stays one."""
    try:
        return np.asanyarray(array)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"this {type(array).__name__} is not an array of numbers") from error


def with_band_axis(array: Any) -> np.ndarray:
    """Return an (H, W, C) view of an array of any size, or raise InputError."""
    samples = np.asarray(as_array(array))
    if samples.dtype.kind not in "buif":
        raise InputError(f"holds {samples.dtype} values; real numbers are needed")
    if samples.ndim not in (2, 3):
        hint = ", or else --along" if samples.ndim == 4 else ""
        raise InputError(
            f"has shape {samples.shape}; (height, width) or (height, width, bands) is needed{hint}"
        )
    return np.atleast_3d(samples)


def as_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return where an array is non-zero in some band, having checked that it fits `shape`."""
    try:
        values = as_bands(mask)
    except InputError as error:
        raise InputError(f"the mask: {error}") from error
    check_mask_fits(values.shape, shape)
    nonzero = np.asarray(values.any(axis=2))
    present = intersect_masks(unmasked_pixels(mask), _without_nan(values))
    return nonzero if present is None else nonzero & present


def check_mask_fits(mask: tuple[int, ...], image: tuple[int, ...]) -> None:
    """Raise InputError unless a mask has an image's height and width."""
    if mask[:2] != image[:2]:
        raise InputError(
            f"the mask is {spell_shape(mask[:2])} pixels and the image"
            f" {spell_shape(image[:2])}; they must be the same size, or maps of the same ground"
        )


def intersect_masks(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Intersect two masks, where None stands for every pixel."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def unmasked_pixels(array: Any) -> np.ndarray | None:
    """Return where no band of a NumPy masked array is masked; None for any other array."""
    # By attribute, because importing numpy.ma for an isinstance check slows every start.
    hidden = getattr(array, "_mask", None) if isinstance(array, np.ndarray) else None
    if hidden is None or not hidden.ndim:
        return None
    return ~np.asarray(np.atleast_3d(hidden).any(axis=2))


def _without_nan(samples: np.ndarray) -> np.ndarray | None:
    """Return where no band is NaN; None if that is everywhere."""
    if samples.dtype.kind == "f" and np.isnan(samples.min()):
        return ~np.asarray(np.isnan(samples).any(axis=-1))
    return None


def _finite_extremes(samples: np.ndarray, used: np.ndarray | None) -> Range:
    """Return the least and the greatest used sample. Raise InputError if one is infinite."""
    if samples.dtype == np.uint8:  # spares photographs a pass; the statistics find their true ends
        return 0.0, 255.0
    low, high = math.inf, -math.inf
    for rows in row_blocks(samples):
        block = samples[rows] if used is None else samples[rows][used[rows]]
        if block.size:
            low, high = min(low, float(block.min())), max(high, float(block.max()))
    if math.isinf(low) or math.isinf(high):
        value = low if math.isinf(low) else high
        raise InputError(f"holds infinite values; leave them out with --nodata {value}")
    return low, high
