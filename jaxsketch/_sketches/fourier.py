"""Families that flip signs, apply a cosine or Fourier transform and sample the result."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._base import checks
from jaxsketch._base.numerics import real_dtype
from jaxsketch._compiler.machines import by_platform
from jaxsketch._kernels import threefry
from jaxsketch._kernels.threefry import indices
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.sparse import Sparse
from jaxsketch._sketches import streams
from jaxsketch._sketches.matrix import static
from jaxsketch._sketches.seeded import Tiled, check_at_most, shape_and_seed
from jaxsketch._sketches.sketch import Sketch
from jaxsketch._sketches.streams import Stream

_MAX_N = 2**29  # Phases are counted modulo 4n, and twice that has to fit a uint32.


def _angles(a: Array, b: Array, period: int, dtype: np.dtype) -> Array:
    """2π·a·b/period for a below the period, reduced exactly: a·b itself would overflow."""
    a, b, modulus = a.astype(jnp.uint32), b.astype(jnp.uint32), np.uint32(period)
    product = jnp.zeros_like(a * b)
    for bit in reversed(range(period.bit_length())):
        # If x is below the modulus, x − modulus wraps round and the minimum keeps x.
        product = jnp.minimum(2 * product, 2 * product - modulus)
        product = product + a * ((b >> bit) & 1)
        product = jnp.minimum(product, product - modulus)
    return product.astype(dtype) * (2 * math.pi / period)


class Fourier(Tiled):
    """P F D. A whole operand goes through an FFT; a block of its rows, through the entries."""

    replace: bool = static()

    _leaves = Sketch._flat_copy

    def _picks(self) -> Array:
        return streams.sample(self.seed, *self.shape, self.replace)

    def _drawn(self, dtype: np.dtype) -> Sketch:
        kind = _PickedSrft if self._is_complex() else _PickedSrct
        return kind(self.shape, self.seed, self.replace, self._picks())

    def _sampled_transform(self, X: Array) -> Array:
        """(P F Xᵀ)ᵀ: an FFT runs along the last axis."""
        raise NotImplementedError

    def _dense(self, A: Dense) -> Array:
        if A.axes:  # An FFT would gather the rows.
            return super()._dense(A)
        signs = threefry.signs(self.seed, indices(self.shape[1]), real_dtype(A.dtype))
        return self._sampled_transform(A.data.T * signs).T

    def _sparse_rows(self, block: Sparse, start: Array | int) -> Array:
        if block.shape[0] != self.shape[1]:
            return super()._sparse_rows(block, start)
        S, k = self._drawn(block.dtype), block.shape[1]

        def in_blocks(size: int) -> Array:
            def some_columns(first: Array) -> Array:
                return S._dense(Dense(block.T.row_block(first, size).T)).T

            starts = jnp.arange(0, k, size, dtype=jnp.int32)
            parts = lax.map(jax.checkpoint(some_columns, prevent_cse=False), starts)  # pyright: ignore[reportPrivateImportUsage]
            return parts.reshape(-1, self.shape[0])[:k].T

        return by_platform(block.T.block_rows, in_blocks)


class Srft(Fourier, name="srft"):
    def _is_complex(self) -> bool:
        return True

    def _columns(self, j: Array, dtype: np.dtype) -> Array:
        m, n = self.shape
        angles = _angles(self._picks()[:, None], j, n, dtype)
        scale = threefry.signs(self.seed, j, dtype) * m**-0.5
        return lax.complex(jnp.cos(angles) * scale, -jnp.sin(angles) * scale)

    def _sampled_transform(self, X: Array) -> Array:
        spectrum = jnp.fft.fft(X.astype(self._result_dtype(X.dtype)))
        return spectrum[:, self._picks()] * self.shape[0] ** -0.5


class Srct(Fourier, name="srct"):
    def _scales(self, picks: Array, dtype: np.dtype) -> Array:
        return jnp.sqrt(jnp.where(picks == 0, 1, 2).astype(dtype) / self.shape[0])

    def _columns(self, j: Array, dtype: np.dtype) -> Array:
        picks = self._picks()[:, None]
        angles = _angles(picks, 2 * j + 1, 4 * self.shape[1], dtype)
        return jnp.cos(angles) * self._scales(picks, dtype) * threefry.signs(self.seed, j, dtype)

    def _sampled_transform(self, X: Array) -> Array:
        if jnp.iscomplexobj(X):
            return lax.complex(self._sampled_transform(X.real), self._sampled_transform(X.imag))
        # Makhoul: the DCT-II is a phase away from the DFT of the even entries followed by the
        # odd ones reversed. That DFT is of a real signal, so half of it gives the rest.
        n, picks = self.shape[1], self._picks()
        half = jnp.fft.rfft(jnp.concatenate([X[:, ::2], X[:, 1::2][:, ::-1]], axis=1))
        spectrum = half[:, jnp.minimum(picks, n - picks)]
        angles = picks.astype(X.dtype) * (math.pi / (2 * n))
        sines = jnp.where(picks <= n - picks, 1, -1) * jnp.sin(angles)
        cosines = spectrum.real * jnp.cos(angles) + spectrum.imag * sines
        return cosines * self._scales(picks, X.dtype)


class _Picked(Fourier):
    """With the shuffle done."""

    picks: Array

    def _picks(self) -> Array:
        return self.picks


class _PickedSrft(_Picked, Srft):
    pass


class _PickedSrct(_Picked, Srct):
    pass


def _make(cls: type[Fourier], stream: Stream, key: Array, m: int, n: int, replace: bool) -> Sketch:
    shape, seed = shape_and_seed(key, m, n, stream)
    checks.integer("n", n, high=_MAX_N)
    if not replace:
        check_at_most(cls._family, *shape, "pass replace=True")
    return cls(shape, seed, bool(replace))


def srct(key: Array, m: int, n: int, replace: bool = False) -> Sketch:
    """Random signs, the orthonormal DCT-II, then m sampled rows scaled by √(n/m).

    It is real and needs no padding. A column costs O(n log n) for any n; a part of a column,
    as in `apply_rows`, a stream or a mesh, costs O(m) per row. Without replacement, m ≤ n.
    """
    return _make(Srct, Stream.SRCT, key, m, n, replace)


def srft(key: Array, m: int, n: int, replace: bool = False) -> Sketch:
    """Random signs, the unitary DFT, then m sampled rows scaled by √(n/m).

    Its result is complex, even for a real operand. Costs and limits are those of `srct`.

    Examples:
        >>> (jsk.srft(jax.random.key(0), 4, 10) @ jnp.ones(10, jnp.float32)).dtype
        dtype('complex64')
    """
    return _make(Srft, Stream.SRFT, key, m, n, replace)
