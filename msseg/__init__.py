"""Mean shift segmentation that chooses its bandwidth per pixel and per feature.

After Bugeau and Pérez, *Bandwidth selection for kernel estimation in mixed multi-dimensional
spaces*, INRIA research report 6286, 2007.
"""

import importlib
from typing import TYPE_CHECKING, Any

from msseg.errors import InputError, MssegError, OptionError, OutputError
from msseg.version import __version__

if TYPE_CHECKING:
    from msseg.api.estimator import AdaptiveMeanShift as AdaptiveMeanShift
    from msseg.api.images import load, measure, segment, segment_file
    from msseg.api.points import Clustering, cluster, density
    from msseg.api.result import Result
    from msseg.runtime.progress import Progress

# Imported on first use, so that `msseg --help` does not wait for NumPy.
_HOMES = {
    "AdaptiveMeanShift": "api.estimator",
    "Clustering": "api.points",
    "Progress": "runtime.progress",
    "Result": "api.result",
    "cluster": "api.points",
    "density": "api.points",
    "load": "api.images",
    "measure": "api.images",
    "segment": "api.images",
    "segment_file": "api.images",
}

# Without AdaptiveMeanShift, which needs scikit-learn.
__all__ = [
    "Clustering",
    "InputError",
    "MssegError",
    "OptionError",
    "OutputError",
    "Progress",
    "Result",
    "__version__",
    "cluster",
    "density",
    "load",
    "measure",
    "segment",
    "segment_file",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'msseg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"msseg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
