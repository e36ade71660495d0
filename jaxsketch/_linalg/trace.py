"""Trace estimation from matrix–vector products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._core import checks, streams
from jaxsketch._core.numerics import abs2, adjoint, binary_scale, epsilon, norm, working_dtype
from jaxsketch._core.operands import Matrix, Operand, as_filled_matrix, as_float
from jaxsketch._core.program import as_pytree, program
from jaxsketch._linalg.qr import orthonormalise
from jaxsketch._sketches.dense import rademacher

Matmat = Callable[[Array], Array]


def trace(
    key: Array,
    op: Matrix | Callable[[Array], Array],
    n: int | None = None,
    *,
    probes: int,
    method: str = "xtrace",
) -> tuple[Array, Array]:
    """An unbiased estimate of the trace of an n×n operator, and its standard error.

    "xtrace" (Epperly, Tropp and Webber, 2024) deflates the dominant subspace, so it wins when
    the spectrum decays. It is exact if the rank is below probes/2, or if probes ≥ n. Its
    standard error treats slightly correlated terms as independent, and can be low by up to
    about 2. "hutchinson" averages zᵀAz over sign vectors z.

    Args:
        key: A PRNG key.
        op: A square matrix, dense or sparse, or a linear function of a vector that `jax.vmap`
            accepts. A function is probed in the dtype it returns for float32 input.
        n: The size; needed for a function.
        probes: The budget of products. With too few for a spread, the error is infinite.
        method: "xtrace" or "hutchinson".

    Examples:
        >>> estimate, error = jsk.trace(jax.random.key(0), lambda v: 2 * v, 100, probes=10)
        >>> round(float(estimate))
        200
    """
    key, method = checks.key(key), checks.choice("method", method, ("xtrace", "hutchinson"))
    probes = checks.integer("probes", probes)
    if not callable(op):
        A = as_filled_matrix("op", op)
        if A.shape[0] != A.shape[1] or n not in (None, A.shape[0]):
            raise ValueError(f"op must be an n×n matrix, got shape {A.shape} and n={n}.")
        return _matrix_trace(A, key, probes=probes, method=method)
    if n is None:
        raise TypeError("n is needed when op is a function. Pass the length of its vectors.")
    n = checks.integer("n", n)
    dtype = _dtype_of(op, n)
    return _function_trace(as_pytree(op), key, n=n, dtype=dtype, probes=probes, method=method)


def _dtype_of(op: Callable[..., object], n: int) -> np.dtype:
    failure = None
    for dtype in (np.float32, working_dtype(), np.complex64, working_dtype(np.complex128)):
        try:
            image = jax.eval_shape(op, jax.ShapeDtypeStruct((n,), dtype))
        except TypeError as error:  # jax.jvp, for one, insists on the dtype of its primals.
            failure = failure or error
            continue
        if getattr(image, "shape", None) != (n,):
            raise ValueError(f"op must map a vector of length n={n} to another, got {image}.")
        return working_dtype(image.dtype)
    raise TypeError(f"op must accept a vector of length n={n}, but raised: {failure}") from failure


@program
def _matrix_trace(A: Operand, key: Array, *, probes: int, method: str) -> tuple[Array, Array]:
    A = as_float(A)
    return _estimate(A.dot, key, A.shape[0], A.dtype, probes, method)


@program
def _function_trace(
    op: Callable[[Array], Array], key: Array, *, n: int, dtype: np.dtype, probes: int, method: str
) -> tuple[Array, Array]:
    return _estimate(jax.vmap(op, 1, 1), key, n, dtype, probes, method)


def _estimate(
    A: Matmat, key: Array, n: int, dtype: np.dtype, probes: int, method: str
) -> tuple[Array, Array]:
    if method == "xtrace" and probes >= n:
        exact = jnp.trace(A(jnp.eye(n, dtype=dtype)))
        return exact, jnp.abs(lax.stop_gradient(exact)) * 0
    if method == "xtrace" and probes >= 2:
        terms = _xtrace_terms(A, key, n, dtype, probes // 2)
    else:
        Z = jnp.sign(rademacher(key, probes, n)._matrix(dtype).T)
        terms = (Z * A(Z)).sum(0)
    k, mean = len(terms), terms.mean()
    spread = norm(terms - mean)
    return mean, spread / (k * (k - 1)) ** 0.5 if k > 1 else spread + jnp.inf


def _xtrace_terms(A: Matmat, key: Array, n: int, dtype: np.dtype, k: int) -> Array:
    """Term i is the exact trace on the span of the other images, plus probe i's for the rest.

    That span is the span of Q less one direction, Q sᵢ, so all k terms share the same products.
    """
    probes = streams.normal(streams.seed_for(key, streams.Stream.PROBE), (n, k), dtype)
    Y = A(probes)
    Q = orthonormalise(Y)
    Z = A(Q)
    S = _left_out_directions(adjoint(Q) @ Y)
    H, W = adjoint(Q) @ Z, adjoint(Q) @ probes
    inside = W - S * (S.conj() * W).sum(0)
    rest, image = probes - Q @ inside, Y - Z @ inside
    deflated = jnp.trace(H) - (S.conj() * (H @ S)).sum(0)
    # Normalising each probe to the dimension that remains takes away the variance of its length.
    return deflated + (n - k + 1) * (rest.conj() * image).sum(0) / abs2(rest).sum(0)


def _left_out_directions(R: Array) -> Array:
    """The unit columns of R⁻ᴴ: column i is orthogonal to every column of R but the i-th."""
    R, eps = R / binary_scale(jnp.abs(R).max()), epsilon(R.dtype)
    U, s, Vh = jnp.linalg.svd(jnp.nan_to_num(lax.stop_gradient(R)))
    # Near singularity the terms barely depend on these directions, and R⁻¹ has no useful slope.
    smooth = s[-1] > eps**0.5 * s[0]
    inverse = jnp.linalg.inv(jnp.where(smooth, R, jnp.eye(len(R), dtype=R.dtype)))
    S = jnp.where(smooth, adjoint(inverse), (U / jnp.maximum(s, eps)) @ Vh)
    return S / norm(S)
