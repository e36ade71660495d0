"""The worst distortion of a sketch on vectors, on their distances, or on their span."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, binary_scale, divide, norm, root
from jaxsketch._compiler.control import when
from jaxsketch._compiler.program import program
from jaxsketch._compiler.xla import keep_row_major
from jaxsketch._inputs import underflow
from jaxsketch._inputs.arguments import Matrix, as_columns, as_float, check_filled
from jaxsketch._linalg.basis import orthonormal_basis
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand
from jaxsketch._sketches.sketch import Sketch, check_fits
from jaxsketch._spectra.triplets import singular_values

_CLOSE = 1e-3  # Squared distances below this share of the squared norms need direct treatment.


def distortion(S: Sketch, X: Matrix, *, squared: bool = False) -> Array:
    """The largest |‖Sx‖/‖x‖ − 1| over the columns x of X. Zero columns have none.

    `squared=True` measures |‖Sx‖²/‖x‖² − 1| instead, here and in the other measures.

    Examples:
        >>> S = jsk.countsketch(jax.random.key(0), 4, 10)
        >>> float(jsk.distortion(S, jnp.eye(10)))
        0.0
    """
    operand = _operand(S, "X", X)
    underflow.check_columns("X", underflow.extent(operand))
    return _distortion(operand, S, squared=bool(squared))


def pairwise_distortion(S: Sketch, X: Matrix, *, squared: bool = False) -> Array:
    """The largest distortion of the distance between two distinct columns of X."""
    return _pairwise_distortion(_operand(S, "X", X), S, squared=bool(squared))


def subspace_distortion(S: Sketch, A: Matrix, *, squared: bool = False) -> Array:
    """The largest distortion of any vector in the span of A: max |σ(SU) − 1| for a basis U.

    It is at least 1 if the sketch loses rank. A may be rank-deficient.
    """
    operand = _operand(S, "A", A)
    underflow.check_span("A", operand)
    return _subspace_distortion(operand, S, squared=bool(squared))


def _operand(S: Sketch, name: str, X: Matrix) -> Operand:
    operand = check_filled(name, as_columns(name, X)[0])
    check_fits(S, operand.shape[0], name, " Vectors are columns: transpose points stored as rows.")
    return operand


def _largest(errors: Array) -> Array:
    """XLA's `max` may skip a NaN; and its derivative is NaN if XLA rounds an entry in two ways."""
    return errors[jnp.argmax(errors)]


def _worst(after: Array, before: Array, squared: bool) -> Array:
    ratios = jnp.where(before == 0, 1, divide(after, before))
    return _largest(jnp.abs((ratios**2 if squared else ratios) - 1))


@program
def _distortion(X: Operand, S: Sketch, *, squared: bool) -> Array:
    X = as_float(X)
    return _worst(norm(S._times(X)), X.column_norms(), squared)


@program
def _pairwise_distortion(operand: Operand, S: Sketch, *, squared: bool) -> Array:
    X = as_float(operand).todense()
    X = X / binary_scale(jnp.abs(X).max())
    centred = X - X.mean(1, keepdims=True)
    images = S._times(Dense(centred, operand.axes))
    points = jnp.arange(X.shape[1])

    def distances(M: Array, i: Array) -> tuple[Array, Array]:
        sizes = abs2(M).sum(0)
        return jnp.maximum(sizes + sizes[i] - 2 * (M[:, i].conj() @ M).real, 0), sizes + sizes[i]

    def by_inner_products(i: Array) -> tuple[Array, Array]:
        (before, sizes), (after, _) = distances(centred, i), distances(images, i)
        close = before < _CLOSE * sizes
        worst = _worst(root(after), root(jnp.where(close, 0, before)), squared)
        return worst, (close & (points > i)).any()

    def by_differences(row: tuple[Array, ...]) -> Array:
        """Inner products cancel for a point with a close neighbour, and so do the images."""
        i, worst, crowded = row

        def sketch_differences() -> Array:
            D = X - X[:, i, None]
            return _worst(norm(S._times(Dense(D, operand.axes))), norm(D), squared)

        return when(crowded, sketch_differences, worst)

    worst = lax.map(by_differences, (points, *lax.map(by_inner_products, points, batch_size=256)))
    return _largest(worst)


@program
def _subspace_distortion(A: Operand, S: Sketch, *, squared: bool) -> Array:
    U, _, rank = orthonormal_basis(as_float(A))
    SU = S._times(U)
    unused = jnp.diag(jnp.arange(U.shape[1]) >= rank)  # Gives the zero columns of U no distortion.
    values = singular_values(keep_row_major(jnp.concatenate([SU, unused])))
    return _worst(values, jnp.ones_like(values), squared)
