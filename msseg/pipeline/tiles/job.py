"""All that a step needs in order to work on any tile, in any process."""

import dataclasses
from typing import NamedTuple, NoReturn

from msseg.options.scales import viewing_scale
from msseg.picture.samples import Picture
from msseg.picture.scale import Scale
from msseg.pipeline.recipe import Recipe
from msseg.pipeline.tiles.layout import Layout, lay_out
from msseg.regions.segments.spectra import Spectra, measure_spectra
from msseg.runtime.shelf import Arrays, Shelf


class Job(NamedTuple):
    recipe: Recipe
    layout: Layout
    shelf: Shelf
    judged: Scale  # what merging compares on
    spectra: Spectra | None  # for segments
    climb_step: str = "climb"

    @property
    def picture(self) -> Picture:
        return self.recipe.pixels.picture

    @property
    def is_connected(self) -> bool:
        """Tell regions from the report's clusters, which may lie in several pieces."""
        return any([self.layout.mean_size, self.layout.min_size, self.recipe.plan.settings.objects])

    def climbed(self, index: int) -> Arrays:
        return self.shelf.get(self.climb_step, index)


def make_job(recipe: Recipe, shelf: Shelf) -> Job:
    settings, picture = recipe.plan.settings, recipe.pixels.picture
    judged, spectra = picture.scale, None
    if settings.mean_size:
        judged = viewing_scale(settings, picture)
        spectra = measure_spectra(picture.on(judged))
    pixels = dataclasses.replace(recipe.pixels, picture=dataclasses.replace(picture, survey=_gone))
    layout = lay_out(settings, *picture.layers.samples.shape)
    return Job(recipe._replace(pixels=pixels), layout, shelf, judged, spectra)


def _gone() -> NoReturn:
    raise AssertionError("the survey is too large to travel with every tile")
