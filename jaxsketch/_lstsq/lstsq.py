"""`lstsq`: its arguments, and the one jitted program behind it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._base import checks
from jaxsketch._base.numerics import real_dtype, scale_targets, target_scale
from jaxsketch._base.program import program
from jaxsketch._lstsq.derivative import differentiable
from jaxsketch._lstsq.iterations import METHODS
from jaxsketch._lstsq.plan import Plan, make_plan
from jaxsketch._lstsq.preconditioner import Preconditioner
from jaxsketch._lstsq.problems import Problem, Tall, Wide
from jaxsketch._lstsq.solver import (
    MAX_STEPS,
    LstsqResult,
    first_column,
    report,
    solve,
)
from jaxsketch._lstsq.start import Start, make_start
from jaxsketch._operands import underflow
from jaxsketch._operands.arguments import Matrix, as_float, as_system
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand
from jaxsketch._sketches.sketch import Family, check_family

_NARROW = 128  # Up to this many columns, a d×d factor is cheap even for a wide matrix.


def lstsq(
    key: Array,
    A: Matrix,
    b: Matrix,
    *,
    ridge: Any = 0.0,
    sketch: Family | None = None,
    m: int | None = None,
    method: str = "cg",
    tol: Any = None,
    max_steps: int | None = None,
    preconditioner: Preconditioner | None = None,
) -> LstsqResult:
    """Minimise ‖Ax − b‖² + ridge·‖x‖², as accurately as Householder QR, and differentiably.

    It factors a sketch of A, or A itself where that is cheaper, and refines until the backward
    error, measured against A, is at rounding level. If a sketch proves poor it factors A
    instead, so the key, `sketch` and `m` change the cost and not the answer. A wide or
    rank-deficient A gives the x of least norm. Derivatives in A, b and `ridge` are implicit.

    Args:
        key: A PRNG key.
        A: An n×d matrix, dense or sparse.
        b: One right-hand side of shape (n,), or k of shape (n, k).
        ridge: A scalar, zero or positive; it may be traced.
        sketch: The family to precondition with. Giving it, or `m`, forces a sketch.
        m: The rows of the sketch, at least min(n, d). A cost model picks the default.
        method: "cg" needs no tuning. "momentum" and "refinement" are there for study; the
            latter needs m above about 12d.
        tol: A bound on `backward_error`. By default the solver aims for eps/10 and takes 5·eps.
        max_steps: A bound on `steps`; 300 by default.
        preconditioner: One from `jsk.preconditioner`, in place of `sketch` and `m`.

    Examples:
        >>> key = jax.random.key(0)
        >>> A = jax.random.normal(key, (5000, 3))
        >>> result = jsk.lstsq(key, A, A @ jnp.array([1.0, 2.0, 3.0]))
        >>> np.float64(result.x).round(3).tolist(), bool(result.converged)
        ([1.0, 2.0, 3.0], True)
    """
    key, (A, B, vector) = checks.key(key), as_system(A, b)
    if sketch is not None:
        check_family("sketch", sketch)
    if m is not None:
        m = checks.integer("m", m)
        if m < min(A.shape):
            raise ValueError(
                f"m={m} is too few rows to precondition A of shape {A.shape}. Pass m of at least "
                f"{min(A.shape)}, and best 4 times that or more."
            )
    if preconditioner is not None:
        _check_preconditioner(preconditioner, A, B, sketch is None and m is None)
    return _lstsq(
        A,
        B,
        key,
        underflow.check_fit("A", A, checks.real_scalar("ridge", ridge)),
        None if tol is None else checks.real_scalar("tol", tol),
        None if max_steps is None else np.int32(checks.integer("max_steps", max_steps, low=0)),
        preconditioner,
        sketch=sketch,
        m=m,
        method=checks.choice("method", method, METHODS),
        vector=vector,
    )


def _check_preconditioner(P: Any, A: Operand, B: Operand, alone: bool) -> None:
    if not isinstance(P, Preconditioner):
        raise TypeError(
            f"preconditioner must come from jsk.preconditioner(S, A), got {type(P).__name__}."
        )
    if not alone:
        raise ValueError("preconditioner takes the place of sketch and m. Pass one or the other.")
    W, d = P.todense(), A.shape[1]
    if W.shape != (d, d) or (W.dtype.kind == "c" and "c" not in A.dtype.kind + B.dtype.kind):
        raise ValueError(
            f"preconditioner is for {W.shape[-1]} columns of {W.dtype}, but A has {d} of "
            f"{A.dtype}. Make it from this A."
        )


def _reuse(preconditioner: Preconditioner, dtype: np.dtype) -> Start:
    real = real_dtype(dtype)

    def cast(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf.astype(dtype if leaf.ndim == 2 else real)

    P, distortion = jax.tree.map(cast, (preconditioner._factor, preconditioner._distortion))
    return Start(P, P.inverse[:, :0], distortion)


def plan_for(problem: Problem, sketch: Family | None, m: int | None, method: str) -> Plan:
    T = problem.T
    plan = make_plan(T, problem.B.shape[1], method)
    if sketch is not None or m is not None:
        return Plan(("sketch",), m or min(plan.m, T.shape[0]), sketch)
    # An ill-conditioned wide problem needs singular vectors, which a QR does not give.
    return (
        plan._replace(routes=("gram",))
        if isinstance(problem, Wide) and "qr" in plan.routes
        else plan
    )


def least_squares(
    A: Operand,
    B: Array,
    key: Array,
    ridge: Array,
    tol: Array | None = None,
    max_steps: Array | None = None,
    preconditioner: Preconditioner | None = None,
    sketch: Family | None = None,
    m: int | None = None,
    method: str = "cg",
) -> LstsqResult:
    """`lstsq` for traced code, on A and B of one floating dtype."""
    (n, d), k, real = A.shape, B.shape[1], real_dtype(A.dtype)
    if 0 in (n, d, k):  # A zero row or column changes nothing, and leaves no empty array.
        rows = (0, int(n == 0))
        A = Dense(jnp.pad(A.todense(), (rows, (0, int(d == 0)))))
        result = least_squares(A, jnp.pad(B, (rows, (0, int(k == 0)))), key, ridge)
        result = jax.tree.map(lambda field: field[..., :k] if field.ndim else field, result)
        return dataclasses.replace(result, x=result.x[:d])

    scale = target_scale(lax.stop_gradient(B))
    B = scale_targets(B, scale)
    ridge = jnp.where(ridge < 0, jnp.nan, ridge).astype(real)
    forced = sketch is not None or m is not None
    wide = preconditioner is None and d > (n if forced else max(2 * n, _NARROW))
    problem = Wide(A.T.conj(), B, ridge) if wide else Tall(A, B, ridge)

    frozen, preconditioner, tol = lax.stop_gradient((problem, preconditioner, tol))
    if preconditioner is None:
        start = make_start(key, frozen, plan_for(frozen, sketch, m, method))
    else:
        start = _reuse(preconditioner, A.dtype)
    solution = solve(
        key,
        frozen,
        start,
        None if tol is None else tol.astype(real),
        MAX_STEPS if max_steps is None else max_steps,
        method=method,
        foreign=forced or preconditioner is not None,
    )
    result = report(solution, *differentiable(problem, solution), scale)
    if wide:  # The ridge rows fill the d − n directions that Aᴴ never saw.
        result = dataclasses.replace(result, rank=result.rank + jnp.where(ridge > 0, d - n, 0))
    return dataclasses.replace(result, rank=result.rank.astype(jnp.int32))


@program
def _lstsq(
    A: Operand,
    B: Operand,
    *values: Any,
    sketch: Family | None,
    m: int | None,
    method: str,
    vector: bool,
) -> LstsqResult:
    A = as_float(A, B)
    result = least_squares(
        A, B.todense().astype(A.dtype), *values, sketch=sketch, m=m, method=method
    )
    return first_column(result) if vector else result
