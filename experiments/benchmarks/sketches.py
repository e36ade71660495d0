"""Contests between ways to draw a sketch and apply it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO
from scipy.linalg import clarkson_woodruff_transform
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import jaxsketch as jsk
from experiments.benchmarks.contest import Compiled, Contest

RNG = np.random.default_rng(0)


def _contest(name: str, m: int, A: Any, peers: dict[str, Callable[[], Any]]) -> Contest:
    sparse = scipy.sparse.issparse(A)
    operand = BCOO.from_scipy_sparse(A) if sparse else jnp.asarray(A)
    ours = Compiled(lambda key, A: jsk.FAMILIES[name](key, m, A.shape[0]) @ A, _key(), operand)
    return Contest(ours, peers, "worst distortion", lambda SA: _worst(SA, A))


def _key() -> Array:
    return jax.random.key(0)


def _worst(SA: Any, A: Any) -> Any:
    after, before = (np.asarray((M * M).sum(0), float) for M in (SA, A))
    return np.abs(np.sqrt(after / before) - 1).max()


def countsketch(n: int, d: int, m: int) -> Contest:
    A = RNG.standard_normal((n, d), np.float32)
    return _contest("countsketch", m, A, {"SciPy": lambda: clarkson_woodruff_transform(A, m)})


def sparse_countsketch(n: int, d: int, entries: int, m: int) -> Contest:
    A = scipy.sparse.random_array((n, d), density=entries / n / d, format="csr", rng=RNG)

    def by_scipy() -> Any:
        return scipy.sparse.csr_array(clarkson_woodruff_transform(A, m))

    return _contest("countsketch", m, A, {"SciPy": by_scipy})


def sparse_sign(n: int, d: int, m: int, nnz: int = 8) -> Contest:
    A = RNG.standard_normal((n, d))

    def draw() -> Any:
        rows = RNG.integers(m // nnz, size=(n, nnz)) + np.arange(nnz) * (m // nnz)
        values = (2 * RNG.integers(2, size=n * nnz) - 1) / nnz**0.5
        return scipy.sparse.csc_array((values, rows.ravel(), np.arange(n + 1) * nnz), (m, n))

    peers = {"scipy.sparse CSC": lambda: draw() @ A, "scipy.sparse CSR": lambda: draw().tocsr() @ A}
    return _contest("sparse_sign", m, A, peers)


def shifted_sign(n: int, d: int, m: int, nnz: int = 4) -> Contest:
    """Against one pass over the operand, which is a vector if d is 1."""
    A = jnp.asarray(RNG.standard_normal((n, d)) if d > 1 else RNG.standard_normal(n, np.float32))
    x = jnp.ones(d) if d > 1 else A
    one_pass = Compiled(jnp.matmul, A, x)
    return Contest(
        Compiled(lambda key, A: jsk.shifted_sign(key, m, n, nnz) @ A, _key(), A),
        {"one pass": one_pass},
        "worst distortion",
        lambda SA: _worst(SA, A) if SA.shape[:1] == (m,) else np.nan,
    )


def srht(n: int, d: int, m: int) -> Contest:
    A = RNG.standard_normal((n, d), np.float32)
    At, scratch = A.T.copy(), np.zeros((d, n), np.float32)

    def by_c() -> np.ndarray:
        """Its best layout: contiguous columns, and a buffer that is already allocated."""
        import fht_cpu  # pyright: ignore[reportMissingImports]

        np.multiply(At, (2 * RNG.integers(2, size=n) - 1).astype(np.float32), out=scratch)
        return fht_cpu.fht(scratch)[:, RNG.choice(n, m, replace=False)].T / m**0.5

    return _contest("srht", m, A, {"fht-cpu": by_c})


def gaussian(points: int, n: int, m: int) -> Contest:
    X = RNG.standard_normal((points, n))
    return Contest(
        Compiled(lambda key, X: X @ jsk.gaussian(key, m, n).T, _key(), jnp.asarray(X)),
        {"scikit-learn": lambda: GaussianRandomProjection(m).fit_transform(X)},  # pyright: ignore[reportArgumentType]
        "worst distortion",
        lambda Y: _worst(Y.T, X.T),
    )


def trials(name: str, count: int, vectors: int, n: int, m: int) -> Contest:
    X = RNG.standard_normal((n, vectors))
    points, lengths = X.T.copy(), np.linalg.norm(X, axis=0)
    size: Any = m
    peer, sketch = {
        "gaussian": (
            "scikit-learn",
            lambda: GaussianRandomProjection(size).fit_transform(points).T,
        ),
        "achlioptas": (
            "scikit-learn",
            lambda: SparseRandomProjection(size, density=1 / 3).fit_transform(points).T,  # pyright: ignore[reportArgumentType]
        ),
        "countsketch": ("SciPy", lambda: clarkson_woodruff_transform(X, m)),
    }[name]

    def loop() -> list[float]:
        return [np.abs(np.linalg.norm(sketch(), axis=0) / lengths - 1).max() for _ in range(count)]

    def batched(key: Array, X: Array) -> Array:
        return jsk.distortion_curve(key, jsk.FAMILIES[name], X, [m], trials=count).samples[0]

    return Contest(
        Compiled(batched, _key(), jnp.asarray(X)), {peer: loop}, "mean distortion", np.mean
    )
