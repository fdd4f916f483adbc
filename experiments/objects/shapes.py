"""Lay out drawn objects: apart, in clumps or in a crowd."""

import numpy as np
from scipy import ndimage

# The least and the greatest ratio of length to width.
_LENGTHS = {
    "disc": (1, 1.05),
    "oval": (1, 2.2),
    "blob": (1, 1.8),
    "grain": (1, 1.6),
    "box": (1, 2.5),
    "rod": (2, 8),
    "spindle": (2.5, 8),
    "lobed": (1, 1.5),
    "star": (2.5, 6),
}
MIXTURES = (
    ["disc"],
    ["disc"],
    ["oval"],
    ["oval", "blob"],
    ["blob"],
    ["grain"],
    ["box"],
    ["rod"],
    ["rod"],
    ["spindle"],
    ["oval", "blob", "spindle"],
    ["oval", "lobed"],
    list(_LENGTHS),
)


def lay_out(
    random: np.random.Generator, allowed: np.ndarray, kinds: list[str], radius: float, cover: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels, and each pixel's depth in its object as a share of the greatest there."""
    side = len(allowed)
    labels, depths = np.zeros(allowed.shape, np.int32), np.zeros(allowed.shape, np.float32)
    spread, touching = random.choice([0.04, 0.12, 0.25, 0.55]), random.choice([0, 0.3, 0.7])
    overlap, hides = random.choice([0, 0.04, 0.12, 0.22]), random.random() < 0.3
    heading, disorder = random.uniform(0, np.pi), random.choice([0.15, 0.5, 3, 3])
    sites = []
    if cover > 0.6 and max(_LENGTHS[kind][1] for kind in kinds) < 2.4:
        sites, spread, overlap = _lattice(random, side, radius), min(spread, 0.12), 0.45
    placed, areas = [], [np.inf]
    for _ in range(len(sites) or int(min(900, 20 + 5 * cover * side**2 / radius**2))):
        size = float(np.clip(radius * np.exp(random.normal(0, spread)), 1.6, 44))
        kind = kinds[random.integers(len(kinds))]
        length, angle = random.uniform(*_LENGTHS[kind]) ** 0.5, random.normal(heading, disorder)
        centre = random.uniform(0, side, 2)
        if sites:
            centre = sites.pop()
        elif placed and random.random() < touching:
            other, its_width, its_angle = placed[random.integers(len(placed))]
            toward = random.uniform(0, 2 * np.pi)
            if length > 1.4:  # long ones lie side by side
                angle = random.normal(its_angle, 0.1)
                toward = angle + random.choice([-1, 1]) * random.normal(np.pi / 2, 0.25)
            gap = (size / length + its_width) * random.uniform(0.8, 1.25)
            centre = other + gap * np.array([np.sin(toward), np.cos(toward)])
        reach = 1.5 * size * length + 2
        box = tuple(slice(*np.clip([at - reach, at + reach], 0, side).astype(int)) for at in centre)
        y, x = np.ogrid[box]
        places = (x - centre[1] + 1j * (y - centre[0])) * np.exp(-1j * angle) / size
        shape = _shape(random, kind, places, length)
        under, area = np.bincount(labels[box][shape], minlength=len(areas)), shape.sum()
        if area < 6 or area - under[0] > overlap * area or (under > 0.3 * np.array(areas)).any():
            continue
        if not allowed[box][shape].all():
            continue
        depth = ndimage.distance_transform_edt(shape)
        depth /= depth.max()
        taken = shape if hides else depth > depths[box]
        labels[box][taken], depths[box][taken] = len(areas), depth[taken]
        placed.append((centre, size / length, angle))
        areas.append(area)
        if not sites and sum(areas[1:]) > cover * allowed.sum():
            break
    return labels, depths


def _lattice(random: np.random.Generator, side: int, radius: float) -> list[np.ndarray]:
    """Return the centres of a close packing, shaken, with some left out."""
    step = radius * random.uniform(1.7, 2.2)
    rows, columns = np.indices((int(side / step / 0.87) + 2, int(side / step) + 2))
    sites = step * np.stack([0.87 * rows, columns - rows % 2 / 2], -1).reshape(-1, 2)
    sites += random.normal(0, random.uniform(0.02, 0.3) * radius, sites.shape)
    return list(random.permutation(sites)[: int(len(sites) * random.uniform(0.8, 1))])


def _shape(random: np.random.Generator, kind: str, places: np.ndarray, length: float) -> np.ndarray:
    """Tell which places, in radii from the centre as complex numbers, are in the object."""
    along, across = places.real / length, places.imag * length
    if kind in ("rod", "spindle", "blob") and random.random() < 0.4:
        across = across + random.normal(0, 0.3 * length) * (along**2 - 0.3)
    if kind == "rod":
        beyond_the_shaft = ((np.abs(along) - 0.92) * length**2 + 0.92).clip(0)
        return np.hypot(beyond_the_shaft, across) < 0.92
    if kind == "spindle":
        return np.abs(across) < 1 - (along / 1.2) ** 2
    if kind == "lobed":  # a kidney, a horseshoe or a clover leaf
        count = random.integers(3, 6)
        turns = (np.arange(count) + random.normal(0, 0.1, count)) * random.uniform(0.7, 1.2)
        lobes = random.uniform(0.45, 0.75) * np.exp(1j * (turns + random.uniform(0, 7)))
        distances = np.abs((along + 1j * across)[..., None] - lobes)
        return (distances < random.uniform(0.5, 0.7, count)).any(-1)
    if kind == "star":  # a fibroblast, whose processes taper from its body
        inside = np.abs(places.real / 1.3 + 1j * places.imag) < random.uniform(0.4, 0.7)
        for turn in [*random.normal([0, np.pi], 0.3), *random.uniform(0, 7, random.integers(3))]:
            arm = places * np.exp(1j * turn)
            left = 1 - arm.real / (length * random.uniform(0.7, 1.45))
            width = random.uniform(0.35, 0.7) * left.clip(0) ** random.uniform(0.4, 2) + 0.06
            bend = random.normal(0, 0.08) * arm.real**2
            inside |= (arm.real > 0) & (left > 0) & (np.abs(arm.imag - bend) < width)
        return inside
    if kind == "box":
        return np.maximum(np.abs(along), np.abs(across)) < 0.89
    if kind == "grain":
        corners = random.integers(3, 8)
        normals = (np.arange(corners) + random.uniform(-0.2, 0.2, corners)) * 2 * np.pi / corners
        sides = [along * np.cos(normal) + across * np.sin(normal) for normal in normals]
        return (np.max(sides, axis=0) < 1 - 1 / corners) & (np.hypot(along, across) < 1.45)
    rim = 1.0
    if kind == "blob":
        angles, roughness = np.arctan2(across, along), random.uniform(0.03, 0.25)
        for lobes in range(2, 7):
            rim += random.normal(0, roughness / lobes) * np.cos(
                lobes * angles + random.uniform(0, 7)
            )
    return np.hypot(along, across) < rim
