"""The files beside a picture that are part of it."""

import os


def mask_beside(path: str) -> str | None:
    """Return the mask that GDAL keeps outside a file, if there is one."""
    return next(filter(os.path.isfile, (f"{path}.msk", f"{path}.MSK")), None)


def companions(path: str) -> list[str]:
    """Return all that can change what is read from a file."""
    return [each for each in [mask_beside(path)] if each]
