"""The slices of a volume or the frames of a film, read as one image."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.bands import Layers, plain_bands
from msseg.image.calibration import PixelSize, parse_pixel_size, with_depth
from msseg.image.samples import InputImage, as_mask, both, image_from_layers
from msseg.image.windows import Window
from msseg.limits import check_limits, spell_shape
from msseg.options.settings import Settings
from msseg.readers.failures import explained
from msseg.readers.formats import decode_frames, read_header, whole_array
from msseg.readers.masks import IDLE_MASK, are_polygons, mask_of, open_mask
from msseg.readers.paths import is_path, is_stack
from msseg.readers.raster import Header, Raster, choose_frame
from msseg.readers.source import Part, Source, check_alike

Plane = tuple[Any, int | None]  # a file or an image with its frame, or a flat array

_FEW_COLUMNS = 4  # an array of so few was probably a flat colour image


def source_for(image: Any, mask: Any, settings: Settings) -> "Source | Stack":
    flat = Source.of(image, mask, settings)
    return Stack.of(flat, settings.along) if settings.along else flat


class Slices(NamedTuple):
    planes: Sequence[Plane]
    frames: int = 1  # how many such stacks the file holds
    notices: tuple[str, ...] = ()


def find_slices(image: Any, along: str | None, frame: int | None = None) -> Slices:
    """Return one of an image's stacks. With no axis, that is all of its frames."""
    if (array := whole_array(image)) is not None:
        choose_frame(frame, 1)
        return _of_array(array)
    header, notices = read_header(image, 0), []
    axes = header.axes()
    unnamed = [axis for axis in axes if axis not in ("z", "t")]
    axis = along if along in axes else next(iter(unnamed or axes), None)
    if along and axis not in (along, None, *unnamed):
        notices.append(f"has no {along} axis, so its {axis} is taken for that")
    stacks = defaultdict(list)
    for number, place in enumerate(header.places if along and axis else [{}] * header.frames):
        stacks[*(each for each in place.items() if each[0] != axis)].append((image, number))
    if frame is None and len(stacks) > 1:
        notices.append(f"holds {len(stacks)} stacks; using the first (choose with --frame)")
    if len(planes := [*stacks.values()][choose_frame(frame, len(stacks))]) == 1:
        notices.append("is a flat image; to join several files along an axis, add --stack")
    return Slices(planes, len(stacks), tuple(notices))


def decode_planes(planes: Sequence[Plane], role: str = "") -> Iterator[Raster]:
    for _, run in itertools.groupby(planes, lambda plane: id(plane[0])):
        images, frames = zip(*run, strict=True)
        with explained(images[0], role):
            yield from decode_frames(images[0], frames)


class Stack(NamedTuple):
    """As a `Source`. A slice is decoded whole, whatever window of it is wanted."""

    flat: Source  # says how each slice is read
    along: str
    slices: Slices
    masks: Sequence[Plane]  # none, one for all the slices, or one for each

    @classmethod
    def of(cls, flat: Source, along: str) -> "Stack":
        with explained(flat.files[0]):
            if is_stack(flat.image):
                slices = Slices([(path, flat.frame) for path in sorted(flat.files, key=_naturally)])
            else:
                slices = find_slices(flat.image, along, flat.frame)
            check_limits((len(slices.planes),), 1)
        with explained(flat.mask, role="the mask"):
            masks = _mask_planes(flat.mask, along, flat.frame, slices.planes)
        return cls(flat, along, slices, masks)

    @property
    def files(self) -> Sequence[Any]:
        return self.flat.files

    def header(self) -> Header:
        planes, frames, _ = self.slices
        with explained(self.files[0]):
            first = read_header(*planes[0])
        frames = first.frames if is_stack(self.flat.image) else frames
        return first._replace(shape=(len(planes), *first.shape), frames=frames)

    def has_windows(self) -> bool:
        return True

    def read(self) -> InputImage:
        part = self.read_part()
        with explained(self.files[0]):
            return self.placed(image_from_layers(part.layers, part.chosen, part.used), part)

    def read_part(self, window: Window | None = None) -> Part:
        """Unlike a flat image's, this part has its mask applied."""
        span, *box = window or (slice(None),) * 3
        planes, first, used = self.slices.planes[span], None, None
        masks: Iterator[np.ndarray] | None = None
        # The first slice of all comes too, since every other must be like it.
        wanted = planes if not span.start else [self.slices.planes[0], *planes]
        for k, (raster, (image, _)) in enumerate(
            zip(decode_planes(wanted), wanted, strict=True), len(planes) - len(wanted)
        ):
            name = image if is_path(image) else self.files[0]
            part = self.flat._replace(image=name).layered([raster])
            with explained(name):
                first = _like_the_first(part, first or part, k + (span.start or 0))
                if k < 0:
                    continue
                kept = next(masks := masks or self._masks(span, first), None)
                kept = both(
                    part.used, None if kept is None else as_mask(kept, part.layers.samples.shape)
                )
            values = part.layers.samples[*box]
            if not k:
                samples = np.empty((len(planes), *values.shape), values.dtype.newbyteorder("="))
            samples[k] = values
            if kept is not None:
                used = np.ones(samples.shape[:-1], bool) if used is None else used
                used[k] = kept[*box]
        assert first
        return first._replace(layers=first.layers._replace(samples=samples), used=used)

    def placed(self, image: InputImage, part: Part) -> InputImage:
        image, notices = self.flat.placed(image, part), [*self.slices.notices]
        if self.masks and image.mask is None:
            notices.append(IDLE_MASK)
        size = image.pixel_size
        if size and self.along == "z":
            size = self._with_depth(size, part.rasters[0].pixel_size, notices)
        return replace(image, pixel_size=size, notices=(*notices, *image.notices))

    def _with_depth(
        self, size: PixelSize, own: PixelSize | None, notices: list[str]
    ) -> PixelSize | None:
        sides = parse_pixel_size(self.flat.pixel_size)[0] if self.flat.pixel_size else []
        if len(sides) == 3:
            return size._replace(z=sides[2])
        if own and own.z:
            if sides:
                notices.append(f"its slices stay {own.z:g} {own.unit} apart, as the file says")
            return with_depth(size, own.z, own.unit)
        return size._replace(z=sides[0]) if len(sides) == 1 else size

    def _masks(self, span: slice, first: Part) -> Iterator[np.ndarray]:
        if len(self.masks) != 1:
            return map(mask_of, decode_planes(self.masks[span], "the mask"))
        ((image, frame),) = self.masks
        first.notices.extend((mask := open_mask(image, first.footprint, frame)).notices)
        return itertools.repeat(mask.whole(first.footprint))


def _of_array(array: np.ndarray) -> Slices:
    if array.ndim not in (3, 4):
        raise InputError(
            f"has shape {array.shape}; a stack needs (slices, height, width), and then any bands"
        )
    planes = [(plane, None) for plane in array]
    if array.ndim == 3 and array.shape[2] <= _FEW_COLUMNS:
        notice = f"is read as {len(array)} slices; for one slice with bands, add a first axis"
        return Slices(planes, notices=(notice,))
    return Slices(planes)


def _mask_planes(mask: Any, along: str, frame: int | None, planes: Sequence[Plane]) -> list[Plane]:
    if mask is None:
        return []
    if are_polygons(mask) or ((array := whole_array(mask)) is not None and array.ndim < 3):
        return [(mask, None)]
    masks, stacks, _ = find_slices(mask, along)
    if stacks > 1:
        masks = find_slices(mask, along, frame).planes
    if len(masks) not in (1, len(planes)):
        raise InputError(f"has {len(masks)} slices; it needs one, or the image's {len(planes)}")
    return [*masks]


def _like_the_first(part: Part, first: Part, number: int) -> Part:
    """Return the first slice's part, with what this one adds to what is known of the stack."""
    forms = [_spell_form(each.layers) for each in (part, first)]
    if forms[0] != forms[1]:
        raise InputError(f"slice {number} is {forms[0]} and the first {forms[1]}; make them alike")
    check_alike(part.rasters[0], first.rasters[0], "the first slice")
    first.notices.extend(set(part.notices).difference(first.notices))
    if first.layers.bands[-1].role == "opaque" != part.layers.bands[-1].role:
        bands = plain_bands(len(first.layers.bands))
        return first._replace(layers=first.layers._replace(bands=bands))
    return first


def _spell_form(layers: Layers) -> str:
    *shape, bands = layers.samples.shape
    return f"{spell_shape(tuple(shape))} pixels of {bands} x {layers.samples.dtype.name}"


def _naturally(path: Any) -> list[tuple[str, int]]:
    """So that t2 comes before t10."""
    return [
        (text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", os.fsdecode(path))
    ]
