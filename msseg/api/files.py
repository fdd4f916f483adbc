"""`msseg.segment_file`."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Unpack

from msseg.api.arguments import FilePath, Image, Options
from msseg.api.result import check_place
from msseg.errors import OptionError
from msseg.jobs.job import Job, run_job
from msseg.options.settings import Settings, check_extras, check_jobs
from msseg.runtime.progress import Listener, Progress
from msseg.runtime.scheduler import on_executor
from msseg.sidecars.paths import is_path, is_stack


def segment_file(
    image: FilePath | Sequence[FilePath],
    out: FilePath,
    name: str | None = None,
    save: str | Sequence[str] = (),
    *,
    mask: Image | None = None,
    jobs: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    executor: Executor | None = None,
    **options: Unpack[Options],
) -> Path:
    """Segment a file into the folder `out`, and replace any msseg result of that name there.

    Replacing the result of another input issues a RuntimeWarning; the command would refuse.
    A large picture is streamed in tiles. The same call resumes from those that were finished, and
    does nothing if the result is. `msseg.load` reads the result, or a window of it.

    Args:
        image: A path, or a list of paths that hold the bands of one picture.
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
    run_job(job.absolute() if executor else job, check_jobs(jobs), Listener.of(progress), run_tasks)
    return place.record_path
