"""Which row samples keep ℓ1 norms under heavy tails and outliers, and how good are their fits?"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsketch as jsk
from experiments.harness import plots
from experiments.harness.cli import launch
from experiments.harness.run import Run, rate_above
from jaxsketch import bounds

N, D = 10_000, 5
KINDS = ("lewis", "basis", "uniform")
QUANTILES = (0.02, 0.1, 0.5, 0.9, 0.98)


def table(run: Run) -> np.ndarray:
    """[A b], with Cauchy rows, a column that few rows use, and 5% of wild outliers."""
    rng = run.rng()
    A = np.c_[np.ones(N), rng.standard_cauchy((N, D - 2)), 500.0 * (np.arange(N) < 10)]
    b = A.sum(1) + rng.normal(size=N) + 30 * rng.normal(size=N) * (rng.random(N) < 0.05)
    return np.c_[A, b].astype(run.dtype)


def samples(key: Array, m: int, M: Array) -> Array:
    """S M for each of the KINDS, scaled for the ℓ1 norm."""
    lewis, basis = (jsk.l1_embedding(key, m, M, weights=kind) for kind in KINDS[:2])
    return jnp.stack([lewis @ M, basis @ M, jsk.row_sampling(key, m, N) @ M * (N / m) ** 0.5])


def linear_program(run: Run, ax: Axes) -> np.ndarray:
    """Compare the exact solver with HiGHS, and return the median fit."""
    M = table(run)
    A, b = M[:, :D].astype(float), M[:, D].astype(float)

    def measure(key: Array, tau: float) -> dict[str, Any]:
        ours = jsk.l1_regression(key, M[:, :D], M[:, D], quantile=tau)
        dual = scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(D), bounds=(tau - 1, tau))
        return {"x": ours.x, "loss": ours.loss, "gap": ours.gap, "highs": -2 * dual.fun}

    found = run.sweep("linear program", QUANTILES, measure)
    difference = np.abs(found["loss"] / found["highs"] - 1)
    target = 1e-8 if run.dtype == np.float64 else 1e-4
    run.check("the linear program's optimum", difference <= target)
    for style, (label, y) in enumerate(
        {"difference from HiGHS": difference, "reported gap": found["gap"] / found["loss"]}.items()
    ):
        plots.series(ax, QUANTILES, np.maximum(y, run.eps), label, style)
    plots.theory(ax, [0, 1], [target, target], "promised accuracy")
    y = "share of the loss, floored at machine epsilon"
    plots.describe(ax, f"The exact fit of {N:,}×{D} solves the linear program", "quantile", y, "y")
    return found["x"][QUANTILES.index(0.5)]


def measure_fits(run: Run, best: np.ndarray, key: Array, m: int) -> dict[str, Any]:
    M = jnp.asarray(table(run))
    directions = np.c_[np.eye(D + 1), run.rng().normal(size=(D + 1, 100)), np.r_[best, -1]]
    directions = jnp.asarray(directions)
    directions = directions / jnp.abs(M @ directions).sum(0)

    def fit(key: Array, SM: Array) -> dict[str, Array]:
        z = jnp.append(jsk.l1_regression(key, SM[:, :D], SM[:, D]).x, -1)
        kept, loss = jnp.abs(SM @ directions).sum(0), jnp.abs(M @ z).sum()
        worst = jnp.abs(jnp.append(kept, jnp.abs(SM @ z).sum() / loss) - 1).max()
        return {"loss": loss, "eps": worst, "one": jnp.abs(kept[-1] - 1)}

    def trial(key: Array) -> dict[str, Array]:
        return jax.lax.map(functools.partial(fit, key), samples(key, m, M))

    return jsk.monte_carlo(key, trial, run.trials)


def bernstein(run: Run, ax: Axes, y: np.ndarray, errors: np.ndarray, m: int) -> None:
    """One fixed y under Lewis sampling: ‖Sy‖₁ is a sum of m independent bounded terms."""
    weights = np.asarray(jsk.lewis_weights(table(run)), float)
    # The sampler stops its iteration early, with weights that are within 20% of these.
    p, y = weights / weights.sum() / 1.2, np.abs(y) / np.abs(y).sum()
    ts = np.linspace(0.01, 0.25, 25)
    bound = [bounds.bernstein_tail(t, ((y**2 / p).sum() - 1) / m, (y / p).max() / m) for t in ts]
    rate = rate_above(errors[:, None], ts)
    run.check_rate("Bernstein's inequality", rate, bound)
    plots.rates(ax, ts, rate, "lewis", 0)
    plots.theory(ax, ts, bound, "Bernstein bound")
    title, low = f"The norm of one vector, m = {m}", 0.1 / run.trials
    plots.describe(ax, title, "t", "P(|‖Sy‖₁/‖y‖₁ − 1| > t)", log="y", ylim=(low, 1.5))


def experiment(run: Run) -> Figure:
    figure, axes = plots.panels("ℓ1 embeddings and regression", 2, 2)
    best, ms = linear_program(run, axes[0]), [800] if run.quick else [50, 200, 800, 3200]
    residual = table(run).astype(float) @ np.r_[best, -1]
    found = run.sweep("sampled fits", ms, functools.partial(measure_fits, run, best))
    eps, ratio = found["eps"], found["loss"] / np.abs(residual).sum()
    run.check("loss on an embedding", ratio * (1 - eps) <= (1 + eps) * (1 + 1e3 * run.eps))
    bernstein(run, axes[1], residual, found["one"][ms.index(800), :, 0], 800)

    typical = np.median(eps, axis=1)
    for style, kind in enumerate(KINDS):
        plots.series(axes[2], ms, typical[:, style], kind, style)
        plots.series(axes[3], ms, np.median(ratio, axis=1)[:, style] - 1, kind, style)
    plots.theory(axes[2], ms, np.sqrt((D + 1) / np.array(ms)), "√(d/m)", ":")
    y = "worst |‖Sy‖₁/‖y‖₁ − 1|, median"
    plots.describe(axes[2], "Embedding [A b], in 108 directions", "m", y)
    bound = np.where(typical[:, 0] < 1, 2 * typical[:, 0] / (1 - typical[:, 0]), np.nan)
    plots.theory(axes[3], ms, bound, "(1 + ε)/(1 − ε) − 1 for lewis")
    plots.describe(axes[3], "Median regression on the sample", "m", "loss/opt − 1, median")
    return figure


if __name__ == "__main__":
    launch("l1", experiment, trials=200)
