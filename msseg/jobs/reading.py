"""Read a source, if there is room for it, and settle which of its bands are in use."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from msseg.options.plan import has_automatic_colours
from msseg.options.settings import Settings
from msseg.picture.samples import Picture, picture_from_layers
from msseg.picture.windows import Shape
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
    if not scheduler:
        return picture, settings
    from msseg.reading.staging import store_picture, stream_picture, stream_stack

    check = functools.partial(check_disk, shape, bands)
    if isinstance(source, Stack):
        return _with_bands_settled(stream_stack(source, scheduler, check), settings)
    if by_window:
        return _with_bands_settled(stream_picture(source, scheduler, check), settings)
    return store_picture(picture, scheduler.store, check), settings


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
