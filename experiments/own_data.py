"""What `jl` and `subspace` ask of a user's data."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from matplotlib.figure import Figure
from scipy.spatial import distance

import jaxsketch as jsk
from experiments.harness.loader import Data
from experiments.harness.run import Run
from experiments.harness.sizes import Goal, Question, answer
from experiments.harness.span import independent_columns
from jaxsketch import bounds

SUBGAUSSIAN = ("gaussian", "rademacher", "achlioptas", "orthogonal")

_CLOSE = 1e4  # In epsilons of the squared norms: inner products cannot give a smaller distance².


def _distinct_points(run: Run, data: Data) -> np.ndarray:
    count, most = data.A.shape[0], run.record["settings"]["points"]
    X = data.dense(np.sort(run.rng().permutation(count)[:most]))
    X = X * (X[0] != X).any(0)  # A constant coordinate, however large, is in no distance.
    X = np.unique(X / 2.0 ** (np.frexp(np.abs(X).max())[1] - 1), axis=0)
    if len(X) < 2:
        raise data.error("there is no distance to keep: it needs two different rows")
    return X


def pairs(X: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of X as centred columns; 1/distance², or 0 if close; and close pairs' directions.

    This is the part of `jsk.pairwise_distortion` that no sketch changes, done once for all trials.
    """
    centred = X - X.mean(0)
    sizes = np.linalg.norm(centred, axis=1) ** 2
    squares = distance.squareform(distance.pdist(X.view(float), "sqeuclidean"))
    close = squares <= _CLOSE * eps * np.maximum(sizes + sizes[:, None], eps**2 * sizes.max())
    first, second = np.nonzero(np.triu(close, 1))
    differences = (X[first] - X[second]).T
    scale = sizes.max() ** 0.5
    weights = np.where(close, 0, scale**2 / np.where(close, 1, squares))
    return centred.T / scale, weights, differences / np.abs(differences).max(0)


def worst_distance(S: jsk.Sketch, points: Array, weights: Array, directions: Array) -> Array:
    images = S @ points
    products = (images.conj().T @ images).real
    squares = (jnp.diag(products) + jnp.diag(products)[:, None] - 2 * products) * weights
    squares = jnp.where(weights > 0, squares, 1)
    worst = jnp.maximum(squares.max() ** 0.5 - 1, 1 - jnp.maximum(squares.min(), 0) ** 0.5)
    return jnp.maximum(worst, jsk.distortion(S, directions)) if directions.size else worst


def worst_in_span(S: jsk.Sketch, U: Array) -> Array:
    """The distortion on the span of an orthonormal U."""
    images = S @ U
    values = jnp.linalg.eigvalsh(images.conj().T @ images)
    return jnp.abs(jnp.maximum(values, 0) ** 0.5 - 1).max()


def _trial(measure: Callable[..., Array], name: str, m: int, arrays: Any, key: Array) -> Array:
    return measure(jsk.FAMILIES[name](key, m, len(arrays[0])), *arrays)


def distances(run: Run, data: Data, goal: Goal) -> Figure:
    X = _distinct_points(run, data)
    (count, n), total = X.shape, data.A.shape[0]
    arrays = tuple(map(jnp.asarray, pairs(X, run.eps)))

    def size(points: int, exact: bool) -> int:
        return bounds.jl_dim(points, goal.eps, goal.delta, exact=exact)

    def tail(m: int) -> float:
        return math.comb(count, 2) * bounds.norm_tail(goal.eps, m, exact=X.dtype == float)

    question = Question(
        f"the distances among {count:,} points in {n:,} dimensions",
        n,
        first=max(min(size(count, True), n) // 4, 1),
        trial=lambda name, m: Partial(functools.partial(_trial, worst_distance, name, m), arrays),
        proven=lambda name: size(count, False) if name in SUBGAUSSIAN else None,
        gaussian_tail=tail,
        columns=count,
    )
    if total > run.record["settings"]["points"]:
        run.conclusion.append(
            f"These points are a random sample of the {total:,} rows; --points takes more. For all "
            f"of them the bound is {size(total, False):,}, so expect about "
            f"{size(total, True) / size(count, True):.2f} times the sizes below."
        )
    return answer(run, question, goal)


def basis_for(name: str, U: Any) -> Any:
    """A Gaussian sketch treats all real subspaces alike, so the cheapest one stands in."""
    return jnp.eye(U.shape[1], dtype=U.dtype) if name == "gaussian" and U.dtype.kind == "f" else U


def span(run: Run, data: Data, goal: Goal) -> Figure:
    U = jnp.asarray(independent_columns(run, data, float(np.finfo(float).eps))[1])
    n, d = U.shape
    real_d = d if U.dtype.kind == "f" else min(2 * d, n)  # Of a real subspace that holds this one.

    def trial(name: str, m: int) -> Any:
        return Partial(functools.partial(_trial, worst_in_span, name, m), (basis_for(name, U),))

    def proven(name: str) -> int | None:
        try:
            return bounds.subspace_dim(real_d, goal.eps, goal.delta, family=name, n=n)
        except ValueError:
            return None

    question = Question(
        f"a subspace of {d:,} dimensions in {n:,}",
        n,
        first=4 * d,
        trial=trial,
        proven=proven,
        gaussian_tail=lambda m: 2 * math.exp(-(max(goal.eps * m**0.5 - real_d**0.5, 0) ** 2) / 2),
        columns=d,
    )
    return answer(run, question, goal)
