"""Finding the compiled kernels, and registering them with XLA."""

import ctypes
import functools
import os
import re
import warnings
from pathlib import Path

import jax
import jaxlib.version

INSTRUCTION_SETS = ("avx512", "avx2", "portable")  # The fastest first.
FOLDER = Path(__file__).parent / "cpp"


@functools.cache
def in_use() -> str | None:
    """The instruction set of the kernels that run on a CPU, or None if their twins do.

    This starts JAX's backends. Until they have started, JAX only queues a registration, and one
    that it then refuses takes the CPU down with it.
    """
    if os.environ.get("JAXSKETCH_NATIVE") == "0" or not (FOLDER / "libportable.so").exists():
        return None
    try:
        jax.devices("cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return None
    try:
        return register(runnable()[0])
    except (OSError, RuntimeError) as error:
        message = f"jaxsketch runs without its native kernels, and so more slowly: {error}"
        warnings.warn(message, stacklevel=1)
        return None


def runnable() -> list[str]:
    """The instruction sets that both this processor and this installation have."""
    can_run = ctypes.CDLL(str(FOLDER / "libportable.so")).jaxsketch_can_run
    can_run.restype = ctypes.c_bool
    present = [name for name in INSTRUCTION_SETS if (FOLDER / f"lib{name}.so").exists()]
    return [name for name in present if can_run(name.encode())]


@functools.cache
def register(name: str) -> str:
    """Make `target(name)` known to XLA."""
    library = ctypes.CDLL(str(FOLDER / f"lib{name}.so"))
    library.jaxsketch_jaxlib.restype = ctypes.c_char_p
    built_on, running = library.jaxsketch_jaxlib().decode(), jaxlib.version.__version__
    if _numbers(running) < _numbers(built_on):
        raise RuntimeError(f"they need jaxlib {built_on} or later, and this is {running}.")
    jax.ffi.register_ffi_target(target(name), jax.ffi.pycapsule(library.jaxsketch_run), "cpu")
    return name


def target(name: str) -> str:
    """The name of the custom call."""
    return f"jaxsketch_{name}"


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]
