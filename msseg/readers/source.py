"""An image to be read: from a path, a list of paths, a Pillow image or an array.

Each format's module gives a `Header`, which decodes a `Raster`: the samples as stored, with what
the file says of them. `layering` makes one or more of those an upright image in sRGB or plain
bands. Every failure is an InputError of one line.
"""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError, OptionError
from msseg.image.bands import Layers
from msseg.image.calibration import PixelSize, parse_pixel_size
from msseg.image.samples import InputImage, both, image_from_layers
from msseg.image.windows import Window
from msseg.limits import spell_shape
from msseg.options.settings import Settings
from msseg.readers.failures import explained
from msseg.readers.formats import decode, has_windows, read_header, whole_array
from msseg.readers.layering import choose_layers
from msseg.readers.masks import IDLE_MASK, open_mask
from msseg.readers.paths import is_stack
from msseg.readers.raster import Header, Raster, swaps_axes
from msseg.readers.resampling import Footprint, decode_onto, footprint_of
from msseg.readers.xarrays import is_labelled


class Part(NamedTuple):
    """A window of a source, or all of it, before its mask is applied."""

    layers: Layers
    chosen: list[int]  # positions among the layers
    used: np.ndarray | None
    rasters: list[Raster]
    notices: list[str]

    @property
    def footprint(self) -> Footprint:
        return footprint_of(max(self.rasters, key=_knows_its_place))


class Source(NamedTuple):
    image: Any  # the files of a list are the bands of one image
    mask: Any = None  # pixels where it is zero or transparent are left out
    frame: int | None = None
    bands: Sequence[int | str] | None = None
    nodata: float | None = None
    pixel_size: str | None = None  # overrules the files' own

    @classmethod
    def of(cls, image: Any, mask: Any, settings: Settings) -> "Source":
        nodata = None if settings.nodata is None else float(settings.nodata)
        if settings.channel_axis is not None:
            with explained(image):
                image = _with_bands_last(image, settings.channel_axis, 4 if settings.along else 3)
        return cls(image, mask, settings.frame, settings.bands, nodata, settings.pixel_size)

    @property
    def files(self) -> Sequence[Any]:
        """The first names the image in a message."""
        return self.image if is_stack(self.image) else [self.image]

    def header(self) -> Header:
        """Of a stack, this is the largest file's, with the bands of all."""
        headers = [*self._headers()]
        largest = max(headers, key=lambda header: np.prod(header.shape, dtype=float))
        bands, frames = sum(each.bands for each in headers), max(each.frames for each in headers)
        return largest._replace(bands=bands, frames=frames)

    def _headers(self) -> Iterator[Header]:
        for file in self.files:
            with explained(file):
                yield read_header(file, self.frame)

    def has_windows(self) -> bool:
        with explained(self.files[0]):
            return all(has_windows(file, self.frame) for file in self.files)

    def read(self) -> InputImage:
        part = self.read_part()
        with explained(self.files[0]):
            used = part.used
            if self.mask is not None:
                mask = open_mask(self.mask, part.footprint)
                used = both(used, kept := mask.whole(part.footprint))
                part.notices.extend(mask.notices + [IDLE_MASK] * bool(kept.all()))
            return self.placed(image_from_layers(part.layers, part.chosen, used), part)

    def read_part(self, window: Window | None = None) -> Part:
        """Files of other sizes are put on the grid of the largest."""
        sizes = [math.prod(each.shape) for each in self._headers()] if self.files[1:] else [1]
        with explained(finest := self.files[first := sizes.index(max(sizes))]):
            rasters = {first: decode(finest, self.frame, window)}
        for k, file in enumerate(self.files):
            with explained(file):
                if k not in rasters:
                    raster = decode_onto(file, self.frame, footprint_of(rasters[first]), window)
                    for other, earlier in rasters.items():
                        check_alike(raster, earlier, os.fsdecode(self.files[other]))
                    rasters[k] = raster
        return self.layered([rasters[k] for k in sorted(rasters)])

    def layered(self, rasters: list[Raster]) -> Part:
        """Make one image's bands of a raster from each file."""
        for file, raster in zip(self.files, rasters, strict=True):
            if self.pixel_size and raster.georeference:
                raise OptionError(
                    f"{os.fsdecode(file)}: is georeferenced, which gives its pixel size;"
                    " leave out --pixel-size"
                )
        titles = [Path(file).stem for file in self.files] if is_stack(self.image) else [""]
        notices = [notice for raster in rasters for notice in raster.notices]
        with explained(self.files[0]):
            layers, chosen, used = choose_layers(rasters, self.bands, self.nodata, notices, titles)
        return Part(layers, chosen, used, rasters, notices)

    def placed(self, image: InputImage, part: Part) -> InputImage:
        """Give an image its files' place, and the notices of reading it."""
        first, notices = max(part.rasters, key=_knows_its_place), part.notices
        place, size = first.georeference, first.pixel_size and first.pixel_size._replace(z=None)
        if size and swaps_axes(first.orientation):
            size = size._replace(x=size.y, y=size.x)
        if self.pixel_size:
            sides, unit = parse_pixel_size(self.pixel_size)
            size = PixelSize(sides[0], sides[:2][-1], unit)
        notices = list(dict.fromkeys(notices))
        return replace(image, georeference=place, pixel_size=size, notices=tuple(notices))


def _with_bands_last(image: Any, axis: int, axes: int) -> Any:
    if is_labelled(image) and -image.ndim <= axis < image.ndim:
        return image.rename({image.dims[axis]: "band"})
    if is_stack(image) or (array := whole_array(image)) is None:
        raise InputError("says itself where its bands are; channel_axis is for arrays")
    if array.ndim != axes or not -axes <= axis < axes:
        raise InputError(f"has shape {array.shape}; channel_axis {axis} needs {axes} axes, with it")
    return np.moveaxis(array, axis, -1)


def _knows_its_place(raster: Raster) -> tuple[bool, bool, bool]:
    place = raster.georeference
    return (
        bool(place or raster.pixel_size),
        bool(place and place.has_system),
        bool(raster.pixel_size),
    )


def check_alike(raster: Raster, other: Raster, name: str) -> None:
    (shape, here), (other_shape, there) = footprint_of(raster), footprint_of(other)
    if shape != other_shape:
        cause = "they cover different ground" if here and there else "they are not both on a map"
        raise InputError(
            f"is {spell_shape(shape)} pixels and {name} is {spell_shape(other_shape)}, and {cause};"
            " resample them to one size"
        )
    if here and there and not here.coincides(there, *shape):
        raise InputError(f"lies elsewhere on the map than {name}, so they are not one image")
