"""Timing several ways to do one job."""

import contextlib
import ctypes
import dataclasses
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


class Compiled:
    """A JAX function, compiled ahead of time for arguments that are already on the device."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.args, start = jax.block_until_ready(args), time.perf_counter()
        self.program = jax.jit(function).lower(*args).compile()
        self.compile_seconds = time.perf_counter() - start

    def __call__(self) -> Any:
        return self.program(*self.args)


@dataclasses.dataclass
class Contest:
    """Contenders for one job. Yardsticks are timed too, but do not count as peers."""

    ours: Compiled
    peers: dict[str, Callable[[], Any]]
    error_name: str
    error: Callable[[Any], Any]
    yardsticks: dict[str, Callable[[], Any]] = dataclasses.field(default_factory=dict)


def loosest(solve: Callable[[float], Any], error: Callable[[Any], float], target: float) -> float:
    """The largest tolerance, in steps of √10, at which a contender's error is within `target`."""
    tolerances = 10 ** -np.arange(0.5, 17, 0.5)
    return next((tol for tol in tolerances if error(solve(tol)) <= target), tolerances[-1])


def process_megabytes(field: str) -> float:
    """A field of Linux's account of this process's memory."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 976.6


def _first_call(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the time, and how many MB the process grew at its peak (NaN off Linux)."""
    before = np.nan
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
        before = process_megabytes("VmRSS")
    result, seconds = timed(function)
    return result, seconds, before if np.isnan(before) else process_megabytes("VmHWM") - before


def hold(contest: Contest, rounds: int) -> dict[str, Any]:
    """Call each contender once to warm it, then all of them in turn for `rounds` rounds."""
    everyone = {OURS: contest.ours, **contest.peers, **contest.yardsticks}
    found: dict[str, dict[str, Any]] = {}
    for name, function in everyone.items():
        result, seconds, megabytes = _first_call(function)
        found[name] = {"seconds": seconds, "peak_mb": megabytes, "error": contest.error(result)}
        found[name]["compile_seconds"] = getattr(function, "compile_seconds", None)
        del result

    limit = max(_OUT_OF_REACH * min(found[name]["seconds"] for name in contest.peers), 2.0)
    times = {name: [] for name in everyone if name == OURS or found[name]["seconds"] <= limit}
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
    best = min(contest.peers, key=lambda name: found[name]["seconds"])
    ratio = found[best]["seconds"] / found[OURS]["seconds"]
    return {"ratio": ratio, "peer": best, "error_name": contest.error_name, "contenders": found}
