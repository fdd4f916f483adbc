"""Read an image if there is room for it, and settle what depends on it: its bands and sizes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from msseg.errors import InputError
from msseg.image.bands import Band, find_band
from msseg.image.calibration import METRES
from msseg.image.ground import pixel_sides
from msseg.image.samples import InputImage, image_from_layers
from msseg.image.smoothing import coarseness, smooth_coarse_bands
from msseg.image.windows import Window
from msseg.options.bandwidths import resolve_bands
from msseg.options.checks import size_in_pixels
from msseg.options.settings import Settings
from msseg.options.tiling import check_decoding_memory, check_memory
from msseg.readers.failures import as_input_error
from msseg.readers.source import Source
from msseg.readers.stacks import Stack
from msseg.runtime.scheduler import Scheduler
from msseg.segmenters import estimate_requirements


def read_whole(source: Source | Stack, settings: Settings) -> tuple[InputImage, Settings]:
    """Read an image into memory. Return it, and the settings with bands and sizes as numbers."""
    header = source.header()
    requirements = estimate_requirements(settings, header.shape, header.bands)
    with as_input_error(source.files[0]):
        check_memory(requirements)
    image, settings = _settle_bands(source.read(), settings)
    settings = _settle_sizes(image, settings)
    if factors := _smoothing_factors(image, settings):
        image = _with_smoothed(
            image, factors, smooth_coarse_bands(image, factors, Window.of(image.shape))
        )
    return image, settings


def read_streamed(
    source: Source | Stack,
    settings: Settings,
    scheduler: Scheduler,
    check_room: Callable[[int], None],
) -> tuple[InputImage, Settings]:
    """As `read_whole`, but into the scheduler's store, from which the image gives any window.

    `check_room` gets the bytes a pixel that are about to be stored, and raises if they do not fit.
    """
    from msseg.readers import streaming  # most runs do without

    header = source.header()
    if isinstance(source, Stack):
        image = streaming.stream_stack(source, scheduler, check_room)
        image, settings = _settle_bands(image, settings)
    elif source.has_windows():
        image = streaming.stream_image(source, scheduler, check_room)
        image, settings = _settle_bands(image, settings)
    else:
        with as_input_error(source.files[0]):
            check_decoding_memory(header.shape, header.bands)
        image, settings = _settle_bands(source.read(), settings)
        image = streaming.store_image(image, scheduler.store, check_room)
    settings = _settle_sizes(image, settings)
    if factors := _smoothing_factors(image, settings):
        check_room((header.bands + len(factors)) * image.samples.dtype.itemsize)
        smooth_window = functools.partial(smooth_coarse_bands, image, factors)
        samples = streaming.store_samples(image, smooth_window, scheduler)
        image = _with_smoothed(image, factors, samples)
    return image, settings


def _settle_bands(image: InputImage, settings: Settings) -> tuple[InputImage, Settings]:
    """Drop an alpha band that says nothing, and give any bands that are named by number."""
    names = [(band.role, band.name) for band in image.bands]
    bandwidths, domains = resolve_bands(settings.bandwidths, settings.domains, names)
    settings = settings.replace(bandwidths=bandwidths, domains=domains)
    if settings.cells is not None:
        return _settle_cell_band(image, settings)
    if _has_idle_alpha(image, settings):
        image = image_from_layers(image.layers, image.chosen[:-1], image.mask).described_as(image)
    elif settings.bands is None:
        return image, settings
    return image, settings.replace(bands=image.band_numbers)


def _settle_cell_band(image: InputImage, settings: Settings) -> tuple[InputImage, Settings]:
    """Give the band of `--cells` by number. By default, the objects are found in the others."""
    layers = image.layers
    by_number = dict(zip(layers.numbers, layers.bands, strict=True))
    bands = [by_number.get(number + 1, Band()) for number in range(max(by_number))]
    number = find_band(settings.cells, bands, "--cells") + 1
    if number not in by_number:
        raise InputError(f"its band {number} is transparency; give --cells another")
    others = [k for k in image.chosen if layers.numbers[k] != number]
    others = [k for k in others if layers.bands[k].role != "opaque"]
    if settings.bands is None and others:
        image = image.with_bands(others)
    return image, settings.replace(bands=image.band_numbers, cells=number)


def _has_idle_alpha(image: InputImage, settings: Settings) -> bool:
    """Tell whether an array's last band is opaque throughout, and would mislead msseg's choices.

    It stays if the options count or name it, and where nothing is chosen from the bands.
    """
    if settings.bands is not None or image.bands[-1].role != "opaque":
        return False
    has_range_by_band = any(np.ndim(ranges) == 2 for ranges in (settings.range, settings.stretch))
    is_named = f"c{len(image.bands)}" in settings.named_features()
    makes_choices = settings.segmenter != "clusters" or settings.has_auto_colours
    return makes_choices and not has_range_by_band and not is_named


def _settle_sizes(image: InputImage, settings: Settings) -> Settings:
    """Convert sizes in real units, such as 2ha, to pixels."""
    sizes = settings.sizes_in_units()
    if not sizes:
        return settings
    voxel = image.pixel_size
    sides = pixel_sides(voxel, image.georeference, image.shape)
    if settings.along == "z":
        sides.append(voxel.z * METRES.get(voxel.unit, np.nan) if voxel and voxel.z else np.nan)
    return settings.replace(**{name: size_in_pixels(name, sizes[name], sides) for name in sizes})


def _smoothing_factors(image: InputImage, settings: Settings) -> list[int] | None:
    """Return how many times coarser than the pixels each band is; None if none is."""
    if settings.accuracy == "exact":
        return None
    factors = coarseness(image)
    return factors if max(factors) > 1 else None


def _with_smoothed(image: InputImage, factors: list[int], samples: Any) -> InputImage:
    """Return the image with smoothed samples to segment on, and a notice that says so."""
    coarse = [n for n, factor in zip(image.band_numbers, factors, strict=True) if factor > 1]
    notice = (
        f"its coarser bands ({','.join(map(str, coarse))}) are smoothed for segmenting, so that no"
        " border follows their grid; a table measures them as they are"
    )
    return dataclasses.replace(image.with_samples(samples), notices=(*image.notices, notice))
