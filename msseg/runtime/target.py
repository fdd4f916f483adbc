"""What the machine code is made for: the processor, the toolchain, and the way it is called."""

import functools
import hashlib
import os
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import llvmlite
from llvmlite import binding as llvm

# The C function in each object file. It takes the arguments as 64-bit words after the first, leaves
# its answer in that one, and returns 0. If the loop raises an exception, it leaves the address of
# the exception's pickle instead, and returns the length.
ENTRY_NAME = "msseg_entry"
ANSWER_WORDS = 1

# These files shape all machine code. They are read now, since an upgrade may replace them later.
_FILES = [Path(__file__).with_stem(stem) for stem in ("target", "jit", "compiler", "intrinsics")]
_COMPILER_HASH = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest()


class CompilerError(Exception):
    """A kernel could not be made into machine code that can be kept."""


def numba_switches() -> dict[str, str]:
    """Return the environment variables that Numba compiles under. The user's others are ignored."""
    name, features = _processor()
    return {
        "NUMBA_CPU_NAME": name,
        "NUMBA_CPU_FEATURES": features,
        "NUMBA_BOUNDSCHECK": os.environ.get("NUMBA_BOUNDSCHECK", "0"),
        "NUMBA_DISABLE_INTEL_SVML": "1",
        "NUMBA_DISABLE_JIT": "0",
    }


def target_machine() -> llvm.TargetMachine:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, opt=3, reloc=relocation, jit=True)


@functools.cache
def toolchain() -> tuple:
    """Return all that shapes machine code, apart from the function and its signature."""
    # Numba's version is in the name of a folder beside it. Asking `importlib.metadata` is slow.
    found = PathFinder.find_spec("numba")
    beside = os.listdir(Path(found.origin).parents[1]) if found and found.origin else []
    numba_version = sorted(name for name in beside if name.startswith("numba-"))
    return _COMPILER_HASH, numba_version, llvmlite.__version__, sys.version, numba_switches()


@functools.cache
def _processor() -> tuple[str, str]:
    """Return the processor's name and features. Numba's switches for those hold here too."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    chosen = os.environ.get("NUMBA_CPU_NAME")
    try:  # a processor that is too new for LLVM is named "generic" too, but has its features
        features = "" if chosen == "generic" else llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # the system does not say
        features = ""
    return chosen or llvm.get_host_cpu_name(), os.environ.get("NUMBA_CPU_FEATURES", features)
