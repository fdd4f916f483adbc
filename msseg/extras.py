"""Whether an optional extra is installed, and how to get it. Light to import."""

from importlib.util import find_spec


def needs_extra(extra: str, packages: str) -> str:
    return f"needs the extra msseg[{extra}]; run: pip install {packages}"


NEEDS_GEO = needs_extra("geo", "rasterio pyogrio")


def installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except (ImportError, ValueError):
        return False
