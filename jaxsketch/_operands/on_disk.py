"""A matrix that stays on disk. Each operation is one pass, and runs outside jit."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._base.numerics import scale_targets, target_scale, working_dtype
from jaxsketch._base.program import program
from jaxsketch._operands import blocks, underflow
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.passes import InBlocks
from jaxsketch._operands.protocol import Sketcher, Storage


@dataclasses.dataclass(frozen=True)
class OnDisk(InBlocks):
    """`Rows` on disk, with their own right-hand sides: a `B` only says whether to read those."""

    A: Any
    b: Any
    dtype: np.dtype
    size: int
    scale: Array
    progress: blocks.Progress | None
    tally: underflow.Tally = dataclasses.field(default_factory=underflow.Tally)  # Of A, once read.

    @classmethod
    def open(cls, A: Any, b: Any, block_rows: int | None, progress: Any) -> "OnDisk":
        if not (blocks.is_sliceable(A) and blocks.is_sliceable(b)):
            raise TypeError(
                "A and b are read several times, so both need a shape and slicing by rows; got "
                f"{type(A).__name__} and {type(b).__name__}. Write an iterator to a memmap first."
            )
        if (
            len(A.shape) != 2
            or len(b.shape) > 2
            or b.shape[:1] != A.shape[:1]
            or 0 in (*A.shape, *b.shape)
        ):
            raise ValueError(
                f"A must have shape (n, d) and b (n,) or (n, k), none zero; got {A.shape} and "
                f"{b.shape}."
            )
        A, b = blocks.readable(A), blocks.readable(b)
        dtype = working_dtype(blocks.sample("A", A).dtype, blocks.sample("b", b).dtype)
        size = blocks.choose_block_rows(block_rows, A.shape[0], A.shape[1], dtype)
        tally = underflow.Tally()
        parts = blocks.equal_blocks("b", blocks.slices(b, size), tuple(b.shape), dtype, size, tally)
        largest = np.max([np.abs(part).max(0) for part, _ in parts], axis=0, keepdims=True)
        underflow.check_columns("b", tally.found)
        return cls(A, b, dtype, size, target_scale(jnp.asarray(largest)), progress)

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @property
    def storage(self) -> Storage:
        return Storage(self.shape[0] * self.shape[1], on_disk=True)

    def _blocks(self, with_targets: bool) -> Iterator[tuple[Any, int]]:
        rows, targets = (
            blocks.equal_blocks(
                name, blocks.slices(M, self.size), tuple(M.shape), self.dtype, self.size, tally
            )
            for name, M, tally in (("A", self.A, self.tally), ("b", self.b, underflow.Tally()))
        )
        for block, seen in rows:
            yield (block, next(targets)[0] if with_targets else None), seen

    def _one_pass(self, add: Callable[..., Any], zero: Any, with_targets: bool) -> Any:
        with jax.disable_jit(False):
            return blocks.accumulate(
                add, zero, self._blocks(with_targets), self.shape[0], self.progress
            )

    def sum_blocks(self, term: Callable[..., Any], B: Any, *args: Any, dense: bool = False) -> Any:
        def add(total: Any, pair: Any, _: int) -> Any:
            return _add(
                total, _block_term(pair[0], pair[1], self.scale, args, term=term, dense=dense)
            )

        return self._one_pass(add, None, B is not None)

    def sketched_with(self, S: Sketcher, B: Any) -> tuple[Array, Array | None]:
        S = S._drawn(self.dtype)

        def add(totals: tuple[Array, Array], pair: Any, at: int) -> tuple[Array, Array]:
            parts = (pair[0], scale_targets(pair[1], self.scale))
            SA, SB = (add_sketch(t, S, p, np.int32(at)) for t, p in zip(totals, parts, strict=True))
            return SA, SB

        zeros = [jnp.zeros((S.shape[0], k), self.dtype) for k in (self.shape[1], len(self.scale))]
        SA, SB = self._one_pass(add, zeros, True)
        return SA, None if B is None else SB


def _add(total: Any, term: Any) -> Any:
    return term if total is None else jax.tree.map(jnp.add, total, term)


@program
def _block_term(
    block: Array, B: Any, scale: Array, args: Any, *, term: Callable[..., Any], dense: bool
) -> Any:
    return Dense(block).sum_blocks(
        term, None if B is None else scale_targets(B, scale), *args, dense=dense
    )


@program
def add_sketch(total: Array, S: Sketcher, block: Array, start: Any) -> Array:
    """`total` plus the sketch of a block that starts at row `start`."""
    return total + S._rows(block, start)
