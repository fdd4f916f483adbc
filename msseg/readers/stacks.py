"""Read the slices of a volume, or the frames of a time-lapse, as one image."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.bands import Layers, plain_bands
from msseg.image.calibration import PixelSize, parse_pixel_size, with_depth
from msseg.image.samples import InputImage, as_mask, image_from_layers, intersect_masks
from msseg.image.windows import Window
from msseg.limits import check_limits, spell_shape
from msseg.options.settings import Settings
from msseg.readers.failures import as_input_error
from msseg.readers.formats import decode_frames, read_header, whole_array
from msseg.readers.masks import MASK_KEEPS_ALL, mask_on, open_mask
from msseg.readers.paths import in_natural_order, is_path, is_stack
from msseg.readers.places import Lazy
from msseg.readers.polygons import is_vector_file
from msseg.readers.raster import Header, Raster, choose_frame
from msseg.readers.source import Part, Source, check_same_footprint

_FEW_COLUMNS = 4  # a stack this narrow was probably meant as one flat image with bands
_TO_CUT_SLICES = "--along decodes each slice whole, so cut the stack into narrower ones"

Plane = tuple[Any, int | None]  # a file or an image with its frame, or a flat array with None


class Slices(NamedTuple):
    """Where the slices of one stack are to be found."""

    planes: Sequence[Plane]
    stacks: int = 1  # how many such stacks the file holds
    notices: tuple[str, ...] = ()


class Stack(NamedTuple):
    """A volume or a time-lapse that is yet to be read. It has the methods of a `Source`."""

    flat: Source  # says how each slice is read
    along: str  # "z" or "t"
    slices: Slices
    masks: Sequence[Plane]  # none, one for all the slices, or one for each

    @classmethod
    def of(cls, flat: Source, along: str) -> "Stack":
        """Find the slices of a source and of its mask. Each file of a list is one slice."""
        with as_input_error(flat.files[0]):
            if is_stack(flat.image):
                slices = Slices([(path, flat.frame) for path in in_natural_order(flat.files)])
            else:
                slices = find_slices(flat.image, along, flat.frame)
            check_limits((len(slices.planes),), 1)
        with as_input_error(flat.mask, role="the mask"):
            masks = _mask_planes(flat.mask, along, flat.frame, len(slices.planes))
        return cls(flat, along, slices, masks)

    @property
    def files(self) -> Sequence[Any]:
        """The inputs that hold the slices. The first names the image in a message."""
        return self.flat.files

    def header(self) -> Header:
        """Return the first slice's header with the stack's shape. Its frames count stacks."""
        with as_input_error(self.files[0]):
            first = read_header(*self.slices.planes[0])
            check_limits(first.shape, first.bands, remedy=_TO_CUT_SLICES)
        frames = first.frames if is_stack(self.flat.image) else self.slices.stacks
        return first._replace(shape=(len(self.slices.planes), *first.shape), frames=frames)

    def has_windows(self) -> bool:
        """Return True, since a stack can always be read a slice at a time."""
        return True

    def read(self) -> InputImage:
        """Read the whole stack into memory, and apply its mask."""
        part = self.read_part()
        with as_input_error(self.files[0]):
            return self.with_metadata(image_from_layers(part.layers, part.chosen, part.used), part)

    def read_part(self, window: Window | None = None) -> Part:
        """Read a window, or everything. Unlike a flat image's, this part has its mask applied.

        A slice is decoded whole, whatever window of it is wanted.
        """
        span, *box = window or (slice(None),) * 3
        planes = self.slices.planes[span]
        start = span.start or 0
        # Every slice is checked against slice 0, which is read even if the window starts later.
        parts = self._read_slices([self.slices.planes[0], *planes] if start else planes)
        first = next(parts)[1] if start else None
        used = None
        for k, (name, part) in enumerate(parts):
            with as_input_error(name):
                first = _check_slice(part, first or part, start + k)
                if k == 0:
                    masks = self._read_masks(span, first)
                mask = next(masks, None)
                kept = part.used
                if mask is not None:
                    kept = intersect_masks(kept, as_mask(mask, part.layers.samples.shape))
            values = part.layers.samples[*box]
            if k == 0:
                samples = np.empty((len(planes), *values.shape), values.dtype.newbyteorder("="))
            samples[k] = values
            if kept is not None:
                if used is None:
                    used = np.ones(samples.shape[:-1], bool)
                used[k] = kept[*box]
        assert first
        return first._replace(layers=first.layers._replace(samples=samples), used=used)

    def with_metadata(self, image: InputImage, part: Part) -> InputImage:
        """Give a stack the georeference, the voxel size and the notices of a part of it."""
        size = self.calibration(part)
        image = self.flat.with_metadata(image, part)
        notices = list(self.slices.notices)
        if self.masks and image.mask is None:
            notices.append(MASK_KEEPS_ALL)
        interval = part.reference.frame_interval if self.along == "t" else None
        notices += image.notices
        return replace(image, pixel_size=size, frame_interval=interval, notices=tuple(notices))

    def calibration(self, part: Part) -> PixelSize | None:
        """Add the slices' spacing: `--pixel-size`'s third side, the file's, or else a lone side."""
        size, stored = self.flat.calibration(part), part.reference.pixel_size
        if size is None or self.along == "t":
            return size
        sides = parse_pixel_size(self.flat.pixel_size)[0] if self.flat.pixel_size else []
        if len(sides) == 3:
            return size._replace(z=sides[2])
        if stored and stored.z:
            if sides:
                apart = f"{stored.z:g} {stored.unit} apart"
                part.notices.append(f"its slices stay {apart}, as the file says")
            return with_depth(size, stored.z, stored.unit)
        return size._replace(z=sides[0]) if len(sides) == 1 else size

    def _read_slices(self, planes: Sequence[Plane]) -> Iterator[tuple[Any, Part]]:
        """Yield each slice as a flat image, after the input that names it in a message."""
        for raster, (image, _) in zip(decode_planes(planes), planes, strict=True):
            name = image if is_path(image) else self.files[0]
            yield name, self.flat._replace(image=name).combine([raster])

    def _read_masks(self, span: slice, first: Part) -> Iterator[np.ndarray]:
        """Return the masks of a span of slices, if any. Notices go to the first slice's part."""
        if len(self.masks) != 1:
            rasters = decode_planes(self.masks[span], "the mask")
            return (mask_on(raster, first.footprint) for raster in rasters)
        image, frame = self.masks[0]
        mask = open_mask(image, first.footprint, frame)
        first.notices.extend(mask.notices)
        return itertools.repeat(mask.read(Window.of(first.footprint.shape)))


def source_for(image: Any, mask: Any, settings: Settings) -> Source | Stack:
    """Return what reads an input: a `Stack` under `--along`, and otherwise a `Source`."""
    flat = Source.of(image, mask, settings)
    return Stack.of(flat, settings.along) if settings.along else flat


def find_slices(image: Any, along: str | None, frame: int | None = None) -> Slices:
    """Return the slices of an image along an axis; with no axis, all of its frames.

    A file with further axes holds several such stacks, and `frame` chooses one.
    """
    array = whole_array(image)
    if array is not None:
        choose_frame(frame, 1)
        return _slices_of_array(array)
    header = read_header(image, 0)
    notices = []
    stacks: Sequence[Sequence[int]] = [range(header.frames)]
    default = 0
    if along and header.places:
        axis = header.places.choose_axis(along)
        if axis in ("z", "t") and axis != along:
            notices.append(f"has no {along} axis, so its {axis} is taken for that")
        stacks, default = header.places.stacks(axis)
    elif not along:
        check_limits((header.frames, *header.shape), header.bands, streamed=True)
    if frame is None and len(stacks) > 1:
        used = f"stack {default}" if default else "the first"
        notices.append(f"holds {len(stacks)} stacks; using {used} (choose with --frame)")
    frames = stacks[choose_frame(frame, len(stacks), default)]
    if len(frames) == 1:
        notices.append("is a flat image; to join several files along an axis, add --stack")
    return Slices(Lazy(functools.partial(_plane, image), frames), len(stacks), tuple(notices))


def _plane(image: Any, frame: int) -> Plane:
    return image, frame


def decode_planes(planes: Sequence[Plane], role: str = "") -> Iterator[Raster]:
    """Decode planes in turn, opening a file once for its consecutive frames.

    A `role`, such as "the mask", names the file in an error.
    """
    for _, same_file in itertools.groupby(planes, lambda plane: id(plane[0])):
        images, frames = zip(*same_file, strict=True)
        with as_input_error(images[0], role):
            yield from decode_frames(images[0], frames)


def _slices_of_array(array: np.ndarray) -> Slices:
    if array.ndim not in (3, 4):
        raise InputError(
            f"has shape {array.shape}; a stack needs (slices, height, width), and then any bands"
        )
    planes = [(plane, None) for plane in array]
    if array.ndim == 3 and array.shape[2] <= _FEW_COLUMNS:
        notice = f"is read as {len(array)} slices; for one slice with bands, add a first axis"
        return Slices(planes, notices=(notice,))
    return Slices(planes)


def _mask_planes(mask: Any, along: str, frame: int | None, count: int) -> Sequence[Plane]:
    """Return the planes of the mask of a stack of `count` slices: none, one, or as many."""
    if mask is None:
        return []
    if is_vector_file(mask):
        return [(mask, None)]
    array = whole_array(mask)
    if array is not None and array.ndim < 3:
        return [(mask, None)]
    planes, stacks, _ = find_slices(mask, along)
    if stacks > 1:
        planes = find_slices(mask, along, frame).planes
    if len(planes) not in (1, count):
        raise InputError(f"has {len(planes)} slices; it needs one, or the image's {count}")
    return planes


def _check_slice(part: Part, first: Part, number: int) -> Part:
    """Refuse a slice unlike the first. Return the first's part, with what this slice adds to it."""
    form, first_form = _describe(part.layers), _describe(first.layers)
    if form != first_form:
        raise InputError(f"slice {number} is {form} and the first {first_form}; make them alike")
    if part.layers.profiles != first.layers.profiles:
        raise InputError(f"slice {number} has another colour profile than the first; give them one")
    check_same_footprint(part.rasters[0], first.rasters[0], "the first slice")
    first.notices.extend(set(part.notices).difference(first.notices))
    # A last band is an unused alpha only if it is opaque in every slice.
    if first.layers.bands[-1].role == "opaque" and part.layers.bands[-1].role != "opaque":
        bands = plain_bands(len(first.layers.bands))
        return first._replace(layers=first.layers._replace(bands=bands))
    return first


def _describe(layers: Layers) -> str:
    *shape, bands = layers.samples.shape
    return f"{spell_shape(tuple(shape))} pixels of {bands} x {layers.samples.dtype.name}"
