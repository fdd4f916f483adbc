"""A result's state: what its visible files do not hold, such as the modes and the hierarchy.

It is a deflated `.npz` archive in a private tag of NAME.bandwidths.tif, so that a result can be
loaded whole from its own files. In a tiled result it holds only the first pixel, and each tile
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
from msseg.labels.segmentation import ModeMap, Segmentation
from msseg.labels.tiled import map_as_arrays, map_from_arrays
from msseg.method.selection import Domain
from msseg.runtime.indexing import narrowed
from msseg.runtime.tile_store import load_archive

STATE_TAG = 65_001


class State(NamedTuple):
    """The parts of a `Segmentation` that come from the tag."""

    domains: list[Domain]
    modemap: ModeMap
    display: Display
    region_sums: np.ndarray | None
    hierarchy: Hierarchy | None
    grown: np.ndarray | None


def encode_state(result: Segmentation) -> bytes:
    """Return the content of the tag."""
    arrays: dict[str, Any] = map_as_arrays(result.modemap)
    arrays["clusters"] = result.modemap.clusters
    for number, domain in enumerate(result.plan.domains):
        arrays[f"features_{number}"] = domain.features
        arrays[f"scales_{number}"] = domain.scales
    arrays["display_ranges"] = result.display.norm.ranges
    arrays["display_soft"] = result.display.norm.soft
    arrays["display_mix"] = result.display.mix
    if result.region_sums is not None:
        arrays["region_sums"] = result.region_sums
    if result.grown is not None:
        arrays["grown"] = narrowed(result.grown, result.count + 1)
    if result.hierarchy is not None:
        arrays |= result.hierarchy._asdict()
        arrays["leaves"] = narrowed(result.hierarchy.leaves, len(result.hierarchy.sums))
    return pack(arrays)


def decode_state(data: bytes, range_norm: Normalization) -> State:
    """Undo `encode_state`. Format 1 kept no display, and is shown on its `range_norm`."""
    arrays = unpack(data)
    for name in arrays.keys() & {"rows", "leaves"}:
        arrays[name] = arrays[name].astype(np.int32)
    domains = [
        Domain(arrays[f"features_{number}"].tolist(), arrays[f"scales_{number}"])
        for number in range(sum(name.startswith("scales_") for name in arrays))
    ]
    bands = len(range_norm.ranges)
    display = Display(range_norm, first_three(bands))
    if "display_mix" in arrays:
        ranges, soft = arrays["display_ranges"].tolist(), bool(arrays["display_soft"])
        display = Display(Normalization.of(ranges, bands, soft), arrays["display_mix"])
    hierarchy = None
    if "leaves" in arrays:
        hierarchy = Hierarchy(*(arrays[name] for name in Hierarchy._fields))
    modemap = map_from_arrays(arrays)._replace(clusters=arrays["clusters"])
    return State(
        domains, modemap, display, arrays.get("region_sums"), hierarchy, arrays.get("grown")
    )


def pack(arrays: Mapping[str, Any]) -> bytes:
    """Return named arrays as one deflated archive."""
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return bytes(imagecodecs.deflate_encode(archive.getvalue(), level=1))


def unpack(data: bytes) -> dict[str, np.ndarray]:
    """Undo `pack`."""
    return load_archive(io.BytesIO(zlib.decompress(data)))
