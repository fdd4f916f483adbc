"""Whether an optional extra is installed, and how to get it. Light to import."""

from collections.abc import Mapping
from contextvars import ContextVar
from importlib.util import find_spec


def needs_extra(extra: str, packages: str) -> str:
    return f"needs the extra msseg[{extra}]; run: pip install {packages}"


NEEDS_GEO = needs_extra("geo", "rasterio pyogrio")


# On a cluster's worker: which packages the machine that sent the work has.
of_sender: ContextVar[Mapping[str, bool]] = ContextVar("of_sender")


class MissingOnWorker(BaseException):
    """No handler may take this for an image's fault, and go on without the package."""


def installed(package: str) -> bool:
    try:
        is_here = find_spec(package) is not None
    except (ImportError, ValueError):
        is_here = False
    is_expected = of_sender.get({}).get(package, is_here)
    if is_expected and not is_here:
        raise MissingOnWorker(package)
    return is_expected
