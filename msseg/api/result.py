"""What `msseg.segment` returns."""

import base64
import contextlib
import dataclasses
import functools
import html
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from msseg.errors import InputError, OptionError
from msseg.image.windows import Window
from msseg.labels.maps import look_up
from msseg.labels.segmentation import Segmentation
from msseg.labels.tiled import TiledSegmentation, with_grown
from msseg.limits import spell_shape
from msseg.options.bandwidth_maps import StretchedBandwidths
from msseg.options.bandwidths import features_named, split_names, with_band_numbers
from msseg.options.checks import check_extras, check_jobs, check_regions
from msseg.options.settings import RegionCount
from msseg.pipeline.runner import with_confidence, with_trace
from msseg.results.commit import Place
from msseg.runtime.threads import Threads
from msseg.segmenters import with_hierarchy

if TYPE_CHECKING:
    import PIL.Image

FilePath = str | os.PathLike[str]


class Trial(NamedTuple):
    """One of the partitions that selection compared."""

    labels: np.ndarray
    image: np.ndarray


class _ByDomain(dict):
    """A dict whose keys are, or start with, domains' names. Any of a domain's features finds it."""

    def __init__(self, result: Segmentation) -> None:
        plan = result.plan
        self._positions = plan.features[: plan.axes]
        self._band_names = [[name] for name in result.metadata.band_names]
        self._features = {name: domain.features for name, domain in plan.selected_domains().items()}

    def __missing__(self, key: Any) -> Any:
        if not self:
            raise KeyError(f"{key!r}: this needs keep_partitions=True, and bandwidths to select")
        word, *scale = key if isinstance(key, tuple) else [key]
        with contextlib.suppress(OptionError, ValueError):
            names = split_names(with_band_numbers(str(word), self._band_names))
            wanted = set(features_named(names, self._positions, len(self._band_names)))
            for name, features in self._features.items():
                if wanted.issubset(features) and (own := (name, *scale) if scale else name) in self:
                    return self[own]
        raise KeyError(key)


class Result:
    """A segmented image. Get one from `msseg.segment` or `msseg.load`.

    The arrays of a volume or a time-lapse have a further, first axis.
    """

    def __init__(
        self,
        segmentation: Segmentation,
        jobs: int | None = None,
        saved_as: Path | None = None,
    ) -> None:
        self._segmentation = segmentation
        self._saved_as = saved_as
        self._jobs = check_jobs(jobs)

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
        return self._segmentation.whole_labels()

    @functools.cached_property
    def grown(self) -> np.ndarray | None:
        """(H, W) int32: the objects with their rings or cells. None without `grow` or `cells`."""
        result = self._segmentation
        if result.plan.settings.grow and result.grown is None:
            self._need_whole("grown")
            result = with_grown(result, Window.of(self.labels.shape), self.labels.__getitem__)
        return None if result.grown is None else result.grown.astype(np.int32)

    @property
    def clusters(self) -> int:
        """K, the number of clusters or regions."""
        return self._segmentation.count

    @functools.cached_property
    def modes(self) -> np.ndarray:
        """(H, W, features) float32: where each climb ended, in pixels and levels of the range."""
        if not self._segmentation.modemap.modes.shape[1]:
            raise InputError("the segments of an image that was done in tiles keep no modes")
        return look_up(self._segmentation.modemap.modes, self._segmentation.modemap.rows)

    @functools.cached_property
    def bandwidths(self) -> np.ndarray:
        """(H, W, features) float32: the bandwidths chosen; NaN where masked."""
        values = look_up(self._segmentation.modemap.bandwidths, self._segmentation.modemap.rows)
        stretch = self._segmentation.plan.settings.stretch
        return StretchedBandwidths.of(values, stretch) if stretch else values

    @functools.cached_property
    def partitions(self) -> dict[tuple[str, int], Trial]:
        """With `keep_partitions=True`, the `labels` and `image` of each that selection compared.

        A key is a domain's name and a scale from 1: `partitions["x", 2]`.
        """
        partitions = _ByDomain(self._segmentation)
        for key in self._segmentation.trace.partitions if self._segmentation.trace else ():
            trial = self._segmentation.trial(*key)
            partitions[key] = Trial(trial.labels, trial.render())
        return partitions

    @functools.cached_property
    def divergences(self) -> dict[str, np.ndarray]:
        """With `keep_partitions=True`, each selected domain's Jensen-Shannon divergences.

        They are (H, W, scales − 2) float32, for all but the first and the last scale, and NaN where
        masked. Under the report's rule, a pixel has the scale of the first that is least.
        """
        divergences = _ByDomain(self._segmentation)
        if trace := self._segmentation.trace:
            for name, (curves, curve_of_point) in trace.divergences.items():
                divergences[name] = look_up(curves, look_up(curve_of_point, trace.point_of_pixel))
        return divergences

    @functools.cached_property
    def confidence(self) -> np.ndarray:
        """(H, W, domains) float32: how decisive each choice was, from 0 (a tie) to 1.

        The domains are those of `settings["domains"]`. It is 1 in a fixed one, and NaN if masked.
        Measuring it takes about eight times as long as segmenting did, and needs the image: a
        loaded result has it only if it was saved.
        """
        with Threads(self._jobs) as threads:
            self._segmentation = with_confidence(self._segmentation, threads)
        return look_up(self._segmentation.confidence(), self._segmentation.modemap.rows)

    @functools.cached_property
    def image(self) -> np.ndarray:
        """The segmented image, uint8: (H, W) or (H, W, 3), plus alpha if pixels are masked."""
        return self._segmentation.render()

    @property
    def features(self) -> list[str]:
        """The names along the last axis of `modes` and `bandwidths`: x, y, z or t, and channels."""
        return list(self._segmentation.plan.features)

    @property
    def settings(self) -> dict[str, Any]:
        """Keyword arguments of `msseg.segment` that repeat this result, given the same mask."""
        settings = self._segmentation.plan.settings.as_dict()
        if self._segmentation.provenance.get("bandwidth_map"):
            settings["bandwidths"] = self.bandwidths
        return settings

    @property
    def notices(self) -> tuple[str, ...]:
        """What the command would have told its user, such as that a file has more frames."""
        return self._segmentation.notices

    def table(self) -> dict[str, np.ndarray]:
        """Return the columns of NAME.table.csv, which `pandas.DataFrame` takes.

        A loaded result has them only if that file was saved.

        >>> import msseg
        >>> int(msseg.segment("sample_images/rocket.png", regions=5).table()["label"][-1])
        5
        """
        from msseg.results.listings import whole_table
        from msseg.results.loading import saved_table

        table = saved_table(self._saved_as) if self._saved_as else None
        return table or whole_table(self._segmentation)

    def overview(self) -> "PIL.Image.Image":
        """Return the image of NAME.overview.png."""
        import PIL.Image

        from msseg.results.overview import draw_overview

        # A window of a result is drawn as if it were the whole.
        whole = self._segmentation.whole._replace(shape=self._segmentation.labels.shape)
        shown = TiledSegmentation.of(dataclasses.replace(self._segmentation, part_of=whole))
        return PIL.Image.fromarray(draw_overview(shown))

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
            self._segmentation = with_hierarchy(self._segmentation, threads)
        # What was said of reading the image still holds; what was said of its labels does not.
        image = self._segmentation.image
        cut = dataclasses.replace(self._segmentation, notices=image.notices if image else ()).cut(
            count
        )
        # The first request no longer describes it, and must not be answered with it.
        provenance = cut.provenance | {"requested": cut.plan.settings.as_dict()}
        return Result(dataclasses.replace(cut, provenance=provenance), self._jobs)

    def save(
        self, out: FilePath, name: str, save: str | Sequence[str] = (), *, force: bool = False
    ) -> Path:
        """Write the files of NAME into the folder `out`, and return the path of NAME.json.

        `save` adds any of "table", "polygons", "geopackage", "boundaries", "hierarchy",
        "confidence" and "partitions". An earlier result of the same input, frame and mask is
        replaced. Anything else in the way raises OutputError, unless `force` is set. A notice about
        a file, such as the polygons' place, joins `notices`.
        """
        from msseg.results.saving import save_result

        self._need_whole("saved")
        extras, place = check_extras(save), check_place(out, name)
        self._segmentation.plan.settings.check_can_give(*extras)
        with Threads(self._jobs) as threads:
            if "confidence" in extras:
                self._segmentation = with_confidence(self._segmentation, threads)
            saved = self._segmentation
            if "partitions" in extras:
                saved = with_trace(saved, threads)
            if "hierarchy" in extras:
                saved = with_hierarchy(saved, threads)
            record = save_result(TiledSegmentation.of(saved), place, extras, threads, force)
        self._segmentation = dataclasses.replace(
            self._segmentation, notices=tuple(record["notices"])
        )
        return place.record_path

    def _need_whole(self, done: str) -> None:
        if self._segmentation.part_of:
            raise InputError(f"a window of a result cannot be {done}; load it whole")


def check_place(out: FilePath, name: Any) -> Place:
    """Return where a result goes, given a caller's folder and name."""
    if not isinstance(name, str) or not name or name != Path(name).name or "\0" in name:
        raise OptionError(f"name {name!r}: give a file name without a folder, such as 'img'")
    return Place(Path(out), name)
