"""`lstsq`: its arguments, and the programs behind it."""

import dataclasses
import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxsketch._base import checks
from jaxsketch._base.numerics import real_dtype, scale_rows, scale_targets, target_scale
from jaxsketch._compiler.haste import is_known_true, may_hurry
from jaxsketch._compiler.machines import when_lowered
from jaxsketch._compiler.mesh import spec_of
from jaxsketch._compiler.program import program
from jaxsketch._inputs import underflow
from jaxsketch._inputs.arguments import Op, as_float, as_posed, as_weights
from jaxsketch._lstsq.data import Data, Limits, weighted
from jaxsketch._lstsq.factored.derivative import differentiable
from jaxsketch._lstsq.factored.iterations import METHODS
from jaxsketch._lstsq.factored.plan import Plan, formed, needs_no_factor, planner
from jaxsketch._lstsq.factored.problem import Setup, set_up
from jaxsketch._lstsq.factored.recovery import recover
from jaxsketch._lstsq.factored.refinement import Solution
from jaxsketch._lstsq.factored.solver import MAX_STEPS, Stage, solve, usual_route
from jaxsketch._lstsq.factored.tall import Tall
from jaxsketch._lstsq.factored.wide import Wide
from jaxsketch._lstsq.lsmr import derivative as lsmr_derivative
from jaxsketch._lstsq.lsmr import fit as lsmr
from jaxsketch._lstsq.preconditioner import Preconditioner
from jaxsketch._lstsq.result import LstsqResult, first_column, from_solution, report
from jaxsketch._lstsq.truncated import fit as truncated
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand
from jaxsketch._operands.wide import by_columns, with_even_columns
from jaxsketch._sketches.sketch import Family, check_family

_NARROW = 128  # Up to this many columns, a d×d factor is cheap even for a wide matrix.


def lstsq(
    key: Array,
    A: Op,
    b: Any,
    *,
    ridge: Any = 0.0,
    sketch: Family | None = None,
    m: int | None = None,
    method: str = "cg",
    tol: Any = None,
    max_steps: int | None = None,
    preconditioner: Preconditioner | None = None,
    weights: Any = None,
    rcond: Any = None,
) -> LstsqResult:
    """Minimise ‖Ax − b‖² + ridge·‖x‖², as accurately as Householder QR, and differentiably.

    It factors a sketch of A, or A itself where that is cheaper, and refines until the backward
    error, measured against A, is at rounding level. If a sketch proves poor it factors A
    instead, so the key, `sketch` and `m` change the cost and not the answer. A wide or
    rank-deficient A gives the x of least norm. Derivatives in A, b, `ridge` and `weights` are
    implicit.

    Args:
        key: A PRNG key.
        A: An n×d matrix, dense or sparse, or an `Operator`.
        b: One right-hand side of shape (n,), or k of shape (n, k). For an operator, a pytree like
            its output; x is then one like its input.
        ridge: A scalar, zero or positive; it may be traced.
        sketch: The family to precondition with. Giving it, or `m`, forces a sketch.
        m: The rows of the sketch, at least min(n, d). A cost model picks the default.
        method: "cg" needs no tuning. "momentum" and "refinement" are there for study; the
            latter needs m above about 12d. "lsmr" holds no factor, and takes steps in proportion to
            the condition number. Without `sketch`, `m` or `preconditioner`, "cg" gives way to it
            for a sparse A with min(n, d) > 16,384, and for an operator with min(n, d) > 2,048.
        tol: A bound on `backward_error`. By default it is 5·eps, and each row is also held to its
            own size, however heavy the others are.
        max_steps: A bound on `steps`; 300 by default, or 2,000 for LSMR.
        preconditioner: One from `jsk.preconditioner`, in place of `sketch` and `m`.
        weights: n numbers, zero or positive, that multiply the rows' squared residuals. A row of
            weight 0 is ignored even if it holds NaN. A negative or NaN weight gives `NONFINITE`.
        rcond: As in NumPy, singular values of √weights·A up to `rcond` times the largest count as
            zero. The ridge applies to the others, and `rank` counts them. The status, the backward
            error and the derivative are those of that truncated problem. It takes an SVD, so
            `sketch`, `m` and `preconditioner` go unused, and LSMR refuses it.

    Examples:
        >>> key = jax.random.key(0)
        >>> A = jax.random.normal(key, (5000, 3))
        >>> result = jsk.lstsq(key, A, A @ jnp.array([1.0, 2.0, 3.0]))
        >>> np.float64(result.x).round(3).tolist(), bool(result.converged)
        ([1.0, 2.0, 3.0], True)
    """
    key, free = checks.key(key), sketch is None and m is None and preconditioner is None
    posed = as_posed(
        A, b, spread=lambda op: weights is None and _route(op._operand(), method, free) == "lsmr"
    )
    A, B, vector, _ = posed
    method = _route(A, method, free)
    rcond = None if rcond is None else _checked_rcond(rcond, method, A)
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
    ridge = underflow.check_fit("A", A, checks.real_scalar("ridge", ridge))
    if max_steps is None:
        max_steps = lsmr.MAX_STEPS if method == "lsmr" else MAX_STEPS
    data = Data(A, B, ridge, as_weights(weights, A.shape[0]))
    tol = None if tol is None else checks.real_scalar("tol", tol)
    max_steps = checks.integer("max_steps", max_steps, low=0)
    options = Options(sketch, m, method, vector=vector)
    result = least_squares(data, key, options, tol, max_steps, preconditioner, rcond)
    return dataclasses.replace(result, x=posed.restored(result.x))


def _route(A: Operand, method: str, free: bool) -> str:
    """The method to run. The choice is `free` if the user asked for no sketch."""
    method = checks.choice("method", method, (*METHODS, "lsmr"))
    if method == "lsmr" and not free:
        raise ValueError(
            'method="lsmr" holds no factor, so it takes no sketch, m or preconditioner. Leave out '
            "one or the other."
        )
    return "lsmr" if method == "cg" and free and needs_no_factor(A) else method


def _checked_rcond(rcond: Any, method: str, A: Operand) -> Any:
    if method == "lsmr":
        raise ValueError(
            "rcond needs the singular values of A, which LSMR never finds; it is asked for, or is "
            f"the default for this A of shape {A.shape}. Use a ridge instead, or pass a dense A."
        )
    negative = isinstance(rcond, numbers.Real) and rcond < 0  # NumPy's way to ask for eps.
    return 0.0 if negative else checks.real_scalar("rcond", rcond)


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


def _reuse(preconditioner: Preconditioner, dtype: np.dtype) -> Setup:
    real = real_dtype(dtype)

    def cast(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf.astype(dtype if leaf.ndim == 2 else real)

    return set_up(*jax.tree.map(cast, (preconditioner._factor, preconditioner._distortion)))


class Options(NamedTuple):
    """The choices that fix the program."""

    sketch: Family | None = None
    m: int | None = None
    method: str = "cg"
    layer: bool = False  # Whether to plan for a gradient, and for a ridge that keeps the rank full.
    vector: bool = False  # Whether to drop the axis of the right-hand sides.


def least_squares(
    data: Data,
    key: Any,
    options: Options,
    tol: Any = None,
    max_steps: int = MAX_STEPS,
    preconditioner: Preconditioner | None = None,
    rcond: Any = None,
) -> LstsqResult:
    """`lstsq` on checked operands. Outside a trace, it compiles recovery only if it needs it."""
    args = (data, key, tol, np.int32(max_steps), preconditioner, rcond)
    run = functools.partial(_lstsq, *args, options=options)
    result, handover = run(None, stage=usual_route if may_hurry(args) else solve)
    if handover is None or is_known_true(handover[1]):
        return result
    return run(handover[0], stage=recover)[0]


def _staged(
    stage: Stage,
    start: Any,
    data: Data,
    key: Array,
    options: Options,
    tol: Array | None,
    max_steps: Array | int,
    preconditioner: Preconditioner | None,
    rcond: Array | None,
) -> tuple[LstsqResult, Solution | None]:
    """The result after one `stage` of the factored solver or both, and where that solver stands."""
    (n, d), k, real = data.A.shape, data.B.shape[1], real_dtype(data.A.dtype)
    if 0 in (n, d, k):
        return _solve_empty(data, key, "lsmr" if options.method == "lsmr" else "cg", rcond), None
    wide = _is_wide(data.A, options, preconditioner)
    weights = None if data.weights is None else data.weights.astype(real)
    roots = None if weights is None else jnp.sqrt(lax.stop_gradient(weights))  # NaN if negative.
    scale = target_scale(scale_rows(lax.stop_gradient(data.B), roots))
    ridge = jnp.where(data.ridge < 0, jnp.nan, data.ridge).astype(real)
    A = with_even_columns(data.A) if wide else data.A
    data = Data(A, scale_targets(data.B, scale), ridge, weights)

    A, B, ridge, _ = weighted(lax.stop_gradient(data))
    preconditioner, tol, rcond = lax.stop_gradient((preconditioner, tol, rcond))
    tol = None if tol is None else tol.astype(real)
    if options.method == "lsmr":
        found = lsmr.fit(key, A, B, ridge, tol, max_steps)
        values = lsmr_derivative.differentiable(data, found)
        result = LstsqResult(*values, found.error, jnp.int32(-1), found.steps, found.status)
        return report(result, scale), None

    A, (family, m, method, layer, _) = formed(A), options
    limits = Limits.for_products(A, tol, max_steps)
    if rcond is not None:
        solution, X, residual_norm = truncated.fit(data, rcond.astype(real), limits, wide)
        result = from_solution(solution, limits)
        return report(
            dataclasses.replace(result, x=X[:d], residual_norm=residual_norm), scale
        ), None

    problem = Wide.of(by_columns(A), ridge) if wide else Tall(A, ridge)
    if preconditioner is None:
        plans = planner(problem.T, k, method=method, family=family, m=m, solves=1 + layer)
        solution = when_lowered(plans, stage, key, problem, B, limits, start)
    else:
        plan = Plan("sketch", foreign=True, method=method)
        start = start or (_reuse(preconditioner, B.dtype), None)
        solution = stage(plan, key, problem, B, limits, start)

    result = from_solution(solution, limits)
    X, residual_norm = differentiable(data, problem, solution, result.status)
    # The ridge rows fill the d − n directions that the adjoint of a wide A never saw.
    rank = result.rank + jnp.where(ridge > 0, d - n, 0).astype(jnp.int32) if wide else result.rank
    result = dataclasses.replace(result, x=X[:d], residual_norm=residual_norm, rank=rank)
    return report(result, scale), solution


def _is_wide(A: Operand, options: Options, preconditioner: Preconditioner | None) -> bool:
    """Whether to factor A Aᴴ."""
    (n, d), factors = A.shape, preconditioner is None and options.method != "lsmr"
    by_rows = options.layer or options.sketch is not None or options.m is not None
    return factors and d > (n if by_rows else max(2 * n, _NARROW))


def _solve_empty(data: Data, key: Array, method: str, rcond: Array | None) -> LstsqResult:
    """A zero row or column changes nothing, and leaves no empty array."""
    (n, d), k = data.A.shape, data.B.shape[1]
    rows = (0, int(n == 0))
    padded = data._replace(
        A=Dense(jnp.pad(data.A.todense(), (rows, (0, int(d == 0))))),
        B=jnp.pad(data.B, (rows, (0, int(k == 0)))),
        weights=None if data.weights is None else jnp.pad(data.weights, rows),
    )
    result = _staged(
        solve, None, padded, key, Options(method=method), None, MAX_STEPS, None, rcond
    )[0]
    result = jax.tree.map(lambda field: field[..., :k] if field.ndim else field, result)
    return dataclasses.replace(result, x=result.x[:d])


def _x_like_the_columns(data: Data, *_: Any, **__: Any) -> Any:
    others: list[Any] = [PartitionSpec()] * 5
    return LstsqResult(spec_of([data.A.column_axes]), *others), PartitionSpec()


@functools.partial(program, specs=_x_like_the_columns)
def _lstsq(
    data: Data, key: Array, *values: Any, options: Options, stage: Stage
) -> tuple[LstsqResult, tuple[Solution, Array] | None]:
    """After the usual route, it also hands over the solution and whether that is certified."""
    A, (*others, start) = as_float(data.A, data.B), values
    data = data._replace(A=A, B=data.B.todense().astype(A.dtype))
    result, solution = _staged(stage, start, data, key, options, *others)
    handover = (solution, solution.is_certified) if solution and stage is usual_route else None
    return first_column(result) if options.vector else result, handover
