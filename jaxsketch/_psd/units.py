"""Finishing a solve whose rows differ much in size.

A small residual then says little about the small rows. So we scale the matrix to M̂ = S M S, with
rows of about unit norm, and refine until the residual is at rounding level in those units too.
Corrections from M̂ would leave the range of a singular M, and x would lose its least norm. So we
first look for null vectors, and project them off; or if there are many, correct without S.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, adjoint, divide, norm, typical_size
from jaxsketch._base.status import Status
from jaxsketch._compiler import lapack
from jaxsketch._compiler.control import until_all_done
from jaxsketch._compiler.xla import diagonal
from jaxsketch._linalg.cg import Map, inner
from jaxsketch._linalg.refinement import ACCEPT, Progress, System, advance, begin

PROBES = 8  # They put a row's norm 16 times too low twice in 10⁹ times.
RECOVERED = 0.01  # A null vector hides from a normal probe with about this probability.
_BLOCK = 4  # The probes that a matrix which is not dense takes at once, to save memory.
_UNLIKE = 16
_MAX_SCALINGS = 12  # Each about halves the logarithm of a row's norm.
NULL = 32  # In eps: the Rayleigh quotient up to which a vector of M̂ is null.
_NOISE = 8  # Entries of a null vector up to this many times their errors count as zero.

Flagged = tuple[Array, Any]
Probes = Callable[[int, Any], Array]  # So many normal columns; other ones for each number or None.


def probed(dot: Map, probes: Probes, count: int, together: bool) -> tuple[Array, Array]:
    """Estimates of the norms of M's rows and of its diagonal, from `count` normal probes."""
    width = count if together else min(count, _BLOCK)

    def add(i: Array | None, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        Z = probes(width, i)
        image = dot(Z) / count**0.5
        products = (Z.conj() * image).real.sum(1) / count**0.5
        return jnp.hypot(sums[0], norm(image, axis=1)), sums[1] + products

    zeros = jnp.zeros_like(probes(1, None).real[:, 0])
    if width == count:
        return add(None, (zeros, zeros))
    return lax.fori_loop(0, count // width, add, (zeros, zeros))


def are_unlike(norms: Array) -> Array:
    """Whether some row is far from the typical one in size."""
    ratios = norms / typical_size(norms)
    return ((ratios > _UNLIKE / 2) | ((norms != 0) & (ratios < 1 / _UNLIKE))).any()


def terms_of(dot: Map, X: Array, Z: Array) -> Array:
    """About |M||X|, which the rounding errors of M X are relative to. Z holds normal probes."""
    signs = jnp.sign(Z.real[:, None, :2])
    return norm(dot((X[:, :, None] * signs).reshape(len(X), -1)).reshape(*X.shape, 2), axis=2)


def is_null(dot: Map, N: Array, flat: Array | float) -> Array:
    """Whether the columns, which a solve for normal probes has left of those, are null vectors."""
    squares = abs2(N).sum(0)
    return (squares > RECOVERED**2) & (inner(N, dot(N)) <= flat * squares)


def _by_columns(function: Callable[[Array], Flagged], X: Array, together: bool) -> Flagged:
    """New columns for X, and whether all the flags are set. One at a time, that is in place."""

    def one_more(i: Array, state: Flagged) -> Flagged:
        column, flag = function(lax.dynamic_slice_in_dim(state[0], i, 1, 1))
        return lax.dynamic_update_slice_in_dim(state[0], column, i, 1), state[1] & flag

    return function(X) if together else lax.fori_loop(0, X.shape[1], one_more, (X, jnp.bool_(True)))


def _equilibration(system: System, probes: Probes, together: bool) -> tuple[Array, Array]:
    """The column S, by Ruiz's iteration on estimated norms; and flags for the zero rows."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        S, _, left = state
        norms = probed(lambda Z: S * system.dot(S * Z), probes, PROBES, together)[0][:, None]
        sizes = jnp.where(norms == 0, 1, norms)
        return S / jnp.sqrt(sizes), norms == 0, (left - 1) * (jnp.abs(jnp.log(sizes)).max() > 0.5)

    ones = jnp.ones_like(system.B.real[:, :1])
    start = (ones, ones == 0, jnp.int32(_MAX_SCALINGS))
    return lax.while_loop(lambda state: state[2] > 0, step, start)[:2]


class _NullSpace(NamedTuple):
    scaled: Array  # Null vectors of M̂, and columns of zeros;
    inverse: Array  # and the inverse of their Gram matrix.
    basis: Array  # Orthonormal ones of M.
    is_whole: Array  # Whether there are no others.
    doubt: Array  # The relative error of `basis`.


def _null_space(system: System, S: Array, Z: Array, budget: Array, together: bool) -> _NullSpace:
    """From what a solve with M̂ cannot recover of the probes Z."""

    def lost(Z: Array) -> Flagged:
        images = system.dot(Z)
        probing = system._replace(B=images, tol=None, rounded_at=norm(images))
        end = advance(probing, begin(probing), budget)
        return Z - end.X, (end.status(probing, budget) == Status.CONVERGED).all()

    def product(X: Array) -> Array:
        return _by_columns(lambda X: (system.dot(X), True), X, together)[0]

    left, solved = _by_columns(lost, Z, together)
    left = left @ lapack.eigh(adjoint(left) @ left)[1]
    null = is_null(product, left, NULL * system.eps)

    # Errors on rows that S enlarges would drown the true entries on the others.
    sizes = jnp.sqrt(abs2(left) @ jnp.stack([null, ~null], 1).astype(S.dtype))
    errors = sizes[:, 1:] / jnp.sqrt(jnp.maximum((~null).sum(), 1))
    errors = jnp.maximum(errors, jnp.sqrt(jnp.mean(errors**2)))
    real = sizes[:, :1] > _NOISE * errors
    N = jnp.where(real & null, left, 0)
    basis, inverse = _orthonormal(S * N, null)
    turn = lapack.inverse_root(adjoint(N) @ N + jnp.diag(~null))  # N is all but orthogonal.
    doubt = norm(jnp.where(real, S * errors, 0))[0] * jnp.abs(jnp.where(null, inverse, 0)).max()
    return _NullSpace(N, turn @ adjoint(turn), basis, solved & ~null.all(), doubt)


def _orthonormal(N: Array, kept: Array) -> tuple[Array, Array]:
    """N T and T, by shifted Cholesky QR. The columns that are not `kept` are zero, and stay so."""

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        Q, T = state
        G = Q.conj() @ Q.T + jnp.diag(~kept)
        units = lax.rsqrt(diagonal(G))[:, None]
        turn = units * lapack.shifted_inverse_root(units * G * units.T, shift)
        return turn.T @ Q, T @ turn

    lengths, shift = jnp.where(kept, norm(N), 1), jnp.asarray(16 * jnp.finfo(N.dtype).eps)
    start = ((N / lengths).T, jnp.eye(len(kept), dtype=N.dtype) / lengths)
    Q, T = lax.fori_loop(0, 3, step, start)  # On rows, XLA needs no copy for a Gram matrix.
    return Q.T, T


def refined(
    system: System,
    origin: Array,
    start: Progress,
    terms: Array,
    probes: Probes,
    ridge: Array,
    budget: Array,
    together: bool,
) -> tuple[Progress, Array, Array]:
    """The progress after refinement, its status, and whether M may be singular.

    The solve began at `origin`, whose part in the null space stays. `terms` are what the errors
    in each entry of B are relative to. Taking the probes `together` saves passes over a dense
    matrix, but holds a dozen copies of them.
    """
    Z, eps, root = probes(PROBES, None), system.eps, len(origin) ** 0.5
    S, zero = _equilibration(system, probes, together)
    frobenius, flat = jnp.array([root, eps], S.dtype)
    scaled = system._replace(
        dot=lambda X: S * system.dot(S * X), frobenius=frobenius, flat=flat, probe=None
    )
    firm = ridge * S.min() ** 2 > NULL * eps
    null = _null_space(scaled, S, jnp.where(zero | firm, 0, Z), budget, together)
    unscaling = jnp.where(null.is_whole, 1, S.max() * S.min() / S / S)

    def backward_errors(at: Progress) -> Array:
        """In the units of M̂, and in those of x."""
        sizes = terms + terms_of(system.dot, at.X, probes(2, None))
        weights = [jnp.where(zero, 0, S / S.max()) ** power for power in (1, 2)]
        return jnp.stack([divide(norm(w * at.R), norm(w * sizes)) for w in weights])

    def one_round(state: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        last, errors, going = state
        R = jnp.where(going & ~zero, S * last.R, 0)
        part = null.scaled @ (null.inverse @ (adjoint(null.scaled) @ R))
        R = jnp.where(null.is_whole, R - part, R)
        size = norm(R)
        # Where null vectors are left in R, a run must stop short of them.
        error = jnp.where(null.is_whole, errors.max(0), errors[0])
        noise = jnp.maximum(divide(1, error), 1)
        own = scaled._replace(B=divide(R, size), tol=noise * eps / 2, rounded_at=noise)
        end = advance(own, begin(own), budget - last.steps, lambda R: unscaling * R)
        change = S * end.X * size
        part = null.basis @ (adjoint(null.basis) @ change)
        X = last.X + jnp.where(null.is_whole, change - part, change)
        obstacle = jnp.where(going, end.obstacle, last.obstacle)
        new = Progress(X, system.B - system.dot(X), last.steps + end.steps, obstacle)
        now = backward_errors(new)
        gained = now.max(0) < errors.max(0) / 2
        return new, now, going & gained & (now.max(0) > 2 * eps) & (obstacle != Status.INDEFINITE)

    drift = adjoint(null.basis) @ (start.X - origin)
    drifted = null.is_whole & (norm(drift) > null.doubt * norm(start.X - origin))
    X = start.X - null.basis @ jnp.where(drifted, drift, 0)
    start = start._replace(X=X, R=system.B - system.dot(X))
    errors = backward_errors(start)
    going = (errors.max(0) > 2 * eps) & (start.obstacle != Status.INDEFINITE)
    end, errors, _ = until_all_done(lambda state: state[2], one_round, (start, errors, going))

    change, drift = end.X - start.X, adjoint(null.basis) @ (end.X - origin)
    astray = jnp.where(null.is_whole, null.doubt * norm(change), norm(drift))
    met = (errors.max(0) <= ACCEPT * eps * root**0.5) & (astray <= eps**0.5 * norm(end.X))
    met &= norm(S * end.R) <= eps ** (1 / 3) * norm(S * terms)
    singular = ~null.is_whole | (null.scaled != 0).any() | zero.any()
    return end, jnp.where(met, Status.CONVERGED, end.failure(budget)), singular
