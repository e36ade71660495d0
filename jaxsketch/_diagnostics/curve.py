"""Distortion against m, with confidence intervals."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsketch._base import checks
from jaxsketch._base.conversion import as_array
from jaxsketch._base.transfers import own_transfers
from jaxsketch._diagnostics.measures import distortion, subspace_distortion
from jaxsketch._diagnostics.monte_carlo import monte_carlo
from jaxsketch._inputs import underflow
from jaxsketch._inputs.arguments import Matrix, as_columns
from jaxsketch._sketches.sketch import Family, Sketch, check_family, draw

Measure = Callable[[Sketch, Any], Array]


def clopper_pearson(failures: Any, trials: int, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """Exact binomial bounds on a rate, each wrong with probability at most `tail`."""
    low = special.betaincinv(np.maximum(failures, 1), trials - failures + 1, tail)
    high = special.betaincinv(failures + 1, np.maximum(trials - failures, 1), 1 - tail)
    return np.where(failures == 0, 0.0, low), np.where(failures == trials, 1.0, high)


def count_failures(samples: Array, eps: float) -> np.ndarray:
    """Samples above eps along the last axis. A NaN counts as a failure."""
    return np.sum(~(np.asarray(samples) <= eps), axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DistortionCurve:
    """The answer of `distortion_curve`.

    Attributes:
        ms: The sketch sizes.
        samples: The distortion of each trial, of shape (len(ms), trials).
    """

    ms: np.ndarray
    samples: Array

    @own_transfers
    def quantile(self, q: Any) -> Array:
        """The q-quantile of the distortion at each m."""
        for level in np.ravel(q):
            if not 0 <= level <= 1:
                raise ValueError(f"q must lie in [0, 1], got q={level}. Use 0.95 for 95%.")
        return jnp.quantile(self.samples, jnp.asarray(q, self.samples.dtype), axis=1)

    @own_transfers
    def failure_rate(
        self, eps: float, *, confidence: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The share of trials above `eps` at each m, and its Clopper–Pearson interval.

        Returns (rate, low, high) as NumPy arrays, so call it outside jit. NaN counts as a failure.
        """
        failures = count_failures(self.samples, checks.nonnegative("eps", eps))
        trials, tail = self.samples.shape[1], (1 - checks.fraction("confidence", confidence)) / 2
        return failures / trials, *clopper_pearson(failures, trials, tail)


@dataclasses.dataclass(frozen=True)
class _Trial:
    """Compares by value, so that a repeated call finds its compiled program."""

    family: Family
    measure: Measure
    m: int

    def __call__(self, X: Any, key: Array) -> Array:
        value = jnp.asarray(self.measure(draw(self.family, key, self.m, X.shape[0]), X))
        if value.shape:
            raise ValueError(f"measure must return a scalar, got shape {value.shape}.")
        return value


def sampler(family: Family, X: Matrix, measure: Measure) -> Callable[[Array, int, int], Array]:
    """Check the arguments, and return a function (key, m, trials) -> distortions."""
    check_family("family", family)
    if not callable(measure):
        raise TypeError(f"measure must be a function such as jsk.distortion, got {measure!r}.")
    X = as_array("X", X)
    if X.ndim == 0:
        raise ValueError("X must be a vector or a matrix, got a scalar.")
    if X.ndim <= 2:  # The measure will see X only on the device.
        found = underflow.extent(as_columns("X", X)[0])
        if measure in (distortion, subspace_distortion):
            underflow.check_columns("X", found)
    if hasattr(X, "tocoo"):  # Only JAX's own sparse types pass through jit.
        from jax.experimental.sparse import BCOO

        X = BCOO.from_scipy_sparse(X.tocsr())
    X = jax.tree.map(jnp.asarray, X)
    return lambda key, m, trials: monte_carlo(
        key, jax.tree_util.Partial(_Trial(family, measure, m), X), trials
    )


@own_transfers
def distortion_curve(
    key: Array,
    family: Family,
    X: Matrix,
    ms: Iterable[int],
    *,
    trials: int,
    measure: Measure = distortion,
) -> DistortionCurve:
    """Sample `measure(family(key, m, n), X)` at each m, with independent keys.

    Each m compiles its own program. Its samples do not depend on the other sizes in `ms`.

    Examples:
        >>> X = jnp.ones((100, 1))
        >>> curve = jsk.distortion_curve(jax.random.key(0), jsk.gaussian, X, [4, 400], trials=50)
        >>> rate, low, high = curve.failure_rate(0.2)
        >>> bool(high[1] < low[0])
        True
    """
    key, sample = checks.key(key), sampler(family, X, measure)
    if not isinstance(ms, Iterable) or not (sizes := [checks.integer("each of ms", m) for m in ms]):
        raise ValueError(f"ms must list at least one sketch size, as in [64, 128]; got {ms!r}.")
    samples = [sample(jax.random.fold_in(key, m), m, trials) for m in sizes]
    return DistortionCurve(np.array(sizes), jnp.stack(samples))
