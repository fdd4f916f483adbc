"""Encode a result's files, and commit them with their record."""

import bisect
import dataclasses
import functools
import hashlib
import io
import time
import uuid
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msseg.image.display import Display
from msseg.image.samples import InputImage
from msseg.image.windows import Grid, Window, middle_slice
from msseg.labels.segmentation import Segmentation, as_arrays, assemble, from_arrays, window_of
from msseg.options.norms import choose_display
from msseg.pipeline.tiles import Tiled
from msseg.results import drawing, listings, overview, tiffs
from msseg.results import overview as sections
from msseg.results import tables as rings
from msseg.results import tiffs as stacks
from msseg.results.commit import EXTRA_SUFFIXES, Files, Place, Replace, commit
from msseg.results.drawing import Pen, as_plane, input_colours
from msseg.results.folder import sync
from msseg.results.record import Record, file_hash, make_record
from msseg.results.state import encode_state, pack, unpack
from msseg.results.tiffs import Blocks, encode_blocks
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays, DiskTileStore

_DRAWINGS = {"boundaries": drawing.boundaries, "hierarchy": drawing.border_strength}


def save_result(
    result: Segmentation | Tiled,
    place: Place,
    extras: list[str],
    threads: Threads,
    replace: Replace,
    scheduler: Scheduler | None = None,
) -> Record:
    started, further = time.perf_counter(), {}
    if isinstance(result, Tiled):
        pass

        assert scheduler
        found, files = encode_tiles(result, extras, threads, scheduler)
        further = dict(
            zip(("tile_side", "tile_depth"), result.run.layout.grid.cell[-2::-1], strict=False)
        )
    else:
        found, files = result, _encode(result, extras, threads)
    notices = found.notices + listings.notices_of_listings(found, extras)
    notices += tiffs.notices_of_maps(found, extras)
    found = dataclasses.replace(found, notices=tuple(dict.fromkeys(notices)))
    digests = dict(zip(files, threads.map(_digest, files.values()), strict=True))
    record = make_record(found, digests, time.perf_counter() - started) | further
    commit(place, files, record, replace)
    return record


def _digest(data: bytes | Path) -> str:
    return file_hash(data) if isinstance(data, Path) else hashlib.sha256(data).hexdigest()


def draw_whole_overview(found: Segmentation) -> np.ndarray:
    whole = Window.of(found.labels.shape)
    if along := found.plan.settings.along:
        chosen = sections.choose_sections(whole.shape, along)
        return sections.draw_sections(chosen, [window_of(found, each.window) for each in chosen])
    return overview.draw_overview(
        found, lambda size: window_of(found, whole.centred(size, whole.shape))
    )


def _encode_map(name: str, values: tiffs.Map, found: Segmentation, threads: Threads) -> bytes:
    if not found.plan.settings.along:
        return tiffs.encode_striped(values, found.metadata, threads)
    file, shape, encoded = io.BytesIO(), found.labels.shape, stacks.encode_slices(name, values)
    stacks.write_stack(file, name, values, found, Grid(shape, shape), lambda _: encoded)
    return file.getvalue()


def _encode(found: Segmentation, extras: list[str], threads: Threads) -> Files:
    whole, middle = Window.of(found.labels.shape), middle_slice(found.labels.shape)
    segmented = threads.start(
        lambda: drawing.encode_png(drawing.as_plane(found.render(middle), middle))
    )
    state = threads.start(lambda: encode_state(found))
    files = {"overview.png": drawing.encode_png(draw_whole_overview(found))}
    found = rings.with_grown(found, whole, found.labels.__getitem__)
    for name, values in tiffs.maps_of(found, extras).items():
        values = values.with_state(state()) if name == "bandwidths" else values
        files[f"{name}.tif"] = _encode_map(name, values, found, threads)
    files["segmented.png"] = segmented()
    traces = listings.trace(found, whole, found.labels.__getitem__, extras)
    listed = listings.list_labels(found, traces, extras)
    for extra in extras:
        if extra in _DRAWINGS:
            files[EXTRA_SUFFIXES[extra]] = drawing.encode_png(_DRAWINGS[extra](found))
        elif extra != "confidence":
            listings.write_listing(extra, file := io.BytesIO(), found, [listed])
            files[EXTRA_SUFFIXES[extra]] = file.getvalue()
    return files


# What each tile, and each batch of labels, gives to a result's files.


class Encoder(NamedTuple):
    tiled: Tiled
    extras: Sequence[str]
    # The pixels that the overview, the segmented image and the boundaries show.
    glances: Sequence[Window]
    segmented: Window
    outlined: Window
    display: Display
    pen: Pen

    @property
    def step(self) -> str:
        return ".".join(["encode", *self.extras])

    @property
    def batch_length(self) -> int:
        """Labels are listed in batches of about a tile's worth."""
        return -(-max(self.tiled.whole.labels, 1) // len(self.tiled.run.layout.grid))

    def encode_tile(self, index: int) -> Arrays:
        run, tile = self.tiled.run, self.tiled.tile(index)
        window = run.layout.grid.window(index)
        arrays = {"state": np.frombuffer(pack(as_arrays(tile)), np.uint8)}
        tile = rings.with_grown(tile, window, self.tiled.labels)
        for name, values in tiffs.maps_of(tile, self.extras).items():
            arrays |= (
                stacks.encode_slices(name, values)
                if run.plan.settings.along
                else encode_blocks(name, values, run.layout.grid)
            )
        for number, glance in enumerate(self.glances):
            if (part := glance.meet(window)).size:
                seen = as_arrays(assemble(part, [(window, tile)]))
                arrays[f"glance_{number}"] = np.frombuffer(pack(seen), np.uint8)
        if (part := self.segmented.meet(window)).size:
            arrays["segmented"] = tile.render(part.within(window))
        if "boundaries" in self.extras and (part := self.outlined.meet(window)).size:
            arrays["boundaries"] = self._boundaries(part)
        held = tile.whole_numbers() if tile.grown is None else np.union1d(0, tile.grown)
        # With no label at all, the first tile's empty traces give the files their columns.
        if len(held) > 1 or index == self.tiled.whole.labels == 0:
            tile = dataclasses.replace(tile, image=run.image)
            arrays |= listings.trace(tile, window, self.tiled.labels, self.extras)
        return arrays | {"batches": np.unique((held[1:] - 1) // self.batch_length)}

    def list_batch(self, found: Segmentation, batch: int, tiles: Sequence[int]) -> Arrays:
        """`tiles` are those that hold any of the batch's labels."""
        rows = listings.rows_a_label(self.tiled.run.plan, self.tiled.whole.shape)
        ends = [(1 + n * self.batch_length) * rows for n in (batch, batch + 1)]
        parts: dict[str, list[np.ndarray]] = {}
        for index in tiles:
            arrays = self.tiled.run.store.get(self.step, index)
            for name in filter(arrays.__contains__, listings.TRACES):
                # NumPy's own search would first copy, and so read, the whole column.
                labels = listings.labels_of(trace := arrays[name])
                start, stop = (bisect.bisect_left(labels, end) for end in ends)
                parts.setdefault(name, []).append(trace[start:stop].copy())
        traces = {name: np.concatenate(each) for name, each in parts.items()}
        return listings.list_labels(found, traces, self.extras)

    def _boundaries(self, part: Window) -> np.ndarray:
        width = np.array([0, self.pen.width, self.pen.width][-len(part) :])
        wider = part.grown(width, self.tiled.whole.shape)
        canvas = input_colours(self.tiled.run.image, wider, self.display)
        self.pen.outline(as_plane(canvas, wider), as_plane(self.tiled.labels(wider), wider))
        return canvas[part.within(wider)]


# Have the tiles encoded, and join them into files.

# Pillow warns of a PNG with a little more, and browsers give up on a longer side.
LARGEST_PNG, _LONGEST_PNG = 80_000_000, 32_767
_PREVIEW_SIDE = 4096

Writer = Callable[[Path], object]


def encode_tiles(
    tiled: Tiled, extras: list[str], threads: Threads, scheduler: Scheduler
) -> tuple[Segmentation, Files]:
    """Return the result thinned, and its files, which wait in the folder of its store."""
    store = tiled.run.store
    assert isinstance(store, DiskTileStore)
    encoder = _encoder(tiled, extras)
    scheduler.run(encoder.step, encoder.encode_tile, len(tiled.run.layout.grid))
    found = _glance(encoder, tiled.run.image)
    writers = _listings(encoder, found, scheduler) | _images(encoder, found, tiled.run.image)

    def write(suffix: str) -> Path:
        writers[suffix](path := store.folder / f"{uuid.uuid4().hex}.{suffix}")
        sync(path)
        return path

    files = dict(zip(writers, threads.map(write, writers), strict=True))
    return dataclasses.replace(found, notices=(*found.notices, *_preview_notices(encoder))), files


def _encoder(tiled: Tiled, extras: list[str]) -> Encoder:
    grid, settings, image = tiled.run.layout.grid, tiled.run.plan.settings, tiled.run.image
    segmented = outlined = middle = middle_slice(grid.shape)

    def thinned(step: int) -> Window:
        return Window.of(grid.shape, [*middle[:-2], *np.s_[::step, ::step]])

    if middle.size > LARGEST_PNG or max(middle.shape) > _LONGEST_PNG:
        segmented = thinned(-(-max(middle.shape) // _PREVIEW_SIDE))
        busiest = Window([*middle[:-2], *grid.window(tiled.busiest)[-2:]])
        outlined = busiest.centred((*middle.shape[:-2], _PREVIEW_SIDE, _PREVIEW_SIDE), grid.shape)
    glances = [glance := thinned(overview.glance_step(middle.shape))]
    if settings.along:
        glances = [each.window for each in sections.choose_sections(grid.shape, settings.along)]
    display = choose_display(settings, image, faithful=False)
    shown = drawing.as_plane(drawing.input_colours(image, glance, display), glance)
    pen = drawing.choose_pen(shown, tiled.whole)
    return Encoder(
        dataclasses.replace(tiled, run=tiled.run.light()),
        extras,
        glances,
        segmented,
        outlined,
        display,
        pen,
    )


def _preview_notices(encoder: Encoder) -> list[str]:
    if (step := encoder.segmented[-1].step) == 1:
        return []
    notice = f"its segmented.png is reduced {step} times, so that viewers open it"
    if "boundaries" in encoder.extras:
        rows, columns = encoder.outlined[-2:]
        notice += (
            f"; boundaries.png is a detail at full size, from x {columns.start}, y {rows.start}"
        )
    return [notice]


def _encoded(encoder: Encoder, index: int) -> Arrays:
    return encoder.tiled.run.store.get(encoder.step, index)


def _glance(encoder: Encoder, image: InputImage, number: int = 0) -> Segmentation:
    """Return the result in one of the overview's windows."""
    grid, window = encoder.tiled.run.layout.grid, encoder.glances[number]
    like = encoder.tiled.window(Window.of((1,) * len(window)))
    parts = (
        (
            window.meet(grid.window(index)),
            from_arrays(unpack(_encoded(encoder, index)[f"glance_{number}"].tobytes()), like),
        )
        for index in grid.touching(window)
    )
    return dataclasses.replace(assemble(window, parts), image=image.part(window))


def _listings(encoder: Encoder, found: Segmentation, scheduler: Scheduler) -> dict[str, Writer]:
    if not (
        extras := [each for each in encoder.extras if each not in ("boundaries", "confidence")]
    ):
        return {}
    tiled = encoder.tiled
    tiles: list[list[int]] = [[] for _ in range(-(-tiled.whole.labels // encoder.batch_length))]
    for index in range(len(tiled.run.layout.grid)):
        for batch in _encoded(encoder, index)["batches"].tolist():
            tiles[batch].append(index)
    tiles = tiles or [[0]]
    light = dataclasses.replace(_first_pixel(found), image=tiled.run.image)
    step = f"list.{encoder.step}"
    scheduler.run_each(
        step, [functools.partial(encoder.list_batch, light, *each) for each in enumerate(tiles)]
    )
    lists = [scheduler.store.get(step, batch) for batch in range(len(tiles))]
    write = functools.partial(listings.write_listing, found=light, lists=lists)
    return {EXTRA_SUFFIXES[extra]: functools.partial(write, extra) for extra in extras}


def _images(encoder: Encoder, found: Segmentation, image: InputImage) -> dict[str, Writer]:
    tiled, grid = encoder.tiled, encoder.tiled.run.layout.grid

    def close_up(size: tuple[int, int]) -> Segmentation:
        window = grid.window(tiled.busiest).centred(size, grid.shape)
        return dataclasses.replace(tiled.window(window), image=image.part(window))

    def draw_overview() -> np.ndarray:
        if not (along := found.plan.settings.along):
            return overview.draw_overview(found, close_up)
        parts = [found, *(_glance(encoder, image, k) for k in range(1, len(encoder.glances)))]
        return sections.draw_sections(sections.choose_sections(grid.shape, along), parts)

    def png(draw: Callable[[], np.ndarray]) -> Writer:
        return lambda path: path.write_bytes(drawing.encode_png(draw()))

    writers = {"segmented.png": png(lambda: _pasted(encoder, "segmented", encoder.segmented))}
    if "boundaries" in encoder.extras:
        writers["boundaries.png"] = png(lambda: _pasted(encoder, "boundaries", encoder.outlined))
    for name, values in tiffs.maps_of(found, encoder.extras).items():
        writers[f"{name}.tif"] = functools.partial(_write_map, encoder, found, name, values)
    return writers | {"overview.png": png(draw_overview)}


def _pasted(encoder: Encoder, name: str, window: Window) -> np.ndarray:
    grid = encoder.tiled.run.layout.grid
    indices = grid.touching(window)
    canvas = np.empty(
        window.shape + _encoded(encoder, indices[0])[name].shape[len(window) :], np.uint8
    )
    for index in indices:
        canvas[window.meet(grid.window(index)).within(window)] = _encoded(encoder, index)[name]
    return drawing.as_plane(canvas, window)


def _write_map(
    encoder: Encoder, found: Segmentation, name: str, values: tiffs.Map, path: Path
) -> None:
    run, grid = encoder.tiled.run, encoder.tiled.run.layout.grid
    if holds_state := name == "bandwidths":
        values = values.with_state(encode_state(_first_pixel(found)))
    with path.open("wb") as file:
        if found.plan.settings.along:
            stacks.write_stack(
                file, name, values, found, grid, functools.partial(_encoded, encoder)
            )
        else:
            Blocks(run.store, encoder.step, name, grid).write(file, values, found.metadata)
        if holds_state:
            file.seek(0, 2)
            with zipfile.ZipFile(file, "w") as archive:
                for index in range(len(grid)):
                    state = _encoded(encoder, index)["state"].tobytes()
                    archive.writestr(zipfile.ZipInfo(str(index)), state)


def _first_pixel(found: Segmentation) -> Segmentation:
    return window_of(found, Window.of((1,) * found.labels.ndim))
