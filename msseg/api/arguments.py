"""The types of the public functions' arguments."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, BinaryIO, Union

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import PIL.Image
    from rasterio import DatasetReader

FilePath = str | os.PathLike[str]
ImageLike = Union[
    FilePath, Sequence[FilePath], BinaryIO, "PIL.Image.Image", "DatasetReader", ArrayLike
]
