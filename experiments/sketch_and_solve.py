"""How close to the least residual does the solution of a sketched problem come?"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsketch as jsk
from experiments.harness import data, plots
from experiments.harness.run import Run, launch, mean_and_error, rate_above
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


def one_field(run: Run, field: str, names: list[str], means: Axes, scatter: Axes) -> None:
    ms = np.array([700] if run.quick else [60, 200, 700])
    for name in names:
        found = run.sweep(
            f"{field}, {name}", list(ms), functools.partial(measure, run, field, name)
        )
        eps, ratio = found["distortion"].ravel(), found["ratio"].ravel()
        run.check(f"embedding bound, {field}, {name}", ratio * (1 - eps) <= 1 + eps)
        plots.series(means, ms, found["mean"], name)
        plots.series(scatter, eps, ratio - 1, name, linestyle="", markersize=2, alpha=0.6)
        if (field, name) == ("real", "gaussian"):
            run.check_mean("exact Gaussian mean", found, D / (ms - D - 1))
            enough = ms >= bounds.lstsq_dim(D, 0.05, 0.1)
            run.check_rate("lstsq_dim", rate_above(found["ratio"][enough].T, 1.05), 0.1)
    fine, eps = np.arange(55, 750), np.linspace(0.1, 0.95, 50)
    line = "-" if field == "real" else ":"
    plots.theory(means, fine, D / (fine - D - 1), "d/(m − d − 1), exact for real Gaussians", line)
    title = f"A {field} {N}×{D} problem from image patches"
    plots.describe(means, title, "m", "mean of ‖Ax − b‖²/opt² − 1")
    plots.theory(scatter, eps, 2 * eps / (1 - eps), "(1 + ε)/(1 − ε) − 1")
    title = f"Each {field} trial beside the embedding bound"
    plots.describe(scatter, title, "ε, the distortion on [A b]", "‖Ax − b‖/opt − 1")


def experiment(run: Run) -> Figure:
    figure, axes = plots.panels("Sketch-and-solve", 2, 2)
    real = ["gaussian"] if run.quick else ["gaussian", "countsketch", "srht"]
    one_field(run, "real", real, axes[0], axes[1])
    one_field(run, "complex", ["srft"], axes[2], axes[3])
    return figure


if __name__ == "__main__":
    launch("sketch_and_solve", experiment, trials=500)
