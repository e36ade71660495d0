"""Finishing a solve whose rows differ much in size.

A small residual then says little about the small rows. So we scale the matrix to M̂ = S M S, with
rows of about unit norm, and refine until the residual is at rounding level in those units too.
Corrections from M̂ would leave the range of a singular M, and x would lose its least norm. So we
first look for null vectors, and project them off; or if there are many, correct without S.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, adjoint, divide, norm, typical_size
from jaxsketch._base.status import Status
from jaxsketch._compiler import lapack
from jaxsketch._compiler.control import until_all_done
from jaxsketch._linalg.cg import Map, inner
from jaxsketch._linalg.refinement import ACCEPT, Progress, System, advance, begin

PROBES = 8  # They put a row's norm 16 times too low twice in 10⁹ times.
RECOVERED = 0.01  # A null vector hides from a normal probe with about this probability.
_UNLIKE = 16
_MAX_SCALINGS = 12  # Each about halves the logarithm of a row's norm.
NULL = 32  # In eps: the Rayleigh quotient up to which a vector of M̂ is null.
_NOISE = 8  # Entries of a null vector up to this many times their errors count as zero.


def are_unlike(image: Array) -> Array:
    """Whether some row of M is far from the typical one in size, given M times normal probes."""
    norms = jnp.sqrt(abs2(image).sum(1))
    norms, nonzero = norms / typical_size(norms), (image != 0).any(1)
    return ((norms > _UNLIKE / 2) | (nonzero & (norms < 1 / _UNLIKE))).any()


def terms_of(dot: Map, X: Array, Z: Array) -> Array:
    """About |M||X|, which the rounding errors of M X are relative to. Z holds normal probes."""
    signs = jnp.sign(Z.real[:, None, :2])
    return norm(dot((X[:, :, None] * signs).reshape(len(X), -1)).reshape(*X.shape, 2), axis=2)


def is_null(dot: Map, N: Array, flat: Array | float) -> Array:
    """Whether the columns, which a solve for normal probes has left of those, are null vectors."""
    squares = abs2(N).sum(0)
    return (squares > RECOVERED**2) & (inner(N, dot(N)) <= flat * squares)


def _equilibration(dot: Map, Z: Array) -> tuple[Array, Array]:
    """The column S, by Ruiz's iteration on estimated norms; and flags for the zero rows."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        S, _, left = state
        norms = norm(S * dot(S * Z), axis=1)[:, None] / Z.shape[1] ** 0.5
        sizes = jnp.where(norms == 0, 1, norms)
        return S / jnp.sqrt(sizes), norms == 0, (left - 1) * (jnp.abs(jnp.log(sizes)).max() > 0.5)

    ones = jnp.ones_like(Z.real[:, :1])
    start = (ones, ones == 0, jnp.int32(_MAX_SCALINGS))
    return lax.while_loop(lambda state: state[2] > 0, step, start)[:2]


class _NullSpace(NamedTuple):
    scaled: Array  # Orthonormal null vectors of M̂, and columns of zeros.
    basis: Array  # The same for M.
    is_whole: Array  # Whether there are no others.
    doubt: Array  # The relative error of `basis`.


def _null_space(system: System, S: Array, Z: Array, budget: Array) -> _NullSpace:
    """From what a solve with M̂ cannot recover of the probes Z."""
    images = system.dot(Z)
    probing = system._replace(B=images, tol=None, rounded_at=norm(images))
    end = advance(probing, begin(probing), budget)
    left = Z - end.X
    left = left @ lapack.eigh(adjoint(left) @ left)[1]
    null = is_null(system.dot, left, NULL * system.eps)
    solved = (end.status(probing, budget) == Status.CONVERGED).all()

    # Errors on rows that S enlarges would drown the true entries on the others.
    errors = norm(jnp.where(null, 0, left), axis=1)[:, None] / jnp.sqrt(
        jnp.maximum((~null).sum(), 1)
    )
    errors = jnp.maximum(errors, jnp.sqrt(jnp.mean(errors**2)))
    N = jnp.where(null, left, 0)
    real = norm(N, axis=1)[:, None] > _NOISE * errors
    N = jnp.where(real, N, 0)
    basis, inverse = _orthonormal(S * N, null)
    doubt = norm(jnp.where(real, S * errors, 0))[0] * jnp.abs(jnp.where(null, inverse, 0)).max()
    return _NullSpace(_orthonormal(N, null)[0], basis, solved & ~null.all(), doubt)


def _orthonormal(N: Array, kept: Array) -> tuple[Array, Array]:
    """N T and T, by shifted Cholesky QR. The columns that are not `kept` are zero, and stay so."""

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        Q, T = state
        lengths = jnp.where(kept, norm(Q), 1)
        G = adjoint(Q / lengths) @ (Q / lengths) + jnp.diag(~kept)
        turn = lapack.shifted_inverse_root(G, jnp.asarray(16 * jnp.finfo(Q.dtype).eps))
        return Q / lengths @ turn, T / lengths @ turn

    return lax.fori_loop(0, 3, step, (N, jnp.eye(len(kept), dtype=N.dtype)))


def _off(basis: Array, X: Array) -> Array:
    return X - basis @ (adjoint(basis) @ X)


def refined(
    system: System,
    origin: Array,
    start: Progress,
    terms: Array,
    Z: Array,
    ridge: Array,
    budget: Array,
) -> tuple[Progress, Array]:
    """The progress after refinement, and its status.

    The solve began at `origin`, whose part in the null space stays. `terms` are what the errors
    in each entry of B are relative to, and Z holds normal probes.
    """
    (S, zero), eps, root = _equilibration(system.dot, Z), system.eps, len(Z) ** 0.5
    frobenius, flat = jnp.array([root, eps], S.dtype)
    scaled = system._replace(
        dot=lambda X: S * system.dot(S * X), frobenius=frobenius, flat=flat, probe=None
    )
    firm = ridge * S.min() ** 2 > NULL * eps
    null = _null_space(scaled, S, jnp.where(zero | firm, 0, Z), budget)
    unscaling = jnp.where(null.is_whole, 1, S.max() * S.min() / S / S)

    def backward_errors(at: Progress) -> Array:
        """In the units of M̂, and in those of x."""
        sizes = terms + terms_of(system.dot, at.X, Z)
        weights = [jnp.where(zero, 0, S / S.max()) ** power for power in (1, 2)]
        return jnp.stack([divide(norm(w * at.R), norm(w * sizes)) for w in weights])

    def one_round(state: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        last, errors, going = state
        R = jnp.where(going & ~zero, S * last.R, 0)
        R = jnp.where(null.is_whole, _off(null.scaled, R), R)
        size = norm(R)
        # Where null vectors are left in R, a run must stop short of them.
        error = jnp.where(null.is_whole, errors.max(0), errors[0])
        noise = jnp.maximum(divide(1, error), 1)
        own = scaled._replace(B=divide(R, size), tol=noise * eps / 2, rounded_at=noise)
        end = advance(own, begin(own), budget - last.steps, lambda R: unscaling * R)
        change = S * end.X * size
        X = last.X + jnp.where(null.is_whole, _off(null.basis, change), change)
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
    return end, jnp.where(met, Status.CONVERGED, end.failure(budget))
