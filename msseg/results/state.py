"""What the visible files do not hold: modes, domains, the display, colours and the hierarchy.

It is a deflated `.npz` archive in a private tag of NAME.bandwidths.tif, so that a result can be
loaded whole from its five files. In a tiled result it holds only the first pixel, and each tile
has a like archive in a ZIP at the end of the file.
"""

import io
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from msseg.image.display import Display, first_three
from msseg.image.normalization import Normalization
from msseg.labels.hierarchy import Hierarchy
from msseg.labels.segmentation import ModeMap, Segmentation, map_as_arrays, map_from_arrays
from msseg.method.selection import Domain
from msseg.runtime.indexing import narrowed
from msseg.runtime.tile_store import load_archive

STATE_TAG = 65_001


class State(NamedTuple):
    domains: list[Domain]
    modemap: ModeMap
    display: Display
    region_sums: np.ndarray | None
    hierarchy: Hierarchy | None


def encode_state(found: Segmentation) -> bytes:
    arrays: dict[str, Any] = map_as_arrays(found.modemap) | {"clusters": found.modemap.clusters}
    for number, domain in enumerate(found.plan.domains):
        arrays[f"features_{number}"], arrays[f"scales_{number}"] = domain
    (arrays["display_ranges"], arrays["display_soft"]), arrays["display_mix"] = found.display
    if found.region_sums is not None:
        arrays["region_sums"] = found.region_sums
    if found.hierarchy is not None:
        arrays |= found.hierarchy._asdict()
        arrays["leaves"] = narrowed(found.hierarchy.leaves, len(found.hierarchy.sums))
    return pack(arrays)


def pack(arrays: Mapping[str, Any]) -> bytes:
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return bytes(imagecodecs.deflate_encode(archive.getvalue(), level=1))


def unpack(data: bytes) -> dict[str, np.ndarray]:
    return load_archive(io.BytesIO(zlib.decompress(data)))


def decode_state(data: bytes, range_norm: Normalization) -> State:
    arrays = unpack(data)
    for name in arrays.keys() & {"rows", "leaves"}:
        arrays[name] = arrays[name].astype(np.int32)
    count = sum(name.startswith("scales_") for name in arrays)
    bands = len(range_norm.ranges)
    display = Display(range_norm, first_three(bands))  # as every result of format 1 is shown
    if "display_mix" in arrays:
        norm = Normalization.of(
            arrays["display_ranges"].tolist(), bands, bool(arrays["display_soft"])
        )
        display = Display(norm, arrays["display_mix"])
    return State(
        [Domain(arrays[f"features_{n}"].tolist(), arrays[f"scales_{n}"]) for n in range(count)],
        map_from_arrays(arrays)._replace(clusters=arrays["clusters"]),
        display,
        arrays.get("region_sums"),
        Hierarchy(*(arrays[name] for name in Hierarchy._fields)) if "leaves" in arrays else None,
    )
