"""Find the other files that belong to an image: those beside it, and those that a VRT names.

A VRT could also name URLs and Python code, which are refused before GDAL sees it.
"""

import contextlib
import mmap
import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from msseg.errors import InputError

ENVI_SUFFIXES = (".img", ".dat", ".bil", ".bip", ".bsq", ".raw", ".bin", ".envi")

# The elements of an .aux.xml that change what is read. Most such files hold only statistics.
_AUX_XML_ELEMENTS = re.compile(
    rb"<(GeoTransform|SRS|GCPList|NoDataValue|Description|GeodataXform|Scale|Offset)", re.I
)
_MAX_AUX_XML_BYTES = 1 << 24

_MAX_VRT_DEPTH = 16  # of VRTs within VRTs
_SOURCE_FIELDS = ("sourcefilename", "sourcedataset")  # those of a VRT that must name a file
_NOT_LOCAL = re.compile(r"^\s*[/\\]vsi|^\s*[\w+]+://", re.IGNORECASE)
# The first bytes of TIFF, PNG, JPEG and JPEG 2000.
_IMAGE_SIGNATURE = re.compile(rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff|\0\0\0\x0cjP  |\xff\x4f")
_XML_TAG = re.compile(rb"<([?\w]{4,})[\s>:]")
_JSON_OR_SQLITE = re.compile(rb"\s*\{\s*\"|SQLite format")


class _Field(NamedTuple):
    """An element or an attribute of a VRT. GDAL reads the two alike, in any case."""

    name: str  # in lower case
    value: str
    is_relative: bool = False  # to the VRT's folder, if the value is a path
    is_raw_source: bool = False  # it names a file of bare samples

    def path(self, vrt: str) -> str:
        """Return the value as the path that GDAL would open."""
        if self.is_relative:
            return os.path.join(os.path.dirname(os.path.realpath(vrt)), self.value)
        return self.value


def sidecars(path: str) -> list[str]:
    """Return all the files beside a file that can change what is read from it."""
    finders = mask_beside, aux_xml, world_file, rpc_file, envi_header, envi_data
    files = [find(path) for find in finders]
    # A GeoPackage's latest edits, while a GIS holds it open. SQLite follows a link to the file.
    if first_bytes(log := f"{os.path.realpath(path)}-wal"):
        files.append(log)
    stem, suffix = os.path.splitext(path)
    if suffix.lower() == ".shp":
        files += [_first_existing(stem, [ending]) for ending in (".shx", ".dbf", ".prj")]
    return [file for file in files if file and file != path]


def mask_beside(path: str) -> str | None:
    """Return GDAL's mask file, if there is one."""
    return _first_existing(path, [".msk"])


def aux_xml(path: str) -> str | None:
    """Return GDAL's .aux.xml, if it gives a georeference, band metadata or no-data."""
    aux = _first_existing(path, [".aux.xml"])
    return aux if aux and _AUX_XML_ELEMENTS.search(first_bytes(aux, _MAX_AUX_XML_BYTES)) else None


def has_no_data_beside(path: str) -> bool:
    """Tell whether GDAL's .aux.xml sets a no-data value."""
    aux = aux_xml(path)
    return aux is not None and b"<NoDataValue" in first_bytes(aux, _MAX_AUX_XML_BYTES)


def world_file(path: str) -> str | None:
    """Return a file that places the image, such as a.pgw, a.pngw, a.wld or a.tab for a.png."""
    stem, suffix = os.path.splitext(path)
    endings = [f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w"] if len(suffix) > 2 else []
    if suffix.lower().startswith(".jp"):
        endings.append(".jpw")
    return _first_existing(stem, [*endings, ".wld", ".tab"])


def rpc_file(path: str) -> str | None:
    """Return the file with a satellite's camera model (RPCs), if there is one."""
    return _first_existing(os.path.splitext(path)[0], [".rpb", "_rpc.txt"])


def has_raw_header(path: str) -> bool:
    """Tell whether a .hdr file of any kind describes this file's samples."""
    return _hdr_file(path) not in (None, path)


def envi_header(path: str) -> str | None:
    """Return an ENVI image's header, given that header or the file of samples."""
    header = _hdr_file(path)
    return header if header and first_bytes(header).startswith(b"ENVI") else None


def envi_data(path: str) -> str | None:
    """Return an ENVI image's file of samples, given that file or the header."""
    if not envi_header(path):
        return None
    stem, suffix = os.path.splitext(path)
    return _first_existing(stem, ["", *ENVI_SUFFIXES]) if suffix.lower() == ".hdr" else path


def first_bytes(path: str, length: int = 1024) -> bytes:
    """Return the start of a regular file, or nothing if it cannot be read."""
    if os.path.isfile(path):  # opening a pipe could wait for ever
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return file.read(length)
    return b""


def is_vrt(start: bytes) -> bool:
    """Tell from its first bytes whether a file is a VRT."""
    return b"<VRTDataset" in start and not _IMAGE_SIGNATURE.match(start)


def named_files(path: str, depth: int = 0) -> list[str]:
    """Return the files that GDAL would open for a VRT, having checked that all are local images."""
    if not is_vrt(first_bytes(path)):
        return []
    if depth > _MAX_VRT_DEPTH:
        raise InputError("names itself, through its sources")
    files = []
    for source, is_raw in dict.fromkeys(_vrt_sources(path)):
        if is_raw:  # no driver looks at it
            files.append(source)
            continue
        beside = [source + ending for ending in (".ovr", ".OVR", ".msk", ".MSK")]
        for file in (source, *filter(os.path.isfile, beside)):
            if _may_name_others(file):
                raise InputError(f"names {file}, which holds no pixels; only local files are read")
            files += [file, *sidecars(file), *named_files(file, depth + 1)]
    return list(dict.fromkeys(files))


def raw_band_lengths(paths: Iterable[str]) -> Iterator[tuple[str, int]]:
    """Yield the file of each raw band in the VRTs among these files, and the bytes it must have."""
    for path in paths:
        if not is_vrt(first_bytes(path)):
            continue
        root = _parse_vrt(path)
        width, height = (int(_attributes(root).get(f"raster{axis}size", 1)) for axis in "xy")
        for band in filter(_is_raw_band, root.iter()):
            fields = {field.name: field for field in _fields(band)}
            values = {name: field.value for name, field in fields.items()}
            sample_bytes = int(re.sub(r"\D", "", values.get("datatype", "Byte")) or 8) // 8
            first = int(values.get("imageoffset", 0))
            column_stride = int(values.get("pixeloffset", sample_bytes))
            row_stride = int(values.get("lineoffset", column_stride * width))
            last = first + max(column_stride * (width - 1), 0) + max(row_stride * (height - 1), 0)
            if "sourcefilename" in fields:
                yield fields["sourcefilename"].path(path), last + sample_bytes


def _first_existing(stem: str, endings: Iterable[str]) -> str | None:
    """Return the first file that has this stem and one of the endings, in lower or upper case."""
    names = (stem + case(ending) for ending in endings for case in (str.lower, str.upper))
    return next(filter(os.path.isfile, names), None)


def _hdr_file(path: str) -> str | None:
    return _first_existing(path, [".hdr"]) or _first_existing(os.path.splitext(path)[0], [".hdr"])


def _may_name_others(path: str) -> bool:
    """Tell whether GDAL could take a file that is no VRT for a web service or a list of files."""
    start = first_bytes(path)
    if is_vrt(start) or _IMAGE_SIGNATURE.match(start):
        return False
    if _JSON_OR_SQLITE.match(start):
        return True
    tags = _XML_TAG.findall(start)
    if not (tags and has_raw_header(path)):
        return bool(tags)
    # Raw samples can spell a tag by chance, but hardly close it as well.
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        closings = (rb"<\s*/\s*%b|<%b[^<>]*=[^<>]*/>" % (tag, tag) for tag in map(re.escape, tags))
        return any(re.search(closing, data, re.IGNORECASE) for closing in closings)


def _parse_vrt(path: str) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"is damaged or cut short ({error}); build it again") from None


def _vrt_sources(vrt: str) -> Iterator[tuple[str, bool]]:
    """Yield each file that a VRT names, and whether it holds a raw band. Refuse code and URLs."""
    for field in _fields(_parse_vrt(vrt)):
        is_scripted = field.name == "pixelfunctionlanguage" and field.value.lower() != "c"
        if is_scripted or field.name == "pixelfunctioncode":
            raise InputError("holds code, which is not run; save its result as a GeoTIFF")
        if _NOT_LOCAL.search(field.value):
            raise InputError(
                f"names {field.value}; only plain local files are read, so fetch or unpack it"
            )
        path = field.path(vrt)
        if os.path.isfile(path):
            yield path, field.is_raw_source
        elif field.name in _SOURCE_FIELDS:
            raise InputError(f"names {path}, which is missing or is not a plain local file")


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.lower(): value for name, value in element.attrib.items()}


def _is_raw_band(element: ElementTree.Element) -> bool:
    is_band = element.tag.lower() == "vrtrasterband"
    return is_band and _attributes(element).get("subclass", "").lower() == "vrtrawrasterband"


def _fields(
    element: ElementTree.Element, in_dataset_or_band: bool = True, in_raw_band: bool = False
) -> Iterator[_Field]:
    """Yield an element and all within it, except descriptions and metadata that open nothing."""
    attributes = _attributes(element)
    tag = element.tag.rpartition("}")[2].lower()  # without its namespace
    is_plain_metadata = in_dataset_or_band and tag == "metadata" and not attributes.get("domain")
    if tag == "description" or is_plain_metadata:
        return
    is_raw_source = in_raw_band and tag == "sourcefilename"
    is_relative = is_raw_source  # only a raw band's file is relative by default
    if "relativetovrt" in attributes:
        is_relative = attributes["relativetovrt"].lower() not in ("0", "false", "no")
    yield _Field(tag, (element.text or "").strip(), is_relative, is_raw_source)
    yield from (_Field(name, value) for name, value in attributes.items() if "}" not in name)
    for child in element:
        yield from _fields(child, tag in ("vrtdataset", "vrtrasterband"), _is_raw_band(element))
