"""Every size and tolerance of the fast engine. `make accuracy` measures their effect.

`PRESETS` has those that depend on the kernel and the accuracy. The constants hold for all.
"""

import math
from typing import NamedTuple

import numpy as np

from msseg.runtime.jit import Float32

# Cells. A *patch* is a rectangle of pixels, which is then cut into cells by colour.
MAX_PATCH_SIDE = 1.2  # in the smallest bandwidths that can be chosen; more ripples a flat area
MIN_PATCHES = 1000  # a smaller image, or a table, may have as many cells as one of so many patches
# A cell of the reference mass has this share of the points: about a square of one smallest
# bandwidth in a photograph. Fewer points thus get finer cells, at no more cost than a photograph.
REFERENCE_SHARE = 1 / 1536
MAX_CELL_ATTEMPTS = 4  # while there are too many cells, each attempt makes them wider
WIDENING_EXPONENT = 0.4  # n times too many cells are widened by this power of n
WIDENING_MARGIN = 1.03  # and by this factor more
MAX_WIDENING_OFF_LATTICE = 2  # times; in a table of points, many cells may be as many clusters

# Covariances and Jacobians cost the square of the features, so they cover only the first ones.
# Those need it most: an image's climbs are slow in x and y.
MAX_COUPLED_FEATURES = 8

# Linear models.
MAX_MODELS = 256  # the latest are kept; seeds come in a compact order, so older ones are far away
MAX_DOUBLINGS = 12  # a model stands for at most 2 ** this steps
CONVERGED_TRACE = np.float32(1e-3)  # of a squared Jacobian; below it, more steps change nothing
UNSTABLE_DIAGONAL = np.float32(1.6)  # of a squared Jacobian; above it, paths diverge too fast

# Climbs.
MAX_MOVES = 1000
VISITED_SLOTS = 2**14  # in the hash table of visited bins
MAX_OVERESTIMATE = 6  # if the expected weight was more times too high, too much was skipped
MAX_ESTIMATE_DROP = np.float32(256)  # times by which the expected weight falls for the next try
JACOBIAN_SHARE = np.float32(0.03)  # of a negligible block's weight; lighter cells skip the Jacobian
# Features outside the linear models converge step by step, so a short move proves less.
UNCOUPLED_STOP_FACTOR = 1 / 30  # on `Tolerances.stop_move`

# Sites.
MAX_SITE_SHARE = 0.75  # of the points; a larger sample would save too little, so all are taken
SITE_EXPONENT = -0.35  # of a cell's size, for its points' chance to be sites: edges need more
LEVEL_STRIDES = (216, 36, 6, 1)  # a level has every so-manyth site, less those of coarser levels
LEEWAY_EXPONENT = 0.2  # see `Sampling.light_mass`
MAX_LEEWAY = 2.5


class CellSize(NamedTuple):
    """How wide cells may be. Radii are in bandwidths."""

    radius: float  # of a cell of the reference mass
    mass_exponent: float  # a heavier cell's radius is smaller, by this power of its mass
    max_radius: float  # however light the cell
    cells_per_patch: float = math.inf  # for selection, cells widen until this is their mean number


class Tolerances(NamedTuple):
    """How carefully to climb. Lengths are in bandwidths.

    A *step* is one of plain mean shift. A *move* is all the steps that one linear model stands for.
    """

    max_move: Float32
    model_radius: Float32  # the farthest from its own position that a model is reused
    model_radius_in_moves: Float32  # the same limit, as a multiple of the move that it gives there
    bin_side: Float32  # paths that enter the same bin of this grid are merged
    stop_move: Float32  # a shorter move ends a climb, if its model has converged
    stop_step: Float32  # and so does a shorter step, as on a plateau
    # A block of Gaussians is skipped if it could weigh only this share of the total, divided by the
    # number of steps in the move.
    negligible_share: Float32
    same_mode: Float32  # witnesses agree if their modes are this close


class Sampling(NamedTuple):
    """Which points are sites, and how much effort each gets."""

    sites_per_patch: float
    witnesses: int  # of each seed; three at least
    witness_distance: float  # in smallest bandwidths; a seed that is farther may be a mode itself
    # In reference masses. A seed in a cell n times lighter takes models from farther away, by a
    # factor that is a power of n: its *leeway*.
    light_mass: float


class Preset(NamedTuple):
    """The settings for one kernel at one accuracy."""

    patch_side: float  # in smallest bandwidths
    lattice_cells: CellSize  # the mixture's cells within a patch, in typical bandwidths
    scattered_cells: CellSize  # the same without a lattice, where the density may be flat any way
    merged_cells: CellSize | None  # within a patch of twice the side or more, if there are such
    sampling: Sampling
    selection: Tolerances  # for the sites' climbs
    final: Tolerances  # for the points' climbs, in the last partition


def _epanechnikov_preset(patch_side: float, bin_side: float) -> Preset:
    """Return a preset for a hard-edged kernel: tiny cells, and no models or witnesses."""
    cells = CellSize(patch_side / 2, mass_exponent=0, max_radius=patch_side / 2)
    selection = Tolerances(
        max_move=0,
        model_radius=0,
        model_radius_in_moves=0,
        bin_side=bin_side,
        stop_move=1e-3,
        stop_step=1e-3,
        negligible_share=0,
        same_mode=0,
    )
    sampling = Sampling(sites_per_patch=1, witnesses=3, witness_distance=0, light_mass=0)
    final = selection._replace(bin_side=bin_side / 2)
    return Preset(patch_side, cells, cells, None, sampling, selection, final)


PRESETS = {
    ("gaussian", "standard"): Preset(
        patch_side=1.3,
        lattice_cells=CellSize(0.5, mass_exponent=0.25, max_radius=1.3, cells_per_patch=8),
        scattered_cells=CellSize(0.3, mass_exponent=0.25, max_radius=0.6, cells_per_patch=2),
        merged_cells=CellSize(0.35, mass_exponent=0.4, max_radius=1.5),
        sampling=Sampling(sites_per_patch=36, witnesses=4, witness_distance=6, light_mass=3),
        selection=Tolerances(
            max_move=0.42,
            model_radius=0.42,
            model_radius_in_moves=1.9,
            bin_side=0.11,
            stop_move=0.04,
            stop_step=1e-5,
            negligible_share=0.04,
            same_mode=0.9,
        ),
        final=Tolerances(
            max_move=0.5,
            model_radius=0.6,
            model_radius_in_moves=2,
            bin_side=0.15,
            stop_move=0.01,
            stop_step=1e-4,
            negligible_share=0.005,
            same_mode=0.05,
        ),
    ),
    ("gaussian", "high"): Preset(
        patch_side=0.85,
        lattice_cells=CellSize(0.22, mass_exponent=0.3, max_radius=0.7, cells_per_patch=16),
        scattered_cells=CellSize(0.2, mass_exponent=0.25, max_radius=0.4, cells_per_patch=10),
        merged_cells=CellSize(0.2, mass_exponent=0.3, max_radius=0.7),
        sampling=Sampling(sites_per_patch=25, witnesses=6, witness_distance=6, light_mass=0.8),
        selection=Tolerances(
            max_move=0.3,
            model_radius=0.38,
            model_radius_in_moves=1.7,
            bin_side=0.035,
            stop_move=0.02,
            stop_step=1e-5,
            negligible_share=0.005,
            same_mode=0.5,
        ),
        final=Tolerances(
            max_move=0.25,
            model_radius=0.3,
            model_radius_in_moves=1,
            bin_side=0.05,
            stop_move=0.003,
            stop_step=1e-4,
            negligible_share=0.001,
            same_mode=0.02,
        ),
    ),
    ("epanechnikov", "standard"): _epanechnikov_preset(patch_side=0.2, bin_side=0.15),
    ("epanechnikov", "high"): _epanechnikov_preset(patch_side=0.1, bin_side=0.02),
}
