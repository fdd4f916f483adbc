"""The files that GIS programs keep beside a picture."""

import contextlib
import os
import re
from collections.abc import Iterable

ENVI_SUFFIXES = (".img", ".dat", ".bil", ".bip", ".bsq", ".raw", ".bin", ".envi")

# Most .aux.xml files hold only statistics.
_TELLING = re.compile(
    rb"<(GeoTransform|SRS|GCPList|NoDataValue|Description|GeodataXform|Scale|Offset)", re.I
)
_LONGEST_NOTES = 1 << 24


def mask_beside(path: str) -> str | None:
    return _first(path, [".msk"])


def notes_beside(path: str) -> str | None:
    """Return GDAL's .aux.xml, if it says something of the picture's place, bands or no-data."""
    found = _first(path, [".aux.xml"])
    return found if found and _TELLING.search(start_of(found, _LONGEST_NOTES)) else None


def has_no_data_beside(path: str) -> bool:
    notes = notes_beside(path)
    return bool(notes) and b"<NoDataValue" in start_of(str(notes), _LONGEST_NOTES)


def world_file(path: str) -> str | None:
    """Return a file that places the picture, such as a.pgw, a.pngw, a.wld or a.tab for a.png."""
    stem, suffix = os.path.splitext(path)
    own = [f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w"] if len(suffix) > 2 else []
    return _first(stem, [*own, *[".jpw"] * suffix.lower().startswith(".jp"), ".wld", ".tab"])


def camera_model(path: str) -> str | None:
    """Return a satellite's RPCs."""
    return _first(os.path.splitext(path)[0], [".rpb", "_rpc.txt"])


def has_raw_header(path: str) -> bool:
    """Tell whether a header of any kind describes this file's samples."""
    return _header(path) not in (None, path)


def _header(path: str) -> str | None:
    return _first(path, [".hdr"]) or _first(os.path.splitext(path)[0], [".hdr"])


def envi_header(path: str) -> str | None:
    found = _header(path)
    return found if found and start_of(found).startswith(b"ENVI") else None


def envi_data(path: str) -> str | None:
    """Return the file of samples, given that file or its header."""
    stem, suffix = os.path.splitext(path)
    if not envi_header(path):
        return None
    return _first(stem, ["", *ENVI_SUFFIXES]) if suffix.lower() == ".hdr" else path


def sidecars(path: str) -> list[str]:
    """Return all that can change what is read from a file."""
    finders = mask_beside, notes_beside, world_file, camera_model, envi_header, envi_data
    found = [find(path) for find in finders]
    if path.lower().endswith(".shp"):
        found += [_first(path[:-4], [ending]) for ending in (".shx", ".dbf", ".prj")]
    return [each for each in found if each and each != path]


def start_of(path: str, length: int = 1024) -> bytes:
    if os.path.isfile(path):  # opening a pipe could wait for ever
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return file.read(length)
    return b""


def _first(stem: str, endings: Iterable[str]) -> str | None:
    names = (stem + case(ending) for ending in endings for case in (str.lower, str.upper))
    return next(filter(os.path.isfile, names), None)
