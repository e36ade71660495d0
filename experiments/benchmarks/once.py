"""Contests for work that users do once, outside jit. Nothing is compiled beforehand."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import clarkson_woodruff_transform

import jaxsketch as jsk
from experiments.benchmarks.contest import Contest
from experiments.benchmarks.solvers import lineax_qr, problem
from experiments.harness.accuracy import backward_error

_SIZES = np.geomspace(10, 400, 12).round().astype(int).tolist()
_TRIALS = 200


def _vectors() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((1000, 50))


def _loop(X: np.ndarray, name: str) -> dict[str, Callable[[], Any]]:
    """A curve by hand."""
    rng, lengths = np.random.default_rng(1), np.linalg.norm(X, axis=0)

    def trial(m: int) -> float:
        if name == "countsketch":
            images = clarkson_woodruff_transform(X, m, rng)
        else:
            images = rng.standard_normal((m, len(X))) @ X / m**0.5
        return np.abs(np.linalg.norm(images, axis=0) / lengths - 1).max()

    peer = "SciPy loop" if name == "countsketch" else "NumPy loop"
    return {peer: lambda: np.array([[trial(m) for _ in range(_TRIALS)] for m in _SIZES])}


def curve(name: str) -> Contest:
    X, key = _vectors(), jax.random.key(0)
    return Contest(
        lambda: jsk.distortion_curve(key, jsk.FAMILIES[name], X, _SIZES, trials=_TRIALS).samples,
        _loop(X, name),
        "mean distortion",
        np.mean,
    )


def calibrate(name: str, eps: float, delta: float) -> Contest:
    """The peer reads m off its curve."""
    X, key = _vectors(), jax.random.key(0)

    def size(result: Any) -> int:
        return _SIZES[np.argmax((result > eps).mean(1) < delta)] if np.ndim(result) else result

    ours = functools.partial(jsk.calibrate, key, jsk.FAMILIES[name], X, eps, delta)
    return Contest(ours, _loop(X, name), "m", size)


def lstsq(n: int, d: int) -> Contest:
    A, b = problem(n, d, 10, np.float32)
    args, key = jax.device_put((A, b)), jax.random.key(0)
    peer = functools.partial(jax.jit(lineax_qr), *args)
    return Contest(
        lambda: jsk.lstsq(key, *args).x, {"lineax QR": peer}, "backward error", backward_error(A, b)
    )


def svd(name: str, n: int, d: int, rank: int) -> Contest:
    A = np.random.default_rng(0).standard_normal((n, d)) / np.arange(1, d + 1)
    exact = np.sqrt(np.linalg.eigvalsh(A.T @ A)[: -rank - 1 : -1])
    M, key = jax.device_put(A.astype(np.float32)), jax.random.key(0)
    ours = {"svd": lambda: jsk.svd(key, M, rank)[1], "svds": lambda: jsk.svds(key, M, rank).s}
    return Contest(
        ours[name],
        {"jnp.linalg.svd": lambda: jnp.linalg.svd(M, full_matrices=False)[1]},
        "worst relative error of a value",
        lambda values: np.abs(np.asarray(values)[:rank] / exact - 1).max(),
    )
