"""`msseg.segment`, `msseg.segment_file`, `msseg.load` and `msseg.measure`."""

import dataclasses
import functools
import inspect
import io
import os
import textwrap
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, Union, Unpack, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from msseg.api.result import FilePath, Result, check_place
from msseg.errors import InputError, OptionError
from msseg.options.bandwidth_maps import check_fits, is_bandwidth_map, settle_map
from msseg.options.checks import check_extras, check_jobs
from msseg.options.settings import OPTIONS, Options, Settings
from msseg.pipeline.job import Job, reuse_finished
from msseg.pipeline.reading import read_whole
from msseg.pipeline.runner import segment_image
from msseg.readers.failures import as_input_error
from msseg.readers.paths import in_band_order, is_dataset, is_path, is_stack
from msseg.readers.stacks import source_for
from msseg.readers.xarrays import as_one_array
from msseg.results.record import describe_request
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.scheduler import on_executor
from msseg.runtime.threads import Threads, allowed_cores

if TYPE_CHECKING:
    import PIL.Image
    from rasterio import DatasetReader

ImageLike = Union[
    FilePath, Sequence[FilePath], BinaryIO, "PIL.Image.Image", "DatasetReader", ArrayLike
]


def segment(
    image: ImageLike,
    *,
    mask: ImageLike | None = None,
    jobs: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    keep_partitions: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Segment an image by mean shift, choosing a bandwidth for each pixel and feature.

    Args:
        image: A path, an open binary file or rasterio dataset, a Pillow image, an xarray, an
            (H, W) or (H, W, channels) array, or a list of paths that hold one image's bands. With
            `along`, that axis is an array's first, and a list of paths holds the slices.
        mask: A path, image or array of the same size that is non-zero on the pixels to use;
            or the path of polygons around them.
        jobs: Threads to use; by default all allowed cores. It never changes the result.
        progress: Called after each partition, or each step of each tile of a large image.
        keep_partitions: Keep what selection compared, in `Result.partitions` and
            `Result.divergences`. A large image is then not done in tiles.
        {options}

    Each option takes the command's text. It also takes numbers and lists, as in `bandwidths=20`,
    `bands=["nir", "red"]` or `range=(0, 4095)`. The bandwidths can be a dict, such as
    `{"xy": [3, 6, 9], "rgb": 20}`. An array shaped like `Result.bandwidths` gives each pixel its
    own: nothing is selected, and there is one partition.

    Returns:
        A `Result`, with the labels, the modes and the bandwidths that were chosen.

    Raises:
        OptionError: An option is wrong.
        InputError: The image or the mask cannot be used.

    >>> result = segment("sample_images/coffee.png", bandwidths="10:30:9")
    >>> result.labels.shape, result.bandwidths.shape
    ((321, 481), (321, 481, 5))
    """
    started = time.perf_counter()
    given = None
    if is_bandwidth_map(bandwidths := options.get("bandwidths")):
        others = _settings_for("segment", options | {"bandwidths": "auto"})
        given, asked = settle_map(bandwidths, others)
    else:
        asked = _settings_for("segment", options)
    image, mask = _rereadable(image), _rereadable(mask)
    listener = Listener.of(progress)

    with Threads(check_jobs(jobs)) as threads:
        pixels, settings = read_whole(source_for(image, mask, asked), asked)
        if given is not None:
            check_fits(given, pixels)
        request = describe_request(image, mask, asked, given)
        tiles = segment_image(
            pixels, settings, threads, listener, trace=keep_partitions, given=given
        )
        result = tiles.assembled()
    result = dataclasses.replace(result, provenance=request, seconds=time.perf_counter() - started)
    return Result(result, jobs)


def segment_file(
    image: FilePath | Sequence[FilePath],
    out: FilePath,
    name: str | None = None,
    save: str | Sequence[str] = (),
    *,
    mask: ImageLike | None = None,
    jobs: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    executor: Executor | None = None,
    force: bool = False,
    **options: Unpack[Options],
) -> Path:
    """Segment a file into the folder `out`, as the command does.

    A large image is streamed in tiles. The same call resumes from those that were finished, and
    does nothing if the result is. `msseg.load` reads the result, or a window of it.

    Args:
        image: A path, or a list of paths that hold the bands of one image.
        name: By default the first file's, without its extension.
        save: As for `Result.save`.
        executor: Runs the tiles in place of `jobs` threads, such as a `ProcessPoolExecutor`, or
            Dask's `Client.get_executor(pure=False)`. Its workers must see the same paths.
        force: Redo a finished result, and replace anything in the way but an input. Without it,
            the result of another input, frame or mask raises OutputError, as an edited file does.
        options: Those of `msseg.segment`, as are `mask`, `jobs` and `progress`.

    Returns:
        The path of NAME.json.

    >>> segment_file("sample_images/coffee.png", "out", mean_size=200).name
    'coffee.json'
    """
    from msseg.pipeline.execution import run_job  # `segment` does without the encoders

    if is_bandwidth_map(options.get("bandwidths")):
        raise OptionError("segment_file takes no array of bandwidths; use segment and save")
    settings = _settings_for("segment_file", options)
    if not (is_path(image) or is_stack(image)):
        raise OptionError("segment_file needs a path; for an array, use segment and save")
    given: Any = image
    paths = tuple(map(Path, in_band_order(given))) if is_stack(image) else Path(given)
    if name is None:
        name = (paths[0] if isinstance(paths, tuple) else paths).stem
    job = Job(paths, check_place(out, name), settings, mask, check_extras(save), force)
    settings.check_can_give(*job.extras)
    if reuse_finished(job):
        return job.place.record_path
    cores, listener = check_jobs(jobs), Listener.of(progress)
    if executor:
        run_job(job.absolute(), cores, listener, functools.partial(on_executor, executor))
    else:
        run_job(job, cores, listener)
    return job.place.record_path


def load(path: FilePath, window: tuple[slice, ...] | None = None) -> Result:
    """Return the `Result` that was saved as NAME.json. Raises InputError if that cannot be done.

    `window` takes some rows and columns, as in `np.s_[:1000, 500:1500]`, and a step downsamples
    them. A stack has its slices before those. Of a tiled result, only the tiles in the window are
    read. Labels and modes are as in the whole.

    >>> path = segment("sample_images/rocket.png", bandwidths=20).save("out", "rocket")
    >>> load(path, (slice(10), slice(20))).labels.shape
    (10, 20)
    """
    from msseg.results.loading import load_segmentation

    if window is None:
        return Result(load_segmentation(Path(path)), saved_as=Path(path).absolute())
    if not _is_window(window):
        raise OptionError(
            f"window {window!r}: give a slice for each axis, such as np.s_[:1000, 500:1500]"
        )
    return Result(load_segmentation(Path(path), window))


def measure(
    labels: ImageLike,
    image: ImageLike,
    *,
    within: ImageLike | None = None,
    along: Literal["z", "t"] | None = None,
    frame: int | None = None,
    nodata: float | None = None,
    pixel_size: str | None = None,
    channel_axis: int | None = None,
    jobs: int | None = None,
) -> dict[str, np.ndarray]:
    """Return the table of any label map on an image, as columns that `pandas.DataFrame` takes.

    Args:
        labels: A path or an array of whole numbers, in which 0 is the background. They keep their
            numbers. With three axes it is a volume, unless `along` or a file says "t".
        image: As for `msseg.segment`, and of the same size.
        within: Another label map. The column "within" gets its label that holds most of each one.

    The other arguments are those of `msseg.segment`.

    >>> table = measure([[0, 7, 7, 9]], [[1, 2, 4, 8]])
    >>> table["label"].tolist(), table["mean_c1"].tolist()
    ([7, 9], [3.0, 8.0])
    """
    from msseg.pipeline.measuring import measured
    from msseg.results.listings import joined_columns

    asked = Settings(
        along=along, frame=frame, nodata=nodata, pixel_size=pixel_size, channel_axis=channel_axis
    )
    inputs = _rereadable(labels), _rereadable(image), _rereadable(within)
    with measured(*inputs, asked, check_jobs(jobs) or allowed_cores()) as table:
        return joined_columns(table.layout, table.batches)


def _settings_for(function: str, options: Options) -> Settings:
    """Check a function's options. An unknown one raises the TypeError that Python would."""
    if unknown := options.keys() - OPTIONS.keys():
        raise TypeError(f"{function}() got an unexpected keyword argument {min(unknown)!r}")
    return Settings(**options)


def _rereadable(image: Any) -> Any:
    """Return an image in a form that can be read more than once, which an open file cannot."""
    if is_stack(image):
        return in_band_order(image)
    if not hasattr(image, "read") or is_dataset(image):
        return as_one_array(image)
    name = getattr(image, "name", None)
    with as_input_error(name):
        if isinstance(image, io.BufferedReader) and is_path(name) and os.path.isfile(str(name)):
            return name  # so that the files beside it count too
        if isinstance(image, io.TextIOBase):
            raise InputError("is open as text; open it with mode 'rb'")
        content = image.getvalue() if isinstance(image, io.BytesIO) else image.read()
        if content.startswith(np.lib.format.MAGIC_PREFIX):
            return np.load(io.BytesIO(content))
        return io.BytesIO(content)


def _is_window(window: Any) -> bool:
    """Tell whether this is two or three slices that step forwards."""
    try:
        return len(window) in (2, 3) and all(part.indices(1)[2] > 0 for part in window)
    except (TypeError, ValueError, AttributeError):
        return False


def _show_options(function: Any) -> None:
    """Spell out a function's `**options` in its signature and its docstring, for `help`."""
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    types = get_type_hints(Options)
    lines = []
    for name, option in OPTIONS.items():
        keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
        parameters.append(keyword.replace(annotation=types[name]))
        choices = f"One of {', '.join(option.choices)}. " if option.choices else ""
        lines += textwrap.wrap(f"{name}: {choices}{option.help}", 92, subsequent_indent="    ")
    function.__signature__ = signature.replace(parameters=parameters)
    docstring = inspect.getdoc(function) or ""
    function.__doc__ = docstring.replace("{options}", "\n    ".join(lines))


_show_options(segment)
