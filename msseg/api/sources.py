"""Read a picture and segment it: the step that the API and the command share."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

from msseg.method.solving import Listener
from msseg.options.settings import Settings
from msseg.pipeline.segmentation import Segmentation
from msseg.pipeline.segmenting import check_memory, segment_picture
from msseg.reading.pictures import read_picture
from msseg.runtime.threads import Threads
from msseg.writing.record import describe_request


def segment_source(
    source: Any,
    mask: Any,
    settings: Settings,
    threads: Threads,
    listener: Listener,
    keep_trial: Callable[[str, int, Segmentation], None] | None = None,
) -> Segmentation:
    started = time.perf_counter()
    picture = read_picture(
        source,
        mask=mask,
        value_range=settings.range,
        frame=settings.frame,
        check_size=functools.partial(check_memory, settings),
    )
    provenance = describe_request(source, mask, settings)
    found = segment_picture(picture, settings, threads, listener, keep_trial)
    return dataclasses.replace(
        found,
        provenance=provenance,
        seconds=time.perf_counter() - started,
        notices=picture.notices + found.notices,
    )
