"""How large a job msseg takes on, and how much memory and how many cores there are for it."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from msseg.errors import InputError

MAX_PIXELS = 250_000_000  # of an image that is held whole
MAX_STREAMED_PIXELS = 20_000_000_000  # of an image that is read window by window
WIDEST_TILED_BANDWIDTH = 50  # pixels, in x and y
MAX_BANDS = 256  # of one image
MAX_FRAMES = 1_000_000  # of a file, under --frame all
MAX_BANDWIDTHS = 64  # candidates for one feature

# What to do about an image that is too large to hold whole.
TO_STREAM = (
    "scale it down; or, as a TIFF, CZI, LIF or OME-Zarr, it is done in tiles with --mean-size, or"
    f" with bandwidths in x and y of up to {WIDEST_TILED_BANDWIDTH} pixels"
)

# A job up to this size is taken to fit: importing psutil would add 5% to its time.
_UNCHECKED_BYTES = 128 * 2**20

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# By cgroup version: the files of the memory limit and usage, and the prefix of memory.stat's keys.
_MEMORY_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}
# By cgroup version: the files that together hold the CPU quota and its period.
_CPU_FILES = {1: ["cpu.cfs_quota_us", "cpu.cfs_period_us"], 2: ["cpu.max"]}


def spell_shape(shape: tuple[int, ...]) -> str:
    """Format an array's shape for a message, width first: "640 x 480"."""
    return " x ".join(map(str, shape[::-1]))


def check_limits(
    shape: tuple[int, ...], bands: int, streamed: bool = False, remedy: str = TO_STREAM
) -> None:
    """Raise InputError if an image of this size is empty or past a fixed limit."""
    if min(*shape, bands) < 1:
        raise InputError(f"is empty ({spell_shape(shape)} pixels, {bands} bands)")
    limit = MAX_STREAMED_PIXELS if streamed else MAX_PIXELS
    if math.prod(shape) > limit:
        remedy = "cut it into parts" if streamed else remedy
        raise InputError(f"{spell_shape(shape)} pixels is past the limit of {limit:,}; {remedy}")
    if bands > MAX_BANDS:
        raise InputError(
            f"{bands} bands is past the limit of {MAX_BANDS}; "
            "keep fewer, and in an array put them on the last axis"
        )


def fits_in_memory(needed: int) -> bool:
    """Tell whether this process can use `needed` more bytes."""
    return needed <= _UNCHECKED_BYTES or needed <= available_memory()


def affordable(jobs: int, memory: int) -> int:
    """Return how many of `jobs` tasks fit at once, at least one, if each takes so many bytes."""
    if fits_in_memory(jobs * memory):
        return jobs
    return max(min(jobs, available_memory() // memory), 1)


def available_memory() -> int:
    """Return how many more bytes the machine, the container and `ulimit -v` let us use."""
    import psutil  # slow to import

    bounds = [psutil.virtual_memory().available, *_cgroup_free_memory()]
    if sys.platform != "win32":
        import resource

        address_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_limit != resource.RLIM_INFINITY:
            bounds.append(address_limit - psutil.Process().memory_info().vms)
    return max(0, min(bounds))


def core_quotas() -> Iterator[int]:
    """Yield the cores, rounded up, that each of this process's cgroups allows."""
    for folder, version in _cgroups("cpu"):
        with suppress(OSError, ValueError):  # no limit: a missing file, or the word "max"
            text = " ".join((folder / name).read_text() for name in _CPU_FILES[version])
            quota, period = map(int, text.split())
            if quota > 0:
                yield math.ceil(quota / period)


def _cgroup_free_memory() -> Iterator[int]:
    """Yield the bytes that each of this process's cgroups has left."""
    for folder, version in _cgroups("memory"):
        limit_file, usage_file, prefix = _MEMORY_FILES[version]
        with suppress(OSError, ValueError):  # no limit: a missing file, or the word "max"
            free = int((folder / limit_file).read_text()) - int((folder / usage_file).read_text())
            for line in (folder / "memory.stat").read_text().splitlines():
                key, _, value = line.partition(" ")
                if key in (f"{prefix}active_file", f"{prefix}inactive_file"):
                    free += int(value)  # cached files count as used, but can be dropped
            yield free


def _cgroups(controller: str) -> Iterator[tuple[Path, int]]:
    """Yield the folder and version of this process's cgroups, and of their ancestors."""
    with suppress(OSError, ValueError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = PurePosixPath(name.lstrip("/"))
            for level in (group, *group.parents):
                if not controllers:
                    yield _CGROUPS / level, 2
                elif controller in controllers.split(","):
                    for mount in {controller, controllers}:  # as cpu, or as cpu,cpuacct
                        yield _CGROUPS / mount / level, 1
