"""The lineage of a time-lapse's objects, from their table; and NAME.tracks.csv."""

from typing import NamedTuple

import numpy as np

from msseg.image.calibration import METRES, slice_depth
from msseg.image.ground import pixel_sides
from msseg.image.windows import Shape
from msseg.labels.segmentation import Metadata
from msseg.labels.tracking import Detections, find_parents, own_steps, track
from msseg.results.tables import Columns, times_of, touches_edge


class Lineage(NamedTuple):
    """The objects of all the frames, each with its track and that track's parent."""

    objects: Detections  # in pixel widths
    tracks: np.ndarray
    parents: np.ndarray
    shape: Shape  # of a frame
    metadata: Metadata

    @classmethod
    def of(
        cls,
        table: Columns,
        frames: np.ndarray,
        shape: Shape,
        metadata: Metadata,
        tracks: np.ndarray | None = None,
    ) -> "Lineage":
        """Find the lineage of a table's rows, and their `tracks` too unless those are given."""
        centres, sizes = [table["centroid_x"], table["centroid_y"]], table.get("area")
        if sizes is None:
            depth = slice_depth(metadata.pixel_size)
            centres, sizes = [*centres, table["centroid_z"] * depth], table["volume"] * depth
        at_edge = touches_edge(table, "xy", shape)  # in a thin volume, all touch its ends in z
        objects = Detections(frames, np.column_stack(centres), sizes, at_edge, np.zeros(len(sizes)))
        whole = objects.completed(shape)
        tracks = track(whole) if tracks is None else tracks
        return cls(objects, tracks, find_parents(whole, tracks), shape, metadata)

    def numbered_after(self, count: int) -> "Lineage":
        """Return it with its tracks numbered on from so many others."""
        parents = np.where(self.parents, self.parents + count, 0)
        return self._replace(tracks=self.tracks + count, parents=parents)

    def row_columns(self) -> Columns:
        """Return what a table of volumes gains, for each of its rows."""
        columns = {"track": self.tracks, "parent": self.parents}
        if interval := self.metadata.frame_interval:
            columns["time_s"] = times_of(self.objects.frames, interval)
        return columns

    def track_columns(self) -> Columns:
        """Return the columns of NAME.tracks.csv, which has a row for each track."""
        tracks, rows, ranks = np.unique(self.tracks, return_index=True, return_inverse=True)
        first, last = self.objects.frames[rows], self.objects.frames[rows]
        np.minimum.at(first, ranks, self.objects.frames)
        np.maximum.at(last, ranks, self.objects.frames)
        columns = {
            "track": tracks,
            "parent": self.parents[rows],
            "first_frame": first,
            "last_frame": last,
        }
        durations = {"": np.where(last > first, last - first, np.nan)}
        if interval := self.metadata.frame_interval:
            durations["_per_s"] = durations[""] * interval
        steps = own_steps(self.objects, self.tracks)
        for unit, sides in self._sides_by_unit().items():
            lengths = np.bincount(ranks, np.linalg.norm(steps * sides[: steps.shape[1]], axis=1))
            columns[f"path_length{unit}"] = lengths
            columns |= {f"mean_speed{unit}{per}": lengths / each for per, each in durations.items()}
        return columns

    def _sides_by_unit(self) -> dict[str, np.ndarray]:
        """Return the length of a step along x, y and z, by the ending of a column's name."""
        size = self.metadata.pixel_size
        height, width = pixel_sides(size, self.metadata.georeference, self.shape)
        if size is None or np.isnan(width):
            return {"": np.ones(3)}
        unit = size.unit if size.unit in METRES else "m"
        return {"": np.ones(3), f"_{unit}": np.array([width, height, width]) / METRES[unit]}
