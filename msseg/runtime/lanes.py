"""Sixteen floats as one value of compiled code, with `+`, `-`, `*` and `/`.

LLVM maps them onto the processor's own vectors (AVX-512, AVX2, NEON), so the hot loops are
vectorised by construction rather than by the optimiser's choice. A plain number beside lanes
stands for sixteen copies of itself. They are float32, unless they come from float64 memory.

The functions, such as `lanes.load`, work in compiled code only. They are defined in `intrinsics`,
which needs Numba and so is not imported until something has to be compiled.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    from msseg.runtime import intrinsics

    return getattr(intrinsics, name)
