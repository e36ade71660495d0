"""Contests for leading singular values, eigenvalues and kernel columns, at equal accuracy."""

import contextlib
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse.linalg
from jax import Array
from jax.experimental.sparse.linalg import lobpcg_standard
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import Nystroem

import jaxsketch as jsk
from experiments.benchmarks.contest import CANNOT_RUN, Compiled, Contest, loosest


def _worst_error(exact: np.ndarray, values: Any) -> float:
    return float(np.abs(np.sort(np.asarray(values))[::-1] / exact - 1).max())


def _at_loosest(solve: Any, error: Any, target: float) -> Any:
    return functools.partial(solve, loosest(solve, error, target))


def svds(n: int, d: int, rank: int, target: float) -> Contest:
    """Every contender computes the vectors too, and runs at the loosest `tol` that will do."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    A = ((rng.normal(size=(n, d)) * np.arange(1, d + 1) ** -0.3) @ turn).astype(np.float32)
    exact = np.sqrt(np.linalg.eigvalsh(A.T.astype(float) @ A)[: -rank - 1 : -1])

    def error(result: Any) -> float:
        return _worst_error(exact, result[1])

    def by_scipy(solver: Any, tol: float) -> Any:
        return scipy.sparse.linalg.svds(A, rank, tol=tol, solver=solver, random_state=0)  # pyright: ignore

    def solve(A: Array, tol: Array) -> tuple[Array, Array, Array]:
        result = jsk.svds(jax.random.key(0), A, rank, tol=tol)
        return result.U, result.s, result.Vh

    ours = Compiled(solve, jnp.asarray(A), np.float32(0))
    tol = loosest(lambda tol: ours.program(ours.args[0], np.float32(tol)), error, target)
    ours.args = (ours.args[0], np.float32(tol))
    peers = {
        name.upper(): _at_loosest(functools.partial(by_scipy, name), error, target)
        for name in ("arpack", "propack")
    }
    return Contest(ours, peers, "worst relative error of a value", error)


def _trained_network(widths: tuple[int, ...]) -> tuple[Any, Array]:
    """The loss of a classifier of scikit-learn's digits, and its parameters after some training."""
    rng, (images, labels) = np.random.default_rng(0), map(np.asarray, load_digits(return_X_y=True))
    layers = [
        (rng.normal(size=s) / s[0] ** 0.5, np.zeros(s[1])) for s in itertools.pairwise(widths)
    ]
    flat, unravel = ravel_pytree(jax.tree.map(np.float32, layers))

    def loss(flat: Array) -> Array:
        hidden = jnp.asarray(images / 8 - 1, jnp.float32)
        for index, (weights, bias) in enumerate(unravel(flat)):
            hidden = (jnp.tanh(hidden) if index else hidden) @ weights + bias
        return optax.softmax_cross_entropy_with_integer_labels(hidden, jnp.asarray(labels)).mean()

    return loss, jax.lax.fori_loop(0, 200, lambda _, p: p - 0.1 * jax.grad(loss)(p), flat)


def hessian(widths: tuple[int, ...], rank: int, target: float) -> Contest:
    """All share one linearised product, so that none repeats the forward pass."""
    loss, flat = _trained_network(widths)
    product, n = jax.linearize(jax.grad(loss), flat)[1], len(flat)
    times = jax.jit(lambda product, v: product(v))
    theirs: Any = scipy.sparse.linalg.LinearOperator
    theirs = theirs((n, n), lambda v: np.asarray(times(product, v.ravel())), dtype=np.float32)
    start = np.random.default_rng(1).standard_normal((n, rank), np.float32)

    def by_scipy(tol: Any) -> Any:
        return scipy.sparse.linalg.eigsh(theirs, rank, which="LA", tol=tol, v0=start[:, 0])

    @jax.jit(static_argnums=2)
    def lobpcg(product: Any, start: Array, steps: int) -> Any:
        return lobpcg_standard(jax.vmap(product, 1, 1), start, steps)

    def solve(product: Any, tol: Array) -> tuple[Array, Array]:
        op = jsk.operator(product, flat)
        result = jsk.eigsh(jax.random.key(0), op, rank, which="LA", tol=tol)
        return result.values, result.vectors

    exact = np.sort(by_scipy(1e-7)[0])[::-1]

    def error(result: Any) -> float:
        return _worst_error(exact, result[0])

    ours = Compiled(solve, product, np.float32(0))
    tol = loosest(lambda tol: ours.program(product, np.float32(tol)), error, target)
    ours.args = (product, np.float32(tol))
    counts = (5, 7, 10, 14, 20, 28, 40)
    steps = counts[-1]
    with contextlib.suppress(*CANNOT_RUN):  # Its first call in the contest will tell why.
        steps = next((m for m in counts if error(lobpcg(product, start, m)) <= target), steps)
    peers = {
        "SciPy eigsh": _at_loosest(by_scipy, error, target),
        "lobpcg_standard": lambda: lobpcg(product, start, steps),
    }
    return Contest(ours, peers, "worst relative error of a value", error)


def rpcholesky(n: int, clusters: int, stragglers: int, rank: int) -> Contest:
    """A Gaussian kernel of length 1, on clusters of radius about 0.1 in 8 dimensions."""
    rng = np.random.default_rng(0)
    centres = 3 * rng.normal(size=(clusters, 8))
    X = centres[rng.integers(clusters, size=n)] + 0.03 * rng.normal(size=(n, 8))
    X[:stragglers] = 3 * rng.normal(size=(stragglers, 8))

    def kernel(x: Array, y: Array) -> Array:
        return jnp.exp(-jnp.sum((x - y) ** 2) / 2)

    def error(result: Any) -> float:
        found = np.vdot(result, result) if isinstance(result, np.ndarray) else result.values.sum()
        return 1 - float(found) / n

    theirs = Nystroem(gamma=0.5, n_components=rank, random_state=0)
    return Contest(
        Compiled(lambda X: jsk.rpcholesky(jax.random.key(0), kernel, X, rank)[0], jnp.asarray(X)),
        {"Nystroem": lambda: theirs.fit_transform(X)},
        "relative trace error",
        error,
    )
