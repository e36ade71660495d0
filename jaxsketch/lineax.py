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
from jaxsketch._lstsq.plan import make_plan
from jaxsketch._lstsq.problem import Setup
from jaxsketch._lstsq.result import LstsqResult, first_column, report
from jaxsketch._lstsq.solver import solve
from jaxsketch._lstsq.start import first_factor
from jaxsketch._lstsq.tall import Tall
from jaxsketch._lstsq.wide import Wide
from jaxsketch._operands.dense import Dense
from jaxsketch._sketches.sketch import Family, check_family

__all__ = ["SketchedLstsq"]


class _State(eqx.Module):
    """The operator is T or Tᴴ, perhaps conjugated. One factor of the tall T serves all four."""

    T: Array
    setup: Setup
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
        setup = _factor(T, self._key, sketch=self._sketch, m=self._m)
        sides = map(jax.tree.flatten, (operator.in_structure(), operator.out_structure()))
        return _State(T, setup, wide, False, tuple((tuple(x), tree) for x, tree in sides))  # pyright: ignore[reportArgumentType]

    def compute(
        self, state: _State, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, lx.RESULTS, dict[str, Any]]:
        b = ravel_pytree(vector)[0].astype(state.T.dtype)
        result = _solve(
            state.T,
            b.conj() if state.conjugated else b,
            self._key,
            state.setup,
            wide=state.wide,
            sketch=self._sketch,
            m=self._m,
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
        return _State(state.T, state.setup, *flags, state.structures[::-1]), {}

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        return _State(state.T, state.setup, state.wide, not state.conjugated, state.structures), {}

    def assume_full_rank(self) -> bool:
        return False


def _typed(key: Array) -> Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32" if key.size == 2 else "rbg")


@program
def _factor(T: Array, key: Array, *, sketch: Family | None, m: int | None) -> Setup:
    problem = Wide.of(Dense(T).H, jnp.zeros((), real_dtype(T.dtype)))  # Its factor serves both.
    return first_factor(_typed(key), problem, None, make_plan(Dense(T), 1, family=sketch, m=m))[0]


@program
def _solve(
    T: Array,
    b: Array,
    key: Array,
    setup: Setup,
    *,
    wide: bool,
    sketch: Family | None,
    m: int | None,
) -> LstsqResult:
    scale, ridge = target_scale(b[:, None]), jnp.zeros_like(setup.distortion)
    problem = Wide.of(Dense(T).H, ridge) if wide else Tall(Dense(T), ridge)
    plan = make_plan(Dense(T), 1, family=sketch, m=m)
    solution = solve(_typed(key), problem, scale_targets(b[:, None], scale), (setup, None), plan)
    return first_column(report(solution, solution.iterate[0], solution.residual_norm, scale))
