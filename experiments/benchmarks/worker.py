"""What the processes of a benchmark run. A parent that started JAX would hold the device."""

from typing import Any

import jax

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.contest import CANNOT_RUN, OURS, hold, reason
from experiments.benchmarks.growth import growth
from experiments.harness import results
from experiments.harness.timing import timed


def setting(dtype: str | None) -> tuple[str, str, dict[str, Any]]:
    """The label of a run on this machine, its widest dtype, and its environment."""
    platform = jax.default_backend()
    dtype = dtype or ("float32" if platform == "tpu" else "float64")
    marks = {
        platform: platform != "cpu",
        "twins": platform == "cpu" and "native" not in results.kernels(),
        "float32": dtype == "float32",
    }
    label = "-".join([jax.__version__, *(mark for mark, holds in marks.items() if holds)])
    return label, dtype, results.environment()


def _configure(dtype: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_default_matmul_precision", "highest")  # So that peers are as accurate.
    jax.config.update("jax_enable_compilation_cache", False)


def first_seconds(name: str, who: str, dtype: str) -> float:
    """The time of one contender's first call."""
    _configure(dtype)
    return timed(CASES[name]().everyone[who])[1]


def measure(name: str, rounds: int, dtype: str) -> dict[str, Any]:
    """The measurements of a case."""
    _configure(dtype)
    try:
        if name in CASES:
            return results.plain(hold(CASES[name](), rounds))
        return results.plain(growth(name.removeprefix("growth of "), rounds))
    except CANNOT_RUN as error:
        return {"skipped": {OURS: reason(error)}}
