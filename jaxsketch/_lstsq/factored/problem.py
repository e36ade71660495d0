"""What the solver knows of a problem, tall or wide.

Both come down to systems with G = TᴴT + ridge·I for a tall T: A itself, or Aᴴ if A is wide.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsketch._linalg.factor import Factor

Iterate = tuple[Array, ...]  # x comes first.


class Setup(NamedTuple):
    """A factor, and what is known about it."""

    P: Factor
    distortion: Array  # What theory expects of the sketch behind P; 0 if there is none.
    trusted: Array  # Whether its estimates of the error are known to be true.
    exact: Array  # Whether it is the SVD of A itself, so that there is no better one.
    hidden: Array  # Whether rounding hides which of the solutions has the least norm.
    drowned: Array  # Whether heavy rows hide a direction from it, so that it cannot refine.
    cap: Array  # The norm that the columns of a wide A were cut down to.

    @property
    def rate(self) -> Array:
        """About how much of an error is left after one correction with P."""
        return self.distortion + self.P.rounding


def set_up(P: Factor, distortion: Any = 0.0, exact: bool = False) -> Setup:
    real, known = P.scale.dtype, jnp.bool_(exact)
    cap, no = jnp.asarray(jnp.inf, real), jnp.bool_(False)
    return Setup(P, jnp.asarray(distortion, real), known, known, no, no, cap)


class Measurement(NamedTuple):
    """What one pass over A tells about an iterate, per right-hand side."""

    h: Array  # The correction y solves WᴴGW y = h.
    h_norm: Array
    error: Array  # The backward error.
    unit: Array  # A residual of that system of size e·unit leaves a backward error below e.
    residual_norm: Array


class Problem(Protocol):
    """A matrix with its ridge, as a pytree. Right-hand sides B are finite, and of size about 1."""

    @property
    def ridge(self) -> Array: ...

    @property
    def T(self) -> Any:
        """The tall `Rows`."""
        ...

    def targets(self, B: Any) -> Any:
        """What has to be factored or sketched along with T for a first guess: B, or None."""
        ...

    def first_iterate(self, P: Factor, B: Any, guess: Array | None) -> Iterate:
        """The answer if P were exact. `guess` is WᴴTᴴ times the `targets`, if that is known."""
        ...

    def preconditioned(self, setup: Setup, Y: Array) -> Array:
        """WᴴGW Y."""
        ...

    def measure(self, setup: Setup, B: Any, iterate: Iterate, aim: Array | None) -> Measurement:
        """The error may be an upper bound, unless that alone keeps it above an `aim`."""
        ...

    def update(self, setup: Setup, iterate: Iterate, Y: Array) -> Iterate:
        """Add the correction Y."""
        ...

    def least_norm(self, setup: Setup, iterate: Iterate, wanted: Array) -> Iterate:
        """Take any part in the null space out of the columns `wanted`."""
        ...

    def stiffness(self, setup: Setup, iterate: Iterate, gain: Any) -> Array:
        """That of `heavy_rows`."""
        ...

    @staticmethod
    def factor_triangle(R: Array) -> Factor:
        """Factor T or its sketch from the R of a QR, where the Gram matrix was too singular."""
        ...

    def refactor(self, P: Factor) -> Factor:
        """Factor T itself in two more passes, where the Gram matrix behind P was too singular."""
        ...

    def resolve(self, old: Setup) -> Setup:
        """The exact factor in place of `old`, whatever the rank."""
        ...
