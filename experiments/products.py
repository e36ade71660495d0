"""How accurate are sampled and projected matrix products, and randomized traces?"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.linalg import norm

import jaxsketch as jsk
from experiments.harness import data, plots
from experiments.harness.cli import launch
from experiments.harness.run import Run, mean_and_error, rate_above
from jaxsketch import bounds

N = 1000


def frobenius_error(run: Run, ax: Axes) -> None:
    rows = data.patches(run.rng(), N, 3) ** 3
    A, B, ms = rows[:, :13].T, rows[:, 13:], np.array(run.points([8, 32, 128, 512]))
    sizes, scale = norm(A, axis=0) * norm(B, axis=1), norm(A) ** 2 * norm(B) ** 2
    by_norms = functools.partial(jsk.row_sampling, probs=np.asarray(jsk.matmul_probs(A, B)))
    cases = {  # The family, its style, and m times its mean squared error.
        "row_sampling by matmul_probs": (by_norms, "row_sampling", sizes.sum() ** 2, -1),
        "gaussian": (jsk.gaussian, "gaussian", scale, 1),
    }

    def measure(family: Callable[..., jsk.Sketch], key: Array, m: int) -> dict[str, Any]:
        def trial(key: Array) -> Array:
            return ((jsk.approx_matmul(family(key, m, N), A, B) - A @ B) ** 2).sum() / scale

        return mean_and_error(jsk.monte_carlo(key, trial, run.trials))

    for label, (family, style, first, sign) in cases.items():
        found = run.sweep(label, list(ms), functools.partial(measure, family))
        exact = (first + sign * norm(A @ B) ** 2) / ms / scale
        run.check_mean(f"mean squared error, {label}", found, exact)
        plots.series(ax, ms, found["mean"], label, style, linestyle="", markersize=8)
        plots.theory(ax, ms, exact, "closed forms" if sign > 0 else "", "-")
    plots.theory(ax, ms, 1 / ms, "bound for sampling, 1/m")
    plots.describe(ax, "Products of image patches", "m", "E‖error‖_F² / (‖A‖_F²‖B‖_F²)")


def spectral_error(run: Run, ax: Axes) -> None:
    eps, delta, ms = 0.9, 0.1, run.points([32, 256, 2048])

    def errors(key: Array, rank: int, m: int, n: int = N) -> np.ndarray:
        basis = data.orthonormal(run.rng(), n, 32).T
        A = jnp.asarray(np.r_[1, np.full(31, (rank - 1) / 31) ** 0.5][:, None] * basis)
        probs = jsk.matmul_probs(A, A.T)

        def trial(key: Array) -> Array:
            product = jsk.approx_matmul(jsk.row_sampling(key, m, n, probs), A, A.T)
            return jnp.abs(jnp.linalg.eigvalsh(product - A @ A.T)).max()

        return np.asarray(jsk.monte_carlo(key, trial, run.trials))

    def measure(key: Array, case: tuple[int, ...]) -> dict[str, Any]:
        samples = errors(key, *case)
        return {"q90": np.quantile(samples, 1 - delta), "rate": rate_above(samples, eps)}

    for style, rank in enumerate(run.points([2, 8, 32])):
        found = run.sweep("spectral", [(rank, m) for m in ms], measure)["q90"]
        plots.series(ax, ms, found, f"stable rank {rank}, n = {N:,}", style)
        found = run.sweep("spectral, longer", [(rank, m, 10 * N) for m in ms], measure)["q90"]
        rings = {"linestyle": "", "markersize": 11, "fillstyle": "none"}
        plots.series(ax, ms, found, f"the same, n = {10 * N:,}", style, **rings)
    proven = bounds.matmul_samples(2, eps, delta)
    run.check_rate("spectral bound", run.sweep("spectral", [(2, proven)], measure)["rate"], delta)
    title = "Sampling AAᵀ: stable rank matters, and n does not"
    plots.describe(ax, title, "m", "‖error‖₂/‖A‖₂², 90% quantile")


def decaying_matrix(run: Run, n: int) -> np.ndarray:
    Q = data.orthonormal(run.rng(), n, n)
    return (Q / np.arange(1, n + 1) ** 1.5) @ Q.T


def hanson_wright(run: Run, ax: Axes) -> None:
    B, ts = decaying_matrix(run, 200), np.linspace(0.5, 16, 32)
    bound = [bounds.hanson_wright_tail(t, float(norm(B)), float(norm(B, 2))) for t in ts]

    def measure(key: Array, name: str) -> dict[str, Any]:
        def trial(key: Array) -> Array:
            z = jsk.FAMILIES[name](key, 1, len(B)).todense()[0]
            return jnp.abs(z @ B @ z - np.trace(B))

        return {"rate": rate_above(jsk.monte_carlo(key, trial, run.trials)[:, None], ts)}

    rates = run.sweep("quadratic forms", ["gaussian", "rademacher"], measure)["rate"]
    run.check_rate("Hanson–Wright tail", rates[0], bound)
    plots.rates(ax, ts, rates[0], "gaussian")
    plots.rates(ax, ts, rates[1], "rademacher")
    plots.theory(ax, ts, bound, "bound for Gaussian z")
    plots.describe(ax, "Hanson–Wright tails", "t", "P(|zᵀBz − tr B| > t)", log="y")


def traces(run: Run, ax: Axes) -> None:
    B, budgets = decaying_matrix(run, 200), np.array(run.points([4, 16, 64]))

    def measure(method: str, key: Array, probes: int) -> dict[str, Any]:
        def trial(key: Array) -> tuple[Array, Array]:
            return jsk.trace(key, B, probes=probes, method=method)

        values, errors = map(np.asarray, jsk.monte_carlo(key, trial, run.trials))
        return mean_and_error((values - np.trace(B)) ** 2) | {"reported": np.mean(errors**2)}

    variance = 2 * (norm(B) ** 2 - norm(np.diag(B)) ** 2) / budgets
    for style, method in enumerate(("hutchinson", "xtrace")):
        found = run.sweep(method, list(budgets), functools.partial(measure, method))
        plots.series(ax, budgets, found["mean"] ** 0.5, method, style)
        label = f"{method}, as it reports"
        plots.series(ax, budgets, found["reported"] ** 0.5, label, style, ls=":", mfc="white")
        if method == "hutchinson":
            run.check_mean("Hutchinson's variance", found, variance)
    plots.theory(ax, budgets, variance**0.5, "exact for hutchinson", "-")
    plots.describe(ax, "Traces, with eigenvalues i^(−3/2)", "probes", "RMS error")


def experiment(run: Run) -> Figure:
    figure, axes = plots.panels("Products and traces", 2, 2)
    for ax, panel in zip(
        axes, (frobenius_error, spectral_error, hanson_wright, traces), strict=True
    ):
        panel(run, ax)
    return figure


if __name__ == "__main__":
    launch("products", experiment, trials=4000)
