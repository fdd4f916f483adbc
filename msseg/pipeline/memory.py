"""What a picture will cost, from its size alone."""

from msseg.errors import InputError
from msseg.limits import available_memory
from msseg.meanshift.narrow import WIDEST
from msseg.options.plan import is_reduced, smallest_position_bandwidth
from msseg.options.settings import Settings
from msseg.picture.sampling import choose_stride
from msseg.picture.spaces import COMPONENTS

# Peak bytes, as measured: for each pixel and each of its samples, and for each point and feature.
_PER_PIXEL, _PER_SAMPLE, _PER_REGION_PIXEL = 20, 3, 24
_PER_POINT, _PER_FEATURE, _PER_REGION_POINT = 100, 24, 100
_PER_NARROW_POINT, _PER_NARROW_FEATURE = 60, 10


def check_memory(settings: Settings, height: int, width: int, bands: int) -> None:
    """Refuse a picture that cannot fit, before its pixels are read."""
    per_pixel = _PER_PIXEL + _PER_SAMPLE * bands
    if settings.regions or settings.mean_size or settings.min_size:
        per_pixel += _PER_REGION_PIXEL
    in_use = len(settings.bands or range(bands))
    channels = min(in_use, COMPONENTS) if is_reduced(settings, in_use) else in_use
    per_point = _PER_POINT + _PER_FEATURE * (2 + channels)
    if settings.regions is not None:
        per_point += _PER_REGION_POINT
    elif settings.mean_size and smallest_position_bandwidth(settings, height, width) <= WIDEST:
        per_point = _PER_NARROW_POINT + _PER_NARROW_FEATURE * (2 + channels)
    needed = height * width * (per_pixel + per_point / stride_for(settings, height, width) ** 2)
    available = available_memory()
    if available is not None and needed > available:
        raise InputError(
            f"{width} x {height} pixels need about {needed / 2**30:.1f} GiB of memory and"
            f" {available / 2**30:.1f} GiB is free; scale it down, cut it into tiles, or use"
            " larger bandwidths in x and y"
        )


def stride_for(settings: Settings, height: int, width: int) -> int:
    bandwidth = smallest_position_bandwidth(settings, height, width)
    return choose_stride(height * width, bandwidth, settings.accuracy)
