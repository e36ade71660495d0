"""The inverse of a Cholesky factor, and division by a triangle."""

from jax import Array

from jaxsketch._compiler import lapack
from jaxsketch._compiler.piecewise import by_row_tiles
from jaxsketch._kernels.dispatch import kernel

_SMALL = 512  # Beyond this, LAPACK's blocks and threads pay.


@kernel(fits=lambda G, _: G[0] <= _SMALL)
def inverse_factor(G: Array, shift: Array) -> Array:
    """The upper triangle W with Wᴴ(G + shift·I)W = I; NaN if there is none. No derivative."""
    return lapack.shifted_inverse_root(G, shift)


@kernel(overwrites=True)
def times_inverse(M: Array, R: Array) -> Array:
    """M R⁻¹ for an upper triangle, backward stably as a product with R⁻¹ is not. No derivative."""
    return by_row_tiles(lambda tile: lapack.times_inverse(tile, R), M)
