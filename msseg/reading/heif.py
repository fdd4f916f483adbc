"""What the container of AVIF and HEIC says of its main picture, and the decoders do not."""

import struct
from contextlib import suppress
from dataclasses import replace

from msseg.reading.boxes import boxes
from msseg.reading.raster import DamageError, Raster

_CODECS = (b"av1C", b"hvcC")


def grey_if_coded_so(raster: Raster, data: bytes) -> Raster:
    """The decoders give grey with alpha as RGBA."""
    found = _properties(data)
    av1, hevc = (found.get(codec) for codec in _CODECS)
    grey = av1[2] & 0x10 if av1 else hevc and not hevc[16] & 3
    samples = raster.samples
    if grey and (samples == samples[..., :1]).all():  # another frame may be in colour
        return replace(raster, samples=samples[..., :1])
    return raster


def cropped(raster: Raster, data: bytes) -> Raster:
    """Apply the clean aperture: a size, and an offset of the centre, each as a fraction."""
    if not (aperture := _properties(data).get(b"clap")):
        return raster
    numbers = struct.unpack(">8i", aperture)
    across, down, right, below = (a / b for a, b in zip(numbers[::2], numbers[1::2], strict=True))
    window = []
    for side, size, shift in zip(
        raster.samples.shape, (down, across), (below, right), strict=False
    ):
        start = int((side - size) / 2 + shift)
        if not 0 <= start < start + round(size) <= side:
            raise DamageError("its crop lies outside the picture")
        window.append(slice(start, start + round(size)))
    rows, columns = window
    alphas = tuple(alpha._replace(values=alpha.values[rows, columns]) for alpha in raster.alphas)
    return replace(raster, samples=raster.samples[rows, columns], alphas=alphas)


def _properties(data: bytes) -> dict[bytes, memoryview]:
    """Return the main picture's boxes by kind. A grid has its first tile's codec."""
    with suppress(StopIteration, KeyError):  # a sequence need have no main picture
        meta = dict(boxes(next(body for kind, body in boxes(data) if kind == b"meta")[4:]))
        properties = dict(boxes(meta[b"iprp"]))
        listed, links = list(boxes(properties[b"ipco"])), properties[b"ipma"]
        found = {kind: body for kind, body in reversed(listed) if kind in _CODECS}
        name_size, link_size, at = 4 if links[0] else 2, 1 + (links[3] & 1), 8
        while at < len(links):
            start = at + name_size + 1
            item, at = links[at : start - 1], start + links[start - 1] * link_size
            if int.from_bytes(item) == int.from_bytes(meta[b"pitm"][4:]):
                for link in range(start, at, link_size):
                    # The top bit says "essential", and 0 stands for none.
                    number = int.from_bytes(links[link : link + link_size]) % (256**link_size // 2)
                    found |= listed[number - 1 : number]
        return found
    return {}
