"""`bandwidths` as an array with a value for each pixel and feature."""

from typing import Any

import numpy as np

from msseg.errors import OptionError
from msseg.image.samples import InputImage
from msseg.limits import MAX_BANDS
from msseg.method.given import on_ladders
from msseg.options.bandwidths import (
    MAX_BANDWIDTH,
    MIN_BANDWIDTH,
    channel_names,
    position_names,
    spell,
)
from msseg.options.settings import Settings


class StretchedBandwidths(np.ndarray):
    """A result's bandwidths whose levels are those of a stretch, and not of the range.

    The array carries that stretch, so that it means the same when it is passed back.
    """

    stretch: list | None

    @classmethod
    def of(cls, values: np.ndarray, stretch: list | None) -> "StretchedBandwidths":
        bandwidths = values.view(cls)
        bandwidths.stretch = stretch
        return bandwidths

    def __array_finalize__(self, source: Any) -> None:
        self.stretch = getattr(source, "stretch", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Return a plain array or number for what is no map of bandwidths, such as a mean."""
        if array.shape == self.shape and array.dtype.kind == "f" and not return_scalar:
            return super().__array_wrap__(array, context)
        return np.asarray(array)[()]

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Keep the stretch on a map that `np.where`, `np.dstack` and the like make of this one."""
        made = super().__array_function__(function, types, args, kwargs)
        is_map = type(made) is np.ndarray and made.ndim > 2 and made.dtype.kind == "f"
        return self.of(made, self.stretch) if is_map else made

    def __reduce__(self) -> Any:
        return self.of, (np.asarray(self), self.stretch)


def is_bandwidth_map(bandwidths: Any) -> bool:
    """Tell an array of bandwidths from a spec or a list of candidates."""
    return getattr(bandwidths, "ndim", 0) > 1


def settle_map(bandwidths: Any, settings: Settings) -> tuple[np.ndarray, Settings]:
    """Return a map's values as they will be used, and settings whose lists are their ladders."""
    if settings.segmenter in ("segments", "objects"):
        raise OptionError(
            "an array of bandwidths gives clusters or regions, not segments or objects"
        )
    positions = position_names(settings.along)
    values, ladders = on_ladders(_checked_values(bandwidths, len(positions)), settings.accuracy)
    channels = channel_names(len(ladders) - len(positions), None)
    spec = " ".join(
        f"{name}={spell(np.unique(np.clip(ladder, MIN_BANDWIDTH, MAX_BANDWIDTH)).tolist())}"
        for name, ladder in zip(positions + channels, ladders, strict=True)
    )
    # Nothing is selected, so domains only say whether the channels may be mixed, as by PCA.
    colours = values[..., len(positions) :]
    are_alike = ((colours == colours[..., :1]) | np.isnan(colours)).all()
    domains = positions + (["c"] if are_alike else channels)
    stretch = settings.stretch
    if isinstance(bandwidths, StretchedBandwidths) and not (stretch or settings.range):
        stretch = bandwidths.stretch
    return values, settings.replace(bandwidths=spec, domains=domains, stretch=stretch)


def check_fits(values: np.ndarray, image: InputImage) -> None:
    """Raise OptionError unless a map has bandwidths for all that an image has in use."""
    needed = (*image.shape, len(image.shape) + len(image.bands))
    if values.shape != needed:
        raise OptionError(
            f"bandwidths has shape {values.shape}, and this image needs {needed}: for each pixel,"
            " those of its position and then those of its bands"
        )
    is_missing = np.isnan(values).any(axis=-1)
    if (is_missing if image.mask is None else is_missing & image.mask).any():
        raise OptionError("bandwidths holds NaN at a pixel that is in use; mask it, or fill it in")


def _checked_values(bandwidths: Any, axes: int) -> np.ndarray:
    if np.asarray(bandwidths).dtype.kind not in "uif":
        raise OptionError("an array of bandwidths must hold real numbers")
    with np.errstate(over="ignore"):
        values = np.asarray(np.ma.asarray(bandwidths, np.float32).filled(np.nan))
    if (
        values.ndim != axes + 1
        or not axes < values.shape[-1] <= axes + MAX_BANDS
        or not values.size
    ):
        example = "(H, W, 5)" if axes == 2 else "(slices, H, W, 6)"
        raise OptionError(
            f"bandwidths has shape {values.shape}; give one like a result's, {example} for colour"
        )
    is_outside = (values < np.float32(MIN_BANDWIDTH)) | (values > MAX_BANDWIDTH)
    if is_outside.any() or np.isnan(values).reshape(-1, values.shape[-1]).all(axis=0).any():
        raise OptionError(
            f"each of the bandwidths must be between {MIN_BANDWIDTH:g} and {MAX_BANDWIDTH:.0f}"
        )
    return values
