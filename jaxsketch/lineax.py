"""`jsk.lstsq` as a solver for lineax, which must be installed. Nothing else imports it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsketch._base import checks
from jaxsketch._base.numerics import adjoint, real_dtype, scale_targets, target_scale, working_dtype
from jaxsketch._base.program import program
from jaxsketch._base.status import Status
from jaxsketch._lstsq import solver
from jaxsketch._lstsq.lstsq import plan_for
from jaxsketch._lstsq.problems import Tall, Wide
from jaxsketch._lstsq.start import Start, make_start
from jaxsketch._operands.dense import Dense
from jaxsketch._sketches.sketch import Family, check_family

__all__ = ["SketchedLstsq"]


class _State(eqx.Module):
    """The operator is T or Tᴴ, perhaps conjugated. One factor of the tall T serves all four."""

    T: Array
    start: Start
    wide: bool = eqx.field(static=True)
    conjugated: bool = eqx.field(static=True)
    structures: tuple[Any, Any] = eqx.field(static=True)  # The flattened input and output.


class SketchedLstsq(lx.AbstractLinearSolver):
    """A lineax solver that returns A⁺b for an operator of any shape and rank.

    It forms the operator's matrix and factors once; the solves in a derivative reuse that.

    Args:
        key: A PRNG key.
        sketch: As for `jsk.lstsq`.
        m: As for `jsk.lstsq`.

    Examples:
        >>> import lineax as lx
        >>> from jaxsketch.lineax import SketchedLstsq
        >>> operator = lx.MatrixLinearOperator(jnp.ones((100, 1)))
        >>> solver = SketchedLstsq(jax.random.key(0))
        >>> solution = lx.linear_solve(operator, jnp.full(100, 2.0), solver)
        >>> np.float64(solution.value).round(3).tolist()
        [2.0]
    """

    _key: Array
    _sketch: Family | None = eqx.field(static=True)
    _m: int | None = eqx.field(static=True)

    def __init__(self, key: Array, *, sketch: Family | None = None, m: int | None = None) -> None:
        self._key = jax.random.key_data(checks.key(key))  # A typed key cannot be serialised.
        self._sketch = None if sketch is None else check_family("sketch", sketch)
        self._m = None if m is None else checks.integer("m", m)

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        A = jax.lax.stop_gradient(operator.as_matrix())
        A, wide = A.astype(working_dtype(A.dtype)), A.shape[0] < A.shape[1]
        T = adjoint(A) if wide else A
        start = _factor(T, self._key, sketch=self._sketch, m=self._m)
        sides = map(jax.tree.flatten, (operator.in_structure(), operator.out_structure()))
        return _State(T, start, wide, False, tuple((tuple(x), tree) for x, tree in sides))  # pyright: ignore[reportArgumentType]

    def compute(
        self, state: _State, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, lx.RESULTS, dict[str, Any]]:
        b = ravel_pytree(vector)[0].astype(state.T.dtype)
        result = _solve(
            state.T,
            b.conj() if state.conjugated else b,
            self._key,
            state.start,
            wide=state.wide,
            foreign=self._sketch is not None or self._m is not None,
        )
        leaves, tree = state.structures[0]
        flat, unravel = ravel_pytree(tree.unflatten([jnp.zeros(x.shape, x.dtype) for x in leaves]))
        x = result.x.conj() if state.conjugated else result.x
        outcome = lx.RESULTS.successful
        for status, failure in (
            (Status.MAX_STEPS, lx.RESULTS.max_steps_reached),
            (Status.STALLED, lx.RESULTS.stagnation),
            (Status.NONFINITE, lx.RESULTS.nonfinite_input),
        ):
            outcome = lx.RESULTS.where(result.status == int(status), failure, outcome)
        return (
            unravel(x.astype(flat.dtype)),
            outcome,
            {"num_steps": result.steps, "rank": result.rank},
        )

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        flags = (not state.wide, not state.conjugated)
        return _State(state.T, state.start, *flags, state.structures[::-1]), {}

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return _State(state.T, state.start, state.wide, not state.conjugated, state.structures), {}

    def assume_full_rank(self) -> bool:
        return False


@program
def _factor(T: Array, key: Array, *, sketch: Family | None, m: int | None) -> Start:
    problem = Wide(Dense(T), T[:1].T, jnp.zeros((), real_dtype(T.dtype)))  # Only T is read.
    key = jax.random.wrap_key_data(key, impl="threefry2x32" if key.size == 2 else "rbg")
    return make_start(key, problem, plan_for(problem, sketch, m, "cg"))


@program
def _solve(
    T: Array, b: Array, key: Array, start: Start, *, wide: bool, foreign: bool
) -> solver.LstsqResult:
    scale = target_scale(b[:, None])
    B, ridge = scale_targets(b[:, None], scale), jnp.zeros_like(start.distortion)
    problem = (Wide if wide else Tall)(Dense(T), B, ridge)
    solution = solver.solve(
        key, problem, start, None, solver.MAX_STEPS, method="cg", foreign=foreign
    )
    X, residual_norm = solution.progress.iterate[0], solution.progress.residual_norm
    return solver.first_column(solver.report(solution, X, residual_norm, scale))
