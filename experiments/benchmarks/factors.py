"""Contests for the jobs that a dense factorisation usually does: QR, and a Gaussian process."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import jaxsketch as jsk
from experiments.benchmarks.contest import Compiled, Contest, doubles


def qr(n: int, d: int, pivoting: bool) -> Contest:
    """The error is the larger of ‖QᴴQ − I‖ and ‖QR − A‖/‖A‖, each on a few random vectors."""
    rng, dtype = np.random.default_rng(0), np.float64 if doubles() else np.float32
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(
        1, 1e-6 if doubles() else 1e-3, d
    )
    A, Z = rng.standard_normal((n, d), dtype) @ turn.T.astype(dtype), rng.normal(size=(d, 4))

    def error(result: Any) -> float:
        Q, R, *order = map(np.asarray, result)
        image = A @ (Z[np.argsort(order[0])] if pivoting else Z)
        pairs = ((Q.T @ (Q @ Z), Z), (Q @ (R @ Z), image))
        return max(float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs)

    on_device = jnp.asarray(A)
    ours = Compiled(lambda A: jsk.qr(jax.random.key(0), A, pivoting=pivoting), on_device)
    peers: dict[str, Any] = (
        {"SciPy qr": lambda: scipy.linalg.qr(A, mode="economic", pivoting=True, check_finite=False)}
        if pivoting
        else {"jnp.linalg.qr": Compiled(jnp.linalg.qr, on_device)}
    )
    return Contest(ours, peers, "error of Q and R", error)


def _kernel(logs: Array, X: Array) -> Array:
    squares = sum((x[:, None] - x) ** 2 for x in X.T)
    return jnp.exp(logs[0] - squares / (2 * jnp.exp(2 * logs[1])))


def gaussian_process(n: int) -> Contest:
    """The log-likelihood, and its gradient in the logs of the scale, the length and the noise."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    y = np.sin(2 * X).sum(1) + 0.1 * rng.normal(size=n)
    data = [jnp.asarray(part) for part in (np.log([1.0, 1.0, 0.1]), X, y)]

    def likelihood(misfit: Array, logdet: Array) -> Array:
        return -(misfit + logdet + n * np.log(2 * np.pi)) / 2

    def ours(logs: Array, X: Array, y: Array) -> Array:
        key, K, noise = jax.random.key(0), _kernel(logs, X), jnp.exp(logs[2])
        P = jsk.nystrom(key, jax.lax.stop_gradient(K), 500)
        x = jsk.solve_psd(key, K, y, ridge=noise, preconditioner=P, tol=1e-4).x
        return likelihood(y @ x, jsk.logdet(key, K, ridge=noise, preconditioner=P)[0])

    def by_hand(logs: Array, X: Array, y: Array) -> Array:
        L = jnp.linalg.cholesky(_kernel(logs, X) + jnp.exp(logs[2]) * jnp.eye(n))
        white = jax.scipy.linalg.solve_triangular(L, y, lower=True)
        return likelihood(white @ white, 2 * jnp.log(jnp.diag(L)).sum())

    def in_closed_form(logs: Array, X: Array, y: Array) -> tuple[Array, Array]:
        """A third of the work of JAX's derivative of a Cholesky factor."""
        M, pull = jax.vjp(lambda logs: _kernel(logs, X) + jnp.exp(logs[2]) * jnp.eye(n), logs)
        factor = jax.scipy.linalg.cho_factor(M)
        x, inverse = (jax.scipy.linalg.cho_solve(factor, B) for B in (y, jnp.eye(n)))
        value = likelihood(y @ x, 2 * jnp.log(jnp.diag(factor[0])).sum())
        return value, pull((jnp.outer(x, x) - inverse) / 2)[0]

    closed = Compiled(in_closed_form, *data)
    exact = np.hstack(closed())

    def error(result: Any) -> float:
        return float(np.abs(np.hstack(result) / exact - 1).max())

    mine, theirs = (Compiled(jax.value_and_grad(each), *data) for each in (ours, by_hand))
    peers: dict[str, Any] = {"Cholesky by hand": theirs, "Cholesky, closed-form gradient": closed}
    return Contest(mine, peers, "worst relative error of the four", error)
