"""What each tile, and each batch of labels, gives to a result's files."""

import bisect
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msseg.picture.display import Display
from msseg.picture.windows import Window
from msseg.pipeline.parts import as_arrays, assemble
from msseg.pipeline.segmentation import Segmentation
from msseg.pipeline.tiles.running import Tiled
from msseg.results.state import pack
from msseg.runtime.tile_store import Arrays
from msseg.writing import listings, rings, stacks, tiffs
from msseg.writing.drawing import Pen, as_plane, input_colours
from msseg.writing.tiled.rasters import encode_blocks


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
            arrays["segmented"] = tile.image(part.within(window))
        if "boundaries" in self.extras and (part := self.outlined.meet(window)).size:
            arrays["boundaries"] = self._boundaries(part)
        held = tile.whole_numbers() if tile.grown is None else np.union1d(0, tile.grown)
        # With no label at all, the first tile's empty traces give the files their columns.
        if len(held) > 1 or index == self.tiled.whole.labels == 0:
            tile = dataclasses.replace(tile, picture=run.picture)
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
        canvas = input_colours(self.tiled.run.picture, wider, self.display)
        self.pen.outline(as_plane(canvas, wider), as_plane(self.tiled.labels(wider), wider))
        return canvas[part.within(wider)]
