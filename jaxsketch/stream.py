"""Sketching and least squares for matrices that do not fit in memory. Call these outside jit."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core import blocks, checks, underflow
from jaxsketch._core.dense import Dense
from jaxsketch._core.numerics import real_dtype, working_dtype
from jaxsketch._core.program import arithmetic, program
from jaxsketch._core.sketch import Sketch, check_fits
from jaxsketch._lstsq import solver
from jaxsketch._lstsq.plan import Plan, make_plan
from jaxsketch._lstsq.problems import Tall
from jaxsketch._lstsq.solver import LstsqResult
from jaxsketch._lstsq.start import make_start

__all__ = ["lstsq", "sketch"]

_READ_COST = 0.5  # Nanoseconds per byte: a fast disk.
_SKETCH_BYTES = 2**27


def sketch(
    S: Sketch,
    A: Any,
    *,
    block_rows: int | None = None,
    start: int | None = None,
    progress: blocks.Progress | None = None,
) -> Array:
    """`S @ A` in one pass over the rows of A.

    Args:
        S: An m×n sketch.
        A: Anything with a shape that can be sliced by rows (a memmap, an HDF5 or zarr dataset),
            or an iterable of blocks of rows, of any heights.
        block_rows: The rows to compute on at once; about 32 MB by default.
        start: Says that A holds only a range of the n rows, from this one on. The sketches of
            separate ranges add up.
        progress: Called as `progress(rows done, rows in all)` after each block.

    Examples:
        >>> S = jsk.srht(jax.random.key(0), 8, 100)
        >>> chunks = (np.ones((rows, 3)) for rows in (10, 83, 7))
        >>> bool(jnp.allclose(jsk.stream.sketch(S, chunks), S @ np.ones((100, 3)), atol=1e-4))
        True
    """
    sliceable = blocks.is_sliceable(A)
    check_fits(
        S, A.shape[0] if sliceable and start is None else getattr(S, "shape", (0, 0))[-1], "A"
    )
    offset = 0 if start is None else checks.integer("start", start, low=0, high=S.shape[1])
    rows = S.shape[1] - offset
    first, source = blocks.peek("A", [next(blocks.slices(A, 1), A)] if sliceable else A)
    dtype, width = working_dtype(first.dtype), first.shape[1] if first.ndim == 2 else 1
    size = blocks.choose_block_rows(block_rows, rows, width, dtype)
    source = blocks.slices(A, size) if sliceable else source
    shape = (rows, *first.shape[1:])
    zero = jnp.zeros((S.shape[0], width), S._result_dtype(dtype))
    tally = underflow.Tally()
    total = blocks.accumulate(
        lambda total, block, at: _add_sketch(total, S, block, np.int32(offset + at)),
        zero,
        blocks.equal_blocks(
            "A", source, shape, dtype, size, tally, may_end_early=start is not None
        ),
        min(A.shape[0], rows) if sliceable else rows,
        progress,
    )
    if start is None:
        underflow.check_whole("A", tally.found)
    return total if first.ndim == 2 else total[:, 0]


def lstsq(
    key: Array,
    A: Any,
    b: Any,
    *,
    ridge: float = 0.0,
    block_rows: int | None = None,
    m: int | None = None,
    progress: blocks.Progress | None = None,
) -> LstsqResult:
    """`jsk.lstsq` on data that stays on disk: the same solver, each step being one pass.

    A well-conditioned problem of up to a thousand or so columns takes three passes. Memory
    holds a few blocks and d×d matrices, and the sketch if one is drawn. There is no derivative.

    Args:
        key: A PRNG key.
        A: An n×d matrix that can be sliced by rows, again and again.
        b: Likewise, of shape (n,) or (n, k).
        ridge: A number, zero or positive.
        block_rows: The rows to compute on at once; about 32 MB by default.
        m: Forces a sketch with this many rows.
        progress: Called as `progress(rows done, n)` after each block of each pass.

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(1000, 2))  # or np.load(..., mmap_mode="r")
        >>> result = jsk.stream.lstsq(jax.random.key(0), A, A @ [1.0, 2.0])
        >>> np.float64(result.x).round(3).tolist()
        [1.0, 2.0]
    """
    key, ridge = checks.key(key), checks.nonnegative("ridge", ridge)
    source = _Source.open(A, b, block_rows, progress)
    (n, d), k = source.shape, len(source.scale)
    plan = make_plan(source, k, "cg", read_cost=_READ_COST)
    plan = plan._replace(m=min(plan.m, max(_SKETCH_BYTES // (d * source.dtype.itemsize), 4 * d)))
    if m is not None:
        plan = Plan(("sketch",), checks.integer("m", m, low=d))
    elif n > checks.MAX_SIZE:  # Too many rows for a sketch to address, but not for a sum.
        plan = plan._replace(routes=("gram",))

    # With jit off, the solver's loops run in Python, and its passes are free to read a file.
    with jax.disable_jit(), arithmetic():
        targets = jax.ShapeDtypeStruct((n, k), source.dtype)
        problem = Tall(source, targets, jnp.asarray(ridge, real_dtype(source.dtype)))
        start = make_start(key, problem, plan, lambda S, *_: source.sketch_both(S))
        (underflow.check_whole if ridge else underflow.check_columns)("A", source.tally.found)
        solution = solver.solve(
            key, problem, start, None, solver.MAX_STEPS, method="cg", foreign=m is not None
        )
        (X,), residual_norm = solution.progress.iterate, solution.progress.residual_norm
        result = solver.report(solution, X, residual_norm, source.scale)
    return solver.first_column(result) if len(b.shape) == 1 else result


@dataclasses.dataclass(frozen=True)
class _Source:
    """An operand on disk, and its right-hand sides. It offers what the solver needs of `Dense`."""

    A: Any
    b: Any
    dtype: np.dtype
    size: int
    scale: Array
    progress: blocks.Progress | None
    tally: underflow.Tally = dataclasses.field(default_factory=underflow.Tally)  # Of A, once read.

    @classmethod
    def open(cls, A: Any, b: Any, block_rows: int | None, progress: Any) -> "_Source":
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
        dtype = working_dtype(*(blocks.peek("A", blocks.slices(M, 1))[0].dtype for M in (A, b)))
        size = blocks.choose_block_rows(block_rows, A.shape[0], A.shape[1], dtype)
        tally = underflow.Tally()
        parts = blocks.equal_blocks("b", blocks.slices(b, size), tuple(b.shape), dtype, size, tally)
        largest = np.max([np.abs(part).max(0) for part, _ in parts], axis=0, keepdims=True)
        underflow.check_columns("b", tally.found)
        return cls(A, b, dtype, size, solver.target_scale(jnp.asarray(largest)), progress)

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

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
        del dense

        def add(total: Any, pair: Any, _: int) -> Any:
            return _add(total, _block_term(pair[0], pair[1], self.scale, args, term=term))

        return self._one_pass(add, None, B is not None)

    def sketch_both(self, S: Sketch) -> tuple[Array, Array]:
        def add(totals: tuple[Array, Array], pair: Any, at: int) -> tuple[Array, Array]:
            parts = (pair[0], solver.scale_targets(pair[1], self.scale))
            SA, SB = (
                _add_sketch(t, S, p, np.int32(at)) for t, p in zip(totals, parts, strict=True)
            )
            return SA, SB

        zeros = [jnp.zeros((S.shape[0], k), self.dtype) for k in (self.shape[1], len(self.scale))]
        return self._one_pass(add, zeros, True)


def _add(total: Any, term: Any) -> Any:
    return term if total is None else jax.tree.map(jnp.add, total, term)


@program
def _block_term(block: Array, B: Any, scale: Array, args: Any, *, term: Callable[..., Any]) -> Any:
    return Dense(block).sum_blocks(
        term, None if B is None else solver.scale_targets(B, scale), *args
    )


@program
def _add_sketch(total: Array, S: Sketch, block: Array, start: Any) -> Array:
    return total + S._rows(block, start)
