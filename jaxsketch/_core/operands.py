"""Turning what users pass into operands."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.dense import Dense
from jaxsketch._core.numerics import working_dtype
from jaxsketch._core.sharding import row_axes
from jaxsketch._core.sparse import Sparse, from_sparse, is_sparse

Operand = Dense | Sparse
Matrix = Any  # A JAX or NumPy array, a BCOO or BCSR, or anything from scipy.sparse.


def as_array(name: str, value: Any) -> Any:
    """Check for a numeric array, dense or sparse; nested lists become one."""
    if isinstance(value, Array) or is_sparse(value):
        array = value
    elif isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array. Drop or fill its masked entries first.")
    else:
        array = jnp.asarray(value) if isinstance(value, (list, tuple)) else np.asarray(value)
        if not array.dtype.isnative:
            array = array.astype(array.dtype.newbyteorder("="))
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} must be a numeric array, got a {type(value).__name__} of {array.dtype}."
        )
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.dtype.itemsize == 8:
        return array.astype(float)  # With x64 off, JAX would wrap these to 32 bits.
    return array


def as_columns(name: str, value: Matrix) -> tuple[Operand, bool]:
    """A matrix or a vector as an operand, and whether it was a vector."""
    array = as_array(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector or a matrix, got shape {array.shape}. Reshape it, or use "
            "jax.vmap for a batch."
        )
    if is_sparse(array):
        return from_sparse(array), array.ndim == 1
    return Dense(array[:, None] if array.ndim == 1 else array, row_axes(array)), array.ndim == 1


def as_matrix(name: str, value: Matrix) -> Operand:
    """A matrix as an operand."""
    array = as_array(name, value)
    if array.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix, got shape {array.shape}. Use {name}[:, None] for one "
            "column, or jax.vmap for a batch."
        )
    return as_columns(name, array)[0]


def as_filled_matrix(name: str, value: Matrix) -> Operand:
    """A matrix with at least one row and one column, as an operand."""
    return check_filled(name, as_matrix(name, value))


def check_filled(name: str, A: Operand) -> Operand:
    """Check for at least one row and one column."""
    if 0 in A.shape:
        raise ValueError(f"{name} must have at least one row and one column, got shape {A.shape}.")
    return A


def as_system(A: Matrix, b: Matrix, names: str = "A b") -> tuple[Operand, Operand, bool]:
    """A and b as operands with the same rows, and whether b was a vector."""
    left, right = names.split()
    A, (B, vector) = as_matrix(left, A), as_columns(right, b)
    if B.shape[0] != A.shape[0]:
        raise ValueError(
            f"{left} has shape {A.shape}, so {right} needs {A.shape[0]} rows, one per row of "
            f"{left}; it has {B.shape[0]}."
        )
    return A, B, vector


def as_float(A: Operand, *others: Any) -> Operand:
    """`A` in the dtype that it and `others` are computed in."""
    return A.astype(working_dtype(A.dtype, *(other.dtype for other in others)))


def column_norms(A: Any) -> Array:
    """The norm of each column in one pass, without overflow or underflow; NaN if not finite.

    This is Blue's method: sum the squares at three scales, then use a sum that stayed in range.
    """
    info = np.finfo(A.dtype)
    small, middle, large = A.sum_blocks(_squares_at_three_scales, None)
    shift = _shift(A.dtype)
    norms = jnp.where(middle < info.tiny / info.eps**2, jnp.sqrt(small) / shift, jnp.sqrt(middle))
    norms = jnp.where(middle == jnp.inf, jnp.sqrt(large) * shift, norms)
    return jnp.where(norms < jnp.inf, norms, jnp.nan)


def _shift(dtype: Any) -> float:
    return 2.0 ** (np.finfo(dtype).maxexp * 5 // 8)


def _squares_at_three_scales(A: Operand, _: None) -> list[Array]:
    shift = _shift(A.dtype)
    return [A.squared_column_norms(factor) for factor in (shift, 1.0, 1 / shift)]
