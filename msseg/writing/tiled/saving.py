"""Have the tiles encoded, and join them into files."""

import dataclasses
import functools
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from msseg.options.norms import choose_display
from msseg.picture.samples import Picture
from msseg.picture.windows import Window, middle_slice
from msseg.pipeline.parts import assemble, from_arrays, window_of
from msseg.pipeline.segmentation import Segmentation
from msseg.pipeline.tiles.running import Tiled
from msseg.results.committing import EXTRA_SUFFIXES, Files
from msseg.results.folder import sync
from msseg.results.state import encode_state, unpack
from msseg.runtime.scheduler import Scheduler
from msseg.runtime.threads import Threads
from msseg.runtime.tile_store import Arrays, DiskTileStore
from msseg.writing import drawing, listings, overview, sections, stacks, tiffs
from msseg.writing.tiled.encoding import Encoder
from msseg.writing.tiled.rasters import Blocks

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
    found = _glance(encoder, tiled.run.picture)
    writers = _listings(encoder, found, scheduler) | _pictures(encoder, found, tiled.run.picture)

    def write(suffix: str) -> Path:
        writers[suffix](path := store.folder / f"{uuid.uuid4().hex}.{suffix}")
        sync(path)
        return path

    files = dict(zip(writers, threads.map(write, writers), strict=True))
    return dataclasses.replace(found, notices=(*found.notices, *_preview_notices(encoder))), files


def _encoder(tiled: Tiled, extras: list[str]) -> Encoder:
    grid, settings, picture = tiled.run.layout.grid, tiled.run.plan.settings, tiled.run.picture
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
    display = choose_display(settings, picture, faithful=False)
    shown = drawing.as_plane(drawing.input_colours(picture, glance, display), glance)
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


def _glance(encoder: Encoder, picture: Picture, number: int = 0) -> Segmentation:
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
    return dataclasses.replace(assemble(window, parts), picture=picture.part(window))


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
    light = dataclasses.replace(_first_pixel(found), picture=tiled.run.picture)
    step = f"list.{encoder.step}"
    scheduler.run_each(
        step, [functools.partial(encoder.list_batch, light, *each) for each in enumerate(tiles)]
    )
    lists = [scheduler.store.get(step, batch) for batch in range(len(tiles))]
    write = functools.partial(listings.write_listing, found=light, lists=lists)
    return {EXTRA_SUFFIXES[extra]: functools.partial(write, extra) for extra in extras}


def _pictures(encoder: Encoder, found: Segmentation, picture: Picture) -> dict[str, Writer]:
    tiled, grid = encoder.tiled, encoder.tiled.run.layout.grid

    def close_up(size: tuple[int, int]) -> Segmentation:
        window = grid.window(tiled.busiest).centred(size, grid.shape)
        return dataclasses.replace(tiled.window(window), picture=picture.part(window))

    def draw_overview() -> np.ndarray:
        if not (along := found.plan.settings.along):
            return overview.draw_overview(found, close_up)
        parts = [found, *(_glance(encoder, picture, k) for k in range(1, len(encoder.glances)))]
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
