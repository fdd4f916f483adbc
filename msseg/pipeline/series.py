"""Images that belong together: all the frames of a file, or all the inputs of a run."""

import contextlib
import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msseg.errors import MssegError, counted
from msseg.image.normalization import Normalization
from msseg.image.ranges import MIN_SHARED, default_range
from msseg.image.samples import InputImage
from msseg.image.statistics import pool_statistics
from msseg.image.windows import Window
from msseg.labels.segmentation import Metadata
from msseg.limits import MAX_FRAMES
from msseg.options.norms import is_8_bit
from msseg.options.settings import Settings, spell_choices
from msseg.pipeline.execution import read_for_statistics
from msseg.pipeline.job import Job
from msseg.pipeline.workers import Notify
from msseg.readers.formats import read_header
from msseg.readers.paths import Snapshot, is_zarr
from msseg.readers.source import Source
from msseg.readers.stacks import Stack, source_for
from msseg.results.commit import EXTRA_SUFFIXES, TRACKS, Place
from msseg.results.loading import read_table
from msseg.results.record import describe_request
from msseg.results.table_files import commit_table
from msseg.results.tables import encode_header, encode_rows
from msseg.results.tracks import Lineage
from msseg.runtime.threads import Threads
from msseg.segmenters import segmenter_for

# The options that each image of a series keeps for itself, since they depend on its file.
_OWN_OPTIONS = ("frame", "bands", "cells", "mean_size", "min_size")


class _Summary(NamedTuple):
    """All that a plan needs of one image."""

    image: InputImage  # with its statistics, but no pixels
    settings: Settings
    survey: Any  # by the segmenter


class _Guess(NamedTuple):
    """The range that an image would get alone."""

    kind: tuple
    norm: Normalization


def by_frame(jobs: Sequence[Job]) -> list[Job]:
    """Return a job for each frame. A file that cannot be counted stays, to fail in its turn."""
    frame_jobs = []
    for job in jobs:
        count = _count_frames(job)
        if count > MAX_FRAMES:
            limit = f"{count:,} frames is past the limit of {MAX_FRAMES:,} for --frame all"
            job, count = job._replace(problem=f"{limit}; choose one with --frame"), 0
        if count > 1:
            job = _with_snapshot(job)
        if not count:
            frame_jobs.append(job)
        for frame in range(count):
            place, settings = job.place.of_frame(frame, count), job.settings.replace(frame=frame)
            frame_jobs.append(job._replace(place=place, settings=settings, frame=frame))
    return frame_jobs


def measured_together(
    jobs: Sequence[Job], title: str, threads: Threads, notice: Notify
) -> list[Job]:
    """Give the jobs the settings that one image holding them all would get.

    One that cannot be read, or that the options do not suit, is left to fail in its turn.
    """
    # Only images with like bands and samples can share settings.
    kinds: dict[tuple, dict[int, _Summary]] = defaultdict(dict)
    summarize = functools.partial(_summarize, len(jobs))
    orders: dict[frozenset[str], list[str]] = {}  # of named bands, as the first image has them
    for position, summary in enumerate(threads.each(summarize, jobs)):
        names = [band.name for band in summary.image.bands] if summary else []
        job, distinct = jobs[position], frozenset(filter(None, names))
        is_by_name = len(distinct) == len(names) and job.settings.bands is None
        if is_by_name and (order := orders.setdefault(distinct, names)) != names:
            summary = summarize(job._replace(settings=job.settings.replace(bands=order)))
        if summary:
            kinds[_kind(summary.image)][position] = summary
    if len(kinds) > 1:
        notice(
            f"{title} differ in their bands, type of sample or depth, so each of the {len(kinds)}"
            " kinds is measured on its own; --bands can choose like bands, and --range one scale"
        )

    settled = list(jobs)
    for kind in kinds.values():
        try:
            shared = _shared_settings(list(kind.values()))
        except MssegError:
            continue
        if chosen := spell_choices(jobs[0].settings.as_dict(), shared.as_dict()):
            notice(f"{title}, measured together: {chosen}")
        for position, summary in kind.items():
            own = {name: getattr(summary.settings, name) for name in _OWN_OPTIONS}
            settled[position] = jobs[position]._replace(settings=shared.replace(**own))
    return settled


def on_shared_ranges(jobs: Sequence[Job], threads: Threads) -> list[Job]:
    """Give the images of each kind their widest range, so that a bandwidth means one thing."""
    kinds: dict[tuple, dict[int, Normalization]] = defaultdict(dict)
    for position, guess in enumerate(threads.each(_guess_range, jobs)):
        if guess:
            kinds[guess.kind][position] = guess.norm
    settled = list(jobs)
    for (is_float, *_), norms in kinds.items():
        for positions in _in_one_unit(norms) if is_float else [list(norms)]:
            ranges = np.array([norms[position].ranges for position in positions])
            if (ranges == ranges[0]).all():
                continue
            widest = np.column_stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)])
            shared = Normalization.of(widest.tolist(), len(widest)).setting()
            for position in positions:
                job = jobs[position]
                settled[position] = job._replace(settings=job.settings.replace(range=shared))
    return settled


def link_volumes(jobs: Sequence[Job], force: bool, notice: Notify) -> dict[Place, dict[str, list]]:
    """Track the objects of one file's finished volumes, if those are times, and write their tracks.

    Returns the columns that each volume's table gains. Each position of the stage has own tracks.
    """
    first = jobs[0]
    places = None if len(first.paths) > 1 else read_header(first.path, 0).places
    if places is None or not {"z", "t"}.issubset(places.axes):
        return {}
    time_lapses: dict[tuple, dict[int, Job]] = defaultdict(dict)
    for job in jobs:
        series, place = places.find(places.stacks("z")[0][job.frame or 0][0])
        elsewhere = (item for item in place.items() if item[0] != "t")
        time_lapses[series, *elsewhere][place.get("t", 0)] = job

    links: dict[Place, dict[str, list]] = {}
    track_tables = []
    count = 0
    for by_time in time_lapses.values():
        job = next(iter(by_time.values()))
        stack = Stack.of(Source.of(job.input, None, job.settings), "z")
        part = stack.read_part(Window(np.s_[:1, :1, :1]))
        raster = part.reference
        metadata = Metadata([], stack.calibration(part), raster.georeference, raster.frame_interval)
        tables = [read_table(job.place.path(EXTRA_SUFFIXES["table"])) for job in by_time.values()]
        rows = [len(table["label"]) for table in tables]
        joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        lineage = Lineage.of(joined, np.repeat([*by_time], rows), part.footprint.shape, metadata)
        lineage = lineage.numbered_after(count)
        count = lineage.tracks.max(initial=count)
        track_tables.append(lineage.track_columns())
        for name, values in lineage.row_columns().items():
            for job, own in zip(by_time.values(), np.split(values, np.cumsum(rows)), strict=False):
                links.setdefault(job.place, {})[name] = own.tolist()

    names = dict.fromkeys(name for table in track_tables for name in table)
    tracks = {
        name: np.concatenate([each.get(name, each["track"] * np.nan) for each in track_tables])
        for name in names
    }
    path = first.place.of_series().path(TRACKS)
    commit_table(path, [encode_header(tracks), encode_rows(tracks)], force)
    notice(f"{counted(count, 'track')} -> {path}")
    return links


def _kind(image: InputImage) -> tuple:
    """Return what images must have in common to share settings."""
    depths = tuple((band.origin, band.maximum) for band in image.bands)
    return image.samples.dtype.kind == "f", image.samples.dtype, image.is_colour, depths


def _guess_range(job: Job) -> _Guess | None:
    """Return the range that an image's values suggest; None if it is 8-bit, or cannot be read."""
    with contextlib.suppress(MssegError, MemoryError):
        if job.problem or source_for(job.input, None, job.settings).header().is_8_bit:
            return None
        with read_for_statistics(job) as (image, _):
            return None if is_8_bit(image) else _Guess(_kind(image), image.norm)
    return None


def _in_one_unit(norms: dict[int, Normalization]) -> list[list[int]]:
    """Group ranges of floats, so that none vanishes in its group's, as reflectance in height."""
    widths = {position: norm.widths().max() for position, norm in norms.items()}
    groups: list[list[int]] = []
    for position in sorted(widths, key=widths.__getitem__, reverse=True):
        if not groups or widths[position] < MIN_SHARED * widths[groups[-1][0]]:
            groups.append([])
        groups[-1].append(position)
    return groups


def _with_snapshot(job: Job) -> Job:
    """Return a job whose input stays open from one frame to the next."""
    if isinstance(job.input, tuple):
        return job
    sha256 = None
    if is_zarr(job.path):
        with contextlib.suppress(MssegError):
            sha256 = describe_request(job.input, None, job.settings)["source"]["sha256"]
    return job._replace(input=Snapshot(job.path, sha256))


def _count_frames(job: Job) -> int:
    """Return the number of frames in a job's file, or 0 if that cannot be told."""
    if job.problem:
        return 0
    try:
        return source_for(job.input, None, job.settings).header().frames
    except MssegError:
        return 0


def _summarize(series_length: int, job: Job) -> _Summary | None:
    """Read and survey a job's image. Return None if that fails."""
    if job.problem:
        return None
    try:
        with read_for_statistics(job) as (image, settings):
            survey = segmenter_for(settings).survey(image, settings, Threads())
            return _Summary(_without_pixels(image, series_length), settings, survey)
    except (MssegError, MemoryError):
        return None


def _without_pixels(image: InputImage, series_length: int) -> InputImage:
    """Return an image with its share of a series' statistics, and samples that take no memory."""
    statistics = image.statistics().share_of(series_length)
    samples = np.broadcast_to(np.zeros((), image.samples.dtype), image.samples.shape)
    layers = image.layers._replace(samples=samples)
    return dataclasses.replace(
        image, samples=samples, layers=layers, mask=None, statistics=lambda: statistics
    )


def _shared_settings(summaries: Sequence[_Summary]) -> Settings:
    """Plan for the largest of some images, as if it had the statistics of them all."""
    images = [summary.image for summary in summaries]
    statistics = pool_statistics([image.statistics() for image in images])
    largest = max(images, key=lambda image: max(image.shape[-2:]))
    pooled = dataclasses.replace(
        largest, norm=default_range(statistics, largest.bands), statistics=lambda: statistics
    )
    settings = summaries[0].settings
    surveys = [summary.survey for summary in summaries]
    return segmenter_for(settings).plan(pooled, settings, surveys).settings
