"""What the visible files do not hold: modes, domains, region colours and the hierarchy.

It is a deflated `.npz` archive in a private tag of NAME.bandwidths.tif, so that a result can be
loaded whole from its five files.
"""

import io
import zlib

import imagecodecs
import numpy as np

from msseg.method.selection import Domain
from msseg.pipeline.modemap import ModeMap
from msseg.pipeline.segmentation import Segmentation
from msseg.regions.hierarchy import Hierarchy

STATE_TAG = 65_001


def encode_state(found: Segmentation) -> bytes:
    arrays = found.modemap._asdict()
    arrays["rows"] = _narrowed(found.modemap.rows, len(found.modemap.modes))
    for number, domain in enumerate(found.plan.domains):
        arrays[f"features_{number}"], arrays[f"scales_{number}"] = domain
    if found.region_sums is not None:
        arrays["region_sums"] = found.region_sums
    if found.hierarchy is not None:
        arrays |= found.hierarchy._asdict()
        arrays["leaves"] = _narrowed(found.hierarchy.leaves, len(found.hierarchy.sums))
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return bytes(imagecodecs.deflate_encode(archive.getvalue(), level=1))


def decode_state(
    data: bytes,
) -> tuple[list[Domain], ModeMap, np.ndarray | None, Hierarchy | None]:
    arrays = dict(np.load(io.BytesIO(zlib.decompress(data)), allow_pickle=False))
    for name in arrays.keys() & {"rows", "leaves"}:
        arrays[name] = arrays[name].astype(np.int32)
    count = sum(name.startswith("scales_") for name in arrays)
    return (
        [Domain(arrays[f"features_{n}"].tolist(), arrays[f"scales_{n}"]) for n in range(count)],
        ModeMap(*(arrays[name] for name in ModeMap._fields)),
        arrays.get("region_sums"),
        Hierarchy(*(arrays[name] for name in Hierarchy._fields)) if "leaves" in arrays else None,
    )


def _narrowed(index: np.ndarray, rows: int) -> np.ndarray:
    return index.astype(np.uint16) if rows <= 2**16 else index
