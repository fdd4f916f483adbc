"""One image being segmented: all that a step needs, in any window and in any process."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from msseg.image.colour_spaces import Pixels
from msseg.image.display import Display
from msseg.image.samples import InputImage
from msseg.image.windows import Window
from msseg.labels.segmentation import ModeMap
from msseg.options.plan import Plan
from msseg.options.tiling import Layout
from msseg.runtime.progress import Listener
from msseg.runtime.tile_store import Arrays, TileStore
from msseg.segmenters.base import Grouping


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
    def image(self) -> InputImage:
        return self.pixels.image

    def on(self, image: InputImage) -> "Run":
        return self._replace(pixels=dataclasses.replace(self.pixels, image=image))

    def light(self) -> "Run":
        """Return this run without the image's statistics, which would travel with every tile."""
        return self.on(dataclasses.replace(self.image, statistics=_left_behind))

    def within(self, window: Window) -> "Run":
        part = self.image.part(window)
        is_full = part.mask is not None and part.mask.all()
        return self.on(dataclasses.replace(part, mask=None) if is_full else part)

    def climbed(self, index: int) -> Arrays:
        return self.store.get(self.climb_step, index)


def _left_behind() -> NoReturn:
    raise AssertionError("a tile must not ask for the whole image's statistics")
