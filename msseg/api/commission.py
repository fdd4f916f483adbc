"""From a picture's file to its saved result: in memory, or streamed if it is large."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from msseg.api.sources import read_source, segment_source, with_bands_settled
from msseg.errors import InputError
from msseg.method.solving import Listener
from msseg.options.settings import Settings
from msseg.picture.samples import Picture
from msseg.pipeline.grouping import with_hierarchy
from msseg.pipeline.memory import check_decoding_memory, tile_memory
from msseg.pipeline.tiles.layout import is_tiled
from msseg.reading.failures import Detour
from msseg.reading.pictures import Wishes
from msseg.reading.raster import WholeOnly
from msseg.runtime.shelf import DiskShelf
from msseg.runtime.threads import Threads
from msseg.runtime.workshop import Crew, Workshop, on_threads
from msseg.writing.record import Record, describe_request, request_key
from msseg.writing.saving import save_segmentation
from msseg.writing.store import Place, Replace, commit, finished_record, suffixes_for
from msseg.writing.tiled.workplace import check_room, workplace

# Bytes a pixel on disk, for the tiles and the five files, and for further ones. As measured at a
# mean size of 200 and on clusters of 15 pixels, with some to spare.
_DISK_FOR_SEGMENTS, _DISK_FOR_CLUSTERS, _DISK_PER_FEATURE = 22, 14, 6
_DISK_FOR_EXTRAS = {"table": 3, "polygons": 14, "geopackage": 12, "boundaries": 1, "confidence": 8}
# Their shares of the time, beside those of `step_costs`.
_COSTS = {"read": 0.5, "encode": 1.5, "finish": 0.5}
_COSTS_OF_EXTRAS = {"table": 1, "polygons": 4, "geopackage": 3}


class Large(Detour):
    """A picture is to be streamed."""

    def __init__(self, settings: Settings, shape: tuple[int, int, int]) -> None:
        self.shape = shape
        self.tile_memory = tile_memory(settings, *shape)


def divert_large(settings: Settings, height: int, width: int, bands: int) -> None:
    if is_tiled(settings, height, width, bands):
        raise Large(settings, (height, width, bands))


class Commission(NamedTuple):
    source: Any
    mask: Any
    settings: Settings
    place: Place
    extras: list[str]
    request: Record  # as `describe_request` gave it
    replace: Replace

    def in_memory(self, threads: Threads, listener: Listener) -> Record:
        """Raises Large, before any work, for a picture that is to be streamed."""
        needs_whole = "hierarchy" in self.extras
        divert = None if needs_whole else functools.partial(divert_large, self.settings)
        found = segment_source(
            self.source, self.mask, self.settings, threads, listener, None, divert
        )
        self._check_unchanged(found.provenance)
        found = with_hierarchy(found, threads) if needs_whole else found
        return save_segmentation(found, self.place, self.extras, threads, self.replace)

    def streamed(
        self, large: Large, crew: Crew, threads: Threads, report: Callable[[int, int], None]
    ) -> Record:
        from msseg.pipeline.tiles.running import segment_tiles, step_costs
        from msseg.writing.tiled.saving import write_tiled

        started, suffixes = time.perf_counter(), suffixes_for(self.extras)
        costs = _COSTS | step_costs(self.settings, large.shape)
        costs["list"] = sum(_COSTS_OF_EXTRAS.get(extra, 0) for extra in self.extras)
        key = request_key(self.request, self.settings.measures_confidence)
        with workplace(self.place, key) as folder:
            # Another process may have done it while this one waited.
            if self.replace != "anything" and (
                record := finished_record(self.place, self.request, suffixes)
            ):
                return record
            workshop = Workshop(DiskShelf(folder), crew, costs, report)
            picture, settings = self._shelved(workshop, folder)
            self._check_unchanged(describe_request(self.source, self.mask, self.settings))
            tiled = segment_tiles(picture, settings, workshop)
            seconds = time.perf_counter() - started
            files, record = write_tiled(
                tiled, picture, self.request, self.extras, workshop, folder, threads
            )
            record["timing"]["segment"] = round(seconds, 3)
            commit(self.place, files, record, self.replace)
            workshop.finish()
            return record

    @contextlib.contextmanager
    def read_only(self) -> Iterator[tuple[Picture, Settings]]:
        """Yield a large picture, without touching the tiles that may be there to resume from."""
        aside = self.place._replace(name=f"{self.place.name}/survey")
        with workplace(aside, request_key(self.request)) as folder, on_threads(1) as crew:
            yield self._shelved(Workshop(DiskShelf(folder), crew, {}, lambda *_: None), folder)

    def _shelved(self, workshop: Workshop, folder: Path) -> tuple[Picture, Settings]:
        from msseg.reading.staging import shelve_picture, stream_picture

        source, mask, settings = self[:3]
        check = functools.partial(self._check_room, folder)
        try:
            picture = stream_picture(source, mask, Wishes.of(settings), workshop, check)
            return with_bands_settled(picture, settings)
        except WholeOnly:
            picture, settings = read_source(source, mask, settings, None, check_decoding_memory)
            return shelve_picture(picture, workshop.shelf, check), settings

    def _check_room(self, folder: Path, height: int, width: int, bands: int, raw: int) -> None:
        each = raw + sum(_DISK_FOR_EXTRAS[extra] for extra in self.extras)
        if self.settings.mean_size or self.settings.objects:
            each += _DISK_FOR_SEGMENTS
        else:
            each += _DISK_FOR_CLUSTERS + _DISK_PER_FEATURE * (
                2 + len(self.settings.bands or range(bands))
            )
        check_room(folder, height * width * each)

    def _check_unchanged(self, request: Record) -> None:
        if request != self.request:
            raise InputError("changed while it was being read; run the command again")
