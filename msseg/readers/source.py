"""Read a flat image from a path, a list of paths, a Pillow image or an array.

Each format's module gives a `Header`, which decodes a `Raster`: the samples as stored, with what
the file says of them. `layering` makes one or more of those an upright image in sRGB or plain
bands. Every failure is an InputError of one line.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError, OptionError
from msseg.image.bands import Layers
from msseg.image.calibration import PixelSize, parse_pixel_size
from msseg.image.samples import InputImage, image_from_layers, intersect_masks
from msseg.image.windows import Window
from msseg.limits import spell_shape
from msseg.options.settings import Settings
from msseg.readers.failures import as_input_error
from msseg.readers.formats import decode, has_windows, read_header, whole_array
from msseg.readers.layering import choose_layers, with_alpha_as_data
from msseg.readers.masks import MASK_KEEPS_ALL, open_mask
from msseg.readers.paths import is_stack
from msseg.readers.raster import Header, Raster, swaps_axes
from msseg.readers.resampling import Footprint, decode_onto, footprint_of
from msseg.readers.xarrays import is_labelled


class Part(NamedTuple):
    """A decoded window of a source, or all of it."""

    layers: Layers
    chosen: list[int]  # the positions among the layers of the bands in use
    used: np.ndarray | None  # where those bands have data; None if everywhere
    rasters: list[Raster]  # one for each file
    notices: list[str]

    @property
    def reference(self) -> Raster:
        """The raster that gives the image its georeference and pixel size."""
        return max(self.rasters, key=_metadata_rank)

    @property
    def footprint(self) -> Footprint:
        """The footprint of the whole image."""
        return footprint_of(self.reference)


class Source(NamedTuple):
    """A flat image that is yet to be read, and the options to read it with."""

    image: Any  # the files of a list are the bands of one image
    mask: Any = None  # pixels where it is zero or transparent are left out
    frame: int | None = None
    bands: Sequence[int | str] | None = None
    nodata: float | None = None
    pixel_size: str | None = None  # overrides the files' own

    @classmethod
    def of(cls, image: Any, mask: Any, settings: Settings) -> "Source":
        """Make a source with the reading options among the settings."""
        nodata = None if settings.nodata is None else float(settings.nodata)
        if settings.channel_axis is not None:
            with as_input_error(image):
                image = _with_bands_last(image, settings.channel_axis, 4 if settings.along else 3)
        return cls(image, mask, settings.frame, settings.bands, nodata, settings.pixel_size)

    @property
    def files(self) -> Sequence[Any]:
        """The inputs that hold the bands. The first names the image in a message."""
        return self.image if is_stack(self.image) else [self.image]

    def header(self) -> Header:
        """Return the header of the largest file, with the bands of all the files."""
        headers = self._headers()
        largest = max(headers, key=_pixel_count)
        return largest._replace(
            bands=sum(header.bands for header in headers),
            frames=max(header.frames for header in headers),
            is_8_bit=all(header.is_8_bit for header in headers),
        )

    def has_windows(self) -> bool:
        """Tell whether a window can be read without decoding the whole image."""
        with as_input_error(self.files[0]):
            return all(has_windows(file, self.frame) for file in self.files)

    def read(self) -> InputImage:
        """Read the whole image into memory, and apply its mask."""
        part = self.read_part()
        with as_input_error(self.files[0]):
            used = part.used
            if self.mask is not None:
                mask = open_mask(self.mask, part.footprint)
                kept = mask.read(Window.of(part.footprint.shape))
                used = intersect_masks(used, kept)
                part.notices.extend(mask.notices)
                if kept.all():
                    part.notices.append(MASK_KEEPS_ALL)
            return self.with_metadata(image_from_layers(part.layers, part.chosen, used), part)

    def read_part(self, window: Window | None = None) -> Part:
        """Read a window, or everything, without the mask. Files are resampled to the largest."""
        largest = 0
        if len(self.files) > 1:
            sizes = list(map(_pixel_count, self._headers()))
            largest = sizes.index(max(sizes))
        with as_input_error(self.files[largest]):
            rasters = {largest: decode(self.files[largest], self.frame, window)}
        for k, file in enumerate(self.files):
            if k == largest:
                continue
            with as_input_error(file):
                raster = decode_onto(file, self.frame, footprint_of(rasters[largest]), window)
                for earlier, other in rasters.items():
                    check_same_footprint(raster, other, os.fsdecode(self.files[earlier]))
                rasters[k] = raster
        return self.combine([rasters[k] for k in sorted(rasters)])

    def combine(self, rasters: list[Raster]) -> Part:
        """Combine a raster from each file into the bands of one image."""
        for file, raster in zip(self.files, rasters, strict=True):
            if self.pixel_size and raster.georeference:
                raise OptionError(
                    f"{os.fsdecode(file)}: is georeferenced, which gives its pixel size;"
                    " leave out --pixel-size"
                )
        with as_input_error(self.files[0]):
            rasters = [
                with_alpha_as_data(raster, file, self.frame)
                for file, raster in zip(self.files, rasters, strict=True)
            ]
        stems = [Path(file).stem for file in self.files] if is_stack(self.image) else [""]
        notices = [notice for raster in rasters for notice in raster.notices]
        with as_input_error(self.files[0]):
            layers, chosen, used = choose_layers(rasters, self.bands, self.nodata, notices, stems)
        return Part(layers, chosen, used, rasters, notices)

    def calibration(self, part: Part) -> PixelSize | None:
        """Return the size of an upright pixel: the one that was given, or else the file's."""
        size = part.reference.pixel_size
        if self.pixel_size:
            sides, unit = parse_pixel_size(self.pixel_size)
            return PixelSize(sides[0], sides[1] if len(sides) > 1 else sides[0], unit)
        if size and swaps_axes(part.reference.orientation):
            return PixelSize(size.y, size.x, size.unit)
        return size and size._replace(z=None)

    def with_metadata(self, image: InputImage, part: Part) -> InputImage:
        """Give an image the georeference, the pixel size and the notices of a part of it."""
        raster = part.reference
        notices = tuple(dict.fromkeys([*part.notices, *image.notices]))
        # On a map, transparency stands for no data.
        has_other_gaps = self.mask is not None or self.nodata is not None or raster.georeference
        return replace(
            image,
            georeference=raster.georeference,
            pixel_size=self.calibration(part),
            notices=notices,
            is_cut_out=bool(raster.alphas or raster.has_colour_key) and not has_other_gaps,
        )

    def _headers(self) -> list[Header]:
        headers = []
        for file in self.files:
            with as_input_error(file):
                headers.append(read_header(file, self.frame))
        return headers


def check_same_footprint(raster: Raster, other: Raster, name: str) -> None:
    """Refuse a raster whose size or place on the map differs from another's, which has a `name`."""
    shape, here = footprint_of(raster)
    other_shape, there = footprint_of(other)
    if shape != other_shape:
        cause = "they cover different ground" if here and there else "they are not both on a map"
        raise InputError(
            f"is {spell_shape(shape)} pixels and {name} is {spell_shape(other_shape)}, and {cause};"
            " resample them to one size"
        )
    if here and there and not here.coincides(there, *shape):
        raise InputError(f"lies elsewhere on the map than {name}, so they are not one image")


def _with_bands_last(image: Any, axis: int, ndim: int) -> Any:
    """Apply `channel_axis` to an xarray, or to an array that must have `ndim` axes."""
    if is_labelled(image) and -image.ndim <= axis < image.ndim:
        return image.rename({image.dims[axis]: "band"})
    array = None if is_stack(image) else whole_array(image)
    if array is None:
        raise InputError("says itself where its bands are; channel_axis is for arrays")
    if array.ndim != ndim or not -ndim <= axis < ndim:
        raise InputError(f"has shape {array.shape}; channel_axis {axis} needs {ndim} axes, with it")
    return np.moveaxis(array, axis, -1)


def _pixel_count(header: Header) -> int:
    return math.prod(map(int, header.shape))  # NumPy's integers could overflow


def _metadata_rank(raster: Raster) -> tuple[bool, bool, bool]:
    """Return a sort key that is higher the more a raster says of its place and pixel size."""
    return (
        bool(raster.georeference or raster.pixel_size),
        bool(raster.georeference and raster.georeference.has_crs),
        bool(raster.pixel_size),
    )
