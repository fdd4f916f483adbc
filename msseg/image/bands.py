"""What a file says of its bands, the choice among them, and where they lack data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from msseg.errors import InputError
from msseg.image.windows import row_blocks

if TYPE_CHECKING:
    from msseg.image.profiles import Profile

Tint = tuple[float, float, float]  # red, green and blue

_MAX_NAMES_LISTED = 12


class Band(NamedTuple):
    """What a file says of one band."""

    name: str = ""  # the file's own
    # "red", "green" or "blue" in a colour image; "alpha"; "opaque" for an array's idle alpha
    role: str = ""
    tint: Tint | None = None  # the colour that the file shows it in, from 0 to 1
    no_data: float | None = None  # the file's own
    scale: float = 1.0  # a sample stands for scale × sample + offset
    offset: float = 0.0
    maximum: int | None = None  # of the bit depth that the file declares, such as 4095
    # In a stack of unlike files: which kind of file it is from, and that one's type of sample.
    origin: tuple[int, str] | None = None


PRIMARIES = ("red", "green", "blue")
COLOURS = tuple(Band(role=role) for role in PRIMARIES)


class Layers(NamedTuple):
    """All the bands of an input, in use or not."""

    samples: np.ndarray  # (H, W, bands)
    bands: tuple[Band, ...]
    numbers: tuple[int, ...]  # as the user counts them: from 1, and with any alpha left out here
    fills: tuple[float, ...] = ()  # values that stand for no data in every band
    # The samples are as stored, for measuring. They are seen and segmented through these.
    profiles: tuple["Profile", ...] = ()

    def with_nan(self, samples: np.ndarray) -> np.ndarray:
        """Return some pixels of all these bands as float64, with NaN for no data."""
        with np.errstate(invalid="ignore"):
            values = samples.astype(np.float64, order="C")
        for fill in self.fills:
            values[is_no_data(samples, fill)] = np.nan
        for k, band in enumerate(self.bands):
            if band.no_data is not None:
                values[is_no_data(samples[..., k], band.no_data), k] = np.nan
        return values

    def in_srgb(self) -> np.ndarray:
        """Return the samples with their colour profiles applied."""
        samples = self.samples.copy() if self.profiles else self.samples
        for profile in self.profiles:
            bands = list(profile.bands)
            samples[..., bands] = profile.to_srgb(self.samples[..., bands])
        return samples


def tidy_name(name: object) -> str:
    """Return a band's name on one line."""
    return " ".join(str(name or "").split())


def plain_bands(count: int) -> tuple[Band, ...]:
    """Describe the bands of a file that says nothing of them: three are a colour image."""
    return COLOURS if count == len(COLOURS) else (Band(),) * count


def are_colours(bands: Sequence[Band]) -> bool:
    """Tell whether these are just red, green and blue, in that order."""
    return tuple(band.role for band in bands) == PRIMARIES


def find_bands(wanted: Sequence[int | str], bands: Sequence[Band]) -> list[int]:
    """Return the position of each band, given its number from 1 or its name."""
    positions = [find_band(each, bands, "--bands") for each in wanted]
    if len(set(positions)) < len(positions):
        raise InputError("--bands names one of its bands twice")
    return positions


def is_no_data(samples: np.ndarray, value: float) -> np.ndarray:
    """Return where samples equal a no-data value."""
    with np.errstate(all="ignore"):
        if samples.dtype == np.float32 and 3.4e38 <= abs(value) <= 3.403e38:
            # float32's largest value is usually written with too few digits.
            return samples * np.float32(np.sign(value)) >= 3.4e38
        return samples == value


def find_band(wanted: int | str, bands: Sequence[Band], option: str) -> int:
    """Return a band's position. A name matches exactly, or in any case, or else as a colour."""
    if isinstance(wanted, int) and wanted <= len(bands):
        return wanted - 1
    text = str(wanted)
    for matches in (
        [k for k, band in enumerate(bands) if band.name == text],
        [k for k, band in enumerate(bands) if band.name.casefold() == text.casefold()],
        [k for k, band in enumerate(bands) if band.role == text.casefold()],
    ):
        if len(matches) > 1:
            numbers = " and ".join(str(k + 1) for k in matches)
            raise InputError(f"bands {numbers} are both called {text!r}; give {option} a number")
        if matches:
            return matches[0]
    names = [band.name or band.role for band in bands if band.name or band.role]
    choice = "its only band is 1" if len(bands) == 1 else f"choose from 1 to {len(bands)}"
    if 0 < len(names) <= _MAX_NAMES_LISTED:
        choice += f", or by name: {', '.join(names)}"
    raise InputError(f"has no band {wanted!r}; {choice}")


# Count the pixels that are left out because only some of their bands lack data.
#
# Clouds on each date of a stack add up, until little of the scene is left. Windows' counts add.

# The counts are of all the pixels, of those that some bands cost, and then of those by band.
_PIXELS = 0
_LOST = 1
_BANDS = 2

_MIN_SHARE = 0.05  # of the image; less is the ragged edge that a scene's bands always have
_MAX_NAMED = 3


def count_gaps(layers: Layers, chosen: Sequence[int], used: np.ndarray | None) -> np.ndarray:
    """Count what the chosen bands' gaps cost an image or a window, whose `used` pixels remain."""
    counts = np.zeros(_BANDS + len(chosen), np.int64)
    counts[_PIXELS] = np.prod(layers.samples.shape[:-1])
    if used is None or len(chosen) == 1:
        return counts
    for rows in row_blocks(layers.samples):
        missing = np.isnan(layers.with_nan(layers.samples[rows][~used[rows]])[:, chosen])
        missing = missing[missing.any(axis=1) & ~missing.all(axis=1)]
        counts[_LOST] += len(missing)
        counts[_BANDS:] += missing.sum(axis=0)
    return counts


def spell_gaps(counts: np.ndarray, layers: Layers, chosen: Sequence[int]) -> str | None:
    """Say how much the gaps cost and which bands cost most, unless that is little."""
    shares = counts / counts[_PIXELS]
    if shares[_LOST] < _MIN_SHARE:
        return None
    costs = []
    for column in np.argsort(-counts[_BANDS:], stable=True)[:_MAX_NAMED]:
        band = chosen[column]
        if counts[_BANDS + column]:
            name = layers.bands[band].name or f"band {layers.numbers[band]}"
            costs.append(f"{name} ({shares[_BANDS + column]:.0%})")
    return (
        f"{shares[_LOST]:.0%} of it is left out, where only some bands have data; the largest gaps"
        f" are in {', '.join(costs)}, and --bands can do without those"
    )
