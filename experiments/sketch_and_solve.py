"""How close to the least residual does the solution of a sketched problem come?"""

from experiments.harness import data_options

if __name__ == "__main__":
    data_options.read_first(right_side=True)

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import jaxsketch as jsk
from experiments.harness import data, plots
from experiments.harness.cli import OnData, launch
from experiments.harness.loader import Data
from experiments.harness.run import Run, mean_and_error, rate_above
from experiments.harness.span import independent_columns, unit_residual
from experiments.own_data import basis_for
from jaxsketch import bounds

N, D = 2000, 26


def problem(run: Run, field: str) -> tuple[np.ndarray, np.ndarray]:
    """Predict the centre of 3×3×3 patches. The complex problem pairs them up."""
    rows = data.patches(run.rng(), 2 * N, 3)
    return data.centre_regression(rows[:N] if field == "real" else rows[:N] + 1j * rows[N:])


def measure(run: Run, field: str, name: str, key: Array, m: int) -> dict[str, Any]:
    A, b = problem(run, field)
    least = np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b)
    A, b, U = (jnp.asarray(M) for M in (A, b, np.linalg.qr(np.c_[A, b])[0]))

    def trial(key: Array) -> tuple[Array, Array]:
        S = jsk.FAMILIES[name](key, m, N)
        x = jsk.sketch_and_solve(S, A, b).x
        values = jnp.linalg.svd(S @ U, compute_uv=False)
        return jnp.linalg.norm(A @ x - b) / least, jnp.abs(values - 1).max()

    ratio, distortion = jsk.monte_carlo(key, trial, run.trials)
    return {"ratio": ratio, "distortion": distortion} | mean_and_error(np.asarray(ratio) ** 2 - 1)


def show_trials(run: Run, case: str, name: str, found: dict[str, np.ndarray], ax: Axes) -> None:
    eps, ratio = found["distortion"].ravel(), found["ratio"].ravel()
    run.check(f"embedding bound, {case}, {name}", ratio * (1 - eps) <= 1 + eps)
    plots.series(ax, eps, ratio - 1, name, linestyle="", markersize=2, alpha=0.6)


def embedding_bound(ax: Axes, least: float, title: str) -> None:
    eps = np.geomspace(least, 0.95, 50)
    plots.theory(ax, eps, 2 * eps / (1 - eps), "(1 + ε)/(1 − ε) − 1")
    plots.describe(ax, title, "ε, the distortion on [A b]", "‖Ax − b‖/opt − 1")


def one_field(run: Run, field: str, names: list[str], means: Axes, scatter: Axes) -> None:
    ms = np.array([700] if run.quick else [60, 200, 700])
    for name in names:
        found = run.sweep(
            f"{field}, {name}", list(ms), functools.partial(measure, run, field, name)
        )
        show_trials(run, field, name, found, scatter)
        plots.series(means, ms, found["mean"], name)
        if (field, name) == ("real", "gaussian"):
            run.check_mean("exact Gaussian mean", found, D / (ms - D - 1))
            enough = ms >= bounds.lstsq_dim(D, 0.05, 0.1)
            run.check_rate("lstsq_dim", rate_above(found["ratio"][enough].T, 1.05), 0.1)
    fine = np.arange(55, 750)
    line = "-" if field == "real" else ":"
    plots.theory(means, fine, D / (fine - D - 1), "d/(m − d − 1), exact for real Gaussians", line)
    title = f"A {field} {N}×{D} problem from image patches"
    plots.describe(means, title, "m", "mean of ‖Ax − b‖²/opt² − 1")
    embedding_bound(scatter, 0.1, f"Each {field} trial beside the embedding bound")


def experiment(run: Run) -> Figure:
    figure, axes = plots.panels("Sketch-and-solve", 2, 2)
    real = ["gaussian"] if run.quick else ["gaussian", "countsketch", "srht"]
    one_field(run, "real", real, axes[0], axes[1])
    one_field(run, "complex", ["srft"], axes[2], axes[3])
    return figure


def whitened_trial(name: str, m: int, U: Array, key: Array) -> dict[str, Array]:
    """The last column of the orthonormal U is the least residual, and the others span A."""
    images = jsk.FAMILIES[name](key, m, len(U)) @ U
    x, _, rank, _ = jnp.linalg.lstsq(images[:, :-1], images[:, -1], rcond=1e-5)
    ratio = jnp.hypot(1, jnp.linalg.norm(x))
    values = jnp.linalg.svd(images, compute_uv=False)
    lost = rank < U.shape[1] - 1
    return {"ratio": ratio, "distortion": jnp.abs(values - 1).max(), "lost": lost}


def on_data(run: Run, own: Data) -> Figure:
    """The residual of a sketched fit depends on the span of [A b] alone, so a basis stands in."""
    basis = independent_columns(run, own, float(np.finfo(float).eps))[1]
    U = jnp.asarray(np.c_[basis, unit_residual(run, basis, own.right_side())])
    n, d = basis.shape
    ms = np.unique(np.minimum((d + 4) * np.array(run.points([2, 5, 12, 30])), n))
    figure, (levels, scatter) = plots.panels(f"Sketch-and-solve on a {n:,}×{d:,} problem", 1, 2)
    run.conclusion += [
        "\nBy how much the residual exceeds the least, in 9 trials out of 10:",
        f"{'m':14}" + "".join(f"{m:12,}" for m in ms),
    ]

    def measure(name: str, key: Array, m: int) -> dict[str, Any]:
        trial = Partial(functools.partial(whitened_trial, name, m), basis_for(name, U))
        return jsk.monte_carlo(key, trial, run.trials)

    for name in ("gaussian", "sparse_sign", "countsketch", "srht", "row_sampling"):
        found = run.sweep(name, ms.tolist(), functools.partial(measure, name))
        show_trials(run, "own data", name, found, scatter)
        excess = np.where(found["lost"] > 0, np.inf, found["ratio"] - 1)
        level = np.quantile(excess, 0.9, axis=1, method="higher")
        plots.series(levels, ms, np.where(level < np.inf, level, np.nan), name)
        cells = (f"{value:12.2%}" if value < np.inf else f"{'rank lost':>12}" for value in level)
        run.conclusion.append(f"{name:14}{''.join(cells)}")
        if name == "gaussian" and U.dtype.kind == "f":
            law: Any = stats.betaprime(d / 2, (ms - d + 1) / 2)  # That of χ²(d)/χ²(m − d + 1).
            exact = np.sqrt(1 + law.ppf(0.9)) - 1
            run.check_rate("exact Gaussian law", rate_above(excess.T, exact), 0.1, exact=True)
            plots.theory(levels, ms, exact, "exact for real Gaussians", "-")
    plots.describe(levels, "What a sketch costs in residual", "m", "‖Ax − b‖/opt − 1, 90% quantile")
    embedding_bound(scatter, 0.05, "Each trial beside the embedding bound")
    return figure


if __name__ == "__main__":
    launch("sketch_and_solve", experiment, trials=500, on_data=OnData(on_data, right_side=True))
