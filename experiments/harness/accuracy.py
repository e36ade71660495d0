"""The backward error of a least-squares solution, by LAPACK and apart from jaxsketch."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

_ROWS = 2**14


def _triangle(A: np.ndarray, blocks: list[slice], dtype: np.dtype) -> np.ndarray:
    """R with RᴴR = AᴴA: by Cholesky where that keeps a few digits, else by the slower QR."""
    with contextlib.suppress(np.linalg.LinAlgError):
        parts = (np.asarray(A[rows], dtype) for rows in blocks)
        R = np.linalg.cholesky(sum(part.conj().T @ part for part in parts), upper=True)
        if np.linalg.cond(R / np.linalg.norm(R, axis=0)) < 3e6:
            return R
    R = np.zeros((0, A.shape[1]), dtype)
    for rows in blocks:
        R = np.asarray(np.linalg.qr(np.vstack([R, A[rows]]), mode="r"))
    return R


def backward_error(A: np.ndarray, b: np.ndarray) -> Callable[[Any], float]:
    """x ↦ Karlson and Waldén's estimate for A with unit columns, relative to its Frobenius norm.

    It works in double precision, on blocks of rows, so that A is never copied.
    """
    double = np.result_type(A, b, float)
    blocks = [slice(start, start + _ROWS) for start in range(0, len(A), _ROWS)]
    R = _triangle(A, blocks, double)
    scale = np.linalg.norm(R, axis=0)
    scale[scale == 0] = 1
    _, values, Vh = np.linalg.svd(R / scale, full_matrices=False)

    def estimate(x: Any) -> float:
        x, gradient, squares = np.asarray(x, double), np.zeros(A.shape[1], double), 0.0
        for rows in blocks:
            r = b[rows] - A[rows] @ x
            gradient, squares = gradient + (r.conj() @ A[rows]).conj(), squares + np.vdot(r, r).real
        if not gradient.any():
            return 0.0
        damped = np.hypot(values * np.linalg.norm(scale * x), squares**0.5)
        return float(np.linalg.norm(Vh @ (gradient / scale) / damped) / np.linalg.norm(values))

    return estimate
