"""Contests on pytrees, on large sparse problems and on kernel systems."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from jax import Array
from jax.experimental.sparse import BCOO
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.sparse.linalg import cg

import jaxsketch as jsk
from experiments.benchmarks.contest import Compiled, Contest, doubles, loosest


def _transformer(dtype: Any) -> dict[str, Any]:
    """Random values in the shapes of a language model with 82 million parameters."""
    rng, width = np.random.default_rng(0), 768

    def leaf(*shape: int) -> Array:
        return jnp.asarray(rng.standard_normal(shape, np.float32), dtype)

    def block() -> list[Array]:
        shapes = ((width, 3 * width), (width, width), (width, 4 * width), (4 * width, width))
        layers = [part for shape in shapes for part in (leaf(*shape), leaf(shape[1]))]
        return layers + [leaf(width) for _ in range(4)]

    blocks = [block() for _ in range(6)]
    return {"tokens": leaf(50_257, width), "places": leaf(1024, width), "blocks": blocks}


def tree(m: int, dtype: Any) -> Contest:
    """Against one pass over the tree, which finds its squared norm."""
    leaves = jax.tree.leaves(parameters := _transformer(dtype))
    n = sum(leaf.size for leaf in leaves)

    def squared_norm(leaves: list[Array]) -> Any:
        return sum(jnp.vdot(leaf, leaf, preferred_element_type=jnp.float32) for leaf in leaves)

    def sketched(key: Array, tree: Any) -> Array:
        return jsk.shifted_sign(key, m, n, nnz=1).apply_tree(tree)

    return Contest(
        Compiled(sketched, jax.random.key(0), parameters),
        {"one pass": Compiled(squared_norm, leaves)},
        "distortion",
        lambda y: abs(np.linalg.norm(y) / n**0.5 - 1) if y.ndim else np.nan,
    )


def sparse_lsmr(n: int, d: int, per_row: int) -> Contest:
    rng = np.random.default_rng(0)
    cols, starts = rng.integers(d, size=n * per_row, dtype=np.int32), np.arange(n + 1) * per_row
    A = scipy.sparse.csr_array((rng.normal(size=cols.size), cols, starts.astype(np.int32)), (n, d))
    A.sum_duplicates()
    b = A @ rng.normal(size=d) + rng.normal(size=n)

    def lsmr(tol: float, b: np.ndarray = b) -> np.ndarray:
        return scipy.sparse.linalg.lsmr(A, b, atol=tol, btol=tol)[0]

    exact = lsmr(0)
    exact += lsmr(0, b - A @ exact)

    def error(x: Any) -> float:
        return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))

    args = (jax.random.key(0), BCOO.from_scipy_sparse(A), jnp.asarray(b))
    ours = Compiled(lambda *args: jsk.lstsq(*args).x, *args)
    tol = loosest(lsmr, error, 2 * error(ours()))
    return Contest(ours, {"SciPy lsmr": lambda: lsmr(tol)}, "relative error", error)


def kernel_ridge(n: int, dimensions: int, length: float, ridge: float, tol: float) -> Contest:
    rng = np.random.default_rng(0)
    ridge, tol = (ridge, tol) if doubles() else (max(ridge, 0.1), max(tol, 1e-3))
    X = rng.normal(size=(n, dimensions))
    K = np.exp(scipy.spatial.distance.cdist(X, X, "sqeuclidean") / (-2 * length**2))
    y = np.sin(X.sum(1)) + 0.1 * rng.normal(size=n)
    args = jax.device_put((K, y))

    def by_cholesky(K: Array, y: Array) -> Array:
        return cho_solve(cho_factor(K + ridge * jnp.eye(n)), y)

    def by_scipy() -> np.ndarray:
        shifted = K.copy().T
        shifted.flat[:: n + 1] += ridge
        factor = scipy.linalg.cho_factor(shifted, overwrite_a=True, check_finite=False)
        return scipy.linalg.cho_solve(factor, y, check_finite=False)

    def by_cg(K: Array, y: Array) -> Array:
        return cg(lambda v: K @ v + ridge * v, y, tol=tol)[0]

    def ours(K: Array, y: Array) -> Array:
        return jsk.solve_psd(jax.random.key(0), K, y, ridge=ridge, tol=tol).x

    peers = {"JAX Cholesky": Compiled(by_cholesky, *args), "SciPy Cholesky": by_scipy}
    return Contest(
        Compiled(ours, *args),
        peers | {"JAX cg": Compiled(by_cg, *args)},
        "relative residual",
        lambda x: np.linalg.norm(y - K @ np.asarray(x) - ridge * x) / np.linalg.norm(y),
    )
