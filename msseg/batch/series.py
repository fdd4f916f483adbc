"""Pictures that belong together: all the frames of a file, or all the inputs of a run."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

import numpy as np

from msseg.api.commission import Commission, Large, divert_large
from msseg.api.sources import read_source
from msseg.batch.finding import Item
from msseg.batch.job import Order, settings_for
from msseg.errors import MssegError
from msseg.options.plan import make_plan
from msseg.options.settings import Settings
from msseg.options.spelling import spell_choices
from msseg.picture.ranges import default_range
from msseg.picture.samples import Picture
from msseg.picture.survey import joined
from msseg.pipeline.objects import as_sighted, sight_objects
from msseg.reading.pictures import count_frames
from msseg.regions.objects.sighting import Sighting
from msseg.runtime.threads import Threads
from msseg.writing.record import describe_request


class _Outline(NamedTuple):
    picture: Picture
    settings: Settings
    sighting: Sighting | None  # of its objects


def by_frame(items: Sequence[Item]) -> list[Item]:
    """Return an item for each frame. A file that cannot be counted stays, to fail in its turn."""
    frames = []
    for item in items:
        try:
            count = 0 if item.problem else max(map(count_frames, item.stack or [item.source]))
        except MssegError:
            count = 0
        for frame in range(count):
            frames.append(item._replace(place=item.place.of_frame(frame, count), frame=frame))
        frames += [] if count else [item]
    return frames


def measured_together(
    items: Sequence[Item], order: Order, title: str, threads: Threads, notice: Callable[[str], None]
) -> list[Item]:
    """Give the items the settings that one picture holding them all would get.

    One that cannot be read, or that the options do not suit, is left to fail in its turn.
    """

    def outline(item: Item) -> _Outline | None:
        try:
            if item.problem is None:
                with _read(item, order) as (picture, settings):
                    sighting = sight_objects(picture, settings) if settings.objects else None
                    return _Outline(_without_pixels(picture, len(items)), settings, sighting)
        except (MssegError, MemoryError):
            pass
        return None

    kinds: dict[tuple, dict[int, _Outline]] = defaultdict(dict)
    for place, found in enumerate(threads.each(outline, items)):
        if found:
            samples = found.picture.samples
            kinds[samples.shape[2], found.picture.is_colour, samples.dtype][place] = found
    if len(kinds) > 1:
        notice(
            f"{title} differ in their bands or type of sample, so each of the {len(kinds)} kinds"
            " is measured on its own; --bands can choose like bands"
        )
    orders = {
        tuple(band.name for band in picture.bands)
        for members in kinds.values()
        for picture, *_ in members.values()
    }
    if len(set(map(frozenset, orders))) < len(orders):
        notice(f"{title} hold the same bands in different orders; give --bands their names")
    settled = list(items)
    for members in kinds.values():
        try:
            shared = _shared_settings(*zip(*members.values(), strict=True))
        except MssegError:
            continue
        if chosen := spell_choices(dataclasses.asdict(order.settings), dataclasses.asdict(shared)):
            notice(f"{title}, measured together: {chosen}")
        for place, (_, own, _) in members.items():
            settings = dataclasses.replace(shared, frame=own.frame, bands=own.bands)
            settled[place] = items[place]._replace(settings=settings)
    return settled


def _read(item: Item, order: Order) -> AbstractContextManager[tuple[Picture, Settings]]:
    source, settings = item.input, settings_for(item, order)
    with suppress(Large):
        divert = functools.partial(divert_large, settings)
        return nullcontext(read_source(source, order.mask, settings, divert))
    request = describe_request(source, order.mask, settings)
    return Commission(source, order.mask, settings, item.place, [], request, "own").read_only()


def _without_pixels(picture: Picture, parts: int) -> Picture:
    """Keep all that a plan needs, and none of the pixels."""
    survey = picture.survey().thinned(parts)
    samples = np.broadcast_to(np.zeros((), picture.samples.dtype), picture.samples.shape)
    layers = picture.layers._replace(samples=samples)
    return dataclasses.replace(
        picture, samples=samples, layers=layers, mask=None, survey=lambda: survey
    )


def _shared_settings(
    pictures: Sequence[Picture], settings: Sequence[Settings], sightings: Sequence[Sighting]
) -> Settings:
    survey = joined([picture.survey() for picture in pictures])
    largest = max(pictures, key=lambda picture: max(picture.samples.shape[:2]))
    whole = dataclasses.replace(largest, scale=default_range(survey), survey=lambda: survey)
    asked = as_sighted(settings[0], sightings) if settings[0].objects else settings[0]
    return make_plan(asked, whole).settings
