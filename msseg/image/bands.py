"""What a file says of its bands, and the choice among them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from msseg.errors import InputError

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
