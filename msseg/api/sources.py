"""Read a picture and segment it: the step that the API and the command share."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from msseg.method.solving import Listener
from msseg.options.plan import has_automatic_colours, names_channel
from msseg.options.settings import Settings
from msseg.picture.samples import Picture, picture_from_layers
from msseg.pipeline.memory import check_memory
from msseg.pipeline.segmentation import Segmentation
from msseg.pipeline.segmenting import segment_picture
from msseg.reading.pictures import Wishes, read_picture
from msseg.reading.raster import SizeCheck
from msseg.runtime.threads import Threads
from msseg.writing.record import describe_request


def segment_source(
    source: Any,
    mask: Any,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    keep_trial: Callable[[str, int, Segmentation], None] | None = None,
    divert: SizeCheck | None = None,
) -> Segmentation:
    started = time.perf_counter()
    picture, settled = read_source(source, mask, settings, divert)
    provenance = describe_request(source, mask, settings)
    found = segment_picture(picture, settled, threads, listener, keep_trial)
    return dataclasses.replace(
        found,
        provenance=provenance,
        seconds=time.perf_counter() - started,
        notices=picture.notices + found.notices,
    )


def read_source(
    source: Any,
    mask: Any,
    settings: Settings,
    divert: SizeCheck | None = None,
    check_size: SizeCheck | None = None,
) -> tuple[Picture, Settings]:
    check_size = check_size or functools.partial(check_memory, settings)
    wishes = Wishes.of(settings)._asdict()
    picture = read_picture(source, mask=mask, **wishes, check_size=check_size, divert=divert)
    return with_bands_settled(picture, settings)


def with_bands_settled(picture: Picture, settings: Settings) -> tuple[Picture, Settings]:
    """Return the picture, and the settings with any choice of bands given by number."""
    if _has_idle_alpha(picture, settings):
        kept = picture_from_layers(picture.layers, picture.chosen[:-1], picture.mask)
        picture = dataclasses.replace(kept, notices=picture.notices)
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
    chooses = any(
        [settings.regions, settings.mean_size, settings.objects]
    ) or has_automatic_colours(settings)
    return chooses and not by_band and not names_channel(settings, count)
