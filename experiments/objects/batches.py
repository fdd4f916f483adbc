"""Cut, spoil and pack examples into the batches that the network is trained on."""

import io
import string
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from experiments.objects.backgrounds import few_levels
from experiments.objects.drawing import log_uniform, waves
from experiments.objects.examples import Example
from msseg.segmenters.objects.inputs import INPUT_CHANNELS, Signal, downsample, fill_inputs

SIDE = 144  # pixels, of a square sheet that crops are packed into
COUNT = 6  # sheets in a batch
_GUTTER = 4  # pixels between two crops
_LEAST_PIECE = 32  # the shortest side of a crop
# Objects of other radii are left to another downsampling. Between the last two, either will do.
_SMALLEST = 1.3
_LARGEST = 40
_TOO_LARGE = 60
TARGETS = "inside", "down", "across", "log radius", "weight", "axis down", "axis across"


class Pyramid:
    """An example at each reduction by a power of two."""

    def __init__(self, example: Example, drawn: bool) -> None:
        self.has_dark_objects, self.drawn = example.has_dark_objects, drawn
        planes = [example.plane]
        while min(planes[-1].shape) > 40:
            planes.append(downsample(planes[-1], 2))
        self.planes, self.shape = [Image.fromarray(each) for each in planes], planes[0].shape
        self.labels = Image.fromarray(example.labels + 1)  # 0 is then outside the image
        self.radii = np.sqrt(np.bincount(example.labels.ravel()) / np.pi)
        found = self.radii[1:][self.radii[1:] > 0]
        self.radius = float(np.median(found)) if len(found) else 10.0


def draw_batch(
    random: np.random.Generator,
    kinds: Sequence[Sequence[Pyramid]],
    shares: Sequence[float],
    noises: Sequence[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return inputs and targets. Images smaller than a sheet share one, so no time is wasted.

    `noises` are real cameras', each at least a sheet in size.
    """
    inputs = np.zeros((COUNT, INPUT_CHANNELS, SIDE // 2, SIDE // 2), np.float32)
    targets = np.zeros((COUNT, len(TARGETS), SIDE, SIDE), np.float32)
    free = [(sheet, 0, 0, SIDE, SIDE) for sheet in range(COUNT)]
    while free:
        sheet, top, left, height, width = free.pop()
        if min(height, width) < _LEAST_PIECE:
            continue
        kind = kinds[random.choice(len(kinds), p=shares)]
        pyramid, noise = kind[random.integers(len(kind))], noises[random.integers(len(noises))]
        seen, wanted = _piece(random, pyramid, (height, width), noise)
        bottom, right = top + wanted.shape[1], left + wanted.shape[2]
        inputs[sheet, :, top // 2 : bottom // 2, left // 2 : right // 2] = seen
        targets[sheet, :, top:bottom, left:right] = wanted
        free.append((sheet, top, right + _GUTTER, bottom - top, left + width - right - _GUTTER))
        free.append((sheet, bottom + _GUTTER, left, top + height - bottom - _GUTTER, width))
    return inputs, targets


def _piece(
    random: np.random.Generator, pyramid: Pyramid, room: tuple[int, int], noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    zoom = _zoom(random, pyramid)
    plane, labels, used = _cut(random, pyramid, zoom, room)
    radii = pyramid.radii * zoom
    if not pyramid.has_dark_objects and random.random() < 0.1:
        plane, labels = 1 - plane, 0 * labels
    plane = _spoilt(random, plane, pyramid.radius * zoom, pyramid.drawn, noise)
    if random.random() < 0.1:
        _letter(random, plane, labels)
    if random.random() < 0.06:  # a mask
        used &= waves(random, random.uniform(6, 30), used.shape) < random.uniform(0.3, 1.5)
    labels = labels * used * ((radii > _SMALLEST) & (radii < _TOO_LARGE))[labels]
    targets = _targets(labels)
    targets[4] *= used & ((radii[labels] < _LARGEST) | (labels == 0))
    inputs = np.zeros((plane.shape[0] // 2, plane.shape[1] // 2, INPUT_CHANNELS), np.float32)
    fill_inputs(Signal(*np.array([softly_clipped(plane) * used, used], np.float32)), inputs)
    return inputs.transpose(2, 0, 1), targets


def _zoom(random: np.random.Generator, pyramid: Pyramid) -> float:
    """Mostly a size that suits the network; at times one that it must know to be wrong."""
    chance, least = random.random(), 24 / min(pyramid.shape)
    if chance < 0.14:
        return max(log_uniform(random, 0.7, 4) / pyramid.radius, least)
    if pyramid.radius > _LARGEST and chance < 0.3:
        return log_uniform(random, min(_LARGEST / pyramid.radius, 1), 1)
    if pyramid.radius < 30 and chance < 0.7:
        return 1 if pyramid.drawn else log_uniform(random, 0.7, 1.35)
    largest = min(1.6 * pyramid.radius, 32)
    return max(log_uniform(random, min(5, largest / 2), largest) / pyramid.radius, least)


def _cut(
    random: np.random.Generator, pyramid: Pyramid, zoom: float, room: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the plane and labels of a turned and stretched part, and which of it is image."""
    plain = zoom == 1 or random.random() < 0.5
    angle = random.integers(4) * np.pi / 2 if plain else random.uniform(0, 2 * np.pi)
    stretch = 1 if zoom == 1 else np.exp(random.normal(0, 0.12))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = turn * [stretch * random.choice([-1, 1]), 1 / stretch] / zoom
    whole = np.array(pyramid.shape)
    size = np.minimum(room, np.abs(turn.T) @ whole * zoom).astype(int).clip(16) // 2 * 2
    slack = (whole - np.minimum(np.abs(matrix) @ size, whole)) / 2
    centre = whole / 2 + (random.uniform(-1.3, 1.3, 2).clip(-1, 1) * slack).round()
    affine = np.column_stack([matrix, centre - matrix @ size / 2])[::-1, [1, 0, 2]].ravel()
    level = int(np.clip(np.log2(1.25 / zoom), 0, len(pyramid.planes) - 1))
    how = tuple(size[::-1]), Image.Transform.AFFINE
    plane = pyramid.planes[level].transform(*how, affine / 2**level, Image.Resampling.BILINEAR)
    labels = np.array(pyramid.labels.transform(*how, affine))
    return np.array(plane), (labels - 1).clip(0), labels > 0


def softly_clipped(plane: np.ndarray) -> np.ndarray:
    """Draw in what is beyond 0 to 1, as a soft stretch does."""
    beyond = plane - plane.clip(0, 1)
    return plane - beyond + np.copysign(0.19 * np.log1p(np.abs(beyond) / 0.19), beyond)


def _spoilt(
    random: np.random.Generator, plane: np.ndarray, radius: float, drawn: bool, camera: np.ndarray
) -> np.ndarray:
    """Return the plane as another microscope might have seen it."""
    often, shape = 0.4 if drawn else 1, plane.shape
    if random.random() < 0.4:
        plane = np.sign(plane) * np.abs(plane) ** log_uniform(random, 0.65, 1.5)
    if random.random() < 0.15 * often:
        plane = ndimage.gaussian_filter(plane, min(random.uniform(0.5, 2), radius / 4))
    if random.random() < 0.15 * often:
        grain = waves(random, random.uniform(0.6, max(radius / 5, 0.7)), shape)
        plane = plane * (1 + random.uniform(0.05, 0.25) * grain)
    if random.random() < 0.1 * often and radius > 5:  # blotches, on the objects alone
        low = np.quantile(plane[::4, ::4], 0.1)
        blotches = np.exp(
            random.uniform(0.3, 0.8) * waves(random, radius / random.uniform(3, 8), shape)
        )
        plane = plane + (plane - low - 0.1).clip(0) * (0.6 * blotches - 1)
    if random.random() < 0.05:  # the halos of phase contrast, or of sharpening
        halos = ndimage.gaussian_filter(plane, min(radius * random.uniform(0.3, 1), 12))
        plane = plane + random.uniform(0.3, 0.9) * (0.4 - halos)
    if random.random() < 0.25:  # uneven light
        light = waves(random, random.uniform(20, 50), (SIDE, SIDE))[: shape[0], : shape[1]]
        plane = plane * np.exp(random.uniform(0, 0.35) * light) + random.normal(0, 0.15) * light
    if random.random() < 0.3 * often:
        noise = log_uniform(random, 0.01, np.clip(0.025 * radius, 0.02, 0.25))
        is_real = random.random() < 0.5
        grain = camera if is_real else waves(random, random.choice([0, 0, 0.7]), shape)
        plane = plane + noise * grain[: shape[0], : shape[1]]
        plane = (plane + 2 * noise) / (1 + 3 * noise)
    if random.random() < 0.1:
        plane = few_levels(random, plane)
    if random.random() < 0.04 and radius > 3:
        plane = _compressed(plane, int(random.integers(30, 90)))
    if random.random() < 0.07:  # saturation
        plane = np.minimum(plane * random.uniform(1, 2), 1)
    # Something else in the image may have set its range, or its objects may be too few to.
    gain = log_uniform(
        random, *([0.7, 1.3], [0.2, 1], [1, 3])[random.choice(3, p=[0.8, 0.13, 0.07])]
    )
    plane = gain * plane + random.normal(0, 0.03)
    if gain < 1 and random.random() < 0.5:
        plane += random.uniform(0, 1 - gain)
    if random.random() < 0.06:  # hot pixels
        plane[random.random(shape) < log_uniform(random, 2e-4, 4e-3)] = log_uniform(random, 1, 100)
    return plane


def _compressed(plane: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray((160 * plane + 32).clip(0, 255).astype(np.uint8)).save(
        file, "JPEG", quality=quality
    )
    return (np.array(Image.open(file), np.float32) - 32) / 160


def _letter(random: np.random.Generator, plane: np.ndarray, labels: np.ndarray) -> None:
    """Burn in lines of text, perhaps with a scale bar, perhaps on a strip."""
    size, (height, width) = log_uniform(random, 5, 44), plane.shape
    font = ImageFont.load_default(round(2 * size))
    sheet = Image.new("L", (2 * width, 2 * height))
    pen, ink = ImageDraw.Draw(sheet), random.choice([0, 1, 1, 1, 2]) + random.normal(0, 0.1)
    left, top = random.uniform(-0.2, 0.7) * width, random.uniform(0, max(height - size, 1))
    lines, letters = random.choice([1, 1, 2, 3]), list(string.ascii_letters + 3 * string.digits)
    for line in range(lines):
        words = ["".join(random.choice(letters, random.integers(1, 6))) for _ in range(3)]
        text = " ".join(words[: random.integers(1, 4)])
        if random.random() < 0.4:
            length = random.choice([1, 2, 5, 10, 20, 50, 100, 200, 500])
            text = f"{length} {random.choice(list('unm'))}m"
        place, bold = (2 * left, 2 * (top + 1.2 * size * line)), random.choice([0, 0, 0.05, 0.1])
        pen.text(place, text, 255, font, stroke_width=round(bold * size))
    if random.random() < 0.6:
        y, thickness = (
            top + size * random.choice([-0.4, 1.2 * lines + 0.2]),
            random.uniform(0.1, 0.4),
        )
        bar = left, y, left + size * random.uniform(1.5, 7), y + thickness * size
        pen.rectangle([2 * each for each in bar], 255)
    if random.random() < 0.3:
        strip = np.s_[max(int(top - size / 2), 0) : int(top + size * (1.2 * lines + 0.7))]
        plane[strip], labels[strip] = float(ink < 0.5), 0
    cover = np.asarray(sheet.reduce(2)) / 255
    plane += cover * (ink - plane)


def _targets(labels: np.ndarray) -> np.ndarray:
    flat, places = labels.ravel(), np.indices(labels.shape, np.float32)
    areas = np.bincount(flat).clip(1)
    centres = np.array([np.bincount(flat, each.ravel()) / areas for each in places])
    # The centroid of a bent object may lie outside it, and then its deepest pixel stands in.
    astray = labels[tuple(np.rint(centres).astype(int))] != np.arange(len(areas))
    for label in np.flatnonzero(astray[1:] & (areas[1:] > 20)) + 1:
        y, x = np.nonzero(ndimage.binary_erosion(labels == label))
        if len(y):
            nearest = np.hypot(y - centres[0, label], x - centres[1, label]).argmin()
            centres[:, label] = y[nearest], x[nearest]
    inside, radii = labels > 0, np.sqrt(areas / np.pi, dtype=np.float32).clip(1.5).take(labels)
    offsets = (centres.astype(np.float32).take(labels, 1) - places) / radii * inside
    # Small objects count as much in a score as large ones, so their pixels count for more.
    weights = ndimage.maximum_filter(np.where(inside, (12 / radii).clip(0.7, 2.5), 0.7), 5)
    # The long axis, with a length that leaves of an error along it the width over the length.
    turned = (offsets[1] + 1j * offsets[0]).ravel() ** 2
    moment = np.bincount(flat, turned.real) + 1j * np.bincount(flat, turned.imag)
    skew = np.abs(moment) / (np.bincount(flat, np.abs(turned)) + 1e-6)
    axes = np.sqrt(1 - np.sqrt((1 - 0.99 * skew) / (1 + skew))) * np.exp(0.5j * np.angle(moment))
    axes = np.array([axes.imag, axes.real], np.float32).take(labels, 1)
    return np.stack([inside, *offsets, np.log(radii) * inside, weights, *axes], dtype=np.float32)
