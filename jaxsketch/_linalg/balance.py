"""Matrices whose rows differ much in size.

Heavy rows set the norms of the columns, so the directions that only light rows determine can fall
below the cutoff for the rank. Scaling rows changes neither the rank nor the null space, so we judge
those with the heavy rows capped.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, binary_scale, divide, norm
from jaxsketch._compiler.control import select, when
from jaxsketch._compiler.layout import as_stored
from jaxsketch._compiler.machines import by_platform
from jaxsketch._linalg.factor import Factor
from jaxsketch._linalg.resolve import resolve
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.passes import norms_in_one_pass
from jaxsketch._operands.protocol import Operand, Rows, Sum
from jaxsketch._sketches.streams import fixed_normal

UNEVEN = 16  # The factor by which heavy rows may magnify the rounding errors of the others.
_PROBES = 4  # They make a row look 5 times too small once in 300 times.
_SAMPLE = 256  # Rows.
_OCTAVES = 60  # Of a row's size, on either side of 1.


def _logs(M: Array) -> tuple[Array, Array]:
    sizes = jnp.abs(M)
    return jnp.log(jnp.where(M == 0, 1, sizes)).sum(0), (M != 0).sum(0, dtype=sizes.dtype)


def _column_logs(block: Operand, _: None) -> tuple[Array, Array]:
    return _logs(block.todense())


def column_units(A: Rows) -> Array:
    """The geometric mean of each column's nonzero entries, which a few heavy rows hardly move."""
    return binary_scale(jnp.exp(divide(*A.sum_blocks(_column_logs, None, dense=True))))


def _entry_sizes(X: Array, scale: Array) -> Array:
    """The largest in each row of X, once the terms of each product A x have unit norm in all."""
    return divide(jnp.abs(X), norm(scale[:, None] * X)).max(1)


def _term_sums(block: Operand, rows: Array | None, V: Array) -> tuple[Array, ...]:
    squares = abs2(block.dot(V) if rows is None else rows * block.dot(V)).sum(1)
    return *_logs(squares), squares.sum()


def unevenness(A: Rows, X: Array, scale: Array, rows: Array | None = None) -> Array:
    """How far the rounding errors of A X, in all, exceed those of a typical row.

    `scale` holds the norms of the columns, and `rows` a column of factors for the rows.
    """
    V = _entry_sizes(X, scale)[:, None].astype(A.dtype) * fixed_normal((len(X), _PROBES), A.dtype)
    logs, count, squares = A.sum_blocks(_term_sums, rows, V)
    return jnp.sqrt(divide(squares, count)) * jnp.exp(-divide(logs, count) / 2)


def _sampled_logs(block: Operand, _: None, sizes: Array) -> tuple[Array, ...]:
    def of_every(stride: int) -> tuple[Array, ...]:
        rows = lax.slice_in_dim(as_stored(block.todense(), block.shape), 0, None, stride)
        logs, count = _logs(abs2(rows * sizes).sum(1))
        return stride * logs, stride * count, count

    # A TPU reads all that a slice strides over, and may run out of fast memory to hold it.
    return by_platform(lambda m: 1 if m.unrolls else block.shape[0] // _SAMPLE | 1, of_every)


def sampled_unevenness(A: Rows, X: Array, scale: Array) -> Array:
    """That of a dense A, with no pass: `scale` gives the total, and a sample the typical row.

    It is infinite if nearly all of the sample is zero.
    """
    sizes = _entry_sizes(X, scale)
    logs, count, seen = A.sum_blocks(_sampled_logs, None, sizes)
    found = jnp.sqrt(abs2(scale * sizes).sum() / count) * jnp.exp(-logs / count / 2)
    return jnp.where(seen < jnp.clip(count, 1, _SAMPLE / 16), jnp.inf, found)


def _row_sizes(M: Array, units: Array) -> Array:
    return (jnp.abs(M) / units).max(1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class _OnCapped:
    """Compares by value, so that a pass over a file finds its compiled program."""

    term: Callable[..., Any]

    def __call__(self, block: Operand, B: Any, units: Array, level: Array, *args: Any) -> Any:
        M = block.todense()
        return self.term(
            Dense(M / binary_scale(jnp.maximum(_row_sizes(M, units) / level, 1))), B, *args
        )


class Capped(NamedTuple):
    """A, with its rows cut down to `level` by powers of two. It only has dense blocks to sum."""

    A: Rows
    units: Array
    level: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.A.shape

    @property
    def dtype(self) -> Any:
        return self.A.dtype

    def sum_blocks(self, term: Callable[..., Sum], B: Any, *args: Any, dense: bool = True) -> Sum:
        return self.A.sum_blocks(_OnCapped(term), B, self.units, self.level, *args, dense=True)

    def column_norms(self) -> Array:
        return norms_in_one_pass(self)


def _counts(block: Operand, _: None, units: Array, levels: Array) -> Array:
    sizes = _row_sizes(block.todense(), units)
    return lax.map(lambda level: (sizes > level).sum(dtype=levels.dtype), levels)


def _cap(A: Rows) -> tuple[Array, Array]:
    """The units, and the level that half of the rows reach, and d at least; inf if all are even."""
    units = column_units(A)
    levels = 2.0 ** jnp.arange(-_OCTAVES, _OCTAVES, dtype=units.dtype)
    counts = A.sum_blocks(_counts, None, units, levels, dense=True)
    enough = jnp.minimum(jnp.maximum(counts[0] / 2, len(units)), counts[0])
    level = 2 * jnp.where(counts >= enough, levels, 0).max()
    uneven = (counts * (levels / level) ** 2).sum(where=counts > 0) > UNEVEN**2 * counts[0]
    return units, jnp.where(uneven, level, jnp.inf)


class Resolved(NamedTuple):
    plain: Factor  # Of A.
    capped: Factor  # Of `rows`, which settles the rank.
    rows: Any  # A, `Capped` if that finds a rank at least as high.

    @property
    def is_drowned(self) -> Array:
        """Whether heavy rows hide a direction from the plain factor."""
        return self.capped.rank > self.plain.rank


def resolve_balanced(A: Rows, ridge: Array | float) -> Resolved:
    """`resolve`; and if the rank is not full, again with any heavy rows capped."""

    def attempt(state: tuple[Factor, Factor, tuple[Array, Array], Array]) -> Any:
        plain, _, cap, _ = state
        P, first = resolve(Capped(A, *cap), ridge), cap[1] == jnp.inf
        new = when(first & P.deficient & ~jnp.isnan(P.condition), lambda: _cap(A), cap)
        return select(first, P, plain), P, new, first & (new[1] < jnp.inf)

    blank = Factor.blank(A.shape[1], A.dtype)
    state = (blank, blank, (blank.scale, blank.dropped + jnp.inf), jnp.bool_(True))
    plain, capped, (units, level), _ = lax.while_loop(lambda state: state[3], attempt, state)
    better = (capped.rank > plain.rank) | (
        (capped.rank == plain.rank) & (capped.condition < plain.condition)
    )
    rows = Capped(A, units, jnp.where(better, level, jnp.inf))
    return Resolved(plain, select(better, capped, plain), rows)
