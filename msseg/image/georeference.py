"""Where an image lies on a map, as GeoTIFF tags that can be written back unchanged."""

import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from msseg.image.calibration import PixelSize, pixel_size

# TIFF tags.
_PIXEL_SCALE = 33550
_TIE_POINTS = 33922  # six numbers a point
_MATRIX = 34264
_KEY_DIRECTORY = 34735
_KEY_NUMBERS = 34736
_KEY_TEXT = 34737
_RPCS = 50844  # a satellite's camera model
GDAL_METADATA = 42112
GDAL_NODATA = 42113

# The tags that make up a georeference, with their types as tifffile names them.
_TAG_TYPES = {
    _PIXEL_SCALE: "d",
    _TIE_POINTS: "d",
    _MATRIX: "d",
    _KEY_DIRECTORY: "H",
    _KEY_NUMBERS: "d",
    _KEY_TEXT: "s",
    _RPCS: "d",
}

# Keys in the key directory.
_MODEL_KEY = 1024
_RASTER_KEY = 1025
_GEOGRAPHIC_KEY = 2048  # an EPSG code
_ANGLE_UNIT_KEY = 2054
_PROJECTED_KEY = 3072  # an EPSG code
_METHOD_KEY = 3075  # of projection
_LENGTH_UNIT_KEY = 3076
# Those that define a datum or a projection, and so can override an EPSG code.
_DEFINING_KEYS = (2050, 2051, 2056, 3074, 3075, *range(3078, 3097))
_VERTICAL_KEYS = range(4096, 4100)

# Values of keys.
_PROJECTED_MODEL = 1
_GEOGRAPHIC_MODEL = 2
_PIXEL_IS_POINT = 2
_USER_DEFINED = 32767
_METRE = 9001
_DEGREE = 9102
_GRAD = 9105
_UNITS = {_METRE: "m", 9002: "ft", 9003: "us_ft", 9036: "km", _DEGREE: "deg", _GRAD: "grad"}

# The EPSG codes of all the geographic systems in grads. A file need not repeat its system's unit.
_IN_GRADS = (4807, 4810, 4811, 4816, 4819, 4821, 4901, 4902)

# The EPSG codes of UTM zones, by datum.
_UTM_ZONES = (
    range(32601, 32661),  # WGS 84, north
    range(32701, 32761),  # WGS 84, south
    range(25828, 25838),  # ETRS89
    range(26901, 26924),  # NAD83
    range(28348, 28359),  # GDA94
    range(7846, 7860),  # GDA2020
    range(31965, 31986),  # SIRGAS 2000
)

Transform = tuple[float, float, float, float, float, float]


@dataclass(frozen=True)
class Georeference:
    """A GeoTIFF's tags as (code, value) pairs, verbatim so that any coordinate system survives."""

    tags: tuple[tuple[int, tuple[float, ...] | bytes], ...]
    wkt: str | None = None  # the coordinate system, if the tags cannot hold it

    @classmethod
    def of_page(cls, page: Any, wkt: str | None = None) -> "Georeference | None":
        """Read the georeference of one of tifffile's pages, if it has one."""
        codes = [code for code in _TAG_TYPES if code in page.tags]
        tags = tuple((code, _tag_value(page.tags[code])) for code in codes)
        return cls(tags, wkt) if tags else None

    def extratags(self) -> list[tuple[int, str, int, Any, bool]]:
        """Return `extratags` for tifffile.imwrite, for an output of the input's size."""
        return [(code, _TAG_TYPES[code], len(value), value, True) for code, value in self.tags]

    def without_heights(self) -> "Georeference":
        """Return it without a height model's vertical system, scale and offset, for other maps."""
        if not self._has_heights:
            return self
        tags: dict[int, Any] = dict(self.tags)
        keys = [key for key in self._keys() if key[0] not in _VERTICAL_KEYS]
        tags[_KEY_DIRECTORY] = sum(keys, (*tags[_KEY_DIRECTORY][:3], len(keys)))
        if self.transform and _PIXEL_SCALE in tags and _TIE_POINTS in tags:
            column, row, _, x, y = tags[_TIE_POINTS][:5]
            tags[_TIE_POINTS] = column, row, 0.0, x, y, 0.0
            tags[_PIXEL_SCALE] = *tags[_PIXEL_SCALE][:2], 0.0
        return Georeference(tuple(tags.items()), self.wkt)

    @property
    def height_scaling(self) -> tuple[float, float]:
        """The scale and the offset that turn a height model's samples into heights."""
        scale, tie = self._numbers(_PIXEL_SCALE), self._numbers(_TIE_POINTS)
        if self._has_heights and len(scale) == 3 and scale[2] and len(tie) == 6:
            return scale[2], tie[5] - tie[2] * scale[2]
        return 1.0, 0.0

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
        """The EPSG code that the file names, if any. Other keys can override it."""
        code = self._key(_PROJECTED_KEY)
        # A custom projection names its geographic base too, which is not the image's system.
        if code is None and self._key(_MODEL_KEY) not in (_PROJECTED_MODEL, _USER_DEFINED):
            code = self._key(_GEOGRAPHIC_KEY)
        return code if code and code < _USER_DEFINED else None

    @property
    def certain_epsg(self) -> int | None:
        """The EPSG code, if nothing can override it. Otherwise only GDAL knows the system."""
        has_definition = self.wkt or any(key[0] in _DEFINING_KEYS for key in self._keys())
        if has_definition or self._key(_LENGTH_UNIT_KEY) not in (None, _METRE):
            return None
        return self.epsg

    @property
    def is_utm(self) -> bool:
        """Whether the coordinate system is certainly a UTM zone."""
        code = self.certain_epsg
        return any(code in zones for zones in _UTM_ZONES)

    @property
    def has_crs(self) -> bool:
        """Whether the file says anything about its coordinate system."""
        keys = (_MODEL_KEY, _GEOGRAPHIC_KEY, _PROJECTED_KEY, _LENGTH_UNIT_KEY)
        return bool(self.wkt or any(map(self._key, keys)))

    @property
    def has_control_points(self) -> bool:
        """Whether three or more control points locate the image, in place of a transform."""
        return self.transform is None and len(self._numbers(_TIE_POINTS)) >= 3 * 6

    @property
    def pixel_size(self) -> PixelSize | None:
        """The sides of a pixel on the map. Their unit is "map" if the tags do not tell it."""
        if self.transform is None:
            return None
        a, b, _, d, e, _ = self.transform
        unit = _METRE if self.is_utm else self._key(_LENGTH_UNIT_KEY)
        if self._key(_MODEL_KEY) == _GEOGRAPHIC_MODEL:
            unit = self._key(_ANGLE_UNIT_KEY) or (_GRAD if self.epsg in _IN_GRADS else _DEGREE)
        return pixel_size(math.hypot(a, d), math.hypot(b, e), _UNITS.get(unit or 0, "map"))

    def shares_crs(self, other: "Georeference") -> bool:
        """Tell whether two coordinate systems agree, as far as both files describe them."""
        pairs = (self.epsg, other.epsg), (self._key(_METHOD_KEY), other._key(_METHOD_KEY))
        return not any(ours and theirs and ours != theirs for ours, theirs in pairs)

    def coincides(self, other: "Georeference", height: int, width: int) -> bool:
        """Tell whether two images of this size cover the same ground, to half a pixel."""
        if not self.shares_crs(other):
            return False
        if self.has_control_points and other.has_control_points:
            return self._numbers(_TIE_POINTS) == other._numbers(_TIE_POINTS)
        if not (self.transform and other.transform and self.pixel_size):
            return True
        a, b, c, d, e, f = map(operator.sub, self.transform, other.transform)
        corners = [(x, y) for x in (0, width) for y in (0, height)]
        distance = max(math.hypot(a * x + b * y + c, d * x + e * y + f) for x, y in corners)
        return distance <= min(self.pixel_size.x, self.pixel_size.y) / 2

    def _stored_transform(self) -> Transform | None:
        """Return the transform as the tags give it, which may count from a pixel's centre."""
        scale, tie, matrix = map(self._numbers, (_PIXEL_SCALE, _TIE_POINTS, _MATRIX))
        if len(scale) >= 2 and scale[0] and scale[1] and len(tie) >= 6:
            column, row, _, x, y = tie[:5]
            a = scale[0]
            e = -abs(scale[1])  # GDAL takes a negative y scale for a mistake, and puts north up
            return a, 0.0, x - column * a, 0.0, e, y - row * e
        if len(matrix) == 16:
            return matrix[0], matrix[1], matrix[3], matrix[4], matrix[5], matrix[7]
        return None

    @property
    def _has_heights(self) -> bool:
        return any(key[0] in _VERTICAL_KEYS for key in self._keys())

    def _key(self, wanted: int) -> int | None:
        """Return a key's value, if the directory holds it and does not point to another tag."""
        for key, other_tag, _, value in self._keys():
            if key == wanted and not other_tag:
                return int(value)
        return None

    def _keys(self) -> list[tuple[float, ...]]:
        directory = self._numbers(_KEY_DIRECTORY)  # a header, then four numbers a key
        return [directory[start : start + 4] for start in range(4, len(directory) - 3, 4)]

    def _numbers(self, tag: int) -> tuple[float, ...]:
        return tuple(dict(self.tags).get(tag, ()))


def as_matrix(transform: Transform) -> np.ndarray:
    """Return a transform as the 3×3 matrix that maps (column, row, 1) to (X, Y, 1)."""
    return np.reshape([*transform, 0, 0, 1], (3, 3))


def _tag_value(tag: Any) -> tuple[float, ...] | bytes:
    if _TAG_TYPES[tag.code] != "s":
        return tuple(np.ravel(tag.value).tolist())
    # The raw bytes: keys point into this text, and tifffile would trim and decode it.
    file = tag.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(tag.count)
