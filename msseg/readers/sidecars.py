"""The files that GIS programs keep beside an image."""

import contextlib
import mmap
import os
import re
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree

from msseg.errors import InputError

ENVI_SUFFIXES = (".img", ".dat", ".bil", ".bip", ".bsq", ".raw", ".bin", ".envi")

# Most .aux.xml files hold only statistics.
_TELLING = re.compile(
    rb"<(GeoTransform|SRS|GCPList|NoDataValue|Description|GeodataXform|Scale|Offset)", re.I
)
_LONGEST_NOTES = 1 << 24


def mask_beside(path: str) -> str | None:
    return _first(path, [".msk"])


def notes_beside(path: str) -> str | None:
    """Return GDAL's .aux.xml, if it says something of the image's place, bands or no-data."""
    found = _first(path, [".aux.xml"])
    return found if found and _TELLING.search(start_of(found, _LONGEST_NOTES)) else None


def has_no_data_beside(path: str) -> bool:
    notes = notes_beside(path)
    return bool(notes) and b"<NoDataValue" in start_of(str(notes), _LONGEST_NOTES)


def world_file(path: str) -> str | None:
    """Return a file that places the image, such as a.pgw, a.pngw, a.wld or a.tab for a.png."""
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


# The files that a VRT names. It could also name URLs and Python code, which are refused.

_SOURCES = ("sourcefilename", "sourcedataset")
_NOT_LOCAL = re.compile(r"^\s*[/\\]vsi|^\s*[\w+]+://", re.IGNORECASE)
# GDAL takes small text files for the addresses of web services and for lists of further files.
_IMAGE = re.compile(rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff|\0\0\0\x0cjP  |\xff\x4f")
_TAG = re.compile(rb"<([?\w]{4,})[\s>:]")
_OTHER_TEXT = re.compile(rb"\s*\{\s*\"|SQLite format")
_DEEPEST = 16


def is_vrt(start: bytes) -> bool:
    return b"<VRTDataset" in start and not _IMAGE.match(start)


def named_files(path: str, depth: int = 0) -> list[str]:
    """Return the files that GDAL would open for this one, having checked that all are local."""
    if not is_vrt(start_of(path)):
        return []
    if depth > _DEEPEST:
        raise InputError("names itself, through its sources")
    found = []
    for source, is_raw in dict.fromkeys(_sources(path)):
        if is_raw:  # no driver looks at it
            found.append(source)
            continue
        beside = [source + ending for ending in (".ovr", ".OVR", ".msk", ".MSK")]
        for each in (source, *filter(os.path.isfile, beside)):
            if _is_text(each):
                raise InputError(f"names {each}, which holds no pixels; only local files are read")
            found += [each, *sidecars(each), *named_files(each, depth + 1)]
    return list(dict.fromkeys(found))


def raw_lengths(paths: Iterable[str]) -> Iterator[tuple[str, int]]:
    """Yield the file of each raw band in these VRTs, and the bytes that it must have."""
    for path in (each for each in paths if is_vrt(start_of(each))):
        root = _parsed(path)
        width, height = (int(_attributes(root).get(f"raster{axis}size", 1)) for axis in "xy")
        for band in filter(_is_raw_band, root.iter()):
            values = {name: (value, relative) for name, value, relative, _ in _values(band)}
            kind = values.get("datatype", ("Byte",))[0]
            size = int(re.sub(r"\D", "", kind) or 8) // 8
            start = int(values.get("imageoffset", (0,))[0])
            across = int(values.get("pixeloffset", (size,))[0])
            down = int(values.get("lineoffset", (across * width,))[0])
            last = start + max(across * (width - 1), 0) + max(down * (height - 1), 0)
            if "sourcefilename" in values:
                yield _place(path, *values["sourcefilename"]), last + size


def _is_text(path: str) -> bool:
    start = start_of(path)
    if is_vrt(start) or _IMAGE.match(start):
        return False
    tags = _TAG.findall(start)
    if tags and has_raw_header(path):  # samples can spell a tag, but hardly close it as well
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            ends = (rb"<\s*/\s*%b|<%b[^<>]*=[^<>]*/>" % ((re.escape(tag),) * 2) for tag in tags)
            tags = [end for end in ends if re.search(end, data, re.IGNORECASE)]
    return bool(tags or _OTHER_TEXT.match(start))


def _parsed(path: str) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"is damaged or cut short ({error}); build it again") from None


def _sources(path: str) -> Iterator[tuple[str, bool]]:
    """Yield each file, and whether it holds a raw band."""
    for name, value, relative, in_raw_band in _values(_parsed(path)):
        if name == "pixelfunctioncode" or (
            name == "pixelfunctionlanguage" and value.lower() != "c"
        ):
            raise InputError("holds code, which is not run; save its result as a GeoTIFF")
        if _NOT_LOCAL.search(value):
            raise InputError(
                f"names {value}; only plain local files are read, so fetch or unpack it"
            )
        if os.path.isfile(place := _place(path, value, relative)):
            yield place, in_raw_band
        elif name in _SOURCES:
            raise InputError(f"names {place}, which is missing or is not a plain local file")


def _place(path: str, value: str, relative: bool) -> str:
    return os.path.join(os.path.dirname(os.path.realpath(path)), value) if relative else value


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.lower(): value for name, value in element.attrib.items()}


def _is_raw_band(element: ElementTree.Element) -> bool:
    is_band = element.tag.lower() == "vrtrasterband"
    return is_band and _attributes(element).get("subclass", "").lower() == "vrtrawrasterband"


def _values(
    element: ElementTree.Element, top: bool = True, in_raw_band: bool = False
) -> Iterator[tuple[str, str, bool, bool]]:
    """GDAL reads attributes and elements alike, in any case. Plain metadata opens nothing."""
    attributes, tag = _attributes(element), element.tag.rpartition("}")[2].lower()
    if tag == "description" or (top and tag == "metadata" and not attributes.get("domain")):
        return
    is_raw = in_raw_band and tag == "sourcefilename"  # which alone is relative unless it says no
    relative = attributes.get("relativetovrt", str(is_raw)).lower() not in ("0", "false", "no")
    yield tag, (element.text or "").strip(), relative, is_raw
    yield from (
        (name, value, False, False) for name, value in attributes.items() if "}" not in name
    )
    for child in element:
        yield from _values(child, tag in ("vrtdataset", "vrtrasterband"), _is_raw_band(element))
