"""Whether the optional `geo` extra is installed. Light to import."""

from importlib.util import find_spec

NEEDS_GEO = "needs the extra msseg[geo]; run: pip install rasterio pyogrio"


def installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except (ImportError, ValueError):
        return False
