"""The inverse of a Cholesky factor."""

from jax import Array

from jaxsketch._compiler import lapack
from jaxsketch._kernels.dispatch import kernel

_SMALL = 512  # Beyond this, LAPACK's blocks and threads pay.


@kernel(fits=lambda G, _: G[0] <= _SMALL)
def inverse_factor(G: Array, shift: Array) -> Array:
    """The upper triangle W with Wᴴ(G + shift·I)W = I; NaN if there is none. No derivative."""
    return lapack.shifted_inverse_root(G, shift)
