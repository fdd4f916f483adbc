"""The types of the public functions' arguments."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, BinaryIO, Literal, TypedDict, Union

from numpy.typing import ArrayLike

from msseg.method.variants import Accuracy, Estimator, Kernel, Selection

if TYPE_CHECKING:
    import PIL.Image
    from rasterio import DatasetReader

FilePath = str | os.PathLike[str]
Image = Union[FilePath, Sequence[FilePath], BinaryIO, "PIL.Image.Image", "DatasetReader", ArrayLike]
Candidates = str | float | Sequence[float]
Bandwidths = Candidates | Sequence[str] | Mapping[str, Candidates]
Ranges = str | Sequence[float] | Sequence[Sequence[float]]
Axis = Literal["z", "t"]
ColorSpace = Literal["rgb", "lab", "pca"]
Polarity = Literal["auto", "bright", "dark"]
Regions = int | Literal["auto"]


class Options(TypedDict, total=False):
    """The keywords of `msseg.segment` that decide a result."""

    bandwidths: Bandwidths
    domains: str | Sequence[str] | None
    selection: Selection
    estimator: Estimator
    final_estimator: Estimator | None
    kernel: Kernel
    accuracy: Accuracy
    color_space: ColorSpace | None
    regions: Regions | None
    mean_size: float | str | None
    objects: Polarity | None
    grow: float | str | None
    min_size: int | str | None
    bands: str | int | Sequence[int | str] | None
    nodata: float | None
    range: Ranges | None
    stretch: Ranges | None
    frame: int | None
    pixel_size: str | None
    along: Axis | None
    channel_axis: int | None
