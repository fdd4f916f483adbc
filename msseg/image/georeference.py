"""Where a GeoTIFF lies on the ground, in a form that can be written back."""

import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from msseg.image.calibration import PixelSize, pixel_size

_PIXEL_SCALE, _TIE_POINTS, _MATRIX = 33550, 33922, 34264
_KEYS, _KEY_NUMBERS, _KEY_TEXT, _RPC = 34735, 34736, 34737, 50844
GDAL_METADATA, GDAL_NODATA = 42112, 42113  # tags that GDAL adds beside those

# The tags that make up georeferencing, with their types as tifffile spells them.
TAG_TYPES = {
    _PIXEL_SCALE: "d",
    _TIE_POINTS: "d",
    _MATRIX: "d",
    _KEYS: "H",
    _KEY_NUMBERS: "d",
    _KEY_TEXT: "s",
    _RPC: "d",
}

_MODEL_KEY, _RASTER_KEY, _GEOGRAPHIC_KEY, _PROJECTED_KEY = 1024, 1025, 2048, 3072
_ANGLE_UNIT_KEY, _METHOD_KEY, _LENGTH_UNIT_KEY = 2054, 3075, 3076
_PROJECTED_MODEL, _GEOGRAPHIC_MODEL, _PIXEL_IS_POINT, _USER_DEFINED = 1, 2, 2, 32767
_METRE, _DEGREE = 9001, 9102
# Keys that spell out a datum or a projection, and so can overrule an EPSG code.
_DEFINING_KEYS = (2050, 2051, 2056, 3074, 3075, *range(3078, 3097))
_UNITS = {_METRE: "m", 9002: "ft", 9003: "us_ft", 9036: "km", _DEGREE: "deg"}  # by EPSG code

Transform = tuple[float, float, float, float, float, float]


@dataclass(frozen=True)
class Georeference:
    """A GeoTIFF's tags as (code, value) pairs, verbatim so that any coordinate system survives."""

    tags: tuple[tuple[int, tuple[float, ...] | bytes], ...]
    wkt: str | None = None  # the coordinate system, if the tags cannot hold it

    @classmethod
    def of_page(cls, page: Any, wkt: str | None = None) -> "Georeference | None":
        """Read it from one of tifffile's pages."""
        tags = tuple((code, _tag_value(page.tags[code])) for code in TAG_TYPES if code in page.tags)
        return cls(tags, wkt) if tags else None

    def extratags(self) -> list[tuple[int, str, int, Any, bool]]:
        """Return `extratags` for tifffile.imwrite, for an output of the input's size."""
        return [(code, TAG_TYPES[code], len(value), value, True) for code, value in self.tags]

    @property
    def transform(self) -> Transform | None:
        """(a, b, c, d, e, f) with X = a·column + b·row + c and Y = d·column + e·row + f.

        Column and row count from the outer corner of the first pixel. None if the file has
        only control points or RPCs.
        """
        stored = self._stored_transform()
        if stored is None or self._key(_RASTER_KEY) != _PIXEL_IS_POINT:
            return stored
        a, b, c, d, e, f = stored
        return a, b, c - (a + b) / 2, d, e, f - (d + e) / 2

    @property
    def epsg(self) -> int | None:
        """The coordinate system's EPSG code, or None if the file names none."""
        code = self._key(_PROJECTED_KEY)
        # A custom projection names its geographic base too, which is not the image's system.
        if code is None and self._key(_MODEL_KEY) not in (_PROJECTED_MODEL, _USER_DEFINED):
            code = self._key(_GEOGRAPHIC_KEY)
        return code if code and code < _USER_DEFINED else None

    @property
    def has_system(self) -> bool:
        keys = (_MODEL_KEY, _GEOGRAPHIC_KEY, _PROJECTED_KEY, _LENGTH_UNIT_KEY)
        return bool(self.wkt or any(map(self._key, keys)))

    @property
    def may_differ_from_code(self) -> bool:
        """Tell whether other keys may overrule the EPSG code. Only GDAL knows if they do."""
        entries = self._numbers(_KEYS)[4::4]
        unusual_unit = self._key(_LENGTH_UNIT_KEY) not in (None, _METRE)
        return unusual_unit or any(key in entries for key in _DEFINING_KEYS)

    @property
    def has_control_points(self) -> bool:
        return self.transform is None and len(self._numbers(_TIE_POINTS)) >= 3 * 6

    @property
    def pixel_size(self) -> PixelSize | None:
        """The sides of a pixel. Their unit is "map" if the file does not name it."""
        if (transform := self.transform) is None:
            return None
        a, b, _, d, e, _ = transform
        code = self._key(_LENGTH_UNIT_KEY)
        if self._key(_MODEL_KEY) == _GEOGRAPHIC_MODEL:
            code = self._key(_ANGLE_UNIT_KEY) or _DEGREE
        return pixel_size(math.hypot(a, d), math.hypot(b, e), _UNITS.get(code or 0, "map"))

    def shares_system(self, other: "Georeference") -> bool:
        """What either leaves unsaid is taken to agree."""
        pairs = (self.epsg, other.epsg), (self._key(_METHOD_KEY), other._key(_METHOD_KEY))
        return not any(ours and theirs and ours != theirs for ours, theirs in pairs)

    def coincides(self, other: "Georeference", height: int, width: int) -> bool:
        """Tell whether two images of this size cover the same ground, to half a pixel."""
        if not self.shares_system(other):
            return False
        if self.has_control_points and other.has_control_points:
            return self._numbers(_TIE_POINTS) == other._numbers(_TIE_POINTS)
        if not (self.transform and other.transform and self.pixel_size):
            return True
        a, b, c, d, e, f = map(operator.sub, self.transform, other.transform)
        corners = [(x, y) for x in (0, width) for y in (0, height)]
        apart = max(math.hypot(a * x + b * y + c, d * x + e * y + f) for x, y in corners)
        return apart <= min(self.pixel_size[:2]) / 2

    def _stored_transform(self) -> Transform | None:
        scale, tie, matrix = map(self._numbers, (_PIXEL_SCALE, _TIE_POINTS, _MATRIX))
        if len(scale) >= 2 and scale[0] and scale[1] and len(tie) >= 6:
            # GDAL takes a negative y scale for a writer's slip, and still puts north up.
            a, e = scale[0], -abs(scale[1])
            return a, 0.0, tie[3] - tie[0] * a, 0.0, e, tie[4] - tie[1] * e
        if len(matrix) == 16:
            return matrix[0], matrix[1], matrix[3], matrix[4], matrix[5], matrix[7]
        return None

    def _key(self, wanted: int) -> int | None:
        directory = self._numbers(_KEYS)
        for start in range(4, len(directory) - 3, 4):
            key, elsewhere, _, value = directory[start : start + 4]
            if key == wanted and not elsewhere:
                return int(value)
        return None

    def _numbers(self, code: int) -> tuple[float, ...]:
        return tuple(dict(self.tags).get(code, ()))


def as_matrix(transform: Transform) -> np.ndarray:
    return np.reshape([*transform, 0, 0, 1], (3, 3))


def _tag_value(tag: Any) -> tuple[float, ...] | bytes:
    if TAG_TYPES[tag.code] != "s":
        return tuple(np.ravel(tag.value).tolist())
    # The raw bytes: keys point into this text, and tifffile would trim and decode it.
    file = tag.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(tag.count)
