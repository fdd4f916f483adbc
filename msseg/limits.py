"""How large a job msseg takes on, and how much memory and how many cores there are for it."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from msseg.errors import InputError

MAX_PIXELS = 250_000_000  # of an image that is held whole
MAX_STREAMED_PIXELS = 20_000_000_000
WIDEST_TILED_BANDWIDTH = 50  # pixels
MAX_BANDS = 256
MAX_BANDWIDTHS = 64

TO_STREAM = (
    "scale it down; or, as a TIFF, it is done in tiles with --mean-size, or with bandwidths in"
    f" x and y of up to {WIDEST_TILED_BANDWIDTH} pixels"
)

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# A cgroup's limit, its usage, and the part of that usage which is cache the kernel can drop.
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}active_file")
_CGROUP_V2 = ("memory.max", "memory.current", "{}active_file")


def spell_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape[::-1]))


def check_limits(shape: tuple[int, ...], bands: int, streamed: bool = False) -> None:
    """Raise InputError if an image of this size is empty or past a fixed limit."""
    if min(*shape, bands) < 1:
        raise InputError(f"is empty ({spell_shape(shape)} pixels, {bands} bands)")
    if math.prod(shape) > (most := MAX_STREAMED_PIXELS if streamed else MAX_PIXELS):
        remedy = "cut it into parts" if streamed else TO_STREAM
        raise InputError(f"{spell_shape(shape)} pixels is past the limit of {most:,}; {remedy}")
    if bands > MAX_BANDS:
        raise InputError(
            f"{bands} bands is past the limit of {MAX_BANDS}; "
            "keep fewer, and in an array put them on the last axis"
        )


def available_memory() -> int | None:
    """Return how many more bytes this process can use, or None if that is unknown."""
    bounds = [*_system_room(), *_cgroup_room(), *_address_room()]
    return max(0, min(bounds)) if bounds else None


def affordable(jobs: int, memory: int) -> int:
    """Return how many tasks to run at once, if each takes so many bytes."""
    available = available_memory()
    return jobs if available is None else max(min(jobs, available // memory), 1)


def _system_room() -> Iterator[int]:
    with suppress(OSError, KeyError):
        yield _numbers(_PROC / "meminfo")["MemAvailable"] * 1024
        return
    # Free pages would leave out the cache, so all of the memory is the fairer bound.
    with suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE")


def _cgroup_room() -> Iterator[int]:
    for folder, unified in _cgroups("memory"):
        limit, usage, cache = _CGROUP_V2 if unified else _CGROUP_V1
        # No limit shows as a missing file or as the word "max".
        with suppress(OSError, ValueError):
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            stats = _numbers(folder / "memory.stat")
            yield room + sum(stats.get(cache.format(prefix), 0) for prefix in ("", "in"))


def core_quotas() -> Iterator[int]:
    """Yield the cores, rounded up, that each of this process's cgroups allows."""
    for folder, unified in _cgroups("cpu"):
        names = ["cpu.max"] if unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0:
                yield -(-quota // period)


def _cgroups(controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield this process's cgroups and their ancestors, and whether each is of version 2."""
    with suppress(OSError, ValueError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = PurePosixPath(name.lstrip("/"))
            for level in (group, *group.parents):
                if not controllers:
                    yield _CGROUPS / level, True
                elif controller in controllers.split(","):
                    for mount in {controller, controllers}:  # as cpu, or as cpu,cpuacct
                        yield _CGROUPS / mount / level, False


def _address_room() -> Iterator[int]:
    with suppress(ImportError, OSError, KeyError):
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            yield limit
            yield limit - _numbers(_PROC / "self/status")["VmSize"] * 1024


def _numbers(path: Path) -> dict[str, int]:
    rows = (line.split() for line in path.read_text(errors="replace").splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if row[1:] and row[1].isdecimal()}
