"""Whether an optional extra is installed, and how to get it. Light to import."""

from collections.abc import Mapping
from contextvars import ContextVar
from importlib.util import find_spec

# Set on a Dask worker: by package name, whether the machine that sent the work has it.
client_packages: ContextVar[Mapping[str, bool]] = ContextVar("client_packages")


class MissingOnWorker(BaseException):
    """A Dask worker lacks a package that the client has.

    It is no `Exception`, so that no handler blames the image or goes on without the package.
    """


def needs_extra(extra: str, packages: str) -> str:
    """Return the end of a message that tells how to install an extra's packages."""
    return f"needs the extra msseg[{extra}]; run: pip install {packages}"


GEO_PACKAGES = "rasterio", "pyogrio", "shapely"
NEEDS_GEO = needs_extra("geo", " ".join(GEO_PACKAGES))


def installed(package: str) -> bool:
    """Tell whether a package can be imported, without importing it.

    A Dask worker answers as its client would, so that both give the same result.
    """
    try:
        is_here = find_spec(package) is not None
    except (ImportError, ValueError):
        is_here = False
    is_expected = client_packages.get({}).get(package, is_here)
    if is_expected and not is_here:
        raise MissingOnWorker(package)
    return is_expected


def has_geo_extra() -> bool:
    """Tell whether all the packages of the `geo` extra are installed."""
    return all(map(installed, GEO_PACKAGES))
