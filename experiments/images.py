"""The images that experiments run on."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageOps

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "sample_images"
SCENE = sorted((SAMPLES / "itaipu").glob("*.tif"))
_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp"}
_LONGEST_SIDE = 512  # the report's bandwidths are in pixels, and suit images up to this size


def read_folder(folder: Path, count: int = 20) -> dict[str, np.ndarray]:
    """Return a folder's first images by name, as 8-bit colour, reduced if they are large."""
    images = {}
    for path in sorted(p for p in folder.glob("[!.]*") if p.suffix.lower() in _SUFFIXES)[:count]:
        try:
            image = Image.open(path)
            if image.mode.startswith(("I", "F")):  # Pillow would clip these, not scale them
                raise OSError("needs to be an 8-bit image")
            image = ImageOps.exif_transpose(image).convert("RGB")
        except OSError as error:
            raise SystemExit(f"{path}: {error}") from None
        image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE), Image.Resampling.LANCZOS)
        images[path.name] = np.asarray(image)
    if not images:
        raise SystemExit(f"{folder}: holds no images")
    return images


def scene_mosaic(height: int, width: int) -> np.ndarray:
    """Return the sample scene mirrored out to this size, with a fourth band made of two others."""
    blue, green, red = (tifffile.imread(path).astype(float) for path in SCENE)
    scene = np.dstack([blue, green, red, 9000 * green / red]).astype(np.uint16)
    return np.pad(scene, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width].copy()


def resized(image: np.ndarray, width: int, height: int) -> np.ndarray:
    return np.asarray(Image.fromarray(image).resize((width, height), Image.Resampling.LANCZOS))


def with_noise(image: np.ndarray, deviation: float) -> np.ndarray:
    grain = np.random.default_rng(0).standard_normal(image.shape, np.float32) * deviation
    return (image + grain).round().clip(0, 255).astype(np.uint8)


def nudged(image: np.ndarray) -> np.ndarray:
    """Move each sample by at most one level: a change that nobody could see."""
    return (
        (image + np.random.default_rng(0).integers(-1, 2, image.shape))
        .clip(0, 255)
        .astype(np.uint8)
    )


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    """Return the adjusted Rand index of two label maps."""
    from sklearn.metrics import adjusted_rand_score

    return adjusted_rand_score(first.ravel(), second.ravel())
