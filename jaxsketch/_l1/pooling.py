"""Exact quantile regression that solves only small programs (Portnoy and Koenker, 1997).

A fit on a sample settles the sign of most residuals. Rows of one sign act as a single row, their
sum, so only those near the fit need to stay apart. If the pooled rows keep their signs at the
small program's optimum, it is the optimum of the whole.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core.dense import Dense
from jaxsketch._core.numerics import abs2, epsilon
from jaxsketch._core.xla import when
from jaxsketch._l1.embedding import sample_rows
from jaxsketch._l1.vertex import Fit, fit
from jaxsketch._sketches.sampling import RowSample

_MAX_REPAIRS = 4


def fit_sample(S: RowSample, U: Dense, b: Array, tau: Array, tol: Array) -> Fit:
    """The fit on a weighted sample. Its `dual` is the sample's."""
    scales = S.scales(b.dtype)
    scales = scales / scales.mean()
    small = fit(Dense(U.take(S.rows) * scales[:, None]), b[S.rows] * scales, scales > 0, tau, tol)
    return small._replace(rows=jnp.where(small.rows < 0, -1, S.rows[small.rows]))


def fit_exactly(key: Array, U: Dense, b: Array, tau: Array, tol: Array) -> Fit:
    """The fit on all the rows of the orthonormal U."""
    n, d = U.shape

    def fit_all() -> Fit:
        return fit(U, b, jnp.ones(n, bool), tau, tol)

    # A sample of m rows leaves about n·√(d/m) signs in doubt; this m balances the two programs.
    m = round(((d + 1) * n) ** (2 / 3))
    if 3 * m > n or n < 5000:
        return fit_all()
    reach = jnp.sqrt(abs2(U.data).sum(1))  # How far an error in c can move each residual.
    rough = fit_sample(sample_rows(key, reach + reach.mean(), m), U, b, tau, jnp.maximum(tol, 1e-3))

    def repair(state: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        last, surprising, _, rounds = state
        new, wrong = _fit_pooled(U, b, last.c, reach, surprising, m, tau, tol)
        # With many wrong signs the small program was all but unbounded, and its fit is useless.
        hopeless = wrong.sum() > m // 2
        rounds = jnp.where(hopeless, _MAX_REPAIRS, rounds + 1)
        return new._replace(steps=last.steps + new.steps), surprising | wrong, wrong.any(), rounds

    rough = rough._replace(dual=jnp.zeros_like(b))
    state = (rough, jnp.zeros(n, bool), jnp.bool_(True), jnp.int32(0))
    pooled, _, failed, _ = lax.while_loop(lambda s: s[2] & (s[3] < _MAX_REPAIRS), repair, state)
    whole = when(failed, fit_all, pooled._replace(steps=jnp.int32(0)))
    return whole._replace(steps=whole.steps + pooled.steps)


def _fit_pooled(
    U: Dense, b: Array, c: Array, reach: Array, keep: Array, m: int, tau: Array, tol: Array
) -> tuple[Fit, Array]:
    """Keep apart the m rows nearest the fit c, and pool the rest. Also flags the wrong signs."""
    r = b - U.data @ c
    distance = jnp.where(keep, -1, jnp.where(reach > 0, jnp.abs(r) / reach, jnp.inf))
    near = lax.top_k(-distance.astype(jnp.float32), m)[1]
    far = jnp.ones(len(b), bool).at[near].set(False)
    pools = jnp.stack([far & (r >= 0), far & (r < 0)], axis=1).astype(b.dtype)
    # Only the sign of a pool matters, so outliers in it may be cut down to size.
    cap = 1e3 * jnp.where(keep[near], 0, jnp.abs(r[near])).max()
    sums = jnp.where(cap > 0, jnp.clip(r, -cap, cap), r) @ pools

    small = fit(
        Dense(jnp.concatenate([U.take(near), U.careful_hdot(pools).T])),
        jnp.concatenate([r[near], sums]),
        jnp.arange(m + 2) < m,
        tau,
        tol,
    )
    c = c + small.c
    dual = (pools @ small.dual[m:]).at[near].set(small.dual[:m])
    # A pooled row is wrong if its share of the dual leaves it a gap beyond rounding.
    r = b - U.data @ c
    noise = 4 * epsilon(b.dtype) * (jnp.abs(b) + reach * jnp.linalg.norm(c))
    shortfall = jnp.where(r > 0, tau - dual, dual - (tau - 1))
    wrong = far & (jnp.abs(r) > noise) & (shortfall > jnp.maximum(tol, 16 * epsilon(b.dtype)))
    rows = jnp.where(small.rows < 0, -1, near[small.rows])
    return Fit(c, dual, rows, small.steps, small.exhausted), wrong
