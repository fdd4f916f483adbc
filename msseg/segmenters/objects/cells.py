"""Grow nuclei to their whole cells, along a band that shows membranes or cytoplasm.

Both are watersheds from the nuclei. Membranes are the ridges between cells, and what they close off
without a nucleus is background. In cytoplasm, cells meet along dark seams and steps, and each ends
where it fades. Where the band tells nothing, a pixel goes to the nearer nucleus.
"""

import math
from typing import NamedTuple

import numpy as np

from msseg.image.morphology import distances_to
from msseg.image.smoothing import blur_where
from msseg.labels.maps import connected_pieces, contacts, expand_labels, fill_holes, look_up
from msseg.labels.watershed import WALL, watershed

# Lengths in a typical nucleus's radii.
_REACH = {2: 10, 3: 5}  # of a cell beyond its nucleus, by the number of axes
_SURROUNDINGS = 0.8  # the deviation of the blur that ridges and seams stand out of
_GLOW = 0.2  # what a nucleus adds to the band, or takes from it, ends this far outside it
_NEAR = 0.7  # the cytoplasm up to here tells how bright a cell is
_CORE = 0.3  # a nucleus may overlap its membrane by this much
_BRIDGE = 0.6  # a gap in a membrane may be about twice this wide
_OPEN_GROUND = 1.5  # nearly all within this is out of every cell's reach
_PATCH = 1.5  # how far what lies under a nucleus, such as its Golgi apparatus, may spread
_USUAL_CELL = 3  # the membranes are measured up to here

_SMOOTHING = 0.5  # pixels, times the root of that radius, since larger images show finer detail
_MIN_REACH = 30  # pixels
_MAX_REACH = 500
_LEVELS = 500  # of the watershed's relief, from 0 to 1
_MAX_RELIEF = 4
_BACKGROUND = 2**31 - 1  # its marker

_MEMBRANE_QUANTILE = 0.97  # of the ridges' heights, which stands for a membrane's
_MEMBRANE_RATIO = 1.5  # membranes are this much brighter, and steeper, than what they enclose
_TEXTURE_QUANTILE = 0.9
_BRIDGE_WEIGHT = 2
_OPEN_SHARE = 0.9
_ENCLOSED_SHARE = 0.75  # of a cell's border
_MIN_MEMBRANE_SHARE = 0.35  # of some cell's border; less may be fibres that happen to cross
_SPILLED_SIZE = 2.5  # typical cells
# These two are shares of a membrane's height.
_MEMBRANE_SLOPE = 0.03  # the relief rises by this with each radius from the nuclei
_MIN_PASS = 0.25  # a place that is closed off by ridges this high is outside the cell

# The same for cytoplasm, as shares of the local brightness.
_CYTOPLASM_SLOPE = 0.08
_MIN_SEAM = 0.45
_EDGE_SHARE = 0.3  # of a cell's brightness above the background, at which it ends
_BACKGROUND_SHARE = 0.1  # of the pixels, among which one is looked for
_MIN_CONTRAST = 3  # deviations of the background
_MAX_BACKGROUND_TEXTURE = 0.05  # of the cytoplasm's contrast
# A band whose nuclei stand out this many times more than all else shows only them.
_NUCLEAR_RATIO = 2
_NOISE_SPAN = 8  # deviations; a band that spans less shows nothing


class Stain(NamedTuple):
    """What a band shows. It is settled once for an image, so that its tiles and frames agree."""

    radius: float  # of a typical nucleus, in pixels
    shows_nuclei: bool  # brighter than their cells
    membrane: float  # the height of one; 0 for a stain of the cytoplasm
    background: float
    floor: float  # what is dimmer is no cytoplasm
    cell_size: float = math.inf  # in pixels, of a typical one that membranes enclose

    def reach(self, axes: int) -> float:
        """Return how many pixels a cell can extend beyond its nucleus."""
        return min(max(_REACH[axes] * self.radius, _MIN_REACH), _MAX_REACH)


class Field(NamedTuple):
    """A plane or a volume of nuclei, with the band of their cells."""

    nuclei: np.ndarray  # int32 labels, numbered without gaps
    band: np.ndarray  # from about 0 to 1
    used: np.ndarray
    depth: float  # the slices' spacing in pixels

    def distances(self, targets: np.ndarray, reach: float) -> np.ndarray:
        return distances_to(targets, reach, (self.depth, 1, 1)[-targets.ndim :])

    def blurred(self, where: np.ndarray | bool, sigma: float) -> np.ndarray:
        return blur_where(self.band, self.used & where, sigma, self.depth)


def measure_stain(field: Field, noise: float) -> Stain | None:
    """Tell membranes from cytoplasm, and measure them. None if the band shows neither.

    `noise` is the standard deviation of the band's pixels.
    """
    # In a volume, the radius is that of a nucleus's largest section.
    count = field.nuclei.max() + 1
    slices = field.nuclei.reshape(-1, math.prod(field.nuclei.shape[-2:]))
    areas = np.max([np.bincount(each, minlength=count) for each in slices], axis=0)[1:]
    radius = math.sqrt(np.quantile(areas, 0.6) / math.pi)
    stain = Stain(radius, False, 0, 0, 0)
    reach = stain.reach(field.band.ndim)
    distances = field.distances(field.nuclei > 0, reach)
    outside = field.used & (distances > _glow(radius))
    near = outside & (distances <= _near(radius))
    if not near.any():
        return None
    smooth = field.blurred(outside, _smoothing(radius))
    noise /= 2 * math.sqrt(math.pi) * _smoothing(radius)
    black, white = np.quantile(smooth[outside], [0.002, 0.998]).tolist()
    if white - black <= _NOISE_SPAN * noise + 1e-3:
        return None
    cytoplasm = float(np.median(smooth[near]))

    # Suppose that there are membranes. Then the cells' borders outshine all that is inside them.
    ridges = _ridges(field, distances, stain)
    around = outside & (distances <= _glow(radius) + _USUAL_CELL * radius)
    zones = around, outside & (distances <= reach)  # for small cells, and for large ones
    height = max(1e-3, *(float(np.quantile(ridges[each], _MEMBRANE_QUANTILE)) for each in zones))
    excess = field.band[field.nuclei > 0].mean() - cytoplasm
    stain = stain._replace(shows_nuclei=bool(excess > _MIN_PASS * height), membrane=height)
    cells = _within_membranes(field, distances, reach, stain)
    enclosed = _enclosed_sizes(field, cells, ridges / height, smooth - black, near, around, radius)
    if enclosed is not None:
        return stain._replace(cell_size=np.median(enclosed)) if len(enclosed) else stain

    # A background is dark and smooth. It lies far from the nuclei, or else in gaps between cells,
    # which must then all be brighter.
    far = outside & (distances >= np.quantile(distances[outside], 1 - _BACKGROUND_SHARE))
    wide = field.blurred(outside, _SURROUNDINGS * radius)
    darkest = outside & (wide <= np.quantile(wide[outside], _BACKGROUND_SHARE))
    dimmest_cell = np.nanmin(_means(smooth, cells * near, count), initial=cytoplasm)
    for zone, least in ((far, cytoplasm), (darkest, dimmest_cell)):
        lower, middle = np.quantile(smooth[zone], [0.16, 0.5]).tolist()
        contrast = cytoplasm - middle
        texture = np.quantile(ridges[zone], 0.84)
        is_smooth = texture < max(2 * noise, _MAX_BACKGROUND_TEXTURE * contrast)
        if is_smooth and least - middle > max(middle - black, contrast / 2):
            floor = middle + min(_MIN_CONTRAST * max(middle - lower, noise), contrast / 2)
            return stain._replace(membrane=0, background=middle, floor=floor)
    has_open_ground = np.mean(distances[outside] > reach) > _BACKGROUND_SHARE
    if has_open_ground or excess > _NUCLEAR_RATIO * (white - black):
        return None
    # The cells fill the field, so the darkest place in it is not quite unstained.
    background = black - _EDGE_SHARE * (cytoplasm - black)
    return stain._replace(membrane=0, background=background, floor=background)


def _enclosed_sizes(
    field: Field,
    cells: np.ndarray,
    ridges: np.ndarray,
    brightness: np.ndarray,
    near: np.ndarray,
    around: np.ndarray,
    radius: float,
) -> np.ndarray | None:
    """Return the sizes of the cells that membranes enclose; None if their borders are no membranes.

    `near` and `around` are a narrow and a wide zone about the nuclei.
    """
    is_border = np.zeros(cells.shape, bool)
    is_border.ravel()[contacts((cells + 1) * field.used)] = True
    if not is_border.any():
        return None
    inside = around & (cells > 0) & (field.distances(is_border, radius) > 2 * _smoothing(radius))
    texture = np.quantile(ridges[inside], _TEXTURE_QUANTILE) if inside.any() else 0
    is_bright = np.median(brightness[is_border]) > _MEMBRANE_RATIO * np.median(brightness[near])
    is_steep = np.median(ridges[is_border]) > _MEMBRANE_RATIO * texture
    shares = _membrane_shares(cells, ridges)
    if not (is_bright and is_steep and (shares > _MIN_MEMBRANE_SHARE).any()):
        return None
    return np.bincount(cells.ravel())[shares > _ENCLOSED_SHARE]


def grow_cells(field: Field, stain: Stain, reach: float) -> np.ndarray:
    """Grow each nucleus to one connected cell, up to `reach` pixels from the nuclei."""
    distances = field.distances(field.nuclei > 0, reach)
    grow = _within_membranes if stain.membrane else _within_cytoplasm
    cells = np.where(field.nuclei > 0, field.nuclei, grow(field, distances, reach, stain))
    cells = _joined_to_nuclei(cells, field.nuclei)
    return fill_holes(cells, np.arange(cells.max() + 1) > 0) * field.used


def limit_cells(cells: np.ndarray, nuclei: np.ndarray, reaches: list[float]) -> np.ndarray:
    """Cut each cell back to within reach of its own nucleus, which is in pixels for each axis."""
    places = np.transpose(np.nonzero(nuclei))
    shape = nuclei.max() + 1, nuclei.ndim
    lows, highs = np.full(shape, max(nuclei.shape)), np.zeros(shape, int)
    np.minimum.at(lows, nuclei[nuclei > 0], places)
    np.maximum.at(highs, nuclei[nuclei > 0], places)
    margins = np.ceil(reaches).astype(int)
    limited = np.zeros_like(cells)
    for label in range(1, len(lows)):
        box = tuple(map(slice, (lows[label] - margins).clip(0), highs[label] + margins + 1))
        is_near = expand_labels(nuclei[box] == label, reaches) > 0
        limited[box][is_near & (cells[box] == label)] = label
    return _joined_to_nuclei(limited, nuclei)


def _smoothing(radius: float) -> float:
    return max(_SMOOTHING * math.sqrt(radius), 1)


def _glow(radius: float) -> float:
    return max(_GLOW * radius, 1.5)


def _near(radius: float) -> float:
    return _glow(radius) + _NEAR * radius


def _ridges(field: Field, distances: np.ndarray, stain: Stain) -> np.ndarray:
    """Return how far the band stands above its surroundings, as if the nuclei were not there."""
    outside = distances > _glow(stain.radius)
    ridges = field.blurred(outside | (not stain.shows_nuclei), _smoothing(stain.radius))
    ridges -= field.blurred(outside, _SURROUNDINGS * stain.radius)
    return ridges.clip(0)


def _within_membranes(
    field: Field, distances: np.ndarray, reach: float, stain: Stain
) -> np.ndarray:
    ridges = _ridges(field, distances, stain) / stain.membrane
    # A wide blur of the membranes bridges their gaps.
    relief = ridges + _BRIDGE_WEIGHT * blur_where(
        ridges.clip(0, 1), None, _BRIDGE * stain.radius, field.depth
    )

    # A nucleus on a bright patch would start late, and lose its cell to a neighbour.
    patches = blur_where(relief, field.nuclei > 0, stain.radius, field.depth)
    relief -= patches * np.exp(-((distances / (_PATCH * stain.radius)) ** 2))

    # A nucleus that is too thin to have a core is a marker as it is.
    inset = _CORE * stain.radius
    is_core = field.distances(field.nuclei == 0, inset) > inset
    has_core = np.bincount(field.nuclei[is_core], minlength=field.nuclei.max() + 1) > 0
    markers = np.where(is_core | ~has_core[field.nuclei], field.nuclei, 0)
    is_far = distances > reach
    # Open ground is background, but the far corner of a large cell is not.
    is_open = blur_where(is_far, None, _OPEN_GROUND * stain.radius, field.depth) > _OPEN_SHARE
    markers[is_open & is_far] = _BACKGROUND
    markers[~field.used] = WALL
    cells = _flood(markers, relief, _MEMBRANE_SLOPE / stain.radius * distances, _MIN_PASS) * ~is_far

    # An unstained cell has spilled into the ground around it, so nothing is known of its extent.
    is_large = np.bincount(cells.ravel()) > _SPILLED_SIZE * stain.cell_size
    return cells * ((_membrane_shares(cells, ridges) > _ENCLOSED_SHARE) | ~is_large)[cells]


def _membrane_shares(cells: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """Return for each cell from 0 the share of its border that lies on membranes."""
    # The edge of the field is none. A stack may be thinner than a cell, so its ends do not count.
    padding = [(0, 0), (1, 1), (1, 1)][-cells.ndim :]
    cells, ridges = np.pad(cells, padding), np.pad(ridges, padding)
    sides = contacts(cells + 1)
    on_membrane = ridges.ravel()[sides].min(axis=1) > _MIN_PASS
    return _means(on_membrane.repeat(2), cells.ravel()[sides.ravel()], cells.max() + 1)


def _flood(
    markers: np.ndarray, relief: np.ndarray, slope: np.ndarray, min_pass: float
) -> np.ndarray:
    """Return the markers' basins. One that has none, and lies behind a `min_pass`, is background.

    The `slope` is added to the relief once the background is known.
    """
    heights = _LEVELS * relief.clip(0, _MAX_RELIEF)
    _, levels = watershed(markers, heights)
    is_closed_off = (levels - heights > min_pass * _LEVELS) & (markers == 0)
    basins, _ = watershed(np.where(is_closed_off, _BACKGROUND, markers), heights)
    cells, _ = watershed(np.where(basins == _BACKGROUND, WALL, markers), heights + _LEVELS * slope)
    return cells.clip(0)


def _within_cytoplasm(
    field: Field, distances: np.ndarray, reach: float, stain: Stain
) -> np.ndarray:
    radius, count = stain.radius, field.nuclei.max() + 1
    outside = distances > _glow(radius)
    smooth = field.blurred(outside, _smoothing(radius)) - stain.background
    surroundings = field.blurred(outside, _SURROUNDINGS * radius) - stain.background
    least = max(stain.floor - stain.background, 0.01)
    seams = outside * ((surroundings - smooth) / surroundings.clip(least)).clip(0, 1)
    markers = np.where(field.used & (distances <= reach), field.nuclei, WALL)
    cells = _flood(markers, seams, _CYTOPLASM_SLOPE / radius * distances, _MIN_SEAM)

    # Cells differ in brightness, so each has a threshold of its own.
    near = outside & (distances <= _near(radius))
    brightness = _means(smooth, cells * near, count)
    thresholds = (_EDGE_SHARE * brightness).clip(stain.floor - stain.background)
    is_stained = brightness > thresholds
    return cells * np.where(outside, smooth > thresholds[cells], is_stained[cells])


def _means(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Return the mean of each of `count` labels from 0; NaN for 0, and for one that is absent."""
    owners = labels[labels > 0]
    with np.errstate(invalid="ignore"):
        return np.bincount(owners, values[labels > 0], count) / np.bincount(owners, minlength=count)


def _joined_to_nuclei(cells: np.ndarray, nuclei: np.ndarray) -> np.ndarray:
    """Drop the pieces of each cell that do not hold its nucleus."""
    pieces = connected_pieces(cells)
    label_of_piece = np.zeros(pieces.max() + 1, np.int32)
    label_of_piece[pieces[nuclei > 0]] = nuclei[nuclei > 0]
    return look_up(label_of_piece, pieces)
