"""Householder QR with its rows and columns pivoted, which is accurate row by row.

Its backward error in each row is relative to that row, however much the rows differ in size (Powell
and Reid, 1969; Cox and Higham, 1998). It is a loop in plain JAX, so it lowers for every platform,
and it is several times slower than LAPACK.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import divide, norm, phase
from jaxsketch._compiler import lapack
from jaxsketch._compiler.tiles import Mergeable
from jaxsketch._operands.protocol import Operand, Rows


def pivoted_qr(M: Array, d: int) -> tuple[Array, Array]:
    """The d rows of QᴴM, and the order that makes their first d columns a triangle.

    Nothing is swapped: a row or a column that has been a pivot is zero from then on.
    """
    rows, columns = jnp.arange(len(M))[:, None], jnp.arange(M.shape[1])

    def reflect(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Any]:
        M, free = state
        lengths = norm(M)
        j = jnp.argmax(jnp.where(free, lengths, -1))
        v, length = divide(M[:, j], lengths[j]), lengths[j]
        i = jnp.argmax(jnp.abs(v))
        sign, gain = phase(v[i]), 1 / (1 + jnp.abs(v[i]))
        v = jnp.where(rows[:, 0] == i, v + sign, v)
        w = gain * (v.conj() @ M)
        top = jnp.where(columns == j, -sign * length, M[i] - v[i] * w)
        rest = jnp.where((rows == i) | (columns == j), 0, M - jnp.outer(v, w))
        return (rest, free & (columns != j)), (top, j)

    return lax.scan(reflect, (M, columns < d), length=d)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Triangle(Mergeable):
    rows: Array

    def merged(self, other: "_Triangle") -> "_Triangle":
        return _Triangle(pivoted_qr(jnp.concatenate([self.rows, other.rows]), len(self.rows))[0])


def _of_block(block: Operand, B: Array | None, units: Array) -> _Triangle:
    M = block.todense() / units
    return _Triangle(pivoted_qr(M if B is None else jnp.hstack([M, B]), len(units))[0])


def factor_by_rows(A: Rows, B: Any, units: Array, penalty: Array) -> tuple[Array, Array]:
    """The W that makes A on top of the `penalty` rows orthonormal, and the solution for B.

    It reads A a block at a time. Entries are compared in the `units` of their columns. Zero columns
    are left out, and W ends in as many.
    """
    d, top = len(units), A.sum_blocks(_of_block, B, units, dense=True).rows
    bottom = jnp.pad(penalty / units, ((0, 0), (0, top.shape[1] - d)))
    top, order = pivoted_qr(jnp.concatenate([top, bottom]), d)
    pivots = top[jnp.arange(d), order][:, None]
    top = divide(top, pivots)
    inverse = lapack.triangular_inverse(top[:, order] + jnp.diag(pivots[:, 0] == 0))
    inverse = inverse[jnp.argsort(order)] / units[:, None]
    return divide(inverse, pivots.T), inverse @ top[:, d:]
