"""The span of a user's columns, by LAPACK in double precision and apart from jaxsketch."""

import numpy as np
import scipy.linalg

from experiments.harness.loader import Data
from experiments.harness.run import Run

_NOISE = 100  # In epsilons: a unit column this near the span of the others adds nothing.


def unit_columns(A: np.ndarray) -> np.ndarray:
    """Zero columns stay zero. The first division keeps the squares in range."""
    largest = np.abs(A).max(0)
    A = A / np.where(largest > 0, largest, 1)
    return A / np.maximum(np.linalg.norm(A, axis=0), 1)


def independent_columns(run: Run, data: Data, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Unit columns that span A to a precision of eps, and an orthonormal basis of them."""
    A = unit_columns(data.dense())
    Q, R, order = map(np.asarray, scipy.linalg.qr(A, mode="economic", pivoting=True))
    rank = np.count_nonzero(np.abs(np.diag(R)) > _NOISE * eps)
    if rank == 0:
        raise data.error("the matrix is zero")
    if rank == len(A):
        raise data.error(
            f"its {A.shape[1]:,} columns span all {rank:,} dimensions, so no sketch of its rows "
            "can keep them; this script needs a tall matrix"
        )
    if rank < A.shape[1]:
        run.say(f"Its rank is {rank:,}, so that many independent columns are used.")
    return A[:, order[:rank]], Q[:, :rank]


def unit_residual(run: Run, U: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The direction in which b leaves the span of U. Sketches see nothing else of b."""

    def outside(v: np.ndarray) -> np.ndarray:
        return v - U @ (U.conj().T @ v)

    residual = outside(outside(unit_columns(b)))
    if np.linalg.norm(residual) <= _NOISE * np.finfo(float).eps:
        run.say("The fit is exact, as any sketch of full rank finds. A random residual stands in.")
        residual = outside(outside(run.rng().normal(size=len(b))))
    return residual / np.linalg.norm(residual)
