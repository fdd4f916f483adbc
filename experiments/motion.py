"""Mixed data: motion separates a moving disc from a background of its own colour."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import msseg

HEIGHT = 80
WIDTH = 120
SHIFT = 1, 3  # the disc moves one pixel down and three to the right
SEARCH = 4  # pixels: the largest motion looked for
BLOCK = 5  # pixels: the side of a matched block


class Scene(NamedTuple):
    before: np.ndarray
    after: np.ndarray
    disc: np.ndarray  # where it is before


def draw_scene() -> Scene:
    rng = np.random.default_rng(0)
    y, x = np.indices((HEIGHT, WIDTH))
    background, skin = rng.normal(0, 8, (2, HEIGHT, WIDTH, 1)) + np.array([90, 140, 70])
    background[:18] += (20, 30, 160)  # a strip of sky
    disc = np.hypot(y - 48, x - 55) < 20
    before = np.where(disc[..., None], skin, background)
    after = np.where(
        np.roll(disc, SHIFT, (0, 1))[..., None], np.roll(skin, SHIFT, (0, 1)), background
    )
    return Scene(before.clip(0, 255), after.clip(0, 255), disc)


def block_motion(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the (down, right) shift that best matches the block around each pixel."""
    shifts = np.mgrid[-SEARCH : SEARCH + 1, -SEARCH : SEARCH + 1].reshape(2, -1).T
    errors = []
    for shift in shifts:
        squares = ((np.roll(after, -shift, (0, 1)) - before) ** 2).sum(axis=2)
        blocks = sliding_window_view(np.pad(squares, BLOCK // 2, "edge"), (BLOCK, BLOCK))
        errors.append(blocks.sum(axis=(2, 3)))
    return shifts[np.argmin(errors, axis=0)]


def cluster_scene(scene: Scene) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the motion, and the labels without it and with it."""
    y, x = np.indices((HEIGHT, WIDTH))
    motion = block_motion(scene.before, scene.after)
    points = np.dstack([x, y, scene.before, motion]).reshape(-1, 7)
    domains = [[0, 1], [2, 3, 4], [5, 6]]  # pixels, levels, pixels a frame
    bandwidths = ["20:60:5", "10:30:5", "0.4:1.2:5"]
    still = msseg.cluster(points[:, :5], domains[:2], bandwidths[:2])
    moving = msseg.cluster(points, domains, bandwidths)
    return motion, still.labels.reshape(HEIGHT, WIDTH), moving.labels.reshape(HEIGHT, WIDTH)


def main() -> None:
    from matplotlib import colormaps

    from experiments.images import ROOT
    from experiments.plates import plate

    scene = draw_scene()
    motion, still, moving = cluster_scene(scene)
    panels = [
        ("first frame", scene.before / 255),
        ("speed", np.linalg.norm(motion, axis=2)),
        (f"position, colour: {still.max() + 1} clusters", colormaps["tab20"](still * 3 % 20)),
        (f"with motion: {moving.max() + 1} clusters", colormaps["tab20"](moving * 3 % 20)),
    ]
    plate(
        ROOT / "docs/images/motion.png", "A moving disc on a background of its own colour", [panels]
    )


if __name__ == "__main__":
    main()
