"""Sketch-and-solve, and the ridge-regression layer built on it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._base import checks
from jaxsketch._base.numerics import norm, working_dtype
from jaxsketch._base.status import HasStatus, Status
from jaxsketch._base.transfers import own_transfers
from jaxsketch._compiler.program import by_rows, program
from jaxsketch._compiler.rules import attach
from jaxsketch._inputs import underflow
from jaxsketch._inputs.arguments import Matrix, as_columns, as_float, as_system
from jaxsketch._linalg.factor import scale_of
from jaxsketch._lstsq.data import Data
from jaxsketch._lstsq.factored.start import real_rows
from jaxsketch._lstsq.lstsq import Options, least_squares
from jaxsketch._lstsq.preconditioner import sketch_status
from jaxsketch._lstsq.result import LstsqResult
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand
from jaxsketch._sketches.sketch import Sketch, check_fits
from jaxsketch._sketches.streams import fixed_normal

_KEY = np.zeros(2, np.uint32)  # The inner solve is exact, so its key changes nothing but the cost.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SketchedResult(HasStatus):
    """The answer of `sketch_and_solve`.

    Attributes:
        x: The least-norm solution of the sketched problem, of shape (d,) or (d, k).
        rank: The numerical rank of S A; with a ridge, stacked on √ridge·I.
        status: A `Status` code, of shape (k,) for k right-hand sides. `RANK_LOST` means that A
            has a direction that S A lacks.
    """

    x: Array
    rank: Array
    status: Array


@own_transfers
def sketch_and_solve(S: Sketch, A: Matrix, b: Matrix, *, ridge: Any = 0.0) -> SketchedResult:
    """Minimise ‖S(Ax − b)‖² + ridge·‖x‖²: a rough solution, for the price of one sketch.

    If S embeds [A b] with distortion ε, the residual is within (1 + ε)/(1 − ε) of the least.
    For a Gaussian S its square is on average 1 + d/(m − d − 1) times the least. Real A and b
    give a real x, even with a complex S. Derivatives are those of the sketched problem.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (5000, 2))
        >>> S = jsk.sparse_sign(jax.random.key(1), 100, 5000)
        >>> np.float64(jsk.sketch_and_solve(S, A, A @ jnp.array([1.0, 2.0])).x).round(3).tolist()
        [1.0, 2.0]
    """
    A, B, vector = as_system(A, b)
    check_fits(S, A.shape[0], "A")
    ridge = underflow.check_fit("A", A, checks.real_scalar("ridge", ridge))
    return _solve_sketched(A, B, S, ridge, vector)


@own_transfers
def ridge_layer(
    S: Sketch | None, support: Matrix, targets: Matrix, query: Matrix, *, ridge: Any
) -> Array:
    """Fit ridge regression on a support set and predict at `query`, as a differentiable layer.

    It uses `sketch_and_solve`, or the exact `lstsq` if S is None. Where the solve fails, the
    predictions and their derivatives are NaN.

    Args:
        S: An m×n sketch, or None.
        support: n×d features.
        targets: Their targets, of shape (n,) or (n, k).
        query: The features to predict at, of shape (q, d) or (d,).
        ridge: A scalar, zero or positive; it can be learnt.

    Examples:
        >>> support, query = jnp.eye(3), jnp.ones((1, 3))
        >>> predictions = jsk.ridge_layer(None, support, jnp.ones(3), query, ridge=1.0)
        >>> np.float64(predictions).round(3).tolist()
        [1.5]
    """
    A, B, vector = as_system(support, targets, "support targets")
    Q, one_query = as_columns("query", query, part=True)
    if Q.shape[0 if one_query else 1] != A.shape[1]:
        raise ValueError(
            f"query has shape {np.shape(query)}, but each of its rows needs the {A.shape[1]} "
            "features that support has."
        )
    if S is not None:
        check_fits(S, A.shape[0], "support")
    ridge = underflow.check_fit("support", A, checks.real_scalar("ridge", ridge))
    dtype = working_dtype(A.dtype, B.dtype, Q.dtype)
    B = B if dtype == working_dtype(A.dtype, B.dtype) else B.astype(dtype)
    if S is None:
        fit = least_squares(Data(A, B, ridge, None), _KEY, Options(layer=True))
    else:
        fit = _solve_sketched(A, B, S, ridge, False)
    predictions = _predictions(Q.T if one_query else Q, fit.x, fit.status, vector=vector)
    return predictions[0] if one_query else predictions


def _solve_sketched(A: Operand, B: Operand, S: Sketch, ridge: Any, vector: bool) -> SketchedResult:
    SA, SB, probe = _sketched(A, B, S)
    fit = least_squares(Data(Dense(SA), Dense(SB), ridge, None), _KEY, Options())
    return _judged(A, SA, probe, fit, vector=vector)


@program
def _sketched(A: Operand, B: Operand, S: Sketch) -> tuple[Array, Array, Array]:
    """One more right-hand side projects a probe z on the null space of S A, as z − (SA)⁺SA z."""
    A, B = as_float(A, B), as_float(B, A)
    SA, SB = (real_rows(S._times(M), A.dtype) for M in (A, B))
    frozen = lax.stop_gradient(SA)
    z = fixed_normal((A.shape[1], 1), A.dtype) / scale_of(norm(frozen), 0.0)[:, None]
    return SA, jnp.hstack([SB, frozen @ z]), z


@program
def _judged(A: Operand, SA: Array, z: Array, fit: LstsqResult, *, vector: bool) -> SketchedResult:
    A, SA, null_vector = lax.stop_gradient((as_float(A, SA), SA, z - fit.x[:, -1:]))
    own, finite = fit.status[:-1], fit.status[-1] != Status.NONFINITE
    status = sketch_status(A, SA, fit.rank, null_vector, finite)
    x, status = fit.x[:, :-1], jnp.where(own == Status.CONVERGED, status, own)
    return SketchedResult(x[:, 0] if vector else x, fit.rank, status[0] if vector else status)


@functools.partial(program, specs=by_rows(True))
def _predictions(Q: Operand, x: Array, status: Array, *, vector: bool) -> Array:
    Q, x = as_float(Q, x), x * jnp.where(status == Status.CONVERGED, 1, jnp.nan).astype(x.dtype)
    predictions = attach(_change_of_product, Q.dot(x), (Q, x))
    return predictions[:, 0] if vector else predictions


def _change_of_product(value: Array, inputs: Any, tangents: Any, _: None) -> Array:
    """JAX would transpose `Q.dot(dx)` into a form that XLA is several times slower at."""
    (Q, x), (dQ, dx) = inputs, tangents
    change = jnp.zeros_like(value) if dx is None else Q.H.hdot(dx)
    return change if dQ is None else change + Q.tangent(dQ).dot(x)
