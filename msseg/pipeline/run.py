"""One picture being segmented: all that a step needs, in any window and in any process."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from msseg.options.plan import Plan
from msseg.picture.display import Display
from msseg.picture.samples import Picture
from msseg.picture.spaces import Pixels
from msseg.picture.windows import Window
from msseg.pipeline.grouping import Grouping
from msseg.pipeline.modemap import ModeMap
from msseg.pipeline.tiles.layout import Layout
from msseg.runtime.progress import Listener
from msseg.runtime.tile_store import Arrays, TileStore


class Run(NamedTuple):
    plan: Plan
    grouping: Grouping
    pixels: Pixels  # on the norm that the bandwidths are in
    display: Display
    layout: Layout
    store: TileStore
    climb_step: str  # under which the tiles' modes are stored
    with_confidence: bool
    listener: Listener = Listener()
    keep_trial: Callable[[str, int, ModeMap], None] | None = None  # gets selection's partitions

    @property
    def picture(self) -> Picture:
        return self.pixels.picture

    def on(self, picture: Picture) -> "Run":
        return self._replace(pixels=dataclasses.replace(self.pixels, picture=picture))

    def light(self) -> "Run":
        """Return this run without the picture's statistics, which would travel with every tile."""
        return self.on(dataclasses.replace(self.picture, statistics=_left_behind))

    def within(self, window: Window) -> "Run":
        part = self.picture.part(window)
        is_full = part.mask is not None and part.mask.all()
        return self.on(dataclasses.replace(part, mask=None) if is_full else part)

    def climbed(self, index: int) -> Arrays:
        return self.store.get(self.climb_step, index)


def _left_behind() -> NoReturn:
    raise AssertionError("a tile must not ask for the whole picture's statistics")
