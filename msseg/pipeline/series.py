"""Images that belong together: all the frames of a file, or all the inputs of a run."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import MssegError
from msseg.image.ranges import default_range
from msseg.image.samples import InputImage
from msseg.image.statistics import joined
from msseg.options.settings import Settings, spell_choices
from msseg.pipeline.execution import read_only
from msseg.pipeline.job import Job
from msseg.pipeline.workers import Notify
from msseg.readers.stacks import source_for
from msseg.runtime.threads import Threads
from msseg.segmenters.base import grouping_for


class _Outline(NamedTuple):
    image: InputImage
    settings: Settings
    observation: Any  # by the grouping


def by_frame(jobs: Sequence[Job]) -> list[Job]:
    """Return a job for each frame. A file that cannot be counted stays, to fail in its turn."""
    frames = []
    for job in jobs:
        try:
            count = 0 if job.problem else source_for(job.input, None, job.settings).header().frames
        except MssegError:
            count = 0
        for frame in range(count):
            place, settings = (
                job.place.of_frame(frame, count),
                job.settings.replace(frame=frame),
            )
            frames.append(job._replace(place=place, settings=settings, frame=frame))
        frames += [] if count else [job]
    return frames


def measured_together(
    jobs: Sequence[Job], title: str, threads: Threads, notice: Notify
) -> list[Job]:
    """Give the jobs the settings that one image holding them all would get.

    One that cannot be read, or that the options do not suit, is left to fail in its turn.
    """

    def outline(job: Job) -> _Outline | None:
        try:
            if job.problem is None:
                with read_only(job) as (image, settings):
                    observation = grouping_for(settings).observe(image, Threads())
                    return _Outline(_without_pixels(image, len(jobs)), settings, observation)
        except (MssegError, MemoryError):
            pass
        return None

    kinds: dict[tuple, dict[int, _Outline]] = defaultdict(dict)
    for place, found in enumerate(threads.each(outline, jobs)):
        if found:
            samples = found.image.samples
            kinds[samples.shape[-1], found.image.is_colour, samples.dtype][place] = found
    if len(kinds) > 1:
        notice(
            f"{title} differ in their bands or type of sample, so each of the {len(kinds)} kinds"
            " is measured on its own; --bands can choose like bands"
        )
    orders = {
        tuple(band.name for band in image.bands)
        for members in kinds.values()
        for image, *_ in members.values()
    }
    if len(set(map(frozenset, orders))) < len(orders):
        notice(f"{title} hold the same bands in different orders; give --bands their names")
    settled = list(jobs)
    for members in kinds.values():
        try:
            shared = _shared_settings(*zip(*members.values(), strict=True))
        except MssegError:
            continue
        if chosen := spell_choices(jobs[0].settings.as_dict(), shared.as_dict()):
            notice(f"{title}, measured together: {chosen}")
        for place, (_, own, _) in members.items():
            kept = {
                name: getattr(own, name) for name in ("frame", "bands", "mean_size", "min_size")
            }
            settings = shared.replace(**kept)
            settled[place] = jobs[place]._replace(settings=settings)
    return settled


def _without_pixels(image: InputImage, parts: int) -> InputImage:
    """Keep all that a plan needs, and none of the pixels."""
    statistics = image.statistics().thinned(parts)
    samples = np.broadcast_to(np.zeros((), image.samples.dtype), image.samples.shape)
    layers = image.layers._replace(samples=samples)
    return dataclasses.replace(
        image, samples=samples, layers=layers, mask=None, statistics=lambda: statistics
    )


def _shared_settings(
    images: Sequence[InputImage], settings: Sequence[Settings], observations: Sequence[Any]
) -> Settings:
    statistics = joined([image.statistics() for image in images])
    largest = max(images, key=lambda image: max(image.shape[-2:]))
    whole = dataclasses.replace(
        largest, norm=default_range(statistics), statistics=lambda: statistics
    )
    return grouping_for(settings[0]).informed_by(observations).plan(whole).settings
