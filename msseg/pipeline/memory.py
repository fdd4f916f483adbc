"""What a picture will cost, from its size alone."""

from msseg.errors import InputError
from msseg.limits import TO_STREAM, available_memory
from msseg.meanshift.narrow import WIDEST
from msseg.options.plan import is_reduced, position_bandwidths
from msseg.options.settings import Settings
from msseg.picture.sampling import choose_stride
from msseg.picture.spaces import COMPONENTS
from msseg.pipeline.tiles.layout import is_tiled, lay_out

# Peak bytes, as measured: for each pixel and each of its samples, and for each point and feature.
_PER_PIXEL, _PER_SAMPLE, _PER_REGION_PIXEL = 20, 3, 24
_PER_POINT, _PER_FEATURE, _PER_REGION_POINT = 100, 24, 100
_PER_NARROW_POINT, _PER_NARROW_FEATURE = 60, 10
_PER_OBJECT_PIXEL = 240
_PER_TILED_FEATURE = 8  # for the modes of all tiles together
_PER_DECODED_SAMPLE = 8  # a decoder's own buffers, and ours


def check_memory(settings: Settings, height: int, width: int, bands: int) -> None:
    """Refuse a picture that cannot be held whole, before its pixels are read."""
    if not is_tiled(settings, height, width, bands):
        _check(
            _in_one_piece(settings, height, width, bands, height * width), height, width, TO_STREAM
        )
        return
    per_pixel = _PER_PIXEL + _PER_REGION_PIXEL + _PER_SAMPLE * bands
    per_pixel += 0 if settings.mean_size or settings.objects else _PER_TILED_FEATURE * (2 + bands)
    needed = height * width * per_pixel + tile_memory(settings, height, width, bands)
    remedy = "the command and segment_file need less, unless the hierarchy is saved"
    _check(needed, height, width, remedy)


def check_decoding_memory(height: int, width: int, bands: int) -> None:
    """The same for a file that is done in tiles, but cannot be read by window."""
    remedy = "it can only be decoded whole, so convert it to a tiled TIFF"
    _check(height * width * bands * _PER_DECODED_SAMPLE, height, width, remedy)


def tile_memory(settings: Settings, height: int, width: int, bands: int) -> int:
    layout = lay_out(settings, height, width, bands)
    side = layout.grid.cell[0] + 2 * max(layout.margin, layout.overlap)
    return _in_one_piece(settings, height, width, bands, side * side)


def stride_for(settings: Settings, height: int, width: int, pixels: int | None = None) -> int:
    """`pixels` are those of a tile, if the picture has several."""
    bandwidth = position_bandwidths(settings, height, width)[0]
    return choose_stride(pixels or height * width, bandwidth, settings.accuracy)


def _in_one_piece(settings: Settings, height: int, width: int, bands: int, pixels: int) -> int:
    per_pixel = _PER_PIXEL + _PER_SAMPLE * bands
    if settings.regions or settings.mean_size or settings.min_size:
        per_pixel += _PER_REGION_PIXEL
    if settings.objects:
        return pixels * (per_pixel + _PER_OBJECT_PIXEL)
    in_use = len(settings.bands or range(bands))
    channels = min(in_use, COMPONENTS) if is_reduced(settings, in_use) else in_use
    per_point = _PER_POINT + _PER_FEATURE * (2 + channels)
    if settings.regions is not None:
        per_point += _PER_REGION_POINT
    elif settings.mean_size and position_bandwidths(settings, height, width)[0] <= WIDEST:
        per_point = _PER_NARROW_POINT + _PER_NARROW_FEATURE * (2 + channels)
    return int(pixels * (per_pixel + per_point / stride_for(settings, height, width, pixels) ** 2))


def _check(needed: int, height: int, width: int, remedy: str) -> None:
    available = available_memory()
    if available is not None and needed > available:
        raise InputError(
            f"{width} x {height} pixels need about {needed / 2**30:.1f} GiB of memory and"
            f" {available / 2**30:.1f} GiB is free; {remedy}"
        )
