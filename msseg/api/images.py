"""`msseg.segment` and `msseg.load`."""

import dataclasses
import functools
import io
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from msseg.api.arguments import FilePath, ImageLike
from msseg.api.result import Result, Trial, check_place
from msseg.errors import InputError, OptionError
from msseg.labels.segmentation import Segmentation
from msseg.options.checks import check_extras, check_jobs
from msseg.options.settings import Options, Settings
from msseg.pipeline.execution import read_source, run_job
from msseg.pipeline.job import Job, reuse_finished
from msseg.pipeline.runner import segment_in_memory
from msseg.readers.failures import explained
from msseg.readers.paths import is_dataset, is_path, is_stack
from msseg.readers.stacks import source_for
from msseg.readers.xarrays import as_one_array
from msseg.results.record import describe_request
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.scheduler import on_executor
from msseg.runtime.threads import Threads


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
            (H, W) or (H, W, channels) array, or a list of paths that hold one image's bands.
        bandwidths: The candidates, as standard deviations in pixels and in levels of 0–255:
            "10:30:9", "xy=2%:6%:9 rgb=10:30:5", a number (fixed), a list, or a dict such as
            {"xy": [3, 6, 9], "rgb": 20}. Larger ones give fewer clusters.
        domains: Which features are chosen together, and in what order: "xy,rgb". By default
            each is alone, x and y first, but more than four channels share a domain.
        selection: "report" takes the most stable scale; "steady" takes the middle of the stable
            ones, which noise moves far less.
        estimator: "balloon" or "sample-point".
        final_estimator: The same for the last partition alone; by default `estimator`.
        kernel: "gaussian" or "epanechnikov".
        accuracy: "standard", "high", or "exact" (the literal algorithm, for tiny images).
        color_space: "rgb" (the bands as they are), "lab", or "pca" (six components).
        regions: Merge into this many connected regions, or "auto". Options left unset then
            take the values that merge best.
        mean_size: Merge into connected segments of this mean area, in pixels or such as "2ha".
            Not with `regions`. With `objects`, it hints at a typical one's area.
        objects: Label the "bright" or "dark" objects, or "auto", and leave their background 0.
            Not with `regions`. `bandwidths` is then one list, in pixels.
        grow: With `objects`: pixels, or a length such as "3um". `Result.save` then also writes
            the objects grown by this much, and the table measures the ring around each.
        min_size: Make the labels connected regions of at least this area, in pixels or such as
            "30um2"; or drop smaller objects.
        mask: A path, image or array of the same size that is non-zero on the pixels to use;
            or the path of polygons around them.
        bands: Which bands to segment on, in order, by number from 1 or by the file's names:
            "4,3,2" or ["nir", "red"].
        channel_axis: Which axis of an array holds the bands, if not the last.
        nodata: Leave out the pixels where any band in use holds this value.
        range: The two values that map to levels 0 and 255; a pair a band; or "auto", each band's
            own range without its outliers. Values outside it are clipped.
        stretch: As `range`, for the levels that bandwidths and merging work on; values outside
            it are compressed. By default it is measured, unless colour bandwidths are given.
        along: "z" or "t": segment a volume or a film as a whole. That axis is an array's first,
            and the result's. A list of paths then holds the slices. Not with `regions`.
        frame: Which frame of a file, from 0; with `along`, which of its stacks.
        pixel_size: Such as "0.65um", or "0.2,0.2,1um" for x, y and z. It overrules the file's
            own, and is refused for a georeferenced one.
        jobs: Threads to use; by default all allowed cores. It never changes the result.
        progress: Called after each partition, or each step of each tile of a large image.
        keep_partitions: Keep the selection's partitions in `Result.partitions`. A large image
            is then not done in tiles.

    Returns:
        A `Result`, with the labels, the modes and the bandwidths that were chosen.

    Raises:
        OptionError: An option is wrong.
        InputError: The image or the mask cannot be used.

    >>> result = segment("sample_images/coffee.png", bandwidths="10:30:9")
    >>> result.labels.shape, result.bandwidths.shape
    ((321, 481), (321, 481, 5))
    """
    settings = Settings(**options)
    image, mask, trials = _readable(image), _readable(mask), {}

    def keep(domain: str, scale: int, trial: Segmentation) -> None:
        trials[domain, scale] = Trial(trial.labels, trial.render())

    started, listener = time.perf_counter(), Listener.of(progress)
    with Threads(check_jobs(jobs)) as threads:
        loaded, settled = read_source(source_for(image, mask, settings), settings)
        request, keep_trial = (
            describe_request(image, mask, settings),
            keep if keep_partitions else None,
        )
        found = segment_in_memory(loaded, settled, threads, listener, keep_trial=keep_trial)
    seconds = time.perf_counter() - started
    return Result(dataclasses.replace(found, provenance=request, seconds=seconds), trials, jobs)


def _readable(image: Any) -> Any:
    """Return what can be read more than once."""
    if not hasattr(image, "read") or is_dataset(image):
        return as_one_array(image)
    with explained(name := getattr(image, "name", None)):
        if isinstance(image, io.BufferedReader) and is_path(name) and os.path.isfile(str(name)):
            return name  # so that the files beside it count too
        if isinstance(image, io.TextIOBase):
            raise InputError("is open as text; open it with mode 'rb'")
        content = image.getvalue() if isinstance(image, io.BytesIO) else image.read()
        if content.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(content))
        return io.BytesIO(content)


def load(path: FilePath, window: tuple[slice, ...] | None = None) -> Result:
    """Return the `Result` that was saved as NAME.json. Raises InputError if that cannot be done.

    `window` takes some rows and columns, as in `np.s_[:1000, 500:1500]`, and a step thins them.
    A stack has its slices before those.
    Of a tiled result, only the tiles in it are read. Labels and modes are as in the whole.

    >>> path = segment("sample_images/rocket.png", bandwidths=20).save("out", "rocket")
    >>> load(path, (slice(10), slice(20))).labels.shape
    (10, 20)
    """
    from msseg.results.loading import load_segmentation

    if window is not None and not _is_window(window):
        raise OptionError(
            f"window {window!r}: give a slice for each axis, such as np.s_[:1000, 500:1500]"
        )
    return Result(
        load_segmentation(Path(path), window), saved_as=None if window else Path(path).absolute()
    )


def _is_window(window: Any) -> bool:
    try:
        return len(window) in (2, 3) and all(part.indices(1)[2] > 0 for part in window)
    except (TypeError, ValueError, AttributeError):
        return False


# `msseg.segment_file`.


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
    **options: Unpack[Options],
) -> Path:
    """Segment a file into the folder `out`, and replace any msseg result of that name there.

    Replacing the result of another input issues a RuntimeWarning; the command would refuse.
    A large image is streamed in tiles. The same call resumes from those that were finished, and
    does nothing if the result is. `msseg.load` reads the result, or a window of it.

    Args:
        image: A path, or a list of paths that hold the bands of one image.
        name: By default the first file's, without its extension.
        save: As for `Result.save`.
        executor: Runs the tiles in place of `jobs` threads, such as a `ProcessPoolExecutor`, or
            Dask's `Client.get_executor(pure=False)`. Its workers must see the same paths.
        options: Those of `msseg.segment`, as are `mask`, `jobs` and `progress`.

    Returns:
        The path of NAME.json.

    >>> segment_file("sample_images/coffee.png", "out", mean_size=200).name
    'coffee.json'
    """
    for unknown in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"segment_file() got an unexpected keyword argument {unknown!r}")
    if not (is_path(image) or is_stack(image)):
        raise OptionError("segment_file needs a path; for an array, use segment and save")
    given: Any = image
    paths = tuple(map(Path, given)) if is_stack(image) else Path(given)
    place = check_place(
        out, Path(given[0] if is_stack(image) else given).stem if name is None else name
    )
    job = Job(paths, place, Settings(**options), mask, check_extras(save), "results")
    job.settings.check_can_give(*job.extras)
    run_tasks = functools.partial(on_executor, executor) if executor else None
    if not reuse_finished(job):
        run_job(
            job.absolute() if executor else job, check_jobs(jobs), Listener.of(progress), run_tasks
        )
    return place.record_path
