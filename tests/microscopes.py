"""Write small files in the microscopes' formats."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import zarr

VALUES = np.random.default_rng(0).integers(0, 4096, (2, 3, 2, 20, 30), np.uint16)  # t z c y x
COLOUR = np.random.default_rng(1).integers(0, 256, (20, 30, 3), np.uint8)
NAMES, VOXEL = ["DAPI", "GFP"], {"x": 0.25, "y": 0.5, "unit": "um", "z": 2.0}


def _low_bytes_first(tile):
    if tile.itemsize == 1:
        return b"\1" + imagecodecs.zstd_encode(tile.tobytes())
    halves = [(tile % 256).astype("u1"), (tile // 256).astype("u1")]
    return b"\3\1\1" + imagecodecs.zstd_encode(np.array(halves).tobytes())


CZI_COMPRESSIONS = {
    0: np.ndarray.tobytes,
    1: lambda tile: imagecodecs.jpeg8_encode(tile, lossless=True),
    2: lambda tile: imagecodecs.lzw_encode(tile.tobytes()),
    4: lambda tile: imagecodecs.jpegxr_encode(tile[..., ::-1].copy() if tile.ndim == 3 else tile),
    5: lambda tile: imagecodecs.zstd_encode(tile.tobytes()),
    6: _low_bytes_first,
}


def write_czi(path, blocks=None, compression=6):
    """A block is a tile and its start by axis, the slowest first. "zoom" makes it a pyramid's."""
    blocks = blocks or [
        (VALUES[t, z, c, :, x : x + 15], {"T": t, "Z": z, "C": c, "M": m, "Y": 40, "X": x - 7})
        for t, z, c in np.ndindex(VALUES.shape[:3])
        for m, x in enumerate((0, 15))
    ]

    def segment(name, data):
        size = -(-len(data) // 32) * 32
        return struct.pack("<16sqq", name, size, len(data)) + data.ljust(size, b"\0")

    body, directory = b"", struct.pack("<i124x", len(blocks))
    for tile, given in blocks:
        start = {axis: n for axis, n in given.items() if axis not in ("Y", "X", "zoom")}
        start |= {axis: given.get(axis, 0) for axis in "YX"}
        kind = {"B": 0, "H": 1, "f": 2}[tile.dtype.char] + 3 * (tile.ndim == 3)
        entry = struct.pack("<2siqii6xi", b"DV", kind, 544 + len(body), 0, compression, len(start))
        for axis in reversed(start):
            stored = dict(zip("YX", tile.shape, strict=False)).get(axis, 1)
            side = stored * given.get("zoom", 1) if axis in "YX" else 1
            entry += struct.pack("<4siifi", axis.encode(), start[axis], side, 0, stored)
        encode = CZI_COMPRESSIONS.get(compression, np.ndarray.tobytes)
        data = encode(np.ascontiguousarray(tile[..., ::-1] if tile.ndim == 3 else tile))
        head = struct.pack("<iiq", 4, 0, len(data)) + entry
        body += segment(b"ZISRAWSUBBLOCK", head.ljust(256, b"\0") + b"<a/>" + data)
        directory += entry
    channels = "".join(
        f'<Channel Name="{name}"><Color>#FF00FF00</Color></Channel>' for name in NAMES
    )
    sides = "".join(
        f'<Distance Id="{axis}"><Value>{VOXEL[axis.lower()]}e-6</Value></Distance>'
        for axis in "XYZ"
    )
    times = "<T><Positions><Interval><Increment>2.5</Increment></Interval></Positions></T>"
    text = (
        f"<ImageDocument><Metadata><Information><Image><Dimensions><Channels>{channels}</Channels>"
        f"{times}</Dimensions></Image></Information><Scaling><Items>{sides}</Items></Scaling></Metadata>"
        "</ImageDocument>"
    ).encode()
    notes = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(text)) + text)
    head = struct.pack("<i48xqq444x", 1, 544 + len(body) + len(notes), 544 + len(body))
    content = segment(b"ZISRAWFILE", head) + body + notes + segment(b"ZISRAWDIRECTORY", directory)
    Path(path).write_bytes(content)


def write_zarr(path, values=VALUES, axes="tzcyx", version=3, group="", **options):
    """The `values` can be a mere shape."""
    root = zarr.open_group(path, mode="a", zarr_format=version, path=group)
    options.setdefault("chunks", tuple(16 if axis in "yx" else 1 for axis in axes))
    options |= {"shape": values, "dtype": "u1"} if isinstance(values, tuple) else {"data": values}
    root.create_array("0", **options)
    known = {
        "t": {"type": "time", "unit": "minute"},
        "c": {"type": "channel"},
        "z": {"unit": "nanometer"},
    }
    listed = [{"name": axis, **known.get(axis, {"unit": "micrometer"})} for axis in axes]
    scale = [{"type": "scale", "scale": [(VOXEL | {"z": 2000}).get(axis, 1) for axis in axes]}]
    notes = {
        "multiscales": [
            {"axes": listed, "datasets": [{"path": "0", "coordinateTransformations": scale}]}
        ],
        "omero": {"channels": [{"label": name, "color": "00FF00"} for name in NAMES]},
    }
    root.attrs.update({"ome": notes} if version == 3 else notes)
    return root


def write_lif(path, images=((VALUES, "tzcyx"),), unit="m", padding=0, version=2):
    """An image is its values and their axes: "s" is blue, green and red, and "m" the tiles."""
    elements, blocks = "", b""
    for k, (values, axes) in enumerate(images):
        rows = values.reshape(*values.shape[: axes.index("x")], -1)
        rows = np.ascontiguousarray(np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, padding)]))
        steps = [*rows.strides[:-1], *values.copy().strides[rows.ndim - 1 :]]
        dimensions, channels = "", [("Gray", 0, 0)]
        for axis, count, step in zip(axes, values.shape, steps, strict=True):
            if axis == "c":
                channels = [(name, 0, n * step) for n, name in enumerate(NAMES)]
            elif axis == "s":
                channels = [("Gray", 3 - n, n * step) for n in range(3)]
            else:
                scale = 1e-6 if unit == "m" and axis != "t" else 1
                length = (count - 1) * VOXEL.get(axis, 0.01) * scale
                dimensions += (
                    f'<DimensionDescription DimID="{" xyztw    m".index(axis)}" Origin="5e-7"'
                    f' NumberOfElements="{count}" Unit="{"s" if axis == "t" else unit}"'
                    f' Length="{length}" BytesInc="{step}" BitInc="0"/>'
                )
        described = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{tag}" LUTName="{name}" Min="0" Max="1"'
            f' Resolution="{8 * values.itemsize}" IsLUTInverted="0" BytesInc="{start}" BitInc="0"'
            ' NameOfMeasuredQuantity="" Unit=""/>'
            for name, tag, start in channels
        )
        elements += (
            f'<Element Name="a"><Data><Image><ImageDescription><Channels>{described}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{rows.nbytes}" MemoryBlockID="{k}"/></Element>'
        )
        layout = "<IIBQBI" if version == 2 else "<IIBIBI"
        blocks += struct.pack(layout, 0x70, 16, 0x2A, rows.nbytes, 0x2A, len(str(k)))
        blocks += str(k).encode("utf-16-le") + rows.tobytes()
    text = (
        f'<LMSDataContainerHeader Version="{version}"><Element Name="set"><Children>{elements}'
        "</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    Path(path).write_bytes(head + text.encode("utf-16-le") + blocks)


def nd2_entry(name, value):
    """Return one entry of ND2's metadata: its type, its name and its value. A dict nests."""
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(nd2_entry(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), len(head) + 12 + len(body))
        return head + sizes + body + bytes(8 * len(value))
    if isinstance(value, str):
        return head + f"{value}\0".encode("utf-16-le")
    return head + struct.pack({1: "<?", 3: "<I", 6: "<d"}[kind], value)


def write_nd2(path, values=VALUES, axes="tz", recorded=None, names=NAMES, picture=None):
    """Lay out the chunks of version 3. Its pixels are square, and its channels have no probe."""
    *counts, components, height, width = values.shape
    frames = values.reshape(-1, components, height, width)
    recorded = recorded or range(len(frames))
    attributes = {"uiWidth": width, "uiHeight": height, "uiComp": components}
    attributes |= {"uiWidthBytes": 2 * components * width, "uiSequenceCount": len(recorded)}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 12}
    planes = {f"a{k}": {"sDescription": name, "uiColor": 0xFF00} for k, name in enumerate(names)}
    picture = {"bCalibrated": True, "dCalibration": VOXEL["x"], **(picture or {})}
    picture["sPicturePlanes"] = {"uiCount": len(names), "sPlaneNew": planes}
    loops = {}
    for axis, count in zip(axes[::-1], counts[::-1], strict=True):
        options = {"uiCount": count, "dZStep": VOXEL["z"], "dStart": 0.0, "dPeriod": 1.0}
        options |= {"dDuration": 2.0, "Points": {f"i{k}": {"dPosX": 0.0} for k in range(count)}}
        inner = {"ppNextLevelEx": {"": loops}} if loops else {}
        loops = {"eType": " tp z".index(axis), "uLoopPars": options, **inner}
    chunks = {
        b"ImageAttributesLV!": nd2_entry("SLxImageAttributes", attributes),
        b"ImageMetadataSeqLV|0!": nd2_entry("SLxPictureMetadata", picture),
    }
    if loops:
        chunks[b"ImageMetadataLV!"] = nd2_entry("SLxExperiment", loops)
    for n in recorded:
        chunks[b"ImageDataSeq|%d!" % n] = bytes(8) + np.moveaxis(frames[n], 0, 2).tobytes()

    def chunk(name, data, name_size=4072):
        head = struct.pack("<IIQ", 0x0ABECEDA, name_size, len(data))
        return head + name.ljust(name_size, b"\0") + data

    content = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
    index = b""
    for name, data in chunks.items():
        index += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    Path(path).write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index))
