"""The files that a VRT names. It could also name URLs and Python code, which are refused."""

import os
import re
from collections.abc import Iterator
from xml.etree import ElementTree

from msseg.errors import InputError
from msseg.sidecars.beside import sidecars, start_of

_SOURCES = ("sourcefilename", "sourcedataset")
_NOT_LOCAL = re.compile(r"^\s*[/\\]vsi|^\s*[\w+]+://", re.IGNORECASE)
# GDAL takes small text files for the addresses of web services and for lists of further files.
_PICTURE = re.compile(rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff|\0\0\0\x0cjP  |\xff\x4f")
_TEXT = re.compile(rb"<[?\w]{4,}[\s>:]|^\s*\{\s*\"|^SQLite format")
_DEEPEST = 16


def is_vrt(start: bytes) -> bool:
    return b"<VRTDataset" in start and not _PICTURE.match(start)


def named_files(path: str, depth: int = 0) -> list[str]:
    """Return the files that GDAL would open for this one, having checked that all are local."""
    if not is_vrt(start_of(path)):
        return []
    if depth > _DEEPEST:
        raise InputError("names itself, through its sources")
    found = []
    for source in dict.fromkeys(_sources(path)):
        beside = [source + ending for ending in (".ovr", ".OVR", ".msk", ".MSK")]
        for each in (source, *filter(os.path.isfile, beside)):
            start = start_of(each)
            if not (is_vrt(start) or _PICTURE.match(start)) and _TEXT.search(start):
                raise InputError(f"names {each}, which holds no pixels; only local files are read")
            found += [each, *sidecars(each), *named_files(each, depth + 1)]
    return list(dict.fromkeys(found))


def _sources(path: str) -> Iterator[str]:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"is damaged or cut short ({error}); build it again") from None
    for name, value, relative in _values(root):
        if name == "pixelfunctioncode" or (
            name == "pixelfunctionlanguage" and value.lower() != "c"
        ):
            raise InputError("holds code, which is not run; save its result as a GeoTIFF")
        if _NOT_LOCAL.search(value):
            raise InputError(
                f"names {value}; only plain local files are read, so fetch or unpack it"
            )
        place = os.path.join(os.path.dirname(os.path.realpath(path)), value) if relative else value
        if os.path.isfile(place):
            yield place
        elif name in _SOURCES:
            raise InputError(f"names {place}, which is missing or is not a plain local file")


def _values(element: ElementTree.Element, top: bool = True) -> Iterator[tuple[str, str, bool]]:
    """GDAL reads attributes and elements alike, in any case. Plain metadata opens nothing."""
    attributes = {name.lower(): value for name, value in element.attrib.items()}
    tag = element.tag.rpartition("}")[2].lower()
    if tag == "description" or (top and tag == "metadata" and not attributes.get("domain")):
        return
    relative = attributes.get("relativetovrt", "0").lower() not in ("0", "false", "no")
    yield tag, (element.text or "").strip(), relative
    yield from ((name, value, False) for name, value in attributes.items() if "}" not in name)
    for child in element:
        yield from _values(child, tag in ("vrtdataset", "vrtrasterband"))
