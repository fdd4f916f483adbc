"""Read a source, if there is room for it, and settle what depends on it: bands and sizes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from msseg.options.plan import has_automatic_colours
from msseg.options.settings import Settings
from msseg.options.sizes import size_in_pixels
from msseg.picture.calibration import METRES
from msseg.picture.coarse import coarseness, smoothed
from msseg.picture.ground import pixel_sides
from msseg.picture.samples import Picture, picture_from_layers
from msseg.picture.windows import Shape, Window
from msseg.pipeline.grouping import grouping_for
from msseg.pipeline.memory import check_decoding_memory, check_memory
from msseg.reading.failures import explained
from msseg.reading.source import Source
from msseg.reading.stacks import Stack
from msseg.runtime.scheduler import Scheduler


def read_source(
    source: Source | Stack,
    settings: Settings,
    scheduler: Scheduler | None = None,
    check_disk: Callable[[Shape, int, int], None] = lambda *_: None,
) -> tuple[Picture, Settings]:
    """With a scheduler, the picture is streamed into its store."""
    shape, bands, *_ = source.header()
    by_window = scheduler and source.has_windows()
    with explained(source.files[0]):
        if not scheduler:
            check_memory(grouping_for(settings), shape, bands)
        elif not by_window:
            check_decoding_memory(shape, bands)
    if not by_window:
        picture, settings = _with_bands_settled(source.read(), settings)
    if scheduler:
        from msseg.reading.staging import store_picture, stream_picture, stream_stack

        check = functools.partial(check_disk, shape, bands)
        if isinstance(source, Stack):
            picture = stream_stack(source, scheduler, check)
        elif by_window:
            picture = stream_picture(source, scheduler, check)
        else:
            picture = store_picture(picture, scheduler.store, check)
    if by_window:
        picture, settings = _with_bands_settled(picture, settings)
    settings = _with_sizes_in_pixels(picture, settings)
    if settings.accuracy != "exact" and max(factors := coarseness(picture)) > 1:
        if scheduler:
            check((bands + len(factors)) * picture.samples.dtype.itemsize)
        picture = _smoothed(picture, factors, scheduler)
    return picture, settings


def _with_sizes_in_pixels(picture: Picture, settings: Settings) -> Settings:
    if not (sizes := settings.sizes_in_units()):
        return settings
    sides = pixel_sides(size := picture.pixel_size, picture.georeference, picture.shape)
    if settings.along == "z":
        sides.append(size.z * METRES.get(size.unit, np.nan) if size and size.z else np.nan)
    pixels: dict[str, Any] = {name: size_in_pixels(name, own, sides) for name, own in sizes.items()}
    return dataclasses.replace(settings, **pixels)


def _smoothed(picture: Picture, factors: list[int], scheduler: Scheduler | None) -> Picture:
    from msseg.reading.staging import store_samples

    make = functools.partial(smoothed, picture, factors)
    samples = (
        store_samples(picture, make, scheduler) if scheduler else make(Window.of(picture.shape))
    )
    numbers = [picture.layers.numbers[k] for k in picture.chosen]
    coarse = ",".join(str(number) for number, k in zip(numbers, factors, strict=True) if k > 1)
    notice = (
        f"its coarser bands ({coarse}) are smoothed for segmenting, so that no border follows"
        " their grid; a table measures them as they are"
    )
    return dataclasses.replace(picture.with_samples(samples), notices=(*picture.notices, notice))


def _with_bands_settled(picture: Picture, settings: Settings) -> tuple[Picture, Settings]:
    """Return the picture, and the settings with any choice of bands given by number."""
    if _has_idle_alpha(picture, settings):
        kept = picture_from_layers(picture.layers, picture.chosen[:-1], picture.mask)
        picture = dataclasses.replace(kept, pixel_size=picture.pixel_size, notices=picture.notices)
    elif settings.bands is None:
        return picture, settings
    numbers = [picture.layers.numbers[k] for k in picture.chosen]
    return picture, dataclasses.replace(settings, bands=numbers)


def _has_idle_alpha(picture: Picture, settings: Settings) -> bool:
    """An array's opaque band only matters, and is only dropped, where msseg makes choices."""
    if settings.bands is not None or picture.bands[-1].role != "opaque":
        return False
    count = len(picture.bands)
    by_band = any(np.ndim(ranges) == 2 for ranges in (settings.range, settings.stretch))
    chooses = grouping_for(settings).makes_choices or has_automatic_colours(settings)
    return chooses and not by_band and f"c{count}" not in settings.names()
