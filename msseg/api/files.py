"""`msseg.segment_file`."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from msseg.api.commission import Commission, Large
from msseg.api.result import check_place
from msseg.errors import OptionError
from msseg.limits import affordable
from msseg.method.solving import Listener, Progress
from msseg.options.settings import Settings, check_extras, check_jobs
from msseg.runtime.threads import Threads
from msseg.runtime.workshop import on_executor, on_threads
from msseg.writing.folder import check_writable
from msseg.writing.record import describe_request, is_stack
from msseg.writing.store import check_free, extras_to_write, finished_record, suffixes_for
from msseg.writing.tiled.workplace import clear_workplace


def segment_file(
    image: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    name: str | None = None,
    save: str | Sequence[str] = (),
    *,
    mask: Any = None,
    jobs: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Path:
    """Segment a file into the folder `out` as the command does, and return the path of NAME.json.

    A large picture is streamed in tiles. The same call resumes from those that were finished, and
    does nothing if the result is. `msseg.load` reads the result, or a window of it.

    Args:
        image: A path, or a list of paths that hold the bands of one picture.
        name: By default the first file's, without its extension.
        save: As for `Result.save`.
        executor: Runs the tiles in place of `jobs` threads, such as a `ProcessPoolExecutor`, or
            Dask's `Client.get_executor(pure=False)`. Its workers must see the same paths.
        options: Those of `msseg.segment`, as are `mask`, `jobs` and `progress`.
    """
    files: Any = image if is_stack(image) else [image]
    if not is_stack(files):
        raise OptionError("segment_file needs a path; for an array, use segment and save")
    place = check_place(out, Path(files[0]).stem if name is None else name)
    if executor is not None:  # whose workers may be in another folder
        image = list(map(_absolute, files)) if is_stack(image) else _absolute(image)
        mask = _absolute(mask)
    settings, extras, listener = Settings(**options), check_extras(save), Listener.of(progress)
    settings.check_can_give(*extras)
    request, suffixes = describe_request(image, mask, settings), suffixes_for(extras)
    if not finished_record(place, request, suffixes):
        extras = extras_to_write(extras, request, check_free(place, request, suffixes, "results"))
        check_writable(place.folder)
        settings = settings.giving(*extras)
        commission = Commission(image, mask, settings, place, extras, request, "results")
        with Threads(check_jobs(jobs)) as threads:
            _carry_out(commission, threads, listener, executor)
    clear_workplace(place)
    return place.record_path


def _absolute(source: Any) -> Any:
    return Path(source).absolute() if isinstance(source, str | os.PathLike) else source


def _carry_out(
    commission: Commission, threads: Threads, listener: Listener, executor: Executor | None
) -> None:
    try:
        commission.in_memory(threads, listener)
        return
    except Large as error:
        large = error
    with contextlib.ExitStack() as stack:
        crew: Any = executor and functools.partial(on_executor, executor)
        if executor is None:
            crew = stack.enter_context(on_threads(affordable(threads.jobs, large.tile_memory)))
        commission.streamed(large, crew, threads, listener.report_share)
