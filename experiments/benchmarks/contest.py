"""Timing several ways to do one job."""

import contextlib
import ctypes
import dataclasses
import gc
import itertools
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.harness.timing import timed

OURS = "jaxsketch"
_OUT_OF_REACH = 1.25  # A slow peer this far behind the best one is not run again.
_PATIENCE = 20  # Seconds after which no further round begins.

# What a peer raises on a device that it does not support, or if it is not installed.
CANNOT_RUN = (ImportError, MemoryError, NotImplementedError, jax.errors.JaxRuntimeError)


def reason(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:200]


def doubles() -> bool:
    """Whether JAX has float64 in this run. If not, the problems are made to suit float32."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


class Compiled:
    """A JAX function, compiled ahead of time for arguments that are already on the device.

    If that fails, the error waits for the first call.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.args, start = jax.block_until_ready(args), time.perf_counter()
        try:
            self._program = jax.jit(function).lower(*args).compile()
        except CANNOT_RUN as error:
            self._program = error
        self.compile_seconds = time.perf_counter() - start

    @property
    def program(self) -> Any:
        if isinstance(self._program, Exception):
            raise self._program
        return self._program

    def __call__(self) -> Any:
        return self.program(*self.args)


@dataclasses.dataclass
class Contest:
    """Contenders for one job. Yardsticks are timed too, but do not count as peers."""

    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    error_name: str
    error: Callable[[Any], Any]
    yardsticks: dict[str, Callable[[], Any]] = dataclasses.field(default_factory=dict)

    @property
    def everyone(self) -> dict[str, Callable[[], Any]]:
        return {OURS: self.ours, **self.peers, **self.yardsticks}


def loosest(solve: Callable[[float], Any], error: Callable[[Any], float], target: float) -> float:
    """The largest tolerance, in steps of √10, at which a contender's error is within `target`."""
    tolerances = 10 ** -np.arange(0.5, 17, 0.5)
    return next((tol for tol in tolerances if error(solve(tol)) <= target), tolerances[-1])


def process_megabytes(field: str) -> float:
    """A field of Linux's account of this process's memory."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 976.6


def _first_call(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the time, and how many MB the process grew at its peak (NaN off Linux).

    On an accelerator it is what the compiled program reserves there.
    """
    if isinstance(function, Compiled) and jax.default_backend() != "cpu":
        usage = function.program.memory_analysis()
        size = np.nan if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes
        return *timed(function), size / 1e6
    gc.collect()  # JAX frees host arrays late, which would hide as much growth.
    before = np.nan
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
        before = process_megabytes("VmRSS")
    result, seconds = timed(function)
    return result, seconds, before if np.isnan(before) else process_megabytes("VmHWM") - before


def hold(contest: Contest, rounds: int) -> dict[str, Any]:
    """Call each contender once to warm it, then all of them in turn for `rounds` rounds."""
    everyone = contest.everyone
    found: dict[str, dict[str, Any]] = {}
    skipped = {}
    for name, function in everyone.items():
        try:
            result, seconds, megabytes = _first_call(function)
        except CANNOT_RUN as error:
            skipped[name] = reason(error)
            continue
        found[name] = {"seconds": seconds, "peak_mb": megabytes, "error": contest.error(result)}
        found[name]["first_seconds"] = seconds + getattr(function, "compile_seconds", 0)
        del result

    peers = [name for name in contest.peers if name in found]
    if OURS in skipped or not peers:
        return {"skipped": skipped}
    limit = max(_OUT_OF_REACH * min(found[name]["seconds"] for name in peers), 2.0)
    times = {name: [] for name in found if name == OURS or found[name]["seconds"] <= limit}
    deadline = time.perf_counter() + _PATIENCE
    for _ in itertools.takewhile(lambda _: time.perf_counter() < deadline, range(rounds)):
        for name, samples in times.items():
            time.sleep(0.2)  # Lets the last contender's threads stop spinning.
            start, calls = time.perf_counter(), []
            while time.perf_counter() - start < 0.3:
                calls.append(timed(everyone[name])[1])
            samples.append(np.median(calls))
    for name, samples in times.items():
        found[name]["seconds"] = np.median(samples)
    best = min(peers, key=lambda name: found[name]["seconds"])
    ratio = found[best]["seconds"] / found[OURS]["seconds"]
    outcome = {"ratio": ratio, "peer": best, "peers": peers, "error_name": contest.error_name}
    return outcome | {"contenders": found, "skipped": skipped}
