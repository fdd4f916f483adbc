"""What `msseg.segment` returns."""

import base64
import dataclasses
import functools
import html
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from msseg.api.arguments import FilePath
from msseg.errors import InputError, OptionError
from msseg.labels.maps import look_up
from msseg.labels.segmentation import Segmentation
from msseg.limits import spell_shape
from msseg.options.checks import check_extras, check_jobs, check_regions
from msseg.options.settings import RegionCount
from msseg.pipeline.runner import with_confidence, with_hierarchy
from msseg.results.commit import Place
from msseg.runtime.threads import Threads
from msseg.segmenters.base import grouping_for

if TYPE_CHECKING:
    import PIL.Image


class Trial(NamedTuple):
    """One of the partitions that selection compared."""

    labels: np.ndarray
    image: np.ndarray


class Result:
    """A segmented image. Get one from `msseg.segment` or `msseg.load`.

    The arrays of a volume or a film have a further, first axis.

    Attributes:
        partitions: With `keep_partitions=True`, the `labels` and `image` of each partition that
            selection compared, by domain name and scale from 1: `partitions["x", 2]`.
    """

    def __init__(
        self,
        found: Segmentation,
        partitions: dict[tuple[str, int], Trial] | None = None,
        jobs: int | None = None,
        saved_as: Path | None = None,
    ) -> None:
        self._found, self._saved_as = found, saved_as
        self._jobs = check_jobs(jobs)
        self.partitions = partitions or {}

    def __repr__(self) -> str:
        return (
            f"<msseg.Result: {spell_shape(self.labels.shape)} pixels, labels 1 to {self.clusters}>"
        )

    def _repr_png_(self) -> bytes:
        self.overview().save(file := io.BytesIO(), "PNG")
        return file.getvalue()

    def _repr_html_(self) -> str:
        """A notebook shows the overview, under the notices."""
        image = base64.b64encode(self._repr_png_()).decode()
        lines = "".join(f"<p><b>Notice:</b> {html.escape(line)}</p>" for line in self.notices)
        return f'{lines}<img src="data:image/png;base64,{image}" alt="{html.escape(repr(self))}">'

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """(H, W) int32: 1…K by first appearance in reading order; 0 if masked or background."""
        return self._found.whole_labels()

    @property
    def clusters(self) -> int:
        """K, the number of clusters or regions."""
        return self._found.count

    @functools.cached_property
    def modes(self) -> np.ndarray:
        """(H, W, features) float32: where each climb ended, in pixels and levels of the range."""
        if not self._found.modemap.modes.shape[1]:
            raise InputError("the segments of an image that was done in tiles keep no modes")
        return look_up(self._found.modemap.modes, self._found.modemap.rows)

    @functools.cached_property
    def bandwidths(self) -> np.ndarray:
        """(H, W, features) float32: the bandwidths chosen; NaN where masked."""
        return look_up(self._found.modemap.bandwidths, self._found.modemap.rows)

    @functools.cached_property
    def confidence(self) -> np.ndarray:
        """(H, W, domains) float32: how decisive each choice was, from 0 (a tie) to 1.

        The domains are those of `settings["domains"]`. It is 1 in a fixed one, and NaN if masked.
        Measuring it takes about eight times as long as segmenting did, and needs the image: a
        loaded result has it only if it was saved.
        """
        with Threads(self._jobs) as threads:
            self._found = with_confidence(self._found, threads)
        return look_up(self._found.confidence(), self._found.modemap.rows)

    @functools.cached_property
    def image(self) -> np.ndarray:
        """The segmented image, uint8: (H, W) or (H, W, 3), plus alpha if pixels are masked."""
        return self._found.render()

    @property
    def features(self) -> list[str]:
        """The names along the last axis of `modes` and `bandwidths`: x, y, z or t, and channels."""
        return list(self._found.plan.features)

    @property
    def settings(self) -> dict[str, Any]:
        """Keyword arguments of `msseg.segment` that repeat this result, given the same mask."""
        return self._found.plan.settings.as_dict()

    @property
    def notices(self) -> tuple[str, ...]:
        """What the command would have told its user, such as that a file has more frames."""
        return self._found.notices

    def table(self) -> dict[str, np.ndarray]:
        """Return the columns of NAME.table.csv, which `pandas.DataFrame` takes.

        A loaded result has them only if that file was saved.

        >>> import msseg
        >>> int(msseg.segment("sample_images/rocket.png", regions=5).table()["label"][-1])
        5
        """
        from msseg.results.listings import whole_table
        from msseg.results.loading import saved_table

        return (self._saved_as and saved_table(self._saved_as)) or whole_table(self._found)

    def overview(self) -> "PIL.Image.Image":
        """Return the image of NAME.overview.png."""
        import PIL.Image

        from msseg.results.saving import draw_whole_overview

        whole = self._found.whole._replace(shape=self._found.labels.shape)  # it may be a window
        return PIL.Image.fromarray(
            draw_whole_overview(dataclasses.replace(self._found, part_of=whole))
        )

    def cut(self, regions: RegionCount) -> "Result":
        """Return this result merged into so many connected regions, or "auto".

        Nothing is segmented again, and fewer regions nest in more. A result of `mean_size` takes
        a number, and can only go coarser.

        >>> import msseg
        >>> msseg.segment("sample_images/rocket.png", regions=12).cut(5).clusters
        5
        """
        count = check_regions(regions)
        self._need_whole("cut")
        with Threads(self._jobs) as threads:
            self._found = with_hierarchy(self._found, threads)
        # What was said of reading the image still holds; what was said of its labels does not.
        of_reading = self._found.image.notices if self._found.image else ()
        found = dataclasses.replace(self._found, notices=of_reading)
        found = grouping_for(found.plan.settings).cut(found, count)
        # The first request no longer describes it, and must not be answered with it.
        provenance = found.provenance | {"requested": found.plan.settings.as_dict()}
        return Result(
            dataclasses.replace(found, provenance=provenance), self.partitions, self._jobs
        )

    def save(self, out: FilePath, name: str, save: str | Sequence[str] = ()) -> Path:
        """Write the five files of NAME into the folder `out`, and return the path of NAME.json.

        `save` adds any of "table", "polygons", "geopackage", "boundaries", "hierarchy" and
        "confidence". An earlier msseg result of that name is replaced; any other file in the way
        raises OutputError. A notice about a file, such as the polygons' place, joins `notices`.
        """
        from msseg.results.saving import save_result

        self._need_whole("saved")
        extras, place = check_extras(save), check_place(out, name)
        self._found.plan.settings.check_can_give(*extras)
        with Threads(self._jobs) as threads:
            if "confidence" in extras:
                self._found = with_confidence(self._found, threads)
            found = with_hierarchy(self._found, threads) if "hierarchy" in extras else self._found
            record = save_result(found, place, extras, threads, replace="results")
        self._found = dataclasses.replace(self._found, notices=tuple(record["notices"]))
        return place.record_path

    def _need_whole(self, done: str) -> None:
        if self._found.part_of:
            raise InputError(f"a window of a result cannot be {done}; load it whole")


def check_place(out: FilePath, name: Any) -> Place:
    if not isinstance(name, str) or not name or name != Path(name).name or "\0" in name:
        raise OptionError(f"name {name!r}: give a file name without a folder, such as 'img'")
    return Place(Path(out), name)
